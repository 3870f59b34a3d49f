"""Data frames in R's own files, RData and RDS."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError, DataError, listing, suggestion


def _floats(numbers: Any) -> Any:
    return np.ma.filled(np.ma.asarray(numbers).astype(float), np.nan) + 0.0


def _times(unit: str) -> Any:
    def constructor(counts: Any, attributes: Any) -> Any:
        return pd.to_datetime(_floats(counts), unit=unit).to_numpy()

    return constructor


def _big_integers(bits: Any, attributes: Any) -> Any:
    """bit64's integers, which R keeps in the bytes of doubles. The least of them is NA."""
    numbers = np.asarray(bits, dtype=np.float64).view(np.int64)
    missing = numbers == np.iinfo(np.int64).min
    return np.where(missing, np.nan, numbers) if missing.any() else numbers


def _factors(ordered: bool) -> Any:
    def constructor(codes: Any, attributes: Any) -> Any:
        # addNA() makes NA a level, whose rows are kept, and R's coefficients call it NA.
        levels = ["NA" if x is None else str(x) for x in attributes["levels"]]
        return pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, pd.Index(levels), ordered)

    return constructor


def _calendar_times(parts: Any, attributes: Any) -> Any:
    """POSIXlt, which counts years from 1900 and months from 0."""
    year, month, day, hour, minute, second = (
        _floats(parts[x]) for x in ("year", "mon", "mday", "hour", "min", "sec")
    )
    days = pd.to_datetime({"year": year + 1900, "month": month + 1, "day": day})
    return (days + pd.to_timedelta(3600 * hour + 60 * minute + second, "s")).to_numpy()


def _flattened(name: str, column: Any) -> dict[str, Any]:
    """A column that is a matrix, as scale() gives, or a frame, under the names of write.csv."""
    if getattr(column, "ndim", 1) != 2:
        return {name: column}
    if isinstance(column, pd.DataFrame):
        parts = {label: x.array for label, x in column.items()}
    else:
        named = hasattr(column, "coords") and column.dims[1] in column.coords
        labels = column[column.dims[1]].values if named else range(1, column.shape[1] + 1)
        parts = dict(zip(labels, getattr(column, "values", column).T, strict=True))
    return {name if len(parts) == 1 else f"{name}.{label}": x for label, x in parts.items()}


def _data_frame(columns: Any, attributes: Any) -> Any:
    import rdata

    flat = {key: x for item in columns.items() for key, x in _flattened(*item).items()}
    return rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](flat, attributes)


def _chosen(path: Path, content: Any, name: str | None) -> pd.DataFrame:
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(key): x for key, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise DataError(f"{path} holds no data frame.")
    names = listing(map(repr, frames), 20)
    if name is None and len(frames) > 1:
        raise DataError(f"{path} holds several data frames ({names}). Give read_data table=.")
    if name is not None and name not in frames:
        raise ArgumentError(
            f"{path} has no data frame {name!r}, only {names}.{suggestion(name, frames)}"
        )
    return frames[name or next(iter(frames))]


def read_r(path: Path, name: str | None = None) -> pd.DataFrame:
    """The data frame of this name, or the only one, with its factors' levels and its row names."""
    import rdata

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _data_frame,
        "POSIXlt": _calendar_times,
        "factor": _factors(False),
        "ordered": _factors(True),
        "Date": _times("D"),
        "POSIXct": _times("s"),
        "integer64": _big_integers,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes and encodings that a file does not declare
        content = rdata.conversion.convert(rdata.parser.parse_file(path), classes)
    table = _chosen(path, content, name)
    table.columns = [str(column) for column in table.columns]
    for column, values in table.items():
        if values.dtype.kind in "iu":
            table[column] = values.astype(float if values.hasnans else "int64")
        elif values.dtype.kind == "b":
            table[column] = values.astype("boolean" if values.hasnans else bool)
    unnamed = table.index.equals(pd.RangeIndex(1, len(table) + 1))
    return table.reset_index(drop=True) if unnamed else table
