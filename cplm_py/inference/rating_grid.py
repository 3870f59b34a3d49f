"""Made-up rows that vary a few variables and hold the others at their bases.

Rating tables are read off a model's own predictors on such rows, so they know no basis.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array, IntArray
from cplm_py.engines.blocks import Block
from cplm_py.fitting.model import Model
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.frame import Frame
from cplm_py.formula.selection import Selection
from cplm_py.formula.syntax import quoted
from cplm_py.formula.table import Table
from cplm_py.formula.terms import Term, Terms
from cplm_py.formula.values import Columns, Factor, Value
from cplm_py.inference.axes import Axis, factor_name, training_value

#: An interaction of m variables is split into 2**m pieces.
MAX_ORDER = 6
MAX_CELLS = 200_000

Names = tuple[str, ...]


def labels_of(model: Model, part: str, term: Term) -> list[str]:
    """The variables that one term reads; for a smooth, those inside it."""
    spec = model.blueprint.specification
    return replace(spec, parts={part: Terms((term,))}).labels(part)


def factor_levels(model: Model) -> dict[str, tuple[str, ...]]:
    """The levels of each variable that is a factor, those that only split a smooth included."""
    smooths = model.blueprint.smooths.values()
    return {x.call.by: x.levels for x in smooths if x.call.by and x.levels} | {
        **model.blueprint.levels
    }


def factor_axis(model: Model, label: str, valued: Collection[str]) -> tuple[str, Axis]:
    """A factor's axis, based as its contrasts are, and a name that no `valued` number has."""
    variables = (design.variables.get(label) for design in model.blueprint.designs.values())
    base = next((x.coding.base for x in variables if x and x.coding), 0)
    name = factor_name(label)
    return label if name in valued else name, Axis("factor", factor_levels(model)[label], base)


@dataclass(frozen=True, eq=False)
class Grid:
    """One model's variables, each set by one axis or computed from several."""

    model: Model
    axes: Mapping[str, Axis]
    sources: Mapping[str, Names]  # by variable

    def names(self, labels: Sequence[str]) -> Names:
        """The axes behind some variables."""
        return tuple(dict.fromkeys(name for label in labels for name in self.sources[label]))

    def _selection(self, codes: Mapping[str, IntArray], n: int) -> Selection:
        at = {name: codes.get(name, np.full(n, axis.base)) for name, axis in self.axes.items()}
        columns = {
            name: (np.array(x.labels, dtype=object) if x.values is None else x.values)[at[name]]
            for name, x in self.axes.items()
        }
        memory = self.model.blueprint.memory.copy()
        evaluator = Evaluator(Table(columns, pd.RangeIndex(n)), memory, replay=True)
        factors = factor_levels(self.model)
        values: dict[str, Value] = {}
        for label, names in self.sources.items():
            axis = self.axes[names[0]] if names else None
            if axis is not None and label in factors:
                values[label] = Factor(at[names[0]], axis.labels).recoded(factors[label])
            elif axis is not None and axis.kind == "unit":
                units = (at[label][:, None] == np.arange(1, len(axis))).astype(float)
                values[label] = units[:, 0] if len(axis) == 2 else Columns(units, ())
            elif axis is not None and names == (label,) and axis.values is not None:
                values[label] = columns[label]
            else:
                values[label] = evaluator.variable(label)
        for terms in self.model.blueprint.specification.parts.values():
            values |= {label: np.zeros(n) for label in terms.offsets if label not in values}
        none = np.empty(0, dtype=np.intp)
        return Selection(evaluator, slice(None), none, values, {}, none)

    def frame(self, parts: Collection[str], codes: Mapping[str, IntArray], n: int) -> Frame:
        """`n` rows with some axes at these codes, no offset and no group effect."""
        frame = self.model.blueprint.assemble(
            self._selection(codes, n), parts, responses=False, random=(), training=False
        )
        return replace(frame, offsets={})

    def training_codes(self, rows: Model) -> dict[str, IntArray]:
        """The codes of a model's training rows, on each axis that can be read from them."""
        factors = factor_levels(self.model)
        own = {names[0]: label for label, names in self.sources.items() if label in factors}
        codes: dict[str, IntArray] = {}
        for name in self.names(list(self.sources)):
            if self.axes[name].kind != "unit":
                value = training_value(rows, own.get(name, quoted(name)), self.model)
                codes |= {} if value is None else {name: self.axes[name].codes(value)}
        return codes


