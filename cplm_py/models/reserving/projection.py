"""The GLM of a triangle's increments, and its reserves' errors (England and Verrall, 2002)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from cplm_py._errors import CplmWarning, DataError, collected_warnings, warn
from cplm_py._levels import label_of
from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, BoolArray
from cplm_py.fitting.catalogue import fitter_named
from cplm_py.fitting.checks import negative_response_notes
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import empty_level_notes
from cplm_py.models.reserving.triangle import Triangle, paying
from cplm_py.results.fit import Fit, model_of

TERMS = "factor(origin) + factor(dev)"
_FAMILIES = {0.0: "gaussian", 1.0: "quasipoisson", 2.0: "Gamma"}
#: The p-value below which an effect of the calendar is reported.
_CALENDAR_LEVEL = 0.001


def _labels(labels: Sequence[Any], codes: Any, pays: Any) -> pd.Categorical:
    """A factor whose base level has a payment, so that the intercept is finite."""
    names = [label_of(x) for x in labels]
    base = names[int(np.argmax(pays))]
    factor = pd.Categorical.from_codes(codes, names)
    return factor.reorder_categories([base, *(x for x in names if x != base)])


def long_table(triangle: Triangle, chosen: BoolArray) -> pd.DataFrame:
    """Some cells, origin by origin, as the rows of a model."""
    origins, lags = np.nonzero(chosen)
    pays = paying(triangle.increments)
    return pd.DataFrame(
        {
            "origin": _labels(triangle.table.index, origins, pays.any(axis=1)),
            "dev": _labels(triangle.table.columns, lags, pays.any(axis=0)),
            "value": triangle.increments[chosen],
        }
    )


def design_at(model: Model, triangle: Triangle, chosen: BoolArray) -> DesignMatrix:
    """The model's columns for some cells."""
    return model.blueprint.replay(long_table(triangle, chosen)).matrices[model.mean_name]


def fit_increments(
    triangle: Triangle, power: float | None, passed: Mapping[str, Any], notes: list[str]
) -> Fit:
    """The GLM with variance mu^power. With None, `cpglm` estimates the power."""
    options: dict[str, Any] = {"p": power}
    if power in _FAMILIES:
        options = {"family": _FAMILIES[power], "link": "log"}
    fitter = fitter_named("glm" if power in _FAMILIES else "cpglm")
    increments = long_table(triangle, triangle.known)
    with collected_warnings() as found:
        fit: Fit = fitter(f"value ~ {TERMS}", increments, **options, **passed)
    model = model_of(fit)
    training = model.rows("A fit")
    with collected_warnings():  # the triangle's own checks have weighed these, in its terms
        said = empty_level_notes(training, model.mean_name)
        said += negative_response_notes(model.family, training)
    found = [(message, category) for message, category in found if message not in said]
    if (triangle.increments < 0).any() and any(kind is not CplmWarning for _, kind in found):
        raise DataError(
            f"The reserve has no finite estimate, because the increment is negative in "
            f"{triangle.cells(triangle.increments < 0)}. Move those recoveries to the payments "
            "that they offset."
        )
    notes += [warn(message, category) for message, category in found]
    return fit


@dataclass(frozen=True, eq=False)
class Projection:
    """Each cell's mean increment, whose variance is ``phi * mean**power``."""

    means: Array
    phi: float
    power: float

    @property
    def exact(self) -> bool:
        """Whether the variance is only rounding."""
        return not self.phi > 1e-14 * self.means.max() ** (2 - self.power)

    def residuals(self, increments: Array) -> Array:
        """Pearson's, over the square root of phi; NaN where there is no increment or no mean."""
        variance = self.phi * self.means**self.power
        return np.where(self.means > 0, (increments - self.means) / np.sqrt(variance), np.nan)


def projection_of(model: Model, triangle: Triangle, power: float | None) -> Projection:
    """As in R, phi is Pearson's when the power is given, and the likelihood's when it is not."""
    cells = paying(triangle.increments)
    means = np.zeros(cells.shape)
    beta = np.nan_to_num(model.values[model.mean_name])
    means[cells] = np.exp(design_at(model, triangle, cells).times(beta))
    if power is None:
        return Projection(means, model.number("phi"), model.number("p"))
    assert model.pearson is not None
    return Projection(means, model.pearson, power)


def formula_errors(model: Model, triangle: Triangle, projection: Projection) -> Array:
    """The root mean squared error of each open origin's reserve, and then of their total."""
    means = projection.means[triangle.future]
    x = design_at(model, triangle, triangle.future)
    origins = np.nonzero(triangle.future)[0]
    slopes = np.array([x.transposed_times(means * (origins == i)) for i in np.unique(origins)])
    slopes = np.vstack([slopes, slopes.sum(axis=0)])
    process = triangle.by_origin(projection.phi * means**projection.power * (means > 0))
    estimation = np.sum(slopes @ np.nan_to_num(model.vcov().to_numpy()) * slopes, axis=1)
    return np.asarray(np.sqrt(np.append(process, process.sum()) + estimation))


def calendar_notes(triangle: Triangle, projection: Projection) -> list[str]:
    """Warn if the diagonals differ, by the F form of the score test for a factor of them."""
    cells = triangle.known & (projection.means > 0)
    origins, lags = np.nonzero(cells)
    if projection.exact:
        return []
    residuals = projection.residuals(triangle.increments)[cells]
    roots = projection.means[cells] ** (1 - projection.power / 2)
    factors = [
        np.unique(x, return_inverse=True)[1] for x in (origins, lags, triangle.calendar[cells])
    ]
    columns = [sparse.csr_array((roots, (np.arange(len(x)), x))) for x in factors]
    squares = []
    ranks = []
    for x in (sparse.hstack(columns[:2]), sparse.hstack(columns)):
        x = x / np.sqrt((x**2).sum(axis=0))
        solution, _, rank, _ = np.linalg.lstsq((x.T @ x).toarray(), x.T @ residuals, rcond=1e-11)
        squares.append(np.sum((residuals - x @ solution) ** 2))
        ranks.append(rank)
    added = ranks[1] - ranks[0]
    left = len(residuals) - ranks[1]
    chance = special.fdtrc(added, left, (squares[0] / squares[1] - 1) * left / max(added, 1))
    if not chance < _CALENDAR_LEVEL:
        return []
    message = (
        f"The payments differ by calendar period (F test, p = {chance:.1g}), as after a change in "
        "inflation or in the speed of settlement. The model assumes that they do not, so the "
        'reserve and its error may be far out. See plot("calendar").'
    )
    return [warn(message)]
