"""Effects that follow a first-order autoregression over the times within each group.

Only the cells that have rows are solved for. They are a Markov chain too, with the correlation
rho^gap between neighbours, so their precision is tridiagonal and the cost follows the rows.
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
from cplm_py.engines.mixed.structures import CovarianceStructure, Moments, Pattern, Precision

#: The largest correlation, at which the precision still has ten digits.
_LARGEST = 1 - 1e-6
#: A curvature that holds rho still where it has no effect, as at a variance of zero.
_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Autoregression(CovarianceStructure):
    """The parameters are the standard deviation over `scale`, and an angle whose sine is rho."""

    scale: Array
    start: float
    cells: IntArray  # those with rows, increasing: group * times + time
    times: int
    structure: Structure = "ar1"

    basis = np.array([[[1.0]], [[0.0]]])

    @classmethod
    def learn(cls, block: RandomBlock, weights: Array, largest: float) -> Autoregression:
        """As `VarianceTerm.learn`."""
        cells = np.unique(block.codes)
        root = math.sqrt(weights.sum() / len(cells))
        return cls(np.array([[1 / root]]), min(2.0, largest * root), cells, block.times)

    def seen(self, block: RandomBlock) -> RandomBlock:
        codes = np.searchsorted(self.cells, block.codes)
        return replace(block, codes=codes, n_levels=len(self.cells))

    @staticmethod
    def correlation(parameters: Array) -> float:
        """rho."""
        return _LARGEST * math.sin(parameters[1])

    def series(self, parameters: Array) -> Series:
        """What predicts the cells without rows. Every group has some with rows."""
        count = (int(self.cells[-1]) // self.times + 1) * self.times
        return Series(self.cells, self.times, count, self.correlation(parameters))

    def initial(self) -> Array:
        return np.array([self.start, 0.5])

    def covariance(self, parameters: Array) -> Array:
        """That of two successive times."""
        rho = self.correlation(parameters)
        return np.asarray((self.scale[0, 0] * parameters[0]) ** 2 * np.array([[1, rho], [rho, 1]]))

    def parameters_of(self, covariance: Array) -> Array:
        variance = covariance[0, 0]
        sine = np.clip(covariance[0, 1] / variance / _LARGEST, -1, 1) if variance else 0.0
        return np.array([math.sqrt(variance) / self.scale[0, 0], math.asin(sine)])

    def spreads(self, parameters: Array) -> Array:
        """The standard deviation, and an innovation's as a share of it."""
        share = abs(math.cos(parameters[1]))
        return np.array([abs(parameters[0]), share if share > 1e-12 else 0.0])

    def with_spreads(self, parameters: Array, spreads: Array) -> Array:
        angle = math.copysign(math.acos(min(spreads[1], 1.0)), math.sin(parameters[1]))
        return np.array([spreads[0], angle])

    def scaled(self, parameters: Array, ratio: float) -> Array:
        return parameters * np.array([ratio, 1.0])

    def stride(self, parameters: Array, step: Array) -> float:
        return max(super().stride(parameters[:1], step[:1]), abs(step[1]) / 0.5)

    def equivalents(self, parameters: Array) -> list[Array]:
        if parameters[0]:
            return [parameters]
        return [np.array([0.0, angle]) for angle in (-1.4, -0.6, 0.0, 0.6, 1.4)]

    def updated(self, parameters: Array, moments: Moments) -> Array:
        ratio = moments.seen[0, 0] / max(moments.expected[0, 0], 1e-12)
        return self.scaled(parameters, math.sqrt(np.clip(ratio, 0.1, 100.0)))

    def natural_slopes(self, parameters: Array) -> Array:
        return np.array([0.0, _LARGEST * math.cos(parameters[1])])

    def bend(self, parameters: Array, in_factor: Array, in_natural: Array) -> Array:
        in_spread = in_factor[0, 0] / parameters[0] if parameters[0] else 0.0
        return np.diag([in_spread, -self.correlation(parameters) * in_natural[1] - _RIDGE])

    @cached_property
    def _links(self) -> tuple[IntArray, IntArray]:
        """Each cell that has a successor in its group, and the gap between their times."""
        earlier = np.flatnonzero(np.diff(self.cells // self.times) == 0)
        return earlier, np.diff(self.cells)[earlier]

    @cached_property
    def pattern(self) -> Pattern:
        every = np.arange(len(self.cells))
        earlier = self._links[0]
        return Pattern(np.concatenate([every, earlier]), np.concatenate([every, earlier + 1]))

    def _tridiagonal(self, on_both_ends: Array, between: Array) -> Array:
        earlier = self._links[0]
        diagonal = np.zeros(len(self.cells))
        diagonal[earlier] = on_both_ends
        diagonal[earlier + 1] += on_both_ends
        return np.concatenate([diagonal, between])

    def precision(self, parameters: Array) -> Precision:
        earlier, gaps = self._links
        count = len(self.cells)
        powers = self.correlation(parameters) ** np.arange(self.times)
        r = powers[gaps]
        slope = gaps * powers[gaps - 1]
        gain = 1 / ((1 - r) * (1 + r))
        entries = self._tridiagonal(r * r * gain, -r * gain)
        entries[:count] += 1.0
        in_rho = self._tridiagonal(2 * r * gain**2 * slope, -(1 + r * r) * gain**2 * slope)

        def solve(right: Array) -> Array:
            bands = np.zeros((2, count))
            bands[0, earlier + 1] = entries[count:]
            bands[1] = entries[:count]
            return np.asarray(linalg.solveh_banded(bands, right, check_finite=False))

        return Precision(
            entries,
            np.array([0 * in_rho, in_rho]),
            float(np.log(gain).sum()),
            np.array([0.0, np.sum(2 * r * gain * slope)]),
            solve,
        )


@dataclass(frozen=True, eq=False)
class Series:
    """How an autoregression's effect in any cell follows from those in the cells with rows."""

    cells: IntArray
    times: int
    n_cells: int  # with or without rows
    rho: float

    def _neighbours(self, codes: IntArray) -> list[tuple[IntArray, Array]]:
        """The place of the nearest cell with rows on either side, and its weight in the mean."""
        after = np.searchsorted(self.cells, codes, side="right")
        sides = []
        for place in (after - 1, after):
            nearest = np.clip(place, 0, len(self.cells) - 1)
            cells = self.cells[nearest]
            present = (nearest == place) & (cells // self.times == codes // self.times)
            sides.append((nearest, present * self.rho ** np.abs(cells - codes)))
        (left, a), (right, b) = sides
        joint = 1 - (a * b) ** 2
        return [(left, a * (1 - b * b) / joint), (right, b * (1 - a * a) / joint)]

    def weights(self, codes: IntArray) -> Any:
        """The sparse matrix from the cells with rows to the expected effects in these cells."""
        places, weights = map(np.concatenate, zip(*self._neighbours(codes), strict=True))
        used = np.flatnonzero(weights)
        entries = weights[used], (used % max(len(codes), 1), places[used])
        return sparse.csr_array(entries, (len(codes), len(self.cells)))

    def _left(self, codes: IntArray, others: IntArray) -> Array:
        """The covariance that the cells with rows leave between two cells in the same gap."""
        left = self.rho ** np.abs(codes - others)
        for place, weight in self._neighbours(codes):
            left = left - weight * self.rho ** np.abs(self.cells[place] - others)
        return np.asarray(left)

    def unexplained(self, codes: IntArray, weights: Any, diagonal: bool) -> Array:
        """That covariance, for a variance of 1, of sparse `weights` times these cells' effects."""
        fresh = np.flatnonzero((codes >= 0) & ~np.isin(codes, self.cells))
        cells, places = np.unique(codes[fresh], return_inverse=True)
        merge = sparse.csr_array((np.ones(len(fresh)), (fresh, places)), (len(codes), len(cells)))
        rows = sparse.csr_array(weights @ merge)
        if diagonal and np.diff(rows.indptr).max(initial=0) <= 1:
            return np.asarray(rows.power(2) @ self._left(cells, cells))
        gaps = np.unique(
            np.searchsorted(self.cells, cells) + cells // self.times, return_inverse=True
        )[1]
        member = sparse.csr_array(
            (np.ones(len(cells)), (np.arange(len(cells)), gaps)), (len(cells),) * 2
        )
        inner = (member @ member.T).tocoo()
        inner.data = self._left(cells[inner.row], cells[inner.col])
        if diagonal:
            return np.asarray((rows @ inner * rows).sum(axis=1))
        return np.asarray((rows @ inner @ rows.T).toarray())


def draw_series(cells: IntArray, times: int, rho: float, rng: np.random.Generator) -> Array:
    """One draw, with a variance of 1, of the effects in some increasing cells."""
    carried = np.zeros(len(cells))
    carried[1:] = np.where(np.diff(cells // times), 0.0, rho ** np.diff(cells))
    shocks = np.sqrt(1 - carried**2) * rng.standard_normal(len(cells))
    bands = np.array([np.ones(len(cells)), -np.roll(carried, -1)])
    return np.asarray(linalg.solve_banded((1, 0), bands, shocks))
