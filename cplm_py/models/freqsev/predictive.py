"""The law of a period's claim count and total cost, given a policy's past (Lu, 2019, section 2.3).

Every expectation is that of two independent gamma laws, times a ratio of means of P^2.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cplm_py._errors import DataError
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.counts import least_count
from cplm_py.families import jet
from cplm_py.families.jet import Jet
from cplm_py.models.freqsev.policy_totals import NOTHING, log_beta
from cplm_py.models.freqsev.polynomial_gamma import standard_moments

#: The cost's quantiles sum over counts: at most so many terms in all, and in one pass.
_MOST_TERMS, _TERMS_AT_ONCE = 5_000_000, 200_000


@dataclass(frozen=True, eq=False)
class Effect:
    """One effect's gamma law after some data: shape alpha + count, and rate 1 + exp(load)."""

    alpha: Jet
    count: Jet
    load: Jet

    def __getitem__(self, rows: Any) -> Effect:
        return Effect(self.alpha, self.count[rows], self.load[rows])

    def after(self, count: Jet | Numbers, load: Jet | None = None) -> Effect:
        """The law times V^count exp(-exp(load) V)."""
        total = self.load if load is None else jet.logaddexp(self.load, load)
        return Effect(self.alpha, self.count + count, total)

    @property
    def shape(self) -> Jet:
        return self.alpha + self.count

    @property
    def log_scale(self) -> Jet:
        return jet.log_expit(-self.load)

    def steps(self) -> tuple[Jet, Jet, Jet]:
        """The arguments of `standard_moments`."""
        scale = jet.expit(-self.load)
        root = self.alpha**-0.5
        return (self.count * scale - self.alpha * jet.expit(self.load)) * root, scale, scale * root

    def moments(self, highest: int) -> list[Jet]:
        """The moments of z."""
        return standard_moments(self.steps(), highest, Jet(1.0)) if highest else [Jet(1.0)]

    def log_power(self, power: int) -> Jet:
        """log E[V^power]; NaN or infinite if there is no such moment."""
        found = self.log_scale * power
        for i in range(min(power, 0), max(power, 0)):
            found = found + jet.log(self.shape + i) * math.copysign(1, power)
        return found

    def log_kernel(self, shape: Jet, log_rate: Jet) -> Jet:
        """log E[(rate V)^shape exp(-rate V) / Gamma(shape)]."""
        odds = log_rate + self.log_scale
        powers = shape * jet.log_expit(odds) + self.shape * jet.log_expit(-odds)
        return powers - log_beta(shape, self.shape)

    def tail_moments(self, shape: Jet, log_rate: Jet, upper: bool, highest: int) -> list[Jet]:
        """E[z^k T], where T is a tail at rate V of the gamma law of this shape."""
        odds = (log_rate + self.log_scale).value
        shapes = (shape.value, self.shape.value)
        a, b = shapes[::-1] if upper else shapes
        first = Jet(special.betainc(a, b, special.expit(-odds if upper else odds)))
        if not highest:
            return [first]
        edge = jet.exp(self.log_kernel(shape, log_rate)) * (-1.0 if upper else 1.0)
        forcing = [edge * x for x in self.after(shape, log_rate).moments(highest - 1)]
        return standard_moments(self.steps(), highest, first, forcing)


