"""broom's three tables: a row for each coefficient, for the model, and for each observation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, public
from cplm_py._columns import as_series
from cplm_py._errors import ArgumentError
from cplm_py.fitting.model import Model
from cplm_py.formula.table import as_table
from cplm_py.inference.deviance import has_deviance_tests
from cplm_py.inference.intervals import wald_table
from cplm_py.inference.mixed_intervals import spreads
from cplm_py.inference.prediction import on_training_rows, used_rows
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.checks.influence import distances, has_leverages, leverages, standardised

TEST_COLUMNS = ["estimate", "std.error", "statistic", "p.value"]


def _variance_rows(model: Model) -> pd.DataFrame:
    """The effects' standard deviations and correlations, under broom.mixed's names."""
    rows = []
    for spread in spreads(model).values():
        design = model.random_designs[spread.block]
        names = model.variance_names(spread.block)
        term = f"sd__{names[spread.effect]}"
        if spread.other is not None:
            term = f"cor__{names[spread.effect]}.{names[spread.other]}"
        part = design.part or model.mean_part.name
        rows.append((part, design.name, term, spread.value(model.variances)))
    if model.family.support == "real" and model.phi is not None:
        rows.append((model.mean_part.name, "Residual", "sd__Observation", math.sqrt(model.phi)))
    table = pd.DataFrame(rows, columns=["component", "group", "term", "estimate"])
    return table.iloc[:, int(model.one_part) :].assign(effect="ran_pars")


@public
def tidy(
    fit: Fit,
    *,
    conf_int: bool = False,
    conf_level: float = 0.95,
    exponentiate: bool = False,
    effects: str | None = None,
    type: str = "model",
    cluster: Any = None,
) -> pd.DataFrame:
    """The coefficients as a plain frame, with broom's columns.

    Parameters
    ----------
    fit : fitted model
    conf_int : bool
        Add ``conf.low`` and ``conf.high`` from `confint`, at `conf_level`.
    conf_level : float
    exponentiate : bool
        Give the exponentials of the coefficients and their intervals, but not of their errors.
    effects : {"fixed", "ran_pars"}, optional
        Only the coefficients, or only the spreads of the random effects. By default, both.
    type, cluster
        The covariance, as in `vcov`. Any but the model's own gives Wald intervals.

    Returns
    -------
    DataFrame
        ``term``, ``estimate``, ``std.error``, ``statistic`` and ``p.value``; a posterior lacks the
        last two. Several parts add ``component``, and random effects ``effect`` and ``group``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> list(cp.tidy(cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))))
    ['term', 'estimate', 'std.error', 'statistic', 'p.value']
    """
    model = model_of(fit, "tidy")
    if effects is not None:
        choice("effects", effects, ("fixed", "ran_pars") if model.effects else ("fixed",))
    table = wald_table(model, type=type, cluster=cluster).set_axis(TEST_COLUMNS, axis=1)
    if model.solution.samples:
        table = table.drop(columns=TEST_COLUMNS[2:])
    if flag("conf_int", conf_int):
        robust = {"method": "wald", "type": type, "cluster": cluster}
        options: dict[str, Any] = {} if type == "model" and cluster is None else robust
        ends = fit.confint(list(range(len(table))), conf_level, **options)
        table[["conf.low", "conf.high"]] = ends.to_numpy()
    elif conf_level != 0.95:
        raise ArgumentError("conf_level goes with conf_int=True.")
    if flag("exponentiate", exponentiate):
        scaled = table.columns.intersection(["estimate", "conf.low", "conf.high"])
        table[scaled] = np.exp(table[scaled])
    labels = [(p.name, name) for p in model.parts() for name in model.places(p.name).index]
    table = table.reset_index(drop=True)
    table.insert(0, "term", [name for _, name in labels])
    if model.effects:
        table.insert(0, "group", None)
    if not model.one_part:
        table.insert(0, "component", [part for part, _ in labels])
    if not model.effects:
        return table
    table.insert(0, "effect", "fixed")
    both = pd.concat([table, _variance_rows(model)], ignore_index=True)
    if effects == "fixed":
        return table.drop(columns="group")
    return both if effects is None else both.iloc[len(table) :].reset_index(drop=True)


@public
def glance(fit: Fit) -> pd.DataFrame:
    """One row of statistics, with broom's columns and then such parameters as phi and p.

    Examples
    --------
    >>> import cplm_py as cp
    >>> list(cp.glance(cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))))
    ['logLik', 'AIC', 'BIC', 'deviance', 'df.residual', 'nobs', 'phi', 'p', 'converged']
    """
    model = model_of(fit, "glance")
    row: dict[str, Any] = {}
    if model.null_deviance is not None:
        intercept = model.blueprint.designs[model.mean_name].terms.intercept
        row |= {"null.deviance": model.null_deviance, "df.null": model.nobs - intercept}
    if model.solution.samples:
        row |= {"DIC": fit["dic"], "WAIC": fit["waic"]}
    else:
        row |= {"logLik": fit.loglik, "AIC": fit.aic, "BIC": fit.bic, "deviance": fit.deviance}
        row["df.residual"] = fit.df_residual
    row["nobs"] = fit.nobs
    if model.family.support == "real" and model.phi is not None:
        row["sigma"] = math.sqrt(model.pearson or model.phi)
    row |= {name: model.number(name) for name in model.parameters}
    if "phi" in row and "phi" in fit:  # a GLM reports Pearson's
        row["phi"] = fit["phi"]
    return pd.DataFrame([row | {"converged": fit.converged}])


def _influence_columns(model: Model) -> dict[str, Any]:
    hat = leverages(model, "augment")
    scaled = standardised(model, hat, "deviance")
    columns = {".hat": hat}
    if has_deviance_tests(model) and model.deviance is not None:
        # The root mean deviance without the row.
        own = np.nan_to_num(scaled**2) * (model.pearson or 1.0)
        columns[".sigma"] = np.sqrt((model.deviance - own) / (model.df_residual - 1))
    columns |= {".cooksd": distances(model, hat), ".std.resid": scaled}
    return {name: on_training_rows(model, x) for name, x in columns.items()}


@public
def augment(
    fit: Fit,
    data: Any = None,
    newdata: Any = None,
    *,
    type_predict: str | None = None,
    type_residuals: str | None = None,
    se_fit: bool = False,
) -> pd.DataFrame:
    """The rows with their predictions, residuals and influence, under broom's names.

    Parameters
    ----------
    fit : fitted model
    data : table, optional
        The table that was fitted, to keep all its columns. By default, the model's variables.
    newdata : table, optional
        Other rows, which get only predictions.
    type_predict, type_residuals : str, optional
        The types of `predict` and `residuals`, with their defaults.
    se_fit : bool
        Add ``.se.fit``.

    Returns
    -------
    DataFrame
        With ``.fitted`` and ``.resid``, one of each for each response; and for a model that has
        `hatvalues`, ``.hat``, ``.cooksd`` and ``.std.resid``, and a GLM's ``.sigma``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> list(cp.augment(cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))))
    ['meddol', 'xage', '.fitted', '.resid', '.hat', '.sigma', '.cooksd', '.std.resid']
    """
    model = model_of(fit, "augment")
    if newdata is not None and (data is not None or type_residuals is not None):
        raise ArgumentError("data and type_residuals go with the training rows, not with newdata.")
    if data is None and newdata is None:
        table = fit.model_frame
    else:
        given = as_table(data if newdata is None else newdata, model.blueprint.memory.labels)
        table = pd.DataFrame({x: as_series(column) for x, column in given.columns.items()})
        table = table.set_axis(given.index)
    if data is not None:
        frame = model.frame("augment()")
        if not table.index.equals(frame.table_index):
            raise ArgumentError("data must be the table that was fitted. Give others as newdata.")
        table = table.iloc[frame.rows]
    predicted = fit.predict(newdata, type_predict, se_fit=flag("se_fit", se_fit))
    columns = {".fitted": predicted}
    if se_fit:
        # With two responses, one of the columns' two levels names the statistic.
        levels = range(predicted.columns.nlevels)
        level = next(i for i in levels if "se" in predicted.columns.get_level_values(i))
        by_statistic = predicted.swaplevel(axis=1) if level else predicted
        columns = {".fitted": by_statistic["fit"], ".se.fit": by_statistic["se"]}
    if newdata is None:
        columns[".resid"] = fit.residuals(type_residuals)
        if has_leverages(model):
            columns |= _influence_columns(model)
        columns = {name: used_rows(model, x) for name, x in columns.items()}
    added: dict[str, Any] = {}
    for name, values in columns.items():
        if isinstance(values, pd.DataFrame):
            added |= {f"{name}_{label}": x.to_numpy() for label, x in values.items()}
        else:
            added[name] = values.to_numpy()
    return table.assign(**added)
