"""Zero inflation, as a wrapper round any family (Lambert, 1992; Zhang, 2013)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from cplm_py._types import Array, BoolArray, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Family, Predictor, Quantity, Rows, Wrapper
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink

#: A probability of an extra zero that is as good as none, yet from which a search can return.
_NO_EXTRA = 1e-7


def is_zero(y: Array) -> BoolArray:
    """The rows in which every response is zero."""
    return np.asarray(y == 0 if y.ndim == 1 else (y == 0).all(axis=1))


def _logistic(x: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """expit(x), expit(-x), and log(1 + exp(-|x|)). Two exponentials cost less than a choice."""
    up = np.exp(np.minimum(x, 0.0))
    down = np.exp(-np.maximum(x, 0.0))
    small = up * down
    scale = 1 / (1 + small)
    return up * scale, down * scale, np.log1p(small)


def _mix_by_logit(zero: BoolArray, base: Jet, eta: Jet) -> Jet:
    """log(q [y = 0] + (1 - q) exp(base)), with its derivatives worked out."""
    x = eta.value
    odds = np.where(zero, x - base.value, -np.inf)  # that the row is an extra zero
    extra, own, gain = _logistic(odds)
    q, rest, loss = _logistic(x)
    larger = np.maximum(base.value - np.maximum(x, 0.0), np.minimum(x, 0.0) + np.minimum(odds, 0.0))
    value = larger + (gain - loss)
    if not (base.order or eta.order):
        return Jet(value)
    doubt = extra * own
    second = {(0, 0): doubt, (0, 1): -doubt, (1, 1): doubt - q * rest}
    return jet.chain([base, eta], value, [own, extra * rest - own * q], second)


@dataclass(frozen=True)
class ZeroInflated(Wrapper):
    """A row is zero with probability q, and otherwise follows `base`. q's predictor comes last."""

    base: Family
    link: BinaryLink = field(default_factory=BinaryLink)
    part: str = "zero"
    #: Start where every zero is an extra one, at the base's `zero_free_starts`.
    from_hurdle: bool = False

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        inner = (
            replace(p, interior=p.interior.inflated) if p.interior else p
            for p in self.base.predictors
        )
        return *inner, Predictor(self.part, 3.0, simpler=float(self.link.predictor(_NO_EXTRA)))

    def starting_at(self, value: float) -> Family:
        at_top = any(p.interior and value >= p.upper for p in self.base.predictors)
        return replace(self, base=self.base.starting_at(value), from_hurdle=at_top)

    def taking_highest(self) -> Family:
        return replace(self, base=self.base.taking_highest())

    @property
    def links(self) -> Mapping[str, str]:
        return {**self.base.links, self.part: self.link.name}

    @property
    def in_kernel(self) -> tuple[int, ...]:
        return 0, len(self.base.predictors)

    def quantities(self) -> dict[str, Quantity]:
        found = self.base.quantities() | self.base_quantities()
        found["response"] = Quantity(self.log_mean, jet.exp, (self.mean_name, self.part))
        found["zero"] = Quantity.of_predictor(-1, self.part, self.link.probability)
        if "prob0" in found:
            found["prob0"] = Quantity.of_zero_probability(self.loglik)
        return found

    def _mix(self, rows: Rows, base: Jet, eta: Jet) -> Jet:
        if self.link.name == "logit":
            return _mix_by_logit(is_zero(rows.y), base, eta)
        log_q, log_rest = self.link.log_probabilities(eta)
        return jet.logaddexp(log_q + np.where(is_zero(rows.y), 0.0, -np.inf), log_rest + base)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self._mix(rows, self.base.loglik(rows, eta[:-1]), eta[-1])

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self._mix(rows, self.base.kernel(rows, eta[:-1]), eta[-1])

    def minorant(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        # The EM algorithm's: the complete log-likelihood, averaged over which zeros are extra.
        log_q, log_rest = self.link.log_probabilities(eta[-1])
        own = log_rest + self.base.loglik(rows, eta[:-1])
        extra = np.where(is_zero(rows.y), special.expit(log_q.value - own.value), 0.0)
        return log_q * extra + own * (1 - extra)

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        # The likelihood can peak both where few of the zeros are extra and where most are.
        zero = is_zero(rows.y)
        share = max(float(np.average(zero, weights=weights)), 0.01)
        shift = offsets[-1] - (np.max if self.link.name == "log" else np.mean)(offsets[-1])
        if self.from_hurdle:
            hurdles = self.base.zero_free_starts(rows, offsets[:-1], weights)
            return [[*start, shift + self.link.predictor(min(share, 0.999))] for start in hurdles]
        # Regressed on the zero part's columns, this is one step of a logistic fit to the zeros.
        pattern = zero - np.average(zero, weights=weights)
        slopes = pattern / max(share * (1 - share), 0.01) * (self.link.name != "log")
        return [
            [*start, shift + self.link.predictor(extra * share) + tilt]
            for extra, tilt in ((0.6, 0.0), (0.1, slopes))
            for start in self.base.starts(rows, offsets[:-1], weights * (1 - extra * zero))
        ]

    def _shares(self, eta: Sequence[Jet]) -> tuple[Numbers, Numbers]:
        log_q, log_rest = self.link.log_probabilities(eta[-1])
        return np.exp(log_q.value), np.exp(log_rest.value)

    def log_mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.base.log_mean(rows, eta[:-1]) + self.link.log_probabilities(eta[-1])[1]

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return jet.exp(self.link.log_probabilities(eta[-1])[1]) * self.base.mean(rows, eta[:-1])

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        q, rest = self._shares(eta)
        mu = self.base.mean(rows, eta[:-1]).value
        return np.asarray(rest * (self.base.variance(rows, eta[:-1]) + q * mu**2))

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        # A row that fits exactly is a certain zero, or has q = 0 and the base's best mean.
        lost = Jet(-self.base.deviance(rows, eta[:-1]) / 2)
        return np.asarray(np.maximum(-2 * self._mix(rows, lost, eta[-1]).value, 0.0))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        q, rest = self._shares(eta)
        below, at, above = self.base.tails(rows, eta[:-1])
        y = rows.y
        return rest * below + q * (y > 0), rest * at + q * (y == 0), rest * above + q * (y < 0)

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        q, rest = self._shares(eta)
        inner = np.clip((level - q) / rest, 0.0, 1.0)
        return np.where(level <= q, 0.0, self.base.quantile(inner, rows, eta[:-1]))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        y = np.array(self.base.sample(rng, rows, eta[:-1]), dtype=float)
        y[rng.random(len(rows)) < self._shares(eta)[0]] = 0.0
        return y
