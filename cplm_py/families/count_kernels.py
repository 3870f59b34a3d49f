"""Poisson and negative binomial log-probabilities, in the saddle-point form of Loader (2000).

A log-probability is its value at mu = y less half the deviance, so nothing cancels for large
counts. Small counts take the plain formulas, which are quicker and lose no more than 1e-12. The
negative binomial is written in alpha = 1 / theta, and is the Poisson at alpha = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.special import (
    LOG_2PI,
    poisson_divergence,
    stirling_error,
    stirling_errors,
)
from cplm_py.families import jet
from cplm_py.families.jet import Jet

#: (log(1 + x) - x) / x^2 as a series, highest power first.
_REMAINDER = np.array([(-1.0) ** (k + 1) / (k + 2) for k in range(6)])[::-1]
_REMAINDER_SLOPE = np.polyder(_REMAINDER)
#: The counts that are small, and their factorials' logs.
_SMALL = np.arange(256.0)
_LOG_FACTORIALS = special.gammaln(_SMALL + 1)


def _small_counts(y: Array, log_mu: Jet) -> IntArray | None:
    """The counts as integers, if they are all small and no mean is extreme."""
    if not (y.size and np.size(log_mu.value) and y.min() >= 0 and y.max() < len(_SMALL)):
        return None
    codes = y.astype(np.intp)
    return codes if (codes == y).all() and np.abs(log_mu.value).max() < 100 else None


def _on_positive(y: Array, function: Callable[[Array], Array]) -> Array:
    """``function(y)``, whose last axis is y's, and 0 at y = 0. Small counts share a table."""
    top = y.max(initial=0)
    if 0 < top < y.size / 2 and y.min() >= 0 and np.array_equal(codes := y.astype(np.intp), y):
        table = function(np.arange(1.0, top + 1))
        return np.insert(table, 0, 0.0, axis=-1).take(codes, axis=-1)
    return np.where(y > 0, function(np.where(y > 0, y, 1.0)), 0.0)


def _positive(y: Array) -> Any:
    """An index of the positive counts. Positions are quicker than a mask, if used several times."""
    return np.nonzero(y > 0) if y.ndim else y > 0


def _poisson_peak(y: Array) -> Array:
    """log P(Y = y) at mu = y > 0."""
    return np.asarray(-(LOG_2PI + np.log(y)) / 2 - stirling_error(y))


def poisson_kernel(y: Numbers, log_mu: Jet) -> Jet:
    """Minus half the Poisson deviance."""
    y, log_mean, mu = np.broadcast_arrays(y, log_mu.value, np.exp(log_mu.value))
    value = np.array(-mu)
    positive = _positive(y)
    value[positive] = -poisson_divergence(y[positive], mu[positive], log_mean[positive])
    return jet.chain([log_mu], value, [y - mu], {(0, 0): -mu}) if log_mu.order else Jet(value)


def log_poisson(y: Numbers, log_mu: Jet) -> Jet:
    """The Poisson log-probability of y >= 0. The arguments broadcast."""
    y = np.asarray(y, dtype=float)
    if (codes := _small_counts(y, log_mu)) is None:
        return poisson_kernel(y, log_mu) + _on_positive(y, _poisson_peak)
    mu = np.exp(log_mu.value)
    value = y * log_mu.value - mu - _LOG_FACTORIALS.take(codes)
    return jet.chain([log_mu], value, [y - mu], {(0, 0): -mu}) if log_mu.order else Jet(value)


def _remainder(x: Array, ratio: Array, log_ratio: Array) -> tuple[Array, Array]:
    """g = (log(1 + x) - x) / x^2 and its slope, by their series where they would cancel."""
    small = np.abs(x) < 2e-3
    inverse = 1 / x
    g = np.array((log_ratio - x) * inverse * inverse)
    slope = np.array(-(1 / ratio + 2 * g) * inverse)
    if small.any():
        near = x[small]
        g[small] = np.polyval(_REMAINDER, near)
        slope[small] = np.polyval(_REMAINDER_SLOPE, near)
    return g, slope


def _kernel_at_poisson(y: Numbers, log_mu: Jet, alpha: Jet) -> Jet:
    """`negbin_kernel` at alpha = 0, where a search on Poisson counts spends its time."""
    mu = np.exp(log_mu.value)
    gap = y - mu
    square = gap * gap
    second = {(0, 0): -mu, (0, 1): -gap * mu, (1, 1): square * (gap / -3 - mu)}
    value = poisson_kernel(y, Jet(log_mu.value)).value
    return jet.chain([log_mu, alpha], value, [gap, square / 2], second)


