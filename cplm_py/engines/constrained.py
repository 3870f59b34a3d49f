"""Maximum likelihood under smooth constraints on every row, by sequential quadratic programming.

Each step maximises the Lagrangian's quadratic model within the linearised constraints (Nocedal and
Wright, 2006, chapter 18). Of the many constraints, only those that a step would break enter it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cplm_py._types import Array, IntArray
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.control import Control, Evaluation, Maximum, Objective
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.likelihood import Likelihood, sum_rows
from cplm_py.engines.newton import newton, spectrum
from cplm_py.families.jet import Jet

#: The constraints that enter a step's quadratic programme at a time, from each block.
_BATCH = 40
_ROUNDING = 1e-11


class _Cuts(NamedTuple):
    """Linearised constraints, ``slack + slopes @ step >= 0``."""

    slack: Array
    slopes: Array
    places: IntArray  # (cuts, 3): the block, constraint and row; -1 for a parameter's bound

    def join(self, other: _Cuts) -> _Cuts:
        pairs: Any = zip(self, other, strict=True)
        return _Cuts._make(map(np.concatenate, pairs))


class _Constraints:
    """A family's constraints on all the rows of a source, as functions of theta."""

    def __init__(self, likelihood: Likelihood, source: Source, rule: RowConstraints) -> None:
        self.likelihood = likelihood
        self.slack = rule.slack
        self.blocks: list[Block] = []
        source.total(self.blocks.append)
        self.matrices = [likelihood.matrices(block) for block in self.blocks]
        self.scale = likelihood.spans[rule.scale].start
        self.held = rule.scale in likelihood.fixed

    def jets(self, x: Array, order: int) -> list[Jet]:
        pairs = zip(self.blocks, self.matrices, strict=True)
        return [self.slack(self.likelihood.predictors(*pair, x, order)) for pair in pairs]

    def restore(self, x: Array, tight: bool = False) -> tuple[Array, float]:
        """Theta scaled into the constraints, or if `tight` onto them, and the violation left."""
        least = float(np.min([slack.value.min() for slack in self.jets(x, 0)]))
        if self.held or not (least < 0 or (tight and least < 0.1)):
            return x, max(-least, 0.0)
        moved = x.copy()
        moved[self.scale] /= 1 - least
        return moved, 0.0

    def broken(self, jets: Sequence[Jet], step: Array, cuts: _Cuts) -> _Cuts:
        """The cuts, with the linearised constraints that the step breaks most."""
        spans = list(self.likelihood.spans.values())
        for b, (slack, matrices) in enumerate(zip(jets, self.matrices, strict=True)):
            after = slack.value.copy()
            for i, slope in slack.gradient.items():
                x = matrices[i]
                after += slope * (step[spans[i]] if x is None else x.times(step[spans[i]]))
            after[tuple(cuts.places[cuts.places[:, 0] == b, 1:].T)] = 0.0
            bad = np.flatnonzero(after < -_ROUNDING)
            # Rows with the same covariates have the same constraint, and one of them will do.
            bad = bad[np.unique(after.flat[bad], return_index=True)[1][:_BATCH]]
            if not bad.size:
                continue
            which, rows = np.unravel_index(bad, after.shape)
            slopes = np.zeros((len(bad), len(step)))
            for i, slope in slack.gradient.items():
                x = matrices[i]
                part = np.broadcast_to(slope, after.shape)[which, rows, None]
                slopes[:, spans[i]] = part if x is None else part * x.take(rows).to_array()
            places = np.column_stack([np.full(len(bad), b), which, rows])
            cuts = cuts.join(_Cuts(slack.value[which, rows], slopes, places))
        return cuts

    def curvature(self, x: Array, places: IntArray, multipliers: Array) -> Array:
        """The multipliers' sum of the constraints' Hessians."""
        total = np.zeros((len(x), len(x)))
        for b in set(places[:, 0].tolist()) - {-1}:
            own = places[:, 0] == b
            block = self.blocks[b].take(places[own, 2])
            matrices = self.likelihood.matrices(block)
            slack = self.slack(self.likelihood.predictors(block, matrices, x, 2))
            chosen = slack[places[own, 1], np.arange(len(block))]
            total += sum_rows(chosen, matrices, multipliers[own], 2).hessian
        return total


