"""The normal approximation behind a `Transport`, by eliminating the stages from last to first."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._types import Array
from cplm_py.engines.blocks import BLOCK_ROWS
from cplm_py.engines.mcmc.hierarchy import Hierarchy, Stage
from cplm_py.engines.mcmc.posterior import Sparse
from cplm_py.engines.mcmc.transport import Transport, forward, unsqueeze
from cplm_py.families.jet import Jet

#: Below this size dense matrices are quicker.
_DENSE = 400
#: Random effects are decorrelated, at a cost of their number squared, up to this many.
_ROTATED = 500
#: The most products that the elimination of one stage may take. Beyond that it is left out.
_FILL = 5e7


def _row_information(posterior: Hierarchy, x: Array, convex: bool) -> Array:
    """Each cell's information in its predictors: (cells, predictors, predictors).

    It is the observed one, but the expected one for the mean if the family knows that. With
    `convex` it is the scores' outer product, which cannot be indefinite.
    """
    family = posterior.family
    values = posterior.predictors(x)
    cells, count = posterior.model.offsets.shape
    information = np.zeros((cells, count, count))
    for start in range(0, len(values), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        block = posterior.block.take(rows)
        eta = []
        for k, name in enumerate(posterior.names):
            value = values[rows, k] if name in posterior.coefficients else values[0, k]
            eta.append(Jet.variable(value, k, 0 if name in posterior.fixed else 2))
        jet = family.loglik(block.rows, eta)
        pairs = {pair: -part for pair, part in (jet.hessian or {}).items()}
        if convex:
            scores = jet.gradient.items()
            pairs = {(i, j): a * b for i, a in scores for j, b in scores if i <= j}
        if (expected := family.information(block.rows, [Jet(e.value) for e in eta])) is not None:
            pairs = {(0, 0): expected.value} | {pair: w for pair, w in pairs.items() if pair[0]}
        for (i, j), part in pairs.items():
            information[:, i, j] += np.bincount(
                posterior.cell[rows], part * block.frequencies, cells
            )
            information[:, j, i] = information[:, i, j]
    return information


def _regression(stage: Stage, x: Array) -> Any:
    """The matrix that gives a stage's prior mean from all that stands before it."""
    size = stage.stop - stage.start
    places = np.arange(stage.start - stage.earlier * size, stage.start)
    slopes = np.repeat(x[stage.variance + 1 :][: stage.earlier], size)
    rows = np.tile(np.arange(size), stage.earlier)
    return sparse.csr_array((slopes, (rows, places)), (size, stage.start))


def _precision(stage: Stage, x: Array) -> float:
    return float(np.exp(-x[stage.variance])) if stage.variance >= 0 else 0.0


def _curvature(posterior: Hierarchy, x: Array, convex: bool) -> Any:
    """The information of the posterior in all but the variances, which are held."""
    blocks = _row_information(posterior, x, convex)
    design = posterior.design
    places = np.arange(len(blocks) + 1)
    weights = sparse.bsr_array((blocks, places[:-1], places)).tocsr()
    weights.eliminate_zeros()
    diagonal = posterior.model.prior[2].copy()
    total = design.T @ (weights @ design)
    for stage in posterior.layout.stages:
        if stage.earlier:
            size = stage.stop - stage.start
            residual = sparse.hstack([-_regression(stage, x), sparse.eye_array(size)]).tocsr()
            residual.resize((size, len(x)))
            total = total + _precision(stage, x) * (residual.T @ residual)
        else:
            diagonal[stage.span] += _precision(stage, x)
    return sparse.csr_array(total + sparse.diags_array(diagonal))


def _dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


@dataclass(frozen=True, eq=False)
class _Piece:
    """One stage of a `Transport`."""

    pull: Array
    coupling: Any
    information: Array
    rotation: Array | None = None
    bounds: tuple[float, float, float] = (-math.inf, math.inf, 1.0)


