"""The zero-inflated compound Poisson model (Zhang, 2013, section 2.6 of the vignette)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, public
from cplm_py._errors import warn
from cplm_py._types import Array
from cplm_py.engines.blocks import Source
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Estimate, Pilot, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.newton import newton
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink
from cplm_py.formula.frame import Frame
from cplm_py.formula.terms import Terms
from cplm_py.inference.intervals import wald_table
from cplm_py.inference.prediction import delta_variance
from cplm_py.models.checks import non_negative_response
from cplm_py.models.regression import Regression, regression_fields
from cplm_py.models.request import Request
from cplm_py.models.training import Census
from cplm_py.models.tweedie import (
    PROFILED,
    Settings,
    TweedieFit,
    dispersion_part,
    fit_tweedie,
    tweedie_notes,
)
from cplm_py.report.sections import call_section, closing_section, coefficient_section, figure
from cplm_py.report.summary import Section, Summary

ZERO_LINKS = ("logit", "probit", "cloglog")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZCPGLM(TweedieFit, Regression):
    """The result of `zcpglm`.

    Its parts are ``"zero"``, ``"tweedie"`` and perhaps ``"disp"``. The types of `predict` are
    ``"response"``, ``"zero"`` (the probability q of an extra zero), ``"tweedie"`` (the mean
    without those), ``"prob0"`` (the total probability of a zero), ``"link"`` and ``"disp"``.
    """

    _remark: str = ""  # on the likelihood's other maximum

    _PROFILED = PROFILED
    _DEFAULT_RESIDUALS = "response"
    _INTERVAL_COVARIANCE = "observed"

    def _search(
        self, likelihood: Likelihood, source: Source, control: Control, warm: Array | None
    ) -> Estimate:
        found = super()._search(likelihood, source, control, warm)
        return weigh_hurdle(found, source, self._census)[0] if warm is None else found

    def _variance_of(self, frame: Frame, quantity: Jet) -> Array:
        return delta_variance(
            self, frame, quantity, (self._estimate.likelihood, self._estimate.inverse())
        )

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
        default = self._INTERVAL_COVARIANCE if method != "profile" and cluster is None else "model"
        return super().confint(parm, level, method=method, type=type or default, cluster=cluster)

    def _understated(self) -> str:
        """Say so if holding phi and p makes the standard errors much too small."""
        ratios = np.diag(self.vcov(type="observed")) / np.diag(self.vcov())
        ratio = np.sqrt(ratios[np.isfinite(ratios)].max(initial=1.0))
        if ratio < 1.1 or self._notes:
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
            if "disp" in self._blueprint.designs
            else " of the coefficients, with phi and p held as in R."
        )
        sections = [
            call_section(self),
            *(
                coefficient_section(self, part.name, titles[part.name])
                for part in self._chosen(None)
            ),
            self._index_section(),
            Section(
                f"Log-likelihood: {figure(self.loglik)} on {self.n_params} Df\nAIC: "
                f"{figure(self.aic)}"
            ),
            closing_section(
                self,
                f"Standard errors use the observed information{held} AIC counts every parameter.",
                self._understated(),
                self._remark,
            ),
        ]
        return Summary._of(wald_table(self), sections)


def take_zero_link(request: Request) -> BinaryLink:
    """The zero part's link. As in pscl it may be given as `link`, so call this first."""
    given = request.arguments
    link = given["link"]
    if isinstance(link, str) and link in ZERO_LINKS and given["zero_link"] in ("logit", link):
        given.update(zero_link=link, link="log")
    return BinaryLink(choice("zero_link", given["zero_link"], ZERO_LINKS))


def hurdle_rival(found: Estimate, rows: Source) -> Estimate:
    """A rough fit from where every zero is an extra one."""
    family = found.likelihood.family
    assert isinstance(family, ZeroInflated)
    likelihood = replace(found.likelihood, family=replace(family, from_hurdle=True))
    bounds, power = likelihood.bounds(), likelihood.spans["power"].start

    def climb(pilot: Pilot, source: Source, start: Array, control: Control) -> Maximum:
        if len(pilot.sample) < source.n_rows:
            # On many rows, stop after one pass if the sample led back to the known maximum, or
            # if twice the gain that Newton's method expects would still leave this one far lower.
            first = newton(
                likelihood.objective(source), start, *bounds, replace(control, max_iter=0)
            )
            hoped = first.value + abs(first.step @ first.hessian @ first.step)
            if (
                abs(start[power] - found.maximum.x[power]) < 0.05
                or hoped < found.maximum.value - 20
            ):
                return first
        return newton(likelihood.objective(source), start, *bounds, control, pilot.stride)

    return estimate(likelihood, rows, Control(tol=1e-5, max_iter=25), climb=climb)


def weigh_hurdle(
    found: Estimate, source: Source, census: Census, rival: Estimate | None = None
) -> tuple[Estimate, str]:
    """Look for a second maximum towards p = 2, where the model is a gamma with a hurdle.

    The search leaves p = 1.5 uphill. On the way up to 2 there are no spurious spikes, so the
    higher maximum on that side is the estimate. If it went down, as in the vignette, it stands.
    `rival` is `hurdle_rival`'s fit, if the caller already has it.
    """
    p = found.values["power"][0]
    if (
        not census.zeros
        or "power" in found.likelihood.fixed
        or found.at_bound("power")
        or found.maximum.failure
    ):
        return found, ""
    rival = rival or hurdle_rival(found, source)
    if rival.maximum.value < found.maximum.value + 1e-3 or rival.values["power"][0] < p + 0.01:
        return found, ""
    rival = estimate(found.likelihood, source, Control(), warm=rival.maximum.x)
    chosen, other = (rival, found) if p > 1.5 and not rival.maximum.failure else (found, rival)
    where = figure(other.values["power"][0], 4)
    remark = (
        f"The likelihood has another, {'higher' if other is rival else 'lower'} maximum "
        f"({other.maximum.value:.2f}) at p = {where}; give p={where} to see it."
    )
    return chosen, remark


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
    bound_p: Sequence[float] | None = None,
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
    weights, offset, subset, na_action, contrasts, dispformula, p, bound_p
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
    >>> formula = "IncPaid ~ DevelopmentLag + offset(log(EarnedPremNet)) || DevelopmentLag"
    >>> fit = cp.zcpglm(formula, cp.load_data("clrd"))
    >>> fit.coef("zero").round(1).to_dict()
    {'(Intercept)': -15.7, 'DevelopmentLag': 1.5}
    """
    request = Request(zcpglm, locals())
    inflation = take_zero_link(request)
    settings, parsed = Settings.read(request), request.formula()
    family = ZeroInflated(settings.family, inflation)
    parts = {
        "tweedie": request.fixed_only(parsed.mean, "cpglmm"),
        "zero": request.fixed_only(parsed.zero or Terms()),
    }
    if parsed.zero is None:
        warn(
            "The formula has no zero part, so it is taken as '|| 1': one probability for all rows."
        )
    training = request.prepare(parts | dispersion_part(request), non_negative_response, weight_type)
    found, remark = fit_tweedie(family, training, settings, inits), ""
    if inits is None:
        found, remark = weigh_hurdle(found, training.source, training.census)
    notes = tweedie_notes(found, training, settings)
    inverse = found.inverse(held=("disp", "power") if dispformula is None else ())
    return ZCPGLM(
        **regression_fields(request, training, found, settings.control, inverse, notes),
        _remark=remark,
    )
