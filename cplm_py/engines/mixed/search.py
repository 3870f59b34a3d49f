"""The nearest maximum of a marginal likelihood: a quasi-likelihood start, then Newton's method."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.control import Control, Evaluation, Maximum
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.hessian import difference_hessian
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.newton import newton_step
from cplm_py.engines.optimizers import maximise

#: Iterations with the approximate Hessian, after which differences of the gradient take over.
_APPROXIMATE_STEPS = 25
_EXACT_STEPS = 100
#: A search that has left the model's range this often is jammed against its edge.
_REFUSALS = 40
NO_MODE = "the approximation breaks down, since some group's effect has no proper mode"
_OTHER_LINK = ". A group of zeros does this under a link other than the log"
#: A search whose best point has a `flatness` below this is running up a spike.
_SPIKE = 0.05


@dataclass(frozen=True, eq=False)
class MarginalMaximum:
    """Where a search stopped, and the approximation there."""

    maximum: Maximum
    point: Laplace


def _corrected(hessian: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates of a fresh approximation, by the recent steps that it does not contradict."""
    for step, change in secants:
        product = hessian @ step
        seen = step @ change
        expected = step @ product
        if expected < -1e-11 and 0.05 < seen / expected < 20:
            hessian = (
                hessian - np.outer(product, product) / expected + np.outer(change, change) / seen
            )
    return hessian


def _stride(point: Laplace, pilot: Pilot, step: Array) -> float:
    """The size of a step in theta. A smooth's coefficients can move far and change little."""
    size = pilot.stride(step)
    if size <= 1 or not point.layout.border:
        return size
    rest = step.copy()
    felt = []
    for k, span in enumerate(pilot.likelihood.spans.values()):
        if k in point.layout.border_spans:
            felt.append(float(np.abs(point.change(k, step[span])).max()) / point.model.reaches[k])
            rest[span] = 0.0
    return max(*felt, pilot.stride(rest))


class Climber:
    """The objective of one search, which starts each mode from that of the best point so far."""

    def __init__(self, start: Laplace, pilot: Pilot) -> None:
        self.marginal = start.marginal
        self.pilot = pilot
        self.best = self.last = start
        self.trail: deque[tuple[Array, Array]] = deque(maxlen=7)
        self.exact = False
        self.refusals = 0

    @property
    def jammed(self) -> bool:
        """Whether to give up, and try no more points."""
        return self.refusals >= _REFUSALS or self.best.flatness < _SPIKE

    def point(self, x: Array) -> Laplace | None:
        """The approximation at x."""
        known = (p for p in (self.last, self.best) if np.array_equal(p.x, x))
        point = next(known, None) or (None if self.jammed else self.marginal.at(x, self.best.mode))
        self.refusals += point is None
        if point:
            held = {self.last, self.best}
            self.last = point
            self.best = point if point.value >= self.best.value else self.best
            for left in held - {self.last, self.best}:
                left.release()
        return point

    def _hessian(self, point: Laplace) -> Array:
        if self.exact:
            return difference_hessian(point)
        if point is self.best and not (self.trail and np.array_equal(self.trail[-1][0], point.x)):
            self.trail.append((point.x, point.gradient))
        lower, upper = self.marginal.bounds()
        hessian = point.average_hessian + point.bend
        free = lower < upper
        try:
            np.linalg.cholesky(-hessian[np.ix_(free, free)])
        except np.linalg.LinAlgError:  # keep the convex direction, along which the search leaves
            return hessian
        pairs = zip(self.trail, list(self.trail)[1:], strict=False)
        return _corrected(hessian, [(b[0] - a[0], b[1] - a[1]) for a, b in pairs])

    def __call__(self, x: Array, order: int) -> Evaluation:
        if (point := self.point(x)) is None:
            return Evaluation(-math.inf, np.zeros(len(x)), np.zeros((len(x), len(x))))
        if order < 2:
            return Evaluation(point.value, point.gradient) if order else Evaluation(point.value)
        return Evaluation(point.value, point.gradient, self._hessian(point))

    def stride(self, step: Array) -> float:
        """The size of a step, where one is as far as should be trusted."""
        pairs = zip(self.marginal.terms, self.marginal.spans, strict=True)
        sizes = [term.stride(self.best.x[span], step[span]) for term, span in pairs]
        return float(max([_stride(self.best, self.pilot, step), *sizes]))


def _at_edge(start: Laplace, end: Laplace) -> bool:
    """Whether a search stopped on a steep slope, at which the curvature had grown without limit.

    That happens where a group's mode is about to vanish, which no step can pass.
    """
    own = next(iter(start.marginal.likelihood.spans.values()))
    return bool((end.gradient[own] ** 2 > np.abs(np.diag(start.average_hessian)[own])).any())


