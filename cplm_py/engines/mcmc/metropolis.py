"""Self-tuned Metropolis within Gibbs (Zhang, 2013).

Each parameter in turn takes a normal random step, truncated to its bounds. The covariances are
drawn exactly, from their conjugate laws.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from cplm_py._compiled import entry, inner
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.engines.mcmc.approximation import NormalApproximation
from cplm_py.engines.mcmc.chains import Crew, Run, Schedule
from cplm_py.engines.mcmc.hierarchy import Hierarchy
from cplm_py.engines.mcmc.posterior import (
    EARLIER,
    SCALE,
    START,
    STOP,
    VARIANCE,
    Model,
    Scratch,
    prior_mean,
    set_predictors,
)

#: The acceptance rate that tuning aims at.
_TARGET = 0.5


class Walk(NamedTuple):
    """For each element of x: how it moves, and the cells that it touches."""

    spread: Array
    lower: Array
    upper: Array
    logged: BoolArray  # it is its exponential that moves, and that the bounds limit
    costly: BoolArray
    edges: IntArray
    cells: IntArray


@inner
def _conditional(x: Array, i: int, stage: int, walk: Walk, loglik: Any, target: Any) -> float:
    """The terms of the log posterior that involve x[i]."""
    data, model, scratch = target
    chosen = walk.cells[walk.edges[i] : walk.edges[i + 1]]
    stages = model.stages
    set_predictors(x, chosen, model, scratch.eta)
    total = loglik(scratch.eta, chosen, walk.costly[i], data, scratch.values, scratch.slopes)
    total -= model.prior[2, i] * (x[i] - model.prior[1, i]) ** 2 / 2
    levels = stages[stage, STOP] - stages[stage, START]
    # A random effect's own prior, and those of the later effects of its level.
    for s in range(stage, len(stages)):
        t = stages[s, VARIANCE]
        earlier = stages[s, EARLIER]
        place = i + (s - stage) * levels
        if t < 0 or earlier != stages[stage, EARLIER] + s - stage:
            break
        total -= (x[place] - prior_mean(x, place, levels, t, earlier)) ** 2 * math.exp(-x[t]) / 2
    return float(total)


@inner
def _mass(centre: float, spread: float, lower: float, upper: float) -> float:
    """Twice the probability that an untruncated proposal falls within the bounds."""
    unit = spread * math.sqrt(2.0)
    return math.erf((upper - centre) / unit) - math.erf((lower - centre) / unit)


@inner
def _step(
    x: Array, i: int, stage: int, walk: Walk, loglik: Any, target: Any, rng: np.random.Generator
) -> bool:
    old = x[i]
    spread = walk.spread[i]
    lower = walk.lower[i]
    upper = walk.upper[i]
    now = new = math.exp(old) if walk.logged[i] else old
    for _ in range(1000):  # the spread is at most the range, so a third of the tries succeed
        new = now + spread * rng.standard_normal()
        if lower < new < upper:
            break
    gain = math.log(_mass(now, spread, lower, upper) / _mass(new, spread, lower, upper))
    gain -= _conditional(x, i, stage, walk, loglik, target)
    x[i] = math.log(new) if walk.logged[i] else new
    gain += _conditional(x, i, stage, walk, loglik, target)
    if lower < new < upper and math.log(rng.random()) < gain:
        return True
    x[i] = old
    return False


@inner
def _draw_variance(x: Array, s: int, model: Model, rng: np.random.Generator) -> None:
    """A stage's variance and regression on the earlier effects, given the effects."""
    start = model.stages[s, START]
    t = model.stages[s, VARIANCE]
    last = model.stages[s, EARLIER]
    levels = model.stages[s, STOP] - start
    root = np.empty((last + 1, last + 1))
    for j in range(last + 1):  # the Cholesky factor of Psi + U'U
        for k in range(j + 1):
            total = model.scales[model.stages[s, SCALE] + j * (last + 1) + k]
            for i in range(start, start + levels):
                total += x[i - (last - j) * levels] * x[i - (last - k) * levels]
            for i in range(k):
                total -= root[j, i] * root[k, i]
            root[j, k] = total / root[k, k] if k < j else math.sqrt(total)
    x[t] = math.log(root[last, last] ** 2 / 2 / rng.standard_gamma(-model.prior[0, t] - last / 2))
    for j in range(last - 1, -1, -1):
        total = root[last, j] + math.exp(x[t] / 2) * rng.standard_normal()
        for k in range(j + 1, last):
            total -= root[k, j] * x[t + 1 + k]
        x[t + 1 + j] = total / root[j, j]


