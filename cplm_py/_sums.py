"""Sums over many rows, in forms that release the interpreter's lock and so gain from threads."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cplm_py._types import Array, IntArray

#: Rows in a product so small that BLAS skips packing it, which is most of a thin product's time.
_SLAB = 512
#: The rows for which a `Tally` keeps a matrix: enough to repay building it, and at most a block.
_TALLIED = range(10_000, (1 << 16) + 1)


def inner_products(a: Array, b: Array) -> Array:
    """``a @ b.T``, for few vectors that are long and contiguous."""
    slabs = a.shape[1] // _SLAB
    if slabs < 8 or not 1 < len(a) * len(b) <= 1024 or a.strides[1] != a.itemsize:
        return np.asarray(a @ b.T)
    end = slabs * _SLAB
    left = a[:, :end].reshape(len(a), slabs, _SLAB).transpose(1, 0, 2)
    right = b[:, :end].reshape(len(b), slabs, _SLAB).transpose(1, 2, 0)
    return np.asarray((left @ right).sum(axis=0) + a[:, end:] @ b[:, end:].T)


@functools.lru_cache(maxsize=8)
def _pattern(rows: int, each: int) -> tuple[Array, Array]:
    """The entries and pointers of a matrix of indicators, which all blocks of a size share."""
    return np.ones(rows * each), np.arange(0, rows * each + 1, each, dtype=np.int32)


class Tally:
    """Totals in the cells of several codings of the same rows, in one pass for them all."""

    def __init__(self, codes: Sequence[IntArray], sizes: Sequence[int]) -> None:
        self.codes = codes
        self.sizes = sizes
        self.edges = np.cumsum([0, *sizes]).tolist()
        self.indicators = None
        if codes and (rows := len(codes[0])) in _TALLIED:
            places = np.empty((rows, len(codes)), dtype=np.int32)
            for i, own in enumerate(codes):
                np.add(own, self.edges[i], out=places[:, i], casting="unsafe", dtype=np.intp)
            if not 0 <= places.min() <= places.max() < self.edges[-1]:
                raise IndexError("A code has no cell.")  # SciPy would write out of bounds
            ones, pointers = _pattern(rows, len(codes))
            shape = self.edges[-1], rows
            self.indicators = sparse.csc_array((ones, places.ravel(), pointers), shape)

    def __reduce__(self) -> tuple[object, ...]:
        return Tally, (self.codes, self.sizes)

    def of(self, vectors: Array) -> list[Array]:
        """For each coding, the totals of (vectors, rows) as (cells, vectors)."""
        totals = np.empty((len(vectors), self.edges[-1]))
        spans = [slice(a, b) for a, b in zip(self.edges, self.edges[1:], strict=False)]
        for own, values in zip(totals, vectors, strict=True):
            if self.indicators is not None:
                own[:] = self.indicators @ values
                continue
            for span, codes, size in zip(spans, self.codes, self.sizes, strict=True):
                own[span] = np.bincount(codes, values, size)
        return [totals[:, span].T for span in spans]
