"""Measures of fit: small-sample criteria, coefficients of determination, and counts' chances."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, number, public
from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array, IntArray
from cplm_py.families.binomial import Quasi, trials_of
from cplm_py.families.jet import Jet
from cplm_py.fitting.laplace import at_maximum
from cplm_py.fitting.model import Model
from cplm_py.inference.anova import check_likelihood, counted_parameters
from cplm_py.inference.deviance import has_deviance_tests, reduced_deviance
from cplm_py.inference.mixed_prediction import conditioning, unexplained_spreads
from cplm_py.inference.prediction import used_rows
from cplm_py.inference.same_rows import check_same_rows
from cplm_py.results.fit import Fit, holding, model_of, named_models
from cplm_py.tools.checks.influence import pearson_inflation

#: The variance of the latent error behind each link of a proportion.
_LATENT_VARIANCES = {"logit": math.pi**2 / 3, "probit": 1.0, "cloglog": math.pi**2 / 6}


class Criterion(NamedTuple):
    """What `extractAIC` gives."""

    edf: float
    AIC: float


@public
def extractAIC(fit: Fit, *, k: float = 2) -> Criterion:
    """The parameters that R's ``step`` counts, and the AIC with the penalty `k` for each.

    A GLM's dispersion or theta is not among them. A mixed model is taken at its maximum likelihood.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))
    >>> cp.extractAIC(fit) == (2, fit.aic)
    True
    """
    given = model_of(fit, "extractAIC")
    model = given.solution.by_ml(given)
    check_likelihood(model, "extractAIC")
    edf = round(model.nobs - model.df_residual)
    # In R a dispersion that `aic` counts keeps its penalty of 2, and theta loses its own.
    extra = 0 if model.pearson is None else 2 * (model.counted - edf)
    return Criterion(edf, number("k", k, 0, closed=True) * edf + extra - 2 * model.loglik)


def corrected_aic(loglik: float, count: float, nobs: float) -> float:
    """Hurvich and Tsai's (1989) criterion; infinite where the rows are too few for it."""
    spare = nobs - count - 1
    return 2 * count * nobs / spare - 2 * loglik if spare > 0 else math.inf


@public
def AICc(fit: Fit, *others: Fit) -> Any:
    """`AIC` corrected for small samples, as in MuMIn: one number, or a table for several fits.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("IncPaid ~ DevelopmentLag", cp.load_data("clrd"))
    >>> cp.AICc(fit) > cp.AIC(fit)
    True
    """
    named = named_models([fit, *others], "AICc")
    models = list(named.values())
    check_same_rows(models)
    df = counted_parameters(models)
    if any(math.isnan(model.loglik) for model in models):
        raise ArgumentError("AICc() needs a likelihood, and a quasi family has none.")
    values = [corrected_aic(x.loglik, k, x.nobs) for x, k in zip(models, df, strict=True)]
    return pd.DataFrame({"df": df, "AICc": values}, list(named)) if others else values[0]


def _is_binary(model: Model) -> bool:
    if model.family.support != "proportion":
        return False
    return bool(np.isin(model.rows("This").source.sample().rows.y, (0, 1)).all())


@public
def predprob(fit: Fit, newdata: Any = None, *, at: Any = None) -> pd.DataFrame:
    """Each row's probability of each count, as in pscl: ``predict(newdata, "prob", at=at)``.

    For a binomial model of one trial, the counts are 0 and 1.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm_nb("mdvis ~ xage", cp.load_data("RandHIE"))
    >>> cp.predprob(fit, {"xage": [30]}, at=range(3)).shape
    (1, 3)
    """
    model = model_of(fit, "predprob")
    if model.largest_count is not None:
        return fit.predict(newdata, "prob", at=at)
    if isinstance(model.family, Quasi) or not _is_binary(model):
        raise ArgumentError(
            "predprob() needs the distribution of one count, or of one trial. For other models "
            "see the types of predict(), or use simulate()."
        )
    if at is not None:
        raise ArgumentError("at goes with a model of counts.")
    success = fit.predict(newdata, "response")
    return pd.DataFrame({0: 1 - success, 1: success})


def _fitted(fit: Fit) -> tuple[Array, Array, Array]:
    """The responses, their fitted means and their weights."""
    fit._model.frame("r2()")
    block = fit._model.rows("r2()").block
    mean = np.asarray(used_rows(fit._model, fit.fitted()))
    return block.rows.y, mean, block.frequencies * block.rows.prior


def _efron(fit: Fit) -> dict[str, float]:
    model = fit._model
    y, mean, weights = _fitted(fit)
    centre = np.average(y, axis=0, weights=weights)
    shares = 1 - (weights @ (y - mean) ** 2) / (weights @ (y - centre) ** 2)
    if y.ndim > 1:
        return {f"R2_Efron_{x}": share for x, share in zip(model.responses, shares, strict=True)}
    share = float(shares)
    if model.family.support != "real" or model.effects:
        return {"R2_Efron": share}
    return {"R2": share, "R2_adjusted": 1 - (1 - share) * (model.nobs - 1) / model.df_residual}


def _tjur(fit: Fit) -> dict[str, float]:
    model = fit._model
    if model.family.support != "proportion":
        raise ArgumentError("Tjur's R2 is for a binomial model.")
    y, mean, weights = _fitted(fit)
    successes, failures = (np.average(mean, weights=weights * x) for x in (y, 1 - y))
    return {"R2_Tjur": successes - failures}


def _intercepts(model: Model) -> dict[str, IntArray]:
    return {name: np.flatnonzero(x.assign == 0) for name, x in model.blueprint.designs.items()}


