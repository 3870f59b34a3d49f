"""Plots of a fit of two counts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, generator
from cplm_py._errors import ArgumentError
from cplm_py._types import Seed
from cplm_py.families.residuals import quantile_residuals
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.model import Model
from cplm_py.models.bivreg.families.base import Bivariate
from cplm_py.models.bivreg.families.quantities import distinct_predictors
from cplm_py.models.bivreg.notes import merged_rows
from cplm_py.models.bivreg.tables import frequencies
from cplm_py.report.plotting import (
    COLOURS,
    GUIDE,
    MARKERS,
    drawn,
    legend,
    legend_entry,
    literal,
    panels,
)

PANELS = ("frequencies", "qq", "first", "second")
#: The least residual at which the heat map's colour is full, and the most points of a Q-Q plot.
_FULL_COLOUR, _POINTS = 4.0, 20_000


def _short(x: float) -> str:
    if abs(x) >= 9.95 or x == round(x):
        return f"{x:.0f}"
    return "<0.1" if 0 < x < 0.05 else f"{x:.1f}"


def _label_classes(axis: Any, labels: Sequence[str], name: str) -> None:
    step = len(labels) // 15 + 1
    slanted = axis.axis_name == "x" and sum(map(len, labels[::step])) > 32
    axis.set_ticks(range(0, len(labels), step), labels[::step], rotation=45 * slanted)
    axis.set_label_text(literal(name))


def _heat_map(ax: Any, table: pd.DataFrame) -> None:
    observed, expected, residual = (table[name].unstack() for name in table.columns)
    full = max(_FULL_COLOUR, float(table["residual"].abs().clip(upper=1e3).quantile(0.85)))
    shades = np.clip(residual.to_numpy(), -2 * full, 2 * full)
    image = ax.imshow(shades, cmap="RdBu_r", vmin=-full, vmax=full, origin="lower", aspect="auto")
    label = "(observed - expected) / \N{SQUARE ROOT}expected"
    ax.figure.colorbar(image, ax=ax, extend="both", label=label)
    size = min(9, 75 / max(shades.shape))
    for (i, j), shade in np.ndenumerate(shades) if size >= 5 else ():
        text = f"{_short(observed.iat[i, j])}\n({_short(expected.iat[i, j])})"
        colour = "white" if abs(shade) > 0.65 * full else "black"
        ax.text(j, i, text, ha="center", va="center", fontsize=size, color=colour)
    _label_classes(ax.yaxis, list(observed.index), observed.index.name)
    _label_classes(ax.xaxis, list(observed.columns), observed.columns.name)
    ax.set_title("Observed (expected) joint frequencies")


def _margin(ax: Any, table: pd.DataFrame, which: int) -> None:
    totals = table.groupby(level=which, observed=False).sum()
    places = np.arange(len(totals))
    ax.bar(places, totals["observed"], color=COLOURS[5], label="Observed")
    ax.plot(places, totals["expected"], "o-", color=COLOURS[1], label="Expected")
    if totals["observed"].max() > 30 * totals["observed"].min():
        ax.set_yscale("symlog", linthresh=1)
    _label_classes(ax.xaxis, list(totals.index), totals.index.name)
    ax.set(ylabel="Frequency", title=f"Frequencies of {literal(totals.index.name)}")
    ax.set_ylim(bottom=0)
    ax.legend()


def _quantile_plot(ax: Any, model: Model, rng: np.random.Generator) -> None:
    block = merged_rows(model.rows("A plot"))
    # A row stands for as many points as its weight: a systematic sample, if they are too many.
    ends = np.cumsum(block.frequencies)
    size = max(min(round(ends[-1]), _POINTS), 1)
    chosen = block.take(np.searchsorted(ends, (np.arange(size) + 0.5) * ends[-1] / size))
    every = model.solution_as(FixedSolution).estimate.predictors(chosen)
    eta, positions, codes = distinct_predictors(every, *chosen.rows.y.T)
    below, at, above = (
        x[codes] for x in model.family_as(Bivariate).tails(chosen.rows.take(positions), eta)
    )
    scores = np.sort(quantile_residuals(below, at, above, rng), axis=0)
    normal = special.ndtri((np.arange(size) + 0.5) / size)
    for j, name in enumerate(model.responses):
        style = {"color": COLOURS[j], "markersize": 2.5, "rasterized": True}
        ax.plot(normal, scores[:, j], MARKERS[j], label=legend_entry(name), **style)
    ax.axline((0, 0), slope=1, label="If the margin is right", **GUIDE)
    ax.set(xlabel="Normal quantile", ylabel="Quantile residual", title="Normal Q-Q")
    legend(ax, markerscale=2)


def plot_pair(
    model: Model, which: str | Sequence[str] | None, ax: Any, seed: Seed, max_count: Any
) -> Any:
    """`BivReg.plot`."""
    if which is None:
        which = PANELS if ax is None else PANELS[: np.size(np.array(ax, dtype=object))]
    names = [
        choice("which", x, PANELS) for x in (which if isinstance(which, list | tuple) else [which])
    ]
    if not names:
        raise ArgumentError("which names no panel.")
    table = frequencies(model, max_count)
    rng = generator(seed)
    axes = panels(ax, len(names), size=(6.4, 5.0))
    for name, one in zip(names, axes, strict=True):
        if name == "frequencies":
            _heat_map(one, table)
        elif name == "qq":
            _quantile_plot(one, model, rng)
        else:
            _margin(one, table, PANELS.index(name) - 2)
    return drawn(axes)
