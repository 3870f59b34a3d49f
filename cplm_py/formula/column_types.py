"""The type of a column that is seen a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cplm_py._errors import DataError
from cplm_py._levels import merged_levels
from cplm_py.formula.evaluate import ColumnType
from cplm_py.formula.values import Factor, Value, is_missing, zone_of

_HOLDS = {"numeric": "numbers", "logical": "truth values", "text": "text", "factor": "text"}


@dataclass(frozen=True)
class SeenColumn:
    """What some chunks have shown of a column. `place` is empty while every value is missing."""

    kind: str
    place: str
    declared: tuple[tuple[str, ...], ...]  # each distinct list of a factor's levels
    ordered: bool
    integer: bool
    span: tuple[float, float, float] | None  # these two as in `ColumnType`
    whole: bool
    count: int  # of the values that are present
    zone: str

    @classmethod
    def of(cls, value: Value, place: Callable[[int], str]) -> SeenColumn:
        """From one chunk, with a function that says where a row is."""
        found = ColumnType.of(value)
        present = ~is_missing(value)
        where = ""
        if present.any():
            row = int(present.argmax())
            if isinstance(value, Factor):  # among numbers held as text, the word is to blame
                words = np.isnan(pd.to_numeric(list(value.levels), errors="coerce").astype(float))
                word = value.spread(words, False)
                row = int(word.argmax()) if word.any() else row
                where = f" ({value.levels[value.codes[row]][:60]!r})"
            where = place(row) + where
        integer = not len(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "iu")
        count = int(present.sum())
        declared = (found.levels,) if found.levels else ()
        return cls(
            found.kind,
            where,
            declared,
            found.ordered,
            integer,
            found.span,
            found.whole or found.span is None,
            count,
            zone_of(value),
        )

    @property
    def _holds(self) -> str:
        return f"times of the zone {self.zone}" if self.zone else _HOLDS[self.kind]

    def merged(self, later: SeenColumn, name: str) -> SeenColumn:
        """What both have shown. Numbers in one and text in the other are an error."""
        if self.place and later.place and self._holds != later._holds:
            raise DataError(
                f"Column {name} changes type: it holds {self._holds} in {self.place}, but "
                f"{later._holds} in {later.place}."
            )
        base = self if self.place or not later.place else later
        return replace(
            base,
            kind="text" if later.place and later.kind == "text" else base.kind,
            declared=tuple(dict.fromkeys(self.declared + later.declared)),
            ordered=self.ordered or later.ordered,
            integer=self.integer and later.integer,
            span=self._joint_span(later),
            whole=self.whole and later.whole,
            count=self.count + later.count,
        )

    def _joint_span(self, later: SeenColumn) -> tuple[float, float, float] | None:
        if self.span is None or later.span is None:
            return self.span or later.span
        lows, means, highs = zip(self.span, later.span, strict=True)
        return min(lows), float(np.average(means, weights=[self.count, later.count])), max(highs)

    def column_type(self, name: str) -> ColumnType:
        """The type that the whole column has."""
        if self.kind != "factor" or not self.declared:
            return ColumnType(self.kind, span=self.span, whole=self.whole, zone=self.zone)
        levels = merged_levels(name, self.declared, self.ordered)
        return ColumnType("factor", levels, self.ordered, zone=self.zone)
