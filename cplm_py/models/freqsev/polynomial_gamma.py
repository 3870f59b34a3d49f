"""Two gamma laws joined by a squared polynomial (Lu, 2019, equation 3).

The density of (V1, V2) is proportional to g1(v1) g2(v2) P(z1, z2)^2, where g is the gamma density
of shape alpha and rate 1, and z = (v - alpha) / sqrt(alpha). Lu writes P in powers of u = v / c,
whose terms cancel ruinously for a large shape. Those in powers of z do not.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from cplm_py._types import Array, Numbers
from cplm_py.distributions.special import log_poisson

#: The highest power of either effect. Squares of higher ones lose too many digits.
MAX_DEGREE = 4
#: The log-odds of the quantiles at which a distribution function is tabulated.
_LOG_ODDS = np.linspace(-32.0, 32.0, 4097)


def standard_moments(
    steps: Sequence[Any],
    highest: int,
    first: Any = 1.0,
    forcing: Sequence[Any] = (),
    times: Callable[[Any, Any], Any] = operator.mul,
) -> list[Any]:
    """E[z^k G(V)] for k up to `highest`, when V is gamma with any shape and scale.

    `steps` are the mean of z, the scale, and the scale over sqrt(alpha). `first` is E[G(V)], and
    ``forcing[k]`` is E[z^k V G'(V)]; by default G is 1. The recurrence is Stein's identity,
    E[(V - mean) f(V)] = scale E[V f'(V)].
    """
    (mean, scale, skew) = steps
    found = [first]
    for k in range(highest):
        following = times(mean + k * skew if k else mean, found[k])
        if k:
            following = following + k * times(scale, found[k - 1])
        found.append(following + times(skew, forcing[k]) if forcing else following)
    return found


def prior_moments(alpha: float, highest: int) -> Array:
    """The moments of z under the gamma law of shape `alpha` and rate 1."""
    return np.array(standard_moments((0.0, 1.0, alpha**-0.5), highest))


@cache
def squaring(degree: int) -> Array:
    """S such that the coefficients of P^2 are the sum of b[p] b[q] S[p, q], for flattened b."""
    size = degree + 1
    tensor = np.zeros((size, size, size, size, 2 * size - 1, 2 * size - 1))
    for j, k, other_j, other_k in np.ndindex(size, size, size, size):
        tensor[j, k, other_j, other_k, j + other_j, k + other_k] = 1.0
    return tensor.reshape(size**2, size**2, 2 * size - 1, 2 * size - 1)


def substitution(degree: int, slope: float, shift: float) -> Array:
    """The matrix that turns a polynomial's coefficients in x = slope t + shift into those in t."""
    matrix = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        for j in range(k + 1):
            matrix[j, k] = math.comb(k, j) * np.float64(slope) ** j * shift ** (k - j)
    return matrix


def _gamma_density(v: Numbers, alpha: float) -> Array:
    inside = (v > 0) & np.isfinite(v)
    safe = np.where(inside, v, 1.0)
    density = np.exp(log_poisson(alpha, safe, np.log(safe))) * alpha / safe
    at_zero = np.inf if alpha < 1 else float(alpha == 1)
    return np.select([inside, v == 0, np.isnan(v)], [density, at_zero, np.nan], 0.0)


def _tabulate(alpha: float, highest: int) -> tuple[Array, Array]:
    """A grid that spans g times any polynomial of this degree, and E[z^k; V <= v] on it."""
    tail = special.expit(-np.abs(_LOG_ODDS))
    below = _LOG_ODDS < 0
    quantiles = [
        np.where(below, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
        for shape in (alpha, alpha + highest)
    ]
    v = np.unique(np.maximum(quantiles, 1e-300))
    z = (v - alpha) / math.sqrt(alpha)
    edge = -v * _gamma_density(v, alpha)
    forcing = [edge * z**k for k in range(highest)]
    partial = standard_moments(
        (0.0, 1.0, alpha**-0.5), highest, special.gammainc(alpha, v), forcing
    )
    return v, np.array(partial)


def _invert(levels: Array, coefficients: Array, table: tuple[Array, Array]) -> Array:
    """Quantiles of g times a polynomial, which has a column of coefficients for each level."""
    v, partial = table

    def mass(places: Any) -> Array:
        return np.asarray((coefficients * partial[:, places]).sum(axis=0))

    low = np.zeros(len(levels), dtype=np.intp)
    high = np.full(len(levels), len(v) - 1)
    target = levels * mass(high)
    for _ in range(len(v).bit_length()):
        middle = (low + high) // 2
        short = mass(middle) < target
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    start = mass(low)
    share = np.clip((target - start) / np.maximum(mass(high) - start, 1e-300), 0, 1)
    return np.asarray(v[low] * (v[high] / v[low]) ** share)


@dataclass(frozen=True, eq=False)
class PolynomialGamma:
    """The law of (V1, V2). ``coefficients[j, k]`` multiplies z1^j z2^k in P."""

    alpha: tuple[float, float]
    coefficients: Array

    @classmethod
    def from_powers(
        cls, alpha: tuple[float, float], rates: Sequence[float], b: Array
    ) -> PolynomialGamma:
        """From Lu's coefficients, those of u1^j u2^k for u = v / rate."""
        left, right = (
            substitution(len(b) - 1, math.sqrt(a) / c, a / c)
            for a, c in zip(alpha, rates, strict=True)
        )
        coefficients = left @ b @ right.T
        return cls(alpha, coefficients / np.abs(coefficients).max())

    def powers(self, rates: Sequence[float]) -> Array:
        """Lu's coefficients, of which the first is 1."""
        left, right = (
            substitution(self.degree, c / math.sqrt(a), -math.sqrt(a))
            for a, c in zip(self.alpha, rates, strict=True)
        )
        b = left @ self.coefficients @ right.T
        return np.asarray(b / b[0, 0])

    @property
    def degree(self) -> int:
        """The highest power of each effect in P."""
        return len(self.coefficients) - 1

    def _priors(self) -> list[Array]:
        return [prior_moments(a, 2 * self.degree) for a in self.alpha]

    def _square(self) -> Array:
        b = self.coefficients.ravel()
        return np.asarray(np.einsum("p,q,pqjk->jk", b, b, squaring(self.degree)))

    def term_sizes(self) -> Array:
        """The root mean square of each z1^j z2^k under the two gamma laws."""
        first, second = self._priors()
        return np.asarray(np.sqrt(np.outer(first[::2], second[::2])))

    def _standard(self, which: int, v: Numbers) -> Array:
        z = (v - self.alpha[which]) / math.sqrt(self.alpha[which])
        return np.asarray(np.clip(z, -1e12, 1e12))  # far beyond where the density vanishes

    def _margin(self, which: int) -> Array:
        """The polynomial that multiplies g in one effect's own density."""
        priors = self._priors()
        found = (self._square().T if which else self._square()) @ priors[1 - which]
        return np.asarray(found / (found @ priors[which]))

    def density(self, v1: Array, v2: Array) -> Array:
        """The joint density."""
        first, second = self._priors()
        z = np.broadcast_arrays(self._standard(0, v1), self._standard(1, v2))
        gammas = _gamma_density(v1, self.alpha[0]) * _gamma_density(v2, self.alpha[1])
        root = polynomial.polyval2d(z[0], z[1], self.coefficients)
        return np.asarray(gammas * root**2 / (first @ self._square() @ second))

    def marginal_density(self, which: int, v: Array) -> Array:
        """The density of V1 (`which` is 0) or of V2 (equations 7 and 8)."""
        factor = np.maximum(polynomial.polyval(self._standard(which, v), self._margin(which)), 0)
        return np.asarray(_gamma_density(v, self.alpha[which]) * factor)

    def marginal_quantile(self, which: int, levels: Array) -> Array:
        """Quantiles of V1 or of V2."""
        table = _tabulate(self.alpha[which], 2 * self.degree)
        return _invert(levels, self._margin(which)[:, None], table)

    def moment(self, first: float, second: float) -> float:
        """E[V1^first V2^second], which is infinite for a power at or below minus its alpha."""
        factor = 1.0
        tilted = []
        for a, power in zip(self.alpha, (first, second), strict=True):
            if a + power <= 0:
                return math.inf
            factor *= special.poch(a, power)
            steps = power / math.sqrt(a), 1.0, a**-0.5
            tilted.append(np.array(standard_moments(steps, 2 * self.degree)))
        square = self._square()
        priors = self._priors()
        return float(factor * (tilted[0] @ square @ tilted[1]) / (priors[0] @ square @ priors[1]))

    def correlation(self, power: float) -> float:
        """The correlation of V1 with V2^power; NaN if that has no variance."""
        if math.isinf(square := self.moment(0, 2 * power)):
            return math.nan
        means = self.moment(1, 0), self.moment(0, power)
        variances = (self.moment(2, 0) - means[0] ** 2) * (square - means[1] ** 2)
        return (self.moment(1, power) - means[0] * means[1]) / math.sqrt(variances)

    def sample(self, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        """Draws, by inverting the distribution function of V1 and then that of V2 given V1.

        Unlike a mixture or rejection, this costs the same whatever the coefficients' signs.
        """
        if not self.degree:
            first, second = (np.maximum(rng.standard_gamma(a, size), 1e-300) for a in self.alpha)
            return first, second
        first = self.marginal_quantile(0, rng.random(size))
        given: Any = polynomial.polyval(self._standard(0, first), self._square())
        return first, _invert(rng.random(size), given, _tabulate(self.alpha[1], 2 * self.degree))
