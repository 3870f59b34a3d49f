"""A run-off triangle as increments, and the checks that it can be projected."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from cplm_py._errors import BoundaryWarning, DataError, listing, warn
from cplm_py._levels import label_of
from cplm_py._types import Array, BoolArray, IntArray

#: The most origins, and the most lags.
MOST_PERIODS = 400
#: Cumulative amounts that fall in more than this share of their steps look incremental.
_FALLING = 0.4


def paying(increments: Array) -> BoolArray:
    """The cells whose origin and lag both have a payment. The mean of any other is zero."""
    paid = np.nan_to_num(increments) != 0
    return np.asarray(paid.any(axis=1)[:, None] & paid.any(axis=0))


def unbounded(increments: Array) -> BoolArray:
    """The cells whose mean the known increments leave free to run to infinity.

    A mean is an origin's level times a lag's share. A known cell bounds that product, and a
    payment bounds its inverse, so a cell is bounded if a chain of these leads to it.
    """
    origins, lags = increments.shape
    links = np.zeros((origins + lags, origins + lags))
    links[:origins, origins:] = ~np.isnan(increments)
    links[origins:, :origins] = np.nan_to_num(increments).T != 0
    steps = csgraph.shortest_path(links, unweighted=True)[:origins, origins:]
    return np.asarray(np.isinf(steps) & paying(increments))


@dataclass(frozen=True, eq=False)
class Triangle:
    """Each array has a row for each origin and a column for each lag."""

    table: pd.DataFrame  # as it was given, with NaN where there is no amount
    cumulative: bool

    @cached_property
    def increments(self) -> Array:
        """NaN in the future, and wherever a hole hides one."""
        amounts = self.table.to_numpy(dtype=float)
        if not self.cumulative:
            return amounts
        steps = np.diff(amounts, axis=1, prepend=0.0)
        return np.where(np.abs(steps) <= 1e-13 * np.abs(amounts), 0.0, steps)

    @cached_property
    def known(self) -> BoolArray:
        """The cells that are fitted."""
        return np.asarray(~np.isnan(self.increments))

    @cached_property
    def lengths(self) -> IntArray:
        """How many lags each origin has reached."""
        given = self.table.notna().to_numpy()
        return np.asarray(given.shape[1] - np.argmax(given[:, ::-1], axis=1))

    @cached_property
    def future(self) -> BoolArray:
        """The cells after each origin's latest."""
        return np.asarray(np.arange(self.table.shape[1]) >= self.lengths[:, None])

    @cached_property
    def open(self) -> BoolArray:
        """The origins that are not fully developed."""
        return np.asarray(self.future.any(axis=1))

    @cached_property
    def calendar(self) -> IntArray:
        """Each cell's diagonal, with 0 for the latest and earlier ones below it."""
        lengths = self.lengths.astype(float)
        if self.open.sum() > 1:  # the fully developed origins are off the latest diagonal
            origins = np.arange(len(lengths))
            line = np.polyfit(origins[self.open], lengths[self.open], 1)
            lengths = np.where(self.open, lengths, np.rint(np.polyval(line, origins)))
        return np.asarray(np.arange(1, self.table.shape[1] + 1) - lengths[:, None], dtype=np.intp)

    def by_origin(self, cells: Array) -> Array:
        """From values for the `future` cells, in the last axis, their sums for each open origin."""
        counts = self.future.sum(axis=1)[self.open]
        return np.asarray(np.add.reduceat(cells, np.cumsum(counts) - counts, axis=-1))

    def completed(self, means: Array) -> Array:
        """The cumulative amounts, with these mean increments wherever there is no amount."""
        amounts = self.table.to_numpy(dtype=float, copy=True)
        if not self.cumulative:
            return np.cumsum(np.where(self.known, amounts, means), axis=1)
        for row, mean in zip(amounts, np.cumsum(means, axis=1), strict=True):
            gaps = np.isnan(row)  # in a hole, the means are scaled to meet the next amount
            across = np.append(0.0, mean[~gaps])
            up = np.append(0.0, row[~gaps])
            row[gaps] = np.interp(mean[gaps], across, up) + np.maximum(mean[gaps] - across[-1], 0)
        return amounts

    def cells(self, chosen: BoolArray) -> str:
        """The count and the first places of some cells."""
        places = [
            f"origin {label_of(self.table.index[i])} at lag {label_of(self.table.columns[j])}"
            for i, j in np.argwhere(chosen)
        ]
        return f"{len(places):,} cell{'' if len(places) == 1 else 's'} ({listing(places, 8)})"

    def margins(self, origins: Any, lags: Any) -> str:
        """The names of the origins and lags that two masks choose."""
        names = [f"origin {label_of(x)}" for x in self.table.index[origins]]
        return listing([*names, *(f"lag {label_of(x)}" for x in self.table.columns[lags])], 8)


def trimmed(table: pd.DataFrame, cumulative: bool, notes: list[str]) -> Triangle:
    """The triangle without the origins that have no amount, and any such lags at its end."""
    given = table.notna().to_numpy()
    if not given.any():
        raise DataError("The triangle has no amounts.")
    origins = given.any(axis=1)
    lags = np.logical_or.accumulate(given.any(axis=0)[::-1])[::-1]
    if not (origins.all() and lags.all()):
        empty = Triangle(table, cumulative).margins(~origins, ~lags)
        notes.append(warn(f"There is no amount for {empty}, so the reserve leaves that out."))
    table = table.loc[origins, lags].rename_axis(index="origin", columns="dev")
    if min(table.shape) < 2 or max(table.shape) > MOST_PERIODS:
        raise DataError(
            f"The triangle has {table.shape[0]:,} origin(s) and {table.shape[1]:,} lag(s), and "
            f"needs from 2 to {MOST_PERIODS} of each."
        )
    return Triangle(table, cumulative)


