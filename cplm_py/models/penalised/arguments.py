"""The arguments of `glmnet` that choose its family and its penalty, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, number, whole
from cplm_py._errors import ArgumentError, listing
from cplm_py._types import Array
from cplm_py.engines.shrinkage import Penalty
from cplm_py.families.links import PowerLink
from cplm_py.families.tweedie import Tweedie
from cplm_py.fitting.family_names import (
    FAMILIES,
    ChosenFamily,
    family_word,
    read_family,
    split_call,
)
from cplm_py.formula.design import Design
from cplm_py.rows.responses import non_negative_response

MOST_PENALTIES = 1_000
_NLAMBDA = 100


def read_law(family: Any, link: Any, p: Any) -> ChosenFamily:
    """One of the table's families, or the Tweedie, which `p` alone also chooses."""
    if family is None:
        family = "gaussian" if p is None else "tweedie"
    if family_word(family) != "tweedie":
        chosen = read_family(family, ["tweedie", *FAMILIES], link=link)
        if p is not None:
            raise ArgumentError("p goes with family='tweedie'.")
        if chosen.name == "quasipoisson":  # a negative response has no deviance to validate by
            return replace(chosen, reader=non_negative_response)
        return chosen
    name, link, inside = split_call(family, link)
    if "(" in name or inside is not None:
        raise ArgumentError(f"Write {family!r} as family='tweedie', with p= and link=.")
    if np.ndim(p) == 0 and p in (1, 2):
        other = "family='quasipoisson'" if p == 1 else "family='Gamma', link='log'"
        raise ArgumentError(f"p must be between 1 and 2. For p = {p:g}, give {other}.")
    law = Tweedie(PowerLink.parse("log" if link is None else link))
    fixed = {} if p is None else {"power": number("p", p, 1, 2)}
    return ChosenFamily("tweedie", law, non_negative_response, fixed)


def non_negative(name: str, given: Any, infinite: bool = False) -> Array:
    """One number or a list of them, each from zero."""
    items = np.array(given, dtype=object, ndmin=1)
    if items.ndim > 1 or not items.size:
        raise ArgumentError(f"{name} must be a number or a list of numbers.")
    return np.array(
        [x if infinite and x == np.inf else number(name, x, 0, closed=True) for x in items], float
    )


def _factors_by_name(given: Mapping[Any, Any], design: Design) -> Array:
    """For each column; 1 unless it or its term is named."""
    first = int(design.terms.intercept)
    terms = dict(zip(design.terms.labels, design.spans, strict=True))
    places = {name: slice(j, j + 1) for j, name in enumerate(design.names) if j >= first} | terms
    factors = np.ones(len(design.names))
    for key in sorted(given, key=lambda key: key not in terms):  # a column overrides its term
        span = places[choice("A key of penalty_factor", key, places)]
        factors[span] = non_negative(f"penalty_factor[{key!r}]", [given[key]], infinite=True)
    return factors[first:]


def _factors(given: Any, design: Design, grouped: bool) -> Array:
    """For each column but the intercept, with mean 1. As in R, an infinite one counts as 1."""
    first = int(design.terms.intercept)
    names = design.names[first:]
    if given is None:
        return np.ones(len(names))
    if hasattr(given, "items") and all(isinstance(key, str) for key, _ in given.items()):
        factors = _factors_by_name(dict(given.items()), design)
    else:
        factors = non_negative("penalty_factor", given, infinite=True)
        if grouped and len(factors) == len(design.spans):
            factors = factors[design.assign[first:] - 1]
    if len(factors) != len(names):
        raise ArgumentError(
            f"penalty_factor must be a dict by term, or {len(names)} numbers, for {listing(names)}."
        )
    if not (factors[np.isfinite(factors)] > 0).any():
        raise ArgumentError("penalty_factor leaves no column to penalise. Use glm() or cpglm().")
    for label, span in zip(design.terms.labels, design.spans, strict=True):
        if grouped and len(set(factors[span.start - first : span.stop - first])) > 1:
            raise ArgumentError(
                f"With grouped=True, the columns of {label} share a penalty_factor."
            )
    return np.asarray(factors / np.where(np.isinf(factors), 1.0, factors).mean())


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The kind of penalty."""

    alpha: float
    grouped: bool
    standardize: bool
    factors: Array  # for each column; 0 for the intercept

    @classmethod
    def read(
        cls, design: Design, alpha: Any, grouped: Any, standardize: Any, penalty_factor: Any
    ) -> Shrinkage:
        """From the arguments of these names."""
        if not design.terms.terms:
            raise ArgumentError("The formula has no term to penalise. Use glm() or cpglm().")
        grouped = flag("grouped", grouped)
        factors = _factors(penalty_factor, design, grouped)
        return cls(
            number("alpha", alpha, 0, 1, closed=True),
            grouped,
            flag("standardize", standardize),
            np.concatenate([np.zeros(int(design.terms.intercept)), factors]),
        )

    @property
    def name(self) -> str:
        """What the field calls it."""
        name = {0.0: "ridge", 1.0: "lasso"}.get(self.alpha, f"elastic net (alpha = {self.alpha:g})")
        return f"group {name}" if self.grouped and self.alpha else name

    def penalty(self, design: Design) -> Penalty:
        """At lambda = 1."""
        groups = design.assign if self.grouped else np.arange(len(self.factors))
        excluded = np.isinf(self.factors)
        factors = np.where(excluded, 0.0, self.factors)
        lasso = self.alpha * factors * np.sqrt(np.bincount(groups)[groups])
        return Penalty(groups, np.where(excluded, np.inf, lasso), (1 - self.alpha) * factors)


@dataclass(frozen=True, eq=False)
class Grid:
    """The penalties that were given, or how to space them."""

    given: Array | None
    count: int
    ratio: float | None

    @classmethod
    def read(cls, lambda_: Any, nlambda: Any, lambda_min_ratio: Any) -> Grid:
        """From the arguments of these names."""
        if lambda_ is None:
            count = whole("nlambda", _NLAMBDA if nlambda is None else nlambda, 1, MOST_PENALTIES)
            if lambda_min_ratio is None:
                return cls(None, count, None)
            return cls(None, count, number("lambda_min_ratio", lambda_min_ratio, 0, 1))
        if nlambda is not None or lambda_min_ratio is not None:
            raise ArgumentError("Give lambda_, or nlambda and lambda_min_ratio, but not both.")
        given = np.unique(non_negative("lambda_", lambda_))[::-1].copy()
        return cls(given, whole("The length of lambda_", len(given), 1, MOST_PENALTIES), None)

    def below(self, largest: float, wide: bool) -> Array:
        """Evenly spaced on the log scale. As in R, they stop sooner if columns outnumber rows."""
        ratio = self.ratio or (0.01 if wide else 1e-4)
        return np.asarray(largest * np.geomspace(1.0, ratio, self.count))
