"""Generalised linear mixed models of counts and proportions (Schei, 2009, chapter 4)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError
from cplm_py.engines.mixed.estimate import (
    Approximation,
)
from cplm_py.families.base import Family
from cplm_py.families.binomial import Quasi
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.links import BINARY_LINKS, BinaryLink
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_approximation, read_control, starting_values
from cplm_py.fitting.checks import check_trials
from cplm_py.fitting.family_names import ChosenFamily, families_of, name_of_family, read_family
from cplm_py.fitting.method import Method
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.models.mixed.any_family import dispersed
from cplm_py.models.mixed.methods import PenalisedQuasi
from cplm_py.models.mixed.shared import (
    ELSEWHERE,
    LME4_CONVENTIONS,
    FamilySlots,
    count_summary,
    without_effects,
)
from cplm_py.report.summary import Summary
from cplm_py.results.mixed import MixedFit
from cplm_py.results.mixed_sections import quadrature_remark

CONVENTIONS = replace(LME4_CONVENTIONS, fitter="glmer", errors="observed")
_FAMILIES = [
    *(name for name in families_of("count", "proportion") if name != "geometric"),
    *("quasipoisson", "Gamma", "inverse.gaussian"),
]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMER(FamilySlots, MixedFit):
    """The result of `glmer`.

    The types of `predict` are ``"link"`` (the default), ``"response"`` and, for counts,
    ``"prob"``. With a zero part, the parts are ``"count"`` and ``"zero"``, and those are types
    too, as in `ZeroInfl`.
    """

    _FIRST_SLOTS = (
        "family",
        "link",
        "method",
        "dispersion",
    )

    @property
    def dispersion(self) -> float:
        """Phi, of a quasi family, the gamma or the inverse Gaussian; otherwise 1."""
        return self._model.pearson or self._model.phi or 1.0

    def summary(self) -> Summary:
        """The summary, laid out as lme4 prints it."""
        if self.method == "PQL":
            return count_summary(
                self._model,
                "Generalized linear mixed model fit by penalised quasi-likelihood",
                "",
                "Standard errors take the variances as known.",
                (
                    "The criteria use Laplace's approximation at these estimates, not at its "
                    "maximum."
                    if math.isfinite(self.loglik)
                    else ""
                ),
            )
        how = f"Adaptive Gauss-Hermite Quadrature, nAGQ = {self.nAGQ}"
        return count_summary(
            self._model,
            "Generalized linear mixed model fit by maximum likelihood "
            f"({'Laplace Approximation' if self.nAGQ == 1 else how})",
            "",
            f"The curvature is the {self.curvature} information. Standard errors use the observed "
            "information of all parameters.",
            quadrature_remark(self._mixed),
        )


def _family_and_parts(
    request: Request, formula: str, chosen: ChosenFamily, zero_link: Any, dispformula: Any
) -> tuple[Family, dict[str, Terms]]:
    """The family with any zero part, and each predictor's terms."""
    parsed = request.formula(formula)
    law = chosen.family
    binary = BinaryLink(choice("zero_link", zero_link, BINARY_LINKS))
    inflated = parsed.zero is not None and law.support == "count"
    simpler = f"zeroinfl(dist={chosen.name!r})" if inflated else without_effects(chosen.name)
    if dispersion := request.dispersion_part(dispformula):
        simpler = f"glmm(family={chosen.name!r})"
        law = dispersed(chosen)
    parts = {law.mean_name: request.with_random(parsed, simpler), **dispersion}
    if parsed.zero is None:
        if binary != BinaryLink():
            raise ArgumentError("zero_link goes with a zero part, as in 'y ~ x + (1 | g) || z'.")
        return law, parts
    if law.support != "count":
        other = "" if isinstance(law, Quasi) else f" Use glmm(family={chosen.name!r}, ziformula=)."
        raise ArgumentError(
            f"A zero part goes with family='poisson' or 'negbin', or another count.{other}"
        )
    return ZeroInflated(law, binary), parts | {"zero": parsed.zero}


