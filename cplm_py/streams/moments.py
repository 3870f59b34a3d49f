"""The moments of a column that is seen a chunk at a time, kept as a Gauss rule.

The rule of m nodes has the data's own moments up to order 2m - 1 (Golub and Welsch, 1969). So it
has their mean, variance and orthogonal polynomials, and no large powers cancel in it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cplm_py._types import Array
from cplm_py.formula.transforms import recurrence


@dataclass(frozen=True, eq=False)
class Moments:
    """At most `size` weighted nodes: the distinct values themselves, while they are so few."""

    size: int
    nodes: Array
    weights: Array

    @classmethod
    def of(cls, size: int, x: Array, weights: Array | None = None) -> Moments:
        """From finite values."""
        if len(np.unique(x[:1000])) <= size:
            distinct, codes = np.unique(x, return_inverse=True)
            if len(distinct) <= size:
                return cls(size, distinct, np.bincount(codes, weights, len(distinct)).astype(float))
        centre = np.average(x, weights=weights)
        with np.errstate(all="ignore"):
            found = recurrence(x - centre, size, weights)
        jacobi = np.diag(found["shifts"]) + np.diag(found["lengths"][1:size], -1)
        nodes, vectors = np.linalg.eigh(np.nan_to_num(jacobi))
        total = len(x) if weights is None else weights.sum()
        return cls(size, nodes + centre, total * vectors[0] ** 2)

    def __add__(self, other: Moments) -> Moments:
        nodes = np.append(self.nodes, other.nodes)
        weights = np.append(self.weights, other.weights)
        return Moments.of(self.size, nodes, weights)

    @property
    def count(self) -> int:
        """How many values there were."""
        return round(self.weights.sum())

    @property
    def mean(self) -> float:
        """Their mean."""
        return float(np.average(self.nodes, weights=self.weights))

    def squares(self, centre: float) -> float:
        """The sum of their squared distances from a centre."""
        return float(self.weights @ (self.nodes - centre) ** 2)
