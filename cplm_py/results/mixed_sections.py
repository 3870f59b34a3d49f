"""The random effects in a summary, laid out as lme4 prints them."""

from __future__ import annotations

import math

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


def random_section(model: Model, title: str = "Random effects:") -> list[Section]:
    """The variances and correlations, then the counts of rows and levels."""
    rows: list[tuple[str, str, float, str]] = []
    for group, blocks in model.groups.items():
        for i in blocks:
            matrix = model.variances[i]
            sd = np.sqrt(np.diag(matrix))
            for j, name in enumerate(model.variance_names(i)):
                earlier = range(j if model.random_designs[i].structure == "full" else 0)
                shown = (
                    f"{matrix[j, k] / (sd[j] * sd[k]):6.3f}" if sd[j] * sd[k] else "    NA"
                    for k in earlier
                )
                rows.append(("" if j else group, name, matrix[j, j], " ".join(shown)))
    residual = model.phi if model.pearson is None else model.pearson
    if rows and residual is not None:
        rows.append(("Residual", "", residual, ""))
    if not rows:
        return []
    groups, names, variances, correlations = map(list, zip(*rows, strict=True))
    columns = [
        _left(" Groups", [f" {group}" for group in groups]),
        _left("Name", names),
        _left("Variance", format_numbers(variances, 5)),
        _left("Std.Dev.", format_numbers(np.sqrt(variances), 5)),
        *([_left("Corr", correlations)] if any(correlations) else []),
    ]
    counts = "; ".join(f"{name}, {len(table)}" for name, table in effects_by_group(model).items())
    return [
        Section(title, pd.DataFrame(dict(columns)), index=False),
        Section(f"Number of obs: {model.nobs:.10g}" + (f", groups: {counts}" if counts else "")),
    ]


def quadrature_remark(found: MixedEstimate) -> str:
    """Say so if Laplace's approximation is far from the quadrature."""
    if not found.quadrature_shift > 1:
        return ""
    return (
        "Laplace's approximation is poor for these data: quadrature would move the estimates by "
        "more than a standard error. Use nAGQ=15."
    )