def _read_method(method: Any, family: Family, how: Approximation) -> Method:
    if method == ("Laplace" if how.nodes == 1 else "AGQ"):
        method = "ML"
    elif method in ("Laplace", "AGQ"):
        raise ArgumentError('method="Laplace" is nAGQ=1, and method="AGQ" needs a larger nAGQ.')
    if choice("method", method, ("ML", "PQL")) == "ML":
        if isinstance(family, Quasi):
            raise ArgumentError('A quasi family has no likelihood, so it needs method="PQL".')
        return Method()
    if not family.innermost.has_information or "disp" in family.innermost.links:
        raise ArgumentError(
            f'method="PQL" does not take {name_of_family(family)}. Use method="ML".'
        )
    if how.observed or how.nodes > 1:
        raise ArgumentError(
            'method="PQL" takes no zero part, no dispformula, no nAGQ above 1 and no observed '
            'curvature. Use method="ML".'
        )
    return PenalisedQuasi()


@public
def glmer(
    formula: str,
    data: Any,
    *,
    family: str = "poisson",
    link: str | float | None = None,
    zero_link: str = "logit",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    dispformula: str | None = None,
    theta: float | None = None,
    method: str = "ML",
    nAGQ: int = 1,
    curvature: str | None = None,
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> GLMER:
    """Fit a generalised linear model with normal random effects, as lme4's ``glmer``.

    Parameters
    ----------
    formula : str
        With random terms or smooths, as in `cpglmm`. For counts, a last ``|| z`` adds a zero
        part, as in `zeroinfl`, which takes such terms too.
    data : table or path
    family : {"poisson", "negbin", "binomial", "quasipoisson", "quasibinomial"}
        Or ``"nbinom1"``, ``"Gamma"`` or ``"inverse.gaussian"``. The quasi families need
        ``method="PQL"``, and then give MASS's ``glmmPQL``.
    link : str or float, optional
        As in `glm`.
    zero_link : {"logit", "probit", "cloglog", "cauchit", "log"}
    weights, offset, subset, na_action, contrasts
        As in `glm`. With a zero part, weights repeat the row.
    dispformula : str, optional
        As in `glmm`.
    theta : float, optional
        Fix the negative binomial's theta, as ``family="negative.binomial(2)"`` also does.
    method : {"ML", "PQL"}
        Maximum likelihood, or penalised quasi-likelihood. ``"Laplace"`` and ``"AGQ"`` also name
        the first, with one node and with more.
    nAGQ, curvature
        As in `cpglmm`. The expected curvature is lme4's, and the observed is glmmTMB's.
    start : dict, optional
        Starting values: any of ``count`` (``mean`` for proportions), ``zero``, ``theta``, and
        ``Sigma`` as in `cpglmm`'s `inits`.
    control, context
        As in `glm`.

    Returns
    -------
    GLMER

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glmer("mdvis ~ xage + (1 | site)", cp.load_data("RandHIE"), family="negbin")
    >>> fit.ranef()["site"].shape
    (6, 1)
    """
    request = Request(
        glmer,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )

    chosen = read_family(family, _FAMILIES, link=link, theta=theta, elsewhere=ELSEWHERE)
    limits = read_control(control)
    law, parts = _family_and_parts(request, formula, chosen, zero_link, dispformula)
    how = read_approximation(nAGQ, curvature, law)
    solver = _read_method(method, law, how)
    weight_type = "frequency" if "zero" in parts else "dispersion"
    training = request.prepare(parts, chosen.reader, weight_type)
    if law.support == "proportion":
        training = check_trials(training, whole=not isinstance(law, Quasi))
    checks.check_response_varies(training, constant_is_fine=law.support == "count")
    inits = starting_values(start, training, law, chosen.fixed)
    origin = request.origin(CONVENTIONS)
    settings = Settings(origin, limits, chosen.fixed, inits, approximation=how, method=solver)
    return GLMER(_model=fit(law, training, settings))
