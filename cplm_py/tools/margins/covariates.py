"""The columns that a model's predictors read, and its frames when those columns are changed."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, DataError, listing, suggestion
from cplm_py._types import Array
from cplm_py.families.base import Quantity
from cplm_py.fitting.model import Model
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.frame import Frame
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Name, names_in, quoted
from cplm_py.formula.table import Table, as_table
from cplm_py.formula.values import (
    Columns,
    Days,
    Factor,
    Logical,
    Value,
    as_numbers,
    is_missing,
    plain_number,
)
from cplm_py.inference.prediction import frame_for

#: The step of a central difference, as a share of the variable's standard deviation, at most.
_STEP = 1e-4
_ROUNDINGS = ("floor", "ceiling", "round", "trunc", "sign", "as.integer")
_CLASSIFIERS = ("factor", "as.factor", "ordered", "as.ordered", "as.character", "relevel", "C")


def quantity_named(model: Model, argument: str, name: Any) -> tuple[str, Quantity]:
    """The type of prediction that an argument names; by default the expected response."""
    known = model.quantities()
    if model.largest_count is not None and "zero" in known:
        known.setdefault("prob0", Quantity.of_zero_probability(model.family.loglik))
    if len(model.responses) > 1:
        known.pop("response", None)
        if name is None:
            raise ArgumentError(
                f"This model has two responses, so say what to estimate: {argument} is one of "
                f"{listing(map(repr, known), 30)}."
            )
    name = choice(argument, "response" if name is None else name, known)
    if known[name].rests_on:
        raise ArgumentError(
            f"{argument}={name!r} rests on {known[name].rests_on}, whose uncertainty is outside "
            "the model's covariance. Use predict(), which gives each row's value and error."
        )
    return name, known[name]


def columns_in(model: Model, labels: Iterable[str]) -> list[str]:
    """The data's columns that some expressions read."""
    names = dict.fromkeys(name for label in labels for name in names_in(parse(label)))
    return [name for name in names if name in model.blueprint.memory.columns]


def listed(argument: str, given: Any) -> list[str]:
    """An argument that is one name, several, or None."""
    names = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise ArgumentError(f"{argument} must be a name or a list of names, not {given!r}.")
    return list(dict.fromkeys(names))


