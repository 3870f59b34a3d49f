"""The marginal likelihood's Hessian in every parameter, and its inverse."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from cplm_py._types import Array, BoolArray
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.engines.newton import invert


def difference_hessian(point: Laplace, known: int = 0) -> Array:
    """The Hessian in x by differences of the exact gradient; zero for what is fixed.

    Among the first `known` elements of x, the approximate Hessian is taken as exact.
    """
    marginal = point.marginal
    rough = point.average_hessian + point.bend
    lower, upper = marginal.bounds()
    steps = 1e-4 / np.sqrt(np.abs(np.diag(rough)))
    for span in marginal.spans:
        steps[span] = np.minimum(steps[span], 1e-4 * (0.1 + np.abs(point.x[span]).max()))
    for predictor, span, matrix in zip(
        marginal.likelihood.family.predictors,
        marginal.likelihood.spans.values(),
        marginal.matrices,
        strict=True,
    ):
        limit = 1e-3 * predictor.reach / (1.0 if matrix is None else matrix.column_sizes())
        steps[span] = np.minimum(steps[span], limit)
    hessian = rough.copy()
    free = np.flatnonzero((lower < upper) & np.isfinite(steps))
    for i in free[free >= known]:
        for step in (steps[i], -steps[i]):
            x = point.x.copy()
            x[i] += step
            if lower[i] <= x[i] <= upper[i] and (moved := marginal.at(x, point.start_for(i))):
                hessian[i] = (moved.gradient - point.gradient) / step
                break
    hessian[:known, known:] = hessian[known:, :known].T
    return (hessian + hessian.T) / 2


def observed_inverse(point: Laplace, free: BoolArray, known: int = 0) -> Array:
    """The covariance of x from that Hessian. `free` marks the elements of theta that vary."""
    information = -difference_hessian(point, known)
    size = len(free)
    # Directions in which a singular covariance does not change at all are left out.
    units = np.ones(len(point.x))
    for span in point.marginal.spans:
        units[span] = 0.1 + np.abs(point.x[span]).max()
    scale = np.outer(units[size:], units[size:])
    own = information[size:, size:] * scale
    if own.size:
        own = linalg.pinvh(own, atol=1e-4) * scale if np.isfinite(own).all() else own * np.nan
    cross = information[:size, size:]
    inverse = np.zeros((size, size))
    places = np.ix_(free, free)
    inverse[places] = invert((information[:size, :size] - cross @ own @ cross.T)[places])
    slopes = np.vstack([np.eye(size), -own @ cross.T])
    return np.asarray(slopes @ inverse @ slopes.T + np.pad(own, (size, 0)))
