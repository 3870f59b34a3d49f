"""The Tweedie density's series (Dunn and Smyth, 2005), compiled for the samplers.

In the notation of `tweedie_series`, this is S = R + (1 + alpha) m, the log of the whole series, so
the log-density is ``S - log y - (y mu^(1-p) / (p-1) + mu^(2-p) / (2-p)) / phi``. No row takes more
than a few hundred terms, whatever phi and p are.
"""

from __future__ import annotations

import math

import numpy as np

from cplm_py._compiled import inner
from cplm_py._types import Array
from cplm_py.distributions.special import LOG_2PI, stirling_error

#: Above this k the saddlepoint expansion is off by less than 1e-8.
_EXPANSION_FROM = 100.0
#: Terms whose ratios all rows share.
_TABLE = 400
#: A term this far below the largest ends the sum.
_NEGLIGIBLE = 1e-13
#: The log of the largest factor that a ratio of two terms may hold without overflow.
_LOG_RANGE = 650.0

_J = np.maximum(np.arange(_TABLE + 1.0), 1.0)
_ENTROPY = _J * np.log(_J) - _J
_STIRLING_OF_J = stirling_error(_J)


@inner
def _stirling(x: float) -> tuple[float, float]:
    """Stirling's error and its derivative, by recurrence up to where its series converges."""
    top = x
    product = 1.0
    harmonic = 0.0
    while top < 10.0:
        product *= top
        harmonic += 1 / top
        top += 1.0
    r = 1 / (top * top)
    value = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / top
    slope = -r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    if top > x:
        log_top = math.log(top)
        log_x = math.log(x)
        value += (top - 0.5) * log_top - (x - 0.5) * log_x - (top - x) - math.log(product)
        slope += log_top - log_x + 0.5 / x - 0.5 / top - harmonic
    return value, slope


@inner
def _expansion(log_k: float, k: float, p: float) -> tuple[float, float, float]:
    """The saddlepoint approximation with its corrections in 1/k and 1/k^2."""
    q = p * (p - 3)
    dq = 2 * p - 3
    a = q / (24 * k)
    b = -q * (q + 2) / (48 * k * k)
    bulk = k / ((2 - p) * (p - 1))
    d_p = dq / (24 * k) * (1 - (q + 1) / k) + bulk * (1 / (2 - p) - 1 / (p - 1))
    return (log_k - LOG_2PI) / 2 + a + b + bulk, 0.5 - a - 2 * b + bulk, d_p


@inner
def _term(j: float, log_peak: float, peak: float, alpha: float) -> tuple[float, float]:
    """The log of the j-th term, less (1 + alpha) m, and its derivative in alpha."""
    gap = j - peak
    log_ratio = math.log1p(gap / peak) if abs(gap) < 0.5 * peak else math.log(j) - log_peak
    divergence = j * log_ratio - gap
    error, slope = _stirling(j * alpha)
    return -(1 + alpha) * divergence - _stirling(j)[0] - error, -divergence - j * slope


@inner
def _sum_directly(log_peak: float, peak: float, alpha: float) -> tuple[float, float, float]:
    """The log of the sum, and the means of j and of a term's derivative in alpha."""
    spread = math.sqrt(peak / (1 + alpha))
    # A bell that stays clear of j = 1 sums to its integral, which coarse steps give as well.
    step = max(1.0, np.floor(spread / 1.5)) if peak - 9 * spread > 2 else 1.0
    centre = max(1.0, np.floor(peak))
    largest = max(
        _term(centre, log_peak, peak, alpha)[0], _term(centre + step, log_peak, peak, alpha)[0]
    )
    total = mean_j = mean_slope = 0.0
    for side in range(2):
        for i in range(_TABLE):
            j = centre + (i + 1) * step if side else centre - i * step
            if j < 1:
                break
            log_term, slope = _term(j, log_peak, peak, alpha)
            term = math.exp(log_term - largest)
            total = total + term
            mean_j = mean_j + term * j
            mean_slope = mean_slope + term * slope
            if not term > _NEGLIGIBLE:
                break
    value = largest + math.log(total * step) + (1 + alpha) * peak
    return value, mean_j / total, mean_slope / total + peak


@inner
def _extend(table: Array, filled: int, top: int, alpha: float) -> None:
    """Fill in, for each j, what is free of the row.

    The columns are the log of the term, its derivative in alpha, and its ratio to the term before
    and that ratio's inverse.
    """
    for j in range(filled + 1, top + 1):
        error, slope = _stirling(j * alpha)
        table[j, 0] = -(1 + alpha) * _ENTROPY[j] - _STIRLING_OF_J[j] - error
        table[j, 1] = -_ENTROPY[j] - j * slope
        table[j, 2] = math.exp(table[j, 0] - table[j - 1, 0]) if j > 1 else 1.0
        table[j, 3] = 1 / table[j, 2]


@inner
def log_series(log_k: Array, p: float, result: Array) -> None:
    """Write S and its derivatives in log k and in p to the three columns of `result`."""
    alpha = (2 - p) / (p - 1)
    log_gap = math.log(2 - p)
    constant = math.log(alpha) / 2 - LOG_2PI
    table = np.empty((_TABLE + 1, 4))
    filled = 0
    shared = (1 + alpha) * math.log(_TABLE) < _LOG_RANGE
    for i in range(len(log_k)):
        u = log_k[i] - log_gap
        peak = math.exp(u)
        k = peak * (2 - p)
        variance = peak * (p - 1)
        # Unless its terms spread over several j, the density ripples, which the expansion misses.
        if not (k <= _EXPANSION_FROM or variance <= 1.5):
            result[i, 0], result[i, 1], result[i, 2] = _expansion(log_k[i], k, p)
            continue
        reach = peak + 8 * math.sqrt(variance) + 12 * (p - 1) + 2
        if shared and reach < _TABLE and (1 + alpha) * u > -_LOG_RANGE:
            top = int(reach)
            centre = max(1, int(peak))
            if top > filled:
                _extend(table, filled, top, alpha)
                filled = top
            # Each term is its neighbour times a shared ratio and the row's own factor.
            factor = math.exp((1 + alpha) * u)
            term = 1.0
            total = 1.0
            mean_j = float(centre)
            slope = table[centre, 1]
            for j in range(centre + 1, top + 1):
                term *= factor * table[j, 2]
                total = total + term
                mean_j = mean_j + term * j
                slope = slope + term * table[j, 1]
                if term < _NEGLIGIBLE:
                    break
            factor = 1 / factor
            term = 1.0
            for j in range(centre - 1, 0, -1):
                term *= factor * table[j + 1, 3]
                total = total + term
                mean_j = mean_j + term * j
                slope = slope + term * table[j, 1]
                if term < _NEGLIGIBLE:
                    break
            value = table[centre, 0] + (1 + alpha) * centre * u + math.log(total)
            mean_j /= total
            slope = slope / total + u * mean_j
        else:
            value, mean_j, slope = _sum_directly(u, peak, alpha)
        d_u = (1 + alpha) * mean_j
        result[i, 0], result[i, 1] = value + constant, d_u
        result[i, 2] = d_u / (2 - p) - (slope + 0.5 / alpha) * (1 + alpha) ** 2
