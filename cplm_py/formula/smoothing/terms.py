"""s(), te() and ti() as terms of a formula, under mgcv's labels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from cplm_py._errors import DataError, FormulaError, pointer, warn
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, IntArray
from cplm_py.formula.grouping import Grouping, on_levels
from cplm_py.formula.selection import Selection, check_finite, numbers_of
from cplm_py.formula.smooth_terms import MAX_COLUMNS, Penalty, Smooth, SmoothCall, distinct_rows
from cplm_py.formula.smoothing.margins import SPLINES, Margin, Wanted
from cplm_py.formula.smoothing.options import MarginOptions, Smoothing, neighbours_of, read_margins
from cplm_py.formula.smoothing.product import Axes, column_means, mixed_form
from cplm_py.formula.smoothing.regions import MAX_REGIONS, read_neighbours, region_margin
from cplm_py.formula.values import Factor, Unusable, Value, as_factor

#: The most cells in a smooth's columns, over its distinct rows.
MAX_CELLS = 200_000_000


def _stem(call: SmoothCall) -> str:
    by = f":{call.varying}" if call.varying else ""
    return f"{call.function}({','.join(call.covariates)}){by}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Spline(Smooth):
    """Any of mgcv's smooths but ``bs="re"``. A numeric `by` is its call's `varying`."""

    bases: tuple[str, ...]  # each covariate's `bs`
    #: For each of a curve's blocks, its penalties' diagonals as (penalties, columns).
    diagonals: tuple[Array, ...]
    regions: Mapping[str, tuple[str, ...]]  # the levels of each covariate that is a factor
    first_level: int  # 1 if `by` is ordered, whose first level has no curve

    @property
    def stem(self) -> str:
        return _stem(self.call)

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        return {**super().factors, **self.regions}

    @property
    def curve_levels(self) -> range:
        return range(self.first_level, max(1, len(self.levels)))

    @property
    def curves(self) -> list[str]:
        levels = self.levels[self.first_level :]
        return [f"{self.stem}:{self.call.by}{level}" for level in levels] or [self.stem]

    @property
    def penalties(self) -> list[Penalty]:
        edges = np.cumsum([1, *(x.shape[1] for x in self.diagonals)])
        return [
            Penalty(
                f"{curve}.null" if i else curve,
                tuple(map(str, range(edges[i], edges[i + 1]))),
                ("1",),
                "scalar" if len(x) == 1 else "penalised",
                len(x),
            )
            for curve in self.curves
            for i, x in enumerate(self.diagonals)
        ]

    def covariates(self, values: Mapping[str, Value], index: pd.Index) -> Array:
        return _covariates(self.call, self.regions, values, index)

    def arranged(
        self, fixed: Array, random: Array, by: IntArray | None, varying: Array | None
    ) -> tuple[Array, list[RandomBlock]]:
        if fixed.shape[1] > self.widths[0]:  # select=True penalises these too
            random = np.hstack([random, fixed])
            fixed = fixed[:, :0]
        multiples = [varying] if by is None else [by == level for level in self.curve_levels]
        spans = list(itertools.pairwise(np.cumsum([0, *(d.shape[1] for d in self.diagonals)])))
        one = np.zeros(len(random), dtype=np.intp)
        blocks = []
        for multiple in multiples:
            own = random if multiple is None else random * multiple[:, None]
            for (a, b), diagonals in zip(spans, self.diagonals, strict=True):
                block = RandomBlock(one, own[:, a:b], 1, "scalar")
                if len(diagonals) > 1:
                    penalties = tuple(map(np.diag, diagonals))
                    block = replace(block, structure="penalised", penalties=penalties)
                blocks.append(block)
        return np.hstack([fixed if m is None else fixed * m[:, None] for m in multiples]), blocks


@dataclass(frozen=True, eq=False)
class RandomSmooth:
    """``bs="re"``: an effect for each combination of its factors, times its numbers."""

    call: SmoothCall
    grouping: Grouping | None
    slopes: tuple[str, ...]
    levels: tuple[str, ...]  # of a factor `by`, each of which has its own variance
    #: New data need not have its variables, and it adds nothing. Only a passing copy sets it.
    absent: bool = False

    fixed_names = ()

    @property
    def factors(self) -> dict[str, tuple[str, ...]]:
        """As `Smooth.factors`."""
        found = {self.call.by: self.levels} if self.call.by else {}
        if self.grouping:
            found.update(zip(self.grouping.labels, self.grouping.components, strict=True))
        return found

    @property
    def ranges(self) -> dict[str, Array]:
        """None of its covariates has a curve."""
        return {}

    @property
    def curves(self) -> list[str]:
        """Its label, or one for each level of `by`."""
        stem = _stem(self.call)
        return [f"{stem}:{self.call.by}{level}" for level in self.levels] or [stem]

    @property
    def penalties(self) -> list[Penalty]:
        """As `Smooth.penalties`."""
        levels = self.grouping.levels if self.grouping else ("1",)
        return [Penalty(curve, ("1",), levels, "scalar") for curve in self.curves]

    def on_rows(
        self, values: Mapping[str, Value], index: pd.Index, allow_new: bool
    ) -> tuple[Array, list[RandomBlock]]:
        """As `Smooth.on_rows`."""
        if self.absent:
            unknown = RandomBlock(np.full(len(index), -1), np.zeros((len(index), 1)), 1, "scalar")
            return np.empty((len(index), 0)), [unknown] * len(self.curves)
        numbers = (numbers_of(values[x], f"{x} in {self.call.label}") for x in self.slopes)
        column = math.prod(numbers, start=np.ones(len(index)))
        codes: IntArray = np.zeros(len(index), dtype=np.intp)
        count = 1
        if self.grouping:
            codes = self.grouping.codes(values, index, allow_new)
            count = len(self.grouping.levels)
        columns = [column]
        if by := self.call.by:
            own = on_levels(values[by], self.levels, by, index).codes
            columns = [column * (own == level) for level in range(len(self.levels))]
        blocks = [RandomBlock(codes, z[:, None], count, "scalar") for z in columns]
        return np.empty((len(index), 0)), blocks


def _covariates(
    call: SmoothCall,
    regions: Mapping[str, tuple[str, ...]],
    values: Mapping[str, Value],
    index: pd.Index,
) -> Array:
    columns = [
        on_levels(values[x], regions[x], x, index).codes.astype(float)
        if x in regions
        else numbers_of(values[x], f"{x} in {call.label}")
        for x in call.covariates
    ]
    return np.column_stack(columns)


def _random_smooth(
    call: SmoothCall, options: MarginOptions, values: Mapping[str, Value], levels: tuple[str, ...]
) -> RandomSmooth:
    if options.fixed:
        raise Unusable("A random effect with fx = TRUE is a fixed one. Write the factor as a term.")
    factors = tuple(x for x in call.covariates if isinstance(values[x], Factor))
    slopes = tuple(x for x in (*call.covariates, call.varying) if x and x not in factors)
    grouping = Grouping.learn(factors, values) if factors else None
    if grouping is None:
        warn(
            f"{call.label} has no factor so, as in mgcv, it is one slope under a penalty. For an "
            f"effect of each value, write s(factor({call.covariates[0]}), bs = 're')."
        )
    elif len(grouping.levels) < 2:
        raise DataError(f"{call.label} has only the level {grouping.levels[0]!r}. Drop the term.")
    return RandomSmooth(call, grouping, slopes, levels)


def _check_covariate(call: SmoothCall, label: str, value: Value) -> None:
    if isinstance(value, Factor):
        raise DataError(
            f"{label} in {call.label} is {'text' if value.text else 'a factor'}, and a spline "
            f"needs numbers. For a random effect write s({label}, bs = 're'), and for a curve in "
            f"each level s(x, by = {label})."
        )
    if not np.ptp(numbers_of(value, f"{label} in {call.label}")):
        raise DataError(f"{label} is constant in the rows that are used, so drop {call.label}.")


def _tensor_change(margin: Margin, bs: str, wanted: Wanted, centred: bool) -> Array:
    """To a margin's coefficients in a tensor product: its values, so that they weigh alike."""
    change = np.eye(margin.root.shape[1])
    rows = wanted.x, wanted.counts
    if centred:
        means = column_means(margin.basis, len(change), *rows)
        change = linalg.qr(means[:, None])[0][:, 1:]
    if bs not in ("tp", "ps"):
        return change
    if wanted.x.shape[1] > 1:  # it has no grid of values, so its columns get one size
        squares = column_means(lambda x: (margin.basis(x) @ change) ** 2, len(change), *rows)
        return np.asarray(change / np.sqrt(squares))
    grid = np.linspace(wanted.x.min(), wanted.x.max(), change.shape[1])
    values = margin.basis(grid[:, None]) @ change
    return change @ np.linalg.inv(values) if np.linalg.cond(values) < 1e10 else change


