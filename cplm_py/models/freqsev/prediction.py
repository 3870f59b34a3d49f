"""Forecasts of `freqsev` given each policy's past, and its bonus-malus table."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, number, whole
from cplm_py._errors import ArgumentError, BoundaryWarning, DataError, listing, warn
from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, IntArray
from cplm_py.families.jet import Jet
from cplm_py.fitting.model import Model
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.frame import Frame
from cplm_py.formula.selection import argument_value
from cplm_py.formula.syntax import expression
from cplm_py.formula.table import Table, as_table
from cplm_py.formula.values import Factor, as_factor
from cplm_py.inference import prediction
from cplm_py.inference.prediction import delta_variance
from cplm_py.models.freqsev.estimates import PanelSolution, positive
from cplm_py.models.freqsev.family import FORECASTS, PARTS, CountAndCost
from cplm_py.models.freqsev.limits import log_cost, read_limit
from cplm_py.models.freqsev.panel import Periods, count_and_cost
from cplm_py.models.freqsev.policy_totals import NOTHING
from cplm_py.models.freqsev.predictive import PredictiveLaw


def policy_labels(table: Table, id: Any) -> Factor:
    """Each row's policy, from an expression or an array."""
    return as_factor(argument_value("id", expression(id, table.names), Evaluator(table, Memory())))


@dataclass(frozen=True, eq=False)
class _Past:
    """For each row to be forecast, the totals of its policy's history."""

    claims: Array
    totals: list[Array]  # x1 and x2, as in `policy_totals`
    slopes: list[Array]  # their gradients in each part's coefficients, as (rows, columns)


def _history_frame(model: Model, table: Table, ids: Factor) -> tuple[Frame, Array, IntArray]:
    """The history's frame, its counts and costs, and the positions in it of the rows to use."""
    spec = model.blueprint.specification
    if spec.extras.get("offset", "") is None:
        raise ArgumentError(
            "The model was fitted with an array as offset, so it cannot read a history's. Refit "
            "with an expression, such as offset='log(exposure)'."
        )
    frame = prediction.frame_for(model, table, None, (), {}, responses=True)
    usable = ids.codes[frame.rows] >= 0
    lost = np.ones(len(table), dtype=bool)
    lost[frame.positions[usable]] = False
    if lost.any():
        message = f"history has missing values in {table.where(lost)}"
        if spec.na_action == "fail":
            raise DataError(f"{message}, and na_action is 'fail'.")
        warn(f"{message}. The forecasts do not use those periods.")
    y = count_and_cost(frame, spec.responses).y
    if (bad := usable & ((y[:, 0] > 0) != (y[:, 1] > 0))).any():
        message = (
            f"history has a cost without a claim or a claim without a cost in {frame.where(bad)}"
        )
        if model.call.options.get("inconsistent") != "drop":
            raise DataError(f"{message}. Correct or remove those rows.")
        warn(f"{message}. The forecasts do not use those periods.")
        usable &= ~bad
    offsets = [frame.offsets.get(part, np.zeros(len(frame))) for part in PARTS]
    bad = (offsets[0] == np.inf) | ((y[:, 0] > 0) & ~np.isfinite(offsets).all(axis=0))
    if (bad := bad & usable).any():
        raise DataError(
            f"history has an infinite offset in {frame.where(bad)}. A claim with no exposure is "
            "one cause."
        )
    return frame, y, np.flatnonzero(usable & (offsets[0] > -np.inf))


def _read_past(model: Model, table: Table, id: str, wanted: Factor, slopes: bool) -> _Past:
    ids = policy_labels(table, id)
    frame, y, rows = _history_frame(model, table, ids)
    codes = ids.recoded(wanted.levels).codes[frame.rows].astype(np.intp)
    rows = rows[np.isin(codes[rows], wanted.codes[wanted.codes >= 0])]
    if len(table) and len(wanted) and not len(rows):
        warn(
            f"history has no period of any policy that is to be forecast (its {id} has "
            f"{listing(ids.levels, 3)}; theirs {listing(wanted.levels, 3)}), so it has no effect."
        )
    rows = rows[np.argsort(codes[rows], kind="stable")]
    size = len(wanted.levels) + 1  # the last is for a missing id
    past = _Past(np.bincount(codes[rows], y[rows, 0], size)[wanted.codes].astype(float), [], [])
    for part, chosen in zip(PARTS, (rows, rows[y[rows, 0] > 0]), strict=True):
        present, policy = np.unique(codes[chosen], return_inverse=True)
        offset = frame.offsets.get(part, np.zeros(len(frame)))[chosen]
        offset = offset + np.log(y[chosen, 1]) if part == "rate" else offset
        periods = Periods(frame.matrices[part].take(chosen), offset, y[chosen, 0], policy)
        totals = np.full(size, NOTHING)
        totals[present], shares = periods.totals(np.nan_to_num(model.values[part]))
        past.totals.append(totals[wanted.codes])
        if slopes:
            means = np.zeros((size, periods.x.width))
            means[present] = periods.slopes(shares).to_array()
            past.slopes.append(means[wanted.codes])
    return past