def _spectrum(own: Any, stage: Stage) -> tuple[Array, Array | None]:
    """d and V such that V' own V is diag(d), or nearly. V is orthogonal for random effects."""
    diagonal = np.array(own.diagonal())
    if stage.variance < 0 and len(diagonal):
        scale = 1 / np.sqrt(np.abs(diagonal))
        values, vectors = np.linalg.eigh(_dense(own) * np.outer(scale, scale))
        return values, vectors * scale[:, None]
    if len(diagonal) > _ROTATED or abs(own).sum() <= np.abs(diagonal).sum() * (1 + 1e-9):
        return diagonal, None
    return tuple(np.linalg.eigh(_dense(own)))  # type: ignore[return-value]


class _Elimination:
    """The information and gradient of the stages that remain, the later ones integrated out."""

    def __init__(self, posterior: Hierarchy, x: Array, convex: bool) -> None:
        self.x = x
        self.gradient = posterior.evaluate(x)[1]
        self.matrix = _curvature(posterior, x, convex)
        self.diagonal = np.abs(self.matrix.diagonal())
        self.definite = True

    def _split(self, stage: Stage) -> tuple[Any, Any]:
        """The stage's own information, and its coupling to the earlier stages."""
        if stage.stop <= _DENSE:
            self.matrix = _dense(self.matrix)
        rows = self.matrix[stage.span]
        start = stage.start
        self.matrix = self.matrix[:start, :start]
        return rows[:, start:], rows[:, :start]

    def normal(self, stage: Stage) -> _Piece:
        """Remove a stage of coefficients or of random effects."""
        (own, cross) = self._split(stage)
        x = self.x
        tau = _precision(stage, self.x)
        values, rotation = _spectrum(own, stage)
        self.definite &= bool((values > (tau / 2 if tau else -1e-9)).all())
        values = np.maximum(values, tau) if tau else np.maximum(np.abs(values), 1e-15)
        gradient = self.gradient[stage.span].copy()
        here = x[stage.span]
        if rotation is None:
            pull = values * here
            half = sparse.diags_array(values**-0.5) @ cross
            slope = gradient / np.sqrt(values)
        else:
            inverse = rotation.T if tau else np.linalg.inv(rotation)
            pull = inverse.T @ (values * (inverse @ here))
            root = rotation.T / values[:, None] ** 0.5
            half = root @ _dense(cross)
            slope = root @ gradient
        self._reduce(half, slope)
        pull = pull + gradient + cross @ x[: stage.start]
        coupling = cross + tau * _regression(stage, x) if stage.earlier else cross
        return _Piece(pull, coupling, values - tau, rotation)

    def _reduce(self, half: Any, slope: Array) -> None:
        if sparse.issparse(half):
            half = sparse.csr_array(half)
            if half.shape[1] <= _DENSE and math.prod(half.shape) < _FILL / 10:
                half = half.toarray()
            elif half.shape[1] > _DENSE and np.sum(np.diff(half.indptr) ** 2.0) > _FILL:
                return
        self.gradient[: half.shape[1]] -= half.T @ slope
        reduced = self.matrix - half.T @ half
        self.matrix = sparse.csr_array(reduced) if sparse.issparse(reduced) else reduced

    def bounded(self, stage: Stage, lower: float, upper: float) -> _Piece:
        """Remove a single number, which is centred where it stands."""
        own, cross = map(_dense, self._split(stage))
        information = max(abs(float(own[0, 0])), 0.5)
        width = 1.5 / math.sqrt(information)
        v, slope = unsqueeze(self.x[stage.span], lower, upper, width)
        if lower > -math.inf:
            total = abs(own[0]) * slope**2 + 0.5
            cross = cross * slope
        else:  # the closer it is pressed to its bound, the less it follows the earlier stages
            total = np.array([information])
            cross = cross * slope
            self._reduce(cross / np.sqrt(information * slope), np.zeros(1))
        pull = total * v + cross @ self.x[: stage.start]
        return _Piece(pull, cross, total, None, (lower, upper, width))


