"""The effects' design A = Z Lambda, their prior Q, and the curvature H (Bates et al., 2015).

Each block adds to one predictor, so A has a part A_j for each, and H = Q + sum of A_j' W_jk A_k.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, IntArray
from cplm_py.engines.mixed.layout import Layout
from cplm_py.engines.mixed.sparse_cholesky import (
    Cholesky,
    factorise,
    invert_root,
    solve_root,
    upper_root,
)
from cplm_py.engines.mixed.structures import Precision
from cplm_py.families.jet import Pair

#: A value for each row, by predictor.
ByPredictor = dict[int, Array]
#: The same by two predictors, the lower first. A pair that is left out is zero.
ByPair = dict[Pair, Array]


def pair(j: int, k: int) -> Pair:
    """The key of two predictors."""
    return (j, k) if j <= k else (k, j)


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


class Inverse:
    """The elements of H^-1 at which H itself has entries."""

    def __init__(self, layout: Layout, curvature: Curvature) -> None:
        self.layout = layout
        self.coupling = curvature.coupling
        self.grouped = curvature.grouped.selected_inverse(layout.plan)  # of K, by slot
        self.border = invert_root(curvature.root)

    def at(self, a: IntArray, b: IntArray, slots: IntArray | None = None) -> Array:
        """Those at these places in u, which are all in one block."""
        split = self.layout.split
        if a.size and a[0] >= split:
            return np.asarray(self.border[a - split, b - split])
        own = self.grouped[self.layout.plan.slots(a, b) if slots is None else slots]
        if not len(self.border):
            return np.asarray(own)
        return np.asarray(
            own + np.einsum("ij,ij->i", self.coupling[a] @ self.border, self.coupling[b])
        )

    def by_level(self, block: int) -> Array:
        """Each level's diagonal block, as (levels, effects, effects)."""
        places = self.layout.places[block].T
        rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
        return self.at(rows.ravel(), columns.ravel()).reshape(rows.shape)


