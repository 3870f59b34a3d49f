"""The bivariate normal probability of a rectangle, with relative accuracy however far out it is.

Its value is one integral of a log-concave function. Its derivatives are in closed form, from the
density on the rectangle's sides and at its corners (Plackett, 1954).
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import special

from cplm_py._matrix import row_slices
from cplm_py._types import Array, Numbers
from cplm_py.distributions.special import LOG_2PI
from cplm_py.families import jet
from cplm_py.families.copulas import score_of
from cplm_py.families.count_laws import Cell
from cplm_py.families.jet import Jet, Pair

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
#: The integral covers the density until its logarithm has fallen this far.
_DEPTH = 36.0
#: A narrower side is widened to this, which leaves the copula's mean density on it as it was.
_NARROW = 1e-4
_SIGNS = (-1.0, 1.0)


def _log_between(low: Numbers, high: Numbers) -> Array:
    """log(Phi(high) - Phi(low)), from the nearer tail."""
    near = special.log_ndtr(np.minimum(high, -low))
    far = special.log_ndtr(np.minimum(low, -high))
    return np.asarray(near + np.log(-np.expm1(far - near)))


def _breaks(x: Array, y: Array, rho: float, scale: float) -> Array:
    """Points of x's side, as (points, rows), between which the integrand is smooth."""

    def depth(at: Array) -> Array:
        return np.asarray(at**2 + ((np.clip(rho * at, *y) - rho * at) / scale) ** 2) / 2

    peak = np.clip(rho * np.clip(0.0, *y), *x)
    sides = np.array(_SIGNS)[:, None]
    floor = depth(peak) + _DEPTH
    reach = np.full((2, len(peak)), np.sqrt(2 * _DEPTH))
    for shrink in 2.0 ** -(2.0 ** np.arange(4, -3, -1)):
        reach = np.where(depth(peak + sides * reach * shrink) > floor, reach * shrink, reach)
    ends = np.clip(peak + sides * reach, *x)
    # With strong dependence, the conditional probability has a cliff at each end of y's side.
    cliffs = [(y + k * scale) / rho for k in (-7, 0, 7)] if abs(rho) > 0.6 else []
    return np.sort(np.clip(np.vstack([ends, peak, *cliffs]), *ends), axis=0)


def _log_probability(x: Array, y: Array, rho: float, scale: float) -> Array:
    """For sides given as (2, rows): the integral of phi(x) P(y's side | x)."""
    points = _breaks(x, y, rho, scale)
    half = np.diff(points, axis=0) / 2
    panel, row = np.nonzero(half > 0)
    at = points[panel, row] + half[panel, row] * (1 + _NODES[:, None])
    logs = _log_between(*((end[row] - rho * at) / scale for end in y)) - (at * at + LOG_2PI) / 2
    top = logs.max(axis=0)
    panels = np.full(half.shape, -np.inf)
    panels[panel, row] = top + np.log(half[panel, row] * (_WEIGHTS @ np.exp(logs - top)))
    return np.asarray(np.logaddexp.reduce(panels, axis=0))


def _partials(
    sides: Array, rho: float, scale: float, value: Array
) -> tuple[list[Array], dict[Pair, Array]]:
    """The derivatives of P, over P, in x0, x1, y0, y1 and rho."""
    ends = sides.reshape(4, -1)
    finite = np.isfinite(sides.reshape(4, -1))
    z = np.where(finite, ends, 0.0)
    first = []
    second = {}
    for i in range(4):
        across = _log_between(*((sides[1 - i // 2] - rho * z[i]) / scale))
        edge = np.exp(across - (z[i] ** 2 + LOG_2PI) / 2 - value)
        first.append(_SIGNS[i % 2] * np.where(finite[i], edge, 0.0))
        second[i, i], second[i, 4] = -z[i] * first[i], np.zeros(len(value))
    first.append(np.zeros(len(value)))
    second[4, 4] = np.zeros(len(value))
    for i, j in itertools.product((0, 1), (2, 3)):
        pull = {i: (z[i] - rho * z[j]) / scale**2, j: (z[j] - rho * z[i]) / scale**2}
        log_density = -(z[i] * pull[i] + z[j] * pull[j]) / 2 - LOG_2PI - np.log(scale)
        corner = np.where(finite[i] & finite[j], np.exp(log_density - value), 0.0)
        second[i, j] = corner = _SIGNS[i] * _SIGNS[j - 2] * corner
        first[4] += corner
        second[4, 4] += corner * (pull[i] * pull[j] + rho / scale**2)
        for k in (i, j):
            second[k, k] -= rho * corner
            second[k, 4] -= pull[k] * corner
    return first, second


def _side(cell: Cell) -> tuple[Jet, Jet, Jet]:
    """The cell's ends as normal scores, and the log of its probability over that between them."""
    inner = cell.below.value > -np.inf
    low = jet.where(inner, score_of(cell.below - jet.logaddexp(cell.at, cell.above)), -np.inf)
    high = score_of(jet.logaddexp(cell.below, cell.at) - cell.above)
    if not (narrow := high.value - low.value < _NARROW).any():
        return low, high, Jet(0.0)
    middle = (low + high) / 2
    # The midpoint rule with its first correction.
    log_mass = (middle * middle * (_NARROW**2 / 12 - 1) - LOG_2PI) / 2 + np.log(_NARROW)
    return (
        jet.where(narrow, middle - _NARROW / 2, low),
        jet.where(narrow, middle + _NARROW / 2, high),
        jet.where(narrow, cell.at - log_mass + _NARROW**2 / 24, 0.0),
    )


def gaussian_rectangle(u: Cell, v: Cell, rho: Jet) -> Jet:
    """The log-probability under the Gaussian copula. It needs the upper tails."""
    (x0, x1, x_share) = _side(u)
    (y0, y1, y_share) = _side(v)
    inputs = [x0, x1, y0, y1, rho]
    scale = np.sqrt((1 - rho.value) * (1 + rho.value))
    ends = np.array(np.broadcast_arrays(*(x.value for x in inputs[:4])))
    sides = ends.reshape(2, 2, -1)
    value = np.empty(sides.shape[2])
    for rows in row_slices(len(value), 256):
        value[rows] = _log_probability(sides[0, :, rows], sides[1, :, rows], rho.value, scale)
    if not any(x.order for x in inputs):
        return Jet(value.reshape(ends.shape[1:])) + x_share + y_share
    first, second = _partials(sides, rho.value, scale, value)
    bends = {
        (i, j): second.get((i, j), 0.0) - first[i] * first[j]
        for i, j in itertools.combinations_with_replacement(range(5), 2)
    }
    return jet.chain(inputs, value, first, bends) + x_share + y_share
