"""The likelihood of a policy's total count and cost, with exact derivatives (Lu, 2019, eq. 11).

A policy enters through its count n and two logs: x1 of its summed claim intensities, and x2 of its
summed costs times their rates. Lu's Lambda / c is then exp(x1) / alpha1 for the count, and
exp(x2) delta / alpha2 for the cost, so that x1 and x2 stay finite when a shape runs to infinity.

The variables are x1, x2, log alpha1, log alpha2, log delta, and then the coefficients of P. A
quantity and its derivatives in one effect's variables are stacked along the first axis of an array.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from cplm_py._types import Array, IntArray
from cplm_py.distributions.special import stirling_error
from cplm_py.families.jet import Jet, chain
from cplm_py.models.freqsev.polynomial_gamma import squaring, standard_moments

#: The log of a total of nothing. It is finite, so that a count of zero times it is zero.
NOTHING = -100.0
#: The variables on which each effect depends.
_VARIABLES = ((0, 2), (1, 3, 4))


def log_beta(a: Jet, b: Jet) -> Jet:
    """log B(a, b), by Stirling's form in the larger argument so that nothing cancels."""
    low = np.minimum(a.value, b.value)
    high = np.maximum(a.value, b.value)
    total = a.value + b.value
    errors = stirling_error(np.array([total, high]))
    rise = (high - 0.5) * np.log1p(low / high) + low * (np.log(total) - 1) + errors[0] - errors[1]
    value = special.gammaln(low) - rise
    if not (a.order or b.order):
        return Jet(value)
    slope = special.digamma(total)
    bend = special.zeta(2, total)
    return chain(
        [a, b],
        value,
        [special.digamma(a.value) - slope, special.digamma(b.value) - slope],
        {
            (0, 0): special.zeta(2, a.value) - bend,
            (0, 1): -bend,
            (1, 1): special.zeta(2, b.value) - bend,
        },
    )


@dataclass(frozen=True, eq=False)
class _Layout:
    """How derivatives in one effect's variables (x, log alpha, and perhaps log delta) stack."""

    #: The variables by which each layer is differentiated: (), (0,), ..., (0, 0), (0, 1), ...
    layers: tuple[tuple[int, ...], ...]
    #: Leibniz's rule: the layers to multiply, and the matrix that sums the products.
    left: IntArray
    right: IntArray
    sums: Array

    def times(self, a: Array, b: Array) -> Array:
        return np.asarray(self.sums @ (a[self.left] * b[self.right]))


def _splits(layer: tuple[int, ...]) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Every way to share a layer's differentiations between two factors."""
    return [
        (
            tuple(itertools.compress(layer, mask)),
            tuple(itertools.compress(layer, [not x for x in mask])),
        )
        for mask in itertools.product((True, False), repeat=len(layer))
    ]


@cache
def _layout(size: int, order: int) -> _Layout:
    layers = tuple(
        layer
        for depth in range(order + 1)
        for layer in itertools.combinations_with_replacement(range(size), depth)
    )
    products = [
        (i, layers.index(a), layers.index(b))
        for i, layer in enumerate(layers)
        for a, b in _splits(layer)
    ]
    target, left, right = np.array(products).T
    return _Layout(layers, left, right, np.eye(len(layers))[:, target])


@cache
def _lifting(size: int, order: int, alpha_power: float, delta_power: float) -> Array:
    """Turns f, f' and f'' at x - log alpha + log delta into the layers of alpha^. delta^. f."""
    powers = np.array([0.0, alpha_power, delta_power])
    slopes = np.array([1.0, -1.0, 1.0])
    layers = _layout(size, order).layers
    matrix = np.zeros((len(layers), order + 1))
    for i, layer in enumerate(layers):
        for outer, inner in _splits(layer):
            matrix[i, len(inner)] += powers[list(outer)].prod() * slopes[list(inner)].prod()
    return matrix


def _effect(
    count: Array, x: Array, shapes: tuple[float, ...], degree: int, order: int
) -> tuple[Array, Array]:
    """One effect's gamma log-likelihood, (layers, n), and posterior moments, (layers, k, n)."""
    size = len(shapes) + 1
    alpha = shapes[0]
    delta = (*shapes, 1.0)[1]
    load = x + np.log(delta / alpha)
    tail = np.log1p(np.exp(-np.abs(load)))
    log_scale = -np.maximum(load, 0) - tail
    log_rest = np.minimum(load, 0) - tail
    scale = np.exp(log_scale)
    rest = np.exp(log_rest)
    slope = -scale * rest
    bend = slope * (scale - rest)

    def lifted(alpha_power: float, delta_power: float, *f: Array) -> Array:
        factor = alpha**alpha_power * delta**delta_power
        matrix = factor * _lifting(size, order, alpha_power, delta_power)
        return np.asarray(matrix @ np.array(f[: order + 1]))

    gamma = count * lifted(0, 1, log_rest, scale, slope) + lifted(1, 0, log_scale, -rest, slope)
    one = np.zeros(gamma.shape)
    one[0] = 1.0
    if not degree:
        return gamma, one[:, None]
    steps = (
        count * lifted(-0.5, 1, scale, slope, bend) - lifted(0.5, 0, rest, -slope, -bend),
        lifted(0, 0, scale, slope, bend),
        lifted(-0.5, 0, scale, slope, bend),
    )
    product = _layout(size, order).times
    moments = standard_moments(
        steps, 2 * degree, one, times=lambda a, b: a if b is one else product(a, b)
    )
    return gamma, np.stack(moments, axis=1)


