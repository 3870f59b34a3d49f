"""The result of `glmReserve`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, number
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.models.reserving import plots
from cplm_py.models.reserving.projection import Projection
from cplm_py.models.reserving.triangle import Triangle
from cplm_py.report.plotting import drawn, panels
from cplm_py.report.summary import Section, Summary, notes_section, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit, model_of
from cplm_py.results.result import Analysis
from cplm_py.results.sections import call_section

_PANELS = ("development", "residuals", "calendar", "distribution", "origin", "dev", "qq")
_RATIOS = ("Dev.To.Date", "CV")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMReserve(Analysis):
    """The result of `glmReserve`.

    Attributes
    ----------
    model : GLM, CPGLM or BCPLM
        The fit of the increments. That of `bcplm` has them in the unit that its formula shows.
    mse_method : str
    """

    model: Fit
    mse_method: str
    _triangle: Triangle
    _projection: Projection
    _errors: Array  # of each open origin's reserve, then of the total
    _draws: Array | None  # (draws, open origins)
    _powers: Array | None
    _notes: tuple[str, ...]

    _FIRST_SLOTS = ("table", "triangle", "full_triangle")

    def _as_triangle(self, values: Array) -> pd.DataFrame:
        table = self._triangle.table
        return pd.DataFrame(values, table.index, table.columns)

    @property
    def _rows(self) -> pd.Index:
        origins = self._triangle.table.index[self._triangle.open]
        return pd.Index([*origins, "total"], dtype=object, name="origin", tupleize_cols=False)

    @property
    def table(self) -> pd.DataFrame:
        """Each origin that is not fully developed, and their ``total``.

        ``IBNR`` is the reserve, ``S.E`` its prediction error, and ``CV`` their ratio.
        """
        triangle = self._triangle
        means = self._projection.means
        latest = triangle.completed(means)[triangle.open, triangle.lengths[triangle.open] - 1]
        reserves = triangle.by_origin(means[triangle.future])
        table = pd.DataFrame(
            {"Latest": [*latest, latest.sum()], "IBNR": [*reserves, reserves.sum()]}, self._rows
        )
        table.insert(1, "Ultimate", table["Latest"] + table["IBNR"])
        table.insert(1, "Dev.To.Date", table["Latest"] / table["Ultimate"])
        table["S.E"] = self._errors
        table["CV"] = table["S.E"] / table["IBNR"]
        return table

    @property
    def triangle(self) -> pd.DataFrame:
        """The amounts that were given, as a wide table."""
        return self._triangle.table.copy()

    @property
    def full_triangle(self) -> pd.DataFrame:
        """`triangle` completed with the model's means, and cumulative if that is."""
        triangle = self._triangle
        means = self._projection.means
        if triangle.cumulative:
            return self._as_triangle(triangle.completed(means))
        return self._as_triangle(np.where(triangle.known, triangle.increments, means))

    @property
    def p(self) -> float:
        """The power of the variance function."""
        return self._projection.power

    @property
    def phi(self) -> float:
        """The dispersion: Pearson's for a given power, else the likelihood's or posterior's."""
        return self._projection.phi

    @property
    def sims(self) -> pd.DataFrame | None:
        """The draws of the outstanding payments, with a column for each row of `table`."""
        if self._draws is None:
            return None
        return pd.DataFrame(
            np.column_stack([self._draws, self._draws.sum(axis=1)]), None, self._rows
        )

    @property
    def sims_p(self) -> Array | None:
        """The power behind each row of `sims`."""
        return None if self._powers is None else self._powers.copy()

    def coef(self) -> pd.Series:
        """The coefficients of `model`."""
        return self.model.coef()

    def residuals(self) -> pd.DataFrame:
        """The Pearson residuals of the increments over the square root of `phi`, as a triangle."""
        return self._as_triangle(self._projection.residuals(self._triangle.increments))

    def _lognormal(self) -> tuple[Array, Array]:
        """The median and the log's deviation of a lognormal with each reserve's mean and error."""
        table = self.table
        variance = np.log1p(table["CV"].fillna(0.0).to_numpy() ** 2)
        return table["IBNR"].to_numpy() * np.exp(-variance / 2), np.sqrt(variance)

    def quantile(self, probs: Any = (0.5, 0.75, 0.9, 0.95, 0.995)) -> Any:
        """Quantiles of the outstanding payments, for each row of `table`.

        They are those of `sims`. With ``mse_method="formula"`` they are those of a lognormal with
        the same mean and error.

        Parameters
        ----------
        probs : float or list of float
            One gives a Series, and a list a column for each.
        """
        levels = [number("Each of probs", x, 0, 1) for x in np.array(probs, object, ndmin=1)]
        if not levels:
            raise ArgumentError("probs must hold at least one probability.")
        if (sims := self.sims) is None:
            median, spread = self._lognormal()
            values = median[:, None] * np.exp(np.outer(spread, special.ndtri(levels)))
        else:
            # The k-th of n draws is exceeded with probability 1 - k / (n + 1).
            values = np.quantile(sims, levels, axis=0, method="weibull").T
        table = pd.DataFrame(values, self._rows, levels)
        return table if np.ndim(probs) else table.iloc[:, 0]

    def plot(self, which: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the first four panels, or those named in `which`, and return the axes.

        They are the "development" of each origin, the "residuals" against the fitted increments,
        the residuals by "calendar" period, and the total's "distribution". There are also the
        residuals by "origin", by "dev", and in a "qq" plot.
        """
        if which is None:
            which = _PANELS[: 4 if ax is None else min(np.size(np.array(ax, dtype=object)), 4)]
        given = list(which) if isinstance(which, list | tuple) and which else [which]
        names = [choice("which", name, _PANELS) for name in given]
        axes = panels(ax, len(names))
        for name, one in zip(names, axes, strict=True):
            if name == "development":
                plots.draw_development(self._triangle, self._projection, one)
            elif name == "distribution":
                totals = None if self._draws is None else self._draws.sum(axis=1)
                median, spread = (float(x[-1]) for x in self._lognormal())
                marks = self.table["IBNR"].iloc[-1], *self.quantile([0.05, 0.95]).iloc[-1]
                plots.draw_distribution(totals, median, spread, marks, one)
            else:
                plots.draw_residuals(self._triangle, self._projection, name, one)
        return drawn(axes)

    def summary(self) -> Summary:
        """The table of reserves, and how its errors were found."""
        table = self.table
        top = table["Ultimate"].abs().max()
        places = max(0, 4 - math.floor(math.log10(top))) if top else 0
        shown = pd.DataFrame(index=table.index.map(str).rename(None))
        for name, column in table.items():
            digits = 3 if name in _RATIOS else places
            shown[name] = ["" if math.isnan(x) else f"{x:,.{digits}f}" for x in column]
        how = "by formula"
        if self._draws is not None:
            source = "bootstrap" if self.mse_method == "bootstrap" else "posterior"
            how = f"from {len(self._draws):,} {source} draws"
        estimated = " (estimated)" if "p" in model_of(self.model).free_parameters else ""
        sections = [
            call_section(self._call),
            Section(table=shown),
            Section(
                f"Variance power: {figure(self.p)}{estimated}, dispersion: {figure(self.phi)}\n"
                f"S.E is the prediction error, {how}."
            ),
            notes_section(f"Warning: {note}" for note in self._notes),
        ]
        return summary_of(table, sections)
