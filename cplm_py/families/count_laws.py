"""The law of one count in each row: its probabilities as jets, its tails and its quantiles."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from cplm_py._errors import DataError
from cplm_py._matrix import row_slices
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.counts import count_quantile, count_sample, count_tail
from cplm_py.families import jet
from cplm_py.families.count_kernels import log_negbin, log_poisson, negbin_kernel
from cplm_py.families.jet import Jet
from cplm_py.families.sums import log_row_sums, pick, row_sums

#: No sum over a law's counts goes further.
LONGEST_SUM = 1 << 18
#: Below this, 1 - P(Y <= y) has lost too many digits, and the upper tail is summed instead.
_SMALL_TAIL = 1e-5
_SHRINK = 1 - math.exp(-1)


class Cell(NamedTuple):
    """log P(Y < y), log P(Y = y) and, if it was asked for, log P(Y > y)."""

    below: Jet
    at: Jet
    above: Jet


def first_to_reach(probability: Callable[[IntArray, Array], Array], level: Array) -> Array:
    """For each row, the least count whose cumulative ``probability(rows, k)`` reaches `level`."""
    found = np.full(len(level), np.nan)
    total = np.zeros(len(level))
    waiting = np.arange(len(level))
    start = 0
    width = 4
    while waiting.size:
        if start > LONGEST_SUM:
            raise DataError(
                f"A fitted distribution reaches beyond counts of {LONGEST_SUM:,}, too far to sum. "
                "Check the covariates and offsets for extreme values."
            )
        done = np.zeros(len(waiting), dtype=bool)
        for piece in row_slices(len(waiting), 8 * width):
            rows = waiting[piece]
            k = np.tile(np.arange(start, start + width, dtype=float), len(rows))
            steps = np.cumsum(probability(np.repeat(rows, width), k).reshape(-1, width), axis=1)
            reached = total[rows, None] + steps >= level[rows, None]
            total[rows] += steps[:, -1]
            # Rounding can leave the whole sum just short of a level that is next to one.
            reached[:, 0] |= (total[rows] > 1 - 1e-8) & (steps[:, -1] < 1e-16)
            found[rows] = np.where(reached.any(axis=1), start + reached.argmax(axis=1), np.nan)
            done[piece] = reached.any(axis=1) | np.isnan(total[rows] + level[rows])
        waiting, start, width = waiting[~done], start + width, max(width, (start + width) // 2)
    return found


@dataclass(frozen=True, eq=False)
class Law(ABC):
    """Fields are jets or laws with a value for each row, or one for all rows."""

    log_mean: Jet

    def __len__(self) -> int:
        return len(self.log_mean.value)

    def take(self, rows: Any) -> Self:
        """The laws of some rows."""
        fields = (getattr(self, field.name) for field in dataclasses.fields(self))
        taken: list[Any] = [x.take(rows) if isinstance(x, Law) else pick(x, rows) for x in fields]
        return type(self)(*taken)

    @abstractmethod
    def log_pmf(self, y: Array) -> Jet:
        """log P(Y = y), for a count y in each row."""

    @abstractmethod
    def variance(self) -> Array:
        """The variance."""

    def mean(self) -> Array:
        """The mean."""
        return np.asarray(np.exp(self.log_mean.value))

    def laplace(self) -> Jet:
        """E exp(-Y)."""
        return row_sums(
            lambda rows, k: jet.exp(self.take(rows).log_pmf(k) - k), np.full(len(self), 64)
        )

    def log_grid(self, size: int) -> Array:
        """The log-probabilities of 0, ..., `size` - 1, as (rows, size)."""
        rows = np.repeat(np.arange(len(self)), size)
        k = np.tile(np.arange(float(size)), len(self))
        return np.asarray(self.take(rows).log_pmf(k).value).reshape(len(self), size)

    def quantile(self, level: Numbers) -> Array:
        """The least y with P(Y <= y) at or above `level`."""
        return first_to_reach(
            lambda rows, k: np.exp(self.take(rows).log_pmf(k).value),
            np.broadcast_to(level, len(self)),
        )

    def far_quantile(self, level: Numbers) -> Array:
        """As `quantile`, but with no limit on the count where the tails have a closed form."""
        return self.quantile(level)

    def tails(self, y: Array) -> tuple[Array, Array]:
        """P(Y < y) and P(Y > y)."""
        below, _, above = self.cell(y)
        return np.exp(below.value), np.exp(above.value)

    def sample(self, rng: np.random.Generator) -> Array:
        """One draw for each row."""
        return self.quantile(rng.random(len(self)))

    def cell(self, y: Array, upper: bool = True) -> Cell:
        """The probabilities below, at and above y, each with its own digits."""
        below = log_row_sums(lambda rows, k: self.take(rows).log_pmf(k), y)
        at = self.log_pmf(y)
        if not upper:
            return Cell(below, at, Jet(np.nan))
        through = jet.logaddexp(below, at)
        above = jet.log1mexp(through)
        far = through.value > -_SMALL_TAIL
        if far.any():
            lengths = self._tail_lengths(y, np.flatnonzero(far))
            tail = log_row_sums(lambda rows, k: self.take(rows).log_pmf(y[rows] + 1 + k), lengths)
            above = jet.where(lengths > 0, tail, above)
        # At the end of a finite support, a negligible tail keeps every logarithm finite.
        return Cell(below, at, jet.where(np.isfinite(above.value), above, at - 200))

    def _tail_lengths(self, y: Array, rows: IntArray) -> Array:
        """How many terms above y hold all of the tail's digits; 0 if that is too many."""
        lengths = np.zeros(len(y))
        length = 8
        while rows.size and length <= LONGEST_SUM:
            law = self.take(rows)
            first, last = (law.log_pmf(y[rows] + step).value for step in (1, length))
            done = ~(last > first - 36)
            lengths[rows[done]] = length
            rows = rows[~done]
            length = 2 * length
        return lengths


