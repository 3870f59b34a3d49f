"""Two Poisson counts whose rates share a random factor of mean one (Panagou, 2020, 26).

Their total is a mixed Poisson count, and given the total the first is binomial. So one univariate
law serves the pair, each margin, and the expectations of EM.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from cplm_py._matrix import row_slices
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.counts import count_sample
from cplm_py.distributions.special import LOG_2PI
from cplm_py.families import jet
from cplm_py.families.base import Parameter, Predictor, Rows
from cplm_py.families.count_kernels import log_negbin, log_poisson
from cplm_py.families.count_laws import Law
from cplm_py.families.jet import Jet
from cplm_py.families.sums import log_row_sums, pick
from cplm_py.models.bivreg.families.base import Bivariate, Edges, binned
from cplm_py.models.bivreg.families.margins import (
    SIDES,
    floored,
    mean_predictor,
    reported,
    rough_excess,
    rough_log_mean,
)

#: The quadrature covers the integrand until its logarithm has fallen this far.
_DEPTH = 40.0


@dataclass(frozen=True, eq=False)
class MixedPoisson(Law):
    """Poisson with rate a mu, where a has mean 1 and `spread` is log(1 + its variance)."""

    spread: Jet

    LEAST_SPREAD: ClassVar[float] = 0.0

    def variance(self) -> Array:
        return np.asarray(self.mean() * (1 + np.expm1(self.spread.value) * self.mean()))

    def factor_moment(self, y: Array) -> Array:
        """E[a | Y = y]."""
        return np.asarray(
            np.exp((self.log_pmf(y + 1) - self.log_pmf(y) - self.log_mean).value) * (y + 1)
        )

    @abstractmethod
    def expected_log_density(self, y: Array, spread: Jet) -> Jet:
        """E[log g(a) | Y = y], less terms that are free of g's `spread`."""

    @abstractmethod
    def draw_factor(self, rng: np.random.Generator) -> Array:
        """One a for each row, given a positive variance."""


class GammaMixed(MixedPoisson):
    """The negative binomial."""

    def log_pmf(self, y: Array) -> Jet:
        return log_negbin(y, self.log_mean, jet.expm1(self.spread))

    def expected_log_density(self, y: Array, spread: Jet) -> Jet:
        # Given y, a is gamma again (Panagou, 2020, 28 and 29).
        old = 1 / np.expm1(self.spread.value)
        shape = jet.expm1(spread) ** -1
        rate = old + self.mean()
        gap = special.digamma(old + y) - np.log(rate) - (old + y) / rate
        return shape * (jet.log(shape) + gap) - jet.gammaln(shape)

    def draw_factor(self, rng: np.random.Generator) -> Array:
        variance = np.expm1(self.spread.value)
        return rng.gamma(1 / variance, variance, len(self))


class InverseGaussianMixed(MixedPoisson):
    """The Bessel function of (53) has half-integer order, so it is a finite positive sum."""

    LEAST_SPREAD = 1e-12  # the sum takes the logarithm of the variance

    def _log_moment(self, y: Array) -> Jet:
        """log E[a^y exp(-a mu)], for whole y of either sign."""
        mu = jet.exp(self.log_mean)
        variance = jet.expm1(self.spread)
        log_root = jet.log1p(2 * variance * mu) / 2
        log_ratio = jet.log(variance / 2) - log_root
        order = np.maximum(y - 1, -y)

        def term(rows: IntArray, k: Array) -> Jet:
            n = order[rows] + 1
            ways = special.gammaln(n + k) - special.gammaln(n - k) - special.gammaln(k + 1)
            return pick(log_ratio, rows) * k + ways

        return log_row_sums(term, order + 1) - log_root * y - 2 * mu / (1 + jet.exp(log_root))

    def log_pmf(self, y: Array) -> Jet:
        return self._log_moment(y) + self.log_mean * y - special.gammaln(y + 1)

    def log_grid(self, size: int) -> Array:
        # The Bessel functions' recurrence, whose terms are all positive.
        mu = self.mean()
        variance = np.expm1(self.spread.value)
        square = 1 + 2 * variance * mu
        grid, moment = np.empty((size, len(self))), square**-0.5  # E[a | Y = 0]
        grid[0] = self.log_pmf(np.zeros(len(self))).value
        for k in range(1, size):
            grid[k] = grid[k - 1] + self.log_mean.value + np.log(moment / k)
            moment = ((2 * k - 1) * variance + 1 / moment) / square
        return grid.T

    def expected_log_density(self, y: Array, spread: Jet) -> Jet:
        inverse = np.exp((self._log_moment(y - 1) - self._log_moment(y)).value)
        variance = jet.expm1(spread)
        return -(jet.log(variance) + (self.factor_moment(y) + inverse - 2) / variance) / 2

    def draw_factor(self, rng: np.random.Generator) -> Array:
        return rng.wald(1.0, 1 / np.expm1(self.spread.value), len(self))


