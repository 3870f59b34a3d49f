"""What `lmer`, `glmer` and `hglm` share: lme4's summary, and the refit by maximum likelihood."""

from __future__ import annotations

import re
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cplm_py._errors import ConvergenceWarning, FormulaError, warn
from cplm_py.engines.control import Control
from cplm_py.engines.mixed.estimate import MixedEstimate, conclude, maximise_marginal
from cplm_py.engines.mixed.search import off_boundary
from cplm_py.fitting.mixed import estimate_fields
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.inference.residuals import row_residuals
from cplm_py.report.summary import Section
from cplm_py.results.mixed import MixedFit
from cplm_py.results.mixed_sections import heading_section, random_section
from cplm_py.results.sections import quartile_section

#: As in lme4, the summary shows the correlations of no more coefficients than this.
_MOST_CORRELATED = 12


def needs_random(request: Request, terms: Terms, simpler: str) -> Terms:
    """The terms, if they have a random effect or a smooth. `simpler` fits those that do not."""
    if not (terms.random or terms.smooths(request.generators)):
        raise FormulaError(
            f"{request.name}() needs a random effect, such as (1 | g). For this formula use "
            f"{simpler}()."
        )
    return terms


def _abbreviated(name: str) -> str:
    """A coefficient's name, short enough to head a column of correlations."""
    if name == "(Intercept)":
        return "(Intr)"
    if len(name) > 7:
        name = name[0] + re.sub(r"[aeiou\W]", "", name[1:])
    return name if len(name) <= 7 else name[:4] + name[-3:]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Lme4Fit(MixedFit):
    """A mixed model that is perhaps not at its likelihood's maximum, and is refitted for tests."""

    _quartiles: tuple[float, ...] = ()  # of the scaled Pearson residuals

    @abstractmethod
    def _as_ml(self, found: MixedEstimate) -> Self:
        """This model with the estimates of maximum likelihood, and the call that gives them."""

    def _with_options(self, **options: Any) -> Self:
        return replace(self, _call=replace(self._call, options={**self._call.options, **options}))

    def _with_estimates(self, found: MixedEstimate) -> Self:
        return replace(self, **estimate_fields(found))._with_quartiles()

    def _with_quartiles(self) -> Self:
        block = self._rows("A fit").block
        eta = self._predictors(self._frame("A fit"))
        scaled = row_residuals(self._family, block.rows, eta, "pearson")
        scaled = scaled / np.sqrt((self._residual_variance or 1.0) / self._residual_scale)
        return replace(self, _quartiles=tuple(np.quantile(scaled, np.linspace(0, 1, 5)).tolist()))

    def _by_ml(self) -> Self:
        if not self._not_maximum or self._training is None or np.isnan(self.loglik):
            return self
        point, pilot = self._at_maximum("A refit by maximum likelihood")
        how = replace(self._mixed.approximation, restricted=False, quasi_start=False)
        start = point.marginal.at(off_boundary(point.marginal, point.x), point.mode) or point
        found = conclude(maximise_marginal(start, pilot, how, Control()), pilot, how)
        if failure := found.estimate.maximum.failure:
            warn(f"A refit did not converge: {failure}.", ConvergenceWarning)
        return replace(self._as_ml(found), _notes=())

    def _sections(self, title: str, *lines: str) -> list[Section]:
        """The summary down to the numbers of rows and groups. `lines` follow the title."""
        [heading] = heading_section(self, "\n".join([title, *lines]))
        assert heading.table is not None
        criteria = heading.table.assign(**{"df.resid": f" {self.df_residual:.10g}"})
        return [
            replace(heading, table=None if np.isnan(self.loglik) else criteria),
            quartile_section("Scaled residuals:", self._quartiles),
            *random_section(self),
        ]

    def _correlation_section(self) -> Section:
        """The lower triangle of the mean's coefficients' correlations."""
        part = self._part_name
        kept = self.coef(part).notna().to_numpy()
        covariance = self.vcov(part).iloc[kept, kept]
        if not 1 < len(covariance) <= _MOST_CORRELATED:
            return Section()
        errors = np.sqrt(np.diag(covariance))
        names = list(covariance.index)
        values = (covariance / np.outer(errors, errors)).to_numpy()
        cells = [
            [(f"{round(x, 3) + 0.0:6.3f}" if j < i else "") for j, x in enumerate(row[:-1])]
            for i, row in enumerate(values)
        ]
        short = [_abbreviated(name) for name in names[:-1]]
        columns = short if len(set(short)) == len(short) else names[:-1]
        return Section("Correlation of Fixed Effects:", pd.DataFrame(cells[1:], names[1:], columns))
