"""The record of how a fitter was called, and the names in the caller's scope."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cplm_py._errors import outside_frame


def caller_scope() -> Mapping[str, Any]:
    """The names visible where the user called the package."""
    frame = outside_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def name_in_scope(value: object, default: str) -> str:
    """The caller's name for an object, as R would print it."""
    return next(
        (name for name, x in caller_scope().items() if x is value and not name.startswith("_")),
        default,
    )


def is_plain(value: object) -> bool:
    """Whether a value is a short one made of numbers, strings, lists and dicts."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and is_plain(x) for key, x in value.items())
    if isinstance(value, list | tuple):
        return len(value) <= 50 and all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


@dataclass(frozen=True)
class Call:
    """A call, without its data or anything else that has a value for each row."""

    function: str
    formulas: Mapping[str, str]  # the arguments before `data`, by name
    data: str  # the caller's name for the data
    options: Mapping[str, Any] = field(default_factory=dict)  # plain values other than defaults
    #: The other arguments that were given, such as arrays, each with a name to print.
    objects: Mapping[str, str] = field(default_factory=dict)
    data_argument: str = "data"  # what the function calls its data

    def __str__(self) -> str:
        options = {
            name: f'"{x}"' if isinstance(x, str) else repr(x) for name, x in self.options.items()
        }
        shown = {**self.formulas, self.data_argument: self.data, **options, **self.objects}
        shown.pop("context", None)
        if not self.data:  # a function of a fit
            del shown["data"]
        return f"{self.function}({', '.join(f'{name} = {text}' for name, text in shown.items())})"
