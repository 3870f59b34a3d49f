"""The warnings that estimates call for. Each is given once, and its text kept for the summary."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np

from cplm_py._errors import BoundaryWarning, ConvergenceWarning, listing, warn
from cplm_py._types import Array
from cplm_py.engines.estimate import Estimate
from cplm_py.families.base import Ending, Parameter
from cplm_py.families.hurdle import Hurdle
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink
from cplm_py.fitting import mixed_notes
from cplm_py.fitting.laplace import LaplaceSolution, random_terms
from cplm_py.fitting.misfit import misfit_notes
from cplm_py.fitting.model import Model
from cplm_py.formula.blueprint import Blueprint
from cplm_py.rows.training import LevelCounts, Training


def empty_level_notes(training: Training, part: str, which: int = 0) -> list[str]:
    """Warn of each level, or cell of an interaction, in which no response is positive."""
    design = training.blueprint.designs[part]
    counts = LevelCounts.of(design, which)
    source = training.source
    tables = counts(source.sample())
    if all(positives.all() for _, positives in tables):
        return []
    if len(source.sample()) < source.n_rows:
        tables = source.total(counts)
    found: list[tuple[dict[str, str], int]] = []
    for term, (rows, positives) in zip(counts.terms, tables, strict=True):
        for cell in np.flatnonzero((rows > 0) & (positives == 0)):
            codes = np.unravel_index(cell, design.sizes(term))
            levels = {
                x: design.variables[x].levels[code] for x, code in zip(term, codes, strict=True)
            }
            if len(term) == 1 or not any(known.items() <= levels.items() for known, _ in found):
                found.append((levels, int(rows[cell])))
    if not found:
        return []
    places = (
        " and ".join(f"{x} = {level!r}" for x, level in levels.items()) + f" ({n:,} rows)"
        for levels, n in found
    )
    responses = training.blueprint.specification.responses
    own = f" {responses[which]}" if len(responses) > 1 else ""
    message = (
        f"No response{own} is positive for {listing(places, 10)}. The fitted mean there runs to "
        "zero, so the coefficients involved and their standard errors mean nothing. Merge or "
        "drop such levels."
    )
    return [warn(message, BoundaryWarning)]


def convergence_notes(failure: str) -> list[str]:
    """Warn if a maximisation stopped short."""
    if not failure:
        return []
    return [
        warn(
            f"The fit did not converge: {failure}. The estimates are not a maximum.",
            ConvergenceWarning,
        )
    ]


def drift_notes(
    estimate: Estimate,
    blueprint: Blueprint,
    skip: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
) -> list[str]:
    """Warn of coefficients whose maximum is at infinity, in all parts but those in `skip`."""
    notes = []
    for name, design in blueprint.designs.items():
        signs = estimate.drift[name]
        if name not in skip and signs.any():
            running = (
                f"{design.names[j]} to {'-' if signs[j] < 0 else '+'}Inf"
                for j in np.flatnonzero(signs)
            )
            where = (
                f" in the {(labels or {}).get(name, name)} part"
                if len(blueprint.designs) > 1
                else ""
            )
            message = (
                f"There is separation{where}: the likelihood keeps rising as coefficients run off "
                f"({listing(running, 10)}). Their estimates and standard errors mean nothing."
            )
            notes.append(warn(message, BoundaryWarning))
    return notes


def _sample_predictor(found: Estimate, training: Training, name: str) -> Array:
    eta = found.predictors(training.source.sample())
    return np.asarray(eta[list(found.likelihood.spans).index(name)].value)


def _vanished_zero_notes(model: Model, found: Estimate) -> list[str]:
    """Warn if the chance of an extra zero has run to nothing in every row."""
    family = found.likelihood.family
    if not isinstance(family, ZeroInflated):
        return []
    training = model.rows("A fit")
    if family.part in model.blueprint.random:
        predictor = model.predictors(model.frame("A fit"))[-1].value
    else:
        predictor = _sample_predictor(found, training, family.part)
    if family.link.probability(Jet(predictor)).value.max() > 1e-5:
        return []
    cause = "has no zeros"
    if training.totals.zeros:
        cause = "has no more zeros than the model expects without inflation"
    message = (
        f"The response {cause}, so the zero part runs to minus infinity and its coefficients mean "
        f"nothing. The likelihood is that of {model.conventions.uninflated}."
    )
    return [warn(message, BoundaryWarning)]


def _probability_notes(found: Estimate, training: Training) -> list[str]:
    """Explain a search that stopped short because a part's probabilities ran to 0 or 1."""
    family = found.likelihood.family
    name = family.mean_name if family.support == "proportion" else "zero"
    if not found.maximum.failure or name not in family.links:
        return []
    eta = _sample_predictor(found, training, name)
    censored = isinstance(family, Hurdle) and not isinstance(family.zero, BinaryLink)
    where = f" in the {name} part" if len(training.blueprint.designs) > 1 else ""
    if family.links[name] == "log" and not censored and eta.max() > -1e-3:
        message = f"Some probabilities{where} ran to 1, the edge of the log link. Use another link."
    elif np.abs(eta).max() > 100:
        message = (
            f"There is separation{where}: some probabilities run to 0 or 1, and the coefficients "
            "to infinity. Their estimates and standard errors mean nothing. Use fewer terms there."
        )
    else:
        return []
    return [warn(message, BoundaryWarning)]


def parameter_notes(found: Estimate, parameters: Iterable[Parameter]) -> list[str]:
    """Warn of estimated parameters that ran to an end of their range."""
    notes = []
    for parameter in parameters:
        name = parameter.predictor
        i = found.likelihood.spans[name].start
        variance = partial(_variance, found, i)
        ending = Ending(found.maximum.x[i], found.at_bound(name), found.drift[name][0], variance)
        if message := parameter.warning(ending):
            notes.append(warn(message, BoundaryWarning))
    return notes


def _variance(found: Estimate, i: int) -> float:
    return float(found.inverse()[i, i])


def _variance_notes(model: Model) -> list[str]:
    """Warn of variances that are on the boundary, or that the data cannot tell apart."""
    if not isinstance(model.solution, LaplaceSolution):
        return []
    training = model.rows("A fit")
    designs, blocks = random_terms(training)
    precisions = None
    if model.family.support == "real":
        precisions = training.block.rows.prior * np.ones(len(training.block))
    notes = mixed_notes.unidentified_notes(designs, blocks, precisions)
    notes += mixed_notes.separation_notes(designs, blocks, model.variances, training.block.rows.y)
    notes += mixed_notes.residual_notes(model)
    notes += mixed_notes.approximation_notes(model.solution.mixed)
    return notes + mixed_notes.singular_notes(model.solution.mixed, designs)


def fit_notes(model: Model, found: Estimate) -> list[str]:
    """Every warning that a fit calls for. One cause is not reported again as separation."""
    training = model.rows("A fit")
    free = model.free_parameters.values()
    zero = (
        parameter_notes(found, (p for p in free if p.part == "zero"))
        or _vanished_zero_notes(model, found)
        or _probability_notes(found, training)
    )
    edges = parameter_notes(found, (p for p in free if p.part != "zero"))
    empty = []
    if model.family.support in ("count", "amount") and model.totals.zeros:
        empty = empty_level_notes(training, model.mean_name)
    explained = [name for name, notes in (("zero", zero), (model.mean_name, empty)) if notes]
    return [
        *zero,
        *edges,
        *empty,
        *drift_notes(found, training.blueprint, explained),
        *_variance_notes(model),
        *convergence_notes(found.maximum.failure),
        *misfit_notes(model),
    ]
