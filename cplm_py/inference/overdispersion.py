"""Likelihood-ratio tests of a model whose residuals are larger than its distribution allows."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, warn
from cplm_py.fitting.misfit import excess_dispersion, with_closing_sums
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
    ratio = model.pearson_ratio
    if ratio is None and model.training is not None and model.training.frame is not None:
        ratio = with_closing_sums(model).pearson_ratio  # a file may lack it
    if not ratio:
        raise ArgumentError(
            'scale="pearson" is for a glm(), or for a model of one count or of one Tweedie or '
            "gamma amount, with residual degrees of freedom."
        )
    return ratio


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
