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
from cplm_py.engines.mixed.restarts import search, snapped
from cplm_py.engines.mixed.search import MarginalMaximum, climb, quasi_step
from cplm_py.engines.mixed.sparse_cholesky import invert_root, upper_root
from cplm_py.engines.mixed.structures import Moments, Pattern
from cplm_py.engines.newton import invert

#: A gain in the criterion that is not worth a step: it is of about 0.002 standard errors.
_ENOUGH = 1e-6
#: With many rows, up to a hundred times that is enough, as this share of the criterion.
_ENOUGH_SHARE = 1e-9
_MOST_ROUNDS = 8
#: The linearised model's updates in one round, and the most work in them, as a width cubed.
_MOST_UPDATES, _MOST_WORK = 40, 2e9
#: The least spreads with which a round begins and ends.
_REVIVED, _LEAST = 0.3, 1e-3


def _linearised_maximum(point: Laplace, x: Array) -> Array:
    """x, with the border's parameters after Fellner and Schall's updates (Wood and Fasiolo, 2017).

    The effects keep the units of the point's own u throughout.
    """
    marginal = point.marginal
    layout = point.layout
    information = point.curvature.information
    assert information is not None
    u = point.mode.u
    right = information @ u[layout.split :] + point.loadings.prior_times(u)[layout.split :]
    blocks = [i for i in layout.border if i < len(marginal.terms)]
    own = {i: np.maximum(np.abs(point.x[marginal.spans[i]]), _REVIVED) for i in blocks}
    for _ in range(int(np.clip(_MOST_WORK / len(right) ** 3, 3, _MOST_UPDATES))):
        total = information.copy()
        precisions = {i: marginal.terms[i].precision(own[i]) for i in blocks}
        priors = {}
        for i, precision in precisions.items():
            span = layout.in_border(i)
            if precision is None:
                priors[i] = (point.factors[i][0, 0] / own[i][0]) ** 2
                total[span, span] += priors[i] * np.eye(span.stop - span.start)
            else:
                total[span, span][layout.structured[i].pattern] += precision.entries
        if (root := upper_root(total)) is None:
            break
        inverse = invert_root(root)
        mode = inverse @ right
        change = 0.0
        for i, precision in precisions.items():
            span = layout.in_border(i)
            if precision is None:
                seen = priors[i] * mode[span] @ mode[span]
                expected = np.sum(information[span] * inverse[span])
                new = own[i] * np.sqrt(np.clip(seen / max(expected, 1e-300), 0.1, 100.0))
            else:
                pattern = layout.structured[i].pattern
                squares = precision.slopes @ pattern.products(mode[span], mode[span])
                explained = precision.slopes @ (inverse[span, span][pattern] * pattern.counts)
                moments = Moments(root, root, squares, precision.log_slopes - explained)
                new = marginal.terms[i].updated(own[i], moments)
            change = max(change, float(np.max(np.abs(new - own[i]) / (own[i] + _LEAST))))
            own[i] = np.maximum(new, _LEAST)
        if change < 2e-3:
            break
    x = x.copy()
    for i in blocks:
        x[marginal.spans[i]] = own[i]
    return x


def _rough(point: Laplace, pilot: Pilot, tick: Callable[[], object]) -> Laplace:
    """Rounds of the linearised model, until one gains little."""
    for round_ in range(_MOST_ROUNDS if point.marginal.terms else 0):
        x = point.x + quasi_step(point, pilot, hold_late=not round_)
        if point.layout.border:
            x = _linearised_maximum(point, x)
        tries = (point.marginal.at(point.x + t * (x - point.x), point.mode) for t in (1.0, 0.3))
        if (better := next((p for p in tries if p and p.value > point.value), None)) is None:
            break
        tick()
        point.release()
        gain = better.value - point.value
        point = better
        if round_ and gain < 20:
            break
    return point


def search_smoothing(
    start: Laplace, pilot: Pilot, control: Control, tick: Callable[[], object]
) -> MarginalMaximum:
    """The maximum that is reached from flexible curves. `tick` is called at each step."""
    rough = _rough(start, pilot, tick)
    enough = min(max(_ENOUGH, _ENOUGH_SHARE * abs(rough.value)), 100 * _ENOUGH)
    peak = climb(rough, pilot, control, enough=enough, tick=tick)
    if peak.maximum.failure:
        return peak if "max_" in peak.maximum.failure else search(start, pilot, control)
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
    varies = np.zeros(likelihood.size, dtype=bool)
    for name in likelihood.bases:
        varies[likelihood.spans[name]] = True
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
