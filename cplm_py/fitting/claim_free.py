"""Levels in which no response is positive, in a model of several parts.

Such rows are explained as well by an infinite dispersion, or by a certain zero, as by a mean of
zero. The search can follow that ridge to any mean, however large.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cplm_py._types import Array, BoolArray
from cplm_py.engines.basis import cross_products
from cplm_py.engines.blocks import Block
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.newton import invert
from cplm_py.fitting.model import Model
from cplm_py.rows.training import Largest, LevelCounts

#: The logs of two shares of the average response: one that is negligible, and one to start at.
_NEGLIGIBLE = -9.0
_START = -25.0


def _empty_cells(model: Model) -> list[tuple[tuple[str, ...], tuple[int, ...], BoolArray]]:
    """Each term that has such cells, with its factors' sizes and a mask of the cells."""
    counts = LevelCounts.of(model.blueprint.designs[model.mean_name])
    tables = model.rows("A fit").source.total(counts) if counts.terms else []
    masks = [(rows > 0) & (positives == 0) for rows, positives in tables]
    return [x for x in zip(counts.terms, counts.sizes, masks, strict=True) if x[2].any()]


def start_at_zero(model: Model, found: Estimate) -> dict[str, Any]:
    """Starting values with the mean at zero in such levels, if the fit left it elsewhere.

    Lowering the mean of rows that are all zero never lowers the likelihood.
    """
    family = model.family
    name = model.mean_name
    if model.one_part or len(model.balance) != 1 or not model.totals.zeros:
        return {}
    if family.links[name] != "log" or family.predictors[0].positive_rows_only:
        return {}
    if not (cells := _empty_cells(model)):
        return {}
    source = model.rows("A fit").source
    level = math.log(model.balance[0].actual / model.nobs)

    def sums(block: Block) -> tuple[Array, Largest, int]:
        depth = np.zeros(len(block))  # in how many such cells a row lies
        for term, sizes, empty in cells:
            depth += empty[np.ravel_multi_index([block.factors[x] for x in term], sizes)]
        eta = found.predictors(block)
        with np.errstate(all="ignore"):
            priced = ~(family.log_mean(block.rows, eta).value < level + _NEGLIGIBLE)
        return (
            block.matrices[name].transposed_times(block.frequencies * depth),
            Largest(eta[0].value[depth > 0].max(initial=-np.inf)),
            int(np.sum(priced & (depth > 0))),
        )

    products, highest, priced = source.total(sums)
    if not priced:
        return {}
    kept = model.bases[name].kept
    gram = source.total(cross_products)[name][0][np.ix_(kept, kept)]
    beta = model.values[name].copy()
    beta[kept] -= (highest.value - level - _START) * invert(gram) @ products[kept]
    starts: dict[str, Any] = {**model.values, name: beta}
    return {x: value for x, value in starts.items() if x not in model.solution.held}
