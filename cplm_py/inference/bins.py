"""Rows in bins, with their observed against their predicted means."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array, IntArray
from cplm_py.fitting.model import Model
from cplm_py.inference import prediction
from cplm_py.inference.lorenz import ranking
from cplm_py.inference.prediction import used_rows
from cplm_py.report.charts import Chart, binned_chart


def equal_bins(x: Array, weights: Array, bins: int) -> IntArray:
    """Each row's bin, from 0 in the order of x: of about equal weight, and never parting a tie."""
    order, tied = ranking(x)
    runs = np.cumsum(np.append(False, ~tied[:-1]))
    totals = np.bincount(runs, weights[order])
    if len(totals) > bins:
        for _ in range(5):  # a run heavier than a bin takes one bin, and leaves the others
            totals = np.minimum(totals, totals.sum() / bins)
        middles = (np.cumsum(totals) - totals / 2) / totals.sum()
        places = np.minimum(middles * bins, bins - 1).astype(int)
        runs = np.cumsum(np.diff(places, prepend=places[0]) > 0)[runs]
    codes = np.empty(len(x), dtype=np.intp)
    codes[order] = runs
    return codes


@dataclass(frozen=True, eq=False)
class Bins:
    """Rows in bins. Each row has a weight in the means, and stands for `counts` observations."""

    codes: IntArray
    weights: Array
    counts: Array

    def total(self, x: Array) -> Array:
        """The sum of x in each bin."""
        return np.asarray(np.bincount(self.codes, x), dtype=float)

    def mean(self, x: Array) -> Array:
        """The weighted mean of x in each bin."""
        return self.total(self.weights * x) / self.total(self.weights)

    def table(self, observed: Array, predicted: Mapping[str, Array]) -> pd.DataFrame:
        """Each bin's size, its observed mean with a standard error, and its predicted means."""
        mean = self.mean(observed)
        n = self.total(self.counts)
        squares = self.total((self.weights * (observed - mean[self.codes])) ** 2 / self.counts)
        error = np.sqrt(squares * n / np.where(n > 1, n - 1, np.nan)) / self.total(self.weights)
        columns = {"n": n, "exposure": self.total(self.weights), "observed": mean, "se": error}
        for name, x in predicted.items():
            columns[f"{name} (predicted)" if name in {*columns, "ratio"} else name] = self.mean(x)
        return pd.DataFrame(columns, pd.RangeIndex(1, len(n) + 1, name="bin"))


def lift_chart(bins: Bins, observed: Array, predicted: Array, name: str) -> Chart:
    """The lift chart of rows that are already in bins."""
    table = bins.table(observed, {"predicted": predicted})
    return binned_chart(table, "Lift", "Bin, from lowest to highest prediction", f"Mean {name}")


def zero_probability(model: Model, data: Any = None) -> Array:
    """The probability that every response is zero, on the training rows or on those of `data`."""
    if model.family.support == "real":
        raise ArgumentError(
            "A Gaussian model has a density, and no probability of zero to check. For amounts "
            "with exact zeros use cpglm()."
        )
    if "prob0" in model.quantities():
        found = prediction.predict(model, data, "prob0", False, "none", 0.95, {})
    elif not model.totals.zeros:
        raise DataError("The model's response has no zeros, so there are none to check.")
    else:
        frame = prediction.frame_for(model, data, None, prediction.row_arguments(model), {})
        rows = prediction.rows_of(model, frame).at(0.0)
        eta = model.predictors(frame)
        one = rows.y.ndim == 1
        at = (
            model.family.tails(rows, eta)[1]
            if one
            else np.exp(model.family.loglik(rows, eta).value)
        )
        found = prediction.on_rows(model, frame, np.broadcast_to(at, len(frame)))
    return np.asarray(used_rows(model, found) if data is None else found, dtype=float)


def zero_chart(bins: Bins, zero: Array, predicted: Mapping[str, Array], by: pd.Index) -> Chart:
    """The chart of zeros for rows that are already in bins, which `by` labels."""
    table = bins.table(zero, predicted).drop(columns="exposure").set_axis(by)
    return binned_chart(table, "Share of zeros", str(by.name), "Probability of zero", share=True)
