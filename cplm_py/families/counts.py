"""Families of counts: the Poisson, and two negative binomials (Lawless, 1987)."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cplm_py._arguments import number
from cplm_py._types import Array, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Ending, Family, Parameter, Predictor, Rows
from cplm_py.families.count_kernels import negbin_kernel, poisson_kernel
from cplm_py.families.count_laws import Law, NegativeBinomialLaw, PoissonLaw
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink

#: log(1 + alpha) for alpha from 0.001 to 30. A few large counts that are fitted closely make the
#: Poisson a local maximum, however dispersed the other counts are.
DISPERSION_LADDER = tuple(math.log1p(10 ** (k / 2)) for k in range(-6, 4))


def _weighted(rows: Rows, x: Jet) -> Jet:
    return x * rows.prior if np.ndim(rows.prior) or rows.prior != 1 else x


def highest_loglik(family: Family, rows: Rows, others: Sequence[Jet]) -> Array:
    """Each positive count's log-likelihood at its best mean, for a family with the log link."""
    known = [Jet(x.value) for x in others]
    y = rows.y
    codes: Any = slice(None)
    if not any(np.ndim(x.value) for x in known):
        y, codes = np.unique(y, return_inverse=True)
    low = np.log(y) - 80
    high = np.log(y) + 20
    for _ in range(40):
        middle = (low + high) / 2
        falling = family.loglik(Rows(y), [Jet.variable(middle, 0, 1), *known]).gradient[0] < 0
        low = np.where(falling, low, middle)
        high = np.where(falling, middle, high)
    return np.asarray(family.loglik(Rows(y), [Jet(high), *known]).value[codes])


@dataclass(frozen=True)
class CountFamily(Family):
    """Counts, of which a subclass gives the `law`. `part` names the mean's predictor.

    As in R's glm, a prior weight multiplies the row's log-likelihood and divides the variance
    that scales its residual. Tails, quantiles and draws are those of one unweighted count.
    """

    link: PowerLink = field(default_factory=PowerLink)
    part: str = "count"

    support = "count"

    @abstractmethod
    def law(self, log_mean: Jet, others: Sequence[Jet]) -> Law:
        """The distribution of each row, given the predictors after the mean's."""

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (Predictor(self.part, self.link.reach, positive=self.link.power > 0),)

    @property
    def links(self) -> Mapping[str, str]:
        return {self.part: self.link.name}

    def _row_law(self, rows: Rows, eta: Sequence[Jet]) -> Law:
        log_mean = np.broadcast_to(self.log_mean(rows, eta).value, len(rows))
        return self.law(Jet(log_mean), [Jet(x.value) for x in eta[1:]])

    def _start(self, rows: Rows, offset: Numbers, weights: Array) -> Numbers:
        # A sample of the rows, or what a zero part leaves of them, may have no positive count.
        y = rows.y if weights @ rows.y > 0 else rows.y + 0.5 / len(rows)
        return self.link.start(y, offset, weights * rows.prior)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(rows, self.law(self.log_mean(rows, eta), eta[1:]).log_pmf(rows.y))

    def log_mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.log_mean(eta[0])

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.mean(eta[0])

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(self._row_law(rows, eta).variance() / rows.prior)

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        if type(self).kernel is not Family.kernel:  # a count's kernel is minus half its deviance
            return np.asarray(np.maximum(-2 * self.kernel(rows, eta).value, 0.0))
        positive = rows.at(np.maximum(rows.y, 1))
        best = highest_loglik(replace(self, link=PowerLink()), positive, eta[1:]) * (rows.y > 0)
        return np.asarray(np.maximum(2 * (best * rows.prior - self.loglik(rows, eta).value), 0.0))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        y = rows.y
        law = self._row_law(rows, eta)
        possible = (y >= 0) & (y == np.floor(y)) & (y < np.inf)
        below, above = law.tails(y)
        return below, np.exp(law.log_pmf(np.where(possible, y, 0.0)).value) * possible, above

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self._row_law(rows, eta).far_quantile(level)

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self._row_law(rows, eta).sample(rng)


@dataclass(frozen=True)
class Poisson(CountFamily):
    """Poisson counts. The one predictor is the mean's."""

    def law(self, log_mean: Jet, others: Sequence[Jet]) -> Law:
        return PoissonLaw(log_mean)

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(rows, poisson_kernel(rows.y, self.link.log_mean(eta[0])))

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(
            rows, jet.exp(self.link.log_mean(eta[0]) + 2 * self.link.log_slope(eta[0]))
        )

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        return [[self._start(rows, offsets[0], weights)]]


