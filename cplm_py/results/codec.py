"""A result's tree of records, as JSON and arrays and back. No pickle, and no code in the file."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cplm_py._columns import as_series
from cplm_py._errors import ArgumentError
from cplm_py.results.records import READERS, RECORDS, find, tag_of

#: The one field that holds a function of the package.
_READER_FIELD = ("models.training.Encoder", "read_response")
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
            if (tag, field.name) == _READER_FIELD:
                fields[field.name] = tag_of(value)
            elif field.init:
                fields[field.name] = self.encode(value)
        self.records.append({"type": tag, "fields": fields})
        return {"record": len(self.records) - 1}


def _taken_apart(value: Any) -> tuple[str, list[Any]]:
    """A slice, or an object of SciPy or pandas, as the arguments of its entry in `_BUILDERS`."""
    if isinstance(value, slice):
        return "slice", [value.start, value.stop, value.step]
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
        return "categorical", [np.asarray(value.codes), value.categories, bool(value.ordered)]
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


def _column(values: pd.Series | pd.Index) -> Any:
    """The values as a plain array, a Categorical, or a list."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return values.to_numpy()
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(pd.to_datetime(values, utc=True)).tz_localize(None).to_numpy()
    plain = (bool, int, float, str, np.number, np.bool_)
    return [
        None if gap else x if isinstance(x, plain) else str(x)
        for x, gap in zip(values, values.isna(), strict=True)
    ]


def _sparse(data: Any, indices: Any, pointers: Any, shape: Any) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, pointers), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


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
    "objects": lambda values, shape: np.array(values, dtype=object).reshape(shape),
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
            key: find(x, READERS) if (tag, key) == _READER_FIELD else self.decode(x)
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
