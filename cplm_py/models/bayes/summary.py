"""The summary of a Bayesian fit, laid out as in the cplm vignette."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cplm_py.fitting.model import Model
from cplm_py.models.bayes.posterior import Posterior, credible_intervals, draws_of
from cplm_py.models.tweedie.shared import index_section
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import format_coefficients
from cplm_py.results.mixed_sections import random_section
from cplm_py.results.sections import closing_section

_TITLES = {
    "zero": "Zero-inflation model coefficients:",
    "tweedie": "Fixed effects:",
    "disp": "Dispersion model coefficients (log link):",
}


def _sampler_note(posterior: Posterior) -> str:
    rates = posterior.acceptance
    if posterior.sampler == "metropolis":
        return (
            f"Sampler: Metropolis within Gibbs. Acceptance rate: min({rates.min():.2f}), "
            f"mean({rates.mean():.2f}), max({rates.max():.2f})."
        )
    return (
        f"Sampler: NUTS. Acceptance rate {rates[0]:.2f}, {posterior.divergences:,} divergence(s)."
    )


def summarise(model: Model) -> Summary:
    """`BCPLM.summary`."""
    posterior = model.solution_as(Posterior)
    estimate = model.coef()
    table = pd.DataFrame({"Estimate": estimate, "Std. Error": np.sqrt(np.diag(model.vcov()))})
    table[["Lower (2.5%)", "Upper (97.5%)"]] = credible_intervals(model, None, 0.95).to_numpy()[
        : len(table)
    ]
    sections = [
        Section(
            f"Compound Poisson linear models via MCMC\n{posterior.draws.n_chains} chains, "
            f"each with {posterior.n_iter} iterations (first {posterior.n_burnin} discarded), "
            f"n.thin = {posterior.n_thin}\n"
            f"n.sims = {len(draws_of(model))} iterations saved"
        ),
        Section(f"Formula: {model.formulas['formula'].text}\n   Data: {model.call.data}"),
        *random_section(model, "Random and dynamic variance components:"),
    ]
    start = 0
    for part in model.parts():
        names = model.coef(part.name).index
        own = table.iloc[start : start + len(names)].set_axis(names)
        start = start + len(names)
        title = _TITLES[part.name]
        sections.append(
            Section(title, format_coefficients(own)) if len(own) else Section(f"{title} none")
        )
    convention = "Estimates are posterior medians, and errors are posterior standard deviations."
    sections += [index_section(model), closing_section(model, convention, _sampler_note(posterior))]
    return summary_of(table, sections)
