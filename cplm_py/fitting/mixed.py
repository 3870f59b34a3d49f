"""Start and fit a mixed model of any family."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.estimate import (
    Approximation,
    MixedEstimate,
    conclude,
    prepare_marginal,
)
from cplm_py.engines.mixed.hessian import observed_inverse
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.families.base import Family
from cplm_py.families.binomial import Quasi, trials_of
from cplm_py.fitting import mixed_checks
from cplm_py.fitting.fixed import checked_likelihood
from cplm_py.fitting.laplace import LaplaceSolution, mixed_model, random_terms
from cplm_py.fitting.method import Method
from cplm_py.fitting.model import Model, Origin
from cplm_py.rows.training import Training

#: A conditional variance of the predictor below which a cheaper Hessian is as good.
_CLOSE = 0.01


def _with_full_hessian(found: MixedEstimate, point: Laplace) -> MixedEstimate:
    """The estimates with lme4's covariance, which allows for the variances being estimated."""
    maximum = found.estimate.maximum
    if len(found.estimate.likelihood.bases) > 1 or maximum.failure:
        return found
    if found.estimate.drifts or found.approximation.joint_errors:
        return found
    # Where the data fix every effect closely, log det H hardly bends in the coefficients.
    close = bool(point.uncertainty.max() < _CLOSE)
    known = next(iter(found.estimate.likelihood.spans.values())).stop * (
        close and point.marginal.nodes == 1
    )
    size = len(maximum.free)
    return replace(found, inverse=observed_inverse(point, maximum.free, known)[:size, :size])


def _allows_level_per_row(family: Family, training: Training, fixed: Mapping[str, float]) -> bool:
    """Whether an effect for each row can be told from the family's own variation."""
    parameters = family.innermost.parameters
    if isinstance(family, Quasi) or any(p.predictor not in fixed for p in parameters):
        return False
    return family.support != "proportion" or bool(np.any(trials_of(training.block.rows) > 1))


def start_mixed(
    family: Family,
    training: Training,
    fixed: Mapping[str, float],
    inits: Mapping[str, Any],
    approximation: Approximation,
) -> tuple[Laplace, Pilot]:
    """Check the model, and give Laplace's approximation at its starting values.

    `inits` are by predictor, and under ``"Sigma"`` as the user gave them.
    """
    designs, blocks = random_terms(training)
    nobs = training.totals.nobs
    per_row = _allows_level_per_row(family, training, fixed)
    for design, block in zip(designs, blocks, strict=True):
        mixed_checks.check_term(design, block, nobs, per_row and design.part != "zero")
    mixed_checks.check_names(designs)
    mixed_checks.check_quadrature(designs, blocks, approximation.nodes)
    likelihood = checked_likelihood(family, training, fixed)
    count = likelihood.size - len(fixed) + sum(design.n_params for design in designs)
    mixed_checks.check_size(blocks, count, nobs)
    covariances = mixed_checks.starting_covariances(inits.get("Sigma"), designs)
    starts = {name: x for name, x in inits.items() if name != "Sigma"}
    return prepare_marginal(likelihood, training.block, blocks, approximation, starts, covariances)


def fit_mixed(
    origin: Origin,
    training: Training,
    start: tuple[Laplace, Pilot],
    how: Approximation,
    control: Control,
    method: Method,
) -> Model:
    """Estimate a mixed model from `start_mixed`'s start."""
    point, pilot = start
    if how.restricted or method.name == "HL":
        remedy = "REML=False" if how.restricted else 'method="ML"'
        mixed_checks.check_restricted(random_terms(training)[0], point.marginal, remedy)
    solved = method.solve(point, pilot, how, control)
    found = replace(conclude(solved.peak, pilot, how), quadrature_shift=solved.quadrature_shift)
    if origin.conventions.errors == "observed" and solved.method.name == "ML":
        found = _with_full_hessian(found, solved.peak.point)
    solution = LaplaceSolution(found, control, solved.method)
    model = mixed_model(origin, training, solution, solved.pearson)
    return replace(model, notes=solved.notes, remarks=solved.remarks)
