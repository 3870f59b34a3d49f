"""The compound Poisson generalised linear model (Zhang, 2013, section 2.2 of the vignette)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cplm_py._arguments import public
from cplm_py.fitting.request import Request
from cplm_py.inference.intervals import wald_table
from cplm_py.models.tweedie.shared import (
    PROFILED,
    Settings,
    TweedieFit,
    dispersion_part,
    fit_tweedie,
    tweedie_notes,
)
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import figure
from cplm_py.results.deviance import DevianceFit, deviance_fields
from cplm_py.results.sections import (
    call_section,
    closing_section,
    coefficient_section,
    quartile_section,
)
from cplm_py.rows.responses import non_negative_response


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPGLM(TweedieFit, DevianceFit):
    """The result of `cpglm`.

    Its parts are ``"tweedie"`` and, with a dispersion formula, ``"disp"``. The types of `predict`
    are ``"response"``, ``"link"``, ``"prob0"`` (the probability of a zero) and ``"disp"`` (phi).
    """

    _PROFILED = PROFILED

    @property
    def _counted(self) -> int:
        return self.n_params if "disp" in self._blueprint.designs else self.rank

    @property
    def _description(self) -> str:
        return f"Tweedie with p held at {figure(self.p)}, link: {self._tweedie.link.name}"

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        if self._pearson is None:
            tables = [
                coefficient_section(self, "tweedie", "Compound Poisson model coefficients:"),
                coefficient_section(self, "disp", "Dispersion model coefficients (log link):"),
            ]
            convention = (
                "Standard errors use the observed information, and AIC counts every parameter. "
                "The deviance is divided by each row's dispersion."
            )
        else:
            tables = [coefficient_section(self, None)]
            convention = (
                f"As in R, standard errors use the Pearson dispersion ({figure(self._pearson)}), "
                "and AIC counts only the coefficients."
            )
        method = "Newton" if self._control.optimizer == "newton" else self._control.optimizer
        sections = [
            call_section(self),
            quartile_section("Deviance Residuals:", self._quartiles),
            *tables,
            self._index_section(),
            Section(
                f"Residual deviance: {figure(self.deviance)} on {self.df_residual:.10g} degrees "
                f"of freedom\nAIC: {figure(self.aic)}"
            ),
            Section(f"Number of {method} iterations: {self.iter}"),
            closing_section(self, convention),
        ]
        return Summary._of(wald_table(self), sections)


@public
def cpglm(
    formula: str,
    data: Any,
    *,
    link: str | float = "log",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    dispformula: str | None = None,
    p: float | None = None,
    bound_p: Sequence[float] | None = None,
    weight_type: str = "dispersion",
    inits: Mapping[str, Any] | None = None,
    optimizer: str = "nlminb",
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> CPGLM:
    """Fit a Tweedie compound Poisson GLM, with the coefficients, phi and p by maximum likelihood.

    Parameters
    ----------
    formula : str
        An R formula, such as ``"loss ~ area + log(value) + offset(log(exposure))"``.
    data : table or path
        A pandas, Polars or Arrow table, a dict of columns, or a file. A folder, a pattern, a
        callable that yields frames, or a Dask DataFrame is read in chunks.
    link : {"log", "identity", "sqrt", "inverse"} or float
        A number is the power of the mean, with 0 for the logarithm.
    weights, offset, subset : str or array, optional
        A string is an expression over the data. A weight of zero drops its row.
    na_action : {"omit", "exclude", "fail"}
        Drop incomplete rows; drop them but keep their places in fitted values; or refuse them.
    contrasts : dict, optional
        For each factor: one of R's names, a matrix, or a patsy or formulaic coding.
    dispformula : str, optional
        A one-sided formula for log phi.
    p : float, optional
        Fix the index, between 1 and 2.
    bound_p : pair of float, optional
        The range in which to estimate it; by default (1.01, 1.99).
    weight_type : {"dispersion", "frequency"}
        Whether a weight w makes the row's dispersion phi / w, or repeats the row w times.
    inits : dict, optional
        Starting values: any of ``beta``, ``phi`` and ``p``, or ``disp`` with a `dispformula`.
    optimizer : {"nlminb", "newton", "L-BFGS-B", "bobyqa"}
        The first two are Newton's method; the others are quasi-Newton and derivative-free.
    control : dict, optional
        ``max_iter`` (300), ``max_fun`` (20,000), ``tol`` (1e-12), ``trace`` (0) and ``bound_p``.
    chunksize : int, optional
        Read the data this many rows at a time, and never hold them all.
    context : dict, optional
        Names that the formula may use besides the columns; by default, the caller's.

    Returns
    -------
    CPGLM

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ factor(coins) + xage + female + disea", cp.load_data("RandHIE"))
    >>> round(fit.p, 3), round(fit.phi, 2)
    (1.739, 9.8)
    """
    request = Request(cpglm, locals())
    settings = Settings.read(request)
    parsed = request.formula()
    terms = request.fixed_only(parsed.mean, "cpglmm")
    request.one_part(parsed, "zcpglm")
    training = request.prepare(
        {"tweedie": terms, **dispersion_part(request)}, non_negative_response, weight_type
    )
    found = fit_tweedie(settings.family, training, settings, inits)
    notes = tweedie_notes(found, training, settings)
    scale = math.exp(found.values["disp"][0]) if dispformula is None else 1.0
    return CPGLM(**deviance_fields(request, training, found, settings.control, notes, scale))
