"""Any of the forms of a triangle, as one wide table: origins down, and lags across."""

from __future__ import annotations

import calendar
import itertools
import os
import re
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._columns import as_series
from cplm_py._errors import ArgumentError, DataError, listing, rows_phrase, warn
from cplm_py._levels import label_of
from cplm_py.formula.table import as_table
from cplm_py.io.reading import read_data

_LONG = ("origin", "dev", "value")
_ORIGIN_NAME = re.compile(
    r"origin|accident|underwriting|^(ay|uy|uwy|year|period|x|unnamed.*)$", re.I
)
_MONTHS = {name.lower(): i for i, name in enumerate(calendar.month_abbr) if name}


def _label_key(label: Any) -> tuple[Any, ...]:
    """Orders text by any year in it, then by any month, then with its numbers as numbers."""
    text = str(label).lower()
    year = re.search(r"(?<!\d)(19|20)\d\d(?!\d)", text)
    month = next((i for name, i in _MONTHS.items() if name in text), 0)
    pieces = re.split(r"(\d+(?:\.\d+)?)", text)
    natural = [float(x) if i % 2 else x for i, x in enumerate(pieces)]
    if month and not year:  # such as Jan-19
        return 0, natural[1:2], month, natural
    return int(year[0]) if year else 0, [], month, natural


def _ordered(column: pd.Series) -> pd.Index:
    """A column's distinct labels in the order of time."""
    labels = column.drop_duplicates()
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = list(labels.sort_values())
        if column.cat.ordered or declared != sorted(declared, key=str):  # not merely alphabetical
            return pd.Index(declared)
    if any(isinstance(x, str) for x in labels):
        return pd.Index(sorted(labels, key=_label_key))
    return pd.Index(sorted(labels))


def _amounts(column: pd.Series, what: str) -> pd.Series:
    """As numbers, with NaN for a blank."""
    if column.dtype.kind not in "iuf":
        column = column.astype(object).map(lambda x: x.strip() or None if isinstance(x, str) else x)
    amounts = pd.to_numeric(column, errors="coerce").astype(float)
    if (bad := column.notna() & ~np.isfinite(amounts)).any():
        raise DataError(
            f"{what} is not a finite number in {rows_phrase(column.index[bad])}, such as "
            f"{str(column[bad].iloc[0])!r}."
        )
    return amounts


def _read(path: Any) -> pd.DataFrame:
    """A file. A first line of numbers is its header only if they are evenly spaced, as lags are."""
    try:
        frame: pd.DataFrame = read_data(path)
    except DataError as error:
        if not (header := re.search(r"skip=(\d+) if that line is the header", str(error))):
            raise
        frame = read_data(path, skip=int(header[1]))
        steps = np.diff(pd.to_numeric(frame.columns[1:], errors="coerce"))
        if not (len(steps) > 1 and steps[0] > 0 and (steps == steps[0]).all()):
            raise
    return frame


