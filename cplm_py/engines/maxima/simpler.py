"""Keep a fit from ending below a simpler family that it contains, or at one that it can beat."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.maxima.ground import DECISIVE, Ground, T
from cplm_py.engines.newton import invert
from cplm_py.families.base import Predictor

#: Standard errors from the simpler family: beyond the first, a fit is not compared with it, and
#: within the second the fit may be a local maximum that a few rows make.
_FAR = 10.0
_NEAR = 3.0
#: A simpler fit that is lower by less than this may lie at the foot of a higher maximum.
_CLOSE = 10.0
#: A look along a ladder ends in a valley this deep.
_VALLEY = 100.0
#: The fall in log-likelihood at which a profile is checked against its quadratic approximation.
_FALL = 20.0


def _containing(likelihood: Likelihood) -> list[Predictor]:
    """The estimated predictors that have a simpler family. Those with a ladder come last."""
    free = [
        p
        for p in likelihood.family.predictors
        if p.simpler is not None and p.name not in likelihood.fixed
    ]
    single = [p for p in free if p.ladder and p.name not in likelihood.bases]
    return [p for p in free if not p.ladder] + single


def at_simpler(likelihood: Likelihood, x: Array) -> bool:
    """Whether an estimated number is at the value that makes the family a simpler one."""
    ladders = (p for p in _containing(likelihood) if p.ladder)
    return any(x[likelihood.spans[p.name].start] == p.simpler for p in ladders)


def _moved(ground: Ground[T], x: Array, name: str, value: float) -> Array:
    """x with a predictor at this value in every row."""
    span = ground.likelihood.spans[name]
    x = x.copy()
    x[span] = value * ground.sketch.level(name)[span] if name in ground.likelihood.bases else value
    return x


def _adrift(found: Maximum) -> bool:
    """Whether a search ended on a plateau, whose curvature says nothing of other places."""
    return bool(found.failure or np.abs(found.step).max(initial=0) > 0.01)


def _simpler_fit(ground: Ground[T], found: Maximum, p: Predictor) -> Maximum | None:
    """The simpler family's rough maximum, or None if it is far lower."""
    assert p.simpler is not None
    likelihood = ground.likelihood
    start = _moved(ground, found.x, p.name, p.simpler)
    # Few rows can give the simpler family several maxima. Many rows are screened on the sketch.
    if _adrift(found) or (ground.exact if p.ladder else ground.large):
        sketch = ground.sketch
        bases = {name: x for name, x in likelihood.bases.items() if name != p.name}
        held = Likelihood(likelihood.family, bases, {**likelihood.fixed, p.name: p.simpler})
        limits = Control(tol=1e-6 if ground.exact else 1e-3, max_iter=40)
        fit = estimate(held, MemorySource(sketch.block), limits).maximum
        for name in held.spans.keys() - {p.name}:
            start[likelihood.spans[name]] = fit.x[held.spans[name]]
        if ground.exact:
            return replace(fit, x=start)
        own = sketch.objective(found.x[: likelihood.size], 0).value
        if not p.ladder and fit.value < own - DECISIVE:
            return None
    floor = found.value - _CLOSE * bool(p.ladder)
    return ground.rough(start, [p.name], 0.05, floor)[0]


def _profile(found: Maximum, i: int) -> tuple[float, Array]:
    """The profile likelihood's curvature in x[i], and how x follows x[i] along it."""
    others = found.free.copy()
    others[i] = False
    path = np.zeros(len(found.x))
    path[i] = 1.0
    path[others] = invert(-found.hessian[np.ix_(others, others)]) @ found.hessian[others, i]
    return float(-path @ found.hessian @ path), path


def _is_quadratic(ground: Ground[T], found: Maximum, p: Predictor) -> bool:
    """Whether the profile falls up the ladder about as its curvature says, by one cheap pass."""
    curvature, path = _profile(found, ground.likelihood.spans[p.name].start)
    if not curvature > 0:
        return False
    distance = math.copysign(math.sqrt(2 * _FALL / curvature), p.ladder[-1] - p.ladder[0])
    return bool(ground.objective()(found.x + distance * path, 0).value < found.value - 0.6 * _FALL)


def _rises(ground: Ground[T], found: Maximum, foot: Array, p: Predictor) -> list[Array]:
    """The last rung of each stretch on which the profile rises, unless it rises to `found`."""
    i = ground.likelihood.spans[p.name].start
    outward = np.sign(p.ladder[-1] - p.ladder[0])
    x = foot if ground.plain else ground.complete(foot)
    rises = []
    rising = None
    for rung in p.ladder:
        start = _moved(ground, x, p.name, rung)
        there, gradient = ground.rough(start, [p.name], 0.2, found.value - _VALLEY)
        if not math.isfinite(there.value):
            break
        x = there.x
        if outward * (gradient[i] + there.hessian[i] @ there.step) > 0:
            rising = x
            continue
        if rising is not None and (rising[i] - found.x[i]) * (rung - found.x[i]) > 0:
            rises.append(rising)
        rising = None
        if there.value < found.value - _VALLEY and outward * (rung - found.x[i]) > 0:
            break
    if rising is not None and outward * (rising[i] - found.x[i]) > 0:
        rises.append(rising)
    return rises


def _along_ladder(ground: Ground[T], found: T, p: Predictor, refit: bool) -> T:
    """The highest of `found`, the simpler family's fit, and the maxima along the profile."""
    assert p.simpler is not None
    i = ground.likelihood.spans[p.name].start
    own = found.maximum
    distance = abs(own.x[i] - p.simpler) * math.sqrt(max(_profile(own, i)[0], 0.0))
    if distance > (_NEAR if refit else _FAR) and (refit or not _adrift(own)):
        return found
    foot = own
    # A search that ended at the simpler family can still have missed that family's own maximum.
    if not refit and (own.x[i] != p.simpler or ground.exact):
        foot = _simpler_fit(ground, own, p) or own
        if foot.value > own.value + 1e-6:
            found = ground.higher(found, foot.x)
        elif foot.value < own.value - _CLOSE and distance > _NEAR and not _adrift(own):
            return found
    if ground.large and _is_quadratic(ground, found.maximum, p):
        return found
    for start in _rises(ground, found.maximum, foot.x, p):
        top = ground.rough(start)[0]
        if top.value > found.maximum.value - 0.01:
            found = ground.higher(found, top.x)
    return found


def above_simpler(ground: Ground[T], found: T, refit: bool = False) -> T:
    """`found`, or a higher maximum that the fit of a simpler family leads to.

    A `refit` began at a related maximum, so it only looks along a ladder from near its foot.
    """
    if not math.isfinite(found.maximum.value) or ground.cut_short(found.maximum):
        return found
    for p in _containing(ground.likelihood):
        if p.ladder:
            found = _along_ladder(ground, found, p, refit)
        elif not refit:
            simpler = _simpler_fit(ground, found.maximum, p)
            if simpler and simpler.value > found.maximum.value + 1e-4:
                found = ground.higher(found, simpler.x)
    return found
