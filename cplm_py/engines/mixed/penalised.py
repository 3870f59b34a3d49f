"""Effects whose precision is a sum of penalties, Q = sum of lambda_j S_j (Wood, 2011).

Q may be singular, and the effects in its null space then have a flat prior. The data must fix
those: where one is confounded with a flat coefficient, as the constant of a Markov random field is
with REML's intercept, constrain the block's columns and penalties first.

With one element for each null direction held at zero, the rest of Q is positive definite. Its
determinant is Q's pseudo-determinant, times a constant that only the null space decides.

A huge lambda costs digits unless its penalty's null space is made of whole elements. So where the
penalties commute, as a tensor product's do, give them in the basis that makes them diagonal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cplm_py._matrix import RandomBlock, Structure
from cplm_py._types import Array, IntArray
from cplm_py.engines.mixed.elimination import EliminationPlan, plan_elimination
from cplm_py.engines.mixed.sparse_cholesky import Cholesky, factorise
from cplm_py.engines.mixed.structures import CovarianceStructure, Moments, Pattern, Precision

#: The variance at a parameter of zero, which leaves a penalty about this many degrees of freedom.
_LEAST = 1e-4
#: The most elements whose null space is found from eigenvalues.
_MOST_DENSE = 1_000


def _held_elements(total: Any) -> tuple[IntArray, float]:
    """An element for each null direction, and what the pseudo-determinant's log gains by them."""
    size = total.shape[0]
    if size <= _MOST_DENSE:
        values, vectors = np.linalg.eigh(total.toarray())
        null = vectors[:, values < 1e-12 * values[-1]]
        if not null.size:
            return np.empty(0, dtype=np.intp), 0.0
        held = linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
        return held, -2 * float(np.linalg.slogdet(null[held])[1])
    # A large penalty is a graph's Laplacian, or has full rank.
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(total, directed=False)[1]
    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    flat = np.bincount(labels, np.abs(total.sum(axis=1))) < 1e-10 * total.diagonal().max()
    return first[flat], float(np.log(counts[flat]).sum())


@dataclass(frozen=True, eq=False)
class Penalised(CovarianceStructure):
    """Each lambda is its unit over the square of its parameter, so zero is an infinite penalty."""

    scale: Array  # the identity
    start: float
    rows: IntArray
    columns: IntArray
    penalties: Array  # (parameters, entries)
    units: Array
    held: IntArray
    volume: float
    structure: Structure = "penalised"

    @classmethod
    def learn(cls, block: RandomBlock, weights: Array) -> Penalised:
        """From the block's penalties and the rows' information."""
        matrices = [sparse.csr_array(x) for x in block.penalties]
        size = matrices[0].shape[0]
        traces = np.array([x.diagonal().sum() for x in matrices])
        entries = sparse.triu(sum(map(abs, matrices), sparse.eye_array(size)), format="coo")
        rows = entries.row.astype(np.intp)
        columns = entries.col.astype(np.intp)
        penalties = np.array([np.ravel(x[rows, columns]) for x in matrices])
        total = sum(x / trace for x, trace in zip(matrices, traces, strict=True))
        information = np.concatenate(
            [np.bincount(block.codes, weights * z**2, block.n_levels) for z in block.values.T]
        )
        identity = np.eye(block.values.shape[1])
        units = information.sum() / traces
        even = cls(identity, 1.0, rows, columns, penalties, units, *_held_elements(total))
        # Parameters of 1 are to leave the block about one degree of freedom.
        diagonal = np.flatnonzero(rows == columns)
        factored = even._factored(units @ penalties)
        assert factored is not None
        variances = even._inverse(factored)[diagonal]
        excess = max(float(variances @ information[rows[diagonal]]), 1.0)
        return replace(even, start=math.sqrt(excess), units=units * excess)

    @property
    def basis(self) -> Array:  # type: ignore[override]
        """L does not move."""
        return np.broadcast_to(0.0, (len(self.units), *self.scale.shape))

    @property
    def pattern(self) -> Pattern:
        return Pattern(self.rows, self.columns)

    def factor(self, parameters: Array) -> Array:
        return self.scale

    def initial(self) -> Array:
        return np.full(self.size, self.start)

    def lambdas(self, parameters: Array) -> Array:
        """The multiple of each penalty."""
        return np.asarray(self.units / (parameters**2 + _LEAST))

    def covariance(self, parameters: Array) -> Array:
        """The diagonal matrix of each 1 / lambda."""
        return np.diag(1 / self.lambdas(parameters))

    def parameters_of(self, covariance: Array) -> Array:
        squares = np.diag(covariance) * self.units - _LEAST
        return np.sqrt(np.where(squares > 1e-12 * _LEAST, squares, 0.0))

    def spreads(self, parameters: Array) -> Array:
        return np.abs(parameters)

    def with_spreads(self, parameters: Array, spreads: Array) -> Array:
        return spreads

    def stride(self, parameters: Array, step: Array) -> float:
        return float(np.max(np.abs(step) / (0.3 + 0.9 * np.abs(parameters))))

    def updated(self, parameters: Array, moments: Moments) -> Array:
        # Fellner and Schall's update (Wood and Fasiolo, 2017). Both moments are negative.
        ratios = moments.seen_in_precision / np.minimum(moments.expected_in_precision, -1e-300)
        return np.asarray(parameters * np.sqrt(np.clip(ratios, 0.1, 100.0)))

    def natural_slopes(self, parameters: Array) -> Array:
        """The natural form is the parameter's square."""
        return 2 * parameters

    def bend(self, parameters: Array, in_factor: Array, in_natural: Array) -> Array:
        return np.diag(2 * in_natural)

    @cached_property
    def _plan(self) -> tuple[EliminationPlan, IntArray, Array]:
        """Q's elimination, its entries' slots, and a 1 for each that joins no held element."""
        plan = plan_elimination(int(self.columns.max()) + 1, self.rows, self.columns)
        slots = plan.slots(plan.places[self.rows], plan.places[self.columns])
        held = np.isin(self.rows, self.held) | np.isin(self.columns, self.held)
        return plan, slots, np.where(held, 0.0, 1.0)

    def _factored(self, entries: Array) -> Cholesky | None:
        plan, slots, free = self._plan
        values = np.zeros(plan.dense_start + plan.n_dense**2)
        values[slots] = np.where(free, entries, self.rows == self.columns)
        return factorise(plan, values)

    def _inverse(self, factored: Cholesky) -> Array:
        plan, slots, free = self._plan
        return np.asarray(factored.selected_inverse(plan)[slots] * free)

    def precision(self, parameters: Array) -> Precision:
        lambdas = self.lambdas(parameters)
        entries = lambdas @ self.penalties
        slopes = -(lambdas**2 / self.units)[:, None] * self.penalties
        places = self._plan[0].places
        if (factored := self._factored(entries)) is None:
            return Precision(entries, slopes, math.nan, lambdas * math.nan, lambda right: right)

        def solve(right: Array) -> Array:
            ordered = np.empty(len(right))
            ordered[places] = right
            ordered[places[self.held]] = 0.0
            return np.asarray(factored.solve(ordered)[places])

        log_slopes = slopes @ (self._inverse(factored) * self.pattern.counts)
        return Precision(entries, slopes, factored.log_determinant + self.volume, log_slopes, solve)
