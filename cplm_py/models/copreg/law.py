"""The law of an average claim size Y and a claim count N that a copula joins, given a claim.

Y is gamma and N Poisson (Kastenmeier, 2008). Sizes here are in units of the gamma's mean, so a
row enters only through the log of its Poisson rate.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from cplm_py._errors import DataError
from cplm_py._types import Array, Numbers
from cplm_py.distributions.copulas import Copula
from cplm_py.distributions.special import log_poisson
from cplm_py.models.copreg.gamma_odds import gamma_log_quantile, poisson_log_odds

TRUNCATIONS = ("joint", "margin")
#: The law given a claim is taken at no rate below exp(-30), so that an exposure may be zero.
LEAST_LOG_RATE = -30.0
#: Sums over the counts, and the sampler, are limited to Poisson means up to this.
GREATEST_RATE = 1e6
#: The most draws that are returned in one table.
MOST_DRAWS_KEPT = 20_000_000


def claim_probability(log_rate: Numbers) -> Array:
    """P(N > 0)."""
    return np.asarray(-np.expm1(-np.exp(log_rate)))


def limited(log_rate: Numbers) -> Array:
    """Log Poisson means, raised to the least that is used and refused above the greatest."""
    if np.any(log_rate > np.log(GREATEST_RATE)):
        raise DataError(
            f"An expected claim count is {np.exp(np.nanmax(log_rate)):.3g}, and predictions and "
            f"simulations are limited to {GREATEST_RATE:,.0f}. Check the exposures and covariates."
        )
    return np.asarray(np.maximum(log_rate, LEAST_LOG_RATE))


@dataclass(frozen=True)
class MixedCopulaLaw:
    """With `truncation` "joint" the copula joins Y to the Poisson; with "margin", to N | N > 0."""

    copula: Copula
    truncation: str
    theta: float
    phi: float

    def edges(self, count: Numbers, log_rate: Numbers) -> Array:
        """The log-odds of the copula's V at which N passes from `count` to the next."""
        edge = poisson_log_odds(count, log_rate)
        if self.truncation == "joint":
            return edge
        start = poisson_log_odds(0.0, log_rate)
        cut = edge + special.log_expit(-start) + np.log(-np.expm1(start - edge))
        return np.where(count > 0, cut, -np.inf)

    def log_size(self, log_odds: Array) -> Array:
        """log Y at the log-odds of the copula's U."""
        return np.asarray(gamma_log_quantile(1 / self.phi, log_odds) + np.log(self.phi))

    @cached_property
    def _log_size_spline(self) -> Any:
        from scipy.interpolate import CubicSpline

        knots = np.linspace(-6.5, 6.5, 2049)
        return CubicSpline(knots, self.log_size(np.sinh(knots)))

    def sample(self, rng: np.random.Generator, log_rate: Array) -> tuple[Array, Array]:
        """Y and N given a claim, exactly: N, then V within N's cell, then U given V.

        The thesis draws Y from its gamma margin, which is not its law given a claim.
        """
        log_rate = limited(log_rate)
        rate = np.exp(log_rate)
        claim = claim_probability(log_rate)
        # After the first claim of a Poisson process, the rest are Poisson in the time left.
        first = -np.log1p(-rng.random(rate.shape) * claim)
        count = 1.0 + rng.poisson(np.maximum(rate - first, 0.0))
        if self.theta == self.copula.independence:
            return rng.gamma(1 / self.phi, self.phi, rate.shape), count
        within = rng.random(rate.shape) * np.exp(log_poisson(count, rate, log_rate))
        above = (special.pdtrc(count, rate) + within) / (
            claim if self.truncation == "margin" else 1
        )
        v = -special.logit(np.clip(above, 1e-100, 1 - 1e-16))
        u = self.copula.conditional_quantile(rng.logistic(size=rate.shape), v, self.theta)
        # Inverting the gamma is slow, so a large draw reads its quantiles from a fine spline.
        log_size = self._log_size_spline(np.arcsinh(u)) if u.size > 20_000 else self.log_size(u)
        return np.exp(log_size), count

    def sample_policies(
        self, rng: np.random.Generator, log_rate: Array, chance: Array | None
    ) -> tuple[Array, Array]:
        """As `sample`; or, given each policy's `chance` of a claim, zeros for one with none."""
        if chance is None:
            return self.sample(rng, log_rate)
        size = np.zeros(log_rate.shape)
        count = np.zeros(log_rate.shape)
        claims = rng.random(log_rate.shape) < chance
        size[claims], count[claims] = self.sample(rng, log_rate[claims])
        return size, count
