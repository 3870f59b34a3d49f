"""Hierarchical GLMs of counts by h-likelihood (Lee and Nelder, 1996; Schei, 2009, chapter 5)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError, BoundaryWarning, DataError, FormulaError, warn
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import find_bases
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.estimate import Approximation, MixedEstimate, conclude, prepare_marginal
from cplm_py.engines.mixed.gamma_effects import GammaMarginal, search_adjusted
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import MarginalMaximum, off_boundary, quasi_start, search
from cplm_py.engines.newton import invert
from cplm_py.fitting import checks, mixed_checks
from cplm_py.fitting.arguments import given_covariances, read_control, starting_values
from cplm_py.fitting.family_names import ChosenFamily, split_call
from cplm_py.fitting.mixed import mixed_fields, random_terms, start_mixed
from cplm_py.fitting.notes import convergence_notes
from cplm_py.fitting.request import Request
from cplm_py.models.mixed.count_mixed import CountMixedFit, count_notes, read_family
from cplm_py.models.mixed.methods import solve_hierarchical
from cplm_py.models.mixed.shared import needs_random
from cplm_py.report.summary import Summary
from cplm_py.report.tables import figure
from cplm_py.results.mixed import MixedFit
from cplm_py.rows.training import Training, largest_count

_HOW = Approximation(observed=True, quasi_start=False)
_EFFECT_LAWS = {"gaussian": "gaussian", "normal": "gaussian", "gamma": "gamma"}
_NO_PROFILE = (
    "Some coefficient has no finite estimate, so the adjusted profile h-likelihood does not exist. "
    'The fit is that of method="ML".'
)


def _gamma_maximum(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum:
    """The exact maximum with gamma effects, from a start with normal ones."""
    near = quasi_start(start, pilot)
    if (point := GammaMarginal.of(near.marginal).at(near.x)) is None:
        raise DataError("The likelihood is not finite at the starting values. Give others.")
    return search(point, pilot, control)


def _hierarchical(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum | None:
    """The h-likelihood estimates, or None if the adjusted profile likelihood is not finite."""
    if isinstance(start.marginal, GammaMarginal):
        return search_adjusted(start, pilot, control)
    try:
        return solve_hierarchical(start, pilot, control)
    except DataError:
        return None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HGLM(CountMixedFit):
    """The result of `hglm`.

    `ranef` gives the effects v, which add to the linear predictor. With gamma effects,
    ``exp(v)`` is a group's credibility factor u, and `VarCorr` is its variance, lambda. `loglik`
    is the marginal likelihood: exact with gamma effects, and p_v(h) with normal ones. The types
    of `predict` are ``"link"`` (the default), ``"response"`` and ``"prob"``.

    Attributes
    ----------
    rand_family : str
    """

    rand_family: str
    _remark: str = ""  # on how far the h-likelihood is from the exact one

    @property
    def _not_maximum(self) -> str:
        return (
            'Its dispersions maximise the adjusted profile h-likelihood: refit with method="ML".'
            if self.method == "HL"
            else ""
        )

    def _as_ml(self, found: MixedEstimate) -> Self:
        fit = replace(self._with_options(method="ML"), method="ML", _remark="")
        return fit._with_estimates(found)

    def _from_normal(self, added: Array) -> Array:
        variance = float(self._variances[0][0, 0])
        if self.rand_family != "gamma" or variance < 1e-10:
            return added
        values, codes = np.unique(added, return_inverse=True)
        z = values / math.sqrt(variance)
        shape = 1 / variance
        lower = special.gammaincinv
        upper = special.gammainccinv
        factors = np.where(z < 0, lower(shape, special.ndtr(z)), upper(shape, special.ndtr(-z)))
        return np.where(values == 0, 0.0, np.log(np.maximum(factors * variance, 1e-300)))[codes]

    def _marginal(self, what: str) -> tuple[Marginal, Pilot]:
        marginal, pilot = super()._marginal(what)
        return GammaMarginal.of(marginal) if self.rand_family == "gamma" else marginal, pilot

    def _refitted(self, marginal: Marginal, y: Array) -> MixedFit | None:
        fit = super()._refitted(marginal, y)
        if not isinstance(fit, HGLM) or self.method == "ML":
            return fit
        point, pilot = fit._at_maximum("A refit")
        start = point.marginal.at(off_boundary(point.marginal, point.x), point.mode) or point
        peak = _hierarchical(start, pilot, Control(tol=1e-10))
        return None if peak is None else fit._with_estimates(conclude(peak, pilot, _HOW))

    def _reduced(self, columns: Mapping[str, IntArray]) -> tuple[float, int]:
        if self.rand_family != "gamma":
            return super()._reduced(columns)
        marginal = self._marginal("A refit")[0]
        source = self._rows("A refit").source
        smaller = replace(marginal.likelihood, bases=find_bases(source, columns))
        start, pilot = prepare_marginal(smaller, marginal.block, marginal.random, _HOW, {}, {})
        found = _gamma_maximum(start, pilot, Control()).maximum
        convergence_notes(found.failure)
        return found.value, len(found.x)

    def summary(self) -> Summary:
        """The summary, laid out as lme4 prints those of its models."""
        gamma = self.rand_family == "gamma"
        method = "h-likelihood" if self.method == "HL" else "maximum likelihood"
        return self._summary(
            f"Hierarchical generalized linear model fit by {method}",
            f", with {self.rand_family} effects",
            "The variance is that of the factors exp(v), whose mean is 1." * gamma,
            f"The criteria use {'the exact marginal likelihood' if gamma else 'p_v(h)'}. Standard "
            "errors take the dispersions as known.",
            self._remark,
        )


def _check_one_intercept(training: Training) -> None:
    designs = random_terms(training)[0]
    if len(designs) > 1 or tuple(designs[0].effects) != ("(Intercept)",):
        raise FormulaError(
            "Gamma effects take a single term of the form (1 | g). For slopes, smooths or several "
            "groupings, use rand_family='gaussian'."
        )


def _gamma_remark(exact: MarginalMaximum, peak: MarginalMaximum) -> str:
    """Say if Stirling's formula, and not the allowance for beta, has moved lambda far."""
    best, found = (abs(x.point.x[-1]) for x in (exact, peak))
    if best - found <= math.sqrt(invert(-exact.point.average_hessian)[-1, -1]):
        return ""
    variance = exact.point.marginal.terms[0].covariance(exact.point.x[-1:])[0, 0]
    return (
        "Many groups have few counts, so the h-likelihood understates the variance by more than a "
        f'standard error. method="ML" is exact, and gives {figure(variance, 4)}.'
    )


