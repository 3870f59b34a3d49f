"""Comparisons of models that need not be nested: one table of criteria, and Vuong's test."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError, DataError, listing, warn
from cplm_py._types import Array
from cplm_py.families.binomial import Quasi
from cplm_py.fitting.maxima import warn_if_unlike
from cplm_py.fitting.model import Model
from cplm_py.inference.anova import check_likelihood, describe
from cplm_py.inference.overdispersion import warn_if_phis_differ
from cplm_py.inference.same_rows import check_same_rows
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, named_fits, named_models


def _check_comparable(fits: Mapping[str, Model]) -> None:
    check_same_rows(list(fits.values()))
    warn_if_phis_differ(fits.values())
    supports = {
        name: model.family.support
        for name, model in fits.items()
        if len(model.responses) == 1 and not isinstance(model.family, Quasi)
    }
    counts = [name for name, support in supports.items() if support in ("count", "proportion")]
    amounts = [name for name in supports if name not in counts]
    if counts and amounts:
        warn(
            f"The likelihood is a probability for {listing(counts)} but a density for "
            f"{listing(amounts)}, so the two kinds cannot be compared by it. gini() can compare "
            "them."
        )
    warn_if_unlike(list(fits.values()))
    if stopped := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"{listing(stopped)} did not converge, so the comparison may mislead.")


@public
def compare(*fits: Fit, **named: Fit) -> pd.DataFrame:
    """One table of criteria for models of the same rows, which counts every parameter.

    Parameters
    ----------
    *fits, **named : fitted models
        Of any classes. A list or a dict of them will also do.

    Returns
    -------
    DataFrame
        A row for each model, in the order given: ``Df`` (`n_params`), ``logLik``, ``AIC``, ``BIC``,
        their excess over the least (``dAIC``, ``dBIC``), and the Akaike ``weight``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> age = cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))
    >>> cp.compare(age, health=age.update(". ~ . + disea"))["Df"].to_dict()
    {'age': 4, 'health': 5}
    """
    models = named_fits(fits, named, "compare")
    _check_comparable(models)
    for name, fit in models.items():
        if fit.not_maximum:
            warn(f"The criteria of {name} are not those of a maximum. {fit.not_maximum}")
    table = pd.DataFrame(
        [(fit.n_params, fit.loglik) for fit in models.values()], list(models), ["Df", "logLik"]
    )
    nobs = next(iter(models.values())).nobs
    for criterion, penalty in (("AIC", 2.0), ("BIC", math.log(nobs))):
        table[criterion] = penalty * table["Df"] - 2 * table["logLik"]
    for criterion in ("AIC", "BIC"):
        table[f"d{criterion}"] = table[criterion] - table[criterion].min()
    support = np.exp(-table["dAIC"] / 2)
    table["weight"] = support / support.sum()
    lines = (f"{name}: {fit.call.function}({describe(fit)})" for name, fit in models.items())
    heading = f"Models of {nobs:,} observations, with every parameter counted:"
    return TitledTable.of(table, "\n".join([heading, *lines]))


def _row_logliks(model: Model, name: str) -> Array:
    check_likelihood(model, "vuong")
    frame = model.frame("vuong()")
    block = model.rows("vuong()").block
    if not model.blueprint.random:
        values = model.family.loglik(block.rows, model.predictors(frame)).value
        if math.isclose(block.frequencies @ values, model.loglik, rel_tol=1e-8, abs_tol=1e-6):
            return np.asarray(values)
    raise ArgumentError(
        f"Vuong's test needs independent rows, and the likelihood of {name} is not a sum over its "
        "rows. Use compare()."
    )


@public
def vuong(m1: Fit, m2: Fit, *, count: str = "coefficients") -> pd.DataFrame:
    """Vuong's (1989) test of which of two models is nearer the truth, as in pscl.

    The models must not be nested. A model and its zero-inflated form are nested at a boundary,
    where the statistic is not normal, so there the p-value is only a guide.

    Parameters
    ----------
    m1, m2 : fitted models
        Of the same independent rows. A positive statistic favours `m1`.
    count : {"coefficients", "all"}
        What the corrections count: the coefficients, as pscl does, or also such as theta and p.

    Returns
    -------
    DataFrame
        The raw, AIC-corrected and BIC-corrected statistics, with one-sided p-values.

    Examples
    --------
    >>> import cplm_py as cp
    >>> people = cp.load_data("RandHIE")
    >>> age, health = cp.cpglm("outpdol ~ xage", people), cp.cpglm("outpdol ~ female", people)
    >>> list(cp.vuong(age, health).index)
    ['Raw', 'AIC-corrected', 'BIC-corrected']
    """
    models = named_models([m1, m2], "vuong")
    fits = list(models.values())
    every = choice("count", count, ("coefficients", "all")) == "all"
    _check_comparable(models)
    first, second = (_row_logliks(fit, name) for name, fit in models.items())
    a, b = (fit.rows("vuong()").block for fit in fits)
    if not (np.array_equal(a.rows.y, b.rows.y) and np.array_equal(a.frequencies, b.frequencies)):
        raise DataError("Vuong's test pairs the rows, so both models need them in the same order.")
    gaps = first - second
    n = m1.nobs
    total = float(a.frequencies @ gaps)
    spread = math.sqrt(a.frequencies @ (gaps - total / n) ** 2 / (n - 1))
    if spread < 1e-6:
        raise DataError(
            "The two models give every row the same likelihood, so the test cannot tell them apart."
        )
    k1, k2 = (fit.n_params if every else int(fit.coef().notna().sum()) for fit in fits)
    z = (total - (k1 - k2) * np.array([0.0, 1.0, math.log(n) / 2])) / (math.sqrt(n) * spread)
    table = pd.DataFrame(
        {
            "Vuong z-statistic": z,
            "H_A": np.where(z > 0, "model1 > model2", "model2 > model1"),
            "p-value": special.ndtr(-np.abs(z)),
        },
        ["Raw", "AIC-corrected", "BIC-corrected"],
    )
    lines = (f"model{i}: {x.call.function}({describe(x)})" for i, x in enumerate(fits, 1))
    return TitledTable.of(table, "\n".join(["Vuong's test of non-nested models", *lines]))
