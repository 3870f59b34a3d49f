"""R's log-likelihood of a GLM, whose dispersion is the mean deviance."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.estimate import Estimate
from cplm_py.families.base import Rows
from cplm_py.families.binomial import Quasi
from cplm_py.families.continuous import Gamma, Gaussian
from cplm_py.families.jet import Jet
from cplm_py.rows.training import Training


def _known(found: Estimate, block: Block) -> list[Jet]:
    return found.likelihood.predictors(block, found.likelihood.matrices(block), found.maximum.x)


def deviance_of(found: Estimate, source: Source) -> tuple[float, float]:
    """The residual deviance, not divided by any dispersion, and the total prior weight."""

    def totals(block: Block) -> Array:
        with np.errstate(all="ignore"):
            lost = found.likelihood.family.deviance(block.rows, _known(found, block))
        return np.array([block.frequencies @ lost, np.sum(block.frequencies * block.rows.prior)])

    lost, weight = source.total(totals).tolist()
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
    if not isinstance(family, Gamma | Gaussian):
        return math.nan if isinstance(family, Quasi) else float(found.maximum.value)
    deviance, weight = deviance_of(found, training.source)
    if not deviance:
        return math.inf
    repeats = isinstance(family, Gamma)
    log_phi = Jet(math.log(deviance / (weight if repeats else training.census.nobs)))

    def total(block: Block) -> float:
        rows, counts = (
            (Rows(block.rows.y), block.frequencies * block.rows.prior)
            if repeats
            else (block.rows, block.frequencies)
        )
        with np.errstate(all="ignore"):
            return float(counts @ family.loglik(rows, [_known(found, block)[0], log_phi]).value)

    return training.source.total(total)
