"""The count and total cost of one period's claims, with a pair of random effects (Lu, 2019)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cplm_py._errors import DataError
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Family, Part, Predictor, Quantity, Rows
from cplm_py.families.jet import Jet
from cplm_py.models.freqsev.polynomial_gamma import PolynomialGamma
from cplm_py.models.freqsev.predictive import PredictiveLaw

PARTS = ("frequency", "rate")

SHAPES = ("alpha1", "alpha2", "delta")


#: The types of `predict` that a history changes: the log of each, and the parts that it reads.
FORECASTS: dict[str, tuple[Callable[[PredictiveLaw], Jet], tuple[str, ...]]] = {
    "count": (PredictiveLaw.log_count, PARTS[:1]),
    "frequency": (PredictiveLaw.log_count, PARTS[:1]),
    "cost": (PredictiveLaw.log_cost, PARTS),
    "premium": (PredictiveLaw.log_cost, PARTS),
    "prob0": (lambda law: law.log_probability(0.0), PARTS[:1]),
}


def effects_of(tail: Array) -> PolynomialGamma:
    """The effects' law, from the logs of the three shapes followed by P's coefficients."""
    size = round((len(tail) - 3) ** 0.5)
    alpha1, alpha2 = np.exp(tail[:2]).tolist()
    return PolynomialGamma((alpha1, alpha2), tail[3:].reshape(size, size))


def draw_claims(
    rng: np.random.Generator, intensity: Array, rate: Array, delta: float
) -> tuple[Array, Array]:
    """Counts and total costs, given the effects."""
    if not np.all(intensity < 1e15):
        raise DataError("An expected count is above 1e15, which is too large to simulate.")
    count = rng.poisson(intensity).astype(float)
    cost = np.maximum(rng.standard_gamma(delta * count) / rate, np.finfo(float).tiny)
    return count, np.where(count > 0, cost, 0.0)


@dataclass(frozen=True)
class CountAndCost(Family):
    """The law of one row, with the effects integrated out and no knowledge of other periods.

    The predictors are log(lambda alpha1 / c1), log(beta alpha2 / (c2 delta)), the logs of the three
    shapes, and P's coefficients as in `PolynomialGamma`. The responses are the count and the cost.
    """

    degree: int

    support = "amount"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        terms = (f"z{j}{k}" for j, k in np.ndindex(self.degree + 1, self.degree + 1))
        return tuple(map(Predictor, ("frequency", "rate", *SHAPES, *terms)))

    @property
    def links(self) -> Mapping[str, str]:
        return dict.fromkeys(PARTS, "log")

    @property
    def parts(self) -> tuple[Part, ...]:
        # The intercepts are reported as c1 and c2.
        return tuple(replace(part, hides_intercept=True) for part in super().parts)

    def quantities(self) -> dict[str, Quantity]:
        def forecast(function: Callable[[PredictiveLaw], Jet], parts: tuple[str, ...]) -> Quantity:
            return Quantity(lambda rows, eta: function(PredictiveLaw.of(eta)), jet.exp, parts)

        forecasts = {name: forecast(*how) for name, how in FORECASTS.items()}
        return {"response": Quantity(self.mean), **forecasts}

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """Equations 10 and 11."""
        (count, cost) = rows.y.T
        law = PredictiveLaw.of(eta)
        some = count > 0
        density = law.given(count).log_cost_density(np.maximum(count, 1), np.where(some, cost, 1))
        return law.log_probability(count) + jet.where(some, density, 0.0)

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        claims, cost = weights @ rows.y
        levels = np.log([claims / weights.sum(), claims / cost])
        return [[*levels, 0.5, 0.5, 0.0, *np.eye(1, (self.degree + 1) ** 2)[0]]]

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        law = PredictiveLaw.of(eta)
        count, cost = (
            jet.exp(x).map(lambda part: part[..., None]) for x in (law.log_count(), law.log_cost())
        )
        return jet.where(np.array([True, False]), count, cost)

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return PredictiveLaw.of(eta).variances()

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        """Those of the count, and those of the cost given the count."""
        (count, cost) = rows.y.T
        law = PredictiveLaw.of(eta)
        below, at, above = np.zeros((3, len(count), 2))
        some = count > 0
        at[:, 0], at[:, 1] = np.exp(law.log_probability(count).value), ~some
        below[some, 0] = law[some].count_tail(count[some] - 1, False)
        above[:, 0] = law.count_tail(count, True)
        given = law[some].given(count[some])
        for tail, side in ((below, False), (above, True)):
            tail[some, 1] = given.cost_tail(count[some], np.log(cost[some]), side)
        return below, at, above

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self.sample_policies(rng, np.arange(len(rows)), eta, 1)[:, 0]

    def sample_policies(
        self, rng: np.random.Generator, policy: IntArray, eta: Sequence[Jet], draws: int
    ) -> Array:
        """Draws, as (rows, draws, 2), in each of which a policy's rows share their effects."""
        law = PredictiveLaw.of(eta)
        size = int(policy.max(initial=0)) + 1
        effects = effects_of(np.array([x.value for x in eta[2:]]))
        first, second = (v.reshape(size, draws)[policy] for v in effects.sample(rng, size * draws))
        intensity, rate = (np.exp(x.value)[:, None] for x in (law.log_intensity, law.log_rate))
        found = draw_claims(rng, intensity * first, rate * second, float(law.delta.value))
        return np.stack(found, axis=-1)