@entry
def _sweep(
    x: Array,
    walk: Walk,
    rng: np.random.Generator,
    loglik: Any,
    data: Any,
    model: Model,
    scratch: Scratch,
    slots: IntArray,
    draws: Array,
    accepted: Array,
    signals: IntArray,
) -> None:
    """An iteration for each slot, as in `nuts.advance`."""
    target = (data, model, scratch)
    stages = model.stages
    for slot in slots:
        for s in range(1, len(stages)):
            for i in range(stages[s, START], stages[s, STOP]):
                if signals[1]:
                    return
                accepted[i] += _step(x, i, s, walk, loglik, target, rng)
        for s in range(len(stages)):
            if stages[s, VARIANCE] >= 0:
                _draw_variance(x, s, model, rng)
        for i in range(len(x) if slot >= 0 else 0):
            draws[slot, i] = x[i]
        signals[0] += 1


def _first_walk(posterior: Hierarchy, x: Array, information: Array) -> Walk:
    """Steps of two conditional standard deviations, which a normal target accepts half the time."""
    spans = posterior.layout.spans
    (cells, count) = posterior.model.offsets.shape
    spread, lower, upper = 2 / np.sqrt(information), *np.outer([-np.inf, np.inf], np.ones(len(x)))
    logged, costly = np.zeros((2, len(x)), dtype=bool)
    for name, uniform in posterior.numbers.items():
        i = spans[name].start
        lower[i] = uniform.lower
        upper[i] = uniform.upper
        logged[i] = uniform.logged
        spread[i] *= math.exp(x[i]) if uniform.logged else 1.0
    rows, places = posterior.design.nonzero()
    costly[places[np.isin(posterior.names, posterior.likelihood.costly)[rows % count]]] = True
    touched = sparse.csr_array((np.ones(len(rows)), (places, rows // count)), (len(x), cells))
    edges = touched.indptr.astype(np.int64)
    chosen = touched.indices.astype(np.int64)
    return Walk(np.minimum(spread, upper - lower), lower, upper, logged, costly, edges, chosen)


def _rates(rates: Array) -> str:
    return f"min({rates.min():.2f}), mean({rates.mean():.2f}), max({rates.max():.2f})"


def sample_metropolis(
    found: NormalApproximation,
    middle: Array,
    starts: Array,
    rngs: Sequence[np.random.Generator],
    schedule: Schedule,
    crew: Crew,
) -> Run:
    """Tune one set of proposals on all chains, then draw with the proposals held."""
    posterior = found.posterior
    x = starts.copy()
    walk = _first_walk(posterior, middle, found.diagonal)
    first = posterior.layout.stages[0].stop
    scratch = [Scratch.of(posterior.model) for _ in x]
    draws = np.empty((len(x), schedule.n_keep, x.shape[1]))

    def move(slots: IntArray) -> Array:
        """How many steps of each parameter a chain accepted, on average."""
        accepted = np.zeros(x.shape)
        crew.run(
            lambda i, signals: _sweep(
                x[i],
                walk,
                rngs[i],
                *posterior.compiled,
                scratch[i],
                slots,
                draws[i],
                accepted[i],
                signals,
            )
        )
        return np.asarray(accepted.mean(axis=0)[first:])

    loops = np.linspace(0, schedule.tune_iter, schedule.n_tune + 1).astype(int)
    for loop, length in enumerate(np.diff(loops)):
        rates = move(np.full(length, -1, dtype=np.int64)) / length
        change = special.ndtri(_TARGET / 2) / special.ndtri(np.clip(rates, 0.02, 0.95) / 2)
        # The later loops average out the noise in the rates.
        walk.spread[first:] *= change ** (1 / max(1, loop + 1 - schedule.n_tune // 2))
        np.minimum(walk.spread, walk.upper - walk.lower, out=walk.spread)
        if loop == schedule.n_tune - 1:
            crew.say(f"Tuning: acceptance rate {_rates(rates)}")
    total = kept = np.zeros(x.shape[1] - first)
    reports = schedule.reports()
    for start, stop in itertools.pairwise(
        sorted({0, schedule.n_burnin, *reports, schedule.n_iter})
    ):
        accepted = move(schedule.slots(start, stop))
        total = total + accepted
        kept = kept + accepted * (start >= schedule.n_burnin)
        if stop in reports:
            crew.say(f"Iteration {stop}: acceptance rate {_rates(total / stop)}")
    walk.spread[:first] = np.nan
    rates = np.r_[np.full(first, np.nan), kept / (schedule.n_iter - schedule.n_burnin)]
    return Run(draws, rates, proposals=walk.spread)
