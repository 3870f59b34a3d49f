"""Generalised linear models with R's families and conventions (McCullagh and Nelder, 1989)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError
from cplm_py._numbers import format_numbers
from cplm_py.families.binomial import Quasi
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.checks import check_trials
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.family_names import FAMILIES, ChosenFamily, name_of_family, read_family
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.inference import deviance
from cplm_py.inference.intervals import log_error, wald_table
from cplm_py.models.glm.likelihood import (
    GlmSearch,
    with_null_deviance,
)
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.deviance import DevianceFit
from cplm_py.results.fit import Fit, named_models
from cplm_py.results.sections import (
    call_section,
    closing_section,
    coefficient_section,
    quartile_section,
)

CONVENTIONS = Conventions(
    fitter="glm",
    prediction="link",
    residuals="deviance",
    intervals="profile",
    errors="expected",
    unscaled_residuals=True,
    quartiles=True,
    drops_by_deviance=True,
)
#: What to use for the other families of R.
_ELSEWHERE = {
    word: f"glm() has no family {{!r}}: use {advice}."
    for word, advice in {
        "negbin": "glm_nb(), where theta= fixes theta",
        "geometric": "glm_nb(theta=1)",
        "tweedie": "cpglm()",
        "lognormal": "sevreg() or glmm(family='lognormal')",
    }.items()
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLM(DevianceFit):
    """The result of `glm`.

    The types of `predict` are ``"link"`` (the default, as in R), ``"response"``, ``"terms"``
    and, for counts, ``"prob"``. As in R, `confint` profiles the likelihood.
    """

    _FIRST_SLOTS = (
        "family",
        "link",
        "null_deviance",
    )
    _TABLE_TYPES = ("terms",)

    @property
    def family(self) -> str:
        """The family's name."""
        return name_of_family(self._model.family)

    @property
    def link(self) -> str:
        """The link's name."""
        return self._model.family.links[self._model.mean_name]

    @property
    def null_deviance(self) -> float:
        """The deviance with only the offset and any intercept."""
        return math.nan if self._model.null_deviance is None else self._model.null_deviance

    @property
    def _description(self) -> str:
        return f"{self.family}, link: {self.link}"

    @property
    def dispersion(self) -> float:
        """What scales the standard errors: Pearson's estimate, or 1 if the family has none."""
        return 1.0 if self._model.pearson is None else self._model.pearson

    @property
    def phi(self) -> float:
        """As `dispersion`."""
        return self.dispersion

    @property
    def df_null(self) -> float:
        """The degrees of freedom of `null_deviance`."""
        return self.nobs - next(iter(self._model.blueprint.designs.values())).terms.intercept

    @property
    def prior_weights(self) -> pd.Series:
        """The weights on the rows that were used, times the trials of a ``cbind`` response."""
        frame = self._model.frame("prior_weights")
        block = self._model.rows("prior_weights").block
        return pd.Series(block.frequencies * block.rows.prior, frame.index)

    def _predict(
        self,
        newdata: Any,
        chunksize: int | None,
        options: Mapping[str, Any],
        supplied: Mapping[str, Any],
    ) -> Any:
        if options["type"] != "terms":
            return super()._predict(newdata, chunksize, options, supplied)
        asked = options["se_fit"], options["interval"], options["level"], chunksize
        if asked != (False, "none", 0.95, None) or any(x is not None for x in supplied.values()):
            raise ArgumentError('type="terms" takes newdata, and no other argument.')
        return deviance.term_effects(self._model, newdata)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """R's sequential analysis of deviance; or, given other fits, likelihood-ratio tests.

        `test` is ``"F"`` or ``"Chisq"``. Between fits, ``"F"`` or a quasi family gives R's table
        of deviances.
        """
        models = named_models([self, *others])
        quasi = any(isinstance(model.family, Quasi) for model in models.values())
        if others and (quasi or test == "F"):
            test = choice("test", {None: "F", "LRT": "Chisq"}.get(test, test), ("F", "Chisq"))
            return deviance.compare_deviances(models, test)
        return super().anova(*others, test=test)

    def _dispersion_line(self, family: str) -> str:
        """The dispersion that scales the errors, or the family's own parameters in its place."""
        model = self._model
        if deviance.has_deviance_tests(model):
            taken = figure(self.dispersion, 7)
            return f"(Dispersion parameter for {family} family taken to be {taken})"
        estimates = []
        for name, parameter in model.parameters.items():
            value = model.number(name)
            error = value * log_error(model, parameter)
            known = "" if math.isnan(error) else f" (standard error {figure(error, 3)})"
            estimates.append(f"{name} = {figure(value)}{known}")
        return f"Dispersion parameter for {family} family: {', '.join(estimates)}"

    def _sections(self, family: str) -> list[Section]:
        """The summary down to the number of iterations."""
        null, residual = format_numbers([self.null_deviance, self.deviance], 5)
        width = max(len(null), len(residual))
        return [
            call_section(self._model.call),
            quartile_section("Deviance Residuals:", self._model.quartiles),
            coefficient_section(self._model, None, "Coefficients:"),
            Section(self._dispersion_line(family)),
            Section(
                f"    Null deviance: {null:>{width}}  on {self.df_null:.10g}  degrees of freedom\n"
                f"Residual deviance: {residual:>{width}}  on {self.df_residual:.10g}  degrees of "
                f"freedom\nAIC: {'NA' if math.isnan(self.aic) else figure(self.aic)}"
            ),
            Section(f"Number of Newton iterations: {self.iter}"),
        ]

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        model = self._model
        convention = ""
        if "disp" in model.values:
            convention = (
                "As in R, standard errors use the Pearson dispersion, and the likelihood the mean "
                "deviance."
            )
        elif not deviance.has_deviance_tests(model):
            convention = "Standard errors use the observed information of all parameters."
        sections = [*self._sections(self.family), closing_section(model, convention)]
        return summary_of(wald_table(model), sections)