def _log_error(model: Model, frame: Frame, past: _Past | None, quantity: Jet) -> Array:
    """The delta method. The coefficients act through the history's rows as well as the new one."""
    if past is None:
        return np.sqrt(delta_variance(model, frame, quantity))
    gradient = dict(quantity.gradient)
    matrices = {}
    for i, part in enumerate(PARTS):
        slopes = np.reshape(gradient.pop(len(model.values) + i, 0.0), (-1, 1)) * past.slopes[i]
        if part in frame.matrices:
            slopes += np.reshape(gradient.get(i, 0.0), (-1, 1)) * frame.matrices[part].to_array()
        gradient[i] = 1.0
        matrices[part] = DesignMatrix.from_array(slopes)
    merged = Jet(quantity.value, gradient)
    return np.sqrt(delta_variance(model, replace(frame, matrices=matrices), merged))


def _warn_if_infinite(model: Model, infinite: Any, where: str) -> None:
    if np.any(infinite):
        warn(
            f"The expected cost is infinite in {where}: it is finite only if alpha2 = "
            f"{positive(model, 'alpha2'):.4g}, plus delta times the policy's past claims, "
            "exceeds 1. Give a limit= on the size of a claim.",
            BoundaryWarning,
        )


def _rows_and_past(
    model: Model, newdata: Any, frame: Frame, history: Any, id: Any, slopes: bool
) -> tuple[_Past, Any]:
    """The past of a frame's rows, and which of them have no id."""
    id = model.blueprint.specification.groups.get("id") if id is None else id
    if not isinstance(id, str):
        raise ArgumentError(
            "history is matched to the rows by a column that both have. Name it, as in id='policy'."
        )
    table = model.rows("A forecast with no newdata").table if newdata is None else newdata
    wanted = policy_labels(as_table(table), id)[frame.rows]
    return _read_past(model, as_table(history), id, wanted, slopes), wanted.codes < 0


def forecast(
    model: Model,
    newdata: Any,
    type: str,
    history: Any,
    id: Any,
    offset: Any,
    *,
    se_fit: bool,
    interval: str,
    level: float,
    limit: Any,
) -> Any:
    """`FreqSev.predict`, for ``"response"`` and the types in `FORECASTS`."""
    interval = choice("interval", interval or "none", ("none", "confidence", "prediction"))
    uncertain = flag("se_fit", se_fit) or interval != "none"
    tail = (1 - number("level", level, 0, 1)) / 2
    order = int(uncertain)
    if interval == "prediction" and type == "prob0":
        raise ArgumentError("A prediction interval is for the count or the cost.")
    names = ("count", "cost") if type == "response" else (type,)
    family = model.family_as(CountAndCost)
    if FORECASTS[names[-1]] != PARTS:
        if limit is not None:
            raise ArgumentError("limit has no effect on this type of prediction.")
    else:
        family = replace(family, limit=read_limit(limit, family.limit))
        if interval == "prediction" and family.limit is not None:
            raise ArgumentError(
                "A cost with a limit has no prediction interval. Take quantiles of simulate(), or "
                'give limit=float("inf").'
            )
    newdata = None if newdata is None else as_table(newdata, model.blueprint.memory.labels)
    frame = prediction.frame_for(model, newdata, FORECASTS[names[-1]], (), {"offset": offset})
    past = None
    unknown = False
    if history is not None:
        past, unknown = _rows_and_past(model, newdata, frame, history, id, uncertain)

    def given(order: int) -> tuple[Any, ...]:
        eta = model.predictors(frame, order)
        if past is None:
            return (eta,)
        totals = [Jet.variable(x, len(eta) + i, order) for i, x in enumerate(past.totals)]
        return eta, past.claims, totals

    columns = []
    for name in names:
        logged = family.log_forecast(name, *given(order))
        infinite = logged.value == np.inf
        if is_cost := name in ("cost", "premium"):
            _warn_if_infinite(model, infinite, frame.where(infinite))
        columns.append(mean := np.exp(logged.value))
        if uncertain:
            error = np.where(mean == 0, 0.0, _log_error(model, frame, past, logged))
            error[infinite] = np.nan
            columns.append(mean * error)
        if interval == "confidence":
            ends = (mean * np.exp(z * error) for z in special.ndtri([tail, 1 - tail]))
            columns += [np.minimum(end, 1.0 if name == "prob0" else np.inf) for end in ends]
        elif interval == "prediction":
            quantile = PredictiveLaw.cost_quantile if is_cost else PredictiveLaw.count_quantile
            law = PredictiveLaw.of(*given(0))
            columns += [quantile(law, above) for above in (1 - tail, tail)]
    values = np.column_stack(columns)
    values[unknown] = np.nan
    return _labelled(model, frame, values, len(names))