def _overdue(triangle: Triangle) -> BoolArray:
    """The cells after an origin's latest that lie on or before a later origin's diagonal."""
    oldest_first = slice(None, None, 1 if triangle.lengths[0] >= triangle.lengths[-1] else -1)
    lengths = triangle.lengths[oldest_first]
    drops = -np.diff(lengths)[triangle.open[oldest_first][1:]]
    ages = np.arange(len(lengths)) * (max(int(np.median(drops)), 0) if drops.size else 0)
    due = np.maximum.accumulate((lengths + ages)[::-1])[::-1] - ages
    lags = np.arange(triangle.table.shape[1])
    return np.asarray(triangle.future & (lags < due[oldest_first, None]))


def _shape_notes(triangle: Triangle) -> list[str]:
    if not triangle.open.any():
        raise DataError(
            "Every origin has an amount at the last lag, so there is nothing to reserve. Future "
            "cells must be missing, not zero, and the lags must count from each origin, not by "
            "the calendar. For a long table, give origin=, dev= and value=."
        )
    notes = []
    if (holes := triangle.table.isna().to_numpy() & ~triangle.future).any():
        effect = (
            "The increments on either side are left out of the fit."
            if triangle.cumulative
            else "Latest counts the fitted mean there. If nothing was paid, give 0."
        )
        notes.append(warn(f"The triangle has no amount in {triangle.cells(holes)}. {effect}"))
    if (late := _overdue(triangle)).any():
        message = (
            f"The triangle is ragged: later origins are known to a later date than "
            f"{triangle.cells(late)}. The reserve counts those as future. If nothing was paid, "
            f"give {'the amount before' if triangle.cumulative else '0'}."
        )
        notes.append(warn(message))
    return notes


def _cumulation_doubt(triangle: Triangle) -> str:
    """Why `cum` looks wrong, or nothing."""
    steps = np.diff(triangle.table.to_numpy(dtype=float), axis=1)
    steps = steps[~np.isnan(steps)]
    falls = int(np.sum(steps < 0))
    if triangle.cumulative and falls > _FALLING * len(steps):
        return (
            f"The amounts fall in {falls} of {len(steps)} steps from lag to lag, so they look "
            "incremental. If they are, give cum=False."
        )
    if not triangle.cumulative and not falls and len(steps) > 5:
        return (
            "The amounts never fall from lag to lag, so they look cumulative. If they are, give "
            "cum=True."
        )
    return ""


def _sign_fault(triangle: Triangle, power: float | None) -> str:
    """Why increments of these signs cannot be fitted at this power, or nothing."""
    increments = np.nan_to_num(triangle.increments)
    if not increments.any():
        return "Every increment is zero, so there is nothing to project."
    if power != 1 and (negative := increments < 0).any():
        return (
            f"The increment is negative in {triangle.cells(negative)}. Only var_power=1 allows "
            "that, by formula or bootstrap."
        )
    if power == 2 and (zero := triangle.increments == 0).any():
        return f"The increment is zero in {triangle.cells(zero)}. Use a var_power below 2."
    origins, lags = (
        (increments.sum(axis) <= 1e-12 * np.abs(increments).sum(axis)) & increments.any(axis)
        for axis in (1, 0)
    )
    if origins.any() or lags.any():
        negative = (increments < 0) & (origins[:, None] | lags)
        return (
            f"The increments of {triangle.margins(origins, lags)} add up to zero or less, which "
            f"no positive mean can fit. They are negative in {triangle.cells(negative)}. Move "
            "those recoveries to the payments that they offset."
        )
    return ""


def _check_determined(triangle: Triangle) -> None:
    known = triangle.known
    if not (known.any(axis=0).all() and known.any(axis=1).all()):
        blank = triangle.margins(~known.any(axis=1), ~known.any(axis=0))
        raise DataError(f"No increment is known for {blank}. Fill the holes there.")
    if (free := unbounded(triangle.increments) & triangle.future).any():
        raise DataError(
            f"The reserve has no finite estimate in {triangle.cells(free)}: the earlier origins "
            "show no payment at the lags where these have theirs. Merge the first lags."
        )
    if known.sum() < sum(known.shape):
        raise DataError(
            f"The triangle has {known.sum()} increments for {sum(known.shape) - 1} coefficients, "
            "which leaves none to estimate the dispersion."
        )


def triangle_notes(triangle: Triangle, power: float | None) -> list[str]:
    """Refuse a triangle that cannot be projected at this power, and warn of what is odd in it."""
    notes = _shape_notes(triangle)
    doubt = _cumulation_doubt(triangle)
    if fault := _sign_fault(triangle, power):
        raise DataError(doubt if doubt and triangle.cumulative else fault)
    if doubt:
        notes.append(warn(doubt))
    _check_determined(triangle)
    cells = paying(triangle.increments)
    if not cells.all():
        message = (
            f"Nothing was paid in {triangle.margins(~cells.any(axis=1), ~cells.any(axis=0))}, so "
            "nothing is reserved there, and the errors allow for nothing there either."
        )
        notes.append(warn(message, BoundaryWarning))
    return notes
