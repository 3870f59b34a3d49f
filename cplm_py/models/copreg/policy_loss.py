"""Moments, tails and quantiles of a policy's loss Y N, given a claim, under a `MixedCopulaLaw`.

Amounts are logs, in units of the gamma's mean. Each function sums over the counts that matter.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from cplm_py._errors import DataError
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.copulas import Copula, normal_score, score_log_odds
from cplm_py.families.copulas import conditional_log_odds
from cplm_py.families.count_laws import Cell
from cplm_py.families.jet import Jet
from cplm_py.families.rectangles import RECTANGLES
from cplm_py.models.copreg.gamma_odds import gamma_log_odds
from cplm_py.models.copreg.law import MixedCopulaLaw, claim_probability, limited

#: The most (row, count) pairs that are held at once.
_CELLS = 1 << 17
#: The normal scores of V at which the size's moments are tabulated. Beyond, they carry no weight.
_SCORES = np.linspace(-9.0, 12.0, 141)
#: The most (row, count) pairs in one evaluation of the loss's tail.
_MOST_RECTANGLES = 2_000_000
#: The most quantiles that are solved for at once.
_ROOTS = 20_000
#: A step in log-odds after which no probability is left.
_BEYOND = 60.0
#: The log of the probability of all the counts that a sum of rectangles lumps together.
_NEGLIGIBLE = -32.0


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

    if not len(log_rate):
        return np.empty(0)
    distinct, places = np.unique(limited(log_rate), return_inverse=True)
    if len(distinct) > 200 and distinct[-1] - distinct[0] > 1e-6:
        knots = np.linspace(distinct[0], distinct[-1], 33)
        values = function(knots)
        while 4 * len(knots) < len(distinct) and np.isfinite(values).all():
            middles = (knots[1:] + knots[:-1]) / 2
            exact = function(middles)
            between = np.arange(1, len(knots))
            error = np.abs(make_interp_spline(knots, values, 5)(middles) - exact).max()
            knots = np.insert(knots, between, middles)
            values = np.insert(values, between, exact)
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
        log_odds = conditional_log_odds(copula, Jet(v[:, None]), Jet(u), Jet(theta)).value
        logs = special.log_expit(-log_odds) + log_weight
        values.append(special.logsumexp(logs + power * log_size, 1) - special.logsumexp(logs, 1))
    return make_interp_spline(_SCORES, np.concatenate(values), 5)


def log_moment(law: MixedCopulaLaw, log_rate: Array, size_power: int, count_power: int) -> Array:
    """log E[Y^i N^j], which is the sum over k of ((k + 1)^j - k^j) E[Y^i; N > k], with 0^j = 0."""
    spline = _size_moment(law.copula, law.theta, law.phi, size_power)

    def direct(log_rate: Array) -> Array:
        total = np.empty(len(log_rate))
        for rows, counts in _windows(log_rate):
            edges = law.edges(counts, log_rate[rows, None])
            scores = np.clip(normal_score(edges), _SCORES[0], _SCORES[-1])
            log_terms = special.log_expit(-edges) + spline(scores)
            # The first term also stands for those below the window, which equal it.
            weights = np.diff((counts + 1) ** count_power, axis=1, prepend=0.0)
            total[rows] = special.logsumexp(log_terms, 1, weights)
        return total - _log_mass(law, log_rate)

    return _by_rate(direct, log_rate, 1e-9)


def _side(low: Array, high: Array) -> Cell:
    """An interval of probability, from the log-odds of its ends."""
    width = special.log_expit(high) + special.log_expit(-low) + np.log(-np.expm1(low - high))
    return Cell(Jet(special.log_expit(low)), Jet(width), Jet(special.log_expit(-high)))


def _log_strip(law: MixedCopulaLaw, log_size: Array, low: Array, high: Array, upper: bool) -> Array:
    """log P(Y is below a size, or above it if `upper`; the log-odds of V are from low to high)."""
    u = gamma_log_odds(1 / law.phi, log_size - np.log(law.phi))
    # The rectangles have no open upper side, so one ends where nothing is left beyond it.
    high = np.where(np.isinf(high), np.maximum(low, 0.0) + _BEYOND, high)
    ends = (u, np.maximum(u, high).clip(0.0) + _BEYOND) if upper else (np.full(u.shape, -np.inf), u)
    sides = _side(*ends), _side(low, high)
    if law.theta == law.copula.independence:
        return np.asarray(sides[0].at.value + sides[1].at.value)
    return np.asarray(RECTANGLES[law.copula.name](*sides, Jet(law.theta)).value)


def log_size_tail(law: MixedCopulaLaw, log_size: Array, log_rate: Array, upper: bool) -> Array:
    """log P(Y <= size), or log P(Y > size) if `upper`."""
    if law.truncation == "margin":
        u = gamma_log_odds(1 / law.phi, log_size - np.log(law.phi))
        return np.asarray(special.log_expit(-u if upper else u))
    log_rate = limited(log_rate)
    low = law.edges(0.0, log_rate)
    return _log_strip(law, log_size, low, np.full(len(low), np.inf), upper) - _log_mass(
        law, log_rate
    )


def log_tail(law: MixedCopulaLaw, log_loss: Array, log_rate: Array, upper: bool) -> Array:
    """log P(Y N <= loss), or log P(Y N > loss) if `upper`: a rectangle for each count."""
    log_rate = limited(log_rate)
    total = np.empty(len(log_loss))
    log_mass = _log_mass(law, log_rate)
    if np.sum(18 * np.exp(log_rate / 2) + 6) > _MOST_RECTANGLES:
        raise DataError(
            f"The quantiles of these losses need sums over more than {_MOST_RECTANGLES:,} counts. "
            "Ask for fewer rows at a time, or use simulate()."
        )
    for rows, counts in _windows(log_rate):
        edges = law.edges(counts, log_rate[rows, None])
        # The outermost counts that matter also stand for those beyond them.
        edges[:, 0] = law.edges(0.0, log_rate[rows])
        left = special.log_expit(-edges) - log_mass[rows, None]
        edges[left < _NEGLIGIBLE] = edges[:, -1] = np.inf
        row, k = np.nonzero(edges[:, :-1] < edges[:, 1:])
        terms = np.full(counts.shape, -np.inf)
        log_size = log_loss[rows][row] - np.log(counts[row, k + 1])
        terms[row, k] = _log_strip(law, log_size, edges[row, k], edges[row, k + 1], upper)
        total[rows] = np.logaddexp.reduce(terms, axis=1)
    return total - log_mass


def log_quantile(
    law: MixedCopulaLaw,
    level: float,
    log_rate: Array,
    conditional: bool = True,
    size: bool = False,
    chance: Array | None = None,
) -> Array:
    """The log of a quantile of the loss, or of Y if `size`.

    Unless `conditional`, both are zero without a claim, whose probability must be below `level`.
    The `chance` of a claim is by default the Poisson's.
    """
    from scipy.optimize import elementwise

    upper = level > 0.5 or not conditional
    tail = log_size_tail if size else log_tail

    def excess(log_amount: Array, log_rate: Array, log_target: Array) -> Array:
        return tail(law, log_amount, log_rate, upper) - log_target

    def solve(rate: Array, chance: Numbers) -> Array:
        log_rate = np.log(rate)
        above = np.full(len(rate), 1 - level) / chance
        targets = np.array([1 - above if upper else np.full(len(rate), level), above])
        # No event is likelier given a claim than its own probability over that of a claim.
        bounds = special.logit(targets * np.exp(_log_mass(law, log_rate)) / 2)
        high = law.log_size(-bounds[1]) + np.log(rate + 10 * np.sqrt(rate) + 20)
        found = elementwise.find_root(
            excess,
            (law.log_size(bounds[0]), high),
            args=(log_rate, np.log(targets[int(upper)])),
            tolerances={"xatol": 1e-10, "xrtol": 1e-12, "fatol": 1e-11},
        )
        return np.asarray(found.x)

    if chance is not None and len(chance):
        pairs, places = np.unique([limited(log_rate), chance], axis=1, return_inverse=True)
        batches = np.array_split(pairs, 1 + pairs.shape[1] // _ROOTS, axis=1)
        return np.concatenate([solve(np.exp(x[0]), x[1]) for x in batches])[places.ravel()]
    # The quantile leaves zero at this rate, and is smooth in the log of the distance from it.
    least = 0.0 if conditional else -np.log(level)

    def direct(log_distance: Array) -> Array:
        rate = least + np.exp(log_distance)
        return solve(rate, 1.0 if conditional else claim_probability(np.log(rate)))

    return _by_rate(direct, np.log(np.maximum(np.exp(log_rate) - least, 0.0)), 1e-7)
