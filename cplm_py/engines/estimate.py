"""Maximum likelihood for any family: starting values, the search, and what ran to infinity."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, BoolArray
from cplm_py._wide import embedded, plus_diagonal
from cplm_py.engines.blocks import Block, MemorySource, Source
from cplm_py.engines.control import Control, Evaluation, Maximum, Objective
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.newton import invert
from cplm_py.engines.optimizers import maximise
from cplm_py.families.jet import Jet

#: A last Newton step that would still move a predictor this far, for no gain, never ends.
_DRIFT = 0.01
#: A step so short, as `Pilot.stride` measures it, leaves about seven digits of the Hessian.
_NEGLIGIBLE = 1e-7
#: `tol` for a fit that only provides starting values.
_ROUGH = 1e-5
#: A sample says little of a wide factor's levels, so this precision keeps them near their start.
_WIDE_RIDGE = 25.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A likelihood at its maximum."""

    likelihood: Likelihood
    maximum: Maximum
    #: By predictor, the sign of the infinity to which each coefficient runs; 0 for most.
    drift: Mapping[str, Array]

    @property
    def values(self) -> dict[str, Array]:
        """Each predictor's coefficients, or its one number."""
        return self.likelihood.values(self.maximum.x)

    @property
    def n_params(self) -> int:
        """How many parameters were estimated."""
        return self.likelihood.size - len(self.likelihood.fixed)

    @property
    def drifts(self) -> bool:
        """Whether anything runs to infinity. A warm start from there could stay on the plateau."""
        return any(signs.any() for signs in self.drift.values())

    def predictors(self, block: Block) -> list[Jet]:
        """The linear predictors of a block's rows, without any random effects."""
        return self.likelihood.predictors(block, self.likelihood.matrices(block), self.maximum.x)

    def at_bound(self, name: str) -> bool:
        """Whether a single number that was estimated ended on one of its bounds."""
        if name in self.likelihood.fixed or name in self.likelihood.bases:
            return False
        i = self.likelihood.spans[name].start
        return any(self.maximum.x[i] == bound[i] for bound in self.likelihood.bounds())

    def varying(self, held: tuple[str, ...] = ()) -> BoolArray:
        """The elements of theta that are free, apart from those of the `held` predictors."""
        free = self.maximum.free.copy()
        for name in held:
            free[self.likelihood.spans[name]] = False
        return free

    def inverse(self, information: Array | None = None, held: tuple[str, ...] = ()) -> Array:
        """The inverse of an information matrix of theta, by default the observed one.

        It is zero for parameters that are fixed, on a bound, or in the `held` predictors.
        """
        information = -self.maximum.hessian if information is None else information
        free = self.varying(held)
        inverse: Array = embedded(invert(information[np.ix_(free, free)]), free)
        return inverse


def _start_inverse(x: DesignMatrix, block: Block) -> Any:
    """The inverse of X'X. A wide factor's levels have few rows each, so a ridge draws them in."""
    gram = x.gram(block.frequencies)
    if x.split:
        intercept = len(x.dense) and np.ptp(x.dense[0]) == 0
        rows = 1e4 if intercept else 1e-3
        gram = plus_diagonal(gram, rows * block.frequencies.mean() * x.split.wide)
    return invert(gram)


