"""Data frames and matrices in R's own files, RData and RDS."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._columns import categorical, is_long
from cplm_py._errors import ArgumentError, DataError, listing, suggestion, warn
from cplm_py._times import FIRST_DAY, LAST_DAY, days_of, instant_days, is_zone, local_zone, times_of
from cplm_py._types import Array
from cplm_py.io.readers.decoding import guessed_encoding, open_bytes
from cplm_py.io.readers.header import distinct_names
from cplm_py.io.readers.r_objects import (
    COMPLEX,
    INTEGER,
    LIST,
    LOGICAL,
    NA_INTEGER,
    RAW,
    REAL,
    TEXT,
    RFile,
    RObject,
)

_VECTORS = (LOGICAL, INTEGER, REAL, COMPLEX, TEXT, RAW)
_UTC = ("UTC", "GMT", "Etc/UTC", "Etc/GMT")
_DAY = 86_400


def read_r(path: Path, name: str | None = None, encoding: str | None = None) -> pd.DataFrame:
    """The table of this name, or the only one, with its factors' levels and its row names."""
    with open_bytes(path) as file:
        content = file.read()
    try:
        reader = _Reader(path, RFile(content), encoding)
        table = reader.table(reader.chosen(name))
    except RecursionError:
        raise DataError(
            f"{path} holds an object that is nested too deeply to be read. In R, save the data "
            "frame alone with saveRDS()."
        ) from None
    # A time with no zone is the same as one in UTC, unless it meets another zone.
    zones = {x: str(dtype.tz) for x, dtype in table.dtypes.items() if hasattr(dtype, "tz")}
    if set(zones.values()) <= set(_UTC):
        for column in zones:
            table[column] = table[column].dt.tz_localize(None)
    return table


def _is_frame(item: RObject) -> bool:
    return item.type == LIST and (
        "row.names" in item.attributes or "data.frame" in item.get("class")
    )


def _is_matrix(item: RObject) -> bool:
    return item.type in _VECTORS and len(item.get("dim")) == 2


def _floats(item: RObject) -> Array:
    if item.type == REAL:
        return np.where(np.isnan(item.values), np.nan, item.values)  # NA is a signalling NaN
    return np.where(item.values == NA_INTEGER, np.nan, item.values)


