"""Generalised linear mixed models of counts and proportions (Schei, 2009, chapter 4)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.estimate import (
    Approximation,
    MixedEstimate,
    conclude,
    maximise_marginal,
    observed_inverse,
    quadrature_shift,
)
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import quasi_start
from cplm_py.families.base import Family
from cplm_py.families.binomial import Binomial, Quasi, trials_of
from cplm_py.families.counts import CountFamily
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.links import BINARY_LINKS, BinaryLink
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import given_covariances, read_control, starting_values
from cplm_py.fitting.checks import check_trials
from cplm_py.fitting.family_names import ChosenFamily
from cplm_py.fitting.mixed import mixed_fields, read_approximation, start_mixed
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.models.mixed.count_mixed import CountMixedFit, count_notes, read_family
from cplm_py.models.mixed.methods import solve_quasi
from cplm_py.models.mixed.shared import needs_random
from cplm_py.report.summary import Summary
from cplm_py.results.mixed import MixedFit
from cplm_py.rows.training import Training, largest_count

_FAMILIES = ("poisson", "negbin", "binomial", "quasipoisson", "quasibinomial")
#: A conditional variance of the predictor below which a cheaper Hessian is as good.
_CLOSE = 0.01


def _with_full_hessian(found: MixedEstimate, point: Laplace) -> MixedEstimate:
    """The estimates with lme4's covariance, which allows for the variances being estimated."""
    maximum = found.estimate.maximum
    if len(found.estimate.likelihood.bases) > 1 or maximum.failure:
        return found
    if any(signs.any() for signs in found.estimate.drift.values()):
        return found
    # Where the data fix every effect closely, log det H hardly bends in the coefficients.
    close = bool(np.max(point.leverages / point.model.unit(point.mode.mean) ** 2) < _CLOSE)
    known = next(iter(found.estimate.likelihood.spans.values())).stop * (
        close and point.marginal.nodes == 1
    )
    return replace(found, inverse=observed_inverse(point, maximum.free, known))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMER(CountMixedFit):
    """The result of `glmer`.

    The types of `predict` are ``"link"`` (the default), ``"response"`` and, for counts,
    ``"prob"``. With a zero part, the parts are ``"count"`` and ``"zero"``, and those are types
    too, as in `ZeroInfl`.

    Attributes
    ----------
    dispersion : float
        A quasi family's; otherwise 1.
    """

    dispersion: float = 1.0

    @property
    def _residual_variance(self) -> float | None:
        return self.dispersion if isinstance(self._family, Quasi) else None

    @property
    def _not_maximum(self) -> str:
        if isinstance(self._family, Quasi):
            return "A quasi family has no likelihood: use Wald tests, or fit family='negbin'."
        return (
            'Penalised quasi-likelihood does not maximise the likelihood: refit with method="ML".'
            if self.method == "PQL"
            else ""
        )

    def _as_ml(self, found: MixedEstimate) -> Self:
        return replace(self._with_options(method="ML"), method="ML")._with_estimates(found)

    def _marginal(self, what: str) -> tuple[Marginal, Pilot]:
        if isinstance(self._family, Quasi):
            raise ArgumentError(f"{what} needs a likelihood. {self._not_maximum}")
        return super()._marginal(what)

    def _refitted(self, marginal: Marginal, y: Array) -> MixedFit | None:
        fit = super()._refitted(marginal, y)
        if not isinstance(fit, GLMER) or self.method == "ML":
            return fit
        point, pilot = fit._at_maximum("A refit")
        peak = solve_quasi(point, pilot, replace(self._control, trace=0))[0]
        return fit._with_estimates(conclude(peak, pilot, self._mixed.approximation))

    def summary(self) -> Summary:
        """The summary, laid out as lme4 prints it."""
        if self.method == "PQL":
            return self._summary(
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
        return self._summary(
            "Generalized linear mixed model fit by maximum likelihood "
            f"({'Laplace Approximation' if self.nAGQ == 1 else how})",
            "",
            f"The curvature is the {self.curvature} information. Standard errors use the observed "
            "information of all parameters.",
            self._quadrature_remark,
        )


def _model(
    request: Request, chosen: ChosenFamily, zero_link: Any
) -> tuple[Family, dict[str, Terms]]:
    """The family with any zero part, and each predictor's terms."""
    parsed = request.formula()
    law = chosen.family
    binary = BinaryLink(choice("zero_link", zero_link, BINARY_LINKS))
    simpler = "zeroinfl" if parsed.zero else "glm_nb" if chosen.name == "negbin" else "glm"
    parts = {law.predictors[0].name: needs_random(request, parsed.mean, simpler)}
    if parsed.zero is None:
        if binary != BinaryLink():
            raise ArgumentError("zero_link goes with a zero part, as in 'y ~ x + (1 | g) || z'.")
        return law, parts
    if chosen.name not in ("poisson", "negbin"):
        raise ArgumentError("A zero part goes with family='poisson' or 'negbin'.")
    return ZeroInflated(law, binary), parts | {"zero": request.fixed_only(parsed.zero)}


def _check_method(method: str, family: Family, how: Approximation) -> None:
    if method == "ML" and isinstance(family, Quasi):
        raise ArgumentError('A quasi family has no likelihood, so it needs method="PQL".')
    if method == "PQL" and (how.observed or how.nodes > 1):
        raise ArgumentError(
            'method="PQL" takes no zero part, no nAGQ above 1 and no observed curvature. Use '
            'method="ML".'
        )


def _allows_level_per_row(family: Family, training: Training, free_theta: bool) -> bool:
    """Whether an effect for each row can be told from the family's own variation."""
    if free_theta or isinstance(family, Quasi):
        return False
    return not isinstance(family, Binomial) or bool(np.any(trials_of(training.block.rows) > 1))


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
    theta: float | None = None,
    method: str = "ML",
    nAGQ: int = 1,
    curvature: str | None = None,
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> GLMER:
    """Fit a model of counts or proportions with normal random effects, as lme4's ``glmer``.

    Parameters
    ----------
    formula : str
        With random terms or smooths, as in `cpglmm`. For counts, a last ``|| z`` adds a zero
        part, as in `zeroinfl`.
    data : table or path
    family : {"poisson", "negbin", "binomial", "quasipoisson", "quasibinomial"}
        The quasi families need ``method="PQL"``, and then give MASS's ``glmmPQL``.
    link : str or float, optional
        As in `glm`.
    zero_link : {"logit", "probit", "cloglog", "cauchit", "log"}
    weights, offset, subset, na_action, contrasts
        As in `glm`. With a zero part, weights repeat the row.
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
    request = Request(glmer, locals())
    (chosen, fixed) = read_family(family, link, theta, _FAMILIES)
    settings = read_control(control)
    law, parts = _model(request, chosen, zero_link)
    how = read_approximation(nAGQ, curvature, "zero" in parts)
    if method == ("Laplace" if how.nodes == 1 else "AGQ"):
        method = "ML"
    elif method in ("Laplace", "AGQ"):
        raise ArgumentError('method="Laplace" is nAGQ=1, and method="AGQ" needs a larger nAGQ.')
    _check_method(choice("method", method, ("ML", "PQL")), law, how)
    training = request.prepare(
        parts, chosen.reader, "frequency" if "zero" in parts else "dispersion"
    )
    quasi = isinstance(law, Quasi)
    free_theta = chosen.name == "negbin" and not fixed
    if isinstance(law, Binomial):
        training = check_trials(training, whole=not quasi)
    checks.check_response_varies(training, constant_is_fine=chosen.name in ("poisson", "negbin"))
    start, inits = given_covariances(start)
    inits |= starting_values(start, training, free_theta)
    per_row = _allows_level_per_row(law, training, free_theta)
    point, pilot = start_mixed(law, training, fixed, inits, how, per_row)
    if method == "PQL":
        peak, phi = solve_quasi(point if quasi else quasi_start(point, pilot), pilot, settings)
        found = conclude(peak, pilot, how)
    else:
        peak = maximise_marginal(point, pilot, how, settings)
        phi = 1.0
        found = _with_full_hessian(conclude(peak, pilot, how), peak.point)
        found = replace(found, quadrature_shift=quadrature_shift(peak))
    fields = mixed_fields(request, training, found, settings, count_notes(found, training))
    if quasi:
        fields.update(loglik=math.nan, n_params=found.n_params + 1)
    counts = isinstance(chosen.family, CountFamily) and not quasi
    return GLMER(
        **fields,
        family=chosen.name,
        link=chosen.link,
        method=method,
        dispersion=phi,
        _count_range=(0, largest_count(training.source)) if counts else None,
    )._with_quartiles()
