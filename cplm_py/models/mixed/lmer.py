"""Linear mixed models, with the conventions of lme4 (Bates, Maechler, Bolker and Walker, 2015)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, public
from cplm_py._errors import DataError
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.families.continuous import Gaussian
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.laplace import at_maximum, random_terms
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import fit_notes
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.inference import anova
from cplm_py.inference.group_squares import residual_squares
from cplm_py.inference.intervals import wald_table
from cplm_py.models.mixed.shared import LME4_CONVENTIONS, correlation_section, opening_sections
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit
from cplm_py.results.mixed import MixedFit
from cplm_py.results.mixed_sections import fixed_section
from cplm_py.results.sections import closing_section
from cplm_py.rows.responses import real_response
from cplm_py.rows.training import Training

CONVENTIONS = replace(
    LME4_CONVENTIONS, fitter="lmer", residuals="response", unscaled_residuals=True
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LMER(MixedFit):
    """The result of `lmer`.

    After REML, `loglik`, `aic`, `bic` and `deviance` come from the restricted likelihood, as in
    lme4. Likelihood-ratio tests and profiles refit the model by maximum likelihood.
    """

    @property
    def REML(self) -> bool:
        """Whether the variances maximise the restricted likelihood."""
        return self._mixed.approximation.restricted

    @property
    def sigma(self) -> float:
        """The residual standard deviation."""
        return self._model.number("sigma")

    def _sequential(self) -> pd.DataFrame:
        """Each term's sum of squares after those before it, given the variances."""
        design = self._model.blueprint.designs["mean"]
        kept = self._model.bases["mean"].kept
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
        return anova.test_terms(at_maximum(self._model))

    def summary(self) -> Summary:
        """The summary, laid out as lme4 prints it."""
        method = "REML" if self.REML else "maximum likelihood"
        heading, *rest = opening_sections(self._model, f"Linear mixed model fit by {method}")
        if self.REML:
            criterion = f"REML criterion at convergence: {self.deviance:.1f}"
            heading = replace(heading, table=None)
            rest = [Section(criterion), *rest]
        sections = [
            heading,
            *rest,
            fixed_section(self._model, "mean", "Fixed effects:"),
            correlation_section(self._model),
            closing_section(self._model),
        ]
        table = wald_table(self._model).iloc[:, :3].rename(columns={"z value": "t value"})
        return summary_of(table, sections)


def _fits_exactly(training: Training) -> bool:
    """Whether nothing is left of the response by the design with its effects taken as fixed."""
    block = training.block
    weights = block.frequencies * block.rows.prior
    y = block.rows.y - block.offsets.get("mean", 0.0)
    left = residual_squares(block.matrices["mean"], random_terms(training)[1], y, weights)
    return left is not None and left[0] <= 1e-24 * (weights @ y**2) and left[1] < len(y)


def _exact_fit() -> DataError:
    return DataError(
        "The model fits the response exactly, so there is no residual variance to estimate."
    )


def _review(model: Model, found: Estimate) -> list[str]:
    """Refuse a fit whose residual variance runs to zero, and give the usual warnings."""
    training = model.rows("A fit")
    small = model.number("sigma") ** 2 < 1e-10 * np.var(training.block.rows.y)
    if (small or found.maximum.failure) and _fits_exactly(training):
        raise _exact_fit()
    return fit_notes(model, found)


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
    request = Request(
        lmer,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )

    how = Approximation(restricted=flag("REML", REML))
    limits = read_control(control)
    parsed = request.formula(formula)
    request.one_part(parsed)
    terms = request.with_random(parsed, "glm()")
    training = request.prepare({"mean": terms}, real_response, "dispersion")
    checks.check_response_varies(training)
    family = Gaussian()
    inits = starting_values(start, training, family, {})
    origin = request.origin(CONVENTIONS)
    settings = Settings(origin, limits, inits=inits, approximation=how, review=_review)
    try:
        return LMER(_model=fit(family, training, settings))
    except DataError:
        if _fits_exactly(training):
            raise _exact_fit() from None
        raise
