"""Distributions from a bivariate fit: the joint table, and what is summed from it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, whole
from cplm_py._errors import ArgumentError, DataError, warn
from cplm_py._matrix import row_slices
from cplm_py._types import Array, IntArray
from cplm_py.families.jet import Jet
from cplm_py.families.sums import pick
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame
from cplm_py.inference.prediction import frame_for, on_rows
from cplm_py.models.bivreg.composition import LATENT
from cplm_py.models.bivreg.families.base import Bivariate, Edges, binned_law
from cplm_py.models.bivreg.families.quantities import distinct_predictors
from cplm_py.models.bivreg.notes import merged_rows
from cplm_py.models.bivreg.prediction import check_probabilities
from cplm_py.models.bivreg.rows import LARGEST_COUNT
from cplm_py.models.bivreg.search import search_of
from cplm_py.rows.responses import is_fractional

DISTRIBUTIONS = ("joint", "conditional", "sum", "difference")
TYPES = (*DISTRIBUTIONS, "conditional_mean")
#: The most probabilities that one call may work out or return, and that one row's table may hold.
MOST_CELLS, MOST_CELLS_IN_A_ROW = 50_000_000, 4_000_000
#: The same for the probabilities that are only summed within bins.
_MOST_SUMMED, _MOST_HELD = 4_000_000_000, 16_000_000
#: The probability that a distribution may leave out, shared between the two counts.
_TAIL = 1e-9
_CLASSES = 10


def _fits(rows: int, cells: float) -> bool:
    return rows * cells <= MOST_CELLS and cells <= MOST_CELLS_IN_A_ROW


def _check_size(rows: int, cells: float) -> None:
    if not _fits(rows, cells):
        raise DataError(
            f"This needs {cells:,.0f} probabilities for each of {rows:,} row(s). The limits are "
            f"{MOST_CELLS_IN_A_ROW:,} for a row and {MOST_CELLS:,} in all: give fewer rows, or a "
            "smaller max_count."
        )


def _summed(
    model: Model, eta: Sequence[Jet], edges: Edges, reduce: Callable[[Array], Array]
) -> Array:
    """`reduce` of each row's joint table, worked out a few rows at a time."""
    rows = len(eta[0].value)
    bins = (len(edges[0]) - 1) * (len(edges[1]) - 1)
    _check_size(rows, bins)
    # A shock or a mixture fills in every pair of counts before it sums them within bins.
    first, second = (int(ends[-1]) for ends in edges)
    held = (
        first * second
        if search_of(model).composition.dependence in LATENT
        else bins + first + second
    )
    if held > _MOST_HELD or rows * held > _MOST_SUMMED:
        raise DataError(
            f"This sums {held:,} probabilities for each of {rows:,} distinct row(s). The limits "
            f"are {_MOST_HELD:,} for a row and {_MOST_SUMMED:,} in all: give a smaller max_count."
        )
    pieces = row_slices(max(rows, 1), 8 * held)
    return np.concatenate(
        [
            reduce(model.family_as(Bivariate).table([pick(x, piece) for x in eta], edges))
            for piece in pieces
        ]
    )


def _pair(max_count: Any, least: int = 0) -> list[int]:
    both = (
        max_count
        if isinstance(max_count, list | tuple) and len(max_count) == 2
        else [max_count] * 2
    )
    return [whole("max_count", x, least, LARGEST_COUNT) for x in both]


def _reaches(model: Model, eta: Sequence[Jet], rows: int) -> list[int]:
    """For each count, how far a table of so many rows goes: less far, if it would be too large."""
    laws = model.family_as(Bivariate).marginals(eta)
    for tail in (_TAIL, 1e-6, 1e-4):
        last = [int(np.nanmax(law.quantile(1 - tail / 2), initial=0)) for law in laws]
        if _fits(rows, (last[0] + 1) * (last[1] + 1)):
            if tail > _TAIL:
                warn(
                    f"To keep the joint table within its limits, it leaves out up to {tail:g} of "
                    "each row's probability."
                )
            break
    return last


def _units(last: Sequence[int]) -> Edges:
    return np.arange(last[0] + 2), np.arange(last[1] + 2)