def _paired(tensor: Array, first: Array, second: Array) -> Array:
    """first' T second for each policy and each matrix T. `second` may serve all policies."""
    if second.shape[1] == 1:
        return np.asarray(tensor @ second[:, 0] @ first)
    outer = (first[:, None] * second).reshape(-1, first.shape[1])
    return np.asarray(tensor.reshape(len(tensor), -1) @ outer)


@cache
def _places() -> dict[tuple[int, ...], tuple[int, int]]:
    """For a derivative in up to two of the five variables, the layer of each effect in it."""
    places = {}
    for wanted in _layout(5, 2).layers:
        first, second = (
            _layout(len(own), 2).layers.index(tuple(own.index(i) for i in wanted if i in own))
            for own in _VARIABLES
        )
        places[wanted] = first, second
    return places


class Totals(NamedTuple):
    """The log-likelihood of some policies. Derivatives that were not asked for are empty."""

    value: float
    scores: Array = np.empty(0)  # (variables, policies), not weighted
    local: Array = np.empty(0)  # (2, variables, policies): the Hessian's rows for x1 and x2
    hessian: Array = np.empty(0)  # (variables, variables), summed with the weights


def totals_loglik(
    count: Array, x1: Array, x2: Array, weights: Array, shapes: Array, b: Array, order: int
) -> Totals:
    """log E[P^2 times the likelihood's factors in V1 and V2], less its log-gamma functions.

    `shapes` are alpha1, alpha2 and delta. If no policy has a claim, `count` and `x2` may have one
    element. `order` is 0 or 2.
    """
    degree = len(b) - 1
    flat = b.ravel()
    gamma1, first = _effect(count, x1, (shapes[0],), degree, order)
    gamma2, second = _effect(count, x2, (shapes[1], shapes[2]), degree, order)
    tensor = squaring(degree)
    slopes = 2 * (flat @ tensor.reshape(len(flat), -1)).reshape(tensor.shape[1:])
    square = (flat @ slopes.reshape(len(flat), -1)).reshape(slopes.shape[1:]) / 2
    mixed = square @ second

    def mean_square(i: int, j: int) -> Array:
        if mixed.shape[2] == 1:
            return np.asarray(mixed[j, :, 0] @ first[i])
        return np.asarray(np.einsum("kn,kn->n", first[i], mixed[j]))

    mass = mean_square(0, 0)
    value = float(weights @ (gamma1[0] + gamma2[0] + np.log(mass)))
    if not order:
        return Totals(value)

    def gamma_part(i: int, j: int) -> Array | float:
        return 0.0 if i and j else gamma1[i] if i else gamma2[j]

    size = 5 + len(flat)
    places = _places()
    inverse = 1 / mass
    scores = np.empty((size, len(x1)))
    local = np.empty((2, size, len(x1)))
    hessian = np.empty((size, size))
    shares = weights * inverse
    own = [mean_square(*places[(i,)]) * inverse for i in range(5)]
    scores[5:] = _paired(slopes, first[0], second[0]) * inverse
    for i in range(5):
        one, two = places[(i,)]
        scores[i] = own[i] + gamma_part(one, two)
        if i < 2:
            local[i, 5:] = _paired(slopes, first[one], second[two]) * inverse - own[i] * scores[5:]
            hessian[i, 5:] = local[i, 5:] @ weights
        else:
            summed = _summed(first[one], second[two], shares)
            hessian[i, 5:] = slopes.reshape(len(flat), -1) @ summed - scores[5:] @ (
                own[i] * weights
            )
        hessian[5:, i] = hessian[i, 5:]
        for j in range(i + 1):
            bend = (
                mean_square(*places[j, i]) * inverse - own[i] * own[j] + gamma_part(*places[j, i])
            )
            hessian[i, j] = hessian[j, i] = bend @ weights
            if j < 2:
                local[j, i] = bend
    local[1, 0] = local[0, 1]
    curvature = tensor.reshape(len(flat), len(flat), -1) @ _summed(first[0], second[0], shares)
    hessian[5:, 5:] = 2 * curvature - (scores[5:] * weights) @ scores[5:].T
    return Totals(value, scores, local, hessian)


def _summed(first: Array, second: Array, weights: Array) -> Array:
    """The weighted sum over policies of the outer product of their moments, flattened."""
    if second.shape[1] == 1:
        return np.outer(first @ weights, second).ravel()
    return np.asarray((first * weights) @ second.T).ravel()
