"""The compound Poisson generalised linear model (Zhang, 2013, section 2.2 of the vignette)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cplm_py._arguments import public
from cplm_py.fitting import checks
from cplm_py.fitting.path import Settings
from cplm_py.fitting.request import Request
from cplm_py.inference.intervals import wald_table
from cplm_py.models.tweedie.dispersion import fit_with_phi, read_phi
from cplm_py.models.tweedie.shared import (
    TWEEDIE_CONVENTIONS,
    TweedieArguments,
    TweedieSlots,
    dispersion_part,
    index_section,
    review,
    tweedie_of,
)
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.deviance import DevianceFit
from cplm_py.results.sections import (
    call_section,
    closing_section,
    coefficient_section,
    quartile_section,
)
from cplm_py.rows.responses import non_negative_response

CONVENTIONS = replace(
    TWEEDIE_CONVENTIONS,
    fitter="cpglm",
    residuals="deviance",
    errors="expected",
    uncounted=("disp", "power"),
    unscaled_residuals=True,
    quartiles=True,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPGLM(TweedieSlots, DevianceFit):
    """The result of `cpglm`.

    Its parts are ``"tweedie"`` and, with a dispersion formula, ``"disp"``. The types of `predict`
    are ``"response"``, ``"link"``, ``"prob0"`` (the probability of a zero) and ``"disp"`` (phi).
    """

    @property
    def _description(self) -> str:
        return f"Tweedie with p held at {figure(self.p)}, link: {tweedie_of(self._model).link.name}"

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        if self._model.pearson is None:
            tables = [
                coefficient_section(self._model, "tweedie", "Compound Poisson model coefficients:"),
                coefficient_section(
                    self._model, "disp", "Dispersion model coefficients (log link):"
                ),
            ]
            convention = (
                "Standard errors use the observed information, and AIC counts every parameter. "
                "The deviance is divided by each row's dispersion."
            )
        else:
            tables = [coefficient_section(self._model, None)]
            convention = (
                "As in R, standard errors use the Pearson dispersion "
                f"({figure(self._model.pearson)}), and AIC counts only the coefficients."
            )
        optimizer = self.control["optimizer"]
        method = "Newton" if optimizer == "newton" else optimizer
        sections = [
            call_section(self._model.call),
            quartile_section("Deviance Residuals:", self._model.quartiles),
            *tables,
            index_section(self._model),
            Section(
                f"Residual deviance: {figure(self.deviance)} on {self.df_residual:.10g} degrees "
                f"of freedom\nAIC: {figure(self.aic)}"
            ),
            Section(f"Number of {method} iterations: {self.iter}"),
            closing_section(self._model, convention),
        ]
        return summary_of(wald_table(self._model), sections)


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
    phi: float | str | None = None,
    bound_p: Sequence[float] | None = None,
    maximum: str = "interior",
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
        An R formula, such as ``"I(loss / exposure) ~ area + log(value)"``, which goes with
        ``weights="exposure"``.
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
    phi : float or "pearson", optional
        Fix the dispersion; or hold p at its estimate and iterate phi to Pearson's dispersion,
        which is safer for heavy-tailed losses.
    bound_p : pair of float, optional
        The range in which to estimate p; by default (1.01, 1.99).
    maximum : {"interior", "highest"}
        Which maximum of the likelihood in p: the highest inside `bound_p`, with a bound only where
        there is none; or the upper bound too, if the likelihood is higher there.
    weight_type : {"dispersion", "frequency"}
        Whether a weight w makes the row's dispersion phi / w, or repeats the row w times.
    inits : dict, optional
        Starting values: any of ``beta``, ``phi`` and ``p``, or ``disp`` with a `dispformula`.
    optimizer : {"nlminb", "newton", "L-BFGS-B", "bobyqa"}
        The first two are Newton's method; the others are quasi-Newton and derivative-free.
    control : dict, optional
        ``max_iter`` (300), ``max_fun`` (20,000), ``tol`` (1e-12), ``trace`` (0), ``bound_p``, and
        ``threads``, the most that sum the rows of a large fit.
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
    request = Request(
        cpglm,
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

    given = TweedieArguments.read(
        link, p, bound_p, control, optimizer, maximum=maximum, held=read_phi(phi, dispformula)
    )
    parsed = request.formula(formula)
    terms = request.fixed_only(parsed.mean, "cpglmm()")
    request.one_part(parsed, "zcpglm()")
    parts = {"tweedie": terms, **dispersion_part(request, dispformula)}
    training = request.prepare(parts, non_negative_response, weight_type)
    checks.check_response_varies(training)
    starts = given.inits(inits, training)
    origin = request.origin(CONVENTIONS)
    settings = Settings(origin, given.control, given.fixed, starts, review=review)
    return CPGLM(_model=fit_with_phi(given.family, training, settings, phi))