def _frame(given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    if isinstance(given, np.ndarray | list | tuple):
        if not len(given) or any(np.ndim(row) != 1 for row in given):
            raise ArgumentError("A triangle as an array needs a row for each origin.")
        frame = pd.DataFrame(itertools.zip_longest(*given)).T
        return frame.set_axis(frame.index + 1).set_axis(frame.columns + 1, axis=1)
    if isinstance(given, str | os.PathLike):
        return _read(given)
    table = as_table(given)
    return pd.DataFrame({name: as_series(table.columns[name]).array for name in table.names})


def _from_long(frame: pd.DataFrame, names: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    frame = frame.reset_index() if set(frame.index.names) & set(names.values()) else frame
    frame = frame.set_axis(map(str, frame.columns), axis=1)
    origin, dev, value = (frame[choice(role, name, frame.columns)] for role, name in names.items())
    if len(set(names.values())) < len(names):
        raise ArgumentError("origin, dev and value must name three different columns.")
    amounts = _amounts(value, f"The column {value.name}").to_numpy()
    known = ~np.isnan(amounts)
    for column in (origin, dev):
        if (blank := column.isna().to_numpy() & known).any():
            raise DataError(f"{column.name} is missing in {rows_phrase(frame.index[blank])}.")
    origins = _ordered(origin.dropna())
    lags = _ordered(dev.dropna())
    cells = origins.get_indexer(origin[known]) * len(lags) + lags.get_indexer(dev[known])
    counts = np.bincount(cells, minlength=len(origins) * len(lags))
    if (repeated := np.sum(counts > 1)) > 0:
        message = (
            f"{repeated:,} cell(s) have several rows, which are added up. If they are of "
            "different books, give one at a time."
        )
        notes.append(warn(message))
    totals = np.where(counts > 0, np.bincount(cells, amounts[known], len(counts)), np.nan)
    return pd.DataFrame(totals.reshape(len(origins), len(lags)), origins, lags)


def _holds_origins(frame: pd.DataFrame) -> bool:
    """Whether a table's first column labels its rows, as when it was read from a file."""
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.start or frame.shape[1] < 2:
        return False
    first = frame.iloc[:, 0]
    numbers = pd.to_numeric(first.astype(object), errors="coerce")
    counts_up = len(first) > 2 and bool((np.diff(numbers) == 1).all())
    return bool(_ORIGIN_NAME.search(str(first.name)) or numbers.isna().all() or counts_up)


def _from_wide(frame: pd.DataFrame, origin: Any) -> pd.DataFrame:
    if origin is not None:
        names = list(map(str, frame.columns))
        frame = frame.set_index(frame.columns[names.index(choice("origin", origin, names))])
    elif _holds_origins(frame):
        frame = frame.set_index(frame.columns[0])
    frame = frame.set_axis(frame.columns.get_level_values(-1), axis=1)
    for what, labels in (("origin", frame.index), ("lag", frame.columns)):
        if labels.has_duplicates:
            raise DataError(
                f"The {what} {listing(map(label_of, labels[labels.duplicated()].unique()))} comes "
                "more than once. For a long table, give origin=, dev= and value=."
            )
    try:
        columns = [_amounts(column, f"Lag {lag}").to_numpy() for lag, column in frame.items()]
    except DataError as error:
        raise DataError(f"{error} For a long table, give origin=, dev= and value=.") from None
    wide = pd.DataFrame(np.transpose(columns), list(frame.index), list(frame.columns))
    if list(wide.columns) == sorted(wide.columns, key=str):  # a pivot puts "12" before "3"
        return wide[_ordered(wide.columns.to_series())]
    return wide


def _from_chainladder(triangle: Any, cum: bool) -> tuple[pd.DataFrame, bool]:
    if tuple(triangle.shape[:2]) != (1, 1):
        raise DataError(
            f"The Triangle holds {triangle.shape[0]} book(s) of {triangle.shape[1]} column(s). "
            "Choose one of each, or sum them."
        )
    if triangle.is_cumulative and not cum:
        raise ArgumentError("The Triangle says that it is cumulative, but cum is False.")
    triangle = triangle.val_to_dev()
    values = np.asarray(triangle.set_backend("numpy").values[0, 0], dtype=float)
    # It stores a zero as missing, and its valuation dates tell that from the future.
    past = np.asarray(triangle.valuation <= triangle.valuation_date).reshape(
        values.shape, order="F"
    )
    values = np.where(past, np.nan_to_num(values), np.nan)
    wide = pd.DataFrame(values, list(map(str, triangle.origin)), list(triangle.development))
    return wide, cum if triangle.is_cumulative is None else bool(triangle.is_cumulative)


def wide_table(
    given: Any, origin: Any, dev: Any, value: Any, cum: bool, notes: list[str]
) -> tuple[pd.DataFrame, bool]:
    """The amounts, with NaN where there is none, and whether they are cumulative."""
    names = dict(zip(_LONG, (origin, dev, value), strict=True))
    if hasattr(type(given), "val_to_dev"):
        if any(name is not None for name in names.values()):
            raise ArgumentError("A Triangle takes no origin, dev or value.")
        return _from_chainladder(given, cum)
    frame = _frame(given)
    if frame.empty:
        raise DataError("The triangle is empty.")
    if dev is None and value is None and not set(_LONG[1:]) <= set(frame.columns):
        return _from_wide(frame, origin), cum
    names = {role: role if name is None else name for role, name in names.items()}
    return _from_long(frame, names, notes), cum
