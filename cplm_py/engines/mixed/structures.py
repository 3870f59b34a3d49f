"""What the engine asks of a random block's covariance.

A block's effects are b = Lambda u, where u is normal with precision Q. A structure's parameters
may move either or both:

- Lambda is `scale` @ L for each level, where L is linear in the parameters. With Q = I, that gives
  the unstructured, diagonal and scalar covariances of `variance_terms.py`.
- Q is sparse or dense, and may join levels. That gives `autoregression.py`, and the sums of
  penalties of `penalised.py`.

The parameters have no bounds. Each boundary of a covariance is where one of its `spreads` is zero,
and the covariance is an even function there, so a boundary is an ordinary stationary point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cplm_py._matrix import RandomBlock, Structure
from cplm_py._types import Array, BoolArray, IntArray


class Pattern(NamedTuple):
    """The entries of Q's upper triangle, each once. A block's elements run effect by effect."""

    rows: IntArray
    columns: IntArray

    @property
    def counts(self) -> Array:
        """How often each entry stands in the whole matrix."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    def products(self, a: Array, b: Array) -> Array:
        """The vector whose product with a matrix M's entries is a'Mb."""
        both = a[self.rows] * b[self.columns] + a[self.columns] * b[self.rows]
        return np.asarray(both * self.counts / 2)

    def times(self, entries: Array, vector: Array) -> Array:
        """The matrix with these entries times a vector."""
        halves = entries * self.counts / 2
        upper = np.bincount(self.rows, halves * vector[self.columns], len(vector))
        lower = np.bincount(self.columns, halves * vector[self.rows], len(vector))
        return np.asarray(upper + lower, dtype=float)


@dataclass(frozen=True, eq=False)
class Precision:
    """Q at some parameters. Each derivative is in one parameter's natural form."""

    entries: Array  # in the order of the `Pattern`
    slopes: Array  # (parameters, entries)
    log_determinant: float  # over Q's positive eigenvalues
    log_slopes: Array  # (parameters,)
    #: Any solution of Q v = right, for a vector in Q's range.
    solve: Callable[[Array], Array]


class Moments(NamedTuple):
    """Squares of the effects at their mode, and what those are expected to be."""

    seen: Array  # (effects, effects): the sum over levels of u u', or of u (Q u)'
    expected: Array
    #: For each parameter, u' dQ u and its expectation; empty if Q = I.
    seen_in_precision: Array
    expected_in_precision: Array


class CovarianceStructure(ABC):
    """One block's covariance, as a function of its parameters. Subclasses are frozen records."""

    structure: Structure
    #: (effects, effects). It makes the search the same in any units.
    scale: Array
    #: (parameters, effects, effects): L's derivative in each parameter.
    basis: Array
    #: The size of each of the `spreads` at the start.
    start: float

    @property
    def size(self) -> int:
        """How many parameters it has."""
        return len(self.basis)

    @abstractmethod
    def initial(self) -> Array:
        """The parameters at the start."""

    @abstractmethod
    def covariance(self, parameters: Array) -> Array:
        """A small matrix in the data's units, which determines the whole covariance."""

    @abstractmethod
    def parameters_of(self, covariance: Array) -> Array:
        """The inverse of `covariance`."""

    @abstractmethod
    def spreads(self, parameters: Array) -> Array:
        """Standard deviations, each zero on a boundary. At 1, the data and prior weigh alike."""

    @abstractmethod
    def with_spreads(self, parameters: Array, spreads: Array) -> Array:
        """The nearest parameters that have these `spreads`."""

    @abstractmethod
    def updated(self, parameters: Array, moments: Moments) -> Array:
        """Parameters that bring the moments nearer to their expectations (Schall, 1991)."""

    @abstractmethod
    def bend(self, parameters: Array, in_factor: Array, in_natural: Array) -> Array:
        """The part of the Hessian that comes from the covariance not being linear.

        The arguments are the likelihood's slopes in L and, through Q, in the natural forms. It is
        all that remains on a boundary, and its sign says whether that is a maximum.
        """

    def factor(self, parameters: Array) -> Array:
        """L."""
        return np.asarray(np.einsum("k,kij->ij", parameters, self.basis))

    def null_axes(self, parameters: Array) -> BoolArray:
        """Which of the `spreads` are zero."""
        return np.asarray(self.spreads(parameters) == 0)

    def scaled(self, parameters: Array, ratio: float) -> Array:
        """The parameters of effects that are `ratio` times as large."""
        return parameters * ratio

    def stride(self, parameters: Array, step: Array) -> float:
        """The size of a step, where one is as far as should be trusted."""
        return float(np.abs(step).max() / (0.3 + 0.9 * np.abs(parameters).max()))

    def equivalents(self, parameters: Array) -> list[Array]:
        """Parameters with the same covariance, from each of which a search may lead elsewhere."""
        return [parameters]

    def seen(self, block: RandomBlock) -> RandomBlock:
        """The training rows' block, with only the levels that the engine solves for."""
        return block

    @property
    def pattern(self) -> Pattern | None:
        """Where Q has entries; None if it is the identity."""
        return None

    def precision(self, parameters: Array) -> Precision | None:
        """Q; None if it is the identity."""
        return None

    def natural_slopes(self, parameters: Array) -> Array:
        """The slope of each parameter's natural form, in which a boundary is not stationary."""
        return np.zeros(self.size)
