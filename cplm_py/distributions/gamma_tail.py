"""The gamma's upper tail on the log scale, where SciPy's underflows."""

from __future__ import annotations

import numpy as np
from scipy import special

from cplm_py._types import Array, Numbers

#: Below this log-probability the tail comes from the continued fraction.
_FAR = -200.0


def _far_tail(shape: Array, x: Array) -> tuple[Array, Array]:
    """log Q and the hazard, by Legendre's continued fraction, which is quick so far out."""
    fraction = np.zeros(x.shape)
    for k in range(30, 0, -1):
        fraction = k * (k - shape) / (x + 2 * k + 1 - shape - fraction)
    denominator = x + 1 - shape - fraction
    return shape * np.log(x) - x - special.gammaln(shape) - np.log(denominator), denominator / x


def log_upper_gamma(shape: Numbers, x: Numbers) -> Array:
    """log Q(shape, x), the regularised upper incomplete gamma function."""
    shape, x = np.broadcast_arrays(shape, x)
    value = np.array(np.log(special.gammaincc(shape, x)))
    far = (value < _FAR) & (x > shape + 20) & (x < np.inf)
    if far.any():
        value[far] = _far_tail(shape[far], x[far])[0]
    return value


def upper_gamma_quantile(shape: Numbers, log_tail: Numbers) -> Array:
    """The x at which log Q(shape, x) is `log_tail`."""
    shape, log_tail = np.broadcast_arrays(shape, log_tail)
    x = np.array(special.gammainccinv(shape, np.exp(np.maximum(log_tail, _FAR))))
    near = log_tail > -0.5
    x[near] = special.gammaincinv(shape[near], -np.expm1(log_tail[near]))
    far = (log_tail < _FAR) & (log_tail > -np.inf)
    for _ in range(20 * far.any()):  # Newton's method: log Q is nearly linear there
        value, hazard = _far_tail(shape[far], x[far])
        x[far] += (value - log_tail[far]) / hazard
    return np.where(log_tail == -np.inf, np.inf, x)