def _reach(peak_rate: Array, sigma: float) -> tuple[Array, Array]:
    """How far to each side of its mode, in the normal variable, the integrand matters."""
    right = np.sqrt(2 * _DEPTH / (1 + peak_rate * sigma**2))
    right = np.fmin(right, np.log1p(_DEPTH / peak_rate + sigma * right) / sigma) if sigma else right
    left = np.full(len(peak_rate), -np.sqrt(2 * _DEPTH))
    for _ in range(8):  # the fall is convex, so Newton's method stays on the safe side
        rise = np.expm1(sigma * left)
        fall = left**2 / 2 + peak_rate * (rise - sigma * left)
        left -= (fall - _DEPTH) / (left + peak_rate * sigma * rise)
    return left, right


def _lognormal_posterior(y: Array, log_mean: Array, spread: float) -> Array:
    """log P(Y = y); E[(log a)^2 | y]; and the first four derivatives of P in log mu, over P.

    The trapezoid rule round the mode converges geometrically, with a step that suits both the
    curvature there and the cliff that exp(-a mu) makes when the spread is large.
    """
    sigma = np.sqrt(spread)
    free = log_mean - spread / 2
    omega = special.wrightomega(np.log(spread) + free + spread * y) if spread else 0 * y
    mode = sigma * y - omega / (sigma or 1.0)
    log_peak = free + sigma * mode
    left, right = _reach(np.exp(log_peak), sigma)
    needed = (right - left) * np.maximum(np.sqrt(1 + omega) / 0.65, sigma / 0.3)
    nodes = int(np.max(needed, initial=8, where=needed < 1e3)) + 2
    found = np.empty((6, len(y)))
    for rows in row_slices(len(y), 16 * nodes):
        step = np.linspace(left[rows], right[rows], nodes)
        peak = np.exp(log_peak[rows])
        count = y[rows]
        rise = peak * np.expm1(sigma * step)
        weights = np.exp(step * (count * sigma - mode[rows] - step / 2) - rise)
        total = weights.sum(axis=0)
        rate = peak + rise
        gap = count - rate
        second = gap * gap - rate
        third = gap * (second - 2 * rate) - rate
        fourth = gap * (third - 3 * rate) - rate * (3 * second + 1)
        log_factor = sigma * (mode[rows] + step) - spread / 2
        found[0, rows] = np.log(total * (step[1] - step[0]))
        for i, x in enumerate((log_factor**2, gap, second, third, fourth), 1):
            found[i, rows] = np.einsum("ij,ij->j", weights, x) / total
    found[0] += log_poisson(y, Jet(log_peak)).value - (mode**2 + LOG_2PI) / 2
    return found


