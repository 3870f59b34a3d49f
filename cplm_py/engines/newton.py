"""Safeguarded Newton maximisation within bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cplm_py._types import Array, BoolArray
from cplm_py._wide import Bordered
from cplm_py.engines.control import Control, Evaluation, Maximum, Objective

#: A relative change in a sum of log-likelihoods that may be rounding alone.
_NOISE = 2e-14
#: From this size, a Cholesky factor inverts a matrix much faster than its eigenvectors.
_LARGE = 100

#: ``limit(x, step)``: the most of a step that may be taken, however well the last ones went.
Limit = Callable[[Array, Array], float]


def spectrum(information: Array, diagonal: Array | None = None) -> tuple[Array, Array]:
    """Eigenvalues w and vectors V of a matrix scaled to a unit diagonal: its inverse is V/w V'.

    A Schur complement is scaled by the `diagonal` that it had before the elimination.
    """
    scale = np.sqrt(np.abs(np.diag(information) if diagonal is None else diagonal))
    scale[scale < 1e-150] = 1.0
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return values, vectors / scale[:, None]


def invert(information: Any) -> Any:
    """The inverse of an information matrix. A flat direction gets a huge variance, not an error."""
    if isinstance(information, Bordered):
        reduced = information.elimination
        return replace(reduced, core=_inverse(reduced.core, np.diag(information.core)))
    return _inverse(information)


def _inverse(information: Array, diagonal: Array | None = None) -> Array:
    if not np.isfinite(information).all():
        return np.full(information.shape, np.nan)
    if len(information) >= _LARGE and (root := _cholesky(information, diagonal)) is not None:
        return np.asarray(lapack.dpotrs(root, np.eye(len(information)))[0])
    values, vectors = spectrum(information, diagonal)
    return np.asarray(vectors / np.maximum(np.abs(values), 1e-15) @ vectors.T)


def _cholesky(information: Array, diagonal: Array | None) -> Array | None:
    """LAPACK's factor, if the matrix is safely positive definite."""
    root, failed = lapack.dpotrf(information, clean=False)
    diagonal = information.diagonal() if diagonal is None else diagonal
    return root if not failed and (root.diagonal() ** 2 > 1e-12 * np.abs(diagonal)).all() else None


def _eliminated_ascent(information: Bordered, gradient: Array) -> tuple[Array, Array | None]:
    reduced = information.elimination
    step, convex = _ascent(reduced.core, gradient @ reduced.factor, np.diag(information.core))
    step = reduced.own * gradient + reduced.factor @ step
    if convex is not None:
        return step, reduced.factor @ convex
    bent = information.wide & (information.diagonal() < -1e-6)
    return step, np.sqrt(reduced.own) * bent / np.sqrt(bent.sum()) if bent.any() else None


def _ascent(
    information: Any, gradient: Array, diagonal: Array | None = None
) -> tuple[Array, Array | None]:
    """The Newton step with every curvature made concave, and a convex direction if there is one."""
    if isinstance(information, Bordered):
        return _eliminated_ascent(information, gradient)
    if not len(gradient):
        return gradient, None
    if (root := _cholesky(information, diagonal)) is not None:
        return lapack.dpotrs(root, gradient)[0], None
    values, vectors = spectrum(information, diagonal)
    step = vectors @ (gradient @ vectors / np.maximum(np.abs(values), 1e-14))
    return step, vectors[:, 0] / np.sqrt(-values[0]) if values[0] < -1e-6 else None


def newton_step(
    x: Array, at: Evaluation, lower: Array, upper: Array
) -> tuple[Array, BoolArray, Array | None]:
    """The step in the parameters that are free to move, which those are, and a convex direction."""
    low = x <= lower
    high = x >= upper
    if not (low | high).any():
        step, direction = _ascent(-at.hessian, at.gradient)
        return step, ~low, direction

    def blocked(direction: Array) -> BoolArray:
        return (low & (direction < 0)) | (high & (direction > 0))

    free = (lower < upper) & ~blocked(at.gradient)
    while True:
        step = np.zeros(len(x))
        step[free], direction = _ascent(-at.hessian[np.ix_(free, free)], at.gradient[free])
        if not (stopped := blocked(step)).any():
            break
        free &= ~stopped
    if direction is None:
        return step, free, None
    convex = np.zeros(len(x))
    convex[free] = direction
    return step, free, convex


