"""From margins to a mixed model's columns: centred, and with every penalty diagonal.

Each margin is turned to its penalty's eigenvectors, which makes the penalties of a tensor product
diagonal together. What no penalty touches becomes fixed columns (Wood, 2017, section 5.8).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from cplm_py._matrix import row_slices
from cplm_py._types import Array
from cplm_py.formula.smoothing.margins import Margin


@dataclass(frozen=True, eq=False)
class ProductBasis:
    """The products of some margins' columns, combined as fixed columns and then penalised ones."""

    margins: tuple[Callable[[Array], Array], ...]
    dimensions: tuple[int, ...]  # each margin's count of covariates
    transform: Array
    n_fixed: int

    def columns(self, x: Array) -> Array:
        """The fixed and penalised columns side by side."""
        found = np.empty((len(x), self.transform.shape[1]), order="F")
        for rows in row_slices(len(x), min(8 * len(self.transform), 512)):
            found[rows] = _products(self.margins, self.dimensions, x[rows]) @ self.transform
        return found

    def __call__(self, x: Array) -> tuple[Array, Array]:
        found = self.columns(x)
        return found[:, : self.n_fixed], found[:, self.n_fixed :]


def _products(
    margins: Sequence[Callable[[Array], Array]], dimensions: Sequence[int], x: Array
) -> Array:
    own = np.split(x, np.cumsum(dimensions)[:-1], axis=1)
    return functools.reduce(
        lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(x), -1),
        (margin(columns) for margin, columns in zip(margins, own, strict=True)),
    )


def column_means(basis: Callable[[Array], Array], width: int, x: Array, counts: Array) -> Array:
    """Over the training rows, given the distinct ones and how often each occurs."""
    sums = (counts[rows] @ basis(x[rows]) for rows in row_slices(len(x), width))
    return np.asarray(sum(sums) / counts.sum())


@dataclass(frozen=True, eq=False)
class Axes:
    """A margin in its penalty's eigenvectors: ``margin.basis(x) @ change @ vectors``."""

    margin: Margin
    change: Array  # to the coefficients in which a tensor product's other penalties are taken
    values: Array  # zero where the margin is not penalised
    vectors: Array

    @classmethod
    def of(cls, margin: Margin, change: Array | None = None, fixed: bool = False) -> Axes:
        """`change` has a column fewer than the basis if it removes the constant."""
        width = margin.root.shape[1]
        root = margin.root if change is None else margin.root @ change
        _, singular, vectors = np.linalg.svd(root)
        rank = 0 if fixed else width - margin.nullity
        values = np.zeros(len(vectors))
        values[:rank] = (singular[:rank] / singular[0]) ** 2
        return cls(margin, np.eye(width) if change is None else change, values, vectors.T)


def _kronecker(matrices: Iterable[Array]) -> Array:
    return functools.reduce(lambda a, b: np.asarray(np.kron(a, b), dtype=float), matrices)


def _constant(null: Array, basis: Callable[[Array], Array], x: Array) -> Array:
    """The combination of the `null` directions that is 1 everywhere."""
    some = x[:: -(-len(x) // 3_000)]
    return np.asarray(
        null @ np.linalg.lstsq(basis(some) @ null, np.ones(len(some)), rcond=1e-10)[0]
    )


def mixed_form(
    axes: Sequence[Axes], dimensions: Sequence[int], x: Array, counts: Array, centred: bool
) -> tuple[ProductBasis, Array]:
    """The basis, and its penalties' diagonals as (penalties, penalised columns)."""
    margins = tuple(a.margin.basis for a in axes)
    change = _kronecker(a.change for a in axes)
    vectors = _kronecker(a.vectors for a in axes)
    grids = np.meshgrid(*(a.values for a in axes), indexing="ij")
    diagonals = np.array([grid.ravel() for grid in grids])
    total = diagonals.sum(axis=0)
    null = vectors[:, total == 0]
    bent = vectors[:, total > 0]
    whole = ProductBasis(margins, tuple(dimensions), change, 0)
    if centred:
        # No penalty sees a constant, so subtracting each column's mean is the constraint.
        means = column_means(whole.columns, len(change), x, counts)
        constant = _constant(null, whole.columns, x)
        null = null @ linalg.qr((means @ null)[:, None])[0][:, 1:]
        bent = bent - np.outer(constant, means @ bent)
        # A penalty on the null space, and ML, then see the coefficients as mgcv's do.
        bent -= null @ (null.T @ bent)
    transform = change @ np.hstack([null, bent / np.sqrt(total[total > 0])])
    shares = diagonals[:, total > 0] / total[total > 0]
    return replace(whole, transform=transform, n_fixed=null.shape[1]), shares[shares.any(axis=1)]
