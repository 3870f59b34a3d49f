"""Laplace's approximation to a mixed model's likelihood, with its exact gradient.

With b = Lambda u, and u at the mode of the joint density, the log-likelihood is
``sum(loglik) - u'u / 2 - log det(I + A'WA) / 2`` for A = Z Lambda (Zhang, 2013). One solve with
the mode's own Hessian, the adjoint, accounts for how the mode moves with every parameter.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cplm_py._matrix import DesignMatrix, RandomBlock
from cplm_py._types import Array, Numbers
from cplm_py.engines.blocks import Block
from cplm_py.engines.likelihood import Likelihood, Matrices, consecutive, sum_rows
from cplm_py.engines.mixed.conditional_mode import Mode, RowModel, find_mode
from cplm_py.engines.mixed.effects import Curvature, Layout, Loadings
from cplm_py.engines.mixed.variance_terms import VarianceTerm
from cplm_py.families.jet import Jet


@dataclass(frozen=True, eq=False)
class Marginal:
    """A model with its effects integrated out. x is the likelihood's theta, then each term's."""

    likelihood: Likelihood
    block: Block
    random: Sequence[RandomBlock]
    terms: Sequence[VarianceTerm]
    layout: Layout
    observed: bool  # W is the observed information, and not the expected
    nodes: int = 1  # of the quadrature in each dimension; 1 is Laplace's approximation
    flat: tuple[Array, ...] = ()  # (effects, rows) of the layout's last blocks, which have no prior
    steady: bool = False  # W is the curvature of the family's minorant, which has no spikes

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's slice of x."""
        return consecutive([self.likelihood.size, *(term.size for term in self.terms)])[1:]

    @cached_property
    def matrices(self) -> Matrices:
        """Each predictor's design."""
        return self.likelihood.matrices(self.block)

    @cached_property
    def model(self) -> RowModel:
        """The family on the rows."""
        return RowModel(self.likelihood.family, self.block)

    @cached_property
    def columns(self) -> list[Array]:
        """By block, (effects, rows): Z times the term's scale."""
        return [t.scale.T @ b.values.T for t, b in zip(self.terms, self.random, strict=True)]

    def orders(self, order: int) -> list[int]:
        """How often to differentiate each predictor: not at all, if it is fixed."""
        return [0 if name in self.likelihood.fixed else order for name in self.likelihood.spans]

    def bounds(self) -> tuple[Array, Array]:
        """The least and greatest x."""
        lower, upper = self.likelihood.bounds()
        open_ = np.full(self.spans[-1].stop - len(lower), np.inf)
        return np.concatenate([lower, -open_]), np.concatenate([upper, open_])

    def at(self, x: Array, near: Mode | None = None) -> Laplace | None:
        """The approximation at x, or None outside the model's range. `near` is a warm start."""
        factors = [term.factor(x[span]) for term, span in zip(self.terms, self.spans, strict=True)]
        columns = [
            z * f[0, 0] if term.structure == "scalar" or len(f) == 1 else f.T @ z
            for term, f, z in zip(self.terms, factors, self.columns, strict=True)
        ]
        loadings = Loadings(self.layout, [*columns, *self.flat])
        eta = [jet.value for jet in self.likelihood.predictors(self.block, self.matrices, x)]
        if (mode := find_mode(self.model, loadings, eta, near)) is None:
            return None
        kind = Quadrature if self.nodes > 1 else Laplace
        point = kind(self, x, factors, loadings, mode, [mode.mean, *eta[1:]])
        return point if point.valid else None


@dataclass(frozen=True, eq=False)
class Integral:
    """An approximate integral's value, and its partial derivatives with the mode and H held."""

    value: float
    slopes: dict[int, Array]  # in each row's predictors
    factors: list[Array]  # in each term's L
    mode: Array  # in u
    solved: list[Array]  # M a for each row a of A, where -M / 2 is the derivative in H


