"""What a model knows of its data, apart from any estimate."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cplm_py._errors import DataError
from cplm_py.formula.blueprint import Blueprint
from cplm_py.formula.formula import Formula
from cplm_py.formula.frame import Frame
from cplm_py.formula.matrix import variables_table
from cplm_py.results.result import Result
from cplm_py.rows.training import RowTotals, Training


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trained(Result):
    """The slots that describe a model's formulas and rows."""

    _formulas: Mapping[str, Formula]  # by the fitter's argument
    _blueprint: Blueprint
    _census: RowTotals
    #: The only field with a value for each row. None if the model was saved without them.
    _training: Training | None = None

    def _rows(self, what: str) -> Training:
        """The training rows, which `what` needs."""
        if self._training is None:
            raise DataError(
                f"{what} needs the training rows, and this model was saved without them. Save it "
                "with include_data=True."
            )
        return self._training

    def _frame(self, what: str) -> Frame:
        """The training frame, which `what` needs in memory."""
        if (frame := self._rows(what).frame) is None:
            raise DataError(
                f"{what} needs the training rows in memory, and this model was fitted in chunks."
            )
        return frame

    @property
    def formula(self) -> str:
        """The model's formula; the first, if it has several."""
        return next(iter(self._formulas.values())).text

    @property
    def nobs(self) -> float:
        """The rows that were used, each counted as often as its frequency weight says."""
        return self._census.nobs

    @property
    def y(self) -> Any:
        """The response on the rows that were used."""
        frame = self._frame("y")
        y = self._rows("y").block.rows.y.copy()
        names = self._blueprint.specification.responses
        return (
            pd.Series(y, frame.index, name=names[0])
            if y.ndim == 1
            else pd.DataFrame(y, frame.index, list(names))
        )

    @property
    def prior_weights(self) -> pd.Series:
        """The weights on the rows that were used."""
        frame = self._frame("prior_weights")
        return pd.Series(frame.extras.get("weights", 1.0), frame.index, copy=True)

    @property
    def offset(self) -> pd.Series:
        """The mean's total offset on the rows that were used."""
        frame = self._frame("offset")
        return pd.Series(
            frame.offsets.get(next(iter(self._blueprint.designs)), 0.0), frame.index, copy=True
        )

    @property
    def na_action(self) -> pd.Index:
        """The labels of the rows that were dropped for missing values."""
        frame = self._frame("na_action")
        return frame.table_index[frame.incomplete]

    @property
    def model_frame(self) -> pd.DataFrame:
        """The model's variables on the rows that were used."""
        return variables_table(self._frame("model_frame"))

    @property
    def contrasts(self) -> dict[str, Any]:
        """Each factor's coding: R's name for it, or its matrix."""
        variables = (
            item for design in self._blueprint.designs.values() for item in design.variables.items()
        )
        return {
            label: pd.DataFrame(c.matrix, list(x.levels), list(c.suffixes), copy=True)
            if c.name == "matrix"
            else c.name
            for label, x in variables
            if (c := x.coding)
        }

    @property
    def xlevels(self) -> dict[str, list[str]]:
        """Each factor's levels in training."""
        return {label: list(levels) for label, levels in self._blueprint.levels.items()}

    @property
    def inits(self) -> Any:
        """The starting values that were given, if any."""
        given = {**self._call.options, **(self._training.objects if self._training else {})}
        return copy.deepcopy(given.get("inits", given.get("start")))
