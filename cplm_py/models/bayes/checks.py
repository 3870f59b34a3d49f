"""Warnings about a posterior: chains that have not mixed, and priors that decide the answer."""

from __future__ import annotations

import math

import numpy as np

from cplm_py._errors import BoundaryWarning, ConvergenceWarning, listing, warn
from cplm_py._types import Array
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.maxima.interior import has_rivals
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.fitting.model import Model
from cplm_py.models.bayes.arguments import BETA_VARIANCE, has_default_prior
from cplm_py.models.bayes.convergence import FEWEST_DRAWS
from cplm_py.models.bayes.posterior import chain_diagnostics, draws_table
from cplm_py.models.bayes.sampling import Sample

_R_HAT = 1.05
_EFFECTIVE = 100
#: A bound within this many posterior deviations of the mean cuts off a part that matters.
_NEAR = 2.5
#: A maximum whose log-likelihood is lower by more than this holds little of the posterior.
_RIVAL_DROP = 4.0
#: A mean probability of an extra zero below this is as good as none.
_NO_INFLATION = 1e-3
#: A variance follows its prior's scale to the power 0 if the data fix it, 1/2 if they only bound it
#: far above that scale, and 1 if they would have it below the scale.
_FOLLOWS_PRIOR = 0.6


def mixing_notes(model: Model, sample: Sample) -> list[str]:
    """Warn of divergences, and of chains that disagree or hold too few effective draws."""
    schedule = sample.schedule
    messages = []
    table = chain_diagnostics(model)
    if sample.run.divergences:
        total = schedule.n_chains * (schedule.n_iter - schedule.n_burnin)
        messages.append(
            f"{sample.run.divergences:,} of {total:,} iterations after the burn-in were "
            "divergent, so the draws may miss part of the posterior. Give "
            "control={'adapt_delta': 0.99}, or firmer priors."
        )
    size = table[["ess_bulk", "ess_tail"]].min(axis=1)
    # A chain that never moved has no R-hat.
    poor = ~(table["r_hat"] <= _R_HAT) | (size < _EFFECTIVE)
    # Of hundreds of random effects that mix well, a few narrowly miss a threshold by chance.
    effects = ~table.index.isin(draws_table(model, effects=False).columns)
    if poor[effects].sum() <= 0.01 * effects.sum():
        poor &= ~(effects & (table["r_hat"] <= 2 * _R_HAT - 1) & (size >= _EFFECTIVE / 2))
    if sample.schedule.n_keep < FEWEST_DRAWS:
        messages.append("There are too few draws to tell whether the chains mixed. Raise n_iter.")
    elif poor.any():
        worst = table["r_hat"].fillna(math.inf)[poor].sort_values(ascending=False)
        remedy = "Raise n_iter" + (
            " and n_sims" if len(sample.draws) < 4 * _EFFECTIVE and schedule.n_thin > 1 else ""
        )
        if sample.run.proposals is not None:
            remedy += ", or use sampler='nuts'"
        elif sample.run.saturated:
            remedy += (
                f" and control's max_treedepth, which {sample.run.saturated:,} iterations reached"
            )
        faults = {
            f"R-hat is up to {worst.max():.4g} (at most {_R_HAT} is wanted)": worst.max() > _R_HAT,
            f"the effective sample size is down to {size.min():.0f} (at least {_EFFECTIVE} is "
            "wanted)": size.min() < _EFFECTIVE,
        }
        found = ", and ".join(fault for fault, present in faults.items() if present)
        messages.append(
            f"The chains mixed poorly for {listing(worst.index)}: {found}. {remedy}; see "
            "diagnostics()."
        )
    return [warn(message, ConvergenceWarning) for message in messages]


