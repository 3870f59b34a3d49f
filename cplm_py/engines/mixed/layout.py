"""Where each random effect stands in the vector u, and each product of two in the curvature H.

u holds the effects of the blocks with several levels, in the order of elimination, and then a
dense border: those of the blocks with one level, which are smooths.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cplm_py._matrix import Coded, DesignMatrix, RandomBlock
from cplm_py._types import Array, IntArray
from cplm_py.engines.likelihood import consecutive
from cplm_py.engines.mixed.elimination import plan_elimination
from cplm_py.engines.mixed.structures import CovarianceStructure, Pattern


@dataclass(frozen=True, eq=False)
class _Cells:
    """The pairs of levels that occur in two blocks, which may be the same block."""

    first: int
    second: int
    codes: IntArray  # each row's pair
    levels: tuple[IntArray, IntArray]  # each pair's level in either block


def _cells(blocks: Sequence[RandomBlock], i: int, j: int) -> _Cells:
    a = blocks[i]
    b = blocks[j]
    if i == j or (a.n_levels == b.n_levels and np.array_equal(a.codes, b.codes)):
        return _Cells(i, j, a.codes, (np.arange(a.n_levels),) * 2)
    keys, codes = np.unique(a.codes.astype(np.int64) * b.n_levels + b.codes, return_inverse=True)
    return _Cells(i, j, codes, (keys // b.n_levels, keys % b.n_levels))


class Structured(NamedTuple):
    """A block whose precision is not the identity."""

    places: IntArray  # of its elements in u
    pattern: Pattern
    slots: IntArray | None  # of the pattern's entries in K; None in the border


def owner_of(block: RandomBlock, predictors: Sequence[str]) -> int:
    """The number of the predictor to which a block adds."""
    return predictors.index(block.part) if block.part else 0


class Layout:
    """It depends only on the codes and the precisions' patterns.

    Blocks beyond the last of `terms` have no prior, as the coefficients have none in REML.
    """

    def __init__(
        self,
        blocks: Sequence[RandomBlock],
        terms: Sequence[CovarianceStructure],
        predictors: Sequence[str],
    ) -> None:
        self.codes = [block.codes for block in blocks]
        self.shapes = [(block.values.shape[1], block.n_levels) for block in blocks]
        #: Each block's predictor, and the predictors that have any.
        self.owners = [owner_of(block, predictors) for block in blocks]
        self.moving = sorted(set(self.owners))
        self.grouped = [i for i, block in enumerate(blocks) if block.n_levels > 1]
        self.border = [i for i, block in enumerate(blocks) if block.n_levels == 1]
        self.border.sort(key=self.owners.__getitem__)
        order = self.grouped + self.border
        spans = dict(zip(order, consecutive(math.prod(self.shapes[i]) for i in order), strict=True))
        self.size = sum(map(math.prod, self.shapes))
        self.split = spans[self.border[0]].start if self.border else self.size
        nodes = [np.arange(self.size)[spans[i]].reshape(x) for i, x in enumerate(self.shapes)]
        cells = [
            _cells(blocks, *ij) for ij in itertools.combinations_with_replacement(self.grouped, 2)
        ]
        products = [
            (c, e, f, nodes[c.first][e, c.levels[0]], nodes[c.second][f, c.levels[1]])
            for c in cells
            for e in range(self.shapes[c.first][0])
            for f in range(e if c.first == c.second else 0, self.shapes[c.second][0])
        ]
        patterns = {i: term.pattern for i, term in enumerate(terms) if term.pattern is not None}
        links = [product[3:] for product in products]
        links += [
            (nodes[i].ravel()[pattern.rows], nodes[i].ravel()[pattern.columns])
            for i, pattern in patterns.items()
            if i in self.grouped
        ]
        rows, columns = (np.concatenate([np.empty(0, int), *(x[k] for x in links)]) for k in (0, 1))
        self.plan = plan_elimination(self.split, rows, columns)
        places = np.concatenate([self.plan.places, np.arange(self.split, self.size)])
        #: By block, (effects, levels): the places in u.
        self.places = [places[x] for x in nodes]
        #: Each pair of blocks' cells, an effect of either block, and the cells' slots in K.
        self.products = [
            (c, e, f, self.plan.slots(places[a], places[b])) for c, e, f, a, b in products
        ]
        self.diagonal = self.plan.slots(np.arange(self.split), np.arange(self.split))
        self.structured = {i: self._structured(i, pattern) for i, pattern in patterns.items()}
        #: The prior precision of each element of u, apart from those of `structured` blocks.
        self.precision = np.ones(self.size)
        for i in (*patterns, *range(len(terms), len(blocks))):
            self.precision[self.places[i]] = 0.0
        #: The grouped elements whose prior variance is 1.
        self.standardised = np.ones(self.split, dtype=bool)
        for i in self.grouped:
            self.standardised[self.places[i]] = blocks[i].structure != "penalised"
        #: By predictor, its blocks' place within the border.
        self.border_spans: dict[int, slice] = {}
        for i in self.border:
            first = self.border_spans.get(self.owners[i], self.in_border(i))
            self.border_spans[self.owners[i]] = slice(first.start, self.in_border(i).stop)

    def _structured(self, block: int, pattern: Pattern) -> Structured:
        places = self.places[block].ravel()
        if block in self.border:
            return Structured(places, pattern, None)
        slots = self.plan.slots(places[pattern.rows], places[pattern.columns])
        return Structured(places, pattern, slots)

    @property
    def single_factor(self) -> bool:
        """Whether every block has the same levels, which are several and independent."""
        if self.border or self.structured or not self.codes:
            return False
        return all(np.array_equal(x, self.codes[0]) for x in self.codes[1:])

    def in_border(self, block: int, origin: int = 0) -> slice:
        """A border block's place within the border, counted from `origin`."""
        first = int(self.places[block][0, 0]) - self.split - origin
        return slice(first, first + self.shapes[block][0])

    def on_rows(self, block: int, per_level: Array) -> Array:
        """Values for (..., levels) as values for (..., rows); one level stays one column."""
        return per_level if block in self.border else per_level.take(self.codes[block], axis=-1)

    def level_sums(self, block: int, columns: Array, weights: Array) -> Array:
        """The weighted sums in each level of (effects, rows), as (effects, levels)."""
        if block in self.border:
            return (columns @ weights)[:, None]
        codes = self.codes[block]
        levels = self.shapes[block][1]
        return np.array([np.bincount(codes, column * weights, levels) for column in columns])

    def combine(self, block: int, columns: Array, effects: Array) -> Array:
        """For each row, its (effects, rows) columns times its level's (effects, levels)."""
        if block in self.border:
            return effects[:, 0] @ columns
        return np.asarray(np.einsum("ei,ei->i", columns, self.on_rows(block, effects)))

    @cached_property
    def indicators(self) -> dict[int, DesignMatrix]:
        """For each grouped block, its levels' indicator columns."""
        return {
            i: DesignMatrix(
                np.empty((0, len(self.codes[i]))),
                np.empty(0, dtype=np.intp),
                (Coded(self.codes[i], sparse.eye_array(self.shapes[i][1], format="csr")),),
                self.shapes[i][1],
            )
            for i in self.grouped
        }
