"""The highest maximum of a marginal likelihood: on the boundary, and along each variance."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot, estimate
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.engines.mixed.level_profile import rival_spreads
from cplm_py.engines.mixed.search import NO_MODE, MarginalMaximum, climb, off_boundary, theta_step
from cplm_py.engines.mixed.variance_terms import VarianceTerm
from cplm_py.engines.newton import invert, newton_step

#: A standard deviation below this, in the units of `VarianceTerm`, may be zero.
_SMALL = 0.05
#: A look for another maximum ends in a valley this deep.
_VALLEY = 15.0


def _with_spreads(point: Laplace, block: int, spreads: Array, own: Array | None = None) -> Array:
    """x with other spreads for one term, from the point's parameters of it or from `own`."""
    x = point.x.copy()
    span = point.marginal.spans[block]
    x[span] = point.marginal.terms[block].with_spreads(x[span] if own is None else own, spreads)
    return x


def snapped(peak: MarginalMaximum) -> MarginalMaximum:
    """Set to zero each small standard deviation that loses nothing by it."""
    point = peak.point
    marginal = peak.point.marginal
    floor = point.value - 1e-7 - 1e-13 * abs(point.value)
    for i, (term, span) in enumerate(zip(marginal.terms, marginal.spans, strict=True)):
        spreads = term.spreads(point.x[span])
        for limit in np.unique(spreads[(spreads < _SMALL) & (spreads > 0)])[::-1]:
            x = _with_spreads(point, i, np.where(spreads <= limit, 0.0, spreads))
            if (trial := marginal.at(x, point.mode)) and trial.value >= floor:
                point = trial
                break
    return MarginalMaximum(replace(peak.maximum, x=point.x, value=point.value), point)


def _ladders(point: Laplace, block: int) -> Iterator[list[Array]]:
    """Values of x that lead up from a variance of zero, and both ways from a smooth's."""
    term = point.marginal.terms[block]
    parameters = point.x[point.marginal.spans[block]]
    null = term.null_axes(parameters)
    spreads = term.spreads(parameters)
    if null.any():
        rungs = 0.1 * 3.0 ** np.arange(math.log(300 * max(term.start, 1.0), 3))
        for own in term.equivalents(parameters):
            null = term.null_axes(own)
            spreads = term.spreads(own)
            yield [
                _with_spreads(point, block, np.where(null, rung, spreads), own) for rung in rungs
            ]
    elif term.structure in ("scalar", "penalised"):
        down = 3.0 ** -np.arange(1, math.log(spreads.max(), 3) + 1)
        up = 3.0 ** np.arange(1, max(3.0, math.log(30 * term.start / spreads.max(), 3)))
        for ratios in ([*down, 1e-3 / (1 + spreads.max())], up):
            yield [_with_spreads(point, block, ratio * spreads) for ratio in ratios]


def _rung(x: Array, near: Laplace, pilot: Pilot) -> tuple[Laplace, Array, float] | None:
    """A rough maximum over theta from x: a point, the next theta, and the height expected there."""
    found = None
    size = pilot.likelihood.size
    for _ in range(4):
        point = near.marginal.at(x, near.mode)
        if point is None or (found and point.value < near.value):
            break
        step, gain = theta_step(point, point.gradient, pilot, False)
        near = point
        x = np.concatenate([x[:size] + step, x[size:]])
        found = point, x[:size], point.value + gain
        if gain < 1:
            break
    return found


def _other_hill(peak: Laplace, ladder: list[Array], pilot: Pilot) -> Laplace | None:
    """The highest rung at which the profile likelihood rises again, if that is nearly as high."""
    point = peak
    theta = peak.x[: pilot.likelihood.size]
    previous = peak.value + 1e-6
    best = peak.value - 2.0
    hill = None
    for x in ladder:
        if (found := _rung(np.concatenate([theta, x[len(theta) :]]), point, pilot)) is None:
            break
        point, theta, height = found
        if height > max(previous, best):
            best = height
            hill = point
        if height < peak.value - _VALLEY:
            break
        previous = height
    return hill


