"""A change of variables under which the posterior is close to a standard normal.

Stage by stage, x is its conditional mean plus its conditional spread times z, both taken from a
normal approximation to the likelihood and from the *current* variance. Where the data say little
this is the non-centred form, and where they say much it is the centred one (Papaspiliopoulos,
Roberts and Skold, 2007), so no variance makes a funnel. The map is exact, with its Jacobian: a
poor approximation would slow the sampler but not change its target.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cplm_py._compiled import entry, inner
from cplm_py._types import Array, IntArray
from cplm_py.engines.mcmc.posterior import EARLIER, START, STOP, VARIANCE, Sparse, prior_mean


class Transport(NamedTuple):
    """For a stage with prior precision tau and prior mean m, the map is

    ``x = V ((V'(pull - coupling x + tau m)) / d + z / sqrt(d))``, with ``d = information + tau``.
    A stage of one bounded number is then squeezed into its range.
    """

    pull: Array
    coupling: Sparse  # to the elements of earlier stages
    information: Array
    places: IntArray  # of each stage's V in `rotations`; -1 for the identity
    rotations: Array
    bounds: Array  # (stages, 3): the lower bound, the upper bound, and the width of the squeeze


@inner
def _squeeze(v: float, lower: float, upper: float, width: float) -> tuple[float, float, float]:
    """A number within the bounds, the log of its derivative in v, and that log's derivative."""
    w = v if lower > -math.inf else (upper - v) / width
    tail = math.log1p(math.exp(-abs(w)))
    log_share = min(w, 0.0) - tail
    share = math.exp(log_share)
    if lower > -math.inf:
        log_slope = math.log(upper - lower) + 2 * log_share - w
        return lower + (upper - lower) * share, log_slope, 1 - 2 * share
    # Far below a single bound this is v itself, so a straight ridge stays straight.
    return upper - width * (max(w, 0.0) + tail), log_share, (share - 1) / width


def unsqueeze(x: Array, lower: float, upper: float, width: float) -> tuple[Array, Array]:
    """The v that gives each x, and the derivative of x in v."""
    if lower > -math.inf:
        share = np.clip((x - lower) / (upper - lower), 1e-12, 1 - 1e-12)
        return np.log(share / (1 - share)), (upper - lower) * share * (1 - share)
    gap = np.maximum((upper - x) / width, 1e-12)
    slope = -np.expm1(-gap)
    return upper - width * (gap + np.log(slope)), slope


@inner
def _rotate(v: Array, matrix: Array, transposed: bool, spare: Array) -> None:
    """Multiply v in place by a flattened square matrix, or by its transpose."""
    n = len(v)
    for i in range(n):
        spare[i] = v[i]
        v[i] = 0.0
    for i in range(n):
        row = matrix[i * n : (i + 1) * n]
        if transposed:
            for j in range(n):
                v[j] += row[j] * spare[i]
        else:
            total = 0.0
            for j in range(n):
                total += row[j] * spare[j]
            v[i] = total


@entry
def forward(z: Array, stages: IntArray, transport: Transport, vectors: Array) -> float:
    """Write x to ``vectors[0]``, and return the log of the Jacobian, up to a constant."""
    x = vectors[0]
    mean = vectors[2]
    spread = vectors[3]
    spare = vectors[4]
    (edges, columns, entries) = transport.coupling
    bounds = transport.bounds
    log_jacobian = 0.0
    for s in range(len(stages)):
        start = stages[s, START]
        stop = stages[s, STOP]
        t = stages[s, VARIANCE]
        tau = math.exp(-x[t]) if t >= 0 else 0.0
        place = transport.places[s]
        for i in range(start, stop):
            total = transport.pull[i] + tau * prior_mean(x, i, stop - start, t, stages[s, EARLIER])
            for j in range(edges[i], edges[i + 1]):
                total -= entries[j] * x[columns[j]]
            mean[i] = total
        if place >= 0:
            _rotate(mean[start:stop], transport.rotations[place:], True, spare)
        for i in range(start, stop):
            spread[i] = 1 / math.sqrt(transport.information[i] + tau)
            mean[i] *= spread[i] ** 2
            x[i] = mean[i] + spread[i] * z[i]
            if t >= 0:
                log_jacobian += math.log(spread[i])
        if place >= 0:
            _rotate(x[start:stop], transport.rotations[place:], False, spare)
        if bounds[s, 1] < math.inf:
            x[start], log_slope, _ = _squeeze(x[start], bounds[s, 0], bounds[s, 1], bounds[s, 2])
            log_jacobian += log_slope
    return log_jacobian


@inner
def backward(
    z: Array, gradient: Array, stages: IntArray, transport: Transport, vectors: Array
) -> None:
    """After `forward`, turn the gradient in x, ``vectors[1]``, into that in z, Jacobian and all."""
    x = vectors[0]
    g = vectors[1]
    mean = vectors[2]
    spread = vectors[3]
    spare = vectors[4]
    (edges, columns, entries) = transport.coupling
    bounds = transport.bounds
    for s in range(len(stages) - 1, -1, -1):
        start = stages[s, START]
        stop = stages[s, STOP]
        t = stages[s, VARIANCE]
        earlier = stages[s, EARLIER]
        place = transport.places[s]
        tau = math.exp(-x[t]) if t >= 0 else 0.0
        d_tau = 0.0
        if bounds[s, 1] < math.inf:
            v = mean[start] + spread[start] * z[start]
            _, log_slope, bend = _squeeze(v, bounds[s, 0], bounds[s, 1], bounds[s, 2])
            g[start] = g[start] * math.exp(log_slope) + bend
        if place >= 0:
            _rotate(g[start:stop], transport.rotations[place:], True, spare)
        for i in range(start, stop):
            gradient[i] = g[i] * spread[i]
            d_tau -= spread[i] ** 2 * (g[i] * (mean[i] + spread[i] * z[i] / 2) + 0.5)
            g[i] *= spread[i] ** 2
        if place >= 0:
            _rotate(g[start:stop], transport.rotations[place:], False, spare)
        for i in range(start, stop):
            slope = g[i]
            for j in range(edges[i], edges[i + 1]):
                g[columns[j]] -= entries[j] * slope
            for k in range(earlier):
                other = i - (earlier - k) * (stop - start)
                d_tau += slope * x[t + 1 + k] * x[other]
                g[t + 1 + k] += tau * slope * x[other]
                g[other] += tau * slope * x[t + 1 + k]
        if t >= 0:
            g[t] -= tau * d_tau
