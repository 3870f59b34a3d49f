"""Estimates of a mixed model that do not maximise its likelihood: PQL and h-likelihood."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.restricted import search_restricted
from cplm_py.engines.mixed.search import MarginalMaximum, climb, off_boundary, search
from cplm_py.families.base import Rows
from cplm_py.families.binomial import Quasi
from cplm_py.families.continuous import Gaussian

_MOST_ROUNDS = 100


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
