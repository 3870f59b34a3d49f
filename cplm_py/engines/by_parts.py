"""Maximisation by parts (Song, Fan and Kalbfleisch, 2005), as Kastenmeier (2008) applies it.

The last parameter is the dependence. Each cycle takes one scoring step in the others, with the
information of a simple working model, and then solves the dependence's own score equation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.control import Control, Evaluation, Maximum, Objective
from cplm_py.engines.newton import invert, newton, newton_step

#: How many past cycles the extrapolation uses.
_MEMORY = 8


@dataclass(frozen=True)
class _Cycle:
    """A point whose dependence is solved for, and the scoring step that leaves it."""

    x: Array
    at: Evaluation
    step: Array


@dataclass(frozen=True)
class _Parts:
    objective: Objective
    information: Callable[[Array], Array]
    lower: Array
    upper: Array
    stride: Callable[[Array], float]

    def cycle(self, x: Array) -> _Cycle | None:
        """Solve for the dependence with the rest held. None if x is outside the model."""
        x = np.clip(x, self.lower, self.upper)
        seen = {}

        def recorded(point: Array, order: int) -> Evaluation:
            seen[point[-1]] = self.objective(point, order)
            return seen[point[-1]]

        bounds = (np.append(x[:-1], bound[-1]) for bound in (self.lower, self.upper))
        solved = newton(recorded, x, next(bounds), next(bounds), Control(max_iter=30), self.stride)
        x = solved.x
        at = seen[solved.x[-1]]
        if not at.finite:
            return None
        pressed = np.where(at.gradient > 0, x >= self.upper, x <= self.lower)
        free = np.flatnonzero(~pressed[:-1])
        step = np.zeros(len(x))
        step[free] = invert(self.information(x)[np.ix_(free, free)]) @ at.gradient[free]
        return _Cycle(x, at, step)

    def advance(self, last: _Cycle, move: Array, tries: int) -> _Cycle | None:
        """The first cycle along a move, which is halved each time, that loses nothing."""
        move = move / max(1.0, self.stride(move))
        for halvings in range(tries):
            found = self.cycle(last.x + move / 2**halvings)
            if found and found.at.value >= last.at.value - 1e-14 * abs(last.at.value):
                return found
        return None


def _extrapolation(history: list[_Cycle], information: Array) -> Array:
    """Anderson's (1965) mixture of the last cycles. Plain ones can need many thousands."""
    points = np.array([c.x for c in history])
    steps = np.array([c.step for c in history])
    scale = np.sqrt(np.abs(np.diag(information)))
    changes = np.diff(steps, axis=0)
    shares = np.linalg.lstsq((changes * scale).T, steps[-1] * scale, rcond=1e-10)[0]
    move = steps[-1] - shares @ (np.diff(points, axis=0) + changes)
    # Where the likelihood is convex the mixture points downhill, to a saddle.
    return np.asarray(move if move @ history[-1].at.gradient > 0 else -move)


def maximise_by_parts(
    objective: Objective,
    information: Callable[[Array], Array],
    start: Array,
    bounds: tuple[Array, Array],
    control: Control,
    stride: Callable[[Array], float],
) -> Maximum:
    """Maximise from `start`. ``information(x)`` is the working model's, for all of x.

    Short steps do not show that a slow iteration has arrived, so it stops only when a Newton step
    would gain nothing. That step is never taken.
    """
    evaluations = 0

    def counted(x: Array, order: int) -> Evaluation:
        nonlocal evaluations
        evaluations += 1
        return objective(x, order)

    parts = _Parts(counted, information, *bounds, stride)
    if (last := parts.cycle(start)) is None:
        return newton(objective, start, *bounds, control)  # which reports the bad start
    history = [last]
    iteration = 0
    while True:
        step, free, _ = newton_step(last.x, last.at, *bounds)
        gain = float(last.at.gradient @ step)
        reached = Maximum(last.x, last.at.value, last.at.hessian, step, free, iteration)
        if control.trace and iteration % control.trace == 0:
            print(f"{iteration:4d}: log-likelihood {last.at.value:.10g} by parts")
        if gain < control.tol * (100 + abs(last.at.value)):
            return reached
        if iteration >= control.max_iter or evaluations >= control.max_fun:
            limit = "max_iter" if iteration >= control.max_iter else "max_fun"
            return replace(reached, failure=f"it reached {limit} = {getattr(control, limit)}")
        found = None
        if len(history) > 1:
            found = parts.advance(last, _extrapolation(history, information(last.x)), 3)
        if (found := found or parts.advance(last, last.step, 20)) is None:
            return replace(reached, failure="" if gain < 1e-6 else "no step raised the likelihood")
        last = found
        history = [*history[-_MEMORY:], found]
        iteration = iteration + 1