def _labelled(model: Model, frame: Frame, values: Array, quantities: int) -> Any:
    if values.shape[1] == 1:
        return prediction.on_rows(model, frame, values[:, 0])
    table = prediction.on_rows(model, frame, values, range(values.shape[1]))
    responses = list(model.responses)
    kinds = ["fit", "se", "lwr", "upr"][: values.shape[1] // quantities]
    if quantities == 1 or len(kinds) == 1:
        return table.set_axis(kinds if quantities == 1 else responses, axis=1)
    return table.set_axis(pd.MultiIndex.from_product([responses, kinds]), axis=1)


def _several(name: str, given: Any, check: Callable[[str, Any], float]) -> list[float]:
    return [check(name, x) for x in np.ravel(np.array(given, dtype=object))]


def _policy(model: Model, newdata: Any, supplied: Mapping[str, Any]) -> Sequence[Jet]:
    """The predictors of the one policy that a bonus-malus table is for."""
    if newdata is None:
        if supplied["offset"] is not None:
            raise ArgumentError("offset goes with newdata.")
        if model.solution_as(PanelSolution).remote_origin:
            warn(
                "With no newdata the table is for a policy whose covariates are all 0, which is "
                "far from any that was fitted. Give a typical policy as newdata."
            )
        return [Jet(values[0]) for values in model.values.values()]
    frame = prediction.frame_for(model, newdata, None, (), supplied)
    eta = model.predictors(frame)
    if len(frame.table_index) != 1 or len(frame) != 1 or not np.isfinite(eta[0].value).all():
        raise DataError(
            "newdata must be one policy: one row, with no missing value and some exposure."
        )
    return eta


def bonus_malus(
    model: Model, newdata: Any, periods: Any, claims: Any, costs: Any, offset: Any, limit: Any
) -> pd.DataFrame:
    """`FreqSev.bonus_malus`."""
    if costs is None:
        size = model.solution_as(PanelSolution).mean_size
        costs = [float(f"{share * size:.2g}") for share in (0.15, 1.0, 2.5)]
    spans = _several("periods", periods, lambda name, x: number(name, x, 0))
    amounts = _several("costs", costs, lambda name, x: number(name, x, 0))
    pasts = [(0.0, 0.0, 0.0)]
    for count in _several("claims", claims, whole):
        pasts += itertools.product([count], amounts if count else [0.0], spans)
    (count, cost, span) = np.array(pasts).T
    eta = _policy(model, newdata, {"offset": offset})
    totals = [
        Jet(np.where(x > 0, level.value + np.log(x), NOTHING))
        for level, x in zip(eta, (span, cost), strict=False)
    ]
    law = PredictiveLaw.of(eta, count, totals)
    limit = read_limit(limit, model.family_as(CountAndCost).limit)
    premium = np.exp(log_cost(eta, limit, count, totals).value)
    _warn_if_infinite(model, np.isinf(premium), "some rows, and the relativities mean nothing")
    columns = {"claims": count.astype(int), "cost": cost, "periods": span}
    return pd.DataFrame(
        columns
        | {
            "frequency": np.exp(law.log_count().value),
            "premium": premium,
            "relativity": premium / (premium[0] if np.isfinite(premium[0]) else np.nan),
        }
    )