@dataclass(frozen=True, eq=False)
class PredictiveLaw:
    """For each row: N is Poisson (intensity V1), and the cost is gamma (delta N, rate V2)."""

    log_intensity: Jet
    log_rate: Jet
    delta: Jet
    first: Effect
    second: Effect
    square: Sequence[Sequence[Jet]]  # the coefficients of P^2

    @classmethod
    def of(
        cls, eta: Sequence[Jet], claims: Numbers = 0.0, totals: Sequence[Jet] | None = None
    ) -> PredictiveLaw:
        """From `CountAndCost`'s predictors, and a past's count and logs x1 and x2."""
        alpha1, alpha2, delta = (jet.exp(x) for x in eta[2:5])
        size = math.isqrt(len(eta) - 5)
        square = [[Jet(0.0)] * (2 * size - 1) for _ in range(2 * size - 1)]
        for j, k, other_j, other_k in np.ndindex(size, size, size, size):
            term = eta[5 + j * size + k] * eta[5 + other_j * size + other_k]
            square[j + other_j][k + other_k] += term
        (x1, x2) = totals or (Jet(NOTHING), Jet(NOTHING))
        shift = eta[4] - eta[3]
        first = Effect(alpha1, Jet(claims), x1 - eta[2])
        second = Effect(alpha2, delta * claims, x2 + shift)
        return cls(eta[0] - eta[2], eta[1] + shift, delta, first, second, square)

    def __getitem__(self, rows: Any) -> PredictiveLaw:
        own = self.log_intensity[rows], self.log_rate[rows], self.delta
        return PredictiveLaw(*own, self.first[rows], self.second[rows], self.square)

    @property
    def _highest(self) -> int:
        return len(self.square) - 1

    def _paired(self, first: Sequence[Jet], second: Sequence[Jet]) -> Jet:
        total = Jet(0.0)
        for moment, row in zip(first, self.square, strict=True):
            total += moment * sum((a * b for a, b in zip(row, second, strict=True)), Jet(0.0))
        return total

    @cached_property
    def _moments(self) -> tuple[list[Jet], list[Jet]]:
        return self.first.moments(self._highest), self.second.moments(self._highest)

    @cached_property
    def _mass(self) -> Jet:
        return self._paired(*self._moments)

    def mean_of(self, moments: Sequence[Jet]) -> Jet:
        """E[G(V2)], given each E[z^k G(V2)] under that effect's gamma law."""
        return self._paired(self._moments[0], moments) / self._mass

    def _log_ratio(self, first: Effect, second: Effect) -> Jet:
        """The log of the mean of P^2 under two other gamma laws, over its present one."""
        other = self._paired(first.moments(self._highest), second.moments(self._highest))
        return jet.log(other / self._mass)

    def _log_moment(self, first: int, second: int) -> Jet:
        """log E[(intensity V1)^first (rate V2)^second]."""
        found = self.first.log_power(first) + self.second.log_power(second)
        found += self._log_ratio(self.first.after(first), self.second.after(second))
        found = jet.where(self.second.shape.value + second > 0, found, np.inf)
        found += self.log_intensity * first
        found += self.log_rate * second if second else 0.0
        return jet.where(self.log_intensity.value == -np.inf, -np.inf, found)

    def log_count(self) -> Jet:
        """The log of the expected count."""
        return self._log_moment(1, 0)

    def log_cost(self) -> Jet:
        """The log of the expected cost (equation 14)."""
        return self._log_moment(1, -1) + jet.log(self.delta)

    def variances(self) -> Array:
        """The variances of the count and of the cost, as (rows, 2)."""
        count = self.log_count().value
        cost = self.log_cost().value
        delta = self.delta.value
        pairs, singles, crossed = (
            np.exp(self._log_moment(*powers).value) for powers in ((2, 0), (1, -2), (2, -2))
        )
        square = delta * (1 + delta) * singles + delta**2 * crossed
        return np.column_stack(
            [
                np.exp(count) + pairs - np.exp(2 * count),
                np.where(np.isinf(square), np.inf, square - np.exp(2 * cost)),
            ]
        )

    def given(self, count: Numbers) -> PredictiveLaw:
        """The law once the period's count is known, but not its cost."""
        return replace(self, first=self.first.after(count, self.log_intensity))

    def log_probability(self, count: Numbers) -> Jet:
        """log P(N = count)."""
        positive = np.maximum(count, 1.0)
        none = self.first.shape * jet.log_expit(-self.log_intensity - self.first.log_scale)
        some = self.first.log_kernel(Jet(positive), self.log_intensity) - np.log(positive)
        ratio = self._log_ratio(self.given(count).first, self.second)
        return jet.where(count > 0, some, none) + ratio

    def log_cost_density(self, count: Array, cost: Array) -> Jet:
        """The log-density of the cost of `count` claims, for a law that is `given` them."""
        shape = self.delta * count
        log_rate = self.log_rate + np.log(cost)
        ratio = self._log_ratio(self.first, self.second.after(shape, log_rate))
        return self.second.log_kernel(shape, log_rate) + ratio - np.log(cost)

    def count_tail(self, count: Array, above: bool) -> Array:
        """P(N > count), or P(N <= count). A Poisson tail is the opposite tail of a gamma law."""
        own = self.first.tail_moments(Jet(count + 1), self.log_intensity, not above, self._highest)
        return np.clip((self._paired(own, self._moments[1]) / self._mass).value, 0.0, 1.0)

    def cost_tail(self, count: Array, log_cost: Array, above: bool) -> Array:
        """A tail of the cost of `count` claims, for a law that is `given` them."""
        shape = self.delta * count
        log_rate = self.log_rate + log_cost
        own = self.second.tail_moments(shape, log_rate, above, self._highest)
        return np.clip(self.mean_of(own).value, 0.0, 1.0)

    def count_quantile(self, above: float) -> Array:
        """The least count that is exceeded with probability at most `above`."""
        intensity = self.log_intensity.value
        return least_count(
            lambda y, rows: (
                ~(self[rows].count_tail(y, True) > above) | (intensity[rows] == -np.inf)
            ),
            np.where(intensity < np.inf, 0.0, np.nan),
        )

    def cost_quantile(self, above: float) -> Array:
        """The least cost that is exceeded with probability at most `above`."""
        found = np.zeros(len(self.log_intensity.value))
        rows = np.flatnonzero(-np.expm1(self.log_probability(0.0).value) > above)
        negligible = 1e-8 * min(above, 1 - above)
        least = np.maximum(self[rows].count_quantile(1 - negligible), 1)
        lengths = self[rows].count_quantile(negligible) - least + 1
        if not lengths.sum() <= _MOST_TERMS or lengths.max(initial=0) > _MOST_TERMS / 10:
            raise DataError(
                f"The cost's prediction interval sums over {lengths.sum():,.0f} possible counts; "
                f"the limit is {_MOST_TERMS:,}, and a tenth of that for one row. Use fewer rows, "
                "or simulate()."
            )
        batches = np.cumsum(lengths) // _TERMS_AT_ONCE
        for chosen in (batches == batch for batch in np.unique(batches)):
            span = least[chosen], lengths[chosen].astype(np.intp)
            found[rows[chosen]] = self[rows[chosen]]._solve(*span, above)
        return found

    def _solve(self, least: Array, lengths: IntArray, above: float) -> Array:
        """Quantiles of the cost, summing over so many counts from each row's least."""
        from scipy.optimize.elementwise import find_root

        owner = np.repeat(np.arange(len(lengths)), lengths)
        count = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner] + least[owner]
        chance = np.exp(self[owner].log_probability(count).value)
        law = self[owner].given(count)

        def excess(log_cost: Array, rows: IntArray) -> Array:
            trial = np.full(len(lengths), np.nan)
            trial[rows] = log_cost
            terms = np.flatnonzero(~np.isnan(trial[owner]))
            tails = law[terms].cost_tail(count[terms], trial[owner[terms]], True)
            total = np.bincount(owner[terms], chance[terms] * tails, len(lengths))[rows]
            return np.asarray(np.log(np.maximum(total, 1e-300) / above))

        size = (jet.log(self.delta) - self.log_rate - self.second.log_power(1)).value
        rows = np.arange(len(lengths))
        root = find_root(excess, (size - 200, size + 200), args=(rows,), tolerances={"xatol": 1e-9})
        beyond = np.where(root.f_bracket[1] > 0, np.inf, 0.0)
        return np.where(root.success, np.exp(root.x), beyond)
