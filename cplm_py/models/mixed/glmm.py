"""Any term in any part, for any family, as glmmTMB (Brooks et al., 2017)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import public
from cplm_py._errors import ArgumentError, DataError, FormulaError
from cplm_py.engines.estimate import Estimate
from cplm_py.families.dispersion import SCALES, log_dispersion
from cplm_py.families.hurdle import ZeroAltered
from cplm_py.families.jet import Jet
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_approximation, read_control, starting_values
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.family_names import ChosenFamily
from cplm_py.fitting.misfit import exposure_notes
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import fit_notes
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request, check_parentheses
from cplm_py.formula.terms import Terms
from cplm_py.inference.intervals import wald_table
from cplm_py.models.mixed import any_family
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.mixed import MixedFit
from cplm_py.results.mixed_sections import heading_section, quadrature_remark, random_section
from cplm_py.results.sections import closing_section, coefficient_section

CONVENTIONS = Conventions(
    fitter="glmm",
    prediction="link",
    residuals="response",
    leading_parts=("cond", "tweedie", "zero"),
    part_names={"tweedie": "cond", "zi": "zero"},
    quantities=any_family.quantities,
    uninflated="the model without it",
)
_INTERCEPT = ["(Intercept)"]


def _numbers(model: Model, order: int = 0) -> list[Jet]:
    """The predictors of a row whose only column is the intercept."""
    return [
        Jet.variable(x[0] if len(x) else 0.0, i, order) for i, x in enumerate(model.values.values())
    ]


def _one_dispersion(model: Model) -> bool:
    return type(model.family.innermost) in SCALES and "disp" not in model.blueprint.designs


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMM(MixedFit):
    """The result of `glmm`.

    Its parts are ``"cond"`` and perhaps ``"zero"`` (or ``"zi"``) and ``"disp"``. The types of
    `predict` are ``"link"`` (the default), ``"response"``, ``"conditional"`` (the mean apart from
    the zero part), ``"zprob"``, ``"zlink"``, ``"disp"`` (as `sigma`) and, for counts, ``"prob"``.
    """

    _FIRST_SLOTS = ("family", "link", "REML", "sigma")

    @property
    def family(self) -> str:
        """The family's name, as glmmTMB has it."""
        return any_family.name_of(self._model.family)

    @property
    def link(self) -> str:
        """The link's name."""
        return self._model.family.links[self._model.mean_name]

    @property
    def REML(self) -> bool:
        """Whether the likelihood is the restricted one."""
        return self._integrates and self._mixed.approximation.restricted

    @property
    def sigma(self) -> float:
        """The dispersion, as R's ``sigma``: 1 if the family has none, and NaN if it varies.

        It is the quantity whose log `dispformula` models, but for the gamma 1 / sqrt(shape).
        """
        model = self._model
        if "disp" in model.blueprint.designs:
            return math.nan
        with np.errstate(all="ignore"):
            return float(np.exp(any_family.log_sigma(model.family, _numbers(model)).value))

    @property
    def p(self) -> float:
        """The Tweedie's index; NaN for another family."""
        return self._model.number("p") if "p" in self._model.parameters else math.nan

    def coef(self, part: str | None = None, *, model: str | None = None) -> pd.Series:
        """The coefficients of one part, or of all with their prefixes. An aliased one is NaN.

        With no `dispformula`, the part ``"disp"`` is an intercept, which the whole leaves out.
        """
        if (part, model) != ("disp", None) or not _one_dispersion(self._model):
            return super().coef(part, model=model)
        with np.errstate(all="ignore"):
            value = log_dispersion(self._model.family, _numbers(self._model)).value
        return pd.Series(float(value), _INTERCEPT)

    def vcov(
        self,
        part: str | None = None,
        *,
        type: str = "model",
        cluster: Any = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """The covariance of ``coef(part)``. The arguments are those of any model's."""
        record = self._model
        if (part, model) != ("disp", None) or not _one_dispersion(record):
            return super().vcov(part, type=type, cluster=cluster, model=model)
        i = list(record.spans.values())[1].start
        with np.errstate(all="ignore"):
            slope = log_dispersion(record.family, _numbers(record, 1)).gradient[1]
            variance = slope**2 * record.full_covariance(type, cluster)[i, i]
        return pd.DataFrame(float(variance), _INTERCEPT, _INTERCEPT)

    def summary(self) -> Summary:
        """The summary, laid out as glmmTMB prints it."""
        model = self._model
        titles = _titles(model)
        heading = heading_section(model, f" Family: {self.family}  ( {self.link} )")
        assert heading.table is not None
        criteria = heading.table.assign(**{"df.resid": f" {model.df_residual:.10g}"})
        numbers = []
        if _one_dispersion(model):
            squared = self.family in ("gaussian", "Gamma", "ziGamma")
            kind = "estimate" if squared else "parameter"
            value = f" (sigma^2): {figure(self.sigma**2)}" if squared else f": {figure(self.sigma)}"
            numbers.append(f"Dispersion {kind} for {self.family} family{value}")
        if self.family == "tweedie":
            how = "Estimated" if "p" in model.free_parameters else "Fixed"
            numbers.append(f"{how} index parameter: {figure(self.p)}")
        sections = [
            replace(heading, table=criteria),
            *random_section(model, titles=titles, residual=self.family == "gaussian"),
            Section("\n".join(numbers)),
            *(coefficient_section(model, p.name, titles[p.predictor]) for p in model.parts()),
            closing_section(model, *self._conventions()),
        ]
        return summary_of(wald_table(model), sections)

    def _conventions(self) -> list[str]:
        model = self._model
        lines = []
        if self.REML:
            lines.append("The likelihood is the restricted one (REML).")
        if model.effects:
            nodes = self.nAGQ
            how = "Laplace's approximation" if nodes == 1 else f"quadrature with {nodes} nodes"
            lines += [f"The effects are integrated out by {how}.", quadrature_remark(self._mixed)]
        if "zero" in model.blueprint.designs:
            zero = "a zero" if isinstance(model.family, ZeroAltered) else "an extra zero"
            lines.append(f"The zero part is the logit of the probability of {zero}.")
        if "disp" in model.blueprint.designs:
            name = SCALES[type(model.family.innermost)].name
            lines.append(f"The dispersion part is the log of {name}.")
        return lines


def _titles(model: Model) -> dict[str, str]:
    return {
        model.mean_name: "Conditional model:",
        "zero": "Zero-inflation model:",
        "disp": "Dispersion model:",
    }


def read_parts(
    request: Request, chosen: ChosenFamily, formula: str, ziformula: Any, dispformula: Any
) -> dict[str, Terms]:
    """Each predictor's terms. As in glmmTMB, ``~ 0`` is no zero part and ``~ 1`` one dispersion."""
    parsed = request.formula(formula)
    if parsed.zero is not None:
        check_parentheses(parsed)
        raise FormulaError(
            f"{request.name}() takes its zero part as an argument: ziformula='~ {parsed.zero}'. "
            "Write a random effect in parentheses, as (1 | g)."
        )
    parts = {chosen.family.mean_name: parsed.mean}
    if ziformula is not None:
        if isinstance(ziformula, str) and ziformula.replace(" ", "") == "~.":
            ziformula = f"~ {replace(parsed.mean, offsets=())}"
        zero = request.formula(ziformula, "ziformula", response=False).mean
        if zero != Terms(intercept=False):
            parts["zero"] = zero
    if dispformula is not None:
        dispersion = request.formula(dispformula, "dispformula", response=False).mean
        if dispersion == Terms(intercept=False):
            raise ArgumentError(
                "dispformula='~ 0' would leave no dispersion, which is not supported. Leave it "
                "out, or hold the dispersion at known values with '~ 0 + offset(log(s))'."
            )
        if dispersion != Terms():
            parts["disp"] = dispersion
    return parts


def read_weight_type(given: Any, request: Request, chosen: ChosenFamily, zero: bool) -> Any:
    """As in glmmTMB, weights repeat the row, unless they are a binomial proportion's trials."""
    if given is None:
        response = request.formulas["formula"].response or ""
        trials = chosen.name == "binomial" and not response.startswith("cbind(")
        return "dispersion" if trials else "frequency"
    wrapped = zero or chosen.name.startswith("truncated")
    if given == "dispersion" and wrapped and chosen.family.support == "count":
        raise ArgumentError(
            "With a zero part or truncation, a count's weights can only repeat the row: use "
            'weight_type="frequency", and give exposures as an offset.'
        )
    return given


def _review(model: Model, found: Estimate) -> list[str]:
    """Refuse a fit whose dispersion runs to zero, and give the usual warnings."""
    # An autoregression with a cell for each row can stand in for the residual.
    saturated = sum(x.size for x in model.effects) >= model.totals.n_rows - model.totals.zeros
    if model.family.support in ("real", "amount") and not saturated:
        rows = model.rows("A fit").block.rows
        mean = model.family.innermost.mean(rows, model.predictors(model.frame("A fit"))).value
        some = rows.y != 0
        if np.abs(rows.y - mean)[some].max() < 1e-7 * np.ptp(rows.y):
            raise DataError(
                "The model fits the response exactly, so there is no dispersion to estimate."
            )
    return fit_notes(model, found)


@public
def glmm(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | float | None = None,
    ziformula: str | None = None,
    dispformula: str | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    weight_type: str | None = None,
    REML: bool = False,
    nAGQ: int = 1,
    p: float | None = None,
    maximum: str = "interior",
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> GLMM:
    """Fit a model with random effects in its mean, its zeros or its dispersion, as ``glmmTMB``.

    Parameters
    ----------
    formula : str
        With any random terms of `cpglmm`, ``diag(x | g)`` and ``ar1(0 + f | g)``, or none.
    data : table or path
    family : str
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"nbinom1"``, ``"nbinom2"``, the last three
        with the prefix ``truncated_``, ``"Gamma"``, ``"ziGamma"``, ``"lognormal"``,
        ``"inverse.gaussian"`` or ``"tweedie"``. R's call is read too, as in ``"Gamma(link=log)"``.
    link : str or float, optional
        As in `glm`. The default is R's, which for the gamma is the inverse.
    ziformula : str, optional
        The logit of the probability of an extra zero or, if the family has no zeros, of any zero.
        ``"~ ."`` is the mean's terms without their offsets.
    dispformula : str, optional
        The log of theta (nbinom2), alpha (nbinom1), the shape (Gamma), phi (tweedie and
        inverse.gaussian), or the response's standard deviation (gaussian and lognormal).
    weights, offset, subset, na_action, contrasts
        As in `glm`.
    weight_type : {"frequency", "dispersion"}, optional
        By default weights repeat the row, or are the trials of a binomial proportion.
    REML : bool
        Integrate out the mean's coefficients too.
    nAGQ : int
        Nodes of adaptive quadrature for each effect, in all parts, of a single grouping factor.
    p, maximum
        For the Tweedie's index, as in `cpglm`.
    start : dict, optional
        Starting values: any of ``cond``, ``zero``, ``disp``, and ``Sigma`` as in `cpglmm`.
    control, context
        As in `glm`.

    Returns
    -------
    GLMM

    Examples
    --------
    >>> import cplm_py as cp
    >>> visits = cp.load_data("RandHIE")
    >>> fit = cp.glmm("mdvis ~ xage + (1 | site)", visits, family="truncated_nbinom2",
    ...               ziformula="~ female + (1 | site)")
    >>> fit.ranef(part="zero")["site"].shape
    (6, 1)
    """
    request = Request(
        glmm,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )

    chosen = any_family.read_any_family(family, link, p, maximum)
    limits = read_control(control)
    parts = read_parts(request, chosen, formula, ziformula, dispformula)
    law = any_family.with_parts(chosen, "zero" in parts, "disp" in parts)
    how = replace(read_approximation(nAGQ, "observed", law, REML=REML), joint_errors=True)
    kind = read_weight_type(weight_type, request, chosen, "zero" in parts)
    training = request.prepare(parts, chosen.reader, kind)
    if how.nodes > 1 and not training.blueprint.random:
        raise ArgumentError("nAGQ goes with a random effect, such as (1 | g).")
    if law.support == "proportion":
        training = checks.check_trials(training, whole=True)
    any_family.check_zeros(chosen, training)
    checks.check_response_varies(training, constant_is_fine=law.support == "count")
    inits = starting_values(start, training, law, chosen.fixed, keys={law.mean_name: "cond"})
    settings = Settings(
        request.origin(CONVENTIONS), limits, chosen.fixed, inits, approximation=how, review=_review
    )
    model = fit(law, training, settings)
    if weight_type is None and chosen.name == "tweedie":
        model = replace(model, notes=(*model.notes, *exposure_notes(model)))
    return GLMM(_model=model)
