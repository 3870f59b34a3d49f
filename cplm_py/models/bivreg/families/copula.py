"""Two margins joined by a copula (Panagou, 2020, 22 to 24)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from cplm_py._matrix import row_slices
from cplm_py._types import Array, IntArray, Numbers
from cplm_py.distributions.copulas import COPULAS, Copula
from cplm_py.families.base import Parameter, Predictor, Rows
from cplm_py.families.copulas import dependence_predictor, theta_of
from cplm_py.families.count_laws import Cell, Law
from cplm_py.families.jet import Jet
from cplm_py.families.rectangles import RECTANGLES
from cplm_py.models.bivreg.families.base import Edges, Independent
from cplm_py.models.bivreg.families.margins import reported

#: How near a one-sided copula comes to independence, whose distance enters as a logarithm.
_NEAREST = 1e-11
#: The covariance counts the margins out to this normal score.
_FARTHEST = 7.0
_STENCIL = np.arange(-2, 4)


def _binned_cells(law: Law, edges: IntArray) -> Array:
    """The logs of the probabilities below, in and above each bin, as (3, rows, bins)."""
    grid = law.log_grid(edges[-1])
    beyond = law.cell(np.full(len(law), edges[-1] - 1.0)).above.value
    below = np.logaddexp.accumulate(np.insert(grid, 0, -np.inf, axis=1), axis=1)
    above = np.logaddexp.accumulate(np.column_stack([grid, beyond])[:, ::-1], axis=1)[:, ::-1]
    at = np.logaddexp.reduceat(grid, edges[:-1], axis=1)
    return np.array([below[:, edges[:-1]], at, np.maximum(above[:, edges[1:]], at - 200)])


def _node_weights(law: Law, nodes: Array) -> Array:
    """(rows, nodes): interpolation's weights for the sum over y of a function of P(Y <= y)."""
    size = int(np.nanmax(law.quantile(special.ndtr(_FARTHEST)), initial=0)) + 1
    weights = np.zeros((len(law), len(nodes)))
    for rows in row_slices(len(law), 8 * size):
        through = np.cumsum(np.exp(law.take(rows).log_grid(size)), axis=1)
        scores = special.ndtri(through)
        row, _ = inside = np.nonzero(np.abs(scores) < _FARTHEST)
        left, share = np.divmod((scores[inside] - nodes[0]) / (nodes[1] - nodes[0]), 1)
        for j in _STENCIL:
            lagrange = np.prod([(share - k) / (j - k) for k in _STENCIL if k != j], axis=0)
            np.add.at(weights[rows], (row, left.astype(np.intp) + j), lagrange)
    return weights


@dataclass(frozen=True)
class CopulaPair(Independent):
    """The last predictor carries the parameter of the copula of this `name`."""

    name: str = "frank"

    @property
    def copula(self) -> Copula:
        """The copula."""
        return COPULAS[self.name]

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        own = dependence_predictor(self.copula)
        return *super().predictors, replace(own, lower=own.lower or _NEAREST)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return *super().parameters, reported("theta", "dependence", partial(theta_of, self.copula))

    def _rectangle(self, u: Cell, v: Cell, eta: Sequence[Jet]) -> Jet:
        return RECTANGLES[self.name](u, v, theta_of(self.copula, eta[-1]))

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        upper = self.name in ("gumbel", "gaussian")
        u, v = (law.cell(y, upper) for law, y in zip(self.marginals(eta), rows.y.T, strict=True))
        return self._rectangle(u, v, eta)

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        near = 0.1 * self.copula.one_sided
        return [[*start, near] for start in super().starts(rows, offsets, weights)]

    def _crossed(self, first: Array, second: Array, eta: Sequence[Jet]) -> Array:
        """The probabilities of all pairs of two sets of cells, each given as (3, ..., cells)."""
        u = Cell(*map(Jet, first[..., None]))
        v = Cell(*map(Jet, second[..., None, :]))
        possible = np.minimum(u.at.value, v.at.value) != -np.inf
        return np.where(possible, np.exp(self._rectangle(u, v, eta).value), 0.0)

    def table(self, eta: Sequence[Jet], edges: Edges) -> Array:
        first, second = map(_binned_cells, self.marginals(eta), edges)
        return self._crossed(first, second, eta)

    def covariance(self, eta: Sequence[Jet]) -> Array:
        # Hoeffding's sum of C(u, v) - u v over both margins' steps. That function is the same in
        # every row, so it is tabulated once, and a row costs a sum over each margin, not both.
        tau = abs(float(self.copula.tau(theta_of(self.copula, eta[-1]).value)))
        size = 201 if tau < 0.5 else 401 if tau < 0.8 else 1001
        nodes = np.linspace(-_FARTHEST - 0.5, _FARTHEST + 0.5, size)
        cells = np.array(
            [np.full(size, -np.inf), special.log_ndtr(nodes), special.log_ndtr(-nodes)]
        )
        excess = self._crossed(cells, cells, eta) - np.exp(cells[1] + cells[1, :, None])
        laws = self.marginals(eta)
        found = np.empty(len(eta[0].value))
        for rows in row_slices(len(found), size):
            first, second = (_node_weights(law.take(rows), nodes) for law in laws)
            found[rows] = np.einsum("ij,ij->i", first @ excess, second)
        return found

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        log_odds = self.copula.sample(rng, theta_of(self.copula, eta[-1]).value, len(rows))
        pairs = zip(self.marginals(eta), log_odds, strict=True)
        return np.column_stack([law.quantile(special.expit(x)) for law, x in pairs])
