"""Predictions, draws and residuals of a copula regression of claim size and count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, generator, number, whole
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.distributions.copulas import normal_score
from cplm_py.distributions.counts import count_quantile
from cplm_py.families.base import Rows
from cplm_py.families.jet import Jet
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame
from cplm_py.inference import prediction
from cplm_py.inference.prediction import frame_for, on_rows, on_training_rows
from cplm_py.inference.two_responses import labelled_draws, residual_type
from cplm_py.models.copreg import policy_loss
from cplm_py.models.copreg.claim_chance import BookSolution, warn_if_inferred
from cplm_py.models.copreg.family import MixedCopula, claim_predictor
from cplm_py.models.copreg.law import MOST_DRAWS_KEPT, claim_probability, limited

#: The types of `predict` for the two responses, in order.
_RESPONSES = ("size", "count")
#: Those that need the chance of a claim.
_OF_ANY_POLICY = ("premium", "claim")


def levels_of(name: str, given: Any) -> list[float]:
    """One probability or several, each strictly between 0 and 1."""
    items = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if not items:
        raise ArgumentError(f"{name} must have at least one value.")
    return [number(name, x, 0, 1) for x in items]


def claim_chance(eta: Sequence[Jet]) -> Array:
    """Each policy's chance of any claim."""
    return claim_probability(claim_predictor(eta).value)


def _quantile(model: Model, frame: Frame, kind: str, level: float, conditional: bool) -> Array:
    eta = model.predictors(frame)
    law = model.family_as(MixedCopula).law(eta)
    log_rate = eta[1].value
    chance = np.ones(len(frame)) if conditional else claim_chance(eta)
    found = np.zeros(len(frame))
    rows = chance > 1 - level
    if kind == "count":
        above = (1 - level) * claim_probability(log_rate[rows]) / chance[rows]
        counts = count_quantile(1 - above, np.exp(limited(log_rate[rows])), 0.0)
        found[rows] = np.maximum(counts, 1)
        return found
    own = None if conditional or not isinstance(model.solution, BookSolution) else chance[rows]
    logs = policy_loss.log_quantile(law, level, log_rate[rows], conditional, kind == "size", own)
    found[rows] = np.exp(logs + eta[0].value[rows])
    return found


def quantiles(model: Model, q: Any, newdata: Any, type: str, conditional: bool, offset: Any) -> Any:
    """`CopReg.quantile`."""
    levels = levels_of("q", q)
    kind = choice("type", type, ("loss", *_RESPONSES))
    if not (given := flag("conditional", conditional)):
        warn_if_inferred(model)
    frame = frame_for(model, newdata, None, (), {"offset": offset})
    found = np.column_stack([_quantile(model, frame, kind, level, given) for level in levels])
    return (
        on_rows(model, frame, found, levels) if np.ndim(q) else on_rows(model, frame, found[:, 0])
    )


def _estimates(
    model: Model,
    newdata: Any,
    supplied: Mapping[str, Any],
    kind: str,
    se_fit: bool,
    interval: str,
    level: float,
) -> Any:
    """The usual predictions, with the error of a `BookSolution`'s chance of a claim added."""
    found = prediction.predict(model, newdata, kind, se_fit, interval, level, supplied)
    solution = model.solution
    if kind not in _OF_ANY_POLICY or found.ndim == 1:
        return found
    if isinstance(solution, BookSolution):
        frame = frame_for(model, newdata, model.quantities()[kind].parts, (), supplied)
        variance = solution.log_chance_variance(frame, model.predictors(frame)[-1].value)
        added = found["fit"] * np.sqrt(on_rows(model, frame, variance).to_numpy())
        found["se"] = np.hypot(found["se"], added)
    if interval == "confidence":
        spread = found["se"] / found["fit"].where(found["fit"] > 0, 1.0)
        factor = np.exp(special.ndtri((1 + level) / 2) * spread)
        found["lwr"] = found["fit"] / factor
        found["upr"] = (found["fit"] * factor).clip(upper=1.0 if kind == "claim" else None)
    return found


