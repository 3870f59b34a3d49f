"""Thin-plate regression splines: the best low-rank approximation to the full one (Wood, 2003)."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cplm_py._matrix import row_slices
from cplm_py._types import Array

#: The most distinct points from which the basis is made.
MAX_KNOTS = 2_000


def null_size(dimensions: int, order: int) -> int:
    """How many polynomials a penalty on derivatives of this order leaves free."""
    return math.comb(order + dimensions - 1, dimensions)


def _polynomials(x: Array, order: int) -> Array:
    powers = itertools.product(range(order), repeat=x.shape[1])
    kept = sorted((p[::-1] for p in powers if sum(p) < order), key=sum)
    factors = ([column**k for column, k in zip(x.T, p, strict=True)] for p in kept)
    return np.column_stack([math.prod(own) for own in factors])


def _radial(x: Array, knots: Array, order: int) -> Array:
    """Green's function of the penalty at each distance, apart from a constant factor."""
    from scipy.spatial.distance import cdist

    squares = cdist(x, knots, "sqeuclidean")
    values = squares ** (order - x.shape[1] / 2)
    if x.shape[1] % 2 == 0:
        values *= np.log(np.maximum(squares, 1e-300, out=squares), out=squares)
    return np.asarray(values)


def _cubic_sums(x: Array, knots: Array, weights: Array) -> Array:
    """The sums of ``weights * |x - knot|^3``, by running totals over the sorted knots."""
    below = np.searchsorted(knots, x)
    total = np.zeros((len(x), weights.shape[1]))
    for power, multiple in enumerate((1, -3, 3, -1)):
        running = np.cumsum(np.pad(weights * knots[:, None] ** power, ((1, 0), (0, 0))), axis=0)
        total *= x[:, None]
        total += (multiple * (2 * running - running[-1])).take(below, axis=0)
    return total


def _is_cubic(knots: Array, order: int) -> bool:
    return (knots.shape[1], order) == (1, 2)


def _leading_eigenvectors(knots: Array, order: int, k: int) -> tuple[Array, Array]:
    """The k eigenvalues of the knots' radial matrix that are largest in size, and their vectors."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    count = len(knots)
    if count <= max(100, 4 * k):
        values, vectors = np.linalg.eigh(_radial(knots, knots, order))
        kept = np.argsort(-np.abs(values))[:k]
        return values[kept], vectors[:, kept]
    if _is_cubic(knots, order):
        line = knots[:, 0]
        matrix = LinearOperator(
            (count, count), lambda v: _cubic_sums(line, line, v.reshape(-1, 1)), dtype=float
        )
    else:
        matrix = _radial(knots, knots, order)
    values, vectors = eigsh(matrix, k, v0=np.random.default_rng(0).normal(size=count))
    return values, vectors


def chosen_knots(points: Array) -> Array:
    """The distinct points in order; of very many, some that are chosen the same way each time."""
    points = np.sort(points, axis=0) if points.shape[1] == 1 else points[np.lexsort(points.T)]
    if len(points) <= MAX_KNOTS:
        return points
    if points.shape[1] == 1:
        return points[np.linspace(0, len(points) - 1, MAX_KNOTS).round().astype(int)]
    return points[np.random.default_rng(0).choice(len(points), MAX_KNOTS, replace=False)]


@dataclass(frozen=True, eq=False)
class ThinPlateSpline:
    """``bs="tp"``: combinations of radial functions, and then the unpenalised polynomials."""

    centre: Array
    scale: float  # one for all covariates, which keeps the smooth isotropic
    order: int
    knots: Array  # (knots, covariates), centred and scaled
    weights: Array  # (knots, penalised columns), under which the penalty is the identity
    sizes: Array  # each polynomial's root mean square

    @classmethod
    def learn(cls, x: Array, counts: Array, knots: Array, k: int, order: int) -> ThinPlateSpline:
        """From the distinct rows x, with how often each occurs."""
        centre = counts @ x / counts.sum()
        # With a logarithm in the radial function, its leading eigenvectors depend on the units.
        scale = float(np.abs(x - centre).max()) if x.shape[1] % 2 else 1.0
        knots = (knots - centre) / scale
        values, vectors = _leading_eigenvectors(knots, order, k)
        trends = _polynomials(knots, order)
        free = linalg.qr(vectors.T @ trends)[0][:, trends.shape[1] :]
        penalties, axes = np.linalg.eigh(free.T * values @ free)
        penalties = np.maximum(np.abs(penalties), 1e-15 * np.abs(values).max())
        squares = counts @ _polynomials((x - centre) / scale, order) ** 2 / counts.sum()
        weights = vectors @ free @ axes / np.sqrt(penalties)
        return cls(centre, scale, order, knots, weights, np.sqrt(squares))

    def __call__(self, x: Array) -> Array:
        x = (x - self.centre) / self.scale
        if _is_cubic(self.knots, self.order):
            bent = _cubic_sums(x[:, 0], self.knots[:, 0], self.weights)
        else:
            bent = np.empty((len(x), self.weights.shape[1]))
            for rows in row_slices(len(x), 8 * len(self.knots)):
                bent[rows] = _radial(x[rows], self.knots, self.order) @ self.weights
        return np.hstack([bent, _polynomials(x, self.order) / self.sizes])
