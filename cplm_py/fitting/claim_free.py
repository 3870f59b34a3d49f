"""Levels in which no response is positive, in a model of several parts.

Their mean runs to zero, and then they say nothing of the dispersion or of extra zeros. If those
parts kept their coefficients for such a level, the likelihood would have a ridge along which the
search could reach any mean, however large.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cplm_py._types import BoolArray, IntArray
from cplm_py.engines.blocks import Block, Mapped, Source
from cplm_py.families.base import Family
from cplm_py.formula.design import Design
from cplm_py.rows.training import LevelCounts

#: A term's factors, their sizes, and which of its cells have rows but no positive response.
_EmptyCells = tuple[tuple[str, ...], tuple[int, ...], BoolArray]


def _outside(block: Block, mean: str, terms: Sequence[_EmptyCells]) -> Block:
    weights = block.frequencies
    for term, sizes, empty in terms:
        weights = weights * ~empty[np.ravel_multi_index([block.factors[x] for x in term], sizes)]
    others = {name: x for name, x in block.matrices.items() if name != mean}
    return replace(block, matrices=others, frequency=weights)


def informing_other_parts(
    family: Family, source: Source, design: Design, kept: IntArray
) -> Source | None:
    """The other parts' matrices, with no weight on such levels of the mean's `kept` columns.

    None if there are no such levels, or if the mean cannot run to zero in them.
    """
    mean = family.predictors[0]
    if mean.positive_rows_only or family.links[mean.name] != "log":
        return None
    counts = LevelCounts.of(design)
    if not counts.terms or source.sample().rows.y.ndim > 1:
        return None
    terms = []
    for i, (rows, positives) in enumerate(source.total(counts)):
        empty = (rows > 0) & (positives == 0)
        if empty.any() and design.factor_terms[i] + 1 in design.assign[kept]:
            terms.append((counts.terms[i], counts.sizes[i], empty))
    return Mapped(source, partial(_outside, mean=mean.name, terms=terms)) if terms else None
