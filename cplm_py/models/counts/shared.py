"""What `zeroinfl`, `hurdle` and `zerotrunc` share (Zeileis, Kleiber and Jackman, 2008)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from scipy import special

from cplm_py._errors import ArgumentError
from cplm_py.fitting.family_names import ChosenFamily, families_of, family_word, read_family
from cplm_py.fitting.model import Model
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.inference.intervals import log_error, wald_table
from cplm_py.report.by_part import by_part
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit
from cplm_py.results.sections import (
    call_section,
    closing_section,
    quartile_section,
    table_section,
)

_HURDLE = "The zero part models P(y > 0), so its signs are opposite to those of zeroinfl's."


def count_family(dist: Any, theta: Any = None, part: str = "count") -> ChosenFamily:
    """The family for a `dist` argument, which has the log link."""
    chosen = read_family(dist, families_of("count"), theta=theta, argument="dist", part=part)
    if chosen.link != "log":
        raise ArgumentError(f"The {part} part's distribution has the log link, not {chosen.link}.")
    return chosen


def glmm_call(request: Request, count: ChosenFamily, parts: Mapping[str, Terms]) -> str:
    """The call of `glmm` for the same model as this of zeroinfl, hurdle or zerotrunc."""
    call = request.call
    name = {"negbin": "nbinom2", "geometric": "nbinom2(1)"}.get(count.name, count.name)
    if count.fixed and count.name == "negbin":
        name = f"nbinom2({count.family.parameters[0].value_at(*count.fixed.values()):.10g})"
    formula = f"{request.formulas['formula'].response} ~ {parts['count']}"
    arguments = [repr(formula), call.data]
    arguments.append(f"family={name if request.name == 'zeroinfl' else f'truncated_{name}'!r}")
    if zero := parts.get("zero"):
        if request.name == "hurdle":
            zero = replace(zero, offsets=tuple(f"offset(-{x[6:]})" for x in zero.offsets))
        arguments.append(f"ziformula={f'~ {zero}'!r}")
    shared = ("weights", "offset", "subset", "na_action", "contrasts")
    given = {key: repr(x) for key, x in call.options.items()} | dict(call.objects)
    arguments += [f"{key}={given[key]}" for key in shared if key in given]
    return f"glmm({', '.join(arguments)})"


def both_parts(
    request: Request, formula: str, count: ChosenFamily, logit: bool
) -> dict[str, Terms]:
    """The two parts of the formula. With no bar, both get the same terms and offsets."""
    parsed = request.formula(formula)
    parts = {"count": parsed.mean, "zero": parsed.mean if parsed.zero is None else parsed.zero}
    instead = glmm_call(request, count, parts)
    if not logit:
        instead += ", whose zero part is binomial with the logit link"
    if request.name == "hurdle":
        instead += ". Its zero part models P(y = 0), so the signs there are reversed"
    return {name: request.fixed_only(terms, instead) for name, terms in parts.items()}


def dist_of(model: Model, argument: str = "dist", default: str = "poisson") -> str:
    """The name of the distribution that an argument of the call chose."""
    return str(family_word(model.call.options.get(argument, default)))


def count_theta(model: Model, name: str = "theta") -> float:
    """A negative binomial's shape: infinite for the Poisson, and NaN for any other count."""
    if name in model.parameters:
        return model.number(name)
    part = "zero" if name == "zero_theta" else "count"
    return math.nan if _parameters_of(model, part) else math.inf


def _parameters_of(model: Model, part: str) -> dict[str, str]:
    """The slots of a part's parameters, by the names that a summary prints."""
    own = (name for name, parameter in model.parameters.items() if parameter.part == part)
    return {name.removeprefix(f"{part}_"): name for name in own}


def _part_table(model: Model, part: str) -> pd.DataFrame:
    """A part's coefficients, and a row such as Log(theta) for each estimated parameter."""
    rows = {}
    for shown, name in _parameters_of(model, part).items():
        if not math.isnan(error := log_error(model, model.parameters[name])):
            log = math.log(model.number(name))
            rows[f"Log({shown})"] = [log, error, log / error, 2 * special.ndtr(-abs(log / error))]
    table = wald_table(model, part)
    return pd.DataFrame([*table.to_numpy(), *rows.values()], [*table.index, *rows], table.columns)


def _parameter_lines(model: Model, labelled: bool) -> list[str]:
    """Lines such as ``Theta = 1.2``, or ``Theta: count = 1.2``. A geometric's is not shown."""
    values: dict[str, list[str]] = {}
    for part, argument in (("count", "dist"), ("zero", "zero_dist")):
        if dist_of(model, argument) != "geometric":
            for shown, name in _parameters_of(model, part).items():
                label = f"{part} = " if labelled else ""
                values.setdefault(shown.title(), []).append(label + figure(model.number(name)))
    joint = ": " if labelled else " = "
    return [name + joint + ", ".join(texts) for name, texts in values.items()]


def pscl_summary(model: Model, titles: Mapping[str, str], hurdle: bool = False) -> Summary:
    """The summary, given each part's title. For a `hurdle`, each theta is named by its part."""
    lines = [
        *_parameter_lines(model, hurdle),
        f"Number of Newton iterations: {model.iterations}",
        f"Log-likelihood: {figure(model.loglik)} on {model.n_params} Df",
    ]
    tables = {part: _part_table(model, part) for part in titles}
    meaning = _HURDLE if hurdle else ""
    sections = [
        call_section(model.call),
        quartile_section(f"{model.conventions.residuals.title()} residuals:", model.quartiles),
        *(table_section(tables[part], title) for part, title in titles.items()),
        Section("\n".join(lines)),
        closing_section(model, meaning, "Standard errors use the observed information."),
    ]
    return summary_of(by_part(wald_table(model), tables), sections)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZerosFit(Fit):
    """The slots of a count model whose zeros are inflated, modelled apart or absent."""

    @property
    def dist(self) -> str:
        """The distribution of the count part."""
        return dist_of(self._model)

    @property
    def theta(self) -> float:
        """The count part's shape: 1 for the geometric, and infinite for the Poisson."""
        return count_theta(self._model)

    @property
    def SE_logtheta(self) -> float:
        """The standard error of log theta; NaN unless theta was estimated and is finite."""
        theta = self._model.parameters.get("theta")
        return math.nan if theta is None else log_error(self._model, theta)
