"""Intervals for a mixed model's parameters: from its profile likelihood, or from a bootstrap."""

from __future__ import annotations

import functools
import itertools
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import number
from cplm_py._errors import collected_warnings, warn
from cplm_py._types import Array, Seed
from cplm_py.engines.basis import find_bases
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.laplace import Marginal
from cplm_py.engines.mixed.search import climb, off_boundary
from cplm_py.engines.mixed.variance_terms import VarianceTerm, lower_root
from cplm_py.fitting.fixed import warn_if_stopped
from cplm_py.fitting.laplace import LaplaceSolution, at_maximum
from cplm_py.fitting.model import Model
from cplm_py.inference import intervals
from cplm_py.inference.resampling import bootstrap

_REFIT = Control(tol=1e-10)


@dataclass(frozen=True)
class Spread:
    """A standard deviation of one block's effects, or with `other` a correlation."""

    block: int
    effect: int
    other: int | None = None

    def value(self, variances: tuple[Array, ...]) -> float:
        """Its value; NaN for the correlation of an effect that does not vary."""
        matrix = variances[self.block]
        j = self.effect
        k = self.other
        if k is None:
            return math.sqrt(matrix[j, j])
        return float(np.clip(matrix[j, k] / np.sqrt(matrix[j, j] * matrix[k, k]), -1, 1))


def spreads(model: Model) -> dict[str, Spread]:
    """The parameters of the effects' covariances, under lme4's names."""
    found = {}
    for i in itertools.chain(*model.groups.values()):
        design = model.random_designs[i]
        prefix = f"{design.part}_" if design.part else ""
        names = model.variance_names(i)
        for j, k in itertools.combinations_with_replacement(range(len(names)), 2):
            if j == k and not (j and design.structure == "ar1"):
                found[f"{prefix}sd_{names[j]}|{design.name}"] = Spread(i, j)
            elif j != k and design.structure in ("full", "ar1"):
                found[f"{prefix}cor_{names[k]}.{names[j]}|{design.name}"] = Spread(i, j, k)
    return found


