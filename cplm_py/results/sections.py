"""The sections that the models' summaries have in common."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

import pandas as pd

from cplm_py._errors import listing
from cplm_py._numbers import format_numbers
from cplm_py.fitting.balance import Balance
from cplm_py.fitting.call import Call
from cplm_py.fitting.model import Model
from cplm_py.inference.intervals import wald_table
from cplm_py.report.summary import Section, notes_section
from cplm_py.report.tables import figure, format_coefficients


def call_section(call: Call) -> Section:
    """The call, wrapped as R wraps it."""
    text = textwrap.fill(
        str(call), 88, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    return Section(f"Call:\n{text}")


def quartile_section(title: str, quartiles: Iterable[float] | None) -> Section:
    """The five-number summary of the residuals, if the fit has one."""
    if quartiles is None:
        return Section()
    values = list(quartiles)
    top = max(map(abs, values))
    places = 5 - int(f"{top:e}".split("e")[1]) if 0 < top < float("inf") else 0
    texts = [" " + text for text in format_numbers((round(x, places) for x in values), 4)]
    return Section(
        title, pd.DataFrame([texts], columns=["Min", "1Q", "Median", "3Q", "Max"]), index=False
    )


def coefficient_section(model: Model, part: str | None, title: str = "") -> Section:
    """One part's coefficients with their tests."""
    return table_section(wald_table(model, part), title)


def table_section(table: pd.DataFrame, title: str) -> Section:
    """A table of coefficients under a title."""
    if table.empty:
        return Section(f"{title} none".strip() if title else "No coefficients")
    return Section(title, format_coefficients(table))


def _balance_line(balance: Balance) -> str:
    actual, expected = (
        f"{x:,.0f}" if 1e4 <= x < 1e15 else figure(x) for x in (balance.actual, balance.expected)
    )
    title = f"Total of {balance.label}" if balance.label else "Total"
    return f"{title}: actual {actual}, expected {expected} ({balance.ratio:#.3g} times the actual)"


def closing_section(model: Model, *conventions: str) -> Section:
    """The totals, the conventions, any remarks, aliased columns, dropped rows and the warnings."""
    aliased = list(model.coef().loc[lambda b: b.isna()].index)
    notes = [*map(_balance_line, model.balance), *filter(None, conventions), *model.remarks]
    if aliased:
        notes.append(
            f"Not defined because of singularities ({len(aliased)}): {listing(aliased, 50)}"
        )
    if model.totals.n_incomplete:
        notes.append(f"({model.totals.n_incomplete:,} observation(s) deleted due to missingness)")
    if model.totals.n_weightless:
        positive = model.totals.n_weightless_positive
        notes.append(
            f"({model.totals.n_weightless:,} observation(s) deleted for zero weight, "
            f"{f'{positive:,}' if positive else 'none'} with a positive response)"
        )
    return notes_section([*notes, *(f"Warning: {note}" for note in model.notes)])


def parameter_lines(model: Model) -> list[str]:
    """A line such as ``Theta = 1.2`` for each parameter of a count's distribution."""
    return [
        f"{name.title()} = {figure(model.number(name))}"
        + ("" if name in model.free_parameters else " (fixed)")
        for name, parameter in model.parameters.items()
        if parameter.part
    ]
