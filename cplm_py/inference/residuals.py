"""Residuals of every type, for any family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cplm_py._arguments import generator
from cplm_py._types import Array, Seed
from cplm_py.distributions.special import score_of_tails
from cplm_py.families.base import Family, Rows
from cplm_py.families.jet import Jet
from cplm_py.inference.prediction import on_training_rows

if TYPE_CHECKING:
    from cplm_py.results.fit import Fit

TYPES = ("deviance", "pearson", "working", "response", "partial", "quantile")


def quantile_residuals(below: Array, at: Array, above: Array, rng: np.random.Generator) -> Array:
    """Normal scores of a point drawn within each response's jump (Dunn and Smyth, 1996)."""
    share = rng.random(np.shape(at))
    lower, upper = (np.maximum(x, 1e-308) for x in (below + share * at, above + (1 - share) * at))
    return score_of_tails(lower, upper)


def row_residuals(
    family: Family, rows: Rows, eta: Sequence[Jet], type: str, scale: Any = 1.0
) -> Array:
    """Response, working, Pearson or deviance residuals. The last two are times sqrt(`scale`)."""
    mean = family.mean(
        rows,
        [Jet.variable(x.value, 0, int(type == "working" and i == 0)) for i, x in enumerate(eta)],
    )
    gap = rows.y - mean.value
    if type == "response":
        return np.asarray(gap)
    if type == "working":
        return np.asarray(gap / mean.gradient[0])
    if type == "pearson":
        return np.where(gap == 0, 0.0, gap * np.sqrt(scale / family.variance(rows, eta)))
    return np.asarray(np.sign(gap) * np.sqrt(scale * family.deviance(rows, eta)))


def residuals(fit: Fit, type: str, seed: Seed) -> Any:
    """`Fit.residuals`. As in R, frequency weights scale Pearson and deviance residuals."""
    frame = fit._frame("residuals()")
    block = fit._rows("residuals()").block
    eta = fit._predictors(frame)
    if type == "quantile":
        return on_training_rows(
            fit, quantile_residuals(*fit._family.tails(block.rows, eta), generator(seed))
        )
    if type != "partial":
        scale = fit._residual_scale * block.frequencies
        return on_training_rows(fit, row_residuals(fit._family, block.rows, eta, type, scale))
    name, values = next(iter(fit._values.items()))
    design = fit._blueprint.designs[name]
    x = frame.matrices[name]
    terms = np.empty((len(frame), len(design.spans)))
    for i in range(len(design.spans)):
        terms[:, i] = x.times(np.where(design.assign == i + 1, np.nan_to_num(values), 0.0))
    centred = terms - terms.sum(axis=0) / max(1, len(terms)) * design.terms.intercept
    working = row_residuals(fit._family, block.rows, eta, "working")
    return on_training_rows(fit, centred + working[:, None], design.terms.labels)
