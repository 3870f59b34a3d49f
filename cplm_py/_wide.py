"""Symmetric matrices with a row for each level of a wide factor, kept without their dense form.

A factor's block of X'WX is diagonal. So an information matrix is `Bordered`, and its inverse is
`LowRank`. Either stands in for an array: sums, products with arrays, the diagonal and submatrices
keep the structure, and any other use forms the dense matrix.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cplm_py._errors import DataError
from cplm_py._types import Array, BoolArray, IntArray

#: The most rows of a square matrix that is formed in full.
MAX_DENSE = 10_000
#: A submatrix with fewer rows is returned as an array.
_SMALL = 200


def check_dense(size: int, limit: int = MAX_DENSE) -> None:
    """Refuse a square matrix that would fill the memory."""
    if size > limit:
        raise DataError(
            f"This needs a full matrix over {size:,} columns of the design; the limit is "
            f"{limit:,}. A factor with so many levels can be a random effect, (1 | g)."
        )


class Structured(NDArrayOperatorsMixin, ABC):
    """What the two kinds share: their behaviour as arrays."""

    ndim = 2

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal."""

    @abstractmethod
    def block(self, rows: IntArray, columns: IntArray) -> Array:
        """Some rows and columns, dense."""

    @abstractmethod
    def part(self, places: IntArray) -> Structured:
        """The rows and columns at these increasing places."""

    @abstractmethod
    def times(self, x: Array) -> Array:
        """The product with a matrix."""

    @abstractmethod
    def scaled(self, factor: float) -> Structured:
        """The product with a number."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self), len(self)

    @property
    def T(self) -> Structured:
        """The transpose, which is the matrix itself."""
        return self

    def copy(self) -> Array:
        """The dense matrix."""
        check_dense(len(self))
        return self.block(np.arange(len(self)), np.arange(len(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.copy(), dtype)

    def __getitem__(self, key: Any) -> Any:
        first, second = key if isinstance(key, tuple) else (key, slice(None))
        every = np.arange(len(self))
        rows = every[first]
        columns = every[second]
        paired = rows.ndim == columns.ndim == 1 and slice not in (type(first), type(second))
        if paired or first is None or second is None:
            return self.copy()[key]
        shape = [x.size for x in (rows, columns) if x.ndim]
        rows = rows.ravel()
        columns = columns.ravel()
        if len(rows) >= _SMALL and np.array_equal(rows, columns) and (np.diff(rows) > 0).all():
            return self if len(rows) == len(self) else self.part(rows)
        check_dense(min(len(rows), len(columns)))
        return self.block(rows, columns).reshape(shape)[()]

    def _structured(self, ufunc: Any, a: Any, b: Any = None) -> Any:
        """The result of an operation that needs no dense matrix, or None."""
        other = b if a is self else a
        if ufunc is np.negative:
            return self.scaled(-1.0)
        if ufunc is np.multiply and np.isscalar(other):
            return self.scaled(other)  # type: ignore[arg-type]
        if ufunc is np.matmul and isinstance(other, np.ndarray) and other.ndim <= 2:
            turned = other if a is self else other.T
            product = self.times(turned.reshape(len(self), -1)).reshape(turned.shape)
            return product if a is self else product.T
        return None

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, Structured) for x in options.get("out", ())):
            del options["out"]  # ``a += b`` makes a new matrix
        plain = method == "__call__" and not options
        if plain and (result := self._structured(ufunc, *inputs)) is not None:
            return result
        dense = (x.copy() if isinstance(x, Structured) else x for x in inputs)
        return getattr(ufunc, method)(*dense, **options)


@dataclass(frozen=True, eq=False)
class Bordered(Structured):
    """A matrix whose block at the places `wide` is diagonal."""

    wide: BoolArray
    levels: Array  # that block's diagonal
    border: Array  # (wide, the rest)
    core: Array  # (the rest, the rest)

    def __len__(self) -> int:
        return len(self.wide)

    @cached_property
    def _ranks(self) -> IntArray:
        """Each place's position among the wide ones, or among the rest."""
        return np.where(self.wide, np.cumsum(self.wide), np.cumsum(~self.wide)) - 1

    def _sorted(self, places: IntArray) -> tuple[BoolArray, IntArray, IntArray]:
        wide = self.wide[places]
        return wide, self._ranks[places[wide]], self._ranks[places[~wide]]

    def diagonal(self) -> Array:
        diagonal = np.empty(len(self))
        diagonal[self.wide] = self.levels
        diagonal[~self.wide] = np.diag(self.core)
        return diagonal

    def block(self, rows: IntArray, columns: IntArray) -> Array:
        down, levels_down, rest_down = self._sorted(rows)
        across, levels_across, rest_across = self._sorted(columns)
        block = np.where(rows[:, None] == columns, self.diagonal()[columns], 0.0)
        block[np.ix_(down, ~across)] = self.border[np.ix_(levels_down, rest_across)]
        block[np.ix_(~down, across)] = self.border[np.ix_(levels_across, rest_down)].T
        block[np.ix_(~down, ~across)] = self.core[np.ix_(rest_down, rest_across)]
        return block

    def part(self, places: IntArray) -> Bordered:
        wide, levels, rest = self._sorted(places)
        border = self.border[np.ix_(levels, rest)]
        return Bordered(wide, self.levels[levels], border, self.core[np.ix_(rest, rest)])

    def times(self, x: Array) -> Array:
        product = np.empty(x.shape)
        product[self.wide] = self.levels[:, None] * x[self.wide] + self.border @ x[~self.wide]
        product[~self.wide] = self.border.T @ x[self.wide] + self.core @ x[~self.wide]
        return product

    def scaled(self, factor: float) -> Bordered:
        return Bordered(self.wide, factor * self.levels, factor * self.border, factor * self.core)

    def _structured(self, ufunc: Any, a: Any, b: Any = None) -> Any:
        alike = isinstance(a, Bordered) and isinstance(b, Bordered)
        if ufunc is np.add and alike and np.array_equal(a.wide, b.wide):
            return Bordered(a.wide, a.levels + b.levels, a.border + b.border, a.core + b.core)
        return super()._structured(ufunc, a, b)

    @cached_property
    def elimination(self) -> LowRank:
        """The inverse, but that its `core` is the Schur complement and not that one's inverse.

        A level with no information gets a huge variance.
        """
        variances = 1 / np.where(np.abs(self.levels) < 1e-300, 1e-15, np.abs(self.levels))
        follow = variances[:, None] * self.border
        factor = np.empty((len(self), len(self.core)))
        factor[self.wide] = -follow
        factor[~self.wide] = np.eye(len(self.core))
        own = np.zeros(len(self))
        own[self.wide] = variances
        return LowRank(own, factor, self.core - self.border.T @ follow)


