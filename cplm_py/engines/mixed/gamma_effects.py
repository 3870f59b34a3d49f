"""Poisson counts with a gamma factor for each group, whose marginal likelihood has a closed form.

A group's total is negative binomial, and given that total its rows are multinomial (Schei, 2009,
equation 5.7). The factor's mean is 1 and its variance is lambda; the effect v is its logarithm.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from cplm_py._types import Array
from cplm_py.distributions.special import LOG_2PI, stirling_error
from cplm_py.engines.control import Control, Evaluation
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.conditional_mode import Mode
from cplm_py.engines.mixed.effects import Curvature, Loadings
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import MarginalMaximum, climb
from cplm_py.engines.newton import newton
from cplm_py.families.count_kernels import log_negbin, log_poisson
from cplm_py.families.jet import Jet


@dataclass(frozen=True, eq=False)
class GammaMarginal(Marginal):
    """The model for one block of intercepts. x ends with a multiple of lambda's root."""

    @classmethod
    def of(cls, marginal: Marginal) -> GammaMarginal:
        """The same model with gamma in place of normal effects."""
        return cls(**{field.name: getattr(marginal, field.name) for field in fields(marginal)})

    def group_sums(self, values: Array) -> Array:
        """The weighted sum in each group."""
        weighted = values * self.block.frequencies * self.block.rows.prior
        groups = self.random[0]
        return np.asarray(np.bincount(groups.codes, weighted, groups.n_levels), dtype=float)

    @cached_property
    def totals(self) -> Array:
        """Each group's count."""
        return self.group_sums(self.block.rows.y)

    def at(self, x: Array, near: Mode | None = None) -> Laplace | None:
        point = GammaPoint(self, x)
        return point if point.valid else None


class GammaPoint(Laplace):
    """The exact likelihood at one x, with its exact derivatives."""

    def __init__(self, marginal: GammaMarginal, x: Array) -> None:
        self.unit = float(marginal.terms[0].scale[0, 0])
        self.root = self.unit * x[-1]
        self.totals = marginal.totals
        fixed = marginal.likelihood.predictors(marginal.block, marginal.matrices, x)[0].value
        self.means = marginal.group_sums(np.exp(fixed))
        self.variance = self.root**2
        # The mode of the h-likelihood (5.9), which is also the log of the factor's posterior mean.
        self.effects = np.log1p(self.variance * self.totals) - np.log1p(self.variance * self.means)
        u = np.zeros(marginal.layout.size)
        u[marginal.layout.places[0][0]] = self.effects / self.root if self.root else 0.0
        mode = Mode(u, {0: fixed + self.effects[marginal.random[0].codes]})
        loadings = Loadings(marginal.layout, [marginal.columns[0] * x[-1]])
        super().__init__(marginal, x, [x[-1:, None].copy()], loadings, mode, [mode.mean])

    @cached_property
    def _curvatures(self) -> tuple[Curvature | None, Curvature | None]:
        layout = copy.copy(self.layout)
        layout.precision = np.empty(layout.size)
        layout.precision[layout.places[0][0]] = np.exp(self.effects)
        own = Loadings(layout, self.loadings.columns).curvature(self._observed_weights())
        return own, own

    @cached_property
    def _groups(self) -> Jet:
        """The totals' log-probabilities, in the logs of their means and in x's last element."""
        root = Jet.variable(self.x[-1], 1, 2) * self.unit
        return log_negbin(self.totals, Jet.variable(np.log(self.means), 0, 2), root * root)

    @cached_property
    def value(self) -> float:
        """The log-likelihood."""
        totals = log_poisson(self.totals, Jet(np.log(self.means) + self.effects)).value
        return float(self.rows.value.sum() - np.sum(totals - self._groups.value))

    @cached_property
    def gradient(self) -> Array:
        """The gradient in x."""
        return np.append(self._in_theta({0: self.score}), np.sum(self._groups.gradient[1]))

    @cached_property
    def average_hessian(self) -> Array:
        """The Hessian in x, which here is exact."""
        x = self.marginal.matrices[0]
        second = self._groups.hessian
        weights = -self.second[0, 0]
        assert x is not None and second is not None
        hessian = np.empty((len(self.x),) * 2)
        fitted = self.means * np.exp(self.effects)
        sums = x.cross(weights, self.layout.indicators[0])
        hessian[:-1, :-1] = sums * (self.variance / (1 + self.variance * self.totals)) @ sums.T
        hessian[:-1, :-1] -= x.cross(weights)
        hessian[-1, :-1] = hessian[:-1, -1] = sums @ (second[0, 1] / fitted)
        hessian[-1, -1] = np.sum(second[1, 1])
        return hessian

    @cached_property
    def bend(self) -> Array:
        """Nothing, since `average_hessian` is whole."""
        return np.zeros((len(self.x),) * 2)

    def adjusted_profile(self, directions: Array) -> float:
        """p_{beta,v}(h) (Schei, 2009, equation 5.10), over these directions of the coefficients.

        Laplace's method in v is Stirling's formula for the gamma function of each posterior shape.
        """
        shapes = self.totals + 1 / max(self.variance, 1e-30)
        information = -directions.T @ self.average_hessian[:-1, :-1] @ directions
        volume = np.linalg.slogdet(information)[1] - len(information) * LOG_2PI
        return float(self.value - stirling_error(shapes).sum() - volume / 2)


def _determined_directions(point: Laplace) -> Array:
    """The directions of the coefficients, apart from those in which they run to infinity."""
    x = point.marginal.matrices[0]
    assert x is not None
    sizes = x.column_sizes()
    values, vectors = np.linalg.eigh(-point.average_hessian[:-1, :-1] / np.outer(sizes, sizes))
    return np.asarray(vectors[:, values > 1e-7] / sizes[:, None])


def search_adjusted(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum:
    """From the likelihood's maximum, the lambda that maximises p_{beta,v}(h), and its beta."""
    marginal = start.marginal
    directions = _determined_directions(start)
    latest = start
    inner = Control(tol=1e-14)

    def held(root: float) -> MarginalMaximum | None:
        nonlocal latest
        lower, upper = marginal.bounds()
        lower[-1] = upper[-1] = root
        if (point := marginal.at(np.append(latest.x[:-1], root))) is None:
            return None
        peak = climb(point, pilot, inner, (lower, upper))
        latest = peak.point
        return peak

    def height(root: float) -> float:
        peak = held(root)
        if peak is None or not isinstance(peak.point, GammaPoint):
            return -math.inf
        return peak.point.adjusted_profile(directions)

    def objective(x: Array, order: int) -> Evaluation:
        middle = height(x[0])
        step = 1e-3 * (0.3 + abs(x[0]))
        if not order:
            return Evaluation(middle)
        up = height(x[0] + step)
        down = height(x[0] - step)
        bend = (up - 2 * middle + down) / step**2
        return Evaluation(middle, np.array([(up - down) / (2 * step)]), np.array([[bend]]))

    first = np.maximum(np.abs(start.x[-1:]), 0.3)
    open_ = np.full(1, np.inf)
    # Lambda moves the likelihood by a few units however large that is, so the aim is absolute.
    rough = replace(control, tol=max(control.tol, 1e-6 / (1e3 + abs(start.value))))
    found = newton(objective, first, -open_, open_, rough, lambda step: abs(step[0]) / first[0])
    root = 0.0 if height(0.0) >= found.value - 1e-7 else abs(found.x[0])
    peak = held(root)
    assert peak is not None
    failure = found.failure or peak.maximum.failure
    return MarginalMaximum(
        replace(peak.maximum, iterations=found.iterations, failure=failure), peak.point
    )
