"""Likelihood-ratio tests of a model whose residuals are larger than its distribution allows."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, warn
from cplm_py.fitting.balance import has_phi, pearson_squares
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.misfit import excess_dispersion
from cplm_py.fitting.model import Model


def warn_if_overstated(
    model: Model, cure: str = 'Use drop1() or step() with scale="pearson".'
) -> None:
    """Warn that a test which trusts phi finds effects in noise."""
    if excess := excess_dispersion(model):
        warn(f"{excess}, so likelihood ratios and AIC overstate the evidence. {cure}")


def is_scaled(scale: Any) -> bool:
    """Read the argument `scale` of ``drop1`` and ``step``."""
    return scale is not None and bool(choice("scale", scale, ("pearson",)))


def pearson_ratio(model: Model) -> float:
    """The factor by which scaled tests divide a likelihood ratio (Wedderburn, 1974)."""
    if model.pearson_ratio is not None:
        return model.pearson_ratio
    family = model.family
    df = model.nobs - len(model.bases[model.mean_name].kept)
    if len(model.responses) > 1 or not (has_phi(family) or family.support == "count") or df <= 0:
        raise ArgumentError(
            'scale="pearson" is for a glm() with a dispersion, or for a model of one count or of '
            "one Tweedie or gamma amount, with residual degrees of freedom."
        )
    training = model.rows('scale="pearson"')
    if training.frame is not None:
        return pearson_squares(family, training.block, model.predictors(training.frame)) / df
    found = model.solution_as(FixedSolution).estimate
    return training.source.total(lambda x: pearson_squares(family, x, found.predictors(x))) / df


def has_pearson_phi(model: Model) -> bool:
    """Whether it was fitted with ``phi="pearson"``, so that its phi and p are held."""
    return bool(model.call.options.get("phi") == "pearson")


def warn_if_phis_differ(models: Collection[Model]) -> None:
    """Warn of criteria that are compared although some were taken at their own Pearson's phi."""
    if len(models) > 1 and any(map(has_pearson_phi, models)):
        warn(
            'A fit with phi="pearson" is not at a maximum in phi, so its likelihood compares only '
            "with one at the same phi and p. Use anova(), or give every model those two numbers."
        )
