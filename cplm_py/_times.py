"""Dates and times as days since 1970, and the clocks of time zones.

Everything goes through microseconds, which reach any year and give equal times equal numbers.
"""

from __future__ import annotations

import datetime
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._types import Array

_MICROSECONDS = 86_400_000_000
#: 0001-01-01 and 9999-12-31.
FIRST_DAY = -719_162
LAST_DAY = 2_932_896
#: A zone's rules are looked up from 1679 to two days before the last, which pandas can do.
_RULED_DAYS = (-106_000, LAST_DAY - 2)
#: The name by which pandas knows this machine's zone.
_LOCAL = "tzlocal()"


def days_of(times: Any) -> Array:
    """NumPy's times or durations, in days."""
    counts = times.astype(f"{times.dtype.kind}8[us]").view(np.int64)
    return np.where(np.isnat(times), np.nan, counts / _MICROSECONDS)


def times_of(days: Array) -> Any:
    """Days as NumPy's times. Far from 1970, a double resolves only milliseconds."""
    known = np.isfinite(days)
    finite = np.where(known, days, 0.0)
    whole = np.floor(finite)
    step = np.where(np.abs(whole) < 2**15, 1, 1000)
    rest = np.rint((finite - whole) * _MICROSECONDS / step).astype(np.int64) * step
    times = (whole.astype(np.int64) * _MICROSECONDS + rest).view("M8[us]")
    return np.where(known, times, np.datetime64("NaT", "us"))


def _shifted(days: Array, move: Callable[[pd.DatetimeIndex], pd.DatetimeIndex]) -> Array:
    days = np.asarray(days)
    usual = np.abs(days) < 2 * LAST_DAY
    ruled = times_of(np.where(usual, np.clip(days, *_RULED_DAYS), np.nan))
    shift = move(pd.DatetimeIndex(ruled)).tz_localize(None).to_numpy() - ruled
    return np.where(usual, days_of(times_of(np.where(usual, days, np.nan)) + shift), days)


def clock_days(instants: Array, zone: str) -> Array:
    """What a zone's clocks show at these instants."""
    return _shifted(instants, lambda times: times.tz_localize("UTC").tz_convert(zone))


def instant_days(clock: Array, zone: str) -> Array:
    """The first instants at which a zone's clocks have reached these times."""
    summer = np.ones(len(clock), dtype=bool)
    return _shifted(
        clock, lambda times: times.tz_localize(zone, summer, "shift_forward").tz_convert("UTC")
    )


def zone_name(zone: Any) -> str | None:
    """A name from which pandas makes the same zone, such as ``Europe/Berlin`` or ``+01:00``."""
    if type(zone).__name__ == "tzlocal":
        return local_zone()
    # zoneinfo, pytz and dateutil each keep it in a place of their own.
    for attribute in ("key", "zone", "_filename"):
        if name := _known_zone(getattr(zone, attribute, None) or ""):
            return name
    if (offset := zone.utcoffset(None)) is None or offset.seconds % 60:
        return None
    return datetime.timezone(offset).tzname(None).removeprefix("UTC") or "UTC"


def is_zone(name: str) -> bool:
    """Whether pandas knows a zone of this name."""
    try:
        return pd.Timestamp(0, tz=name).tzinfo is not None
    except (LookupError, ValueError, OSError):
        return False


def _known_zone(place: str) -> str:
    """The zone that a name or one of the system's files stands for; empty if there is none."""
    name = (os.path.realpath(place) if os.path.isabs(place) else place).rpartition("zoneinfo/")[2]
    return name if is_zone(name) else ""


def local_zone() -> str:
    """This machine's zone: by its name if that can be found, so that another machine can use it."""
    return _known_zone(os.environ.get("TZ", "").removeprefix(":") or "/etc/localtime") or _LOCAL
