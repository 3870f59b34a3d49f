"""The fitted curves and surfaces of a model's smooths, with pointwise bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, number, public
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.selection import Selection, check_finite
from cplm_py.formula.smoothing.ranges import warn_if_far
from cplm_py.formula.table import as_table
from cplm_py.inference.smooths.curves import (
    Curve,
    all_curves,
    chosen_curves,
    curve_table,
    grid_of,
    warn_if_aliased,
)
from cplm_py.results.fit import Fit, model_of


def numeric_curves(fit: Any, which: Any) -> list[Curve]:
    """The curves of numeric covariates that `which` picks."""
    curves = all_curves(fit._model) if isinstance(fit, Fit) else ()
    return chosen_curves([curve for curve in curves if curve.is_numeric], which)


@public
def getF(
    fit: Any,
    which: Any = None,
    n: int = 100,
    newdata: Any = None,
    interval: str | bool = "RW",
    addConst: bool = True,
    level: float = 0.9,
) -> dict[str, pd.DataFrame]:
    """The fitted smooths on the scale of the linear predictor.

    Parameters
    ----------
    fit : fitted model
    which : str, int or list, optional
        Curves by name (``"f.x"``), term, covariate, or position from 0. By default, all.
    n : int
        Grid points along each covariate, over its range in training.
    newdata : table, optional
        The covariates' values, in place of a grid.
    interval : {"RW", "none"}
        Pointwise bands from the joint covariance of the fixed and random coefficients (Ruppert,
        Wand and Carroll, 2003), or none. A Bayesian fit's bands come from its draws.
    addConst : bool
        Add the intercept, the other smooths' means and, with ``by=``, the level's main effect. With
        ``varying=v`` the curve is the coefficient of v, and its constant is v's own term.
    level : float

    Returns
    -------
    dict of DataFrame
        For each curve: its covariates, ``fhat``, ``lo`` and ``hi``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglmm("IncPaid ~ tp(DevelopmentLag)", cp.load_data("clrd"), phi="pearson")
    >>> list(cp.getF(fit)["f.DevelopmentLag"])
    ['DevelopmentLag', 'fhat', 'lo', 'hi']
    """
    curves = numeric_curves(fit, which)
    model = model_of(fit, "getF")
    constant = flag("addConst", addConst)
    spelt = {True: "RW", False: "none", None: "none", "NONE": "none"}
    word = spelt.get(interval, interval) if isinstance(interval, str | bool | None) else interval
    kinds = ("RW", "none", *(["MCMC"] if model.solution.samples else []))
    level = number("level", level, 0, 1)
    band = None if choice("interval", word, kinds) == "none" else level
    for curve in {curve.smooth: curve for curve in curves}.values():
        warn_if_aliased(model, curve)
    if newdata is None:
        return {c.name: curve_table(model, c, grid_of(c.spline, n), constant, band) for c in curves}
    table = as_table(newdata, model.blueprint.memory.labels)
    found = {}
    for curve in curves:
        call = curve.smooth.call
        evaluator = Evaluator(table, model.blueprint.memory.copy(), replay=True)
        chosen = Selection.of(evaluator, call.covariates, {}, training=False)
        for label, value in chosen.values.items():
            check_finite(value, label, chosen.index)
        warn_if_far(chosen, {}, [curve.smooth])
        x = curve.spline.covariates(chosen.values, chosen.index)
        complete = curve_table(model, curve, x, constant, band)
        positions = np.arange(len(table))
        found[curve.name] = (
            complete.set_axis(positions[chosen.rows]).reindex(positions).set_axis(table.index)
        )
    return found
