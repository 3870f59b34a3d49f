"""The no-U-turn sampler (Hoffman and Gelman, 2014), with multinomial draws (Betancourt, 2017)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from cplm_py._compiled import entry, inlined, inner
from cplm_py._types import Array, IntArray
from cplm_py.engines.mcmc.posterior import Model, Scratch, log_posterior
from cplm_py.engines.mcmc.transport import Transport, backward, forward

#: What is recorded of each iteration.
STATISTICS = ("acceptance_rate", "diverging", "tree_depth", "n_steps", "energy", "step_size")
#: An error in the energy this large means that the integrator has left the trajectory.
_DIVERGENCE = 1000.0


class Tuning(NamedTuple):
    """How a run of iterations moves."""

    scale: Array  # each coordinate's standard deviation
    step: float
    max_depth: int
    target: float  # the acceptance rate to which the step is adapted; 0 holds the step


class Trajectory(NamedTuple):
    """Arrays that one chain may overwrite. A point is z, its gradient and its log density."""

    point: Array
    proposal: Array
    ends: Array  # two points
    momenta: Array
    #: For each size of subtree, the one that waits for its partner; then the newest; then the tree.
    stretches: Array

    @classmethod
    def of(cls, n: int, max_depth: int) -> Trajectory:
        """Enough for n coordinates."""
        points = np.empty((4, 2 * n + 1))
        stretches = np.empty((max_depth + 3, 3, n))
        return cls(points[0], points[1], points[2:], stretches[0], stretches[1:])


@inlined
def log_density(
    z: Array,
    gradient: Array,
    loglik: Any,
    data: Any,
    model: Model,
    transport: Transport,
    scratch: Scratch,
) -> float:
    """The log posterior in the coordinates z, with its gradient."""
    vectors = scratch.vectors
    total = forward(z, model.stages, transport, vectors)
    total += log_posterior(vectors[0], vectors[1], loglik, data, model, scratch)
    backward(z, gradient, model.stages, transport, vectors)
    return total


@inner
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inner
def _join(older: Array, newer: Array) -> bool:
    """Extend `newer` back over the stretch before it, and say whether the two have turned.

    A stretch is its first momentum, its last, and the sum of all. A turn is also looked for in each
    stretch with the nearest point of the other, or a nearly normal target could hide a full circle.
    """
    a = b = c = d = e = f = 0.0
    for i in range(older.shape[1]):
        whole = older[2, i] + newer[2, i]
        left = older[2, i] + newer[0, i]
        right = older[1, i] + newer[2, i]
        a = a + whole * older[0, i]
        b = b + whole * newer[1, i]
        c = c + left * older[0, i]
        d = d + left * newer[0, i]
        e = e + right * older[1, i]
        f = f + right * newer[1, i]
        newer[0, i], newer[2, i] = older[0, i], whole
    return not (a > 0 and b > 0 and c > 0 and d > 0 and e > 0 and f > 0)


@inner
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@inlined
def _transition(
    trajectory: Trajectory,
    step: float,
    tuning: Tuning,
    rng: np.random.Generator,
    loglik: Any,
    target: Any,
    signals: IntArray,
    record: Array,
) -> None:
    """One iteration."""
    data, model, transport, scratch = target
    scale = tuning.scale
    n = len(tuning.scale)
    point, proposal, ends, momenta, stretches = trajectory
    newest = stretches[-2]
    tree = stretches[-1]
    energy = -point[2 * n]
    for i in range(n):
        momenta[0, i] = momenta[1, i] = momenta[2, i] = rng.standard_normal()
        energy += momenta[0, i] ** 2 / 2
    _copy(point, ends[0])
    _copy(point, ends[1])
    log_weight = 0.0
    accepted = 0.0
    steps = 0
    depth = 0
    diverged = False
    ended = False
    while depth < tuning.max_depth and not ended:
        side = int(rng.random() < 0.5)
        end = ends[side]
        r = momenta[side]
        h = step if side else -step
        log_new = -math.inf
        for i in range(n):
            tree[0, i], tree[1, i], tree[2, i] = momenta[1 - side, i], r[i], momenta[2, i]
        for leaf in range(1 << depth):
            for i in range(n):
                r[i] += h / 2 * scale[i] * end[n + i]
                end[i] += h * scale[i] * r[i]
            end[2 * n] = log_density(
                end[:n], end[n : 2 * n], loglik, data, model, transport, scratch
            )
            gain = energy + end[2 * n]
            for i in range(n):
                r[i] += h / 2 * scale[i] * end[n + i]
                newest[0, i] = newest[1, i] = newest[2, i] = r[i]
                gain -= r[i] ** 2 / 2
            steps += 1
            if not -_DIVERGENCE < gain < math.inf or signals[1]:
                diverged = ended = True
                break
            accepted += math.exp(min(gain, 0.0))
            log_new = _log_sum(log_new, gain)
            if rng.random() < math.exp(gain - log_new):
                _copy(end, proposal)
            level = 0
            while (leaf >> level) & 1 and not ended:
                ended = _join(stretches[level], newest)
                level += 1
            if ended:
                break
            for k in range(3):
                _copy(newest[k], stretches[level, k])
        if not ended:
            depth += 1
            if rng.random() < math.exp(log_new - log_weight):
                _copy(proposal, point)
            log_weight = _log_sum(log_weight, log_new)
            ended = _join(tree, newest)
            _copy(newest[2], momenta[2])
    record[0], record[1], record[2] = accepted / steps, diverged, depth
    record[3], record[4], record[5] = steps, energy, step


@entry
def advance(
    z: Array,
    tuning: Tuning,
    rng: np.random.Generator,
    loglik: Any,
    data: Any,
    model: Model,
    transport: Transport,
    scratch: Scratch,
    trajectory: Trajectory,
    slots: IntArray,
    draws: Array,
    records: Array,
    signals: IntArray,
) -> float:
    """Move z by an iteration for each of `slots`, and return the step size to go on with.

    x goes to the row of `draws` that the slot names, unless that is negative. ``signals[0]`` counts
    the iterations, and setting ``signals[1]`` ends the run within one gradient.
    """
    n = len(z)
    target = (data, model, transport, scratch)
    point = trajectory.point
    _copy(z, point)
    point[2 * n] = log_density(z, point[n : 2 * n], loglik, data, model, transport, scratch)
    log_step = settled = math.log(tuning.step)
    anchor = log_step + math.log(2.0)
    shortfall = 0.0
    for i in range(len(slots)):
        if signals[1]:
            break
        step = math.exp(log_step)
        _transition(trajectory, step, tuning, rng, loglik, target, signals, records[i])
        if tuning.target > 0:  # dual averaging
            shortfall += (tuning.target - records[i, 0] - shortfall) / (i + 11)
            log_step = anchor - math.sqrt(i + 1.0) / 0.1 * shortfall
            settled += (log_step - settled) * (i + 1.0) ** -0.75
        if slots[i] >= 0:
            forward(point[:n], model.stages, transport, scratch.vectors)
            _copy(scratch.vectors[0], draws[slots[i]])
        signals[0] += 1
    _copy(point[:n], z)
    return math.exp(settled)
