"""Sums over many rows, of which a pass mostly consists: inner products, and totals in cells."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cplm_py._types import Array, IntArray

#: Rows in a product so small that BLAS skips packing it, which is most of a thin product's time.
_SLAB = 512
#: The most vectors that one loop adds, and the fewest rows that repay calling it.
_LANES = 8
_MANY_ROWS = 4096
#: The additions that NumPy makes in the time that it takes to load a compiled loop.
_PATIENCE = 80_000_000

#: The codings that make each table: one, or two that are crossed.
_Targets = tuple[tuple[int, ...], ...]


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
    """Gives compiled loops, once NumPy's have cost the process about what loading those does.

    Both add in the order of the rows, so the switch changes no digit.
    """

    def __init__(self) -> None:
        self.patience: float = _PATIENCE
        self.lock = threading.Lock()

    def loop(self, additions: int, *shape: Any) -> Callable[..., None] | None:
        """The loop of this shape, for a job of so many additions; None if NumPy is to do it."""
        self.patience -= additions
        if self.patience > 0:
            return None
        try:
            with self.lock:
                from cplm_py._scatter import scatter

                return scatter(*shape)
        except Exception:  # such as a system that forbids running generated code
            self.patience = math.inf
            return None


COMPILER = _Compiler()


class Tally:
    """Totals in the cells of several codings of the same rows."""

    def __init__(self, codes: Sequence[IntArray], sizes: Sequence[int]) -> None:
        self.codes = codes
        self.sizes = sizes
        self._places: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Tally, (self.codes, self.sizes)

    def singles(self, vectors: Sequence[Array]) -> list[Array]:
        """For each coding, the totals of some vectors, as (cells, vectors)."""
        return self._totals(vectors, tuple((i,) for i in range(len(self.codes))))

    def pairs(self, weights: Array, pairs: Sequence[tuple[int, int]]) -> list[Array]:
        """For each pair of codings, the weights' totals as (cells of one, cells of the other)."""
        totals = self._totals([weights], tuple(pairs))
        return [x.reshape(self.sizes[i], -1) for x, (i, _) in zip(totals, pairs, strict=True)]

    def _totals(self, vectors: Sequence[Array], targets: _Targets) -> list[Array]:
        if len(vectors) > _LANES:
            halves = (
                self._totals(vectors[:_LANES], targets),
                self._totals(vectors[_LANES:], targets),
            )
            return [np.hstack(both) for both in zip(*halves, strict=True)]
        sizes = [math.prod(self.sizes[i] for i in target) for target in targets]
        if targets and vectors and len(self.codes[0]) >= _MANY_ROWS:
            lanes = 1 << (len(vectors) - 1).bit_length()
            additions = len(self.codes[0]) * len(vectors) * len(targets)
            if loop := COMPILER.loop(additions, len(vectors), lanes, len(self.codes), targets):
                return self._run(loop, vectors, lanes, targets, sizes)
        found = [np.empty((size, len(vectors))) for size in sizes]
        for totals, (*others, last) in zip(found, targets, strict=True):
            cells = self.codes[last]
            for i in others:
                cells = self.codes[i].astype(np.intp, copy=False) * self.sizes[last] + cells
            for j, values in enumerate(vectors):
                totals[:, j] = np.bincount(cells, values, len(totals))
        return found

    def _checked_places(self) -> Any:
        """The codes, row by row. The compiled loop trusts them."""
        if self._places is None:
            for codes, size in zip(self.codes, self.sizes, strict=True):
                if not 0 <= codes.min() <= codes.max() < size:
                    raise ValueError("A code has no cell.")
            self._places = np.stack(self.codes, axis=1, dtype=np.int32)
        return self._places

    def _run(
        self,
        loop: Callable[..., None],
        vectors: Sequence[Array],
        lanes: int,
        targets: _Targets,
        sizes: list[int],
    ) -> list[Array]:
        places = self._checked_places()
        vectors = [np.ascontiguousarray(x, dtype=float) for x in vectors]
        if any(x.shape != places.shape[:1] for x in vectors):
            raise ValueError("The weights and the codes differ in length.")
        edges = list(itertools.accumulate(sizes, initial=0))
        strides = [self.sizes[target[-1]] for target in targets]
        layout = np.array(list(zip(edges, strides, strict=False)), dtype=np.int64)
        spare = np.zeros(edges[-1] * lanes + _LANES)
        first = -spare.ctypes.data // 8 % _LANES  # so that no cell lies across two cache lines
        totals = spare[first : first + edges[-1] * lanes].reshape(-1, lanes)
        loop(len(places), *(x.ctypes.data for x in (places, layout, totals, *vectors)))
        return [totals[a:b, : len(vectors)].copy() for a, b in itertools.pairwise(edges)]
