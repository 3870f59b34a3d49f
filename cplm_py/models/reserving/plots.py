"""The charts of a reserve: its development, its residuals and its distribution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._levels import label_of
from cplm_py._types import Array
from cplm_py.models.reserving.projection import Projection
from cplm_py.models.reserving.triangle import Triangle
from cplm_py.report.charts import label, leave_room
from cplm_py.report.plotting import COLOURS, GUIDE, line_style, literal

_MOST_TICKS = 10
_MOST_NAMED = 10


def _ticks(ax: Any, labels: pd.Index) -> None:
    every = slice(None, None, -(-len(labels) // _MOST_TICKS))
    names = [literal(label_of(x)) for x in labels[every]]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 45 else {}
    ax.set_xticks(np.arange(len(labels))[every], names, **slant)


def _amounts(axis: Any) -> None:
    axis.set_major_formatter(lambda x, _: f"{x:,.10g}")


def draw_development(triangle: Triangle, projection: Projection, ax: Any) -> None:
    """Each origin's cumulative amounts, and their projection in dashes."""
    from matplotlib import colormaps

    amounts = triangle.completed(projection.means)
    lags = np.arange(amounts.shape[1])
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(amounts)))
    every = -(-len(amounts) // _MOST_NAMED)
    for i, (row, length, colour) in enumerate(zip(amounts, triangle.lengths, colours, strict=True)):
        name = None if i % every else literal(label_of(triangle.table.index[i]))
        ax.plot(lags[:length], row[:length], color=colour, marker="o", markersize=3, label=name)
        ax.plot(lags[length - 1 :], row[length - 1 :], color=colour, linestyle="--", linewidth=1)
    _ticks(ax, triangle.table.columns)
    _amounts(ax.yaxis)
    leave_room(ax, 0.22)
    legend = {"ncols": 5, "loc": "upper left", "handlelength": 1, "columnspacing": 0.8}
    label(ax, "Development by origin (dashes: projected)", "Lag", "Cumulative amount", **legend)


def draw_residuals(triangle: Triangle, projection: Projection, against: str, ax: Any) -> None:
    """The scaled Pearson residuals against the means, normal quantiles, or a kind of period."""
    every = projection.residuals(triangle.increments)
    cells = np.isfinite(every)
    residuals = every[cells]
    origins, lags = np.nonzero(cells)
    normal = special.ndtri((np.argsort(np.argsort(residuals)) + 0.5) / len(residuals))
    x, across = {
        "residuals": (projection.means[cells], "Fitted increment"),
        "qq": (normal, "Normal quantile"),
        "origin": (origins, "Origin"),
        "dev": (lags, "Lag"),
        "calendar": (triangle.calendar[cells], "Calendar period (0 is the latest)"),
    }[against]
    ax.plot(x, residuals, "o", color="0.35", markersize=3.5, label="Increment")
    if against == "qq":
        ax.axline((0, 0), slope=1, **GUIDE)
    else:
        ax.axhline(0, **GUIDE)
    if against == "residuals":
        ax.set_xscale("log")
    elif against != "qq":
        means = pd.Series(residuals).groupby(x).mean()
        ax.plot(means.index, means, **line_style(1), label="Mean")
        ax.xaxis.get_major_locator().set_params(integer=True)
    if against in ("origin", "dev"):
        _ticks(ax, triangle.table.index if against == "origin" else triangle.table.columns)
    leave_room(ax, 0.12)
    title = f"Residuals by {across.partition(' (')[0].lower()}"
    label(ax, title, across, "Scaled Pearson residual", ncols=2, loc="upper left")


def draw_distribution(
    totals: Array | None, median: float, spread: float, marks: Sequence[float], ax: Any
) -> None:
    """The draws of the total, or else a lognormal. `marks` are the reserve and a 90% interval."""
    if totals is not None:
        ax.hist(totals, min(40, len(totals)), density=True, color="0.75", label="Draws")
    elif spread > 1e-9:
        z = np.linspace(-3.5, 3.5, 200)
        x = median * np.exp(spread * z)
        density = np.exp(-(z**2) / 2) / (x * spread * math.sqrt(2 * math.pi))
        ax.fill_between(x, density, color="0.75", label="Lognormal")
    ax.axvline(marks[0], color=COLOURS[0], label="Reserve")
    ax.axvline(marks[1], **line_style(1), label="90% interval")
    ax.axvline(marks[2], **line_style(1))
    ax.set_yticks([])
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=5)
    _amounts(ax.xaxis)
    label(ax, "Distribution of the total", "Outstanding payments", "Density", loc="upper right")
