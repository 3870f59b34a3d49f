"""Blocks of rows, and sources that sum a function over them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from cplm_py._matrix import Coded, DesignMatrix
from cplm_py._types import Array, IntArray
from cplm_py.engines.threads import in_order
from cplm_py.families.base import Rows

T = TypeVar("T")

#: Rows in a block: few enough that a family's temporary arrays stay in the processor's cache.
BLOCK_ROWS = 1 << 16
#: Rows in the sample on which a large fit finds its starting values.
SAMPLE_ROWS = 25_000

# glibc hands freed memory back once it exceeds twice the largest array freed so far (up to 32 MiB).
# Each block would then fault its temporary arrays in afresh, which can be a third of a fit's time.
# Freeing one large array, whose pages are never touched, prevents that.
np.empty(30 << 20, dtype=np.uint8)


@dataclass(frozen=True, eq=False)
class Block:
    """Rows ready for an engine. `matrices` and `offsets` are keyed by the predictor's name."""

    rows: Rows
    matrices: Mapping[str, DesignMatrix]
    offsets: Mapping[str, Array] = field(default_factory=dict)
    frequency: Array | None = None  # how many times each row counts
    factors: Mapping[str, IntArray] = field(default_factory=dict)  # level codes, by variable

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def frequencies(self) -> Array:
        """The frequencies, as an array even when each is one."""
        return np.ones(len(self)) if self.frequency is None else self.frequency

    def take(self, rows: Any) -> Block:
        """Some rows, by a slice, a mask or positions."""
        return Block(
            self.rows.take(rows),
            {name: x.take(rows) for name, x in self.matrices.items()},
            {name: x[rows] for name, x in self.offsets.items()},
            None if self.frequency is None else self.frequency[rows],
            {name: x[rows] for name, x in self.factors.items()},
        )


class Source(Protocol):
    """Rows that can be visited a block at a time, wherever they are kept."""

    @property
    def n_rows(self) -> int:
        """How many rows there are."""

    def total(self, function: Callable[[Block], T]) -> T:
        """One pass: the sum over all blocks of the function's results, as `add` sums them."""

    def sample(self) -> Block:
        """The same random sample on every call; all the rows, if they are few."""


@dataclass(frozen=True)
class Pile:
    """Things whose sum is all of them, in order."""

    items: tuple[Any, ...] = ()

    def __add__(self, other: Pile) -> Pile:
        return Pile(self.items + other.items)


def add(a: Any, b: Any) -> Any:
    """The sum of two numbers or arrays, or of tuples, lists or dicts of them. None stays None."""
    if isinstance(a, dict):
        return {key: add(value, b[key]) for key, value in a.items()}
    if isinstance(a, tuple | list):
        return type(a)(map(add, a, b))
    return None if a is None else a + b


def sample_positions(n_rows: int) -> IntArray:
    """The rows of every source's sample, so that a fit takes one path wherever its rows are."""
    if n_rows <= 2 * SAMPLE_ROWS:
        return np.arange(n_rows)
    return np.sort(np.random.default_rng(0).choice(n_rows, SAMPLE_ROWS, replace=False))


def blocks_of(block: Block) -> Iterator[Block]:
    """A block of any length, in pieces of at most `BLOCK_ROWS`, or twice that if they are many."""
    if len(block) <= BLOCK_ROWS:
        return iter([block])
    # Threads wait less for the interpreter's lock when each of NumPy's calls is longer.
    size = BLOCK_ROWS * (2 if len(block) > 6 * BLOCK_ROWS else 1)
    return (block.take(slice(i, i + size)) for i in range(0, len(block), size))


def stacked(parts: Sequence[Any]) -> Any:
    """Blocks of one layout, or the like parts of them, end to end."""
    first = parts[0]
    if isinstance(first, Block | Rows):
        return type(first)(**stacked([vars(x) for x in parts]))
    if isinstance(first, Mapping):
        return {name: stacked([x[name] for x in parts]) for name in first}
    if isinstance(first, DesignMatrix):
        coded = tuple(
            Coded(np.concatenate([x.coded[i].codes for x in parts]), group.table)
            for i, group in enumerate(first.coded)
        )
        return replace(first, dense=np.hstack([x.dense for x in parts]), coded=coded)
    return np.concatenate(parts) if np.ndim(first) else first


@dataclass(frozen=True, eq=False)
class MemorySource:
    """Rows held in memory."""

    block: Block

    @property
    def n_rows(self) -> int:
        return len(self.block)

    def __reduce__(self) -> tuple[Any, ...]:
        return MemorySource, (self.block,)

    @functools.cached_property
    def _blocks(self) -> list[Block]:
        """Views of the rows, which keep what their matrices work out from pass to pass."""
        return list(blocks_of(self.block))

    def total(self, function: Callable[[Block], T]) -> T:
        if len(self.block) <= BLOCK_ROWS:
            return function(self.block)
        return functools.reduce(add, in_order(function, self._blocks))

    @functools.cached_property
    def _sample(self) -> Block:
        rows = sample_positions(self.n_rows)
        return self.block if len(rows) == self.n_rows else self.block.take(rows)

    def sample(self) -> Block:
        return self._sample


@dataclass(frozen=True, eq=False)
class Mapped:
    """A source whose blocks are changed as they are read. The change must keep every row."""

    source: Source
    change: Callable[[Block], Block]

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    def total(self, function: Callable[[Block], T]) -> T:
        change = self.change
        return self.source.total(lambda block: function(change(block)))

    def sample(self) -> Block:
        return self.change(self.source.sample())
