"""From the checked arguments of `bcplm` to its draws. Importing this imports numba."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import generator, number, whole
from cplm_py._errors import ArgumentError, DataError
from cplm_py._threads import one_blas_thread
from cplm_py._types import Array, IntArray
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.maxima.interior import Choice, Rival, has_rivals
from cplm_py.engines.mcmc.chains import Crew, Run, Schedule
from cplm_py.engines.mcmc.hierarchy import Coefficients, Hierarchy, RandomTerm, Uniform
from cplm_py.engines.mcmc.metropolis import sample_metropolis
from cplm_py.engines.mcmc.posterior import CompiledLikelihood
from cplm_py.engines.mcmc.start import centre, scattered
from cplm_py.engines.mcmc.warmup import sample_nuts
from cplm_py.engines.mixed.estimate import Approximation, conclude, prepare_marginal
from cplm_py.families.base import Family
from cplm_py.fitting.fixed import checked_likelihood, finite_choice
from cplm_py.fitting.laplace import random_terms
from cplm_py.fitting.method import Method
from cplm_py.models.bayes import arguments, cells
from cplm_py.models.bayes.arguments import ChainArguments, PriorArguments
from cplm_py.models.bayes.draws import Draws, term_order
from cplm_py.models.tweedie.shared import TweedieArguments, check_dispersion_left
from cplm_py.rows.training import Training

#: The most numbers that a fit keeps: 800 MB.
_MOST_KEPT = 100_000_000
_MOST_COEFFICIENTS = 2000
_PREFIXES = {"zero": "zero_", "tweedie": "tw_", "disp": "disp_"}


def _row_keys(training: Training, family: Family, terms: Sequence[RandomTerm]) -> Iterator[Any]:
    """Every array on which a row's predictors depend."""
    block = training.block
    for matrix in block.matrices.values():
        yield from matrix.dense
        yield from (group.codes for group in matrix.coded)
    yield from block.offsets.values()
    for term in terms:
        yield term.block.codes
        yield from term.block.values.T
    yield from cells.separators(family, block.rows)


def _cells(keys: Iterator[Any], n_rows: int) -> IntArray:
    """A code for each row, shared by the rows that agree in every key."""
    cell = np.zeros(n_rows, dtype=np.int64)
    for key in keys:
        cell, found = pd.factorize(cell * n_rows + pd.factorize(key)[0])
        if len(found) == n_rows:
            break
    return cell


def _coefficients(
    priors: PriorArguments, training: Training, found: Estimate
) -> dict[str, Coefficients]:
    """Each part's columns that are not aliased, with their priors, in the order of ``coef()``."""
    designs = training.blueprint.designs
    parts = {}
    names = {
        part: [(prefix if len(designs) > 1 else "") + x for x in designs[part].names]
        for part, prefix in _PREFIXES.items()
        if part in designs
    }
    means = arguments.coefficient_prior("prior_beta_mean", priors.prior_beta_mean, 0.0, names)
    variances = arguments.coefficient_prior(
        "prior_beta_var", priors.prior_beta_var, arguments.BETA_VARIANCE, names
    )
    for part in names:
        kept = found.likelihood.bases[part].kept
        matrix = training.block.matrices[part].select(kept)
        parts[part] = Coefficients(matrix, means[part][kept], variances[part][kept])
    return parts


def _peaks(training: Training, family: Family, tweedie: TweedieArguments) -> Choice[Estimate]:
    """The fit of `cpglm` or `zcpglm` without the random effects, and its rivals."""
    likelihood = checked_likelihood(family, training, tweedie.fixed)
    choice = finite_choice(likelihood, training.source, tweedie.control, {})
    some = training.source.sample()
    check_dispersion_left(family, some.rows, choice.best.predictors(some))
    return choice


def _with_effects(training: Training, peaks: Choice[Estimate]) -> Choice[Estimate]:
    """The fit of `cpglmm` and its rivals, where the effects can decide between maxima."""
    likelihood = peaks.best.likelihood
    if not has_rivals(likelihood):
        return peaks
    how = Approximation(observed=True)
    blocks = random_terms(training)[1]
    try:
        start, pilot = prepare_marginal(likelihood, training.block, blocks, how, {}, {})
    except DataError:
        return peaks
    choice = Method().choice(start, pilot, how, Control(tol=1e-8))
    if choice.best.maximum.failure:
        return peaks
    return Choice(conclude(choice.best, pilot, how).estimate, choice.rivals)


