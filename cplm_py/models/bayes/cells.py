"""The Tweedie family, with or without a zero part, compiled for the samplers.

Rows with the same predictors form a cell. Apart from the series, which never involves the mean,
their log-likelihood depends on them only through three sums (Zhang, 2013).
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from cplm_py._compiled import inner, pointer
from cplm_py._types import Array, IntArray
from cplm_py.distributions.special import LOG_2PI
from cplm_py.distributions.tweedie_compiled import log_series
from cplm_py.families.base import Family, Rows
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.tweedie import Tweedie

_NO_ZERO_PART, _LOGIT, _PROBIT, _CLOGLOG = range(4)
_ZERO_LINKS = {"logit": _LOGIT, "probit": _PROBIT, "cloglog": _CLOGLOG}
#: The predictors that the series reads. An update of any other can leave the series out.
SERIES_PREDICTORS = ("disp", "power")


class Cells(NamedTuple):
    """What the compiled likelihood knows of the data."""

    sums: Array  # (cells, 3): the sums of frequency times 1, w and w y, where w is the prior weight
    edges: IntArray  # (cells + 1,): each cell's range in `positives`
    positives: Array  # (rows with y > 0, 3): log y, log w and the frequency
    link_power: float
    zero_link: int


def separators(family: Family, rows: Rows) -> list[Array]:
    """What the rows of a cell must share besides their predictors."""
    return [np.where(rows.y == 0, rows.prior, 0.0)] if isinstance(family, ZeroInflated) else []


def gather(family: Family, rows: Rows, frequency: Array, cell: IntArray) -> Cells:
    """Sum the rows by their `cell`, which counts from 0."""
    inflated = isinstance(family, ZeroInflated)
    base = family.base if isinstance(family, ZeroInflated) else family
    assert isinstance(base, Tweedie)
    w = np.broadcast_to(rows.prior, len(rows))
    sums = np.column_stack([np.bincount(cell, frequency * x) for x in (1.0, w, w * rows.y)])
    kept = np.flatnonzero(rows.y > 0)
    kept = kept[np.lexsort((rows.y[kept], cell[kept]))]
    return Cells(
        sums.astype(float),
        np.searchsorted(cell[kept], np.arange(len(sums) + 1)).astype(np.int64),
        np.column_stack([np.log(rows.y[kept]), np.log(w[kept]), frequency[kept]]),
        float(base.link.power),
        _ZERO_LINKS[family.link.name] if inflated else _NO_ZERO_PART,  # type: ignore[attr-defined]
    )


@inner
def _log_normal_tail(x: float) -> tuple[float, float]:
    """log Phi(x) and its derivative."""
    log_density = -(x * x + LOG_2PI) / 2
    if x > -35:
        value = math.log(math.erfc(-x / math.sqrt(2.0)) / 2)
    else:
        r = 1 / (x * x)
        value = log_density - math.log(-x) + math.log1p(-r * (1 - 3 * r * (1 - 5 * r)))
    return value, math.exp(log_density - value)


@inner
def _log_shares(eta: float, link: int) -> tuple[float, float, float, float]:
    """log q and its derivative, then log(1 - q) and its derivative."""
    if link == _LOGIT:
        log_q = min(eta, 0.0) - math.log1p(math.exp(-abs(eta)))
        q = math.exp(log_q)
        return log_q, 1 - q, log_q - eta, -q
    if link == _PROBIT:
        (log_q, d_q) = _log_normal_tail(eta)
        (log_rest, d_rest) = _log_normal_tail(-eta)
        return log_q, d_q, log_rest, -d_rest
    rate = math.exp(min(eta, 300.0))
    log_q = eta if eta < -36 else math.log(-math.expm1(-rate))
    return log_q, math.exp(eta - rate - log_q), -rate, -rate


@inner
def _add_series(eta: Array, chosen: IntArray, cells: Cells, values: Array, slopes: Array) -> None:
    edges = cells.edges
    positives = cells.positives
    p = eta[chosen[0], 2]
    log_k = np.empty(len(positives))
    count = 0
    for c in chosen:
        for i in range(edges[c], edges[c + 1]):
            log_k[count] = (2 - p) * positives[i, 0] + positives[i, 1] - eta[c, 1]
            count += 1
    series = np.empty((count, 3))
    log_series(log_k[:count], p, series)
    count = 0
    for c in chosen:
        for i in range(edges[c], edges[c + 1]):
            log_y = positives[i, 0]
            frequency = positives[i, 2]
            values[c] += frequency * (series[count, 0] - log_y)
            slopes[c, 1] -= frequency * series[count, 1]
            slopes[c, 2] += frequency * (series[count, 2] - log_y * series[count, 1])
            count += 1


def _loglik(
    eta: Array, chosen: IntArray, complete: bool, cells: Cells, values: Array, slopes: Array
) -> float:
    sums = cells.sums
    power = cells.link_power
    for c in chosen:
        log_mu = eta[c, 0]
        d_log_mu = 1.0
        p = eta[c, 2]
        if power != 0:
            if not log_mu > 0:
                return -math.inf
            log_mu, d_log_mu = math.log(log_mu) / power, 1 / (power * log_mu)
        rate = math.exp((2 - p) * log_mu - eta[c, 1])
        a = sums[c, 1] * rate
        b = sums[c, 2] * rate * math.exp(-log_mu) if sums[c, 2] > 0 else 0.0
        value = -a / (2 - p) - b / (p - 1)
        d_s = -value
        d_p = -value * log_mu - a / (2 - p) ** 2 + b / (p - 1) ** 2
        share = 1.0  # the probability that the rows are not extra zeros
        if cells.zero_link != _NO_ZERO_PART:
            log_q, d_q, log_rest, d_rest = _log_shares(eta[c, 3], cells.zero_link)
            count = sums[c, 0]
            if sums[c, 2] > 0:
                value += count * log_rest
            else:
                own = log_rest + value / count
                mixed = max(own, log_q) + math.log1p(math.exp(-abs(own - log_q)))
                value = count * mixed
                share = math.exp(own - mixed)
            slopes[c, 3] = count * (share * d_rest + (1 - share) * d_q)
        values[c] = value
        slopes[c, 0] = share * (b - a) * d_log_mu
        slopes[c, 1], slopes[c, 2] = share * d_s, share * d_p
    if complete and len(chosen):
        _add_series(eta, chosen, cells, values, slopes)
    total = 0.0
    for c in chosen:
        total += values[c]
    return total


@functools.cache
def compiled_loglik() -> Any:
    """The log-likelihood in the form that `engines.posterior.Likelihood` describes."""
    matrix = np.empty((2, 2))
    places = np.empty(2, dtype=np.int64)
    cells = Cells(matrix, places, matrix, 0.0, 0)
    return pointer(_loglik, matrix, places, True, cells, np.empty(2), matrix)
