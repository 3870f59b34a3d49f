"""The sources of chunks that one process reads: a table, files, or a callable."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import pandas as pd

from cplm_py._errors import ArgumentError, CplmError, DataError
from cplm_py.engines.threads import in_order
from cplm_py.formula.table import Table, as_table
from cplm_py.formula.values import Value
from cplm_py.io.readers.collection import FileCollection
from cplm_py.streams.chunk import Chunk, Outcome, chunk_of

#: Rows in a chunk, unless the user says.
DEFAULT_ROWS = 1 << 17
Task = Callable[[Chunk], Outcome]
#: One pass over prepared chunks: the outcomes of a function of each, singly or summed in runs.
Held = Callable[[Callable[[Outcome], Outcome]], Iterator[Outcome]]


@dataclass(frozen=True, eq=False)
class Chunks(ABC):
    """Rows that can be read again and again, in chunks of at most `size` rows."""

    size: int | None

    #: Whether only a checksum of the rows can show that they have changed.
    needs_checksum: ClassVar[bool] = False
    #: Whether a pickled result may keep it: it holds no rows, and another process can read it.
    portable: ClassVar[bool] = False

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The columns' names."""

    @abstractmethod
    def map(self, task: Task, columns: Sequence[str]) -> Iterator[Outcome]:
        """One pass: the task's outcome on each chunk of these columns, in order."""

    def hold(self, prepare: Task, columns: Sequence[str]) -> Held:
        """Chunks to be visited many times. One process keeps none, and prepares each afresh."""
        return lambda function: map(function, self.map(prepare, columns))

    def collection(self, task: Task, columns: Sequence[str]) -> Any:
        """The frames that a task makes, as the source's own lazy collection, if it has one."""
        return None


@dataclass(frozen=True, eq=False)
class TableChunks(Chunks):
    """Slices of a table in memory, whose design is never built whole."""

    table: Table
    values: dict[str, Value] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return self.table.names

    def map(self, task: Task, columns: Sequence[str]) -> Iterator[Outcome]:
        self.values.update({x: self.table.value(x) for x in columns if x not in self.values})
        size = self.size or DEFAULT_ROWS
        for number, start in enumerate(range(0, max(1, len(self.table)), size)):
            rows = slice(start, start + size)
            table = Table({x: self.values[x][rows] for x in columns}, self.table.index[rows])
            yield task(Chunk(table, table.index, (number,), f"chunk {number + 1}"))


@dataclass(frozen=True, eq=False)
class FileChunks(Chunks):
    """Pieces of files, typed by the rules of `read_data`."""

    files: FileCollection

    portable = True

    @property
    def names(self) -> list[str]:
        return self.files.names

    def map(self, task: Task, columns: Sequence[str]) -> Iterator[Outcome]:
        self.files.check_unchanged()
        doubts = self.files.survey(columns).doubts
        for number, piece in enumerate(self.files.pieces(columns, self.size or DEFAULT_ROWS)):
            rows = pd.RangeIndex(piece.row, piece.row + len(piece.frame))
            table = Table({name: piece.frame[name] for name in columns}, rows, doubts=doubts)
            yield task(Chunk(table, piece.frame.index, (number,), piece.file, numbered=True))

    def hold(self, prepare: Task, columns: Sequence[str]) -> Held:
        """Each chunk is visited while the next is read."""
        return lambda function: in_order(function, self.map(prepare, columns), workers=1)


@dataclass(frozen=True, eq=False)
class CallableChunks(Chunks):
    """The tables that a function yields each time that it is called."""

    function: Callable[[], Iterable[Any]]

    needs_checksum = True

    def _tables(self) -> Iterator[Table]:
        count = position = 0
        try:
            given: Any = self.function()
            single = isinstance(given, Mapping) or hasattr(given, "shape")
            if not single and (isinstance(given, str) or not isinstance(given, Iterable)):
                raise ArgumentError(
                    f"A callable as data must yield tables, but it gave {type(given).__name__}."
                )
            tables: Iterable[Any] = [given] if single else given
            for data in tables:
                table = as_table(data)
                if not isinstance(data, pd.DataFrame):  # it has no labels of its own
                    table = replace(table, index=pd.RangeIndex(position, position + len(table)))
                yield table
                count = count + 1
                position = position + len(table)
        except CplmError:
            raise
        except Exception as error:
            raise DataError(
                f"The callable given as data failed after {count:,} chunk(s) and {position:,} "
                f"row(s), with {type(error).__name__}: {error}"
            ) from error

    @functools.cached_property
    def names(self) -> list[str]:
        names = next((table.names for table in self._tables() if table.names), None)
        if names is None:
            raise DataError("The data have no rows: the callable yielded no table.")
        return names

    def map(self, task: Task, columns: Sequence[str]) -> Iterator[Outcome]:
        for number, table in enumerate(self._tables()):
            for chunk in cut(table, columns, self.size, number, f"chunk {number + 1}"):
                yield task(chunk)


def cut(
    table: Table, columns: Sequence[str], size: int | None, number: int, origin: str
) -> Iterator[Chunk]:
    """These columns of one of a source's own tables, in chunks of at most `size` rows."""
    whole = chunk_of(table, columns, (number, 0), origin)
    if size is None or len(table) <= size:
        yield whole
        return
    for piece, start in enumerate(range(0, len(table), size)):
        part = whole.table.take(slice(start, start + size))
        yield Chunk(part, part.index, (number, piece), origin)