def _joint(model: Model, eta: Sequence[Jet], rows: int, max_count: Any) -> tuple[Array, pd.Index]:
    last = _reaches(model, eta, rows) if max_count is None else _pair(max_count)
    size = (last[0] + 1) * (last[1] + 1)
    values = _summed(model, eta, _units(last), lambda x: x.reshape(len(x), size))
    return values, pd.MultiIndex.from_product([range(k + 1) for k in last], names=model.responses)


def _combined(
    model: Model, eta: Sequence[Jet], sign: int, max_count: Any
) -> tuple[Array, pd.Index]:
    """The law of the first count plus `sign` times the second."""
    most = None if max_count is None else whole("max_count", max_count, 0, 2 * LARGEST_COUNT)
    last = (
        [most, most] if most is not None and sign > 0 else _reaches(model, eta, len(eta[0].value))
    )

    def diagonals(table: Array) -> Array:
        total = np.zeros((len(table), sum(last) + 1))
        for i in range(last[0] + 1):
            total[:, i : i + last[1] + 1] += table[:, i, ::sign]
        return total

    values = _summed(model, eta, _units(last), diagonals)
    low = last[1] * min(sign, 0)
    outcomes = np.arange(low, low + values.shape[1])
    if most is not None:  # beyond the table's reach, the probabilities are negligible
        wanted = np.arange(most * min(sign, 0), most + 1)
        values = np.pad(values, ((0, 0), (most, most)))[:, wanted - low + most]
        outcomes = wanted
    return values, pd.Index(outcomes, name=(" + " if sign > 0 else " - ").join(model.responses))


def _given_counts(
    model: Model, newdata: Any, supplied: Mapping[str, Any], given: Any
) -> tuple[Frame, int, Array]:
    """The frame, which count is given, and its value in each row."""
    if not isinstance(given, str) and not (isinstance(given, Mapping) and len(given) == 1):
        raise ArgumentError(
            f"given must be like {{{model.responses[0]!r}: 1}}, or a response's name."
        )
    word = given if isinstance(given, str) else next(iter(given))
    name = choice("given", model.label(word), model.responses)
    which = model.responses.index(name)
    if not isinstance(given, str):
        frame = frame_for(model, newdata, None, (), supplied)
        return (
            frame,
            which,
            np.full(len(frame), whole(f"given[{name!r}]", given[word], 0, LARGEST_COUNT), float),
        )
    if newdata is None:
        return (
            frame_for(model, None, None, (), supplied),
            which,
            model.rows("given").block.rows.y[:, which],
        )
    frame = frame_for(model, newdata, None, ["given"], {**supplied, "given": name})
    counts = frame.extras["given"]
    if (bad := (counts < 0) | (counts > LARGEST_COUNT) | is_fractional(counts)).any():
        raise DataError(f"{name} is not a count from 0 to {LARGEST_COUNT:,} in {frame.where(bad)}.")
    return frame, which, np.rint(counts)


def _given_one(model: Model, eta: Sequence[Jet], which: int, count: int, last: int | None) -> Array:
    """The other count's law, up to `last` or until it has all but a negligible probability."""
    laws = model.family_as(Bivariate).marginals(eta)
    law = laws[which]
    marginal = np.exp(law.log_pmf(np.full(len(law), float(count))).value)[:, None]
    if not (marginal > 1e-280).all():
        raise DataError(
            f"The model gives {model.responses[which]} = {count} no probability in some rows, so "
            "there is no distribution of the other count given that."
        )
    size = 1 + int(laws[1 - which].quantile(1 - 1e-4).max() if last is None else last)
    while True:
        own = np.array([count, count + 1])
        other = np.arange(size + 1)
        edges = (other, own) if which else (own, other)
        found = _summed(model, eta, edges, lambda x: x.reshape(len(x), -1)) / marginal
        left = 1 - found.sum(axis=1).min()
        # Rounding can leave a little that no further term would bring.
        if last is not None or left < _TAIL or (left < 1e-6 and found[:, -1].max() < 1e-15):
            return found
        size *= 2


