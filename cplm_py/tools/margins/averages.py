"""Averages and totals of predictions, and average slopes, over the rows of a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import flag, number, public
from cplm_py._errors import ArgumentError, DataError, rows_phrase, warn
from cplm_py._types import Array, IntArray
from cplm_py.fitting.call import Call
from cplm_py.formula.selection import argument_value, check_finite, numbers_of
from cplm_py.formula.syntax import expression
from cplm_py.formula.values import Columns, Value, as_factor, is_missing
from cplm_py.inference.functionals import Functionals, Summand, weighted_sums
from cplm_py.inference.mixed_prediction import conditioning
from cplm_py.inference.prediction import range_of
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.margins.covariates import Covariates, listed, quantity_named, shown
from cplm_py.tools.margins.estimates import Estimates, check_count, checked
from cplm_py.tools.margins.shared import call_of, subject
from cplm_py.tools.margins.slopes import average_slopes


@dataclass(frozen=True, eq=False)
class _Population:
    """The rows to sum over, each with its group and its weight."""

    covariates: Covariates
    subject: str
    labels: pd.DataFrame  # a row for each group
    groups: IntArray
    weights: Array

    @property
    def shares(self) -> Array:
        """Each row's share of its group's weight."""
        return np.asarray(self.weights / np.bincount(self.groups, self.weights)[self.groups])

    def sums(self, weights: Array) -> Functionals:
        """Each group's weighted sum of the quantity."""
        covariates = self.covariates
        summand = Summand(covariates.frame, self.groups, weights)
        return weighted_sums(covariates.model, covariates.quantity, [summand], len(self.labels))

    def estimates(self, call: Call, level: Any, **fields: Any) -> Estimates:
        """The result, by the normal law."""
        model = self.covariates.model
        notes = [f"Over {len(self.groups):,} rows."]
        terms = [i for i, design in enumerate(model.random_designs) if design.term]
        if terms:
            given = [model.random_designs[i].name for i in terms if i in (model.given or ())]
            names = ", ".join(dict.fromkeys(given))
            notes.append(f"Given the effects of {names}." if given else "Random effects are zero.")
        level = number("level", level, 0, 1)
        return checked(Estimates(_call=call, level=level, df=np.inf, _notes=tuple(notes), **fields))


def _per_row(covariates: Covariates, name: str, given: Any) -> Value:
    """A column, an expression or an array, which must be complete on the rows that are used."""
    evaluator = covariates.evaluator
    value = argument_value(name, expression(given, evaluator.table.names), evaluator)
    value = value[covariates.frame.rows]
    if (missing := is_missing(value)).any():
        raise DataError(f"{name} is missing in {covariates.frame.where(missing)}.")
    return value


def _grouped(covariates: Covariates, by: Any) -> tuple[pd.DataFrame, IntArray]:
    """The combinations that occur, with the first variable fastest, and each row's."""
    values = {name: _per_row(covariates, name, name) for name in listed("by", by)}
    groups = np.zeros(len(covariates.frame), dtype=np.intp)
    for name, value in reversed(values.items()):
        if isinstance(value, Columns):
            raise DataError(f"{name} must be one column.")
        if isinstance(value, np.ndarray):
            check_count(len(pd.unique(np.asarray(value))))
        factor = as_factor(value)
        groups = pd.factorize(groups * len(factor.levels) + factor.codes, sort=True)[0]
    examples = np.empty(check_count(int(groups.max()) + 1), dtype=np.intp)
    examples[groups] = np.arange(len(groups))
    columns = {name: shown(value[examples]) for name, value in values.items()}
    return pd.DataFrame(columns, pd.RangeIndex(len(examples))), groups


def _population(
    fit: Fit,
    function: str,
    newdata: Any,
    by: Any,
    weights: Any,
    type: Any,
    offset: Any,
    re_form: Any,
    new_levels: Any,
) -> _Population:
    model = conditioning(model_of(fit, function), re_form)
    name, quantity = quantity_named(model, "type", type)
    new_levels = flag("allow_new_levels", new_levels)
    needs = f"{function}() needs newdata"
    covariates = Covariates.of(model, quantity, newdata, needs, offset, new_levels)
    frame = covariates.frame
    if newdata is not None and len(frame.incomplete):
        warn(
            f"{function}() leaves out {rows_phrase(frame.table_index[frame.incomplete])}, in "
            "which a variable of the model is missing."
        )
    if weights is not None:
        values = numbers_of(_per_row(covariates, "weights", weights), "weights")
        check_finite(values, "weights", frame.index)
        if (negative := values < 0).any():
            raise DataError(f"weights is negative in {frame.where(negative)}.")
    else:
        values = covariates.frequencies
    return _Population(covariates, subject(model, name), *_grouped(covariates, by), values)