class _Reader:
    """Turns the objects of one file into pandas' columns."""

    def __init__(self, path: Path, file: RFile, encoding: str | None) -> None:
        self.path = path
        self.file = file
        self.encoding = encoding

    def _decoded(self, content: bytes) -> str | None:
        for name in [self.encoding] if self.encoding else [self.file.encoding, "utf-8"]:
            with contextlib.suppress(UnicodeError, LookupError):
                return content.decode(name or "utf-8")
        return None

    @functools.cached_property
    def _code_page(self) -> str:
        words = [x for x in self.file.unmarked if self._decoded(x) is None]
        if self.encoding:
            raise DataError(f"{self.path} is not valid {self.encoding}. Give another encoding=.")
        return guessed_encoding(self.path, words)

    def _text(self, strings: Iterable[Any]) -> list[Any]:
        return [
            (self._decoded(x) or x.decode(self._code_page, "replace")) if type(x) is bytes else x
            for x in strings
        ]

    def _labels(self, item: RObject, attribute: str) -> list[str]:
        return ["NA" if x is None else str(x) for x in self._text(item.get(attribute))]

    def _tables(self, item: RObject, prefix: str, depth: int) -> Iterator[tuple[str, RObject, int]]:
        """The tables within a list, each with the name by which R reaches it, and its depth."""
        names = self._labels(item, "names")
        for i, part in enumerate(item.values or ()):
            name = f"{prefix}[[{i + 1}]]"
            if names and names[i] and names[i] not in names[:i]:
                name = f"{prefix}${names[i]}" if prefix else names[i]
            if _is_frame(part) or _is_matrix(part):
                yield name, part, depth
            elif part.type == LIST:
                yield from self._tables(part, name, depth + 1)

    def chosen(self, name: str | None) -> RObject:
        """The table of this name. With none, the outermost data frame, or failing that matrix."""
        root = self.file.root
        if _is_frame(root) or _is_matrix(root):
            found = [(self.path.stem, root, 0)]
        elif self.file.is_workspace or root.type == LIST:
            found = list(self._tables(root, "", 0))
        else:
            found = []
        if not found:
            raise DataError(
                f"{self.path} holds no data frame or matrix. In R, make one with as.data.frame(), "
                "and save it with saveRDS()."
            )
        tables = {key: item for key, item, _ in found}
        if name is None:
            ranks = {key: (depth, _is_matrix(item)) for key, item, depth in found}
            best = min(ranks.values())
            keys = [key for key in tables if ranks[key] == best]
        else:
            wanted = re.sub(r"\[\[(['\"])(.*?)\1\]\]", r"$\2", name).replace("`", "").lstrip("$")
            keys = [name] if name in tables else [x for x in tables if x == wanted]
            keys = keys or [x for x in tables if x.endswith(f"${wanted}")]
        if not keys:
            raise ArgumentError(
                f"{self.path} has no data frame {name!r}, only "
                f"{listing(map(repr, tables), 20)}.{suggestion(name, tables)}"
            )
        if len(keys) > 1:
            what = "data frames" if _is_frame(tables[keys[0]]) else "matrices"
            raise DataError(
                f"{self.path} holds several {what} ({listing(map(repr, keys), 20)}). Give "
                "read_data table=."
            )
        return tables[keys[0]]

    def table(self, item: RObject) -> pd.DataFrame:
        """A data frame or a matrix."""
        if _is_matrix(item):
            columns = self._matrix_columns(item, "", "V")
            count = item.get("dim")[0]
            labels = next(iter(item.get("dimnames")), None)
        else:
            columns = self._frame_columns(item)
            labels = item.attributes.get("row.names")
            count = len(columns[0][1]) if columns else 0
        names = distinct_names([name for name, _ in columns])
        arrays = dict(zip(names, (values for _, values in columns), strict=True))
        return pd.DataFrame(arrays, self._index(labels, count))

    def _index(self, labels: RObject | None, count: int) -> pd.Index:
        if labels is None or labels.values is None or len(labels.values) != count:
            return pd.RangeIndex(count)
        if labels.type == TEXT:
            return pd.Index(self._text(labels.values))
        # Rows that are only numbered are stored as NA and their count.
        if NA_INTEGER in labels.values or np.array_equal(labels.values, 1 + np.arange(count)):
            return pd.RangeIndex(count)
        return pd.Index(labels.values.astype(np.int64))

    def _frame_columns(self, frame: RObject) -> list[tuple[str, Any]]:
        """A column that is a matrix, as scale() gives, or a frame, has the names of write.csv."""
        names = self._labels(frame, "names") or [""] * len(frame.values)
        columns = []
        for name, item in zip(names, frame.values, strict=True):
            if _is_frame(item):
                parts = self._frame_columns(item)
            elif item.type in _VECTORS and len(item.get("dim")) > 1:
                parts = self._matrix_columns(item, name, "")
            else:
                parts = [("", self._column(item, name))]
            columns += [(name if len(parts) == 1 else f"{name}.{x}", y) for x, y in parts]
        return columns

    def _matrix_columns(self, matrix: RObject, name: str, stem: str) -> list[tuple[str, Any]]:
        rows, *others = map(int, matrix.get("dim"))
        values = self._column(matrix, name)
        dimnames = matrix.get("dimnames")
        labels = self._text(dimnames[1].values or ()) if len(dimnames) == 2 else []
        labels = labels or [""] * int(np.prod(others))
        return [
            (label or f"{stem}{j + 1}", values[j * rows : (j + 1) * rows])
            for j, label in enumerate(labels)
        ]

    def _column(self, item: RObject, name: str) -> Any:
        classes = item.get("class")
        if "factor" in classes:
            codes = np.nan_to_num(_floats(item)).astype(np.intp) - 1
            # addNA() makes NA a level, whose rows are kept, and R's coefficients call it NA.
            return categorical(codes, self._labels(item, "levels"), "ordered" in classes)
        if "POSIXlt" in classes:
            return self._calendar_times(item)
        if "Date" in classes and item.type != TEXT:
            return times_of(self._within_years(_floats(item), name))
        if "POSIXct" in classes:
            return self._zoned_times(item, name)
        if "integer64" in classes:
            return _big_integers(item)
        if item.type == TEXT:
            return pd.array(self._text(item.values), dtype="string")
        if item.type == LIST:
            cells: list[Any] = [
                self._column(x, name) if x.type in _VECTORS else [] for x in item.values
            ]
            return pd.Series(map(list, cells), dtype=object).array
        if item.type not in _VECTORS:
            raise DataError(
                f"Column {name} of {self.path} is of a kind that only R can read. In R, make it a "
                "plain vector, and save the data frame again with version = 2."
            )
        if item.type in (COMPLEX, RAW):
            return item.values
        numbers = _floats(item)
        gaps = np.isnan(numbers)
        if item.type == LOGICAL:
            return pd.arrays.BooleanArray(numbers != 0, gaps) if gaps.any() else numbers != 0
        return numbers if item.type == REAL or gaps.any() else item.values.astype(np.int64)

    def _within_years(self, days: Array, name: str, zone: str = "UTC") -> Array:
        """pandas has no infinite date, so the first and last days of the calendar stand in."""
        beyond = np.abs(days) > 2 * LAST_DAY
        if not beyond.any():
            return days
        warn(
            f"Column {name} of {self.path} holds {beyond.sum():,} infinite date(s), which were "
            "read as 9999-12-31, or 0001-01-01 if negative."
        )
        first, last = instant_days(np.array([FIRST_DAY, LAST_DAY], dtype=float), zone)
        return np.where(beyond, np.where(days > 0, last, first), days)

    def _zoned_times(self, item: RObject, name: str) -> Any:
        """POSIXct. As in R, times that name no zone are in that of the machine that reads them."""
        zone = next(iter(self._labels(item, "tzone")), "") or local_zone()
        if not is_zone(zone):
            warn(f"Column {name} of {self.path} has the unknown zone {zone!r}, so it is in UTC.")
            zone = "UTC"
        times = times_of(self._within_years(_floats(item) / _DAY, name, zone))
        return pd.DatetimeIndex(times).tz_localize("UTC").tz_convert(zone).array

    def _calendar_times(self, item: RObject) -> Any:
        """POSIXlt, which holds what the clock shows, with years from 1900 and months from 0."""
        second, minute, hour, day, month, year = map(_floats, item.values[:6])
        months = 12 * (year - 70) + month
        starts = days_of(np.nan_to_num(months).astype(np.int64).view("M8[M]"))
        days = starts + day - 1 + (3600 * hour + 60 * minute + second) / _DAY
        return times_of(np.where(np.isnan(months), np.nan, days))


def _big_integers(item: RObject) -> Any:
    """bit64's integers, which R keeps in the bytes of doubles. The least of them is NA."""
    numbers = item.values.view(np.int64)
    gaps = numbers == np.iinfo(np.int64).min
    if not gaps.any():
        return numbers
    integers = pd.Series(pd.arrays.IntegerArray(numbers, gaps))
    return integers.array if is_long(integers) else np.where(gaps, np.nan, numbers)
