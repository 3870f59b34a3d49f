"""Plots of fitted smooths."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import flag, public
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.fitting.model import Model
from cplm_py.formula.blueprint import smooth_covariates
from cplm_py.formula.smooth_terms import Smooth
from cplm_py.formula.values import as_factor
from cplm_py.report.plotting import drawn, legend, legend_entry, line_style, literal, panels
from cplm_py.tools.smooths import Curve, chosen_curves, getF

_RUG_MARKS = 2_000


def _observed(model: Model, curve: Curve) -> Array:
    """Some of the training rows' covariates; none if the model was saved without them."""
    call = curve.smooth.call
    frame = model.training and model.training.frame
    if not frame:
        return np.empty((0, len(call.covariates)))
    x = smooth_covariates(call, frame.values)
    if call.by:
        x = x[as_factor(frame.values[call.by]).recoded(curve.smooth.levels).codes == curve.level]
    x = np.unique(x, axis=0)
    return x[:: -(-len(x) // _RUG_MARKS)]


def _height_label(smooth: Smooth, transformed: bool) -> str:
    name = f"f({', '.join(smooth.call.covariates)})"
    scale = "transformed" if transformed else "on the link scale"
    return literal(
        f"Coefficient of {smooth.call.varying}, {scale}"
        if smooth.call.varying
        else f"{name}, {scale}"
    )


def _transformed(trans: Any, heights: Array) -> Array:
    values = np.asarray(trans(heights))
    if values.shape != heights.shape or values.dtype.kind not in "fiu":
        raise ArgumentError("trans must give one number for each that it is given, as np.exp does.")
    return values


def _draw_curve(ax: Any, curve: Curve, table: pd.DataFrame, rug: Array, level: float) -> None:
    smooth = curve.smooth
    x = table.iloc[:, 0]
    style = line_style(curve.level)
    label = f"{smooth.call.by} = {smooth.levels[curve.level]}" if smooth.levels else "Estimate"
    ax.plot(x, table["fhat"], label=legend_entry(label), **style)
    if "lo" in table:
        band = None if smooth.levels else f"{100 * level:g}% band"
        ax.fill_between(
            x, table["lo"], table["hi"], color=style["color"], alpha=0.18, linewidth=0, label=band
        )
    if len(rug):
        ax.vlines(
            rug[:, 0], 0, 0.025, style["color"], linewidth=0.5, transform=ax.get_xaxis_transform()
        )
    ax.set_xlabel(literal(smooth.call.covariates[0]))
    if len(smooth.levels) <= 14:
        title = f"With {100 * level:g}% bands" if smooth.levels and "lo" in table else None
        legend(ax, fontsize="small", title=title, title_fontsize="small")


def _draw_surface(ax: Any, curve: Curve, table: pd.DataFrame, rug: Array, label: str) -> None:
    side = round(len(table) ** 0.5)
    x, y, height = (table.iloc[:, j].to_numpy().reshape(side, side) for j in range(3))
    ax.figure.colorbar(ax.contourf(x, y, height, 14, cmap="viridis"), ax=ax, label=label)
    if len(rug):
        ax.plot(*rug.T, ".", color="black", markersize=2, alpha=0.5, label="Data")
        ax.legend(fontsize="small", loc="upper right")
    first, second = map(literal, curve.smooth.call.covariates)
    ax.set(xlabel=first, ylabel=second, title=literal(curve.name))


@public
def plotF(
    fit: Any,
    which: Any = None,
    n: int = 100,
    interval: str | bool = "RW",
    addConst: bool = True,
    level: float = 0.9,
    *,
    trans: Any = None,
    rug: bool = True,
    ax: Any = None,
) -> Any:
    """Draw the fitted smooths: a panel for each term's curves, and one for each surface.

    Parameters
    ----------
    fit, which, n, interval, addConst, level
        As in `getF`. A surface is drawn as contours, with no band.
    trans : function, optional
        Applied to the curves and their bands, such as ``np.exp``.
    rug : bool
        Mark the covariates' values in the training rows.
    ax : matplotlib axes, or a list of them, optional

    Returns
    -------
    The axes; an array of them if there are several.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglmm("IncPaid ~ tp(DevelopmentLag)", cp.load_data("clrd"), phi="pearson")
    >>> cp.plotF(fit, rug=False).get_xlabel()
    'DevelopmentLag'
    """
    if trans is not None and not callable(trans):
        raise ArgumentError("trans must be a function, such as np.exp.")
    grouped: dict[str, list[Curve]] = {}
    for curve in chosen_curves(fit, which):
        call = curve.smooth.call
        if len(call.covariates) > 2:
            raise ArgumentError(
                f"{call.label} has over two covariates, so it cannot be drawn. Use getF()."
            )
        panel = f"{curve.part} {call.label}" if len(call.covariates) == 1 else curve.name
        grouped.setdefault(panel, []).append(curve)
    tables = getF(fit, which, n, None, interval, addConst, level)
    marked = flag("rug", rug)
    axes = panels(ax, len(grouped))
    for one, curves in zip(axes, grouped.values(), strict=True):
        for curve in curves:
            table = tables[curve.name]
            count = len(curve.smooth.call.covariates)
            if trans is not None:
                table.iloc[:, count:] = _transformed(trans, table.iloc[:, count:].to_numpy())
            marks = _observed(fit._model, curve) if marked else np.empty((0, count))
            label = _height_label(curve.smooth, trans is not None)
            if curve.part != fit._model.mean_name:
                label = f"{label}, {curve.part} part"
            if count == 2:
                _draw_surface(one, curve, table, marks, label)
            else:
                _draw_curve(one, curve, table, marks, level)
                one.set_ylabel(label)
    return drawn(axes)