def negbin_kernel(y: Numbers, log_mu: Jet, alpha: Jet) -> Jet:
    """Minus half the negative binomial deviance, for the variance mu + alpha mu^2."""
    if np.ndim(alpha.value) == 0 and alpha.value == 0:
        return _kernel_at_poisson(y, log_mu, alpha)
    if not np.any(y) and (plain := _plain_negbin(np.asarray(y, dtype=float), log_mu, alpha)):
        return plain  # a zero's deviance is minus twice its log-probability
    y, log_mean, mu, a = np.broadcast_arrays(y, log_mu.value, np.exp(log_mu.value), alpha.value)
    shrink = 1 / (1 + a * mu)
    lift = 1 + a * y
    score = (y - mu) * shrink
    weight = mu * shrink
    ratio = lift * shrink
    x = a * score  # ratio - 1
    log_ratio = np.log1p(x)
    if np.any(x < -0.5):
        log_ratio = np.where(x < -0.5, np.log(ratio), log_ratio)
    value = np.array(score * np.where(x == 0, 1.0, log_ratio / x))
    positive = _positive(y)
    count = y[positive]
    z = (count / mu[positive] - 1) / lift[positive]
    far = np.log(count) - log_mean[positive] - log_ratio[positive]
    value[positive] -= count * np.where(np.abs(z) < 0.5, np.log1p(z), far)
    if not (log_mu.order or alpha.order):
        return Jet(value)
    d_a = None
    second = {(0, 0): -weight * ratio}
    if alpha.order:
        (g, slope) = _remainder(x, ratio, log_ratio)
        square = score * score
        d_a = -square * g
        second[0, 1] = -score * weight
        second[1, 1] = square * (2 * weight * g - score * shrink * slope)
    return jet.chain([log_mu, alpha], value, [score, d_a], second)


def _stirling_of_inverse(u: Numbers) -> tuple[Array, Array, Array]:
    """Stirling's error at 1 / u, with two derivatives in u. It is smooth down to u = 0."""
    x = 1 / np.maximum(u, 1e-30)
    error, slope, bend = stirling_errors(x)
    bend = np.where(u < 1e-3, u * (u * u / 63 - 1 / 60), x**3 * (2 * slope + x * bend))
    return error, -x * x * slope, bend


def _negbin_peak(y: Array, alpha: Numbers) -> Array:
    """log P(Y = y) at mu = y > 0, stacked on its two derivatives in alpha."""
    shrink = 1 / (1 + alpha * y)
    weight = y * shrink
    moved = _stirling_of_inverse(alpha * shrink)
    still = _stirling_of_inverse(alpha)
    return np.array(
        [
            _poisson_peak(y) - np.log1p(alpha * y) / 2 + moved[0] - still[0],
            -weight / 2 + moved[1] * shrink**2 - still[1],
            weight**2 / 2 + (moved[2] * shrink**2 - 2 * moved[1] * weight) * shrink**2 - still[2],
        ]
    )


def _plain_negbin(y: Array, log_mu: Jet, alpha: Jet) -> Jet | None:
    """The sum of log(1 + i alpha) over i < y, plus log(mu^y / y!) - (y + 1 / alpha) log(1 + x).

    It is None unless the counts are small, and alpha is one number of a usual size.
    """
    a = alpha.value
    if np.ndim(a) or not (a == 0 or 1e-100 < a < 1e3):
        return None
    if (codes := _small_counts(y, log_mu)) is None:
        return None
    i = _SMALL[: codes.max()]
    share = i / (1 + a * i)
    tables = np.zeros((3, len(i) + 1))
    np.cumsum([np.log1p(a * i), share, -share * share], axis=1, out=tables[:, 1:])
    tables[0] -= _LOG_FACTORIALS[: len(i) + 1]
    mu = np.exp(log_mu.value)
    x = a * mu
    log_ratio = np.log1p(x)
    value = tables[0].take(codes) + y * (log_mu.value - log_ratio) - (log_ratio / a if a else mu)
    if not (log_mu.order or alpha.order):
        return Jet(value)
    shrink = 1 / (1 + x)
    weight = mu * shrink
    score = (y - mu) * shrink
    d_a = None
    second = {(0, 0): -weight * (1 + a * score)}
    if alpha.order:
        # In z = -x / (1 + x), whose log(1 + z) is -log(1 + x), nothing cancels for a large x.
        g, slope = _remainder(-a * weight, shrink, -log_ratio) if a else (-0.5, 1 / 3)
        square = weight * weight
        d_a = tables[1].take(codes) - y * weight - square * g
        second[0, 1] = -score * weight
        second[1, 1] = tables[2].take(codes) + square * (y + weight * (2 * g + shrink * slope))
    return jet.chain([log_mu, alpha], value, [score, d_a], second)


def log_negbin(y: Numbers, log_mu: Jet, alpha: Jet) -> Jet:
    """The negative binomial log-probability of y >= 0, for alpha = 1 / theta >= 0.

    The arguments broadcast, so alpha may vary by row.
    """
    y = np.asarray(y, dtype=float)
    if (plain := _plain_negbin(y, log_mu, alpha)) is not None:
        return plain
    kernel = negbin_kernel(y, log_mu, alpha)
    if not y.any():
        return kernel
    if np.ndim(alpha.value):
        peak = np.where(y > 0, _negbin_peak(np.where(y > 0, y, 1.0), alpha.value), 0.0)
    else:
        peak = _on_positive(y, lambda count: _negbin_peak(count, alpha.value))
    return kernel + jet.chain([alpha], peak[0], [peak[1]], {(0, 0): peak[2]})