def _uneven_hills(peak: Laplace, block: int, pilot: Pilot) -> Iterator[Laplace]:
    """Starts near other maxima, which arise if large groups are alike and small ones differ."""
    term = peak.marginal.terms[block]
    if not isinstance(term, VarianceTerm) or term.structure == "scalar":
        return
    axes, spreads = term.axes(peak.x[peak.marginal.spans[block]])
    for k, axis in enumerate(axes.T):
        for rival in rival_spreads(peak, block, axis, spreads[k]):
            x = _with_spreads(peak, block, np.where(np.arange(len(axes)) == k, rival, spreads))
            if (found := _rung(x, peak, pilot)) and found[2] > peak.value - 4.0:
                yield found[0]


def _other_correlations(peak: MarginalMaximum, block: int, pilot: Pilot) -> Iterator[Laplace]:
    """Starts at either sign of an autoregression's rho, if the data say little about that."""
    point = peak.point
    term = point.marginal.terms[block]
    span = point.marginal.spans[block]
    if term.structure != "ar1" or not point.x[span.start]:
        return
    variances = np.diag(invert(-peak.maximum.hessian))[span]
    if variances[0] < (point.x[span.start] / 5) ** 2 and variances[1] < 0.02:
        return
    for sign in (-1, 1):
        rungs = []
        for angle, ratio in itertools.product((0.7, 1.3), (1.0, 0.3)):
            x = point.x.copy()
            x[span] = ratio * x[span.start], sign * angle
            rungs.append(_rung(x, point, pilot))
        best = max(filter(None, rungs), key=lambda rung: rung[2], default=None)
        if best and best[2] > point.value - 4.0:
            yield best[0]


def _higher(peak: MarginalMaximum, rival: MarginalMaximum) -> MarginalMaximum:
    """The rival, if it is higher and no spike."""
    if rival.point.value <= peak.point.value + 1e-6 or NO_MODE in rival.maximum.failure:
        return peak
    steps = peak.maximum.iterations + rival.maximum.iterations
    return snapped(MarginalMaximum(replace(rival.maximum, iterations=steps), rival.point))


def search(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum:
    """The highest maximum that is found from the start, and from along each doubtful variance."""
    peak = snapped(climb(start, pilot, control))
    for block in range(len(start.marginal.terms)):
        if peak.maximum.failure:
            break
        here = peak.point
        hills = (_other_hill(here, ladder, pilot) for ladder in _ladders(here, block))
        others = _uneven_hills(here, block, pilot), _other_correlations(peak, block, pilot)
        for hill in filter(None, itertools.chain(hills, *others)):
            peak = _higher(peak, climb(hill, pilot, replace(control, trace=0)))
    return peak


def above_fixed_part(
    peak: MarginalMaximum, theta: Array, pilot: Pilot, control: Control
) -> MarginalMaximum:
    """The peak, or a higher one from the fit with no effects, of which `theta` is a rough one."""
    marginal = peak.point.marginal
    likelihood = marginal.likelihood
    source = MemorySource(marginal.block)
    at = likelihood.objective(MemorySource(pilot.sample))(theta, 2)
    if "max_" in peak.maximum.failure or not at.finite:
        return peak
    gain = at.gradient @ newton_step(theta, at, *likelihood.bounds())[0]
    multiple = source.n_rows / len(pilot.sample)
    value = at.value if multiple == 1 else likelihood.objective(source)(theta, 0).value
    if value + 2 * multiple * gain + _VALLEY < peak.point.value:
        return peak
    # Only a second part gives other hills than the one that theta is on.
    warm = theta if len(likelihood.bases) == 1 else None
    fixed = estimate(likelihood, source, Control(tol=1e-9), warm=warm)
    # At a bound of the Tweedie power the likelihood is another model's.
    if fixed.maximum.value <= peak.point.value + 1e-6 or any(
        p.late and fixed.at_bound(p.name) for p in likelihood.family.predictors
    ):
        return peak
    x = marginal.scaled(np.concatenate([fixed.maximum.x, peak.point.x[likelihood.size :]]), 0.0)
    for trial in (off_boundary(marginal, x), x):
        if peak.point.value < fixed.maximum.value and (start := marginal.at(trial)):
            peak = _higher(peak, search(start, pilot, replace(control, trace=0)))
    return peak
