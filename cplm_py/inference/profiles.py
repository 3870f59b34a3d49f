"""Intervals for a model with no random effects: by Wald, or from its profile likelihood."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.engines.blocks import Block, Mapped
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.model import Model
from cplm_py.inference import intervals
from cplm_py.inference.intervals import Interval, profile_end, profile_interval


def _shifted(block: Block, part: str, beta: Array) -> Block:
    """Add X beta to a predictor's offset, which holds those coefficients."""
    offset = block.matrices[part].times(beta) + block.offsets.get(part, 0.0)
    return replace(block, offsets={**block.offsets, part: offset})


def profile_parameter(model: Model, name: str) -> Interval:
    """The profile interval of one of the family's parameters."""
    solution = model.solution_as(FixedSolution)
    found = solution.estimate
    parameter = model.parameters[name]
    i = found.likelihood.spans[parameter.predictor].start

    def drop(x: float) -> float:
        return found.maximum.value - solution.refit(model, fixed={parameter.predictor: x}).value

    def interval(z: float) -> tuple[float, float]:
        variance = found.inverse()[i, i]
        lower, upper = found.likelihood.bounds()
        error = min(math.sqrt(variance), 1.0) if variance > 0 else 0.05
        ends = profile_interval(name, drop, found.maximum.x[i], error, z, (lower[i], upper[i]))
        low, high = sorted(float(parameter.value_at(end)) for end in ends)
        return low, high

    return interval


def profile_coefficient(model: Model, position: int) -> Interval:
    """The profile interval of one element of ``coef()``. A GLM's uses Pearson's dispersion."""
    solution = model.solution_as(FixedSolution)
    places = model.places()
    name = places.index[position]
    place = places.iloc[position]
    part, span = next((x, s) for x, s in model.spans.items() if s.start <= place < s.stop)
    j = place - span.start
    kept = model.bases[part].kept
    scale = model.pearson / model.residual_scale if model.pearson else 1.0

    def drop(x: float) -> float:
        beta = np.where(np.arange(span.stop - span.start) == j, x, 0.0)
        source = Mapped(model.rows("A profile").source, partial(_shifted, part=part, beta=beta))
        held = solution.maximise(
            source, {part: kept[kept != j]}, solution.orthogonal, model.blueprint
        )
        return (solution.estimate.maximum.value - held.maximum.value) / scale

    centre = model.values[part][j]
    error = math.sqrt(model.covariance[place, place])
    running = solution.estimate.drift[part][j]

    def interval(z: float) -> tuple[float, float]:
        if not running:
            return profile_interval(name, drop, centre, error, z)
        # A coefficient that runs off has one end at that infinity, and one to be found.
        end = profile_end(name, drop, centre, 1 + abs(centre) / 4, z, -running * math.inf, -running)
        return (-math.inf, end) if running < 0 else (end, math.inf)

    return interval


def confint(
    model: Model, parm: Any, level: float, method: str | None, type: str, cluster: Any
) -> pd.DataFrame:
    """`Fit.confint`."""
    other = {} if type == "model" and cluster is None else {"type": type, "cluster": cluster}
    default = "wald" if other else model.conventions.intervals
    kind = choice("method", default if method is None else method, ("wald", "profile"))
    if other and kind == "profile":
        raise ArgumentError('type and cluster go with method="wald".')
    names = list(model.free_parameters)
    if parm is None and (model.training is None or type == "HC0" or cluster is not None):
        names = []  # a profile needs the rows, and has no robust form
    others = {name: profile_parameter(model, name) for name in names}
    profile = partial(profile_coefficient, model) if kind == "profile" else None
    return intervals.confint(model, parm, level, others, profile, **other)
