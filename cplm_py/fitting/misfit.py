"""Warnings of a model that is at its maximum, but would misprice the book or mislead a test."""

from __future__ import annotations

import math
from dataclasses import replace

from cplm_py._errors import CplmWarning, warn
from cplm_py.families.tweedie import Tweedie
from cplm_py.fitting.balance import ClosingSums, has_phi
from cplm_py.fitting.model import Model
from cplm_py.rows.responses import is_fractional

#: An expected total that misses the actual one by this factor, either way, is warned of.
_FAR = 1.25


def with_closing_sums(model: Model) -> Model:
    """A model whose rows are in memory, with its `ClosingSums`, given any random effects."""
    training = model.rows("A fit")
    sums = ClosingSums.of(model.family, training.block, model.predictors(model.frame("A fit")))
    rank = len(model.bases[model.mean_name].kept)
    return replace(model, **sums.fields(model.family, training, rank))


def has_fractional_repeats(model: Model) -> bool:
    """Whether frequency weights are not whole, and so may be exposures."""
    return bool(is_fractional(model.rows("A fit").source.sample().frequencies).any())


def exposure_notes(model: Model) -> list[str]:
    """Warn of exposures that R's default takes as frequency weights."""
    if not has_fractional_repeats(model):
        return []
    message = (
        "The weights are not whole, but as in R they are frequency weights, which count each "
        'row that many times. If they are exposures, give weight_type="dispersion".'
    )
    return [warn(message)]


def _likely_cure(model: Model) -> str:
    design = model.blueprint.designs[model.mean_name]
    if isinstance(model.family.innermost, Tweedie):
        if has_fractional_repeats(model):
            return 'If the weights are exposures, give weight_type="dispersion".'
        offset = model.rows("A fit").source.sample().offsets.get(model.mean_name)
        if offset is not None and offset.min() < offset.max():
            return (
                "An offset for exposure makes claims larger as well as more frequent. Model the "
                'loss per unit instead, as in "I(loss / exposure) ~ x" with weights="exposure".'
            )
    if not design.terms.intercept and not design.factor_terms:
        return "The formula has no intercept: add one."
    if model.family.support == "count":
        return (
            "A few rows with extreme covariates or counts can do this. Look at lift(), and band or "
            "transform such covariates; a Poisson glm() with a log link balances exactly."
        )
    return (
        "A few huge losses or extreme covariates can do this, or a distribution with the wrong "
        "tail. Look at lift(), and cap the large losses or rescale the predictions."
    )


def balance_notes(
    model: Model, cure: str = "", category: type[CplmWarning] = CplmWarning
) -> list[str]:
    """Warn of each expected total that is far from the actual one."""
    notes = []
    for balance in model.balance:
        if balance.ratio > _FAR or balance.ratio < 1 / _FAR:
            what = balance.label or "values"
            message = f"The fitted {what} total {balance.ratio:.3g} times the observed ones."
            notes.append(warn(f"{message} {cure or _likely_cure(model)}", category))
    return notes


def is_far_above(model: Model, ratio: float) -> bool:
    """Whether Pearson's dispersion, at `ratio` times another, is far above it and not by chance."""
    positives = max(model.nobs - model.totals.zeros, 1)
    # For exponential claims the ratio's standard deviation is about 2.5 / sqrt(positives).
    return ratio > 1 + max(0.5, 8 / math.sqrt(positives))


def excess_dispersion(model: Model) -> str:
    """A sentence if Pearson's dispersion is far above phi."""
    ratio = model.pearson_ratio
    if ratio is None or not has_phi(model.family) or not is_far_above(model, ratio):
        return ""
    return f"Pearson's dispersion is {ratio:.3g} times phi, as happens with heavy-tailed losses"


def heavy_tail_notes(model: Model) -> list[str]:
    """Warn that random effects and smooths will follow single large losses."""
    if not model.effects or not (excess := excess_dispersion(model)):
        return []
    cure = "Cap the large losses."
    if isinstance(model.family.innermost, Tweedie) and model.phi is not None:
        cure = 'Use cpglmm() with phi="pearson", or cap the large losses.'
    return [
        warn(
            f"{excess}. The random effects and smooths may then follow noise, and the standard "
            f"errors are too small. {cure}"
        )
    ]


def weightless_notes(model: Model) -> list[str]:
    """Warn of losses or counts that were dropped with their rows, for having no exposure."""
    totals = model.totals
    if not totals.n_weightless_positive or model.family.support not in ("amount", "count"):
        return []
    if model.weight_type == "frequency" and not has_fractional_repeats(model):
        return []  # an empty cell of a table stands for no observation
    rows = "1 row" if totals.n_weightless == 1 else f"{totals.n_weightless:,} rows"
    return [
        warn(
            f"Dropped {rows} of zero weight, {totals.n_weightless_positive:,} of them with a "
            "positive response, which the fit and its totals leave out. Correct those weights, or "
            "leave the rows out with subset=."
        )
    ]


def misfit_notes(model: Model) -> list[str]:
    """All these warnings. Estimates that did not converge have a warning of their own."""
    misfit = [*balance_notes(model), *heavy_tail_notes(model)] if model.converged else []
    return [*weightless_notes(model), *misfit]
