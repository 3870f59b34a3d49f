"""Moments of two counts with their standard errors, and their residuals."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cplm_py._arguments import generator, number
from cplm_py._errors import ArgumentError, BoundaryWarning, warn
from cplm_py._types import Array, IntArray, Numbers, Seed
from cplm_py.families import jet
from cplm_py.families.base import Quantity, Rows
from cplm_py.families.jet import Jet
from cplm_py.families.sums import constants, pick
from cplm_py.formula.frame import Frame
from cplm_py.inference import prediction
from cplm_py.inference.residuals import quantile_residuals
from cplm_py.inference.two_responses import residual_type
from cplm_py.models.bivreg.families.margins import SIDES
from cplm_py.models.bivreg.families.sarmanov import LEAST_SLACK
from cplm_py.models.bivreg.rows import RATES
from cplm_py.rows.merged import distinct_rows

if TYPE_CHECKING:
    from cplm_py.models.bivreg.result import BivReg

Moment = Callable[[Sequence[Jet]], Array]

_BY_COUNT = ("response", "variance", "link")
_JOINT = ("covariance", "correlation", "total_variance")
_STEP = 1e-5
#: A moment this small is that of an exposure of zero, which the families keep just above it.
_NOTHING = 1e-40


def types_of(fit: BivReg) -> list[str]:
    """The types of prediction that a fit has."""
    own = [*(["shock"] if fit.dependence == "shock" else []), *(["zero"] if fit.inflate else [])]
    tables = "joint", "conditional", "conditional_mean", "sum", "difference"
    return [*_BY_COUNT, "total", *_JOINT, *own, *tables]


def supplied_arguments(fit: BivReg, offset: Any, weights: Any) -> dict[str, Any]:
    """The per-row arguments for new data, with the offset given to every rate."""
    rates = {f"offset:{name}": offset for name in RATES[1:] if name in fit._values}
    return {"offset": offset, **rates, "weights": weights}


def distinct_predictors(eta: Sequence[Jet], *others: Array) -> tuple[list[Jet], IntArray, IntArray]:
    """The predictors' distinct rows, the position of each, and which of them each row is."""
    columns = [*(x.value for x in eta if np.ndim(x.value)), *others]
    positions, codes = distinct_rows(columns, len(eta[0].value))
    return [pick(x, positions) for x in constants(eta)], positions, codes


def check_probabilities(fit: BivReg, frame: Frame, eta: Sequence[Jet]) -> None:
    """Warn of rows in which Sarmanov's factor makes a probability negative."""
    slack = fit._family.slack(eta)
    if slack is not None and (invalid := slack.value.min(axis=0) < LEAST_SLACK).any():
        warn(
            f"With alpha = {fit.theta:.4g} some joint probabilities are negative in "
            f"{frame.where(invalid)}, so the model is not a distribution there.",
            BoundaryWarning,
        )


def _flushed(moment: Array) -> Array:
    return np.where(np.abs(moment) < _NOTHING, 0.0, moment)


def _differenced(fit: BivReg, moment: Moment) -> Callable[[Rows, Sequence[Jet]], Jet]:
    """A moment as a jet, whose first derivatives are central differences."""

    def scaled(rows: Rows, eta: Sequence[Jet]) -> Jet:
        distinct, _, codes = distinct_predictors(eta)
        gradient: dict[int, Numbers] = {}
        for i, p in enumerate(fit._family.predictors if eta[0].order else ()):
            ends = [np.clip(distinct[i].value + step, p.lower, p.upper) for step in (-_STEP, _STEP)]
            low, high = (moment([*distinct[:i], Jet(x), *distinct[i + 1 :]]) for x in ends)
            gradient[i] = np.where(high == low, 0.0, (high - low) / (ends[1] - ends[0]))[codes]
        return Jet(moment(distinct)[codes], gradient)

    return scaled


