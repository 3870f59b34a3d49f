"""A hurdle: one model for whether a count is positive, another for its size (Mullahy, 1986)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Ending, Family, Parameter, Predictor, Quantity, Rows, Wrapper
from cplm_py.families.counts import CountFamily
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink
from cplm_py.families.truncated import ZeroTruncated, log_positive, log_zero


def _censored_warning(name: str, ending: Ending) -> str:
    """Say if the zero part's parameter is at an end of its range, or leaves the likelihood flat."""
    if not (ending.at_bound or ending.drift or ending.variance() > 100):
        return ""
    return (
        f"The zero part's {name} has no finite, single estimate: whether a count is positive "
        "says little about it. Use zero_dist='poisson', 'geometric' or 'binomial'."
    )


@dataclass(frozen=True)
class Hurdle(Wrapper):
    """Positive rows follow `base` without its zeros. The predictors of `zero` come last.

    `zero` gives P(Y > 0): a link for it, or a count family that is censored at 1.
    """

    base: Family
    zero: BinaryLink | CountFamily = field(default_factory=BinaryLink)

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        sizes = (replace(p, positive_rows_only=True) for p in self.base.predictors)
        if isinstance(self.zero, BinaryLink):
            return *sizes, Predictor("zero", 5.0)
        return *sizes, *self.zero.predictors

    @property
    def links(self) -> Mapping[str, str]:
        zero = {"zero": self.zero.name} if isinstance(self.zero, BinaryLink) else self.zero.links
        return {**self.base.links, **zero}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        censored = () if isinstance(self.zero, BinaryLink) else self.zero.parameters
        own = (
            replace(p, name=f"zero_{p.name}", warning=partial(_censored_warning, p.name))
            for p in censored
        )
        return *self.base.parameters, *own

    def quantities(self) -> dict[str, Quantity]:
        def log_ratio(rows: Rows, eta: Sequence[Jet]) -> Jet:
            # As in pscl, "zero" is P(Y > 0) over the base's own.
            return self.log_shares(rows, eta)[0] - log_positive(self.base, rows, self.counting(eta))

        return {
            "response": Quantity(self.log_mean, jet.exp),
            "zero": Quantity(log_ratio, jet.exp),
            **self.base_quantities(),
        }

    @property
    def positive(self) -> Family:
        """The law of the positive rows."""
        return ZeroTruncated(self.base) if self.support == "count" else self.base

    def counting(self, eta: Sequence[Jet]) -> Sequence[Jet]:
        """The predictors of `base`."""
        return eta[: len(self.base.predictors)]

    def log_shares(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Jet, Jet]:
        """log P(Y > 0) and log P(Y = 0)."""
        if isinstance(self.zero, BinaryLink):
            return self.zero.log_probabilities(eta[-1])
        stopped = log_zero(self.zero, rows, eta[len(self.base.predictors) :])
        return jet.log1mexp(stopped), stopped

    def _shares(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Numbers, Numbers]:
        crossed, stopped = self.log_shares(rows, eta)
        return np.exp(crossed.value), np.exp(stopped.value)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        crossed, stopped = self.log_shares(rows, eta)
        positive = np.flatnonzero(rows.y > 0)
        size = self.positive.loglik(rows.take(positive), [x[positive] for x in self.counting(eta)])

        def spread(part: Array) -> Array:
            full = np.zeros(len(rows))
            full[positive] = part
            return full

        # Under the log link, a positive row must not gain from a probability above 1.
        valid = (rows.y > 0) & ~np.isnan(stopped.value)
        return jet.where(valid, crossed, stopped) + size.map(spread)

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        positive = rows.y > 0
        split = len(self.base.predictors)
        share = float(np.clip(np.average(positive, weights=weights), 1e-4, 0.999))
        highest = isinstance(self.zero, BinaryLink) and self.zero.name == "log"
        shift = offsets[split] - (np.max if highest else np.mean)(offsets[split])
        if isinstance(self.zero, BinaryLink):
            zero = [shift + self.zero.predictor(share)]
        else:
            zero = [shift + BinaryLink("cloglog").predictor(share), -np.log(2.0)]
        sized = weights * positive if positive.any() else weights
        rows = rows.at(np.where(positive, rows.y, 1))
        return [
            [*start, *zero][: len(offsets)]
            for start in self.positive.starts(rows, offsets[:split], sized)
        ]

    def log_mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """The log of the expected response."""
        return self.log_shares(rows, eta)[0] + jet.log(self.positive.mean(rows, self.counting(eta)))

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return jet.exp(self.log_mean(rows, eta))

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        (crossed, stopped) = self._shares(rows, eta)
        own = self.counting(eta)
        size = self.positive.mean(rows, own).value
        return np.asarray(crossed * (self.positive.variance(rows, own) + stopped * size**2))

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        crossed, stopped = self.log_shares(rows, eta)
        size = self.positive.deviance(rows.at(np.where(rows.y > 0, rows.y, 1)), self.counting(eta))
        return np.where(rows.y > 0, size - 2 * crossed.value, -2 * stopped.value)

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        (crossed, stopped) = self._shares(rows, eta)
        y = rows.y
        below, at, above = (crossed * x for x in self.positive.tails(rows, self.counting(eta)))
        return below + stopped * (y > 0), at + stopped * (y == 0), above + stopped * (y < 0)

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        crossed, stopped = self._shares(rows, eta)
        inner = np.clip((level - stopped) / crossed, 0.0, 1.0)
        return np.where(
            level <= stopped, 0.0, self.positive.quantile(inner, rows, self.counting(eta))
        )

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        crossed = np.broadcast_to(self._shares(rows, eta)[0], len(rows))
        y = crossed * 0
        chosen = np.flatnonzero(rng.random(len(rows)) < crossed)
        y[chosen] = self.positive.sample(
            rng, rows.take(chosen), [x[chosen] for x in self.counting(eta)]
        )
        return y


@dataclass(frozen=True)
class ZeroAltered(Hurdle):
    """A hurdle whose zero part gives P(Y = 0), as glmmTMB's. `base` may also be an amount."""

    def quantities(self) -> dict[str, Quantity]:
        def probability(x: Jet) -> Jet:
            return jet.exp(self.log_shares(Rows(x.value), [x])[1])

        return super().quantities() | {"zero": Quantity.of_predictor(-1, "zero", probability)}

    def log_shares(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Jet, Jet]:
        stopped, crossed = super().log_shares(rows, eta)
        return crossed, stopped

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        # Under the logit, the other probability has the opposite predictor.
        mirrored = super().starts(rows, [*offsets[:-1], -offsets[-1]], weights)
        return [[*start[:-1], -start[-1]] for start in mirrored]
