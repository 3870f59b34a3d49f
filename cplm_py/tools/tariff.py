"""Log-link models, such as a frequency and a severity, multiplied into one rating table."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, number, public
from cplm_py._errors import ArgumentError, DataError, UnknownColumnError, warn
from cplm_py._types import Array, BoolArray
from cplm_py.fitting.call import Call
from cplm_py.fitting.model import Model
from cplm_py.formula.design import INTERCEPT
from cplm_py.formula.selection import numbers_of
from cplm_py.formula.table import Table, as_table
from cplm_py.inference.anova import describe
from cplm_py.inference.axes import factor_name, value_label
from cplm_py.inference.multiplicative import (
    expected,
    group_name,
    lead_of,
    product_tables,
    rated_quantity,
)
from cplm_py.inference.prediction import frame_for
from cplm_py.io.workbooks import sheet_titles, write_workbook
from cplm_py.report.charts import draw_relativities
from cplm_py.report.plotting import drawn, panels
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit, named_fits
from cplm_py.results.result import Analysis
from cplm_py.tools.scores import ScoreTable

_OWN_COLUMNS = ("relativity", "exposure", "base")
#: The most rows of one table that the summary prints.
_PRINTED = 12


def _without_offsets(model: Model) -> Model:
    spec = model.blueprint.specification
    spec = replace(
        spec,
        parts={name: replace(terms, offsets=()) for name, terms in spec.parts.items()},
        extras={name: x for name, x in spec.extras.items() if not spec.offset_part(name)},
    )
    return replace(model, blueprint=replace(model.blueprint, specification=spec))


def _product(models: Sequence[Model], table: Table, offset: Any, allow_new: bool) -> Array:
    """The models' product on each row. A group is new only if none of them knows it."""
    product = np.ones(len(table))
    new: dict[str, BoolArray] = {}
    for model in models:
        supplied = {"offset": offset} if "offset" in model.blueprint.specification.extras else {}
        frame = frame_for(
            model, table, rated_quantity(model).parts, (), supplied, allow_new_levels=True
        )
        values = np.full(len(table), np.nan)
        values[frame.rows] = expected(model, frame)
        product *= values
        for i, block in frame.random.get(model.mean_name, {}).items():
            if (design := model.random_designs[i]).grouping:
                unseen = np.isin(np.arange(len(table)), frame.positions[block.codes < 0])
                new[group_name(design)] = unseen & new.get(group_name(design), True)
    factors = {factor_name(label) for model in models for label in model.blueprint.levels}
    for name, unseen in new.items():
        if unseen.any() and not allow_new and name not in factors:
            raise DataError(
                f"{name} is missing or not in the tariff in {table.where(unseen)}. With "
                "allow_new_levels=True such a group's relativity is 1."
            )
    return product


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tariff(Analysis):
    """The result of `tariff`. It holds its models, but none of their rows.

    Attributes
    ----------
    adjustment : float
        The factor that `rebase` has put into the base rate; at first 1.
    """

    adjustment: float = 1.0

    _models: Mapping[str, Model]
    _tables: Mapping[str, pd.DataFrame]  # before the adjustment

    @property
    def call(self) -> str:
        """The call, with the names of its models."""
        return f"tariff({', '.join(self._models)})"

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A frame for each term, indexed by its variables' levels and values."""
        tables = {name: table.copy() for name, table in self._tables.items()}
        tables[INTERCEPT]["relativity"] *= self.adjustment
        return tables

    @property
    def table(self) -> pd.DataFrame:
        """All of `tables`, indexed by term and level, as `relativities` gives them."""
        tables = {name: x.set_axis(_labels(x.index)) for name, x in self.tables.items()}
        return pd.concat(tables, names=["term", "level"])

    @property
    def base_rate(self) -> float:
        """The price of one unit of exposure at the base of every variable."""
        return float(self._tables[INTERCEPT]["relativity"].iloc[0] * self.adjustment)

    def _read(self, data: Any) -> Table:
        labels = (x for model in self._models.values() for x in model.blueprint.memory.labels)
        return as_table(data, tuple(dict.fromkeys(labels)))

    def predict(
        self,
        newdata: Any,
        *,
        per_unit: bool = False,
        offset: Any = None,
        allow_new_levels: bool = False,
    ) -> pd.Series:
        """Each row's price: the models' product, times `adjustment`. It is exact between values.

        Parameters
        ----------
        newdata : table or path
        per_unit : bool
            Leave out the models' offsets, which gives the table's own product and needs no
            exposure.
        offset : str or array, optional
            In place of the argument of that name with which a model was fitted.
        allow_new_levels : bool
            Give a relativity of 1 to a group that is new to every model.
        """
        models = list(self._models.values())
        if flag("per_unit", per_unit):
            models = list(map(_without_offsets, models))
        takers = sum("offset" in x.blueprint.specification.extras for x in models)
        if offset is not None and takers != 1:
            raise ArgumentError(
                "offset is for a tariff in which one model was fitted with offset=, and does not "
                "go with per_unit."
            )
        table = self._read(newdata)
        product = _product(models, table, offset, flag("allow_new_levels", allow_new_levels))
        return pd.Series(self.adjustment * product, table.index)

    def rebase(
        self,
        data: Any,
        *,
        loss: Any = None,
        total: float | None = None,
        weights: Any = None,
        offset: Any = None,
        allow_new_levels: bool = False,
    ) -> Tariff:
        """The tariff with the base rate at which a book's prices add up to its losses.

        Parameters
        ----------
        data : table or path
        loss : str or array, optional
            Each row's whole loss. By default, the product of the models' responses and `weights`.
        total : float, optional
            A total to reach in place of the losses, such as a budget.
        weights : str or array, optional
            What multiplies each row's price. By default, the weights of the frequency or pure
            premium model, and never those of a severity.
        offset, allow_new_levels
            As in `predict`.
        """
        if loss is not None and total is not None:
            raise ArgumentError("Give loss or total, not both.")
        book = Book.of(self, data, weights)
        prices = self.predict(book.scored.table, offset=offset, allow_new_levels=allow_new_levels)
        priced = book.total("The price", book.weighted(prices.to_numpy()))
        target = (
            book.total("The loss", book.losses(loss))
            if total is None
            else number("total", total, 0)
        )
        if not (target > 0 and priced > 0):
            raise DataError(
                f"The book's losses total {target:g} and its prices {priced:g}, and both must be "
                "positive to set a base rate."
            )
        return replace(self, adjustment=self.adjustment * target / priced)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write an ``.xlsx`` workbook: a sheet for the base rate, and one for each other table.

        Levels and names are always text, so that ``007`` and ``=A1`` stay as they are.
        """
        tables = self.tables
        del tables[INTERCEPT]
        first, *titles = sheet_titles(["Base rate", *tables])
        front = [("Item", "Value"), ("Base rate", self.base_rate), ("Adjustment", self.adjustment)]
        front += [(f"Model {name}", _described(model)) for name, model in self._models.items()]
        front += [(f"Sheet of {name}", title) for name, title in zip(tables, titles, strict=True)]
        sheets: dict[str, Any] = {first: [*front, *(("Note", note) for note in self._notes())]}
        for title, table in zip(titles, tables.values(), strict=True):
            levels = table.index.to_frame().to_numpy(object).tolist()
            rows = zip(levels, table.to_numpy(object).tolist(), strict=True)
            sheets[title] = [[*table.index.names, *table.columns], *(a + b for a, b in rows)]
        write_workbook(path, sheets)

    def _notes(self) -> list[str]:
        notes = [
            "A price is the base rate, times a relativity from each table, times the exposure."
        ]
        if self.adjustment != 1:
            notes.append(f"The base rate is {figure(self.adjustment)} times the models' own.")
        for name, model in self._models.items():
            spec = model.blueprint.specification
            offsets = [x for terms in spec.parts.values() for x in terms.offsets]
            offsets += [x or "an array" for key, x in spec.extras.items() if spec.offset_part(key)]
            if offsets:
                notes.append(f"In {name} the exposure is the exponential of {' + '.join(offsets)}.")
            notes += [f"Warning in {name}: {note}" for note in model.notes]
        return notes

    def summary(self) -> Summary:
        """The base rate and the tables, of which long ones show evenly spaced rows."""
        lines = [f"{name}: {_described(model)}" for name, model in self._models.items()]
        sections = [Section("\n".join(lines)), Section(f"Base rate: {figure(self.base_rate)}")]
        for name, table in list(self._tables.items())[1:]:
            rows = np.unique(np.linspace(0, len(table) - 1, _PRINTED).round().astype(int))
            some = f" ({len(rows)} of {len(table):,} rows)" if len(rows) < len(table) else ""
            table = table.iloc[rows]
            shown = table.drop(columns=["exposure", "base"]).map("{:.4f}".format)
            if table["exposure"].notna().any():
                shown["exposure"] = table["exposure"].map("{:,.1f}".format)
            sections.append(Section(f"{name}{some}:", shown.set_axis(_labels(table.index))))
        return summary_of(self.table, [*sections, notes_section(self._notes())])

    def plot(self, which: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the relativities of each table of one variable, or of those in `which`."""
        single = [name for name, x in self._tables.items() if x.index.nlevels == 1][1:]
        if not single:
            raise ArgumentError("The tariff has no table of one variable to draw.")
        given = single if which is None else [which] if isinstance(which, str) else which
        if not (names := [choice("which", name, single) for name in given]):
            raise ArgumentError("which must name at least one table.")
        axes = panels(ax, len(names), 2 if len(names) in (2, 4) else 3, size=(4.6, 3.6))
        for one, name in zip(axes, names, strict=True):
            draw_relativities(self._tables[name], one)
        return drawn(axes)


