"""R's analyses of deviance for a GLM, in which only the mean's coefficients are refitted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._errors import ArgumentError, warn
from cplm_py._types import IntArray
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.laplace import LaplaceSolution, at_maximum
from cplm_py.fitting.misfit import is_far_above
from cplm_py.fitting.model import Model
from cplm_py.inference.anova import chi_square_tail, describe, drop_each, droppable
from cplm_py.inference.overdispersion import pearson_ratio, warn_if_overstated
from cplm_py.inference.prediction import frame_for, on_rows
from cplm_py.inference.same_rows import check_same_rows
from cplm_py.report.tables import TitledTable


def has_deviance_tests(model: Model) -> bool:
    """Whether it is a GLM whose other parameters can be held while its terms are tested."""
    solution = model.solution
    return isinstance(solution, FixedSolution) and solution.expected_inverse is not None


def _residual(model: Model) -> tuple[float, float]:
    """The residual degrees of freedom and deviance."""
    assert model.deviance is not None
    return model.df_residual, model.deviance


def _dispersion(model: Model) -> float:
    return 1.0 if model.pearson is None else model.pearson


def reduced_deviance(model: Model, columns: Mapping[str, IntArray]) -> tuple[float, float]:
    """The residual degrees of freedom and deviance with only these columns."""
    solution = model.solution_as(FixedSolution)
    smaller = solution.refit(model, columns=columns, fixed=solution.orthogonal)
    lost = max(2 * (solution.own_fit(model).value - smaller.value), 0.0)
    return model.nobs - smaller.n_params, _residual(model)[1] + lost * model.residual_scale


def add_test(
    table: pd.DataFrame, change: Any, dispersion: float, df: float, test: str, f_name: str
) -> None:
    """Add the F or chi-square test of each change in deviance to a table."""
    if test == "F":
        table[f_name] = np.where(table["Df"] > 0, change / table["Df"] / dispersion, np.nan)
        known = chi_square_tail(change / dispersion, table["Df"])
        table["Pr(>F)"] = known if np.isinf(df) else special.fdtrc(table["Df"], df, table[f_name])
    else:
        table["Pr(>Chi)"] = chi_square_tail(change / dispersion, table["Df"])


def sequential(model: Model, test: str, description: str) -> pd.DataFrame:
    """Add the terms one at a time, first to last. `description` names the family and link."""
    name, design = next(iter(model.blueprint.designs.items()))
    steps = [
        reduced_deviance(model, {name: np.flatnonzero(design.assign <= i)})
        for i in range(len(design.spans))
    ]
    df, deviance = np.array([*steps, _residual(model)]).T
    change = np.maximum(-np.diff(deviance, prepend=np.nan), 0)
    table = pd.DataFrame(
        {
            "Df": -np.diff(df, prepend=np.nan) + 0.0,
            "Deviance": change,
            "Resid. Df": df,
            "Resid. Dev": deviance,
        },
        ["NULL", *design.terms.labels],
    )
    add_test(table, change, _dispersion(model), model.test_df, test, "F")
    response = model.responses[0]
    heading = f"Analysis of Deviance Table\n\nModel: {description}\nResponse: {response}"
    return TitledTable.of(table, f"{heading}\n\nTerms added sequentially (first to last)")


def drop_each_f(model: Model, scope: Any, scaled: bool) -> pd.DataFrame:
    """R's ``drop1(test="F")``, which divides by the mean deviance; if `scaled`, by Pearson's."""
    dispersion = _residual(model)[1] / model.df_residual
    if scaled:
        dispersion = model.pearson or pearson_ratio(model)
    elif model.pearson is not None and is_far_above(model, model.pearson / dispersion):
        warn(
            f"As in R, F divides by the mean deviance, but Pearson's dispersion is "
            f"{model.pearson / dispersion:.3g} times that, so it overstates the evidence. Give "
            'scale="pearson".'
        )
    terms = droppable(model, scope)
    steps = [reduced_deviance(model, c.columns_without([c.term])) for c in terms]
    df, deviance = np.array([(np.nan, _residual(model)[1]), *steps]).T
    table = pd.DataFrame(
        {"Df": df - model.df_residual, "Deviance": deviance}, ["<none>", *(c.label for c in terms)]
    )
    add_test(
        table,
        deviance - deviance[0],
        dispersion,
        model.df_residual,
        "F",
        "F value",
    )
    return TitledTable.of(table, f"Single term deletions\n\nModel:\n{describe(model)}")


def drop_each_deviance(model: Model, scope: Any, k: float) -> pd.DataFrame:
    """R's ``drop1.glm``: the dispersion or theta is held, except in a Gaussian model."""
    terms = droppable(model, scope)
    steps = [reduced_deviance(model, c.columns_without([c.term])) for c in terms]
    df, deviance = np.array([_residual(model), *steps]).T
    scaled = (
        model.nobs * np.log(deviance)
        if model.family.support == "real"
        else deviance / _dispersion(model)
    )
    df = df - df[0]
    rise = np.maximum(scaled - scaled[0], 0.0)
    aic = k * (model.counted - df) - 2 * model.loglik + rise
    df[0] = rise[0] = np.nan
    columns = {
        "Df": df,
        "Deviance": deviance,
        "AIC": aic,
        "LRT" if model.pearson is None else "scaled dev.": rise,
        "Pr(>Chi)": chi_square_tail(rise, df),
    }
    table = pd.DataFrame(columns, ["<none>", *(c.label for c in terms)])
    return TitledTable.of(table, f"Single term deletions\n\nModel:\n{describe(model)}")


