"""The one path from a family and its training rows to a `Model`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cplm_py._threads import one_blas_thread
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.engines.threads import using_threads
from cplm_py.families.base import Family
from cplm_py.fitting.checks import negative_response_notes
from cplm_py.fitting.fixed import Search, checked_likelihood, fixed_model
from cplm_py.fitting.laplace import LaplaceSolution
from cplm_py.fitting.method import Method
from cplm_py.fitting.mixed import fit_mixed, start_mixed
from cplm_py.fitting.model import Model, Origin
from cplm_py.fitting.notes import fit_notes
from cplm_py.rows.training import Training

_UNTHREADED_CELLS = 8_000
_THREADED_COLUMNS = 800


@dataclass(frozen=True, eq=False)
class Settings:
    """All that a fitter decides besides the family and the rows."""

    origin: Origin
    control: Control
    fixed: Mapping[str, float] = field(default_factory=dict)  # predictors held at a value
    #: Starting values by predictor, and under ``"Sigma"`` as the user gave them.
    inits: Mapping[str, Any] = field(default_factory=dict)
    #: For a design with no random terms: the search, and the fewest residual degrees of freedom.
    search: Search = field(default_factory=Search)
    spare_rows: int = 1
    #: For a design with them.
    approximation: Approximation = field(default_factory=Approximation)
    method: Method = field(default_factory=Method)
    #: Gives the warnings. A fitter with checks of its own wraps the usual chain.
    review: Callable[[Model, Estimate], list[str]] = fit_notes


def _blas_threads_hinder(training: Training) -> bool:
    """Whether the matrices are large enough to wake BLAS's threads, and too small to repay it."""
    if training.blueprint.random:
        # Smooths alternate NumPy's and SciPy's BLAS, whose idle threads then compete.
        return bool(training.blueprint.smooths)
    matrices = training.source.sample().matrices.values()
    columns = sum(x.split.rest.width if x.split else x.width for x in matrices)
    return columns < _THREADED_COLUMNS and training.source.n_rows * columns > _UNTHREADED_CELLS


def fit(family: Family, training: Training, settings: Settings) -> Model:
    """Estimate a model with the engine that its design calls for, and warn of what is amiss."""
    blas = one_blas_thread() if _blas_threads_hinder(training) else contextlib.nullcontext()
    with using_threads(settings.control.threads), blas:
        return _fit(family, training, settings)


def _fit(family: Family, training: Training, settings: Settings) -> Model:
    origin = settings.origin
    control = settings.control
    early = negative_response_notes(family, training)
    if training.blueprint.random or settings.approximation.restricted:
        how = settings.approximation
        start = start_mixed(family, training, settings.fixed, settings.inits, how)
        model = fit_mixed(origin, training, start, how, control, settings.method)
        estimate = model.solution_as(LaplaceSolution).estimate
    else:
        likelihood = checked_likelihood(family, training, settings.fixed, settings.spare_rows)
        found = settings.search.first(likelihood, training, control, settings.inits)
        estimate = found.estimate
        model = fixed_model(origin, training, estimate, control, found.search)
        model = replace(model, notes=found.notes, remarks=found.remarks)
    return replace(model, notes=(*early, *model.notes, *settings.review(model, estimate)))