class _Profiler:
    """Refits with one parameter held, each from the fit's own maximum."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.solution = model.solution_as(LaplaceSolution)
        self.point, self.pilot = self.solution.at_estimates(model, "A profile")
        self.marginal = self.point.marginal
        self.start = off_boundary(self.marginal, self.point.x)

    def _drop(
        self, marginal: Marginal, x: Array, bounds: tuple[Array, Array], pilot: Pilot | None = None
    ) -> float:
        if (start := marginal.at(np.clip(x, *bounds), self.point.mode)) is None:
            return math.inf
        found = climb(start, pilot or self.pilot, _REFIT, bounds).maximum
        warn_if_stopped(found.failure)
        return self.model.loglik - found.value

    def _holding(self, i: int, value: float) -> float:
        lower, upper = self.marginal.bounds()
        lower[i] = upper[i] = value
        return self._drop(self.marginal, self.start, (lower, upper))

    def number(self, slot: str, z: float) -> tuple[float, float]:
        parameter = self.model.parameters[slot]
        i = self.marginal.likelihood.spans[parameter.predictor].start
        error = min(1.0, abs(self.point.average_hessian[i, i]) ** -0.5)
        lower, upper = self.marginal.bounds()
        drop = functools.partial(self._holding, i)
        ends = intervals.profile_interval(
            slot, drop, self.point.x[i], error, z, (lower[i], upper[i])
        )
        low, high = sorted(float(parameter.value_at(end)) for end in ends)
        return low, high

    def coefficient(self, position: int, z: float) -> tuple[float, float]:
        model = self.model
        block = self.marginal.block
        places = self.model.places()
        place = places.iloc[position]
        part, span = next((name, s) for name, s in model.spans.items() if s.start <= place < s.stop)
        j = place - span.start
        training = model.rows("A profile")
        kept = {
            name: basis.kept[(basis.kept != j) | (name != part)]
            for name, basis in model.bases.items()
        }
        likelihood = replace(self.marginal.likelihood, bases=find_bases(training.source, kept))
        column = block.matrices[part].times(1.0 * (np.arange(span.stop - span.start) == j))
        pilot = Pilot(likelihood, training.source.sample())
        own = self.start[self.marginal.likelihood.size :]
        centre = model.values[part][j]
        variance = model.covariance[place, place]
        drifting = self.solution.estimate.drift[part][j]

        def drop(value: float) -> float:
            offsets = {**block.offsets, part: block.offsets.get(part, 0.0) + value * column}
            marginal = replace(
                self.marginal, likelihood=likelihood, block=replace(block, offsets=offsets)
            )
            # The part's other coefficients follow this one, as their covariance says.
            shift = np.nan_to_num(model.covariance[span, place]) / variance * (value - centre)
            values = {**model.values, part: model.values[part] + shift * (not drifting)}
            return self._drop(
                marginal, np.concatenate([likelihood.theta(values), own]), marginal.bounds(), pilot
            )

        error = min(math.sqrt(variance), 1 + abs(centre)) if drifting else math.sqrt(variance)
        return intervals.profile_interval(places.index[position], drop, centre, error, z)

    def _spread_drop(self, spread: Spread, value: float) -> float:
        term = self.marginal.terms[spread.block]
        span = self.marginal.spans[spread.block]
        units = np.linalg.norm(term.scale, axis=1)
        if term.structure == "ar1" and spread.other is not None:
            return self._holding(span.start + 1, math.asin(value))
        if term.structure != "full":
            return self._holding(span.start + spread.effect, value / units[spread.effect])
        # With these effects first in the Cholesky factor, the constraint is linear.
        leading = [spread.effect, *([] if spread.other is None else [spread.other])]
        order = [*leading, *(j for j in range(len(units)) if j not in leading)]
        root = lower_root((term.scale @ term.factor(self.start[span]) / units[:, None])[order])
        basis = term.basis.copy()
        own = root[np.tril_indices(len(root))]
        if spread.other is not None:
            basis[1] = value * basis[1] + math.sqrt(1 - value**2) * basis[2]
            own[1] = math.hypot(*own[1:3])
            basis = np.delete(basis, 2, axis=0)
            own = np.delete(own, 2)
        assert isinstance(term, VarianceTerm)
        terms = list(self.marginal.terms)
        restore = np.linalg.solve(term.scale, np.diag(units)[:, order])
        terms[spread.block] = replace(term, basis=restore @ basis)
        marginal = replace(self.marginal, terms=terms)
        lower, upper = marginal.bounds()
        if spread.other is None:
            lower[span.start] = upper[span.start] = value / units[spread.effect]
        else:
            lower[span.start : span.start + 2] = 0.0
        x = np.concatenate([self.start[: span.start], own, self.start[span.stop :]])
        return self._drop(marginal, x, (lower, upper))

    def spread(self, name: str, spread: Spread, z: float) -> tuple[float, float]:
        centre = spread.value(self.model.variances)
        term = self.marginal.terms[spread.block]
        if math.isnan(centre):
            return -1.0, 1.0
        width, levels = self.marginal.layout.shapes[spread.block]
        error = 1 / math.sqrt(levels * (width if term.structure == "scalar" else 1))
        if spread.other is None:
            error *= centre + float(np.linalg.norm(term.scale[spread.effect]))
        bounds = (0.0, math.inf) if spread.other is None else (-1.0, 1.0)
        with collected_warnings() as found:
            drop = functools.partial(self._spread_drop, spread)
            interval = intervals.profile_interval(name, drop, centre, error, z, bounds)
        # Zero, and a correlation of one, are ordinary ends.
        side = "below" if spread.other is None else ""
        for message, category in found:
            if not re.search(f" does not limit .* from {side}", message):
                warn(message, category)
        return interval


def confint(model: Model, parm: Any, level: float, profile: bool) -> pd.DataFrame:
    """`MixedFit.confint` by the likelihood. Without that or the rows, there is only Wald's."""
    profiler = functools.cache(lambda: _Profiler(at_maximum(model)))

    def of_spread(name: str, spread: Spread) -> intervals.Interval:
        return lambda z: profiler().spread(name, spread, z)

    def of_number(slot: str) -> intervals.Interval:
        return lambda z: profiler().number(slot, z)

    def of_coefficient(position: int) -> intervals.Interval:
        return lambda z: profiler().coefficient(position, z)

    others = {name: of_spread(name, spread) for name, spread in spreads(model).items()}
    others |= {slot: of_number(slot) for slot in model.free_parameters}
    wanted = (model.training is not None and math.isfinite(model.loglik)) or parm is not None
    return intervals.confint(
        model, parm, level, others if wanted else {}, of_coefficient if profile else None
    )


def parameters(model: Model) -> pd.Series:
    """Every estimate, named as in `confint`."""
    coefficients = model.coef()
    others = {name: spread.value(model.variances) for name, spread in spreads(model).items()}
    for slot in model.free_parameters:
        others[f"({slot})" if slot in coefficients.index else slot] = model.number(slot)
    return pd.Series([*coefficients, *others.values()], [*coefficients.index, *others], float)


def percentiles(
    model: Model, parm: Any, level: float, nsim: int, seed: Seed, progress: bool | None
) -> pd.DataFrame:
    """`MixedFit.confint` by the bootstrap."""
    level = number("level", level, 0, 1)
    places = intervals.select(parm, list(parameters(model).index))
    draws = bootstrap(model, nsim, seed, parameters, "~ 0", progress).iloc[:, places]
    ends = draws.quantile([(1 - level) / 2, (1 + level) / 2]).T
    return ends.set_axis(intervals.interval_columns(level), axis=1)
