"""The compound Poisson mixed and additive model (Zhang, 2013; vignette sections 2.3 and 2.4)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd
from scipy import sparse

from cplm_py._arguments import flag, public
from cplm_py._errors import ArgumentError
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.links import BinaryLink
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_approximation
from cplm_py.fitting.mixed import start_mixed
from cplm_py.fitting.path import Settings
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.inference.design import transposed_random_design
from cplm_py.inference.intervals import wald_table
from cplm_py.models.tweedie.dispersion import fit_with_phi, read_phi
from cplm_py.models.tweedie.shared import (
    TWEEDIE_CONVENTIONS,
    TweedieArguments,
    TweedieSlots,
    index_section,
    read_zero_link,
    review,
    sorted_links,
)
from cplm_py.report.summary import Summary, summary_of
from cplm_py.results.mixed import MixedFit
from cplm_py.results.mixed_sections import (
    fixed_section,
    heading_section,
    quadrature_remark,
    random_section,
)
from cplm_py.results.objective import MixedObjective
from cplm_py.results.sections import closing_section
from cplm_py.rows.responses import non_negative_response

_TITLES = {
    "tweedie": "Fixed effects:",
    "zero": "Zero-inflation model coefficients:",
    "disp": "Dispersion model coefficients (log link):",
}
CONVENTIONS = replace(
    TWEEDIE_CONVENTIONS,
    fitter="cpglmm",
    errors="conditional",
    uncounted=("power",),
    unscaled_residuals=True,
    uninflated="the model without it",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPGLMM(TweedieSlots, MixedFit):
    """The result of `cpglmm`.

    Its parts are ``"tweedie"`` and perhaps ``"zero"`` and ``"disp"``. The types of `predict` are
    those of `CPGLM`, or with a zero part those of `ZCPGLM`.
    """

    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {"residuals": (), "vcov": (), "fixef": ()}

    @property
    def eta(self) -> pd.Series:
        """As `linear_predictors`: with the offset and the random effects."""
        return self.linear_predictors

    @property
    def mu(self) -> pd.Series:
        """The Tweedie mean at `eta`. Without a zero part, that is ``fitted()``."""
        return self.predict(type="tweedie" if "zero" in self._model.values else "response")

    @property
    def frame(self) -> pd.DataFrame:
        """As `model_frame`."""
        return self.model_frame

    @property
    def X(self) -> pd.DataFrame:
        """The mean's fixed design, as ``model_matrix()``."""
        return self.model_matrix()

    @property
    def Zt(self) -> sparse.csr_array:
        """The mean's random design, transposed: by group as in `ranef`, effect and level."""
        return transposed_random_design(self._model)

    @property
    def pWt(self) -> pd.Series:
        """As `prior_weights`."""
        return self.prior_weights

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        model = self._model
        method = "the Laplace approximation"
        if self.nAGQ > 1:
            method = f"the adaptive Gaussian Hermite approximation ({self.nAGQ} nodes)"
        if self._mixed.approximation.restricted:
            method = f"REML, with {method}"
        errors = "use the observed information of all parameters"
        if model.one_part:
            errors = "take the variances as known"
        counted = "AIC counts every parameter."
        if model.counted < model.n_params:
            counted = "As in R, AIC counts the coefficients, the variances and phi, but not p."
        sections = [
            heading_section(model, f"Compound Poisson linear mixed model fit by {method}"),
            *random_section(model),
            *(
                fixed_section(model, part, title)
                for part, title in _TITLES.items()
                if part in model.blueprint.designs
            ),
            index_section(model),
            closing_section(
                model,
                f"The curvature is the {self.curvature} information. Standard errors {errors}.",
                counted,
                quadrature_remark(self._mixed),
            ),
        ]
        return summary_of(wald_table(model), sections)


def _parts(request: Request, formula: str, dispformula: str | None) -> dict[str, Terms]:
    parsed = request.formula(formula)
    zero = {} if parsed.zero is None else {"zero": parsed.zero}
    dispersion = request.dispersion_part(dispformula)
    mean = request.with_random(parsed, "zcpglm()" if zero else "cpglm()")
    return {"tweedie": mean, **zero, **dispersion}


