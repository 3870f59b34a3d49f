"""The values that an expression can have. Numbers are plain one-dimensional arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from cplm_py._levels import LOGICAL_LEVELS, collation_key, label_of
from cplm_py._numbers import format_number
from cplm_py._times import clock_days
from cplm_py._types import Array, BoolArray, IntArray

MAX_SEQUENCE = 1_000_000
#: Rows in which, as a rule, every level of a factor has occurred.
_GLANCE = 50_000


class Unusable(Exception):
    """A function cannot use its arguments. The evaluator adds the place in the formula."""


@dataclass(frozen=True, eq=False)
class Factor:
    """Categories as codes into `levels`, with -1 for missing. Text is a factor too, marked so."""

    codes: IntArray
    levels: tuple[str, ...]
    ordered: bool = False
    text: bool = False
    contrast: Any = None  # as chosen by C()

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Factor:
        return replace(self, codes=self.codes[rows])

    def spread(self, per_level: Any, missing: Any = np.nan) -> Any:
        """Give each row its level's value."""
        return np.append(per_level, missing)[self.codes]

    def present(self) -> BoolArray:
        """Which levels occur."""
        seen = np.zeros(len(self.levels) + 1, dtype=bool)
        seen[self.codes[:_GLANCE]] = True
        if not seen[:-1].all():
            seen[self.codes[_GLANCE:]] = True
        return seen[:-1]

    def without_unused(self) -> Factor:
        """The factor with only the levels that occur."""
        return self.recoded(
            [level for level, seen in zip(self.levels, self.present(), strict=True) if seen]
        )

    def recoded(self, levels: Sequence[str], extend: bool = False) -> Factor:
        """The same rows over other levels. A level not among them is missing, or appended."""
        if tuple(levels) == self.levels:
            return self
        places = match_levels(self.levels, levels)
        if extend:
            new = np.flatnonzero(places < 0)
            places[new] = len(levels) + np.arange(len(new))
            levels = [*levels, *(self.levels[i] for i in new)]
        table = np.append(places, -1).astype(np.min_scalar_type(-len(levels) - 1))
        return replace(self, codes=table[self.codes], levels=tuple(levels))


@dataclass(frozen=True, eq=False)
class Logical:
    """Truth values as 0, 1 and NaN."""

    values: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Logical:
        return Logical(self.values[rows])


@dataclass(frozen=True, eq=False)
class Columns:
    """A numeric matrix, with the suffixes that name its columns."""

    values: Array  # (rows, columns)
    names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Columns:
        return Columns(self.values[rows], self.names)

    @classmethod
    def numbered(cls, values: Array) -> Columns:
        """With columns named 1, 2, ..."""
        return cls(values, tuple(str(i + 1) for i in range(values.shape[1])))


class _Annotated(np.ndarray[Any, np.dtype[np.float64]]):
    """Floats with something more to them, which a pickle keeps."""

    def __reduce__(self) -> Any:
        build, arguments, state = cast(tuple[Any, ...], super().__reduce__())
        return build, arguments, (state, vars(self))

    def __setstate__(self, state: Any) -> None:
        if len(state) == 2:  # an older pickle holds NumPy's own state alone
            state, more = state
            vars(self).update(more)
        super().__setstate__(state)


class Days(_Annotated):
    """Dates, as days since 1970. They are numbers in a design, and are written as dates in text.

    With a `zone` they are instants, counted in UTC, and are written as that zone's clocks show.
    It is None for a model that was saved before zones were kept, and so puts all times in UTC.
    """

    zone: str | None = ""

    @classmethod
    def of(cls, days: Any, zone: str | None = "") -> Days:
        """From plain numbers."""
        dates = np.asarray(days, dtype=float).view(cls)
        dates.zone = zone
        return dates

    def __array_finalize__(self, source: Any) -> None:
        self.zone = source.zone if isinstance(source, Days) else ""

    @property
    def clock(self) -> Array:
        """The days that a calendar and a clock show."""
        return clock_days(self, self.zone) if self.zone else np.asarray(self)


def zone_of(value: Any) -> str:
    """The zone of times that have one; otherwise empty."""
    return (value.zone or "") if isinstance(value, Days) else ""


class LongIntegers(_Annotated):
    """Identifiers that no array of integers can hold: floats in arithmetic, but exact as levels."""

    exact: Any = None  # a nullable array, or objects; None in what is computed from them

    @classmethod
    def of(cls, integers: pd.Series) -> LongIntegers:
        """From a column of integers of any type."""
        floats = integers.to_numpy(dtype=float, na_value=np.nan).view(cls)
        floats.exact = integers.values
        return floats

    def __getitem__(self, rows: Any) -> Any:
        some = super().__getitem__(rows)
        if self.exact is not None and np.ndim(some) == 1:
            some.exact = self.exact[rows]
        return some


def exact_of(numbers: Array) -> Any:
    """Numbers with every digit that they were given."""
    exact = getattr(numbers, "exact", None)
    return np.asarray(numbers) if exact is None else exact


def date_label(days: float) -> str:
    """A date as R writes it, with its time unless that is midnight."""
    if not abs(days) < 3e6:
        return format_number(days)
    return str(np.datetime64(round(days * 86400), "s")).replace("T", " ").removesuffix(" 00:00:00")


Value: TypeAlias = Array | Factor | Logical | Columns


