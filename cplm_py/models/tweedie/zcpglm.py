"""The zero-inflated compound Poisson model (Zhang, 2013, section 2.6 of the vignette)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import public
from cplm_py._errors import warn
from cplm_py.engines.estimate import Estimate
from cplm_py.families.inflated import ZeroInflated
from cplm_py.fitting import checks
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.misfit import exposure_notes
from cplm_py.fitting.model import Model
from cplm_py.fitting.path import Settings
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.inference.intervals import wald_table
from cplm_py.models.tweedie.dispersion import fit_with_phi, read_phi
from cplm_py.models.tweedie.shared import (
    TWEEDIE_CONVENTIONS,
    TweedieArguments,
    TweedieSlots,
    dispersion_part,
    index_section,
    read_zero_link,
    review,
    sorted_links,
)
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit
from cplm_py.results.sections import call_section, closing_section, coefficient_section
from cplm_py.rows.responses import non_negative_response

CONVENTIONS = replace(TWEEDIE_CONVENTIONS, fitter="zcpglm", residuals="response", errors="held")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZCPGLM(TweedieSlots, Fit):
    """The result of `zcpglm`.

    Its parts are ``"zero"``, ``"tweedie"`` and perhaps ``"disp"``. The types of `predict` are
    ``"response"``, ``"zero"`` (the probability q of an extra zero), ``"tweedie"`` (the mean
    without those), ``"prob0"`` (the total probability of a zero), ``"link"`` and ``"disp"``.
    """

    def confint(
        self,
        parm: Any = None,
        level: float = 0.95,
        *,
        method: str | None = None,
        type: str | None = None,
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Intervals for the coefficients, then profile-likelihood ones for phi and p.

        The arguments are as for `cpglm`'s, but Wald intervals use ``vcov(type="observed")`` by
        default. With ``type="model"`` they hold phi and p, as R's errors do, and are too narrow.
        """
        default = "observed" if method != "profile" and cluster is None else "model"
        return super().confint(parm, level, method=method, type=type or default, cluster=cluster)

    def _understated(self) -> str:
        """Say so if holding phi and p makes the standard errors much too small."""
        ratios = (self._model.errors(type="observed") / self._model.errors()) ** 2
        ratio = np.sqrt(ratios[np.isfinite(ratios)].max(initial=1.0))
        found = self._model.solution_as(FixedSolution).estimate
        if ratio < 1.1 or found.drifts or found.at_bound("power") or not self.converged:
            return ""
        return (
            "Holding phi and p understates the errors: those of "
            f'vcov(type="observed") are up to {ratio:.1f} times as large, and confint() uses them.'
        )

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        titles = {
            "zero": "Zero-inflation model coefficients:",
            "tweedie": "Compound Poisson model coefficients:",
            "disp": "Dispersion model coefficients (log link):",
        }
        held = (
            "."
            if "disp" in self._model.blueprint.designs
            else " of the coefficients, with phi and p held as in R."
        )
        sections = [
            call_section(self._model.call),
            *(
                coefficient_section(self._model, part.name, titles[part.name])
                for part in self._model.parts()
            ),
            index_section(self._model),
            Section(
                f"Log-likelihood: {figure(self.loglik)} on {self.n_params} Df\nAIC: "
                f"{figure(self.aic)}"
            ),
            closing_section(
                self._model,
                f"Standard errors use the observed information{held} AIC counts every parameter.",
                self._understated(),
            ),
        ]
        return summary_of(wald_table(self._model), sections)


def _review(model: Model, found: Estimate) -> list[str]:
    return review(model, found) + exposure_notes(model)


@public
def zcpglm(
    formula: str,
    data: Any,
    *,
    link: str | float = "log",
    zero_link: str = "logit",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    dispformula: str | None = None,
    p: float | None = None,
    phi: float | str | None = None,
    bound_p: Sequence[float] | None = None,
    maximum: str = "interior",
    weight_type: str = "frequency",
    inits: Mapping[str, Any] | None = None,
    optimizer: str = "nlminb",
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> ZCPGLM:
    """Fit a zero-inflated Tweedie model: a row is an extra zero with probability q.

    Parameters
    ----------
    formula : str
        ``y ~ x || z``: the Tweedie mean's terms, then q's. Each part may have an ``offset()``.
    data : table or path
    link : str or float
        The Tweedie mean's link, as in `cpglm`. One of `zero_link`'s names sets that instead.
    zero_link : {"logit", "probit", "cloglog"}
    weights, offset, subset, na_action, contrasts, dispformula, p, phi, bound_p, maximum
        As in `cpglm`. `offset` goes to the Tweedie part.
    weight_type : {"frequency", "dispersion"}
        As in R, weights repeat the row by default. For exposures, choose ``"dispersion"``.
    inits : dict, optional
        As in `cpglm`, and ``zero`` for the zero part's coefficients.
    optimizer, control, chunksize, context
        As in `cpglm`.

    Returns
    -------
    ZCPGLM

    Examples
    --------
    >>> import cplm_py as cp
    >>> formula = "I(IncPaid / EarnedPremNet) ~ DevelopmentLag || DevelopmentLag"
    >>> paid = cp.load_data("clrd")
    >>> fit = cp.zcpglm(formula, paid, weights="EarnedPremNet", weight_type="dispersion")
    >>> fit.coef("zero").round(1).to_dict()
    {'(Intercept)': -15.4, 'DevelopmentLag': 1.5}
    """
    link, zero_link = sorted_links(link, zero_link)
    request = Request(
        zcpglm,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        chunksize=chunksize,
        context=context,
    )

    inflation = read_zero_link(zero_link)
    given = TweedieArguments.read(
        link, p, bound_p, control, optimizer, maximum=maximum, held=read_phi(phi, dispformula)
    )
    parsed = request.formula(formula)
    parts = {
        "tweedie": request.fixed_only(parsed.mean, "cpglmm()"),
        "zero": request.fixed_only(parsed.zero or Terms(), "cpglmm()"),
    }
    if parsed.zero is None:
        warn(
            "The formula has no zero part, so it is taken as '|| 1': one probability for all rows."
        )
    parts |= dispersion_part(request, dispformula)
    training = request.prepare(parts, non_negative_response, weight_type)
    checks.check_response_varies(training)
    settings = Settings(
        request.origin(CONVENTIONS),
        given.control,
        given.fixed,
        given.inits(inits, training),
        review=_review,
    )
    family = ZeroInflated(given.family, inflation)
    return ZCPGLM(_model=fit_with_phi(family, training, settings, phi))
