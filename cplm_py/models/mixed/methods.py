"""Estimates of a mixed model that do not maximise its likelihood: PQL and h-likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cplm_py._errors import BoundaryWarning, DataError, warn
from cplm_py._types import Array
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.engines.mixed.gamma_effects import GammaMarginal, search_adjusted
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.restarts import search
from cplm_py.engines.mixed.restricted import search_restricted
from cplm_py.engines.mixed.search import MarginalMaximum, climb, off_boundary, quasi_start
from cplm_py.engines.newton import invert
from cplm_py.families.base import Family, Rows
from cplm_py.families.binomial import Quasi
from cplm_py.families.continuous import Gaussian
from cplm_py.fitting.method import Method, Solved
from cplm_py.report.tables import figure

_MOST_ROUNDS = 100

_NO_PROFILE = (
    "Some coefficient has no finite estimate, so the adjusted profile h-likelihood does not exist. "
    'The fit is that of method="ML".'
)


def _mean_span(marginal: Marginal) -> slice:
    return next(iter(marginal.likelihood.spans.values()))


def _climb_in(point: Laplace, pilot: Pilot, control: Control, moving: slice) -> MarginalMaximum:
    """Maximise Laplace's approximation over some of x."""
    lower = point.x.copy()
    upper = point.x.copy()
    lower[moving], upper[moving] = (bound[moving] for bound in point.marginal.bounds())
    return climb(point, pilot, control, (lower, upper))


