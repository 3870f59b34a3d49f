"""What `zeroinfl`, `hurdle` and `zerotrunc` share (Zeileis, Kleiber and Jackman, 2008)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import special

from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.families import jet
from cplm_py.families.base import Part, Quantity
from cplm_py.families.counts import NegativeBinomial
from cplm_py.fitting.arguments import SHAPE, CountFit, theta_and_error
from cplm_py.fitting.fixed import Regression, regression_fields
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.inference.intervals import wald_table
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import figure, format_coefficients
from cplm_py.results.deviance import residual_quartiles
from cplm_py.results.sections import (
    call_section,
    closing_section,
    coefficient_section,
    quartile_section,
)
from cplm_py.rows.training import Training, largest_count


def both_parts(request: Request) -> dict[str, Terms]:
    """The two parts of the formula. With no bar, both get the same terms and offsets."""
    parsed = request.formula()
    count = request.fixed_only(parsed.mean, "glmer")
    return {
        "count": count,
        "zero": count if parsed.zero is None else request.fixed_only(parsed.zero),
    }


def pscl_fields(
    request: Request, training: Training, found: Estimate, control: Control, notes: list[str]
) -> dict[str, Any]:
    """The fields of a `PsclFit`."""
    zeros = "zero" in training.blueprint.designs
    residuals = "pearson" if zeros else "deviance"
    return regression_fields(request, training, found, control, found.inverse(), notes) | {
        "dist": request.arguments["dist"],
        "_count_range": (0 if zeros else 1, largest_count(training.source)),
        "_quartiles": residual_quartiles(found, training, residuals),
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PsclFit(CountFit, Regression):
    """A count model whose zeros are inflated, modelled apart or absent.

    Attributes
    ----------
    dist : str
        The law of the count part.
    """

    dist: str
    _quartiles: tuple[float, ...] | None  # of the default residuals

    _PROFILED = {"theta": (SHAPE, NegativeBinomial.theta_of)}  # noqa: RUF012 (a ClassVar)

    def _parts(self) -> list[Part]:
        return [Part("count", "count_", "count"), Part("zero", "zero_", "zero")]

    def _count_quantities(self) -> dict[str, Quantity]:
        return {
            "count": Quantity.of_predictor(0, "count", jet.exp),
            "link": Quantity.of_predictor(0, "count"),
        }

    @property
    def theta(self) -> float:
        """The count part's shape: 1 for the geometric, and infinite for the Poisson."""
        return theta_and_error(self)[0]

    @property
    def SE_logtheta(self) -> float:
        """The standard error of log theta; NaN unless theta was estimated and is finite."""
        return theta_and_error(self)[1]

    def _part_section(self, part: str, title: str) -> Section:
        """A part's coefficients, and its Log(theta) if that was estimated."""
        theta, error = theta_and_error(self, NegativeBinomial(part=part).shape_name)
        if math.isnan(error):
            return coefficient_section(self, part, title)
        table = wald_table(self, part)
        z = math.log(theta) / error
        row = [math.log(theta), error, z, 2 * special.ndtr(-abs(z))]
        rows = pd.DataFrame([*table.to_numpy(), row], [*table.index, "Log(theta)"], table.columns)
        return Section(title, format_coefficients(rows))

    def _summary(self, titles: dict[str, str], theta: str) -> Summary:
        """The summary, given each part's title and the line on theta."""
        lines = [
            theta,
            f"Number of Newton iterations: {self.iter}",
            f"Log-likelihood: {figure(self.loglik)} on {self.n_params} Df",
        ]
        sections = [
            call_section(self),
            quartile_section(f"{self._DEFAULT_RESIDUALS.title()} residuals:", self._quartiles),
            *(self._part_section(part, title) for part, title in titles.items()),
            Section("\n".join(filter(None, lines))),
            closing_section(self, "Standard errors use the observed information."),
        ]
        return Summary._of(wald_table(self), sections)

    @property
    def _theta_line(self) -> str:
        return f"Theta = {figure(self.theta)}" if self.dist == "negbin" else ""
