"""The search among the maxima of a marginal likelihood in the family's own parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import Block
from cplm_py.engines.control import Control, Maximum, Objective
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.maxima.ground import Ground, rough
from cplm_py.engines.maxima.interior import Axis, Choice, best_spike, choose, settled, survey
from cplm_py.engines.maxima.simpler import above_simpler
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import Climber, MarginalMaximum, off_boundary


class MixedGround(Ground[MarginalMaximum]):
    """A marginal likelihood, with a maximum `found`. Its sketch holds that maximum's effects.

    `finish` searches from a point of `normal`, Laplace's approximation with normal effects.
    """

    plain = False

    def __init__(
        self,
        normal: Marginal,
        pilot: Pilot,
        control: Control,
        found: MarginalMaximum,
        finish: Callable[[Laplace], MarginalMaximum],
    ) -> None:
        self.likelihood = normal.likelihood
        self.n_rows = len(normal.block)
        self.normal = normal
        self.pilot = pilot
        self.control = control
        self.found = found
        self._finish = finish

    def sample(self) -> Block:
        block = self.normal.block
        point = self.found.point
        fixed = self.likelihood.predictors(block, self.normal.matrices, point.x)
        names = list(self.likelihood.spans)
        offsets = {
            names[k]: x - fixed[k].value + block.offsets.get(names[k], 0.0)
            for k, x in point.mode.eta.items()
        }
        return replace(block, offsets={**block.offsets, **offsets})

    def objective(self) -> Objective:
        return Climber(self.found.point, self.pilot)

    def complete(self, theta: Array) -> Array:
        x = np.concatenate([theta, self.found.point.x[len(theta) :]])
        return off_boundary(self.normal, x)

    def rough(
        self,
        start: Array,
        hold: Sequence[str] = (),
        enough: float = 0.005,
        floor: float = -math.inf,
    ) -> tuple[Maximum, Array]:
        own = self.found.point
        marginal = own.marginal
        bounds = marginal.bounds()
        start = start.copy()
        # A part that is held at one value has no effects.
        for block, term, span in zip(marginal.random, marginal.terms, marginal.spans, strict=True):
            if block.part in hold:
                start[span] = bounds[0][span] = bounds[1][span] = term.scaled(start[span], 0.0)
        if (point := marginal.at(start, own.mode)) is None:
            nowhere = replace(self.found.maximum, x=start, value=-math.inf)
            return nowhere, np.zeros(len(start))
        climber = Climber(point, self.pilot)
        # A restricted likelihood differs from the ordinary one by about a constant.
        shift = self.found.maximum.value - own.value
        floor -= shift
        found = rough(self.pilot, climber, start, bounds, climber.stride, hold, enough, floor)
        return replace(found, value=found.value + shift), climber(found.x, 1).gradient

    def finish(self, start: Array) -> MarginalMaximum | None:
        point = self.normal.at(off_boundary(self.normal, start))
        return None if point is None else self._finish(point)

    def _without_jumps(self, axis: Axis) -> MarginalMaximum:
        """The maximum that short steps lead to, where the engine's own may have passed over one."""
        own = self.found.maximum
        start = settled(self.sketch, axis, axis.starts[0], {})[0]
        if self.large:
            here = self.sketch.rough(own.x[: self.likelihood.size])
            if axis.same(self.sketch.rough(start), here):
                return self.found
        peak = self.across(start)
        if peak is None or axis.same(peak, own) or (other := self.finish(peak.x)) is None:
            return self.found
        return other if axis.rank(other.maximum)[:2] >= axis.rank(own)[:2] else self.found

    def search(self) -> Choice[MarginalMaximum]:
        """The estimate."""
        axis = Axis.of(self.likelihood)
        choice = Choice(self.found)
        if self.cut_short(self.found.maximum):
            return choice
        if axis and axis.free:
            value = self.found.maximum.x[axis.index]
            if not axis.rule.upper_model and (axis.end(value) or value < axis.rule.smooth_from):
                choice = Choice(self._without_jumps(axis))
            if axis.tries_upper:
                here = self.sketch.rough(choice.best.maximum.x[: self.likelihood.size])
                peaks = survey(self.sketch, axis, {})
                if axis.end(here.x[axis.index]) == axis.end(choice.best.maximum.x[axis.index]):
                    peaks = [peak for peak in peaks if not axis.same(peak, here)]
                choice = choose(self, axis, choice.best, peaks)
        best = above_simpler(self, choice.best)
        return replace(choice, best=best_spike(self, axis, best) if axis else best)
