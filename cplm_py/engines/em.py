"""The EM algorithm, with one Newton step for each M step (Lange, 1995).

Pairs of steps are extrapolated as in SQUAREM (Varadhan and Roland, 2008), which keeps the ascent.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.control import Control, Evaluation, Maximum
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.likelihood import sum_rows
from cplm_py.engines.newton import newton
from cplm_py.families.base import Rows
from cplm_py.families.jet import Jet

#: EM stops when a cycle gains less than this, and this again for each 1,000 of log-likelihood.
_STALLED = 2e-5


@dataclass(frozen=True)
class EM:
    """``expected(rows, eta, current)`` is each row's expected complete log-likelihood."""

    expected: Callable[[Rows, Sequence[Jet], Sequence[Jet]], Jet]

    def step(self, pilot: Pilot, source: Source, x: Array) -> Array:
        """One E step and one M step from x."""
        likelihood = pilot.likelihood

        def surrogate(theta: Array, order: int) -> Evaluation:
            def sums(block: Block) -> tuple[Numbers, ...]:
                matrices = likelihood.matrices(block)
                eta = likelihood.predictors(block, matrices, theta, order)
                rows = self.expected(block.rows, eta, likelihood.predictors(block, matrices, x))
                return tuple(sum_rows(rows, matrices, block.frequency, order))

            return Evaluation(*source.total(sums))

        return newton(surrogate, x, *likelihood.bounds(), Control(max_iter=1), pilot.stride).x

    def ascend(
        self, pilot: Pilot, source: Source, start: Array, control: Control
    ) -> tuple[Array, int, bool]:
        """Where EM ends, after how many cycles, and whether that is because it stalled."""
        objective = pilot.likelihood.objective(source)
        bounds = pilot.likelihood.bounds()
        x = np.clip(start, *bounds)
        longest = 2.0
        value = objective(x, 0).value
        for cycle in range(control.max_iter):
            if control.trace and cycle % control.trace == 0:
                print(f"{cycle:4d}: log-likelihood {value:.10g} (EM)")
            once = self.step(pilot, source, x)
            twice = self.step(pilot, source, once)
            move = once - x
            bend = twice - 2 * once + x
            factor = np.clip(np.nan_to_num(np.sqrt((move @ move) / (bend @ bend))), 1.0, longest)
            leap = self.step(
                pilot, source, np.clip(x + factor * (2 * move + factor * bend), *bounds)
            )
            plain, far = (objective(point, 0).value for point in (twice, leap))
            x, reached = (leap, far) if far >= plain else (twice, plain)
            longest = max(2.0, 4 * factor if far >= plain else factor / 4)
            if not reached - value > _STALLED * (1 + abs(value) / 1000):
                return x, cycle + 1, True
            value = reached
        return x, control.max_iter, False

    def climb(self, pilot: Pilot, source: Source, start: Array, control: Control) -> Maximum:
        """The maximum from `start`, as `estimate` asks for it.

        EM slows down too much to tell that it has arrived, most of all near a bound. Newton's
        method, which the standard errors need in any case, supplies the last digits.
        """
        objective = pilot.likelihood.objective(source)
        (lower, upper) = pilot.likelihood.bounds()
        x, cycles, stalled = self.ascend(pilot, source, start, control)
        if stalled:
            last = replace(control, trace=0, max_iter=Control.max_iter)
            return replace(
                newton(objective, x, lower, upper, last, pilot.stride), iterations=cycles
            )
        at = objective(x, 2)
        failure = f"EM reached max_iter = {control.max_iter}"
        value = at.value if at.finite else -math.inf
        return Maximum(x, value, at.hessian, 0 * x, lower < upper, cycles, failure)
