"""Arguments that have a value for each of a fit's rows."""

from __future__ import annotations

from typing import Any

from cplm_py._errors import DataError
from cplm_py.formula.values import Value, is_missing
from cplm_py.results.fit import Fit
from cplm_py.tools.scores import ScoreTable


def complete_value(fit: Fit, name: str, given: Any) -> Value:
    """A column, an expression or an array, on the rows that were fitted. None may be missing."""
    rows = ScoreTable.of(None, [fit])
    value = rows.value(name, given)
    if (missing := is_missing(value)).any():
        raise DataError(f"{name} is missing in {rows.table.where(missing)}.")
    return value
