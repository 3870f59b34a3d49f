"""The random effects in a summary, laid out as lme4 prints them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cplm_py._numbers import format_numbers
from cplm_py.inference.intervals import wald_table
from cplm_py.report.summary import Section
from cplm_py.report.tables import format_coefficients

if TYPE_CHECKING:
    from cplm_py.results.effects import EffectsFit


def _left(title: str, cells: list[str]) -> tuple[str, list[str]]:
    width = max(map(len, [title, *cells]))
    return title.ljust(width), [cell.ljust(width) for cell in cells]


def heading_section(fit: EffectsFit, title: str) -> list[Section]:
    """The model's kind, its formulas and data, and its criteria."""
    formulas = [f"Formula: {fit.formula}"]
    formulas += [f"{name}: {x.text}" for name, x in list(fit._formulas.items())[1:]]
    subset = fit._call.options.get("subset")
    lines = [
        title,
        *formulas,
        f"   Data: {fit._call.data}",
        *([f" Subset: {subset}"] if isinstance(subset, str) else []),
    ]
    criteria = {"AIC": fit.aic, "BIC": fit.bic, "logLik": fit.loglik, "deviance": fit.deviance}
    shown = {name: [f" {x:.1f}" if abs(x) >= 100 else f" {x:.4g}"] for name, x in criteria.items()}
    return [Section("\n".join(lines), pd.DataFrame(shown), index=False)]


def fixed_section(fit: EffectsFit, part: str, title: str) -> Section:
    """One part's coefficients. As in R's cplm, they have t values and no p-values."""
    table = wald_table(fit, part).iloc[:, :3].rename(columns={"z value": "t value"})
    return Section(f"{title} none") if table.empty else Section(title, format_coefficients(table))


def random_section(fit: EffectsFit, title: str = "Random effects:") -> list[Section]:
    """The variances and correlations, then the counts of rows and levels."""
    rows: list[tuple[str, str, float, str]] = []
    for group, blocks in fit._groups.items():
        for i in blocks:
            matrix = fit._variances[i]
            sd = np.sqrt(np.diag(matrix))
            for j, name in enumerate(fit._variance_names(i)):
                earlier = range(j if fit._designs[i].structure == "full" else 0)
                shown = (
                    f"{matrix[j, k] / (sd[j] * sd[k]):6.3f}" if sd[j] * sd[k] else "    NA"
                    for k in earlier
                )
                rows.append(("" if j else group, name, matrix[j, j], " ".join(shown)))
    if fit._residual_variance is not None:
        rows.append(("Residual", "", fit._residual_variance, ""))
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
    counts = "; ".join(f"{name}, {len(table)}" for name, table in fit.ranef().items())
    return [
        Section(title, pd.DataFrame(dict(columns)), index=False),
        Section(f"Number of obs: {fit.nobs:.10g}" + (f", groups: {counts}" if counts else "")),
    ]
