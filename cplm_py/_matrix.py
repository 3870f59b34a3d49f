"""Design matrices that keep factors as codes, and the blocks of random-effect designs."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from cplm_py._sums import Tally, inner_products
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py._wide import Bordered, check_dense

#: Two coded groups are cross-tabulated in a dense table while it has at most this many cells.
_DENSE_PAIRS = 1 << 20
#: Cells in one dense slice of rows.
_SLICE_CELLS = 1 << 20
#: The most columns of a dense X'WX.
MAX_COLUMNS = 5_000
#: A factor with so many columns is eliminated from X'WX, and not factored with the rest.
WIDE_LEVELS = 400


def _as_array(matrix: Any) -> Array:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


@dataclass(frozen=True, eq=False)
class Coded:
    """Columns that depend on a row only through its cell: they are ``table[codes]``."""

    codes: IntArray  # (rows,)
    table: Any  # (cells, columns of the whole matrix): an array, or a csr_array if it is large

    @cached_property
    def _used(self) -> tuple[IntArray, Any]:
        """The columns that are this group's, and their part of the table, transposed."""
        columns = np.flatnonzero(abs(self.table).sum(axis=0))
        return columns, self.table[:, columns].T

    def sums(self, values: Array) -> Array:
        """The total of `values` in each cell."""
        return np.asarray(np.bincount(self.codes, values, self.table.shape[0]), dtype=float)

    def cross_by_row(self, weights: Array, rows: Array) -> Array:
        """These columns, transposed, times the weights, times an array of (rows, columns)."""
        entries = weights, self.codes, np.arange(len(weights) + 1)
        indicators = sparse.csc_array(entries, (self.table.shape[0], len(weights)))
        return np.asarray(self.table.T @ (indicators @ rows))

    def single_cell_columns(self) -> IntArray:
        """Columns that are each nonzero in one cell, and in another than any of the others."""
        if self.table.shape[0] < WIDE_LEVELS:
            return np.empty(0, dtype=np.intp)
        table = sparse.csc_array(self.table)
        single = np.flatnonzero(np.diff(table.indptr) == 1)
        first = np.unique(table.indices[table.indptr[single]], return_index=True)[1]
        return np.sort(single[first])

    def cross(self, weights: Array, other: Coded) -> Array:
        """These columns, transposed, times the weights, times another group's."""
        shape = self.table.shape[0], other.table.shape[0]
        if shape[0] * shape[1] > _DENSE_PAIRS:
            pairs = sparse.csr_array((weights, (self.codes, other.codes)), shape=shape)
            return _as_array(self.table.T @ pairs @ other.table)
        cells = np.bincount(self.codes * shape[1] + other.codes, weights, shape[0] * shape[1])
        return self.crossed(np.asarray(cells, dtype=float).reshape(shape), other)

    def crossed(self, pairs: Array, other: Coded) -> Array:
        """`cross`, from the weights' total in each pair of cells."""
        (rows, left), (columns, right) = self._used, other._used
        product = np.zeros((self.table.shape[1], other.table.shape[1]))
        product[rows[:, None], columns] = (right @ (left @ pairs).T).T
        return product

    def squared(self, sums: Array) -> Array:
        """X'WX of these columns, from the weights' total in each cell."""
        if not isinstance(self.table, np.ndarray):
            return _as_array(self.table.T @ sparse.diags_array(sums) @ self.table)
        columns, table = self._used
        product = np.zeros((self.table.shape[1],) * 2)
        product[columns[:, None], columns] = table * sums @ table.T
        return product


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A matrix X as dense columns plus coded ones, with the products that a fit needs.

    A coded group may hold several factors and their interactions under any contrasts, so X'WX
    costs a few weighted counts, whatever the number of levels.
    """

    dense: Array  # (dense columns, rows): as a rule, each column of X is contiguous
    dense_columns: IntArray  # where those stand in X
    coded: tuple[Coded, ...]
    width: int

    @classmethod
    def from_array(cls, x: Array) -> DesignMatrix:
        """Wrap an ordinary (rows, columns) array."""
        return cls(np.ascontiguousarray(x.T, dtype=float), np.arange(x.shape[1]), (), x.shape[1])

    def __len__(self) -> int:
        return int(self.dense.shape[1])

    @cached_property
    def _tally(self) -> Tally:
        return Tally([x.codes for x in self.coded], [x.table.shape[0] for x in self.coded])

    @cached_property
    def _plain(self) -> bool:
        """Whether `dense` is all of X, in order."""
        return not self.coded and np.array_equal(self.dense_columns, np.arange(self.width))

    @property
    def _by_row(self) -> bool:
        """Whether each row of the dense columns is contiguous, and not each column."""
        return self.dense.flags.f_contiguous and not self.dense.flags.c_contiguous

    def times(self, beta: Array) -> Array:
        """X beta."""
        product = beta[self.dense_columns] @ self.dense
        for group in self.coded:
            product += (group.table @ beta).take(group.codes)
        return product

    def transposed_times(self, values: Array) -> Array:
        """X' values."""
        if self._plain:
            return np.asarray(self.dense @ values)
        product = self.coded_times([values])[:, 0]
        product[self.dense_columns] += self.dense @ values
        return product

    def coded_times(self, vectors: Iterable[Array]) -> Array:
        """The coded columns' share of X' times some vectors, as (columns, vectors)."""
        vectors = list(vectors)
        product = np.zeros((self.width, len(vectors)))
        for group, totals in zip(self.coded, self._tally.singles(vectors), strict=True):
            product += group.table.T @ totals
        return product

    def cross(self, weights: Array, other: DesignMatrix | None = None) -> Array:
        """X' diag(weights) Z, where Z is `other` or X itself."""
        other = self if other is None else other
        check_dense(min(self.width, other.width), MAX_COLUMNS)
        if self._plain and other._plain and not other._by_row:
            return inner_products(self.dense, other.dense * weights)
        if other is self and not self._by_row:
            return self.cross_and_times(weights, ())[0]
        product = np.zeros((self.width, other.width))
        inner, product[:, other.dense_columns] = other._against(weights, self.dense, self)
        for i, group in enumerate(self.coded):
            for partner in self.coded[:i] if other is self else other.coded:
                product += group.cross(weights, partner)
        if other is self:
            product += product.T.copy()
            for group in self.coded:
                product += group.squared(group.sums(weights))
        elif other.coded:
            product[self.dense_columns] += self._against(weights, self.dense[:0], other)[1].T
        product[self.dense_columns[:, None], other.dense_columns] += inner
        return product

    def cross_and_times(self, weights: Array, vectors: Sequence[Array]) -> tuple[Array, Array]:
        """X'WX, and X' times some vectors as (vectors, columns), in one visit to the cells."""
        times = np.zeros((len(vectors), self.width))
        if self._by_row:
            for own, values in zip(times, vectors, strict=True):
                own[:] = self.transposed_times(values)
            return self.cross(weights), times
        check_dense(self.width, MAX_COLUMNS)
        product = np.zeros((self.width, self.width))
        sizes = self._tally.sizes
        tabled = []
        for i, j in itertools.combinations(range(len(sizes)), 2):
            if sizes[i] * sizes[j] <= _DENSE_PAIRS // len(sizes):
                tabled.append((i, j))
            else:
                product += self.coded[i].cross(weights, self.coded[j])
        singles, crossed, inner = self._tally.totals([weights, *vectors], self.dense, tabled)
        for (i, j), pairs in zip(tabled, crossed, strict=True):
            product += self.coded[i].crossed(pairs, self.coded[j])
        times[:, self.dense_columns] = inner[:, : len(vectors)].T
        for group, totals in zip(self.coded, singles, strict=True):
            sums = group.table.T @ totals[:, 1:]
            times += sums[:, : len(vectors)].T
            product[:, self.dense_columns] += sums[:, len(vectors) :]
        product += product.T.copy()
        for group, totals in zip(self.coded, singles, strict=True):
            product += group.squared(totals[:, 0])
        product[np.ix_(self.dense_columns, self.dense_columns)] += inner[:, len(vectors) :]
        return product, times

    def _against(self, weights: Array, dense: Array, other: DesignMatrix) -> tuple[Array, Array]:
        """Other dense columns, and another matrix's coded ones, times W times these dense ones."""
        if not self._by_row:
            weighted = self.dense * weights
            return inner_products(dense, weighted), other.coded_times(weighted)
        # Each row is contiguous, so one pass serves every column, and needs no weighted copy.
        weights = np.broadcast_to(weights, len(self))
        inner = np.zeros((len(dense), len(self.dense)))
        for rows in row_slices(len(self), 32 * len(self.dense)) if len(dense) else ():
            inner += dense[:, rows] @ (self.dense[:, rows] * weights[rows]).T
        crosses = (group.cross_by_row(weights, self.dense.T) for group in other.coded)
        return inner, sum(crosses, np.zeros((other.width, len(self.dense))))

    def row_dots(self, table: Array, codes: IntArray) -> Array:
        """Each row's inner product with its row of ``table[codes]``."""
        own = np.ascontiguousarray(table[:, self.dense_columns])
        dots = np.zeros(len(self))
        for rows in row_slices(len(self), 16 * own.shape[1]):
            dots[rows] = np.einsum("ji,ij->i", self.dense[:, rows], own.take(codes[rows], axis=0))
        for group in self.coded:
            if group.codes is codes:
                dots += np.einsum("ij,ij->i", _as_array(group.table), table).take(codes)
            elif group.table.shape[0] * len(table) <= _DENSE_PAIRS:
                dots += (group.table @ table.T).take(group.codes * len(table) + codes)
            else:
                used = np.flatnonzero(abs(group.table).sum(axis=0))
                left = group.table[:, used]
                right = table[:, used]
                for rows in row_slices(len(self), len(used)):
                    mine = _as_array(left[group.codes[rows]])
                    dots[rows] += np.einsum("ij,ij->i", mine, right[codes[rows]])
        return dots

    def row_products(self, middle: Array, other: DesignMatrix) -> Array:
        """The diagonal of X M Z'. If Z is X itself, M must be symmetric."""
        inner = middle[np.ix_(self.dense_columns, other.dense_columns)]
        products = np.einsum("ij,ji->i", self.dense.T @ inner, other.dense)
        for group in other.coded:
            table = group.table @ middle.T
            if other is self:
                table[:, self.dense_columns] *= 2
            products += self.row_dots(table, group.codes)
        for group in () if other is self else self.coded:
            products += replace(other, coded=()).row_dots(group.table @ middle, group.codes)
        return np.asarray(products)

    @cached_property
    def split(self) -> Split | None:
        """The widest factor's columns and the rest, if that factor has `WIDE_LEVELS`."""
        choices = [(group.single_cell_columns(), group) for group in self.coded]
        if not any(len(columns) >= WIDE_LEVELS for columns, _ in choices):
            return None
        columns, group = max(choices, key=lambda choice: len(choice[0]))
        wide = np.zeros(self.width, dtype=bool)
        wide[columns] = True
        rest = self.select(np.flatnonzero(~wide))
        used = tuple(x for x in rest.coded if abs(x.table).sum())
        levels = Coded(group.codes, sparse.csr_array(group.table[:, columns]))
        alone = DesignMatrix(self.dense[:0], self.dense_columns[:0], (levels,), len(columns))
        return Split(wide, alone, replace(rest, coded=used))

    def gram(self, weights: Array) -> Any:
        """``cross(weights)``, as a `Bordered` if there is a wide factor."""
        if (split := self.split) is None:
            return self.cross(weights)
        border = split.levels.cross(weights, split.rest)
        return Bordered(split.wide, split.squares(weights), border, split.rest.cross(weights))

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
        return DesignMatrix(
            self.dense if kept.all() else self.dense[kept], places, coded, len(columns)
        )

    def to_sparse(self) -> sparse.csr_array:
        """X as a sparse matrix."""
        columns = sparse.eye_array(self.width, format="csr")[self.dense_columns]
        coded = (sparse.csr_array(group.table)[group.codes] for group in self.coded)
        return sparse.csr_array(sum(coded, sparse.csr_array(self.dense.T) @ columns))

    def to_array(self) -> Array:
        """X as an ordinary (rows, columns) array."""
        x = np.zeros((len(self), self.width))
        x[:, self.dense_columns] = self.dense.T
        for group in self.coded:
            x += _as_array(group.table[group.codes])
        return x


