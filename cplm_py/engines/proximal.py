"""Penalised deviance along a path of penalties, by proximal Newton steps (Lee et al., 2014).

A pass over the rows gives the gradient in every column. X'WX is taken only for the columns that
screening keeps, and only when secant updates of the last one stop converging quickly.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cplm_py._errors import DataError
from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.control import Control, Evaluation
from cplm_py.engines.shrinkage import Penalty, minimise_quadratic
from cplm_py.families.base import Family
from cplm_py.families.jet import Jet

#: Screening keeps at least this many columns, since X'WX costs little more for them than for few.
_FEWEST_SCREENED = 128
#: X'WX is taken afresh when a step gains more than this share of what the one before it did.
_SLOW = 0.02
#: A last step that would still move some row's predictor this far, for no gain, never ends.
_DRIFT = 0.05
_HALVINGS = 40
#: A search is at the edge of its link's range when so many steps were cut to almost nothing.
_MOST_JAMS = 4


def weights_of(block: Block) -> Array:
    """What multiplies each row's unit deviance: its prior weight times its frequency."""
    prior = np.broadcast_to(block.rows.prior, len(block))
    return np.ascontiguousarray(prior if block.frequency is None else prior * block.frequency)


def _unweighted(block: Block) -> tuple[Block, Array]:
    """The rows and their weights apart. Those of frequency zero go: their means may be invalid."""
    if block.frequency is not None and not block.frequency.all():
        block = block.take(np.flatnonzero(block.frequency))
    return replace(block, rows=replace(block.rows, prior=1.0)), weights_of(block)


def _shifted(x: DesignMatrix, shift: Array) -> DesignMatrix:
    return replace(x, dense=x.dense - shift[x.dense_columns, None]) if shift.any() else x


@dataclass(frozen=True, eq=False)
class Loss:
    """Half a family's deviance, as a function of the mean's coefficients."""

    family: Family
    held: Mapping[str, float]  # the value of every other predictor

    @cached_property
    def names(self) -> list[str]:
        """The predictors' names, of which the first is the mean's."""
        return [predictor.name for predictor in self.family.predictors]

    def predictors(self, block: Block, x: DesignMatrix, beta: Array, order: int = 0) -> list[Jet]:
        """The family's predictors, of which only the first varies."""
        mean = x.times(beta)
        if self.names[0] in block.offsets:
            mean += block.offsets[self.names[0]]
        return [Jet.variable(mean, 0, order), *(Jet(self.held[name]) for name in self.names[1:])]

    def deviances(self, path: Array, block: Block) -> Array:
        """A block's deviance at each row of coefficients."""
        block, weights = _unweighted(block)
        x = block.matrices[self.names[0]]
        with np.errstate(all="ignore"):
            each = (self.family.deviance(block.rows, self.predictors(block, x, b)) for b in path)
            return np.array([weights @ deviances for deviances in each])

    def sums(
        self, beta: Array, shift: Array, columns: IntArray | None, block: Block
    ) -> tuple[float, Array, Array]:
        """A block's value, up to a constant; its gradient; and its curvature in any `columns`."""
        block, weights = _unweighted(block)
        x = _shifted(block.matrices[self.names[0]], shift)
        with np.errstate(all="ignore"):
            eta = self.predictors(block, x, beta, 1 if columns is None else 2)
            rows = self.family.kernel(block.rows, eta)
            value = -float(weights @ rows.value)
            gradient = -x.transposed_times(weights * rows.gradient[0])
            if columns is None:
                return value, gradient, np.empty((0, 0))
            curvature = -(rows.hessian or {})[0, 0]
            if np.any(curvature < 0):  # the deviance is not convex under every link
                expected = self.family.information(block.rows, [Jet(e.value) for e in eta])
                curvature = np.abs(curvature) if expected is None else expected.value
            return value, gradient, x.select(columns).cross(weights * curvature)


def _rows_moved(name: str, step: Array, block: Block) -> float:
    return float(block.frequencies @ (np.abs(block.matrices[name].times(step)) > _DRIFT))


