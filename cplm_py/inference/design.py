"""The columns behind a model's coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cplm_py._types import IntArray
from cplm_py.families.base import Part
from cplm_py.fitting.model import Model
from cplm_py.formula.matrix import design_table


def design_of(model: Model, data: Any, part: str | None) -> pd.DataFrame:
    """The columns of ``coef(part)``, by default the mean's, on new data or the training rows."""
    chosen = model.mean_part if part is None else model.parts(part)[0]
    blueprint = model.blueprint
    if data is None:
        frame = model.frame("model_matrix")
    else:
        offsets = {
            name: 0.0 for name in blueprint.specification.extras if name.startswith("offset")
        }
        frame = blueprint.replay(data, parts=[chosen.predictor], supplied=offsets, random=())
    table = design_table(blueprint, frame, chosen.predictor)
    return table.loc[:, table.columns.isin(model.places(chosen.name).index)]


def reported_columns(model: Model, part: Part) -> IntArray:
    """The design's column for each of ``coef(part)``, which in some models lacks the intercept."""
    return np.asarray(model.places(part.name) - model.spans[part.predictor].start)


def transposed_random_design(model: Model) -> sparse.csr_array:
    """Z' of the mean on the training rows. A block's rows run by effect, then by level."""
    blocks = model.frame("Zt").random.get(model.mean_name, {})
    pieces = [sparse.csr_array((0, len(model.frame("Zt"))))]
    for block in (blocks[i] for members in model.groups.values() for i in members if i in blocks):
        places = block.codes, np.arange(len(block.codes))
        shape = block.n_levels, len(block.codes)
        pieces += [sparse.csr_array((column, places), shape=shape) for column in block.values.T]
    return sparse.csr_array(sparse.vstack(pieces))
