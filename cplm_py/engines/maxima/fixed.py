"""The search among the maxima of a likelihood that has no random effects."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import Block, MemorySource, Source
from cplm_py.engines.control import Control, Evaluation, Maximum, Objective
from cplm_py.engines.estimate import Estimate, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.maxima.ground import Ground, Sketch, rough
from cplm_py.engines.maxima.interior import Axis, Choice, best_spike, choose, survey
from cplm_py.engines.maxima.simpler import above_simpler


class FixedGround(Ground[Estimate]):
    """A likelihood on a source. `finish` is the search from a start, for a model with its own."""

    plain = True

    def __init__(
        self,
        likelihood: Likelihood,
        source: Source,
        control: Control,
        finish: Callable[[Array], Estimate] | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.source = source
        self.control = control
        self.n_rows = source.n_rows
        self._finish = finish

    @cached_property
    def _sample(self) -> Sketch:
        """The engine's own sample, which lies between the sketch and all the rows."""
        block = self.source.sample()
        return Sketch(self.likelihood, block, len(block) == self.n_rows)

    def sample(self) -> Block:
        return self._sample.block

    def objective(self) -> Objective:
        source = MemorySource(self.sample()) if self._sample.whole else self.source
        return self.likelihood.objective(source)

    def complete(self, theta: Array) -> Array:
        return theta if self._sample.whole else self._sample.rough(theta, enough=0.5).x

    def leads_to(self, start: Array, found: Maximum) -> bool:
        axis = Axis.of(self.likelihood)
        if self._sample.whole or not axis or found.failure or axis.end(found.x[axis.index]):
            return False
        # On the engine's sample, both must end at one maximum, and near the whole data's.
        own, other = (self._sample.rough(x) for x in (found.x, start))
        here = own.x[axis.index]
        stays = abs(here - found.x[axis.index]) < 0.1 and not axis.end(here)
        return bool(
            stays and abs(other.x[axis.index] - here) < 0.02 and abs(own.value - other.value) < 2
        )

    def across(self, theta: Array) -> Maximum | None:
        found = self._sample.rough(theta)
        if self._sample.whole:
            return found
        axis = Axis.of(self.likelihood)
        return None if axis and axis.end(found.x[axis.index]) else self.rough(found.x)[0]

    def rough(
        self,
        start: Array,
        hold: Sequence[str] = (),
        enough: float = 0.005,
        floor: float = -math.inf,
    ) -> tuple[Maximum, Array]:
        objective = self.objective()
        gradients = {}

        def recorded(x: Array, order: int) -> Evaluation:
            at = objective(x, order)
            gradients[x.tobytes()] = at.gradient
            return at

        pilot = self._sample.pilot
        bounds = self.likelihood.bounds()
        found = rough(pilot, recorded, start, bounds, pilot.stride, hold, enough, floor)
        return found, gradients.get(found.x.tobytes(), np.zeros(len(start)))

    def finish(self, start: Array) -> Estimate:
        if self._finish:
            return self._finish(start)
        return estimate(self.likelihood, self.source, self.control, warm=start)

    def resume(self, warm: Array) -> Estimate:
        """The maximum near that of a related fit."""
        found = above_simpler(self, self.finish(warm), refit=True)
        axis = Axis.of(self.likelihood)
        return best_spike(self, axis, found) if axis else found

    def search(self, inits: Mapping[str, Array]) -> Choice[Estimate]:
        """The estimate, from the family's starting values or those in `inits`."""
        axis = Axis.of(self.likelihood)
        peaks = []
        # Only Newton's method limits its steps, so it chooses the start of any other.
        if axis and axis.free and (axis.tries_upper or self.control.optimizer != "newton"):
            peaks = survey(self.sketch, axis, inits)
        if not axis or not peaks:
            found = above_simpler(self, estimate(self.likelihood, self.source, self.control, inits))
            return Choice(best_spike(self, axis, found) if axis else found)
        first, *others = sorted(peaks, key=axis.rank, reverse=True)
        found = self.finish(self.complete(first.x))
        steps = first.iterations + found.maximum.iterations
        found = replace(found, maximum=replace(found.maximum, iterations=steps))
        choice = choose(self, axis, found, others)
        return replace(choice, best=best_spike(self, axis, above_simpler(self, choice.best)))
