"""Tables that can draw themselves, and the Lorenz curves of a Gini result."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import public
from cplm_py.report.plotting import (
    GUIDE,
    MARKERS,
    legend,
    legend_entry,
    line_style,
    literal,
    panels,
)

_NOT_PREDICTIONS = ("n", "exposure", "observed", "se", "ratio")
_MOST_TICKS = 25
_LONGEST_TICK = 22
_Z = 1.959964


class Chart(pd.DataFrame):
    """The numbers behind a chart: a frame whose `plot` draws that chart.

    Frames that are derived from it are plain ones.
    """

    _metadata = ["_draw"]  # noqa: RUF012 (pandas reads this list)
    _draw: Callable[[pd.DataFrame, Any], None]

    @classmethod
    def _of(cls, table: pd.DataFrame, draw: Callable[..., None], **labels: Any) -> Chart:
        chart = cls(table)
        chart._draw = functools.partial(draw, **labels)
        return chart

    @public
    def plot(self, ax: Any = None) -> Any:
        """Draw the chart on `ax`, or on a new figure, and return the axes."""
        (axes,) = panels(ax, 1, size=(6.0, 4.2))
        self._draw(self, axes)
        return axes


def label(ax: Any, title: str, across: str, up: str, **placing: Any) -> None:
    """Give a panel its title, the names of its axes, and its legend."""
    ax.set(title=literal(title), xlabel=literal(across), ylabel=literal(up))
    legend(ax, fontsize="small", **placing)


def leave_room(ax: Any, share: float) -> None:
    """Add a share of the axes' height above what is drawn, for the legend."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + share * (high - low))


def _name_ticks(ax: Any, x: Any, labels: pd.Index) -> None:
    every = slice(None, None, -(-len(x) // _MOST_TICKS))
    texts = map(str, labels[every])
    names = [literal(t if len(t) <= _LONGEST_TICK else f"{t[: _LONGEST_TICK - 1]}…") for t in texts]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 45 else {}
    ax.set_xticks(x[every], names, **slant)
    ax.set_xlim(x[0] - 0.5, x[-1] + 0.5)


def _binned(table: pd.DataFrame, ax: Any, title: str, across: str, up: str, share: bool) -> None:
    levels = table.index.dtype.kind not in "iuf"
    x = np.arange(len(table)) if levels else table.index.to_numpy()
    mean = table["observed"].to_numpy()
    margin = _Z * np.nan_to_num(table["se"].to_numpy())
    low = np.maximum(mean - margin, 0.0) if (mean >= 0).all() else mean - margin
    high = np.minimum(mean + margin, 1.0) if share else mean + margin
    bars = {"fmt": "o", "color": "black", "ecolor": "0.55", "markersize": 4, "capsize": 2}
    reach = np.abs([mean - low, high - mean])
    ax.errorbar(x, mean, reach, **bars, label="Observed, with 95% interval")
    predictions = [name for name in table if name not in _NOT_PREDICTIONS]
    for i, name in enumerate(predictions):
        style = line_style(i) | ({"linestyle": "none"} if levels else {})
        marker = {"marker": MARKERS[(i + 1) % len(MARKERS)], "markersize": 7 if levels else 5}
        shown = "Predicted" if name == "predicted" else legend_entry(name)
        ax.plot(x, table[name].to_numpy(), **style, **marker, fillstyle="none", label=shown)
    if levels or table.index.name == "bin":
        _name_ticks(ax, x, table.index)
    leave_room(ax, 0.06 * (1 + len(predictions)))
    if share:
        ax.set_yticks(
            [
                y
                for y in ax.get_yticks()
                if max(ax.get_ylim()[0], 0) <= y <= min(ax.get_ylim()[1], 1 + 1e-9)
            ]
        )
    label(ax, title, across, up)


def binned_chart(
    table: pd.DataFrame, title: str, across: str, up: str, share: bool = False
) -> Chart:
    """Observed means with their intervals, and predicted ones, bin by bin."""
    return Chart._of(table, _binned, title=title, across=across, up=up, share=share)


def _exposure_bars(ax: Any, x: Any, exposure: Any, width: Any = 0.8) -> None:
    """Bars behind what is drawn, in the lowest third of the panel, with a scale on the right."""
    if not (exposure > 0).any():
        return
    bars = ax.twinx()
    bars.bar(x, exposure, width, color="0.85")
    bars.set_ylim(0, 3 * exposure.max())
    bars.set_yticks([y for y in bars.get_yticks() if y <= 1.3 * exposure.max()])
    bars.set_ylabel("Exposure (bars)", loc="bottom")
    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)


def _with_exposure(table: pd.DataFrame, ax: Any, up: str, ordered: bool) -> None:
    x = np.arange(len(table))
    means = table[["observed", "se", "predicted"]].set_axis(x if ordered else x.astype(str))
    _binned(means, ax, "Actual against expected", str(table.index.name), up, False)
    _name_ticks(ax, x, table.index)
    _exposure_bars(ax, x, table["exposure"].to_numpy())


def exposure_chart(table: pd.DataFrame, up: str, ordered: bool) -> Chart:
    """As `binned_chart`, over bars of exposure. A line joins `ordered` bins."""
    return Chart._of(table, _with_exposure, up=up, ordered=ordered)


def draw_relativities(table: pd.DataFrame, ax: Any) -> None:
    """One variable's table of a tariff: a line or a point for each model, and their product."""
    levels = table.index.dtype.kind != "f"
    x = np.arange(len(table)) if levels else table.index.to_numpy()
    for i, name in enumerate(["relativity", *table.columns[:-3]]):
        points = {"linestyle": "none", "marker": MARKERS[i % len(MARKERS)]} if levels else {}
        weight = {"linewidth": 1.1, "fillstyle": "none"} if i else {"linewidth": 2.2}
        shown = literal(name) if i else "Tariff"
        ax.plot(x, table[name].to_numpy(), **line_style(i) | points | weight, label=shown)
    ax.axhline(1, **GUIDE)
    leave_room(ax, 0.15)
    label(ax, "", str(table.index.name), "Relativity", ncols=3, loc="upper center")
    exposure = table["exposure"].to_numpy()
    if levels:
        _name_ticks(ax, x, table.index)
        _exposure_bars(ax, x, exposure)
    elif len(x) <= 30 or (len(x) <= 100 and np.allclose(np.diff(x, 2), 0)):
        step = np.diff(x).min() if len(x) > 1 else 1.0
        _exposure_bars(ax, x, exposure, 0.8 * max(step, np.ptp(x) / 100))
    else:
        sums, edges = np.histogram(x, 30, weights=np.nan_to_num(exposure))
        _exposure_bars(ax, (edges[1:] + edges[:-1]) / 2, sums, 0.8 * np.diff(edges))


def _profile(table: pd.DataFrame, ax: Any, best: float, cutoff: float, level: float) -> None:
    ax.plot(
        table.index, table["logLik"], **line_style(0), marker="o", markersize=3, label="Profile"
    )
    ax.axhline(
        cutoff, **line_style(1), linewidth=1, label=f"Limit of the {100 * level:g}% interval"
    )
    ax.axvline(best, **GUIDE, label=f"Estimate, {best:.4f}")
    ax.ticklabel_format(useOffset=False, style="plain")
    label(ax, "Profile likelihood of the index", "Index p", "Log-likelihood")


def profile_chart(table: pd.DataFrame, best: float, cutoff: float, level: float) -> Chart:
    """The log-likelihood against p, with the estimate and the height that bounds its interval."""
    return Chart._of(table, _profile, best=best, cutoff=cutoff, level=level)
