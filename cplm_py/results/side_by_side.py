"""The attributes by which the package maketables sets fits side by side. It is never imported."""

from __future__ import annotations

import math

import pandas as pd

from cplm_py.fitting.model import Model
from cplm_py.inference.intervals import wald_table


def _statistics(model: Model) -> dict[str, float]:
    """Those that the model has, under maketables' keys or the parameters' own names."""
    found = {"N": model.nobs, "deviance": model.deviance, "null_deviance": model.null_deviance}
    if not model.solution.samples:
        found["ll"] = model.loglik
        found["aic"] = model.criterion(2)
        found["bic"] = model.criterion(math.log(model.nobs))
    found |= {name: model.number(name) for name in model.free_parameters}
    return {key: x for key, x in found.items() if x is not None and not math.isnan(x)}


class MakeTablesProtocol:
    """It is mixed into `Fit`, and holds nothing itself."""

    _model: Model

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = wald_table(self._model).set_axis(["b", "se", "t", "p"], axis=1)
        return table.assign(t=math.nan, p=math.nan) if self._model.solution.samples else table

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(self._model.responses)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in ("N", "ll", "aic") if key in _statistics(self._model)]

    def __maketables_stat__(self, key: str) -> float | None:
        return _statistics(self._model).get(key)
