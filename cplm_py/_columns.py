"""The one place that decides what kind of values a column holds, whatever library holds it.

`as_series` brings a column to pandas with nothing lost. `plain` then gives each kind one form,
which is all that formulas and saved models need to know. See docs/reading-data.md.
"""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from cplm_py._times import zone_name

Kind = Literal[
    "factor", "logical", "integer", "number", "time", "duration", "text", "complex", "nested"
]
#: From here on, a double cannot tell an integer from the next.
LONG = 2**53
_PLAIN = frozenset(map(np.dtype, (float, np.int64, bool)))
_BY_DTYPE: dict[str, Kind] = {
    "b": "logical",
    "i": "integer",
    "u": "integer",
    "f": "number",
    "c": "complex",
    "M": "time",
    "m": "duration",
}
#: Objects are of the first kind that takes them all. A column with no values is of numbers.
_BY_CLASS: tuple[tuple[Kind, tuple[type, ...]], ...] = (
    ("number", ()),
    ("logical", (bool, np.bool_)),
    ("duration", (datetime.timedelta, np.timedelta64)),
    ("integer", (numbers.Integral,)),
    ("number", (numbers.Real, decimal.Decimal)),
    ("time", (datetime.date, np.datetime64)),
)


def as_series(x: Any) -> pd.Series:
    """Any library's column, as pandas holds it without Arrow's types."""
    if isinstance(x, pd.Series):
        if not isinstance(x.dtype, pd.ArrowDtype):
            return x
        return from_arrow(x.array.__arrow_array__()).set_axis(x.index).rename(x.name)
    if isinstance(x, Mapping | set | frozenset) or not hasattr(x, "__len__"):
        raise TypeError("not a sequence")
    library = type(x).__module__
    if library.startswith("pyarrow"):
        return from_arrow(x)
    if library.startswith("polars"):
        return _from_polars(x).rename(x.name)
    if hasattr(x, "dtype"):
        return as_series(pd.Series(x))
    series = pd.Series(list(x))
    return pd.Series(list(x), dtype=object) if series.hasnans and is_long(series) else series


def _from_polars(column: Any) -> pd.Series:
    dtype = str(column.dtype)
    if dtype in ("Object", "Int128", "UInt128"):  # Arrow has no such types
        return pd.Series(column.to_list(), dtype=object)
    return _as_polars_means(from_arrow(column.to_arrow()), dtype.partition("(")[0].upper())


def _as_polars_means(series: pd.Series, marks: str) -> pd.Series:
    """An Enum orders its levels but asks for no polynomial contrasts. A Categorical is text."""
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return series
    if "ENUM" in marks:
        return series.cat.as_unordered()
    return series.astype(series.cat.categories.dtype) if "CATEGORICAL" in marks else series


def from_arrow(column: Any, field: Any = None, exact: bool = False) -> pd.Series:
    """An Arrow array. Integers with gaps are floats, unless they are long or `exact` is set."""
    import pyarrow as pa

    if pa.types.is_integer(column.type) and (column.null_count or exact):
        dtype = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
        series = column.to_pandas(types_mapper=lambda _: dtype)
        return series if exact or is_long(series) else series.astype(float)
    if pa.types.is_dictionary(column.type):  # pandas cannot take the unsigned codes of Polars
        column = column.cast(pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered))
    keys = getattr(field, "metadata", None) or ()
    marks = b"".join(key for key in keys if key.startswith(b"_PL_")).decode()
    return _as_polars_means(column.to_pandas(), marks)


def is_long(series: pd.Series) -> bool:
    """Whether a column of numbers reaches where doubles would merge integers."""
    if series.dtype.kind not in "iuf" or not series.count():
        return False
    return bool(series.max() >= LONG or series.min() <= -LONG)


