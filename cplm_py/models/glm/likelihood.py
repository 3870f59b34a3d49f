"""R's log-likelihood of a GLM, whose dispersion is the mean deviance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cplm_py._errors import BoundaryWarning, warn
from cplm_py._types import Array
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.threads import using_threads
from cplm_py.families.base import Rows
from cplm_py.families.binomial import Quasi
from cplm_py.families.jet import Jet
from cplm_py.fitting.fixed import FixedSolution, Found, Search, finite_maximum
from cplm_py.fitting.model import Model
from cplm_py.rows.training import Training


def deviance_of(found: Estimate, source: Source) -> tuple[float, float]:
    """The residual deviance, not divided by any dispersion, and the total prior weight."""

    def sums(block: Block) -> Array:
        with np.errstate(all="ignore"):
            lost = found.likelihood.family.deviance(block.rows, found.predictors(block))
        return np.array([block.frequencies @ lost, np.sum(block.frequencies * block.rows.prior)])

    lost, weight = source.total(sums).tolist()
    return lost * math.exp(found.likelihood.fixed.get("disp", 0.0)), weight


def at_dispersion(found: Estimate, source: Source, phi: float) -> Estimate:
    """The same fit with phi held elsewhere, which does not move the coefficients."""
    likelihood = replace(found.likelihood, fixed={"disp": math.log(phi)})
    x = np.append(found.maximum.x[:-1], math.log(phi))
    at = likelihood.objective(source)(x, 2)
    maximum = replace(found.maximum, x=x, value=at.value, hessian=at.hessian)
    return replace(found, likelihood=likelihood, maximum=maximum)


def loglik_as_in_r(found: Estimate, training: Training) -> float:
    """R's ``logLik``. The dispersion is the mean deviance, and a gamma's weights repeat the row."""
    family = found.likelihood.family
    if "disp" not in found.values:
        return math.nan if isinstance(family, Quasi) else float(found.maximum.value)
    deviance, weight = deviance_of(found, training.source)
    if not deviance:
        return math.inf
    repeats = family.support == "amount"
    log_phi = Jet(math.log(deviance / (weight if repeats else training.totals.nobs)))

    def total(block: Block) -> float:
        rows, counts = (
            (Rows(block.rows.y), block.frequencies * block.rows.prior)
            if repeats
            else (block.rows, block.frequencies)
        )
        with np.errstate(all="ignore"):
            return float(counts @ family.loglik(rows, [found.predictors(block)[0], log_phi]).value)

    return training.source.total(total)


def _null_deviance(found: Estimate, training: Training) -> float:
    """The deviance with only the offset and any intercept, and with phi or theta held."""
    name, design = next(iter(training.blueprint.designs.items()))
    held = {other: float(x[0]) for other, x in found.values.items() if other != name}
    likelihood = Likelihood(
        found.likelihood.family, {}, held if design.terms.intercept else held | {name: 0.0}
    )
    if design.terms.intercept:
        null = estimate(likelihood, training.source, Control())
    else:
        maximum = replace(found.maximum, x=likelihood.bounds()[0])
        null = replace(found, likelihood=likelihood, maximum=maximum)
    return deviance_of(null, training.source)[0]


def with_null_deviance(model: Model) -> Model:
    """The model with the deviance of only its offset and any intercept."""
    solution = model.solution_as(FixedSolution)
    with using_threads(solution.control.threads):
        return replace(model, null_deviance=_null_deviance(solution.estimate, model.rows("A fit")))


@dataclass(frozen=True, eq=False)
class GlmSearch(Search):
    """As in R, the coefficients are found with any dispersion held, and that follows from them."""

    def first(
        self,
        likelihood: Likelihood,
        training: Training,
        control: Control,
        inits: Mapping[str, Array],
    ) -> Found:
        if "disp" not in likelihood.spans:
            return super().first(likelihood, training, control, inits)
        family = likelihood.family
        source = training.source
        sample = source.sample()
        offset = sample.offsets.get(family.mean_name, 0.0)
        rough = float(family.starts(sample.rows, [offset, 0.0], sample.frequencies)[0][1])
        found = finite_maximum(replace(likelihood, fixed={"disp": rough}), source, control, inits)
        phi = deviance_of(found, source)[0] / training.totals.nobs
        if phi > 1e-18 * math.exp(rough):
            return Found(at_dispersion(found, source, phi), self)
        message = "The model fits the response exactly, so its standard errors are only rounding."
        return Found(found, self, (warn(message, BoundaryWarning),))

    def for_response(self, found: Estimate, source: Source, nobs: float) -> Estimate:
        if "disp" not in found.values or not (deviance := deviance_of(found, source)[0]):
            return found
        return at_dispersion(found, source, deviance / nobs)

    def criteria(self, found: Estimate, training: Training) -> tuple[float, int]:
        return loglik_as_in_r(found, training), found.n_params + ("disp" in found.values)