@dataclass(frozen=True, eq=False)
class _GammaPoissonLaw(Law):
    """Poisson counts whose rate is gamma, or certain. Their tails have closed forms."""

    @property
    @abstractmethod
    def _spread(self) -> Numbers:
        """The rate's squared coefficient of variation."""

    def variance(self) -> Array:
        return np.asarray(self.mean() * (1 + self._spread * self.mean()))

    def tails(self, y: Array) -> tuple[Array, Array]:
        below = count_tail(np.ceil(y) - 1, self.mean(), self._spread)
        return below, count_tail(y, self.mean(), self._spread, upper=True)

    def far_quantile(self, level: Numbers) -> Array:
        return count_quantile(level, self.mean(), self._spread)

    def sample(self, rng: np.random.Generator) -> Array:
        return count_sample(rng, self.mean(), self._spread)


@dataclass(frozen=True, eq=False)
class PoissonLaw(_GammaPoissonLaw):
    """The variance is the mean."""

    def log_pmf(self, y: Array) -> Jet:
        return log_poisson(y, self.log_mean)

    @property
    def _spread(self) -> Numbers:
        return 0.0

    def laplace(self) -> Jet:
        return jet.exp(jet.exp(self.log_mean) * -_SHRINK)


@dataclass(frozen=True, eq=False)
class NegativeBinomialLaw(_GammaPoissonLaw):
    """The variance is mu + alpha mu^2."""

    alpha: Jet

    def log_pmf(self, y: Array) -> Jet:
        return log_negbin(y, self.log_mean, self.alpha)

    @property
    def _spread(self) -> Numbers:
        return self.alpha.value

    def laplace(self) -> Jet:
        # Thinning keeps alpha, and this is the chance that a thinned count is zero.
        return jet.exp(negbin_kernel(0.0, self.log_mean + math.log(_SHRINK), self.alpha))


