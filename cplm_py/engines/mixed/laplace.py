"""Laplace's approximation to a mixed model's likelihood, with its exact gradient.

With b = Lambda u, and u at the mode of the joint density, the log-likelihood is
``sum(loglik) - u'Qu / 2 + log det Q / 2 - log det(Q + A'WA) / 2`` for A = Z Lambda (Zhang, 2013).
Effects may be in any predictor, so each row's W is a small matrix. One solve with the mode's own
Hessian, the adjoint, accounts for how the mode moves with every parameter.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cplm_py._matrix import DesignMatrix, RandomBlock
from cplm_py._types import Array
from cplm_py.engines.blocks import Block
from cplm_py.engines.likelihood import Likelihood, Matrices, consecutive, sum_rows
from cplm_py.engines.mixed.conditional_mode import Mode, changed, find_mode
from cplm_py.engines.mixed.effects import ByPair, ByPredictor, Curvature, Loadings, pair
from cplm_py.engines.mixed.joint import AtMode, Integral, Joint
from cplm_py.engines.mixed.layout import Layout
from cplm_py.engines.mixed.quadrature import integrate
from cplm_py.engines.mixed.structures import CovarianceStructure, Moments
from cplm_py.families.jet import Jet


@dataclass(frozen=True, eq=False)
class Marginal(Joint):
    """A model with its effects integrated out."""

    @staticmethod
    def build(
        likelihood: Likelihood,
        block: Block,
        blocks: Sequence[RandomBlock],
        terms: Sequence[CovarianceStructure],
        observed: bool,
    ) -> Marginal:
        """From the training rows' random blocks."""
        seen = [term.seen(z) for term, z in zip(terms, blocks, strict=True)]
        layout = Layout(seen, terms, list(likelihood.spans))
        return Marginal(likelihood, block, seen, terms, layout, observed)

    def with_blocks(self, kept: Sequence[int]) -> Marginal:
        """The model with only these of its random blocks."""
        blocks = [self.random[i] for i in kept]
        terms = [self.terms[i] for i in kept]
        layout = Layout(blocks, terms, list(self.likelihood.spans))
        return replace(self, random=blocks, terms=terms, layout=layout)

    def at(self, x: Array, near: Mode | None = None) -> Laplace | None:
        """The approximation at x, or None outside the model's range. `near` is a warm start."""
        pairs = list(zip(self.terms, self.spans, strict=True))
        factors = [term.factor(x[span]) for term, span in pairs]
        columns = [
            f.T @ z if term.structure in ("full", "diagonal") and len(f) > 1 else z * f[0, 0]
            for term, f, z in zip(self.terms, factors, self.columns, strict=True)
        ]
        precisions = {
            i: precision
            for i, (term, span) in enumerate(pairs)
            if (precision := term.precision(x[span])) is not None
        }
        loadings = Loadings(self.layout, [*columns, *self.flat], precisions)
        eta = [jet.value for jet in self.likelihood.predictors(self.block, self.matrices, x)]
        if (mode := find_mode(self.model, loadings, eta, near)) is None:
            return None
        point = Laplace(self, x, factors, loadings, mode, changed(eta, mode.eta))
        return point if point.valid else None


class _Slopes(NamedTuple):
    """The gradient in theta; and for each term, in its L and through its Q."""

    theta: Array
    factors: list[Array]
    natural: list[Array]


