"""Generalised linear models with R's families and conventions (McCullagh and Nelder, 1989)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError, BoundaryWarning, warn
from cplm_py._numbers import format_numbers
from cplm_py._types import Array, IntArray
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.families.base import Family, Part, Quantity, Rows
from cplm_py.families.binomial import Binomial, Quasi
from cplm_py.families.continuous import Gamma, Gaussian
from cplm_py.families.counts import CountFamily
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import CountFit, read_control, starting_values
from cplm_py.fitting.checks import check_trials
from cplm_py.fitting.family_names import ChosenFamily
from cplm_py.fitting.fixed import fit_family
from cplm_py.fitting.notes import convergence_notes, drift_notes, mean_notes, probability_notes
from cplm_py.fitting.request import Request
from cplm_py.inference import deviance
from cplm_py.inference.intervals import wald_table
from cplm_py.models.glm.likelihood import at_dispersion, deviance_of, loglik_as_in_r
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import figure
from cplm_py.results.deviance import DevianceFit, deviance_fields
from cplm_py.results.fit import Fit
from cplm_py.results.sections import (
    call_section,
    closing_section,
    coefficient_section,
    quartile_section,
)
from cplm_py.rows.training import Training, largest_count


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLM(CountFit, DevianceFit):
    """The result of `glm`.

    The types of `predict` are ``"link"`` (the default, as in R), ``"response"``, ``"terms"``
    and, for counts, ``"prob"``. As in R, `confint` profiles the likelihood.

    Attributes
    ----------
    family, link : str
    null_deviance : float
        The deviance with only the offset and any intercept.
    """

    family: str
    link: str
    null_deviance: float

    _DEFAULT_INTERVALS: ClassVar[str] = "profile"
    _TABLE_TYPES = ("terms",)

    def _parts(self) -> list[Part]:
        name = next(iter(self._values))
        return [Part(name, f"{name}_", name)]

    def _quantities(self) -> dict[str, Quantity]:
        name = next(iter(self._values))
        family = self._family
        return {
            "link": Quantity.of_predictor(0, name),
            "response": Quantity.of_predictor(0, name, lambda x: family.mean(Rows(x.value), [x])),
        }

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
        return deviance.term_effects(self, newdata)

    @property
    def _not_maximum(self) -> str:
        quasi = "A quasi family has no likelihood: use anova() or drop1(), or fit glm_nb()."
        return quasi * isinstance(self._family, Quasi)

    @property
    def _description(self) -> str:
        return f"{self.family}, link: {self.link}"

    @property
    def dispersion(self) -> float:
        """What scales the standard errors: Pearson's estimate, or 1 if the family has none."""
        return 1.0 if self._pearson is None else self._pearson

    @property
    def phi(self) -> float:
        """As `dispersion`."""
        return self.dispersion

    @property
    def df_null(self) -> float:
        """The degrees of freedom of `null_deviance`."""
        return self.nobs - next(iter(self._blueprint.designs.values())).terms.intercept

    @property
    def prior_weights(self) -> pd.Series:
        """The weights on the rows that were used, times the trials of a ``cbind`` response."""
        frame = self._frame("prior_weights")
        block = self._rows("prior_weights").block
        return pd.Series(block.frequencies * block.rows.prior, frame.index)

    def _other_covariance(self, type: str, cluster: Any) -> Array:
        scale = self.dispersion / self._scale if type == "observed" else 1.0
        return super()._other_covariance(type, cluster) * scale

    def _reduced(self, columns: Mapping[str, IntArray]) -> tuple[float, int]:
        found = self._refit(columns)
        loglik = loglik_as_in_r(found, self._rows("A refit"))
        return loglik, found.n_params + ("disp" in self._values)

    def _drop_each(self, scope: Any, k: float) -> pd.DataFrame:
        return deviance.drop_each(self, scope, k)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """R's sequential analysis of deviance; or, given other fits, likelihood-ratio tests.

        `test` is ``"F"`` or ``"Chisq"``. Between fits, ``"F"`` or a quasi family gives R's table
        of deviances.
        """
        quasi = any(isinstance(getattr(fit, "_family", None), Quasi) for fit in (self, *others))
        if others and (quasi or test == "F"):
            test = choice("test", {None: "F", "LRT": "Chisq"}.get(test, test), ("F", "Chisq"))
            return deviance.compare_deviances([self, *others], test)
        return super().anova(*others, test=test)

    def _sections(self, family: str) -> list[Section]:
        """The summary down to the number of iterations."""
        null, residual = format_numbers([self.null_deviance, self.deviance], 5)
        width = max(len(null), len(residual))
        return [
            call_section(self),
            quartile_section("Deviance Residuals:", self._quartiles),
            coefficient_section(self, None, "Coefficients:"),
            Section(
                f"(Dispersion parameter for {family} family taken to be "
                f"{figure(self.dispersion, 7)})"
            ),
            Section(
                f"    Null deviance: {null:>{width}}  on {self.df_null:.10g}  degrees of freedom\n"
                f"Residual deviance: {residual:>{width}}  on {self.df_residual:.10g}  degrees of "
                f"freedom\nAIC: {'NA' if math.isnan(self.aic) else figure(self.aic)}"
            ),
            Section(f"Number of Newton iterations: {self.iter}"),
        ]

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        convention = (
            (
                "As in R, standard errors use the Pearson dispersion, and the likelihood the mean "
                "deviance."
            )
            if "disp" in self._values
            else ""
        )
        return Summary._of(
            wald_table(self), [*self._sections(self.family), closing_section(self, convention)]
        )


