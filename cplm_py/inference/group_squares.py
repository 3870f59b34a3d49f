"""Least squares with random effects taken as fixed, for the F test of their variances."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from cplm_py._matrix import DesignMatrix, RandomBlock
from cplm_py._types import Array

#: The most cells, and columns, in the design that is left after the largest grouping.
MOST_CELLS, MOST_COLUMNS = 30_000_000, 1_000
#: A column is dependent if less than this share of its length is left by the others.
_DEPENDENT = 1e-8


def _indicator_columns(block: RandomBlock) -> Array:
    columns = np.zeros((len(block.codes), block.n_levels, block.values.shape[1]))
    columns[np.arange(len(columns)), block.codes] = block.take().values
    return columns.reshape(len(columns), -1)


def _absorb(columns: Array, width: int, groups: RandomBlock) -> tuple[Array, int]:
    """The other columns less their fit, level by level, on the first `width`; and that rank."""
    codes = groups.codes
    rank = 0
    levels = sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (groups.n_levels, len(codes))
    )
    for whole in (levels @ columns[:, :width] ** 2).T:  # Gram-Schmidt in all levels at once
        first = columns[:, :1]
        columns = columns[:, 1:]
        squares = levels @ first[:, 0] ** 2
        kept = squares > _DEPENDENT**2 * whole
        slopes = levels @ (first * columns) / np.where(kept, squares, np.inf)[:, None]
        columns = columns - first * slopes[codes]
        rank = rank + int(kept.sum())
    return columns, rank


def residual_squares(
    x: DesignMatrix, blocks: Sequence[RandomBlock], y: Array, weights: Array
) -> tuple[float, int] | None:
    """The weighted residual sum of squares of y on [X, Z], and that rank. None if too large."""
    largest = max(blocks, key=lambda block: block.n_levels * block.values.shape[1], default=None)
    alike = [largest is not None and np.array_equal(b.codes, largest.codes) for b in blocks]
    own = [block.take().values for block, same in zip(blocks, alike, strict=True) if same]
    others = [block for block, same in zip(blocks, alike, strict=True) if not same]
    width = x.width + sum(block.n_levels * block.values.shape[1] for block in others)
    if width > MOST_COLUMNS or width * len(y) > MOST_CELLS:
        return None
    columns = np.column_stack([*own, x.to_array(), *map(_indicator_columns, others), y])
    columns *= np.sqrt(weights)[:, None]
    lengths = np.linalg.norm(columns[:, :-1], axis=0)
    columns[:, :-1] /= np.where(lengths > 0, lengths, 1.0)
    rank = 0
    if largest is not None:
        columns, rank = _absorb(columns, sum(z.shape[1] for z in own), largest)
    left = columns[:, -1]
    if width:
        q, r, _ = linalg.qr(columns[:, :-1], mode="economic", pivoting=True)
        q = q[:, np.abs(np.diag(r)) > _DEPENDENT]
        left = left - q @ (left @ q)
        rank = rank + q.shape[1]
    return float(left @ left), rank