@public
def cpglmm(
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
    weight_type: str = "dispersion",
    REML: bool = False,
    nAGQ: int = 1,
    curvature: str | None = None,
    basisGenerators: Mapping[str, Callable[..., Any]] | None = None,
    inits: Mapping[str, Any] | None = None,
    optimizer: str = "nlminb",
    control: Mapping[str, Any] | None = None,
    doFit: bool = True,
    context: Mapping[str, Any] | None = None,
) -> Any:
    """Fit a Tweedie compound Poisson model with random effects or smooths, by maximum likelihood.

    Parameters
    ----------
    formula : str
        An R formula with terms such as ``(1 | g)``, ``(x | a/b)``, ``(x || g)``, ``tp(x)``,
        ``bsp(x)`` or ``sp2d(x1, x2)``. A last ``|| z`` adds a zero part, as in `zcpglm`.
        That part and `dispformula` take such terms too, and ``ar1(0 + f | g)`` is as in `glmm`.
    data : table or path
    link, weights, offset, subset, na_action, contrasts, dispformula, p, bound_p, weight_type
        As in `cpglm`.
    phi : float or "pearson", optional
        Fix the dispersion; or hold p at its estimate and iterate phi to Pearson's dispersion of
        the conditional residuals, so that a few large losses are not taken for group effects.
    maximum : {"interior", "highest"}
        As in `cpglm`.
    zero_link : {"logit", "probit", "cloglog"}
    REML : bool
        Integrate out the mean's coefficients too, which lessens the bias of the variances.
    nAGQ : int
        Nodes of adaptive quadrature for each effect of a single grouping factor, up to 100.
        1 is Laplace's approximation.
    curvature : {"expected", "observed"}, optional
        The information that scales the approximation: as R's cplm, or as glmmTMB. The default is
        the first, and with a zero part the second.
    basisGenerators : dict, optional
        Further smooths, by name. Each function takes the covariates and the term's options, and
        returns a function from covariates to the matrices ``(fixed, random)``.
    inits : dict, optional
        As in `zcpglm`, and ``Sigma``: the effects' covariances, as `VarCorr` gives them or as a
        list in the formula's order.
    optimizer, context
        As in `cpglm`.
    control : dict, optional
        As in `cpglm`, and ``PQL_init`` (True): start by penalised quasi-likelihood.
    doFit : bool
        If False, return the objective and do not maximise it.

    Returns
    -------
    CPGLMM, or MixedObjective if `doFit` is False

    Examples
    --------
    >>> import cplm_py as cp
    >>> model = "I(IncPaid / EarnedPremNet) ~ DevelopmentLag + (1 | GRCODE)"
    >>> fit = cp.cpglmm(model, cp.load_data("clrd"), weights="EarnedPremNet", phi="pearson")
    >>> list(fit.VarCorr())
    ['GRCODE']
    """
    link, zero_link = sorted_links(link, zero_link)
    request = Request(
        cpglmm,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
        generators=basisGenerators,
    )

    binary = read_zero_link(zero_link)
    given = TweedieArguments.read(
        link,
        p,
        bound_p,
        control,
        optimizer,
        ["PQL_init"],
        maximum=maximum,
        held=read_phi(phi, dispformula),
    )
    parts = _parts(request, formula, dispformula)
    if binary != BinaryLink() and "zero" not in parts:
        raise ArgumentError("zero_link goes with a zero part, as in 'y ~ x + (1 | g) || z'.")
    family = ZeroInflated(given.family, binary) if "zero" in parts else given.family
    how = read_approximation(nAGQ, curvature, family, given.extra.get("PQL_init", True), REML=REML)
    training = request.prepare(parts, non_negative_response, weight_type)
    checks.check_response_varies(training)
    starts = given.inits(inits, training)
    if not flag("doFit", doFit):
        if how.restricted:
            raise ArgumentError("doFit=False gives the objective of REML=False only.")
        if phi == "pearson":
            raise ArgumentError('phi="pearson" needs a fit. With doFit=False, give a number.')
        start = start_mixed(family, training, given.fixed, starts, how)[0]
        labels = {"disp": "log(phi)", "power": "p"}
        for part in parts:
            labels[part] = CONVENTIONS.prefixes.get(part, f"{part}_") if len(parts) > 1 else ""
        return MixedObjective(start, how.nodes, training.blueprint, labels)
    origin = request.origin(CONVENTIONS)
    settings = Settings(
        origin, given.control, given.fixed, starts, approximation=how, review=review
    )
    return CPGLMM(_model=fit_with_phi(family, training, settings, phi))