def build_posterior(
    priors: PriorArguments, training: Training, family: Family, tweedie: TweedieArguments
) -> tuple[Hierarchy, Choice[Estimate]]:
    """The posterior, and the `_peaks` of its likelihood."""
    terms = arguments.random_terms(training, priors.prior_variance, priors.prior_covariance)
    block = training.block
    numbers = {}
    if (width := sum(x.width for x in block.matrices.values())) > _MOST_COEFFICIENTS:
        raise DataError(
            f"The model has {width:,} coefficients, and bcplm takes at most "
            f"{_MOST_COEFFICIENTS:,}. Give a factor with many levels a random effect, as in (1 | "
            "g)."
        )
    if not tweedie.fixed:
        numbers["power"] = Uniform(*tweedie.family.bound_p)
    if "disp" not in block.matrices:
        numbers["disp"] = Uniform(0.0, number("bound_phi", priors.bound_phi, 0), logged=True)
    if not (width or numbers or terms):
        raise ArgumentError("The model has no parameter to sample.")
    peaks = _peaks(training, family, tweedie)
    if terms:
        peaks = _with_effects(training, peaks)
    coefficients = _coefficients(priors, training, peaks.best)
    cell = _cells(_row_keys(training, family, terms), len(block))
    likelihood = CompiledLikelihood(
        cells.compiled_loglik(),
        cells.gather(family, block.rows, block.frequencies, cell),
        cells.SERIES_PREDICTORS,
    )
    return Hierarchy(
        family, block, cell, likelihood, coefficients, numbers, tweedie.fixed, terms
    ), peaks


@dataclass(frozen=True, eq=False)
class Sample:
    """A finished run, with all that its checks need."""

    posterior: Hierarchy
    estimate: Estimate  # from which the chains started
    rivals: Sequence[Rival]  # other maxima of the same likelihood
    schedule: Schedule
    run: Run
    draws: Draws

    @property
    def walkers(self) -> IntArray:
        """The places in x of the draws' columns that come before the covariances."""
        layout = self.posterior.layout
        order = term_order([t.block.n_levels for t in self.posterior.terms])
        names = [*self.posterior.coefficients, *reversed(list(self.posterior.numbers))]
        return np.r_[(slice(0, 0), *(layout.spans[x] for x in names), *map(layout.effects, order))]


def _draws(posterior: Hierarchy, found: Estimate, x: Array) -> Draws:
    """The draws of x, as those of the model's own parameters."""
    n_chains = len(x)
    x = x.reshape(-1, x.shape[2])
    layout = posterior.layout
    values = {}
    for name in posterior.names:
        if name in posterior.coefficients:
            basis = found.likelihood.bases[name]
            values[name] = np.full((len(x), basis.width), np.nan)
            values[name][:, basis.kept] = x[:, layout.spans[name]]
        elif name in posterior.fixed:
            values[name] = np.full((len(x), 1), posterior.fixed[name])
        else:
            values[name] = x[:, layout.spans[name]].copy()
    effects = (
        x[:, layout.effects(i)].reshape(len(x), -1, term.block.n_levels).transpose(0, 2, 1).copy()
        for i, term in enumerate(posterior.terms)
    )
    variances = (posterior.covariances(x, i) for i in range(len(posterior.terms)))
    return Draws(n_chains, values, tuple(effects), tuple(variances))


def sample(
    given: ChainArguments,
    priors: PriorArguments,
    training: Training,
    family: Family,
    tweedie: TweedieArguments,
) -> Sample:
    """Check the rest of the arguments, and run the chains."""
    schedule = arguments.read_schedule(given)
    n_cores = None if given.n_cores is None else whole("n_cores", given.n_cores, 1)
    target = number("adapt_delta", tweedie.extra.get("adapt_delta", 0.85), 0, 1)
    depth = whole("max_treedepth", tweedie.extra.get("max_treedepth", 10), 1, 15)
    inits = arguments.read_inits(given.inits, schedule.n_chains, training, tweedie)
    seeds = generator(given.seed).integers(1 << 63, size=(schedule.n_chains, 2))
    rngs = [np.random.default_rng(seed) for seed in seeds]
    # A threaded BLAS rounds differently on each number of cores, and a chain would magnify that.
    with one_blas_thread():
        posterior, peaks = build_posterior(priors, training, family, tweedie)
        found = peaks.best
        if (count := schedule.n_chains * schedule.n_keep * posterior.layout.size) > _MOST_KEPT:
            raise ArgumentError(
                f"The draws would hold {count:,} numbers, and at most {_MOST_KEPT:,} are kept. "
                "Raise n_thin, or lower n_sims."
            )
        middle, approximation = centre(posterior, found.likelihood, found.values)
        starts = np.array([scattered(middle, approximation, rng) for rng in rngs])
        kept = {name: basis.kept for name, basis in found.likelihood.bases.items()}
        order = term_order([term.block.n_levels for term in posterior.terms])
        for start, own in zip(starts, inits, strict=True):
            arguments.apply_inits(start, own, posterior, kept, order)
        with Crew(schedule, n_cores) as crew:
            if given.sampler == "metropolis":
                run = sample_metropolis(approximation, middle, starts, rngs, schedule, crew)
            else:
                run = sample_nuts(approximation, starts, rngs, schedule, crew, target, depth)
        draws = _draws(posterior, found, run.draws)
        return Sample(posterior, found, peaks.rivals, schedule, run, draws)
