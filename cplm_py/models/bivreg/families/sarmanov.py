"""Two margins times 1 + alpha (exp(-y1) - c1) (exp(-y2) - c2), where c is E exp(-Y).

This is Sarmanov's family with the kernel of Lakshminarayana and others (Panagou, 2020, 18, 35, 59).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cplm_py._errors import DataError
from cplm_py._matrix import row_slices
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Parameter, Predictor, Rows
from cplm_py.families.count_laws import Law, first_to_reach
from cplm_py.families.jet import Jet
from cplm_py.models.bivreg.families.base import Edges, Independent, binned
from cplm_py.models.bivreg.families.margins import reported

#: A slack above this is zero but for rounding.
LEAST_SLACK = -1e-9
_LARGEST_ALPHA = 1e8
#: exp(-y) at the four corners of the table, where the factor is least or greatest.
_CORNERS = np.array([[[0.0], [0.0], [1.0], [1.0]], [[0.0], [1.0], [0.0], [1.0]]])


def _kernel_covariance(law: Law) -> Array:
    """cov(Y, exp(-Y))."""
    k = np.arange(64)
    pieces = [np.exp(law.take(rows).log_grid(64) - k) @ k for rows in row_slices(len(law), 512)]
    return np.asarray(np.concatenate([[], *pieces]) - law.mean() * law.laplace().value)


@dataclass(frozen=True)
class Sarmanov(Independent):
    """The last predictor is alpha."""

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        # While P is held the search knows no constraint, so alpha must wait at zero with it.
        late = self.first.has_power or self.second.has_power
        alpha = Predictor("dependence", math.inf, -_LARGEST_ALPHA, _LARGEST_ALPHA, late)
        return *super().predictors, alpha

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *super().parameters, reported("alpha", "dependence")

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        (first, second) = self.marginals(eta)
        (a, b) = rows.y.T
        tilt = (first.laplace() - np.exp(-a)) * eta[-1] * (second.laplace() - np.exp(-b))
        return first.log_pmf(a) + second.log_pmf(b) + jet.log1p(tilt)

    def slack(self, eta: Sequence[Jet]) -> Jet:
        first, second = self.marginals(eta)
        return (first.laplace() - _CORNERS[0]) * eta[-1] * (second.laplace() - _CORNERS[1]) + 1

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        return [[*start, 0.0] for start in super().starts(rows, offsets, weights)]

    def covariance(self, eta: Sequence[Jet]) -> Array:
        first, second = map(_kernel_covariance, self.marginals(eta))
        return np.asarray(eta[-1].value * first * second)

    def table(self, eta: Sequence[Jet], edges: Edges) -> Array:
        def plain_and_tilted(law: Law, ends: IntArray) -> Array:
            plain = np.exp(law.log_grid(ends[-1]))
            kernel = np.exp(-np.arange(ends[-1])) - law.laplace().value[:, None]
            return binned(np.stack([plain, plain * kernel], axis=2), ends)

        first, second = map(plain_and_tilted, self.marginals(eta), edges)
        return np.asarray((first * [1.0, eta[-1].value]) @ second.transpose(0, 2, 1))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        if (invalid := self.slack(eta).value.min(axis=0) < LEAST_SLACK).any():
            raise DataError(
                f"With alpha = {eta[-1].value:.4g} some probabilities are negative in "
                f"{invalid.sum():,} row(s), so there is no distribution to draw from. The "
                "constraint (constrain=True) covers only the covariates of the training rows."
            )
        first, second = self.marginals(eta)
        a = first.quantile(rng.random(len(rows)))
        centre = second.laplace().value
        tilt = eta[-1].value * (np.exp(-a) - first.laplace().value)

        def given_first(i: IntArray, k: Array) -> Array:
            plain = np.exp(second.take(i).log_pmf(k).value)
            return np.asarray(plain * (1 + tilt[i] * (np.exp(-k) - centre[i])))

        return np.column_stack([a, first_to_reach(given_first, rng.random(len(rows)))])
