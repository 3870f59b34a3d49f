"""The probability of each count, row by row, with its standard error and interval."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, number, whole
from cplm_py._errors import ArgumentError, warn
from cplm_py.families.base import Rows
from cplm_py.inference.prediction import frame_for, on_rows

if TYPE_CHECKING:
    from cplm_py.results.fit import Fit

#: The most probabilities in one table (800 MB), and the most counts.
MOST_CELLS, MOST_COUNTS = 10**8, 10**5


def wanted_counts(at: Any, every: range) -> Any:
    """The counts in an `at` argument, or `every` count if it is None."""
    if at is None or (isinstance(at, range) and len(at) > MOST_COUNTS):
        return every if at is None else at
    counts = [whole("Each count in at", k) for k in np.ravel(np.array(at, dtype=object))]
    if not counts:
        raise ArgumentError("at must hold at least one count.")
    return counts


def count_probabilities(
    fit: Fit,
    newdata: Any,
    counts: Any,
    se_fit: bool = False,
    interval: str | None = "none",
    level: float = 0.95,
    supplied: Mapping[str, Any] | None = None,
    **replay: Any,
) -> pd.DataFrame:
    """A column for each count; with errors or intervals, one such set under each of their names."""
    if interval == "prediction":
        raise ArgumentError('A prediction interval is for type="response".')
    bounded = choice("interval", interval or "none", ("none", "confidence")) == "confidence"
    z = special.ndtri((1 + number("level", level, 0, 1)) / 2)
    names = ["fit", "se", "lwr", "upr"][: 4 if bounded else 1 + flag("se_fit", se_fit)]
    frame = frame_for(fit, newdata, None, (), supplied or {}, **replay)
    if len(counts) > MOST_COUNTS or len(frame) * len(counts) * len(names) > MOST_CELLS:
        raise ArgumentError(
            f"A table of {len(counts):,} counts for {len(frame):,} rows is too large. Choose "
            "fewer counts, as in at=range(10), or give chunksize."
        )
    eta = fit._predictors(frame, len(names) > 1)
    table = np.empty((len(names), len(counts), len(frame)))
    for j, count in enumerate(counts):
        log_p = fit._family.loglik(Rows(np.full(len(frame), float(count))), eta)
        table[0, j] = p = np.exp(log_p.value)
        if len(names) > 1:
            spread = np.where((p == 0) | (p == 1), 0.0, np.sqrt(fit._variance_of(frame, log_p)))
            table[1, j] = p * spread
        if bounded:  # symmetric in the log-odds
            margin = np.where(spread > 0, z * spread / -np.expm1(log_p.value), spread)
            table[2:, j] = special.expit(special.logit(p) + np.outer([-1, 1], margin))
    if (invalid := np.isnan(table[0, 0])).any():
        warn(f"The probabilities are NaN in {frame.where(invalid)}, outside the link's range.")
    flat = table.reshape(len(names) * len(counts), len(frame)).T
    result: pd.DataFrame = on_rows(fit, frame, flat, range(flat.shape[1]))
    result.columns = (
        pd.MultiIndex.from_product([names, counts]) if len(names) > 1 else pd.Index(list(counts))
    )
    return result
