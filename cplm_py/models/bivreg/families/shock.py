"""A common shock: each count is its own term plus one that they share (Panagou, 2020, 13, 45)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.counts import count_sample
from cplm_py.families import jet
from cplm_py.families.base import Parameter, Predictor, Rows
from cplm_py.families.count_laws import Law, NegativeBinomialLaw, PoissonLaw
from cplm_py.families.jet import Jet
from cplm_py.families.sums import Term, log_row_sums, row_sums
from cplm_py.models.bivreg.families.base import Bivariate, Edges, binned
from cplm_py.models.bivreg.families.margins import (
    SIDES,
    floored,
    mean_predictor,
    reported,
    rough_excess,
    rough_log_mean,
)


@dataclass(frozen=True)
class CommonShock(Bivariate):
    """Three Poisson terms or, if `dispersed`, three NB-1 terms with variance mu (1 + m).

    The predictors are the terms' log means and then log(1 + m). Sums of such terms keep their law.
    """

    dispersed: bool = False

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        means = tuple(map(mean_predictor, (*SIDES, "shock")))
        return (*means, Predictor("dispersion", 2.0, 0.0)) if self.dispersed else means

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (reported("dispersion", "dispersion", jet.expm1),) if self.dispersed else ()

    def _law(self, log_mean: Jet, eta: Sequence[Jet]) -> Law:
        log_mean = floored(log_mean)
        if not self.dispersed:
            return PoissonLaw(log_mean)
        return NegativeBinomialLaw(log_mean, jet.expm1(eta[3]) * jet.exp(-log_mean))

    def _term(self, y: Array, eta: Sequence[Jet]) -> Term:
        """The log-probability of y with a shock of k."""
        first, second, shock = (self._law(x, eta) for x in eta[:3])

        def term(rows: IntArray, k: Array) -> Jet:
            own = first.take(rows).log_pmf(y[rows, 0] - k) + second.take(rows).log_pmf(
                y[rows, 1] - k
            )
            return own + shock.take(rows).log_pmf(k)

        return term

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return log_row_sums(self._term(rows.y, eta), rows.y.min(axis=1) + 1)

    def expected_loglik(self, rows: Rows, eta: Sequence[Jet], current: Sequence[Jet]) -> Jet:
        new = self._term(rows.y, eta)
        old = self._term(rows.y, current)
        total = self.loglik(rows, current).value
        return row_sums(
            lambda i, k: new(i, k) * np.exp(old(i, k).value - total[i]), rows.y.min(axis=1) + 1
        )

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        logs = [rough_log_mean(y, offsets[j], weights) for j, y in enumerate(rows.y.T)]
        gaps = rows.y - np.exp(np.column_stack(logs))
        means = weights @ np.exp(logs).T
        excess = np.mean([rough_excess(y, x, weights) for y, x in zip(rows.y.T, logs, strict=True)])
        shared = weights @ gaps.prod(axis=1) / (1 + excess)
        shared = np.clip(shared, 0.05 * means.min(), 0.6 * means.min())
        own = [x + np.log1p(-shared / mean) for x, mean in zip(logs, means, strict=True)]
        shock = rough_log_mean(np.full(len(rows), shared / weights.sum()), offsets[2], weights)
        return [[*own, shock, *[np.log1p(excess)] * self.dispersed]]

    def marginals(self, eta: Sequence[Jet]) -> tuple[Law, Law]:
        first, second = (self._law(jet.logaddexp(floored(own), eta[2]), eta) for own in eta[:2])
        return first, second

    def covariance(self, eta: Sequence[Jet]) -> Array:
        return self._law(eta[2], eta).variance()

    def table(self, eta: Sequence[Jet], edges: Edges) -> Array:
        size = min(edges[0][-1], edges[1][-1])

        def given_shock(log_mean: Jet, ends: IntArray) -> Array:
            """P(own term + k is in a bin), as (rows, bins, k)."""
            own = np.pad(
                np.exp(self._law(log_mean, eta).log_grid(ends[-1])), ((0, 0), (size - 1, 0))
            )
            return binned(sliding_window_view(own, size, axis=1)[:, :, ::-1], ends)

        first, second = map(given_shock, eta[:2], edges)
        shock = np.exp(self._law(eta[2], eta).log_grid(size))
        return np.asarray((first * shock[:, None]) @ second.transpose(0, 2, 1))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        means = np.exp([x.value for x in eta[:3]])
        excess = np.expm1(eta[3].value) if self.dispersed else 0.0
        terms = count_sample(rng, means, excess / np.maximum(means, 1e-300))
        return np.asarray((terms[:2] + terms[2]).T)