def null_deviance(found: Estimate, training: Training) -> float:
    """The deviance with only the offset and any intercept, and with phi or theta held."""
    name, design = next(iter(training.blueprint.designs.items()))
    held = {other: float(x[0]) for other, x in found.values.items() if other != name}
    likelihood = Likelihood(
        found.likelihood.family, {}, held if design.terms.intercept else held | {name: 0.0}
    )
    if design.terms.intercept:
        null = estimate(likelihood, training.source, Control())
    else:
        maximum = replace(found.maximum, x=likelihood.bounds()[0])
        null = replace(found, likelihood=likelihood, maximum=maximum)
    return deviance_of(null, training.source)[0]


def _fit_scaled(
    family: Family, training: Training, control: Control, start: Mapping[str, Array]
) -> tuple[Estimate, list[str]]:
    """Fit with phi held, first at a rough value and then at the mean deviance."""
    sample = training.source.sample()
    offset = sample.offsets.get(family.predictors[0].name, 0.0)
    rough = float(family.starts(sample.rows, [offset, 0.0], sample.frequencies)[0][1])
    found = fit_family(family, training, control, {"disp": rough}, start)
    phi = deviance_of(found, training.source)[0] / training.census.nobs
    if phi > 1e-18 * math.exp(rough):
        return at_dispersion(found, training.source, phi), []
    message = "The model fits the response exactly, so its standard errors are only rounding."
    return found, [warn(message, BoundaryWarning)]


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
        R's call is read too, as in ``"Gamma(link = 'log')"``.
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
        ``max_iter`` (or ``maxit``), ``max_fun``, ``tol`` and ``trace``, as in `cpglm`. R's
        ``epsilon`` or ``reltol`` lowers ``tol`` to its value.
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
    request = Request(glm, locals())
    chosen = ChosenFamily.read(family, link)
    settings = read_control(control)
    parsed = request.formula()
    terms = request.fixed_only(parsed.mean, "lmer" if chosen.name == "gaussian" else "glmer")
    request.one_part(parsed, "zeroinfl")
    law = chosen.family
    training = request.prepare({law.predictors[0].name: terms}, chosen.reader, weight_type)
    scaled = isinstance(law, Gamma | Gaussian)
    quasi = isinstance(law, Quasi)
    if isinstance(law, Binomial):
        training = check_trials(training, whole=not quasi)
    checks.check_response_varies(training, constant_is_fine=not scaled)
    starts = starting_values(start, training)
    if scaled:
        found, notes = _fit_scaled(law, training, settings, starts)
    else:
        found = fit_family(law, training, settings, None, starts, spare_rows=int(quasi))
        notes = []
    if isinstance(law, CountFamily):
        notes += mean_notes(found, training)
    else:
        if isinstance(law, Binomial):
            notes += probability_notes(found, training, law.part, law.link)
        notes += drift_notes(found, training.blueprint)
        notes += convergence_notes(found.maximum.failure)
    scale = math.exp(found.likelihood.fixed.get("disp", 0.0))
    fields = deviance_fields(request, training, found, settings, notes, scale, scaled or quasi)
    fields.update(loglik=loglik_as_in_r(found, training), n_params=found.n_params + scaled)
    return GLM(
        **fields,
        family=chosen.name,
        link=chosen.link,
        null_deviance=null_deviance(found, training),
        _count_range=(0, largest_count(training.source)) if chosen.name == "poisson" else None,
    )
