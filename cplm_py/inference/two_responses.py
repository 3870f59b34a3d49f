"""What the models of two responses share in their residuals and draws."""

from __future__ import annotations

import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame
from cplm_py.inference.prediction import on_rows
from cplm_py.inference.residuals import TYPES


def residual_type(type: str | None, valid: tuple[str, ...]) -> str:
    """One of the `valid` types of residual, of which the first is the default."""
    if type in TYPES and type not in valid:
        raise ArgumentError(
            f"This joint model has no {type} residuals for each of its two responses. Use "
            f"{', '.join(map(repr, valid[:-1]))} or {valid[-1]!r}."
        )
    return choice("type", valid[0] if type is None else type, valid)


def labelled_draws(model: Model, frame: Frame, draws: Array) -> pd.DataFrame:
    """Draws of shape (rows, draws, 2), under columns such as ``("sim_1", response)``."""
    nsim = draws.shape[1]
    table: pd.DataFrame = on_rows(
        model, frame, draws.reshape(len(frame), 2 * nsim), range(2 * nsim)
    )
    names = [f"sim_{i + 1}" for i in range(nsim)], model.responses
    return table.set_axis(pd.MultiIndex.from_product(names), axis=1)
