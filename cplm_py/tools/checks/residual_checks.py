"""Tests of a model's residuals, against those of refits to its own simulations."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import flag, generator, public, whole
from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array, IntArray, Seed
from cplm_py.fitting.model import Model
from cplm_py.fitting.updating import quietly
from cplm_py.formula.selection import numbers_of
from cplm_py.formula.values import as_factor
from cplm_py.inference.prediction import used_rows
from cplm_py.inference.resampling import check_drawable, fresh_response, replicates
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, holding, model_of
from cplm_py.tools.checks.rows import complete_value
from cplm_py.tools.scores import named

#: An outlier is beyond this much of either tail, as it is among DHARMa's 250 simulations.
_TAIL = 1 / 251
_NEIGHBOURS = 8
#: By default, the simulations have about this many rows in all.
_SIMULATED_ROWS = 500_000
#: With fewer simulations than this, their ranks are too coarse to give a p-value.
_RANKED_FROM = 99
_ONE_SIDED = ("uniformity", "outliers")


@dataclass(frozen=True, eq=False)
class _Neighbours:
    """The times or places of the rows, and the pairs of them that are next to each other."""

    cell: IntArray  # each row's
    first: IntArray
    second: IntArray

    @classmethod
    def in_time(cls, time: IntArray, series: IntArray) -> _Neighbours:
        cells, cell = np.unique(np.column_stack([series, time]), axis=0, return_inverse=True)
        first = np.flatnonzero(np.diff(cells[:, 0]) == 0)
        return cls(cell.ravel(), first, first + 1)

    @classmethod
    def in_space(cls, coordinates: Array) -> _Neighbours:
        from scipy.spatial import KDTree

        places, cell = np.unique(coordinates, axis=0, return_inverse=True)
        count = min(_NEIGHBOURS, (len(places) - 1) // 2)
        nearest = KDTree(places).query(places, list(range(1, count + 2)))[1][:, 1:]
        return cls(cell.ravel(), np.repeat(np.arange(len(places)), count), nearest.ravel())

    def correlation(self, scores: Array) -> float:
        """Moran's I of the cells' standardised totals."""
        totals = np.bincount(self.cell, scores - scores.mean()) / np.sqrt(np.bincount(self.cell))
        return float(np.mean(totals[self.first] * totals[self.second]) / np.mean(totals**2))


def _neighbours(fit: Fit, time: Any, by: Any, coordinates: Any) -> dict[str, _Neighbours]:
    found = {}
    if time is not None:
        order = as_factor(complete_value(fit, "time", time)).codes
        series = 0 * order if by is None else as_factor(complete_value(fit, "by", by)).codes
        found["time"] = _Neighbours.in_time(order, series)
    elif by is not None:
        raise ArgumentError("by names the series that time orders, so it goes with time.")
    if coordinates is not None:
        axes = named(coordinates, "coordinate").items()
        points = np.column_stack(
            [numbers_of(complete_value(fit, name, x), name) for name, x in axes]
        )
        if not np.isfinite(points).all():
            raise DataError("The coordinates must be finite.")
        found["space"] = _Neighbours.in_space(points)
    for name, pairs in found.items():
        if len(pairs.first) < 4:
            raise DataError(f"There are too few distinct points in {name} to test a correlation.")
    return found


def _statistics(
    fit: Fit, neighbours: Mapping[str, _Neighbours], rng: np.random.Generator
) -> dict[tuple[str, str], float]:
    """By response and test."""
    model = fit._model
    rows = model.rows("residual_tests()").block.rows
    tried = np.broadcast_to(rows.prior, len(rows)) > 0

    def columns(values: Any) -> Array:
        return np.asarray(used_rows(model, values)).reshape(len(rows), -1).T

    scores = columns(fit.residuals("quantile", seed=rng))
    squares = columns(fit.residuals("pearson")) ** 2 / model.residual_scale
    chances = np.zeros_like(scores)
    counts = model.family.support == "count"
    if model.totals.zeros or counts:
        chances = _zero_chances(model)
    found = {}
    for i, name in enumerate(model.responses):
        levels = np.sort(special.ndtr(scores[i, tried]))
        gaps = np.arange(1, len(levels) + 1) / len(levels) - levels
        found[name, "uniformity"] = max(gaps.max(), 1 / len(levels) - gaps.min())
        found[name, "dispersion"] = squares[i, tried].mean()
        zeros = np.sum(columns(rows.y)[i, tried] == 0)
        found[name, "zeros"] = zeros / chances[i, tried].sum() if chances[i].any() else math.nan
        found[name, "outliers"] = np.mean(np.abs(levels - 0.5) > 0.5 - _TAIL) / (2 * _TAIL)
        for test, pairs in neighbours.items():
            found[name, test] = pairs.correlation(scores[i])
    return found


def _zero_chances(model: Model) -> Array:
    """P(Y = 0), as (responses, rows). Two responses have them only if both are counts."""
    rows = model.rows("residual_tests()").block.rows
    if len(model.responses) > 1 and model.family.support != "count":
        return np.zeros((len(model.responses), len(rows)))
    eta = model.predictors(model.frame("residual_tests()"))
    return model.family.tails(rows.at(0.0), eta)[1].reshape(len(rows), -1).T


def _p_value(test: str, observed: float, simulated: Array, ranked: bool) -> float:
    """From the observed statistic's rank, or else from a t law for one more simulation."""
    count = len(simulated)
    if ranked:
        above = (1 + np.sum(simulated >= observed)) / (1 + count)
        below = (1 + np.sum(simulated <= observed)) / (1 + count)
    else:
        values = np.append(simulated, observed)
        if test in ("uniformity", "dispersion"):  # which are skewed to the right
            values = np.log(values)
        spread = values[:-1].std(ddof=1) * math.sqrt(1 + 1 / count)
        distance = (values[-1] - values[:-1].mean()) / spread
        above, below = special.stdtr(count - 1, [-distance, distance])
    return float(above if test in _ONE_SIDED else min(1.0, 2 * min(above, below)))


