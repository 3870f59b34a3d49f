"""What a look for other maxima needs of a likelihood, with or without random effects."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import Block, MemorySource
from cplm_py.engines.control import Control, Maximum, Objective
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.newton import invert, newton

#: The fewest rows of zeros, and of other responses, to which a sketch is thinned.
SKETCH_ROWS = 1500
#: A maximum that is lower by this much on a sketch is not the higher one on all the rows.
DECISIVE = 25.0
_ROUGH = Control(tol=1e-9, max_iter=40)


class Reached(Protocol):
    """An engine's record of a maximum."""

    @property
    def maximum(self) -> Maximum:
        """Where the search stopped."""


T = TypeVar("T", bound=Reached)


def thinned(block: Block, most: int) -> Block:
    """At most so many rows of zeros and of other responses, weighted to keep their ratio."""
    if len(block) <= 2 * most:
        return block
    zero = ~block.rows.y.reshape(len(block), -1).any(axis=1)
    rng = np.random.default_rng(0)
    weights = np.zeros(len(block))
    for rows in filter(len, (np.flatnonzero(zero), np.flatnonzero(~zero))):
        kept = rng.choice(rows, min(most, len(rows)), replace=False)
        weights[kept] = block.frequencies[kept] * len(rows) / len(kept)
    kept = np.flatnonzero(weights)
    return replace(block.take(kept), frequency=weights[kept] / weights[kept].mean())


class Sketch:
    """A likelihood with no random effects on few rows, on which rough searches are cheap."""

    def __init__(self, likelihood: Likelihood, block: Block, whole: bool) -> None:
        self.likelihood = likelihood
        self.block = block
        self.whole = whole  # it has every row
        self.pilot = Pilot(likelihood, block)
        self.objective = likelihood.objective(MemorySource(block))

    def starts(self, value: float, inits: Mapping[str, Array]) -> list[Array]:
        """The family's starts, with this value for the number that has an `Interior`."""
        family = self.likelihood.family.starting_at(value)
        return Pilot(replace(self.likelihood, family=family), self.block).starts(inits)

    def level(self, name: str) -> Array:
        """The change in theta that comes nearest to adding one to a predictor."""
        span, x = next((span, x) for p, span, x in self.pilot.parts if p.name == name)
        weights = self.block.frequencies
        change = np.zeros(self.likelihood.size)
        change[span] = 1.0 if x is None else invert(x.gram(weights)) @ x.transposed_times(weights)
        return change

    def rough(self, start: Array, hold: Sequence[str] = (), enough: float = 0.005) -> Maximum:
        """A rough maximum with some predictors held. A level that is rare in a sample stays put."""
        objective = self.objective if self.whole else self.pilot.shrunk(self.objective, start)
        bounds = self.likelihood.bounds()
        found = rough(self.pilot, objective, start, bounds, self.pilot.stride, hold, enough)
        return found if self.whole else replace(found, value=self.objective(found.x, 0).value)


def rough(
    pilot: Pilot,
    objective: Objective,
    start: Array,
    bounds: tuple[Array, Array],
    stride: Callable[[Array], float],
    hold: Sequence[str],
    enough: float,
    floor: float = -math.inf,
) -> Maximum:
    """Newton's method with the predictors in `hold` kept at their start."""
    lower, upper = (bound.copy() for bound in bounds)
    for name in hold:
        span = pilot.likelihood.spans[name]
        lower[span] = start[span]
        upper[span] = start[span]
    return newton(objective, start, lower, upper, _ROUGH, stride, enough, pilot.limit, floor)


class Ground(ABC, Generic[T]):
    """A likelihood whose argument x is theta, followed by any parameters of variances."""

    likelihood: Likelihood
    control: Control
    n_rows: int
    #: The sketch's likelihood is this one, if it has every row.
    plain: bool

    @abstractmethod
    def sample(self) -> Block:
        """Rows whose likelihood, with no random effects, resembles this one."""

    @abstractmethod
    def objective(self) -> Objective:
        """The likelihood, for one search."""

    @abstractmethod
    def complete(self, theta: Array) -> Array:
        """A start on this ground, from a maximum on the sketch."""

    @abstractmethod
    def rough(
        self,
        start: Array,
        hold: Sequence[str] = (),
        enough: float = 0.005,
        floor: float = -math.inf,
    ) -> tuple[Maximum, Array]:
        """A rough maximum and the gradient there. The arguments are as for `rough`."""

    @abstractmethod
    def finish(self, start: Array) -> T | None:
        """The maximum to all its digits, from near it; None if the start is not valid."""

    def leads_to(self, start: Array, found: Maximum) -> bool:
        """Whether a look that is cheaper than a search shows that a start leads to `found`."""
        return False

    def across(self, theta: Array) -> Maximum | None:
        """The rough maximum that a long search from a point of the sketch leads to, if any."""
        return self.rough(self.complete(theta))[0]

    @property
    def _most(self) -> int:
        return max(SKETCH_ROWS, 15 * self.likelihood.size)

    @property
    def large(self) -> bool:
        """Whether a pass over the rows costs more than one over the sketch."""
        return self.n_rows > 2 * self._most

    @property
    def exact(self) -> bool:
        """Whether the sketch is the likelihood itself."""
        return self.plain and not self.large

    @cached_property
    def sketch(self) -> Sketch:
        """The likelihood of `sample`, thinned if it is large."""
        return Sketch(self.likelihood, thinned(self.sample(), self._most), not self.large)

    def cut_short(self, found: Maximum) -> bool:
        """Whether a search stopped at a limit that the user set, which no other may then pass."""
        usual = Control()
        tight = self.control.max_iter < usual.max_iter or self.control.max_fun < usual.max_fun
        return tight and bool(found.failure)

    def higher(self, found: T, start: Array) -> T:
        """The maximum that a start leads to, if it is higher than `found`; else `found`."""
        other = self.finish(start)
        if other is None or not other.maximum.value > found.maximum.value + 1e-6:
            return found
        return other
