"""The gamma and Poisson distribution functions as log-odds, which are finite in both far tails."""

from __future__ import annotations

import numpy as np
from scipy import special

from cplm_py._types import Array, Numbers
from cplm_py.distributions.gamma_tail import log_upper_gamma
from cplm_py.distributions.special import log_poisson

#: The log of a number that is near underflow.
_FAR = -600.0


def log_density_of_log(shape: Numbers, log_x: Numbers) -> Array:
    """The log-density of log X, where X is gamma with unit rate."""
    return np.asarray(np.log(shape) + log_poisson(shape, np.exp(log_x), log_x))


def _log_lower_gamma(shape: Array, log_x: Array) -> Array:
    """log P(X <= x), by Kummer's series where SciPy's function would underflow."""
    x = np.exp(log_x)
    log_tail = np.log(special.gammainc(shape, x))
    if (far := (log_tail < _FAR) | (log_x < _FAR)).any():
        series = special.hyp1f1(1.0, shape[far] + 1, x[far]) / shape[far]
        log_tail[far] = log_density_of_log(shape[far], log_x[far]) + np.log(series)
    return np.asarray(log_tail)


def gamma_log_odds(shape: Numbers, log_x: Numbers) -> Array:
    """log P(X <= x) - log P(X > x), where X is gamma with unit rate."""
    shape, log_x = np.broadcast_arrays(shape, log_x)
    x = np.exp(log_x)
    log_tail = np.empty(shape.shape)
    high = x > shape + 1
    log_tail[high] = log_upper_gamma(shape[high], x[high])
    log_tail[~high] = _log_lower_gamma(shape[~high], log_x[~high])
    return np.where(high, 1.0, -1.0) * (np.log1p(-np.exp(log_tail)) - log_tail)


def gamma_log_quantile(shape: float, log_odds: Array) -> Array:
    """The inverse of `gamma_log_odds`, for log-odds within 700 of zero."""
    x = np.empty(log_odds.shape)
    upper = log_odds > 0
    tail = special.expit(-np.abs(log_odds))
    x[upper] = special.gammainccinv(shape, tail[upper])
    x[~upper] = special.gammaincinv(shape, tail[~upper])
    # Near zero the distribution function is x^shape / shape!.
    first_term = (special.log_expit(log_odds) + special.gammaln(shape + 1)) / shape
    return np.where(x > 1e-20, np.log(x), first_term)


def poisson_log_odds(count: Numbers, log_rate: Numbers) -> Array:
    """log P(N <= count) - log P(N > count)."""
    return -gamma_log_odds(count + 1.0, log_rate)
