"""Plots of the law of `freqsev`'s two random effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.fitting.model import Model
from cplm_py.models.freqsev.estimates import effects_law, positive
from cplm_py.models.freqsev.family import CountAndCost
from cplm_py.report.plotting import drawn, line_style, panels

_LABELS = ("Frequency effect $U_1$", "Rate effect $U_2$ (higher is cheaper)")
#: The share of policies inside each contour.
_SHARES = (0.95, 0.9, 0.75, 0.5, 0.25, 0.1)


def _grid(model: Model, which: int, tail: float, points: int) -> Array:
    """Midpoints of equal cells that span one effect's law, in the units of V = c U."""
    low, high = effects_law(model).marginal_quantile(which, np.array([tail / 10, 1 - tail]))
    low = 0.0 if low < 0.2 * high else low
    return np.asarray(low + (np.arange(points) + 0.5) * (high - low) / points)


def _margin(model: Model, ax: Any, which: int) -> None:
    law = effects_law(model)
    rate = (positive(model, "c1"), positive(model, "c2"))[which]
    v = _grid(model, which, 0.005, 400)
    density = rate * law.marginal_density(which, v)
    ax.plot(
        v / rate,
        density,
        **line_style(0),
        label=f"Fitted, J = {model.family_as(CountAndCost).degree}",
    )
    if model.family_as(CountAndCost).degree:
        mean, square = (law.moment(*np.eye(2)[which] * power) for power in (1, 2))
        scale = square / mean - mean
        gamma = replace(law, alpha=(mean / scale,) * 2, coefficients=np.ones((1, 1)))
        matched = rate / scale * gamma.marginal_density(0, v / scale)
        ax.plot(v / rate, matched, **line_style(1), label="Gamma, same mean and variance")
    ax.set(xlabel=_LABELS[which], ylabel="Density", title=f"Density of $U_{which + 1}$")
    # A shape below 1 has a pole at zero, which would flatten the rest.
    ax.set_ylim(0, 1.35 * density[4 * (law.alpha[which] < 1) :].max())
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.legend(fontsize="small", loc="upper right")


def _contour(model: Model, ax: Any) -> None:
    from matplotlib import colormaps

    first, second = (_grid(model, which, 0.004, 300) for which in (0, 1))
    density = effects_law(model).density(first[None], second[:, None])
    ranked = np.sort(density, axis=None)[::-1]
    # Count from outside, since a pole at zero is inside every contour but beyond the grid's sums.
    cell = (first[1] - first[0]) * (second[1] - second[0])
    inside = 0.991 - np.cumsum(ranked[::-1])[::-1] * cell
    levels, places = np.unique(np.interp(_SHARES, inside, ranked), return_index=True)
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(levels)))
    ax.contour(
        first / positive(model, "c1"),
        second / positive(model, "c2"),
        density,
        levels,
        colors=colours,
        linewidths=1.2,
    )
    for place, colour in zip(places[::-1], colours[::-1], strict=True):
        ax.plot([], [], color=colour, label=f"{_SHARES[place]:.0%}")
    shown = density >= levels[0]
    for v, rate, axis, limit in (
        (first, positive(model, "c1"), 0, ax.set_xlim),
        (second, positive(model, "c2"), 1, ax.set_ylim),
    ):
        low, high = v[shown.any(axis=axis)][[0, -1]] / rate
        limit(max(0, low - 0.1 * (high - low)), high + 0.3 * (high - low))
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.set(xlabel=_LABELS[0], ylabel=_LABELS[1], title="Joint density")
    ax.legend(title="Policies inside", fontsize="small", title_fontsize="small", loc="upper right")


def plot_effects(model: Model, names: Sequence[str], ax: Any) -> Any:
    """Draw the panels named "u1", "u2" and "contour"."""
    if not all(0 < rate < np.inf for rate in (positive(model, "c1"), positive(model, "c2"))):
        raise ArgumentError("c1 or c2 is beyond the range of numbers. Centre the covariates.")
    axes = panels(ax, len(names), 3, (4.4, 3.8))
    for name, one in zip(names, axes, strict=True):
        if name == "contour":
            _contour(model, one)
        else:
            _margin(model, one, int(name == "u2"))
    return drawn(axes)
