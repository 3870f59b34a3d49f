"""Whether a smooth's basis is large enough, from the pattern that is left in the residuals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import generator, public, whole
from cplm_py._errors import ArgumentError, listing
from cplm_py._types import Array, IntArray, Seed
from cplm_py.families.residuals import row_residuals
from cplm_py.fitting.model import Model
from cplm_py.formula.values import as_factor
from cplm_py.inference.smooths.curves import Curve, all_curves
from cplm_py.inference.smooths.summary import effective_df
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import model_of

_MOST_ROWS = 5_000
_NEIGHBOURS = 3
#: A curve that uses this share of its columns may want more.
_NEARLY_FULL = 0.8


def _neighbours(x: Array) -> tuple[IntArray, IntArray]:
    """Pairs of rows that are next to each other in the covariates."""
    from scipy.spatial import KDTree

    if x.shape[1] == 1:
        order = np.argsort(x[:, 0], kind="stable")
        return order[:-1], order[1:]
    scaled = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    count = min(_NEIGHBOURS + 1, len(x))
    nearest = KDTree(scaled).query(scaled, count)[1].ravel()
    own = np.repeat(np.arange(len(x)), count)
    return own[own != nearest], nearest[own != nearest]


def _index(
    model: Model, curve: Curve, residuals: Array, nsim: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Neighbours' variance over that of all the residuals, and its permutation p-value."""
    frame = model.frame("gam_check()")
    smooth = curve.spline
    rows = np.arange(len(frame))
    if by := smooth.call.by:
        rows = rows[as_factor(frame.values[by]).recoded(smooth.levels).codes == curve.level]
    if len(rows) < 3:
        return math.nan, math.nan
    rows = rng.permutation(rows)[:_MOST_ROWS]  # ties then stand in no special order
    a, b = _neighbours(smooth.covariates(frame.values, frame.index)[rows])
    own = residuals[rows]
    orders = [own, *(rng.permutation(own) for _ in range(nsim))]
    seen, *shuffled = (np.mean((x[a] - x[b]) ** 2) / 2 for x in orders)
    return float(seen / own.var(ddof=1)), (1 + int(np.sum(np.array(shuffled) <= seen))) / (1 + nsim)


@public
def gam_check(fit: Any, *, nsim: int = 400, seed: Seed = 0) -> pd.DataFrame:
    """Tell whether each smooth's k is too small, as mgcv's ``k.check`` (Wood, 2017, section 5.9).

    Residuals that are more alike between neighbours than at random show a pattern that the curve
    missed. If its degrees of freedom are also near their limit, double k and fit again.

    Parameters
    ----------
    fit : GAM
    nsim : int
        Permutations of the residuals, of which at most 5,000 are drawn.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        For each smooth: ``k'``, the most degrees of freedom that it could have; ``edf``;
        ``k-index``, which is about 1 if no pattern is left; ``p-value``; and ``too small``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.gam("mdvis ~ s(xage)", cp.load_data("RandHIE"), family="nb")
    >>> list(cp.gam_check(fit))
    ["k'", 'edf', 'k-index', 'p-value', 'too small']
    """
    model = model_of(fit, "gam_check")
    curves = list(all_curves(model))
    if model.conventions.errors != "penalised" or not curves:
        raise ArgumentError("gam_check() needs a model from gam() that has a smooth.")
    count = whole("nsim", nsim, 20, 100_000)
    rng = generator(seed)
    eta = model.predictors(model.frame("gam_check()"))
    kind = "deviance" if model.one_part else "pearson"
    residuals = row_residuals(model.family, model.rows("gam_check()").block.rows, eta, kind)
    edf = effective_df(model)
    sizes = [len(c.columns) + sum(model.effects[i].size for i in c.blocks) for c in curves]
    tests = [
        _index(model, c, residuals, count, rng) if c.is_numeric else (math.nan, math.nan)
        for c in curves
    ]
    index, p = np.transpose(tests)
    table = pd.DataFrame({"k'": sizes, "edf": edf, "k-index": index, "p-value": p}, edf.index)
    table["too small"] = (table["edf"] > _NEARLY_FULL * table["k'"]) & (table["p-value"] < 0.05)
    small = table.index[table["too small"]]
    verdict = f"Raise k for {listing(small)}." if len(small) else "No k is plainly too small."
    search = "converged" if model.converged else "did not converge"
    heading = f"The search {search} in {model.iterations} steps. {verdict}"
    return TitledTable.of(table, heading)
