"""One chunk of rows, and the outcome of a task on it, which knows where the rows came from."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import CplmError, CplmWarning, DataError, collected_warnings
from cplm_py.engines.blocks import add
from cplm_py.formula.table import Table
from cplm_py.formula.values import Columns, Factor, Logical

Note = tuple[str, str, type[CplmWarning]]  # a warning's place, message and category
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some consecutive rows. The table's index labels them in messages, and `index` in results."""

    table: Table
    index: pd.Index
    key: tuple[int, ...]  # its place in the stream
    origin: str  # such as the file's name
    numbered: bool = False  # the table's index counts the rows of a file, from 1

    def place(self, row: int) -> str:
        """Where the row at this position is."""
        return f"{self.origin}, row {self.table.index[row]}"

    @property
    def span(self) -> str:
        """Where the whole chunk is."""
        labels = self.table.index
        if not self.numbered or not len(labels):
            return self.origin
        return f"{self.origin}, rows {labels[0]} to {labels[-1]}"

    def converted(self) -> Chunk:
        """The chunk with its columns as values, so that each is converted only once."""
        columns = {name: self.table.value(name) for name in self.table.names}
        return replace(self, table=Table(columns, self.table.index))

    def relabelled(self, result: Any) -> Any:
        """A Series or frame for some of the rows, with the labels that results have."""
        if not self.numbered or not len(self.index):
            return result
        return result.set_axis(self.index[result.index.to_numpy() - self.table.index[0]])

    def checksum(self, columns: Iterable[str]) -> int:
        """A sum of hashes of converted rows: the same in any order, and however they are cut."""
        mixed = np.zeros(len(self.table), dtype=np.uint64)
        for name in columns:
            value = self.table.columns[name]
            if isinstance(value, Factor):
                hashes = [zlib.crc32(x.encode(errors="replace")) for x in value.levels]
                value = value.spread(np.array(hashes, dtype=float))
            numbers = value.values if isinstance(value, Logical | Columns) else value
            for column in np.atleast_2d(np.asarray(numbers, dtype=float).T):
                mixed ^= np.ascontiguousarray(column).view(np.uint64)
                mixed *= _MULTIPLIER
                mixed ^= mixed >> np.uint64(32)
        return int(mixed.sum())


def chunk_of(table: Table, columns: Iterable[str], key: tuple[int, ...], origin: str) -> Chunk:
    """A chunk of these columns of a table, which keeps its own labels."""
    for name in columns:
        if name not in table.columns and len(table):
            raise DataError(f"Column {name!r} is missing from {origin}.")
    kept = {name: table.columns.get(name, np.empty(0)) for name in columns}
    return Chunk(replace(table, columns=kept), table.index, key, origin)


@dataclass(frozen=True)
class Signature:
    """What tells one reading of the data from another."""

    rows: int = 0
    checksum: int = 0

    def __add__(self, other: Signature) -> Signature:
        return Signature(self.rows + other.rows, (self.checksum + other.checksum) % 2**64)


@dataclass(frozen=True)
class Outcome:
    """A task's value or error, with its warnings. Outcomes add, and the first error stands.

    Errors travel as values, so that a worker neither logs them nor tries again.
    """

    value: Any = None
    signature: Signature = field(default_factory=Signature)
    notes: tuple[Note, ...] = ()
    error: CplmError | None = None

    def __add__(self, other: Outcome) -> Outcome:
        values = [x.value for x in (self, other) if x.value is not None]
        return Outcome(
            add(*values) if len(values) == 2 else next(iter(values), None),
            self.signature + other.signature,
            self.notes + other.notes,
            self.error or other.error,
        )


def attempt(task: Callable[[], Any], place: str) -> Outcome:
    """Run a task quietly. An error in the data is told its place, unless it names one."""
    with collected_warnings() as found, np.errstate(all="ignore"):
        try:
            return Outcome(task(), notes=tuple((place, *warning) for warning in found))
        except DataError as error:
            placed = not place or place.partition(", rows ")[0] in str(error)
            return Outcome(error=error if placed else type(error)(f"In {place}: {error}"))
        except CplmError as error:
            return Outcome(error=error)


def attempt_on(task: Callable[[Chunk], Any], checked: Iterable[str], chunk: Chunk) -> Outcome:
    """Run a task on a chunk's converted columns, of which the `checked` enter the signature."""
    converted = attempt(chunk.converted, chunk.span)
    if converted.error:
        return converted
    signature = Signature(len(chunk.table), converted.value.checksum(checked))
    return replace(attempt(lambda: task(converted.value), chunk.span), signature=signature)