def _described(model: Model) -> str:
    return f"{model.call.function}({describe(model)})"


def _labels(index: pd.Index) -> list[str]:
    cells = index if index.nlevels > 1 else zip(index)
    return [":".join(x if isinstance(x, str) else value_label(x) for x in cell) for cell in cells]


@dataclass(frozen=True, eq=False)
class Book:
    """Policies as a tariff sees them: with the weights that turn its prices into amounts."""

    tariff: Tariff
    scored: ScoreTable
    weights: Array

    @classmethod
    def of(cls, tariff: Tariff, data: Any, weights: Any) -> Book:
        """With the weights of the model of policies, unless others are given."""
        if data is None:
            raise ArgumentError("A tariff holds no rows, so data= is needed.")
        scored = ScoreTable(tariff._read(data))
        if weights is None:
            extras = lead_of(list(tariff._models.values())).blueprint.specification.extras
            if (weights := extras.get("weights", 1.0)) is None:
                raise ArgumentError("A model was fitted with an array as weights: give weights=.")
        values = numbers_of(scored.value("weights", weights), "weights")
        if (bad := values < 0).any():
            raise DataError(f"weights is negative in {scored.table.where(bad)}.")
        return cls(tariff, scored, values)

    def weighted(self, values: Array) -> Array:
        """Rates as amounts. A row of no weight has none, whatever its rate."""
        return np.where(self.weights == 0, 0.0, self.weights * values)

    def losses(self, given: Any) -> Array:
        """Each row's whole loss. A policy with no claim needs no claim size."""
        if given is not None:
            return numbers_of(self.scored.value("loss", given), "loss")
        labels = [model.responses[-1] for model in self.tariff._models.values()]
        try:
            responses = np.array([numbers_of(self.scored.value(x, x), x) for x in labels])
        except UnknownColumnError as error:
            cause = str(error).partition("\n")[0]
            raise DataError(f"{cause} Give each row's whole loss as loss=.") from None
        rates = np.where((responses == 0).any(axis=0), 0.0, responses.prod(axis=0))
        if (lost := (self.weights == 0) & (rates > 0)).any():
            where = self.scored.table.where(lost)
            warn(f"The losses of {where} of zero weight are left out. Give loss= to count them.")
        return self.weighted(rates)

    def total(self, what: str, amounts: Array) -> float:
        """The sum of amounts, of which none may be missing."""
        if (bad := ~np.isfinite(amounts)).any():
            raise DataError(
                f"{what} is missing or infinite in {self.scored.table.where(bad)}, so the book has "
                "no total. Complete or drop those rows."
            )
        return float(amounts.sum())