@dataclass(frozen=True, eq=False)
class Covariates:
    """The complete rows of a table, with what one quantity of a model needs of them."""

    model: Model
    quantity: Quantity
    frame: Frame
    evaluator: Evaluator  # over the whole table
    new_levels: bool

    @classmethod
    def of(
        cls,
        model: Model,
        quantity: Quantity,
        data: Any,
        needs: str,
        offset: Any = None,
        new_levels: bool = False,
    ) -> Covariates:
        """From `data`, or from the training rows. `needs` says what must give the former."""
        training = model.training
        memory = model.blueprint.memory
        if data is None and (training is None or training.table is None):
            why = "saved without its rows" if training is None else "fitted in chunks"
            raise DataError(f"This model was {why}, so {needs}.")
        table = None if data is None else as_table(data, memory.labels)
        frame = frame_for(
            model,
            table,
            quantity.parts,
            quantity.arguments,
            {"offset": offset},
            random=model.given,
            allow_new_levels=new_levels,
        )
        if not len(frame):
            raise DataError("The data have no row in which all the model's variables are present.")
        if table is not None:
            return cls(
                model, quantity, frame, Evaluator(table, memory.copy(), None, True), new_levels
            )
        assert training is not None and training.table is not None
        evaluator = Evaluator(training.table, memory.copy(), training.context, True)
        return cls(model, quantity, frame, evaluator, new_levels)

    @property
    def frequencies(self) -> Array:
        """How often each row counts: once, unless it is a training row with a frequency weight."""
        training = self.model.training
        if training is not None and self.frame is training.frame:
            return np.broadcast_to(training.block.frequencies, len(self.frame))
        return np.ones(len(self.frame))

    @property
    def parts(self) -> list[str]:
        """The predictors with terms that the quantity reads."""
        wanted = self.quantity.parts
        return [x for x in self.model.blueprint.designs if wanted is None or x in wanted]

    @property
    def offsets(self) -> dict[str, list[str]]:
        """Each part's offsets that are expressions."""
        spec = self.model.blueprint.specification
        return {
            part: [
                *spec.parts[part].offsets,
                *(x for name, x in spec.extras.items() if x and spec.offset_part(name) == part),
            ]
            for part in self.parts
        }

    @property
    def labels(self) -> list[str]:
        """The variables of the fixed terms and the smooths."""
        spec = self.model.blueprint.specification
        offsets = {x for terms in spec.parts.values() for x in terms.offsets}
        found = (x for part in self.parts for x in spec.labels(part, grouped=False))
        return [x for x in dict.fromkeys(found) if x not in offsets]

    @property
    def predictors(self) -> list[str]:
        """The columns that those read."""
        return columns_in(self.model, self.labels)

    def predictor(self, name: str, others: Collection[str] = ()) -> str:
        """The column that a user means, who may also write it as the formula does."""
        known = [*self.predictors, *others]
        if name in known:
            return name
        if name in self.labels and len(inside := columns_in(self.model, [name])) == 1:
            return inside[0]
        raise ArgumentError(
            f"{name!r} is not a predictor of what is estimated.{suggestion(name, known)} The "
            f"predictors are: {listing(self.predictors, 30) or 'none'}."
        )

    def column(self, name: str) -> Value:
        """One column, on the frame's rows."""
        return self.evaluator.variable(quoted(name))[self.frame.rows]

    def _numeric_levels(self, name: str, values: Array) -> Array | None:
        """The levels of a column of numbers that a term such as ``factor(x)`` reads."""
        for label in self.labels:
            levels = self.model.blueprint.levels.get(label, ())
            classified = _function(label) in _CLASSIFIERS
            if classified and columns_in(self.model, [label]) == [name]:
                numbers = [plain_number(x) for x in levels]
                if None not in numbers and np.isin(values, np.array(numbers)).all():
                    return np.array(numbers)
                if len(distinct := np.unique(values)) <= len(levels):
                    return distinct
        return None

    def levels(self, name: str) -> Value | None:
        """A factor's levels, as values of its column; None for a covariate.

        A column that is only 0 or 1, in training if those rows are at hand, counts as a factor.
        """
        value = self.column(name)
        if isinstance(value, Columns):
            raise DataError(f"{name} is a matrix. Fit the model with a column for each variable.")
        if isinstance(value, Logical):
            return Logical(np.array([0.0, 1.0]))
        if isinstance(value, Factor):
            for label in self.labels:  # the model's own order, which relevel() may have changed
                known = self.model.blueprint.levels.get(label, ())
                own = columns_in(self.model, [label]) == [name]
                if own and known and set(value.without_unused().levels) <= set(known):
                    return replace(value, codes=np.arange(len(known)), levels=known)
            factor = value.without_unused()
            return replace(factor, codes=np.arange(len(factor.levels)))
        if (levels := self._numeric_levels(name, value)) is not None:
            return levels
        training = self.model.training
        if training is not None and training.table is not None and training.frame is not None:
            evaluator = Evaluator(training.table, self.evaluator.memory, training.context, True)
            value = evaluator.variable(quoted(name))[training.frame.rows]
        numbers = as_numbers(value)
        return np.array([0.0, 1.0]) if ((numbers == 0) | (numbers == 1)).all() else None

    def changed(self, columns: Mapping[str, Value], supplied: Mapping[str, Any]) -> Frame:
        """The frame for other values of the columns, which must leave every row complete."""
        size = max(map(len, columns.values()), default=1)
        table = Table(columns, pd.RangeIndex(size))
        frame = self.model.blueprint.replay(
            table,
            parts=self.parts,
            supplied=supplied,
            random=self.model.given,
            allow_new_levels=self.new_levels,
        )
        if len(frame) < size:
            evaluator = Evaluator(table, self.evaluator.memory.copy())
            texts = [*self.labels, *(x for texts in self.offsets.values() for x in texts)]
            undefined = [x for x in texts if is_missing(evaluator.variable(x)).any()]
            raise DataError(
                f"{listing(undefined)} is undefined at some of the values that are needed."
            )
        return frame

    def steps(self, name: str, values: Array) -> Array:
        """Half the width of a central difference at each value.

        It shrinks towards zero, where a transform such as ``log(x)`` or ``log(x + 1)`` bends most.
        """
        column = as_numbers(self.column(name))
        scale = float(column.std()) or abs(float(column[0])) or 1.0
        least = np.clip(0.0 if column.min() > 0 else 1.0, 1e-6 * scale, 1e-3 * scale)
        return np.asarray(_STEP * np.clip(np.abs(values), least, scale))

    def check_smooth(self, name: str, below: Frame, above: Frame) -> None:
        """Refuse a slope across a jump, or in a variable that enters only by jumps."""
        labels = [x for x in self.labels if name in columns_in(self.model, [x])]
        classes = self.model.blueprint.levels
        stepped = [x for x in labels if x in classes or _function(x) in _ROUNDINGS]
        jumps = stepped if len(stepped) == len(labels) else []
        for label in labels:
            if not isinstance(parse(label), Name):
                low, high, seen = (_as_array(x.values[label]) for x in (below, above, self.frame))
                width = 0.0 if label in stepped else np.ptp(np.concatenate([low, seen]), axis=0)
                if len(seen) > 1 and (np.abs(high - low) > 0.05 * width).any():
                    jumps = [*jumps, label]
        if jumps:
            raise ArgumentError(
                f"{jumps[0]} moves in jumps, so {name} has no slope. Compare values of it with "
                f"emmeans(fit, {name!r}, at={{{name!r}: [...]}})."
            )


def _function(label: str) -> str:
    """The outermost function of an expression, if any."""
    node = parse(label)
    return node.function if isinstance(node, Call) else ""


def _as_array(value: Value) -> Array:
    if isinstance(value, Factor):
        return value.codes.astype(float)
    return value.values if isinstance(value, Columns) else as_numbers(value)


def shown(value: Value) -> Any:
    """A value as a column of a table: numbers, dates, truth values or labels."""
    if isinstance(value, Logical):
        return value.values == 1
    if isinstance(value, Factor):
        return pd.Categorical.from_codes(value.codes, list(value.levels))
    if isinstance(value, Days):
        return pd.to_datetime(np.round(np.asarray(value) * 86400), unit="s")
    return as_numbers(value)
