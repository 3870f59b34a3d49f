"""Sums over many rows, of which a pass mostly consists: inner products, and totals in cells."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cplm_py._types import Array, IntArray

#: Rows in a product so small that BLAS skips packing it, which is most of a thin product's time.
_SLAB = 512
#: The most vectors that one loop adds, and the most tables that it adds them into.
_LANES = 16
_TABLES = 100
#: The fewest rows that repay calling a compiled loop; and those that only a large fit has at once.
_MANY_ROWS = 4096
_FUSED_ROWS = 110_000
#: The additions that NumPy makes in the time that it takes to load a compiled loop.
_PATIENCE = 80_000_000


def inner_products(a: Array, b: Array) -> Array:
    """``a @ b.T``, for few vectors that are long and contiguous."""
    slabs = a.shape[1] // _SLAB
    if slabs < 8 or not 1 < len(a) * len(b) <= 1024 or a.strides[1] != a.itemsize:
        return np.asarray(a @ b.T)
    end = slabs * _SLAB
    left = a[:, :end].reshape(len(a), slabs, _SLAB).transpose(1, 0, 2)
    right = b[:, :end].reshape(len(b), slabs, _SLAB).transpose(1, 2, 0)
    return np.asarray((left @ right).sum(axis=0) + a[:, end:] @ b[:, end:].T)


class _Compiler:
    """Gives compiled loops, once NumPy's have cost the process about what loading those does."""

    def __init__(self) -> None:
        self.patience: float = _PATIENCE
        self.works = True
        self.lock = threading.Lock()

    def loop(self, additions: float, *shape: Any) -> Callable[..., None] | None:
        """The loop of this shape, for a job of so many additions; None if NumPy is to do it."""
        self.patience -= additions
        if self.patience > 0 or not self.works:
            return None
        try:
            with self.lock:
                from cplm_py._scatter import scatter

                return scatter(*shape)
        except Exception:  # such as a system that forbids running generated code
            self.works = False
            return None


COMPILER = _Compiler()


class Totals(NamedTuple):
    """Sums over the rows, of some vectors and then of the first of them times some columns."""

    singles: list[Array]  # for each coding, as (cells, vectors + columns)
    crossed: list[Array]  # of the first vector, for each pair of codings, as (cells, cells)
    inner: Array  # times each column, as (columns, vectors + columns - 1): not of the first vector


def _aligned(rows: int, lanes: int) -> Array:
    """Zeros, of which no row lies across more cache lines than it must."""
    spare = np.zeros(rows * lanes + 8)
    first = -spare.ctypes.data // 8 % 8
    return spare[first : first + rows * lanes].reshape(rows, lanes)


class Tally:
    """Totals in the cells of several codings of the same rows.

    A result never depends on what the process did before. The compiled loop adds into cells as
    NumPy does, bit for bit. Its inner products round otherwise, so the rows alone decide on those.
    """

    def __init__(self, codes: Sequence[IntArray], sizes: Sequence[int]) -> None:
        self.codes = codes
        self.sizes = sizes
        self._places: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Tally, (self.codes, self.sizes)

    def singles(self, vectors: Sequence[Array]) -> list[Array]:
        """For each coding, the totals of some vectors, as (cells, vectors)."""
        return self._in_cells(vectors, ())[0]

    def totals(
        self, vectors: Sequence[Array], columns: Array, pairs: Sequence[tuple[int, int]]
    ) -> Totals:
        """All that X'WX needs, where the first vector is the weights and `columns` are X's."""
        fits = len(vectors) + len(columns) <= _LANES and columns.shape[1] >= _FUSED_ROWS
        if fits and (found := self._compiled(math.inf, vectors, list(columns), pairs)):
            return found
        weighted = columns * vectors[0]
        times = (columns @ values[:, None] for values in vectors[1:])
        inner = np.hstack([*times, inner_products(columns, weighted)])
        return Totals(*self._in_cells([*vectors, *weighted], pairs), inner)

    def _in_cells(
        self, vectors: Sequence[Array], pairs: Sequence[tuple[int, int]]
    ) -> tuple[list[Array], list[Array]]:
        if len(vectors) > _LANES:
            singles, crossed = self._in_cells(vectors[:_LANES], pairs)
            more = self.singles(vectors[_LANES:])
            return [np.hstack(both) for both in zip(singles, more, strict=True)], crossed
        if self.codes and vectors and (rows := len(self.codes[0])) >= _MANY_ROWS:
            additions = rows * (len(vectors) * len(self.codes) + len(pairs))
            if found := self._compiled(additions, vectors, [], pairs):
                return found[:2]
        singles = [np.empty((size, len(vectors))) for size in self.sizes]
        for table, cells in zip(singles, self.codes, strict=True):
            for j, values in enumerate(vectors):
                table[:, j] = np.bincount(cells, values, len(table))
        crossed = []
        for a, b in pairs:
            shape = self.sizes[a], self.sizes[b]
            cells = self.codes[a].astype(np.intp, copy=False) * shape[1] + self.codes[b]
            sums = np.bincount(cells, vectors[0], shape[0] * shape[1])
            crossed.append(np.asarray(sums, dtype=float).reshape(shape))
        return singles, crossed

    def _checked_places(self) -> Any:
        """The codes, row by row. The compiled loop trusts them."""
        if self._places is None:
            for codes, size in zip(self.codes, self.sizes, strict=True):
                if not 0 <= codes.min() <= codes.max() < size:
                    raise ValueError("A code has no cell.")
            self._places = np.stack(self.codes, axis=1, dtype=np.int32)
        return self._places

    def _compiled(
        self,
        additions: float,
        vectors: Sequence[Array],
        columns: Sequence[Array],
        pairs: Sequence[tuple[int, int]],
    ) -> Totals | None:
        if not 0 < len(self.codes) <= _TABLES - len(pairs):
            return None
        width = len(vectors) + len(columns)
        lanes = 1 << (width - 1).bit_length()
        shape = len(vectors), len(columns), lanes, len(self.codes), tuple(pairs)
        if (loop := COMPILER.loop(additions, *shape)) is None:
            return None
        places = self._checked_places()
        sources = [np.ascontiguousarray(x, dtype=float) for x in (*vectors, *columns)]
        if any(x.shape != places.shape[:1] for x in sources):
            raise ValueError("The weights and the codes differ in length.")
        singles = [_aligned(size, lanes) for size in self.sizes]
        crossed = [np.zeros((self.sizes[a], self.sizes[b])) for a, b in pairs]
        inner = np.zeros((len(columns), lanes))
        sizes = np.array(self.sizes, dtype=np.int64)
        arrays = places, sizes, *singles, *crossed, inner, *sources
        loop(len(places), *(x.ctypes.data for x in arrays))
        return Totals([x[:, :width].copy() for x in singles], crossed, inner[:, 1:width])
