"""The mode of the random effects given the parameters, by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.engines.blocks import Block
from cplm_py.engines.mixed.effects import ByPair, ByPredictor, Curvature, Loadings, pair
from cplm_py.families.base import Family, Rows
from cplm_py.families.jet import Jet

#: Rows that a family sees at once: its temporary arrays then stay in the processor's cache.
_PIECE = 1 << 14
#: A step that moves no predictor further than this leaves an error of about its square.
_SETTLED = 3e-6
#: Newton steps, and the halvings that they may take in all, before a mode is given up.
_MAX_STEPS, _MAX_HALVINGS = 200, 40

RowFunction = Callable[[Rows, Sequence[Jet]], Jet | None]


class Expansion(NamedTuple):
    """The summed kernel, with each row's scores and observed information in some predictors."""

    value: float
    scores: ByPredictor
    weights: ByPair


def changed(eta: Sequence[Numbers], some: Mapping[int, Numbers]) -> list[Numbers]:
    """The predictors, with some replaced."""
    return [some.get(k, x) for k, x in enumerate(eta)]


class RowModel:
    """A family on some rows. Its results are full arrays, times the rows' frequencies.

    `moving` are the predictors that have effects, on which `kernel` must depend in full.
    """

    def __init__(self, family: Family, block: Block, moving: Collection[int] = (0,)) -> None:
        self.family = family
        self.frequency = block.frequency
        self.n_rows = len(block)
        slices = (slice(i, i + _PIECE) for i in range(0, len(block), _PIECE))
        self.pieces = [(some, block.rows.take(some)) for some in slices]
        self.reaches = [predictor.reach for predictor in family.predictors]
        self.reach = self.reaches[0]
        self.moving = sorted(moving)
        self.kernel = family.kernel if set(moving) <= set(family.in_kernel) else family.loglik

    def apply(self, function: RowFunction, eta: Sequence[Numbers], orders: Sequence[int]) -> Jet:
        """A method of the family, with each predictor differentiated to its order."""
        parts: dict[object, Array] = {}
        for some, rows in self.pieces:
            jets = [
                Jet.variable(x[some] if np.ndim(x) else x, i, order)
                for i, (x, order) in enumerate(zip(eta, orders, strict=True))
            ]
            found = function(rows, jets)
            assert found is not None
            for key, part in (
                (None, found.value),
                *found.gradient.items(),
                *(found.hessian or {}).items(),
            ):
                if key not in parts:
                    parts[key] = np.zeros(self.n_rows)
                parts[key][some] = part if self.frequency is None else part * self.frequency[some]
        gradient = {key: x for key, x in parts.items() if isinstance(key, int)}
        return Jet(
            parts[None], gradient, {key: x for key, x in parts.items() if isinstance(key, tuple)}
        )

    def expand(self, eta: Sequence[Numbers], function: RowFunction | None = None) -> Expansion:
        """The kernel, or another function, to second order in the predictors that have effects."""
        orders = [2 * (k in self.moving) for k in range(len(eta))]
        found = self.apply(function or self.kernel, eta, orders)
        weights = {key: -x for key, x in (found.hessian or {}).items()}
        return Expansion(float(found.value.sum()), found.gradient, weights)

    def unit(self, value: Array, k: int = 0) -> Numbers:
        """The scale on which a change in predictor k is judged."""
        if math.isfinite(self.reaches[k]):
            return 1.0
        return np.abs(value) + 1e-4 * np.abs(value).mean() + 1e-300

    def distance(self, moves: ByPredictor, eta: Mapping[int, Array]) -> float:
        """The largest of these moves, each in its predictor's unit."""
        sizes = (np.abs(x / self.unit(eta[k], k)).max() for k, x in moves.items())
        return float(max(sizes, default=0.0))

    def stride(self, moves: ByPredictor) -> float:
        """The largest of these moves, each relative to its predictor's reach."""
        return float(max(np.abs(x).max() / self.reaches[k] for k, x in moves.items()))


