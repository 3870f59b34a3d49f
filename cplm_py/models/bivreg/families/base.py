"""What every family of two counts provides; independent margins; and inflation of (0, 0)."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from cplm_py._types import Array, IntArray, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Family, Parameter, Part, Predictor, Quantity, Rows
from cplm_py.families.count_laws import InflatedLaw, Law
from cplm_py.families.inflated import ZeroInflated, is_zero
from cplm_py.families.jet import Jet
from cplm_py.models.bivreg.families.margins import Margin, reported
from cplm_py.models.bivreg.families.quantities import pair_quantities

T = TypeVar("T")

#: For each count, increasing whole numbers: bin i holds the counts from edge i up to edge i + 1.
Edges = tuple[IntArray, IntArray]

#: By predictor, in the order of ``coef()``: the part's name and its link.
_PARTS = {
    "first": ("{0}", "log"),
    "second": ("{1}", "log"),
    "shock": ("shock", "log"),
    "zero": ("zero", "logit"),
    "first_zero": ("zero_{0}", "logit"),
    "second_zero": ("zero_{1}", "logit"),
}


def binned(probabilities: Array, edges: IntArray, axis: int = 1) -> Array:
    """Probabilities of 0, 1, ... up to the last edge, summed within bins."""
    return np.add.reduceat(probabilities, edges[:-1], axis=axis)


def binned_law(law: Law, edges: IntArray) -> Array:
    """The probability of each bin, as (rows, bins)."""
    return binned(np.exp(law.log_grid(edges[-1])), edges)


class Bivariate(Family):
    """A family whose response has two columns. Means, variances and tails have two as well."""

    support = "count"

    @property
    def links(self) -> Mapping[str, str]:
        present = {p.name for p in self.predictors}
        return {name: link for name, (_, link) in _PARTS.items() if name in present}

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(Part(_PARTS[name][0], f"{_PARTS[name][0]}_", name) for name in self.links)

    def quantities(self) -> dict[str, Quantity]:
        return pair_quantities(self)

    @abstractmethod
    def marginals(self, eta: Sequence[Jet]) -> tuple[Law, Law]:
        """The law of each count alone."""

    @abstractmethod
    def covariance(self, eta: Sequence[Jet]) -> Array:
        """The covariance of the two counts."""

    @abstractmethod
    def table(self, eta: Sequence[Jet], edges: Edges) -> Array:
        """The joint probabilities, as (rows, bins of the first, bins of the second)."""

    def slack(self, eta: Sequence[Jet]) -> Jet | None:
        """Values, as (constraints, rows), that are not negative where the law is a true one."""
        return None

    def expected_loglik(self, rows: Rows, eta: Sequence[Jet], current: Sequence[Jet]) -> Jet:
        """EM's objective: the complete log-likelihood at `eta`, averaged given y at `current`."""
        raise self._lacks("latent variables")

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return Jet(np.column_stack([law.mean() for law in self.marginals(eta)]))

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.column_stack([law.variance() for law in self.marginals(eta)])

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        cells = [law.cell(y) for law, y in zip(self.marginals(eta), rows.y.T, strict=True)]
        below, at, above = (
            np.exp(np.column_stack([a.value, b.value])) for a, b in zip(*cells, strict=True)
        )
        return below, at, above

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.column_stack([law.quantile(level) for law in self.marginals(eta)])


@dataclass(frozen=True)
class Independent(Bivariate):
    """The product of two margins. A subclass adds its dependence as the last predictor."""

    first: Margin
    second: Margin

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return *self.first.predictors, *self.second.predictors

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        found = []
        for margin, response in ((self.first, "{0}"), (self.second, "{1}")):
            back = jet.expm1 if margin.kind.startswith("nb") else jet.lift
            found.append(reported(f"dispersion_{response}", f"{margin.side}_dispersion", back))
            found.append(reported(f"P_{response}", f"{margin.side}_power"))
        present = {p.name for p in self.predictors}
        return tuple(p for p in found if p.predictor in present)

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        return len(self.first.predictors), len(self.second.predictors)

    def _split(self, values: Sequence[T]) -> tuple[Sequence[T], Sequence[T]]:
        a, b = self._sizes
        return values[:a], values[a : a + b]

    def marginals(self, eta: Sequence[Jet]) -> tuple[Law, Law]:
        a, b = self._split(eta)
        return self.first.law(a), self.second.law(b)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        a, b = self.marginals(eta)
        return a.log_pmf(rows.y[:, 0]) + b.log_pmf(rows.y[:, 1])

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        # P starts from both of its special cases, so that neither of them can fit better.
        margins = self.first, self.second
        powers = (1.0, 2.0) if any(margin.has_power for margin in margins) else (1.0,)
        extras = (0.6, 0.1) if any(margin.inflated for margin in margins) else (0.0,)
        sides = list(zip(margins, rows.y.T, self._split(offsets), strict=True))
        return [
            [x for margin, y, own in sides for x in margin.start(y, own, weights, power, extra)]
            for power, extra in itertools.product(powers, extras)
        ]

    def covariance(self, eta: Sequence[Jet]) -> Array:
        return np.zeros(len(eta[0].value))

    def table(self, eta: Sequence[Jet], edges: Edges) -> Array:
        a, b = map(binned_law, self.marginals(eta), edges)
        return a[:, :, None] * b[:, None]

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return np.column_stack([law.quantile(rng.random(len(rows))) for law in self.marginals(eta)])


@dataclass(frozen=True)
class JointlyInflated(Bivariate, ZeroInflated):
    """Both counts are zero with probability q, whose link is the logit."""

    base: Bivariate

    def marginals(self, eta: Sequence[Jet]) -> tuple[Law, Law]:
        a, b = self.base.marginals(eta[:-1])
        return InflatedLaw.of(a, eta[-1]), InflatedLaw.of(b, eta[-1])

    def covariance(self, eta: Sequence[Jet]) -> Array:
        (q, rest) = self._shares(eta)
        (a, b) = self.base.marginals(eta[:-1])
        return np.asarray(rest * (self.base.covariance(eta[:-1]) + q * a.mean() * b.mean()))

    def table(self, eta: Sequence[Jet], edges: Edges) -> Array:
        q, rest = self._shares(eta)
        table = self.base.table(eta[:-1], edges) * rest[:, None, None]
        table[:, 0, 0] += q * (edges[0][0] == edges[1][0] == 0)
        return np.asarray(table)

    def slack(self, eta: Sequence[Jet]) -> Jet | None:
        return self.base.slack(eta[:-1])

    def expected_loglik(self, rows: Rows, eta: Sequence[Jet], current: Sequence[Jet]) -> Jet:
        log_odds = current[-1] - self.base.loglik(rows, current[:-1])
        extra = np.where(is_zero(rows.y), jet.expit(log_odds).value, 0.0)
        log_q, log_rest = self.link.log_probabilities(eta[-1])
        kept = log_rest + self.base.expected_loglik(rows, eta[:-1], current[:-1])
        return log_q * extra + kept * (1 - extra)
