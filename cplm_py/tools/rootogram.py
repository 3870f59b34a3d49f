"""Plots of observed against expected frequencies of counts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cplm_py._arguments import choice, public, whole
from cplm_py._types import Array
from cplm_py.fitting.model import Model
from cplm_py.report.plotting import COLOURS, literal, panels
from cplm_py.results.fit import Fit
from cplm_py.tools.frequencies import (
    count_model,
    expected_frequencies,
    observed_frequencies,
    sampled_counts,
)

_MOST_BARS = 100


def _bars(model: Model, top: int | None) -> tuple[Array, int]:
    """The least count of each bar and of the rest beyond them, and the bars' width."""
    if top is None:
        counts, shares = sampled_counts(model)
        usual = counts[np.argmax(shares.cumsum() >= 0.995)]
        top = int(max(usual, min(counts[-1] + 1, 20)))
    width = math.ceil((top + 1) / _MOST_BARS)
    return np.arange(0.0, top + width + 1, width), width


@public
def rootogram(
    fit: Fit, *, style: str = "hanging", scale: str = "sqrt", max: int | None = None, ax: Any = None
) -> Any:
    """Draw observed against expected frequencies of each count (Kleiber and Zeileis, 2016).

    Parameters
    ----------
    fit : fitted count model
        A mixed model's frequencies are given its estimated effects.
    style : {"hanging", "standing", "suspended"}
        The observed bars hang from the expected curve, so that one that crosses the axis marks
        a count that the model expects too seldom; or they stand; or they show the difference.
    scale : {"sqrt", "raw"}
    max : int, optional
        The largest count shown; by default, enough for 99.5% of the rows. Beyond 100 counts, each
        bar holds several.
    ax : matplotlib axes, optional

    Returns
    -------
    matplotlib axes

    Examples
    --------
    >>> import cplm_py as cp
    >>> cp.rootogram(cp.glm_nb("mdvis ~ xage", cp.load_data("RandHIE"))).get_xlabel()
    'mdvis'
    """
    model = count_model(fit, "rootogram")
    style = choice("style", style, ("hanging", "standing", "suspended"))
    power = 0.5 if choice("scale", scale, ("sqrt", "raw")) == "sqrt" else 1.0
    breaks, width = _bars(model, None if max is None else whole("max", max, 1, 1e15))
    observed, expected = (
        f(model, breaks)[:-1] ** power for f in (observed_frequencies, expected_frequencies)
    )
    first = int(
        width == 1 and observed[0] == expected[0] == 0
    )  # a truncated law has no bar at zero
    x, observed, expected = (y[first:] for y in (breaks[:-1] + (width - 1) / 2, observed, expected))
    (axes,) = panels(ax, 1, size=(6.0, 4.0))
    axes.bar(
        x,
        expected - observed if style == "suspended" else observed,
        0.9 * width,
        expected - observed if style == "hanging" else 0.0,
        color="0.8",
        edgecolor="0.4",
        linewidth=0.5,
        label="Expected less observed" if style == "suspended" else "Observed",
    )
    axes.plot(x, expected, color=COLOURS[1], marker="o", markersize=3.5, label="Expected")
    axes.axhline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = style == "standing"
    axes.locator_params(axis="x", integer=True)
    unit = f" (in classes of {width:,})" if width > 1 else ""
    axes.set_xlabel(literal(model.responses[0]) + unit)
    axes.set_ylabel("Square root of the frequency" if power < 1 else "Frequency")
    axes.legend(frameon=False)
    return axes