def _mixed_call(chosen: ChosenFamily) -> str:
    """The call that fits the same family with random effects."""
    if isinstance(chosen.family, Quasi):
        return f"glmer(family={chosen.name!r}, method='PQL')"
    if chosen.name != "gaussian":
        return f"glmer(family={chosen.name!r})"
    return "lmer()" if chosen.link == "identity" else f"glmm(link={chosen.link!r})"


@public
def glm(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | float | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    weight_type: str = "dispersion",
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> GLM:
    """Fit a generalised linear model, as R's ``glm``.

    Parameters
    ----------
    formula : str
        A binomial response is 0 or 1, logical, a factor whose first level is failure, a
        proportion with its trials as `weights`, or ``cbind(successes, failures)``.
    data : table or path
    family : {"gaussian", "poisson", "quasipoisson", "Gamma", "binomial", "quasibinomial"}
        Or ``"inverse.gaussian"`` or ``"nbinom1"``. R's call is read too, as in
        ``"Gamma(link = 'log')"``.
    link : str or float, optional
        By default R's: identity, log, inverse (Gamma) or logit. The binomial takes ``"logit"``,
        ``"probit"``, ``"cloglog"``, ``"cauchit"`` or ``"log"``; the others, those of `cpglm`.
    weights, offset, subset, na_action, contrasts
        As in `cpglm`.
    weight_type : {"dispersion", "frequency"}
        R's prior weights, or weights that repeat the row and so count in `nobs`.
    start : array or dict, optional
        Starting coefficients, in order or by name.
    control : dict, optional
        ``max_iter`` (or ``maxit``), ``max_fun``, ``tol``, ``trace`` and ``threads``, as in
        `cpglm`. R's ``epsilon`` or ``reltol`` lowers ``tol`` to its value.
    chunksize, context
        As in `cpglm`.

    Returns
    -------
    GLM

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ xage + female", cp.load_data("RandHIE"), family="quasipoisson")
    >>> round(fit.dispersion, 2)
    6.88
    """
    request = Request(
        glm,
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

    valid = [name for name in FAMILIES if name not in _ELSEWHERE]
    chosen = read_family(family, valid, link=link, elsewhere=_ELSEWHERE)
    law = chosen.family
    limits = read_control(control)
    parsed = request.formula(formula)
    terms = request.fixed_only(parsed.mean, _mixed_call(chosen))
    request.one_part(parsed, f"zeroinfl(dist={chosen.name!r})" if law.support == "count" else None)
    training = request.prepare({law.mean_name: terms}, chosen.reader, weight_type)
    scaled = any(p.name == "disp" for p in law.predictors)
    quasi = isinstance(law, Quasi)
    if law.support == "proportion":
        training = check_trials(training, whole=not quasi)
    checks.check_response_varies(training, constant_is_fine=not scaled)
    settings = Settings(
        request.origin(CONVENTIONS),
        limits,
        inits=starting_values(start, training, law, {}),
        search=GlmSearch(),
        spare_rows=int(scaled or quasi),
    )
    return GLM(_model=with_null_deviance(fit(law, training, settings)))
