"""The plot of a copula regression's dependence: average claim size against the claim count."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import generator
from cplm_py._types import Array, IntArray, Seed
from cplm_py.fitting.model import Model
from cplm_py.inference.bins import Bins
from cplm_py.models.copreg.family import MixedCopula
from cplm_py.report.charts import binned_chart

#: About so many policies are drawn for the fitted means.
_DRAWS = 200_000
#: The fewest rows in a class of counts, if there are that many.
_LEAST_ROWS = 10


def _class_starts(count: Array) -> Array:
    """The least count of each class: at most about ten classes, none of them nearly empty."""
    values, sizes = np.unique(count, return_counts=True)
    least = _LEAST_ROWS if len(values) <= 12 else max(_LEAST_ROWS, len(count) // 12)
    starts = [values[0]]
    held = 0
    for value, size, left in zip(values, sizes, np.cumsum(sizes[::-1])[::-1], strict=True):
        if held >= least and left >= _LEAST_ROWS:
            starts = [*starts, value]
            held = 0
        held += size
    return np.array(starts)


def plot_size_by_count(model: Model, ax: Any, seed: Seed) -> Any:
    """By class of the count: the sizes over their fitted means, observed and simulated."""
    block = model.rows("plot()").block
    eta = model.predictors(model.frame("plot()"))
    (size, count) = block.rows.y.T
    weights = block.frequencies
    expected = np.exp(model.family_as(MixedCopula).log_moment(eta, 1, 0).value)
    starts = _class_starts(count)

    def classes(counts: Array) -> IntArray:
        return np.searchsorted(starts[1:], counts, side="right")

    rng = generator(seed)
    rows = rng.choice(len(size), _DRAWS, p=weights / weights.sum())
    drawn, counts = model.family_as(MixedCopula).law(eta).sample(rng, eta[1].value[rows])
    ratios = drawn * (np.exp(eta[0].value) / expected)[rows]
    codes = classes(counts)
    fitted = np.bincount(codes, ratios, len(starts)) / np.bincount(codes, minlength=len(starts))
    table = Bins(classes(count), weights, weights).table(size / expected, {})
    table[f"{model.family_as(MixedCopula).copula.name.capitalize()} copula"] = fitted
    lasts = [*(starts[1:] - 1), count.max()]
    table.index = pd.Index(
        [f"{a:g}" if a == b else f"{a:g}-{b:g}" for a, b in zip(starts, lasts, strict=True)]
    )
    across = model.responses[1]
    return binned_chart(
        table, "Size against count", across, "Average size over its fitted mean"
    ).plot(ax)
