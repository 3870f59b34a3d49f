"""What a GLM takes from its rows after the fit: deviance, Pearson's dispersion and quartiles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py._wide import embedded
from cplm_py.engines.blocks import Block, Source, blocks_of
from cplm_py.engines.estimate import Estimate
from cplm_py.families.residuals import row_residuals
from cplm_py.fitting.balance import ClosingSums, pearson_squares
from cplm_py.rows.training import Training


class GlmSums(NamedTuple):
    """Sums over the rows, each divided by the family's dispersion."""

    #: The inverse of the expected information of theta; None if the family has none.
    inverse: Array | None
    squares: float  # of the Pearson residuals
    deviance: float
    closing: ClosingSums


def glm_sums(found: Estimate, source: Source) -> GlmSums:
    """In one pass."""
    likelihood = found.likelihood
    family = likelihood.family
    expected = family.has_information and len(likelihood.bases) == 1

    def sums(block: Block) -> tuple[Array | None, Numbers, Numbers, ClosingSums]:
        matrices = likelihood.matrices(block)
        cross = None
        with np.errstate(all="ignore"):
            eta = likelihood.predictors(block, matrices, found.maximum.x)
            if expected:
                information = family.information(block.rows, eta)
                assert information is not None and matrices[0] is not None
                cross = matrices[0].gram(information.value * block.frequencies)
            squares = pearson_squares(family, block, eta)
            lost = family.deviance(block.rows, eta)
        return cross, squares, block.frequencies @ lost, ClosingSums.of(family, block, eta, squares)

    cross, squares, lost, closing = source.total(sums)
    if cross is None:
        return GlmSums(None, squares, lost, closing)
    information = embedded(cross, np.arange(likelihood.size) < len(cross))
    inverse = found.inverse(information, held=tuple(likelihood.spans)[1:])
    return GlmSums(inverse, squares, lost, closing)


def closing_sums(found: Estimate, source: Source) -> ClosingSums:
    """In a pass of their own, for a model that has no `glm_sums`."""
    family = found.likelihood.family
    if not ClosingSums.are_taken(family):
        return ClosingSums()
    return source.total(lambda block: ClosingSums.of(family, block, found.predictors(block)))


def residual_quartiles(
    found: Estimate, training: Training, type: str, scale: float
) -> tuple[float, ...] | None:
    """The five numbers that a summary prints; None for a fit in chunks."""
    if training.frame is None:
        return None
    family = found.likelihood.family
    with np.errstate(all="ignore"):
        pieces = [
            row_residuals(family, block.rows, found.predictors(block), type, block.frequencies)
            for block in blocks_of(training.block)
        ]
    return five_numbers(np.concatenate(pieces), math.sqrt(scale))


def five_numbers(residuals: Array, factor: float) -> tuple[float, ...]:
    """The least, the quartiles and the greatest, times a factor."""
    return tuple((np.quantile(residuals, np.linspace(0, 1, 5)) * factor).tolist())