class Loadings:
    """A, as one (effects, rows) array for each block, and the precisions that are not I."""

    def __init__(
        self,
        layout: Layout,
        columns: Sequence[Array],
        precisions: Mapping[int, Precision] | None = None,
    ) -> None:
        self.layout = layout
        self.columns = list(columns)
        self.precisions = precisions or {}
        #: By predictor, its blocks' columns in the border.
        self.borders: ByPredictor = {}
        for k, span in layout.border_spans.items():
            own = [i for i in layout.border if layout.owners[i] == k]
            self.borders[k] = np.vstack([columns[i] for i in own])
            for i in own:  # views, so that a smooth's columns are held once
                self.columns[i] = self.borders[k][layout.in_border(i, span.start)]

    def prior_times(self, u: Array) -> Array:
        """Q u."""
        product = self.layout.precision * u
        for i, precision in self.precisions.items():
            places, pattern, _ = self.layout.structured[i]
            product[places] = pattern.times(precision.entries, u[places])
        return np.asarray(product)

    def times(self, u: Array) -> ByPredictor:
        """A_j u, for each predictor that has effects."""
        layout = self.layout
        sums: ByPredictor = {}
        for i, (k, x) in enumerate(zip(layout.owners, self.columns, strict=True)):
            piece = layout.combine(i, x, u[layout.places[i]])
            sums[k] = sums[k] + piece if k in sums else piece
        return sums

    def transposed_times(self, values: Mapping[int, Array]) -> Array:
        """The sum of A_j' values[j]."""
        layout = self.layout
        product = np.zeros(layout.size)
        for i, (k, x) in enumerate(zip(layout.owners, self.columns, strict=True)):
            if k in values:
                product[layout.places[i]] = layout.level_sums(i, x, values[k])
        return product

    def cross(self, weights: Mapping[int, Array], x: DesignMatrix | None) -> Array:
        """The sum of A_j' diag(weights[j]) X, where None is a column of ones."""
        if x is None:
            return self.transposed_times(weights)[:, None]
        border = np.zeros((self.layout.size - self.layout.split, x.width))
        for k, span in self.layout.border_spans.items():
            if k in weights:
                border[span] = x.cross(weights[k], DesignMatrix.from_array(self.borders[k].T)).T
        product = self._grouped_cross(weights, x)
        return np.vstack([product, border]) if len(border) else product

    def _grouped_cross(self, weights: Mapping[int, Array], x: DesignMatrix) -> Array:
        layout = self.layout
        product = np.zeros((layout.split, x.width))
        for i in layout.grouped if x.width else ():
            if (own := weights.get(layout.owners[i])) is not None:
                for places, column in zip(layout.places[i], self.columns[i], strict=True):
                    product[places] = x.cross(own * column, layout.indicators[i]).T
        return product

    def against(self, weights: Mapping[Pair, Array], k: int) -> ByPredictor:
        """The weights that join predictor k to each that has effects."""
        return {j: weights[pair(j, k)] for j in self.layout.moving if pair(j, k) in weights}

    def _grouped_part(self, weights: ByPair) -> Cholesky | None:
        layout = self.layout
        values = np.zeros(layout.plan.dense_start + layout.plan.n_dense**2)
        weighted: dict[tuple[int, int], Array] = {}
        for cells, e, f, slots in layout.products:
            i = cells.first
            k = layout.owners[cells.second]
            if (own := weights.get(pair(layout.owners[i], k))) is not None:
                if (i, k) not in weighted:
                    weighted[i, k] = self.columns[i] * own
                product = weighted[i, k][e] * self.columns[cells.second][f]
                values[slots] = np.bincount(cells.codes, product, len(slots))
        values[layout.diagonal] += layout.precision[: layout.split]
        for i, precision in self.precisions.items():
            if i in layout.grouped:
                values[layout.structured[i].slots] += precision.entries
        return factorise(layout.plan, values)

    def curvature(self, weights: ByPair) -> Curvature | None:
        """H for these weights, or None unless it is positive definite."""
        layout = self.layout
        if (grouped := self._grouped_part(weights)) is None:
            return None
        if not layout.border:
            return Curvature(grouped, np.empty((layout.split, 0)), np.empty((0, 0)))
        inner = np.diag(layout.precision[layout.split :])  # only its upper triangle is read
        joint = np.empty((layout.split, len(inner)))
        for k, span in layout.border_spans.items():
            own = self.against(weights, k)
            joint[:, span] = self._grouped_cross(own, DesignMatrix.from_array(self.borders[k].T))
            for j, other in layout.border_spans.items():
                if j in own and other.start <= span.start:
                    inner[other, span] += self.borders[j] * own[j] @ self.borders[k].T
        for i, precision in self.precisions.items():
            if i in layout.border:
                span = layout.in_border(i)
                inner[span, span][layout.structured[i].pattern] += precision.entries
        coupling = grouped.solve(joint)
        root = upper_root(inner - joint.T @ coupling)
        return None if root is None else Curvature(grouped, coupling, root)

    def solved_rows(self, inverse: Inverse) -> dict[int, list[Array]]:
        """For each row a of each A_k, the elements of H^-1 a at the row's effects: shaped as A."""
        layout = self.layout
        owners = layout.owners
        solved = {k: [np.zeros(x.shape) for x in self.columns] for k in layout.moving}
        for cells, e, f, slots in layout.products:
            i = cells.first
            j = cells.second
            element = inverse.grouped[slots].take(cells.codes)
            solved[owners[j]][i][e] += element * self.columns[j][f]
            if (i, e) != (j, f):
                solved[owners[i]][j][f] += element * self.columns[i][e]
        couplings = [
            (i, e, inverse.coupling[places].T)
            for i in (layout.grouped if layout.border else ())
            for e, places in enumerate(layout.places[i])
        ]
        for k in layout.moving if layout.border else ():
            reduced = np.zeros((len(inverse.border), len(layout.codes[0])))
            if k in self.borders:
                reduced[layout.border_spans[k]] = self.borders[k]
            for i, e, coupling in couplings:
                if owners[i] == k:
                    reduced -= layout.on_rows(i, coupling) * self.columns[i][e]
            border = inverse.border @ reduced
            for i, e, coupling in couplings:
                solved[k][i][e] -= layout.combine(i, border, coupling)
            for i in layout.border:
                solved[k][i] = border[layout.in_border(i)]
        return solved
