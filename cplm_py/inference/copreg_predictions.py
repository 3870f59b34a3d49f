"""Predictions, draws and residuals of a copula regression of claim size and count."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, generator, number, whole
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.distributions.copulas import normal_score
from cplm_py.distributions.mixed_copula import MOST_DRAWS_KEPT, claim_probability
from cplm_py.families import jet, policy_loss
from cplm_py.families.base import Rows
from cplm_py.families.jet import Jet
from cplm_py.families.mixed_copula import MixedCopula, log_claim_probability
from cplm_py.inference.prediction import Quantity, frame_for, on_rows, on_training_rows

if TYPE_CHECKING:
    from cplm_py.models.copreg_result import CopReg

#: The powers of the size and of the count in the loss, and in each part's response.
_POWERS = {None: (1, 1), "severity": (1, 0), "frequency": (0, 1)}


def quantities(family: MixedCopula) -> dict[str, Quantity]:
    """The types of `predict`."""

    def log_premium(rows: Rows, eta: Sequence[Jet]) -> Jet:
        return family.log_moment(eta, 1, 1) + log_claim_probability(eta[1])

    def count(log_rate: Jet) -> Jet:
        rate = jet.exp(log_rate)
        return jet.where(rate.value < 1e-8, 1 + rate / 2, rate / -jet.expm1(-rate))

    loss = Quantity(lambda rows, eta: family.log_moment(eta, 1, 1), jet.exp)
    return {
        "response": loss,
        "loss": loss,
        "size": Quantity(lambda rows, eta: family.log_moment(eta, 1, 0), jet.exp),
        "count": Quantity.of_predictor(1, "frequency", count),
        "premium": Quantity(log_premium, jet.exp),
        "frequency": Quantity.of_predictor(1, "frequency", jet.exp),
        "severity": Quantity.of_predictor(0, "severity", jet.exp),
    }


def levels_of(name: str, given: Any) -> list[float]:
    """One probability or several, each strictly between 0 and 1."""
    items = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if not items:
        raise ArgumentError(f"{name} must have at least one value.")
    return [number(name, x, 0, 1) for x in items]


def quantiles(fit: CopReg, q: Any, newdata: Any, conditional: bool, offset: Any) -> Any:
    """`CopReg.quantile`."""
    levels, frame = levels_of("q", q), frame_for(fit, newdata, None, (), {"offset": offset})
    eta = fit._predictors(frame)
    law, log_rate = fit._family.law(eta), eta[1].value
    losses = np.zeros((len(frame), len(levels)))
    for column, level in zip(losses.T, levels, strict=True):
        if flag("conditional", conditional):
            column[:] = np.exp(policy_loss.log_quantile(law, level, log_rate))
        else:
            rows = claim_probability(log_rate) > 1 - level
            column[rows] = np.exp(policy_loss.log_quantile(law, level, log_rate[rows], False))
    losses *= np.exp(eta[0].value)[:, None]
    return on_rows(fit, frame, losses, levels) if np.ndim(q) else on_rows(fit, frame, losses[:, 0])


def simulate(
    fit: CopReg, nsim: int, seed: Seed, newdata: Any, supplied: Mapping[str, Any], conditional: bool
) -> pd.DataFrame:
    """`CopReg.simulate`."""
    rng, frame = generator(seed), frame_for(fit, newdata, None, (), supplied)
    nsim = whole("nsim", nsim, 1, max(MOST_DRAWS_KEPT // max(len(frame), 1), 1))
    eta, given = fit._predictors(frame), flag("conditional", conditional)
    law, draws = fit._family.law(eta), np.empty((len(frame), nsim, 2))
    for i in range(nsim):
        size, draws[:, i, 1] = law.sample_policies(rng, eta[1].value, given)
        draws[:, i, 0] = size * np.exp(eta[0].value)
    table = on_rows(fit, frame, draws.reshape(len(frame), 2 * nsim), range(2 * nsim))
    names = [f"sim_{i + 1}" for i in range(nsim)]
    table.columns = pd.MultiIndex.from_product([names, fit._blueprint.specification.responses])
    return table


def _count_log_odds(family: MixedCopula, rows: Rows, eta: Sequence[Jet], share: Array) -> Array:
    """The log-odds of a point within the count's jump, given the size and a claim."""
    count = rows.y[:, 1]
    tails = family.count_tails(rows, eta, np.array([0 * count, count - 1, count]))
    below, above = tails.below.value, tails.above.value
    if family.truncation == "joint":  # take away P(N = 0 | Y), by the ratio of the odds
        below = below + above[0] + np.log(-np.expm1((below - above)[0] - (below - above)))
    else:
        above = np.array([above[0], np.where(count > 1, above[1], 0.0), above[2]])
    start = np.where(count > 1, below[1], -np.inf)
    mix = np.log1p(-share), np.log(share)
    return np.asarray(
        np.logaddexp(start + mix[0], below[2] + mix[1])
        - np.logaddexp(above[1] + mix[0], above[2] + mix[1])
    )


def normal_scores(fit: CopReg, part: str | None, seed: Seed) -> Array:
    """Quantile residuals (Dunn and Smyth, 1996) of the loss, the size, or the count given it."""
    rows, eta = fit._rows("residuals()").block.rows, fit._predictors(fit._frame("residuals()"))
    if part == "frequency":
        share = generator(seed).random(len(rows))
        return normal_score(_count_log_odds(fit._family, rows, eta, share))
    amount = rows.y.prod(axis=1) if part is None else rows.y[:, 0]
    tail = policy_loss.log_tail if part is None else policy_loss.log_size_tail
    arguments = fit._family.law(eta), np.log(amount) - eta[0].value, eta[1].value
    below, above = tail(*arguments, False), tail(*arguments, True)
    return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))


def residuals(fit: CopReg, type: str | None, part: str | None, seed: Seed) -> Any:
    """`CopReg.residuals`."""
    if type in ("deviance", "working", "partial"):
        raise ArgumentError(
            f"A copula regression has no {type} residuals, since the mean of its loss has no "
            "linear predictor. Use 'pearson', 'response' or 'quantile'."
        )
    kind = choice("type", "pearson" if type is None else type, ("pearson", "response", "quantile"))
    powers = _POWERS[part if part is None else choice("part", part, ("severity", "frequency"))]
    if kind == "quantile":
        return on_training_rows(fit, normal_scores(fit, part, seed))
    block, eta = fit._rows("residuals()").block, fit._predictors(fit._frame("residuals()"))
    mean, variance = fit._family.moments(eta, *powers)
    gap = np.prod(block.rows.y**powers, axis=1) - mean
    return on_training_rows(
        fit, gap * np.sqrt(block.counts / variance) if kind == "pearson" else gap
    )
