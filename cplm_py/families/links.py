"""Link functions: powers for a positive mean, and the usual ones for a probability."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from cplm_py._arguments import choice, number
from cplm_py._types import Array, Numbers
from cplm_py.families import jet
from cplm_py.families.jet import Jet

_POWERS = {"log": 0.0, "identity": 1.0, "sqrt": 0.5, "inverse": -1.0, "1/mu^2": -2.0}
BINARY_LINKS = ("logit", "probit", "cloglog", "cauchit", "log")


@dataclass(frozen=True)
class PowerLink:
    """eta = mu^power for a positive mean, with the logarithm as power 0."""

    power: float = 0.0

    @classmethod
    def parse(cls, link: object) -> PowerLink:
        """From a `link` argument: a name or a power."""
        if isinstance(link, str):
            return cls(_POWERS[choice("link", link, _POWERS)])
        return cls(number("link", link))

    @property
    def name(self) -> str:
        """R's name for it."""
        names = {power: name for name, power in _POWERS.items()}
        return names.get(self.power, f"mu^{self.power:g}")

    @property
    def reach(self) -> float:
        """How far one Newton step may move the predictor."""
        return math.inf if self.power else 8.0

    def log_mean(self, eta: Jet) -> Jet:
        """log mu, which is NaN where a power link's predictor is negative."""
        return jet.log(eta) / self.power if self.power else eta

    def mean(self, eta: Jet) -> Jet:
        """mu, which is NaN where a power link's predictor is negative."""
        return jet.exp(self.log_mean(eta))

    def log_slope(self, eta: Jet) -> Jet:
        """log |d log(mu) / d eta|."""
        return -jet.log(eta * abs(self.power)) if self.power else Jet(0.0)

    def start(self, y: Array, offset: Numbers, weights: Array) -> Numbers:
        """A valid predictor, offset included, near that of the model with only an intercept."""
        if not self.power:
            top = np.max(offset)
            return offset - top + np.log(weights @ y / np.sum(weights * np.exp(offset - top)))
        return offset - np.min(offset) + np.average(y, weights=weights) ** self.power


@dataclass(frozen=True)
class BinaryLink:
    """A link for a probability q: one of `BINARY_LINKS`."""

    name: str = "logit"

    def log_probabilities(self, eta: Jet) -> tuple[Jet, Jet]:
        """log q and log(1 - q)."""
        if self.name == "logit":
            log_q = jet.log_expit(eta)
            return log_q, jet.log_expit(-eta)
        if self.name == "probit":
            return jet.log_ndtr(eta), jet.log_ndtr(-eta)
        if self.name == "cloglog":
            log_rest = -jet.exp(jet.where(eta.value < 300, eta, 300.0))
            return jet.where(eta.value < -36, eta, jet.log1mexp(log_rest)), log_rest
        if self.name == "cauchit":
            return jet.log(_cauchy(eta)), jet.log(_cauchy(-eta))
        return eta, jet.log1mexp(eta)

    def probability(self, eta: Jet) -> Jet:
        """q."""
        return jet.exp(self.log_probabilities(eta)[0])

    def predictor(self, q: Numbers) -> Numbers:
        """The predictor that gives probability q."""
        if self.name == "cloglog":
            return np.log(-np.log1p(-q))
        if self.name == "cauchit":
            return np.tan(np.pi * (q - 0.5))
        return {"logit": special.logit, "probit": special.ndtri, "log": np.log}[self.name](q)


def _cauchy(eta: Jet) -> Jet:
    return jet.unary(
        eta,
        np.arctan2(1.0, -eta.value) / np.pi,
        lambda x, _: 1 / (np.pi * (1 + x * x)),
        lambda x, _, slope: -2 * np.pi * x * slope**2,
    )