@dataclass(frozen=True, eq=False)
class LowRank(Structured):
    """``diag(own) + factor @ core @ factor.T``."""

    own: Array
    factor: Array
    core: Array

    def __len__(self) -> int:
        return len(self.own)

    def diagonal(self) -> Array:
        return np.asarray(self.own + np.einsum("ij,ij->i", self.factor @ self.core, self.factor))

    def block(self, rows: IntArray, columns: IntArray) -> Array:
        block = self.factor[rows] @ self.core @ self.factor[columns].T
        i, j = np.nonzero(rows[:, None] == columns)
        block[i, j] += self.own[rows[i]]
        return np.asarray(block)

    def part(self, places: IntArray) -> LowRank:
        return self.mapped(lambda x: x[places])

    def times(self, x: Array) -> Array:
        return np.asarray(self.own[:, None] * x + self.factor @ (self.core @ (self.factor.T @ x)))

    def scaled(self, factor: float) -> LowRank:
        return LowRank(factor * self.own, self.factor, factor * self.core)

    def mapped(self, change: Callable[[Array], Array]) -> LowRank:
        """The covariance after a linear change of rows that only moves those with an `own` part."""
        return replace(self, own=change(self.own), factor=change(self.factor))


def all_finite(x: Any) -> bool:
    """Whether a number, an array or a `Bordered` is finite throughout."""
    pieces = (x.levels, x.border, x.core) if isinstance(x, Bordered) else (x,)
    return all(np.isfinite(piece).all() for piece in pieces)


def quadratic_forms(rows: Any, matrix: Any) -> Array:
    """The diagonal of ``rows @ matrix @ rows.T``, for sparse rows."""
    if not isinstance(matrix, LowRank):
        return np.asarray(rows.multiply(rows @ np.asarray(matrix)).sum(axis=1))
    return LowRank(rows.power(2) @ matrix.own, rows @ matrix.factor, matrix.core).diagonal()


def plus_diagonal(matrix: Any, diagonal: Array) -> Any:
    """``matrix + np.diag(diagonal)``."""
    if not isinstance(matrix, Bordered):
        return matrix + np.diag(diagonal)
    core = matrix.core + np.diag(diagonal[~matrix.wide])
    return replace(matrix, levels=matrix.levels + diagonal[matrix.wide], core=core)


def embedded(matrix: Any, places: BoolArray) -> Any:
    """A larger matrix that has this one where `places` is true, and is otherwise zero."""

    def spread(x: Array) -> Array:
        full = np.zeros((len(places), *x.shape[1:]))
        full[places] = x
        return full

    if isinstance(matrix, LowRank):
        return matrix.mapped(spread)
    if isinstance(matrix, Bordered):
        wide = spread(matrix.wide.astype(float)) > 0
        border = np.zeros((len(matrix.levels), int(np.sum(~wide))))
        border[:, places[~wide]] = matrix.border
        return Bordered(wide, matrix.levels, border, embedded(matrix.core, places[~wide]))
    return spread(spread(matrix.T).T)
