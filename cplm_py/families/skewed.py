"""The inverse Gaussian, and the lognormal in terms of its mean. "disp" is log phi."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.distributions.special import LOG_2PI
from cplm_py.families import jet
from cplm_py.families.base import Family, Parameter, Predictor, Rows
from cplm_py.families.continuous import Lognormal
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink


@dataclass(frozen=True)
class _PowerVariance(Family):
    """Positive responses whose variance is ``phi / prior`` times a power of their mean."""

    link: PowerLink = field(default_factory=PowerLink)
    part: str = "mean"

    support = "amount"
    power = 0

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return Predictor(self.part, self.link.reach), Predictor("disp", 4.0)

    @property
    def links(self) -> Mapping[str, str]:
        return {self.part: self.link.name, "disp": "log"}

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        mean = self.link.start(rows.y, offsets[0], weights * rows.prior)
        mu = self.link.mean(Jet(mean)).value
        squares = np.average(self._squares(rows.y, mu) * rows.prior, weights=weights)
        return [[mean, offsets[1] + np.log(squares or 1.0)]]

    def _squares(self, y: Array, mu: Numbers) -> Numbers:
        """Values whose mean is about phi."""
        return (y - mu) ** 2 / mu**self.power

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.mean(eta[0])

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        log_variance = eta[1].value + self.power * self.link.log_mean(eta[0]).value
        return np.broadcast_to(np.exp(log_variance) / rows.prior, len(rows))


@dataclass(frozen=True)
class InverseGaussian(_PowerVariance):
    """Its variance is ``phi * mu**3 / prior`` (Tweedie, 1957)."""

    power = 3

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("phi", "disp", math.exp),)

    def _squares(self, y: Array, mu: Numbers) -> Numbers:
        return np.where(y > 0, (y / mu - 1) ** 2 / y, 0.0)

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_mu = self.link.log_mean(eta[0])
        ratio = rows.y * np.exp(-log_mu.value)
        precision = np.exp(-eta[1].value) * rows.prior / rows.y
        value = -precision * (ratio - 1) ** 2 / 2
        score = precision * ratio * (ratio - 1)
        second = {(0, 0): -precision * ratio * (2 * ratio - 1), (0, 1): -score, (1, 1): value}
        return jet.chain([log_mu, eta[1]], value, [score, -value], second)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        constant = LOG_2PI + 3 * np.log(rows.y) - np.log(rows.prior)
        return self.kernel(rows, eta) - (eta[1] + constant) / 2

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_weight = 2 * self.link.log_slope(eta[0]) - self.link.log_mean(eta[0]) - eta[1]
        return jet.exp(log_weight) * rows.prior

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(-2 * self.kernel(rows, eta).value)

    def _mean_and_shape(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array]:
        mu = np.broadcast_to(self.mean(rows, eta).value, len(rows))
        return mu, np.broadcast_to(np.exp(-eta[1].value) * rows.prior, len(rows))

    def _law(self, rows: Rows, eta: Sequence[Jet]) -> Any:
        from scipy import stats

        mu, shape = self._mean_and_shape(rows, eta)
        return stats.invgauss(mu / shape, scale=shape)

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        law = self._law(rows, eta)
        return law.cdf(rows.y), np.zeros(len(rows)), law.sf(rows.y)

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(self._law(rows, eta).ppf(level))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return rng.wald(*self._mean_and_shape(rows, eta))


@dataclass(frozen=True)
class MeanLognormal(_PowerVariance):
    """The lognormal as glmmTMB has it: the link is that of the mean, and phi is the variance."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("sigma", "disp", lambda log_phi: math.exp(log_phi / 2)),)

    def _of_logs(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Rows, list[Jet]]:
        """The rows and predictors of `Lognormal`."""
        log_mu = self.link.log_mean(eta[0])
        variance = jet.log1p(jet.exp(eta[1] - np.log(rows.prior) - 2 * log_mu))
        return Rows(rows.y), [log_mu - variance / 2, jet.log(variance)]

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return Lognormal().loglik(*self._of_logs(rows, eta))

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return Lognormal().deviance(*self._of_logs(rows, eta))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        return Lognormal().tails(*self._of_logs(rows, eta))

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return Lognormal().quantile(level, *self._of_logs(rows, eta))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return Lognormal().sample(rng, *self._of_logs(rows, eta))
