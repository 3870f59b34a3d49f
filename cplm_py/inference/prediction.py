"""Predictions with standard errors and intervals, and simulation, for any family."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, generator, number, simulation_count
from cplm_py._errors import ArgumentError, DataError, listing, warn
from cplm_py._matrix import RandomBlock, row_slices
from cplm_py._types import Array, Seed
from cplm_py.families.base import Quantity, Rows
from cplm_py.families.jet import Jet
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Sum, deparse, expression, names_in
from cplm_py.formula.table import as_table
from cplm_py.inference.uncertainty import plausible_models, predictive_limits


def sloped_blocks(
    model: Model, frame: Frame, slopes: Mapping[int, Array]
) -> Iterator[tuple[int, RandomBlock, Array]]:
    """Each block that is conditioned on, with the slopes in the predictor to which it adds."""
    for i, block in model.conditioned(frame).items():
        if (k := model.predictor_of(i)) in slopes:
            yield i, block, slopes[k]


def delta_variance(model: Model, frame: Frame, quantity: Jet) -> Array:
    """The delta method, over the parameters and the random effects that the model conditions on."""
    names = list(model.values)
    spans = list(model.spans.values())
    variance = np.zeros(len(frame))
    blocks = model.conditioned(frame)
    slopes = {i: np.broadcast_to(x, len(frame)) for i, x in quantity.gradient.items()}
    width = spans[-1].stop + sum(block.values.shape[1] for block in blocks.values())
    for rows in row_slices(len(frame), width):
        fixed = np.zeros((len(variance[rows]), spans[-1].stop))
        random = {}
        for i, slope in slopes.items():
            if names[i] in frame.matrices:
                fixed[:, spans[i]] = (
                    slope[rows, None] * frame.matrices[names[i]].take(rows).to_array()
                )
            elif names[i] not in model.blueprint.designs:
                fixed[:, spans[i]] = slope[rows, None]
        for i, block, slope in sloped_blocks(model, frame, slopes):
            some = block.take(rows)
            random[i] = replace(some, values=some.values * slope[rows, None])
        variance[rows] = model.solution.covariance_of(model, Combination(fixed, random), True)
    return np.maximum(variance, 0.0)


def rows_of(model: Model, frame: Frame) -> Rows:
    """The family's view of a frame whose responses are unknown."""
    if model.training is not None and frame is model.training.frame:
        return model.training.block.rows
    extras = dict(frame.extras)
    weights = extras.pop("weights", 1.0)
    if np.any(bad := np.asarray(weights) <= 0) and model.weight_type == "dispersion":
        raise DataError(f"weights is not positive in {frame.where(bad)}.")
    count = len(model.responses)
    y = np.full((len(frame), count) if count > 1 else len(frame), np.nan)
    return Rows(y, weights if model.weight_type == "dispersion" else 1.0, extras)


def trials_expression(model: Model) -> str | None:
    """The trials of a response ``cbind(successes, failures)``, as an expression over the data."""
    node = parse(model.responses[0])
    if (
        model.family.support != "proportion"
        or not isinstance(node, Call)
        or node.function != "cbind"
    ):
        return None
    if len(node.arguments) != 2:
        return None
    successes, failures = node.arguments
    if (
        isinstance(failures, Sum)
        and failures.signs == ("+", "-")
        and failures.operands[1] == successes
    ):
        return deparse(failures.operands[0])  # cbind(s, n - s) needs only n
    return f"({deparse(successes)}) + ({deparse(failures)})"


def _new_trials(model: Model, text: str, columns: Sequence[str]) -> str:
    known = {*columns, *model.blueprint.memory.constants}
    if lacking := [name for name in names_in(parse(text)) if name not in known]:
        raise DataError(
            f"This needs each new row's number of trials, {text}, and newdata lacks "
            f"{listing(lacking)}. Add that, or give the trials as weights=."
        )
    return text


