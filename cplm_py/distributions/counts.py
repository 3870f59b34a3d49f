"""Tails and quantiles of the negative binomial, whose alpha = 1 / theta is 0 for the Poisson."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from cplm_py._errors import DataError
from cplm_py._types import Array, IntArray, Numbers

#: Below this alpha the law is the Poisson's to every digit that matters.
_POISSON = 1e-15
#: NumPy's Poisson sampler stops a little above this mean.
_LARGEST_RATE = 1e18


def count_tail(y: Numbers, mu: Numbers, alpha: Numbers, upper: bool = False) -> Array:
    """P(Y <= y), or P(Y > y) if `upper`. Each keeps its digits when it is tiny."""
    k, mu, alpha = np.broadcast_arrays(np.floor(y) + 1, mu, alpha)
    tail = np.where(k <= 0, float(upper), np.where(k == np.inf, float(not upper), np.nan))
    inside = (k > 0) & (k < np.inf)
    rows = inside & (alpha < _POISSON)
    tail[rows] = (special.gammainc if upper else special.gammaincc)(k[rows], mu[rows])
    # P(Y >= k) is the incomplete beta function at odds / (1 + odds). Use its smaller argument.
    odds = alpha * mu
    mixed = inside & (alpha >= _POISSON)
    rows = mixed & (odds <= 1)
    tail[rows] = (special.betainc if upper else special.betaincc)(
        k[rows], 1 / alpha[rows], odds[rows] / (1 + odds[rows])
    )
    rows = mixed & (odds > 1)
    tail[rows] = (special.betaincc if upper else special.betainc)(
        1 / alpha[rows], k[rows], 1 / (1 + odds[rows])
    )
    return tail


def least_count(reached: Callable[[Array, IntArray], Numbers], low: Array) -> Array:
    """For each row, the least whole y from `low` at which ``reached(y, rows)`` becomes true.

    It doubles its step and then bisects. A `low` that is not finite is returned as it is.
    """
    low, high = np.array(low, dtype=float), np.array(low, dtype=float)
    rows = np.flatnonzero(np.isfinite(low))
    step = 1.0
    while rows.size and step < np.inf:
        rows = rows[~reached(high[rows], rows)]
        low[rows] = high[rows] + 1
        high[rows] += step
        step *= 2
    while (rows := np.flatnonzero(high - low > np.maximum(0.5, 1e-15 * high))).size:
        middle = np.floor((low[rows] + high[rows]) / 2)
        enough = reached(middle, rows)
        high[rows[enough]] = middle[enough]
        low[rows[~enough]] = middle[~enough] + 1
    return high


def count_quantile(level: Numbers, mu: Numbers, alpha: Numbers) -> Array:
    """The least y with P(Y <= y) at or above `level`."""
    shape = np.broadcast(level, mu, alpha).shape
    level, mu, alpha = (np.broadcast_to(x, shape).ravel() for x in (level, mu, alpha))
    low = np.where((level >= 1) & (mu > 0), np.inf, 0.0)
    low[~np.isfinite(level + mu + alpha)] = np.nan

    def reached(y: Array, rows: IntArray) -> Numbers:
        return count_tail(y, mu[rows], alpha[rows]) >= level[rows] * (1 - 1e-14)

    return least_count(reached, low).reshape(shape)


def count_sample(rng: np.random.Generator, mu: Array, alpha: Numbers) -> Array:
    """Poisson draws whose rates are gamma with variance ``alpha * mu**2``; NaN where mu is."""
    rate = mu
    if np.any(alpha >= _POISSON):
        shape = 1 / np.maximum(alpha, 1e-30)
        rate = mu * rng.standard_gamma(shape, mu.shape) / shape
    if np.any(rate > _LARGEST_RATE):
        raise DataError(f"A fitted mean is above {_LARGEST_RATE:g}, too large to simulate a count.")
    return np.where(np.isnan(rate), np.nan, rng.poisson(np.nan_to_num(rate)))
