"""The mode of the random effects given the parameters, by Newton's method."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.engines.blocks import Block
from cplm_py.engines.mixed.effects import Loadings
from cplm_py.families.base import Family, Rows
from cplm_py.families.jet import Jet

#: Rows that a family sees at once: its temporary arrays then stay in the processor's cache.
_PIECE = 1 << 14
#: A step that moves no predictor further than this leaves an error of about its square.
_SETTLED = 3e-6
#: Newton steps, and the halvings that they may take in all, before a mode is given up.
_MAX_STEPS, _MAX_HALVINGS = 200, 40

RowFunction = Callable[[Rows, Sequence[Jet]], Jet | None]


class RowModel:
    """A family on some rows. Its results are full arrays, times the rows' frequencies."""

    def __init__(self, family: Family, block: Block) -> None:
        self.family = family
        self.frequency = block.frequency
        self.n_rows = len(block)
        slices = (slice(i, i + _PIECE) for i in range(0, len(block), _PIECE))
        self.pieces = [(some, block.rows.take(some)) for some in slices]
        self.reach = family.predictors[0].reach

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

    def in_mean(self, mean: Array, others: Sequence[Numbers]) -> tuple[float, Array, Array]:
        """The summed kernel, and each row's score and observed information in the mean."""
        found = self.apply(self.family.kernel, [mean, *others], [2] + [0] * len(others))
        assert found.hessian is not None
        return float(found.value.sum()), found.gradient[0], -found.hessian[0, 0]

    def unit(self, mean: Array) -> Numbers:
        """The scale on which a change in the mean's predictor is judged."""
        return (
            1.0 if math.isfinite(self.reach) else np.abs(mean) + 1e-4 * np.abs(mean).mean() + 1e-300
        )


@dataclass(frozen=True, eq=False)
class Mode:
    """The effects u, and the mean's predictor with them."""

    u: Array
    mean: Array


def _newton_solve(loadings: Loadings, weights: Array, right: Array) -> tuple[Array | None, bool]:
    """H^-1 right, with the weights made positive if H needs that; and whether it did not."""
    exact = loadings.curvature(weights)
    curvature = exact or loadings.curvature(np.abs(weights))
    return None if curvature is None else curvature.solve(right), exact is not None


def _first_guess(
    model: RowModel, loadings: Loadings, eta: Sequence[Numbers], near: Array
) -> Array | None:
    """The mode of the model that is linearised at `near`, a nearby mode's predictor."""
    _, score, weights = model.in_mean(near, eta[1:])
    if (curvature := loadings.curvature(weights)) is None:
        weights = np.abs(weights)
        curvature = loadings.curvature(weights)
    right = loadings.transposed_times(score + weights * (near - eta[0]))
    return None if curvature is None else curvature.solve(right)


def _climb(model: RowModel, loadings: Loadings, eta: Sequence[Numbers], u: Array) -> Mode | None:
    precision = loadings.layout.precision
    mean = eta[0] + loadings.times(u)
    value, score, weights = model.in_mean(mean, eta[1:])
    value = value - float(u @ (precision * u)) / 2
    halvings = 0
    for _ in range(_MAX_STEPS if math.isfinite(value) else 0):
        step, exact = _newton_solve(
            loadings, weights, loadings.transposed_times(score) - precision * u
        )
        if step is None:
            return None
        move = loadings.times(step)
        if np.abs(move / model.unit(mean)).max() < _SETTLED:
            return Mode(u + step, mean + move) if exact else None
        length = min(1.0, model.reach / np.abs(move).max())
        while halvings < _MAX_HALVINGS:
            point = u + length * step
            moved = mean + length * move
            reached, score, weights = model.in_mean(moved, eta[1:])
            reached -= float(point @ (precision * point)) / 2
            if reached >= value - 1e-11 * (1 + abs(value)):
                break
            length = length / 2
            halvings = halvings + 1
        else:
            return None
        u = point
        mean = moved
        value = reached
    return None


def find_mode(
    model: RowModel, loadings: Loadings, eta: Sequence[Numbers], near: Mode | None
) -> Mode | None:
    """Maximise the kernel less u'u / 2. `eta` lacks the effects. None if there is no maximum."""
    if near is not None:
        guess = _first_guess(model, loadings, eta, near.mean)
        if guess is not None:
            mean = eta[0] + loadings.times(guess)
            change = np.abs((mean - near.mean) / model.unit(mean)).max()
            if change < _SETTLED:
                return Mode(guess, mean)
            if change < 3 * model.reach and (found := _climb(model, loadings, eta, guess)):
                return found
    found = _climb(model, loadings, eta, np.zeros(loadings.layout.size))
    return found or (None if near is None else _climb(model, loadings, eta, near.u))