def _least_distance(root: Array, gradient: Array, cuts: _Cuts) -> tuple[Array, Array]:
    """The quadratic programme's step and multipliers, where root root' is the inverse curvature.

    It is a least-distance problem, and so non-negative least squares (Lawson and Hanson, 1974).
    """
    newton_step = gradient @ root
    normals = cuts.slopes @ root
    norms = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    needed = -(cuts.slack + normals @ newton_step) / norms
    if not (unit := needed.max(initial=0)) > 0:
        return root @ newton_step, np.zeros(len(needed))
    from scipy.optimize import nnls

    near = needed > -1e9 * unit
    system = np.vstack([(normals / norms[:, None]).T, needed / unit])[:, near]
    weights = np.zeros(len(needed))
    try:
        weights[near] = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(needed))[0]
    except (RuntimeError, ValueError):  # it cycled, or a constraint has no finite slope
        weights[:] = np.nan
    multipliers = weights * unit / norms / (1 - needed @ weights / unit)
    return root @ (newton_step + multipliers @ normals), multipliers


class _Search:
    """One constrained maximisation. `active` are the last step's binding cuts."""

    def __init__(self, objective: Objective, constraints: _Constraints) -> None:
        self.objective = objective
        self.constraints = constraints
        self.lower, self.upper = constraints.likelihood.bounds()
        self.active = _Cuts(np.empty(0), np.empty((0, len(self.lower))), np.empty((0, 3), int))
        self.multipliers = np.empty(0)
        self.penalty = 0.0

    def _root(self, x: Array, at: Evaluation) -> Array:
        """A square root of the inverse of the Lagrangian's curvature, made positive."""
        bend = self.constraints.curvature(x, self.active.places, self.multipliers)
        free = self.lower < self.upper
        information = -at.hessian - bend
        inner = information[np.ix_(free, free)]
        normals = self.active.slopes[:, free]
        values, vectors = spectrum(inner)
        # Curvature across a binding constraint does not change the step, so it may be raised.
        normals = normals / np.linalg.norm(normals @ vectors, axis=1, keepdims=True)
        for weight in (10.0, 1e3) if len(normals) else ():
            if values[0] <= 0:
                values, vectors = spectrum(inner + weight * normals.T @ normals)
        root = np.zeros((len(x), len(values)))
        root[free] = vectors / np.sqrt(np.maximum(np.abs(values), 1e-12))
        return root

    def step(self, x: Array, at: Evaluation) -> Array:
        """The solution of the quadratic programme at x."""
        room = np.concatenate([x - self.lower, self.upper - x])
        unit = np.eye(len(x))
        bounded = np.isfinite(room) & np.tile(self.lower < self.upper, 2)
        slopes = np.vstack([unit, -unit])[bounded]
        cuts = _Cuts(room[bounded], slopes, np.full((len(slopes), 3), -1))
        root = self._root(x, at)
        jets = self.constraints.jets(x, 1)
        for _ in range(100):
            step, multipliers = _least_distance(root, at.gradient, cuts)
            more = self.constraints.broken(jets, step, cuts)
            if len(more.slack) == len(cuts.slack):
                break
            cuts = more
        binding = np.flatnonzero(multipliers > 0)
        self.active = _Cuts(cuts.slack[binding], cuts.slopes[binding], cuts.places[binding])
        self.multipliers = multipliers[binding]
        self.penalty = max(self.penalty, 2 * self.multipliers.sum())
        return step

    def enter(self, x: Array, stride: Callable[[Array], float]) -> Array:
        """A point near x that is inside the constraints, when the scale is held and cannot help."""
        wider = np.ones(len(x))
        level = Evaluation(0.0, np.zeros(len(x)), -np.eye(len(x)))
        wider[self.constraints.scale] = 1.001  # on the edge itself the likelihood may be zero
        for _ in range(30):
            if not self.constraints.restore(x * wider)[1] > 1e-4:
                break
            step = _Search(self.objective, self.constraints).step(x * wider, level)
            x = np.clip(x + step / max(stride(step), 1.0), self.lower, self.upper)
        return x

    @property
    def pressed(self) -> bool:
        """Whether one of the family's constraints is binding."""
        return bool((self.active.places[:, 0] >= 0).any())

    def along(
        self, x: Array, step: Array, length: float, merit: float, gain: float
    ) -> tuple[Array, Evaluation, float] | None:
        """The first point along the step, scaled into the constraints, that gains enough."""
        for attempt in range(30):
            point = np.clip(x + length * step, self.lower, self.upper)
            for bound in (self.lower, self.upper):
                point = np.where(np.abs(point - bound) < 1e-10, bound, point)
            point, violation = self.constraints.restore(point, self.pressed and length == 1)
            trial = self.objective(point, 0 if attempt else 2)
            if trial.value - self.penalty * violation - merit >= 1e-4 * length * gain:
                trial = self.objective(point, 2) if attempt else trial
                if trial.finite:
                    return point, trial, violation
            length *= 0.5 if attempt < 4 else 0.2
        return None


