"""Moments of two counts with their standard errors, and their residuals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import generator, number
from cplm_py._errors import ArgumentError, BoundaryWarning, warn
from cplm_py._types import Seed
from cplm_py.families.jet import Jet
from cplm_py.families.residuals import quantile_residuals
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame
from cplm_py.inference import prediction
from cplm_py.inference.two_responses import residual_type
from cplm_py.models.bivreg.families.base import Bivariate
from cplm_py.models.bivreg.families.margins import SIDES
from cplm_py.models.bivreg.families.quantities import distinct_predictors
from cplm_py.models.bivreg.families.sarmanov import LEAST_SLACK
from cplm_py.models.bivreg.rows import RATES
from cplm_py.models.bivreg.search import search_of

_BY_COUNT = ("response", "variance", "link")
_JOINT = ("covariance", "correlation", "total_variance")


def types_of(model: Model) -> list[str]:
    """The types of prediction that a fit has."""
    own = [
        *(["shock"] if search_of(model).composition.dependence == "shock" else []),
        *(["zero"] if search_of(model).composition.inflate else []),
    ]
    tables = "joint", "conditional", "conditional_mean", "sum", "difference"
    return [*_BY_COUNT, "total", *_JOINT, *own, *tables]


def supplied_arguments(model: Model, offset: Any, weights: Any) -> dict[str, Any]:
    """The per-row arguments for new data, with the offset given to every rate."""
    rates = {f"offset:{name}": offset for name in RATES[1:] if name in model.values}
    return {"offset": offset, **rates, "weights": weights}


def check_probabilities(model: Model, frame: Frame, eta: Sequence[Jet]) -> None:
    """Warn of rows in which Sarmanov's factor makes a probability negative."""
    slack = model.family_as(Bivariate).slack(eta)
    if slack is not None and (invalid := slack.value.min(axis=0) < LEAST_SLACK).any():
        warn(
            f"With alpha = {model.number('alpha'):.4g} some joint probabilities are negative in "
            f"{frame.where(invalid)}, so the model is not a distribution there.",
            BoundaryWarning,
        )


def predict(
    model: Model,
    newdata: Any,
    type: str,
    se_fit: bool,
    interval: str,
    level: float,
    supplied: Mapping[str, Any],
) -> Any:
    """The types of `BivReg.predict` that have standard errors."""
    known = model.quantities()
    if isinstance(interval, str) and interval == "prediction":
        if type != "response":
            raise ArgumentError('A prediction interval is for type="response".')
        return _with_quantiles(model, newdata, number("level", level, 0, 1), supplied)

    def one(name: str) -> Any:
        return prediction.predict(model, newdata, name, se_fit, interval, level, supplied)

    if type in _JOINT and search_of(model).composition.dependence == "sarmanov":
        frame = prediction.frame_for(model, newdata, None, (), supplied)
        check_probabilities(model, frame, model.predictors(frame))
    if type in known:
        return one(type)
    sides = zip(model.responses, (f"{type}:{side}" for side in SIDES), strict=True)
    return pd.concat({label: one(name) for label, name in sides if name in known}, axis=1)


def _with_quantiles(
    model: Model, newdata: Any, level: float, supplied: Mapping[str, Any]
) -> pd.DataFrame:
    """The means, with the quantiles of each count's fitted law."""
    means = predict(model, newdata, "response", True, "none", level, supplied)
    frame = prediction.frame_for(model, newdata, None, (), supplied)
    eta, _, codes = distinct_predictors(model.predictors(frame))
    pieces = {}
    for name, law in zip(model.responses, model.family_as(Bivariate).marginals(eta), strict=True):
        ends = np.column_stack([law.quantile((1 + sign * level) / 2) for sign in (-1, 1)])
        limits = prediction.on_rows(model, frame, ends[codes], ["lwr", "upr"])
        pieces[name] = pd.concat([means[name], limits], axis=1)
    return pd.concat(pieces, axis=1)


def residuals(model: Model, type: str | None, seed: Seed) -> pd.DataFrame:
    """`BivReg.residuals`. As in R, frequency weights scale Pearson residuals."""
    type = residual_type(type, ("pearson", "response", "working", "quantile"))
    frame = model.frame("residuals()")
    block = model.rows("residuals()").block
    eta, positions, codes = distinct_predictors(model.predictors(frame), *block.rows.y.T)
    rows = block.rows.take(positions)
    family = model.family_as(Bivariate)
    if type == "quantile":
        below, at, above = (x[codes] for x in family.tails(rows, eta))
        values = quantile_residuals(below, at, above, generator(seed))
    else:
        means = family.mean(rows, eta).value
        values = (rows.y - means)[codes]
        if type == "working":
            values /= means[codes]
        elif type == "pearson":
            values *= np.sqrt(block.frequencies[:, None] / family.variance(rows, eta)[codes])
    return prediction.on_training_rows(model, values, model.responses)
