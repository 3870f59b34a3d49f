"""R's analyses of deviance for a GLM, in which only the mean's coefficients are refitted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._types import IntArray
from cplm_py.inference.anova import chi_square_tail, describe, droppable
from cplm_py.report.tables import TitledTable

if TYPE_CHECKING:
    from cplm_py.models.glm_base import DevianceFit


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
