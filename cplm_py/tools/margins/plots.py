"""Estimates with their intervals, as points, or as curves along a covariate."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError
from cplm_py._levels import label_of
from cplm_py.report.plotting import GUIDE, MARKERS, line_style, literal, panels

_MOST_SERIES = 28
_MOST_ROWS = 120
#: A number with more values than this is drawn as a curve.
_FEW_VALUES = 8


def _names(grid: pd.DataFrame) -> list[str]:
    rows = zip(*(grid[name] for name in grid), strict=True)
    texts = (
        ", ".join(f"{x:.4g}" if isinstance(x, float) else label_of(x) for x in row) for row in rows
    )
    return [literal(text) for text in texts] or ["overall"] * len(grid)


def _draw_rows(ax: Any, grid: pd.DataFrame, table: pd.DataFrame) -> None:
    """A line for each estimate, from the top down."""
    places = np.arange(len(table))
    colour = line_style(0)["color"]
    ax.hlines(places, table["lwr"], table["upr"], color=colour)
    ax.plot(table["estimate"], places, "o", color=colour, markersize=5)
    ax.set_yticks(places, _names(grid))
    ax.set_ylim(len(table) - 0.5, -0.5)


def _draw_series(ax: Any, grid: pd.DataFrame, table: pd.DataFrame) -> None:
    """The first column along the axis, and a series for each combination of the others."""
    across = grid.iloc[:, 0]
    codes, series = pd.factorize(np.array(_names(grid.iloc[:, 1:])))
    if len(series) > _MOST_SERIES:
        raise ArgumentError(f"A plot takes at most {_MOST_SERIES} series, not {len(series):,}.")
    places, ticks = pd.factorize(np.array(_names(grid.iloc[:, :1])))
    curve = across.dtype.kind in "fM" and across.nunique() > _FEW_VALUES
    for i, name in enumerate(series):
        rows = np.flatnonzero(codes == i)
        if curve:
            rows = rows[np.argsort(across.to_numpy()[rows])]
        centre, low, high = table[["estimate", "lwr", "upr"]].to_numpy()[rows].T
        style = line_style(i)
        if curve:
            x = across.to_numpy()[rows]
            ax.plot(x, centre, **style, label=name)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
        else:
            x = places[rows] + 0.5 * ((i + 0.5) / len(series) - 0.5)
            ax.vlines(x, low, high, color=style["color"])
            ax.plot(x, centre, MARKERS[i % len(MARKERS)], color=style["color"], label=name)
    if not curve:
        slant = {"rotation": 45, "ha": "right"} if sum(map(len, ticks)) > 45 else {}
        ax.set_xticks(range(len(ticks)), ticks, **slant)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    ax.set_xlabel(literal(across.name))
    if grid.shape[1] > 1:
        title = literal(", ".join(grid.columns[1:]))
        ax.legend(
            title=title,
            fontsize="small",
            title_fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )


def draw_estimates(
    grid: pd.DataFrame, table: pd.DataFrame, title: str, level: float, null: float | None, ax: Any
) -> Any:
    """`Estimates.plot`. Contrasts and slopes go down the page, beside a line at their `null`."""
    rowwise = grid.shape[1] == 0 or "contrast" in grid
    if rowwise and len(table) > _MOST_ROWS:
        raise ArgumentError(f"A plot takes at most {_MOST_ROWS} contrasts, not {len(table):,}.")
    (axes,) = panels(ax, 1, size=(6.4, 1.8 + 0.25 * len(table) if rowwise else 4.2))
    scale = f"Estimate, with {100 * level:g}% interval"
    if rowwise:
        _draw_rows(axes, grid, table)
        axes.set_xlabel(scale)
        if grid.shape[1]:
            axes.axvline(null or 0.0, **GUIDE)
    else:
        _draw_series(axes, grid, table)
        axes.set_ylabel(scale)
    axes.set_title(literal(textwrap.fill(title, 48)))
    return axes
