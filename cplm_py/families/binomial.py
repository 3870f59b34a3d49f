"""Binomial proportions, and the quasi families that have a variance but no law."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from cplm_py._errors import DataError
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.counts import least_count
from cplm_py.families import jet
from cplm_py.families.base import Family, Predictor, Rows
from cplm_py.families.counts import Poisson
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink


def trials_of(rows: Rows) -> Array:
    """The trials behind each proportion: those of a ``cbind`` response, or else the weights."""
    return np.broadcast_to(rows.extras.get("trials", rows.prior), len(rows))


def _whole_trials(rows: Rows) -> Array:
    trials = trials_of(rows)
    if (fractional := np.abs(trials - np.rint(trials)) > 1e-6).any():
        raise DataError(
            "This needs a whole number of binomial trials, which the weights or the response do "
            f"not give in {fractional.sum():,} row(s)."
        )
    return np.rint(trials)


def _at_least(k: Array, trials: Array, q: Numbers) -> Array:
    """P(successes >= k)."""
    return np.where(k <= 0, 1.0, np.where(k > trials, 0.0, special.betainc(k, trials - k + 1, q)))


@dataclass(frozen=True)
class Binomial(Family):
    """The share of successes in some trials. `prior` is the trials times any further weight."""

    link: BinaryLink = field(default_factory=BinaryLink)
    part: str = "mean"

    support = "proportion"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return (Predictor(self.part, 5.0),)

    @property
    def links(self) -> Mapping[str, str]:
        return {self.part: self.link.name}

    def _shares(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array]:
        q, rest = self.link.log_probabilities(Jet(np.broadcast_to(eta[0].value, len(rows))))
        return np.exp(q.value), np.exp(rest.value)

    def _per_trial(self, y: Array, eta: Jet) -> Jet:
        log_q, log_rest = self.link.log_probabilities(eta)
        return log_q * y + log_rest * (1 - y)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        orders = np.zeros(len(rows))
        mixed = (rows.y > 0) & (rows.y < 1)
        y = rows.y[mixed]
        trials = trials_of(rows)[mixed]
        log_beta = special.betaln(trials * y + 1, trials * (1 - y) + 1)
        orders[mixed] = -(np.log1p(trials) + log_beta) / trials
        return (self._per_trial(rows.y, eta[0]) + orders) * rows.prior

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        entropy = special.entr(rows.y) + special.entr(1 - rows.y)
        return (self._per_trial(rows.y, eta[0]) + entropy) * rows.prior

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        total = weights * rows.prior
        share = np.clip(total @ rows.y / max(total.sum(), 1e-300), 1e-4, 0.999)
        shift = offsets[0] - (np.max if self.link.name == "log" else np.mean)(offsets[0])
        return [[shift + self.link.predictor(share)]]

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.link.probability(eta[0])

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        # q'^2 / (q (1 - q)), as the product of the slopes of log q and -log(1 - q).
        # It carries one derivative, which is all that a Laplace approximation's gradient needs.
        logs = self.link.log_probabilities(Jet.variable(eta[0].value, 0, 2))
        a, b = (x.gradient[0] for x in logs)
        da, db = ((x.hessian or {}).get((0, 0), 0.0) for x in logs)
        slope_only = Jet(eta[0].value, eta[0].gradient)
        return jet.chain([slope_only], -a * b, [-da * b - a * db]) * rows.prior

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        q, rest = self._shares(rows, eta)
        return np.asarray(q * rest / rows.prior)

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.asarray(np.maximum(-2 * self.kernel(rows, eta).value, 0.0))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        (q, rest) = self._shares(rows, eta)
        trials = _whole_trials(rows)
        k = np.rint(rows.y * trials)
        at = np.exp(Binomial.loglik(self, Rows(k / np.maximum(trials, 1), trials), eta).value)
        return _at_least(trials - k + 1, trials, rest), at, _at_least(k + 1, trials, q)

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        rest = self._shares(rows, eta)[1]
        trials = _whole_trials(rows)
        levels = np.broadcast_to(level, len(rows)) * (1 - 1e-14)

        def reached(k: Array, chosen: IntArray) -> Numbers:
            return _at_least(trials[chosen] - k, trials[chosen], rest[chosen]) >= levels[chosen]

        return np.asarray(least_count(reached, rest * 0) / trials)

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        (q, rest) = self._shares(rows, eta)
        trials = _whole_trials(rows)
        valid = ~np.isnan(q + rest)
        successes = rng.binomial(trials.astype(np.int64), np.where(valid, q, 0.0))
        return np.where(valid, successes / trials, np.nan)


class Quasi(Family):
    """Keeps a family's mean and variance function, and gives up its law (Wedderburn, 1974)."""

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        raise self._lacks("distribution")

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        raise self._lacks("distribution")

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        raise self._lacks("distribution")

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.kernel(rows, eta)


@dataclass(frozen=True)
class QuasiPoisson(Quasi, Poisson):
    """Any response whose variance is proportional to its mean.

    A negative one, such as a recovery, has no mean that fits it best. Its quasi-likelihood is
    measured from ``y log|y| - y``, so its deviance may be negative, and only differences count.
    """

    support = "amount"

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        if not (negative := rows.y < 0).any():
            return super().kernel(rows, eta)
        y = np.where(negative, rows.y, -1.0)
        added = ((self.log_mean(rows, eta) - np.log(-y)) * y + y) * rows.prior
        return super().kernel(rows.at(np.maximum(rows.y, 0.0)), eta) + jet.where(
            negative, added, 0.0
        )

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        lost = -2 * self.kernel(rows, eta).value
        return np.where(rows.y < 0, lost, np.maximum(lost, 0.0))


@dataclass(frozen=True)
class QuasiBinomial(Quasi, Binomial):
    """Any proportion whose variance is proportional to q (1 - q)."""