def _first_moments(name: str, block: Block) -> tuple[float, Array, Array]:
    x = block.matrices[name]
    weights = weights_of(block)
    dense = np.bincount(x.dense_columns, minlength=x.width)
    return float(weights.sum()), x.transposed_times(weights), dense.astype(float)


def _second_moments(name: str, shift: Array, block: Block) -> tuple[Array, Array]:
    x = _shifted(block.matrices[name], shift)
    weights = weights_of(block)
    coded = tuple(replace(group, table=group.table**2) for group in x.coded)
    squared = replace(x, dense=x.dense**2, coded=coded)
    return x.transposed_times(weights), squared.transposed_times(weights)


@dataclass(frozen=True, eq=False)
class Scaling:
    """The coordinates b in which the penalty applies: each column centred, and over its `scale`."""

    weight: float  # of all rows
    intercept: bool  # it is the first column
    varies: BoolArray  # the columns that have a coefficient: those not constant, and the intercept
    spread: Array  # weighted standard deviations; 1 for a constant
    scale: Array
    #: What is taken from a column in the rows, because it would swamp the column's spread in
    #: X'WX, and the rest of its mean.
    shift: Array
    centre: Array

    @classmethod
    def of(cls, source: Source, name: str, intercept: bool, standardize: bool) -> Scaling:
        """From two passes."""
        weight, totals, dense = source.total(partial(_first_moments, name))
        means = totals / weight
        shift = np.where(dense > 0, means, 0.0)
        first, second = (x / weight for x in source.total(partial(_second_moments, name, shift)))
        if not np.isfinite(second).all():
            raise DataError("A covariate is so large that its square overflows. Rescale it.")
        variance = second - first**2
        varies = variance > np.maximum(1e-12 * second, (1e-14 * means) ** 2)
        spread = np.sqrt(np.where(varies, variance, 1.0))
        means = means * varies * intercept
        shift = np.where((dense > 0) & (np.abs(means) > 100 * spread), means, 0.0)
        varies[0] |= intercept
        scale = spread if standardize else np.ones(len(spread))
        return cls(weight, intercept, varies, spread, scale, shift, means - shift)

    def coefficients(self, b: Array, shifted: bool = False) -> Array:
        """Those of the design's columns, or of the columns less `shift`."""
        beta = b / self.scale
        beta[0] -= beta @ (self.centre if shifted else self.centre + self.shift)
        return beta

    def gradient(self, sums: Array) -> Array:
        """The mean loss's gradient in b, from the total in the shifted columns."""
        return np.asarray(self.varies * (sums - self.centre * sums[0]) / self.scale / self.weight)

    def hessian(self, sums: Array, columns: IntArray) -> Array:
        """Likewise its curvature in some columns, of which any intercept is one."""
        if self.intercept:
            centre = self.centre[columns]
            sums -= np.outer(centre, sums[0])
            sums -= np.outer(sums[:, 0], centre)
        sums /= self.scale[columns] * self.weight
        sums /= self.scale[columns, None]
        return sums


@dataclass(frozen=True, eq=False)
class Path:
    """The minima at some penalties."""

    lambdas: Array
    coefficients: Array  # (penalties, columns of the design)
    deviances: Array
    converged: BoolArray  # whether each meets the optimality conditions
    #: The sign of the infinity to which each unpenalised coefficient runs; 0 for most.
    drift: Array
    passes: int


