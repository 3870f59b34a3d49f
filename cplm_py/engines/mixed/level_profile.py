"""Where else a variance may have a maximum, judged from a few sums for each level.

The model is linearised at a maximum, with the other terms' effects held. Its profile likelihood is
then that of a meta-regression of the levels' own estimates, which needs no pass over the rows.
"""

from __future__ import annotations

import math

import numpy as np

from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array
from cplm_py.engines.mixed.laplace import Laplace

#: Multiples of the sum of squares, which allow for the error of the linearised model.
_TEMPERS = (1.0, 0.85, 1.2, 0.65, 1.5, 0.4, 2.5)
#: A maximum this far below the present one is not worth a look.
_HOPELESS = 15.0
#: With more rows times columns than this, the levels are regressed only on a constant.
_MOST_CELLS = 50_000


def _regressors(point: Laplace, k: int, column: Array) -> DesignMatrix:
    """The columns whose coefficients follow the variance."""
    marginal = point.marginal
    x = marginal.matrices[k]
    if k == 0 and marginal.flat:
        x = DesignMatrix.from_array(marginal.flat[0].T)
    if x is not None and 0 < len(x) * x.width <= _MOST_CELLS:
        return x
    return DesignMatrix.from_array(column.T)


def _other_peaks(volumes: Array, squares: Array, distances: Array) -> list[int]:
    """At most one peak of the profile on either side of the distance 0."""
    rivals: dict[bool, int] = {}
    for temper in _TEMPERS:
        profile = (volumes - temper * squares) / 2
        padded = np.pad(profile, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((profile > padded[:-2]) & (profile >= padded[2:]))
        if temper == 1 or len(peaks) > 1:
            floor = np.interp(0.0, distances, profile) - _HOPELESS
            for i in peaks[np.argsort(-np.abs(distances[peaks]))][: max(1, len(peaks) - 1)]:
                if abs(distances[i]) > 0.4 and profile[i] > floor:
                    rivals.setdefault(bool(distances[i] > 0), int(i))
    return list(rivals.values())


def rival_spreads(point: Laplace, block: int, axis: Array, spread: float) -> list[float]:
    """Standard deviations along an axis of a block's L, far from `spread`, that may be maxima."""
    layout = point.layout
    k = layout.owners[block]
    weights = np.abs(point.weight_pairs[k, k])
    column = (axis @ point.marginal.columns[block])[None]
    information = layout.level_sums(block, column**2, weights)[0]
    known = information > 1e-9 * information.max()
    information = information[known]
    if len(information) < 2 or information.max() < 3 * information.min():
        return []
    score = layout.level_sums(block, column, point.scores[k])[0][known]
    effects = axis @ point.factors[block] @ point.mode.u[layout.places[block]]
    estimates = effects[known] + score / information
    x = _regressors(point, k, column)
    means = x.cross(weights * column[0], layout.indicators[block])[:, known] / information
    gram = x.cross(weights)
    within = gram - means * information @ means.T + 1e-13 * np.diag(np.diag(gram))
    within_score = x.transposed_times(point.scores[k]) - means @ score

    low = 0.1 / math.sqrt(information.max())
    high = 2 * max(float(np.ptp(estimates)), spread, low)
    grid = np.geomspace(low, high, min(50, 3 + int(6 * math.log(high / low))))
    volumes = np.empty(len(grid))
    squares = np.empty(len(grid))
    for i, sd in enumerate(grid):
        precisions = 1 / (sd**2 + 1 / information)
        inner = within + means * precisions @ means.T
        pull = within_score + means @ (precisions * estimates)
        try:
            squares[i] = precisions @ estimates**2 - pull @ np.linalg.solve(inner, pull)
        except np.linalg.LinAlgError:  # some coefficient has no estimate
            return []
        volumes[i] = np.log(precisions).sum()
        if k == 0 and point.marginal.flat:
            volumes[i] -= np.linalg.slogdet(inner)[1]
    return [float(grid[i]) for i in _other_peaks(volumes, squares, np.log(grid / max(spread, low)))]
