"""Factor a sparse positive definite matrix by a plan, solve with it, and invert it in part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cplm_py._matrix import row_slices
from cplm_py._types import Array, IntArray
from cplm_py.engines.mixed.elimination import EliminationPlan, Stage

#: Above this share of non-zero elements, a product is faster dense.
_DENSE_SHARE = 0.04


def upper_root(matrix: Array) -> Array | None:
    """U with U'U the matrix, from its upper triangle; None unless it is positive definite."""
    if not matrix.size:
        return matrix
    lower, failed = lapack.dpotrf(matrix.T, lower=True)
    return None if failed or not np.isfinite(np.diag(lower)).all() else np.asarray(lower.T)


def solve_root(root: Array, right: Array, transposed: bool = False) -> Array:
    """U^-1 right, or U'^-1 right."""
    if not right.size:
        return right
    return np.asarray(lapack.dtrtrs(root.T, right, lower=True, trans=not transposed)[0])


def invert_root(root: Array) -> Array:
    """The inverse of U'U."""
    if not root.size:
        return root
    inverse = lapack.dpotri(root.T, lower=True)[0].T
    inverse += np.triu(inverse, 1).T
    return np.asarray(inverse)


@dataclass(frozen=True, eq=False)
class Eliminated:
    """One stage's rows of U in U'DU, to the right of the stage, and its pivots in D."""

    pivots: Array
    multipliers: Array
    columns: IntArray  # counted from the end of the stage
    starts: IntArray

    def matrix(self, width: int, values: Array | None = None) -> Any:
        """The multipliers, or other values in their places, as a sparse array."""
        values = self.multipliers if values is None else values
        return sparse.csr_array((values, self.columns, self.starts), (len(self.pivots), width))

    def is_dense(self, width: int) -> bool:
        """Whether products with it are faster dense."""
        return len(self.columns) > _DENSE_SHARE * len(self.pivots) * width


@dataclass(frozen=True, eq=False)
class Cholesky:
    """A factored matrix, whose rows are in the order of elimination."""

    stages: tuple[Eliminated, ...]
    root: Array  # of the dense rest

    @property
    def log_determinant(self) -> float:
        """The logarithm of the matrix's determinant."""
        staged = sum(np.log(stage.pivots).sum() for stage in self.stages)
        return float(staged + 2 * np.log(np.diag(self.root)).sum())

    @property
    def pivots(self) -> Array:
        """The diagonal of D in U'DU."""
        return np.concatenate([*(stage.pivots for stage in self.stages), np.diag(self.root) ** 2])

    def solve(self, right: Array) -> Array:
        """The inverse times a vector or a matrix."""
        x = right.copy()
        start = 0
        steps = []
        for stage in self.stages:
            stop = start + len(stage.pivots)
            if len(stage.columns):
                steps.append((start, stop, stage.matrix(len(x) - stop)))
                x[stop:] -= steps[-1][2].T @ x[start:stop]
            x[start:stop] = (x[start:stop].T / stage.pivots).T
            start = stop
        x[start:] = solve_root(self.root, solve_root(self.root, x[start:], transposed=True))
        for start, stop, matrix in reversed(steps):
            x[start:stop] -= matrix @ x[stop:]
        return x

    def quadratic(self, rows: Any) -> Array:
        """a' inverse a for each row a of a sparse array."""
        total = np.zeros(rows.shape[0])
        for stage in self.stages:
            own = rows[:, : len(stage.pivots)]
            rows = rows[:, len(stage.pivots) :]
            total += own.power(2) @ (1 / stage.pivots)
            rows = rows - own @ stage.matrix(rows.shape[1])
        for some in row_slices(len(total), len(self.root)) if len(self.root) else ():
            total[some] += (solve_root(self.root, rows[some].toarray().T, True) ** 2).sum(axis=0)
        return total

    def selected_inverse(self, plan: EliminationPlan) -> Array:
        """The inverse's elements in the plan's slots (Takahashi, Fagan and Chin, 1973)."""
        rest = invert_root(self.root)
        inverse = np.concatenate([np.zeros(plan.dense_start), rest.ravel()])
        for stage, done in zip(plan.stages[::-1], self.stages[::-1], strict=True):
            product = (
                _times_rest(stage, done, rest)
                if stage.pairs is None
                else _times_pairs(stage, done, inverse)
            )
            inverse[stage.slots] = -product
            own = np.bincount(stage.owners, done.multipliers * product, len(done.pivots))
            inverse[stage.rows] = 1 / done.pivots + own
        return inverse


def _times_pairs(stage: Stage, done: Eliminated, inverse: Array) -> Array:
    """The multipliers times the later rows' inverse, at the stage's own entries."""
    assert stage.pairs is not None
    first, second, slots = stage.pairs
    shared = inverse[slots]
    count = len(stage.columns)
    return np.asarray(
        inverse[stage.diagonals] * done.multipliers
        + np.bincount(first, shared * done.multipliers[second], count)
        + np.bincount(second, shared * done.multipliers[first], count)
    )


def _times_rest(stage: Stage, done: Eliminated, rest: Array) -> Array:
    """The same for the last stage, a slice of rows at a time."""
    product = np.zeros(len(stage.columns))
    matrix = done.matrix(len(rest))
    for some in row_slices(len(done.pivots), 4 * len(rest)) if len(product) else ():
        entries = slice(stage.starts[some.start], stage.starts[min(some.stop, len(done.pivots))])
        full = (matrix[some].toarray() if done.is_dense(len(rest)) else matrix[some]) @ rest
        product[entries] = full[stage.owners[entries] - some.start, done.columns[entries]]
    return product


def _reduce_rest(done: Eliminated, scaled: Array, rest: Array) -> None:
    """Subtract E'E from the dense rest, where E is the last stage's entries over root pivots."""
    matrix = done.matrix(len(rest), scaled)
    if not done.is_dense(len(rest)):
        rest -= (matrix.T @ matrix).toarray()
        return
    for some in row_slices(len(done.pivots), min(4 * len(rest), 1024)):
        piece = matrix[some].toarray()
        rest -= piece.T @ piece


def factorise(plan: EliminationPlan, values: Array) -> Cholesky | None:
    """Factor the matrix in these slots, which are spoilt. None unless it is positive definite."""
    stages = []
    rest = values[plan.dense_start :].reshape(plan.n_dense, plan.n_dense)
    for stage in plan.stages:
        pivots = values[stage.rows].copy()
        entries = values[stage.slots]
        if not ((pivots > 0) & (pivots < np.inf)).all():
            return None
        multipliers = entries / pivots[stage.owners]
        stages.append(
            Eliminated(pivots, multipliers, stage.columns - stage.rows.stop, stage.starts)
        )
        if stage.pairs is not None:
            first, second, slots = stage.pairs
            np.subtract.at(values, stage.diagonals, entries * multipliers)
            np.subtract.at(values, slots, entries[first] * multipliers[second])
        elif len(entries):
            _reduce_rest(stages[-1], entries / np.sqrt(pivots)[stage.owners], rest)
    root = upper_root(rest)
    return None if root is None else Cholesky(tuple(stages), root)
