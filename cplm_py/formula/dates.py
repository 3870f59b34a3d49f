"""Dates in a formula: reading them from text, and what a time zone means for each function.

A date or time that has no zone, where it meets times that have one, is read in theirs.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._columns import utc_times
from cplm_py._times import days_of, instant_days, is_zone
from cplm_py._types import Array
from cplm_py.formula.values import (
    Days,
    Factor,
    Unusable,
    Value,
    as_labels,
    as_numbers,
    zone_of,
)

_ISO = "ISO8601"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ISO_OFFSET = re.compile(r"(?<=\d)([T ][\d:.,]+) ?(Z|[-+]\d\d(:?\d\d)?)\s*\Z")

_EVERY = slice(None)
_COMPARISONS = ("==", "!=", "<", ">", "<=", ">=", "%in%", "findInterval")
_CHOICES = ("c", "pmin", "pmax", "min", "max", "np.minimum", "np.maximum", "np.clip")
_CENTRES = ("mean", "median", "quantile", "np.mean", "np.median", "np.min", "np.max")
#: By function, which of its arguments are times if any of them is, and whether its value is one.
_TIMED: dict[str, tuple[slice, bool]] = {
    **dict.fromkeys(_COMPARISONS, (_EVERY, False)),
    **dict.fromkeys(_CHOICES, (_EVERY, True)),
    **dict.fromkeys(_CENTRES, (slice(1), True)),
    **dict.fromkeys(("+", "-"), (_EVERY, True)),
    **dict.fromkeys(("ifelse", "np.where"), (slice(1, None), True)),
    "cut": (slice(2), False),
}


def are_dates(text: Factor) -> bool:
    """Whether all of some text is dates such as 2024-12-31."""
    return bool(text.levels) and all(_ISO_DATE.match(level) for level in text.levels)


def _one_time(label: str, layout: str) -> datetime.datetime | None:
    with contextlib.suppress(ValueError):
        if layout == _ISO:
            return datetime.datetime.fromisoformat(label)
        return datetime.datetime.strptime(label, layout)
    return None


def _utc_days(labels: Sequence[str], layout: str) -> Array:
    """Text as days since 1970, in UTC unless it names an offset; NaN for what is no date."""
    try:
        times = pd.to_datetime(
            pd.Series(labels, dtype=object), format=layout, errors="coerce", utc=True
        )
    except ValueError as error:
        raise Unusable(f"The format cannot be used: {error}") from None
    days = days_of(utc_times(times))
    # In nanoseconds, pandas reaches only the years 1677 to 2262.
    for i in np.flatnonzero(np.isnan(days)).tolist():
        days[i] = days_of(utc_times([_one_time(labels[i], layout)]))[0]
    return days


def read_days(labels: Sequence[str], zone: str | None, layout: str = _ISO) -> Array:
    """Text as instants, read in a zone unless it names an offset; NaN for what is no date.

    With an empty zone the times are as written, whatever their offsets. None stands for UTC.
    """
    instants = _utc_days(labels, layout)
    if zone is None:
        return instants
    clock = instants
    placed = np.full(len(labels), "%z" in layout)
    if "%z" in layout:
        times = (_one_time(label, layout) for label in labels)
        clock = days_of(utc_times(x and x.replace(tzinfo=None) for x in times))
    elif layout == _ISO:
        placed = np.array([bool(_ISO_OFFSET.search(label)) for label in labels], dtype=bool)
        if placed.any():
            clock = _utc_days([_ISO_OFFSET.sub(r"\1", label) for label in labels], layout)
    return np.where(placed, instants, instant_days(clock, zone)) if zone else clock


def in_zone(times: Days, zone: str | None) -> Days:
    """New times as those of a column that had this zone. Empty is none, and None is UTC."""
    if zone is None:
        return Days.of(times, None)
    if not zone:
        return Days.of(times.clock)
    return Days.of(times if times.zone else instant_days(times, zone), zone)


def as_date(x: Value, format: Any = _ISO, tz: Value | None = None) -> Days:
    """The day on which each time falls: in its own zone, or in `tz`."""
    zone = "" if tz is None else as_labels(tz)[0]
    if zone and not is_zone(zone):
        raise Unusable(f"{zone!r} is not a time zone, such as 'Europe/Berlin'.")
    if not isinstance(x, Factor):
        own = zone_of(x)
        return Days.of(np.floor(Days.of(as_numbers(x), own and (zone or own)).clock))
    days = Days.of(read_days(x.levels, zone, as_labels(format)[0]), zone).clock
    if (bad := np.isnan(days) & x.present()).any():
        raise Unusable(
            f"{x.levels[int(bad.argmax())]!r} is not a date of this format. Give one, such as "
            "'%d/%m/%Y'."
        )
    return Days.of(np.floor(x.spread(days)))


def in_one_zone(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of a formula, made to read its times in one zone and to pass that zone on."""
    return functools.partial(_call_in_one_zone, name, function) if name in _TIMED else function


def _call_in_one_zone(name: str, function: Callable[..., Any], *given: Any, **named: Any) -> Any:
    places, gives_times = _TIMED[name]
    zone = next(filter(None, map(zone_of, given[places])), "")
    if not zone:
        return function(*given, **named)
    arguments = list(given)
    for i in range(len(given))[places]:
        if _is_time(name, given[i], i):
            arguments[i] = in_zone(Days.of(given[i], zone_of(given[i])), zone)
    value = function(*arguments, **named)
    is_span = name == "-" and isinstance(arguments[1], Days)
    if gives_times and not is_span and isinstance(value, np.ndarray):
        return Days.of(value, zone)
    return value


def _is_time(name: str, value: Any, place: int) -> bool:
    """Whether an argument beside zoned times is a time too. Arithmetic on dates gives numbers."""
    if isinstance(value, Days) or not isinstance(value, np.ndarray):
        return isinstance(value, Days)
    if name in ("+", "-"):  # a number is a span, unless a time is taken from it
        return name == "-" and place == 0
    return name != "cut" or len(value) > 1  # one number is a count of intervals