class Split(NamedTuple):
    """A matrix as the columns of a wide factor, of which a row has at most one, and the rest."""

    wide: BoolArray
    levels: DesignMatrix
    rest: DesignMatrix

    def squares(self, weights: Array) -> Array:
        """The diagonal of the factor's X'WX."""
        group = self.levels.coded[0]
        return np.asarray(self.levels._tally.singles([weights])[0][:, 0] @ group.table.power(2))


def row_slices(n_rows: int, width: int) -> Iterator[slice]:
    """Slices of rows so short that a dense copy of `width` columns stays small."""
    step = max(1, _SLICE_CELLS // max(1, width))
    return (slice(start, start + step) for start in range(0, n_rows, step))


Structure = Literal["full", "diagonal", "scalar", "ar1", "penalised"]


@dataclass(frozen=True, eq=False)
class RandomBlock:
    """One random term. Row i adds ``values[i] @ b[codes[i]]`` to the linear predictor.

    The levels' effect vectors b are independent and share one covariance matrix, which is free
    (``"full"``), ``"diagonal"``, or a multiple of the identity (``"scalar"``). A smooth is a
    scalar block, usually of one level. In new data, an unseen level has a negative code.

    Two structures join levels. In ``"ar1"`` a level is one of the `times` within a group, with the
    code ``group * times + time``. In ``"penalised"`` the precision of all the block's elements,
    taken effect by effect, is a sum of multiples of the `penalties`.

    A smooth of few distinct values has `cells`, and row i's values are then ``values[cells[i]]``.
    """

    codes: IntArray  # (rows,)
    values: Array  # (rows, effects per level)
    n_levels: int
    structure: Structure
    part: str = ""  # the predictor to which it adds, if that is not the first
    times: int = 0
    penalties: tuple[Any, ...] = ()  # symmetric arrays, dense or sparse
    cells: IntArray | None = None

    def take(self, rows: Any = slice(None)) -> RandomBlock:
        """Some rows, by a slice, a mask or positions, each with its own values."""
        values = self.values[rows if self.cells is None else self.cells[rows]]
        return replace(self, codes=self.codes[rows], values=values, cells=None)

    def matrix(self) -> DesignMatrix:
        """The values of all rows."""
        if self.cells is None:
            return DesignMatrix.from_array(self.values)
        coded = (Coded(self.cells, self.values),)
        none = np.empty(0, dtype=np.intp)
        return DesignMatrix(np.empty((0, len(self.cells))), none, coded, self.values.shape[1])

    def pooled(self, weights: Array) -> Array:
        """The rows' weights as those of the rows of `values`."""
        if self.cells is None:
            return weights
        return np.asarray(np.bincount(self.cells, weights, len(self.values)), dtype=float)
