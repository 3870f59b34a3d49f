"""Both tails of the Tweedie distribution, each to full relative precision, and their inverse."""

from __future__ import annotations

import numpy as np
from scipy import special

from cplm_py._types import Array, BoolArray, Numbers
from cplm_py.distributions.special import LOG_2PI, log_poisson, score_of_tails
from cplm_py.distributions.tweedie_series import batches, term_grid

#: Above this y^(2-p) / phi the saddlepoint formula is off by less than 1e-8, relatively.
_SADDLEPOINT_FROM = 1e5
#: The most terms on each side of the peak. Only p within 1e-4 of 1 can ask for more.
_MOST_TERMS = 3000.0
#: Closer to 2 than this, the positive part is computed as the gamma limit.
GAMMA_FROM = 2 - 1e-11


def half_deviance(log_k: Numbers, log_ratio: Numbers, power: Numbers) -> Array:
    """d(y, mu) / (2 phi) for y > 0, from log(y^(2-p) / phi) and log(mu / y)."""
    up = (2 - power) * log_ratio
    down = (1 - power) * log_ratio
    top = np.maximum(up, down)
    # Each exponential is taken relative to the larger, so that only the result can overflow.
    rising = special.exprel(-np.abs(up)) * np.exp(np.maximum(up, 0) - top)
    falling = special.exprel(-np.abs(down)) * np.exp(np.maximum(down, 0) - top)
    gap = np.where(np.abs(log_ratio) < 1e-5, _small_gap(log_ratio, power), rising - falling)
    return np.asarray(np.exp(log_k + top + np.log(np.abs(log_ratio * gap))))


def _small_gap(x: Numbers, p: Numbers) -> Numbers:
    return x / 2 * (1 + (3 - 2 * p) * x / 3 + (7 - 9 * p + 3 * p * p) * x * x / 12)


def _saddlepoint(log_k: Array, log_ratio: Array, power: Numbers, upper: BoolArray) -> Array:
    """The tail formula of Lugannani and Rice (1980)."""
    a = 2 - power
    b = 1 - power
    w = -np.sign(log_ratio) * np.sqrt(2 * half_deviance(log_k, log_ratio, power))
    root_k = np.exp(log_k / 2)
    u = -log_ratio * special.exprel(b * log_ratio) * root_k
    slope = (b * b / 12) - (a + b) ** 2 / 24 + (a * a + a * b + b * b) / 24
    near_mean = -(power / 6 + slope * log_ratio) / root_k
    correction = np.where(np.abs(log_ratio) < 1e-3, near_mean, 1 / u - 1 / w)
    side = np.where(upper, 1.0, -1.0)
    bell = np.exp(-(w * w + LOG_2PI) / 2)
    return np.clip(special.ndtr(-side * w) + np.where(bell > 0, side * bell * correction, 0), 0, 1)


def gamma_tail(shape: Numbers, log_x: Numbers, upper: Numbers) -> Array:
    """A tail of the unit-scale gamma law. SciPy's loses digits for shapes in the millions."""
    shape, log_x, upper = np.broadcast_arrays(shape, log_x, upper)
    tail = np.empty(shape.shape)
    x = np.exp(log_x)
    large = shape > _SADDLEPOINT_FROM
    tiny = log_x < -700
    for rows, function in (
        (upper & ~large, special.gammaincc),
        (~upper & ~large, special.gammainc),
    ):
        tail[rows] = function(shape[rows], x[rows])
    if tiny.any():
        log_lower = shape[tiny] * log_x[tiny] - special.gammaln(shape[tiny] + 1)
        tail[tiny] = np.where(upper[tiny], -np.expm1(log_lower), np.exp(log_lower))
    if large.any():
        log_shape = np.log(shape[large])
        tail[large] = _saddlepoint(log_shape, log_shape - log_x[large], 2.0, upper[large])
    return tail


