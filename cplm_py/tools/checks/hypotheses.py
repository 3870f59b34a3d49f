"""Linear hypotheses written as text, such as ``"2 * x = zoneB + 1"``."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from cplm_py._errors import ArgumentError, listing, pointer, suggestion
from cplm_py._types import Array

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
#: What stands where a name was expected: up to the next operator outside brackets.
_WORD = re.compile(r"(?:\([^()]*\)|[^-+*/=()])+")
_DEEPEST = 50


class _Reader:
    """Recursive descent. A linear form is its weight on each coefficient, then its constant.

    A name may hold spaces, operators and brackets, so the longest that fits is read first.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text = text
        self.names = names
        self.at = 0

    def error(self, message: str) -> ArgumentError:
        return ArgumentError(pointer(message, self.text, self.at))

    def rest(self) -> str:
        """What is left, after any spaces."""
        rest = self.text[self.at :].lstrip()
        self.at = len(self.text) - len(rest)
        return rest

    def take(self, *symbols: str) -> str:
        """The first of these symbols that comes next, or nothing."""
        rest = self.rest()
        found = next((x for x in symbols if rest.startswith(x)), "")
        self.at += len(found)
        return found

    def name(self) -> Array | None:
        rest = self.rest()
        ends = {}
        for i, name in enumerate(self.names):
            if rest[:1] in (name[:1], "`"):
                spelling = r"\s*".join(map(re.escape, "".join(name.split())))
                if match := re.match(rf"(?:`{spelling}`|{spelling})(?![\w.:])", rest):
                    ends[i] = match.end(), name in match.group()
        if not ends:
            return None
        longest = max(ends, key=lambda i: ends[i])
        self.at += ends[longest][0]
        return np.eye(1, len(self.names) + 1, longest)[0]

    def factor(self, depth: int) -> Array:
        if depth > _DEEPEST:
            raise self.error("The hypothesis is nested too deeply.")
        if (form := self.name()) is not None:
            return form
        if sign := self.take("+", "-"):
            return self.factor(depth + 1) * (-1.0 if sign == "-" else 1.0)
        if self.take("("):
            form = self.sum(depth + 1)
            if not self.take(")"):
                raise self.error("A ')' is missing.")
            return form
        if match := _NUMBER.match(self.rest()):
            self.at += match.end()
            value = float(match.group())
            if (form := self.name()) is not None:  # as in car, "2 x" is 2 * x
                return value * form
            return np.append(np.zeros(len(self.names)), value)
        if match := _WORD.match(self.rest()):
            word = match.group().strip()
            near = suggestion(word, self.names) or f" They are {listing(self.names, 10)}."
            raise self.error(f"There is no coefficient {word!r}.{near}")
        raise self.error("A coefficient or a number is missing.")

    def product(self, depth: int) -> Array:
        form = self.factor(depth)
        while operator := self.take("*", "/"):
            other = self.factor(depth)
            if operator == "*" and not form[:-1].any():
                form, other = other, form
            if other[:-1].any():
                raise self.error("The hypothesis is not linear in the coefficients.")
            if operator == "/" and not other[-1]:
                raise self.error("The hypothesis divides by zero.")
            form = form * other[-1] if operator == "*" else form / other[-1]
        return form

    def sum(self, depth: int = 0) -> Array:
        form = self.product(depth)
        while operator := self.take("+", "-"):
            form = form + self.product(depth) * (-1.0 if operator == "-" else 1.0)
        return form


def read_hypothesis(text: str, names: Sequence[str]) -> Array:
    """A row for each equation: its weights on `names`, then the value that their sum should have.

    With no ``=`` the value is zero, and ``a = b = c`` is two equations.
    """
    reader = _Reader(text, names)
    sides = [reader.sum()]
    while reader.take("==", "="):
        sides.append(reader.sum())
    if reader.rest():
        raise reader.error("Expected +, -, *, / or = here.")
    rows = np.array(sides) if len(sides) == 1 else -np.diff(sides, axis=0)
    rows[:, -1] *= -1
    if not rows[:, :-1].any(axis=1).all():
        raise ArgumentError(f"The hypothesis {text!r} says nothing about any coefficient.")
    return rows + 0.0


def write_hypothesis(row: Array, names: Sequence[str]) -> str:
    """One of `read_hypothesis`'s rows as text."""
    pieces = []
    for j in np.flatnonzero(row[:-1]).tolist():
        size = "" if abs(row[j]) == 1 else f"{abs(row[j]):g} "
        pieces.append(f"{'-' if row[j] < 0 else '+'} {size}{names[j]}")
    return f"{' '.join(pieces).removeprefix('+ ')} = {row[-1]:g}"