@dataclass(frozen=True, eq=False)
class GeneralisedPoissonLaw(Law):
    """Consul's law in the form (58) of Panagou (2020), with variance mu (1 + excess)^2.

    A negative excess ends the support where mu + excess y does. If that is soon, the formula no
    longer sums to one: it is then divided by its sum, and the moments are summed too.
    """

    excess: Jet
    log_total: Jet

    @classmethod
    def of(cls, log_mean: Jet, excess: Jet) -> GeneralisedPoissonLaw:
        """The law with its normalising constant."""
        raw = cls(log_mean, excess, Jet(0.0))
        if not (lengths := raw.short_supports()).any():
            return raw
        total = log_row_sums(lambda rows, k: raw.take(rows).log_pmf(k), lengths)
        return cls(log_mean, excess, jet.where(lengths > 0, total, 0.0))

    def short_supports(self) -> Array:
        """How many counts to sum where the formula's total is not one to rounding; elsewhere 0."""
        mu = np.exp(self.log_mean.value)
        excess = self.excess.value
        size = np.maximum(np.ceil(mu / -excess), 2)
        narrow = (excess < -0.5) & (mu * (1 + excess) ** 2 < 2) & (mu < LONGEST_SUM)
        short = (excess < 0) & (excess > -1) & ((size < 25) | narrow)
        return np.where(short, np.minimum(size, np.ceil(mu) + 25), 0.0)

    def log_pmf(self, y: Array) -> Jet:
        shifted = jet.exp(self.log_mean) + self.excess * y
        inside = shifted.value > 0
        constant = np.where(inside | (y < 2), -special.gammaln(y + 1), -np.inf)
        powered = jet.log(jet.where(inside, shifted, 1.0)) * (y - 1) - jet.log1p(self.excess) * y
        return powered - shifted / (1 + self.excess) + (self.log_mean - self.log_total + constant)

    def _expected(self, function: Callable[[Array], Array], formula: Jet) -> Jet:
        """E function(Y): by its `formula`, or by summing where the support is short."""
        if not (lengths := self.short_supports()).any():
            return formula
        summed = row_sums(
            lambda rows, k: jet.exp(self.take(rows).log_pmf(k)) * function(k), lengths
        )
        return jet.where(lengths > 0, summed, formula)

    def mean(self) -> Array:
        return np.asarray(self._expected(lambda k: k, Jet(super().mean())).value)

    def variance(self) -> Array:
        mu = super().mean()
        square = self._expected(np.square, Jet(mu * (1 + self.excess.value) ** 2 + mu**2))
        return np.asarray(square.value - self.mean() ** 2)

    def laplace(self) -> Jet:
        # exp(theta (s - 1)), where log s = lambda (s - 1) - 1 (Panagou, 2020, below (59)).
        inverse = (1 + self.excess) ** -1
        lam = 1 - inverse
        branch = special.lambertw(-lam.value * np.exp(-lam.value - 1)).real
        root = jet.unary(
            lam,
            np.exp(-lam.value - 1 - branch),
            lambda x, s: s * (s - 1) / (1 - x * s),
            lambda x, s, d: d * (3 * s - 1 + x * d) / (1 - x * s),
        )
        formula = jet.exp(jet.exp(self.log_mean) * (inverse * (root - 1)))
        return self._expected(lambda k: np.exp(-k), formula)


@dataclass(frozen=True, eq=False)
class InflatedLaw(Law):
    """Zero with probability q, and otherwise `base`, whose `log_mean` it keeps."""

    base: Law
    log_q: Jet
    log_rest: Jet

    @classmethod
    def of(cls, base: Law, log_odds: Jet) -> InflatedLaw:
        """From the log-odds of q."""
        return cls(
            Jet(base.log_mean.value), base, jet.log_expit(log_odds), jet.log_expit(-log_odds)
        )

    def log_pmf(self, y: Array) -> Jet:
        kept = self.log_rest + self.base.log_pmf(y)
        return jet.where(y == 0, jet.logaddexp(self.log_q, kept), kept)

    def mean(self) -> Array:
        return np.asarray(np.exp(self.log_rest.value) * self.base.mean())

    def variance(self) -> Array:
        spread = self.base.variance() + np.exp(self.log_q.value) * self.base.mean() ** 2
        return np.asarray(np.exp(self.log_rest.value) * spread)

    def laplace(self) -> Jet:
        return jet.exp(self.log_q) + jet.exp(self.log_rest) * self.base.laplace()

    def cell(self, y: Array, upper: bool = True) -> Cell:
        below, at, above = (self.log_rest + x for x in self.base.cell(y, upper))
        zero = y == 0
        return Cell(
            jet.where(zero, -np.inf, jet.logaddexp(self.log_q, below)),
            jet.where(zero, jet.logaddexp(self.log_q, at), at),
            above,
        )
