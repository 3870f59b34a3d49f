"""Poisson and negative binomial counts (Lawless, 1987), in the saddle-point form of Loader (2000).

A log-probability is its value at mu = y less half the deviance, so nothing cancels for large
counts. The negative binomial is written in alpha = 1 / theta, and is the Poisson at alpha = 0.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.distributions.counts import count_quantile, count_sample, count_tail
from cplm_py.distributions.special import LOG_2PI, poisson_divergence, stirling_error
from cplm_py.families import jet
from cplm_py.families.base import Family, Predictor, Rows
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink

#: (log(1 + x) - x) / x^2 as a series, highest power first.
_REMAINDER = np.array([(-1.0) ** (k + 1) / (k + 2) for k in range(6)])[::-1]


def _on_positive(y: Array, function: Callable[[Array], Array]) -> Array:
    """``function(y)``, whose last axis is y's, and 0 at y = 0. Small counts share a table."""
    top = y.max(initial=0)
    if 0 < top < y.size / 2 and y.min() >= 0 and np.array_equal(codes := y.astype(np.intp), y):
        table = function(np.arange(1.0, top + 1))
        return np.insert(table, 0, 0.0, axis=-1).take(codes, axis=-1)
    return np.where(y > 0, function(np.where(y > 0, y, 1.0)), 0.0)


def _poisson_peak(y: Array) -> Array:
    """log P(Y = y) at mu = y > 0."""
    return np.asarray(-(LOG_2PI + np.log(y)) / 2 - stirling_error(y))


def poisson_kernel(y: Numbers, log_mu: Jet) -> Jet:
    """Minus half the Poisson deviance."""
    y, log_mean, mu = np.broadcast_arrays(y, log_mu.value, np.exp(log_mu.value))
    value = np.array(-mu)
    positive = y > 0
    value[positive] = -poisson_divergence(y[positive], mu[positive], log_mean[positive])
    return jet.chain([log_mu], value, [y - mu], {(0, 0): -mu}) if log_mu.order else Jet(value)


def log_poisson(y: Numbers, log_mu: Jet) -> Jet:
    """The Poisson log-probability of y >= 0. The arguments broadcast."""
    return poisson_kernel(y, log_mu) + _on_positive(np.asarray(y, dtype=float), _poisson_peak)


def _remainder(x: Array, ratio: Array, log_ratio: Array) -> tuple[Array, Array]:
    """g = (log(1 + x) - x) / x^2 and its slope, by their series where they would cancel."""
    small = np.abs(x) < 2e-3
    inverse = 1 / x
    g = np.array((log_ratio - x) * inverse * inverse)
    slope = np.array(-(1 / ratio + 2 * g) * inverse)
    near = x[small]
    g[small] = np.polyval(_REMAINDER, near)
    slope[small] = np.polyval(np.polyder(_REMAINDER), near)
    return g, slope


def _kernel_at_poisson(y: Numbers, log_mu: Jet, alpha: Jet) -> Jet:
    """`negbin_kernel` at alpha = 0, where a search on Poisson counts spends its time."""
    mu = np.exp(log_mu.value)
    gap = y - mu
    square = gap * gap
    second = {(0, 0): -mu, (0, 1): -gap * mu, (1, 1): square * (gap / -3 - mu)}
    value = poisson_kernel(y, Jet(log_mu.value)).value
    return jet.chain([log_mu, alpha], value, [gap, square / 2], second)


def negbin_kernel(y: Numbers, log_mu: Jet, alpha: Jet) -> Jet:
    """Minus half the negative binomial deviance, for the variance mu + alpha mu^2."""
    if np.ndim(alpha.value) == 0 and alpha.value == 0:
        return _kernel_at_poisson(y, log_mu, alpha)
    y, log_mean, mu, a = np.broadcast_arrays(y, log_mu.value, np.exp(log_mu.value), alpha.value)
    shrink = 1 / (1 + a * mu)
    lift = 1 + a * y
    score = (y - mu) * shrink
    weight = mu * shrink
    ratio = lift * shrink
    x = a * score  # ratio - 1
    log_ratio = np.log1p(x)
    if np.any(x < -0.5):
        log_ratio = np.where(x < -0.5, np.log(ratio), log_ratio)
    value = np.array(score * np.where(x == 0, 1.0, log_ratio / x))
    positive = y > 0
    count = y[positive]
    z = (count / mu[positive] - 1) / lift[positive]
    far = np.log(count) - log_mean[positive] - log_ratio[positive]
    value[positive] -= count * np.where(np.abs(z) < 0.5, np.log1p(z), far)
    if not (log_mu.order or alpha.order):
        return Jet(value)
    d_a = None
    second = {(0, 0): -weight * ratio}
    if alpha.order:
        (g, slope) = _remainder(x, ratio, log_ratio)
        square = score * score
        d_a = -square * g
        second[0, 1] = -score * weight
        second[1, 1] = square * (2 * weight * g - score * shrink * slope)
    return jet.chain([log_mu, alpha], value, [score, d_a], second)


def _stirling_of_inverse(u: Numbers) -> tuple[Array, Array, Array]:
    """Stirling's error at 1 / u, with two derivatives in u. It is smooth down to u = 0."""
    x = 1 / np.maximum(u, 1e-30)
    slope = stirling_error(x, 1)
    bend = np.where(
        u < 1e-3, u * (u * u / 63 - 1 / 60), x**3 * (2 * slope + x * stirling_error(x, 2))
    )
    return stirling_error(x), -x * x * slope, bend


