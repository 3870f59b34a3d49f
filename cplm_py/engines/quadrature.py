"""Adaptive Gauss-Hermite quadrature for one grouping factor (Liu and Pierce, 1994).

Each level's nodes are its mode plus C x, where C C' is the inverse of its block of H. The gradient
follows the nodes as the mode and H move, so it is that of the quadrature itself.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
from scipy import special

from cplm_py._types import Array
from cplm_py.engines.laplace import Integral, Laplace
from cplm_py.engines.likelihood import consecutive


def hermite_grid(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """Points, and the logarithms of their weights, for a mean under the standard normal."""
    points, weights = special.roots_hermitenorm(nodes)
    cells = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
    return points[cells], np.log(weights / weights.sum())[cells].sum(axis=1)


class Quadrature(Laplace):
    """The quadrature at one x. Every block must have the same codes."""

    @cached_property
    def value(self) -> float:
        return self.integral.value

    def _sums(self, columns: Array, weights: Array) -> Array:
        return self.layout.level_sums(0, columns, weights)

    def _roots(self, a: Array) -> Array:
        """Each level's C, upper triangular, as (levels, effects, effects)."""
        blocks = np.array([self._sums(a, column * self.weights) for column in a]).T
        lower = np.linalg.cholesky(blocks + np.eye(len(a)))
        return np.asarray(np.linalg.inv(lower), dtype=float).transpose(0, 2, 1)

    @cached_property
    def integral(self) -> Integral:
        layout, model, marginal = self.layout, self.model, self.marginal
        a, z = np.vstack(self.loadings.columns), np.vstack(marginal.columns)
        places, orders = np.vstack(layout.places), marginal.orders(1)
        mode, roots, ones = self.mode.u[places], self._roots(a), np.ones((1, a.shape[1]))
        centre = model.apply(model.family.kernel, self.eta, orders)

        # Sums over the nodes, each weighted by its share of the integral relative to Laplace's.
        mass, slopes = np.zeros(mode.shape[1]), {k: np.zeros(a.shape[1]) for k in centre.gradient}
        pull, spread, direct = np.zeros(mode.shape), np.zeros(roots.shape), np.zeros(roots.shape)
        for x, log_weight in zip(*hermite_grid(marginal.nodes, len(a)), strict=True):
            step = (roots @ x).T
            u, mean = mode + step, self.mode.mean + layout.combine(0, a, step)
            rows = model.apply(model.family.kernel, [mean, *self.eta[1:]], orders)
            gain = self._sums(ones, rows.value - centre.value)[0] - (u**2 - mode**2).sum(axis=0) / 2
            share = np.nan_to_num(np.exp(gain + x @ x / 2 + log_weight), posinf=np.inf)
            on_rows = layout.on_rows(0, share)
            # A node outside the link's range has no mass.
            weighted = {
                k: np.where(on_rows > 0, on_rows * g, 0.0) for k, g in rows.gradient.items()
            }
            for k, part in weighted.items():
                slopes[k] += part
            in_u = self._sums(a, weighted[0]) - share * u
            mass, pull, spread = mass + share, pull + in_u, spread + in_u.T[:, :, None] * x
            direct += self._sums(z, weighted[0]).T[:, :, None] * u.T[:, None, :]

        total = layout.on_rows(0, mass)
        in_mode = np.zeros(layout.size)
        in_mode[places] = pull / mass
        summed = (direct / mass[:, None, None]).sum(axis=0)
        solved = self._solved(a, roots, spread / mass[:, None, None])
        spans = consecutive(map(len, self.factors))
        penalty = self.mode.u @ self.mode.u + self.curvature.log_determinant
        return Integral(
            float(self.rows.value.sum() - penalty / 2 + np.log(mass).sum()),
            {
                k: g - centre.gradient.get(k, 0.0) + slopes.get(k, 0.0) / total
                for k, g in self.rows.gradient.items()
            },
            [summed[span, span] for span in spans],
            in_mode,
            [solved[span] for span in spans],
        )

    def _solved(self, a: Array, roots: Array, in_roots: Array) -> Array:
        """M a, with the derivative in C carried back through Cholesky's factor (Murray, 2016)."""
        lower = np.tril(in_roots.transpose(0, 2, 1) @ roots)
        inner = np.eye(len(a)) + lower + np.tril(lower, -1).transpose(0, 2, 1)
        effective = roots @ inner @ roots.transpose(0, 2, 1)
        return np.array([self.layout.combine(0, a, effective[:, e].T) for e in range(len(a))])
