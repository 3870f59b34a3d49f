"""The probability of each count, row by row, with its standard error and interval."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import at_most, choice, flag, number, whole
from cplm_py._errors import ArgumentError, warn
from cplm_py.families.base import Rows
from cplm_py.families.truncated import ZeroTruncated
from cplm_py.fitting.model import Model
from cplm_py.inference import prediction
from cplm_py.inference.prediction import delta_variance, frame_for, on_rows

#: The most probabilities in one table (800 MB), and the most counts.
MOST_CELLS, MOST_COUNTS = 10**8, 10**5


def wanted_counts(at: Any, every: range) -> Any:
    """The counts in an `at` argument, or `every` count if it is None."""
    if at is None:
        return every
    counts = [whole("Each count in at", k) for k in at_most("at", at, MOST_COUNTS)]
    if not counts:
        raise ArgumentError("at must hold at least one count.")
    return counts


def count_options(model: Model, type: str | None, at: Any, tables: Sequence[str]) -> dict[str, Any]:
    """`predict`'s `type` and `at`, checked. `tables` are further types of the result's class."""
    largest = model.largest_count
    if type is not None:
        choice("type", type, [*model.quantities(), *tables, *([] if largest is None else ["prob"])])
    if type == "prob" and largest is not None:
        least = int(isinstance(model.family, ZeroTruncated))
        return {"type": type, "at": wanted_counts(at, range(least, largest + 1))}
    if at is not None:
        raise ArgumentError('at goes with type="prob".')
    return {"type": type}


def count_probabilities(
    model: Model,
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
    frame = frame_for(model, newdata, None, (), supplied or {}, **replay)
    if len(counts) > MOST_COUNTS or len(frame) * len(counts) * len(names) > MOST_CELLS:
        raise ArgumentError(
            f"A table of {len(counts):,} counts for {len(frame):,} rows is too large: the limits "
            f"are {MOST_COUNTS:,} counts and {MOST_CELLS:,} cells. Choose fewer counts, as in "
            "at=range(10), or give chunksize."
        )
    eta = model.predictors(frame, len(names) > 1)
    table = np.empty((len(names), len(counts), len(frame)))
    for j, count in enumerate(counts):
        log_p = model.family.loglik(Rows(np.full(len(frame), float(count))), eta)
        table[0, j] = p = np.exp(log_p.value)
        if len(names) > 1:
            spread = np.where(
                (p == 0) | (p == 1), 0.0, np.sqrt(delta_variance(model, frame, log_p))
            )
            table[1, j] = p * spread
        if bounded:  # symmetric in the log-odds
            margin = np.where(spread > 0, z * spread / -np.expm1(log_p.value), spread)
            table[2:, j] = special.expit(special.logit(p) + np.outer([-1, 1], margin))
    if (invalid := np.isnan(table[0, 0])).any():
        warn(f"The probabilities are NaN in {frame.where(invalid)}, outside the link's range.")
    flat = table.reshape(len(names) * len(counts), len(frame)).T
    result: pd.DataFrame = on_rows(model, frame, flat, range(flat.shape[1]))
    result.columns = (
        pd.MultiIndex.from_product([names, counts]) if len(names) > 1 else pd.Index(list(counts))
    )
    return result


def predict_any(
    model: Model, newdata: Any, supplied: Mapping[str, Any], type: str | None, **options: Any
) -> Any:
    """`Fit.predict` for rows in memory: one of the family's quantities, or ``"prob"``."""
    if "at" in options:
        return count_probabilities(model, newdata, options.pop("at"), supplied=supplied, **options)
    return prediction.predict(model, newdata, type, supplied=supplied, **options)