def climb(
    start: Laplace, pilot: Pilot, control: Control, bounds: tuple[Array, Array] | None = None
) -> MarginalMaximum:
    """The nearest maximum."""
    climber = Climber(start, pilot)
    bounds = bounds or start.marginal.bounds()
    newton = control.optimizer == "newton"
    most = control.max_iter
    # An autoregression competes with the dispersion, which the approximate Hessian leaves out.
    series = any(term.structure == "ar1" for term in start.marginal.terms)
    competing = series and "disp" in start.marginal.likelihood.spans
    approximate = min(_APPROXIMATE_STEPS, len(start.x)) if competing else _APPROXIMATE_STEPS
    first = replace(control, max_iter=min(most, approximate)) if newton else control
    found = maximise(climber, start.x, *bounds, first, climber.stride)
    left = min(most - found.iterations, _EXACT_STEPS)
    if (
        newton
        and left > 0
        and not climber.jammed
        and found.failure
        and "max_fun" not in found.failure
    ):
        climber.exact = True
        more = maximise(climber, found.x, *bounds, replace(control, max_iter=left), climber.stride)
        steps = found.iterations + more.iterations
        spent = (
            f"it reached max_iter = {most}"
            if steps >= most
            else f"it was still rising after {steps} steps"
        )
        found = replace(
            more, iterations=steps, failure=spent if "max_iter" in more.failure else more.failure
        )
    end = climber.point(found.x) or climber.best
    if found.failure:
        broken = climber.jammed or ("max_" not in found.failure and end.flatness < 0.5)
    else:
        broken = end.flatness < _SPIKE or (climber.refusals > 0 and _at_edge(start, end))
    if broken:
        logarithmic = math.isfinite(end.model.reach)
        found = replace(found, failure=NO_MODE if logarithmic else NO_MODE + _OTHER_LINK)
    return MarginalMaximum(found, end)


def theta_step(
    point: Laplace, gradient: Array, pilot: Pilot, hold_late: bool
) -> tuple[Array, float]:
    """Newton's step in theta with the variances held, and the gain that it promises."""
    likelihood = point.marginal.likelihood
    theta = point.x[: likelihood.size]
    (lower, upper) = likelihood.bounds()
    for predictor in likelihood.family.predictors if hold_late else ():
        span = likelihood.spans[predictor.name]
        if predictor.late:
            lower[span] = upper[span] = theta[span]
    at = Evaluation(
        point.value, gradient[: len(theta)], point.average_hessian[: len(theta), : len(theta)]
    )
    step = newton_step(theta, at, lower, upper)[0] if at.finite else np.zeros(len(theta))
    moved = np.clip(theta + step / max(1.0, _stride(point, pilot, step)), lower, upper)
    return moved - theta, float(at.gradient @ step) / 2


def quasi_step(point: Laplace, pilot: Pilot, hold_late: bool = False) -> Array:
    """One round of penalised quasi-likelihood (Breslow and Clayton, 1993), as a change in x.

    Each covariance is multiplied by the ratio of its effects' squares to their expectation
    (Schall, 1991).
    """
    marginal = point.marginal
    x = point.x.copy()
    x[: marginal.likelihood.size] += theta_step(point, point.quasi_gradient, pilot, hold_late)[0]
    for i, (term, span) in enumerate(zip(marginal.terms, marginal.spans, strict=True)):
        x[span] = term.updated(x[span], point.moments(i))
    return x - point.x


def quasi_start(point: Laplace, pilot: Pilot, trace: int = 0) -> Laplace:
    """Rounds of quasi-likelihood, while they raise the likelihood and move the variances much."""
    marginal = point.marginal
    for round_ in range(1, 11):
        step = quasi_step(point, pilot, hold_late=True)
        tries = (marginal.at(point.x + length * step, point.mode) for length in (1.0, 0.3))
        better = next((p for p in tries if p and p.value > point.value), None)
        if better is None:
            break
        point.release()
        gain = better.value - point.value
        point = better
        if trace:
            print(f"PQL {round_}: log-likelihood {point.value:.10g}")
        ratios = (np.abs(step[s]).max() / np.abs(point.x[s]).max() for s in marginal.spans)
        moved = max(ratios, default=0.0)
        if gain < 0.5 or (moved < 0.3 and _stride(point, pilot, step) < 0.1):
            break
    return point


def off_boundary(marginal: Marginal, x: Array) -> Array:
    """x with each variance of zero made small, so that a search from there can move it."""
    x = x.copy()
    for term, span in zip(marginal.terms, marginal.spans, strict=True):
        if (null := term.null_axes(x[span])).any():
            x[span] = term.with_spreads(x[span], np.where(null, 0.3, term.spreads(x[span])))
    return x