@dataclass(frozen=True)
class OverdispersedCounts(CountFamily):
    """Counts that are Poisson when some alpha is 0. The second predictor is -log(1 + alpha).

    Its upper bound of 0 is exactly the Poisson, which a search therefore reaches in a step.
    """

    @property
    def shape_name(self) -> str:
        """The name of the second predictor."""
        return f"{self.part}_shape"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        ladder = tuple(-x for x in DISPERSION_LADDER)
        shape = Predictor(self.shape_name, 2.0, upper=0.0, simpler=0.0, ladder=ladder)
        return *super().predictors, shape

    def _warning(self, name: str, poisson: str, extreme: str, floor: float, ending: Ending) -> str:
        """Say if the parameter ran to an end of its range: the Poisson, or below `floor`."""
        if ending.at_bound:
            return (
                f"The estimate of {name} is {poisson}: the counts vary no more than Poisson counts "
                "do. The estimates and the likelihood are those of the Poisson model."
            )
        if ending.drift < 0 or ending.predictor < floor:
            return (
                f"The estimate of {name} runs to {extreme}: the counts are more dispersed than any "
                f"negative binomial's. {name.title()} and the intercept then mean nothing by "
                "themselves."
            )
        return ""


@dataclass(frozen=True)
class NegativeBinomial(OverdispersedCounts):
    """Negative binomial counts with variance mu + mu^2 / theta, so that alpha is 1 / theta."""

    @staticmethod
    def predictor_of(theta: float) -> float:
        """The second predictor at this theta."""
        return -math.log1p(1 / theta)

    @staticmethod
    def theta_of(predictor: float) -> float:
        """Theta at this value of the second predictor; infinite at 0."""
        return math.exp(predictor) / -math.expm1(predictor) if predictor < 0 else math.inf

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        theta = Parameter(
            "theta",
            self.shape_name,
            self.theta_of,
            lambda argument, theta: self.predictor_of(number(argument, theta, 1e-100)),
            partial(self._warning, "theta", "infinite", "zero", -14.0),
            self.part,
            lambda x: 1 + self.theta_of(x),
        )
        return (theta,)

    def law(self, log_mean: Jet, others: Sequence[Jet]) -> Law:
        return NegativeBinomialLaw(log_mean, jet.expm1(-others[0]))

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return _weighted(rows, negbin_kernel(rows.y, self.log_mean(rows, eta), jet.expm1(-eta[1])))

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_mu = self.log_mean(rows, eta)
        log_weight = log_mu - jet.log1p(jet.expm1(-eta[1]) * jet.exp(log_mu))
        return _weighted(rows, jet.exp(log_weight + 2 * self.link.log_slope(eta[0])))

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        mean = self._start(rows, offsets[0], weights)
        mu = self.link.mean(Jet(mean)).value
        weights = weights * rows.prior
        alpha = np.sum(weights * ((rows.y - mu) ** 2 - mu)) / np.sum(weights * mu**2)
        return [[mean, -np.log1p(np.clip(np.nan_to_num(alpha), 0.05, 3.0))]]


@dataclass(frozen=True)
class NegativeBinomial1(OverdispersedCounts):
    """Negative binomial counts with variance mu (1 + alpha) (Cameron and Trivedi, 1986)."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        alpha = Parameter(
            "alpha",
            self.shape_name,
            lambda x: abs(math.expm1(-x)),
            lambda argument, alpha: -math.log1p(number(argument, alpha, 0)),
            partial(self._warning, "alpha", "zero", "infinity", -math.inf),
            self.part,
            lambda x: 1 / math.expm1(x),
        )
        return (alpha,)

    def law(self, log_mean: Jet, others: Sequence[Jet]) -> Law:
        # The floor keeps the derivatives finite where a mean runs to zero.
        floored = jet.where(log_mean.value < -100, -100.0, log_mean)
        return NegativeBinomialLaw(log_mean, jet.expm1(-others[0]) * jet.exp(-floored))

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        mean = self._start(rows, offsets[0], weights)
        mu = self.link.mean(Jet(mean)).value
        ratio = np.sum(weights * rows.prior * (rows.y - mu) ** 2) / np.sum(
            weights * rows.prior * mu
        )
        return [[mean, -np.log(np.clip(np.nan_to_num(ratio), 1.05, 1e4))]]
