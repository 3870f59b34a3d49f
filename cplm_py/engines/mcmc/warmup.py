"""Run the no-U-turn sampler: a warm-up that refits the change of variables, then the draws."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from cplm_py._types import Array, IntArray
from cplm_py.engines.mcmc.approximation import NormalApproximation
from cplm_py.engines.mcmc.chains import Crew, Run, Schedule
from cplm_py.engines.mcmc.nuts import STATISTICS, Trajectory, Tuning, advance
from cplm_py.engines.mcmc.posterior import Scratch

#: The share of the warm-up that is left for the step size alone.
_LAST_WINDOW = 0.3
#: The fewest iterations from which to learn a scale, and the most of a chain's that are used.
_SHORTEST, _REMEMBERED = 20, 200
#: The first window's trajectories are short, since its scales may be far out.
_FIRST_DEPTH = 6
_ACCEPTED, _DIVERGED, _DEPTH = range(3)


def _window_ends(warm: int, count: int) -> list[int]:
    """Where, in a warm-up of so many iterations, the scales are learnt again. Windows grow."""
    ends = [0]
    for i in range(1, count + 1):
        end = int((1 - _LAST_WINDOW) * warm * (i / count) ** 2)
        if end - ends[-1] >= _SHORTEST:
            ends.append(end)
    return ends[1:]


class _Chains:
    """The state of all chains, which share one approximation and one set of scales."""

    def __init__(
        self,
        found: NormalApproximation,
        starts: Array,
        rngs: Sequence[np.random.Generator],
        schedule: Schedule,
        crew: Crew,
    ) -> None:
        self.found = found
        self.rngs = rngs
        self.schedule = schedule
        self.crew = crew
        self.z = found.standard(starts)
        self.scale = np.ones(starts.shape[1])
        self.steps = [0.7 * starts.shape[1] ** -0.25] * len(starts)
        self.scratch = [Scratch.of(found.posterior.model) for _ in starts]
        length = schedule.tune_iter + schedule.n_iter
        self.records = np.zeros((len(starts), length, len(STATISTICS)))
        self.done = 0
        self.reports = schedule.reports()

    def move(self, slots: IntArray, draws: Array, depth: int, target: float) -> None:
        """An iteration for each slot. A positive `target` adapts the step size."""
        posterior = self.found.posterior
        stop = self.done + len(slots)

        def work(i: int, signals: IntArray) -> float:
            return advance(
                self.z[i],
                Tuning(self.scale, self.steps[i], depth, target),
                self.rngs[i],
                *posterior.compiled,
                self.found.transport,
                self.scratch[i],
                Trajectory.of(len(self.scale), depth),
                slots,
                draws[i],
                self.records[i, self.done : stop],
                signals,
            )

        steps = self.crew.run(work)
        self.done = stop
        if target:  # one step for all, which halves the noise of each chain's own estimate
            self.steps = [math.exp(np.mean(np.log(steps)))] * len(steps)
        self._report()

    def _report(self) -> None:
        first = self.schedule.tune_iter
        while self.reports and first + self.reports[0] <= self.done:
            mark = self.reports.pop(0)
            burning = mark <= self.schedule.n_burnin
            past = self.records[
                :, first + (0 if burning else self.schedule.n_burnin) : first + mark
            ]
            trouble = "burn-in" if burning else f"{past[..., _DIVERGED].sum():.0f} divergences"
            self.crew.say(
                f"Iteration {mark}: acceptance rate {past[..., _ACCEPTED].mean():.2f}, {trouble}"
            )

    def learn(self, length: int, depth: int, target: float) -> None:
        """Run a window, then expand the likelihood about the mean of its later draws."""
        kept = np.unique(np.linspace(length // 3, length - 1, _REMEMBERED).astype(int))
        slots = np.full(length, -1, dtype=np.int64)
        (chains, size) = self.z.shape
        slots[kept] = np.arange(len(kept))
        draws = np.empty((chains, len(kept), size))
        self.move(slots, draws, depth, target)
        self.found = (
            NormalApproximation.at(self.found.posterior, draws.mean(axis=(0, 1))) or self.found
        )
        z = self.found.standard(draws.reshape(-1, size)).reshape(draws.shape)
        self.z = np.ascontiguousarray(z[:, -1])
        count = chains * len(kept)
        variance = np.maximum(z.var(axis=1, ddof=1).mean(axis=0), 1e-10)
        self.scale = variance ** (count / (count + 10) / 2)  # shrunk towards one


def sample_nuts(
    found: NormalApproximation,
    starts: Array,
    rngs: Sequence[np.random.Generator],
    schedule: Schedule,
    crew: Crew,
    target: float,
    max_depth: int,
) -> Run:
    """Draw from the posterior. The sampler adapts in the tuning and the burn-in, and no later."""
    chains = _Chains(found, starts, rngs, schedule, crew)
    draws = np.empty((len(starts), schedule.n_keep, starts.shape[1]))
    warm = schedule.tune_iter + schedule.n_burnin
    for end in _window_ends(warm, schedule.n_tune):
        depth = max_depth if chains.done else min(max_depth, _FIRST_DEPTH)
        chains.learn(end - chains.done, depth, target)
    chains.move(np.full(warm - chains.done, -1, dtype=np.int64), draws, max_depth, target)
    marks = sorted({schedule.n_burnin, *chains.reports, schedule.n_iter})
    for start, stop in itertools.pairwise(marks):
        chains.move(schedule.slots(start, stop), draws, max_depth, 0.0)
    records = chains.records[:, warm:]
    kept = records[:, schedule.n_thin - 1 :: schedule.n_thin]
    return Run(
        draws,
        np.array([records[..., _ACCEPTED].mean()]),
        {name: kept[..., i].copy() for i, name in enumerate(STATISTICS)},
        int(records[..., _DIVERGED].sum()),
        int(np.sum(records[..., _DEPTH] >= max_depth)),
    )