@public
def predict_total(
    fit: Fit,
    newdata: Any = None,
    *,
    by: Any = None,
    weights: Any = None,
    type: str | None = None,
    offset: Any = None,
    re_form: Any = None,
    allow_new_levels: bool = False,
    level: float = 0.95,
) -> Estimates:
    """The total of the expected response over some rows: a book's premium, an abundance index.

    Its standard error is that of the estimates, and leaves out the randomness of the responses.
    The interval of a positive total is symmetric on the log scale.

    Parameters
    ----------
    fit : Fit
    newdata : table or path, optional
        By default, the training rows.
    by : str or list of str, optional
        Columns or expressions. There is a total for each combination that occurs.
    weights : str or array, optional
        What multiplies each row's prediction, such as a cell's area. By default 1, or a training
        row's frequency weight.
    type : str, optional
        Another type of prediction. A model of two responses needs one.
    offset, re_form, allow_new_levels
        As in `predict`. The random effects that are used add their uncertainty.
    level : float

    Examples
    --------
    >>> import cplm_py as cp
    >>> people = cp.load_data("RandHIE")
    >>> fit = cp.glm("mdvis ~ female + xage", people, family="poisson")
    >>> total = cp.predict_total(fit, people)
    >>> bool(round(total.coef().item()) == people["mdvis"].sum())
    True
    """
    call = call_of(predict_total, locals())
    rows = _population(
        fit, "predict_total", newdata, by, weights, type, offset, re_form, allow_new_levels
    )
    return rows.estimates(
        call,
        level,
        _grid=rows.labels,
        _functionals=rows.sums(rows.weights),
        _range="identity" if range_of(rows.covariates.quantity) == "identity" else "log",
        _title=f"Totals of {rows.subject}",
    )


@public
def avg_predictions(
    fit: Fit,
    newdata: Any = None,
    *,
    by: Any = None,
    weights: Any = None,
    type: str | None = None,
    offset: Any = None,
    re_form: Any = None,
    allow_new_levels: bool = False,
    level: float = 0.95,
) -> Estimates:
    """The average of the expected response over some rows, or over each group of them.

    The arguments are those of `predict_total`, and `weights` are those of the average. Each row
    keeps its own covariates, so the groups may differ in more than `by`.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ female + xage", cp.load_data("RandHIE"), family="poisson")
    >>> list(cp.avg_predictions(fit, by="female").coef().index)
    ['female0', 'female1']
    """
    call = call_of(avg_predictions, locals())
    rows = _population(
        fit, "avg_predictions", newdata, by, weights, type, offset, re_form, allow_new_levels
    )
    return rows.estimates(
        call,
        level,
        _grid=rows.labels,
        _functionals=rows.sums(rows.shares),
        _title=f"Averages of {rows.subject}",
    )


@public
def avg_slopes(
    fit: Fit,
    variables: Any = None,
    *,
    by: Any = None,
    newdata: Any = None,
    weights: Any = None,
    type: str | None = None,
    offset: Any = None,
    re_form: Any = None,
    allow_new_levels: bool = False,
    level: float = 0.95,
) -> Estimates:
    """Average marginal effects: the derivative of the expected response, averaged over the rows.

    For a factor, or a number that is only 0 or 1, it is the average change when every row is moved
    from the first level to another. `variables` are one column or several, by default all the
    predictors. The other arguments are those of `avg_predictions`.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ female + xage", cp.load_data("RandHIE"), family="poisson")
    >>> cp.avg_slopes(fit).table[["term", "contrast"]]
         term contrast
    0  female    1 - 0
    1    xage    dY/dX
    """
    call = call_of(avg_slopes, locals())
    rows = _population(
        fit, "avg_slopes", newdata, by, weights, type, offset, re_form, allow_new_levels
    )
    covariates = rows.covariates
    names = [covariates.predictor(x) for x in listed("variables", variables)]
    if not (names := names or covariates.predictors):
        raise ArgumentError("The model has no predictor, and so no slope.")
    if clashes := {"term", "contrast"} & set(rows.labels):
        raise ArgumentError(f"The table has its own column {clashes.pop()!r}. Rename that of by.")
    terms, slopes = average_slopes(
        covariates, names, offset, Summand(covariates.frame, rows.groups, rows.shares)
    )
    count = len(rows.labels)
    grid = pd.DataFrame(terms, columns=["term", "contrast"]).merge(rows.labels, how="cross")
    return rows.estimates(
        call,
        level,
        _grid=grid,
        _by=("term", "contrast") if count > 1 else (),
        _functionals=slopes,
        _title=f"Average slopes of {rows.subject}",
    )
