"""The summary of a Bayesian fit, laid out as in the cplm vignette."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import format_coefficients
from cplm_py.results.mixed_sections import random_section
from cplm_py.results.sections import closing_section

if TYPE_CHECKING:
    from cplm_py.models.bayes.result import BCPLM

_TITLES = {
    "zero": "Zero-inflation model coefficients:",
    "tweedie": "Fixed effects:",
    "disp": "Dispersion model coefficients (log link):",
}


def _sampler_note(fit: BCPLM) -> str:
    rates = fit._acceptance
    if fit.sampler == "metropolis":
        return (
            f"Sampler: Metropolis within Gibbs. Acceptance rate: min({rates.min():.2f}), "
            f"mean({rates.mean():.2f}), max({rates.max():.2f})."
        )
    return f"Sampler: NUTS. Acceptance rate {rates[0]:.2f}, {fit.divergences:,} divergence(s)."


def summarise(fit: BCPLM) -> Summary:
    """`BCPLM.summary`."""
    estimate = fit.coef()
    table = pd.DataFrame({"Estimate": estimate, "Std. Error": np.sqrt(np.diag(fit.vcov()))})
    table[["Lower (2.5%)", "Upper (97.5%)"]] = fit.confint().to_numpy()[: len(table)]
    sections = [
        Section(
            f"Compound Poisson linear models via MCMC\n{fit.n_chains} chains, each with "
            f"{fit.n_iter} iterations (first {fit.n_burnin} discarded), n.thin = {fit.n_thin}\n"
            f"n.sims = {fit.n_sims} iterations saved"
        ),
        Section(f"Formula: {fit.formula}\n   Data: {fit._call.data}"),
        *random_section(fit, "Random and dynamic variance components:"),
    ]
    start = 0
    for part in fit._chosen(None):
        names = fit.coef(part.name).index
        own = table.iloc[start : start + len(names)].set_axis(names)
        start = start + len(names)
        title = _TITLES[part.name]
        sections.append(
            Section(title, format_coefficients(own)) if len(own) else Section(f"{title} none")
        )
    convention = "Estimates are posterior medians, and errors are posterior standard deviations."
    sections += [fit._index_section(), closing_section(fit, convention, _sampler_note(fit))]
    return Summary._of(table, sections)
