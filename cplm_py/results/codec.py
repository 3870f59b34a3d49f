"""A result's tree of records, as JSON and arrays and back. No pickle, and no code in the file."""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from cplm_py._columns import as_series, exact_integers, plain, utc_times
from cplm_py._errors import ArgumentError
from cplm_py._levels import label_of
from cplm_py._times import zone_name
from cplm_py.formula.values import Days, LongIntegers
from cplm_py.results.records import CONVENTIONS, READERS, RECORDS, find, tag_of

#: The fields that name something of the package's, each with its table and the way to its tag.
_NAMED: dict[tuple[str, str], tuple[dict[str, str], Callable[[Any], str | None]]] = {
    ("models.training.Encoder", "read_response"): (READERS, tag_of),
    ("Model", "conventions"): (CONVENTIONS, lambda conventions: conventions.fitter),
}
#: Single values that JSON has no form for, and that are stored as columns are.
_CELLS = (
    *(decimal.Decimal, datetime.date, datetime.time, datetime.timedelta, bytes),
    *(np.datetime64, np.timedelta64, pd.Period, type(pd.NA)),
)
_CONTAINERS: dict[str, Callable[[Any], Any]] = {
    "list": list,
    "tuple": tuple,
    "frozenset": frozenset,
}


class Writer:
    """Encodes values. A record or array that is reached twice is stored once."""

    def __init__(self, leave_out: frozenset[str] = frozenset()) -> None:
        self.leave_out = leave_out  # fields to store as None
        self.records: list[dict[str, Any]] = []
        self.arrays: list[Any] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        """JSON for a value: itself if it is plain, otherwise ``{kind: content}``."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._composite(value)  # holding it keeps its id unique
        return self._seen[id(value)][1]

    def _composite(self, value: Any) -> dict[str, Any]:
        if tag := tag_of(type(value)):
            return self._record(tag, value)
        if isinstance(value, Days):
            return {"days": [self.encode(np.asarray(value)), value.zone]}
        if isinstance(value, LongIntegers) and value.exact is not None:
            return {"long": [self.encode(pd.Series(value.exact))]}
        if type(value) is list and any(isinstance(x, _CELLS) for x in value):
            return {"cells": [self.encode(as_series(value))]}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if type(value) in (list, tuple, frozenset):
            items = sorted(value) if isinstance(value, frozenset) else value
            return {type(value).__name__: [self.encode(x) for x in items]}
        if isinstance(value, Mapping):
            return {"dict": [[self.encode(key), self.encode(x)] for key, x in value.items()]}
        kind, pieces = _taken_apart(value)
        return {kind: [self.encode(x) for x in pieces]}

    def _record(self, tag: str, record: Any) -> dict[str, Any]:
        fields = {}
        for field in dataclasses.fields(record):
            value = None if field.name in self.leave_out else getattr(record, field.name)
            if (tag, field.name) in _NAMED:
                fields[field.name] = _NAMED[tag, field.name][1](value)
            elif field.init:
                fields[field.name] = self.encode(value)
        self.records.append({"type": tag, "fields": fields})
        return {"record": len(self.records) - 1}


def _taken_apart(value: Any) -> tuple[str, list[Any]]:
    """A slice, or an object of SciPy or pandas, as the arguments of its entry in `_BUILDERS`."""
    if isinstance(value, slice):
        return "slice", [value.start, value.stop, value.step]
    if isinstance(value, _CELLS):
        return "cell", [[value]]
    if isinstance(value, _Zoned):
        return "zoned", [value.utc, value.zone]
    if isinstance(value, _Integers):
        return "integers", [value.values]
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return "sparse", [matrix.data, matrix.indices, matrix.indptr, matrix.shape]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "multiindex", [[value.get_level_values(i) for i in range(value.nlevels)]]
    if isinstance(value, pd.Index):
        return "index", [_column(value), value.name]
    if isinstance(value, pd.Categorical):
        levels = value.categories
        if not _is_numpy(levels):  # their names are what a model knows them by
            levels = pd.Index([x if type(x) in (int, float) else label_of(x) for x in levels])
        return "categorical", [np.asarray(value.codes), levels, bool(value.ordered)]
    if isinstance(value, pd.Series):
        return "series", [_column(value), value.index, value.name]
    if isinstance(value, pd.DataFrame):
        return "frame", [[_column(x) for _, x in value.items()], value.index, value.columns]
    if isinstance(value, np.ndarray):
        return "objects", [_column(pd.Series(value.ravel(), dtype=object)), value.shape]
    if isinstance(value, pd.api.extensions.ExtensionArray) or type(value).__module__.startswith(
        ("polars", "pyarrow")
    ):
        return _taken_apart(as_series(value))
    what = (
        f"the function {value.__name__}()"
        if inspect.isroutine(value)
        else f"a {type(value).__name__}"
    )
    raise ArgumentError(
        f"The model uses {what} of your own, and a saved model holds no code. Compute it as a "
        "column of the data instead, or keep the model with pickle."
    )


class _Zoned(NamedTuple):
    """A column of times with a zone."""

    utc: Any
    zone: str


class _Integers(NamedTuple):
    """A column of integers that pandas would read back from a list as floats."""

    values: list[int | None]


def _is_numpy(values: pd.Series | pd.Index) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM"


def _column(values: pd.Series | pd.Index) -> Any:
    """The values in a form that can be encoded, and that is read back as the same kind."""
    if _is_numpy(values):
        return values.to_numpy()
    if not len(values) and values.dtype == object:
        return []
    kind, series = plain(pd.Series(values))
    if kind == "factor":
        return series.array
    if _is_numpy(series):
        return series.to_numpy()
    if kind == "time":
        zone = getattr(series.dtype, "tz", None)
        return _Zoned(utc_times(series), (zone and zone_name(zone)) or "UTC")
    cells = [None if gap else x for x, gap in zip(series, series.isna(), strict=True)]
    if kind == "integer":
        return _Integers(cells)
    if kind in ("nested", "complex"):  # no model can use these, before saving or after
        return [[str(x)] for x in cells]
    as_they_are = (type(None), bool, int, float, str, np.number, np.bool_)
    return [x if isinstance(x, as_they_are) else label_of(x) for x in cells]


def _sparse(data: Any, indices: Any, pointers: Any, shape: Any) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, pointers), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def _objects(values: Any) -> Any:
    return pd.Series(values, dtype=object).to_numpy(copy=True)


def _frame(columns: list[Any], index: pd.Index, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "slice": slice,
    "sparse": _sparse,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name),
    "categorical": pd.Categorical.from_codes,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "frame": _frame,
    "objects": lambda values, shape: _objects(values).reshape(shape),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone).array,
    "integers": lambda values: exact_integers(pd.Series(values, dtype=object)).values,
    "days": Days.of,
    "long": LongIntegers.of,
    "cells": list,
    "cell": lambda cells: cells[0],
}


class Reader:
    """Decodes what a `Writer` encoded. Each record may refer only to those before it."""

    def __init__(self, records: list[dict[str, Any]], arrays: list[Any]) -> None:
        self.arrays = arrays
        self.records = list[Any]()
        for record in records:
            self.records.append(self._record(record["type"], record["fields"]))

    def _record(self, tag: str, stored: dict[str, Any]) -> Any:
        fields = {
            key: find(x, _NAMED[tag, key][0]) if (tag, key) in _NAMED else self.decode(x)
            for key, x in stored.items()
        }
        return find(tag, RECORDS)(**fields)

    def decode(self, stored: Any) -> Any:
        """The value that some JSON stands for."""
        if not isinstance(stored, dict):
            return stored
        ((kind, content),) = stored.items()
        if kind == "float":
            return float(content)
        if kind in ("record", "array"):
            return (self.records if kind == "record" else self.arrays)[content]
        if kind == "dict":
            return {self.decode(key): self.decode(x) for key, x in content}
        items = [self.decode(x) for x in content]
        return _CONTAINERS[kind](items) if kind in _CONTAINERS else _BUILDERS[kind](*items)
