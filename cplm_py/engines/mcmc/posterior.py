"""The compiled log posterior of a hierarchical regression, in its natural coordinates x.

A covariance matrix is held as a sequence of regressions: each effect of a level is normal, given
the earlier effects, with coefficients a and variance exp(t). So every set of random effects is a
*stage* with one variance. An inverse Wishart prior is then a product of normal and inverse gamma
ones (Bartlett, 1933), and a single variance is the case with no earlier effects.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cplm_py._compiled import entry, inner
from cplm_py._types import Array, IntArray

#: The columns of `Model.stages`: a stage's range in x; the place of its t, which its a follow, or
#: -1 if it is not random; the number of earlier effects; and the place of its prior's scale matrix.
START, STOP, VARIANCE, EARLIER, SCALE = range(5)


class Sparse(NamedTuple):
    """A matrix in compressed rows. Unsigned indices spare numba a test for negative ones."""

    edges: Any
    columns: Any
    entries: Array

    @classmethod
    def of(cls, matrix: Any) -> Sparse:
        """From an array, dense or sparse."""
        m = sparse.csr_array(matrix)
        return cls(m.indptr.astype(np.uint64), m.indices.astype(np.uint32), m.data.astype(float))


class CompiledLikelihood(NamedTuple):
    """A family's compiled log-likelihood, and the data that only it reads.

    ``function(eta, chosen, complete, data, values, slopes)`` returns the sum over the `chosen`
    cells, and writes each one's value and its derivatives in `eta`, which is (cells, predictors).
    Unless `complete`, it may leave out terms that involve none but the `costly` predictors.
    """

    function: Any
    data: Any
    costly: tuple[str, ...]


class Model(NamedTuple):
    """The linear predictors and the prior."""

    design: Sparse  # a row for each predictor of each cell, and a column for each element of x
    offsets: Array  # (cells, predictors)
    #: (3, size): each element's log prior has the terms ``tilt x - precision (x - mean)^2 / 2``.
    prior: Array
    stages: IntArray
    scales: Array  # the scale matrices of the stages' priors, flattened, end to end


class Scratch(NamedTuple):
    """Arrays that one thread may overwrite."""

    every_cell: IntArray
    eta: Array
    values: Array
    slopes: Array
    vectors: Array  # (5, size)

    @classmethod
    def of(cls, model: Model) -> Scratch:
        """Enough for this model."""
        shape = model.offsets.shape
        size = model.prior.shape[1]
        cells = np.arange(shape[0], dtype=np.int64)
        return cls(cells, np.zeros(shape), np.zeros(shape[0]), np.zeros(shape), np.zeros((5, size)))


@inner
def set_predictors(x: Array, chosen: IntArray, model: Model, eta: Array) -> None:
    """Write the predictors of some cells."""
    (edges, columns, entries) = model.design
    offsets = model.offsets
    count = offsets.shape[1]
    for c in chosen:
        for k in range(count):
            total = offsets[c, k]
            row = c * count + k
            for i in range(edges[row], edges[row + 1]):
                total += entries[i] * x[columns[i]]
            eta[c, k] = total


@inner
def prior_mean(x: Array, i: int, levels: int, variance: int, earlier: int) -> float:
    """The mean of the random effect x[i], given the earlier effects of its level."""
    mean = 0.0
    for j in range(earlier):
        mean += x[variance + 1 + j] * x[i - (earlier - j) * levels]
    return mean


@inner
def _log_prior(x: Array, gradient: Array, model: Model) -> float:
    """The log prior, up to a constant. It overwrites `gradient` with its own."""
    prior = model.prior
    stages = model.stages
    scales = model.scales
    total = 0.0
    for i in range(len(x)):
        gap = x[i] - prior[1, i]
        total += prior[0, i] * x[i] - prior[2, i] * gap * gap / 2
        gradient[i] = prior[0, i] - prior[2, i] * gap
    for s in range(len(stages)):
        t = stages[s, VARIANCE]
        earlier = stages[s, EARLIER]
        levels = stages[s, STOP] - stages[s, START]
        if t < 0:
            continue
        precision = math.exp(-x[t])
        squares = 0.0
        for i in range(stages[s, START], stages[s, STOP]):
            gap = x[i] - prior_mean(x, i, levels, t, earlier)
            squares += gap * gap
            gradient[i] -= precision * gap
            for j in range(earlier):
                other = i - (earlier - j) * levels
                gradient[t + 1 + j] += precision * gap * x[other]
                gradient[other] += precision * gap * x[t + 1 + j]
        # The scale matrix acts as further levels: it adds c' Psi c, where c = (-a, 1).
        for j in range(earlier + 1):
            row = stages[s, SCALE] + j * (earlier + 1)
            product = scales[row + earlier]
            for k in range(earlier):
                product -= scales[row + k] * x[t + 1 + k]
            if j < earlier:
                squares -= x[t + 1 + j] * product
                gradient[t + 1 + j] += precision * product
            else:
                squares += product
        total -= precision * squares / 2
        gradient[t] += precision * squares / 2
    return total


@entry
def log_posterior(
    x: Array, gradient: Array, loglik: Any, data: Any, model: Model, scratch: Scratch
) -> float:
    """The log posterior, up to a constant, with its gradient. Each cell's likelihood is left in
    ``scratch.values``.
    """
    slopes = scratch.slopes
    (edges, columns, entries) = model.design
    set_predictors(x, scratch.every_cell, model, scratch.eta)
    total = loglik(scratch.eta, scratch.every_cell, True, data, scratch.values, slopes)
    total += _log_prior(x, gradient, model)
    count = slopes.shape[1]
    for c in range(len(slopes)):
        for k in range(count):
            slope = slopes[c, k]
            row = c * count + k
            for i in range(edges[row], edges[row + 1]):
                gradient[columns[i]] += entries[i] * slope
    return float(total)


@entry
def cell_logliks(eta: Array, chosen: IntArray, loglik: Any, data: Any, values: Array) -> None:
    """For predictors of (draws, cells, predictors), write each draw's and cell's log-likelihood."""
    slopes = np.empty(eta.shape[1:])
    for s in range(len(eta)):
        loglik(eta[s], chosen, True, data, values[s], slopes)