def _deviances(model: Model) -> tuple[float, float]:
    """A GLM's deviance, and that of its intercept and offset alone."""
    if not has_deviance_tests(model) or model.deviance is None:
        raise ArgumentError('The share of the deviance is for a GLM. Use method="efron".')
    if model.null_deviance is not None:
        return model.deviance, model.null_deviance
    return model.deviance, reduced_deviance(model, _intercepts(model))[1]


def _deviance(fit: Fit) -> dict[str, float]:
    own, null = _deviances(fit._model)
    return {"R2_deviance": 1 - own / null}


def _logliks(model: Model) -> tuple[float, float]:
    """The log-likelihood, and that with no fixed term but each part's intercept."""
    if model.family.support not in ("count", "proportion"):
        raise ArgumentError(
            "This R2 needs a discrete response: with a density it would depend on the units. Use "
            'method="efron".'
        )
    best = at_maximum(model)
    return best.loglik, best.solution.refit(best, columns=_intercepts(best)).value


def _mcfadden(fit: Fit) -> dict[str, float]:
    own, null = _logliks(fit._model)
    return {"R2_McFadden": 1 - own / null}


def _nagelkerke(fit: Fit) -> dict[str, float]:
    model = fit._model
    if has_deviance_tests(model) and model.pearson is None:
        own, null = _deviances(model)
    else:
        own, null = (-2 * x for x in _logliks(model))
    return {"R2_Nagelkerke": math.expm1((own - null) / model.nobs) / math.expm1(-null / model.nobs)}


def _variance_on_link(model: Model, weights: Array) -> float:
    """A row's variance given its effects, carried to the link's scale at the average mean."""
    family = model.family
    rows = model.rows("r2()").block.rows
    link = family.links[model.mean_name]
    inflation = pearson_inflation(model)
    if family.support == "proportion" and link in _LATENT_VARIANCES:
        trials = np.average(trials_of(rows), weights=weights)
        return float(inflation * _LATENT_VARIANCES[link] / trials)
    first, *others = model.predictors(model.frame("r2()"))
    if link == "log":
        centre = special.logsumexp(first.value, b=weights / weights.sum())
    else:
        centre = np.average(first.value, weights=weights)
    eta = [Jet.variable(np.full(len(rows), centre), 0, 1), *others]
    slope = family.mean(rows, eta).gradient[0]
    delta = inflation * np.average(family.variance(rows, eta) / slope**2, weights=weights)
    return math.log1p(delta) if link == "log" else float(delta)


def _mean_has_groups(model: Model) -> bool:
    return any(design.term and not design.part for design in model.random_designs)


def _nakagawa(fit: Fit) -> dict[str, float]:
    model = fit._model
    if not _mean_has_groups(model):
        raise ArgumentError("Nakagawa's R2 is for a model with random effects in its mean.")
    frame = model.frame("r2()")
    weights = model.rows("r2()").block.frequencies
    population = conditioning(model, "~ 0")
    fixed = population.predictors(replace(frame, offsets={}))[0].value
    centred = fixed - np.average(fixed, weights=weights)
    explained = weights @ centred**2 / (weights.sum() - 1)
    # The effects need not be normal, so their variance is taken by quadrature.
    nodes, masses = special.roots_hermitenorm(20)
    spread = np.average(unexplained_spreads(population, frame)[0] ** 2, weights=weights) ** 0.5
    effects = model.solution.from_normal(model, nodes * spread)
    between = np.cov(effects, aweights=masses, ddof=0)
    total = explained + between + _variance_on_link(model, weights)
    return {"R2_conditional": (explained + between) / total, "R2_marginal": explained / total}


#: Each method, and the definition that its result states.
_DEFINITIONS: dict[str, tuple[Callable[[Fit], dict[str, float]], str]] = {
    "deviance": (
        _deviance,
        "The share of the null deviance that is explained, with p or theta held",
    ),
    "efron": (
        _efron,
        "One less the share of the response's variance that is left in the residuals",
    ),
    "mcfadden": (
        _mcfadden,
        "McFadden's: one less the ratio of the log-likelihood to that of the intercepts alone",
    ),
    "nagelkerke": (
        _nagelkerke,
        "Nagelkerke's: the likelihood ratio's gain per row, as a share of the greatest possible",
    ),
    "nakagawa": (
        _nakagawa,
        "Nakagawa's: the share of the link's variance due to all effects, and to the fixed ones",
    ),
    "tjur": (
        _tjur,
        "Tjur's: the mean fitted probability of the successes, less that of the failures",
    ),
}


def _usual_definition(model: Model) -> str:
    if _mean_has_groups(model):
        return "nakagawa"
    if _is_binary(model):
        return "tjur"
    if not has_deviance_tests(model) or model.family.support == "real":
        return "efron"
    return "nagelkerke" if model.pearson is None else "deviance"


@public
def r2(fit: Fit, method: str | None = None) -> pd.Series:
    """A coefficient of determination. The result's labels and name say which.

    Parameters
    ----------
    fit : fitted model
    method : {"nakagawa", "tjur", "nagelkerke", "deviance", "efron", "mcfadden"}, optional
        By default the first that suits: random effects; a binary response; a GLM with no
        dispersion; a GLM with one, other than the Gaussian; any model.

    Examples
    --------
    >>> import cplm_py as cp
    >>> list(cp.r2(cp.cpglm("meddol ~ xage + disea", cp.load_data("RandHIE"))).index)
    ['R2_deviance']
    """
    model = model_of(fit, "r2")
    name = _usual_definition(model) if method is None else choice("method", method, _DEFINITIONS)
    if model.totals.constant:
        raise DataError("The response is constant, so there is no variation to explain.")
    measure, meaning = _DEFINITIONS[name]
    return pd.Series(measure(holding(fit, model)), name=meaning, dtype=float)
