"""The elastic net and the group lasso, and the minimum of a quadratic plus such a penalty.

The search is by active sets: groups enter one at a time, and Newton's method then moves all that
are not zero. It is exact however correlated the columns are, and needs no compiled loop.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from cplm_py._types import Array, IntArray

#: Added to a curvature's diagonal, as a share of it, so that dependent columns can be factored.
_DAMPING = 1e-13
_HALVINGS = 40


@dataclass(frozen=True, eq=False)
class Penalty:
    """The sum over groups of ``lasso * |b| + ridge * |b|^2 / 2``, where |b| is a group's length.

    Each array has a value for each column, and a group's columns are adjacent.
    """

    groups: IntArray
    lasso: Array
    ridge: Array

    def times(self, strength: float) -> Penalty:
        """The penalty at this lambda."""
        return replace(self, lasso=strength * self.lasso, ridge=strength * self.ridge)

    def select(self, columns: IntArray) -> Penalty:
        """The penalty on some columns."""
        return Penalty(self.groups[columns], self.lasso[columns], self.ridge[columns])

    @cached_property
    def sizes(self) -> IntArray:
        """For each column, how many its group has."""
        return np.asarray(np.bincount(self.groups)[self.groups])

    def sums(self, x: Array) -> Array:
        """For each column, the sum of x over its group."""
        return np.asarray(np.bincount(self.groups, x)[self.groups], dtype=float)

    def lengths(self, x: Array) -> Array:
        """For each column, the length of x in its group."""
        return np.sqrt(self.sums(x * x))

    def rise(self, b: Array, step: Array) -> float:
        """The penalty at ``b + step`` less that at b, without the cancellation."""
        squares = step * (2 * b + step)
        both = self.lengths(b) + self.lengths(b + step)
        return float(squares @ (self.lasso / np.where(both > 0, both, 1.0) + self.ridge / 2))

    def violation(self, b: Array, gradient: Array) -> Array:
        """The shortest subgradient of a loss plus the penalty. It is zero only at the minimum."""
        lengths = self.lengths(b)
        zero = lengths == 0
        pull = self.lengths(gradient)
        excess = np.maximum(pull - self.lasso, 0.0) / np.where(pull > 0, pull, 1.0)
        slope = b * (self.lasso / np.where(zero, 1.0, lengths) + self.ridge)
        return np.where(zero, gradient * excess, gradient + slope)


def _solve(curvature: Array, vector: Array) -> Array:
    """The solution for a symmetric matrix, with as much damping as makes it positive definite."""
    diagonal = np.abs(np.diag(curvature))
    diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
    for damping in _DAMPING * 100.0 ** np.arange(8):
        damped = curvature.copy()
        damped.flat[:: len(damped) + 1] += damping * diagonal
        factor, failed = lapack.dpotrf(damped.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return np.asarray(lapack.dpotrs(factor, vector, lower=True)[0])
    return np.asarray(vector / diagonal)


class _Descent:
    """A point, and the gradient there of the quadratic."""

    def __init__(self, hessian: Array, gradient: Array, start: Array, penalty: Penalty) -> None:
        self.hessian = hessian
        self.penalty = penalty
        self.b = start.copy()
        self.gradient = gradient.copy()
        self.blocked = False  # the last step was cut short where a group reached zero

    def _move(self, span: slice, step: Array) -> None:
        self.b[span] += step
        self.gradient += step @ self.hessian[span]

    def revise_groups(self, violation: Array) -> None:
        """Set to zero each group that is best there, and start each that should leave zero."""
        penalty = self.penalty
        zero = penalty.lengths(self.b) == 0
        # While steps are blocked none enters, or dependent columns would take turns without end.
        entering = (violation != 0) & (not self.blocked)
        doubtful = (penalty.lasso > 0) & np.where(zero, entering, penalty.sizes > 1)
        firsts = np.unique(np.searchsorted(penalty.groups, penalty.groups[doubtful]))
        for j in firsts[np.argsort(-penalty.lengths(violation)[firsts])]:
            span = slice(j, j + penalty.sizes[j])
            own = self.hessian[span, span]
            at_zero = self.gradient[span] - own @ self.b[span]
            pull = np.sqrt(at_zero @ at_zero)
            if pull <= penalty.lasso[j]:
                if not zero[j]:
                    self._move(span, -self.b[span])
            elif zero[j]:
                direction = -at_zero / pull
                curvature = direction @ own @ direction + penalty.ridge[j]
                if curvature > 0:
                    self._move(span, direction * (pull - penalty.lasso[j]) / curvature)

    def _newton_direction(self) -> Array:
        """The Newton step in the columns where the penalty is smooth."""
        lengths = self.penalty.lengths(self.b)
        active = np.flatnonzero((lengths > 0) | (self.penalty.lasso == 0))
        step = np.zeros(len(self.b))
        if not active.size:
            return step
        penalty = self.penalty.select(active)
        b = self.b[active]
        lengths = np.where(lengths[active] > 0, lengths[active], 1.0)
        bend = penalty.lasso / lengths
        curvature = self.hessian[active][:, active]
        curvature.flat[:: len(active) + 1] += penalty.ridge + bend * (penalty.sizes > 1)
        for j in np.unique(np.searchsorted(penalty.groups, penalty.groups[penalty.sizes > 1])):
            span = slice(j, j + penalty.sizes[j])  # a length is straight along its own direction
            unit = b[span] / lengths[j]
            curvature[span, span] -= bend[j] * np.outer(unit, unit)
        step[active] = -_solve(curvature, self.gradient[active] + b * (bend + penalty.ridge))
        return step

    def newton(self) -> bool:
        """Take a Newton step, in which a group that would pass zero stops there, if it gains."""
        penalty = self.penalty
        direction = self._newton_direction()
        inward = -penalty.sums(self.b * direction)
        closing = (inward > 0) & (penalty.lasso > 0)
        reaches_zero = np.full(len(direction), np.inf)
        reaches_zero[closing] = penalty.sums(self.b**2)[closing] / inward[closing]
        first = min(reaches_zero.min(), 1.0)
        longer = [size for size in (1.0, 0.5, 0.25, 0.1) if size > first]
        for size in (*longer, *first * 0.5 ** np.arange(_HALVINGS)):
            step = np.where(reaches_zero <= size, -self.b, size * direction)
            change = self.hessian @ step
            if step @ (self.gradient + change / 2) + penalty.rise(self.b, step) < 0:
                self.b += step
                self.gradient += change
                self.blocked = size < 1 and bool((reaches_zero <= size).any())
                return True
        self.blocked = False
        return False


def minimise_quadratic(
    hessian: Array, gradient: Array, start: Array, penalty: Penalty, allowed: Array
) -> Array:
    """The minimum of a penalty plus the quadratic that has these derivatives at `start`.

    It stops when each column's violation of the optimality conditions is within `allowed`.
    """
    descent = _Descent(hessian, gradient, start, penalty)
    for turn in range(100 + 2 * len(start)):
        violation = penalty.violation(descent.b, descent.gradient)
        violation[np.abs(violation) <= allowed] = 0.0
        if turn and not violation.any():
            break
        blocked = descent.blocked
        descent.revise_groups(violation)
        if not descent.newton() and not blocked:
            break
    return descent.b