def kind_of(series: pd.Series) -> Kind:
    """The kind of the values in a column from `as_series`."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "factor"
    if not types.is_object_dtype(series.dtype):
        return _BY_DTYPE.get(series.dtype.kind, "text")
    if types.infer_dtype(series, skipna=True) == "string":
        return "text"
    classes = set(map(type, series.dropna()))
    for kind, accepted in _BY_CLASS:
        if all(issubclass(found, accepted) for found in classes):
            return kind
    nested = any(issubclass(found, list | dict | set | np.ndarray) for found in classes)
    return "nested" if nested else "text"


def plain(x: Any) -> tuple[Kind, pd.Series]:
    """A column's kind, and the column in that kind's form.

    Numbers are floats. Integers with gaps are numbers, unless they are long. Times and durations
    have pandas' own types, apart from times with no one named zone, which stay objects.
    """
    series = as_series(x)
    kind = kind_of(series)
    if isinstance(series.dtype, np.dtype) and series.dtype in _PLAIN:
        return kind, series
    objects = types.is_object_dtype(series.dtype)
    if kind == "integer" and not objects and not series.hasnans:
        return kind, series.astype(np.uint64 if series.dtype.kind == "u" else np.int64)
    if kind in ("integer", "number"):
        floats = pd.Series(series.to_numpy(dtype=float, na_value=np.nan), series.index, copy=False)
        if kind == "number" and not objects:
            return kind, floats
        if is_long(floats) and (not objects or _are_exact(series)):
            return "integer", exact_integers(series)
        if kind == "integer" and not series.hasnans:
            return kind, series.astype(np.int64)
        return "number", floats
    if kind == "logical":
        return kind, series.astype("boolean" if series.hasnans else bool)
    if kind == "duration" and objects:
        return kind, pd.to_timedelta(series)
    return kind, _from_datetimes(series) if kind == "time" and objects else series


def _are_exact(objects: pd.Series) -> bool:
    """Whether these are integers, as a database's identifiers of type DECIMAL(38, 0) are."""
    return all(
        isinstance(x, numbers.Integral)
        or (isinstance(x, decimal.Decimal) and x.is_finite() and x == x.to_integral_value())
        for x in objects.dropna()
    )


def exact_integers(series: pd.Series) -> pd.Series:
    """Whole numbers of any type, with every digit: in 64 bits if they fit, and else as objects."""
    if series.dtype.kind in "iu":
        return series
    values = [None if gap else int(x) for x, gap in zip(series, series.isna(), strict=True)]
    fits = all(x is None or -(2**63) <= x < 2**63 for x in values)
    dtype = ("Int64" if series.hasnans else np.int64) if fits else object
    return pd.Series(values, series.index, dtype)


def joined_integers(parts: Sequence[pd.Series]) -> pd.Series | None:
    """The parts of a column of numbers end to end, if floats would merge some of its integers."""
    if not any(kind_of(x) == "integer" and is_long(x.astype(float)) for x in parts):
        return None
    if any(x.count() and (x.dropna() % 1 != 0).any() for x in parts):
        return None
    return exact_integers(pd.concat([x.astype(object) for x in parts]))


def _from_datetimes(objects: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(objects.to_numpy())
    # Equal instants of two zones count as one value, so with any zone each row is looked at.
    zoned = any(getattr(x, "tzinfo", None) for x in distinct)
    zones = (getattr(x, "tzinfo", None) for x in (objects.dropna() if zoned else distinct))
    names = {zone_name(zone) if zone else "" for zone in {id(x): x for x in zones}.values()}
    if len(names) > 1 or None in names:
        return objects
    times = pd.Series(
        np.append(utc_times(distinct), np.datetime64("NaT", "us"))[codes], objects.index
    )
    zone = names.pop()
    return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times


def utc_times(times: Iterable[Any]) -> Any:
    """Dates and times of any class as NumPy's, in UTC if they have a zone."""
    if isinstance(times, pd.Series) and times.dtype.kind == "M":
        return (times if times.dt.tz is None else times.dt.tz_convert(None)).to_numpy()
    stamps = (pd.Timestamp(None if pd.isna(x) else x) for x in times)
    return np.array([x.asm8.astype("M8[us]") for x in stamps], dtype="M8[us]")


def categorical(codes: Any, labels: Iterable[Any], ordered: bool = False) -> pd.Categorical:
    """From codes into labels that may repeat, with -1 for missing. Equal labels are one level."""
    places, levels = pd.Index(list(labels)).factorize()
    return pd.Categorical.from_codes(np.append(places, -1)[codes], levels, ordered)
