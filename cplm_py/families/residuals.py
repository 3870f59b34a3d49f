"""A row's residuals, from its family and its predictors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cplm_py._types import Array
from cplm_py.distributions.special import score_of_tails
from cplm_py.families.base import Family, Rows
from cplm_py.families.jet import Jet


def quantile_residuals(below: Array, at: Array, above: Array, rng: np.random.Generator) -> Array:
    """Normal scores of a point drawn within each response's jump (Dunn and Smyth, 1996)."""
    share = rng.random(np.shape(at))
    lower, upper = (np.maximum(x, 1e-308) for x in (below + share * at, above + (1 - share) * at))
    return score_of_tails(lower, upper)


def row_residuals(
    family: Family,
    rows: Rows,
    eta: Sequence[Jet],
    type: str,
    scale: Any = 1.0,
    deviance: Array | None = None,
) -> Array:
    """Response, working, Pearson or deviance residuals. The last two are times sqrt(`scale`).

    `deviance` spares the work if the caller has the rows' own.
    """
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
    deviance = family.deviance(rows, eta) if deviance is None else deviance
    found = np.sign(gap) * np.sqrt(scale * deviance)
    if family.support == "amount" and (negative := rows.y < 0).any():  # which has no deviance
        return np.where(negative, row_residuals(family, rows, eta, "pearson", scale), found)
    return np.asarray(found)
