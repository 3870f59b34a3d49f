"""Choose among the maxima in a number whose two bounds are other models, such as Tweedie's p.

The estimate is the highest maximum inside the range that the family's starts lead to, and a bound
only if there is none. If the family asks for the highest, the upper bound competes as well.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.control import Maximum
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.maxima.ground import DECISIVE, Ground, Sketch, T
from cplm_py.families.base import Interior, Predictor

#: Rough searches that end this close together, in the number and in height, found one maximum.
_SAME_PLACE = 0.02
_SAME_HEIGHT = 0.1
#: How far to each side a scan for spikes goes, and how many of them are then searched from.
_SCAN = 1.6
_SPIKES = 3


class Rival(NamedTuple):
    """A maximum that was not chosen."""

    position: float  # the number there
    value: float


@dataclass(frozen=True, eq=False)
class Choice(Generic[T]):
    """The maximum that is the estimate, and the others that were seen."""

    best: T
    rivals: tuple[Rival, ...] = ()


@dataclass(frozen=True)
class Axis:
    """A likelihood's number that has an `Interior`, and its place in x."""

    predictor: Predictor
    rule: Interior
    index: int
    free: bool

    @classmethod
    def of(cls, likelihood: Likelihood) -> Axis | None:
        """That of a likelihood, if its family has one."""
        for p in likelihood.family.predictors:
            if p.interior:
                return cls(
                    p, p.interior, likelihood.spans[p.name].start, p.name not in likelihood.fixed
                )
        return None

    @property
    def starts(self) -> list[float]:
        """The rule's starts, within the bounds."""
        inside = np.clip(self.rule.starts, self.predictor.lower, self.predictor.upper)
        return list(dict.fromkeys(inside.tolist()))

    @property
    def tries_upper(self) -> bool:
        """Whether the upper bound is a start too."""
        return self.rule.highest or bool(self.rule.upper_model)

    def end(self, value: float) -> str:
        """The bound at which the number is, "lower" or "upper"; or nothing."""
        if value >= self.predictor.upper:
            return "upper"
        return "lower" if value <= self.predictor.lower else ""

    def rank(self, found: Maximum) -> tuple[bool, bool, float]:
        """The rule, as a key by which the estimate is the greatest of the maxima."""
        end = self.end(found.x[self.index])
        return not found.failure, not end or (end == "upper" and self.rule.highest), found.value

    def same(self, a: Maximum, b: Maximum) -> bool:
        """Whether two rough searches found one maximum."""
        here = a.x[self.index]
        there = b.x[self.index]
        near = abs(here - there) < _SAME_PLACE and self.end(here) == self.end(there)
        return bool(near and abs(a.value - b.value) < _SAME_HEIGHT)


def end_of(likelihood: Likelihood, x: Array) -> str:
    """`Axis.end` at x; nothing if no such number is estimated."""
    axis = Axis.of(likelihood)
    return axis.end(x[axis.index]) if axis and axis.free else ""


def has_rivals(likelihood: Likelihood) -> bool:
    """Whether the likelihood often has a second maximum at the upper bound of a number."""
    axis = Axis.of(likelihood)
    return bool(axis and axis.free and axis.rule.upper_model)


def settled(sketch: Sketch, axis: Axis, value: float, inits: Mapping[str, Array]) -> list[Array]:
    """Rough maxima with the number held: from each start at its usual value, else from one."""
    starts = sketch.starts(value, inits)
    found: list[Maximum] = []
    for start in starts if value == axis.starts[0] else starts[:1]:
        end = sketch.rough(start, [axis.predictor.name], 0.3)
        if all(abs(end.value - other.value) > 0.3 for other in found):
            found.append(end)
    return [end.x for end in found]


def survey(sketch: Sketch, axis: Axis, inits: Mapping[str, Array]) -> list[Maximum]:
    """The distinct maxima that the starts lead to. A start that the user gave replaces them."""
    name = axis.predictor.name
    values = [float(inits[name][0])] if name in inits else axis.starts
    peaks: list[Maximum] = []

    def search_from(value: float, given: Mapping[str, Array]) -> None:
        for start in settled(sketch, axis, value, given):
            peak = sketch.rough(start)
            if math.isfinite(peak.value) and not any(axis.same(peak, other) for other in peaks):
                peaks.append(peak)

    for i, value in enumerate(values):
        search_from(value, {} if i else inits)
        if inits and not peaks:
            return []
    if axis.tries_upper and all(axis.end(peak.x[axis.index]) != "upper" for peak in peaks):
        search_from(axis.predictor.upper, {})
    return peaks


