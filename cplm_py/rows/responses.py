"""Readers of responses that must be counts, positive amounts or proportions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cplm_py._errors import DataError
from cplm_py._types import Array, BoolArray
from cplm_py.families.base import Rows
from cplm_py.formula.frame import Frame
from cplm_py.formula.selection import numbers_of
from cplm_py.formula.values import Columns, Factor


def numeric_response(frame: Frame, labels: Sequence[str], which: int = 0) -> Array:
    """One response, which must be a column of numbers."""
    return numbers_of(frame.responses[which], f"The response {labels[which]}")


def non_negative_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """The response of a Tweedie model."""
    y = numeric_response(frame, labels)
    if (negative := y < 0).any():
        raise DataError(
            f"The response {labels[0]} is negative in {frame.where(negative)}; it must be zero or "
            "more."
        )
    return Rows(y)


def is_fractional(y: Array) -> BoolArray:
    """Where a number is further from a whole one than rounding explains."""
    return np.asarray(np.abs(y - np.rint(y)) > 1e-9 + 1e-14 * np.abs(y))


def _refuse(frame: Frame, label: str, bad: BoolArray, fault: str, advice: str) -> None:
    if bad.any():
        raise DataError(f"The response {label} is {fault} in {frame.where(bad)}. {advice}")


def counts_of(frame: Frame, labels: Sequence[str], which: int = 0) -> Array:
    """One response, which must be whole numbers from zero."""
    y = numeric_response(frame, labels, which)
    label = labels[which]
    _refuse(frame, label, y < 0, "negative", "Counts are zero or more, as are cpglm()'s amounts.")
    advice = (
        "For amounts with exact zeros use cpglm(). For rates, model the count with "
        "offset(log(exposure)), or use glm(family='quasipoisson')."
    )
    _refuse(frame, label, is_fractional(y), "not a whole number", advice)
    return np.rint(y) + 0.0


def count_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """The response of a count model."""
    return Rows(counts_of(frame, labels))


def positive_count_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """The response of a zero-truncated count model."""
    y = counts_of(frame, labels)
    advice = (
        f"A zero-truncated model takes only positive counts: give subset='{labels[0]} > 0', or "
        "use hurdle()."
    )
    _refuse(frame, labels[0], y == 0, "zero", advice)
    return Rows(y)


def real_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """A response that may be any number."""
    return Rows(numeric_response(frame, labels))


def positive_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """The response of a gamma or lognormal model."""
    y = numeric_response(frame, labels)
    advice = "It must be positive. For amounts with exact zeros use cpglm()."
    _refuse(frame, labels[0], y <= 0, "zero or negative", advice)
    return Rows(y)


def binomial_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """A proportion, from numbers, truth values, a factor or ``cbind(successes, failures)``."""
    value = frame.responses[0]
    label = labels[0]
    if isinstance(value, Factor):  # as in R, the first level is failure and all others success
        return Rows((value.codes > 0).astype(float))
    advice = "Give 0 and 1, a proportion with the trials as weights, or cbind(successes, failures)."
    if isinstance(value, Columns) and value.values.shape[1] > 1:
        if value.values.shape[1] > 2:
            raise DataError(f"The response {label} has more than two columns. {advice}")
        _refuse(frame, label, np.asarray(value.values.min(axis=1) < 0), "negative", advice)
        trials = value.values.sum(axis=1)
        y = value.values[:, 0] / np.where(trials > 0, trials, 1.0)
        return Rows(y, trials, {"trials": trials})
    y = numeric_response(frame, labels)
    _refuse(frame, label, (y < 0) | (y > 1), "outside [0, 1]", advice)
    return Rows(y)
