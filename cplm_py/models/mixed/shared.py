"""What `lmer`, `glmer` and `hglm` share: their families, and lme4's summary."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from cplm_py.families.dispersion import SCALES
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.family_names import family_word, name_of_family
from cplm_py.fitting.laplace import LaplaceSolution
from cplm_py.fitting.model import Model
from cplm_py.inference.intervals import wald_table
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.results.mixed_sections import heading_section, random_section
from cplm_py.results.sections import (
    closing_section,
    coefficient_section,
    parameter_lines,
    quartile_section,
)

#: As in lme4, the summary shows the correlations of no more coefficients than this.
_MOST_CORRELATED = 12

_TRUNCATED = ("poisson", "nbinom1", "nbinom2")

#: Each fitter changes these as lme4 has it.
LME4_CONVENTIONS = Conventions(
    fitter="lme4", prediction="link", residuals="deviance", errors="conditional", quartiles=True
)
#: What to use for families that are neither counts nor proportions.
ELSEWHERE = {
    "gaussian": "For family='gaussian', use lmer().",
    "tweedie": "For family='tweedie', use cpglmm().",
    **{
        family_word(name): f"For family={name!r}, use glmm()."
        for name in ("lognormal", "ziGamma", *(f"truncated_{x}" for x in _TRUNCATED))
    },
}


def without_effects(family: str) -> str:
    """The call that fits a family with no random effects."""
    return "glm_nb()" if family == "negbin" else f"glm(family={family!r})"


def _abbreviated(name: str) -> str:
    """A coefficient's name, short enough to head a column of correlations."""
    if name == "(Intercept)":
        return "(Intr)"
    if len(name) > 7:
        name = name[0] + re.sub(r"[aeiou\W]", "", name[1:])
    return name if len(name) <= 7 else name[:4] + name[-3:]


def correlation_section(model: Model) -> Section:
    """The lower triangle of the mean's coefficients' correlations."""
    part = model.mean_part.name
    kept = model.coef(part).notna().to_numpy()
    covariance = model.vcov(part).iloc[kept, kept]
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


def opening_sections(model: Model, *lines: str) -> list[Section]:
    """The summary from its first `lines` down to the numbers of rows and groups."""
    heading = heading_section(model, "\n".join(lines))
    assert heading.table is not None
    criteria = heading.table.assign(**{"df.resid": f" {model.df_residual:.10g}"})
    return [
        replace(heading, table=None if np.isnan(model.loglik) else criteria),
        quartile_section("Scaled residuals:", model.quartiles),
        *random_section(model),
    ]


def count_summary(model: Model, title: str, effects: str, *conventions: str) -> Summary:
    """The summary of `glmer` or `hglm`, given its first line and the end of its second."""
    links = model.family.links
    family = f" Family: {name_of_family(model.family)} ( {links[model.mean_name]} ){effects}"
    sections = [
        *opening_sections(model, title, family),
        Section("\n".join(parameter_lines(model))),
        coefficient_section(model, model.mean_name, "Fixed effects:"),
    ]
    if "zero" in links:
        heading = f"Zero-inflation model coefficients ({links['zero']} link):"
        sections.append(coefficient_section(model, "zero", heading))
    if "disp" in model.blueprint.designs:
        scale = SCALES[type(model.family.innermost)]
        heading = f"Dispersion model coefficients (log of {scale.name}):"
        sections.append(coefficient_section(model, "disp", heading))
    if model.one_part:
        sections.append(correlation_section(model))
    return summary_of(wald_table(model), [*sections, closing_section(model, *conventions)])


class FamilySlots:
    """The slots of `glmer` and `hglm`. It is mixed into a `Fit`, and holds nothing itself."""

    _model: Model

    @property
    def family(self) -> str:
        """The family's name."""
        return name_of_family(self._model.family)

    @property
    def link(self) -> str:
        """The link's name."""
        return self._model.family.links[self._model.mean_name]

    @property
    def method(self) -> str:
        """How it was estimated: "ML", "PQL" or "HL"."""
        return self._model.solution_as(LaplaceSolution).method.name

    @property
    def theta(self) -> float:
        """The negative binomial's shape: infinite for the Poisson, and NaN for other families."""
        if "theta" in self._model.parameters:
            return self._model.number("theta")
        return math.inf if self.family == "poisson" else math.nan
