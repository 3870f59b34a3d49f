"""The partitions of a Dask DataFrame as chunks. Scheduling and retries are Dask's own."""

from __future__ import annotations

import contextlib
import decimal
import functools
import glob
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd

from cplm_py._columns import Kind, kind_of
from cplm_py._errors import CplmError, DataError, warn
from cplm_py.formula.table import as_table
from cplm_py.io.readers.collection import FileCollection
from cplm_py.io.readers.options import ReadOptions
from cplm_py.streams.chunk import Outcome, chunk_of
from cplm_py.streams.chunks import Chunks, Held, Task, cut

#: The workers add up the sums of this many partitions before any go to the client.
_FAN_IN = 16
_FROM_TEXT: dict[Kind, Callable[[str], Any]] = {
    "logical": lambda word: word == "True",
    "integer": int,
    "number": decimal.Decimal,
    "time": pd.Timestamp,
    "duration": pd.Timedelta,
}


class _Sealed:
    """A function that Dask is to ship as it is, and not search for collections."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


class _Prepared:
    """A partition's prepared chunks, which tell Dask their size."""

    def __init__(self, outcomes: list[Outcome]) -> None:
        self.outcomes = outcomes

    def __sizeof__(self) -> int:
        return sum(sys.getsizeof(outcome.value) for outcome in self.outcomes)


def _shipped(function: Callable[..., Any]) -> Any:
    """The function as one node of the graph, from which a lost worker's copy is restored."""
    return dask.delayed(_Sealed(function), traverse=False)


def _origin(number: int) -> str:
    return f"partition {number}"


def _prepare(task: _Sealed, frame: pd.DataFrame, size: int | None, number: int) -> _Prepared:
    table = as_table(frame)
    chunks = cut(table, table.names, size, number, _origin(number))
    return _Prepared([task.function(chunk) for chunk in chunks])


def _add_up(*outcomes: Outcome) -> Outcome:
    return functools.reduce(operator.add, outcomes)


def _visit(function: _Sealed, prepared: _Prepared) -> Outcome:
    return _add_up(*map(function.function, prepared.outcomes))


def _rowwise(frame: pd.DataFrame, task: _Sealed, partition_info: Any = None) -> Any:
    number = max(0, (partition_info or {}).get("number", 0))
    table = as_table(frame)
    outcome = task.function(chunk_of(table, table.names, (number, 0), _origin(number)))
    if outcome.error:
        raise outcome.error
    for place, message, category in outcome.notes:
        warn(f"In {place}: {message}", category)
    return outcome.value


