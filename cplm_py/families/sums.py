"""Sums of jets in which each row has its own number of terms."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cplm_py._types import Array, IntArray, Numbers
from cplm_py.families import jet
from cplm_py.families.jet import Jet

#: Terms that are held in memory at once.
CELLS = 1 << 16

#: ``term(rows, k)``: term number k, from 0, of each of these rows. Rows repeat.
Term = Callable[[IntArray, Array], Jet]


def pick(x: Jet, rows: Any) -> Jet:
    """``x[rows]`` for a jet whose parts are single numbers or have one for each row."""

    def parts(given: Mapping[Any, Numbers]) -> dict[Any, Numbers]:
        return {key: part[rows] if np.ndim(part) else part for key, part in given.items()}

    if not np.ndim(x.value):
        return x
    return Jet(x.value[rows], parts(x.gradient), x.hessian and parts(x.hessian))


def constants(eta: Sequence[Jet]) -> list[Jet]:
    """The same values without derivatives."""
    return [Jet(x.value) for x in eta]


def scatter(pieces: Sequence[tuple[IntArray, Jet]], size: int, fill: float) -> Jet:
    """One jet from those of some of its rows. The other rows are the constant `fill`."""
    value = np.full(size, fill)
    gradient: dict[Any, Numbers] = {}
    hessian: dict[Any, Numbers] = {}
    for rows, x in pieces:
        value[rows] = x.value
        for whole, parts in ((gradient, x.gradient), (hessian, x.hessian or {})):
            for key, part in parts.items():
                whole.setdefault(key, np.zeros(size))[rows] = part
    return Jet(value, gradient, hessian if any(x.order > 1 for _, x in pieces) else None)


def _batches(term: Term, lengths: Array) -> Iterator[tuple[IntArray, IntArray, IntArray, Jet]]:
    """Rows that have terms, their numbers of terms, where each row's begin, and the terms."""
    present = np.flatnonzero(lengths > 0)
    counts = lengths[present].astype(np.intp)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // CELLS)) + 1
    for a, b in itertools.pairwise([0, *cuts, len(present)] if len(present) else []):
        rows = present[a:b]
        sizes = counts[a:b]
        firsts = np.cumsum(sizes) - sizes
        k = np.arange(float(sizes.sum())) - np.repeat(firsts, sizes)
        yield rows, sizes, firsts, term(np.repeat(rows, sizes), k)


def _totals(terms: Jet, firsts: IntArray) -> Jet:
    return terms.map(lambda part: np.add.reduceat(part, firsts))


def row_sums(term: Term, lengths: Array) -> Jet:
    """For each row, the sum of its first `lengths` terms."""
    pieces = [(rows, _totals(x, firsts)) for rows, _, firsts, x in _batches(term, lengths)]
    return scatter(pieces, len(lengths), 0.0)


def log_row_sums(term: Term, lengths: Array) -> Jet:
    """As `row_sums`, with the terms and the sums as logarithms. An empty sum is minus infinity."""
    pieces = []
    for rows, sizes, firsts, x in _batches(term, lengths):
        top = np.maximum(np.maximum.reduceat(x.value, firsts), -1e300)
        pieces.append((rows, jet.log(_totals(jet.exp(x - np.repeat(top, sizes)), firsts)) + top))
    return scatter(pieces, len(lengths), -np.inf)
