"""The reference grid of Searle, Speed and Milliken (1980), and the weights of its rows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, number
from cplm_py._errors import ArgumentError, DataError, listing, suggestion
from cplm_py._levels import label_of
from cplm_py._numbers import format_number
from cplm_py._types import Array, IntArray
from cplm_py.formula.frame import Frame
from cplm_py.formula.table import to_value
from cplm_py.formula.values import Factor, Value, as_factor, as_numbers, is_missing, match_levels
from cplm_py.tools.margins.covariates import Covariates, columns_in, shown
from cplm_py.tools.margins.estimates import check_count

MOST_ROWS = 1_000_000
WEIGHTS = ("equal", "proportional", "outer", "cells", "flat")


@dataclass(frozen=True, eq=False)
class Axis:
    """The values that one column takes in the grid."""

    values: Value
    #: For a factor, each data row's place among the values, or -1 if its level is left out.
    codes: IntArray | None = None

    @classmethod
    def of(cls, covariates: Covariates, name: str, wanted: Any = None) -> Axis:
        """Every level, or the mean; or the values that are `wanted`."""
        column = covariates.column(name)
        levels = covariates.levels(name)
        if levels is None:
            numbers = as_numbers(column)
            ends = [numbers.argmin(), numbers.argmax()]
            paired = np.ptp(numbers) > 0 and np.isin(numbers, numbers[ends]).all()
            levels = column[ends] if paired else None
        if wanted is None:
            return cls(_mean(column)) if levels is None else cls._of_levels(column, levels)
        given = to_value(wanted, f"at[{name!r}]")
        if not len(given) or is_missing(given).any():
            raise ArgumentError(f"at[{name!r}] must hold at least one value, and no missing one.")
        if levels is not None:
            known = _labels(levels)
            labels = list(dict.fromkeys(_labels(given)))
            places = match_levels(labels, known)
            if (places >= 0).all():
                return cls._of_levels(column, levels[places])
            if isinstance(levels, Factor):
                stray = labels[int(places.argmin())]
                raise ArgumentError(
                    f"{name} has no level {stray!r}.{suggestion(stray, known)} Its levels are "
                    f"{listing(known, 10)}."
                )
        values = covariates.model.blueprint.memory.columns[name].conform(given, name)
        return cls(values[np.sort(np.unique(as_numbers(values), return_index=True)[1])])

    @classmethod
    def _of_levels(cls, column: Value, levels: Value) -> Axis:
        return cls(levels, as_factor(column).recoded(_labels(levels)).codes.astype(np.intp))


def _labels(value: Value) -> list[str]:
    factor = as_factor(value)
    return [factor.levels[code] for code in factor.codes]


def _mean(column: Value) -> Value:
    """One value that stands for a column: its mean, or the first row's if it is no number."""
    return column.mean(keepdims=True) if isinstance(column, np.ndarray) else column[:1]