def _client() -> Any:
    """The user's client, if one is running."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None


def _damaged_file(frame: Any) -> str:
    """What is wrong with the frame's local Parquet files, since Dask's error may not name one."""
    for step in frame.expr.walk():
        path = step.path if type(step).__name__.startswith("ReadParquet") else None
        for place in path if isinstance(path, list | tuple) else [path]:
            try:
                if isinstance(place, str) and glob.glob(place):
                    FileCollection(place, ReadOptions(), None)
            except DataError as problem:
                return f"\n{problem}"
    return ""


def _made_text(frame: Any, columns: Sequence[Any]) -> dict[Any, Kind]:
    """The true kinds of the columns that ``from_pandas`` made text, as it does with all objects."""
    names = {x for x in columns if isinstance(frame.dtypes[x], pd.StringDtype)}
    sources = []
    for step in frame.expr.walk() if names else ():
        match type(step).__name__:
            case "FromPandas":
                sources.append(step.operand("frame")._data)
            case "Assign":  # what the user has set or cast is meant as it is
                names -= set(step.keys)
            case "AsType" if isinstance(step.operand("dtypes"), dict):
                names -= set(step.operand("dtypes"))
            case "AsType" if step.ndim == 2:
                names -= set(step.columns)
    kinds = {}
    for name in names:
        parts = [x[name] for x in sources if name in getattr(x, "columns", ())]
        found = {kind_of(x) if x.dtype == object else "text" for x in parts}
        if len(found) == 1 and found <= _FROM_TEXT.keys():
            kinds[name] = found.pop()
    return kinds


def _restored(frame: pd.DataFrame, kinds: Mapping[Any, Kind]) -> pd.DataFrame:
    frame = frame.copy()
    for name, kind in kinds.items():
        codes, words = pd.factorize(frame[name])
        values = np.array([*map(_FROM_TEXT[kind], words), None], dtype=object)
        frame[name] = pd.Series(values[codes], frame.index, object)
    return frame


def _unsorted_factors(frame: Any, columns: Sequence[Any]) -> list[Any]:
    """The factors from Parquet. Unless they are of text, Dask has their levels as it met them."""
    names = [x for x in columns if isinstance(frame.dtypes[x], pd.CategoricalDtype)]
    steps = (type(step).__name__ for step in frame.expr.walk())
    if not names or not any(step.startswith("ReadParquet") for step in steps):
        return []
    return [x for x in names if not frame[x].cat.known]


def _sorted(frame: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    frame = frame.copy()
    for name in names:
        levels = frame[name].cat.categories
        if kind_of(pd.Series(levels)) != "text":
            frame[name] = frame[name].cat.reorder_categories(levels.sort_values())
    return frame


@contextlib.contextmanager
def _explained(frame: Any) -> Iterator[None]:
    try:
        yield
    except CplmError:
        raise
    except Exception as error:
        raise DataError(
            f"Dask could not compute the data. {type(error).__name__}: {error}"
            + _damaged_file(frame)
        ) from error


def _computed(frame: Any, tasks: list[Any]) -> Iterator[Any]:
    """The tasks' results in order, so that sums do not depend on who finished first."""
    with _explained(frame):
        if (client := _client()) is None:
            yield from dask.compute(*tasks)
            return
        pending = client.compute(tasks)[::-1]
        while pending:
            yield pending.pop().result()


@dataclass(frozen=True, eq=False)
class DaskChunks(Chunks):
    """A Dask DataFrame. With a client, each worker keeps the blocks that it has built."""

    frame: Any

    needs_checksum = True

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    def _only(self, columns: Sequence[str]) -> Any:
        wanted = [name for name in self.frame.columns if str(name) in columns]
        frame = self.frame[wanted or list(self.frame.columns[:1])]
        if kinds := _made_text(self.frame, wanted):
            meta = frame._meta.astype(dict.fromkeys(kinds, object))
            frame = frame.map_partitions(_restored, kinds, meta=meta, enforce_metadata=False)
        if names := _unsorted_factors(self.frame, wanted):
            frame = frame.map_partitions(_sorted, names, meta=frame._meta, enforce_metadata=False)
        return frame

    def _prepared(self, task: Task, columns: Sequence[str]) -> list[Any]:
        with _explained(self.frame):
            parts = self._only(columns).to_delayed()
            shipped = _shipped(task)
        return [dask.delayed(_prepare)(shipped, x, self.size, i) for i, x in enumerate(parts)]

    def map(self, task: Task, columns: Sequence[str]) -> Iterator[Outcome]:
        for prepared in _computed(self.frame, self._prepared(task, columns)):
            yield from prepared.outcomes

    def hold(self, prepare: Task, columns: Sequence[str]) -> Held:
        lazy = self._prepared(prepare, columns)
        holder = None
        parts = lazy

        def visit(function: Callable[[Outcome], Outcome]) -> Iterator[Outcome]:
            nonlocal holder, parts
            # With no client nothing could spill to disk, so nothing is kept.
            if (client := _client()) is not holder:
                holder = client
                parts = lazy if client is None else client.persist(lazy)
            shipped = _shipped(function)
            sums = [dask.delayed(_visit)(shipped, part) for part in parts]
            runs = (sums[i : i + _FAN_IN] for i in range(0, len(sums), _FAN_IN))
            return _computed(self.frame, [dask.delayed(_add_up)(*run) for run in runs])

        return visit

    def collection(self, task: Task, columns: Sequence[str]) -> Any:
        frame = self._only(columns)
        sealed = _Sealed(task)
        meta = _rowwise(frame._meta, sealed)
        return frame.map_partitions(_rowwise, sealed, meta=meta, enforce_metadata=False)