@dataclass(frozen=True, eq=False)
class Cells:
    """Every combination of some axes' levels, with the last changing fastest."""

    axes: Mapping[str, Axis]

    @classmethod
    def of(cls, axes: Mapping[str, Axis], names: Names, term: str) -> Cells:
        """Those of a term, if they are not too many."""
        cells = cls({name: axes[name] for name in names})
        if len(names) > MAX_ORDER:
            raise ArgumentError(f"{term} has more than the {MAX_ORDER} variables a table can show.")
        if len(cells) > MAX_CELLS:
            raise ArgumentError(
                f"{term} has {len(cells):,} cells, and a table can show {MAX_CELLS:,}. Give fewer "
                "values with at=, or merge levels."
            )
        return cells

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """Each axis's length."""
        return tuple(map(len, self.axes.values()))

    @property
    def codes(self) -> dict[str, IntArray]:
        """Each cell's place on each axis."""
        places = np.indices(self.shape).reshape(len(self.axes), len(self))
        return dict(zip(self.axes, places, strict=True))

    @property
    def labels(self) -> list[str]:
        """Each cell's levels, joined by colons."""
        cells = itertools.product(*(axis.labels for axis in self.axes.values()))
        return [":".join(filter(None, cell)) for cell in cells]

    def contrasts(self, claimed: set[frozenset[str]]) -> Any:
        """The matrix that takes values on the cells to what the term adds to the earlier terms.

        This is Möbius inversion. `claimed` holds the sets of axes that those terms have rated.
        """
        units = {name for name, axis in self.axes.items() if axis.kind == "unit"}
        own = [s for s in _subsets(self.axes) if s and s >= units and s not in claimed]
        claimed.update(own)
        codes = self.codes
        n = len(self)
        matrix = sparse.csr_array((n, n))
        for inner in _subsets(self.axes):
            if sign := sum((-1) ** len(outer - inner) for outer in own if inner <= outer):
                at = [codes[x] if x in inner else np.full(n, self.axes[x].base) for x in codes]
                places = np.arange(n), np.ravel_multi_index(at, self.shape)
                matrix += sparse.csr_array((np.full(n, float(sign)), places), shape=(n, n))
        matrix.eliminate_zeros()
        return matrix

    def totals(self, codes: Mapping[str, IntArray], amounts: Array) -> Array:
        """The rows' amounts in each cell; NaN if their codes are not known."""
        names = [name for name, axis in self.axes.items() if axis.kind != "unit"]
        if not set(names) <= set(codes):
            return np.full(len(self), np.nan)
        places = np.zeros(len(amounts), dtype=np.intp)
        known = np.ones(len(amounts), dtype=bool)
        for name in names:
            places = places * len(self.axes[name]) + codes[name]
            known &= codes[name] >= 0
        shape = [len(axis) if name in names else 1 for name, axis in self.axes.items()]
        sums = np.bincount(places[known], amounts[known], math.prod(shape)).reshape(shape)
        return np.broadcast_to(sums, self.shape).astype(float).ravel()


def _subsets(names: Collection[str]) -> Iterator[frozenset[str]]:
    for size in range(len(names) + 1):
        yield from map(frozenset, itertools.combinations(names, size))


def row_exposures(model: Model, block: Block) -> Array:
    """Each row's weight, times the exponential of its offset under a log link."""
    name = model.mean_name
    offset = block.offsets.get(name, 0.0) if model.family.links[name] == "log" else 0.0
    return np.asarray(block.frequencies * block.rows.prior * np.exp(offset))


def exposure_totals(
    grids: Sequence[Grid],
    rows: Model,
    tables: Sequence[Cells],
    amounts: Array | None = None,
    groups: Mapping[str, IntArray] | None = None,
) -> list[Array]:
    """In each table's cells, the exposure of a model's training rows, or any `amounts` of them.

    `groups` are the rows' codes on any axes that no grid has.
    A fit in chunks has it for its factors, in one pass. What cannot be known is NaN.
    """
    training = rows.training
    if training is None:
        return [np.full(len(cells), np.nan) for cells in tables]
    if training.frame is not None:
        codes = {name: x for grid in grids for name, x in grid.training_codes(rows).items()}
        codes = {**(groups or {}), **codes}
        amounts = row_exposures(rows, training.block) if amounts is None else amounts
        return [cells.totals(codes, amounts) for cells in tables]
    own = next(grid for grid in grids if grid.model is rows)
    levels = {x: found for x, found in rows.blueprint.levels.items() if x in own.sources}
    axes = {label: (own.sources[label][0], own.axes[own.sources[label][0]]) for label in levels}
    bare = replace(rows, training=None)  # this goes to any workers

    def sums(block: Block) -> list[Array]:
        codes = {
            name: axis.codes(Factor(block.factors[label], levels[label]))
            for label, (name, axis) in axes.items()
        }
        return [cells.totals(codes, row_exposures(bare, block)) for cells in tables]

    return training.source.total(sums)


def based(
    grids: Sequence[Grid], rows: Model, base: Any, amounts: Array | None = None
) -> list[Grid]:
    """Grids that share their axes, with the bases that the argument `base` asks for."""
    axes = dict(grids[0].axes)
    free = [name for name, axis in axes.items() if axis.kind != "unit"]
    if isinstance(base, Mapping):
        names = {x: x for x in free}
        for grid in grids:
            names |= {x: s[0] for x, s in grid.sources.items() if len(s) == 1 and s[0] in free}
        for key, level in base.items():
            name = names[choice("A key of base", key, names)]
            axes[name] = axes[name].based_at(key, level)
    elif base is not None:
        choice("base, if it is not a dict of levels,", base, ("exposure",))
        if rows.training is None:
            raise DataError('base="exposure" needs the training rows, which this model lacks.')
        totals = exposure_totals(grids, rows, [Cells({x: axes[x]}) for x in free], amounts)
        for name, total in zip(free, totals, strict=True):
            if not np.isnan(total).any():
                axes[name] = replace(axes[name], base=int(total.argmax()))
    return [replace(grid, axes=axes) for grid in grids]


def read_at(at: Any, columns: Collection[str]) -> Mapping[str, Any]:
    """The argument `at`, whose keys are among the numeric `columns` that are rated by value."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise ArgumentError(f"at must be a dict from a column to its values, not {at!r}.")
    if at and not columns:
        raise ArgumentError(
            "at is for numbers that are rated over their values, and there are none."
        )
    return {choice("A key of at", key, columns): values for key, values in at.items()}