class PathSearch:
    """Minimises the mean loss plus lambda times a penalty, each time from the last minimum.

    It begins at the null fit, in which every penalised coefficient is zero. `control.tol` is the
    gain, as a share of the loss at the start, that is not worth another step.
    """

    def __init__(
        self,
        loss: Loss,
        source: Source,
        scaling: Scaling,
        penalty: Penalty,
        control: Control,
        intercept: float,
    ) -> None:
        self.loss = loss
        self.source = source
        self.scaling = scaling
        self.control = control
        self.passes = 0
        self.usable = scaling.varies & np.isfinite(penalty.lasso + penalty.ridge)
        self.penalty = Penalty(
            penalty.groups, *(np.where(self.usable, x, 0.0) for x in (penalty.lasso, penalty.ridge))
        )
        self.free = self.usable & (penalty.lasso + penalty.ridge == 0)
        self.b = np.zeros(len(self.free))
        self.b[0] = intercept if scaling.intercept else 0.0
        self.drift = np.zeros(len(self.b))
        self.remaining = np.zeros(len(self.b))  # the step that was not worth another pass
        self.columns = np.flatnonzero(self.usable if len(self.b) <= _FEWEST_SCREENED else self.free)
        if not self.free.any():
            self.columns = np.union1d(self.columns, np.flatnonzero(self.usable)[:1])
        self.at = self._evaluate(self.b, curvature=True)
        if not self.at.finite:
            raise DataError(
                "No valid starting values were found: the link cannot give every row a valid "
                "mean. Add an intercept, or use the log link."
            )
        start = scaling.coefficients(self.b)[None]
        self.size = source.total(partial(loss.deviances, start))[0] / (2 * scaling.weight)
        self.constant = self.size - self.at.value
        self.allowed = self._allowed()
        unpenalised = self.penalty.times(0.0)
        self._minimise(unpenalised, np.arange(len(self.b)) < scaling.intercept)
        self.null_intercept = float(self.b[0])
        self.null_deviance = self.deviance
        self.size = max(self.null_deviance / (2 * scaling.weight), 1e-6 * self.size)
        self.allowed = self._allowed()
        self._minimise(unpenalised, self.free)

    def _allowed(self) -> Array:
        """For each column, the gradient that would bring a gain of `tol`."""
        spread = self.scaling.spread / self.scaling.scale
        curvature = np.median(np.diag(self.at.hessian) / spread[self.columns] ** 2)
        return np.asarray(spread * math.sqrt(2 * self.control.tol * self.size * curvature))

    @property
    def deviance(self) -> float:
        """At the present coefficients."""
        loss = self.at.value + self.constant + float(self.at.gradient @ self.remaining)
        return max(2 * self.scaling.weight * loss, 0.0)

    def _evaluate(self, b: Array, curvature: bool) -> Evaluation:
        """One pass. Without `curvature`, the Hessian is empty."""
        scaling = self.scaling
        beta = scaling.coefficients(b, shifted=True)
        sums = partial(self.loss.sums, beta, scaling.shift, self.columns if curvature else None)
        value, gradient, hessian = self.source.total(sums)
        self.passes += 1
        if curvature:
            hessian = scaling.hessian(hessian, self.columns)
        return Evaluation(value / scaling.weight, scaling.gradient(gradient) * self.usable, hessian)

    def entry_points(self, lasso: Array) -> Array:
        """For each column, the lambda at which the present gradient would move it from zero."""
        pull = self.penalty.lengths(self.at.gradient)
        return np.divide(pull, lasso, out=np.full(len(pull), np.inf), where=lasso > 0)

    def _screen(self, wanted: BoolArray) -> None:
        """See that X'WX has these columns. If not, add too the groups that should enter next."""
        if np.isin(np.flatnonzero(wanted), self.columns).all():
            return
        kept = wanted.copy()
        kept[self.columns] = True
        nearest = np.argsort(-self.entry_points(self.penalty.lasso))
        kept[nearest[self.usable[nearest]][: max(2 * kept.sum(), _FEWEST_SCREENED)]] = True
        self.columns = np.flatnonzero(self.usable & (self.penalty.sums(kept.astype(float)) > 0))
        self.at = self._evaluate(self.b, curvature=True)

    def _step(self, penalty: Penalty, moving: BoolArray) -> Array:
        """To the minimum of the penalty plus the loss's quadratic model."""
        inside = moving[self.columns]
        columns = self.columns[inside]
        hessian = self.at.hessian if inside.all() else self.at.hessian[np.ix_(inside, inside)]
        step = np.zeros(len(self.b))
        if columns.size:
            start = self.b[columns]
            gradient = self.at.gradient[columns]
            allowed = self.allowed[columns] / 4
            end = minimise_quadratic(hessian, gradient, start, penalty.select(columns), allowed)
            step[columns] = end - start
        return step

    def _advance(self, step: Array, penalty: Penalty, gain: float, refresh: bool) -> float:
        """Move by the step, or by the largest half of it that gains. Returns that share, or 0."""
        rounding = 1e-13 * (abs(self.at.value) + self.size)
        for size in 0.5 ** np.arange(_HALVINGS):
            trial = self._evaluate(self.b + size * step, refresh)
            rise = trial.value - self.at.value + penalty.rise(self.b, size * step)
            if trial.finite and rise <= rounding - 1e-4 * size * gain:
                if not refresh:
                    trial = trial._replace(hessian=self._updated(size * step, trial.gradient))
                self.b = self.b + size * step
                self.at = trial
                return float(size)
        return 0.0

    def _updated(self, step: Array, gradient: Array) -> Array:
        """The Hessian after a step, by the formula of Broyden, Fletcher, Goldfarb and Shanno."""
        hessian = self.at.hessian
        moved = step[self.columns]
        seen = (gradient - self.at.gradient)[self.columns]
        expected = hessian @ moved
        if moved @ seen > 0.1 * (moved @ expected) > 1e-20 * self.size:
            pair = np.array([seen, expected])
            hessian += pair.T / [moved @ seen, -(moved @ expected)] @ pair
        return hessian

    def _minimise(self, penalty: Penalty, moving: BoolArray) -> bool:
        """Search in the `moving` columns. Returns whether the optimality conditions hold there."""
        last_gain = math.inf
        size = 1.0
        jams = 0
        self.remaining = np.zeros(len(self.b))
        for _ in range(self.control.max_iter):
            violated = moving & (np.abs(penalty.violation(self.b, self.at.gradient)) > self.allowed)
            self._screen(violated)
            step = self._step(penalty, moving)
            gain = -float(step @ self.at.gradient) - penalty.rise(self.b, step)
            if not violated.any() and gain <= 2 * self.control.tol * self.size:
                self._note_drift(step, penalty)
                self.remaining = step
                return True
            size = self._advance(step, penalty, gain, size < 1 or gain > _SLOW * last_gain)
            jams += size < 0.01
            if not size or jams == _MOST_JAMS:
                break
            last_gain = gain
        return False

    def _note_drift(self, step: Array, penalty: Penalty) -> None:
        family = self.loss.family
        scaling = self.scaling
        step = step * (penalty.lasso + penalty.ridge == 0)
        moves = np.abs(step * scaling.spread / scaling.scale)
        running = (moves > max(0.01 * moves.max(), 100 * math.sqrt(self.control.tol))) & (
            self.drift == 0
        )
        if running.any() and math.isfinite(family.predictors[0].reach):
            moved = partial(_rows_moved, family.mean_name, scaling.coefficients(step))
            if self.source.total(moved):
                self.drift[running] = np.sign(step[running])

    def follow(self, lambdas: Array) -> Path:
        """The minima at these penalties, which must decrease."""
        points = self.entry_points(self.penalty.lasso)
        previous = points[np.isfinite(points)].max(initial=0.0)
        coefficients = []
        deviances = []
        converged = []
        for strength in lambdas:
            # With more columns than rows, a long jump would bring in more than can be told apart.
            while len(self.b) > self.source.n_rows and 0 < 2 * strength < previous:
                previous /= 2
                self._minimise(self.penalty.times(previous), self.usable)
            # The sequential strong rule (Tibshirani et al., 2012).
            likely = self.entry_points(self.penalty.lasso) >= 2 * strength - max(previous, strength)
            self._screen(self.usable & likely)
            converged.append(self._minimise(self.penalty.times(strength), self.usable))
            coefficients.append(self.scaling.coefficients(self.b + self.remaining))
            deviances.append(self.deviance)
            previous = min(previous, strength)
        found = np.array(coefficients), np.array(deviances), np.array(converged)
        return Path(lambdas, *found, self.drift, self.passes)