@dataclass(frozen=True, eq=False)
class Grid:
    """Every combination of the axes' values. The first axis runs fastest."""

    covariates: Covariates
    axes: Mapping[str, Axis]
    given: frozenset[str]  # the columns whose values the user chose
    offset: float | None

    @classmethod
    def of(cls, covariates: Covariates, at: Any, offset: Any) -> Grid:
        """With the values in `at`, and the usual ones of the other predictors."""
        if at is not None and not isinstance(at, Mapping):
            raise ArgumentError(f"at must be a dict such as {{'x': [0, 1]}}, not {at!r}.")
        texts = [x for texts in covariates.offsets.values() for x in texts]
        exposures = columns_in(covariates.model, texts)
        wanted = {covariates.predictor(name, exposures): x for name, x in (at or {}).items()}
        names = dict.fromkeys([*covariates.predictors, *wanted])
        axes = {name: Axis.of(covariates, name, wanted.get(name)) for name in names}
        if offset is not None:
            offset = number("offset", offset)
            if covariates.parts[0] not in covariates.frame.offsets:
                raise ArgumentError("offset replaces the model's offset, and there is none.")
        return cls(covariates, axes, frozenset(wanted), offset)

    def sizes(self, names: Sequence[str]) -> list[int]:
        """How many values each of these axes has."""
        return [len(self.axes[name].values) for name in names]

    def __len__(self) -> int:
        size = math.prod(self.sizes(list(self.axes)))
        if size > MOST_ROWS:
            shape = ", ".join(f"{x} ({len(axis.values)})" for x, axis in self.axes.items())
            raise ArgumentError(
                f"The reference grid would have {size:,} rows, and the limit is {MOST_ROWS:,}: "
                f"{shape}. Keep fewer levels with at=, or use avg_predictions()."
            )
        return size

    def cells(self, names: Sequence[str]) -> IntArray:
        """Each row's combination of these axes, of which the first runs fastest."""
        every = list(self.axes)
        rows = np.arange(len(self))
        cells = np.zeros(len(rows), dtype=np.intp)
        for name in reversed(names):
            size = len(self.axes[name].values)
            cells = cells * size + rows // math.prod(self.sizes(every[: every.index(name)])) % size
        return cells

    def labels(self, names: Sequence[str]) -> pd.DataFrame:
        """The combinations of these axes, in the order of `cells`."""
        sizes = self.sizes(names)
        count = check_count(math.prod(sizes))
        places = np.unravel_index(np.arange(count), sizes, order="F") if names else ()
        columns = {x: shown(self.axes[x].values[i]) for x, i in zip(names, places, strict=True)}
        return pd.DataFrame(columns, pd.RangeIndex(count))

    def columns(self) -> dict[str, Value]:
        """The grid's rows."""
        return {name: axis.values[self.cells([name])] for name, axis in self.axes.items()}

    def frame(self, columns: Mapping[str, Value]) -> Frame:
        """The rows' frame. An offset is at its mean, unless `at` has a column of it."""
        covariates = self.covariates
        seen = covariates.frame
        spec = covariates.model.blueprint.specification
        exposures = {x: columns_in(covariates.model, y) for x, y in covariates.offsets.items()}
        columns = dict(columns)
        for name in {x for names in exposures.values() for x in names} - set(columns):
            columns[name] = _mean(covariates.column(name))[np.zeros(len(self), dtype=np.intp)]
        supplied: dict[str, Any] = {
            name: float(seen.extras[name].mean())
            for name in covariates.quantity.arguments
            if name in seen.extras
        }
        for name, text in spec.extras.items():
            if text is None and spec.offset_part(name) in exposures:
                supplied[name] = 0.0
        frame = covariates.changed(columns, supplied)
        offsets = dict(frame.offsets)
        for part in offsets:
            if self.offset is not None and part == covariates.parts[0]:
                offsets[part] = np.full(len(frame), self.offset)
            elif self.given.isdisjoint(exposures[part]):
                offsets[part] = np.full(len(frame), seen.offsets[part].mean())
        return replace(frame, offsets=offsets)

    def _counts(self, names: Sequence[str]) -> Array:
        """For each row of the grid, how many rows of the data share these factors' levels."""
        seen = self.covariates.frame
        codes = {name: axis.codes for name, axis in self.axes.items() if axis.codes is not None}
        factors = [name for name in names if name in codes]
        kept = np.ones(len(seen), dtype=bool)
        cells = np.zeros(len(seen), dtype=np.intp)
        for places in codes.values():
            kept &= places >= 0
        for name in reversed(factors):
            cells = cells * len(self.axes[name].values) + codes[name]
        totals = np.bincount(
            cells[kept], self.covariates.frequencies[kept], math.prod(self.sizes(factors))
        )
        return np.asarray(totals[self.cells(factors)], dtype=float)

    def weights(self, kept: Sequence[str], scheme: Any) -> Array:
        """Each row's share of its mean, when all axes but those `kept` are averaged over."""
        averaged = [name for name in self.axes if name not in kept]
        if not isinstance(scheme, str):
            weights = _given_weights(scheme, math.prod(self.sizes(averaged)))[self.cells(averaged)]
        elif choice("weights", scheme, WEIGHTS) == "equal":
            weights = np.ones(len(self))
        elif scheme == "proportional":
            weights = self._counts(averaged)
        elif scheme == "outer":
            weights = math.prod((self._counts([x]) for x in averaged), start=np.ones(len(self)))
        else:
            weights = self._counts(list(self.axes))
            weights = (weights > 0).astype(float) if scheme == "flat" else weights
        cells = self.cells(kept)
        return np.asarray(weights / np.bincount(cells, weights)[cells])

    def held(self, kept: Sequence[str]) -> list[str]:
        """The lines of a printout that say what became of the other axes."""
        others = {name: axis.values for name, axis in self.axes.items() if name not in kept}
        averaged = [name for name, values in others.items() if len(values) > 1]
        single = [f"{x} = {_text(values)}" for x, values in others.items() if len(values) == 1]
        part = self.covariates.parts[0]
        if part in self.covariates.frame.offsets:
            exposures = columns_in(self.covariates.model, self.covariates.offsets[part])
            mean = self.covariates.frame.offsets[part].mean()
            if self.offset is not None or self.given.isdisjoint(exposures):
                value = mean if self.offset is None else self.offset
                single.append(f"offset = {format_number(value, 5)}")
        lines = [f"Averaged over the levels of: {', '.join(averaged)}."] if averaged else []
        return [*lines, f"Held at: {', '.join(single)}."] if single else lines


def _text(value: Value) -> str:
    item = shown(value)[0]
    return format_number(item, 5) if isinstance(item, float) else label_of(item)


def _given_weights(given: Any, count: int) -> Array:
    weights = to_value(given, "weights")
    if not isinstance(weights, np.ndarray) or len(weights) != count:
        raise ArgumentError(
            f"weights must be one of {listing(map(repr, WEIGHTS))}, or {count} numbers: one for "
            "each combination that is averaged over."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise DataError("weights must be finite and not negative, and not all zero.")
    return weights.astype(float)
