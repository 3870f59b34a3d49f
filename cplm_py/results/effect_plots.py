"""Plots of random effects and of smooths."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, number
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.fitting.model import Model
from cplm_py.inference.effects import effects_of, variances_of
from cplm_py.report.plotting import COLOURS, GUIDE, drawn, literal, panels

#: Levels are named up to the first count, and thinned evenly by rank to the second.
_NAMED, _DRAWN = 40, 400


def _caterpillar(ax: Any, effects: pd.Series, margins: Array, group: str, level: float) -> None:
    ranks = np.unique(np.linspace(0, len(effects) - 1, _DRAWN).round().astype(int))
    order = np.argsort(effects.to_numpy(), kind="stable")[ranks]
    centres = effects.to_numpy()[order]
    margins = margins[order]
    named = len(effects) <= _NAMED
    ax.axvline(0, **GUIDE)
    style = {"color": COLOURS[5], "linewidth": 1.5 if named else 0.6}
    ax.hlines(
        ranks + 1, centres - margins, centres + margins, label=f"{100 * level:g}% interval", **style
    )
    ax.plot(
        centres, ranks + 1, "o", color=COLOURS[0], markersize=4 if named else 1.5, label="Estimate"
    )
    if named:
        ax.set_yticks(
            ranks + 1, map(literal, effects.index[order]), fontsize=9 if len(ranks) < 20 else 6
        )
    ax.set(
        xlabel=f"Effect: {literal(effects.name)}",
        ylabel=literal(group) + ("" if named else ", by rank"),
    )
    ax.legend(loc="lower right", fontsize="small")


def _paths(ax: Any, model: Model, block: int, group: str, level: float) -> None:
    design = model.random_designs[block]
    assert design.term is not None
    label = design.term.effects.labels[0]
    effects = effects_of(model, block)
    times = np.arange(effects.shape[1])
    ax.axhline(0, **GUIDE)
    if len(effects) == 1:
        margins = special.ndtri((1 + level) / 2) * np.sqrt(variances_of(model, block)[0])
        band = {"color": COLOURS[5], "alpha": 0.4, "label": f"{100 * level:g}% interval"}
        ax.fill_between(times, effects[0] - margins, effects[0] + margins, **band)
        ax.legend(fontsize="small")
    shown = effects[:: -(-len(effects) // _NAMED)]
    ax.plot(times, shown.T, color=COLOURS[0], alpha=max(0.35, 1 / len(shown)), linewidth=1)
    ticks = times[:: -(-len(times) // 8)]
    ax.set_xticks(ticks, [literal(design.effects[t].removeprefix(label)) for t in ticks])
    some = f" ({len(shown)} of {len(effects):,})" if len(shown) < len(effects) else ""
    ax.set(xlabel=literal(label), ylabel=f"Effect of each {literal(group)}{some}")


def plot_ranef(model: Model, which: Any, level: float, ax: Any) -> Any:
    """`EffectsFit.plot_ranef`."""
    groups = {
        name: blocks
        for name, blocks in model.groups.items()
        if model.random_designs[blocks[0]].structure != "scalar"
    }
    if not groups:
        raise ArgumentError("The model has no grouping factor. Draw its smooths with plotF().")
    names = groups if which is None else [which] if np.ndim(which) == 0 else which
    level = number("level", level, 0, 1)
    shown = [
        (name, i, j)
        for name in names
        for i in groups[choice("which", name, groups)]
        for j in range(model.effects[i].shape[1])
    ]
    if not shown:
        raise ArgumentError("which must name at least one group.")
    axes = panels(ax, len(shown))
    for one, (name, i, j) in zip(axes, shown, strict=True):
        design = model.random_designs[i]
        if design.structure == "ar1":
            _paths(one, model, i, name, level)
            continue
        effects = pd.Series(model.effects[i][:, j], design.levels, name=design.effects[j])
        margins = special.ndtri((1 + level) / 2) * np.sqrt(variances_of(model, i)[:, j])
        _caterpillar(one, effects, margins, name, level)
    return drawn(axes)
