"""Tables that differ only in their response, and so need their design built only once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from cplm_py.formula.blueprint import Blueprint, Specification
from cplm_py.formula.frame import Frame
from cplm_py.formula.syntax import quoted
from cplm_py.formula.table import Table

Built = tuple[Blueprint, Frame]


@dataclass(frozen=True, eq=False)
class OneOfMany(Table):
    """The covariates and one `response`, which nothing else in the call reads.

    Tables for one call of a fitter share the list `built`, which holds the first one's design.
    """

    response: str = ""
    built: list[Built] = field(default_factory=list)

    def design(self, specification: Specification, build: Callable[[], Built]) -> Built:
        """The shared design with this response, unless the response changes the rows."""
        label = quoted(self.response)
        y = self.value(self.response)
        plain = isinstance(y, np.ndarray) and np.isfinite(y).all()
        if specification.responses != (label,) or not plain:
            return build()
        if not self.built:
            self.built.append(build())
        blueprint, frame = self.built[0]
        first = blueprint.specification.responses
        if specification != replace(blueprint.specification, responses=(label,)):
            return build()
        y = y[frame.rows]
        values = {label: y} | {name: x for name, x in frame.values.items() if name not in first}
        own = replace(frame, values=values, responses=(y,))
        return replace(blueprint, specification=specification), own