class Laplace:
    """The approximation at one x. Whatever is not asked for is not computed."""

    def __init__(
        self,
        marginal: Marginal,
        x: Array,
        factors: Sequence[Array],
        loadings: Loadings,
        mode: Mode,
        eta: Sequence[Numbers],
    ) -> None:
        self.marginal = marginal
        self.x = x.copy()
        self.factors = factors
        self.loadings = loadings
        self.mode = mode
        self.eta = eta
        self.layout = marginal.layout
        self.model = marginal.model

    def release(self) -> None:
        """Free the arrays of a point that a search has left. They are made again if needed."""
        for name in (
            "rows",
            "expected",
            "_curvatures",
            "integral",
            "leverages",
            "weight_slopes",
            "_linearised",
        ):
            vars(self).pop(name, None)

    @cached_property
    def rows(self) -> Jet:
        """Each row's log-likelihood at the mode."""
        return self.model.apply(self.model.family.loglik, self.eta, self.marginal.orders(2))

    @property
    def second(self) -> dict[tuple[int, int], Array]:
        """Its second derivatives in the predictors."""
        return self.rows.hessian or {}

    @property
    def score(self) -> Array:
        """Its derivative in the mean's predictor."""
        return self.rows.gradient[0]

    @cached_property
    def expected(self) -> Jet:
        """The expected information, with its derivatives."""
        return self.model.apply(self.model.family.information, self.eta, self.marginal.orders(1))

    @property
    def weights(self) -> Array:
        """W."""
        if self.marginal.steady:
            return self._steady_weights(self.eta)
        return -self.second[0, 0] if self.marginal.observed else self.expected.value

    def _steady_weights(self, eta: Sequence[Numbers]) -> Array:
        orders = [2] + [0] * (len(eta) - 1)
        return -(self.model.apply(self.model.family.minorant, eta, orders).hessian or {})[0, 0]

    @cached_property
    def _curvatures(self) -> tuple[Curvature | None, Curvature | None]:
        own = self.loadings.curvature(-self.second[0, 0])
        same = self.marginal.observed and not self.marginal.steady
        return own, own if same else self.loadings.curvature(self.weights)

    @property
    def valid(self) -> bool:
        """Whether the mode is a proper maximum, with a finite likelihood."""
        return None not in self._curvatures and bool(np.isfinite(self.value))

    @property
    def mode_curvature(self) -> Curvature:
        """H with the observed information, which governs how the mode moves."""
        assert self._curvatures[0] is not None
        return self._curvatures[0]

    @property
    def curvature(self) -> Curvature:
        """H with W."""
        assert self._curvatures[1] is not None
        return self._curvatures[1]

    @property
    def flatness(self) -> float:
        """The least curvature of the joint density in a group's effect, where the prior's is 1.

        As a mode is about to vanish this falls to zero, and the approximation rises without limit.
        """
        return float(self.curvature.grouped.pivots.min(initial=1.0))

    @cached_property
    def value(self) -> float:
        """The approximate log-likelihood."""
        penalty = self.mode.u @ (self.layout.precision * self.mode.u)
        return float(self.rows.value.sum() - (penalty + self.curvature.log_determinant) / 2)

    def outer(self, block: int, weights: Array, u: Array) -> Array:
        """The derivative of ``weights @ A u`` in one term's L."""
        sums = self.layout.level_sums(block, self.marginal.columns[block], weights)
        return np.asarray(sums @ u[self.layout.places[block]].T)

    @cached_property
    def integral(self) -> Integral:
        """The partial derivatives from which `gradient` is assembled."""
        direct = [self.outer(i, self.score, self.mode.u) for i in range(len(self.factors))]
        solved = self.loadings.solved_rows(self.curvature)
        # Zero at the exact mode. It cancels the mode's rounding, which huge counts magnify.
        residual = self.loadings.transposed_times(self.score) - self.layout.precision * self.mode.u
        return Integral(self.value, self.rows.gradient, direct, residual, solved)

    @cached_property
    def leverages(self) -> Array:
        """a' H^-1 a for each row."""
        pairs = zip(self.loadings.columns, self.integral.solved, strict=True)
        return np.asarray(sum(np.einsum("ei,ei->i", a, c) for a, c in pairs))

    @cached_property
    def weight_slopes(self) -> dict[int, Array]:
        """W's derivative in each predictor."""
        if not self.marginal.observed:
            return self.expected.gradient
        # Third derivatives of the log-likelihood, by central differences of exact second ones.
        step = 2e-5 * self.model.unit(self.mode.mean)
        orders = self.marginal.orders(2)
        if self.marginal.steady:
            slopes = {}
            for k in np.flatnonzero(orders).tolist():
                shift = 2e-5 if k else step
                above, below = (
                    self._steady_weights([*self.eta[:k], self.eta[k] + x, *self.eta[k + 1 :]])
                    for x in (shift, -shift)
                )
                slopes[k] = (above - below) / (2 * shift)
            return slopes
        up, down = (
            self.model.apply(self.model.family.kernel, [mean, *self.eta[1:]], orders).hessian or {}
            for mean in (self.mode.mean + step, self.mode.mean - step)
        )
        return {k: (down[j, k] - up[j, k]) / (2 * step) for j, k in up if j == 0}

    def _in_theta(self, slopes: dict[int, Array]) -> Array:
        return sum_rows(Jet(self.score, slopes), self.marginal.matrices, None, 1).gradient

    def _held_slopes(self) -> dict[int, Array]:
        """The derivatives in the predictors, with the mode held."""
        slopes = dict(self.integral.slopes)
        for k, slope in self.weight_slopes.items():
            slopes[k] = slopes.get(k, 0.0) - self.leverages * slope / 2
        return slopes

    @cached_property
    def quasi_gradient(self) -> Array:
        """The score in theta of penalised quasi-likelihood, which takes W as free of the mean."""
        return self._in_theta(self._held_slopes() | {0: self.score})

    @cached_property
    def _derivatives(self) -> tuple[Array, list[Array]]:
        """The gradient in theta, and in each term's L."""
        integral = self.integral
        slopes = self._held_slopes()
        through_weights = slopes[0] - integral.slopes[0]
        pull = self.loadings.transposed_times(through_weights) + integral.mode
        adjoint = self.mode_curvature.solve(pull)
        shift = self.loadings.times(adjoint)
        for k in slopes:
            if (0, k) in self.second:
                slopes[k] = slopes[k] + self.second[0, k] * shift
        indirect = slopes[0] - integral.slopes[0]
        factors = [
            integral.factors[i]
            + self.outer(i, indirect, self.mode.u)
            + self.outer(i, self.score, adjoint)
            - z * self.weights @ integral.solved[i].T
            for i, z in enumerate(self.marginal.columns)
        ]
        return self._in_theta(slopes), factors

    @cached_property
    def gradient(self) -> Array:
        """The exact gradient in x."""
        theta, factors = self._derivatives
        pairs = zip(self.marginal.terms, factors, strict=True)
        return np.concatenate([theta, *(np.einsum("kij,ij->k", t.basis, f) for t, f in pairs)])

    def profiled(
        self, second: dict[tuple[int, int], Array], matrices: Matrices, curvature: Curvature
    ) -> tuple[Array, Array]:
        """The Hessian of the joint density at its mode in u, and the mode's derivatives.

        `second` holds the rows' second derivatives in the predictors that `matrices` make.
        """
        joint = sum_rows(Jet(self.score, None, second), matrices, None, 2).hessian
        spans = consecutive(1 if x is None else x.width for x in matrices)
        cross = np.zeros((self.layout.size, len(joint)))
        for (j, k), part in second.items():
            if j == 0:
                cross[:, spans[k]] = self.loadings.cross(part, matrices[k])
        moves = curvature.solve(cross)
        return joint + cross.T @ moves, moves

    def _working_columns(self) -> DesignMatrix:
        """For each variance parameter, Z dSigma Z' score: how the fit responds to it."""
        found = []
        for i, (term, z) in enumerate(zip(self.marginal.terms, self.marginal.columns, strict=True)):
            sums = self.layout.level_sums(i, z, self.score)
            factor = self.factors[i]
            for change in term.basis:
                effects = change @ (factor.T @ sums) + factor @ (change.T @ sums)
                found.append(self.layout.combine(i, z, effects))
        return DesignMatrix.from_array(np.array(found).T)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """`profiled` for theta and the variances' working columns."""
        last = len(self.eta)
        second = dict(self.second)
        second |= {(k, last): part for (j, k), part in self.second.items() if j == 0}
        second[last, last] = self.second[0, 0]
        matrices = [*self.marginal.matrices, self._working_columns()]
        return self.profiled(second, matrices, self.mode_curvature)

    @cached_property
    def average_hessian(self) -> Array:
        """An approximate Hessian in x, less `bend`.

        It is the joint density's in theta, and minus the average information in the variances
        (Gilmour, Thompson and Cullis, 1995).
        """
        hessian = self._linearised[0].copy()
        size = self.marginal.likelihood.size
        hessian[size:] /= 2
        hessian[:size, size:] /= 2
        return hessian

    def mean_change(self, step: Array) -> Array:
        """How the mean's predictor moves with its coefficients, once the effects have followed."""
        x = self.marginal.matrices[0]
        assert x is not None
        return x.times(step) + self.loadings.times(self._linearised[1][:, : len(step)] @ step)

    @cached_property
    def bend(self) -> Array:
        """The Hessian's part from the covariances being quadratic in their parameters."""
        bend = np.zeros((len(self.x), len(self.x)))
        for term, span, slope in zip(
            self.marginal.terms, self.marginal.spans, self._derivatives[1], strict=True
        ):
            bend[span, span] = term.bend(self.x[span], slope)
        return bend


