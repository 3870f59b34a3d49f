"""A gamma size and a Poisson count joined by a copula, given a claim (Kastenmeier, 2008).

A row of `y` is the average size and the count. The mean is that of their product, the loss.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cplm_py._types import Array, Numbers
from cplm_py.distributions.copulas import Copula, logistic_log_density
from cplm_py.distributions.special import trigamma
from cplm_py.families import jet
from cplm_py.families.base import Ending, Family, Parameter, Predictor, Quantity, Rows
from cplm_py.families.continuous import Gamma, log_gamma
from cplm_py.families.copulas import conditional_log_odds, dependence_predictor, theta_of
from cplm_py.families.count_kernels import log_poisson
from cplm_py.families.counts import Poisson
from cplm_py.families.jet import Jet
from cplm_py.families.truncated import ZeroTruncated
from cplm_py.models.copreg import policy_loss
from cplm_py.models.copreg.gamma_odds import gamma_log_odds, log_density_of_log
from cplm_py.models.copreg.law import MixedCopulaLaw

PHI_BOUNDS = (1e-6, 1e3)
#: The step in log phi of the differences that stand for derivatives in a gamma's shape.
_STEP = 1e-4
#: For each copula's predictor, a value at which Kendall's tau is about 0.6.
_STRONG = {"gaussian": 1.1, "frank": 1.45, "clayton": 1.4, "gumbel": 0.9}

_KNOWN = "The standard errors treat it as known."


def _slopes(shape: Numbers, log_x: Numbers, log_odds: Array) -> tuple[Array, Array]:
    """The first two derivatives of `gamma_log_odds` in log x."""
    slope = np.exp(log_density_of_log(shape, log_x) - logistic_log_density(log_odds))
    return slope, slope * (shape - np.exp(log_x) + slope * np.tanh(log_odds / 2))


def size_log_odds(log_ratio: Jet, log_phi: Jet) -> Jet:
    """The log-odds of P(Y <= y), given log(y / mu).

    The incomplete gamma function has no closed derivative in its shape, so that one is a central
    difference, taken at a fixed y / mu, where the function bends least.
    """
    moves = np.array([0.0, _STEP, -_STEP] if log_phi.order else [0.0])[:, None]
    shape = np.exp(-log_phi.value - moves)
    log_x = log_ratio.value - log_phi.value - moves
    value = gamma_log_odds(shape, log_x)
    if not (log_ratio.order or log_phi.order):
        return Jet(value[0])
    slope, bend = _slopes(shape, log_x, value)
    if not log_phi.order:
        return jet.chain([log_ratio], value[0], [slope[0]], {(0, 0): bend[0]})
    second = {
        (0, 0): bend[0],
        (0, 1): (slope[1] - slope[2]) / (2 * _STEP),
        (1, 1): (value[1] - 2 * value[0] + value[2]) / _STEP**2,
    }
    first = [slope[0], (value[1] - value[2]) / (2 * _STEP)]
    return jet.chain([log_ratio, log_phi], value[0], first, second)


def _poisson_log_odds(count: Array, log_rate: Jet) -> Jet:
    """The log-odds of P(N <= count) for a Poisson N."""
    above = gamma_log_odds(count + 1, log_rate.value)
    if not log_rate.order:
        return Jet(-above)
    slope, bend = _slopes(count + 1, log_rate.value, above)
    return jet.chain([log_rate], -above, [-slope], {(0, 0): -bend})


def log_claim_probability(log_rate: Jet) -> Jet:
    """log P(N > 0)."""
    return jet.log1mexp(-jet.exp(log_rate))


def claim_predictor(eta: Sequence[Jet]) -> Jet:
    """The complementary log-log of the chance of a claim: `BookSolution`'s, or the Poisson's."""
    return eta[4] if len(eta) > 4 else eta[1]


def _log_between(low: Jet, high: Jet) -> Jet:
    """log(q - p) from the log-odds of p and q.

    It is q (1 - p) (1 - the ratio of their odds), which keeps its digits in both tails.
    """
    share = -np.expm1(low.value - high.value)
    log_q = special.log_expit(high.value)
    log_rest = special.log_expit(-low.value)
    p = -np.expm1(log_rest)
    tail = -np.expm1(log_q)
    pull = 1 / share - 1
    bend = pull / share
    second = {(0, 0): -p * (1 - p) - bend, (0, 1): bend, (1, 1): -tail * (1 - tail) - bend}
    return jet.chain(
        [low, high], log_q + log_rest + np.log(share), [-p - pull, tail + pull], second
    )


def mostly_single_claims(count: Array, weights: Array) -> bool:
    """Whether the Poisson means are so low that most policies would have had no claim."""
    return bool(np.average(count == 1, weights=weights) > 0.6)


def _dispersion_warning(ending: Ending) -> str:
    if not ending.at_bound:
        return ""
    return f"phi is at its bound of {math.exp(ending.predictor):g}. {_KNOWN}"


@dataclass(frozen=True)
class MixedCopula(Family):
    """The predictors are log mu, log of the Poisson mean, log phi and the copula's own."""

    copula: Copula
    truncation: str = "joint"

    support = "amount"

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        lower, upper = map(math.log, PHI_BOUNDS)
        return (
            Predictor("severity"),
            Predictor("frequency"),
            Predictor("disp", 2.0, lower, upper),
            dependence_predictor(self.copula, late=True),
        )

    @property
    def links(self) -> Mapping[str, str]:
        return {"severity": "log", "frequency": "log"}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        def theta(x: Any) -> Any:
            return theta_of(self.copula, x).value

        return (
            Parameter("phi", "disp", np.exp, warning=_dispersion_warning),
            Parameter("theta", "dependence", theta, warning=self._dependence_warning),
            Parameter("tau", "dependence", lambda x: self.copula.tau(theta(x))),
        )

    def _dependence_warning(self, ending: Ending) -> str:
        if not ending.at_bound:
            return ""
        theta = theta_of(self.copula, ending.predictor).value
        if theta == self.copula.independence:
            return (
                f"theta is at its bound of {theta:g}, which is independence: the "
                f'{self.copula.name} copula has no negative dependence. Try copula="gaussian" or '
                f'"frank". {_KNOWN}'
            )
        return (
            f"theta is at its bound of {theta:g}: size and count are almost perfectly dependent. "
            f"Check that the size is the average per claim, not the total. {_KNOWN}"
        )

    @property
    def mean_is_of_response(self) -> bool:
        return False

    def quantities(self) -> dict[str, Quantity]:
        def log_premium(rows: Rows, eta: Sequence[Jet]) -> Jet:
            return self.log_moment(eta, 1, 1) + log_claim_probability(claim_predictor(eta))

        def count(log_rate: Jet) -> Jet:
            rate = jet.exp(log_rate)
            return jet.where(rate.value < 1e-8, 1 + rate / 2, rate / -jet.expm1(-rate))

        chance = "the chance of a claim"
        loss = Quantity(lambda rows, eta: self.log_moment(eta, 1, 1), jet.exp)
        return {
            "loss": loss,
            "response": loss,  # `predict` gives the size and the count side by side instead
            "size": Quantity(lambda rows, eta: self.log_moment(eta, 1, 0), jet.exp),
            "count": Quantity.of_predictor(1, "frequency", count),
            "premium": Quantity(log_premium, jet.exp, rests_on=chance),
            "claim": Quantity(
                lambda rows, eta: log_claim_probability(claim_predictor(eta)),
                jet.exp,
                ("frequency",),
                rests_on=chance,
            ),
            "frequency": Quantity.of_predictor(1, "frequency", jet.exp),
            "severity": Quantity.of_predictor(0, "severity", jet.exp),
        }

    def law(self, eta: Sequence[Jet]) -> MixedCopulaLaw:
        """The law of a row, but for its two means."""
        theta = float(theta_of(self.copula, eta[3].value).value)
        return MixedCopulaLaw(self.copula, self.truncation, theta, float(np.exp(eta[2].value)))

    def count_log_odds(self, rows: Rows, eta: Sequence[Jet], counts: Array) -> Jet:
        """The log-odds of P(N <= counts | the row's size), with zero counts only under "joint"."""
        u = size_log_odds(np.log(rows.y[:, 0]) - eta[0], eta[2])
        theta = theta_of(self.copula, eta[3])
        if self.truncation == "joint":
            return conditional_log_odds(self.copula, _poisson_log_odds(counts, eta[1]), u, theta)
        # The odds of the truncated margin are (F(k) - F(0)) / (1 - F(k)): see `_log_between`.
        v = _poisson_log_odds(np.maximum(counts, 1), eta[1])
        log_claim = log_claim_probability(eta[1])
        v = v + log_claim + jet.log1mexp(-jet.exp(eta[1]) - log_claim - v)
        found = conditional_log_odds(self.copula, v, u, theta)
        return Jet(np.where(counts > 0, found.value, -np.inf), found.gradient, found.hessian)

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """Kastenmeier (2008), equation (3.10), or its counterpart with a truncated margin."""
        size, count = rows.y.T
        density = log_gamma(size, eta[0], eta[2])
        if not eta[3].order and eta[3].value == 0:
            return density + log_poisson(count, eta[1]) - log_claim_probability(eta[1])
        ends = self.count_log_odds(rows, eta, np.array([count - 1, count]))
        joint = density + _log_between(ends[0], ends[1])
        return joint if self.truncation == "margin" else joint - log_claim_probability(eta[1])

    def rival_dependence(self, count: Array, weights: Array) -> list[float]:
        """Predictors of strong dependence, if the likelihood may have several maxima.

        Under "joint", dependence also bends the sizes' law by selecting the policies that claim.
        With few repeated claims that is most of its effect, and either sign can imitate it.
        """
        if self.truncation == "margin" or not mostly_single_claims(count, weights):
            return []
        strong = _STRONG[self.copula.name]
        return [strong] if self.copula.one_sided else [strong, -strong]

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        size, count = rows.y.T
        severity, log_phi = Gamma().starts(Rows(size), [offsets[0], 0.0], weights)[0]
        frequency = ZeroTruncated(Poisson()).starts(Rows(count), offsets[1:], weights)[0][0]
        return [[severity, frequency, log_phi, 0.0]]

    def working_terms(self, rows: Rows, eta: Sequence[Jet]) -> tuple[list[Array], list[Array]]:
        """Under independence, the two Pearson residuals and the first three informations."""
        size, count = rows.y.T
        shape = np.exp(-eta[2].value)
        margin = ZeroTruncated(Poisson())
        spread = margin.variance(Rows(count), eta[1:2])
        residuals = [
            (size * np.exp(-eta[0].value) - 1) * np.sqrt(shape),
            (count - margin.mean(Rows(count), eta[1:2]).value) / np.sqrt(spread),
        ]
        return residuals, [shape, spread, shape * (shape * trigamma(shape) - 1)]

    def log_moment(self, eta: Sequence[Jet], size_power: int, count_power: int) -> Jet:
        """log E[Y^size_power N^count_power | N > 0], with first derivatives by differences."""
        point = [eta[1].value, eta[2].value, eta[3].value]

        def moment(moved: int = 0, by: float = 0.0) -> Array:
            at = [Jet(x + by * (i == moved)) for i, x in enumerate(point)]
            law = self.law([eta[0], *at])
            return policy_loss.log_moment(law, at[0].value, size_power, count_power)

        slopes: list[Numbers] = [None] * 3
        for i, predictor in enumerate(self.predictors[1:]):
            if eta[i + 1].order:
                down = 0.0 if np.any(point[i] - _STEP < predictor.lower) else -_STEP
                slopes[i] = (moment(i, _STEP) - moment(i, down)) / (_STEP - down)
        return jet.chain(eta[1:4], moment(), slopes) + eta[0] * size_power

    def moments(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array]:
        """The means and standard deviations of size and count given a claim, as (rows, 2)."""
        first, second = (self.log_moment(eta, power, 0).value for power in (1, 2))
        margin = ZeroTruncated(Poisson())
        counts = Rows(rows.y[:, 1])
        means = np.exp(first), margin.mean(counts, eta[1:2]).value
        size_spread = means[0] * np.sqrt(np.expm1(second - 2 * first))
        spreads = size_spread, np.sqrt(margin.variance(counts, eta[1:2]))
        return np.column_stack(means), np.column_stack(spreads)

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return jet.exp(self.log_moment(eta, 1, 1))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        size, count = self.law(eta).sample(rng, eta[1].value)
        return np.column_stack([size * np.exp(eta[0].value), count])
