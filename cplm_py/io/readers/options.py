"""The arguments of `read_data` that say how a file is to be read."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from cplm_py._arguments import choice, whole
from cplm_py._errors import ArgumentError

#: The arguments for any file whose cells have no types: delimited text, or a worksheet.
CELL_OPTIONS = ("decimal", "thousands", "skip", "names", "na_values", "text", "nrows")
_MOST_SKIPPED = 10**12


def strings(name: str, given: Any) -> tuple[str, ...] | None:
    """An argument that is one string or a list of them. Numbers count as their text."""
    if given is None:
        return None
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if isinstance(given, Mapping) or not all(isinstance(x, str | int | float) for x in items):
        raise ArgumentError(f"{name} must be a string or a list of strings, not {given!r}.")
    return tuple(map(str, items))


@dataclass(frozen=True)
class ReadOptions:
    """None leaves the matter to the file."""

    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip: int | None = None
    nrows: int | None = None
    names: tuple[str, ...] | None = None
    na_values: tuple[str, ...] | None = None
    text: tuple[str, ...] | None = None
    sheet: str | int | None = None
    table: str | None = None
    #: Columns that a fitted model knows as text. Unlike `text`, they need not be in the file.
    labels: tuple[str, ...] = ()

    @classmethod
    def parse(cls, arguments: Mapping[str, Any]) -> ReadOptions:
        """From the arguments of `read_data`, checked."""
        given = {f.name: x for f in fields(cls) if (x := arguments.get(f.name)) is not None}
        sep = given.get("sep", ",")
        if not (isinstance(sep, str) and len(sep) == 1 and sep.isascii()) or sep in '"\r\n\0':
            raise ArgumentError(f"sep must be one character, such as ';' or '\\t', not {sep!r}.")
        choice("decimal", given.get("decimal", "."), ".,")
        choice("thousands", given.get("thousands", ","), ",. '")
        if given.get("decimal", "") == given.get("thousands"):
            raise ArgumentError("decimal and thousands must differ.")
        try:
            "".encode(codecs.lookup(given.get("encoding", "utf-8")).name)
        except (LookupError, TypeError):
            raise ArgumentError(
                f"encoding must be a name such as 'cp1252', not {given['encoding']!r}."
            ) from None
        if "skip" in given:
            given["skip"] = whole("skip", given["skip"], 0, _MOST_SKIPPED)
        if "nrows" in given:
            given["nrows"] = whole("nrows", given["nrows"])
        if not isinstance(given.get("sheet", ""), str):
            given["sheet"] = whole("sheet", given["sheet"])
        for name in {"names", "na_values", "text"} & set(given):
            given[name] = strings(name, given[name])
        return cls(**given)

    def allow(self, file: str, kind: str, valid: Iterable[str]) -> None:
        """Refuse an argument that has no meaning for this kind of file."""
        for name, value in vars(self).items():
            if value is not None and name not in (*valid, "labels"):
                raise ArgumentError(f"{name} does not apply to {file}, which is {kind}.")
