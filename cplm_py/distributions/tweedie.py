"""The Tweedie compound Poisson distribution: density, tails, quantiles and draws."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cplm_py._arguments import flag, generator, public, whole
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Numbers, Seed
from cplm_py.distributions.special import LOG_2PI, log_poisson, stirling_error
from cplm_py.distributions.tweedie_series import series
from cplm_py.distributions.tweedie_tails import (
    GAMMA_FROM,
    gamma_tail,
    half_deviance,
    positive_quantile,
    positive_tails,
)

#: NumPy draws Poisson counts accurately up to here; beyond it their skewness is below 1e-6.
_POISSON_LIMIT = 1e12
_MOST_DRAWS = 100_000_000


def _flatten(x: Any, mu: Any, phi: Any, power: Any) -> tuple[tuple[int, ...], list[Array]]:
    """Check the parameters and broadcast all four. A NaN in any of them makes x NaN."""
    try:
        arrays = np.broadcast_arrays(*(np.asarray(a, dtype=float) for a in (x, mu, phi, power)))
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"The arguments must be numbers of matching shapes: {error}") from None
    x, mu, phi, power = (a.ravel() for a in arrays)
    for name, values, bad, rule in (
        ("mu", mu, (mu <= 0) | np.isinf(mu), "positive and finite"),
        ("phi", phi, (phi <= 0) | np.isinf(phi), "positive and finite"),
        ("power", power, (power < 1) | (power > 2), "from 1 to 2"),
    ):
        if bad.any():
            raise ArgumentError(f"{name} must be {rule}, not {values[bad][0]:g}.")
    x = np.where(np.isnan(mu) | np.isnan(phi) | np.isnan(power), np.nan, x)
    return arrays[0].shape, [x, mu, phi, power]


def claim_rate(mu: Numbers, phi: Numbers, power: Numbers) -> Array:
    """The mean of the Poisson count, so that P(Y = 0) is exp(-rate). Infinite for p = 2."""
    return np.asarray(np.exp((2 - power) * np.log(mu) - np.log(phi) - np.log(2 - power)))


def _lattice(y: Array, phi: Array) -> Array:
    """y / phi, rounded where only floating point keeps it from being whole."""
    count = y / phi
    return np.where(np.abs(count - np.rint(count)) <= 1e-12 * count, np.rint(count), count)


def _log_positive(y: Array, mu: Array, phi: Array, power: Array) -> Array:
    log_y = np.log(y)
    log_k = (2 - power) * log_y - np.log(phi)
    value = (log_k - LOG_2PI) / 2
    gamma = power > GAMMA_FROM
    poisson = power == 1
    value[gamma] -= stirling_error(np.exp(log_k[gamma]))
    inside = ~gamma & ~poisson
    if inside.any():
        p = power[inside]
        value[inside] = series(log_k[inside], p[0] if (p == p[0]).all() else p)[0]
    close = np.abs(mu - y) < y / 2
    log_ratio = np.where(close, np.log1p((mu - y) / y), np.log(mu) - log_y)
    value -= log_y + half_deviance(log_k, log_ratio, power)
    count = _lattice(y[poisson], phi[poisson])
    mean = mu[poisson] / phi[poisson]
    on_lattice = (count == np.rint(count)) & (count > 0) & np.isfinite(count)
    value[poisson] = np.where(on_lattice, log_poisson(count, mean, np.log(mean)), -np.inf)
    return value


def _index(power: ArrayLike | None, xi: ArrayLike | None) -> ArrayLike:
    if power is not None and xi is None:
        return power
    if xi is not None and power is None:
        return xi
    raise ArgumentError("Give either power or xi, which is another name for it.")


@public
def dtweedie(
    x: ArrayLike,
    mu: ArrayLike,
    phi: ArrayLike,
    power: ArrayLike | None = None,
    *,
    log: bool = False,
    xi: ArrayLike | None = None,
) -> Any:
    """The Tweedie density, and at zero the probability of zero.

    Parameters
    ----------
    x : array_like
        Where to evaluate it. The four arguments broadcast against each other.
    mu, phi : array_like
        The mean and the dispersion, both positive. The variance is ``phi * mu**power``.
    power : array_like
        From 1 to 2. At 1 the result is the probability that `phi` times a Poisson count equals
        `x`; at 2 it is the gamma density.
    log : bool
        Return the logarithm, which stays accurate where the density underflows.
    xi : array_like, optional
        R's other name for `power`.

    Returns
    -------
    ndarray or float

    Examples
    --------
    >>> import cplm_py as cp
    >>> cp.dtweedie([0, 6], mu=5, phi=1, power=1.5).round(4)
    array([0.0114, 0.096 ])
    """
    shape, (y, mu, phi, power) = _flatten(x, mu, phi, _index(power, xi))
    value = np.where(np.isnan(y), np.nan, -np.inf)
    zero = y == 0
    positive = (y > 0) & np.isfinite(y)
    value[zero] = -claim_rate(mu[zero], phi[zero], power[zero])
    edge = zero & (power == 2) & (phi >= 1)
    value[edge] = np.where(phi[edge] == 1, -np.log(mu[edge]), np.inf)
    value[positive] = _log_positive(y[positive], mu[positive], phi[positive], power[positive])
    return (value if flag("log", log) else np.exp(value)).reshape(shape)[()]


def tails(x: Numbers, mu: Numbers, phi: Numbers, power: Numbers) -> tuple[Array, Array]:
    """P(Y <= x) and P(Y > x)."""
    shape, (y, mu, phi, power) = _flatten(x, mu, phi, power)
    lower = np.where(np.isnan(y), np.nan, y > 0)
    upper = 1 - lower
    zero = y == 0
    positive = (y > 0) & np.isfinite(y)
    rate = claim_rate(mu[zero], phi[zero], power[zero])
    lower[zero] = np.exp(-rate)
    upper[zero] = -np.expm1(-rate)
    rows = positive & (power > 1)
    logs = (np.log(a[rows]) for a in (y, mu, phi))
    lower[rows], upper[rows] = positive_tails(next(logs), next(logs), next(logs), power[rows])
    rows = positive & (power == 1)
    count = np.floor(np.minimum(_lattice(y[rows], phi[rows]), 1e308))
    log_mean = np.log(mu[rows]) - np.log(phi[rows])
    lower[rows], upper[rows] = (gamma_tail(count + 1, log_mean, side) for side in (True, False))
    return lower.reshape(shape), upper.reshape(shape)


@public
def ptweedie(
    q: ArrayLike,
    mu: ArrayLike,
    phi: ArrayLike,
    power: ArrayLike | None = None,
    *,
    lower_tail: bool = True,
    xi: ArrayLike | None = None,
) -> Any:
    """The Tweedie distribution function.

    Parameters
    ----------
    q, mu, phi, power : array_like
        As in `dtweedie`.
    lower_tail : bool
        Give P(Y <= q), or else P(Y > q), which keeps its relative precision far out in the tail.
    xi : array_like, optional
        R's other name for `power`.

    Returns
    -------
    ndarray or float

    Examples
    --------
    >>> import cplm_py as cp
    >>> cp.ptweedie([0, 6], mu=5, phi=1, power=1.5).round(4)
    array([0.0114, 0.6729])
    """
    return tails(q, mu, phi, _index(power, xi))[0 if flag("lower_tail", lower_tail) else 1][()]


def _poisson_quantile(lower: Array, upper: Array, mean: Array) -> Array:
    """The least count whose tails reach these, by bisection."""
    low = np.maximum(-1.0, np.floor(mean - 40 * np.sqrt(mean)))
    high = np.ceil(mean + 40 * np.sqrt(mean) + 800)
    use_lower = lower < upper
    for _ in range(64):
        middle = np.ceil((low + high) / 2)
        tail = gamma_tail(middle + 1, np.log(mean), use_lower)
        # The slack keeps a probability that came from `ptweedie` on its own step.
        slack = 1e-12 * np.minimum(lower, upper) + np.where(use_lower, 0, 1.2e-16 * (lower < 1))
        reached = np.where(use_lower, tail >= lower - slack, tail <= upper + slack)
        low = np.where(reached, low, middle)
        high = np.where(reached, middle, high)
        if (high - low <= 1).all():
            break
    return high


@public
def qtweedie(
    p: ArrayLike,
    mu: ArrayLike,
    phi: ArrayLike,
    power: ArrayLike | None = None,
    *,
    lower_tail: bool = True,
    xi: ArrayLike | None = None,
) -> Any:
    """The Tweedie quantile function: zero up to the probability of zero.

    Parameters
    ----------
    p : array_like
        Probabilities.
    mu, phi, power : array_like
        As in `dtweedie`.
    lower_tail : bool
        Whether `p` is P(Y <= y), or else P(Y > y).
    xi : array_like, optional
        R's other name for `power`.

    Returns
    -------
    ndarray or float

    Examples
    --------
    >>> import cplm_py as cp
    >>> cp.qtweedie([0.01, 0.5], mu=5, phi=1, power=1.5).round(3)
    array([0.   , 4.429])
    """
    shape, (given, mu, phi, power) = _flatten(p, mu, phi, _index(power, xi))
    if (bad := (given < 0) | (given > 1)).any():
        raise ArgumentError(f"p must be a probability, not {given[bad][0]:g}.")
    rate = claim_rate(mu, phi, power)
    if flag("lower_tail", lower_tail):
        lower = given
        upper = 1 - given
        positive = given > np.exp(-rate)
    else:
        lower = 1 - given
        upper = given
        positive = given < -np.expm1(-rate)
    y = np.where(np.isnan(given), np.nan, np.where(upper == 0, np.inf, 0.0))
    positive &= upper > 0
    if (rows := positive & (power > 1)).any():
        y[rows] = positive_quantile(lower[rows], upper[rows], mu[rows], phi[rows], power[rows])
    if (rows := positive & (power == 1)).any():
        y[rows] = phi[rows] * _poisson_quantile(lower[rows], upper[rows], rate[rows])
    return y.reshape(shape)[()]


@public
def rtweedie(
    n: int,
    mu: ArrayLike,
    phi: ArrayLike,
    power: ArrayLike | None = None,
    *,
    seed: Seed = None,
    xi: ArrayLike | None = None,
) -> Array:
    """Draws from the Tweedie distribution, as Poisson sums of gamma variables.

    Parameters
    ----------
    n : int
        How many, up to 100,000,000.
    mu, phi, power : array_like
        As in `dtweedie`: each is one number, or `n` of them.
    seed : int or numpy.random.Generator, optional
    xi : array_like, optional
        R's other name for `power`.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> import cplm_py as cp
    >>> round(float(cp.rtweedie(100_000, mu=5, phi=1, power=1.5, seed=1).mean()), 1)
    5.0
    """
    rng = generator(seed)
    n = whole("n", n, 0, _MOST_DRAWS)
    shape, (blank, mu, phi, power) = _flatten(np.zeros(n), mu, phi, _index(power, xi))
    if shape != (n,):
        raise ArgumentError(f"mu, phi and power must each be one number or {n} of them.")
    rate = np.where(np.isnan(blank), 0.0, claim_rate(mu, phi, power))
    huge = rate > _POISSON_LIMIT
    count = rng.poisson(np.where(huge, 0.0, rate)).astype(float)
    count[huge] = np.rint(rate[huge] + np.sqrt(rate[huge]) * rng.standard_normal(huge.sum()))
    shapes = np.where(power == 2, 1 / phi, count * (2 - power) / (power - 1))
    drawn = (power > 1) & np.isfinite(shapes)
    total = rng.standard_gamma(np.where(drawn, shapes, 0.0))
    y = np.exp(np.log(total) + np.log(phi) + np.log(power - 1) + (power - 1) * np.log(mu))
    # Where the count overflows, the law has no spread that a double can show.
    return blank + np.where(drawn, y, np.where((power == 1) & np.isfinite(count), phi * count, mu))