def _conditional(
    model: Model, eta: Sequence[Jet], which: int, counts: Array, max_count: Any
) -> Array:
    last = None if max_count is None else whole("max_count", max_count, 0, LARGEST_COUNT)
    pieces = [
        (rows, _given_one(model, [pick(x, rows) for x in eta], which, int(count), last))
        for count in np.unique(counts)
        for rows in [counts == count]
    ]
    width = max((x.shape[1] for _, x in pieces), default=1)
    _check_size(len(counts), width)
    values = np.zeros((len(counts), width))
    for rows, x in pieces:
        values[rows, : x.shape[1]] = x
    return values


def predict(
    model: Model, newdata: Any, type: str, supplied: Mapping[str, Any], given: Any, max_count: Any
) -> Any:
    """The types of `BivReg.predict` that are summed from the joint table."""
    if given is None:
        frame = frame_for(model, newdata, None, (), supplied)
        which = 0
        counts = np.zeros(len(frame))
    else:
        frame, which, counts = _given_counts(model, newdata, supplied, given)
    every = model.predictors(frame)
    check_probabilities(model, frame, every)
    eta, positions, codes = distinct_predictors(every, counts)
    if type == "joint":
        values, columns = _joint(model, eta, len(frame.table_index), max_count)
    elif given is None:
        values, columns = _combined(model, eta, 1 if type == "sum" else -1, max_count)
    else:
        values = _conditional(model, eta, which, counts[positions], max_count)
        columns = pd.RangeIndex(values.shape[1], name=model.responses[1 - which])
    if type == "conditional_mean":
        return on_rows(model, frame, (values @ np.arange(values.shape[1]))[codes])
    _check_size(len(frame.table_index), len(columns))
    return on_rows(model, frame, values[codes], range(len(columns))).set_axis(columns, axis=1)


def _class_starts(y: Array, weights: Array) -> IntArray:
    """The least count of each class: single counts if they are small, and otherwise quantiles."""
    levels = [*np.arange(1, _CLASSES) / _CLASSES, 0.95, 0.99]
    quantiles = np.quantile(y, levels, weights=weights, method="inverted_cdf").astype(np.intp)
    if quantiles[-1] <= _CLASSES:
        return np.arange(min(int(y.max()), _CLASSES) + 1)
    return np.unique([0, *np.minimum(quantiles + 1, int(y.max()))])


def _class_labels(starts: IntArray) -> list[str]:
    closed = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in itertools.pairwise(starts)]
    return [*closed, f"{starts[-1]}+"]


def frequencies(model: Model, max_count: Any) -> pd.DataFrame:
    """`BivReg.frequencies`."""
    block = merged_rows(model.rows("frequencies()"))
    y = block.rows.y.T
    weights = block.frequencies
    first, second = (
        (_class_starts(column, weights) for column in y)
        if max_count is None
        else (np.arange(last + 1) for last in _pair(max_count, 1))
    )
    every = model.solution_as(FixedSolution).estimate.predictors(block)
    eta, _, codes = distinct_predictors(every)
    sizes = np.bincount(codes, weights)
    expected = np.zeros((len(first), len(second)))
    expected[:-1, :-1] = np.tensordot(sizes, _summed(model, eta, (first, second), lambda x: x), 1)
    # The open classes hold what the margins have left.
    rows, columns = (
        sum(
            sizes[piece] @ binned_law(law.take(piece), edges)
            for piece in row_slices(len(law), 8 * edges[-1])
        )
        for law, edges in zip(
            model.family_as(Bivariate).marginals(eta), (first, second), strict=True
        )
    )
    expected[:-1, -1] = rows - expected[:-1].sum(axis=1)
    expected[-1, :-1] = columns - expected[:, :-1].sum(axis=0)
    expected[-1, -1] = sizes.sum() - expected.sum()
    expected[(expected < 0) & (expected > -1e-9 * sizes.sum())] = 0.0

    observed = np.zeros(expected.shape)
    np.add.at(observed, (np.digitize(y[0], first) - 1, np.digitize(y[1], second) - 1), weights)
    classes = [pd.CategoricalIndex(x, x, ordered=True) for x in map(_class_labels, (first, second))]
    table = pd.DataFrame(
        {"observed": observed.ravel(), "expected": expected.ravel()},
        pd.MultiIndex.from_product(classes, names=model.responses),
    )
    gap = table["observed"] - table["expected"]
    return table.assign(residual=(gap / np.sqrt(table["expected"])).where(gap != 0, 0.0))
