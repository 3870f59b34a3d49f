"""Likelihood-ratio tests: between fits, and of each term within one."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._errors import ArgumentError, DataError, suggestion, warn
from cplm_py._types import IntArray
from cplm_py.fitting.call import name_in_scope
from cplm_py.formula.design import Design
from cplm_py.formula.formula import Formula, parse_formula, update_formula
from cplm_py.formula.terms import Terms
from cplm_py.report.tables import TitledTable

if TYPE_CHECKING:
    from cplm_py.results.fit import Fit

_LAW = {
    *("link", "zero_link", "p", "family", "dist", "zero_dist", "theta", "rand_family"),
    *("copula", "truncation", "J", "independent", "model", "dependence", "margins", "mixing"),
}


def chi_square_tail(statistic: Any, df: Any) -> Any:
    """The upper tail, or NaN where there are no degrees of freedom."""
    return np.where(np.asarray(df) > 0, special.chdtrc(df, np.maximum(statistic, 0)), np.nan)


def check_same_rows(fits: Sequence[Any]) -> None:
    """Refuse anything but fitted models of the same responses on the same rows."""
    for fit in fits:
        if not hasattr(type(fit), "df_residual"):
            raise ArgumentError(f"This needs a fitted model, not {type(fit).__name__}.")
    first = fits[0]
    for fit in fits[1:]:
        a, b = (x._training and x._training.frame for x in (first, fit))
        same_table = a is not None and b is not None and a.table_index.equals(b.table_index)
        if not first._census.matches(fit._census) or (
            same_table and not np.array_equal(a.positions, b.positions)
        ):
            raise DataError(
                "The models were fitted to different rows, responses or frequency weights "
                f"({first.nobs:,} and {fit.nobs:,} observations), so their likelihoods cannot be "
                "compared. Missing values in one model's variables are a common cause: give both "
                "the same subset."
            )


def names_of(fits: Sequence[Any]) -> list[str]:
    """The caller's names for the fits, or their numbers if those would be ambiguous."""
    names = [name_in_scope(fit, f"Model {i + 1}") for i, fit in enumerate(fits)]
    return names if len(set(names)) == len(names) else [f"Model {i + 1}" for i in range(len(fits))]


def counted_parameters(fits: Sequence[Fit]) -> list[int]:
    """R's count of parameters where it leaves out the same ones from every fit; otherwise all."""
    alike = len({(type(fit), fit.n_params - fit._counted) for fit in fits}) == 1
    return [fit._counted if alike else fit.n_params for fit in fits]


def describe(fit: Fit) -> str:
    """A fit's formulas, and the arguments that chose its law, on one line."""
    chosen = (f"{name} = {x}" for name, x in fit._call.options.items() if name in _LAW)
    return "; ".join([*(formula.text for formula in fit._formulas.values()), *chosen])


def compare_nested(fits: Sequence[Fit]) -> pd.DataFrame:
    """Test each fit against the next smaller."""
    check_same_rows(fits)
    names = names_of(fits)
    given = fits
    fits = [fit._by_ml() for fit in fits]
    refitted = (
        "Refitted by maximum likelihood.\n"
        if (any(a is not b for a, b in zip(given, fits, strict=True)))
        else ""
    )
    for reason in dict.fromkeys(filter(None, (fit._not_maximum for fit in fits))):
        warn(f"A likelihood-ratio test needs maximised likelihoods. {reason}")
    ranked = sorted(
        zip(counted_parameters(fits), names, fits, strict=True), key=lambda item: item[0]
    )
    df = np.array([k for k, _, _ in ranked])
    loglik = np.array([fit.loglik for _, _, fit in ranked])
    gain = 2 * np.diff(loglik, prepend=np.nan)
    extra = np.diff(df.astype(float), prepend=np.nan)
    for (_, _, smaller), (_, name, larger) in itertools.pairwise(ranked):
        for held in ("p", "theta", "phi"):
            if larger._call.options.get(held) not in (None, smaller._call.options.get(held)):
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
    models = "\n".join(f"{name}: {describe(fit)}" for _, name, fit in ranked)
    return TitledTable.of(table, f"{refitted}Data: {fits[0]._call.data}\nModels:\n{models}")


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


def candidates(fit: Fit) -> Iterator[Candidate]:
    """Every fixed term of every part, apart from smooths, which are tested by comparing fits."""
    parts = fit._chosen(None)
    for part in parts:
        design = fit._blueprint.designs[part.predictor]
        terms = design.terms.terms
        for i, label in enumerate(design.terms.labels):
            if label not in fit._blueprint.smooths:
                relatives = [j for j, other in enumerate(terms) if set(terms[i]) < set(other)]
                yield Candidate(
                    part.prefix * (len(parts) > 1) + label, part.predictor, design, i, relatives
                )


def droppable(fit: Fit, scope: Any) -> list[Candidate]:
    """The terms that `scope` names, as a list or a formula; by default those in no interaction."""
    every = {candidate.label: candidate for candidate in candidates(fit)}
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


def test_terms(fit: Fit) -> pd.DataFrame:
    """Test each term after all others that do not contain it (type II)."""
    rows = {}
    for c in candidates(fit):
        larger = (
            fit._reduced(c.columns_without(c.relatives))
            if c.relatives
            else (fit.loglik, fit.n_params)
        )
        smaller = fit._reduced(c.columns_without([c.term, *c.relatives]))
        rows[c.label] = larger[1] - smaller[1], max(2 * (larger[0] - smaller[0]), 0.0)
    table = pd.DataFrame(list(rows.values()), list(rows), ["Df", "Chisq"], dtype=float)
    table["Pr(>Chisq)"] = chi_square_tail(table["Chisq"], table["Df"])
    return TitledTable.of(
        table, f"Likelihood-ratio tests of each term (type II)\n\nModel: {describe(fit)}"
    )


def drop_each(fit: Fit, scope: Any, k: float) -> pd.DataFrame:
    """R's ``drop1``: refit on the same rows without each term, estimating all else again."""
    rows = {"<none>": (np.nan, k * fit._counted - 2 * fit.loglik, np.nan)}
    for c in droppable(fit, scope):
        loglik, n_params = fit._reduced(c.columns_without([c.term]))
        df = fit.n_params - n_params
        rows[c.label] = (
            df,
            k * (fit._counted - df) - 2 * loglik,
            max(2 * (fit.loglik - loglik), 0.0),
        )
    table = pd.DataFrame(list(rows.values()), list(rows), ["Df", "AIC", "LRT"])
    table["Pr(>Chi)"] = chi_square_tail(table["LRT"], table["Df"])
    return TitledTable.of(table, f"Single term deletions\n\nModel:\n{describe(fit)}")