def hermite_grid(nodes: int, dimensions: int) -> tuple[Array, Array]:
    """Points, and the logarithms of their weights, for a mean under the standard normal."""
    points, weights = special.roots_hermitenorm(nodes)
    cells = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
    return points[cells], np.log(weights / weights.sum())[cells].sum(axis=1)


class Quadrature(Laplace):
    """Adaptive Gauss-Hermite quadrature at one x, for one grouping factor (Liu and Pierce, 1994).

    Each level's nodes are its mode plus C x, where C C' is the inverse of its block of H. The
    gradient follows the nodes as the mode and H move, so it is that of the quadrature itself.
    """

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
        layout = self.layout
        model = self.model
        marginal = self.marginal
        a = np.vstack(self.loadings.columns)
        z = np.vstack(marginal.columns)
        places = np.vstack(layout.places)
        orders = marginal.orders(1)
        mode = self.mode.u[places]
        roots = self._roots(a)
        ones = np.ones((1, a.shape[1]))
        centre = model.apply(model.family.kernel, self.eta, orders)

        # Sums over the nodes, each weighted by its share of the integral relative to Laplace's.
        mass = np.zeros(mode.shape[1])
        slopes = {k: np.zeros(a.shape[1]) for k in centre.gradient}
        pull = np.zeros(mode.shape)
        spread = np.zeros(roots.shape)
        direct = np.zeros(roots.shape)
        for x, log_weight in zip(*hermite_grid(marginal.nodes, len(a)), strict=True):
            step = (roots @ x).T
            u = mode + step
            mean = self.mode.mean + layout.combine(0, a, step)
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
            mass = mass + share
            pull = pull + in_u
            spread = spread + in_u.T[:, :, None] * x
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