@public
def tariff(*fits: Fit, base: Any = None, at: Any = None, **named: Fit) -> Tariff:
    """Multiply models with a log link, such as a frequency and a severity, into one rating table.

    It has a row for each level of each factor, each value of each number, however that enters the
    models, and each group that has a random effect. Variables that interact have a further table.

    Parameters
    ----------
    *fits, **named : fitted models
        A list or a dict of them will also do.
    base : dict or "exposure", optional
        Some variables' base levels or values, or for each the one with most exposure. By default a
        factor's baseline, and the value nearest a number's mean.
    at : dict, optional
        By column, the values at which to rate a number. By default, all if there are at most
        1,000, and otherwise a grid.

    Returns
    -------
    Tariff

    Examples
    --------
    >>> import cplm_py as cp
    >>> people = cp.load_data("RandHIE").query("site == 1")
    >>> visits = cp.glm("mdvis ~ factor(coins) + ns(xage, 3)", people, family="poisson")
    >>> size = cp.glm("I(meddol / mdvis) ~ factor(coins)", people.query("mdvis > 0 and meddol > 0"),
    ...               family="Gamma", link="log", weights="mdvis")
    >>> rates = cp.tariff(visits, size).rebase(people, loss="meddol")
    >>> list(rates.tables)
    ['(Intercept)', 'coins', 'xage']
    >>> round(float(rates.predict(people).sum() / people.meddol.sum()), 6)
    1.0
    """
    models = named_fits(fits, named, "tariff")
    if taken := [name for name in models if name in _OWN_COLUMNS]:
        models = {f"{name} model" if name in taken else name: x for name, x in models.items()}
    if len({id(model) for model in models.values()}) < len(models):
        raise ArgumentError("A model is given twice, which would square its prediction.")
    return Tariff(
        _call=Call("tariff", {}, ""),
        _models={name: replace(model, training=None) for name, model in models.items()},
        _tables=product_tables(models, base, at),
    )
