"""Four one-parameter copulas: their ranges, Kendall's tau and sampling (Nelsen, 2006).

A probability u is passed as its log-odds, log(u / (1 - u)), which keeps the digits of both tails.
Each copula is exchangeable, so the law of V given U is also that of U given V.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from cplm_py._types import Array, Numbers


def normal_score(log_odds: Numbers) -> Array:
    """The standard normal quantile of a probability."""
    return np.asarray(-np.sign(log_odds) * special.ndtri_exp(special.log_expit(-np.abs(log_odds))))


def score_log_odds(score: Numbers) -> Array:
    """The inverse of `normal_score`."""
    log_tail = special.log_ndtr(-np.abs(score))
    return np.asarray(np.sign(score) * (np.log1p(-np.exp(log_tail)) - log_tail))


def logistic_log_density(log_odds: Numbers) -> Array:
    """log(u (1 - u)), the log of the derivative of u in its log-odds."""
    distance = np.abs(log_odds)
    return np.asarray(-distance - 2 * np.log1p(np.exp(-distance)))


def _log_expm1(x: Numbers) -> Array:
    return np.asarray(x + np.log(-np.expm1(-x)))


@dataclass(frozen=True)
class Copula(ABC):
    """A family of copulas with one parameter, theta."""

    name: ClassVar[str]
    #: The theta at which U and V are independent.
    independence: ClassVar[float] = 0.0
    #: The least and greatest theta that a fit may reach. Kendall's tau stays within about 0.98.
    bounds: ClassVar[tuple[float, float]]

    @property
    def one_sided(self) -> bool:
        """Whether it has only positive dependence, so that independence is on a bound."""
        return self.bounds[0] == self.independence

    @abstractmethod
    def tau(self, theta: Numbers) -> Numbers:
        """Kendall's tau of U and V."""

    @abstractmethod
    def conditional_quantile(self, level: Numbers, given: Numbers, theta: Numbers) -> Array:
        """The v at which P(V <= v | U = `given`) is `level`. All three are log-odds."""

    def sample(
        self, rng: np.random.Generator, theta: Numbers, size: int | tuple[int, ...]
    ) -> tuple[Array, Array]:
        """Draws of U and V as log-odds; `scipy.special.expit` makes them uniform."""
        first = rng.logistic(size=size)
        with np.errstate(all="ignore"):
            return first, self.conditional_quantile(rng.logistic(size=size), first, theta)


@dataclass(frozen=True)
class Gaussian(Copula):
    """Theta is the correlation of the normal scores."""

    name = "gaussian"
    bounds = (-0.9995, 0.9995)

    def tau(self, theta: Numbers) -> Numbers:
        return 2 / np.pi * np.arcsin(theta)

    def conditional_quantile(self, level: Numbers, given: Numbers, theta: Numbers) -> Array:
        score = theta * normal_score(given) + np.sqrt(1 - theta**2) * normal_score(level)
        return score_log_odds(score)


@dataclass(frozen=True)
class Frank(Copula):
    """Dependence of either sign, alike in both tails and weak in each."""

    name = "frank"
    bounds = (-200.0, 200.0)

    def tau(self, theta: Numbers) -> Numbers:
        x = np.maximum(np.abs(theta), 0.2)
        rest = -np.expm1(-x)
        debye = (np.pi**2 / 6 + x * np.log(rest) - special.spence(rest)) / x
        series = theta * np.polyval([-1 / 2721600, 1 / 52920, -1 / 900, 1 / 9], theta**2)
        return np.where(x > 0.2, np.sign(theta) * (1 - 4 * (1 - debye) / x), series)[()]

    def conditional_quantile(self, level: Numbers, given: Numbers, theta: Numbers) -> Array:
        def quantile(level: Numbers, given: Numbers) -> Numbers:
            tilted = level + theta * special.expit(given)
            change = special.expit(tilted) * np.expm1(-theta)
            far = np.logaddexp(special.log_expit(-tilted), special.log_expit(tilted) - theta)
            return -np.where(change > -0.5, np.log1p(change), far) / theta

        # The copula is that of 1 - U and 1 - V too, which gives 1 - v without a subtraction.
        return np.where(
            theta == 0, level, np.log(quantile(level, given)) - np.log(quantile(-level, -given))
        )


@dataclass(frozen=True)
class Clayton(Copula):
    """Positive dependence, strongest among small values."""

    name = "clayton"
    bounds = (0.0, 98.0)

    def tau(self, theta: Numbers) -> Numbers:
        return theta / (theta + 2)

    def conditional_quantile(self, level: Numbers, given: Numbers, theta: Numbers) -> Array:
        excess = _log_expm1(-special.log_expit(level) * theta / (1 + theta))
        minus_log = np.logaddexp(0.0, excess - theta * special.log_expit(given)) / theta
        return np.where(theta == 0, level, -_log_expm1(minus_log))


@dataclass(frozen=True)
class Gumbel(Copula):
    """Positive dependence, strongest among large values."""

    name = "gumbel"
    independence = 1.0
    bounds = (1.0, 50.0)

    def tau(self, theta: Numbers) -> Numbers:
        return 1 - 1 / theta

    def conditional_quantile(self, level: Numbers, given: Numbers, theta: Numbers) -> Array:
        x = -special.log_expit(given)
        target = -special.log_expit(level)
        # Solve x (e^s - 1) + (theta - 1) s = target. The left side is convex, so Newton's method
        # falls steadily to the root from the smaller of the roots of its two terms.
        s = np.fmin(np.log1p(target / x), target / (theta - 1))
        for _ in range(60):
            rise = x * np.expm1(s)
            step = (rise + (theta - 1) * s - target) / (rise + x + (theta - 1))
            s = s - step
            if not np.any(np.abs(step) > 1e-9 * s):
                break
        return -_log_expm1(x * np.exp(_log_expm1(theta * s) / theta))


COPULAS: dict[str, Copula] = {c.name: c for c in (Gaussian(), Frank(), Clayton(), Gumbel())}