def mode_notes(sample: Sample) -> list[str]:
    """Warn of a second maximum in p, as a zero part can make, that the chains did not reach."""
    p = sample.draws.values["power"]
    start = sample.estimate
    for rival in sample.rivals:
        there = rival.position
        gain = rival.value - start.maximum.value
        seen = np.append(p, start.values["power"])
        if gain > -_RIVAL_DROP and not seen.min() - 0.05 < there < seen.max() + 0.05:
            remedy = 'maximum="highest" or bound_p' if gain > 0 else "bound_p"
            message = (
                f"The likelihood has another maximum, near p = {there:.2f}, whose log is "
                f"{abs(gain):.1f} {'higher' if gain > 0 else 'lower'}. The chains never went "
                f"there, so the draws describe only the mode at p = {np.median(p):.2f}. Choose "
                f"between the two with {remedy}."
            )
            return [warn(message, ConvergenceWarning)]
    return []


def _plateau_odds(sample: Sample, family: ZeroInflated) -> float:
    """Laplace's estimate of the posterior odds of no extra zeros, against the chains' own mode.

    It is zero if the chains went there, or if the prior never does.
    """
    posterior = sample.posterior
    found = sample.estimate
    part = posterior.coefficients["zero"]
    rng = np.random.default_rng(0)
    rows = rng.choice(len(posterior.block), 200)
    x = part.matrix.take(rows).to_array()
    offset = posterior.block.offsets.get("zero")

    def share_on_plateau(gamma: Array) -> float:
        eta = Jet(gamma @ x.T + (0.0 if offset is None else offset[rows]))
        return float(np.mean(family.link.probability(eta).value.mean(axis=1) < _NO_INFLATION))

    drawn = sample.draws.values["zero"][:5000, found.likelihood.bases["zero"].kept]
    prior = share_on_plateau(rng.normal(part.mean, part.variance**0.5, (2000, len(part.mean))))
    if not prior or not drawn.size or share_on_plateau(drawn):
        return 0.0
    bases = {name: basis for name, basis in found.likelihood.bases.items() if name != "zero"}
    plain = Likelihood(family.base, bases, found.likelihood.fixed)
    source = MemorySource(posterior.block)
    inflated = found
    if posterior.terms:  # whose effects neither fit has
        inflated = estimate(found.likelihood, source, Control(), warm=found.maximum.x)
    fall = inflated.maximum.value - estimate(plain, source, Control()).maximum.value
    # The mode holds only the share of the prior that its own width covers.
    log_width = np.linalg.slogdet(np.atleast_2d(np.cov(drawn.T)) / part.variance)[1] / 2
    log_height = -np.sum((drawn.mean(axis=0) - part.mean) ** 2 / part.variance) / 2
    return float(prior * np.exp(-fall - log_width - log_height))


def plateau_notes(sample: Sample) -> list[str]:
    """Warn if a wide prior gives weight to a zero part at minus infinity, which no chain found."""
    family = sample.posterior.family
    if not isinstance(family, ZeroInflated) or not (odds := _plateau_odds(sample, family)) > 0.05:
        return []
    message = (
        "The evidence for extra zeros is weak against so wide a prior: roughly "
        f"{1 - 1 / (1 + odds):.0%} of the posterior lies where there are none, and the chains "
        "never went there. Give the zero part a firmer prior, such as "
        "prior_beta_var={'zero_(Intercept)': 4}."
    )
    return [warn(message, ConvergenceWarning)]