def _spline(
    call: SmoothCall,
    margins: list[MarginOptions],
    selection: Selection,
    levels: tuple[str, ...],
    smoothing: Smoothing,
) -> Spline:
    values = selection.values
    regions = {}
    links = {}
    for options in margins:
        for label in options.covariates:
            if options.bs == "mrf":
                seen = as_factor(values[label]).without_unused().levels
                given = neighbours_of(call, selection.evaluator)
                regions[label], links[label] = read_neighbours(given, seen)
            else:
                _check_covariate(call, label, values[label])
    rows = _covariates(call, regions, values, selection.index)
    first, cells = distinct_rows(rows)
    x = rows[first]
    counts = np.bincount(cells).astype(float)
    learnt = []
    for options in margins:
        own = x[:, [call.covariates.index(label) for label in options.covariates]]
        some, codes = distinct_rows(own) if len(margins) > 1 else (np.arange(len(x)),) * 2
        name = ", ".join(options.covariates)
        knots = smoothing.knots_of(options.covariates)
        sizes = np.bincount(codes, counts).astype(float)
        wanted = Wanted(name, own[some], sizes, options.k, options.orders, knots)
        if options.bs == "mrf":
            sizes = np.bincount(own[:, 0].astype(np.intp), counts, len(regions[name])).astype(float)
            learnt.append((region_margin(links[name], sizes, options.k), wanted))
        else:
            learnt.append((SPLINES[options.bs](wanted), wanted))
    width = math.prod(margin.root.shape[1] for margin, _ in learnt) * max(1, len(levels))
    most = MAX_REGIONS if regions else MAX_COLUMNS
    if width > most or width * min(len(rows), len(x) * max(1, len(levels))) > MAX_CELLS:
        raise DataError(
            f"{call.label} has {width:,} columns on {len(x):,} distinct rows; the limits are "
            f"{most:,} columns and {MAX_CELLS:,} cells. Use a smaller k, or round the covariates."
        )
    axes = []
    for options, (margin, wanted) in zip(margins, learnt, strict=True):
        change = None
        if call.function != "s":
            change = _tensor_change(margin, options.bs, wanted, call.function == "ti")
        axes.append(Axes.of(margin, change, options.fixed))
    centred = call.function != "ti" and not call.varying
    basis, shares = mixed_form(axes, [len(m.covariates) for m in margins], x, counts, centred)
    diagonals = [shares] if shares.size else []
    n_fixed = basis.n_fixed
    if smoothing.select and diagonals and n_fixed:
        diagonals.append(np.ones((1, n_fixed)))
        n_fixed = 0
    ordered = call.by is not None and as_factor(values[call.by]).ordered and len(levels) > 1
    return Spline(
        call,
        basis,
        levels,
        all_penalised=False,
        diagonal=False,
        widths=(n_fixed, basis.transform.shape[1] - n_fixed),
        limits=np.array([x.min(axis=0), x.max(axis=0)]),
        bases=tuple(m.bs for m in margins for _ in m.covariates),
        diagonals=tuple(diagonals),
        regions=regions,
        first_level=int(ordered),
    )


def learn_mgcv_smooth(
    call: SmoothCall, selection: Selection, smoothing: Smoothing
) -> Spline | RandomSmooth:
    """Settle a term's basis on the rows that are fitted."""
    values = selection.values
    for label in call.variables:
        check_finite(values[label], label, selection.index)
    try:
        margins = read_margins(call, selection.evaluator)
        levels: tuple[str, ...] = ()
        if call.by and isinstance(by := values[call.by], Factor):
            levels = by.without_unused().levels
        elif call.by:
            call = replace(call, by=None, varying=call.by)
        if margins[0].bs == "re":
            return _random_smooth(call, margins[0], values, levels)
        return _spline(call, margins, selection, levels, smoothing)
    except Unusable as problem:
        raise FormulaError(pointer(str(problem), call.label, 0)) from None
