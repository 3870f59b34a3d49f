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
from cplm_py._types import Seed
from cplm_py.engines.estimate import Estimate
from cplm_py.families.base import Rows
from cplm_py.families.continuous import Gamma, Lognormal
from cplm_py.families.truncated import LeftTruncated
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import convergence_notes, fit_notes
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.formula.frame import Frame
from cplm_py.inference import prediction
from cplm_py.inference.intervals import wald_table
from cplm_py.inference.uncertainty import interval_options
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit
from cplm_py.results.sections import call_section, closing_section, coefficient_section
from cplm_py.rows.responses import positive_response

CONVENTIONS = Conventions(fitter="sevreg")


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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SevReg(Fit):
    """The result of `sevreg`.

    The types of `predict` are:

    - ``"conditional"``: E[claim | claim > deductible]. This is also ``"response"``, the default.
    - ``"unconditional"``: the mean of all claims, reported or not.
    - ``"survival"``: P(claim > deductible), the probability that a claim is reported.
    - ``"log_survival"``: its logarithm, which is the offset for a model of reported counts.
    - ``"link"``: the mean of log(claim) for the lognormal, and the log of the mean for the gamma.
    """

    _FIRST_SLOTS = ("dist",)

    @property
    def dist(self) -> str:
        """ "lognormal" or "gamma"."""
        return "gamma" if isinstance(self._model.family.innermost, Gamma) else "lognormal"

    @property
    def phi(self) -> float:
        """The lognormal's sigma squared, or the reciprocal of the gamma's shape."""
        return math.exp(self._model.values["disp"][0])

    @property
    def sigma(self) -> float:
        """The lognormal's sigma, or the gamma's coefficient of variation: the root of `phi`."""
        return math.sqrt(self.phi)

    @property
    def shape(self) -> float:
        """The gamma's shape; NaN for the lognormal."""
        return 1 / self.phi if self.dist == "gamma" else math.nan

    def predict(  # type: ignore[override]
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        deductible: Any = None,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        uncertainty: bool = False,
        seed: Seed = 0,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """As `Fit.predict`. For new data, `deductible` replaces the fitter's argument."""
        supplied = {"offset": offset, "weights": weights, "deductible": _as_expression(deductible)}
        options = {"type": type, "se_fit": se_fit, "interval": interval, "level": level}
        options.update(interval_options(self._model, interval, uncertainty, seed))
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
        uncertainty: bool = False,
    ) -> Any:
        """As `Fit.simulate`: claims above their deductibles, which `deductible` can replace."""
        if deductible is None:
            return super().simulate(
                nsim, seed, newdata=newdata, offset=offset, weights=weights, uncertainty=uncertainty
            )
        supplied = {"offset": offset, "weights": weights, "deductible": _as_expression(deductible)}
        return prediction.simulate(self._model, nsim, seed, newdata, supplied, uncertainty)

    def summary(self) -> Summary:
        """The summary, laid out as R prints a regression."""
        error = math.sqrt(self._model.covariance[-1, -1])  # of log phi
        name, value, slope = (
            ("Sigma", self.sigma, 0.5) if self.dist == "lognormal" else ("Shape", self.shape, 1.0)
        )
        scale = "mean of the log claim" if self.dist == "lognormal" else "log of the mean claim"
        sections = [
            call_section(self._model.call),
            coefficient_section(
                self._model, None, f"Coefficients ({self.dist}; {scale} before truncation):"
            ),
            Section(
                f"{name}: {figure(value)} (standard error {figure(value * slope * error, 3)})\n"
                f"Log-likelihood: {figure(self.loglik)} on {self.n_params} Df\n"
                f"AIC: {figure(self.aic)}"
            ),
            closing_section(
                self._model,
                "Standard errors use the observed information. The likelihood is that of the "
                "claim, given that it exceeds its deductible.",
            ),
        ]
        return summary_of(wald_table(self._model), sections)


def _as_expression(deductible: Any) -> Any:
    """One number as text, so that it also holds for new data and for data in chunks."""
    if isinstance(deductible, numbers.Real):
        return repr(number("deductible", deductible, 0, closed=True))
    return deductible


def _review(model: Model, found: Estimate) -> list[str]:
    """Refuse an exact fit, and warn if the law has slid away below the deductibles."""
    family = model.family_as(LeftTruncated)
    sample = model.rows("A fit").source.sample()
    if found.values["disp"][0] < -40:
        raise DataError(
            "The model fits the response exactly, so there is no dispersion to estimate."
        )
    reported = math.exp(np.median(family.log_survival(sample.rows, found.predictors(sample)).value))
    if reported > 1e-4 and found.drift["disp"][0] <= 0:
        return fit_notes(model, found)
    limit = "Try dist='lognormal'." if isinstance(family.base, Gamma) else "They may be Pareto."
    message = (
        "The fit puts almost every claim below its deductible, so the intercept, the dispersion "
        "and the probability of reporting mean nothing. The reported claims have too heavy a tail "
        f"for this distribution, or show only its tail. {limit}"
    )
    return [warn(message, BoundaryWarning), *convergence_notes(found.maximum.failure)]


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
    request = Request(
        sevreg,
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

    spelt = "gamma" if isinstance(dist, str) and dist == "Gamma" else dist
    kind = Gamma if choice("dist", spelt, ("lognormal", "gamma")) == "gamma" else Lognormal
    family = LeftTruncated(kind(part="severity"))
    limits = read_control(control)
    parts = {"severity": request.fixed_only(request.one_part(request.formula(formula)))}
    extras = {"deductible": _as_expression(deductible)}
    training = request.prepare(parts, claim_response, "frequency", extras)
    checks.check_response_varies(training)
    inits = starting_values(start, training, family, {})
    settings = Settings(request.origin(CONVENTIONS), limits, inits=inits, review=_review)
    return SevReg(_model=fit(family, training, settings))