def _read_effects(rand_family: Any, chosen: ChosenFamily) -> str:
    """The effects' law, which may be given as R's call: ``"Gamma(link = log)"``."""
    name, link = split_call(rand_family, None)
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
    request = Request(hglm, locals())
    chosen, fixed = read_family(family, None, theta, ("poisson", "negbin"))
    effects = _read_effects(rand_family, chosen)
    settings = read_control(control)
    gamma = effects == "gamma"
    choice("method", method, ("HL", "ML"))
    terms = needs_random(request, request.one_part(request.formula(), "glmer"), "glm")
    training = request.prepare({"count": terms}, chosen.reader, "dispersion")
    checks.check_response_varies(training, constant_is_fine=True)
    if gamma:
        _check_one_intercept(training)
    (start, inits) = given_covariances(start)
    free_theta = chosen.name == "negbin" and not fixed
    inits |= starting_values(start, training, free_theta)
    point, pilot = start_mixed(chosen.family, training, fixed, inits, _HOW, not free_theta)
    if method == "HL":
        mixed_checks.check_restricted(random_terms(training)[0], point.marginal, 'method="ML"')
    exact = _gamma_maximum(point, pilot, settings) if gamma else None
    point = exact.point if exact else quasi_start(point, pilot, settings.trace)
    peak = _hierarchical(point, pilot, settings) if method == "HL" else None
    notes = []
    if peak is None:
        notes += [warn(_NO_PROFILE, BoundaryWarning)] if method == "HL" else []
        peak = exact or search(point, pilot, settings)
        method = "ML"
    found = conclude(peak, pilot, _HOW)
    return HGLM(
        **mixed_fields(request, training, found, settings, notes + count_notes(found, training)),
        family=chosen.name,
        link="log",
        method=method,
        rand_family=effects,
        _remark=_gamma_remark(exact, peak) if exact else "",
        _count_range=(0, largest_count(training.source)),
    )._with_quartiles()
