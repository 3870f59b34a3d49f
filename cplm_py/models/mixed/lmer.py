"""Linear mixed models, with the conventions of lme4 (Bates, Maechler, Bolker and Walker, 2015)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, public
from cplm_py._errors import DataError
from cplm_py.engines.control import Control
from cplm_py.engines.mixed.estimate import Approximation, MixedEstimate
from cplm_py.families.base import Part, Quantity
from cplm_py.families.continuous import Gaussian
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import given_covariances, read_control, starting_values
from cplm_py.fitting.mixed import fit_mixed, mixed_fields, random_terms, variance_notes
from cplm_py.fitting.notes import convergence_notes
from cplm_py.fitting.request import Request
from cplm_py.inference import anova
from cplm_py.inference.group_squares import residual_squares
from cplm_py.inference.intervals import wald_table
from cplm_py.models.mixed.shared import Lme4Fit, needs_random
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit
from cplm_py.results.mixed_sections import fixed_section
from cplm_py.results.sections import closing_section
from cplm_py.rows.responses import real_response
from cplm_py.rows.training import Training


def _sigma_of(log_variance: float) -> float:
    return float(np.exp(log_variance / 2))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LMER(Lme4Fit):
    """The result of `lmer`.

    After REML, `loglik`, `aic`, `bic` and `deviance` come from the restricted likelihood, as in
    lme4. Likelihood-ratio tests and profiles refit the model by maximum likelihood.
    """

    _PROFILED = {"sigma": ("disp", _sigma_of)}  # noqa: RUF012 (a ClassVar)
    _DEFAULT_RESIDUALS: ClassVar[str] = "response"

    def _parts(self) -> list[Part]:
        return [Part("mean", "mean_", "mean")]

    def _quantities(self) -> dict[str, Quantity]:
        return dict.fromkeys(("link", "response"), Quantity.of_predictor(0, "mean"))

    @property
    def REML(self) -> bool:
        """Whether the variances maximise the restricted likelihood."""
        return self._mixed.approximation.restricted

    @property
    def sigma(self) -> float:
        """The residual standard deviation."""
        return _sigma_of(self._values["disp"][0])

    @property
    def _residual_variance(self) -> float:
        return self.sigma**2

    @property
    def _residual_scale(self) -> float:
        return self.sigma**2

    @property
    def _not_maximum(self) -> str:
        return self.REML * (
            "A restricted likelihood compares only models of the same fixed effects: refit with "
            "REML=False."
        )

    def _as_ml(self, found: MixedEstimate) -> Self:
        return self._with_options(REML=False)._with_estimates(found)

    def _sequential(self) -> pd.DataFrame:
        """Each term's sum of squares after those before it, given the variances."""
        design = self._blueprint.designs["mean"]
        kept = self._bases["mean"].kept
        # The engine's coordinates are a triangular, well-conditioned mixture of the columns.
        information = np.linalg.inv(self._mixed.inverse[: len(kept), : len(kept)])
        squares = (np.linalg.cholesky(information).T @ self._mixed.x[: len(kept)]) ** 2
        terms = design.assign[kept]
        size = len(design.terms.labels) + 1
        df = np.bincount(terms, minlength=size)
        total = np.bincount(terms, squares, size)
        sums = total * self.sigma**2
        table = pd.DataFrame(
            {"npar": df, "Sum Sq": sums, "Mean Sq": sums / df, "F value": total / df},
            ["", *design.terms.labels],
        ).iloc[1:]
        return TitledTable.of(table[table["npar"] > 0], "Analysis of Variance Table")

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """lme4's sequential table of F values; or, given other fits, likelihood-ratio tests.

        For one fit, ``test="Chisq"`` gives a likelihood-ratio test of each term. Those tests refit
        any REML fit by maximum likelihood.
        """
        if others:
            return super().anova(*others, test=test)
        if choice("test", "F" if test is None else test, ("F", "Chisq", "LRT")) == "F":
            return self._sequential()
        return anova.test_terms(self._tested())

    def summary(self) -> Summary:
        """The summary, laid out as lme4 prints it."""
        method = "REML" if self.REML else "maximum likelihood"
        heading, *rest = self._sections(f"Linear mixed model fit by {method}")
        if self.REML:
            criterion = f"REML criterion at convergence: {self.deviance:.1f}"
            heading = replace(heading, table=None)
            rest = [Section(criterion), *rest]
        sections = [
            heading,
            *rest,
            fixed_section(self, "mean", "Fixed effects:"),
            self._correlation_section(),
            closing_section(self),
        ]
        table = wald_table(self).iloc[:, :3].rename(columns={"z value": "t value"})
        return Summary._of(table, sections)


def _fits_exactly(training: Training) -> bool:
    """Whether nothing is left of the response by the design with its effects taken as fixed."""
    block = training.block
    weights = block.frequencies * block.rows.prior
    y = block.rows.y - block.offsets.get("mean", 0.0)
    left = residual_squares(block.matrices["mean"], random_terms(training)[1], y, weights)
    return left is not None and left[0] <= 1e-24 * (weights @ y**2) and left[1] < len(y)


def _estimate(
    training: Training, control: Control, inits: Mapping[str, Any], how: Approximation
) -> MixedEstimate:
    """The estimates, unless the search failed because the residual variance runs to zero."""
    exact = DataError(
        "The model fits the response exactly, so there is no residual variance to estimate."
    )
    try:
        found = fit_mixed(Gaussian(), training, control, {}, inits, how)
    except DataError:
        if _fits_exactly(training):
            raise exact from None
        raise
    small = math.exp(found.estimate.values["disp"][0]) < 1e-10 * np.var(training.block.rows.y)
    if (small or found.estimate.maximum.failure) and _fits_exactly(training):
        raise exact
    return found


@public
def lmer(
    formula: str,
    data: Any,
    *,
    REML: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> LMER:
    """Fit a linear mixed model, as lme4's ``lmer``.

    Parameters
    ----------
    formula : str
        With random terms or smooths, as in `cpglmm`.
    data : table or path
    REML : bool
        Estimate the variances by restricted maximum likelihood. If False, by maximum likelihood.
    weights, offset, subset, na_action, contrasts
        As in `cpglm`. A row's residual variance is ``sigma**2`` over its weight.
    start : dict, optional
        Starting values: ``mean``, the coefficients, and ``Sigma``, as in `cpglmm`'s `inits`.
    control, context
        As in `glm`.

    Returns
    -------
    LMER

    Examples
    --------
    >>> import cplm_py as cp
    >>> model = "log(IncPaid) ~ DevelopmentLag + (1 | GRCODE)"
    >>> fit = cp.lmer(model, cp.load_data("clrd"), subset="IncPaid > 0")
    >>> fit.REML, list(fit.VarCorr())
    (True, ['GRCODE'])
    """
    request = Request(lmer, locals())
    how = Approximation(restricted=flag("REML", REML))
    settings = read_control(control)
    terms = needs_random(request, request.one_part(request.formula(), "glmer"), "glm")
    training = request.prepare({"mean": terms}, real_response, "dispersion")
    checks.check_response_varies(training)
    start, inits = given_covariances(start)
    inits |= starting_values(start, training)
    found = _estimate(training, settings, inits, how)
    notes = variance_notes(found, training, normal=True)
    notes += convergence_notes(found.estimate.maximum.failure)
    return LMER(**mixed_fields(request, training, found, settings, notes))._with_quartiles()