@dataclass(frozen=True)
class RowConstraints:
    """Constraints ``slack(eta) >= 0``, whose values are (constraints, rows).

    Each is 1 + s h, where s is the single number named `scale` and h is free of it. So shrinking
    s always restores them, and the search need not leave the feasible set.
    """

    slack: Callable[[Sequence[Jet]], Jet]
    scale: str

    def climb(self, pilot: Pilot, source: Source, start: Array, control: Control) -> Maximum:
        """The constrained maximum from `start`, as `estimate` asks for it."""
        objective = pilot.likelihood.objective(source)
        constraints = _Constraints(pilot.likelihood, source, self)
        search = _Search(objective, constraints)
        found = _iterate(search, start, control, pilot.stride)
        if search.pressed or found.failure:
            return found
        # Inside the constraints, Newton's method also leaves a saddle point.
        inside = newton(
            objective, found.x, search.lower, search.upper, replace(control, trace=0), pilot.stride
        )
        restored, violation = constraints.restore(inside.x)
        if inside.failure or violation or restored is not inside.x:
            return found
        return replace(inside, iterations=found.iterations + inside.iterations)


def _iterate(
    search: _Search, start: Array, control: Control, stride: Callable[[Array], float]
) -> Maximum:
    x = np.clip(start, search.lower, search.upper)
    x, violation = search.constraints.restore(
        search.enter(x, stride) if search.constraints.held else x
    )
    at = search.objective(x, 2)
    step = np.zeros(len(x))
    iteration = 0
    previous = math.inf
    failure = "" if at.finite else "the likelihood is not finite at the starting values"
    while not failure:
        if not np.isfinite(step := search.step(x, at)).all():
            step = np.zeros(len(x))
            failure = "no step keeps within the constraints"
            break
        gain = float(at.gradient @ step) + search.penalty * violation
        size = 100 + abs(at.value)
        if control.trace and iteration % control.trace == 0:
            print(f"{iteration:4d}: log-likelihood {at.value:.10g}, within the constraints")
        small = abs(gain) < control.tol * size
        # A small gain that is growing is the way off a plateau.
        if abs(gain) < 1e-14 or (small and gain <= previous < math.inf):
            break
        if iteration >= control.max_iter:
            failure = "" if small else f"it reached max_iter = {control.max_iter}"
            break
        length = 1 / max(stride(step), 1.0)
        merit = at.value - search.penalty * violation
        if (found := search.along(x, step, length, merit, abs(gain))) is None:
            failure = "" if abs(gain) < 1e-6 + 1e-10 * size else "no step raised the likelihood"
            break
        (x, at, violation) = found
        previous = gain
        iteration = iteration + 1
    value = at.value if at.finite and violation < 1e-6 else -math.inf
    free = (search.lower < x) & (x < search.upper)
    return Maximum(x, value, at.hessian, step, free, iteration, failure)
