"""Gamma, Gaussian and lognormal responses. The second predictor, "disp", is log phi."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from cplm_py._types import Array, Numbers
from cplm_py.distributions.gamma_tail import log_upper_gamma, upper_gamma_quantile
from cplm_py.distributions.special import LOG_2PI, stirling_error
from cplm_py.families import jet
from cplm_py.families.base import Family, Parameter, Predictor, Quantity, Rows
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink

_DISPERSION = Predictor("disp", 4.0)
_PHI = Parameter("phi", "disp", math.exp)
_SIGMA = Parameter("sigma", "disp", lambda log_phi: math.exp(log_phi / 2))
#: The step in log phi of the five-point differences that differentiate the gamma's tail.
_STEP = 4e-3


def _log_phi(rows: Rows, eta: Sequence[Jet]) -> Jet:
    """Each row's log dispersion: a prior weight divides phi."""
    return eta[1] - np.log(rows.prior)


def _log_average(squares: Numbers, rows: Rows, weights: Array) -> float:
    """A starting log phi, from the rows' unit deviances."""
    return float(np.log(np.average(squares * rows.prior, weights=weights) or 1.0))


def _normal_tails(z: Array) -> tuple[Array, Array, Array]:
    return special.ndtr(z), np.zeros(z.shape), special.ndtr(-z)