class _Search:
    """Backtracking along a step, within the bounds and a trust radius."""

    def __init__(
        self,
        objective: Objective,
        lower: Array,
        upper: Array,
        stride: Callable[[Array], float],
        limit: Limit | None,
    ) -> None:
        self.objective = objective
        self.lower = lower
        self.upper = upper
        self.stride = stride
        self.limit = limit
        self.radius = 1.0
        self.evaluations = 1

    def _evaluate(self, x: Array, order: int) -> Evaluation:
        self.evaluations += 1
        return self.objective(x, order)

    def _point(self, x: Array, step: Array, length: float) -> Array:
        move = length * step
        point = x + move
        slack = 1e-12 * np.abs(move)  # to land on a bound exactly
        point = np.where(point - self.lower <= slack, self.lower, point)
        return np.where(self.upper - point <= slack, self.upper, point)

    def along(
        self, x: Array, at: Evaluation, step: Array, least_gain: float, tries: int = 40
    ) -> tuple[Array, Evaluation] | None:
        """The first point along the step that gains enough, or None."""
        moving = step != 0
        room = (np.where(step > 0, self.upper, self.lower) - x)[moving] / step[moving]
        trusted = self.radius / max(self.stride(step), 1e-300)
        length = min(1.0, trusted, room.min(initial=1.0))
        if self.limit:
            length = min(length, self.limit(x, step))
        for attempt in range(tries):
            point = self._point(x, step, length)
            # The first try nearly always succeeds, so it takes the derivatives in the same pass.
            trial = self._evaluate(point, 0 if attempt else 2)
            if trial.value - at.value >= least_gain + 1e-4 * length * (at.gradient @ step):
                trial = self._evaluate(point, 2) if attempt else trial
                if trial.finite:
                    # A shorter step keeps the radius that it used, which a separated fit needs.
                    used = max(1.0, self.radius * length / trusted)
                    self.radius = min(2 * self.radius, 1e3) if length == trusted else used
                    return point, trial
            length *= 0.5 if attempt < 4 else 0.2
        return None


def newton(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    control: Control,
    stride: Callable[[Array], float] = lambda step: 0.0,
    enough: float = 0.0,
    limit: Limit | None = None,
    floor: float = -math.inf,
    negligible: Callable[[Array], bool] | None = None,
) -> Maximum:
    """Maximise from `start`. Equal bounds fix a parameter.

    `stride` measures a step in units of the longest that should be trusted at first. A search
    that only provides a start can stop once it expects to gain less than `enough`, or once
    four times the gain that it expects would leave it below `floor`. A last step that is
    `negligible`, in that it leaves the Hessian as it is, is taken without an evaluation.
    """
    x = np.clip(start, lower, upper)
    at = objective(x, 2)
    if not at.finite:
        failure = "the likelihood is not finite at the starting values"
        return Maximum(x, -math.inf, at.hessian, np.zeros(len(x)), lower < upper, 0, failure)
    search = _Search(objective, lower, upper, stride, limit)
    previous = math.inf
    iteration = 0
    failure = ""
    while True:
        step, free, convex = newton_step(x, at, lower, upper)
        gain = float(at.gradient @ step)
        size = 100 + abs(at.value)
        if control.trace and iteration % control.trace == 0:
            print(f"{iteration:4d}: log-likelihood {at.value:.10g}, expected gain {gain / 2:.3g}")
        # Near a finite maximum the gain shrinks quadratically, and one more step gives every
        # digit. It shrinks only steadily towards a maximum at infinity, or at the rounding floor.
        small = gain < control.tol * size
        stalled = small and 0.01 * previous < gain <= previous
        settled = gain < max(control.tol * 1e-2, 2 * enough) or stalled
        if convex is None and at.value + 2 * gain < floor:
            break
        if not settled and (iteration >= control.max_iter or search.evaluations >= control.max_fun):
            spent = "max_iter" if iteration >= control.max_iter else "max_fun"
            failure = "" if small else f"it reached {spent} = {getattr(control, spent)}"
            break
        if small and not settled and convex is None and negligible and negligible(step):
            x = np.clip(x + step, lower, upper)
            return Maximum(x, at.value + gain / 2, at.hessian, 0 * step, free, iteration + 1)
        if not settled:
            found = search.along(x, at, step, -_NOISE * size, 3 if small else 40)
        elif convex is not None and iteration < control.max_iter:  # a saddle: leave it either way
            found = search.along(x, at, convex, 1e-9 * size, 4)
            found = found or search.along(x, at, -convex, 1e-9 * size, 4)
        else:
            break
        stuck = found is None or (
            found[1].value - at.value <= _NOISE * size and gain >= 0.5 * previous
        )
        if found is None or (stuck and not settled):
            failure = (
                ""
                if gain < max(1e-6, 100 * control.tol * size)
                else "no step raised the likelihood"
            )
            break
        (x, at) = found
        previous = gain
        iteration = iteration + 1
    return Maximum(x, at.value, at.hessian, step, free, iteration, failure)