def _mixture(log_k: Array, log_ratio: Array, power: Array, upper: BoolArray) -> Array:
    """Poisson-weighted gamma tails, summed about the count that y makes most likely."""
    alpha = (2 - power) / (power - 1)
    peak = np.exp(log_k) / (2 - power)
    log_rate = log_k + (2 - power) * log_ratio - np.log(2 - power)
    log_x = log_k + (1 - power) * log_ratio - np.log(power - 1)
    rate = np.exp(log_rate)
    spread = np.sqrt(peak * (power - 1))
    reach = 9 * np.sqrt(peak) + 16
    clipped = reach > _MOST_TERMS * np.maximum(1, spread / 1.5)
    reach[clipped] = _MOST_TERMS
    first, step, counts = term_grid(peak - reach, peak + reach, spread)
    tail = np.where(upper, 0.0, np.exp(-rate))
    for rows, width in batches(counts):
        j = first[rows] + step[rows] * np.arange(width)[:, None]
        weights = np.exp(log_poisson(j, rate[rows], log_rate[rows])) * step[rows]
        tail[rows] += (weights * gamma_tail(j * alpha[rows], log_x[rows], upper[rows])).sum(axis=0)
        # Beyond a clipped window every gamma tail is 1, which leaves a Poisson tail.
        cut = rows[clipped[rows]]
        edge = np.where(upper[cut], j[-1, clipped[rows]] + 1, first[cut])
        tail[cut] += gamma_tail(edge, log_rate[cut], ~upper[cut])
    return np.minimum(tail, 1.0)


def positive_tails(
    log_y: Array, log_mu: Array, log_phi: Array, power: Array
) -> tuple[Array, Array]:
    """P(Y <= y) and P(Y > y) for finite y > 0 and 1 < p <= 2. All arguments have one shape."""
    log_k = (2 - power) * log_y - log_phi
    log_ratio = log_mu - log_y
    k = np.exp(log_k)
    gamma = power > GAMMA_FROM
    smooth = ~gamma & (k > _SADDLEPOINT_FROM) & ((k * (power - 1) > 2 * (2 - power)) | (k > 1e15))
    # Compute the tail that may be small; the other is its complement.
    upper = (log_ratio < 0) | (np.exp(log_k + (2 - power) * log_ratio) < 0.7 * (2 - power))
    tail = np.empty(len(log_y))
    tail[gamma] = gamma_tail(k[gamma], (log_k - log_ratio)[gamma], upper[gamma])
    for rows, method in ((smooth, _saddlepoint), (~smooth & ~gamma, _mixture)):
        if rows.any():
            tail[rows] = method(log_k[rows], log_ratio[rows], power[rows], upper[rows])
    return np.where(upper, 1 - tail, tail), np.where(upper, tail, 1 - tail)


def positive_quantile(lower: Array, upper: Array, mu: Array, phi: Array, power: Array) -> Array:
    """The y > 0 with these two tail probabilities, which sum to one, for 1 < p <= 2."""
    from scipy.optimize import elementwise

    def excess(x: Array, score: Array, log_mu: Array, log_phi: Array, p: Array) -> Array:
        below, above = positive_tails(x, log_mu, log_phi, p)
        return np.asarray(np.clip(score_of_tails(below, above), -40, 40) - score)

    arguments = (score_of_tails(lower, upper), np.log(mu), np.log(phi), power)
    variation = np.sqrt(np.log1p(np.exp(arguments[2] + (power - 2) * arguments[1])))
    width = np.clip(variation, 1e-10, 10.0)
    guess = np.clip(arguments[1] + arguments[0] * width, -730, 690)
    bracket = elementwise.bracket_root(
        excess,
        guess - width / 2,
        guess + width / 2,
        xmin=-760.0,
        xmax=720.0,
        args=arguments,
        maxiter=60,
    )
    root = elementwise.find_root(
        excess, bracket.bracket, args=arguments, tolerances={"xatol": 1e-14}, maxiter=200
    )
    # With no change of sign in the range of doubles, the quantile underflows or overflows.
    beyond = np.where(bracket.f_bracket[0] > 0, 0.0, np.inf)
    return np.where(bracket.success, np.exp(root.x), beyond)