def difference_hessian(point: Laplace, known: int = 0) -> Array:
    """The Hessian in x by differences of the exact gradient; zero for what is fixed.

    Among the first `known` elements of x, the approximate Hessian is taken as exact.
    """
    marginal = point.marginal
    rough = point.average_hessian + point.bend
    lower, upper = marginal.bounds()
    steps = 1e-4 / np.sqrt(np.abs(np.diag(rough)))
    for span in marginal.spans:
        steps[span] = np.minimum(steps[span], 1e-4 * (0.1 + np.abs(point.x[span]).max()))
    for predictor, span, matrix in zip(
        marginal.likelihood.family.predictors,
        marginal.likelihood.spans.values(),
        marginal.matrices,
        strict=True,
    ):
        limit = 1e-3 * predictor.reach / (1.0 if matrix is None else matrix.column_sizes())
        steps[span] = np.minimum(steps[span], limit)
    hessian = rough.copy()
    free = np.flatnonzero((lower < upper) & np.isfinite(steps))
    for i in free[free >= known]:
        for step in (steps[i], -steps[i]):
            x = point.x.copy()
            x[i] += step
            if lower[i] <= x[i] <= upper[i] and (moved := marginal.at(x, point.mode)):
                hessian[i] = (moved.gradient - point.gradient) / step
                break
    hessian[:known, known:] = hessian[known:, :known].T
    return (hessian + hessian.T) / 2
