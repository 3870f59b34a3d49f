"""The functions of a formula that read text."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._types import Array
from cplm_py.formula.dates import as_date, read_days
from cplm_py.formula.values import (
    Days,
    Factor,
    Logical,
    Unusable,
    Value,
    as_factor,
    as_labels,
    as_scalar,
    as_whole,
    is_missing,
    labelled,
    zone_of,
)

_TRUTHS = {"TRUE": 1.0, "FALSE": 0.0}


def constants_like(other: Value, text: Factor) -> Value:
    """Text that is set against numbers, dates or truth values, read as those."""
    if is_missing(other).all():  # such as a chunk of a text column with nothing in it
        return np.zeros(len(text))
    if isinstance(other, Logical):
        read = np.array([_TRUTHS.get(level.upper(), np.nan) for level in text.levels])
    else:
        read = np.asarray(pd.to_numeric(list(text.levels), errors="coerce"), dtype=float)
        zone = other.zone if isinstance(other, Days) else ""
        read = np.where(np.isnan(read), read_days(text.levels, zone), read)
    if (bad := np.isnan(read) & text.present()).any():
        kind = (
            "truth values"
            if isinstance(other, Logical)
            else "numbers, or dates such as '2024-12-31'"
        )
        raise Unusable(f"{text.levels[int(bad.argmax())]!r} cannot be compared with {kind}.")
    numbers = np.asarray(text.spread(read), dtype=float)
    return Days.of(numbers, zone_of(other)) if zone_of(other) else numbers


def _rewritten(x: Value, change: Callable[[str], str]) -> Factor:
    factor = as_factor(x)
    return labelled(factor.codes, map(change, factor.levels), sort=True, text=True)


def _substr(x: Value, start: Value, stop: Value) -> Factor:
    first = as_whole(start, "start", 1, 10**6)
    last = as_whole(stop, "stop", 0, 10**6)
    return _rewritten(x, lambda level: level[first - 1 : last])


def _nchar(x: Value) -> Array:
    factor = as_factor(x)
    return np.asarray(factor.spread([float(len(level)) for level in factor.levels]), dtype=float)


def _grepl(pattern: Value, x: Value, ignore_case: Any = False, fixed: Any = False) -> Logical:
    wanted = as_labels(pattern)
    factor = as_factor(x)
    if len(wanted) != 1 or "[:" in wanted[0]:
        raise Unusable("grepl() takes one pattern, in the syntax of Python's re.")
    source = re.escape(wanted[0]) if as_scalar(fixed, "fixed") else wanted[0]
    try:
        compiled = re.compile(source, re.IGNORECASE if as_scalar(ignore_case, "ignore.case") else 0)
    except re.error as error:
        raise Unusable(f"The pattern is not valid: {error}.") from None
    return Logical(
        factor.spread([float(bool(compiled.search(level))) for level in factor.levels], 0.0)
    )


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "as.Date": as_date,
    "substr": _substr,
    "grepl": _grepl,
    "nchar": _nchar,
    "toupper": lambda x: _rewritten(x, str.upper),
    "tolower": lambda x: _rewritten(x, str.lower),
}
