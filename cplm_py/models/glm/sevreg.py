"""Claim sizes that are reported only above a deductible (Schei, 2009, chapter 3)."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cplm_py._arguments import choice, number, public
from cplm_py._errors import BoundaryWarning, DataError, warn
from cplm_py.engines.estimate import Estimate
from cplm_py.families import jet
from cplm_py.families.base import Part, Quantity, Rows
from cplm_py.families.continuous import Gamma, Lognormal
from cplm_py.families.jet import Jet
from cplm_py.families.truncated import LeftTruncated
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.fixed import Regression, fit_family, regression_fields
from cplm_py.fitting.notes import convergence_notes, drift_notes
from cplm_py.fitting.request import Request
from cplm_py.formula.frame import Frame
from cplm_py.inference import prediction
from cplm_py.inference.intervals import wald_table
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import figure
from cplm_py.results.sections import call_section, closing_section, coefficient_section
from cplm_py.rows.responses import positive_response
from cplm_py.rows.training import Training


def claim_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """A positive claim, which must not be below its deductible."""
    rows = positive_response(frame, labels)
    deductible = frame.extras.get("deductible", 0.0)
    if np.any(negative := deductible < 0):
        raise DataError(f"deductible is negative in {frame.where(np.asarray(negative))}.")
    if (below := rows.y < deductible).any():
        raise DataError(
            f"The response {labels[0]} is below its deductible in {frame.where(below)}. It must "
            "be the whole claim: add the deductible to a payment, or drop such rows with subset=."
        )
    return rows


def _sigma(log_phi: float) -> float:
    return math.exp(log_phi / 2)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SevReg(Regression):
    """The result of `sevreg`.

    The types of `predict` are:

    - ``"conditional"``: E[claim | claim > deductible]. This is also ``"response"``, the default.
    - ``"unconditional"``: the mean of all claims, reported or not.
    - ``"survival"``: P(claim > deductible), the probability that a claim is reported.
    - ``"log_survival"``: its logarithm, which is the offset for a model of reported counts.
    - ``"link"``: the mean of log(claim) for the lognormal, and the log of the mean for the gamma.

    Attributes
    ----------
    dist : str
    """

    dist: str

    @property
    def _PROFILED(self) -> dict[str, Any]:  # type: ignore[override]
        return (
            {"sigma": ("disp", _sigma)} if self.dist == "lognormal" else {"phi": ("disp", math.exp)}
        )

    def _parts(self) -> list[Part]:
        return [Part("severity", "severity_", "severity")]

    def _quantities(self) -> dict[str, Quantity]:
        family = self._family
        needs = ("deductible",)
        assert isinstance(family, LeftTruncated)

        def log_hazard(rows: Rows, eta: Sequence[Jet]) -> Jet:
            # On this scale an interval keeps the probability between 0 and 1.
            return jet.log(0.0 - family.log_survival(rows, eta))

        conditional = Quantity(family.log_mean, jet.exp, arguments=needs)
        return {
            "response": conditional,
            "conditional": conditional,
            "unconditional": Quantity(
                lambda rows, eta: jet.log(family.base.mean(rows, eta)), jet.exp
            ),
            "survival": Quantity(log_hazard, lambda x: jet.exp(-jet.exp(x)), arguments=needs),
            "log_survival": Quantity(log_hazard, lambda x: 0.0 - jet.exp(x), arguments=needs),
            "link": Quantity.of_predictor(0, "severity"),
        }

    @property
    def phi(self) -> float:
        """The lognormal's sigma squared, or the reciprocal of the gamma's shape."""
        return math.exp(self._values["disp"][0])

    @property
    def sigma(self) -> float:
        """The lognormal's sigma, or the gamma's coefficient of variation: the root of `phi`."""
        return math.sqrt(self.phi)

    @property
    def shape(self) -> float:
        """The gamma's shape; NaN for the lognormal."""
        return 1 / self.phi if self.dist == "gamma" else math.nan

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        deductible: Any = None,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """As `Fit.predict`. For new data, `deductible` replaces the fitter's argument."""
        supplied = {"offset": offset, "weights": weights, "deductible": _as_expression(deductible)}
        options = {"type": type, "se_fit": se_fit, "interval": interval, "level": level}
        return self._predict(newdata, chunksize, options, supplied)

    def simulate(
        self,
        nsim: int = 1,
        seed: Any = None,
        *,
        newdata: Any = None,
        deductible: Any = None,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """As `Fit.simulate`: claims above their deductibles, which `deductible` can replace."""
        if deductible is None:
            return super().simulate(nsim, seed, newdata=newdata, offset=offset, weights=weights)
        supplied = {"offset": offset, "weights": weights, "deductible": _as_expression(deductible)}
        return prediction.simulate(self, nsim, seed, newdata, supplied)

    def summary(self) -> Summary:
        """The summary, laid out as R prints a regression."""
        error = math.sqrt(self._covariance[-1, -1])  # of log phi
        name, value, slope = (
            ("Sigma", self.sigma, 0.5) if self.dist == "lognormal" else ("Shape", self.shape, 1.0)
        )
        scale = "mean of the log claim" if self.dist == "lognormal" else "log of the mean claim"
        sections = [
            call_section(self),
            coefficient_section(
                self, None, f"Coefficients ({self.dist}; {scale} before truncation):"
            ),
            Section(
                f"{name}: {figure(value)} (standard error {figure(value * slope * error, 3)})\n"
                f"Log-likelihood: {figure(self.loglik)} on {self.n_params} Df\n"
                f"AIC: {figure(self.aic)}"
            ),
            closing_section(
                self,
                "Standard errors use the observed information. The likelihood is that of the "
                "claim, given that it exceeds its deductible.",
            ),
        ]
        return Summary._of(wald_table(self), sections)


def _as_expression(deductible: Any) -> Any:
    """One number as text, so that it also holds for new data and for data in chunks."""
    if isinstance(deductible, numbers.Real):
        return repr(number("deductible", deductible, 0, closed=True))
    return deductible


def _notes(found: Estimate, training: Training, family: LeftTruncated) -> list[str]:
    """Refuse an exact fit, and warn if the law has slid away below the deductibles."""
    sample = training.source.sample()
    likelihood = found.likelihood
    if found.values["disp"][0] < -40:
        raise DataError(
            "The model fits the response exactly, so there is no dispersion to estimate."
        )
    eta = likelihood.predictors(sample, likelihood.matrices(sample), found.maximum.x)
    reported = math.exp(np.median(family.log_survival(sample.rows, eta).value))
    notes = convergence_notes(found.maximum.failure)
    if reported > 1e-4 and found.drift["disp"][0] <= 0:
        return drift_notes(found, training.blueprint) + notes
    limit = "Try dist='lognormal'." if isinstance(family.base, Gamma) else "They may be Pareto."
    message = (
        "The fit puts almost every claim below its deductible, so the intercept, the dispersion "
        "and the probability of reporting mean nothing. The reported claims have too heavy a tail "
        f"for this distribution, or show only its tail. {limit}"
    )
    return [warn(message, BoundaryWarning), *notes]


@public
def sevreg(
    formula: str,
    data: Any,
    *,
    dist: str = "lognormal",
    deductible: Any = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> SevReg:
    """Fit claim sizes, truncated from the left at each row's deductible.

    Parameters
    ----------
    formula : str
        The response is the whole claim, not the payment net of the deductible.
    data : table or path
    dist : {"lognormal", "gamma"}
        The linear predictor is the mean of log(claim), or the log of the gamma's mean.
    deductible : str, array or float, optional
        A string is an expression over the data. By default there is no truncation.
    weights, offset, subset, na_action, contrasts
        As in `cpglm`, but weights repeat the row.
    start, control, chunksize, context
        As in `glm`.

    Returns
    -------
    SevReg

    Examples
    --------
    >>> import cplm_py as cp
    >>> people = cp.load_data("RandHIE")
    >>> fit = cp.sevreg("meddol ~ xage", people, deductible=20, subset="meddol > 20")
    >>> people["reported"] = fit.predict(people, type="survival")
    >>> visits = cp.glm_nb("mdvis ~ female + offset(log(reported))", people)
    >>> visits.converged
    True
    """
    request = Request(sevreg, locals())
    name = choice(
        "dist",
        "gamma" if isinstance(dist, str) and dist == "Gamma" else dist,
        ("lognormal", "gamma"),
    )
    family = LeftTruncated((Gamma if name == "gamma" else Lognormal)(part="severity"))
    settings = read_control(control)
    parsed = request.formula()
    parts = {"severity": request.fixed_only(request.one_part(parsed))}
    extras = {"deductible": _as_expression(deductible)}
    training = request.prepare(parts, claim_response, "frequency", extras)
    checks.check_response_varies(training)
    found = fit_family(family, training, settings, None, starting_values(start, training))
    notes = _notes(found, training, family)
    return SevReg(
        **regression_fields(request, training, found, settings, found.inverse(), notes), dist=name
    )
