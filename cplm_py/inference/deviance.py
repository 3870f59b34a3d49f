"""R's analyses of deviance for a GLM, in which only the mean's coefficients are refitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._errors import ArgumentError
from cplm_py._types import IntArray
from cplm_py.inference.anova import check_same_rows, chi_square_tail, describe, droppable, names_of
from cplm_py.inference.prediction import frame_for, on_rows
from cplm_py.report.tables import TitledTable

if TYPE_CHECKING:
    from cplm_py.models.glm.glm import GLM
    from cplm_py.results.deviance import DevianceFit


def reduced_deviance(fit: DevianceFit, columns: Mapping[str, IntArray]) -> tuple[float, float]:
    """The residual degrees of freedom and deviance with only these columns."""
    smaller = fit._refit(columns, fit._held())
    lost = max(2 * (fit._estimate.maximum.value - smaller.maximum.value), 0.0)
    return fit.nobs - smaller.n_params, fit.deviance + lost * fit._residual_scale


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


def sequential(fit: DevianceFit, test: str) -> pd.DataFrame:
    """Add the terms one at a time, first to last."""
    name, design = next(iter(fit._blueprint.designs.items()))
    steps = [
        reduced_deviance(fit, {name: np.flatnonzero(design.assign <= i)})
        for i in range(len(design.spans))
    ]
    df, deviance = np.array([*steps, (fit.df_residual, fit.deviance)]).T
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
    add_test(table, change, fit._pearson or 1.0, fit._test_df, test, "F")
    response = fit._blueprint.specification.responses[0]
    heading = f"Analysis of Deviance Table\n\nModel: {fit._description}\nResponse: {response}"
    return TitledTable.of(table, f"{heading}\n\nTerms added sequentially (first to last)")


def drop_each_f(fit: DevianceFit, scope: Any) -> pd.DataFrame:
    """R's ``drop1(test="F")``, which scales by the mean deviance."""
    terms = droppable(fit, scope)
    steps = [reduced_deviance(fit, c.columns_without([c.term])) for c in terms]
    df, deviance = np.array([(np.nan, fit.deviance), *steps]).T
    table = pd.DataFrame(
        {"Df": df - fit.df_residual, "Deviance": deviance}, ["<none>", *(c.label for c in terms)]
    )
    add_test(
        table,
        deviance - fit.deviance,
        fit.deviance / fit.df_residual,
        fit.df_residual,
        "F",
        "F value",
    )
    return TitledTable.of(table, f"Single term deletions\n\nModel:\n{describe(fit)}")


def drop_each(fit: GLM, scope: Any, k: float) -> pd.DataFrame:
    """R's ``drop1.glm``: the dispersion or theta is held, except in a Gaussian model."""
    terms = droppable(fit, scope)
    steps = [reduced_deviance(fit, c.columns_without([c.term])) for c in terms]
    df, deviance = np.array([(fit.df_residual, fit.deviance), *steps]).T
    scaled = fit.nobs * np.log(deviance) if fit.family == "gaussian" else deviance / fit.dispersion
    df = df - df[0]
    rise = np.maximum(scaled - scaled[0], 0.0)
    aic = k * (fit._counted - df) - 2 * fit.loglik + rise
    df[0] = rise[0] = np.nan
    columns = {
        "Df": df,
        "Deviance": deviance,
        "AIC": aic,
        "LRT" if fit._pearson is None else "scaled dev.": rise,
        "Pr(>Chi)": chi_square_tail(rise, df),
    }
    table = pd.DataFrame(columns, ["<none>", *(c.label for c in terms)])
    return TitledTable.of(table, f"Single term deletions\n\nModel:\n{describe(fit)}")


def compare_deviances(fits: Sequence[Any], test: str) -> pd.DataFrame:
    """Test each fit against the next smaller, with the dispersion of the largest."""
    check_same_rows(fits)
    if (
        len({(getattr(fit, "family", None), type(fit)) for fit in fits}) > 1
        or fits[0].family == "negbin"
    ):
        raise ArgumentError(
            "An F test, or any test of a quasi family, compares glm() fits of one family."
        )
    ranked = sorted(zip(fits, names_of(fits), strict=True), key=lambda pair: pair[0].rank)
    df, deviance = np.array([(fit.df_residual, fit.deviance) for fit, _ in ranked]).T
    change = -np.diff(deviance, prepend=np.nan)
    largest = ranked[-1][0]
    columns = {
        "Resid. Df": df,
        "Resid. Dev": deviance,
        "Df": -np.diff(df, prepend=np.nan) + 0.0,
        "Deviance": change,
    }
    table = pd.DataFrame(columns, [name for _, name in ranked])
    add_test(table, change, largest.dispersion, largest._test_df, test, "F")
    models = "\n".join(f"{name}: {describe(fit)}" for fit, name in ranked)
    return TitledTable.of(table, f"Analysis of Deviance Table\n\n{models}")


def term_effects(fit: GLM, newdata: Any) -> pd.DataFrame:
    """R's ``type="terms"``: each term's share of the link, centred if there is an intercept."""
    name, design = next(iter(fit._blueprint.designs.items()))
    frame = frame_for(fit, newdata, None, (), {})
    beta = np.nan_to_num(fit._values[name])
    training = fit._frame('type="terms"')
    sums = training.matrices[name].transposed_times(np.ones(len(training)))
    centres = sums / len(training) * design.terms.intercept
    columns = {}
    for i, label in enumerate(design.terms.labels, 1):
        own = beta * (design.assign == i)
        columns[label] = on_rows(fit, frame, frame.matrices[name].times(own) - centres @ own)
    table = pd.DataFrame(columns, on_rows(fit, frame, np.zeros(len(frame))).index)
    table.attrs["constant"] = float(centres @ beta)
    return table
