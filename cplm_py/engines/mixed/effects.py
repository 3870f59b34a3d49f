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
    information: Array | None = None  # that complement without the border's own prior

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
        #: The multiple of each of the border's columns.
        self.multiples = np.concatenate([np.empty(0), *(columns[i][:, 0] for i in layout.border)])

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
        border = self.multiples * u[layout.split :]
        sums = {k: layout.borders[k].times(border[at]) for k, at in layout.border_spans.items()}
        for i in layout.grouped:
            k = layout.owners[i]
            piece = layout.combine(i, self.columns[i], u[layout.places[i]])
            sums[k] = sums[k] + piece if k in sums else piece
        return sums

    def transposed_times(self, values: Mapping[int, Array]) -> Array:
        """The sum of A_j' values[j]."""
        layout = self.layout
        product = np.zeros(layout.size)
        for i in layout.grouped:
            if (k := layout.owners[i]) in values:
                product[layout.places[i]] = layout.level_sums(i, self.columns[i], values[k])
        for k, span in layout.border_spans.items():
            if k in values:
                sums = layout.borders[k].transposed_times(values[k])
                product[layout.split :][span] = self.multiples[span] * sums
        return product

    def cross(self, weights: Mapping[int, Array], x: DesignMatrix | None) -> Array:
        """The sum of A_j' diag(weights[j]) X, where None is a column of ones."""
        if x is None:
            return self.transposed_times(weights)[:, None]
        border = np.zeros((len(self.multiples), x.width))
        for k, span in self.layout.border_spans.items():
            if k in weights and x.width:
                border[span] = self.layout.borders[k].cross(weights[k], x)
        product = self._grouped_cross(weights, x)
        return np.vstack([product, self.multiples[:, None] * border]) if len(border) else product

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
        cross = np.zeros((len(self.multiples),) * 2)
        joint = np.empty((layout.split, len(cross)))
        for k, span in layout.border_spans.items():
            own = self.against(weights, k)
            joint[:, span] = self._grouped_cross(own, layout.borders[k]) * self.multiples[span]
            for j, other in layout.border_spans.items():
                if j in own and other.start <= span.start:
                    cross[other, span] = layout.borders[j].cross(own[j], layout.borders[k])
                    cross[span, other] = cross[other, span].T
        coupling = grouped.solve(joint)
        information = cross * np.outer(self.multiples, self.multiples) - joint.T @ coupling
        inner = information + np.diag(layout.precision[layout.split :])
        for i, precision in self.precisions.items():
            if i in layout.border:  # only the upper triangle is read
                span = layout.in_border(i)
                inner[span, span][layout.structured[i].pattern] += precision.entries
        root = upper_root(inner)
        return None if root is None else Curvature(grouped, coupling, root, information)

    def solved_rows(self, inverse: Inverse) -> tuple[dict[int, list[Array]], ByPair]:
        """For each row a of each A_k, the elements of H^-1 a at the row's grouped effects, shaped
        as A; and what its elements in the border add to each a_j' H^-1 a_k.
        """
        layout = self.layout
        owners = layout.owners
        solved = {k: [np.zeros(x.shape) for x in self.columns] for k in layout.moving}
        across = -inverse.coupling @ inverse.border  # H^-1 between the groups and the border
        for cells, e, f, slots in layout.products:
            i = cells.first
            j = cells.second
            element = inverse.grouped[slots]
            if layout.border:
                a = across[layout.places[i][e, cells.levels[0]]]
                b = inverse.coupling[layout.places[j][f, cells.levels[1]]]
                element = element - np.einsum("ij,ij->i", a, b)
            element = element.take(cells.codes)
            solved[owners[j]][i][e] += element * self.columns[j][f]
            if (i, e) != (j, f):
                solved[owners[i]][j][f] += element * self.columns[i][e]
        middle = inverse.border * np.outer(self.multiples, self.multiples)
        added: ByPair = {}
        for j, span in layout.border_spans.items():
            x = layout.borders[j]
            for k, other in layout.border_spans.items():
                if j <= k:
                    added[j, k] = x.row_products(middle[span, other], layout.borders[k])
            for i in layout.grouped:
                for e, places in enumerate(layout.places[i]):
                    dots = x.row_dots(across[places, span] * self.multiples[span], layout.codes[i])
                    solved[j][i][e] += dots
                    if j <= (k := owners[i]):
                        added[j, k] = added.get((j, k), 0.0) + dots * self.columns[i][e]
        return solved, added
