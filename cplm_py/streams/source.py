"""The engines' `Source` for chunks: each sum is one pass, which codes each chunk as a block."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from cplm_py._threads import one_blas_thread
from cplm_py._types import IntArray
from cplm_py.engines.basis import cross_products
from cplm_py.engines.blocks import BLOCK_ROWS, Block, MemorySource, Pile, sample_positions, stacked
from cplm_py.rows.training import Encoder, LevelCounts, RowTotals, response_totals
from cplm_py.streams.chunk import Chunk, Outcome, Signature, attempt, attempt_on
from cplm_py.streams.chunks import Chunks, Held
from cplm_py.streams.learning import Plan
from cplm_py.streams.passes import Passes, check_same

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class PlacedBlock:
    """A chunk's block, and the position of its first row among all that are kept."""

    block: Block
    start: int

    def __sizeof__(self) -> int:
        block = self.block
        arrays = [block.rows.y, block.rows.prior, block.frequency, *block.rows.extras.values()]
        arrays += [*block.offsets.values(), *block.factors.values()]
        for x in block.matrices.values():
            arrays += [x.dense, *(group.codes for group in x.coded)]
        return sum(getattr(x, "nbytes", 0) for x in arrays)


def _code(plan: Plan, encoder: Encoder, chunk: Chunk) -> PlacedBlock | None:
    if not len(chunk.table):
        return None
    frame = plan.blueprint.training_frame(chunk.table, plan.n_rows)
    if not len(frame):
        return None
    block = encoder.block(frame, plan.blueprint.specification)
    return PlacedBlock(block, plan.starts.get(chunk.key, 0))


def _visit(function: Callable[[PlacedBlock], Any], coded: Outcome) -> Outcome:
    if coded.error or coded.value is None:
        return coded
    found = attempt(lambda: function(coded.value), "")
    return replace(found, signature=coded.signature, notes=coded.notes + found.notes)


def _total(function: Callable[[Block], Any], placed: PlacedBlock) -> Any:
    if BLOCK_ROWS < len(placed.block) <= 2 * BLOCK_ROWS:  # as long as a large fit's blocks
        with one_blas_thread():
            return function(placed.block)
    return MemorySource(placed.block).total(function)


def _draw(n_rows: int, positions: IntArray, placed: PlacedBlock) -> Pile:
    """The block's share of the sample."""
    if len(positions) == n_rows:
        return Pile((placed.block,))
    first, last = np.searchsorted(positions, [placed.start, placed.start + len(placed.block)])
    return Pile((placed.block.take(positions[first:last] - placed.start),) * bool(last > first))


def _opening(
    draw: Callable[[PlacedBlock], Pile],
    sums: Sequence[Callable[[Block], Any]],
    placed: PlacedBlock,
) -> tuple[Any, ...]:
    first = placed.block.rows.y[:1].copy()
    totals = _total(lambda block: response_totals(block, first), placed)
    return draw(placed), Pile((first,)), totals, [_total(function, placed) for function in sums]


class ChunkSource:
    """Training rows in chunks. Its sample is the one that the same rows would have in memory."""

    def __init__(self, chunks: Chunks, plan: Plan, encoder: Encoder, passes: Passes) -> None:
        self.chunks = chunks
        self.plan = plan
        self.encoder = encoder
        self.passes = passes
        self.checked = plan.columns if chunks.needs_checksum else []
        self._held: Held | None = None
        self._sample: Block | None = None
        self._known: dict[Callable[[Block], Any], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        plan = replace(self.plan, starts={})  # it has a number for each chunk
        return vars(self) | {"plan": plan, "_held": None, "_sample": None, "_known": {}}

    @property
    def n_rows(self) -> int:
        """How many rows are kept."""
        return self.plan.n_rows

    def _pass(self, function: Callable[[PlacedBlock], T]) -> T:
        if self._held is None:
            code = functools.partial(_code, self.plan, self.encoder)
            prepare = functools.partial(attempt_on, code, self.checked)
            self._held = self.chunks.hold(prepare, self.plan.columns)
        total = Outcome()
        for outcome in self.passes.watched(self._held(functools.partial(_visit, function))):
            if outcome.error:
                self._check_signature()
                raise outcome.error
            total += outcome
        check_same(self.plan.signature, total.signature)
        self.passes.notices.give(total.notes)
        found: T = total.value
        return found

    def _check_signature(self) -> None:
        """Before an error is blamed on the rows, see that they are the same rows."""
        if self.checked:
            read = functools.partial(attempt_on, lambda chunk: None, self.checked)
            signatures = (x.signature for x in self.chunks.map(read, self.plan.columns))
            check_same(self.plan.signature, sum(signatures, Signature()))

    def _drawer(self) -> Callable[[PlacedBlock], Pile]:
        return functools.partial(_draw, self.n_rows, sample_positions(self.n_rows))

    def open(self) -> RowTotals:
        """In one pass: check the rows, draw the sample, and take the sums that every fit wants."""
        mean = next(iter(self.plan.blueprint.designs.values()))
        sums: list[Callable[[Block], Any]] = [cross_products, LevelCounts.of(mean)]
        sample, firsts, totals, found = self._pass(
            functools.partial(_opening, self._drawer(), sums)
        )
        self._sample = stacked(sample.items)
        self._known = dict(zip(sums, found, strict=True))
        totals = RowTotals.from_totals(totals, self.n_rows, self.plan.dropped)
        alike = all(np.array_equal(y, firsts.items[0]) for y in firsts.items)
        return replace(totals, constant=totals.constant and alike)

    def total(self, function: Callable[[Block], T]) -> T:
        """One pass, unless the sum was taken in the opening one."""
        for known, value in self._known.items():
            if function == known:
                return copy.deepcopy(value)
        return self._pass(functools.partial(_total, function))

    def sample(self) -> Block:
        """The sample, which a pickled result must draw again."""
        if self._sample is None:
            draw = self._drawer()
            end = 0

            def draw_next(placed: PlacedBlock) -> Pile:  # files are read in order, in this process
                nonlocal end
                start = end
                end = end + len(placed.block)
                return draw(PlacedBlock(placed.block, start))

            self._sample = stacked(self._pass(draw_next).items)
        return self._sample
