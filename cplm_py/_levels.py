"""The names of a factor's levels, and their order."""

from __future__ import annotations

import datetime
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from cplm_py._errors import DataError, listing
from cplm_py._numbers import format_number

_PUNCTUATION = "\t\n\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"


LOGICAL_LEVELS = ("FALSE", "TRUE")


def collation_key(text: str) -> tuple[Any, ...]:
    """Sorts as R does in an English locale: by letters, then accents, then lower case first."""
    marked = unicodedata.normalize("NFD", text)
    bare = "".join(c for c in marked if not unicodedata.combining(c))
    plain = bare.casefold().translate(
        {ord("ø"): "o", ord("æ"): "ae", ord("œ"): "oe", ord("ł"): "l", ord("đ"): "d"}
    )
    letters = [_PUNCTUATION.find(c) - 100 if c in _PUNCTUATION else ord(c) for c in plain]
    return letters, marked.casefold(), [c.isupper() for c in bare], text


def label_of(x: Any) -> str:
    """A level's name, as R would write the value."""
    if isinstance(x, bool | np.bool_):
        return LOGICAL_LEVELS[int(x)]
    if isinstance(x, float | np.floating):
        if float(x).is_integer() and (abs(float(x)) < 1e5 or x % 1000):
            return f"{x + 0.0:.0f}"
        return format_number(float(x))
    if isinstance(x, datetime.datetime):
        return str(x).removesuffix(" 00:00:00")
    return x.decode("utf-8", "replace") if isinstance(x, bytes) else str(x)


def merged_levels(name: str, lists: Iterable[tuple[str, ...]], ordered: bool) -> tuple[str, ...]:
    """The levels of a factor whose chunks declare these: a full list if there is one, or sorted."""
    lists = list(lists)
    every = {level for levels in lists for level in levels}
    longest = max(lists, key=len)
    if len(longest) == len(every) and not (
        ordered and any(x != tuple(filter(set(x).__contains__, longest)) for x in lists)
    ):
        return longest
    if ordered:
        raise DataError(
            f"Column {name} is an ordered factor, but its chunks do not agree on its levels "
            f"({listing(longest)}). Give every chunk the same categories."
        )
    try:
        return tuple(sorted(every, key=lambda level: (float(level), level)))
    except ValueError:
        return tuple(sorted(every, key=collation_key))