def predict(
    model: Model,
    newdata: Any,
    supplied: Mapping[str, Any],
    type: str | None,
    se_fit: bool,
    interval: str,
    level: float,
) -> Any:
    """`CopReg.predict` for rows in memory."""
    kind = choice("type", "loss" if type is None else type, model.quantities())
    if kind == "response":
        both = [predict(model, newdata, supplied, x, se_fit, interval, level) for x in _RESPONSES]
        return pd.concat(both, axis=1, keys=model.responses)
    if interval != "prediction":
        if kind in _OF_ANY_POLICY:
            warn_if_inferred(model)
        return _estimates(model, newdata, supplied, kind, se_fit, interval, level)
    if kind == "claim":
        raise ArgumentError("A probability has no prediction interval.")
    if kind == "severity":
        raise ArgumentError('A prediction interval of the average size is for type="size".')
    flag("se_fit", se_fit)
    table = _estimates(model, newdata, supplied, kind, True, "none", level)
    if kind == "frequency":  # the quantiles of the Poisson whose mean it is
        tails = (1 - level) / 2, (1 + level) / 2
        lower, upper = (count_quantile(q, table["fit"].to_numpy(), 0.0) for q in tails)
        return table.assign(lwr=lower, upr=upper)
    ends = quantiles(
        model,
        [(1 - level) / 2, (1 + level) / 2],
        newdata,
        "loss" if kind == "premium" else kind,
        kind != "premium",
        supplied["offset"],
    )
    return table.assign(lwr=ends.iloc[:, 0].to_numpy(), upr=ends.iloc[:, 1].to_numpy())


def simulate(
    model: Model,
    nsim: int,
    seed: Seed,
    newdata: Any,
    supplied: Mapping[str, Any],
    conditional: bool,
    uncertainty: bool,
) -> pd.DataFrame:
    """`CopReg.simulate`."""
    rng = generator(seed)
    frame = frame_for(model, newdata, None, (), supplied)
    nsim = whole("nsim", nsim, 1, max(MOST_DRAWS_KEPT // max(len(frame), 1), 1))
    given = flag("conditional", conditional)
    if not given:
        warn_if_inferred(model)
    draws = np.empty((len(frame), nsim, 2))
    predictors = prediction.predictors_to_simulate(model, frame, rng, nsim, uncertainty)
    for i, eta in enumerate(predictors):
        law = model.family_as(MixedCopula).law(eta)
        chance = None if given else claim_chance(eta)
        size, draws[:, i, 1] = law.sample_policies(rng, eta[1].value, chance)
        draws[:, i, 0] = size * np.exp(eta[0].value)
    return labelled_draws(model, frame, draws)


def _count_log_odds(family: MixedCopula, rows: Rows, eta: Sequence[Jet], share: Array) -> Array:
    """The log-odds of a point within the count's jump, given the size and a claim."""
    count = rows.y[:, 1]
    ends = family.count_log_odds(rows, eta, np.array([0 * count, count - 1, count])).value
    # Both tails are joint with a claim, so P(N = 0 | Y) is taken from the lower one.
    above = special.log_expit(-ends)
    below = special.log_expit(ends) + above[0] + np.log(-np.expm1(ends[0] - ends))
    start = np.where(count > 1, below[1], -np.inf)
    mix = np.log1p(-share), np.log(share)
    return np.asarray(
        np.logaddexp(start + mix[0], below[2] + mix[1])
        - np.logaddexp(above[1] + mix[0], above[2] + mix[1])
    )


def _size_scores(family: MixedCopula, rows: Rows, eta: Sequence[Jet]) -> Array:
    """The normal scores of the sizes in their law given a claim."""
    arguments = family.law(eta), np.log(rows.y[:, 0]) - eta[0].value, eta[1].value
    below, above = (policy_loss.log_size_tail(*arguments, upper) for upper in (False, True))
    return np.asarray(np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above)))


def residuals(model: Model, type: str | None, seed: Seed) -> Any:
    """`CopReg.residuals`."""
    kind = residual_type(type, ("pearson", "response", "quantile"))
    block = model.rows("residuals()").block
    eta = model.predictors(model.frame("residuals()"))
    family = model.family_as(MixedCopula)
    rows = block.rows
    if kind == "quantile":
        counts = _count_log_odds(family, rows, eta, generator(seed).random(len(rows)))
        found = np.column_stack([_size_scores(family, rows, eta), normal_score(counts)])
    else:
        means, spreads = family.moments(rows, eta)
        scale = np.sqrt(block.frequencies[:, None]) / spreads if kind == "pearson" else 1.0
        found = (rows.y - means) * scale
    return on_training_rows(model, found, model.responses)