class SizeFamily(Family):
    """A law on the positive numbers, with what truncation from the left needs of it."""

    support = "amount"

    @abstractmethod
    def log_tail_moment(self, power: int, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """log E[Y^power; Y > y], for y >= 0. Power 0 gives the log of the survival function."""

    @abstractmethod
    def upper_quantile(self, log_tail: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        """The y at which log P(Y > y) is `log_tail`."""

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self.upper_quantile(np.log1p(-level), rows, eta)


def gamma_kernel(y: Numbers, log_mu: Jet, log_phi: Jet) -> Jet:
    """Minus half the gamma's scaled deviance."""
    t = np.log(y) - log_mu.value
    shape = np.exp(-log_phi.value)
    score = shape * np.expm1(t)
    value = shape * t - score
    second = {(0, 0): -shape * np.exp(t), (0, 1): -score, (1, 1): value}
    return jet.chain([log_mu, log_phi], value, [score, -value], second)


def log_gamma(y: Numbers, log_mu: Jet, log_phi: Jet) -> Jet:
    """The gamma log-density at y > 0, for the variance phi mu^2. The arguments broadcast."""
    shape = np.exp(-log_phi.value)
    peak = jet.unary(
        log_phi,
        -(LOG_2PI + log_phi.value) / 2 - stirling_error(shape),
        lambda _, __: shape * stirling_error(shape, 1) - 0.5,
        lambda _, __, slope: -slope - 0.5 - shape**2 * stirling_error(shape, 2),
    )
    return gamma_kernel(y, log_mu, log_phi) + peak - np.log(y)


def log_gamma_survival(y: Numbers, log_mu: Jet, log_phi: Jet) -> Jet:
    """log P(Y > y) for the gamma, y > 0. Derivatives in phi have no closed form: see `_STEP`."""
    ratio = np.exp(np.log(y) - log_mu.value)
    shape = np.exp(-log_phi.value)

    def moved(steps: int) -> Array:
        other = shape * np.exp(-steps * _STEP)
        return log_upper_gamma(other, other * ratio)

    value = moved(0)
    if not (log_mu.order or log_phi.order):
        return Jet(value)
    density = log_gamma(y, Jet(log_mu.value), Jet.variable(log_phi.value, 0, 1))
    hazard = y * np.exp(density.value - value)  # of log Y
    d_s = None
    second = {(0, 0): hazard * (shape * (ratio - 1) - hazard)}
    if log_phi.order:
        far_down, down, up, far_up = map(moved, (-2, -1, 1, 2))
        d_s = (8 * (up - down) - (far_up - far_down)) / (12 * _STEP)
        second[0, 1] = hazard * (density.gradient[0] - d_s)
        second[1, 1] = (16 * (up + down) - (far_up + far_down) - 30 * value) / (12 * _STEP**2)
    return jet.chain([log_mu, log_phi], value, [hazard, d_s], second)


@dataclass(frozen=True)
class Gamma(SizeFamily):
    """Gamma responses with variance ``phi * mu**2 / prior``. `part` names the mean's predictor."""

    link: PowerLink = field(default_factory=PowerLink)
    part: str = "mean"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return Predictor(self.part, self.link.reach), _DISPERSION

    @property
    def links(self) -> Mapping[str, str]:
        return {self.part: self.link.name, "disp": "log"}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_PHI,)

    def _shape_and_scale(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Numbers, Array]:
        shape = np.exp(-_log_phi(rows, eta).value)
        return shape, np.broadcast_to(self.mean(rows, eta).value / shape, len(rows))

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return log_gamma(rows.y, self.link.log_mean(eta[0]), _log_phi(rows, eta))

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return gamma_kernel(rows.y, self.link.log_mean(eta[0]), _log_phi(rows, eta))

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        mean = self.link.start(rows.y, offsets[0], weights * rows.prior)
        squares = self.deviance(Rows(rows.y), [Jet(mean), Jet(0.0)])
        return [[mean, offsets[1] + _log_average(squares, rows, weights)]]

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.mean(eta[0])

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        ones = np.ones(np.shape(eta[0].value))
        return jet.exp(2 * self.link.log_slope(eta[0]) - _log_phi(rows, eta)) * ones

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        shape, scale = self._shape_and_scale(rows, eta)
        return np.asarray(shape * scale**2)

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(np.maximum(-2 * self.kernel(rows, eta).value, 0.0))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        shape, scale = self._shape_and_scale(rows, eta)
        x = np.maximum(rows.y, 0.0) / scale
        return special.gammainc(shape, x), np.zeros(len(rows)), special.gammaincc(shape, x)

    def log_tail_moment(self, power: int, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_mu = self.link.log_mean(eta[0])
        log_phi = _log_phi(rows, eta)
        log_moment = Jet(0.0)
        for _ in range(power):  # y f(y) / mu is the gamma density of the next shape
            growth = jet.log1p(jet.exp(log_phi))
            log_moment = log_moment + log_mu
            log_mu = log_mu + growth
            log_phi = log_phi - growth
        return log_moment + jet.where(rows.y > 0, log_gamma_survival(rows.y, log_mu, log_phi), 0.0)

    def upper_quantile(self, log_tail: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        shape, scale = self._shape_and_scale(rows, eta)
        return scale * upper_gamma_quantile(shape, log_tail)

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        shape, scale = self._shape_and_scale(rows, eta)
        return scale * rng.standard_gamma(shape, len(rows))


def gaussian_kernel(y: Numbers, mu: Jet, log_phi: Jet) -> Jet:
    """Minus half the squared standardised error."""
    precision = np.exp(-log_phi.value)
    score = (y - mu.value) * precision
    value = score * (mu.value - y) / 2
    second = {(0, 0): -precision, (0, 1): -score, (1, 1): value}
    return jet.chain([mu, log_phi], value, [score, -value], second)


def log_gaussian(y: Numbers, mu: Jet, log_phi: Jet) -> Jet:
    """The normal log-density, for the variance phi. The arguments broadcast."""
    return gaussian_kernel(y, mu, log_phi) - (log_phi + LOG_2PI) / 2


@dataclass(frozen=True)
class Gaussian(Family):
    """Normal responses with variance ``phi / prior``. `part` names the mean's predictor.

    The mean may be negative under the identity and inverse links.
    """

    link: PowerLink = field(default_factory=lambda: PowerLink(1.0))
    part: str = "mean"

    support = "real"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return Predictor(self.part, self.link.reach), _DISPERSION

    @property
    def links(self) -> Mapping[str, str]:
        return {self.part: self.link.name, "disp": "log"}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_SIGMA,)

    def _moments(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Numbers, Array]:
        return self.mean(rows, eta).value, np.sqrt(self.variance(rows, eta))

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return log_gaussian(rows.y, self.mean(rows, eta), _log_phi(rows, eta))

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return gaussian_kernel(rows.y, self.mean(rows, eta), _log_phi(rows, eta))

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        y = rows.y
        total = weights * rows.prior
        if self.link.power == 1:
            mean = offsets[0] + np.average(y - offsets[0], weights=total)
        else:
            negative = self.link.power == -1 and total @ y < 0
            mean = (-1 if negative else 1) * self.link.start(np.abs(y), offsets[0], total)
        squares = (y - self.mean(rows, [Jet(mean)]).value) ** 2
        return [[mean, offsets[1] + _log_average(squares, rows, weights)]]

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        if abs(self.link.power) == 1:
            return eta[0] if self.link.power == 1 else 1 / eta[0]
        return self.link.mean(eta[0])

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        precision = jet.exp(-_log_phi(rows, eta))
        power = self.link.power
        if power == 1:
            return precision * np.ones(np.shape(eta[0].value))
        slope = self.mean(rows, eta) / (eta[0] * power if power else 1.0)
        return precision * slope * slope

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.broadcast_to(np.exp(_log_phi(rows, eta).value), len(rows))

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(-2 * self.kernel(rows, eta).value)

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        mu, sigma = self._moments(rows, eta)
        return _normal_tails((rows.y - mu) / sigma)

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        mu, sigma = self._moments(rows, eta)
        return np.asarray(mu + sigma * special.ndtri(level))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        mu, sigma = self._moments(rows, eta)
        return np.asarray(mu + sigma * rng.standard_normal(len(rows)))


@dataclass(frozen=True)
class Lognormal(SizeFamily):
    """log Y is normal: its mean is the predictor `part`, and its variance ``phi / prior``."""

    part: str = "mean"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return Predictor(self.part, 8.0), _DISPERSION

    @property
    def links(self) -> Mapping[str, str]:
        return {self.part: "log", "disp": "log"}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_SIGMA,)

    def quantities(self) -> dict[str, Quantity]:
        return super().quantities() | {"response": Quantity(self.log_mean, jet.exp)}

    def _sigma(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.broadcast_to(np.exp(_log_phi(rows, eta).value / 2), len(rows))

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_y = np.log(rows.y)
        return log_gaussian(log_y, eta[0], _log_phi(rows, eta)) - log_y

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        return Gaussian().starts(rows.at(np.log(rows.y)), offsets, weights)

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return jet.exp(eta[0] + jet.exp(_log_phi(rows, eta)) / 2)

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return Gaussian().information(rows, eta)

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(self.mean(rows, eta).value ** 2 * np.expm1(self._sigma(rows, eta) ** 2))

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return Gaussian().deviance(rows.at(np.log(rows.y)), eta)

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        return Gaussian().tails(rows.at(np.log(np.maximum(rows.y, 0.0))), eta)

    def log_tail_moment(self, power: int, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_phi = _log_phi(rows, eta)
        shift = jet.exp(log_phi) * power
        z = (eta[0] + shift - np.log(rows.y)) * jet.exp(log_phi / -2)
        return (eta[0] + shift / 2) * power + jet.where(rows.y > 0, jet.log_ndtr(z), 0.0)

    def upper_quantile(self, log_tail: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(
            np.exp(eta[0].value - self._sigma(rows, eta) * special.ndtri_exp(log_tail))
        )

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.exp(Gaussian().sample(rng, rows, eta))
