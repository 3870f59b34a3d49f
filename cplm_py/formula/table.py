"""One view of the user's data, whatever library holds it."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from cplm_py._columns import Kind, as_series, from_arrow, plain, utc_times
from cplm_py._errors import DataError, rows_phrase, warn
from cplm_py._levels import label_of
from cplm_py._times import days_of, zone_name
from cplm_py._types import BoolArray
from cplm_py.formula.values import (
    Columns,
    Days,
    Factor,
    Logical,
    LongIntegers,
    Value,
    labelled,
    text_of,
)


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of one length. Columns are converted only when a formula reads them."""

    columns: Mapping[str, Any]
    index: pd.Index
    repeated: frozenset[str] = frozenset()  # names that several columns share
    doubts: Mapping[str, str] = field(default_factory=dict)  # why a file's column cannot be used

    def __len__(self) -> int:
        return len(self.index)

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return list(self.columns)

    def value(self, name: str) -> Value:
        """A column, as the evaluator sees it."""
        if name in self.doubts:
            raise DataError(self.doubts[name])
        if name in self.repeated:
            raise DataError(f"Several columns are named {name!r}. Rename all but one.")
        return to_value(self.columns[name], name)

    def take(self, rows: Any) -> Table:
        """Some rows, by position."""
        columns = {name: as_series(x).iloc[rows] for name, x in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows])

    def where(self, bad: BoolArray) -> str:
        """The count and the first labels of the rows at fault."""
        return rows_phrase(self.index[bad])


class _FrameColumns(Mapping[str, pd.Series]):
    """A frame's columns by name. Taking one out costs time, and a model reads few of them."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.labels = {str(label): label for label in frame.columns.tolist()}

    def __getitem__(self, name: str) -> pd.Series:
        column = self.frame[self.labels[name]]
        return column if column.ndim == 1 else column.iloc[:, -1]

    def __contains__(self, name: object) -> bool:
        return name in self.labels

    def __iter__(self) -> Iterator[str]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)


def as_table(data: Any, labels: tuple[str, ...] = ()) -> Table:
    """From a pandas, Polars or Arrow table, a dict of columns, or a path.

    `labels` names columns to read from a file as text, whatever their cells look like.
    """
    if isinstance(data, Table):
        return data
    places = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(place, str | os.PathLike) for place in places):
        from cplm_py.io.reading import read_with_doubts

        frame, doubts = read_with_doubts(data, labels)
        return replace(as_table(frame), doubts=doubts)
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        data = pd.DataFrame({key: as_series([row.get(key) for row in data]) for key in keys})
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = pd.DataFrame(data)
    if isinstance(data, pd.DataFrame):
        # pandas 3 copies on write; before it, only a deep copy is safe from the user's edits.
        frame = data.copy(deep=pd.__version__.startswith("2."))
        return Table(_FrameColumns(frame), frame.index, _repeated(frame.columns.tolist()))
    if isinstance(data, Mapping):
        return _from_dict(data)
    if callable(data) or type(data).__module__.startswith("dask"):
        raise DataError(
            "This needs all the rows in memory, not a source of chunks. Only the fitters that "
            "have a chunksize argument take one."
        )
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "num_rows"):
        return _from_arrow_table(data)
    import narwhals

    try:
        other = narwhals.from_native(data)
    except TypeError:
        other = None
    if isinstance(other, narwhals.LazyFrame):
        other = other.collect()
    if not isinstance(other, narwhals.DataFrame):
        raise DataError(
            "data must be a pandas, Polars or Arrow table, a dict of columns or a path, "
            f"not {type(data).__name__}."
        )
    return Table(
        {name: other[name].to_native() for name in other.columns}, pd.RangeIndex(len(other))
    )


def _repeated(names: Iterable[Any]) -> frozenset[str]:
    return frozenset(name for name, count in Counter(map(str, names)).items() if count > 1)


def _from_arrow_table(data: Any) -> Table:
    # What a field's metadata say would be lost with the column alone.
    columns = {
        field.name: from_arrow(column, field) if field.metadata else column
        for field, column in zip(data.schema, data.columns, strict=True)
    }
    return Table(columns, pd.RangeIndex(len(data)), _repeated(data.schema.names))


def _from_dict(data: Mapping[Any, Any]) -> Table:
    data = {name: pd.Series(x) if isinstance(x, Mapping) else x for name, x in data.items()}
    lengths = {
        str(name): len(x)
        for name, x in data.items()
        if not types.is_scalar(x) and hasattr(x, "__len__")
    }
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns have different lengths: {lengths}.")
    n = next(iter(lengths.values()), 1 if data else 0)
    indexes = [x.index for x in data.values() if isinstance(x, pd.Series)]
    index = indexes[0] if indexes else pd.RangeIndex(n)
    columns = {}
    for name, x in data.items():
        check_alignment(x, index, f"Column {name!r}")
        x = x if str(name) in lengths else [x] * n
        columns[str(name)] = x.copy() if isinstance(x, np.ndarray | pd.Series | list) else x
    return Table(columns, index)


def check_alignment(x: Any, index: pd.Index, what: str) -> None:
    """Arrays are matched to rows by position. Refuse a Series whose labels say otherwise."""
    if not isinstance(x, pd.Series | pd.DataFrame) or len(x) != len(index) or x.index.equals(index):
        return
    if x.index.isin(index).all() and index.isin(x.index).all():
        raise DataError(
            f"{what} has the data's row labels in another order. Reindex it to match by label, "
            "or pass .to_numpy() to match by position."
        )


def to_value(x: Any, name: str) -> Value:
    """Any column, array, list or scalar as a value."""
    if isinstance(x, Factor | Logical | Columns | Days | LongIntegers):
        return x
    if types.is_scalar(x) or getattr(x, "ndim", None) == 0:
        x = [x.item() if isinstance(x, np.ndarray) else x]
    if getattr(x, "ndim", 1) == 2:
        try:
            matrix = np.array(x, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"{name} is a matrix, so it must be numeric.") from None
        names = getattr(x, "columns", None)
        return (
            Columns.numbered(matrix) if names is None else Columns(matrix, tuple(map(str, names)))
        )
    try:
        series = as_series(x)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} is a {type(x).__name__}, which is not a column of values."
        ) from None
    return _of_kind(*plain(series), name)


def _of_kind(kind: Kind, series: pd.Series, name: str) -> Value:
    match kind:
        case "factor":
            labels = map(label_of, series.cat.categories.tolist())
            return labelled(series.cat.codes.to_numpy(), labels, ordered=bool(series.cat.ordered))
        case "logical":
            return Logical(series.to_numpy(dtype=float, na_value=np.nan))
        case "integer" if series.hasnans or series.dtype == object:
            return LongIntegers.of(series)
        case "integer" | "number":
            return np.asarray(series.to_numpy())
        case "duration":
            return days_of(series.to_numpy())
        case "time":
            return Days.of(days_of(utc_times(series)), _zone(series, name))
        case "complex":
            raise DataError(f"Column {name} holds complex numbers.")
        case "nested":
            raise DataError(f"Column {name} holds lists or arrays, not single values.")
    try:
        return text_of(series)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {name} holds values that are neither numbers nor text.") from None


def _zone(times: pd.Series, name: str) -> str:
    if times.dtype != object:
        zone = "" if times.dt.tz is None else zone_name(times.dt.tz)
        if zone is not None:
            return zone
    warn(
        f"Column {name} holds times of several zones, or of one with no name, so its days begin "
        "at midnight in UTC. Give it one with pd.to_datetime(x, utc=True).dt.tz_convert(zone)."
    )
    return "UTC"