@dataclass(frozen=True, eq=False)
class Mode:
    """The effects u; and with them, the mean's predictor and any other that has effects."""

    u: Array
    eta: ByPredictor
    #: For a warm start: the rows' expansion there, if the other predictors have not moved;
    #: and how far it may be from the mode for one step to do.
    expansion: Expansion | None = None
    settled: float = _SETTLED

    @property
    def mean(self) -> Array:
        """The mean's predictor."""
        return self.eta[0]


def _added(eta: Mapping[int, Array], moves: ByPredictor, length: float = 1.0) -> ByPredictor:
    return {**eta, **{k: eta[k] + (x if length == 1 else length * x) for k, x in moves.items()}}


def _with_effects(loadings: Loadings, eta: Sequence[Numbers], u: Array) -> ByPredictor:
    return _added({k: eta[k] for k in (0, *loadings.layout.moving)}, loadings.times(u))


def _definite(loadings: Loadings, weights: ByPair) -> tuple[Curvature | None, ByPair]:
    """H and its weights, which are made positive if H needs that."""
    if (exact := loadings.curvature(weights)) is not None:
        return exact, weights
    positive = {(j, k): np.abs(x) for (j, k), x in weights.items() if j == k}
    # Less damping takes fewer steps away from a saddle.
    blend = {key: 0.75 * x + 0.25 * positive.get(key, 0.0) for key, x in weights.items()}
    if (damped := loadings.curvature(blend)) is not None:
        return damped, blend
    return loadings.curvature(positive), positive


def _first_guess(
    model: RowModel, loadings: Loadings, eta: Sequence[Numbers], near: Mode
) -> Array | None:
    """The mode of the model that is linearised at a nearby mode's predictors."""
    added = {k: near.eta[k] - eta[k] for k in model.moving}
    _, scores, weights = near.expansion or model.expand(
        changed(eta, {k: near.eta[k] for k in added})
    )
    curvature, weights = _definite(loadings, weights)
    working = {
        j: sum((weights[pair(j, k)] * x for k, x in added.items() if pair(j, k) in weights), score)
        for j, score in scores.items()
    }
    return None if curvature is None else curvature.solve(loadings.transposed_times(working))


def _climb(model: RowModel, loadings: Loadings, eta: Sequence[Numbers], u: Array) -> Mode | None:
    here = _with_effects(loadings, eta, u)
    value, scores, weights = model.expand(changed(eta, here))
    pull = loadings.prior_times(u)
    value = value - float(u @ pull) / 2
    halvings = 0
    for _ in range(_MAX_STEPS if math.isfinite(value) else 0):
        curvature, used = _definite(loadings, weights)
        if curvature is None:
            return None
        step = curvature.solve(loadings.transposed_times(scores) - pull)
        moves = loadings.times(step)
        if model.distance(moves, here) < _SETTLED:
            return Mode(u + step, _added(here, moves)) if used is weights else None
        length = 1 / max(1.0, model.stride(moves))
        while halvings < _MAX_HALVINGS:
            point = u + length * step
            moved = _added(here, moves, length)
            reached, scores, weights = model.expand(changed(eta, moved))
            pull = loadings.prior_times(point)
            reached -= float(point @ pull) / 2
            if reached >= value - 1e-11 * (1 + abs(value)):
                break
            length = length / 2
            halvings = halvings + 1
        else:
            return None
        u = point
        here = moved
        value = reached
    return None


def find_mode(
    model: RowModel, loadings: Loadings, eta: Sequence[Numbers], near: Mode | None
) -> Mode | None:
    """Maximise the kernel less u'Qu / 2. `eta` lacks the effects. None if there is no maximum."""
    if near is not None and (guess := _first_guess(model, loadings, eta, near)) is not None:
        here = _with_effects(loadings, eta, guess)
        moves = {k: here[k] - near.eta[k] for k in model.moving}
        if model.distance(moves, here) < near.settled:
            return Mode(guess, here)
        if model.stride(moves) < 3 and (found := _climb(model, loadings, eta, guess)):
            return found
    found = _climb(model, loadings, eta, np.zeros(loadings.layout.size))
    return found or (None if near is None else _climb(model, loadings, eta, near.u))
