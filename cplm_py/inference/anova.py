"""Likelihood-ratio tests: between fits, and of each term within one."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._errors import ArgumentError, suggestion, warn
from cplm_py._types import IntArray
from cplm_py.fitting.maxima import warn_if_unlike
from cplm_py.fitting.model import Model
from cplm_py.formula.design import Design
from cplm_py.formula.formula import Formula, parse_formula, update_formula
from cplm_py.formula.terms import Terms
from cplm_py.inference.overdispersion import has_pearson_phi, warn_if_overstated
from cplm_py.inference.same_rows import check_same_rows
from cplm_py.report.tables import TitledTable

_LAW = {
    *("link", "zero_link", "p", "maximum", "family", "dist", "zero_dist", "theta", "rand_family"),
    *("copula", "truncation", "J", "independent", "model", "dependence", "margins", "mixing"),
}


def chi_square_tail(statistic: Any, df: Any) -> Any:
    """The upper tail, or NaN where there are no degrees of freedom."""
    return np.where(np.asarray(df) > 0, special.chdtrc(df, np.maximum(statistic, 0)), np.nan)


def counted_parameters(models: Collection[Model]) -> list[int]:
    """R's count of parameters where it leaves out the same ones from every model; otherwise all."""
    alike = len({(x.conventions.fitter, x.n_params - x.counted) for x in models}) == 1
    return [x.counted if alike else x.n_params for x in models]


def describe(model: Model) -> str:
    """A fit's formulas, and the arguments that chose its law, on one line."""
    chosen = (f"{name} = {x}" for name, x in model.call.options.items() if name in _LAW)
    return "; ".join([*(formula.text for formula in model.formulas.values()), *chosen])


def _size(model: Model) -> int:
    """The count of coefficients and variances, whichever other parameters were held."""
    return model.n_params - len(model.free_parameters)


def _at_dispersion_of(largest: Model, model: Model) -> Model:
    """A Tweedie model refitted with another's phi and p."""
    if model is largest or not {"phi", "p"} <= model.parameters.keys():
        return model
    held = {name: float(largest.values[name][0]) for name in ("disp", "power")}
    return model.solution.refit(model, fixed=held).model()


def compare_nested(given: Mapping[str, Model]) -> pd.DataFrame:
    """Test each of some named models against the next smaller."""
    check_same_rows(list(given.values()))
    warn_if_unlike(list(given.values()))
    names = list(given)
    fits = [model.solution.by_ml(model) for model in given.values()]
    changed = any(a is not b for a, b in zip(given.values(), fits, strict=True))
    refitted = "Refitted by maximum likelihood.\n" if changed else ""
    for reason in dict.fromkeys(filter(None, (model.not_maximum for model in fits))):
        warn(f"A likelihood-ratio test needs maximised likelihoods. {reason}")
    largest = max(fits, key=_size)
    warn_if_overstated(largest)
    if has_pearson_phi(largest):
        fits = [_at_dispersion_of(largest, model) for model in fits]
        refitted = "Refitted with the largest model's phi and p.\n"
    ranked = sorted(
        zip(counted_parameters(fits), names, fits, strict=True), key=lambda item: item[0]
    )
    df = np.array([k for k, _, _ in ranked])
    loglik = np.array([model.loglik for _, _, model in ranked])
    gain = 2 * np.diff(loglik, prepend=np.nan)
    extra = np.diff(df.astype(float), prepend=np.nan)
    for (_, _, smaller), (_, name, larger) in itertools.pairwise(ranked):
        for held in ("p", "theta", "phi"):
            if held == "phi" and has_pearson_phi(largest):
                continue
            if larger.call.options.get(held) not in (None, smaller.call.options.get(held)):
                warn(
                    f"{name} fixes {held} where the smaller model does not, so they are not nested."
                )
    if ((gain < -1e-3) & (extra > 0)).any():
        warn(
            "A larger model has the lower likelihood, so the models are not nested and the test "
            "does not apply."
        )
    table = pd.DataFrame(
        {
            "Df": df,
            "AIC": 2 * df - 2 * loglik,
            "BIC": np.log(fits[0].nobs) * df - 2 * loglik,
            "logLik": loglik,
            "Chisq": np.maximum(gain, 0),
            "Chi Df": extra,
            "Pr(>Chisq)": chi_square_tail(gain, extra),
        },
        [name for _, name, _ in ranked],
    )
    models = "\n".join(f"{name}: {describe(model)}" for _, name, model in ranked)
    return TitledTable.of(table, f"{refitted}Data: {fits[0].call.data}\nModels:\n{models}")


