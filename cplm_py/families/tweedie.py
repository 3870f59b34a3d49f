"""The Tweedie family (Zhang, 2013), with predictors for the mean, log phi and p."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cplm_py._arguments import number
from cplm_py._types import Array, Numbers
from cplm_py.distributions.tweedie import claim_rate, qtweedie, rtweedie, tails
from cplm_py.distributions.tweedie_series import series
from cplm_py.families import jet
from cplm_py.families.base import Ending, Family, Interior, Parameter, Predictor, Quantity, Rows
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink

_TINY = 1e-300
#: From this p, a claim's size varies enough to blur the totals of 1, 2, 3, ... claims into one.
_SMOOTH = 1.15


@dataclass(frozen=True)
class Tweedie(Family):
    """Compound Poisson rows with variance ``phi * mu**p / prior``, for 1 < p < 2."""

    link: PowerLink = field(default_factory=PowerLink)
    bound_p: tuple[float, float] = (1.01, 1.99)
    #: Take the upper bound of p if the likelihood is higher there than at any maximum inside.
    highest: bool = False

    support = "amount"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        power = Predictor("power", 0.15, *self.bound_p, late=True, interior=self._interior)
        mean = Predictor("tweedie", self.link.reach, positive=self.link.power > 0)
        return mean, Predictor("disp", 4.0), power

    @property
    def _interior(self) -> Interior:
        # The spikes crowd together towards p = 1, so steps shrink with the distance from there.
        plain = Interior(
            starts=(1.5,),
            steps=lambda p: (max(0.35 * (p - 1), 0.01), 1.0),
            smooth_from=_SMOOTH,
            spiked="disp",
            spacing=lambda p: max(p - 1, 0.005),
            highest=self.highest,
        )
        inflated = replace(
            plain,
            starts=(1.5, 1.2, 1.8),
            steps=lambda p: (min(plain.steps(p)[0], 0.1), min(p - 1, 0.1)),
            upper_model="a gamma with a hurdle",
        )
        return replace(plain, inflated=inflated)

    def starting_at(self, value: float) -> Family:
        return replace(self, bound_p=(value, value))

    def taking_highest(self) -> Family:
        return replace(self, highest=True)

    @property
    def links(self) -> Mapping[str, str]:
        return {"tweedie": self.link.name, "disp": "log"}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (
            Parameter("phi", "disp", np.exp, lambda name, phi: math.log(number(name, phi, 0))),
            Parameter(
                "p",
                "power",
                float,
                lambda name, p: number(name, p, *self.bound_p, closed=True),
                self._power_warning,
            ),
        )

    def _power_warning(self, ending: Ending) -> str:
        p = ending.predictor
        if self.bound_p[0] < p < self.bound_p[1]:
            return ""
        if p <= self.bound_p[0]:
            side = "lower"
            like = "counts, or multiples of one amount"
        else:
            side = "upper"
            like = "gamma data, or still heavier in the tail"
        edge = f" The positive responses behave like {like}." if min(p - 1, 2 - p) < 0.02 else ""
        return f"The index p is at its {side} bound, {p:g} (bound_p).{edge}"

    def quantities(self) -> dict[str, Quantity]:
        return super().quantities() | {
            "prob0": Quantity.of_zero_probability(self.loglik),
            "disp": Quantity.of_predictor(1, "disp", jet.exp),
        }

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self._log_density(rows, eta, with_series=True)

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self._log_density(rows, eta, with_series=False)

    def _log_density(self, rows: Rows, eta: Sequence[Jet], with_series: bool) -> Jet:
        inputs = [self.link.log_mean(eta[0]), eta[1], eta[2]]
        log_mu = inputs[0].value
        if np.shape(log_mu) != rows.y.shape:
            log_mu = np.broadcast_to(log_mu, len(rows))
        log_phi = eta[1].value - np.log(rows.prior)
        p = eta[2].value
        order = max(x.order for x in inputs)
        positive = (rows.y > 0).nonzero()[0]
        log_y = np.log(rows.y[positive])
        log_k = (2 - p) * log_y - (log_phi[positive] if np.size(log_phi) > 1 else log_phi)

        # Minus half the scaled deviance: its value, then its derivatives in m = log mu and in p.
        parts = _zero_parts(log_mu, log_phi, p, order, bool(eta[2].order))
        for part, values in zip(
            parts, _positive_parts(log_y, log_k, log_mu[positive], p), strict=False
        ):
            part[positive] = values
        value, d_m, d_mm, d_p, d_pp = parts + [None] * (5 - len(parts))
        # It is proportional to 1 / phi, which gives the derivatives in s = log phi.
        d_s = d_ss = d_sp = None
        second = {(0, 0): d_mm}
        if eta[1].order:
            d_s = -value
            d_ss = value.copy()
            second[0, 1] = -d_m
            second[1, 1] = d_ss
        if eta[2].order:
            d_sp = second[1, 2] = -d_p
            second[0, 2], second[2, 2] = -log_mu * d_m, d_pp

        if with_series:
            r = series(log_k, p, max(eta[1].order, eta[2].order))
            value[positive] += r[0] - log_y
            if d_s is not None and d_ss is not None:
                d_s[positive] -= r[1]
                d_ss[positive] += r[3]
            if d_sp is not None:
                d_p[positive] += r[2] - log_y * r[1]
                d_sp[positive] += log_y * r[3] - r[4]
                d_pp[positive] += r[5] + log_y * (log_y * r[3] - 2 * r[4])
        return jet.chain(inputs, value, [d_m, d_s, d_p], second)

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        return [self._start(rows, offsets, weights, float(np.clip(1.5, *self.bound_p)))]

    def zero_free_starts(
        self, rows: Rows, offsets: Sequence[Numbers], weights: Array
    ) -> list[list[Numbers]]:
        # Towards p = 2 the law is a gamma, and a zero part turns the model into a hurdle.
        return [self._start(rows, offsets, weights * (rows.y > 0), self.bound_p[1])]

    def _start(
        self, rows: Rows, offsets: Sequence[Numbers], weights: Array, p: float
    ) -> list[Numbers]:
        mean = self.link.start(rows.y, offsets[0], weights * rows.prior)
        eta = [Jet(mean), Jet(offsets[1]), Jet(p)]
        zeros = np.average(rows.y == 0, weights=weights)
        if 0.2 < zeros < 1:  # match the share of zeros
            phi = np.average(claim_rate(*self._parameters(rows, eta)), weights=weights) / -np.log(
                zeros
            )
        else:
            phi = np.average(self.deviance(rows, eta), weights=weights)
        return [mean, offsets[1] + np.log(phi), p]

    def _parameters(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, float]:
        """mu, phi and p for each row, with mu kept off zero and infinity."""
        mu = self.link.mean(eta[0]).value
        phi = np.exp(eta[1].value) / rows.prior
        mu, phi = (np.broadcast_to(np.clip(x, _TINY, 1 / _TINY), len(rows)) for x in (mu, phi))
        return mu, phi, eta[2].value

    def log_mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.log_mean(eta[0])

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.mean(eta[0])

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        log_rate = (2 - eta[2]) * self.link.log_mean(eta[0]) - eta[1]
        return jet.exp(log_rate + 2 * self.link.log_slope(eta[0])) * rows.prior

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        mu, phi, p = self._parameters(rows, eta)
        return phi * mu**p

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(np.maximum(-2 * self.kernel(rows, eta).value, 0.0))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        lower, upper = tails(rows.y, *self._parameters(rows, eta))
        return np.where(rows.y == 0, 0.0, lower), np.where(rows.y == 0, lower, 0.0), upper

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(qtweedie(level, *self._parameters(rows, eta)))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return rtweedie(len(rows), *self._parameters(rows, eta), seed=rng)


def _zero_parts(log_mu: Array, log_phi: Array, p: float, order: int, in_p: bool) -> list[Numbers]:
    """log P(Y = 0), and as many as are needed of its derivatives in m, mm, p and pp."""
    a = 2 - p
    value = a * log_mu
    value -= log_phi
    np.exp(value, out=value)
    value *= -1 / a
    parts = [value, a * value, a * a * value] if order else [value]
    if in_p:
        slope = 1 / a - log_mu
        parts.append(value * slope)
        slope *= slope
        slope += 1 / a**2
        slope *= value
        parts.append(slope)
    return parts


def _positive_parts(log_y: Array, log_k: Array, log_mu: Array, p: float) -> Numbers:
    """The same five for y > 0, computed one by one as they are asked for.

    Half the scaled deviance is k (G(2-p) - G(1-p)), with G(c) = ((mu / y)^c - 1) / c.
    """
    a = 2 - p
    b = 1 - p
    x = log_mu - log_y
    minus_k = -np.exp(log_k)
    rise = np.expm1(a * x)
    fall = np.expm1(b * x)
    h = rise / a - fall / b
    yield minus_k * h
    yield minus_k * (rise - fall)
    yield minus_k * (1 + a * rise - b * fall)
    slope_a = (x * (1 + rise) - rise / a) / a
    slope_b = (x * (1 + fall) - fall / b) / b
    h_p = slope_b - slope_a
    yield minus_k * (h_p - log_y * h)
    h_pp = (x * x * (1 + rise) - 2 * slope_a) / a - (x * x * (1 + fall) - 2 * slope_b) / b
    yield minus_k * (h_pp + log_y * (log_y * h - 2 * h_p))