def bound_notes(sample: Sample) -> list[str]:
    """Warn if the posterior is pressed against `bound_phi`, or against an end of `bound_p`."""
    messages = []
    numbers = sample.posterior.numbers
    if "disp" in numbers:
        log_phi = sample.draws.values["disp"]
        bound = numbers["disp"].upper
        if math.log(bound) - log_phi.mean() < _NEAR * log_phi.std():
            free = math.exp(sample.estimate.values["disp"][0])
            alone = sample.posterior.terms and not has_rivals(sample.estimate.likelihood)
            effects = " without random effects" if alone else ""
            enough = 10.0 ** math.ceil(math.log10(max(free, bound)) + 1)
            messages.append(
                f"The posterior of phi is pressed against bound_phi = {bound:g}, so that bound, "
                "and not just the data, decides phi, p and the intervals. The "
                f"likelihood{effects} peaks at phi = {free:.4g}. Give bound_phi={enough:g}, or "
                "rescale the response."
            )
    if "power" in numbers:
        p = sample.draws.values["power"]
        prior = numbers["power"]
        for side, bound in (("lower", prior.lower), ("upper", prior.upper)):
            # A posterior that is merely wide may touch a bound. This one is piled up there.
            gap = np.abs(p - bound)
            if gap.mean() < min(1.5 * gap.std(), (prior.upper - prior.lower) / 8):
                messages.append(
                    f"The posterior of p is pressed against its {side} bound, {bound:g} (bound_p)."
                )
    return [warn(message, BoundaryWarning) for message in messages]


def default_prior_notes(model: Model, sample: Sample) -> list[str]:
    """Warn of coefficients on a scale at which the default prior, meant to be flat, is not."""
    parts = sample.posterior.coefficients.values()
    if not (count := sum(len(part.mean) for part in parts)) or len(sample.draws) < 2:
        return []
    table = draws_table(model, effects=False).iloc[:, :count]
    mean, variance = (
        np.concatenate([getattr(part, x) for part in parts]) for x in ("mean", "variance")
    )
    covariance = np.atleast_2d(np.cov(table, rowvar=False))
    # To first order, the prior moves the mean by the posterior covariance times its own slope.
    pull = covariance @ ((table.mean().to_numpy() - mean) / variance) / np.sqrt(np.diag(covariance))
    felt = (np.abs(pull) > 0.5) | (np.diag(covariance) > 0.2 * variance)
    felt &= variance == BETA_VARIANCE
    if not felt.any():
        return []
    message = (
        f"The default prior, with a standard deviation of 100, shapes the posterior of "
        f"{listing(table.columns[felt])}. If the data hold information on them, centre and rescale "
        "the variables or raise prior_beta_var; if they hold none, set a prior that you believe."
    )
    return [warn(message, BoundaryWarning)]


def _prior_elasticity(covariances: Array, scale: Array) -> Array:
    """For each variance, the slope of its mean log in the log of its prior's scale.

    That is its posterior covariance with the log prior's own slope (Gustafson, 1996).
    """
    variances = np.diagonal(covariances, axis1=1, axis2=2)
    # Inverting the correlations keeps effects in very different units from losing digits.
    roots = np.sqrt(variances)
    correlations = np.nan_to_num(covariances / roots[:, :, None] / roots[:, None, :])
    inverse = np.linalg.pinv(correlations, hermitian=True)
    slopes = np.diag(scale) * np.diagonal(inverse, axis1=1, axis2=2) / variances / 2
    logs = np.log(variances)
    return np.asarray(np.mean((logs.mean(axis=0) - logs) * slopes, axis=0))


def variance_prior_notes(model: Model, sample: Sample) -> list[str]:
    """Warn of variances that the default prior holds above what the data would have."""
    held: dict[str, list[str]] = {}
    for design, term, draws in zip(
        model.random_designs, sample.posterior.terms, sample.draws.variances, strict=True
    ):
        if has_default_prior(term):
            argument = "prior_covariance" if len(term.scale) > 1 else "prior_variance"
            for j in np.flatnonzero(_prior_elasticity(draws, term.scale) > _FOLLOWS_PRIOR):
                effect = "" if design.structure == "scalar" else f"{design.effects[j]} in "
                held.setdefault(argument, []).append(effect + design.full_name)
    return [
        warn(
            f"The default prior, more than the data, decides the variance of {listing(names)}, "
            "which may be much smaller. That also widens the intervals of related coefficients. "
            f"Give {argument} a smaller scale, or rescale a covariate that is in large units.",
            BoundaryWarning,
        )
        for argument, names in held.items()
    ]