def quantities(fit: BivReg) -> dict[str, Quantity]:
    """Every prediction that is one number for each row. One count's is named ``type:side``."""
    family = fit._family

    def positive(moment: Moment) -> Quantity:
        return Quantity(_differenced(fit, lambda eta: np.log(_flushed(moment(eta)))), jet.exp)

    def covariance(eta: Sequence[Jet]) -> Array:
        return _flushed(family.covariance(eta))

    def correlation_score(eta: Sequence[Jet]) -> Array:
        first, second = (law.variance() for law in family.marginals(eta))
        return np.arctanh(covariance(eta) / np.sqrt(first * second))

    def total_variance(eta: Sequence[Jet]) -> Array:
        first, second = (law.variance() for law in family.marginals(eta))
        return np.asarray(first + second + 2 * family.covariance(eta))

    def own(j: int, name: str) -> Quantity:
        return positive(lambda eta: getattr(family.marginals(eta)[j], name)())

    def total(eta: Sequence[Jet]) -> Array:
        first, second = family.marginals(eta)
        return first.mean() + second.mean()

    found = {
        "total": positive(total),
        "total_variance": positive(total_variance),
        "covariance": Quantity(_differenced(fit, covariance)),
        "correlation": Quantity(_differenced(fit, correlation_score), jet.tanh),
    }
    for j, side in enumerate(SIDES):
        found |= {f"response:{side}": own(j, "mean"), f"variance:{side}": own(j, "variance")}
    names = {"shock": ("shock", jet.exp), "zero": ("zero", jet.expit)}
    for side in SIDES:
        names |= {side: (f"link:{side}", jet.lift), f"{side}_zero": (f"zero:{side}", jet.expit)}
    for i, predictor in enumerate(fit._values):
        if predictor in names:
            name, back = names[predictor]
            found[name] = Quantity(Quantity.of_predictor(i, predictor).scaled, back)
    return found


def predict(
    fit: BivReg,
    newdata: Any,
    type: str,
    se_fit: bool,
    interval: str,
    level: float,
    supplied: Mapping[str, Any],
) -> Any:
    """The types of `BivReg.predict` that have standard errors."""
    known = fit._quantities()
    if isinstance(interval, str) and interval == "prediction":
        if type != "response":
            raise ArgumentError('A prediction interval is for type="response".')
        return _with_quantiles(fit, newdata, number("level", level, 0, 1), supplied)

    def one(name: str) -> Any:
        return prediction.predict(fit, newdata, name, se_fit, interval, level, supplied)

    if type in _JOINT and fit.dependence == "sarmanov":
        frame = prediction.frame_for(fit, newdata, None, (), supplied)
        check_probabilities(fit, frame, fit._predictors(frame))
    if type in known:
        return one(type)
    sides = zip(fit._responses, (f"{type}:{side}" for side in SIDES), strict=True)
    return pd.concat({label: one(name) for label, name in sides if name in known}, axis=1)


def _with_quantiles(
    fit: BivReg, newdata: Any, level: float, supplied: Mapping[str, Any]
) -> pd.DataFrame:
    """The means, with the quantiles of each count's fitted law."""
    means = predict(fit, newdata, "response", True, "none", level, supplied)
    frame = prediction.frame_for(fit, newdata, None, (), supplied)
    eta, _, codes = distinct_predictors(fit._predictors(frame))
    pieces = {}
    for name, law in zip(fit._responses, fit._family.marginals(eta), strict=True):
        ends = np.column_stack([law.quantile((1 + sign * level) / 2) for sign in (-1, 1)])
        limits = prediction.on_rows(fit, frame, ends[codes], ["lwr", "upr"])
        pieces[name] = pd.concat([means[name], limits], axis=1)
    return pd.concat(pieces, axis=1)


def residuals(fit: BivReg, type: str | None, seed: Seed) -> pd.DataFrame:
    """`BivReg.residuals`. As in R, frequency weights scale Pearson residuals."""
    type = residual_type(type, ("pearson", "response", "working", "quantile"))
    frame = fit._frame("residuals()")
    block = fit._rows("residuals()").block
    eta, positions, codes = distinct_predictors(fit._predictors(frame), *block.rows.y.T)
    rows = block.rows.take(positions)
    family = fit._family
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
    return prediction.on_training_rows(fit, values, fit._responses)
