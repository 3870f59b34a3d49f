"""Mixed models by maximum likelihood, for any family: the fit, and the base of their results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, whole
from cplm_py._errors import ArgumentError
from cplm_py._matrix import RandomBlock
from cplm_py.engines.basis import find_bases
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.estimate import (
    Approximation,
    MixedEstimate,
    conclude,
    maximise_marginal,
    prepare_marginal,
    quadrature_shift,
)
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.families.base import Family
from cplm_py.fitting import checks, mixed_checks
from cplm_py.fitting.request import Request
from cplm_py.formula.grouping import RandomDesign
from cplm_py.results.fit import common_fields
from cplm_py.rows.training import Training


def read_approximation(
    nAGQ: Any, curvature: Any, zero_part: bool, quasi_start: Any = True
) -> Approximation:
    """From a fitter's arguments. A model with a zero part has only the observed curvature."""
    kind = None if curvature is None else choice("curvature", curvature, ("expected", "observed"))
    if zero_part and kind == "expected":
        raise ArgumentError('With a zero part, curvature must be "observed".')
    nodes = whole("nAGQ", nAGQ, 1, mixed_checks.MAX_NODES)
    return Approximation(zero_part or kind == "observed", nodes, flag("PQL_init", quasi_start))


def random_terms(training: Training) -> tuple[tuple[RandomDesign, ...], list[RandomBlock]]:
    """The random terms of the one part that has them, and their blocks on the training rows."""
    assert training.frame is not None
    [(part, designs)] = training.blueprint.random.items()
    return designs, [training.frame.random[part][i] for i in range(len(designs))]


def start_mixed(
    family: Family,
    training: Training,
    fixed: Mapping[str, float],
    inits: Mapping[str, Any],
    approximation: Approximation,
    per_row: bool = False,
) -> tuple[Laplace, Pilot]:
    """Check the model, and give Laplace's approximation at its starting values."""
    (designs, blocks) = random_terms(training)
    nobs = training.census.nobs
    for design, block in zip(designs, blocks, strict=True):
        mixed_checks.check_term(design, block, nobs, per_row)
    mixed_checks.check_names(designs)
    mixed_checks.check_quadrature(designs, blocks, approximation.nodes)
    likelihood = Likelihood(family, find_bases(training.source), fixed)
    checks.check_enough_rows(training, likelihood.bases)
    checks.check_offset(family, training)
    count = likelihood.size - len(fixed) + sum(design.n_params for design in designs)
    mixed_checks.check_size(blocks, count, nobs)
    covariances = mixed_checks.starting_covariances(inits.get("Sigma"), designs)
    starts = {name: x for name, x in inits.items() if name != "Sigma"}
    return prepare_marginal(likelihood, training.block, blocks, approximation, starts, covariances)


def fit_mixed(
    family: Family,
    training: Training,
    control: Control,
    fixed: Mapping[str, float] | None = None,
    inits: Mapping[str, Any] | None = None,
    approximation: Approximation | None = None,
    per_row: bool = False,
) -> MixedEstimate:
    """Maximise a family's likelihood, with the random effects of its mean integrated out.

    `inits` are by predictor, and under ``"Sigma"`` as the user gave them. `per_row` allows a
    level for each row, which only a family with no dispersion can estimate.
    """
    how = approximation or Approximation()
    start, pilot = start_mixed(family, training, fixed or {}, inits or {}, how, per_row)
    if how.restricted:
        mixed_checks.check_restricted(random_terms(training)[0], start.marginal, "REML=False")
    peak = maximise_marginal(start, pilot, how, control)
    shift = 0.0 if how.restricted else quadrature_shift(peak)
    return replace(conclude(peak, pilot, how), quadrature_shift=shift)


def variance_notes(found: MixedEstimate, training: Training, normal: bool = False) -> list[str]:
    """Warn of variances that are on the boundary, or that the data cannot tell apart."""
    designs, blocks = random_terms(training)
    precisions = training.block.rows.prior * np.ones(len(blocks[0].codes)) if normal else None
    notes = mixed_checks.unidentified_notes(designs, blocks, precisions)
    return notes + mixed_checks.singular_notes(found, designs)


def estimate_fields(found: MixedEstimate) -> dict[str, Any]:
    """The fields of a `MixedFit` that follow from the estimates alone."""
    maximum = found.estimate.maximum
    likelihood = found.estimate.likelihood
    return {
        "loglik": float(maximum.value),
        "n_params": found.n_params,
        "converged": not maximum.failure,
        "iter": maximum.iterations,
        "_values": found.estimate.values,
        "_covariance": likelihood.expand(found.inverse),
        "_bases": likelihood.bases,
        "_effects": found.effects,
        "_variances": found.variances,
        "_mixed": found,
    }


def mixed_fields(
    request: Request, training: Training, found: MixedEstimate, control: Control, notes: list[str]
) -> dict[str, Any]:
    """The fields of a `MixedFit`."""
    common = common_fields(request, training, found.estimate.likelihood.family)
    return common | estimate_fields(found) | {"_notes": tuple(notes), "_control": control}