def _negbin_peak(y: Array, alpha: Numbers) -> Array:
    """log P(Y = y) at mu = y > 0, stacked on its two derivatives in alpha."""
    shrink = 1 / (1 + alpha * y)
    weight = y * shrink
    moved = _stirling_of_inverse(alpha * shrink)
    still = _stirling_of_inverse(alpha)
    return np.array(
        [
            _poisson_peak(y) - np.log1p(alpha * y) / 2 + moved[0] - still[0],
            -weight / 2 + moved[1] * shrink**2 - still[1],
            weight**2 / 2 + (moved[2] * shrink**2 - 2 * moved[1] * weight) * shrink**2 - still[2],
        ]
    )


def log_negbin(y: Numbers, log_mu: Jet, alpha: Jet) -> Jet:
    """The negative binomial log-probability of y >= 0, for alpha = 1 / theta >= 0.

    The arguments broadcast, so alpha may vary by row.
    """
    y, kernel = np.asarray(y, dtype=float), negbin_kernel(y, log_mu, alpha)
    if not y.any():
        return kernel
    if np.ndim(alpha.value):
        peak = np.where(y > 0, _negbin_peak(np.where(y > 0, y, 1.0), alpha.value), 0.0)
    else:
        peak = _on_positive(y, lambda count: _negbin_peak(count, alpha.value))
    return kernel + jet.chain([alpha], peak[0], [peak[1]], {(0, 0): peak[2]})


def _weighted(rows: Rows, x: Jet) -> Jet:
    return x * rows.prior if np.ndim(rows.prior) or rows.prior != 1 else x


@dataclass(frozen=True)
class CountFamily(Family):
    """Counts with variance mu + alpha mu^2. `part` names the mean's predictor.

    As in R's glm, a prior weight multiplies the row's log-likelihood and divides the variance
    that scales its residual. Tails, quantiles and draws are those of one unweighted count.
    """

    link: PowerLink = field(default_factory=PowerLink)
    part: str = "count"

    @abstractmethod
    def alpha(self, eta: Sequence[Jet]) -> Jet:
        """1 / theta."""

    @property
    def _mean_predictor(self) -> Predictor:
        return Predictor(self.part, self.link.reach, positive=self.link.power > 0)

    def _parameters(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Numbers]:
        return np.broadcast_to(self.mean(rows, eta).value, len(rows)), self.alpha(eta).value

    def _start(self, rows: Rows, offset: Numbers, weights: Array) -> Numbers:
        # A sample of the rows, or what a zero part leaves of them, may have no positive count.
        y = rows.y if weights @ rows.y > 0 else rows.y + 0.5 / len(rows)
        return self.link.start(y, offset, weights * rows.prior)

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.mean(eta[0])

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        mu, alpha = self._parameters(rows, eta)
        return np.asarray(mu * (1 + alpha * mu) / rows.prior)

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(np.maximum(-2 * self.kernel(rows, eta).value, 0.0))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        y = rows.y
        parameters = self._parameters(rows, eta)
        possible = (y >= 0) & (y == np.floor(y)) & (y < np.inf)
        log_mass = self.loglik(Rows(np.where(possible, y, 0.0)), [Jet(x.value) for x in eta])
        return (
            count_tail(np.ceil(y) - 1, *parameters),
            np.exp(log_mass.value) * possible,
            count_tail(y, *parameters, upper=True),
        )

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return count_quantile(level, *self._parameters(rows, eta))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return count_sample(rng, *self._parameters(rows, eta))


@dataclass(frozen=True)
class Poisson(CountFamily):
    """Poisson counts. The one predictor is the mean's."""

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (self._mean_predictor,)

    def alpha(self, eta: Sequence[Jet]) -> Jet:
        return Jet(0.0)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(rows, log_poisson(rows.y, self.link.log_mean(eta[0])))

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(rows, poisson_kernel(rows.y, self.link.log_mean(eta[0])))

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(
            rows, jet.exp(self.link.log_mean(eta[0]) + 2 * self.link.log_slope(eta[0]))
        )

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        return [[self._start(rows, offsets[0], weights)]]


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    """Negative binomial counts. The second predictor, `shape_name`, is log(theta / (1 + theta)).

    That is log theta for small theta, while its upper bound of 0 is exactly the Poisson, which a
    search therefore reaches in a step. `predictor_of` and `theta_of` convert.
    """

    @property
    def shape_name(self) -> str:
        """The name of the second predictor."""
        return f"{self.part}_shape"

    @staticmethod
    def predictor_of(theta: float) -> float:
        """The second predictor at this theta."""
        return -math.log1p(1 / theta)

    @staticmethod
    def theta_of(predictor: float) -> float:
        """Theta at this value of the second predictor; infinite at 0."""
        return math.exp(predictor) / -math.expm1(predictor) if predictor < 0 else math.inf

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return self._mean_predictor, Predictor(self.shape_name, 2.0, upper=0.0)

    def alpha(self, eta: Sequence[Jet]) -> Jet:
        return jet.expm1(-eta[1])

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(rows, log_negbin(rows.y, self.link.log_mean(eta[0]), self.alpha(eta)))

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(rows, negbin_kernel(rows.y, self.link.log_mean(eta[0]), self.alpha(eta)))

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_mu = self.link.log_mean(eta[0])
        log_weight = log_mu - jet.log1p(self.alpha(eta) * jet.exp(log_mu))
        return _weighted(rows, jet.exp(log_weight + 2 * self.link.log_slope(eta[0])))

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        mean = self._start(rows, offsets[0], weights)
        mu = self.link.mean(Jet(mean)).value
        weights = weights * rows.prior
        alpha = np.sum(weights * ((rows.y - mu) ** 2 - mu)) / np.sum(weights * mu**2)
        return [[mean, -np.log1p(np.clip(np.nan_to_num(alpha), 0.05, 3.0))]]
