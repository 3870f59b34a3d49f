"""The random effects in a summary, laid out as lme4 prints them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from cplm_py._numbers import format_numbers
from cplm_py.engines.mixed.estimate import MixedEstimate
from cplm_py.fitting.model import Model
from cplm_py.inference.effects import effects_by_group
from cplm_py.inference.intervals import wald_table
from cplm_py.report.summary import Section
from cplm_py.report.tables import format_coefficients


def _left(title: str, cells: list[str]) -> tuple[str, list[str]]:
    width = max(map(len, [title, *cells]))
    return title.ljust(width), [cell.ljust(width) for cell in cells]


def heading_section(model: Model, title: str) -> Section:
    """The model's kind, its formulas and data, and its criteria."""
    (_, first), *others = model.formulas.items()
    formulas = [f"Formula: {first.text}", *(f"{name}: {x.text}" for name, x in others)]
    subset = model.call.options.get("subset")
    lines = [
        title,
        *formulas,
        f"   Data: {model.call.data}",
        *([f" Subset: {subset}"] if isinstance(subset, str) else []),
    ]
    criteria = {
        "AIC": model.criterion(2),
        "BIC": model.criterion(math.log(model.nobs)),
        "logLik": model.loglik,
        "deviance": -2 * model.loglik,
    }
    shown = {name: [f" {x:.1f}" if abs(x) >= 100 else f" {x:.4g}"] for name, x in criteria.items()}
    return Section("\n".join(lines), pd.DataFrame(shown), index=False)


def fixed_section(model: Model, part: str, title: str) -> Section:
    """One part's coefficients. As in R's cplm, they have t values and no p-values."""
    table = wald_table(model, part).iloc[:, :3].rename(columns={"z value": "t value"})
    return Section(f"{title} none") if table.empty else Section(title, format_coefficients(table))


def _variance_rows(model: Model, predictor: str) -> Iterator[tuple[str, str, float, str]]:
    for group, blocks in model.groups_in(predictor).items():
        for i in blocks:
            matrix = model.variances[i]
            sd = np.sqrt(np.diag(matrix))
            structure = model.random_designs[i].structure
            names = model.variance_names(i)
            if structure == "ar1":
                rho = f"{matrix[0, 1] / matrix[0, 0]:6.3f}" if sd[0] else "    NA"
                yield group, names[0], matrix[0, 0], f"{rho} (ar1)"
                continue
            for j, name in enumerate(names):
                shown = (
                    f"{matrix[j, k] / (sd[j] * sd[k]):6.3f}" if sd[j] * sd[k] else "    NA"
                    for k in range(j if structure == "full" else 0)
                )
                yield "" if j else group, name, matrix[j, j], " ".join(shown)


def _variance_table(rows: list[tuple[str, str, float, str]]) -> pd.DataFrame:
    groups, names, variances, correlations = map(list, zip(*rows, strict=True))
    columns = [
        _left(" Groups", [f" {group}" for group in groups]),
        _left("Name", names),
        _left("Variance", format_numbers(variances, 5)),
        _left("Std.Dev.", format_numbers(np.sqrt(variances), 5)),
        *([_left("Corr", correlations)] if any(correlations) else []),
    ]
    return pd.DataFrame(dict(columns))


def random_section(
    model: Model,
    title: str = "Random effects:",
    titles: Mapping[str, str] | None = None,
    residual: bool = True,
) -> list[Section]:
    """Each part's variances and correlations, then the counts of rows and levels.

    `titles` head the parts' tables, by predictor. With `residual`, the dispersion ends the mean's.
    """
    sections: list[Section] = []
    dispersion = model.phi if model.pearson is None else model.pearson
    for predictor in model.blueprint.random:
        rows = list(_variance_rows(model, predictor))
        heading = f"Random effects in the {predictor} part:"
        if predictor == model.mean_name:
            heading = title
            if residual and dispersion is not None:
                rows.append(("Residual", "", dispersion, ""))
        if titles is not None:
            heading = titles[predictor] if sections else f"{title}\n\n{titles[predictor]}"
        sections.append(Section(heading, _variance_table(rows), index=False))
    if not sections:
        return []
    sizes = {
        name: len(table)
        for part in model.parts()
        for name, table in effects_by_group(model, part=part.name).items()
    }
    counts = "; ".join(f"{name}, {size}" for name, size in sizes.items())
    return [*sections, Section(f"Number of obs: {model.nobs:.10g}, groups: {counts}")]


def quadrature_remark(found: MixedEstimate) -> str:
    """Say so if Laplace's approximation is far from the quadrature."""
    if not found.quadrature_shift > 1:
        return ""
    return (
        "Laplace's approximation is poor for these data: quadrature would move the estimates by "
        "more than a standard error. Use nAGQ=15."
    )
