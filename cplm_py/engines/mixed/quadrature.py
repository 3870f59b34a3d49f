"""Adaptive Gauss-Hermite quadrature for one grouping factor (Liu and Pierce, 1994).

Each level's nodes are its mode plus C x, where C C' is the inverse of its block of H, which holds
its effects in every predictor. The derivatives follow the nodes as the mode and H move, so they are
those of the quadrature itself.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import special

from cplm_py._types import Array
from cplm_py.engines.likelihood import consecutive
from cplm_py.engines.mixed.conditional_mode import changed
from cplm_py.engines.mixed.effects import pair
from cplm_py.engines.mixed.joint import AtMode, Integral


def hermite_grid(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """Points, and the logarithms of their weights, for a mean under the standard normal."""
    points, weights = special.roots_hermitenorm(nodes)
    cells = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
    return points[cells], np.log(weights / weights.sum())[cells].sum(axis=1)


class _Levels:
    """The blocks' effects side by side, as those of one block."""

    def __init__(self, point: AtMode) -> None:
        self.point = point
        self.layout = point.layout
        self.a = np.vstack(point.loadings.columns)
        self.owners = np.repeat(self.layout.owners, [len(x) for x in point.loadings.columns])
        #: By predictor, the places of its effects.
        self.own = {k: np.flatnonzero(self.owners == k) for k in self.layout.moving}

    def sums(self, columns: Array, weights: dict[int, Array]) -> Array:
        """(effects, levels): each effect's column times its predictor's weights, summed."""
        sums = np.zeros((len(columns), self.layout.shapes[0][1]))
        for k, own in self.own.items():
            if k in weights:
                sums[own] = self.layout.level_sums(0, columns[own], weights[k])
        return sums

    def added(self, k: int, effects: Array) -> Array:
        """What (effects, levels) add to predictor k."""
        return self.layout.combine(0, self.a[self.own[k]], effects[self.own[k]])

    def roots(self) -> Array:
        """Each level's C, upper triangular, as (levels, effects, effects)."""
        weights = self.point.weight_pairs
        blocks = [
            self.sums(
                self.a, {j: column * weights[pair(j, k)] for j in self.own if pair(j, k) in weights}
            )
            for k, column in zip(self.owners.tolist(), self.a, strict=True)
        ]
        lower = np.linalg.cholesky(np.array(blocks).T + np.eye(len(self.a)))
        return np.asarray(np.linalg.inv(lower), dtype=float).transpose(0, 2, 1)

    def solved(self, roots: Array, in_roots: Array) -> dict[int, Array]:
        """M a, with the derivative in C carried back through Cholesky's factor (Murray, 2016)."""
        width = len(self.a)
        lower = np.tril(in_roots.transpose(0, 2, 1) @ roots)
        inner = np.eye(width) + lower + np.tril(lower, -1).transpose(0, 2, 1)
        effective = roots @ inner @ roots.transpose(0, 2, 1)
        return {
            k: np.array([self.added(k, effective[:, e].T) for e in range(width)]) for k in self.own
        }


def integrate(point: AtMode) -> Integral:
    """The quadrature at one x."""
    layout = point.layout
    model = point.model
    marginal = point.marginal
    levels = _Levels(point)
    z = np.vstack(marginal.columns)
    places = np.vstack(layout.places)
    orders = marginal.orders(1)
    mode = point.mode.u[places]
    roots = levels.roots()
    ones = np.ones((1, model.n_rows))
    centre = model.apply(model.kernel, point.eta, orders)

    # Sums over the nodes, each weighted by its share of the integral relative to Laplace's.
    mass = np.zeros(mode.shape[1])
    slopes = {k: np.zeros(model.n_rows) for k in centre.gradient}
    pull = np.zeros(mode.shape)
    spread = np.zeros(roots.shape)
    direct = np.zeros(roots.shape)
    for x, log_weight in zip(*hermite_grid(marginal.nodes, len(z)), strict=True):
        step = (roots @ x).T
        u = mode + step
        moved = {k: point.eta[k] + levels.added(k, step) for k in layout.moving}
        rows = model.apply(model.kernel, changed(point.eta, moved), orders)
        gain = layout.level_sums(0, ones, rows.value - centre.value)[0]
        gain -= (u**2 - mode**2).sum(axis=0) / 2
        share = np.nan_to_num(np.exp(gain + x @ x / 2 + log_weight), posinf=np.inf)
        on_rows = layout.on_rows(0, share)
        # A node outside the link's range has no mass.
        weighted = {k: np.where(on_rows > 0, on_rows * g, 0.0) for k, g in rows.gradient.items()}
        for k, part in weighted.items():
            slopes[k] += part
        in_u = levels.sums(levels.a, weighted) - share * u
        mass = mass + share
        pull = pull + in_u
        spread = spread + in_u.T[:, :, None] * x
        direct += levels.sums(z, weighted).T[:, :, None] * u.T[:, None, :]

    total = layout.on_rows(0, mass)
    in_mode = np.zeros(layout.size)
    in_mode[places] = pull / mass
    summed = (direct / mass[:, None, None]).sum(axis=0)
    solved = levels.solved(roots, spread / mass[:, None, None])
    spans = consecutive(map(len, point.factors))
    return Integral(
        point.laplace_value + float(np.log(mass).sum()),
        {
            k: g - centre.gradient.get(k, 0.0) + slopes.get(k, 0.0) / total
            for k, g in point.rows.gradient.items()
        },
        [summed[span, span] for span in spans],
        in_mode,
        {k: [x[span] for span in spans] for k, x in solved.items()},
    )
