"""The order in which to eliminate a sparse matrix's rows, and where each entry is then kept.

A stage eliminates, all at once, rows that share no entry: those of lower degree than all their
neighbours (a multiple minimum degree ordering; Liu, 1985). The levels of the largest factor make
the first stage, and those of a factor in which it is nested the next. What is left when a stage no
longer pays is factored densely. So each stage is a few array operations, with no compiled loop.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._errors import DataError
from cplm_py._types import BoolArray, IntArray

#: The most rows that are factored densely: half a gigabyte for each copy.
MAX_DENSE = 8_000
#: So few rows are faster dense.
_SMALL = 64
#: The most products of two entries that the stages may list, at 24 bytes each.
_MAX_PAIRS = 20_000_000
#: The costs of one such product and of one stage, in the unit in which a dense n x n costs n^3.
_PAIR_COST, _STAGE_COST = 600.0, 2e6


@dataclass(frozen=True, eq=False)
class Stage:
    """Rows that are eliminated together, and their entries in later columns, row by row."""

    rows: slice
    slots: slice  # of the entries
    starts: IntArray  # (rows + 1,): where each row's entries begin
    owners: IntArray  # each entry's row, counted within the stage
    columns: IntArray
    diagonals: IntArray  # the slot of the diagonal element of each entry's column
    #: Every two entries of one row, and the slot that their product changes. The last stage has
    #: none, since it changes only the dense rest.
    pairs: tuple[IntArray, IntArray, IntArray] | None = None


@dataclass(frozen=True, eq=False)
class EliminationPlan:
    """A symmetric matrix's slots: the stages' diagonals, their entries, then the dense rest."""

    places: IntArray  # each row's place in the order of elimination
    n_sparse: int  # rows in the stages
    keys: IntArray  # row * size + column for the stages' entries, increasing
    stages: tuple[Stage, ...] = ()

    @property
    def size(self) -> int:
        """The matrix's rows."""
        return len(self.places)

    @property
    def n_dense(self) -> int:
        """The rows that no stage eliminates."""
        return self.size - self.n_sparse

    @property
    def dense_start(self) -> int:
        """The first slot of the dense rest, whose upper triangle is kept row by row."""
        return self.n_sparse + len(self.keys)

    def slots(self, a: IntArray, b: IntArray) -> IntArray:
        """The slots of the elements at these places, which must be in the pattern."""
        row = np.minimum(a, b).astype(np.int64)
        column = np.maximum(a, b)
        slots = self.dense_start + (row - self.n_sparse) * self.n_dense + column - self.n_sparse
        staged = np.flatnonzero(row < self.n_sparse)
        row = row[staged]
        column = column[staged]
        entries = self.n_sparse + np.searchsorted(self.keys, row * self.size + column)
        slots[staged] = np.where(row == column, row, entries)
        return np.asarray(slots)


def _independent(graph: Any, rng: np.random.Generator) -> BoolArray:
    """The rows whose degree is the least in their neighbourhood. The graph has its diagonal."""
    degrees = np.diff(graph.indptr)
    rank = degrees + rng.permutation(len(degrees)) / len(degrees)
    return np.asarray(np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]) == rank)


def _order(graph: Any) -> tuple[list[tuple[IntArray, IntArray, IntArray]], IntArray]:
    """Each stage's rows, with their counts of entries and the entries' columns; and the rest."""
    stages: list[tuple[IntArray, IntArray, IntArray]] = []
    left = np.arange(graph.shape[0])
    listed = 0.0
    rng = np.random.default_rng(0)
    pairs = 0.0
    while len(left) > _SMALL:
        chosen = _independent(graph, rng)
        rest = np.flatnonzero(~chosen)
        # A further stage makes the one before it list its pairs.
        saving = float(len(left)) ** 3 - float(len(rest)) ** 3
        if stages and _PAIR_COST * pairs + _STAGE_COST > saving:
            break
        entries = graph[np.flatnonzero(chosen)][:, rest]
        counts = np.diff(entries.indptr).astype(np.intp)
        listed = listed + pairs
        pairs = float(counts @ (counts - 1.0)) / 2
        stages.append((left[chosen], counts, left[rest][entries.indices]))
        left = left[rest]
        if listed + pairs > _MAX_PAIRS or _PAIR_COST * pairs > float(len(left)) ** 3:
            break
        graph = (graph[rest][:, rest] + entries.T @ entries).tocsr()
    return stages, left


def _pairs(plan: EliminationPlan, stage: Stage) -> tuple[IntArray, IntArray, IntArray]:
    entries = np.arange(len(stage.columns))
    later = stage.starts[1:][stage.owners] - entries - 1
    first = np.repeat(entries, later)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    return first, second, plan.slots(stage.columns[first], stage.columns[second])


def plan_elimination(size: int, rows: IntArray, columns: IntArray) -> EliminationPlan:
    """The plan for a symmetric matrix with a full diagonal and these further elements."""
    every = np.arange(size)
    ends = np.concatenate([rows, columns, every]), np.concatenate([columns, rows, every])
    found, left = _order(sparse.csr_array((np.ones(len(ends[0]), bool), ends), (size, size)))
    if len(left) > MAX_DENSE:
        raise DataError(
            f"The random effects are so widely crossed that {len(left):,} of them must be solved "
            f"for together; the limit is {MAX_DENSE:,}. Merge levels of the second largest factor."
        )
    places = np.argsort(np.concatenate([*(nodes for nodes, _, _ in found), left]))
    keys = [
        np.sort(np.repeat(places[nodes], counts) * size + places[ends])
        for nodes, counts, ends in found
    ]
    plan = EliminationPlan(places, size - len(left), np.concatenate([every[:0], *keys]))
    stages = []
    row = 0
    slot = plan.n_sparse
    for (nodes, counts, _), own in zip(found, keys, strict=True):
        stage = Stage(
            slice(row, row + len(nodes)),
            slice(slot, slot + len(own)),
            np.concatenate([[0], np.cumsum(counts)]),
            own // size - row,
            own % size,
            plan.slots(own % size, own % size),
        )
        row = stage.rows.stop
        slot = stage.slots.stop
        stages.append(replace(stage, pairs=_pairs(plan, stage)) if row < plan.n_sparse else stage)
    return replace(plan, stages=tuple(stages))