def frame_for(
    model: Model,
    newdata: Any,
    parts: Collection[str] | None,
    arguments: Collection[str],
    supplied: Mapping[str, Any],
    **replay: Any,
) -> Frame:
    """The training frame, or that of new data with just these parts and per-row arguments."""
    supplied = {name: x for name, x in supplied.items() if x is not None}
    if newdata is None:
        if supplied:
            raise ArgumentError(f"{next(iter(supplied))} goes with newdata.")
        return model.frame("A prediction with no newdata")
    spec = model.blueprint.specification
    table = as_table(newdata, model.blueprint.memory.labels)
    built = [part for part in spec.parts if parts is None or part in parts]
    needed = [name for name in arguments if name != "weights" or model.weight_type == "dispersion"]
    for name in supplied:
        if name not in needed and spec.offset_part(name) not in built:
            raise ArgumentError(f"{name} has no effect on this type of prediction.")
        if (
            (part := spec.offset_part(name))
            and name not in spec.extras
            and spec.parts[part].offsets
        ):
            raise ArgumentError(
                f"The model's offset is {spec.parts[part].offsets[0]}, and offset= would add to "
                "it. Set its columns in newdata instead."
            )
    given = {name: expression(x, table.names) for name, x in supplied.items()}
    if "weights" in needed and "weights" not in given and (trials := trials_expression(model)):
        given["weights"] = _new_trials(model, trials, table.names)
    frame = model.blueprint.replay(table, parts=built, arguments=needed, supplied=given, **replay)
    for part, x in frame.matrices.items():
        if part in model.bases and (bad := model.bases[part].inestimable(x)).any():
            warn(
                "The fit has aliased columns, and does not determine the prediction for "
                f"{frame.where(bad)}."
            )
    return frame


def _labelled(values: Array, frame: Frame, columns: Sequence[Any] | None, keep: Any) -> Any:
    """Values for a frame's rows, spread over the table's rows at the positions `keep`."""
    full = np.full((len(frame.table_index), *values.shape[1:]), np.nan)
    full[frame.rows] = values
    index = frame.table_index[keep]
    return (
        pd.Series(full[keep], index)
        if columns is None
        else pd.DataFrame(full[keep], index, list(columns))
    )


def on_training_rows(model: Model, values: Array, columns: Sequence[Any] | None = None) -> Any:
    """A Series, or a frame with these columns. With ``na_action="exclude"``, gaps are NaN."""
    frame = model.frame("This")
    padded = model.blueprint.specification.na_action == "exclude"
    return _labelled(
        values,
        frame,
        columns,
        np.union1d(frame.positions, frame.incomplete) if padded else frame.rows,
    )


def used_rows(model: Model, values: Any) -> Any:
    """A result of the fit, without the gaps that ``na_action="exclude"`` leaves in it."""
    frame = model.frame("This")
    if len(values) == len(frame):
        return values
    return values[np.isin(np.union1d(frame.positions, frame.incomplete), frame.positions)]


def on_rows(model: Model, frame: Frame, values: Array, columns: Sequence[Any] | None = None) -> Any:
    """As `on_training_rows` for the training frame; for new data, a row for each of theirs."""
    if model.training is not None and frame is model.training.frame:
        return on_training_rows(model, values, columns)
    return _labelled(values, frame, columns, slice(None))


def predict(
    model: Model,
    newdata: Any,
    type: str | None,
    se_fit: bool,
    interval: str,
    level: float,
    supplied: Mapping[str, Any],
    uncertainty: bool = False,
    seed: Seed = 0,
    **replay: Any,
) -> Any:
    """`Fit.predict`. `replay` holds further arguments of `Blueprint.replay`."""
    quantities = model.quantities()
    interval = choice(
        "interval", "none" if interval is None else interval, ("none", "confidence", "prediction")
    )
    default = "response" if interval == "prediction" else next(iter(quantities))
    name = choice("type", default if type is None else type, quantities)
    if interval == "prediction" and name != "response":
        raise ArgumentError('A prediction interval is for type="response".')
    quantity = quantities[name]
    tail = (1 - number("level", level, 0, 1)) / 2
    if interval == "prediction":
        frame = frame_for(model, newdata, None, row_arguments(model), supplied, **replay)
    else:
        frame = frame_for(model, newdata, quantity.parts, quantity.arguments, supplied, **replay)
    uncertain = flag("se_fit", se_fit) or interval != "none"
    rows = rows_of(model, frame)
    eta = model.predictors(frame, int(uncertain))
    scaled = quantity.scaled(rows, eta)
    centre = np.broadcast_to(scaled.value, len(frame))
    result = quantity.back(Jet.variable(centre, 0, int(uncertain)))
    if (invalid := np.isnan(result.value)).any():
        warn(
            f"The linear predictor is outside the link's range in {frame.where(invalid)}, so the "
            "prediction is NaN."
        )
    if (huge := np.isposinf(result.value) & (eta[0].value > 700)).any():
        warn(
            f"The prediction overflows in {frame.where(huge)}: a covariate or the offset is far "
            "too large."
        )
    if not uncertain:
        return on_rows(model, frame, result.value)

    spread = np.where(np.isinf(centre), 0.0, np.sqrt(delta_variance(model, frame, scaled)))
    columns = {
        "fit": result.value,
        "se": np.where(spread > 0, np.abs(result.gradient[0]) * spread, spread),
    }
    if interval == "confidence":
        columns["lwr"], columns["upr"] = _ends(quantity, centre, -special.ndtri(tail) * spread)
    elif uncertainty:
        variance = partial(delta_variance, model, frame)
        columns["lwr"], columns["upr"] = predictive_limits(
            model, frame, rows, variance, tail, generator(seed)
        )
    elif interval == "prediction":
        known = [Jet(x.value) for x in eta]
        columns["lwr"], columns["upr"] = (
            model.family.quantile(q, rows, known) for q in (tail, 1 - tail)
        )
    return on_rows(model, frame, np.column_stack(list(columns.values())), list(columns))


