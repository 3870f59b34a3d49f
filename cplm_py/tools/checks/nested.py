"""lmtest's tests of nested models, each against the one before it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import public
from cplm_py._errors import ArgumentError, listing
from cplm_py._types import Array
from cplm_py.fitting.model import Model
from cplm_py.formula.formula import parse_formula, update_formula
from cplm_py.inference.anova import (
    check_likelihood,
    compare_nested,
    counted_parameters,
    describe,
    droppable,
)
from cplm_py.inference.same_rows import check_same_rows
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.checks.wald import Wald, chisq_or_f, wald_columns
from cplm_py.tools.stepwise import SameRows, explicit_formulas, term_ranges


def _revised(fit: Fit, change: Any, function: str) -> Fit:
    """The fit, on the same rows, with a formula's change or without some terms; None is all."""
    model = model_of(fit, function)
    formulas = explicit_formulas(model)
    if isinstance(change, str) and "~" in change:
        formulas = dict(model.formulas)  # a zero part that was only implied follows the mean
        argument, formula = next(iter(formulas.items()))
        formulas[argument] = parse_formula(update_formula(formula, change))
    elif change is None or isinstance(change, str | list | tuple):
        dropped = {c.label for c in droppable(model, change or [])}
        for span in term_ranges(model, formulas, None):
            kept = tuple(
                term
                for term in span.upper.terms
                if term in span.lower.terms
                or (change is not None and span.prefix + ":".join(term) not in dropped)
            )
            formulas = span.with_terms(formulas, kept)
        if change is None:
            formulas = {
                x: replace(f, mean=replace(f.mean, intercept=True)) for x, f in formulas.items()
            }
    else:
        raise ArgumentError(
            f"{function}() takes fitted models, formulas or terms, not {type(change).__name__}."
        )
    same = SameRows(fit)
    same.hold_rows([])
    return same.fit(formulas)


def _sequence(fit: Fit, others: Sequence[Any], function: str) -> list[Model]:
    """The models to compare. With no others, the second has no fixed term but the intercepts."""
    model_of(fit, function).check_unpenalised()
    fits = [fit]
    for other in others or [None]:
        fits.append(other if isinstance(other, Fit) else _revised(fits[-1], other, function))
    models = [model_of(x, function) for x in fits]
    check_same_rows(models)
    return models


def _titled(columns: dict[str, Any], title: str, models: Sequence[Model]) -> pd.DataFrame:
    lines = (f"Model {i}: {describe(model)}" for i, model in enumerate(models, 1))
    table = pd.DataFrame(columns, range(1, len(models) + 1))
    return TitledTable.of(table, "\n".join([f"{title}\n", *lines]))


def _at_maximum(model: Model) -> Model:
    best = model.solution.by_ml(model)
    check_likelihood(best, "lrtest")
    return best


@public
def lrtest(fit: Fit, *others: Any) -> pd.DataFrame:
    """Likelihood-ratio tests of nested models, each against the one before, as in lmtest.

    A fit by REML, PQL or h-likelihood is first refitted by maximum likelihood.

    Parameters
    ----------
    fit : fitted model
    *others : fitted models, formulas or terms
        A formula updates the model before it, and a term or a list of terms is dropped from it,
        on the same rows. By default, every fixed term is dropped.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm_nb("mdvis ~ xage + female", cp.load_data("RandHIE"))
    >>> cp.lrtest(fit, "female")["#Df"].tolist()
    [4, 3]
    """
    if model_of(fit, "lrtest").solution.samples:
        check_likelihood(fit._model, "lrtest")
    given = _sequence(fit, others, "lrtest")
    models = [_at_maximum(model) for model in given]
    named = [(f"Model {i}", model) for i, model in enumerate(models, 1)]
    tests = pd.DataFrame([compare_nested(dict(x)).iloc[-1] for x in itertools.pairwise(named)])
    counts = counted_parameters(models)
    columns = {
        "#Df": counts,
        "LogLik": [model.loglik for model in models],
        "Df": [np.nan, *np.diff(counts)],
        **{name: [np.nan, *tests[name]] for name in ("Chisq", "Pr(>Chisq)")},
    }
    refitted = any(a is not b for a, b in zip(given, models, strict=True))
    title = "Likelihood ratio test"
    return _titled(columns, f"{title}, after refits by ML" if refitted else title, models)


