"""Linear combinations of a model's parameters and random effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, IntArray
from cplm_py.engines.likelihood import Likelihood, consecutive


def row_effects(block: RandomBlock, effects: Array) -> Array:
    """Z b for one block, whose effects are (levels, effects per level). A new level adds zero."""
    if block.n_levels == 1:
        added = block.values @ effects[0]
    else:
        added = np.einsum("ij,ij->i", block.values, effects[np.maximum(block.codes, 0)])
    return np.where(block.codes < 0, 0.0, added)


@dataclass(frozen=True, eq=False)
class Combination:
    """For each row, a linear combination of a model's parameters and its random effects."""

    fixed: Array  # (rows, parameters), in the order of `Model.values`
    random: Mapping[int, RandomBlock]
    #: For a block of which a row uses several levels: the row that each of the block's adds to.
    #: Only a `LaplaceSolution`'s covariance takes it.
    owners: Mapping[int, IntArray] = field(default_factory=dict)

    def value(self, parameters: Array, effects: Sequence[Array]) -> Array:
        """Its value. An aliased parameter counts as zero."""
        assert not self.owners
        added = (row_effects(block, effects[i]) for i, block in self.random.items())
        return np.asarray(sum(added, self.fixed @ np.nan_to_num(parameters)))


def propagated(slopes: Array, covariance: Array, diagonal: bool) -> Array:
    """``slopes @ covariance @ slopes.T``, or its diagonal. Unused parameters may be NaN."""
    used = np.flatnonzero(slopes.any(axis=0))
    if len(used) < len(covariance):
        slopes = slopes[:, used]
        covariance = covariance[np.ix_(used, used)]
    if diagonal:
        return np.asarray(np.einsum("ij,ij->i", slopes @ covariance, slopes))
    return np.asarray(slopes @ covariance @ slopes.T)


def in_engine_coordinates(slopes: Array, likelihood: Likelihood) -> Array:
    """Slopes in the parameters as slopes in theta, where nearly dependent columns do not cancel."""
    bases = likelihood.bases
    spans = consecutive(bases[name].width if name in bases else 1 for name in likelihood.spans)
    pieces = []
    for name, span in zip(likelihood.spans, spans, strict=True):
        if name not in bases:
            pieces.append(slopes[:, span])
        elif bases[name].mixing is None:
            pieces.append(slopes[:, span][:, bases[name].kept])
        else:
            pieces.append(slopes[:, span][:, bases[name].kept] @ bases[name].mixing)
    return np.hstack(pieces)
