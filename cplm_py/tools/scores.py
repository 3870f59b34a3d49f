"""Losses, scores and exposures on the same rows, from column names, arrays or fitted models."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import missing_action
from cplm_py._errors import ArgumentError, DataError, UnknownColumnError, listing, warn
from cplm_py._types import Array, IntArray
from cplm_py.fitting.call import caller_scope, name_in_scope
from cplm_py.fitting.model import Model
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.selection import Selection, argument_value, check_finite, numbers_of
from cplm_py.formula.syntax import expression
from cplm_py.formula.table import Table, as_table
from cplm_py.formula.values import Value, is_missing
from cplm_py.inference.prediction import used_rows
from cplm_py.results.fit import Fit, holding, model_of


def name_of(given: Any, default: str) -> str:
    """What to call a column, an array or a model."""
    if isinstance(given, str):
        return given
    if isinstance(given, Fit):
        return name_in_scope(given, default)
    return label if isinstance(label := getattr(given, "name", None), str) and label else default


def named(given: Any, stem: str) -> dict[str, Any]:
    """One column, array or model, or a list, dict or table of them, by name."""
    if hasattr(type(given), "columns") and not isinstance(given, pd.DataFrame):  # Polars or Arrow
        given = as_table(given).columns
    if isinstance(given, Mapping | pd.DataFrame):
        pairs = [(str(name), x) for name, x in given.items()]
    else:
        if isinstance(given, np.ndarray) and given.ndim == 2:
            given = list(given.T)
        listed = isinstance(given, list | tuple | pd.Index) or (
            isinstance(given, np.ndarray) and given.dtype.kind in "OU"
        )
        several = listed and all(isinstance(x, str | Fit) or np.ndim(x) for x in given)
        items = list(given) if several else [given]
        numbered = [f"{stem}{i + 1}" if several else stem for i in range(len(items))]
        names = [name_of(x, default) for x, default in zip(items, numbered, strict=True)]
        pairs = [
            (name if isinstance(x, str) or names.count(name) == 1 else default, x)
            for name, default, x in zip(names, numbered, items, strict=True)
        ]
    if not pairs:
        raise ArgumentError(f"Give at least one {stem}.")
    if len(dict(pairs)) < len(pairs):
        raise ArgumentError(f"Each {stem} must be given once: {listing(x for x, _ in pairs)}.")
    return dict(pairs)


def _responses_differ(a: Fit, b: Fit) -> bool:
    """Whether responses of one name have other values, as in two tables with the same labels."""
    alike = a._model.responses == b._model.responses
    return alike and not np.array_equal(a.y, b.y)


def _may_be_of_rates(model: Model) -> bool:
    """Whether it has weights, and one response that they could make a total of."""
    weighted = "weights" in model.blueprint.specification.extras
    return weighted and len(model.responses) == 1 and model.family.support != "proportion"


def _agree(a: Array, b: Array) -> bool:
    """Whether two columns are equal, but for rounding, wherever both are known."""
    known = np.isfinite(a) & np.isfinite(b)
    return bool(a[known].any()) and np.allclose(a[known], b[known], rtol=1e-3, atol=0)


def described(role: str, name: str) -> str:
    """An argument as messages name it, such as ``The score premium``."""
    return f"The {role}" if name == role else f"The {role} {name}"


@dataclass(frozen=True, eq=False)
class ScoreTable:
    """The rows on which scores are compared: a table's, or those to which models were fitted."""

    table: Table
    #: If the rows are the models' own: their positions in the models' data, and its length.
    positions: IntArray | None = None
    full_length: int = 0

    @classmethod
    def of(cls, data: Any, arguments: Sequence[Any]) -> ScoreTable:
        """From `data` if given; otherwise from the models among the arguments, or their arrays."""
        if data is not None:
            return cls(as_table(data))
        if fits := [x for x in arguments if isinstance(x, Fit)]:
            first, *others = (fit._model.frame("A model given with no data=") for fit in fits)
            for fit, frame in zip(fits[1:], others, strict=True):
                if not frame.index.equals(first.index) or _responses_differ(fits[0], fit):
                    raise DataError(
                        f"The models were fitted to different rows ({len(first):,} and "
                        f"{len(frame):,}). Give data= to score them all on the same rows."
                    )
            table = fits[0]._model.rows("This").table
            assert table is not None
            whole = isinstance(first.rows, slice)
            return cls(table if whole else table.take(first.rows), first.positions, len(table))
        if texts := [x for x in arguments if isinstance(x, str)]:
            raise ArgumentError(f"{texts[0]!r} names a column, so data= is needed.")
        arrays = [x for x in arguments if hasattr(x, "__len__") and getattr(x, "ndim", None) != 0]
        indexes = [x.index for x in arrays if isinstance(x, pd.Series)]
        return cls(Table({}, indexes[0] if indexes else pd.RangeIndex(len([*arrays, ()][0]))))

    def value(self, name: str, given: Any, response: str | None = None) -> Value:
        """An argument's value on each row. `response` picks one of a model's responses."""
        if isinstance(given, Fit):
            given = self._expected(holding(given, model_of(given)), name, response)
        elif not isinstance(given, str) and self.positions is not None:
            given = self._on_own_rows(given, self.positions)
        scope = caller_scope() if isinstance(given, str) else {}
        evaluator = Evaluator(self.table, Memory(), scope)
        return argument_value(name, expression(given, self.table.names), evaluator)

    def in_units_of(
        self, loss: Any, scores: Mapping[str, Any], weighted: bool
    ) -> tuple[dict[str, Any], Array | None]:
        """The scores, with any model of a rate times its weights if the loss is that total.

        Also gives those weights. If it cannot tell, and the rows are not `weighted`, it warns.
        """
        found = dict(scores)
        exposure = None
        for name, fit in scores.items():
            if not isinstance(fit, Fit) or not _may_be_of_rates(fit._model):
                continue
            response = fit._model.responses[0]
            if isinstance(loss, str) and loss == response:
                continue
            y = numbers_of(self.value("The loss", loss), "The loss")
            rate, weights = self._rate_and_weights(fit)
            if _agree(y, rate):
                continue
            if _agree(y, rate * weights):
                exposure = weights
                found[name] = numbers_of(self.value(name, fit), name) * weights
            elif not weighted:
                warn(
                    f"The model {name} predicts {response} for each unit of its weights, and the "
                    "loss is neither that nor its total. If the loss is a total, score it with "
                    "the predictions times the exposure; if it is a rate, give weights=."
                )
        return found, exposure

    def _rate_and_weights(self, fit: Fit) -> tuple[Array, Array]:
        """A model's response and weights on these rows; NaN where the table lacks them."""
        model = fit._model
        if self.positions is not None:
            return fit.y.to_numpy(), fit.prior_weights.to_numpy()
        columns = []
        for text in (model.responses[0], model.blueprint.specification.extras["weights"]):
            values = np.full(len(self.table), np.nan)
            with contextlib.suppress(UnknownColumnError):
                values = values if text is None else numbers_of(self.value(text, text), text)
            columns.append(values)
        return columns[0], columns[1]

    def _on_own_rows(self, given: Any, positions: IntArray) -> Any:
        """An array for all of the models' data, without the rows that the models dropped."""
        if np.ndim(given) != 1 or len(given) != self.full_length or len(given) == len(positions):
            return given
        return (
            given.iloc[positions] if isinstance(given, pd.Series) else np.asarray(given)[positions]
        )

    def _expected(self, fit: Fit, name: str, response: str | None) -> Array:
        """A model's expected response. Of two, the one that is named, or else their total cost."""
        responses = fit._model.responses
        kind = "response"
        if len(responses) > 1 and response not in responses:
            # A model of policies with claims has a "loss" for its own rows, given that claim.
            totals = ("premium",) if self.positions is None else ("loss", "premium")
            if not (kind := next((x for x in totals if x in fit._model.quantities()), "")):
                raise ArgumentError(
                    f"{name} has two responses ({listing(responses)}). Name one of them as the "
                    "loss, or give a column of its predictions as the score."
                )
        own = self.positions is not None
        mean = used_rows(fit._model, fit.predict(type=kind)) if own else self._predicted(fit, kind)
        return np.asarray(mean[response] if isinstance(mean, pd.DataFrame) else mean, dtype=float)

    def _predicted(self, fit: Fit, kind: str) -> Any:
        spec = fit._model.blueprint.specification
        if all(text or not spec.offset_part(name) for name, text in spec.extras.items()):
            return fit.predict(self.table, type=kind)
        # An offset that came as an array belongs to the training rows, and to no others.
        if (
            fit._model.training is None
            or (mean := self.spread(fit, fit.predict(type=kind))) is None
        ):
            raise ArgumentError(
                "The model was fitted with an array as offset, so it cannot score other rows. "
                "Give predict(data, offset=...) as the score."
            )
        return mean

    def spread(self, fit: Fit, values: Any) -> Any:
        """A result for a fit's rows, with NaN for those that it dropped; None for other data."""
        if not self._holds(fit._model.rows("This").table):
            return None
        placed = used_rows(fit._model, values).set_axis(fit._model.frame("This").positions)
        return placed.reindex(range(len(self.table)))

    def _holds(self, other: Table | None) -> bool:
        """Whether these are the same rows as another table's."""
        if other is None or not other.index.equals(self.table.index):
            return False
        shared = set(other.names) & set(self.table.names)
        return bool(shared) and all(
            np.array_equal(
                *(pd.util.hash_array(np.asarray(t.columns[x])) for t in (other, self.table))
            )
            for x in shared
        )

    def numbers(
        self, arguments: Mapping[str, Any], response: str | None, subset: Any, na_action: Any
    ) -> tuple[dict[str, Array], pd.Index, int]:
        """Finite numbers for each argument, keyed as messages name it, on the rows that are kept.

        Also gives those rows' labels, and how many were dropped for missing values. As in the
        fitters, a row whose ``"weights"`` is zero is dropped.
        """
        action = missing_action(na_action, ("fail", "omit"))
        values = {
            name: numbers_of(self.value(name, x, response), name) for name, x in arguments.items()
        }
        if self.positions is not None and not isinstance(subset, str | None):
            subset = self._on_own_rows(subset, self.positions)
        chosen = Selection.of(
            Evaluator(self.table, Memory(), caller_scope()),
            (),
            {name: x for name, x in values.items() if name == "weights"},
            expression(subset, self.table.names),
        )
        kept = np.zeros(len(self.table), dtype=bool)
        kept[chosen.rows] = kept[chosen.incomplete] = True
        wanted = int(kept.sum())
        for name, x in values.items():
            if (missing := is_missing(x) & kept).any():
                if action == "fail":
                    raise DataError(
                        f"{name} is missing in {self.table.where(missing)}. To leave such rows "
                        'out, give na_action="omit".'
                    )
                kept &= ~missing
        index = self.table.index
        if not kept.all():
            values = {name: x[kept] for name, x in values.items()}
            index = index[kept]
        if len(index) < 2:
            raise DataError(f"At least two complete rows are needed, and there are {len(index)}.")
        for name, x in values.items():
            check_finite(x, name, index)
        return values, index, wanted - len(index)
