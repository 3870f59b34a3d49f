"""Empirical log means by one factor and by two (Kastenmeier, 2008, section 6.2)."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import flag, missing_action, number, public
from cplm_py._errors import DataError, FormulaError, UnknownColumnError, rows_phrase
from cplm_py._types import Array, IntArray
from cplm_py.fitting.request import Request
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.selection import Selection, check_finite, numbers_of
from cplm_py.formula.syntax import expression
from cplm_py.formula.table import Table
from cplm_py.formula.values import Columns, Factor, as_factor
from cplm_py.report.charts import label, leave_room
from cplm_py.report.plotting import (
    MARKERS,
    drawn,
    legend_entry,
    line_style,
    literal,
    panels,
)
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import format_table
from cplm_py.results.result import Analysis
from cplm_py.rows.responses import is_fractional

_MOST_LEVELS = 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LogMeans(Analysis):
    """The result of `log_means`.

    Attributes
    ----------
    tables : dict of DataFrame
        By term, a row for each level or pair of levels that occurs: ``n``, ``log_mean``, ``se``,
        ``lwr`` and ``upr``. A mean of zero is minus infinity, and has no interval.
    response : str
        What is averaged.
    level : float
    """

    tables: Mapping[str, pd.DataFrame]
    response: str
    level: float

    def summary(self) -> Summary:
        """Each term's table."""
        sections = []
        flat = {}
        for term, table in self.tables.items():
            names = [":".join(x) if isinstance(x, tuple) else x for x in table.index]
            flat[term] = table.set_axis(names)
            title = f"Log mean of {self.response} by {term}, with {100 * self.level:g}% intervals:"
            sections.append(Section(title, format_table(flat[term], 3)))
        return summary_of(pd.concat(flat), sections)

    def plot(self, ax: Any = None) -> Any:
        """Draw a panel for each term. Lines that are not parallel suggest an interaction."""
        axes = panels(ax, len(self.tables), 2 if len(self.tables) in (2, 4) else 3)
        for one, table in zip(axes, self.tables.values(), strict=True):
            self._draw(one, table.where(np.isfinite(table)))
        return drawn(axes)

    def _draw(self, ax: Any, table: pd.DataFrame) -> None:
        index = table.index
        interval = f"{100 * self.level:g}% interval"
        crossed = index.nlevels > 1
        levels = index.levels[0] if crossed else index
        lines = {f"Log mean, with {interval}": table}
        if crossed:
            lines = {name: table.xs(name, level=1).reindex(levels) for name in index.levels[1]}
        for i, (name, line) in enumerate(lines.items()):
            x = np.arange(len(levels)) + 0.4 * ((i + 0.5) / len(lines) - 0.5)
            style = line_style(i) | {"marker": MARKERS[i % len(MARKERS)], "markersize": 4}
            margin = (line["upr"] - line["log_mean"]).to_numpy()
            bars = {"capsize": 2, "elinewidth": 0.8, "label": legend_entry(name)}
            ax.errorbar(x, line["log_mean"].to_numpy(), margin, **style, **bars)
        slant = {"rotation": 45, "ha": "right"} if sum(map(len, levels)) > 35 else {}
        ax.set_xticks(range(len(levels)), [literal(x) for x in levels], **slant)
        ax.set_xlim(-0.5, len(levels) - 0.5)
        leave_room(ax, 0.1 + 0.12 * crossed * (1 + (len(lines) - 1) // 4))
        spread = table["log_mean"].max() - table["log_mean"].min()
        title = f"By {' and '.join(index.names)} (range {spread:.2f})"
        up = textwrap.fill(f"Log mean of {self.response}", 40)
        label(ax, title, index.names[0], up, loc="upper center", ncols=4)
        if crossed:
            ax.get_legend().set_title(
                literal(f"{index.names[1]}, with {interval}s"), {"size": "small"}
            )


def _estimates(y: Array, exposure: Array, codes: IntArray, truncated: bool) -> tuple[Array, Array]:
    """In each class, the log rate at which the responses sum to their means, and its error."""
    n = np.bincount(codes)
    total = np.bincount(codes, y)
    log_rate = np.log(total / np.bincount(codes, exposure))
    mean = slope = exposure * np.exp(log_rate)[codes]
    if truncated:
        # The truncated mean is convex in the log rate and above the rate, so Newton's method
        # falls steadily to the root. The thesis linearises it instead, in its equation (6.3).
        for _ in range(100):
            rate = exposure * np.exp(log_rate)[codes]
            mean = rate / -np.expm1(-rate)
            slope = mean * (1 + rate - mean)
            step = np.where(total > n, np.bincount(codes, mean - y) / np.bincount(codes, slope), 0)
            if np.abs(step).max() < 1e-10:
                break
            log_rate -= step
        log_rate[total == n] = -np.inf
    # The sandwich, which assumes no law for the responses.
    spread = np.sqrt(np.bincount(codes, (y - mean) ** 2) * n / (n - 1)) / np.bincount(codes, slope)
    return log_rate, np.where((n > 1) & np.isfinite(log_rate), spread, np.nan)


def _table(
    factors: Mapping[str, Factor], y: Array, exposure: Array, truncated: bool, level: float
) -> pd.DataFrame:
    levels = [list(x.levels) for x in factors.values()]
    sizes = [len(x) for x in levels]
    cells = np.ravel_multi_index([x.codes for x in factors.values()], sizes)
    present, codes, n = np.unique(cells, return_inverse=True, return_counts=True)
    index = pd.MultiIndex(levels, np.unravel_index(present, sizes), names=list(factors))
    centre, error = _estimates(y, exposure, codes, truncated)
    margin = special.stdtrit(n - 1, (1 + level) / 2) * error
    return pd.DataFrame(
        {"n": n, "log_mean": centre, "se": error, "lwr": centre - margin, "upr": centre + margin},
        index if len(factors) > 1 else index.get_level_values(0),
    )


def _factor(selection: Selection, name: str) -> Factor:
    if isinstance(value := selection.values[name], Columns):
        raise DataError(f"{name} must be one column of classes.")
    factor = as_factor(value).without_unused()
    if len(factor.levels) > _MOST_LEVELS:
        raise DataError(
            f"{name} has {len(factor.levels):,} distinct values, and at most {_MOST_LEVELS} can be "
            f"shown. Group them, as in cut({name}, 5)."
        )
    return factor


def _amounts(selection: Selection, response: str, truncated: bool) -> tuple[Array, Array]:
    """The response and the exposure, checked."""
    if not len(index := selection.index):
        raise DataError("No rows are left: subset or missing values exclude them all.")
    y = numbers_of(selection.values[response], f"The response {response}")
    exposure = numbers_of(selection.arguments.get("exposure", np.ones(len(y))), "exposure")
    check_finite(y, response, index)
    check_finite(exposure, "exposure", index)
    faults = {
        f"The response {response} is negative": y < 0,
        "exposure is not positive": exposure <= 0,
        f"With truncated=True, {response} must be a positive count, and is not": truncated
        & ((y < 1) | is_fractional(y)),
    }
    for fault, bad in faults.items():
        if bad.any():
            raise DataError(f"{fault} in {rows_phrase(index[bad])}.")
    return y, exposure


@public
def log_means(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
    truncated: bool = False,
    level: float = 0.95,
    subset: Any = None,
    na_action: str = "omit",
    context: Mapping[str, Any] | None = None,
) -> LogMeans:
    """The log of a response's mean in each class of a factor, or of a pair, with intervals.

    This shows which terms a model with a log link may need, before any is fitted.

    Parameters
    ----------
    formula : str
        ``y ~ a + b + a:b`` gives a table and a panel for each term. Numbers count as classes.
    data : table or path
    exposure : str or array, optional
        The means are then per unit of it.
    truncated : bool
        The response is a count that is seen only when positive. The mean is then the rate of the
        Poisson before truncation.
    level : float
    subset, na_action, context
        As in `cpglm`.

    Returns
    -------
    LogMeans
        Its ``plot()`` draws the tables.

    Examples
    --------
    >>> import cplm_py as cp
    >>> means = cp.log_means("meddol ~ coins * female", cp.load_data("RandHIE"))
    >>> list(means.tables)
    ['coins', 'female', 'coins:female']
    """
    request = Request(log_means, locals(), data=data, context=context)
    parsed = request.formula(formula)
    table = request.data
    terms = request.fixed_only(request.one_part(parsed))
    response = str(parsed.response)
    if terms.offsets:
        raise FormulaError("log_means() takes no offset. Give exposure= instead.")
    if not terms.terms or max(map(len, terms.terms)) > 2:
        raise FormulaError("log_means() needs terms of one factor or two, as in 'y ~ a + a:b'.")
    truncated = flag("truncated", truncated)
    level = number("level", level, 0, 1)
    assert isinstance(table, Table)
    try:
        selection = Selection.of(
            Evaluator(table, Memory(), request.context),
            [response, *terms.variables],
            {} if exposure is None else {"exposure": expression(exposure, table.names)},
            expression(subset, table.names),
            missing_action(na_action),
        )
    except UnknownColumnError as error:
        raise request.located(error) from None
    amounts = _amounts(selection, response, truncated)
    factors = {name: _factor(selection, name) for name in terms.variables}
    tables = {
        name: _table({x: factors[x] for x in term}, *amounts, truncated, level)
        for name, term in zip(terms.labels, terms.terms, strict=True)
    }
    per = f" per unit of {exposure if isinstance(exposure, str) else 'exposure'}"
    shown = response if exposure is None else response + per
    return LogMeans(_call=request.call, tables=tables, response=shown, level=level)
