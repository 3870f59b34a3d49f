"""A design and its variables as pandas frames."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from cplm_py.formula.blueprint import Blueprint
from cplm_py.formula.frame import Frame
from cplm_py.formula.values import Columns, Factor, Logical


def variables_table(frame: Frame) -> pd.DataFrame:
    """R's model frame: a column for each variable, and several for a matrix."""
    columns: dict[str, Any] = {}
    for label, value in frame.values.items():
        if isinstance(value, Factor):
            columns[label] = pd.Categorical.from_codes(
                value.codes, list(value.levels), value.ordered
            )
        elif isinstance(value, Columns):
            columns |= {
                f"{label}{name}": x for name, x in zip(value.names, value.values.T, strict=True)
            }
        else:
            columns[label] = value.values.astype(bool) if isinstance(value, Logical) else value
    extras: Mapping[str, Any] = {f"({name})": x for name, x in frame.extras.items()}
    return pd.DataFrame({**columns, **extras}, frame.index, copy=True)


def design_table(blueprint: Blueprint, frame: Frame, part: str) -> pd.DataFrame:
    """One part's matrix, with its names."""
    return pd.DataFrame(
        frame.matrices[part].to_array(), frame.index, list(blueprint.designs[part].names)
    )
