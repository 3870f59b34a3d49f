"""Special functions in forms that do not cancel for large arguments."""

from __future__ import annotations

import numpy as np
from scipy import special

from cplm_py._types import Array, Numbers

LOG_2PI = float(np.log(2 * np.pi))

# Stirling's series: the coefficients of x^-1, x^-3, ...
_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
_ODD = np.arange(1.0, 12.0, 2.0)
_STIRLING_DERIVATIVES = _STIRLING * np.array([_ODD**0, -_ODD, _ODD * (_ODD + 1)])


def trigamma(x: Numbers) -> Array:
    """The second derivative of log Gamma, by recurrence and Stirling's series (x > 0)."""
    x = np.asarray(x, dtype=float)
    head = sum(1 / (x + step) ** 2 for step in range(12))
    return np.asarray(head + (1 + 0.5 / (x + 12)) / (x + 12) + _stirling_series(x + 12, 2))


def _stirling_series(x: Array, derivative: int) -> Array:
    coefficients = _STIRLING_DERIVATIVES[derivative]
    if x.size <= 100:  # few values: one product is quicker than Horner's many small steps
        return np.asarray(x[..., None] ** -(_ODD + derivative) @ coefficients)
    return np.asarray(np.polyval(coefficients[::-1], 1 / x**2) / x ** (1 + derivative))


def stirling_error(x: Numbers, derivative: int = 0) -> Array:
    """log x! minus Stirling's approximation to it, or its first or second derivative."""
    x = np.asarray(x, dtype=float)
    if derivative == 0:
        direct = special.gammaln(x) - (x - 0.5) * np.log(x) + x - LOG_2PI / 2
    elif derivative == 1:
        direct = special.digamma(x) - np.log(x) + 0.5 / x
    else:
        direct = special.zeta(2, x) - (1 + 0.5 / x) / x
    return np.where(x < 12, direct, _stirling_series(x, derivative))


def stirling_errors(x: Numbers) -> Array:
    """`stirling_error` stacked on both its derivatives, at less than the cost of three calls."""
    x = np.asarray(x, dtype=float)
    flat = x.reshape(-1)
    inverse = 1 / flat
    errors = _STIRLING_DERIVATIVES @ inverse ** _ODD[:, None]
    errors[1:] *= inverse
    errors[2] *= inverse
    near = flat < 12
    z = flat[near]
    log_z = np.log(z)
    half = 0.5 / z
    errors[0, near] = special.gammaln(z) - (z - 0.5) * log_z + z - LOG_2PI / 2
    errors[1, near] = special.digamma(z) - log_z + half
    errors[2, near] = special.zeta(2, z) - (1 + half) / z
    return np.asarray(errors.reshape(3, *x.shape))


def score_of_tails(lower: Array, upper: Array) -> Array:
    """The normal quantile with these two tails, from the smaller, which has the more digits."""
    return np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))


def poisson_divergence(count: Numbers, mean: Numbers, log_mean: Numbers) -> Array:
    """count log(count / mean) - count + mean, for count > 0 (Loader, 2000)."""
    gap = count - mean
    near = np.abs(gap) < 0.5 * mean
    return np.asarray(count * np.where(near, np.log1p(gap / mean), np.log(count) - log_mean) - gap)


def log_poisson(count: Numbers, mean: Numbers, log_mean: Numbers) -> Array:
    """The Poisson log-probability of a positive count, which need not be whole."""
    spread = (LOG_2PI + np.log(count)) / 2 + stirling_error(count)
    return np.asarray(-poisson_divergence(count, mean, log_mean) - spread)
