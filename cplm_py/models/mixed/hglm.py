"""Hierarchical GLMs of counts by h-likelihood (Lee and Nelder, 1996; Schei, 2009, chapter 5)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError, FormulaError
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.family_names import ChosenFamily, read_family, split_call
from cplm_py.fitting.laplace import LaplaceSolution, random_terms
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.models.mixed.methods import Hierarchical
from cplm_py.models.mixed.shared import (
    ELSEWHERE,
    LME4_CONVENTIONS,
    FamilySlots,
    count_summary,
    without_effects,
)
from cplm_py.report.summary import Summary
from cplm_py.results.mixed import MixedFit
from cplm_py.rows.training import Training

_HOW = Approximation(observed=True, quasi_start=False)
_EFFECT_LAWS = {"gaussian": "gaussian", "normal": "gaussian", "gamma": "gamma"}

CONVENTIONS = replace(LME4_CONVENTIONS, fitter="hglm")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HGLM(FamilySlots, MixedFit):
    """The result of `hglm`.

    `ranef` gives the effects v, which add to the linear predictor. With gamma effects,
    ``exp(v)`` is a group's credibility factor u, and `VarCorr` is its variance, lambda. `loglik`
    is the marginal likelihood: exact with gamma effects, and p_v(h) with normal ones. The types
    of `predict` are ``"link"`` (the default), ``"response"`` and ``"prob"``.
    """

    _FIRST_SLOTS = (
        "family",
        "link",
        "method",
        "rand_family",
    )

    @property
    def rand_family(self) -> str:
        """The effects' distribution: "gaussian" or "gamma"."""
        method = self._model.solution_as(LaplaceSolution).method
        return "gamma" if isinstance(method, Hierarchical) and method.gamma else "gaussian"

    def summary(self) -> Summary:
        """The summary, laid out as lme4 prints those of its models."""
        gamma = self.rand_family == "gamma"
        method = "h-likelihood" if self.method == "HL" else "maximum likelihood"
        return count_summary(
            self._model,
            f"Hierarchical generalized linear model fit by {method}",
            f", with {self.rand_family} effects",
            "The variance is that of the factors exp(v), whose mean is 1." if gamma else "",
            f"The criteria use {'the exact marginal likelihood' if gamma else 'p_v(h)'}. Standard "
            "errors take the dispersions as known.",
        )


def _check_one_intercept(training: Training) -> None:
    designs = random_terms(training)[0]
    if len(designs) > 1 or tuple(designs[0].effects) != ("(Intercept)",):
        raise FormulaError(
            "Gamma effects take a single term of the form (1 | g). For slopes, smooths or several "
            "groupings, use rand_family='gaussian'."
        )


def _read_effects(rand_family: Any, chosen: ChosenFamily) -> str:
    """The effects' law, which may be given as R's call: ``"Gamma(link = log)"``."""
    name, link, _ = split_call(rand_family)
    law = _EFFECT_LAWS[
        choice("rand_family", name.lower() if isinstance(name, str) else name, _EFFECT_LAWS)
    ]
    if chosen.link != "log" or link not in (None, "log" if law == "gamma" else "identity"):
        raise ArgumentError(
            "hglm() has the log link, for the counts and for gamma effects. glmer() has others."
        )
    if law == "gamma" and chosen.name != "poisson":
        raise ArgumentError("Gamma effects go with family='poisson'. Use rand_family='gaussian'.")
    return law


@public
def hglm(
    formula: str,
    data: Any,
    *,
    family: str = "poisson",
    rand_family: str = "gaussian",
    method: str = "HL",
    theta: float | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> HGLM:
    """Fit a hierarchical model of counts with a log link, and normal or gamma random effects.

    Parameters
    ----------
    formula : str
        With random terms as in `cpglmm`. Gamma effects take one term, ``(1 | g)``.
    data : table or path
    family : {"poisson", "negbin"}
    rand_family : {"gaussian", "gamma"}
        Normal effects (also ``"normal"``) add to the linear predictor. Gamma ones, for Poisson
        counts, multiply the mean, and have mean 1.
    method : {"HL", "ML"}
        By h-likelihood, the coefficients maximise p_v(h), and the variances and theta maximise
        p_{beta,v}(h). ``"ML"`` maximises the marginal likelihood in all: exactly with gamma
        effects, and by Laplace's approximation with normal ones.
    theta : float, optional
        Fix the negative binomial's theta.
    weights, offset, subset, na_action, contrasts, start, control, context
        As in `glmer`.

    Returns
    -------
    HGLM

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.hglm("mdvis ~ xage + (1 | site)", cp.load_data("RandHIE"), rand_family="gamma")
    >>> fit.ranef()["site"].shape
    (6, 1)
    """
    request = Request(
        hglm,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )

    chosen = read_family(family, ("poisson", "negbin"), theta=theta, elsewhere=ELSEWHERE)
    gamma = _read_effects(rand_family, chosen) == "gamma"
    limits = read_control(control)
    adjusted = choice("method", method, ("HL", "ML")) == "HL"
    parsed = request.formula(formula)
    request.one_part(parsed, f"glmer(family={chosen.name!r})")
    terms = request.with_random(parsed, without_effects(chosen.name))
    training = request.prepare({"count": terms}, chosen.reader, "dispersion")
    checks.check_response_varies(training, constant_is_fine=True)
    if gamma:
        _check_one_intercept(training)
    settings = Settings(
        request.origin(CONVENTIONS),
        limits,
        chosen.fixed,
        starting_values(start, training, chosen.family, chosen.fixed),
        approximation=_HOW,
        method=Hierarchical(gamma, adjusted),
    )
    return HGLM(_model=fit(chosen.family, training, settings))