class LognormalMixed(MixedPoisson):
    """log a is normal with variance `spread`."""

    def log_pmf(self, y: Array) -> Jet:
        value, _, d1, d2, d3, d4 = _lognormal_posterior(y, self.log_mean.value, self.spread.value)
        # By the heat equation, d/d(spread) is (D^2 - D) / 2, where D is d/d(log mu).
        slope = (d2 - d1) / 2
        second = {
            (0, 0): d2 - d1 * d1,
            (0, 1): (d3 - d2) / 2 - d1 * slope,
            (1, 1): (d4 - 2 * d3 + d2) / 4 - slope * slope,
        }
        return jet.chain([self.log_mean, self.spread], value, [d1, slope], second)

    def expected_log_density(self, y: Array, spread: Jet) -> Jet:
        square = _lognormal_posterior(y, self.log_mean.value, self.spread.value)[1]
        return -(jet.log(spread) + square / spread + spread / 4) / 2

    def draw_factor(self, rng: np.random.Generator) -> Array:
        return rng.lognormal(-self.spread.value / 2, np.sqrt(self.spread.value), len(self))


MIXINGS: dict[str, type[MixedPoisson]] = {
    "gamma": GammaMixed,
    "invgauss": InverseGaussianMixed,
    "lognormal": LognormalMixed,
}


@dataclass(frozen=True)
class Mixture(Bivariate):
    """The predictors are the two log means and log(1 + the factor's variance)."""

    mixing: str

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        least = MIXINGS[self.mixing].LEAST_SPREAD
        return *map(mean_predictor, SIDES), Predictor("dependence", 2.0, least, 25.0)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (reported("sigma2", "dependence", jet.expm1),)

    def _total(self, eta: Sequence[Jet]) -> MixedPoisson:
        return MIXINGS[self.mixing](jet.logaddexp(floored(eta[0]), eta[1]), eta[2])

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        (a, b) = rows.y.T
        log_odds = eta[0] - eta[1]
        ways = special.gammaln(a + b + 1) - special.gammaln(a + 1) - special.gammaln(b + 1)
        split = jet.log_expit(log_odds) * a + jet.log_expit(-log_odds) * b + ways
        return self._total(eta).log_pmf(a + b) + split

    def expected_loglik(self, rows: Rows, eta: Sequence[Jet], current: Sequence[Jet]) -> Jet:
        (a, b) = rows.y.T
        total = self._total(current)
        rates = (jet.exp(eta[0]) + jet.exp(eta[1])) * total.factor_moment(a + b)
        return eta[0] * a + eta[1] * b - rates + total.expected_log_density(a + b, eta[2])

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        logs = [rough_log_mean(y, offsets[j], weights) for j, y in enumerate(rows.y.T)]
        total = rows.y.sum(axis=1)
        excess = rough_excess(total, np.logaddexp(*logs), weights)
        return [[*logs, np.log1p(excess / max(np.average(total, weights=weights), 0.1))]]

    def marginals(self, eta: Sequence[Jet]) -> tuple[Law, Law]:
        first, second = (MIXINGS[self.mixing](floored(x), eta[2]) for x in eta[:2])
        return first, second

    def covariance(self, eta: Sequence[Jet]) -> Array:
        return np.asarray(np.exp(eta[0].value + eta[1].value) * np.expm1(eta[2].value))

    def table(self, eta: Sequence[Jet], edges: Edges) -> Array:
        sizes = (edges[0][-1], edges[1][-1])
        log_odds = (floored(eta[0]) - floored(eta[1])).value[:, None]
        factorials = special.gammaln(np.arange(1.0, sum(sizes)))
        totals = self._total(eta).log_grid(len(factorials)) + factorials
        first, second = (
            np.arange(size) * special.log_expit(sign * log_odds) - factorials[:size]
            for size, sign in zip(sizes, (1, -1), strict=True)
        )
        logs = sliding_window_view(totals, sizes[1], axis=1) + first[:, :, None] + second[:, None]
        return binned(binned(np.exp(logs), edges[0]), edges[1], axis=2)

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        factor = self._total(eta).draw_factor(rng) if eta[2].value > 0 else 1.0
        return count_sample(rng, np.exp([eta[0].value, eta[1].value]) * factor, 0.0).T