def plain_number(label: str) -> float | None:
    """The number that a label stands for, if it is how a number is written: not '007'."""
    try:
        x = float(label)
    except ValueError:
        return None
    return x if abs(x) < 2**53 and label in (format_number(x), f"{x:.0f}", repr(x)) else None


def match_levels(labels: Sequence[str], levels: Sequence[str]) -> IntArray:
    """Each label's place among the levels, or -1. The integer 100000 matches the double 1e+05."""
    index = {level: i for i, level in enumerate(levels)}
    places = np.array([index.get(label, -1) for label in labels], dtype=np.intp)
    numeric = [
        (i, x)
        for i in np.flatnonzero(places < 0)
        if (x := plain_number(labels[int(i)])) is not None
    ]
    if numeric:
        by_number = {plain_number(level): i for i, level in enumerate(levels)}
        for i, x in numeric:
            places[i] = by_number.get(x, -1)
    return places


def labelled(codes: IntArray, labels: Iterable[str], sort: bool = False, **flags: bool) -> Factor:
    """A factor from codes into labels that may repeat."""
    labels = list(labels)
    levels = list(dict.fromkeys(labels))
    levels = sorted(levels, key=collation_key) if sort else levels
    return Factor(codes, tuple(labels), **flags).recoded(levels)


def text_of(strings: Any) -> Factor:
    """Text from an array or list, in which None and NaN are missing."""
    codes, uniques = pd.factorize(
        strings if isinstance(strings, pd.Series) else np.asarray(strings, object)
    )
    return labelled(codes, map(label_of, uniques.tolist()), sort=True, text=True)


def as_factor(value: Value) -> Factor:
    """Any vector as categories: numbers sort by value."""
    if isinstance(value, Factor):
        return value
    if isinstance(value, Logical):
        return Factor(np.nan_to_num(value.values, nan=-1).astype(np.int8), LOGICAL_LEVELS)
    if not isinstance(value, np.ndarray):
        value = as_numbers(value)
    codes, uniques = pd.factorize(exact_of(value), sort=True)
    if isinstance(value, Days):
        return labelled(codes, map(date_label, Days.of(uniques, value.zone).clock.tolist()))
    return labelled(codes, map(label_of, uniques.tolist()))


def as_numbers(value: Value | None) -> Array:
    """A vector of floats. Factors and text are refused: they have no arithmetic."""
    if value is None:
        raise Unusable("NULL stands where numbers are needed.")
    if isinstance(value, Factor):
        kind = "text" if value.text else "a factor"
        raise Unusable(
            f"This needs numbers, but got {kind}. as.numeric(as.character(x)) converts one."
        )
    if isinstance(value, Columns):
        if value.values.shape[1] != 1:
            raise Unusable("This needs one column, but got a matrix.")
        return value.values[:, 0]
    return np.asarray(value.values if isinstance(value, Logical) else value, dtype=float)


def as_scalar(value: Any, name: str) -> float:
    """One number that is not missing. Python defaults pass through."""
    numbers = np.array([value], float) if isinstance(value, int | float) else as_numbers(value)
    if len(numbers) != 1 or np.isnan(numbers[0]):
        raise Unusable(f"{name} must be one number.")
    return float(numbers[0])


def as_whole(value: Any, name: str, low: int, high: int) -> int:
    """One whole number from `low` to `high`."""
    if not (x := as_scalar(value, name)).is_integer() or not low <= x <= high:
        raise Unusable(f"{name} must be a whole number from {low} to {high}.")
    return int(x)


def as_labels(value: Value | str) -> list[str]:
    """Each element of a short vector, as text."""
    if isinstance(value, str):
        return [value]
    factor = as_factor(value)
    return [factor.levels[code] if code >= 0 else "NA" for code in factor.codes]


def is_missing(value: Value) -> BoolArray:
    """The rows in which the value is missing."""
    if isinstance(value, Factor):
        return value.codes < 0
    if isinstance(value, Columns):
        return np.asarray(np.isnan(value.values).any(axis=1))
    return np.isnan(value.values if isinstance(value, Logical) else np.asarray(value))


def common_length(*values: Value) -> int:
    """The length that the values share, apart from single ones."""
    lengths = {len(value) for value in values} - {1}
    if len(lengths) > 1:
        sizes = " and ".join(map(str, sorted(lengths)))
        raise Unusable(
            f"The lengths {sizes} do not match. To test for one of several values, use %in%."
        )
    return lengths.pop() if lengths else 1


def cross_factors(factors: Sequence[Factor], separator: str, first_slowest: bool) -> Factor:
    """Every combination of the factors' levels."""
    common_length(*factors)
    if math.prod(len(factor.levels) for factor in factors) > MAX_SEQUENCE:
        raise Unusable(f"The interaction has more than {MAX_SEQUENCE:,} levels.")
    direction = 1 if first_slowest else -1
    codes = np.zeros(1, dtype=np.intp)
    missing = np.zeros(1, dtype=bool)
    for factor in factors[::direction]:
        codes = codes * len(factor.levels) + factor.codes
        missing = missing | (factor.codes < 0)
    cells = itertools.product(*(factor.levels for factor in factors[::direction]))
    return labelled(
        np.where(missing, -1, codes), (separator.join(cell[::direction]) for cell in cells)
    )