def compare_deviances(models: Mapping[str, Model], test: str) -> pd.DataFrame:
    """Test each of some named models against the next smaller, with the largest's dispersion."""
    check_same_rows(list(models.values()))
    kinds = {(model.conventions.fitter, type(model.family)) for model in models.values()}
    if (
        len(kinds) > 1
        or kinds.pop()[0] != "glm"
        or not all(map(has_deviance_tests, models.values()))
    ):
        raise ArgumentError(
            "An F test, or any test of a quasi family, compares glm() fits of one family."
        )
    ranked = sorted(((x, name) for name, x in models.items()), key=lambda x: -x[0].df_residual)
    df, deviance = np.array([_residual(model) for model, _ in ranked]).T
    change = -np.diff(deviance, prepend=np.nan)
    largest = ranked[-1][0]
    columns = {
        "Resid. Df": df,
        "Resid. Dev": deviance,
        "Df": -np.diff(df, prepend=np.nan) + 0.0,
        "Deviance": change,
    }
    table = pd.DataFrame(columns, [name for _, name in ranked])
    add_test(table, change, _dispersion(largest), largest.test_df, test, "F")
    lines = "\n".join(f"{name}: {describe(model)}" for model, name in ranked)
    return TitledTable.of(table, f"Analysis of Deviance Table\n\n{lines}")


def term_effects(model: Model, newdata: Any) -> pd.DataFrame:
    """R's ``type="terms"``: each term's share of the link, centred if there is an intercept."""
    name, design = next(iter(model.blueprint.designs.items()))
    frame = frame_for(model, newdata, None, (), {})
    beta = np.nan_to_num(model.values[name])
    training = model.frame('type="terms"')
    sums = training.matrices[name].transposed_times(np.ones(len(training)))
    centres = sums / len(training) * design.terms.intercept
    columns = {}
    for i, label in enumerate(design.terms.labels, 1):
        own = beta * (design.assign == i)
        columns[label] = on_rows(model, frame, frame.matrices[name].times(own) - centres @ own)
    table = pd.DataFrame(columns, on_rows(model, frame, np.zeros(len(frame))).index)
    table.attrs["constant"] = float(centres @ beta)
    return table


def drop_one(model: Model, scope: Any, k: float, test: str, scaled: bool) -> pd.DataFrame:
    """R's ``drop1`` for any model; if `scaled`, with Pearson's dispersion."""
    if test == "F" and not has_deviance_tests(model):
        raise ArgumentError('test="F" is for a GLM with one dispersion. Use test="Chisq".')
    if model.solution.samples:
        raise ArgumentError(f"Terms are tested by their maximum likelihood. {model.not_maximum}")
    by_deviance = model.conventions.drops_by_deviance and has_deviance_tests(model)
    if by_deviance and (model.pearson is not None or not scaled):
        table = drop_each_deviance(model, scope, k)
    else:
        if not scaled and test != "F":
            warn_if_overstated(model)
        ratio = pearson_ratio(model) if scaled else None
        integrated = isinstance(model.solution, LaplaceSolution)
        table = drop_each(at_maximum(model) if integrated else model, scope, k, ratio)
    if test == "F":
        aic = table["AIC"]
        table = drop_each_f(model, scope, scaled)
        table.insert(2, "AIC", aic)
    return table.drop(columns=table.columns[-2:]) if test == "none" else table
