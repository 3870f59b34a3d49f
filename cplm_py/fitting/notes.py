"""The warnings that estimates call for. Each is given once, and its text kept for the summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from cplm_py._errors import BoundaryWarning, ConvergenceWarning, listing, warn
from cplm_py._types import Array
from cplm_py.engines.estimate import Estimate
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink
from cplm_py.fitting.arguments import SHAPE
from cplm_py.formula.blueprint import Blueprint
from cplm_py.rows.training import LevelCounts, Training


def empty_level_notes(training: Training, part: str, which: int = 0) -> list[str]:
    """Warn of each level, or cell of an interaction, in which no response is positive."""
    design = training.blueprint.designs[part]
    counts = LevelCounts.of(design, which)
    terms = counts.terms
    found: list[tuple[dict[str, str], int]] = []
    for term, (rows, positives) in zip(
        terms, training.source.total(counts) if terms else [], strict=True
    ):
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


def vanished_zero_notes(
    family: ZeroInflated, predictor: Array, training: Training, simpler: str
) -> list[str]:
    """Warn if the zero part, given its `predictor` on some rows, has run to minus infinity."""
    if family.link.probability(Jet(predictor)).value.max() > 1e-5:
        return []
    cause = (
        "has no more zeros than the model expects without inflation"
        if training.census.zeros
        else "has no zeros"
    )
    message = (
        f"The response {cause}, so the zero part runs to minus infinity and its coefficients mean "
        f"nothing. The likelihood is that of {simpler}."
    )
    return [warn(message, BoundaryWarning)]


def theta_notes(found: Estimate, name: str = SHAPE, label: str = "theta") -> list[str]:
    """Warn if an estimated theta ran to either end of its range."""
    if name not in found.likelihood.spans or name in found.likelihood.fixed:
        return []
    if found.at_bound(name):
        message = (
            f"The estimate of {label} is infinite: the counts vary no more than Poisson counts "
            "do. The estimates and the likelihood are those of the Poisson model."
        )
    elif found.drift[name][0] < 0 or found.values[name][0] < -14:
        message = (
            f"The estimate of {label} runs to zero: the counts are more dispersed than any "
            "negative binomial's. Theta and the intercept then mean nothing by themselves."
        )
    else:
        return []
    return [warn(message, BoundaryWarning)]


def mean_notes(found: Estimate, training: Training, explained: tuple[str, ...] = ()) -> list[str]:
    """Warn of empty levels, separation in the parts not `explained`, and a search cut short."""
    part = next(iter(found.likelihood.spans))
    notes = empty_level_notes(training, part)
    notes += drift_notes(found, training.blueprint, [*explained, *[part] * bool(notes)])
    return notes + convergence_notes(found.maximum.failure)


def sample_predictor(found: Estimate, training: Training, name: str) -> Array:
    """One fitted predictor, on the sample of the training rows."""
    sample = training.source.sample()
    likelihood = found.likelihood
    eta = likelihood.predictors(sample, likelihood.matrices(sample), found.maximum.x)
    return np.asarray(eta[list(likelihood.spans).index(name)].value)


def probability_notes(
    found: Estimate, training: Training, name: str, link: BinaryLink
) -> list[str]:
    """Explain a search that stopped short because a part's probabilities ran to 0 or 1."""
    if not found.maximum.failure:
        return []
    eta = sample_predictor(found, training, name)
    where = f" in the {name} part" if len(training.blueprint.designs) > 1 else ""
    if link.name == "log" and eta.max() > -1e-3:
        message = f"Some probabilities{where} ran to 1, the edge of the log link. Use another link."
    elif np.abs(eta).max() > 100:
        message = (
            f"There is separation{where}: some probabilities run to 0 or 1, and the coefficients "
            "to infinity. Their estimates and standard errors mean nothing. Use fewer terms there."
        )
    else:
        return []
    return [warn(message, BoundaryWarning)]