def _variances(posterior: Hierarchy, x: Array) -> _Piece:
    """The first stage, centred where it stands, with a rough scale that the warm-up refines."""
    information = np.empty(posterior.layout.stages[0].stop)
    for stage in posterior.layout.stages:
        if stage.variance >= 0:
            size = stage.stop - stage.start
            information[stage.variance] = 0.5 + size / 6
            for j in range(stage.earlier):
                other = x[stage.start - (stage.earlier - j) * size :][:size]
                squares = (
                    other @ other + posterior.model.scales[stage.scale + j * (stage.earlier + 2)]
                )
                information[stage.variance + 1 + j] = squares * _precision(stage, x) / 3
    return _Piece(information * x[: len(information)], np.zeros((len(information), 0)), information)


@dataclass(frozen=True, eq=False)
class NormalApproximation:
    """A transport, with what is needed to invert it."""

    posterior: Hierarchy
    pieces: list[_Piece]
    transport: Transport
    #: The information in each element of x when all the others are held.
    diagonal: Array

    @classmethod
    def at(cls, posterior: Hierarchy, x: Array, convex: bool = False) -> NormalApproximation | None:
        """Expand the likelihood about x. None if its derivatives there are not finite."""
        elimination = _Elimination(posterior, x, convex)
        layout = posterior.layout
        if not (
            np.isfinite(elimination.matrix.data).all() and np.isfinite(elimination.gradient).all()
        ):
            return None
        uniforms = list(posterior.numbers.values())
        pieces = [elimination.normal(s) for s in reversed(layout.stages[1 + len(uniforms) :])]
        if not elimination.definite and not convex:
            return cls.at(posterior, x, convex=True)
        for i in reversed(range(len(uniforms))):
            pieces.append(elimination.bounded(layout.stages[1 + i], *uniforms[i].bounds))
        pieces = [_variances(posterior, x), *reversed(pieces)]
        return cls(posterior, pieces, _transport(pieces, len(x)), elimination.diagonal)

    def natural(self, z: Array) -> Array:
        """x for one z."""
        vectors = np.zeros((5, len(z)))
        forward(z, self.posterior.model.stages, self.transport, vectors)
        return vectors[0].copy()

    def standard(self, x: Array) -> Array:
        """z for each row of x."""
        z = np.empty_like(x)
        for stage, piece in zip(self.posterior.layout.stages, self.pieces, strict=True):
            size = stage.stop - stage.start
            v = x[:, stage.span]
            tau = np.exp(-x[:, [stage.variance]]) if stage.variance >= 0 else 0.0
            pull = piece.pull - (piece.coupling @ x[:, : stage.start].T).T
            for j in range(stage.earlier):
                other = x[:, stage.start - (stage.earlier - j) * size :][:, :size]
                pull += tau * x[:, [stage.variance + 1 + j]] * other
            if piece.rotation is not None:
                v = np.asarray(np.linalg.solve(piece.rotation, v.T).T, float)
                pull = pull @ piece.rotation
            if piece.bounds[1] < math.inf:
                v = unsqueeze(v, *piece.bounds)[0]
            total = piece.information + tau
            z[:, stage.span] = (v - pull / total) * np.sqrt(total)
        return z


def _transport(pieces: list[_Piece], size: int) -> Transport:
    couplings = [sparse.csr_array(piece.coupling, copy=True) for piece in pieces]
    for coupling in couplings:
        coupling.resize((coupling.shape[0], size))
    rotations = [np.empty(0) if p.rotation is None else p.rotation.ravel() for p in pieces]
    sizes = np.array([len(rotation) for rotation in rotations], dtype=np.int64)
    return Transport(
        np.concatenate([piece.pull for piece in pieces]),
        Sparse.of(sparse.vstack(couplings)),
        np.concatenate([piece.information for piece in pieces]),
        np.where(sizes > 0, np.cumsum(sizes) - sizes, -1),
        np.concatenate(rotations),
        np.array([piece.bounds for piece in pieces]),
    )