class Candidate(NamedTuple):
    """A term that could be dropped."""

    label: str  # with its part's prefix, if the model has several parts
    predictor: str
    design: Design
    term: int
    relatives: list[int]  # the higher-order terms that contain it

    def columns_without(self, terms: Sequence[int]) -> dict[str, IntArray]:
        """The part's columns that are not in these terms."""
        return {self.predictor: np.flatnonzero(~np.isin(self.design.assign - 1, terms))}


def candidates(model: Model) -> Iterator[Candidate]:
    """Every fixed term of every part, apart from smooths, which are tested by comparing fits."""
    parts = model.parts()
    for part in parts:
        design = model.blueprint.designs[part.predictor]
        terms = design.terms.terms
        for i, label in enumerate(design.terms.labels):
            if label not in model.blueprint.smooths:
                relatives = [j for j, other in enumerate(terms) if set(terms[i]) < set(other)]
                yield Candidate(
                    (part.prefix if len(parts) > 1 else "") + label,
                    part.predictor,
                    design,
                    i,
                    relatives,
                )


def droppable(model: Model, scope: Any) -> list[Candidate]:
    """The terms that `scope` names, as a list or a formula; by default those in no interaction."""
    every = {candidate.label: candidate for candidate in candidates(model)}
    if scope is None:
        return [candidate for candidate in every.values() if not candidate.relatives]
    if isinstance(scope, str) and "~" in scope:
        whole = Terms(tuple(dict.fromkeys(c.design.terms.terms[c.term] for c in every.values())))
        scope = parse_formula(update_formula(Formula(None, whole), scope)).mean.labels
    chosen = []
    for label in scope if isinstance(scope, Iterable) and not isinstance(scope, str) else [scope]:
        # A term is known with or without its part's prefix, and with its variables in any order.
        found = [
            c
            for c in every.values()
            if label == c.label
            or sorted(str(label).split(":")) == sorted(c.design.terms.labels[c.term].split(":"))
        ]
        if not found:
            raise ArgumentError(f"The model has no term {label!r}.{suggestion(label, every)}")
        chosen += found
    return chosen


def test_terms(model: Model) -> pd.DataFrame:
    """Test each term after all others that do not contain it (type II)."""
    warn_if_overstated(model)
    rows = {}
    refit = partial(model.solution.refit, model)
    for c in candidates(model):
        larger = model.solution.own_fit(model)
        if c.relatives:
            larger = refit(columns=c.columns_without(c.relatives))
        smaller = refit(columns=c.columns_without([c.term, *c.relatives]))
        gain = max(2 * (larger.value - smaller.value), 0.0)
        rows[c.label] = larger.n_params - smaller.n_params, gain
    table = pd.DataFrame(list(rows.values()), list(rows), ["Df", "Chisq"], dtype=float)
    table["Pr(>Chisq)"] = chi_square_tail(table["Chisq"], table["Df"])
    return TitledTable.of(
        table, f"Likelihood-ratio tests of each term (type II)\n\nModel: {describe(model)}"
    )


def drop_each(model: Model, scope: Any, k: float, ratio: float | None = None) -> pd.DataFrame:
    """R's ``drop1``: refit on the same rows without each term, estimating all else again.

    Given Pearson's `ratio`, the log-likelihoods are divided by it.
    """
    aic = scaled_criterion(model, k, ratio or 1.0)
    full = model.solution.own_fit(model)
    rows = {"<none>": (np.nan, aic, np.nan)}
    for c in droppable(model, scope):
        smaller = model.solution.refit(model, columns=c.columns_without([c.term]))
        df = full.n_params - smaller.n_params
        lost = 2 * (full.value - smaller.value) / (ratio or 1.0)
        rows[c.label] = df, aic + lost - k * df, max(lost, 0.0)
    table = pd.DataFrame(list(rows.values()), list(rows), ["Df", "AIC", "LRT"])
    table["Pr(>Chi)"] = chi_square_tail(table["LRT"], table["Df"])
    scaled = "" if ratio is None else f", scaled by a Pearson ratio of {ratio:.4g}"
    return TitledTable.of(table, f"Single term deletions{scaled}\n\nModel:\n{describe(model)}")


def scaled_criterion(model: Model, k: float, ratio: float) -> float:
    """`Model.criterion` with the log-likelihood over `ratio`: Burnham and Anderson's QAIC."""
    return k * model.counted - 2 * model.loglik / ratio


def check_likelihood(model: Model, function: str) -> None:
    """Refuse a model whose `loglik` is not a maximum of the response's likelihood."""
    if not math.isfinite(model.loglik) and not model.solution.shrinks:
        raise ArgumentError(f"{function}() needs a likelihood, and this model has none.")
    if model.not_maximum:
        raise ArgumentError(f"{function}() needs a maximum of the likelihood. {model.not_maximum}")
