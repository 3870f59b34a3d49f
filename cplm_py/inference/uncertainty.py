"""New responses that allow for the uncertainty of the estimates, by their normal approximation."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import flag
from cplm_py._errors import ArgumentError, BoundaryWarning, warn
from cplm_py._matrix import RandomBlock, row_slices
from cplm_py._types import Array, Seed
from cplm_py.families.base import Rows
from cplm_py.families.jet import Jet
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame

#: The most parameters and effects that are drawn jointly, and the most rows given an interval.
MOST_DRAWN, MOST_ROWS = 5_000, 100_000
_RESPONSES = 20_000

#: The variance, in each row, of a function of the predictors.
RowVariance = Callable[[Jet], Array]


def interval_options(model: Model, interval: Any, uncertainty: Any, seed: Seed) -> dict[str, Any]:
    """`predict`'s `uncertainty` and `seed`, checked; nothing if they are not used."""
    if not flag("uncertainty", uncertainty):
        if seed != 0:
            raise ArgumentError("seed goes with uncertainty=True.")
        return {}
    if interval != "prediction":
        raise ArgumentError('uncertainty=True goes with interval="prediction".')
    if len(model.responses) > 1:
        raise ArgumentError(
            "With two responses, take quantiles of simulate(uncertainty=True) instead."
        )
    return {"uncertainty": True, "seed": seed}


def _root(covariance: Array) -> Array:
    """R with R R' the covariance, or each of a stack of them. They may be singular."""
    if not np.isfinite(covariance).all():
        raise ArgumentError("uncertainty=True needs standard errors, and this fit lacks some.")
    errors = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))[..., None]
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / units / np.swapaxes(units, -1, -2))
    return np.asarray(errors * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :])


def _warn_if_undetermined(model: Model, frame: Frame, variances: Sequence[Array]) -> None:
    """Where the likelihood is nearly flat, a normal law reaches values that it rules out."""
    for predictor, variance in zip(model.family.predictors, variances, strict=True):
        bounded = np.isfinite(predictor.upper - predictor.lower)
        if not bounded and (wide := variance > predictor.reach**2).any():
            warn(
                f"The data barely determine the predictor {predictor.name!r} in "
                f"{frame.where(wide)}, so its normal approximation, on which uncertainty=True "
                "rests, may be far too wide there.",
                BoundaryWarning,
            )


def _unit(k: int) -> Jet:
    return Jet.variable(0.0, k, 1)


def plausible_models(
    model: Model, frame: Frame, variance: RowVariance, rng: np.random.Generator
) -> Iterator[Model]:
    """Copies of the model, without end, each with a joint draw of its parameters and of the effects
    that the frame is conditioned on. The effects' variances stay at their estimates.
    """
    n_parameters = len(model.covariance)
    blocks = model.conditioned(frame)
    levels = {i: np.unique(block.codes[block.codes >= 0]) for i, block in blocks.items()}
    counts = [len(levels[i]) * block.values.shape[1] for i, block in blocks.items()]
    edges = list(itertools.accumulate(counts, initial=n_parameters))
    if edges[-1] > MOST_DRAWN:
        raise ArgumentError(
            f"uncertainty=True would draw {edges[-1]:,} parameters and effects jointly, and the "
            f"limit is {MOST_DRAWN:,}. Simulate fewer groups at a time, with newdata."
        )
    owners = dict(zip(blocks, itertools.starmap(np.arange, itertools.pairwise(edges)), strict=True))
    units: dict[int, RandomBlock] = {}
    for i, block in blocks.items():
        width = block.values.shape[1]
        values = np.tile(np.eye(width), (len(levels[i]), 1))
        units[i] = replace(block, codes=np.repeat(levels[i], width), values=values, cells=None)
    each = Combination(np.eye(edges[-1], n_parameters), units, owners)
    root = _root(model.solution.covariance_of(model, each))
    _warn_if_undetermined(model, frame, [variance(_unit(k)) for k in range(len(model.values))])
    while True:
        step = root @ rng.standard_normal(len(root))
        drawn = {name: model.values[name] + step[span] for name, span in model.spans.items()}
        for p in model.family.predictors:
            if p.name not in model.blueprint.designs:
                drawn[p.name] = np.clip(drawn[p.name], p.lower, p.upper)
        effects = list(model.effects)
        for i, places in owners.items():
            effects[i] = effects[i].copy()
            effects[i][levels[i]] += step[places].reshape(-1, effects[i].shape[1])
        yield replace(model, values=drawn, effects=tuple(effects))


def predictive_limits(
    model: Model,
    frame: Frame,
    rows: Rows,
    variance: RowVariance,
    tail: float,
    rng: np.random.Generator,
) -> Array:
    """Both ends of each row's interval: quantiles of responses, each from its own predictors."""
    if len(frame) > MOST_ROWS:
        raise ArgumentError(
            f"uncertainty=True simulates {_RESPONSES:,} responses for each row, and takes at most "
            f"{MOST_ROWS:,} rows, not {len(frame):,}."
        )
    size = len(model.values)
    variances = [variance(_unit(k)) for k in range(size)]
    _warn_if_undetermined(model, frame, variances)
    covariance = np.empty((len(frame), size, size))
    for j, k in itertools.combinations_with_replacement(range(size), 2):
        covariance[:, j, k] = covariance[:, k, j] = (
            variance(_unit(j) + _unit(k)) - variances[j] - variances[k]
        ) / 2
    roots = _root(covariance)
    centres = np.column_stack(
        [np.broadcast_to(x.value, len(frame)) for x in model.predictors(frame)]
    )
    normal = rng.standard_normal((size, _RESPONSES))
    limits = np.empty((2, len(frame)))
    for some in row_slices(len(frame), _RESPONSES):
        drawn = centres[some, :, None] + roots[some] @ normal
        eta = [
            Jet(x.ravel() if p.name in model.bases else np.clip(x.ravel(), p.lower, p.upper))
            for p, x in zip(model.family.predictors, drawn.swapaxes(0, 1), strict=True)
        ]
        repeated = rows.take(np.repeat(np.arange(len(frame))[some], _RESPONSES))
        valid = np.isfinite(model.family.mean(repeated, eta).value)
        y = np.full(len(repeated), np.nan)
        y[valid] = model.family.sample(rng, repeated.take(valid), [x[valid] for x in eta])
        ends = [tail, 1 - tail]
        limits[:, some] = np.quantile(y.reshape(-1, _RESPONSES), ends, 1, method="inverted_cdf")
    if (invalid := np.isnan(limits[0])).any():
        warn(
            f"Plausible values of the linear predictor are outside the link's range in "
            f"{frame.where(invalid)}, so the interval is NaN."
        )
    return limits
