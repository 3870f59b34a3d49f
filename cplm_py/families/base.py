"""The contract between a family and the engines."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Numbers
from cplm_py.families.jet import Jet


@dataclass(frozen=True, eq=False)
class Rows:
    """What a family sees of the data besides its linear predictors."""

    y: Array  # (rows,), or (rows, responses); NaN when predicting
    prior: Numbers = 1.0  # weights that divide the dispersion
    extras: Mapping[str, Array] = field(default_factory=dict)  # such as a deductible

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Any) -> Rows:
        """Some rows, by a slice, a mask or positions."""
        prior = self.prior[rows] if np.ndim(self.prior) else self.prior
        return Rows(self.y[rows], prior, {name: x[rows] for name, x in self.extras.items()})

    def at(self, y: Numbers) -> Rows:
        """The same rows with another response."""
        return replace(self, y=np.broadcast_to(np.asarray(y, dtype=float), self.y.shape))


@dataclass(frozen=True)
class Predictor:
    """One argument of a family: a linear predictor if the model has a part of that name.

    Otherwise it is one number for all rows, and only then do the bounds apply.
    """

    name: str
    #: The largest change that one Newton step should make. Infinite if it has the data's units.
    reach: float = 5.0
    lower: float = -math.inf
    upper: float = math.inf
    #: Hold it at its starting value until the other predictors have settled.
    late: bool = False
    #: It must stay above zero, and a row's likelihood can be highest at that edge.
    positive: bool = False


@dataclass(frozen=True)
class Part:
    """One set of coefficients: its public name, its prefix in ``coef()``, and its predictor."""

    name: str
    prefix: str
    predictor: str


@dataclass(frozen=True)
class Quantity:
    """One type of prediction, as ``back(scaled(rows, eta))``.

    Its confidence interval is symmetric in `scaled`, so that it respects the quantity's range.
    """

    scaled: Callable[[Rows, Sequence[Jet]], Jet]
    back: Callable[[Jet], Jet] = lambda x: x
    #: The predictors that it reads, if not all. New data need only their variables.
    parts: tuple[str, ...] | None = None
    #: The per-row arguments that it reads, such as "weights" or "deductible".
    arguments: tuple[str, ...] = ()

    @classmethod
    def of_predictor(
        cls, index: int, name: str, back: Callable[[Jet], Jet] = lambda x: x
    ) -> Quantity:
        """A function of one linear predictor."""
        return cls(lambda rows, eta: eta[index], back, (name,))


class Family(ABC):
    """The law of a row given its predictors. Subclasses are frozen dataclasses of plain values.

    `eta` always holds one jet for each of `predictors`, in order; the mean's comes first.
    A value outside the model's range gives NaN or minus infinity, never an error.
    """

    @property
    @abstractmethod
    def predictors(self) -> tuple[Predictor, ...]:
        """The family's arguments."""

    @abstractmethod
    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """Each row's log-likelihood, constants included."""

    @abstractmethod
    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        """One or more starting points: each a rough value, offset included, for every predictor.

        `weights` are the rows' frequencies.
        """

    @abstractmethod
    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """The expected response."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        """One draw for each row."""

    def zero_free_starts(
        self, rows: Rows, offsets: Sequence[Numbers], weights: Array
    ) -> list[list[Numbers]]:
        """Starts at which the family makes no zeros of its own, if it has such a limit."""
        return []

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """`loglik`, less any terms that are free of the first predictor and vanish at y = 0."""
        return self.loglik(rows, eta)

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet | None:
        """The expected information in the first predictor, if it is orthogonal to the others."""
        return None

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        """The variance of the response."""
        raise self._lacks("variance")

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        """Twice the log-likelihood that each row loses against a mean that fits it exactly."""
        raise self._lacks("deviance")

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        """P(Y < y), P(Y = y) and P(Y > y)."""
        raise self._lacks("distribution function")

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        """The least y with P(Y <= y) at or above `level`."""
        raise self._lacks("quantile function")

    def _lacks(self, what: str) -> ArgumentError:
        return ArgumentError(f"This needs the response's {what}, which this model does not define.")
