"""The count and total cost of one period's claims, with a pair of random effects (Lu, 2019)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cplm_py._errors import DataError
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Family, Part, Predictor, Quantity, Rows
from cplm_py.families.jet import Jet
from cplm_py.models.freqsev.limits import log_cost
from cplm_py.models.freqsev.polynomial_gamma import PolynomialGamma
from cplm_py.models.freqsev.predictive import PredictiveLaw

PARTS = ("frequency", "rate")

SHAPES = ("alpha1", "alpha2", "delta")


#: The types of `predict` that a history changes, and the parts that each reads.
FORECASTS = {
    "count": PARTS[:1],
    "frequency": PARTS[:1],
    "cost": PARTS,
    "premium": PARTS,
    "prob0": PARTS[:1],
}
#: The most claims that are drawn one by one, to apply a limit to each.
_MOST_CLAIMS = 50_000_000


def effects_of(tail: Array) -> PolynomialGamma:
    """The effects' law, from the logs of the three shapes followed by P's coefficients."""
    size = round((len(tail) - 3) ** 0.5)
    alpha1, alpha2 = np.exp(tail[:2]).tolist()
    return PolynomialGamma((alpha1, alpha2), tail[3:].reshape(size, size))


def draw_claims(
    rng: np.random.Generator,
    intensity: Array,
    rate: Array,
    delta: float,
    limit: float | None = None,
) -> tuple[Array, Array]:
    """Counts and total costs, given the effects."""
    if not np.all(intensity < 1e15):
        raise DataError("An expected count is above 1e15, which is too large to simulate.")
    count = rng.poisson(intensity).astype(float)
    if limit is not None:
        if count.sum() > _MOST_CLAIMS:
            raise DataError(
                f"With a limit each claim is drawn, and these are more than {_MOST_CLAIMS:,}. "
                "Lower nsim."
            )
        owner = np.repeat(np.arange(count.size), count.ravel().astype(np.intp))
        sizes = np.minimum(rng.standard_gamma(delta, len(owner)) / rate.ravel()[owner], limit)
        return count, np.bincount(owner, sizes, count.size).astype(float).reshape(count.shape)
    cost = np.maximum(rng.standard_gamma(delta * count) / rate, np.finfo(float).tiny)
    return count, np.where(count > 0, cost, 0.0)


@dataclass(frozen=True)
class CountAndCost(Family):
    """The law of one row, with the effects integrated out and no knowledge of other periods.

    The predictors are log(lambda alpha1 / c1), log(beta alpha2 / (c2 delta)), the logs of the three
    shapes, and P's coefficients as in `PolynomialGamma`. The responses are the count and the cost.
    """

    degree: int
    #: The most that is paid on one claim. It enters forecasts and draws, but not the likelihood.
    limit: float | None = None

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
        def forecast(name: str) -> Quantity:
            return Quantity(
                lambda rows, eta: self.log_forecast(name, eta), jet.exp, FORECASTS[name]
            )

        return {"response": Quantity(self.mean), **{name: forecast(name) for name in FORECASTS}}

    def log_forecast(
        self,
        name: str,
        eta: Sequence[Jet],
        claims: Numbers = 0.0,
        totals: Sequence[Jet] | None = None,
    ) -> Jet:
        """The log of one of `FORECASTS`, for the arguments of `PredictiveLaw.of`."""
        if name in ("cost", "premium"):
            return log_cost(eta, self.limit, claims, totals)
        law = PredictiveLaw.of(eta, claims, totals)
        return law.log_probability(0.0) if name == "prob0" else law.log_count()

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
        found = draw_claims(
            rng, intensity * first, rate * second, float(law.delta.value), self.limit
        )
        return np.stack(found, axis=-1)
