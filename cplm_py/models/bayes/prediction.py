"""Credible and predictive intervals, and replicated data, from a posterior's draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, generator, number, simulation_count
from cplm_py._errors import ArgumentError, warn
from cplm_py._types import Array, Seed
from cplm_py.families.base import Family, Quantity, Rows
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame
from cplm_py.inference import mixed_prediction
from cplm_py.inference.functionals import flattened, quantity_draws
from cplm_py.inference.prediction import frame_for, on_rows, row_arguments, rows_of
from cplm_py.models.bayes.draws import predictor_draws
from cplm_py.models.bayes.posterior import at_draw, draws_of

#: The fewest simulated responses behind a predictive interval. Draws are reused to reach it.
_RESPONSES = 4000
_NODES = 24


def _unknown_spreads(model: Model, frame: Frame, rows: slice, marginal: bool) -> dict[int, Array]:
    """By predictor, as (draws, rows): the deviation from new levels and any terms left out."""
    variances: dict[int, Array] = {}
    given = model.conditioned(frame)
    for i, whole_block in frame.blocks.items():
        block = whole_block.take(rows)
        unknown = block.codes < 0 if i in given else np.full(len(block.codes), marginal)
        if unknown.any():
            z = block.values * unknown[:, None]
            own = np.einsum("ij,sjk,ik->si", z, draws_of(model).variances[i], z)
            k = model.predictor_of(i)
            variances[k] = variances.get(k, 0.0) + own
    return {k: np.sqrt(x) for k, x in variances.items()}


def _averaged(
    quantity: Quantity, rows: Rows, eta: Sequence[Array], spreads: Mapping[int, Array]
) -> Array:
    """As `quantity_draws`, averaged over normal additions to some predictors."""
    total, mass = np.zeros((2, len(eta[0]), len(rows)))
    for added, weight in mixed_prediction.normal_additions(spreads, _NODES):
        values = quantity_draws(quantity, rows, [x + added.get(k, 0.0) for k, x in enumerate(eta)])
        total += weight * np.where(np.isnan(values), 0.0, values)
        mass += weight * ~np.isnan(values)
    return np.asarray(total / np.where(mass > 1 - 1e-4, mass, np.nan))


def responses(family: Family, rows: Rows, eta: Sequence[Array], rng: np.random.Generator) -> Array:
    """One simulated response for each draw and row."""
    return family.sample(rng, *flattened(rows, eta)).reshape(len(eta[0]), len(rows))


def _predictive(
    family: Family,
    rows: Rows,
    eta: Sequence[Array],
    spreads: Mapping[int, Array],
    rng: np.random.Generator,
) -> Array:
    def once() -> Array:
        fresh = {k: x * rng.standard_normal(x.shape) for k, x in spreads.items()}
        return responses(family, rows, [x + fresh.get(k, 0.0) for k, x in enumerate(eta)], rng)

    return np.concatenate([once() for _ in range(-(-_RESPONSES // len(eta[0])))])


def _deviation(values: Array) -> Array:
    """Each column's standard deviation: exactly 0 if it is constant, infinite if it overflowed."""
    overflowed = np.isinf(values).any(axis=0) & ~np.isnan(values).any(axis=0)
    deviation = np.where((values == values[0]).all(axis=0), 0.0, values.std(axis=0, ddof=1))
    return np.where(overflowed, np.inf, deviation)


def intervals(
    model: Model, newdata: Any, options: Mapping[str, Any], supplied: Mapping[str, Any]
) -> pd.DataFrame:
    """`predict`'s columns after ``fit``: the posterior deviation, and any interval."""
    new, marginal, seed = (options[name] for name in ("allow_new_levels", "marginal", "seed"))
    quantities = model.quantities()
    predictive = options["interval"] == "prediction"
    name = choice("type", options["type"] or "response", quantities)
    if predictive and name != "response":
        raise ArgumentError('A prediction interval is for type="response".')
    quantity = quantities[name]
    tail = (1 - number("level", options["level"], 0, 1)) / 2
    parts, arguments = (
        (None, row_arguments(model)) if predictive else (quantity.parts, quantity.arguments)
    )
    source = mixed_prediction.without_groups(model) if marginal else model
    blocks = None if marginal else model.given
    frame = frame_for(
        source, newdata, parts, arguments, supplied, random=blocks, allow_new_levels=new
    )
    every = rows_of(model, frame)
    rng = generator(seed)
    table = np.empty((len(frame), 3))
    for rows, eta in predictor_draws(model, draws_of(model), frame):
        some = every.take(rows)
        spreads = _unknown_spreads(model, frame, rows, marginal)
        values = _averaged(quantity, some, eta, spreads if marginal else {})
        table[rows, 0] = _deviation(values)
        if predictive:
            values = _predictive(model.family, some, eta, spreads, rng)
        ends = np.quantile(values, [tail, 1 - tail], axis=0).T
        table[rows, 1:] = np.where(
            (values == values[0]).all(axis=0)[:, None], values[0, :, None], ends
        )
    if (invalid := np.isnan(table[:, 1])).any():
        warn(
            f"Some draws of the linear predictor are outside the link's range in "
            f"{frame.where(invalid)}, so the standard error and the interval are NaN."
        )
    count = 1 if options["interval"] == "none" else 3
    return on_rows(model, frame, table[:, :count], ["se", "lwr", "upr"][:count])


def simulate(
    model: Model, nsim: int, seed: Seed, newdata: Any, supplied: Mapping[str, Any], new: bool
) -> pd.DataFrame:
    """`BCPLM.simulate`: each column comes from its own draw of the parameters."""
    rng = generator(seed)
    frame = frame_for(model, newdata, None, row_arguments(model), supplied, allow_new_levels=new)
    count = simulation_count(nsim, len(frame))
    chosen = np.resize(rng.permutation(len(draws_of(model))), count).tolist()
    table = np.column_stack(
        [mixed_prediction.draw_response(at_draw(model, s), frame, rng) for s in chosen]
    )
    if (invalid := np.isnan(table.sum(axis=1))).any():
        warn(f"Some draws are NaN in {frame.where(invalid)}, where they leave the link's range.")
    return on_rows(model, frame, table, [f"sim_{i + 1}" for i in range(count)])
