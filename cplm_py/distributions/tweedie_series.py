"""The Tweedie density's series (Dunn and Smyth, 2005) and its derivatives.

For y > 0 write k = y^(2-p) / phi. The log-density is ``R(log k, p) - log y - d(y, mu) / (2 phi)``,
where d is the unit deviance, so the series R never involves mu. With alpha = (2-p) / (p-1) and
the peak m = k / (2-p), Stirling's formula turns its terms into

    R = log(alpha) / 2 - log(2 pi) + log sum_j exp(-(1 + alpha) B(j, m) - s(j) - s(j alpha)),

where B is the Poisson divergence and s Stirling's error. No large numbers cancel in this form.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.special import (
    LOG_2PI,
    poisson_divergence,
    stirling_error,
    stirling_errors,
)

#: Above this k the saddlepoint expansion is off by less than 1e-11.
_EXPANSION_FROM = 1000.0
#: Terms held in memory at once.
_CELLS = 1 << 17
#: Rows with close peaks share their log-gamma terms when there are at least this many.
_SHARED_FROM = 24
#: Half the width of a bin of peaks, on the scale where a term's standard deviation is 1/2.
_BIN_REACH = 1.5
#: Up to so many rows, one long window for the first three bins costs less than three do.
#: Up to five times as many, that holds of two.
_FEW = 1200
_WHOLE_ERRORS = stirling_error(np.arange(1.0, 257.0))


def series(log_k: Array, power: Numbers, order: int = 0) -> Array:
    """R for each row, as a (1, rows) array; for `order` > 0 a (6, rows) one with derivatives.

    With u = log k these are R, R_u, R_p, R_uu, R_up and R_pp. `power` is one number or one a row.
    """
    if len(log_k) and -np.inf < log_k.min() <= log_k.max() < np.log(_EXPANSION_FROM):
        return _summed(log_k, power, order)
    k = np.exp(log_k)
    # Unless its terms spread over several j, the density ripples, which the expansion misses.
    smooth = (k > _EXPANSION_FROM) & (k * (power - 1) > 2 * (2 - power))
    summed = np.flatnonzero(~smooth & np.isfinite(log_k))
    result = np.full((6 if order else 1, len(log_k)), np.nan)
    if smooth.any():
        result[:, smooth] = _expansion(log_k[smooth], _rows(power, smooth))[: len(result)]
    if summed.size:
        result[:, summed] = _summed(log_k[summed], _rows(power, summed), order)
    return result


def _rows(values: Numbers, rows: Any) -> Numbers:
    return values[rows] if np.ndim(values) else values


def _expansion(log_k: Array, p: Numbers) -> Array:
    """The saddlepoint approximation with its corrections in 1/k and 1/k^2."""
    x = np.exp(-log_k)
    q = p * (p - 3)
    dq = 2 * p - 3
    a = q / 24 * x
    da = dq / 24 * x
    dda = x / 12
    b, db, ddb = (c * x**2 / -24 for c in (q * (q + 2) / 2, dq * (q + 1), dq**2 + 2 * (q + 1)))
    value = (log_k - LOG_2PI) / 2 + a + b
    return np.array([value, 0.5 - a - 2 * b, da + db, a + 4 * b, -da - 2 * db, dda + ddb])


def term_grid(low: Numbers, high: Numbers, spread: Numbers) -> tuple[Array, Array, IntArray]:
    """The first j, the step and the count of terms that cover `low` to `high`.

    A bell of standard deviation `spread` that stays clear of j = 1 sums to its integral, which
    steps of spread / 1.5 give to machine precision. So the count is bounded for any peak.
    """
    first = np.maximum(1.0, np.floor(low))
    step = np.where(first > 1, np.maximum(1.0, np.floor(spread / 1.5)), 1.0)
    return first, step, np.ceil((high - first) / step).astype(np.intp) + 1


def batches(counts: IntArray) -> Iterator[tuple[IntArray, int]]:
    """Rows that need about as many terms, few enough to hold at once, and that many terms."""
    sizes = np.ceil(2 * np.log2(np.maximum(counts, 16)))
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        width = int(counts[rows].max())
        step = max(1, _CELLS // width)
        for start in range(0, len(rows), step):
            yield rows[start : start + step], width


def _window(low: Numbers, high: Numbers, alpha: Numbers) -> tuple[Array, Array, IntArray]:
    """The terms that matter to any peak from `low` to `high`."""
    spread = np.sqrt(low / (1 + alpha))
    above = 9 * np.sqrt(high / (1 + alpha)) + 14 / (1 + alpha) + 2
    return term_grid(low - 9 * spread - 1, high + above, spread)


def _terms(j: Array, log_peak: Numbers, alpha: Numbers, order: int) -> tuple[Array, Array]:
    """The log of each term, and the features whose means give the derivatives."""
    peak = np.exp(log_peak)
    divergence = poisson_divergence(j, peak, log_peak)
    tabled = j.max() <= len(_WHOLE_ERRORS)
    own = _WHOLE_ERRORS[j.astype(np.intp) - 1] if tabled else stirling_error(j)
    log_term = -(1 + alpha) * divergence - own
    if not order:
        return log_term - stirling_error(j * alpha), np.ones((1, *j.shape))
    error, slope, bend = stirling_errors(j * alpha)
    a = j - peak
    b = -divergence - j * slope
    return log_term - error, np.array([np.ones(j.shape), a, b, a * a, a * b, b * b - j * j * bend])


def _moments(peak: Array, log_peak: Array, alpha: Numbers, order: int) -> tuple[Numbers, Array]:
    """Each row's centre; and the log of its sum, stacked on the features' means about that."""
    shared = not np.ndim(alpha) and len(peak) >= _SHARED_FROM
    reach = 2 * _BIN_REACH * (3 if len(peak) <= _FEW else 2 if len(peak) <= 5 * _FEW else 1)
    if shared and peak.max() * (1 + alpha) < reach**2:
        return _sum_shared(log_peak, alpha, order)
    moments = np.empty((6 if order else 1, len(peak)))
    centre = log_peak.copy()
    alone = np.ones(len(peak), dtype=bool)
    for rows in _bins(peak, alpha, reach) if shared else ():
        alone[rows] = False
        centre[rows], moments[:, rows] = _sum_shared(log_peak[rows], alpha, order)
    if alone.any():
        moments[:, alone] = _sum_each(log_peak[alone], _rows(alpha, alone), order)
    return centre, moments


def _summed(log_k: Array, power: Numbers, order: int) -> Array:
    alpha = (2 - power) / (power - 1)
    log_peak = log_k - np.log(2 - power)
    peak = np.exp(log_peak)
    centre, moments = _moments(peak, log_peak, alpha, order)
    shift = log_peak - centre
    moved = np.exp(centre) * np.expm1(shift)
    drop = moved - np.exp(centre) * shift
    value = moments[0] - (1 + alpha) * drop + np.log(alpha) / 2 - LOG_2PI
    if not order:
        return np.asarray(value[None])
    _, a, b, aa, ab, bend = moments
    var_a = aa - a * a
    cov = ab - a * b
    # Derivatives in u = log m and alpha, then in log k and p.
    r_u = (1 + alpha) * (a - moved)
    r_a = b + a * shift - drop + 0.5 / alpha
    r_uu = (1 + alpha) * ((1 + alpha) * var_a - peak)
    r_ua = (1 + alpha) * (cov + shift * var_a) + a - moved
    r_aa = bend - b * b + shift * (2 * cov + shift * var_a) - 0.5 / alpha**2
    du = 1 / (2 - power)
    da = -1 / (power - 1) ** 2
    dda = 2 / (power - 1) ** 3
    r_pp = (r_uu + r_u) * du**2 + 2 * r_ua * du * da + r_aa * da**2 + r_a * dda
    return np.array([value, r_u, r_u * du + r_a * da, r_uu, r_uu * du + r_ua * da, r_pp])


def _bins(peak: Array, alpha: float, reach: float) -> Iterator[IntArray]:
    """Sets of rows whose peaks are close enough to share a window. The first goes up to `reach`."""
    bins = np.floor(np.maximum(np.sqrt(peak * (1 + alpha)) - reach, -1.0) / (2 * _BIN_REACH))
    ranked = np.argsort(bins.astype(np.int16) if bins.max() < 2**15 else bins, kind="stable")
    edges = np.concatenate([[0], np.flatnonzero(np.diff(bins[ranked])) + 1, [len(peak)]])
    for i in np.flatnonzero(np.diff(edges) >= _SHARED_FROM):
        yield ranked[edges[i] : edges[i + 1]]


def _sum_shared(log_peak: Array, alpha: float, order: int) -> tuple[float, Array]:
    """Sum about one centre: a row's terms are the centre's, tilted by exp(slope j)."""
    centre = float(log_peak.max())
    first, step, count = _window(np.exp(log_peak.min()), np.exp(centre), alpha)
    j = first + step * np.arange(int(count))
    log_term, features = _terms(j, centre, alpha, order)
    tilt = (1 + alpha) * (j - np.exp(centre))
    lines = np.array([tilt, log_term, np.full(len(j), -1.0)]).T
    points = np.ones((3, len(log_peak)))
    shift = np.subtract(log_peak, centre, out=points[0])
    # The terms are log-concave, so the largest is where they stop rising.
    top = np.searchsorted(np.diff(log_term) / ((1 + alpha) * -step), shift)
    largest = np.add(log_term.take(top), tilt.take(top) * shift, out=points[2])
    sums = np.empty((len(features), len(log_peak)))
    size = max(1, _CELLS // len(j))
    for start in range(0, len(log_peak), size):
        terms = lines @ points[:, start : start + size]
        # exp is many times slower where it underflows, and such terms add nothing.
        np.exp(np.maximum(terms, -100.0, out=terms), out=terms)
        sums[:, start : start + size] = features @ terms
    return centre, _normalised(sums, largest, step)


def _sum_each(log_peak: Array, alpha: Numbers, order: int) -> Array:
    peak = np.exp(log_peak)
    first, step, counts = _window(peak, peak, alpha)
    moments = np.empty((6 if order else 1, len(peak)))
    for rows, width in batches(counts):
        j = first[rows] + step[rows] * np.arange(width)[:, None]
        log_term, features = _terms(j, log_peak[rows], _rows(alpha, rows), order)
        largest = log_term.max(axis=0)
        sums = (features * np.exp(log_term - largest)).sum(axis=1)
        moments[:, rows] = _normalised(sums, largest, step[rows])
    return moments


def _normalised(sums: Array, largest: Array, step: Numbers) -> Array:
    sums[1:] /= sums[0]
    sums[0] = np.log(sums[0] * step) + largest
    return sums
