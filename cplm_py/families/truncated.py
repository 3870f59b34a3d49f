"""Truncation, as wrappers: of the zeros of any count, and of any size below a deductible."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cplm_py._errors import DataError
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.counts import least_count
from cplm_py.families import jet
from cplm_py.families.base import Family, Quantity, Rows, Wrapper
from cplm_py.families.continuous import SizeFamily
from cplm_py.families.counts import highest_loglik
from cplm_py.families.jet import Jet


def log_zero(family: Family, rows: Rows, eta: Sequence[Jet]) -> Jet:
    """log P(Y = 0), for a family with an atom there."""
    return family.kernel(rows.at(0.0), eta)


def log_positive(family: Family, rows: Rows, eta: Sequence[Jet]) -> Jet:
    """log P(Y > 0), for a family with an atom at zero."""
    return jet.log1mexp(log_zero(family, rows, eta))


@dataclass(frozen=True)
class ZeroTruncated(Wrapper):
    """The law of the count `base`, given that it is positive. Weights must be frequencies."""

    base: Family

    def quantities(self) -> dict[str, Quantity]:
        def log_excess(rows: Rows, eta: Sequence[Jet]) -> Jet:
            # On this scale an interval stays above 1.
            mean = self.mean(rows, eta)
            return jet.log(jet.where(mean.value <= 1, 0.0, mean - 1))

        return {
            "response": Quantity(log_excess, lambda x: jet.exp(x) + 1),
            **self.base_quantities(),
        }

    def _kept(self, rows: Rows, eta: Sequence[Jet]) -> Numbers:
        return -np.expm1(log_zero(self.base, rows, eta).value)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        kept = log_positive(self.base, rows, eta)
        seen = self.base.loglik(rows, eta) - kept
        if np.any(vanished := kept.value == -np.inf):  # as the mean falls to 0, the count is 1
            seen = jet.where(vanished, np.where(rows.y == 1, 0.0, -np.inf), seen)
        return seen if rows.y.all() else jet.where(rows.y == 0, -np.inf, seen)

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        # The truncated mean is between mu and mu + 1, for a Poisson.
        return self.base.starts(rows.at(np.maximum(rows.y - 0.8, 0.0)), offsets, weights)

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        mu = self.base.mean(rows, eta)
        return jet.where(mu.value < 1e-100, 1.0, mu / -jet.expm1(log_zero(self.base, rows, eta)))

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        mu = self.base.mean(rows, eta).value
        mean = self.mean(rows, eta).value
        spread = mean * (self.base.variance(rows, eta) / mu + mu - mean)
        # Near a certain 1 that cancels, and the only other count is 2.
        return np.where(mean < 1 + 1e-8, np.maximum(mean - 1, 1e-16), spread)

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        # A row is fitted best when the truncated mean is y: bisect for that under the log link.
        best = highest_loglik(self, rows, eta[1:])
        return np.asarray(np.maximum(2 * (best - self.loglik(rows, eta).value), 0.0))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        below, at, above = self.base.tails(rows, eta)
        kept = self._kept(rows, eta)
        y = rows.y
        zero = np.exp(log_zero(self.base, rows, eta).value)
        # Subtract from whichever side has the digits.
        below = np.where(zero < 0.5, below - zero, kept - at - above) / kept
        return (
            np.where(y <= 1, 0.0, np.clip(below, 0.0, 1.0)),
            np.where(y < 1, 0.0, at / kept),
            np.where(y < 1, 1.0, above / kept),
        )

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        known = [Jet(x.value) for x in eta]
        allowed = np.broadcast_to((1 - level) * self._kept(rows, known) * (1 + 1e-13), len(rows))

        def reached(y: Array, chosen: IntArray) -> Numbers:
            above = self.base.tails(rows.take(chosen).at(y), [x[chosen] for x in known])[2]
            return ~(above > allowed[chosen])

        low = np.where(np.isnan(allowed), np.nan, np.where(level >= 1, np.inf, 1.0))
        return least_count(reached, low)

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        # A positive draw of the base already has this law; the rest come by inversion.
        y = np.array(self.base.sample(rng, rows, eta), dtype=float)
        zero = np.flatnonzero(y == 0)
        y[zero] = self.quantile(rng.random(len(zero)), rows.take(zero), [x[zero] for x in eta])
        return y


@dataclass(frozen=True)
class LeftTruncated(Wrapper):
    """The law of `base` given that it exceeds the row's "deductible" (Schei, 2009, section 3.2)."""

    base: SizeFamily

    def quantities(self) -> dict[str, Quantity]:
        def log_hazard(rows: Rows, eta: Sequence[Jet]) -> Jet:
            # On this scale an interval keeps the probability between 0 and 1.
            return jet.log(0.0 - self.log_survival(rows, eta))

        needs = ("deductible",)
        conditional = Quantity(self.log_mean, jet.exp, arguments=needs)
        return {
            "response": conditional,
            "conditional": conditional,
            "unconditional": Quantity(self.base.log_mean, jet.exp),
            "survival": Quantity(log_hazard, lambda x: jet.exp(-jet.exp(x)), arguments=needs),
            "log_survival": Quantity(log_hazard, lambda x: 0.0 - jet.exp(x), arguments=needs),
            "link": Quantity.of_predictor(0, self.mean_name),
        }

    def _log_beyond(self, power: int, rows: Rows, eta: Sequence[Jet]) -> Jet:
        deductible = rows.extras.get("deductible", 0.0)
        if np.any(negative := deductible < 0):
            raise DataError(f"deductible is negative in {np.sum(negative):,} row(s).")
        return self.base.log_tail_moment(power, rows.at(deductible), eta)

    def log_survival(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """log P(Y > deductible) before truncation."""
        return self._log_beyond(0, rows, eta)

    def log_mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """log E[Y | Y > deductible]."""
        return self._log_beyond(1, rows, eta) - self.log_survival(rows, eta)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.base.loglik(rows, eta) - self.log_survival(rows, eta)

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        return self.base.starts(rows, offsets, weights)

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return jet.exp(self.log_mean(rows, eta))

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        kept, first, second = (self._log_beyond(power, rows, eta).value for power in range(3))
        return np.asarray(np.exp(2 * (first - kept)) * np.expm1(second + kept - 2 * first))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        log_above = self.base.log_tail_moment(0, rows, eta) - self.log_survival(rows, eta)
        capped = np.minimum(log_above.value, 0.0)
        return -np.expm1(capped), np.zeros(len(rows)), np.exp(capped)

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        log_tail = np.log1p(-level) + self.log_survival(rows, eta).value
        y = self.base.upper_quantile(log_tail, rows, eta)
        return np.asarray(np.maximum(y, rows.extras.get("deductible", 0.0)))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self.quantile(rng.random(len(rows)), rows, eta)