def _checked(ground: Ground[T], axis: Axis, peak: Maximum, best: Maximum) -> Maximum | None:
    """A maximum of the sketch as a rough one of the likelihood, or None if it is far lower."""
    if ground.exact:
        return peak
    theta = best.x[: ground.likelihood.size]
    contends = axis.rank(peak)[1] and not axis.rank(best)[1]
    screened = ground.large and not contends
    if screened and peak.value < ground.sketch.objective(theta, 0).value - DECISIVE:
        return None
    floor = -math.inf if contends else best.value - DECISIVE
    start = ground.complete(peak.x)
    if ground.leads_to(start, best):
        return None
    found = ground.rough(start, floor=floor)[0]
    return found if found.value > floor else None


def choose(ground: Ground[T], axis: Axis, found: T, peaks: Sequence[Maximum]) -> Choice[T]:
    """Apply the rule to `found` and to the other maxima of the sketch."""
    if ground.cut_short(found.maximum):
        return Choice(found)
    seen = [found.maximum]

    def weigh(peak: Maximum | None) -> None:
        nonlocal found
        if peak is None or not math.isfinite(peak.value) or any(axis.same(peak, x) for x in seen):
            return
        # A rough search that ran out of steps may yet converge.
        if (True, *axis.rank(peak)[1:]) > axis.rank(found.maximum):
            if (other := ground.finish(peak.x)) is None:
                return
            peak = other.maximum
            found = max(found, other, key=lambda x: axis.rank(x.maximum))
        seen.append(peak)

    for peak in sorted(peaks, key=axis.rank, reverse=True):
        weigh(_checked(ground, axis, peak, found.maximum))
    if axis.end(found.maximum.x[axis.index]) and not ground.exact and len(axis.starts) > 1:
        # The sketch can lack a shallow maximum, which a search across the range then meets.
        lowest = settled(ground.sketch, axis, min(axis.starts), {})[0]
        weigh(ground.across(lowest))
    here = found.maximum.x[axis.index]
    rivals = (Rival(float(x.x[axis.index]), x.value) for x in seen if not x.failure)
    apart = (x for x in rivals if abs(x.position - here) > _SAME_PLACE)
    return Choice(found, tuple(sorted(apart, key=lambda rival: -rival.value)))


def best_spike(ground: Ground[T], axis: Axis, found: T) -> T:
    """With the number held or at its bound among the spikes, the highest maximum of the rest."""
    own = found.maximum
    value = own.x[axis.index]
    rule = axis.rule
    if value >= rule.smooth_from or (axis.free and not axis.end(value)):
        return found
    if rule.spiked in ground.likelihood.fixed or not math.isfinite(own.value):
        return found
    sketch = ground.sketch
    theta = own.x[: ground.likelihood.size]
    spacing = rule.spacing(value)
    shifts = spacing * np.arange(-math.ceil(_SCAN / spacing), math.ceil(_SCAN / spacing) + 1)
    points = theta + shifts[:, None] * sketch.level(rule.spiked)
    heights = np.nan_to_num([sketch.objective(x, 0).value for x in points], nan=-math.inf)
    padded = np.pad(heights, 1, constant_values=-math.inf)
    tops = (heights > padded[:-2]) & (heights >= padded[2:]) & (shifts != 0)
    places = np.flatnonzero(tops & (heights > heights[len(shifts) // 2] - DECISIVE))
    for place in places[np.argsort(-heights[places])][:_SPIKES]:
        start = np.concatenate([points[place], own.x[len(theta) :]])
        top = ground.rough(start, [axis.predictor.name], floor=found.maximum.value - DECISIVE)[0]
        if top.value > found.maximum.value + 1e-3:
            found = ground.higher(found, top.x)
    return found
