"""The random effects' design A = Z Lambda, and the curvature H = I + A'WA (Bates et al., 2015).

The vector u holds the effects of the blocks with several levels, in the order of elimination,
and then a dense border: those of the blocks with one level, which are smooths.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._matrix import Coded, DesignMatrix, RandomBlock
from cplm_py._types import Array, IntArray
from cplm_py.engines.likelihood import consecutive
from cplm_py.engines.mixed.elimination import plan_elimination
from cplm_py.engines.mixed.sparse_cholesky import (
    Cholesky,
    factorise,
    invert_root,
    solve_root,
    upper_root,
)


@dataclass(frozen=True, eq=False)
class Curvature:
    """H, factored. Its grouped part is K, and B joins that to the border."""

    grouped: Cholesky
    coupling: Array  # K^-1 B
    root: Array  # of the border's Schur complement

    @property
    def log_determinant(self) -> float:
        """log det H."""
        return self.grouped.log_determinant + 2 * float(np.log(np.diag(self.root)).sum())

    def solve(self, right: Array) -> Array:
        """H^-1 times a vector or a matrix."""
        split = len(self.coupling)
        if not len(self.root):
            return self.grouped.solve(right)
        reduced = solve_root(self.root, right[split:] - self.coupling.T @ right[:split], True)
        border = solve_root(self.root, reduced)
        return np.concatenate([self.grouped.solve(right[:split]) - self.coupling @ border, border])

    def quadratic(self, rows: Any) -> Array:
        """a' H^-1 a for each row a of a sparse array."""
        grouped = rows[:, : len(self.coupling)]
        border = rows[:, len(self.coupling) :].toarray()
        reduced = solve_root(self.root, (border - grouped @ self.coupling).T, True)
        return np.asarray(self.grouped.quadratic(grouped) + (reduced**2).sum(axis=0))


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
    if i == j:
        return _Cells(i, j, a.codes, (np.arange(a.n_levels),) * 2)
    keys, codes = np.unique(a.codes.astype(np.int64) * b.n_levels + b.codes, return_inverse=True)
    return _Cells(i, j, codes, (keys // b.n_levels, keys % b.n_levels))


class Layout:
    """Where each effect stands in u, and each product of two in H. It depends only on the codes.

    `flat` names the blocks whose effects have no prior, as the coefficients have none in REML.
    """

    def __init__(self, blocks: Sequence[RandomBlock], flat: Sequence[int] = ()) -> None:
        self.codes = [block.codes for block in blocks]
        self.shapes = [(block.values.shape[1], block.n_levels) for block in blocks]
        self.grouped = [i for i, block in enumerate(blocks) if block.n_levels > 1]
        self.border = [i for i, block in enumerate(blocks) if block.n_levels == 1]
        order = self.grouped + self.border
        spans = dict(zip(order, consecutive(math.prod(self.shapes[i]) for i in order), strict=True))
        self.size = spans[order[-1]].stop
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
        rows, columns = (
            np.concatenate([np.empty(0, int), *(p[k] for p in products)]) for k in (3, 4)
        )
        self.plan = plan_elimination(self.split, rows, columns)
        places = np.concatenate([self.plan.places, np.arange(self.split, self.size)])
        #: By block, (effects, levels): the places in u.
        self.places = [places[x] for x in nodes]
        #: Each pair of blocks' cells, an effect of either block, and the cells' slots in K.
        self.products = [
            (c, e, f, self.plan.slots(places[a], places[b])) for c, e, f, a, b in products
        ]
        self.diagonal = self.plan.slots(np.arange(self.split), np.arange(self.split))
        #: The prior precision of each element of u.
        self.precision = np.ones(self.size)
        for i in flat:
            self.precision[self.places[i]] = 0.0

    @property
    def single_factor(self) -> bool:
        """Whether every block has the same levels, and more than one."""
        return not self.border and all(np.array_equal(x, self.codes[0]) for x in self.codes[1:])

    def in_border(self, block: int) -> slice:
        """A border block's place within the border."""
        first = int(self.places[block][0, 0]) - self.split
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


class Loadings:
    """The matrix A, as one (effects, rows) array for each block."""

    def __init__(self, layout: Layout, columns: Sequence[Array]) -> None:
        self.layout = layout
        self.columns = list(columns)
        self.border = np.vstack([columns[0][:0], *(columns[i] for i in layout.border)])
        for i in layout.border:  # views, so that a smooth's columns are held once
            self.columns[i] = self.border[layout.in_border(i)]

    def times(self, u: Array) -> Array:
        """A u."""
        layout = self.layout
        pieces = [layout.combine(i, x, u[layout.places[i]]) for i, x in enumerate(self.columns)]
        return np.asarray(sum(pieces[1:], pieces[0]))

    def transposed_times(self, values: Array) -> Array:
        """A' values."""
        product = np.empty(self.layout.size)
        for i, x in enumerate(self.columns):
            product[self.layout.places[i]] = self.layout.level_sums(i, x, values)
        return product

    def cross(self, weights: Array, x: DesignMatrix | None) -> Array:
        """A' diag(weights) X, where None is a column of ones."""
        if x is None:
            return self.transposed_times(weights)[:, None]
        product = self._grouped_cross(weights, x)
        if not len(self.border):
            return product
        return np.vstack([product, x.cross(weights, DesignMatrix.from_array(self.border.T)).T])

    def _grouped_cross(self, weights: Array, x: DesignMatrix) -> Array:
        layout = self.layout
        product = np.empty((layout.split, x.width))
        for i in layout.grouped if x.width else ():
            for places, column in zip(layout.places[i], self.columns[i], strict=True):
                product[places] = x.cross(weights * column, layout.indicators[i]).T
        return product

    def curvature(self, weights: Array) -> Curvature | None:
        """H for these weights, or None unless it is positive definite."""
        layout = self.layout
        plan = self.layout.plan
        values = np.zeros(plan.dense_start + plan.n_dense**2)
        weighted = {i: self.columns[i] * weights for i in layout.grouped}
        for cells, e, f, slots in layout.products:
            product = weighted[cells.first][e] * self.columns[cells.second][f]
            values[slots] = np.bincount(cells.codes, product, len(slots))
        values[layout.diagonal] += layout.precision[: layout.split]
        if (grouped := factorise(plan, values)) is None:
            return None
        if not len(self.border):
            return Curvature(grouped, np.empty((layout.split, 0)), np.empty((0, 0)))
        joint = self._grouped_cross(weights, DesignMatrix.from_array(self.border.T))
        coupling = grouped.solve(joint)
        inner = self.border * weights @ self.border.T + np.diag(layout.precision[layout.split :])
        root = upper_root(inner - joint.T @ coupling)
        return None if root is None else Curvature(grouped, coupling, root)

    def solved_rows(self, curvature: Curvature) -> list[Array]:
        """For each row a of A, the elements of H^-1 a at the row's own effects: shaped as A."""
        layout = self.layout
        inverse = curvature.grouped.selected_inverse(layout.plan)
        solved = [np.zeros(x.shape) for x in self.columns]
        for cells, e, f, slots in layout.products:
            element = inverse[slots].take(cells.codes)
            solved[cells.first][e] += element * self.columns[cells.second][f]
            if (cells.first, e) != (cells.second, f):
                solved[cells.second][f] += element * self.columns[cells.first][e]
        if not len(self.border):
            return solved
        couplings = [
            (i, e, curvature.coupling[places].T)
            for i in layout.grouped
            for e, places in enumerate(layout.places[i])
        ]
        reduced = self.border.copy()
        for i, e, coupling in couplings:
            reduced -= layout.on_rows(i, coupling) * self.columns[i][e]
        border = invert_root(curvature.root) @ reduced
        for i, e, coupling in couplings:
            solved[i][e] -= layout.combine(i, border, coupling)
        for i in layout.border:
            solved[i] = border[layout.in_border(i)]
        return solved


def level_covariances(layout: Layout, curvature: Curvature) -> list[Array]:
    """By block, each level's diagonal block of H^-1, as (levels, effects, effects)."""
    inverse = curvature.grouped.selected_inverse(layout.plan)
    border = invert_root(curvature.root)
    found = []
    for i, places in enumerate(layout.places):
        if i in layout.border:
            found.append(border[None, layout.in_border(i), layout.in_border(i)])
            continue
        rows, columns = np.broadcast_arrays(places.T[:, :, None], places.T[:, None, :])
        grouped = inverse[layout.plan.slots(rows.ravel(), columns.ravel())].reshape(rows.shape)
        coupling = curvature.coupling[places.T]
        found.append(grouped + coupling @ border @ coupling.transpose(0, 2, 1))
    return found
