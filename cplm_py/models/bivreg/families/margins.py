"""A margin: which law one count follows, and the predictors that set it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cplm_py._types import Array, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Parameter, Predictor
from cplm_py.families.count_laws import (
    GeneralisedPoissonLaw,
    InflatedLaw,
    Law,
    NegativeBinomialLaw,
    PoissonLaw,
)
from cplm_py.families.counts import DISPERSION_LADDER
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink

#: Each margin's name in a summary.
MARGINS = {
    "poisson": "Poisson",
    "nb1": "NB-1",
    "nb2": "NB-2",
    "nbp": "NB-P",
    "gp1": "generalised Poisson 1",
    "gp2": "generalised Poisson 2",
    "gpp": "generalised Poisson P",
}
#: The predictors of the two counts' means.
SIDES = ("first", "second")
POWER_BOUNDS = (-2.0, 6.0)
LEAST_LOG_MEAN = -100.0
_REACH = 3.0


def mean_predictor(name: str) -> Predictor:
    """The predictor of a log mean."""
    return Predictor(name, _REACH)


def floored(log_mean: Jet) -> Jet:
    """A log mean that is finite even for an exposure of zero."""
    empty = log_mean.value < LEAST_LOG_MEAN
    return jet.where(empty, LEAST_LOG_MEAN, log_mean) if empty.any() else log_mean


def rough_log_mean(y: Array, offset: Numbers, weights: Array) -> Array:
    """The log mean, offset included, of a model with only an intercept."""
    positive = y if weights @ y > 0 else y + 0.5 / weights.sum()
    return np.broadcast_to(PowerLink().start(positive, offset, weights), len(y))


def rough_excess(y: Array, log_mean: Array, weights: Array) -> float:
    """The variance over the mean, less one, kept above zero."""
    mu = np.exp(log_mean)
    return float(np.clip(weights @ (y - mu) ** 2 / (weights @ mu) - 1, 0.02, 100.0))


@dataclass(frozen=True)
class Margin:
    """One of `MARGINS` for the count whose mean has the predictor `side`.

    With dispersion m, the variance is mu (1 + m mu^(P - 1)) for a negative binomial, whose
    predictor is log(1 + m), and mu (1 + m mu^(P - 1))^2 for a generalised Poisson, whose is m.
    """

    kind: str
    side: str
    inflated: bool = False
    #: With P estimated, m multiplies (mu / exp(centre))^(P - 1). At a typical log mean, that frees
    #: m from P, and straightens a ridge along which a search would crawl.
    centre: float = 0.0

    @property
    def has_power(self) -> bool:
        """Whether P is estimated."""
        return self.kind in ("nbp", "gpp")

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        """The mean, then whichever of the dispersion, P and the zero part it has."""
        found = [mean_predictor(self.side)]
        if self.kind.startswith("nb"):
            name = f"{self.side}_dispersion"
            found.append(Predictor(name, 2.0, 0.0, simpler=0.0, ladder=DISPERSION_LADDER))
        elif self.kind.startswith("gp"):
            found.append(Predictor(f"{self.side}_dispersion", math.inf))
        if self.has_power:
            found.append(Predictor(f"{self.side}_power", 1.0, *POWER_BOUNDS, late=True))
        if self.inflated:
            found.append(Predictor(f"{self.side}_zero", 3.0))
        return tuple(found)

    def _scaled(self, dispersion: Jet, eta: Sequence[Jet], shift: int) -> Jet:
        """The dispersion times mu^(P - shift)."""
        if self.has_power:
            return dispersion * jet.exp(
                (eta[2] - shift) * (eta[0] - self.centre) + (1 - shift) * self.centre
            )
        power = int(self.kind[-1]) - shift
        return dispersion * jet.exp(eta[0] * power) if power else dispersion

    def uncentred(self, dispersion: float, power: float) -> float:
        """The predictor of the same dispersion in a margin whose `centre` is zero."""
        scale = math.exp((1 - power) * self.centre)
        return (
            math.log1p(math.expm1(dispersion) * scale) if self.kind == "nbp" else dispersion * scale
        )

    def law(self, eta: Sequence[Jet]) -> Law:
        """The law in each row, given this margin's predictors."""
        eta = [floored(eta[0]), *eta[1:]]
        law: Law = PoissonLaw(eta[0])
        if self.kind.startswith("nb"):
            law = NegativeBinomialLaw(eta[0], self._scaled(jet.expm1(eta[1]), eta, 2))
        elif self.kind.startswith("gp"):
            law = GeneralisedPoissonLaw.of(eta[0], self._scaled(eta[1], eta, 1))
        return InflatedLaw.of(law, eta[-1]) if self.inflated else law

    def start(
        self, y: Array, offsets: Sequence[Numbers], weights: Array, power: float, extra: float
    ) -> list[Numbers]:
        """Predictors by moments, with P at `power` and a share `extra` of the zeros extra."""
        share = extra * max(float(np.average(y == 0, weights=weights)), 0.01)
        weights = weights * (1 - extra * self.inflated * (y == 0))
        log_mean = rough_log_mean(y, offsets[0], weights)
        found: list[Numbers] = [log_mean]
        if self.kind != "poisson":
            power = power if self.has_power else int(self.kind[-1])
            excess = rough_excess(y, log_mean, weights)
            scale = np.average(np.exp(log_mean - self.centre), weights=weights) ** (1 - power)
            binomial = self.kind.startswith("nb")
            found.append(
                np.log1p(excess * scale) if binomial else (np.sqrt(1 + excess) - 1) * scale
            )
        if self.has_power:
            found.append(power)
        if self.inflated:
            found.append(offsets[-1] - np.mean(offsets[-1]) + special.logit(share))
        return found


def reported(name: str, predictor: str, back: Callable[[Any], Jet] = jet.lift) -> Parameter:
    """A parameter whose `value_at` also takes a jet, and then gives one."""
    return Parameter(name, predictor, lambda x: back(x) if isinstance(x, Jet) else back(x).value)
