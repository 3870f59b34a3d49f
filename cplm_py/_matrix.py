"""Design matrices that keep factors as codes, and the blocks of random-effect designs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from cplm_py._types import Array, IntArray

#: Two coded groups are cross-tabulated in a dense table while it has at most this many cells.
_DENSE_PAIRS = 1 << 20
#: Cells in one dense slice of rows.
_SLICE_CELLS = 1 << 20


def _as_array(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


@dataclass(frozen=True, eq=False)
class Coded:
    """Columns that depend on a row only through its cell: they are ``table[codes]``."""

    codes: IntArray  # (rows,)
    table: Any  # (cells, columns of the whole matrix): an array, or a csr_array if it is large

    def sums(self, values: Array) -> Array:
        """The total of `values` in each cell."""
        return np.asarray(np.bincount(self.codes, values, self.table.shape[0]), dtype=float)

    def cross_dense(self, weighted: Array) -> Array:
        """These columns, transposed, times dense ones that are stored as (columns, rows)."""
        totals = np.empty((self.table.shape[0], len(weighted)))
        for j, column in enumerate(weighted):
            totals[:, j] = self.sums(column)
        return np.asarray(self.table.T @ totals)

    def cross(self, weights: Array, other: Coded) -> Array:
        """These columns, transposed, times the weights, times another group's."""
        shape = self.table.shape[0], other.table.shape[0]
        if other is self:
            if isinstance(self.table, np.ndarray):
                return np.asarray(self.table.T * self.sums(weights) @ self.table)
            pairs = sparse.diags_array(self.sums(weights))
        elif shape[0] * shape[1] > _DENSE_PAIRS:
            pairs = sparse.csr_array((weights, (self.codes, other.codes)), shape=shape)
        else:
            cells = np.bincount(self.codes * shape[1] + other.codes, weights, shape[0] * shape[1])
            return np.asarray(other.table.T @ (self.table.T @ cells.reshape(shape)).T).T
        return _as_array(self.table.T @ pairs @ other.table)


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A matrix X as dense columns plus coded ones, with the products that a fit needs.

    A coded group may hold several factors and their interactions under any contrasts, so X'WX
    costs a few weighted counts, whatever the number of levels.
    """

    dense: Array  # (dense columns, rows): each column of X is contiguous
    dense_columns: IntArray  # where those stand in X
    coded: tuple[Coded, ...]
    width: int

    @classmethod
    def from_array(cls, x: Array) -> DesignMatrix:
        """Wrap an ordinary (rows, columns) array."""
        return cls(np.ascontiguousarray(x.T, dtype=float), np.arange(x.shape[1]), (), x.shape[1])

    def __len__(self) -> int:
        return int(self.dense.shape[1])

    def times(self, beta: Array) -> Array:
        """X beta."""
        product = beta[self.dense_columns] @ self.dense
        for group in self.coded:
            product += (group.table @ beta).take(group.codes)
        return product

    def transposed_times(self, values: Array) -> Array:
        """X' values."""
        product = np.zeros(self.width)
        product[self.dense_columns] = self.dense @ values
        for group in self.coded:
            product += group.table.T @ group.sums(values)
        return product

    def cross(self, weights: Array, other: DesignMatrix | None = None) -> Array:
        """X' diag(weights) Z, where Z is `other` or X itself."""
        other = self if other is None else other
        weighted = other.dense * weights
        product = np.zeros((self.width, other.width))
        for i, group in enumerate(self.coded):
            product[:, other.dense_columns] += group.cross_dense(weighted)
            for partner in self.coded[:i] if other is self else other.coded:
                product += group.cross(weights, partner)
        if other is self:
            product += product.T.copy()
            for group in self.coded:
                product += group.cross(weights, group)
        else:
            for group in other.coded:
                product[self.dense_columns] += group.cross_dense(self.dense * weights).T
        product[self.dense_columns[:, None], other.dense_columns] += self.dense @ weighted.T
        return product

    def column_sizes(self) -> Array:
        """The largest absolute value in each column, or 1 for a column of zeros."""
        sizes = np.zeros(self.width)
        sizes[self.dense_columns] = np.abs(self.dense).max(axis=1, initial=0)
        for group in self.coded:
            sizes = np.maximum(sizes, _as_array(abs(group.table).max(axis=0)).ravel())
        return np.where(sizes > 0, sizes, 1.0)

    def take(self, rows: Any) -> DesignMatrix:
        """Some rows, by a slice, a mask or positions."""
        coded = tuple(Coded(group.codes[rows], group.table) for group in self.coded)
        dense = self.dense[:, rows]
        if not isinstance(rows, slice):  # NumPy has laid it out by row
            dense = np.ascontiguousarray(dense)
        return replace(self, dense=dense, coded=coded)

    def select(self, columns: IntArray) -> DesignMatrix:
        """Some columns, by increasing position."""
        if len(columns) == self.width:
            return self
        kept = np.isin(self.dense_columns, columns)
        coded = tuple(Coded(group.codes, group.table[:, columns]) for group in self.coded)
        places = np.searchsorted(columns, self.dense_columns[kept])
        return DesignMatrix(self.dense[kept], places, coded, len(columns))

    def to_array(self) -> Array:
        """X as an ordinary (rows, columns) array."""
        x = np.zeros((len(self), self.width))
        x[:, self.dense_columns] = self.dense.T
        for group in self.coded:
            x += _as_array(group.table[group.codes])
        return x


def row_slices(n_rows: int, width: int) -> Iterator[slice]:
    """Slices of rows so short that a dense copy of `width` columns stays small."""
    step = max(1, _SLICE_CELLS // max(1, width))
    return (slice(start, start + step) for start in range(0, n_rows, step))


Structure = Literal["full", "diagonal", "scalar"]


@dataclass(frozen=True, eq=False)
class RandomBlock:
    """One random term. Row i adds ``values[i] @ b[codes[i]]`` to the linear predictor.

    The levels' effect vectors b are independent and share one covariance matrix, which is free
    (``"full"``), ``"diagonal"``, or a multiple of the identity (``"scalar"``). A smooth is a
    scalar block, usually of one level. In new data, an unseen level has a negative code.
    """

    codes: IntArray  # (rows,)
    values: Array  # (rows, effects per level)
    n_levels: int
    structure: Structure

    def take(self, rows: Any) -> RandomBlock:
        """Some rows, by a slice, a mask or positions."""
        return replace(self, codes=self.codes[rows], values=self.values[rows])
