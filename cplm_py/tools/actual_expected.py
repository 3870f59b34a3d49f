"""Actual against expected losses, by any variable."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import public, whole
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.inference.bins import Bins, equal_bins
from cplm_py.report.charts import Chart, exposure_chart
from cplm_py.tools.calibration import MAX_BINS, Rates, one_score
from cplm_py.tools.scores import name_of
from cplm_py.tools.tariff import Book, Tariff


def _of_tariff(tariff: Tariff, data: Any, loss: Any, weights: Any, exposure: Any) -> dict[str, Any]:
    """The arguments of `Rates.of` for a tariff's amounts."""
    book = Book.of(tariff, data, weights)
    table = book.scored.table
    prices = tariff.predict(table).to_numpy()
    if exposure is None:
        exposure = book.weighted(prices / tariff.predict(table, per_unit=True).to_numpy())
        exposure = np.where(np.isnan(prices), book.weights, exposure)
    return {
        "scores": {"tariff": book.weighted(prices)},
        "data": table,
        "loss": book.losses(loss),
        "weights": None,
        "exposure": exposure,
    }


def _ranges(x: Array, bins: Bins) -> pd.Index:
    """Each bin's one value, or its least and greatest."""
    ends = pd.Series(x).groupby(bins.codes).agg(["min", "max"]).to_numpy()
    if (ends[:, 0] == ends[:, 1]).all():
        return pd.Index(ends[:, 0].astype(int) if (x == np.rint(x)).all() else ends[:, 0])
    digits = next(
        (k for k in range(3, 17) if len({f"{v:.{k}g}" for v in ends.flat}) == len(set(ends.flat))),
        17,
    )
    texts = ([f"{float(f'{v:.{digits}g}'):.15g}" for v in pair] for pair in ends)
    return pd.Index([" to ".join(dict.fromkeys(pair)) for pair in texts])


@public
def actual_expected(
    fit: Any,
    by: Any,
    data: Any = None,
    *,
    loss: Any = None,
    weights: Any = None,
    exposure: Any = None,
    bins: int = 20,
    na_action: str = "fail",
) -> Chart:
    """Actual against expected losses, with the exposure, by the levels or values of any variable.

    Parameters
    ----------
    fit : fitted model, Tariff, str or array
    by : str, array or fitted model
        A column or expression, which need not be in the model.
    data : table or path, optional
        By default, the rows that the model was fitted to.
    loss, weights, na_action
        As in `lift`; for a tariff, as in `Tariff.rebase`.
    exposure : str or array, optional
        As in `lift`, but by default the exponential of a log link's offset.
    bins : int
        At most so many for a number, of about equal exposure.

    Returns
    -------
    Chart
        A frame of ``n``, ``exposure``, the totals ``actual`` and ``expected``, their ``ratio``, and
        for each unit of exposure ``observed``, its ``se`` and ``predicted``. Its ``plot(ax=)``
        draws those last over bars of exposure.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ factor(coins)", cp.load_data("RandHIE"), family="poisson")
    >>> cp.actual_expected(fit, "female")["ratio"].round(2).to_dict()
    {0: 0.85, 1: 1.14}
    """
    most = whole("bins", bins, 1, MAX_BINS)
    if by is None:
        raise ArgumentError("by must be a column, an expression or an array.")
    if isinstance(fit, Tariff):
        given = _of_tariff(fit, data, loss, weights, exposure)
    else:
        given = {"scores": one_score(fit, "fit"), "data": data, "loss": loss}
        given |= {"weights": weights, "exposure": exposure}
    rates = Rates.of(**given, action=na_action, by=by)
    assert rates.key is not None
    (predicted,) = rates.scores.values()
    codes = equal_bins(rates.key, rates.weights, most if rates.levels is None else len(predicted))
    groups = Bins(codes, rates.weights, rates.counts)
    table = groups.table(rates.loss, {"predicted": predicted})
    actual, expected = (table[x] * table["exposure"] for x in ("observed", "predicted"))
    table.insert(2, "actual", actual)
    table.insert(3, "expected", expected)
    table.insert(4, "ratio", actual / expected)
    index = _ranges(rates.key, groups)
    if rates.levels is not None:
        index = pd.Index([rates.levels[code] for code in index])
    table = table.set_axis(index.rename(name_of(by, "by")))
    return exposure_chart(table, f"Mean {rates.name}", ordered=rates.levels is None)
