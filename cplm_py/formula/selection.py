"""Evaluate a model's variables and arguments, and choose the rows that are kept."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import DataError, listing, rows_phrase, warn
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import names_in
from cplm_py.formula.table import check_alignment, to_value
from cplm_py.formula.values import (
    Columns,
    Factor,
    Logical,
    Unusable,
    Value,
    as_numbers,
    is_missing,
)


def argument_value(name: str, given: Any, evaluator: Evaluator) -> Value:
    """An argument such as `weights`: an expression over the data, an array, or one number."""
    table = evaluator.table
    if isinstance(given, str):
        value = evaluator.evaluate(parse(given), given)
    else:
        check_alignment(given, table.index, name)
        value = to_value(given.copy() if hasattr(given, "copy") else given, name)
    if value is not None and len(value) == 1 and (isinstance(given, str) or np.ndim(given) == 0):
        value = value[np.zeros(len(table), dtype=np.intp)]
    if value is None or len(value) != len(table):
        raise DataError(
            f"{name} has {0 if value is None else len(value):,} values, but the data have "
            f"{len(table):,} rows."
        )
    found: Value = value
    return found


def numbers_of(value: Value, what: str) -> Array:
    """A variable that must be numeric."""
    try:
        return as_numbers(value)
    except Unusable:
        if isinstance(value, Factor):
            raise DataError(
                f"{what} must be numeric, but it holds text or categories: "
                f"{listing(map(repr, value.levels))}."
            ) from None
        raise DataError(f"{what} must be one column.") from None


def _subset_mask(given: Any, evaluator: Evaluator) -> BoolArray:
    index = evaluator.table.index
    if isinstance(given, pd.Index) and given.dtype != bool:
        if (
            not given.isin(index).all()
            or given.has_duplicates
            or index.isin(given).sum() != len(given)
        ):
            raise DataError("subset is an Index, so each of its labels must name one row, once.")
        return np.asarray(index.isin(given))
    value = None if isinstance(given, str) else to_value(given, "subset")
    if value is None or isinstance(value, Logical):
        if isinstance(value := argument_value("subset", given, evaluator), Logical):
            return np.asarray(value.values == 1)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        mask = np.isin(np.arange(len(index)), value)
        if (
            index.dtype.kind in "iu"
            and np.isin(value, index).all()
            and (index.isin(value) != mask).any()
        ):
            raise DataError(
                "subset's integers could be row labels or positions, which here differ. Give "
                "pd.Index(labels), or true or false for each row."
            )
        if mask.sum() == len(value):
            return mask
    raise DataError(
        "subset must be true or false for each row, such as 'x == 1', an Index of row labels, or "
        "distinct row positions from 0."
    )


@dataclass(frozen=True, eq=False)
class Selection:
    """Variables and arguments on the rows that are kept, before any is coded as columns."""

    evaluator: Evaluator
    rows: IntArray | slice
    incomplete: IntArray
    values: dict[str, Value]
    arguments: dict[str, Value]
    weightless: IntArray  # the positions of the rows that were dropped for a weight of zero

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.evaluator.table.index[self.rows]

    def weightless_counts(self, responses: Sequence[str]) -> tuple[int, int]:
        """How many rows have no weight, and how many of those have a positive first response."""
        if not len(self.weightless) or not responses:
            return len(self.weightless), 0
        y = self.evaluator.variable(responses[0])[self.weightless]
        return len(y), int(np.sum(y > 0)) if isinstance(y, np.ndarray) else 0

    @classmethod
    def of(
        cls,
        evaluator: Evaluator,
        labels: Iterable[str],
        arguments: Mapping[str, Any],
        subset: Any = None,
        na_action: str = "omit",
        training: bool = True,
    ) -> Selection:
        """Evaluate on the whole table, as R does, and then drop rows once, by position."""
        table = evaluator.table
        values = {label: evaluator.variable(label) for label in labels}
        given = {name: argument_value(name, x, evaluator) for name, x in arguments.items()}
        wanted = (
            np.ones(len(table), dtype=bool) if subset is None else _subset_mask(subset, evaluator)
        )
        weightless = np.empty(0, dtype=np.intp)
        if training and "weights" in given:
            weights = numbers_of(given["weights"], "weights")
            if (bad := wanted & ((weights < 0) | np.isinf(weights))).any():
                raise DataError(f"weights is negative or infinite in {table.where(bad)}.")
            weightless = np.flatnonzero(wanted & (weights == 0))
            wanted &= weights != 0
        incomplete = np.zeros(len(table), dtype=bool)
        texts = {
            **{label: label for label in values},
            **{name: x for name, x in arguments.items() if isinstance(x, str)},
        }
        for name, value in (*values.items(), *given.items()):
            if not (missing := is_missing(value) & wanted).any():
                continue
            if na_action == "fail":
                raise DataError(
                    f"{name} is missing in {table.where(missing)}, and na_action is 'fail'."
                )
            incomplete |= missing
            if name in texts:
                _warn_if_made_missing(texts[name], missing, evaluator)
        kept = wanted & ~incomplete
        if not kept.all():
            values, given = (
                {name: x[kept] for name, x in found.items()} for found in (values, given)
            )
        rows = slice(None) if kept.all() else np.flatnonzero(kept)
        return cls(evaluator, rows, np.flatnonzero(incomplete), values, given, weightless)


def _warn_if_made_missing(text: str, missing: BoolArray, evaluator: Evaluator) -> None:
    for name in names_in(parse(text)):
        if name in evaluator.columns:
            missing = missing & ~is_missing(evaluator.columns[name])
    if missing.any():
        warn(
            f"{text} is undefined in {evaluator.table.where(missing)} whose inputs are present. "
            "They count as missing."
        )


def check_finite(value: Value, label: str, index: pd.Index) -> None:
    """Refuse an infinite number."""
    if isinstance(value, Factor | Logical):
        return
    bad = (
        np.isinf(value.values).any(axis=1)
        if isinstance(value, Columns)
        else np.isinf(np.asarray(value))
    )
    if bad.any():
        hint = (
            " The log of zero is one cause: drop such rows with subset=." if "log" in label else ""
        )
        raise DataError(f"{label} is infinite in {rows_phrase(index[bad])}.{hint}")
