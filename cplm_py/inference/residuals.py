"""Residuals of every type, for any family."""

from __future__ import annotations

from typing import Any

import numpy as np

from cplm_py._arguments import generator
from cplm_py._types import Seed
from cplm_py.families.residuals import quantile_residuals, row_residuals
from cplm_py.fitting.model import Model
from cplm_py.inference.prediction import on_training_rows

TYPES = ("deviance", "pearson", "working", "response", "partial", "quantile")


def residuals(model: Model, type: str, seed: Seed) -> Any:
    """`Fit.residuals`. As in R, frequency weights scale Pearson and deviance residuals."""
    frame = model.frame("residuals()")
    block = model.rows("residuals()").block
    eta = model.predictors(frame)
    if type == "quantile":
        return on_training_rows(
            model, quantile_residuals(*model.family.tails(block.rows, eta), generator(seed))
        )
    if type != "partial":
        scale = model.residual_scale * block.frequencies
        return on_training_rows(model, row_residuals(model.family, block.rows, eta, type, scale))
    name, values = next(iter(model.values.items()))
    design = model.blueprint.designs[name]
    x = frame.matrices[name]
    terms = np.empty((len(frame), len(design.spans)))
    for i in range(len(design.spans)):
        terms[:, i] = x.times(np.where(design.assign == i + 1, np.nan_to_num(values), 0.0))
    centred = terms - terms.sum(axis=0) / max(1, len(terms)) * design.terms.intercept
    working = row_residuals(model.family, block.rows, eta, "working")
    return on_training_rows(model, centred + working[:, None], design.terms.labels)
