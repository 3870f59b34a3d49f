"""The uncertainty of combinations of a mixed model's coefficients and effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, IntArray
from cplm_py.engines.mixed.autoregression import Series
from cplm_py.engines.mixed.effects import Curvature


@dataclass(frozen=True, eq=False)
class EffectLaw:
    """The normal approximation to u given the data: its precision, and how it follows theta."""

    places: tuple[IntArray, ...]  # by block, (effects, levels): the places in u
    roots: tuple[Array, ...]  # by block, Lambda
    curvature: Curvature
    moves: Array  # (u, theta), or with `joint` (u, x)
    #: The covariance of x, if the errors allow for the variances.
    joint: Array | None = None
    series: Mapping[int, Series] = field(default_factory=dict)  # for each autoregressive block

    def _rows(self, i: int, block: RandomBlock) -> Any:
        """Z Lambda as a sparse matrix over u. A new level has a row of zeros."""
        known = np.flatnonzero(block.codes >= 0)
        values = block.values[known] @ self.roots[i]
        shape = len(block.codes), len(self.moves)
        if i in self.series:
            near = self.series[i].weights(block.codes[known]).tocoo()
            places = known[near.row], self.places[i][0, near.col]
            return sparse.csr_array((near.data * values[near.row, 0], places), shape)
        places = np.repeat(known, values.shape[1]), self.places[i].T[block.codes[known]].ravel()
        return sparse.csr_array((values.ravel(), places), shape)

    def covariance(
        self,
        slopes: Array,
        blocks: Mapping[int, RandomBlock],
        inverse: Array,
        diagonal: bool,
        owners: Mapping[int, IntArray] | None = None,
    ) -> Array:
        """Of the rows of ``slopes @ theta + Z b``, if theta's covariance is `inverse`.

        For a block in `owners`, each row of Z b is added to the row that it names.
        """
        count = len(slopes)
        rows = sparse.csr_array((count, len(self.moves)))
        found = np.zeros(count if diagonal else (count, count))
        for i, block in blocks.items():
            every = np.arange(len(block.codes))
            targets = owners[i] if owners and i in owners else every
            gather = sparse.csr_array((np.ones(len(every)), (targets, every)), (count, len(every)))
            rows = rows + gather @ self._rows(i, block)
            if i in self.series:
                weights = gather * (block.values[:, 0] * self.roots[i][0, 0])
                found += self.series[i].unexplained(block.codes, weights, diagonal)
        if self.joint is not None:
            inverse = self.joint
            slopes = np.pad(slopes, ((0, 0), (0, len(inverse) - slopes.shape[1])))
        total = slopes + rows @ self.moves
        if not diagonal:
            own = rows @ self.curvature.solve(rows.T.toarray())
            return np.asarray(found + total @ inverse @ total.T + own)
        found += np.einsum("ij,ij->i", total @ inverse, total)
        return np.asarray(found + self.curvature.quadratic(rows))
