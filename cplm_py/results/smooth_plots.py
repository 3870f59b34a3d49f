"""Plots of fitted smooths: curves with bands and a rug, maps, and effects by level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.fitting.model import Model
from cplm_py.formula.smooth_terms import distinct_rows
from cplm_py.formula.smoothing.terms import RandomSmooth, Spline
from cplm_py.formula.values import as_factor
from cplm_py.inference.smooths.curves import Curve, coefficients_of, curve_table
from cplm_py.report.plotting import (
    COLOURS,
    GUIDE,
    drawn,
    legend,
    legend_entry,
    line_style,
    literal,
    panels,
)

_RUG_MARKS = 2_000
#: The most levels that are named on an axis.
_NAMED_LEVELS = 40


def _observed(model: Model, curve: Curve) -> Array:
    """The training rows' distinct covariates; none if the model was saved without them."""
    smooth = curve.spline
    frame = model.training and model.training.frame
    if not frame:
        return np.empty((0, len(smooth.call.covariates)))
    x = smooth.covariates(frame.values, frame.index)
    if by := smooth.call.by:
        x = x[as_factor(frame.values[by]).recoded(smooth.levels).codes == curve.level]
    return x[distinct_rows(x)[0]]


def _far(grid: Array, data: Array, limits: Array, too_far: float) -> Any:
    """The grid's points with no data within this distance, where the map is a unit square."""
    from scipy.spatial import KDTree

    if not len(data) or not too_far:
        return np.zeros(len(grid), dtype=bool)
    sides = np.ptp(limits, axis=0)
    return KDTree(data / sides).query(grid / sides)[0] > too_far


def _height_label(curves: Sequence[Curve], transformed: bool) -> str:
    curve = curves[0]
    smooth = curve.smooth
    name = f"f({', '.join(smooth.call.covariates)})"
    if isinstance(smooth, Spline | RandomSmooth):
        name = curve.stem if len(curves) == 1 else curve.spline.stem
    scale = "transformed" if transformed else "on the link scale"
    if curve.prefix:
        scale = f"{scale}, {curve.predictor} part"
    return literal(
        f"Coefficient of {smooth.call.varying}, {scale}"
        if smooth.call.varying and curve.is_numeric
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
        ax.plot(*rug.T, ".", color="black", markersize=1.5, alpha=0.3, label="Data")
        ax.legend(fontsize="small", loc="upper right")
    first, second = map(literal, curve.smooth.call.covariates)
    ax.set(xlabel=first, ylabel=second, title=literal(curve.name))


def level_table(model: Model, curve: Curve, level: float) -> pd.DataFrame:
    """As `curve_table`, for a smooth of one factor: a row for each of its levels."""
    smooth = curve.smooth
    if isinstance(smooth, Spline):
        (names,) = smooth.regions.values()
        x = np.arange(len(names), dtype=float)[:, None]
        return curve_table(model, curve, x, False, level).iloc[:, 1:].set_axis(list(names))
    effects = coefficients_of(model, curve.columns, curve.blocks)
    low, high = model.solution.band_of(model, effects, level)
    columns = {"fhat": model.solution.estimate_of(model, effects), "lo": low, "hi": high}
    return pd.DataFrame(columns, list(model.random_designs[curve.blocks[0]].levels))


def _draw_levels(ax: Any, curve: Curve, table: pd.DataFrame, level: float) -> None:
    table = table.sort_values("fhat")
    name = literal(":".join(curve.smooth.call.covariates))
    if len(table) <= _NAMED_LEVELS:
        x = np.arange(len(table), dtype=float)
        ax.set_xticks(x, list(map(literal, table.index)), rotation=90, fontsize="small")
        ax.set_xlabel(name)
    else:
        x = special.ndtri((np.arange(len(table)) + 0.5) / len(table))
        ax.set_xlabel(f"Normal quantiles of the {len(table):,} levels of {name}")
    band = f"{100 * level:g}% interval"
    ax.vlines(x, table["lo"], table["hi"], COLOURS[0], alpha=0.35, label=band)
    ax.plot(x, table["fhat"], ".", color=COLOURS[0], label="Estimate")
    ax.legend(fontsize="small")


def check_drawable(curve: Curve) -> None:
    """Refuse a smooth that has too many covariates for one panel."""
    call = curve.smooth.call
    if not is_drawable(curve):
        raise ArgumentError(
            f"{call.label} has over {'two covariates' if curve.is_numeric else 'one covariate'}, "
            "so it cannot be drawn. Use getF() or predict()."
        )


def is_drawable(curve: Curve) -> bool:
    """Whether one panel can show it."""
    count = len(curve.smooth.call.covariates)
    return isinstance(curve.smooth, RandomSmooth) or count <= 1 + curve.is_numeric


def draw_smooths(
    model: Model,
    tables: Mapping[Curve, pd.DataFrame],
    *,
    level: float,
    trans: Any,
    rug: bool,
    too_far: float,
    centred: bool,
    ax: Any,
) -> Any:
    """A panel for each term's curves, and one for each surface or factor, from their tables."""
    if trans is not None and not callable(trans):
        raise ArgumentError("trans must be a function, such as np.exp.")
    grouped: dict[object, list[Curve]] = {}
    for curve in tables:
        call = curve.smooth.call
        is_line = curve.is_numeric and len(call.covariates) == 1
        grouped.setdefault((curve.predictor, call.label) if is_line else curve, []).append(curve)
    axes = panels(ax, len(grouped))
    for one, curves in zip(axes, grouped.values(), strict=True):
        label = _height_label(curves, trans is not None)
        for curve in curves:
            table = tables[curve].copy()
            count = len(curve.smooth.call.covariates) if curve.is_numeric else 0
            if trans is not None:
                table.iloc[:, count:] = _transformed(trans, table.iloc[:, count:].to_numpy())
            if not count:
                _draw_levels(one, curve, table, level)
                continue
            data = _observed(model, curve)
            marks = data[:: -(-len(data) // _RUG_MARKS) or 1] if rug else data[:0]
            if count == 1:
                _draw_curve(one, curve, table, marks, level)
            else:
                far = _far(table.iloc[:, :2].to_numpy(), data, curve.spline.limits, too_far)
                table.loc[far, "fhat"] = np.nan
                _draw_surface(one, curve, table, marks, label)
        if count < 2:
            one.set_ylabel(label)
            if centred and trans is None:
                one.axhline(0, zorder=0, **GUIDE)
    return drawn(axes)
