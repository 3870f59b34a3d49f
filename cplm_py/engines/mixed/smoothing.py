"""The search for smoothing parameters, and the degrees of freedom that they leave (Wood, 2011).

A pass over the rows is dear, and the border is small. So the parameters first settle in the model
that is linearised at a point, and Newton's method on the criterion itself has only to finish.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from cplm_py._types import Array
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.engines.mixed.linearised import Linearised, coefficients_in_theta
from cplm_py.engines.mixed.restarts import search, snapped
from cplm_py.engines.mixed.search import MarginalMaximum, climb, quasi_step
from cplm_py.engines.mixed.structures import Pattern
from cplm_py.engines.newton import invert

#: A gain in the criterion that is not worth a step: it is of about 0.002 standard errors.
_ENOUGH = 1e-6
#: With many rows, up to 300 times that is enough, as this share of the criterion.
_ENOUGH_SHARE = 3e-9
_MOST_ROUNDS = 8
_MANY_ROWS = 20_000
#: The other maxima that are tried.
_MOST_RIVALS = 2


def _rough(point: Laplace, pilot: Pilot, tick: Callable[[], object]) -> Laplace:
    """Rounds of the linearised model, until one gains little."""
    marginal = point.marginal
    exact = True
    for round_ in range(_MOST_ROUNDS if marginal.terms else 0):
        x = point.x + quasi_step(point, pilot, hold_late=not round_)
        if point.layout.border:
            linear = Linearised(point, x)
            x = linear.whole(linear.maximum())
        # With many rows, the first rounds take only one step towards their mode.
        hasty = round_ < 2 and len(marginal.block) > _MANY_ROWS
        near = replace(point.mode, settled=0.5) if hasty else point.mode
        tries = (marginal.at(point.x + t * (x - point.x), near) for t in (1.0, 0.3))
        if (better := next((p for p in tries if p and p.value > point.value), None)) is None:
            break
        tick()
        point.release()
        gain = better.value - point.value
        point = better
        exact = not hasty
        if round_ and exact and gain < 20:
            break
    return point if exact else marginal.at(point.x, point.mode) or point


def search_smoothing(
    start: Laplace, pilot: Pilot, control: Control, tick: Callable[[], object]
) -> MarginalMaximum:
    """The highest maximum that is found from flexible curves. `tick` is called at each step."""
    rough = _rough(start, pilot, tick)
    enough = min(max(_ENOUGH, _ENOUGH_SHARE * abs(rough.value)), 300 * _ENOUGH)
    peak = climb(rough, pilot, control, enough=enough, tick=tick)
    if peak.maximum.failure:
        return peak if "max_" in peak.maximum.failure else search(start, pilot, control)
    point = peak.point
    rivals = Linearised(point, point.x).rivals() if point.layout.border else []
    for x in rivals[:_MOST_RIVALS]:
        if other := point.marginal.at(x, point.mode):
            rival = climb(other, pilot, replace(control, trace=0), enough=enough, tick=tick)
            if not rival.maximum.failure and rival.point.value > peak.point.value + enough:
                peak = rival
    return snapped(peak) if start.layout.grouped else peak


def with_expected_weights(point: Laplace) -> Laplace:
    """The same mode under the expected information, if the family has it for every coefficient."""
    marginal = point.marginal
    if len(marginal.likelihood.bases) > 1 or not marginal.likelihood.family.has_information:
        return point
    expected = replace(marginal, observed=False)
    return Laplace(expected, point.x, point.factors, point.loadings, point.mode, point.eta)


def given_parameters(point: Laplace) -> tuple[Array, Array]:
    """The covariance of theta if only the coefficients are unknown, and how u follows them."""
    likelihood = point.marginal.likelihood
    second = {(0, 0): -point.weights} if len(likelihood.bases) == 1 else point.second
    hessian, moves = point.profiled(second, point.marginal.matrices, point.curvature)
    varies = coefficients_in_theta(point)
    inverse = np.zeros(hessian.shape)
    inverse[np.ix_(varies, varies)] = invert(-hessian[np.ix_(varies, varies)])
    return inverse, moves


def effective_df(point: Laplace, inverse: Array, moves: Array) -> tuple[float, ...]:
    """For each block, the trace of I - QV, where V is its effects' covariance given the data."""
    layout = point.layout
    found = []
    for i, places in enumerate(x.ravel() for x in layout.places):
        pattern = Pattern(np.arange(len(places)), np.arange(len(places)))
        entries = np.ones(len(places))
        slots = None
        if precision := point.loadings.precisions.get(i):
            _, pattern, slots = layout.structured[i]
            entries = precision.entries * pattern.counts
        rows, columns = pattern
        prior = sparse.csr_array((entries, (rows, columns)))
        known = entries @ point.inverse.at(places[rows], places[columns], slots)
        followed = np.sum((prior @ moves[places]) * (moves[places] @ inverse))
        found.append(max(float(len(places) - known - followed), 0.0))
    return tuple(found)