def _columns(model: Model) -> list[tuple[str, frozenset[str]]]:
    """Each coefficient as its predictor and its name, in which ``a:b`` is ``b:a``."""
    return [
        (part.predictor, frozenset(name.split(":")))
        for part in model.parts()
        for name in model.places(part.name).index
    ]


def _setting(model: Model) -> tuple[object, ...]:
    """What two models must share for one to be the other with some coefficients at zero."""
    specification = model.blueprint.specification
    parts = specification.parts
    return (
        type(model.family),
        type(model.family.innermost),
        model.family.links,
        {name: x for name, x in specification.extras.items() if specification.offset_part(name)},
        {(name, x) for name, terms in parts.items() for x in (*terms.offsets, *terms.random)},
        set(model.blueprint.smooths),
    )


def _restrictions(larger: Wald, smaller: Model) -> Array:
    """The weights of the hypothesis that reduces one model to another."""
    model = larger.model
    own = _columns(model)
    kept = _columns(smaller)
    if _setting(model) != _setting(smaller):
        raise ArgumentError(
            "A Wald test compares models that differ only in their fixed terms, and these differ "
            "in their family, link, offsets, random effects or smooths. Use lrtest() or compare()."
        )
    if strays := [x for x, key in zip(smaller.coef().index, kept, strict=True) if key not in own]:
        raise ArgumentError(
            f"The models are not nested by their coefficients' names: only the smaller has "
            f"{listing(strays)}. Use lrtest() or linearHypothesis()."
        )
    weights = []
    for part in model.parts():
        names = model.blueprint.designs[part.predictor].names
        keys = [(part.predictor, frozenset(name.split(":"))) for name in names]
        absent = [i for i, key in enumerate(keys) if key in own and key not in kept]
        weights.append(larger.of_columns(part.predictor, absent))
    return np.vstack(weights)


@public
def waldtest(
    fit: Fit, *others: Any, test: str | None = None, vcov: Any = None, cluster: Any = None
) -> pd.DataFrame:
    """Wald tests of nested models, each against the one before, as in lmtest.

    Parameters
    ----------
    fit, *others
        As in `lrtest`.
    test : {"Chisq", "F"}, optional
        As in R, the default is ``"F"`` for `glm` and `glm_nb`, and otherwise ``"Chisq"``.
    vcov, cluster
        As in `linearHypothesis`, for the larger model of each pair.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage + female", cp.load_data("RandHIE"))
    >>> list(cp.waldtest(fit, ". ~ . - female", vcov="HC0"))
    ['Res.Df', 'Df', 'Chisq', 'Pr(>Chisq)']
    """
    first = model_of(fit, "waldtest")
    Wald.of(first, "waldtest")  # refuses a posterior before anything is refitted
    default = "F" if first.conventions.drops_by_deviance else "Chisq"
    kind = chisq_or_f(first, default if test is None else test)
    models = _sequence(fit, others, "waldtest")
    rows = [(np.nan, np.nan, np.nan)]
    for before, after in itertools.pairwise(models):
        smaller, larger = sorted((before, after), key=lambda x: len(x.places()))
        wald = Wald.of(larger, "waldtest", vcov, cluster)
        statistic, count = wald.statistic(_restrictions(wald, smaller))
        rows.append((statistic, count if larger is after else -count, larger.df_residual))
    chisq, df, residual_df = np.array(rows).T
    columns = {
        "Res.Df": [model.df_residual for model in models],
        "Df": df,
        **wald_columns(chisq, np.abs(df), kind, residual_df),
    }
    return _titled(columns, f"Wald test{wald.remark}", models)
