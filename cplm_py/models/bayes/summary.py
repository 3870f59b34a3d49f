"""The summary of a Bayesian fit, laid out as in the cplm vignette."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cplm_py.fitting.model import Model
from cplm_py.inference.intervals import with_parts
from cplm_py.models.bayes.convergence import mean_errors
from cplm_py.models.bayes.posterior import Posterior, credible_intervals, draws_of, draws_table
from cplm_py.models.tweedie.shared import index_section
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import format_coefficients
from cplm_py.results.mixed_sections import random_section
from cplm_py.results.sections import closing_section

_TITLES = {
    "zero": "Zero-inflation model coefficients:",
    "tweedie": "Fixed effects:",
    "disp": "Dispersion model coefficients (log link):",
}


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorSummary(Summary):
    """The summary of `bcplm`, with the two tables of coda's summary of its draws."""

    _posterior: Model

    @property
    def statistics(self) -> pd.DataFrame:
        """Each parameter's posterior mean and deviation, and two errors of that mean."""
        table = draws_table(self._posterior)
        with np.errstate(all="ignore"):
            errors = mean_errors(draws_of(self._posterior).by_chain(table.to_numpy()))
        columns = {"Mean": table.mean(), "SD": table.std(), "Naive SE": table.sem()}
        return pd.DataFrame(columns | {"Time-series SE": errors})

    @property
    def quantiles(self) -> pd.DataFrame:
        """Each parameter's posterior quantiles."""
        levels = [0.025, 0.25, 0.5, 0.75, 0.975]
        table = draws_table(self._posterior).quantile(levels).T
        return table.set_axis([f"{100 * q:g}%" for q in levels], axis=1)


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
    table = with_parts(model, table)
    for part in model.parts():
        own = table if model.one_part else table[part.name]
        title = _TITLES[part.name]
        sections.append(
            Section(title, format_coefficients(own)) if len(own) else Section(f"{title} none")
        )
    convention = "Estimates are posterior medians, and errors are posterior standard deviations."
    sections += [index_section(model), closing_section(model, convention, _sampler_note(posterior))]
    return PosteriorSummary(table, tuple(sections), replace(model, training=None))