@public
def residual_tests(
    fit: Fit,
    *,
    time: Any = None,
    by: Any = None,
    coordinates: Any = None,
    nsim: int | None = None,
    refit: bool = True,
    seed: Seed = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test whether the residuals are those of the model, as DHARMa does.

    Each statistic is set against its values in refits to simulated responses, with fresh random
    effects. So the p-values allow for what was estimated.

    Parameters
    ----------
    fit : fitted model
    time : str or array, optional
        Also test the correlation of quantile residuals at consecutive times.
    by : str or array, optional
        The series within which `time` runs, such as a site.
    coordinates : list of str or table, optional
        Also test the correlation between each place and its eight nearest.
    nsim : int, optional
        By default 199, falling to 19 as the rows rise from 2,500 to 25,000.
    refit : bool
        If False, and for a posterior, the estimates and effects are taken as known. That is
        quicker, but the p-values err high.
    seed : int or Generator, optional
    progress : bool, optional
        Show a progress bar. By default, one appears if the run takes over two seconds.

    Returns
    -------
    DataFrame
        The ``statistic``, the mean of its simulations (``expected``) and the ``p_value``, for
        ``uniformity`` (Kolmogorov's distance), ``dispersion`` (the mean squared Pearson residual),
        ``zeros`` and ``outliers`` (observed over expected), ``time`` and ``space`` (Moran's I).
        One that the model cannot get wrong, such as a hurdle's zeros, has no p-value.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ xage", cp.load_data("RandHIE"), family="poisson")
    >>> bool(cp.residual_tests(fit).loc["dispersion", "p_value"] < 0.05)
    True
    """
    model = model_of(fit, "residual_tests")
    size = len(model.frame("residual_tests()"))
    check_drawable(model, "residual_tests()")
    count = min(max(_SIMULATED_ROWS // size, 19), 199) if nsim is None else nsim
    count = whole("nsim", count, 19, 100_000)
    refitting = flag("refit", refit) and not model.solution.samples
    rng = generator(seed)
    neighbours = _neighbours(fit, time, by, coordinates)
    observed = pd.Series(_statistics(fit, neighbours, rng))

    def as_known(y: Array) -> Model:
        return replace(model, training=model.rows("residual_tests()").with_response(y))

    def measured(other: Model) -> list[float]:
        with quietly():
            return list(_statistics(holding(fit, other), neighbours, rng).values())

    again = model.solution.refitter(model, "residual_tests()") if refitting else as_known
    draw = fresh_response(model, fit.simulate, "~ 0" if refitting else None, rng)
    others = replicates(draw, again, count, progress)
    simulated = np.array([measured(other) for other in others if other is not None])
    if len(simulated) < count / 2:
        raise DataError("Most refits to simulated responses failed. Give refit=False.")
    rows = {}
    for ((response, test), value), draws in zip(observed.items(), simulated.T, strict=True):
        draws = draws[np.isfinite(draws)]
        if not math.isnan(value) and len(draws) > 1:
            settled = test != "outliers" and np.ptp(np.append(draws, value)) < 1e-5
            p = math.nan if settled else _p_value(test, value, draws, count >= _RANKED_FROM)
            label = test if len(model.responses) == 1 else f"{response}: {test}"
            rows[label] = value, draws.mean(), p
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "expected", "p_value"])
    how = "each refitted" if refitting else "with the estimates held, so that p-values err high"
    return TitledTable.of(table, f"Tests of residuals, against {len(simulated)} simulations, {how}")
