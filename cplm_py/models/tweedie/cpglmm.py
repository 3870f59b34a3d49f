"""The compound Poisson mixed and additive model (Zhang, 2013; vignette sections 2.3 and 2.4)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cplm_py._arguments import flag, public
from cplm_py._errors import ArgumentError, FormulaError
from cplm_py.engines.mixed.estimate import MixedEstimate
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.links import BinaryLink
from cplm_py.fitting import checks
from cplm_py.fitting.mixed import (
    fit_mixed,
    mixed_fields,
    read_approximation,
    start_mixed,
    variance_notes,
)
from cplm_py.fitting.notes import (
    convergence_notes,
    drift_notes,
    empty_level_notes,
    vanished_zero_notes,
)
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.models.tweedie.second_maximum import hurdle_remark
from cplm_py.models.tweedie.shared import (
    PROFILED,
    Settings,
    TweedieFit,
    check_dispersion_left,
    dispersion_part,
    power_notes,
    starting_values,
    take_zero_link,
)
from cplm_py.report.summary import Summary
from cplm_py.results.mixed import MixedFit
from cplm_py.results.objective import MixedObjective
from cplm_py.rows.responses import non_negative_response
from cplm_py.rows.training import Training

_TITLES = {
    "tweedie": "Fixed effects:",
    "zero": "Zero-inflation model coefficients:",
    "disp": "Dispersion model coefficients (log link):",
}
_PREFIXES = {"tweedie": "tw_", "zero": "zero_", "disp": "disp_"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPGLMM(TweedieFit, MixedFit):
    """The result of `cpglmm`.

    Its parts are ``"tweedie"`` and perhaps ``"zero"`` and ``"disp"``. The types of `predict` are
    those of `CPGLM`, or with a zero part those of `ZCPGLM`.
    """

    _remark: str = ""  # on the likelihood's other maximum

    _PROFILED = PROFILED

    @property
    def _counted(self) -> int:
        if len(self._blueprint.designs) > 1:
            return self.n_params
        return self.n_params - ("power" not in self._mixed.estimate.likelihood.fixed)

    @property
    def _residual_variance(self) -> float | None:
        return None if "disp" in self._blueprint.designs else float(self.phi)

    @property
    def _residual_scale(self) -> float:
        return float(self.phi) if len(self._blueprint.designs) == 1 else 1.0

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        counted = (
            "AIC counts every parameter."
            if self._counted == self.n_params
            else "As in R, AIC counts the coefficients, the variances and phi, but not p."
        )
        model = "Compound Poisson linear mixed model"
        return self._laid_out(model, _TITLES, self._index_section(), counted, self._remark)


def _parts(request: Request) -> dict[str, Terms]:
    parsed = request.formula()
    zero = {} if parsed.zero is None else {"zero": request.fixed_only(parsed.zero)}
    if not (parsed.mean.random or parsed.mean.smooths(request.generators)):
        raise FormulaError(
            "cpglmm() needs a random effect, such as (1 | g), or a smooth, such as tp(x). For "
            f"this formula use {'zcpglm' if zero else 'cpglm'}()."
        )
    return {"tweedie": parsed.mean, **zero, **dispersion_part(request)}


def _check_not_exact(fit: CPGLMM) -> None:
    rows = fit._rows("A fit").block.rows
    eta = fit._predictors(fit._frame("A fit"))
    check_dispersion_left(fit._tweedie, rows, eta, floor=1e-14)


def _notes(found: MixedEstimate, training: Training, settings: Settings) -> list[str]:
    """Warn of whatever is amiss with the fit."""
    fixed = found.estimate
    family = found.estimate.likelihood.family
    notes = empty_level_notes(training, "tweedie")
    explained = ["tweedie"] if notes else []
    if isinstance(family, ZeroInflated):
        sample = training.source.sample()
        likelihood = fixed.likelihood
        zero = likelihood.predictors(sample, likelihood.matrices(sample), fixed.maximum.x)[-1]
        vanished = vanished_zero_notes(family, zero.value, training, "the model without it")
        notes = notes + vanished
        explained = explained + (["zero"] if vanished else [])
    notes += drift_notes(fixed, training.blueprint, explained)
    notes += variance_notes(found, training)
    notes += power_notes(fixed.values["power"][0], settings.family.bound_p)
    return notes + convergence_notes(fixed.maximum.failure)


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
    bound_p: Sequence[float] | None = None,
    weight_type: str = "dispersion",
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
    data : table or path
    link, weights, offset, subset, na_action, contrasts, dispformula, p, bound_p, weight_type
        As in `cpglm`.
    zero_link : {"logit", "probit", "cloglog"}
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
    >>> model = "IncPaid ~ DevelopmentLag + offset(log(EarnedPremNet)) + (1 | GRCODE)"
    >>> fit = cp.cpglmm(model, cp.load_data("clrd"))
    >>> list(fit.VarCorr())
    ['GRCODE']
    """
    request = Request(cpglmm, locals())
    binary = take_zero_link(request)
    settings = Settings.read(request, ["PQL_init"])
    parts = _parts(request)
    if binary != BinaryLink() and "zero" not in parts:
        raise ArgumentError("zero_link goes with a zero part, as in 'y ~ x + (1 | g) || z'.")
    family = ZeroInflated(settings.family, binary) if "zero" in parts else settings.family
    how = read_approximation(nAGQ, curvature, "zero" in parts, settings.extra.get("PQL_init", True))
    training = request.prepare(parts, non_negative_response, weight_type)
    checks.check_response_varies(training)
    starts = starting_values(inits, training, settings, ["Sigma"])
    if not flag("doFit", doFit):
        start = start_mixed(family, training, settings.fixed, starts, how)[0]
        labels = {part: _PREFIXES[part] * (len(parts) > 1) for part in parts}
        return MixedObjective(
            start, how.nodes, training.blueprint, {"disp": "log(phi)", "power": "p"} | labels
        )
    found = fit_mixed(family, training, settings.control, settings.fixed, starts, how)
    fit = CPGLMM(**mixed_fields(request, training, found, settings.control, []))
    _check_not_exact(fit)
    notes = _notes(found, training, settings)
    return replace(fit, _notes=tuple(notes), _remark=hurdle_remark(found, training))
