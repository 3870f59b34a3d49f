"""Negative binomial regression as in MASS (Venables and Ripley, 2002), and its test of theta."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from cplm_py._arguments import number, public
from cplm_py._errors import ArgumentError
from cplm_py.families.counts import NegativeBinomial
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.family_names import read_family
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.inference.intervals import wald_table
from cplm_py.models.glm.glm import CONVENTIONS as GLM_CONVENTIONS
from cplm_py.models.glm.glm import GLM
from cplm_py.models.glm.likelihood import with_null_deviance
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure, format_p_values
from cplm_py.results.fit import Fit
from cplm_py.results.sections import closing_section

CONVENTIONS = replace(GLM_CONVENTIONS, fitter="glm_nb")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMNB(GLM):
    """The result of `glm_nb`.

    As in MASS, theta is held at its estimate in the standard errors, the coefficients' profile
    intervals, ``anova(fit)`` and `drop1`. ``anova(a, b)`` estimates it in each fit.
    """

    @property
    def theta(self) -> float:
        """The shape: the variance is ``mu + mu**2 / theta``. Infinite for Poisson counts."""
        return self._model.number("theta")

    @property
    def SE_theta(self) -> float:
        """The standard error of theta with the means held; NaN if theta is fixed or infinite."""
        variance = self._model.solution_as(FixedSolution).estimate.inverse(held=("count",))[-1, -1]
        return self.theta * (1 + self.theta) * math.sqrt(variance) if variance > 0 else math.nan

    @property
    def twologlik(self) -> float:
        """Twice the log-likelihood."""
        return 2 * self.loglik

    @property
    def _description(self) -> str:
        return f"{self._law} with theta held, link: {self.link}"

    @property
    def _law(self) -> str:
        return f"Negative Binomial({figure(round(self.theta, 4), 15)})"

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        lines = {"Theta": figure(self.theta, 4) + (" (fixed)" if self._model.solution.held else "")}
        if not math.isnan(self.SE_theta):
            places = max(2 - math.floor(math.log10(self.SE_theta)), 0)
            lines = {
                "Theta": f"{self.theta:.{places}f}",
                "Std. Err.": f"{self.SE_theta:.{places}f}",
            }
        lines["2 x log-likelihood"] = f"{self.twologlik:.3f}"
        sections = [
            *self._sections(self._law),
            Section("\n".join(f"{name:>19}:  {text}" for name, text in lines.items())),
            closing_section(
                self._model,
                "As in R, standard errors use the expected information with theta held.",
            ),
        ]
        return summary_of(wald_table(self._model), sections)


@public
def glm_nb(
    formula: str,
    data: Any,
    *,
    link: str | float = "log",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    theta: float | None = None,
    weight_type: str = "dispersion",
    start: Any = None,
    init_theta: float | None = None,
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> GLMNB:
    """Fit a negative binomial GLM, with the coefficients and theta by maximum likelihood.

    Parameters
    ----------
    formula : str
    data : table or path
    link : {"log", "sqrt", "identity"} or float
    weights, offset, subset, na_action, contrasts
        As in `cpglm`.
    theta : float, optional
        Fix theta.
    weight_type : {"dispersion", "frequency"}
        Either way a weight multiplies the row's log-likelihood; frequencies also count in `nobs`.
    start, init_theta : optional
        Starting values for the coefficients and for theta.
    control, chunksize, context
        As in `glm`.

    Returns
    -------
    GLMNB
        If the counts vary no more than Poisson counts, it warns and has ``theta == inf``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> round(cp.glm_nb("mdvis ~ xage + female", cp.load_data("RandHIE")).theta, 3)
    0.702
    """
    request = Request(
        glm_nb,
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

    chosen = read_family("negbin", ["negbin"], link=link, theta=theta)
    family = chosen.family
    if chosen.fixed and init_theta is not None:
        raise ArgumentError("theta is fixed, so it takes no init_theta.")
    limits = read_control(control)
    parsed = request.formula(formula)
    terms = request.fixed_only(parsed.mean, "glmer(family='negbin')")
    request.one_part(parsed, "zeroinfl(dist='negbin')")
    training = request.prepare({"count": terms}, chosen.reader, weight_type)
    checks.check_response_varies(training, constant_is_fine=True)
    inits = starting_values(start, training, family, chosen.fixed)
    if init_theta is not None:
        shape = NegativeBinomial.predictor_of(number("init_theta", init_theta, 1e-100))
        inits[family.parameters[0].predictor] = np.array([shape])
    settings = Settings(request.origin(CONVENTIONS), limits, chosen.fixed, inits, spare_rows=0)
    return GLMNB(_model=with_null_deviance(fit(family, training, settings)))


@dataclass(frozen=True, repr=False)
class OverdispersionTest:
    """What `odTest` returns.

    Attributes
    ----------
    statistic : float
        Twice the log-likelihood that the negative binomial gains over the Poisson.
    p_value : float
    critical_value : float
        The statistic at which the test rejects, at level `alpha`.
    alpha : float
    """

    statistic: float
    p_value: float
    critical_value: float
    alpha: float

    def __repr__(self) -> str:
        return (
            "Likelihood-ratio test of a Poisson model against the negative binomial\n"
            "Theta is on the edge of its range, so the chi-squared tail is halved.\n\n"
            f"Critical value of test statistic at the alpha = {self.alpha:g} level: "
            f"{self.critical_value:.4f}\n"
            f"Chi-Square Test Statistic = {self.statistic:.4f}, p-value "
            + f"= {format_p_values([self.p_value], 4)[0]}".replace("= <", "< ").replace("  ", " ")
        )


@public
def odTest(fit: Fit, alpha: float = 0.05) -> OverdispersionTest:
    """Test for overdispersion: a negative binomial fit against the same model with Poisson counts.

    Under the Poisson, the likelihood ratio is zero half the time and otherwise chi-squared on one
    degree of freedom (Lawless, 1987).

    Parameters
    ----------
    fit : fitted model
        From `glm_nb`, or from `zeroinfl`, `hurdle` or `zerotrunc` with ``dist="negbin"``.
    alpha : float
        The level of the critical value.

    Examples
    --------
    >>> import cplm_py as cp
    >>> cp.odTest(cp.glm_nb("mdvis ~ xage", cp.load_data("RandHIE"))).p_value < 0.001
    True
    """
    alpha = number("alpha", alpha, 0, 0.5)
    model = fit._model if isinstance(fit, Fit) else None
    free = [] if model is None else model.free_parameters.values()
    shape = next((p.predictor for p in free if p.part == "count"), None)
    if model is None or shape is None or not isinstance(model.solution, FixedSolution):
        raise ArgumentError(
            "odTest() needs a negative binomial fit whose theta was estimated, as from glm_nb()."
        )
    statistic = 0.0
    if not model.solution.estimate.at_bound(shape):
        poisson = model.solution.refit(model, fixed={shape: 0.0})
        statistic = max(2 * (model.loglik - poisson.value), 0.0)
    p_value = float(special.chdtrc(1, statistic)) / 2
    return OverdispersionTest(statistic, p_value, float(special.chdtri(1, 2 * alpha)), alpha)
