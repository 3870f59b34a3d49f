"""A posterior's draws, and the linear predictors that they give."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cplm_py._matrix import RandomBlock, row_slices
from cplm_py._types import Array
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame


def term_order(levels: Sequence[int]) -> list[int]:
    """The order in which random terms are numbered. As in R, those with most levels come first."""
    return sorted(range(len(levels)), key=lambda i: -levels[i])


@dataclass(frozen=True, eq=False)
class Draws:
    """Each array has a row for each draw: all of the first chain's, then the second's."""

    n_chains: int
    values: Mapping[str, Array]  # by predictor, as `Fit.values`
    effects: tuple[Array, ...]  # by block, as `EffectsFit.effects`
    variances: tuple[Array, ...]  # likewise

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    @property
    def parameters(self) -> Array:
        """`values`, end to end."""
        return np.hstack(list(self.values.values()))

    def by_chain(self, values: Array) -> Array:
        """An array with a row for each draw, as (chains, draws of a chain, ...)."""
        return values.reshape(self.n_chains, len(self) // self.n_chains, *values.shape[1:])

    def added(self, i: int, block: RandomBlock) -> Array:
        """Z b for one block, as (draws, rows). A new level adds zero."""
        effects = self.effects[i]
        values = block.values * (block.codes >= 0)[:, None]
        if block.n_levels == 1:
            return np.asarray(effects[:, 0] @ values.T)
        total = np.zeros((len(self), len(values)))
        for j, column in enumerate(values.T):
            total += effects[:, np.maximum(block.codes, 0), j] * column
        return total

    def combined(self, combination: Combination) -> Iterator[Array]:
        """A combination's draws, as (draws, rows), for one slice of its rows after another."""
        parameters = np.nan_to_num(self.parameters)
        for rows in row_slices(max(len(combination.fixed), 1), len(self)):
            added = (self.added(i, block.take(rows)) for i, block in combination.random.items())
            yield sum(added, parameters @ combination.fixed[rows].T)


def predictor_draws(
    model: Model, draws: Draws, frame: Frame
) -> Iterator[tuple[slice, list[Array]]]:
    """Slices of a frame's rows, each with the family's predictors there, as (draws, rows).

    A single number has one column, and a part that the frame lacks is NaN.
    """
    known = {name: np.nan_to_num(values) for name, values in draws.values.items()}
    for rows in row_slices(len(frame), max(len(draws), *(x.shape[1] for x in known.values()))):
        eta = []
        for name, values in known.items():
            if name in frame.matrices:
                offset = frame.offsets[name][rows] if name in frame.offsets else 0.0
                eta.append(values @ frame.matrices[name].take(rows).to_array().T + offset)
            else:
                eta.append(
                    np.full((len(draws), 1), np.nan) if name in model.blueprint.designs else values
                )
        for i, block in model.conditioned(frame).items():
            eta[model.predictor_of(i)] += draws.added(i, block.take(rows))
        yield rows, eta


def median_predictors(model: Model, draws: Draws, frame: Frame) -> list[Array]:
    """Each predictor's posterior median in each row, or its one number.

    The medians of correlated coefficients, put together, could lie far outside the posterior.
    """
    medians = np.empty((len(model.values), len(frame)))
    for rows, eta in predictor_draws(model, draws, frame):
        for k, values in enumerate(eta):
            medians[k, rows] = np.median(values, axis=0)
    return [
        median if name in model.blueprint.designs else values[0]
        for (name, values), median in zip(model.values.items(), medians, strict=True)
    ]
