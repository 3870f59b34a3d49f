"""Plots of fitted smooths."""

from __future__ import annotations

from typing import Any

from cplm_py._arguments import flag, number, public
from cplm_py.results.smooth_plots import check_drawable, draw_smooths
from cplm_py.tools.smooths import getF, numeric_curves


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
    too_far: float = 0.1,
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
    too_far : float
        Leave a surface blank further than this from the data, as a share of its sides; 0 for never.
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
    curves = numeric_curves(fit, which)
    for curve in curves:
        check_drawable(curve)
    tables = getF(fit, which, n, None, interval, addConst, level)
    return draw_smooths(
        fit._model,
        {curve: tables[curve.name] for curve in curves},
        level=level,
        trans=trans,
        rug=flag("rug", rug),
        too_far=number("too_far", too_far, 0, 1, closed=True),
        centred=not addConst,
        ax=ax,
    )
