"""The variables of a rating table, each with the levels or values at which it is rated."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, CplmError
from cplm_py._levels import LOGICAL_LEVELS, label_of
from cplm_py._types import Array, IntArray
from cplm_py.fitting.model import Model
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.parser import parse
from cplm_py.formula.selection import numbers_of
from cplm_py.formula.syntax import Call, Name, names_in, quoted
from cplm_py.formula.values import Value, as_factor, match_levels

#: Calls that make a column a factor, and leave its levels' names as they are.
_RECODINGS = ("factor", "as.factor", "ordered", "as.ordered", "relevel", "C")
#: The most steps between the values of a number that has too many to list.
_STEPS = 40


def value_label(x: float) -> str:
    """A number as a table's level."""
    return f"{x:.15g}"


@dataclass(frozen=True, eq=False)
class Axis:
    """A factor's levels; some values of a number; or zero and then one unit of each column."""

    kind: Literal["factor", "value", "unit"]
    labels: tuple[str, ...]
    base: int = 0
    values: Array | None = None

    @classmethod
    def of_values(cls, values: Array, typical: float) -> Axis:
        """Of a number, based at the value nearest to a typical one."""
        values = np.unique(np.asarray(values, dtype=float))
        labels = tuple(map(value_label, values))
        return cls("value", labels, int(np.abs(values - typical).argmin()), values)

    def __len__(self) -> int:
        return len(self.labels)

    def codes(self, value: Value) -> IntArray:
        """Each row's level, or its nearest value; -1 if it has none."""
        if self.values is None:
            return as_factor(value).recoded(self.labels).codes.astype(np.intp)
        x = numbers_of(value, "A rated variable")
        return np.where(np.isnan(x), -1, np.searchsorted(self._edges(), x))

    def _edges(self) -> Array:
        assert self.values is not None
        return (self.values[1:] + self.values[:-1]) / 2

    def based_at(self, name: str, level: Any) -> Axis:
        """With another base. A number gains that value if it lacks it."""
        if self.values is not None:
            (x,) = given_values(f"The base of {name}", [level])
            return Axis.of_values(np.append(self.values, x), x)
        (place,) = match_levels([label_of(level)], self.labels)
        if place < 0:
            choice(f"The base level of {name}", label_of(level), self.labels)
        return replace(self, base=int(place))


def given_values(what: str, given: Any) -> Array:
    """Values of a number that the user chose."""
    try:
        values = np.array(given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if not len(values) or not np.isfinite(values).all():
        raise ArgumentError(f"{what} must be finite numbers, not {given!r}.")
    return values


def columns_of(model: Model, label: str) -> tuple[str, ...]:
    """The columns that a variable is computed from."""
    return tuple(x for x in names_in(parse(label)) if x in model.blueprint.memory.columns)


def factor_name(label: str) -> str:
    """The column whose levels a factor has, as ``g`` for ``factor(g)``; or else its own label."""
    node = parse(label)
    while isinstance(node, Call) and node.function in _RECODINGS and node.arguments:
        if "labels" in node.keywords or (node.function != "C" and node.keywords.count("") > 2):
            return label
        node = node.arguments[0]
    return node.name if isinstance(node, Name) else label


def training_value(model: Model, label: str, owner: Model | None = None) -> Value | None:
    """A variable of `owner` on a model's training rows; None if they are not at hand or lack it."""
    training = model.training
    if training is None or training.table is None or training.frame is None:
        return None
    memory = (owner or model).blueprint.memory.copy()
    try:
        value = Evaluator(training.table, memory, training.context, replay=True).variable(label)
    except CplmError:
        return None
    return value[training.frame.rows]


def _rounded(points: Array, whole: bool) -> Array:
    """Increasing points with no more digits than tell them apart, and with their ends kept."""
    step = np.median(np.diff(np.unique(points)))
    digits = -math.floor(math.log10(step))
    inner = np.round(points[1:-1], min(digits, 0) if whole else digits)
    return np.concatenate([points[[0, -1]], np.clip(inner, points[0], points[-1])])


def spanning_axis(low: float, mean: float, high: float, whole: bool, most: int) -> Axis:
    """Of a number of which only the range is known."""
    if low == high or (whole and high - low < most):
        return Axis.of_values(np.arange(low, high + 0.5), mean)
    return Axis.of_values(_rounded(np.linspace(low, high, min(most, _STEPS + 1)), whole), mean)


def column_axis(model: Model, name: str, at: Mapping[str, Any], most: int) -> Axis | None:
    """Of a column that a model reads: all its values if at `most` so many, or else a grid.

    None if that needs rows which the model lacks.
    """
    column = model.blueprint.memory.columns[name]
    value = training_value(model, quoted(name))
    if column.kind != "numeric":
        levels = LOGICAL_LEVELS if column.kind == "logical" else column.levels
        levels = levels if value is None else as_factor(value).without_unused().levels
        return Axis("factor", levels) if levels else None
    x = None if value is None else numbers_of(value, name)
    if name in at:
        values = given_values(f"at[{name!r}]", at[name])
        return Axis.of_values(values, column.span[1] if column.span else np.median(values))
    if x is None or not len(x := x[np.isfinite(x)]):
        return None if column.span is None else spanning_axis(*column.span, column.whole, most)
    values = np.unique(x)
    if len(values) > most:
        # Half of the points follow the rows, and half the distinct values, which reach the tails.
        shares = np.linspace(0, 1, min(most, _STEPS + 1))
        points = np.where(
            np.arange(len(shares)) % 2, *(np.quantile(y, shares) for y in (x, values))
        )
        values = _rounded(np.sort(points), bool((values == np.rint(values)).all()))
    return Axis.of_values(values, float(x.mean()))
