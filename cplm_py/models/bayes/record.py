"""From a finished run to its `Model`, with the warnings that it calls for."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cplm_py.fitting.misfit import misfit_notes, with_closing_sums
from cplm_py.fitting.model import Model, Origin
from cplm_py.fitting.notes import empty_level_notes
from cplm_py.models.bayes.checks import (
    bound_notes,
    default_prior_notes,
    mixing_notes,
    mode_notes,
    plateau_notes,
    variance_prior_notes,
)
from cplm_py.models.bayes.posterior import Posterior
from cplm_py.models.bayes.sampling import Sample
from cplm_py.rows.training import Training


def sampled_model(origin: Origin, training: Training, sample: Sample) -> Model:
    """The record of the draws, whose medians are its estimates."""
    draws = sample.draws
    run = sample.run
    schedule = sample.schedule
    likelihood = sample.estimate.likelihood
    centred = draws.parameters - draws.parameters.mean(axis=0)
    posterior = Posterior(
        draws=draws,
        sampler="nuts" if run.proposals is None else "metropolis",
        n_iter=schedule.n_iter,
        n_burnin=schedule.n_burnin,
        n_thin=schedule.n_thin,
        divergences=run.divergences,
        acceptance=run.acceptance if run.proposals is None else run.acceptance[sample.walkers],
        proposals=None if run.proposals is None else run.proposals[sample.walkers],
        statistics=run.statistics,
        fixed=tuple(likelihood.fixed),
        control=origin.call.options.get("control") or {},
    )
    model = Model(
        call=origin.call,
        formulas=origin.formulas,
        conventions=origin.conventions,
        family=likelihood.family,
        blueprint=training.blueprint,
        training=training,
        totals=training.totals,
        weight_type=training.encoder.weight_type,
        values={name: np.median(x, axis=0) for name, x in draws.values.items()},
        covariance=centred.T @ centred / (len(draws) - 1),
        bases=likelihood.bases,
        effects=tuple(np.median(x, axis=0) for x in draws.effects),
        variances=tuple(np.median(x, axis=0) for x in draws.variances),
        loglik=math.nan,
        n_params=sample.posterior.layout.size - sum(x[0].size for x in draws.effects),
        converged=False,
        iterations=schedule.n_iter,
        solution=posterior,
    )
    notes = [
        *empty_level_notes(training, "tweedie"),
        *bound_notes(sample),
        *default_prior_notes(model, sample),
        *variance_prior_notes(model, sample),
    ]
    unmixed = [*mixing_notes(model, sample), *mode_notes(sample), *plateau_notes(sample)]
    block = training.block
    rows = model.family.loglik(block.rows, model.predictors(model.frame("bcplm()"))).value
    loglik = float(block.frequencies @ rows)
    model = with_closing_sums(replace(model, loglik=loglik, converged=not unmixed))
    return replace(model, notes=(*notes, *unmixed, *misfit_notes(model)))
