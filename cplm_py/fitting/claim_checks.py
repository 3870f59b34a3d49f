"""Checks for the models of claim count and cost: that the two agree, and the premiums' level."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cplm_py._arguments import choice
from cplm_py._errors import DataError, UnknownColumnError
from cplm_py._types import Array, BoolArray
from cplm_py.fitting.request import Request
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.selection import Selection, numbers_of
from cplm_py.formula.syntax import expression
from cplm_py.formula.table import Table
from cplm_py.rows.responses import is_fractional


class Screened(NamedTuple):
    """The rows for ``Request.prepare(rows=)``, which counts those of no weight, and remarks."""

    rows: BoolArray
    remarks: tuple[str, ...]
    claim_free: BoolArray  # the consistent rows with no claim, whether or not they are to be fitted


def _wanted(request: Request, evaluator: Evaluator) -> tuple[BoolArray, BoolArray]:
    """The rows that `subset` and zero weights leave, complete or not; and those of zero weight."""
    names = evaluator.table.names
    weights, subset = (expression(request.per_row[x], names) for x in ("weights", "subset"))
    chosen = Selection.of(evaluator, (), {} if weights is None else {"weights": weights}, subset)
    wanted = np.zeros(len(evaluator.table), dtype=bool)
    wanted[chosen.rows] = wanted[chosen.incomplete] = True
    return wanted, np.isin(np.arange(len(wanted)), chosen.weightless)


def _check_ranges(table: Table, labels: tuple[str, str], count: Array, cost: Array) -> None:
    faults = (
        (labels[0], "is negative", count < 0),
        (labels[0], "is infinite", np.isinf(count)),
        (labels[0], "is not a whole number", is_fractional(count)),
        (labels[1], "is negative", cost < 0),
    )
    for label, fault, bad in faults:
        if bad.any():
            raise DataError(f"The response {label} {fault} in {table.where(bad)}.")


def screen_claims(
    request: Request,
    count_label: str,
    cost_label: str,
    inconsistent: Any,
    claims_only: bool = False,
) -> Screened:
    """Check the two responses, and refuse or drop rows as `inconsistent` says.

    This comes before the design is learnt, so that a level met only in dropped rows gets no
    column. Counts may still be a rounding error away from whole. With `claims_only`, rows with
    no claim are dropped too, and their cost may be missing, as an average of no claims is.
    """
    action = choice("inconsistent", inconsistent, ("fail", "drop"))
    table = request.data
    labels = (count_label, cost_label)
    assert isinstance(table, Table)
    if not len(table):
        raise DataError("The data have no rows.")
    evaluator = Evaluator(table, Memory(), request.context)
    wanted, weightless = _wanted(request, evaluator)
    try:
        count, cost = (
            np.where(wanted, numbers_of(evaluator.variable(x), f"The response {x}"), np.nan)
            for x in labels
        )
    except UnknownColumnError as error:
        raise request.located(error) from None
    _check_ranges(table, labels, count, cost)
    claim_free = count < 0.5
    kinds = {
        "a cost without a claim": claim_free & (cost > 0),
        "a claim without a cost": (count > 0.5) & (cost == 0),
    }
    found = " and ".join(
        f"{kind} in {table.where(bad)}" for kind, bad in kinds.items() if bad.any()
    )
    if found and action == "fail":
        raise DataError(
            f"{count_label} and {cost_label} disagree: there is {found}. Correct those rows, or "
            'drop them with inconsistent="drop".'
        )
    remarks = [f"Dropped for {found}."] if found else []
    rows = wanted & ~np.logical_or(*kinds.values())
    claim_free &= rows
    if claims_only and (empty := int(claim_free.sum())):
        remarks.append(f"Dropped {empty:,} row{'s' * (empty > 1)} without claims.")
        rows &= ~claim_free
    if remarks and not rows.any():
        raise DataError(f"No rows are left of the {len(table):,}. {' '.join(remarks)}")
    return Screened(rows | weightless, tuple(remarks), claim_free)
