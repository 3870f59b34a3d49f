"""car's ``Anova``: tests of each term, of type II or III."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError, listing
from cplm_py.fitting.deviance import glm_sums
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.laplace import at_maximum
from cplm_py.fitting.model import Model
from cplm_py.formula.design import INTERCEPT
from cplm_py.inference.anova import Candidate, candidates, chi_square_tail
from cplm_py.inference.design import reported_columns
from cplm_py.inference.deviance import add_test, has_deviance_tests, reduced_deviance
from cplm_py.inference.overdispersion import warn_if_overstated
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.checks.wald import Wald

_TYPES = {"2": "II", "II": "II", "3": "III", "III": "III"}

#: For a term's part less some terms: the degrees of freedom and the fit lost, up to constants.
Loss = Callable[[Candidate, list[int]], tuple[float, float]]


def _tested_terms(model: Model, part: str | None, intercepts: bool) -> dict[str, Candidate]:
    """The terms by their labels, which have prefixes if they are of several parts."""
    if part is None:
        parts = model.parts() if len(model.responses) > 1 else [model.mean_part]
    else:
        parts = model.parts(None if part == "all" else part)
    terms = {}
    for own in parts:
        prefix = own.prefix if len(parts) > 1 else ""
        design = model.blueprint.designs[own.predictor]
        if intercepts and design.terms.intercept and 0 in reported_columns(model, own):
            terms[prefix + INTERCEPT] = Candidate(INTERCEPT, own.predictor, design, -1, [])
        for c in candidates(model):
            if c.predictor == own.predictor:
                terms[prefix + design.terms.labels[c.term]] = c
    return terms


def _wald_loss(wald: Wald, c: Candidate, terms: list[int]) -> tuple[float, float]:
    columns = np.isin(c.design.assign - 1, terms)
    chisq, df = wald.statistic(wald.of_columns(c.predictor, columns))
    return df, chisq


def _deviance_loss(model: Model, c: Candidate, terms: list[int]) -> tuple[float, float]:
    if not terms and model.deviance is not None:
        return model.df_residual, model.deviance
    return reduced_deviance(model, c.columns_without(terms))


def _likelihood_loss(model: Model, c: Candidate, terms: list[int]) -> tuple[float, float]:
    solution = model.solution
    columns = c.columns_without(terms)
    found = solution.refit(model, columns=columns) if terms else solution.own_fit(model)
    return -found.n_params, -2 * found.value


def _differences(terms: dict[str, Candidate], type: str, loss: Loss) -> pd.DataFrame:
    """What each term adds to a model that, for type II, lacks the terms that contain it."""
    rows = []
    for c in terms.values():
        absent = c.relatives if type == "II" else []
        df, lost = np.subtract(loss(c, [c.term, *absent]), loss(c, absent))
        rows.append((max(lost, 0.0) if df else np.nan, df))
    return pd.DataFrame(rows, list(terms), ["Chisq", "Df"], dtype=float)


def _f_table(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """As in car, the error's mean square is Pearson's even where the family has no dispersion."""
    df = model.df_residual
    if model.pearson is None:
        found = model.solution_as(FixedSolution).estimate
        squares = glm_sums(found, model.rows("An F test").source).squares
    else:
        squares = model.pearson * df
    table = table.rename(columns={"Chisq": "Sum Sq"})
    add_test(table, table["Sum Sq"], squares / df, df, "F", "F value")
    table.loc["Residuals"] = [squares, df, np.nan, np.nan]
    return table


@public
def Anova(
    fit: Fit,
    type: int | str = 2,
    *,
    test: str | None = None,
    part: str | None = None,
    vcov: Any = None,
    cluster: Any = None,
) -> pd.DataFrame:
    """Test each fixed term, whatever their order in the formula, as in car.

    Parameters
    ----------
    fit : fitted model
    type : {2, 3, "II", "III"}
        Type II tests a term after all that do not contain it. Type III tests it after all others,
        so that a main effect's test depends on the coding of what it interacts with.
    test : {"LR", "Wald", "F"}, optional
        For a GLM, ``"LR"`` is the default: the drop in deviance over Pearson's dispersion, with p
        or theta held. For other models it refits everything, and the default is ``"Wald"``, also
        spelled ``"Chisq"``. ``"F"`` is for a GLM.
    part : str, optional
        By default the mean's, or with two responses ``"all"``.
    vcov, cluster
        As in `linearHypothesis`. They make ``"Wald"`` the default.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ factor(coins) + xage * female", cp.load_data("RandHIE"))
    >>> cp.Anova(fit)["Df"].to_dict()
    {'factor(coins)': 4.0, 'xage': 1.0, 'female': 1.0, 'xage:female': 1.0}
    """
    model = model_of(fit, "Anova")
    kind = _TYPES[choice("type", str(type), _TYPES)]
    is_glm = has_deviance_tests(model)
    robust = vcov is not None or cluster is not None
    if test is None:
        test = "LR" if is_glm and not robust else "Wald"
    by_wald = choice("test", test, ("LR", "Wald", "Chisq", "F")) in ("Wald", "Chisq")
    if robust and not by_wald:
        raise ArgumentError('vcov and cluster go with test="Wald".')
    if test == "F" and not is_glm:
        raise ArgumentError('test="F" is for a GLM with one dispersion. Use "Wald" or "LR".')
    terms = _tested_terms(model, part, by_wald and kind == "III")
    if kind == "III" and (aliased := model.coef().isna()).any():
        raise ArgumentError(
            f"Type III tests need every coefficient, and {listing(aliased.index[aliased])} is "
            "aliased. Use type=2."
        )
    if by_wald:
        wald = Wald.of(model, "Anova", vcov, cluster)
        table = _differences(terms, kind, functools.partial(_wald_loss, wald))
        how = f"Wald tests{wald.remark}"
    elif is_glm:
        table = _differences(terms, kind, functools.partial(_deviance_loss, model))
        how = "F tests" if test == "F" else "likelihood-ratio tests"
    else:
        warn_if_overstated(model)
        best = at_maximum(model)
        table = _differences(terms, kind, functools.partial(_likelihood_loss, best))
        how = "likelihood-ratio tests"
    if test == "F":
        table = _f_table(model, table)
    else:
        if by_wald and not model.effects:
            table = table[["Df", "Chisq"]].copy()
        elif is_glm and model.pearson is not None:
            table["Chisq"] /= model.pearson
        table["Pr(>Chisq)"] = chi_square_tail(table["Chisq"], table["Df"])
        table = table if by_wald else table.rename(columns={"Chisq": "LR Chisq"})
    lines = [f"Analysis of Deviance Table: type {kind} {how}\n"]
    lines.append(f"Response: {', '.join(model.responses)}")
    if not model.one_part and len(model.responses) == 1:
        lines.append(f"Part: {part or model.mean_part.name}")
    if kind == "III" and any(c.relatives for c in terms.values()):
        lines.append("A term within an interaction is tested where the others' columns are zero.")
    return TitledTable.of(table, "\n".join(lines))
