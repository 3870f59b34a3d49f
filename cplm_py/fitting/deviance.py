"""What a GLM takes from its rows after the fit: deviance, Pearson's dispersion and quartiles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cplm_py._types import Array, IntArray, Numbers
from cplm_py._wide import embedded
from cplm_py.engines.blocks import Block, Pile, Source
from cplm_py.engines.estimate import Estimate
from cplm_py.families.residuals import row_residuals
from cplm_py.fitting.balance import ClosingSums, pearson_squares


class GlmSums(NamedTuple):
    """Sums over the rows, each divided by the family's dispersion."""

    #: The inverse of the expected information of theta; None if the family has none.
    inverse: Array | None
    squares: float  # of the Pearson residuals
    deviance: float
    closing: ClosingSums
    residuals: Pile  # of each block, if they were asked for


def glm_sums(found: Estimate, source: Source, residuals: str | None = None) -> GlmSums:
    """In one pass. `residuals` is the type of those to keep."""
    likelihood = found.likelihood
    family = likelihood.family
    expected = family.has_information and len(likelihood.bases) == 1

    def sums(block: Block) -> tuple[Array | None, Numbers, Numbers, ClosingSums, Pile]:
        matrices = likelihood.matrices(block)
        counts = block.frequencies
        cross = None
        with np.errstate(all="ignore"):
            eta = likelihood.predictors(block, matrices, found.maximum.x)
            if expected:
                information = family.information(block.rows, eta)
                assert information is not None and matrices[0] is not None
                cross = matrices[0].gram(information.value * counts)
            squares = pearson_squares(family, block, eta)
            lost = family.deviance(block.rows, eta)
            kept = Pile()
            if residuals:
                kept = Pile((row_residuals(family, block.rows, eta, residuals, counts, lost),))
        return cross, squares, counts @ lost, ClosingSums.of(family, block, eta, squares), kept

    cross, squares, lost, closing, kept = source.total(sums)
    if cross is None:
        return GlmSums(None, squares, lost, closing, kept)
    information = embedded(cross, np.arange(likelihood.size) < len(cross))
    inverse = found.inverse(information, held=tuple(likelihood.spans)[1:])
    return GlmSums(inverse, squares, lost, closing, kept)


def closing_sums(found: Estimate, source: Source) -> ClosingSums:
    """In a pass of their own, for a model that has no `glm_sums`."""
    family = found.likelihood.family
    if not ClosingSums.are_taken(family):
        return ClosingSums()
    return source.total(lambda block: ClosingSums.of(family, block, found.predictors(block)))


def block_residuals(found: Estimate, source: Source, type: str) -> Pile:
    """The residuals of each block, in a pass of their own."""
    family = found.likelihood.family

    def own(block: Block) -> Pile:
        with np.errstate(all="ignore"):
            eta = found.predictors(block)
            return Pile((row_residuals(family, block.rows, eta, type, block.frequencies),))

    return source.total(own)


def _at_ranks(values: Array, ranks: IntArray) -> Array:
    """The sorted values at some close ranks. Of many, only those near a first guess are ordered."""
    if len(values) > 100_000:
        some = np.sort(values[:: len(values) // 5000])
        place = ranks[0] * len(some) // len(values)
        low, high = some[place - 150], some[place + 150]
        reached = values >= low
        near = values[reached & (values <= high)]
        own = ranks - (len(values) - np.count_nonzero(reached))
        if own[0] >= 0 and own[-1] < len(near):
            values, ranks = near, own
    return np.partition(values, ranks)[ranks]


def five_numbers(residuals: Array, factor: float) -> tuple[float, ...]:
    """The least, the quartiles and the greatest, times a factor."""
    least, greatest = float(np.min(residuals)), float(np.max(residuals))
    if math.isnan(least):
        return (math.nan,) * 5
    places = (np.size(residuals) - 1) * np.arange(1, 4) / 4
    inner = []
    for place in places.tolist():
        ranks = np.array([math.floor(place), math.ceil(place)])
        a, b = _at_ranks(np.ravel(residuals), ranks).tolist()
        inner.append(a if a == b else a + (b - a) * (place % 1))
    return tuple(float(factor) * x for x in (least, *inner, greatest))