class Pilot:
    """What the search learns from a sample of the rows: starts, and the size of a step."""

    def __init__(self, likelihood: Likelihood, sample: Block) -> None:
        self.likelihood = likelihood
        self.sample = sample
        self.matrices = likelihood.matrices(sample)
        self.parts = list(
            zip(likelihood.family.predictors, likelihood.spans.values(), self.matrices, strict=True)
        )

    def stride(self, step: Array) -> float:
        """The largest change in any predictor, relative to its reach."""
        return max(
            float(np.abs(step[span] if x is None else x.times(step[span])).max(initial=0)) / p.reach
            for p, span, x in self.parts
        )

    def limit(self, x: Array, step: Array) -> float:
        """The most of a step that jumps over no maximum in a number that has an `Interior`."""
        share = 1.0
        for p, span, _ in self.parts:
            if p.interior and (move := step[span.start]):
                down, up = p.interior.steps(x[span.start])
                share = min(share, (up if move > 0 else down) / abs(move))
        return share

    def coincide(self, a: Array, b: Array) -> bool:
        """Whether two points are so close that one search serves for both."""
        return all(math.isfinite(p.reach) for p, _, _ in self.parts) and self.stride(a - b) < 0.005

    def negligible(self, step: Array) -> bool:
        """Whether a step is too short to change the Hessian, even in rows outside the sample."""
        for p, span, x in self.parts:
            if not math.isfinite(p.reach):
                return False
            if x is None:
                continue
            # The sample must show every numeric column's size. A factor's table shows its own.
            if self.likelihood.bases[p.name].mixing is not None or not x.dense.any(axis=1).all():
                return False
            if np.any(np.abs(step[span]) * x.column_sizes() > _NEGLIGIBLE * p.reach):
                return False
        return self.stride(step) < _NEGLIGIBLE

    def starts(self, inits: Mapping[str, Array]) -> list[Array]:
        """The family's starting predictors, by least squares on the columns, or the user's."""
        block = self.sample
        likelihood = self.likelihood
        offsets = [block.offsets.get(p.name, 0.0) for p, _, _ in self.parts]
        inverses = [None if x is None else _start_inverse(x, block) for x in self.matrices]
        starts: list[Array] = []
        for targets in likelihood.family.starts(block.rows, offsets, block.frequencies):
            theta = np.zeros(likelihood.size)
            for (p, span, x), target, offset, inverse in zip(
                self.parts, targets, offsets, inverses, strict=True
            ):
                if p.name in inits:
                    given = inits[p.name]
                    theta[span] = (
                        given if x is None else likelihood.bases[p.name].coordinates(given)
                    )
                elif x is None or inverse is None:
                    theta[span] = np.average(
                        np.broadcast_to(target - offset, len(block)), weights=block.frequencies
                    )
                else:
                    theta[span] = inverse @ x.transposed_times(
                        block.frequencies * (target - offset)
                    )
            if not any(np.array_equal(theta, other) for other in starts):
                starts.append(theta)
        return starts

    def shrunk(self, objective: Objective, centre: Array) -> Objective:
        """The objective with a weak ridge, so that a level rare in the sample stays put."""
        precision = np.zeros(len(centre))
        for p, span, x in self.parts:
            if math.isfinite(p.reach):
                precision[span] = 0.05 if x is None else 0.25 / x.column_sizes() ** 2
            if x is not None and x.split:
                precision[span][x.split.wide] = _WIDE_RIDGE

        def penalised(theta: Array, order: int) -> Evaluation:
            at = objective(theta, order)
            pull = precision * (theta - centre)
            return Evaluation(
                at.value - float(pull @ (theta - centre)) / 2,
                at.gradient - pull if order else at.gradient,
                plus_diagonal(at.hessian, -precision) if order > 1 else at.hessian,
            )

        return penalised

    def drift(self, step: Array) -> dict[str, Array]:
        """By predictor, the direction in which the remaining step still moves each coefficient."""
        moves = self.likelihood.values(step)
        drift = {}
        for p, span, x in self.parts:
            move = np.nan_to_num(moves[p.name])
            if x is not None:
                move = move * self.sample.matrices[p.name].column_sizes()
            largest = np.abs(move).max(initial=0)
            # Nearly dependent columns can trade large moves that leave the predictor as it is.
            mixed = x is not None and self.likelihood.bases[p.name].mixing is not None
            felt = np.abs(x.times(step[span])).max() if x is not None and mixed else largest
            running = math.isfinite(p.reach) and min(felt, largest) > _DRIFT
            drift[p.name] = np.sign(move) * (np.abs(move) > 0.01 * largest) * running
        return drift


def _touches_edge(likelihood: Likelihood, source: Source, theta: Array) -> bool:
    """Whether the first predictor, which must be positive, is as good as zero in some row."""
    sample = source.sample()

    def first(block: Block) -> Array:
        return np.asarray(likelihood.predictors(block, likelihood.matrices(block), theta)[0].value)

    floor = 1e-6 * first(sample).mean()
    return bool(source.total(lambda block: np.sum(first(block) < floor)))