class Laplace(AtMode):
    """The approximation at one x, or with several nodes the quadrature that refines it."""

    marginal: Marginal

    def release(self) -> None:
        """Free the arrays of a point that a search has left. They are made again if needed."""
        names = ("rows", "expected", "weight_pairs", "_curvatures", "inverse", "integral")
        for name in (*names, "leverages", "_steady_weights", "_held_slopes", "_linearised"):
            vars(self).pop(name, None)

    @property
    def valid(self) -> bool:
        """Whether the mode is a proper maximum, with a finite likelihood."""
        return None not in self._curvatures and bool(np.isfinite(self.value))

    @cached_property
    def value(self) -> float:
        """The approximate log-likelihood."""
        return self.laplace_value if self.marginal.nodes == 1 else self.integral.value

    def _outer(self, block: int, weights: ByPredictor, u: Array) -> Array:
        """The derivative of the sum of ``weights[j] @ A_j u`` in one term's L."""
        own = weights[self.layout.owners[block]]
        sums = self.layout.level_sums(block, self.marginal.columns[block], own)
        return np.asarray(sums @ u[self.layout.places[block]].T)

    @cached_property
    def integral(self) -> Integral:
        """The partial derivatives from which `gradient` is assembled."""
        if self.marginal.nodes > 1:
            return integrate(self)
        u = self.mode.u
        direct = [self._outer(i, self.scores, u) for i in range(len(self.factors))]
        solved = self.loadings.solved_rows(self.inverse)
        # Zero at the exact mode. It cancels the mode's rounding, which huge counts magnify.
        residual = self.loadings.transposed_times(self.scores) - self.loadings.prior_times(u)
        return Integral(self.value, self.rows.gradient, direct, residual, solved)

    @cached_property
    def leverages(self) -> ByPair:
        """a_j' H^-1 a_k for each row: the covariance of two predictors, given the parameters."""
        found: ByPair = {}
        for i, (j, a) in enumerate(zip(self.layout.owners, self.loadings.columns, strict=True)):
            for k, solved in self.integral.solved.items():
                if j <= k:
                    found[j, k] = found.get((j, k), 0.0) + np.einsum("ei,ei->i", a, solved[i])
        return found

    @property
    def uncertainty(self) -> Array:
        """For each row, the sum of its predictors' variances, each in its own unit."""
        moving = self.layout.moving
        shares = (self.leverages[k, k] / self.model.unit(self.eta[k], k) ** 2 for k in moving)
        return np.asarray(sum(shares, np.zeros(self.model.n_rows)))

    def _explained(self, block: int, columns: Array) -> Array:
        """A block's (effects, rows) columns times its part of W A H^-1."""
        weights = self.loadings.against(self.weight_pairs, self.layout.owners[block])
        solved = self.integral.solved
        return np.asarray(sum(columns * w @ solved[k][block].T for k, w in weights.items()))

    def _in_precision(self, block: int) -> tuple[Array, Array]:
        """u' dQ u for each of a term's parameters, and its expectation."""
        if (precision := self.loadings.precisions.get(block)) is None:
            return np.empty(0), np.empty(0)
        places, pattern, slots = self.layout.structured[block]
        u = self.mode.u[places]
        inverse = self.inverse.at(places[pattern.rows], places[pattern.columns], slots)
        expected = precision.log_slopes - precision.slopes @ (inverse * pattern.counts)
        return precision.slopes @ pattern.products(u, u), expected

    def moments(self, block: int) -> Moments:
        """What a quasi-likelihood update of one term compares."""
        places = self.layout.places[block]
        seen = self.mode.u[places] @ self.loadings.prior_times(self.mode.u)[places].T
        expected = self._explained(block, self.loadings.columns[block])
        return Moments(seen, expected, *self._in_precision(block))

    def _in_theta(self, slopes: ByPredictor) -> Array:
        return sum_rows(Jet(self.score, slopes), self.marginal.matrices, None, 1).gradient

    @cached_property
    def _held_slopes(self) -> ByPredictor:
        """The derivatives in the predictors, with the mode held."""
        slopes = dict(self.integral.slopes)
        for k, slope in self.weight_slopes(self.leverages).items():
            slopes[k] = slopes.get(k, 0.0) - slope / 2
        return slopes

    @cached_property
    def quasi_gradient(self) -> Array:
        """The score in theta of penalised quasi-likelihood, which takes W as free of the mean."""
        return self._in_theta(self._held_slopes | self.scores)

    @cached_property
    def _derivatives(self) -> _Slopes:
        integral = self.integral
        moving = self.layout.moving
        u = self.mode.u
        slopes = dict(self._held_slopes)
        through_weights = {k: slopes[k] - integral.slopes[k] for k in moving}
        pull = self.loadings.transposed_times(through_weights) + integral.mode
        adjoint = self.mode_curvature.solve(pull)
        shifts = self.loadings.times(adjoint)
        for k in slopes:
            for j, second in self.loadings.against(self.second, k).items():
                slopes[k] = slopes[k] + second * shifts[j]
        indirect = {k: slopes[k] - integral.slopes[k] for k in moving}
        factors = []
        natural = []
        for i, (term, z) in enumerate(zip(self.marginal.terms, self.marginal.columns, strict=True)):
            direct = integral.factors[i] + self._outer(i, self.scores, adjoint)
            fixed = term.structure == "penalised"
            factors.append(
                direct + self._outer(i, indirect, u) - (0 if fixed else self._explained(i, z))
            )
            natural.append(np.zeros(term.size))
            if precision := self.loadings.precisions.get(i):
                places, pattern, _ = self.layout.structured[i]
                seen, expected = self._in_precision(i)
                moved = precision.slopes @ pattern.products(adjoint[places], u[places])
                natural[i] = (expected - seen) / 2 - moved
        return _Slopes(self._in_theta(slopes), factors, natural)

    @cached_property
    def gradient(self) -> Array:
        """The exact gradient in x."""
        theta, factors, natural = self._derivatives
        own = (
            np.einsum("kij,ij->k", term.basis, f) + term.natural_slopes(self.x[span]) * q
            for term, span, f, q in zip(
                self.marginal.terms, self.marginal.spans, factors, natural, strict=True
            )
        )
        return np.concatenate([theta, *own])

    def profiled(
        self, second: ByPair, matrices: Matrices, curvature: Curvature
    ) -> tuple[Array, Array]:
        """The Hessian of the joint density at its mode in u, and the mode's derivatives.

        `second` holds the rows' second derivatives in the predictors that `matrices` make.
        """
        joint = sum_rows(Jet(self.score, None, second), matrices, None, 2).hessian
        spans = consecutive(1 if x is None else x.width for x in matrices)
        cross = np.zeros((self.layout.size, len(joint)))
        for k, x in enumerate(matrices):
            if weights := self.loadings.against(second, k):
                cross[:, spans[k]] = self.loadings.cross(weights, x)
        moves = curvature.solve(cross)
        return joint + cross.T @ moves, moves

    def working_effects(self, block: int) -> list[Array]:
        """For each of a term's parameters, dSigma Z' score: how the effects respond to it.

        They are (effects, levels), in the units of L u.
        """
        term = self.marginal.terms[block]
        factor = self.factors[block]
        score = self.scores[self.layout.owners[block]]
        sums = self.layout.level_sums(block, self.marginal.columns[block], score)
        found = [x @ (factor.T @ sums) + factor @ (x.T @ sums) for x in term.basis]
        if precision := self.loadings.precisions.get(block):
            places, pattern, _ = self.layout.structured[block]
            u = self.mode.u[places]
            rates = term.natural_slopes(self.x[self.marginal.spans[block]])
            for k, slope in enumerate(precision.slopes):
                # At the mode, L' Z' score is Q u. Such a term's L is a multiple of the identity.
                found[k] = 2 * term.basis[k, 0, 0] * u
                if rates[k]:
                    found[k] -= factor[0, 0] * rates[k] * precision.solve(pattern.times(slope, u))
        return [x.reshape(sums.shape) for x in found]

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """`profiled` for theta and the variances, whose working effects make further columns."""
        matrices = list(self.marginal.matrices)
        owners = list(range(len(matrices)))
        for k, blocks in itertools.groupby(
            range(len(self.factors)), self.layout.owners.__getitem__
        ):
            working = [
                self.layout.combine(i, self.marginal.columns[i], effects)
                for i in blocks
                for effects in self.working_effects(i)
            ]
            matrices.append(DesignMatrix.from_array(np.array(working).T))
            owners.append(k)
        second = {
            (a, b): self.second[pair(j, k)]
            for (a, j), (b, k) in itertools.combinations_with_replacement(enumerate(owners), 2)
            if pair(j, k) in self.second
        }
        return self.profiled(second, matrices, self.mode_curvature)

    @property
    def mode_slopes(self) -> Array:
        """(u, x): how the effects move with x, as changes in u with every Lambda held."""
        moves = self._linearised[1].copy()
        for i, (factor, span) in enumerate(zip(self.factors, self.marginal.spans, strict=True)):
            own = np.linalg.pinv(factor) @ np.array(self.working_effects(i))
            moves[self.layout.places[i], span] += own.transpose(1, 2, 0)
        return moves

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

    def change(self, k: int, step: Array) -> Array:
        """How predictor k moves with its own coefficients, once the effects have followed."""
        x = self.marginal.matrices[k]
        span = list(self.marginal.likelihood.spans.values())[k]
        assert x is not None
        return x.times(step) + self.loadings.times(self._linearised[1][:, span] @ step)[k]

    @cached_property
    def bend(self) -> Array:
        """The Hessian's part from the covariances not being linear in their parameters."""
        bend = np.zeros((len(self.x), len(self.x)))
        _, factors, natural = self._derivatives
        for term, span, *slopes in zip(
            self.marginal.terms, self.marginal.spans, factors, natural, strict=True
        ):
            bend[span, span] = term.bend(self.x[span], *slopes)
        return bend