def solve_hierarchical(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum:
    """The dispersions that maximise p_{beta,v}(h), and then the beta that maximises p_v(h).

    These are the first-order estimates of Lee, Nelder and Pawitan (2006).
    """
    dispersions = search_restricted(start, pilot, control)
    peak = _climb_in(dispersions.point, pilot, control, _mean_span(start.marginal))
    first = dispersions.maximum
    second = peak.maximum
    found = replace(
        second,
        free=first.free,
        iterations=first.iterations + second.iterations,
        failure=first.failure or second.failure,
    )
    return MarginalMaximum(found, peak.point)


def _working_fit(point: Laplace, phi: float, control: Control) -> MarginalMaximum | None:
    """The linear mixed model of the working response. `point`'s weights are divided by `phi`."""
    marginal = point.marginal
    own = _mean_span(point.marginal)
    name = next(iter(marginal.likelihood.spans))
    block = marginal.block
    informative = point.weights > 0
    weights = np.where(informative, point.weights, 1.0)
    rows = Rows(point.mode.mean + point.score / weights, phi * weights / block.frequencies)
    working = replace(block, rows=rows, frequency=block.frequencies * informative)
    fixed = {} if isinstance(marginal.likelihood.family, Quasi) else {"disp": 0.0}
    likelihood = Likelihood(Gaussian(part=name), marginal.likelihood.bases, fixed)
    linear = replace(marginal, likelihood=likelihood, block=working)
    x = np.concatenate([point.x[own], [math.log(phi)], point.x[marginal.likelihood.size :]])
    if (start := linear.at(off_boundary(linear, x), point.mode)) is None:
        return None
    return search(start, Pilot(likelihood, MemorySource(working).sample()), control)


def _damped(marginal: Marginal, point: Laplace, x: Array, pilot: Pilot) -> Laplace | None:
    """The first valid point on the way back from x."""
    reach = 1 / max(1.0, pilot.stride(x - point.x))
    tries = (x + (1 - reach * 0.5**k) * (point.x - x) for k in range(8))
    return next(filter(None, (marginal.at(trial, point.mode) for trial in tries)), None)


def solve_quasi(start: Laplace, pilot: Pilot, control: Control) -> tuple[MarginalMaximum, float]:
    """Penalised quasi-likelihood (Breslow and Clayton, 1993), and a quasi family's dispersion.

    Each round fits a linear mixed model to the working response by maximum likelihood. Any other
    parameter of the family, such as theta, then maximises Laplace's approximation.
    """
    point = start
    phi = 1.0
    block = start.marginal.block
    own = _mean_span(start.marginal)
    size = pilot.likelihood.size
    inner = Control(tol=control.tol)
    most = min(control.max_iter, _MOST_ROUNDS)
    step = np.zeros(len(start.x))
    rounds = 0
    failure = f"penalised quasi-likelihood was still moving after {most} rounds"
    for rounds in range(1, most + 1):
        moved = None
        if (linear := _working_fit(point, phi, inner)) is not None:
            x = linear.point.x
            scale = math.exp(linear.point.x[own.stop])
            rows = replace(block.rows, prior=block.rows.prior / scale)
            marginal = replace(start.marginal, block=replace(block, rows=rows))
            x = np.concatenate([x[own], point.x[own.stop : size], x[own.stop + 1 :]])
            moved = _damped(marginal, point, x, pilot)
        if moved is None:
            failure = "penalised quasi-likelihood left the range of the link"
            break
        if size - own.stop > len(pilot.likelihood.fixed):
            moved = _climb_in(moved, pilot, inner, slice(own.stop, size)).point
        change = float(moved.weights @ (moved.mode.mean - point.mode.mean) ** 2)
        change += float(np.sum((moved.x - point.x)[own.stop : size] ** 2))
        step = moved.x - point.x
        point = moved
        phi = scale
        if control.trace and rounds % control.trace == 0:
            print(f"PQL {rounds}: weighted squared change in the predictor {change:.3g}")
        if change < 10 * control.tol * (100 + abs(point.value)):
            failure = ""
            break
    lower, upper = point.marginal.bounds()
    free = (lower < point.x) & (point.x < upper)
    found = Maximum(point.x, point.value, point.average_hessian, step, free, rounds, failure)
    return MarginalMaximum(found, point), phi


@dataclass(frozen=True)
class PenalisedQuasi(Method):
    """Penalised quasi-likelihood."""

    @property
    def name(self) -> str:
        return "PQL"

    def objection(self, family: Family) -> str:
        if isinstance(family, Quasi):
            return "A quasi family has no likelihood: use Wald tests, or fit family='negbin'."
        return (
            'Penalised quasi-likelihood does not maximise the likelihood: refit with method="ML".'
        )

    def solve(self, start: Laplace, pilot: Pilot, how: Approximation, control: Control) -> Solved:
        quasi = isinstance(pilot.likelihood.family, Quasi)
        peak, phi = solve_quasi(start if quasi else quasi_start(start, pilot), pilot, control)
        peak = self.off_limit(peak, start, pilot, control)
        return Solved(peak, self, pearson=phi if quasi else None)

    def from_maximum(
        self, peak: MarginalMaximum, pilot: Pilot, control: Control
    ) -> MarginalMaximum:
        return solve_quasi(peak.point, pilot, control)[0]


def _gamma_maximum(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum:
    """The exact maximum with gamma effects, from a start with normal ones."""
    near = quasi_start(start, pilot)
    if (point := GammaMarginal.of(near.marginal).at(near.x)) is None:
        raise DataError("The likelihood is not finite at the starting values. Give others.")
    return search(point, pilot, control)


def _hierarchical(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum | None:
    """The h-likelihood estimates, or None if the adjusted profile likelihood is not finite."""
    if isinstance(start.marginal, GammaMarginal):
        return search_adjusted(start, pilot, control)
    try:
        return solve_hierarchical(start, pilot, control)
    except DataError:
        return None


def _gamma_remark(exact: MarginalMaximum, peak: MarginalMaximum) -> str:
    """Say if Stirling's formula, and not the allowance for beta, has moved lambda far."""
    best, found = (abs(x.point.x[-1]) for x in (exact, peak))
    if best - found <= math.sqrt(invert(-exact.point.average_hessian)[-1, -1]):
        return ""
    variance = exact.point.marginal.terms[0].covariance(exact.point.x[-1:])[0, 0]
    return (
        "Many groups have few counts, so the h-likelihood understates the variance by more than a "
        f'standard error. method="ML" is exact, and gives {figure(variance, 4)}.'
    )


@dataclass(frozen=True)
class Hierarchical(Method):
    """`hglm`'s estimates, with normal or gamma effects."""

    gamma: bool
    adjusted: bool  # by h-likelihood, and not by maximum likelihood

    @property
    def name(self) -> str:
        return "HL" if self.adjusted else "ML"

    def objection(self, family: Family) -> str:
        if not self.adjusted:
            return ""
        return 'Its dispersions maximise the adjusted profile h-likelihood: refit with method="ML".'

    def as_ml(self) -> Method:
        return replace(self, adjusted=False)

    def marginal(self, normal: Marginal) -> Marginal:
        return GammaMarginal.of(normal) if self.gamma else normal

    def from_normal(self, variances: Sequence[Array], added: Array) -> Array:
        variance = float(variances[0][0, 0])
        if not self.gamma or variance < 1e-10:
            return added
        values, codes = np.unique(added, return_inverse=True)
        z = values / math.sqrt(variance)
        shape = 1 / variance
        lower = special.gammaincinv
        upper = special.gammainccinv
        factors = np.where(z < 0, lower(shape, special.ndtr(z)), upper(shape, special.ndtr(-z)))
        return np.where(values == 0, 0.0, np.log(np.maximum(factors * variance, 1e-300)))[codes]

    def nearest(
        self, start: Laplace, pilot: Pilot, how: Approximation, control: Control
    ) -> MarginalMaximum:
        if self.gamma:
            return _gamma_maximum(start, pilot, control)
        return super().nearest(start, pilot, how, control)

    def solve(self, start: Laplace, pilot: Pilot, how: Approximation, control: Control) -> Solved:
        exact = _gamma_maximum(start, pilot, control) if self.gamma else None
        point = exact.point if exact else quasi_start(start, pilot, control.trace)
        peak = _hierarchical(point, pilot, control) if self.adjusted else None
        if peak is None:
            notes = (warn(_NO_PROFILE, BoundaryWarning),) if self.adjusted else ()
            best = exact or self.maximum(point, pilot, replace(how, quasi_start=False), control)
            return Solved(best, self.as_ml(), notes=notes)
        if not self.gamma:
            peak = self.off_limit(peak, start, pilot, control)
        remark = _gamma_remark(exact, peak) if exact else ""
        return Solved(peak, self, remarks=(remark,) if remark else ())

    def from_maximum(
        self, peak: MarginalMaximum, pilot: Pilot, control: Control
    ) -> MarginalMaximum | None:
        if not self.adjusted:
            return peak
        point = peak.point
        start = point.marginal.at(off_boundary(point.marginal, point.x), point.mode) or point
        return _hierarchical(start, pilot, Control(tol=1e-10))