def _ends(quantity: Quantity, centre: Array, margin: Array) -> tuple[Array, Array]:
    # An end beyond the range of a link is the limit at that range's edge, which is zero.
    edge = quantity.back(Jet(np.zeros(len(centre)))).value
    a, b = (quantity.back(Jet(centre + sign * margin)).value for sign in (-1, 1))
    valid = ~np.isnan(quantity.back(Jet(centre)).value + margin)
    a, b = (np.where(np.isnan(end) & valid, edge, end) for end in (a, b))
    return np.minimum(a, b), np.maximum(a, b)


def range_of(quantity: Quantity) -> str:
    """The scale that respects a quantity's range: "logit", "log" or "identity"."""
    limits = quantity.back(Jet(np.array([-30.0, 30.0]))).value
    if limits.min() < 0:
        return "identity"
    return "logit" if limits.max() <= 1 and not np.isnan(limits).any() else "log"


def limits_in_range(scale: str, centre: Array, margin: Array) -> tuple[Array, Array]:
    """`centre` plus or minus `margin`, made symmetric on a scale of `range_of`."""
    if scale == "identity":
        return centre - margin, centre + margin
    if scale == "logit":
        logit = special.logit(centre)
        half = np.where(margin == 0, 0.0, margin / (centre * (1 - centre)))
        return special.expit(logit - half), special.expit(logit + half)
    ratio = np.exp(np.where(margin == 0, 0.0, margin / centre))
    return centre / ratio, centre * ratio


def row_arguments(model: Model) -> list[str]:
    """Every per-row argument that the law of a new response can depend on."""
    spec = model.blueprint.specification
    return list(
        dict.fromkeys(
            ["weights", *(name for name in spec.extras if spec.offset_part(name) is None)]
        )
    )


def models_to_simulate(
    model: Model, frame: Frame, rng: np.random.Generator, count: int, uncertainty: bool
) -> Iterator[Model]:
    """The model for each simulation: itself, or with `uncertainty` a draw of its estimates."""
    if not flag("uncertainty", uncertainty):
        return itertools.repeat(model, count)
    variance = partial(delta_variance, model, frame)
    return itertools.islice(plausible_models(model, frame, variance, rng), count)


def predictors_to_simulate(
    model: Model, frame: Frame, rng: np.random.Generator, count: int, uncertainty: bool
) -> Iterator[list[Jet]]:
    """The predictors of each of `models_to_simulate`."""
    own = model.predictors(frame)
    for one in models_to_simulate(model, frame, rng, count, uncertainty):
        yield own if one is model else one.predictors(frame)


def simulate(
    model: Model,
    nsim: int,
    seed: Seed,
    newdata: Any,
    supplied: Mapping[str, Any],
    uncertainty: bool = False,
) -> pd.DataFrame:
    """`Fit.simulate`. With several responses, each column is a (draw, response) pair."""
    rng = generator(seed)
    frame = frame_for(model, newdata, None, row_arguments(model), supplied)
    count = simulation_count(nsim, len(frame) * len(model.responses))
    names = [f"sim_{i + 1}" for i in range(count)]
    rows = rows_of(model, frame)
    predictors = predictors_to_simulate(model, frame, rng, len(names), uncertainty)
    draws = np.column_stack([model.family.sample(rng, rows, eta) for eta in predictors])
    if (invalid := np.asarray(np.isnan(draws).any(axis=1))).any():
        warn(
            f"The linear predictor is outside the link's range in {frame.where(invalid)}, so the "
            "draws are NaN."
        )
    table = on_rows(model, frame, draws, range(draws.shape[1]))
    responses = model.responses
    table.columns = pd.MultiIndex.from_product([names, responses]) if len(responses) > 1 else names
    return table
