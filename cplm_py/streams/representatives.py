"""A few rows that stand for all: the first with each level, and those with extreme values.

A formula evaluated on them finds the levels and ranges that it would find on the whole table.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._columns import joined_integers
from cplm_py._errors import DataError, listing
from cplm_py._types import Array
from cplm_py.formula.column_types import SeenColumn
from cplm_py.formula.table import Table
from cplm_py.formula.values import (
    Columns,
    Days,
    Factor,
    Logical,
    LongIntegers,
    Value,
    as_factor,
    exact_of,
    is_missing,
    labelled,
)
from cplm_py.streams.chunk import Chunk

MAX_LEVELS = 100_000
#: What a row shows: an expression's text, and its level (a string) or value.
Fact = tuple[str, Any]


def _check_count(label: str, count: int, examples: Iterable[Any]) -> None:
    if count > MAX_LEVELS:
        raise DataError(
            f"{label} has more than {MAX_LEVELS:,} levels ({listing(map(repr, examples), 3)}), "
            "which is too many for a factor. If they are numbers held as text, convert them."
        )


def level_rows(label: str, factor: Factor) -> dict[Fact, int]:
    """A row for each level that occurs."""
    rows = np.full(len(factor.levels) + 1, -1)
    rows[factor.codes[::-1]] = np.arange(len(factor))[::-1]
    present = np.flatnonzero(rows[:-1] >= 0)
    _check_count(label, len(present), factor.levels[:4])
    return {(label, factor.levels[code]): int(rows[code]) for code in present}


def extreme_rows(label: str, x: Array) -> dict[Fact, int]:
    """Rows for the least and greatest finite values, and for each kind that is not finite."""
    finite = np.isfinite(x)
    rows = dict[Fact, int]()
    for kind, found in ((None, np.isnan(x)), (np.inf, x == np.inf), (-np.inf, x == -np.inf)):
        if found.any():
            rows[label, kind] = int(found.argmax())
    if finite.any():
        for row in (np.where(finite, x, np.inf).argmin(), np.where(finite, x, -np.inf).argmax()):
            rows[label, float(x[row])] = int(row)
    return rows


def _some(value: Value, rows: Any) -> Value:
    return value[rows].without_unused() if isinstance(value, Factor) else value[rows]


@dataclass(frozen=True, eq=False)
class ChunkRepresentatives:
    """One chunk's representatives: their raw columns and places, and which shows each fact."""

    columns: Mapping[str, Value]
    places: Sequence[str]
    facts: Mapping[Fact, int]

    @classmethod
    def of(cls, chunk: Chunk, facts: Mapping[Fact, int]) -> ChunkRepresentatives:
        """From a converted chunk, and the position in it of a row for each fact."""
        rows, among = np.unique(np.array(list(facts.values()), dtype=np.intp), return_inverse=True)
        return cls(
            {name: _some(x, rows) for name, x in chunk.table.columns.items()},
            [chunk.place(row) for row in rows],
            dict(zip(facts, among.tolist(), strict=True)),
        )


class Representatives:
    """Gathers, from chunk after chunk, the rows that show something new."""

    def __init__(self) -> None:
        self.facts: set[Fact] = set()
        self.places: list[str] = []
        self._levels: Counter[str] = Counter()
        self._parts: dict[str, list[Value]] = {}

    def add(self, offered: ChunkRepresentatives) -> None:
        """Keep the rows of the facts that are new."""
        new = {fact: row for fact, row in offered.facts.items() if fact not in self.facts}
        if not new:
            return
        self.facts.update(new)
        self._levels.update(label for label, level in new if isinstance(level, str))
        for label, count in self._levels.most_common(1):
            _check_count(label, count, (level for x, level in new if x == label))
        rows = sorted(set(new.values()))
        self.places += [offered.places[row] for row in rows]
        for name, value in offered.columns.items():
            self._parts.setdefault(name, []).append(_some(value, rows))

    def table(self, seen: Mapping[str, SeenColumn]) -> Table:
        """The rows, labelled by their places. A factor's order is left to the formula's memory."""
        columns = {name: _joined(parts, seen[name]) for name, parts in self._parts.items()}
        return Table(columns, pd.Index(self.places))


def _joined(parts: Sequence[Any], seen: SeenColumn) -> Value:
    """Parts of a column, end to end. One that is all missing may be of any type."""
    if seen.kind in ("text", "factor"):
        codes = []
        labels = list[str]()
        for factor in map(as_factor, parts):
            codes.append(factor.spread(len(labels) + np.arange(len(factor.levels)), -1))
            labels += factor.levels
        return labelled(np.concatenate(codes), labels, sort=True, text=True)
    if isinstance(parts[0], Columns):
        return Columns(np.concatenate([x.values for x in parts]), parts[0].names)
    numbers = np.concatenate(
        [
            np.full(len(x), np.nan) if isinstance(x, Factor) else getattr(x, "values", x)
            for x in parts
        ]
    )
    if seen.kind == "logical":
        return Logical(numbers)
    if any(isinstance(x, Days) for x in parts):
        return Days.of(numbers, seen.zone)
    if not seen.integer:
        exact = (np.full(len(x), np.nan) if is_missing(x).all() else exact_of(x) for x in parts)
        if (integers := joined_integers(list(map(pd.Series, exact)))) is not None:
            return LongIntegers.of(integers)
    return numbers if seen.integer else numbers.astype(float)
