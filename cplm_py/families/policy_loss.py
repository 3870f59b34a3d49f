"""Moments, tails and quantiles of a policy's loss Y N, given a claim, under a `MixedCopulaLaw`.

Amounts are logs, in units of the gamma's mean. Each function sums over the counts that matter.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from cplm_py._types import Array, IntArray
from cplm_py.distributions.copulas import Copula, normal_score, score_log_odds
from cplm_py.distributions.mixed_copula import MixedCopulaLaw, claim_probability, limited
from cplm_py.families.copulas import conditional_tails
from cplm_py.families.jet import Jet

#: The most (row, count) pairs that are held at once.
_CELLS = 1 << 17
#: The normal scores of V at which the size's moments are tabulated. Beyond, they carry no weight.
_SCORES = np.linspace(-9.0, 12.0, 141)


def _windows(log_rate: Array, reach: float = 9.0) -> Iterator[tuple[IntArray, Array]]:
    """Groups of rows, each with (rows, counts) that run from below its Poisson mean to above."""
    order = np.argsort(log_rate)[::-1]
    while order.size:
        top = np.exp(log_rate[order[0]])
        width = int(min(top, reach * np.sqrt(top)) + reach * np.sqrt(top) + reach + 3)
        rows, order = np.split(order, [max(_CELLS // width, 1)])
        rate = np.exp(log_rate[rows])
        first = np.floor(np.maximum(rate - reach * np.sqrt(rate), 0.0))
        yield rows, first[:, None] + np.arange(width)


def _by_rate(function: Callable[[Array], Array], log_rate: Array, tolerance: float) -> Array:
    """A smooth function of the rate. For many distinct rates, a spline that is checked halfway."""
    from scipy.interpolate import make_interp_spline

    distinct, places = np.unique(limited(log_rate), return_inverse=True)
    if len(distinct) > 200 and distinct[-1] - distinct[0] > 1e-6:
        knots = np.linspace(distinct[0], distinct[-1], 33)
        values = function(knots)
        while 4 * len(knots) < len(distinct) and np.isfinite(values).all():
            middles = (knots[1:] + knots[:-1]) / 2
            exact, between = function(middles), np.arange(1, len(knots))
            error = np.abs(make_interp_spline(knots, values, 5)(middles) - exact).max()
            knots, values = np.insert(knots, between, middles), np.insert(values, between, exact)
            if error < tolerance:
                return np.asarray(make_interp_spline(knots, values, 5)(distinct)[places])
    return function(distinct)[places]


def _log_mass(law: MixedCopulaLaw, log_rate: Array) -> Array:
    """The log of the copula's probability that lies on positive counts."""
    return np.log(claim_probability(log_rate)) * (law.truncation == "joint")


@functools.lru_cache(maxsize=32)
def _size_moment(copula: Copula, theta: float, phi: float, power: int) -> Any:
    """log E[Y^power | V > v], as a spline in the normal score of v."""
    from scipy.interpolate import make_interp_spline

    # The trapezoidal rule in U's score, whose step follows the steepness of P(V > v | U).
    step = 0.08 * (1 - abs(float(copula.tau(theta))))
    z = np.arange(-15.0, 15.0, step)
    u = score_log_odds(z)
    log_weight = -z * z / 2
    log_size = MixedCopulaLaw(copula, "joint", theta, phi).log_size(u)
    values = []
    for v in np.array_split(score_log_odds(_SCORES), 1 + len(z) * len(_SCORES) // _CELLS):
        above = conditional_tails(copula, Jet(v[:, None]), Jet(u), Jet(theta)).above.value
        weights = np.exp(above + log_weight - special.log_expit(-v)[:, None])
        values.append(np.log(weights @ np.exp(power * log_size) / weights.sum(axis=1)))
    return make_interp_spline(_SCORES, np.concatenate(values), 5)


def log_moment(law: MixedCopulaLaw, log_rate: Array, size_power: int, count_power: int) -> Array:
    """log E[Y^i N^j], which is the sum over k of ((k + 1)^j - k^j) E[Y^i; N > k], with 0^j = 0."""
    spline = _size_moment(law.copula, law.theta, law.phi, size_power) if size_power else None

    def direct(log_rate: Array) -> Array:
        total = np.empty(len(log_rate))
        for rows, counts in _windows(log_rate):
            edges = law.edges(counts, log_rate[rows, None])
            log_terms = special.log_expit(-edges)
            if spline is not None:
                log_terms += spline(np.clip(normal_score(edges), _SCORES[0], _SCORES[-1]))
            # The first term also stands for those below the window, which equal it.
            weights = np.diff((counts + 1) ** count_power, axis=1, prepend=0.0)
            total[rows] = np.sum(weights * np.exp(log_terms), axis=1)
        return np.log(total) - _log_mass(law, log_rate)

    return _by_rate(direct, log_rate, 1e-9)