def _climb(pilot: Pilot, source: Source, start: Array, control: Control) -> Maximum:
    """Maximise. A search that jams against the edge of a link's range is redone from inside it."""
    likelihood = pilot.likelihood
    bounds = pilot.likelihood.bounds()
    objective = likelihood.objective(source)
    found = maximise(
        objective,
        start,
        *bounds,
        control,
        pilot.stride,
        limit=pilot.limit,
        negligible=pilot.negligible,
    )
    if (
        not likelihood.family.predictors[0].positive
        or not math.isfinite(found.value)
        or not _touches_edge(likelihood, source, found.x)
    ):
        return found
    # An interior-point path: a logarithmic barrier that fades, and then the likelihood itself.
    x = pilot.starts({})[0]
    short = replace(control, max_iter=min(control.max_iter, 30), trace=0)
    for barrier in 0.2 ** np.arange(1, 9):
        x = maximise(likelihood.objective(source, barrier), x, *bounds, short, pilot.stride).x
    inside = maximise(objective, x, *bounds, short, pilot.stride)
    if not inside.failure and not _touches_edge(likelihood, source, inside.x):
        return inside
    failure = "some fitted means ran to zero, the edge of this link's range (the log link has none)"
    return replace(max(found, inside, key=lambda end: end.value), failure=failure)


def _settle(
    pilot: Pilot, objective: Objective, start: Array, control: Control, alone: bool
) -> Array:
    """Fit roughly with the late predictors held; more roughly if no other start is compared."""
    lower, upper = pilot.likelihood.bounds()
    start = np.clip(start, lower, upper)
    late = [span for p, span, _ in pilot.parts if p.late]
    for span in late:
        lower[span] = upper[span] = start[span]
    return (
        maximise(objective, start, lower, upper, _rough(control), pilot.stride, 0.05 * alone).x
        if late
        else start
    )


def _rough(control: Control) -> Control:
    return replace(
        control, tol=max(control.tol, _ROUGH), max_iter=min(control.max_iter, 30), trace=0
    )


def _best(candidates: list[Maximum]) -> Maximum:
    """The highest; of those that are as good, the first that converged."""
    top = max(found.value for found in candidates)
    close = [found for found in candidates if found.value >= top - 1e-6]
    return next((found for found in close if not found.failure), close[0])


def estimate(
    likelihood: Likelihood,
    source: Source,
    control: Control,
    inits: Mapping[str, Array] | None = None,
    warm: Array | None = None,
    climb: Callable[[Pilot, Source, Array, Control], Maximum] = _climb,
) -> Estimate:
    """Maximise a likelihood over a source.

    `inits` replace the family's starting values for some predictors. `warm` is a whole theta near
    the maximum, such as a related fit's; if the search fails from there it starts afresh.
    A large source is first fitted on its sample, which leaves only a few full passes.
    `climb` is the final search from a start, for a model that needs its own.
    """
    pilot = Pilot(likelihood, source.sample())
    if len(pilot.sample) == source.n_rows:
        source = MemorySource(pilot.sample)
    found = [] if warm is None else [climb(pilot, source, warm, control)]
    if not found or found[0].failure:
        starts = pilot.starts(inits or {})
        on_sample = likelihood.objective(MemorySource(pilot.sample))
        if len(pilot.sample) < source.n_rows:
            fits = []
            for start in starts:
                shrunk = pilot.shrunk(on_sample, start)
                settled = _settle(pilot, shrunk, start, control, True)
                bounds = likelihood.bounds()
                rough = _rough(control)
                fits.append(
                    maximise(shrunk, settled, *bounds, rough, pilot.stride, limit=pilot.limit)
                )
            found.append(climb(pilot, source, _best(fits).x, control))
        if not found or not math.isfinite(found[-1].value) or len(pilot.sample) == source.n_rows:
            reached: list[Array] = []
            for start in starts:
                settled = _settle(
                    pilot, likelihood.objective(source), start, control, len(starts) == 1
                )
                if not any(pilot.coincide(settled, other) for other in reached):
                    reached.append(settled)
                    found.append(climb(pilot, source, settled, control))
    best = _best(found)
    return Estimate(likelihood, best, pilot.drift(0 * best.step if best.failure else best.step))
