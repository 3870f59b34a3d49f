"""The method and the solution of an additive model, whose likelihood is that given its curves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array, IntArray
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.engines.mixed.restricted import search_restricted
from cplm_py.engines.mixed.search import MarginalMaximum, off_boundary
from cplm_py.engines.mixed.smoothing import effective_df, given_parameters, search_smoothing
from cplm_py.families.base import Family
from cplm_py.families.binomial import Quasi
from cplm_py.families.jet import Jet
from cplm_py.families.residuals import row_residuals
from cplm_py.fitting.laplace import LaplaceSolution
from cplm_py.fitting.method import Method, Solved
from cplm_py.fitting.model import Model, Refit

#: Rounds in which a quasi family's dispersion and its smoothing parameters settle.
_MOST_ROUNDS = 30


@dataclass(frozen=True)
class SmoothingMethod(Method):
    """Wood's (2011) REML or ML. `progress` is as in `gam`."""

    progress: bool | None = False

    def objection(self, family: Family) -> str:
        return "A quasi family has no likelihood." if isinstance(family, Quasi) else ""

    def as_ml(self) -> Method:
        return SmoothingMethod()

    def nearest(
        self, start: Laplace, pilot: Pilot, how: Approximation, control: Control
    ) -> MarginalMaximum:
        from tqdm import tqdm

        delay = 2 * (self.progress is None)
        hidden = self.progress is False
        with tqdm(desc="Smoothing", unit=" steps", disable=hidden, delay=delay, leave=False) as bar:
            find = partial(search_smoothing, tick=bar.update)
            if how.restricted:
                return search_restricted(start, pilot, control, True, find)
            return find(start, pilot, control)

    def solve(self, start: Laplace, pilot: Pilot, how: Approximation, control: Control) -> Solved:
        if not isinstance(pilot.likelihood.family, Quasi):
            return super().solve(start, pilot, how, control)
        block = start.marginal.block
        point = start
        phi = 1.0
        for round_ in range(_MOST_ROUNDS):
            peak = self.nearest(point, pilot, how, control)
            ratio = _pearson(peak.point)
            if abs(math.log(ratio)) < 1e-6 or peak.maximum.failure:
                break
            if round_ == _MOST_ROUNDS - 1:
                peak = replace(peak, maximum=replace(peak.maximum, failure="phi did not settle"))
                break
            phi *= ratio
            rows = replace(block.rows, prior=block.rows.prior / phi)
            marginal = replace(start.marginal, block=replace(block, rows=rows))
            moved = marginal.at(off_boundary(marginal, peak.point.x), peak.point.mode)
            if moved is None:
                raise DataError("The quasi-likelihood is not finite at Pearson's dispersion.")
            point = moved
        return Solved(peak, self, pearson=phi)


def _pearson(point: Laplace) -> float:
    """Pearson's statistic over the residual degrees of freedom."""
    block = point.marginal.block
    eta = [Jet(x) for x in point.eta]
    squares = row_residuals(point.model.family, block.rows, eta, "pearson") ** 2
    used = point.marginal.likelihood.size + sum(effective_df(point, *given_parameters(point)))
    return float(block.frequencies @ squares / (block.frequencies.sum() - used))


@dataclass(frozen=True, eq=False)
class SmoothingSolution(LaplaceSolution):
    """The model's likelihood is that at its curves, and its parameters are the effective ones."""

    @property
    def criterion(self) -> float:
        """The restricted or marginal log-likelihood, which was maximised."""
        return float(self.estimate.maximum.value)

    @property
    def not_maximum(self) -> str:
        return self.method.objection(self.estimate.likelihood.family)

    def refit(
        self,
        model: Model,
        *,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        y: Array | None = None,
    ) -> Refit:
        if self.not_maximum:
            raise ArgumentError(f"This needs a refit's likelihood. {self.not_maximum}")
        if y is not None:
            whole = given_curves(super().refit(model, columns=columns, fixed=fixed, y=y).model())
            return Refit(whole.loglik, whole.n_params, whole.values, lambda: whole)
        # The likelihood at the curves is no maximum, so a refit loses what the criterion loses.
        # With other columns that must be the marginal likelihood: REML's would not compare.
        how = self.mixed.approximation
        how = replace(how, restricted=how.restricted and columns is None)
        plain = LaplaceSolution(replace(self.mixed, approximation=how), self.control, self.method)
        top = self.criterion if how == self.mixed.approximation else plain.refit(model).value
        found = plain.refit(model, columns=columns, fixed=fixed)
        value = model.loglik + found.value - top
        count = model.n_params + found.n_params - self.mixed.n_params
        return Refit(value, count, found.values, lambda: given_curves(found.model()))

    def by_ml(self, model: Model) -> Model:
        return model

    def covariance(self, model: Model, type: str, cluster: Any) -> Array:
        raise ArgumentError(
            f"An additive model has no type={type!r}: its covariance allows for the penalties. "
            "For rows in clusters, add s(cluster, bs = 're')."
        )


def given_curves(model: Model) -> Model:
    """The model, with the likelihood at its estimated effects, and their effective number."""
    found = model.solution
    if not isinstance(found, LaplaceSolution):
        return model
    block = model.rows("A fit").block
    quasi = isinstance(model.family, Quasi)
    loglik = math.nan
    if not quasi:
        with np.errstate(all="ignore"):
            rows = model.family.loglik(block.rows, model.predictors(model.frame("A fit")))
        loglik = float(block.frequencies @ rows.value)
    count: Any = found.estimate.n_params + quasi + sum(found.mixed.edf)
    solution = SmoothingSolution(found.mixed, found.control, found.method)
    return replace(model, loglik=loglik, n_params=count, solution=solution)
