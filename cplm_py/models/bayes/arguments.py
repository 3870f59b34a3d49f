"""The arguments of `bcplm`, checked: the chains' lengths, the priors and the starting values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cplm_py._arguments import choice, number, whole
from cplm_py._errors import ArgumentError, FormulaError, listing
from cplm_py._types import Array, Seed
from cplm_py.engines.mcmc.chains import Schedule
from cplm_py.engines.mcmc.hierarchy import Hierarchy, RandomTerm
from cplm_py.fitting.mixed_checks import check_term, starting_covariances
from cplm_py.formula.grouping import RandomDesign
from cplm_py.models.tweedie.shared import TweedieArguments
from cplm_py.rows.training import Training

BETA_VARIANCE = 10_000.0
_SHAPE = _SCALE = 0.001
_MOST_CHAINS = 256
_MOST_ITERATIONS = 20_000_000
#: The tuning iterations of the paper's sampler, and those in each of its loops.
_METROPOLIS_TUNING, _LOOP = 5000, 100
#: The least warm-up that NUTS has unless told otherwise, and its number of windows.
_WARM_UP, _WINDOWS = 300, 4


@dataclass(frozen=True, kw_only=True)
class ChainArguments:
    """The arguments of `bcplm` that govern its chains, as they were given."""

    sampler: str
    n_chains: Any
    n_iter: Any
    n_burnin: Any
    n_thin: Any
    n_sims: Any
    n_report: Any
    tune_iter: Any
    n_tune: Any
    inits: Any
    seed: Seed
    n_cores: Any


@dataclass(frozen=True, kw_only=True)
class PriorArguments:
    """The arguments of `bcplm` that set its priors, as they were given."""

    prior_beta_mean: Any
    prior_beta_var: Any
    prior_variance: Any
    prior_covariance: Any
    bound_phi: Any


def read_schedule(given: ChainArguments) -> Schedule:
    """From the arguments, with R's defaults for those that are None."""

    def read(name: str, default: int, low: int, high: int = _MOST_ITERATIONS) -> int:
        value = getattr(given, name)
        return default if value is None else whole(name, value, low, high)

    n_chains = whole("n_chains", given.n_chains, 1, _MOST_CHAINS)
    n_iter = whole("n_iter", given.n_iter, 1, _MOST_ITERATIONS // n_chains)
    n_burnin = read("n_burnin", n_iter // 2, 0)
    if n_burnin >= n_iter:
        raise ArgumentError(
            f"n_burnin ({n_burnin:,}) must be below n_iter ({n_iter:,}), which includes it."
        )
    left = n_iter - n_burnin
    n_sims = whole("n_sims", given.n_sims, 1)
    n_thin = read("n_thin", min(max(1, n_chains * left // n_sims), left), 1)
    if n_chains * (left // n_thin) < 2:
        raise ArgumentError(
            f"With n_thin={n_thin:,} and {left:,} iteration(s) after the burn-in, fewer than two "
            "draws would be kept."
        )
    most = _MOST_ITERATIONS // n_chains
    if given.sampler == "metropolis":
        tune_iter = read("tune_iter", _METROPOLIS_TUNING, 0, most)
        n_tune = read("n_tune", max(tune_iter // _LOOP, min(tune_iter, 1)), min(tune_iter, 1))
        adapting = tune_iter
    else:
        tune_iter = read("tune_iter", max(0, _WARM_UP - n_burnin), 0, most)
        adapting = tune_iter + n_burnin
        n_tune = read("n_tune", min(_WINDOWS, adapting), 0)
    if n_tune > adapting:
        raise ArgumentError(
            f"n_tune ({n_tune:,}) exceeds the {adapting:,} iterations of tuning. Raise tune_iter."
        )
    n_report = min(whole("n_report", given.n_report), n_iter)
    return Schedule(n_chains, n_iter, n_burnin, n_thin, n_report, tune_iter, n_tune)


def _numbers(name: str, given: Any) -> Array:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if isinstance(given, str | bool) or not np.isfinite(values).all():
        raise ArgumentError(f"{name} must hold finite numbers, not {given!r:.80}.")
    return values


def coefficient_prior(
    name: str, given: Any, default: float, names: Mapping[str, Sequence[str]]
) -> dict[str, Array]:
    """A prior mean or variance, by part. `names` are each part's names in ``coef()``, in order."""
    every = [x for part in names.values() for x in part]
    values = np.full(len(every), default)
    if hasattr(given, "items") and any(isinstance(key, str) for key, _ in given.items()):
        for key, value in given.items():
            place = every.index(choice(f"A key of {name}", key, every))
            values[place] = number(f"{name}[{key!r}]", value)
    elif given is not None:
        found = _numbers(name, given)
        mean = names["tweedie"]
        if found.shape in ((), values.shape):
            values[:] = found
        elif found.shape == (len(mean),):
            values[[every.index(x) for x in mean]] = found
        else:
            raise ArgumentError(
                f"{name} has the wrong length: it must be one number, a dict by name, or "
                f"{len(every)} numbers, for {listing(every, 10)}."
            )
    if default and not (values > 1e-300).all():
        raise ArgumentError(f"{name} must be positive.")
    ends = np.cumsum([len(part) for part in names.values()])
    return dict(zip(names, np.split(values, ends[:-1]), strict=True))


def covariance_matrix(name: str, given: Any, size: int) -> Array:
    """A positive definite matrix, from itself, its diagonal or one number for all the diagonal."""
    matrix = _numbers(name, given)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if (
        matrix.shape != (size, size)
        or not np.allclose(matrix, matrix.T, atol=0)
        or np.linalg.eigvalsh(matrix)[0] <= 0
    ):
        wanted = (
            "a positive number" if size == 1 else f"a positive definite {size} by {size} matrix"
        )
        raise ArgumentError(f"{name} must be {wanted}.")
    return matrix


def _pairs(name: str, given: Any, groups: Sequence[str], words: tuple[str, str]) -> dict[str, Any]:
    """A prior's two parameters, for each of the groups for which they are given."""
    if given is None:
        return {}
    if not groups:
        kind = "single variance" if words[0] == "shape" else "correlated random effects"
        raise ArgumentError(f"{name} is given, but the model has no {kind}.")
    by_group = isinstance(given, Mapping) and set(given) != set(words)
    pairs = {}
    for group, pair in (given if by_group else dict.fromkeys(groups, given)).items():
        choice(f"A key of {name}", group, dict.fromkeys(groups))
        if isinstance(pair, Mapping) and set(pair) == set(words):
            pair = [pair[word] for word in words]
        if isinstance(pair, np.ndarray):
            pair = pair.tolist()
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ArgumentError(
                f"{name} must be a pair ({', '.join(words)}), or a dict of such pairs by group."
            )
        pairs[group] = pair
    return pairs


def _is_matrix(design: RandomDesign) -> bool:
    return design.structure == "full" and len(design.effects) > 1


def has_default_prior(term: RandomTerm) -> bool:
    """Whether the prior of a term's variances is R's."""
    size = len(term.scale)
    df, scale = (size, 1.0) if size > 1 else (2 * _SHAPE, 2 * _SCALE)
    return term.df == df and np.array_equal(term.scale, scale * np.eye(size))


def random_terms(
    training: Training, prior_variance: Any, prior_covariance: Any
) -> list[RandomTerm]:
    """The random blocks of all parts, each with its prior."""
    assert training.frame is not None
    designs = training.blueprint.random_designs
    terms = []
    singles = [design.full_name for design in designs if not _is_matrix(design)]
    matrices = [design.full_name for design in designs if _is_matrix(design)]
    gammas = _pairs("prior_variance", prior_variance, singles, ("shape", "scale"))
    wisharts = _pairs("prior_covariance", prior_covariance, matrices, ("df", "scale"))
    for i, design in enumerate(designs):
        size = len(design.effects)
        block = training.frame.blocks[i]
        if design.structure == "ar1":
            raise FormulaError(f"bcplm() takes no autoregression, as {design.term}. Use cpglmm().")
        check_term(design, block, training.totals.nobs, per_row=False)
        if _is_matrix(design):
            df, scale = wisharts.get(design.full_name, (size, 1.0))
            df = number("The df of prior_covariance", df, size - 1)
            scale = covariance_matrix("The scale of prior_covariance", scale, size)
        else:
            shape, scale = gammas.get(design.full_name, (_SHAPE, _SCALE))
            df = 2 * number("The shape of prior_variance", shape, 0)
            scale = np.array([[2 * number("The scale of prior_variance", scale, 0)]])
        terms.append(RandomTerm(design.part or "tweedie", block, df, scale))
    return terms


def read_inits(
    given: Any, n_chains: int, training: Training, tweedie: TweedieArguments
) -> list[dict[str, Any]]:
    """Each chain's starting values, by predictor and as "u" and "Sigma"."""
    if not isinstance(given, list | tuple):
        given = [given] * n_chains
    elif len(given) != n_chains:
        raise ArgumentError(
            f"inits must be one dict, or a list of one for each of the {n_chains} chains, not a "
            f"list of length {len(given)}."
        )
    designs = training.blueprint.random_designs
    found = [tweedie.inits(one, training, ["u"] if designs else []) for one in given]
    return [
        x | {"Sigma": starting_covariances(x["Sigma"], designs)} if "Sigma" in x else x
        for x in found
    ]


def apply_inits(
    x: Array,
    inits: Mapping[str, Any],
    posterior: Hierarchy,
    kept: Mapping[str, Any],
    order: Sequence[int],
) -> None:
    """Overwrite x with a chain's starting values. `order` is that of the terms in the draws."""
    layout = posterior.layout
    for name in set(inits) & set(posterior.coefficients):
        x[layout.spans[name]] = np.nan_to_num(inits[name][kept[name]])
    for name in set(inits) & set(posterior.numbers):
        prior = posterior.numbers[name]
        if inits[name][0] > prior.bounds[1]:
            raise ArgumentError(f"inits['phi'] must not exceed bound_phi ({prior.upper:g}).")
        x[layout.spans[name]] = np.clip(inits[name], prior.bounds[0] + 1e-9, prior.bounds[1] - 1e-9)
    if "u" in inits:
        places = np.r_[tuple(layout.effects(i) for i in order)]
        if (u := np.atleast_1d(_numbers("inits['u']", inits["u"]))).shape != places.shape:
            raise ArgumentError(
                f"inits['u'] must be {len(places):,} numbers, one for each random effect."
            )
        x[places] = u
    for i, matrix in inits.get("Sigma", {}).items():
        posterior.set_covariance(x, i, covariance_matrix("inits['Sigma']", matrix, len(matrix)))
    if inits and not np.isfinite(posterior.evaluate(x)[0]):
        raise ArgumentError("The posterior is zero at inits. Give other values, or none.")
