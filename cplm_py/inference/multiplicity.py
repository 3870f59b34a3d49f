"""P-values and critical values for a family of two-sided Wald tests."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from cplm_py._types import Array

#: Each name that `adjust` takes, and the method that it stands for.
ADJUSTMENTS = {x: x for x in ("tukey", "mvt", "sidak", "bonferroni", "holm", "fdr", "none")} | {
    "BH": "fdr",
    "dunnett": "mvt",
    "dunnettx": "mvt",
}
#: The largest family whose joint law is integrated.
MOST_JOINT = 200
_DIRECTIONS = 1 << 14


@dataclass(frozen=True, eq=False)
class TestFamily:
    """Estimates that are tested together. "tukey" is for all the pairs of some means."""

    covariance: Array
    df: float
    method: str

    @property
    def _means(self) -> float:
        """How many means have this many pairs."""
        return (1 + math.sqrt(1 + 8 * len(self.covariance))) / 2

    @cached_property
    def _reaches(self) -> tuple[Array, int]:
        """The largest |statistic| in each of many directions of unit length, and their dimension.

        The statistics are a radius times a uniform direction, and the radius's law is known, so
        only the direction is integrated, by a fixed quasi-random rule.
        """
        from scipy.stats import qmc

        errors = np.sqrt(np.diag(self.covariance))
        values, vectors = np.linalg.eigh(self.covariance / np.outer(errors, errors))
        root = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, values > 1e-10][:, ::-1]
        rank = root.shape[1]
        points = special.ndtri(qmc.Sobol(rank, rng=0).random(_DIRECTIONS) + 2.0**-31)
        return np.abs(points @ root.T).max(axis=1) / np.linalg.norm(points, axis=1), rank

    def _beyond(self, limit: float) -> float:
        """The chance that any statistic is further from zero than the limit, under the null."""
        size = len(self.covariance)
        single = 2 * special.stdtr(self.df, -limit)
        sidak = float(-np.expm1(size * np.log1p(-single)))
        if self.method == "tukey":
            from scipy.stats import studentized_range

            chance = studentized_range.sf(math.sqrt(2) * limit, self._means, self.df)
            # The integral is one less a distribution function, so it cannot resolve a far tail.
            return sidak if sidak < 1e-9 else float(np.clip(chance, single, sidak))
        if self.method == "mvt":
            reaches, rank = self._reaches
            squares = (limit / reaches) ** 2
            if math.isinf(self.df):
                chances = special.chdtrc(rank, squares)
            else:
                chances = special.fdtrc(rank, self.df, squares / rank)
            return float(np.clip(chances.mean(), single, sidak))
        return sidak

    def p_values(self, statistics: Array) -> Array:
        """The adjusted p-values."""
        size = len(statistics)
        p = np.asarray(2 * special.stdtr(self.df, -np.abs(statistics)))
        if size == 1 or self.method == "none":
            return p
        if self.method == "bonferroni":
            return np.minimum(size * p, 1.0)
        if self.method not in ("holm", "fdr"):
            return np.array([self._beyond(x) for x in np.abs(statistics)])
        order = np.argsort(p)
        if self.method == "holm":
            p[order] = np.maximum.accumulate(p[order] * np.arange(size, 0, -1))
        else:
            p[order[::-1]] = np.minimum.accumulate((p[order] * size / np.arange(1, size + 1))[::-1])
        return np.minimum(p, 1.0)

    def critical_value(self, level: float) -> float:
        """The standard errors in half an interval. Stepwise methods use Bonferroni's, as in R."""
        size = len(self.covariance)
        single, bonferroni = (-special.stdtrit(self.df, (1 - level) / 2 / n) for n in (1, size))
        if size == 1 or self.method == "none":
            return float(single)
        if self.method in ("bonferroni", "holm", "fdr"):
            return float(bonferroni)
        ends = 0.999 * single, 1.001 * bonferroni
        return float(optimize.brentq(lambda x: self._beyond(x) - (1 - level), *ends, xtol=1e-9))
