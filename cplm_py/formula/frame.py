"""The complete rows of a table, as the arrays that a model is fitted to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cplm_py._errors import rows_phrase
from cplm_py._matrix import DesignMatrix, RandomBlock
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.formula.values import (
    Factor,
    Value,
)


@dataclass(frozen=True, eq=False)
class Frame:
    """The complete rows of a table, as arrays. Mappings by part use the predictors' names."""

    rows: IntArray | slice  # their positions in the table
    table_index: pd.Index  # the whole table's labels
    values: Mapping[str, Value]  # each variable, by label; factors are on the training levels
    responses: tuple[Value, ...]
    matrices: Mapping[str, DesignMatrix]
    offsets: Mapping[str, Array]
    extras: Mapping[str, Array]  # "weights", and whatever else the fitter asked for
    groups: Mapping[str, Factor]
    random: Mapping[str, Mapping[int, RandomBlock]]  # by part, then as in `Blueprint.random_in`
    #: The positions of the rows that were dropped for missing values.
    incomplete: IntArray = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    #: How many were dropped for a weight of zero, and how many of those have a positive response.
    weightless: tuple[int, int] = (0, 0)

    def __len__(self) -> int:
        return len(self.table_index) if isinstance(self.rows, slice) else len(self.rows)

    @property
    def index(self) -> pd.Index:
        """The rows' labels."""
        return self.table_index[self.rows]

    @property
    def positions(self) -> IntArray:
        """The rows' positions in the table."""
        return np.arange(len(self)) if isinstance(self.rows, slice) else self.rows

    @property
    def blocks(self) -> dict[int, RandomBlock]:
        """The random blocks of all parts, by number."""
        return {i: block for blocks in self.random.values() for i, block in blocks.items()}

    def where(self, bad: BoolArray) -> str:
        """The count and the first labels of the rows at fault."""
        return rows_phrase(self.index[bad])
