"""The columns of a predictor's smooths as one matrix, as much of it coded as can be."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cplm_py._matrix import Coded, DesignMatrix, row_slices
from cplm_py._types import Array
from cplm_py.engines.likelihood import consecutive

#: Two groups share one code if their cells have at most this many combinations.
_SHARED_CELLS = 300


def _placed(group: Coded, span: slice, width: int) -> Coded:
    """The group, with its columns at `span` among `width`."""
    places = sparse.eye_array(span.stop - span.start, width, k=span.start, format="csr")
    table = group.table @ places
    return Coded(
        group.codes, np.ascontiguousarray(table) if isinstance(table, np.ndarray) else table
    )


def _joined(a: Coded, b: Coded) -> Coded | None:
    """One group for two, if that is no larger or is small."""
    if not isinstance(a.table, np.ndarray) or not isinstance(b.table, np.ndarray):
        return None
    if len(a.table) == len(b.table) and np.array_equal(a.codes, b.codes):
        return Coded(a.codes, a.table + b.table)
    if len(a.table) * len(b.table) > min(_SHARED_CELLS, len(a.codes) / 20):
        return None
    table = (a.table[:, None] + b.table).reshape(-1, a.table.shape[1])
    return Coded(a.codes * len(b.table) + b.codes, table)


def _absorb(groups: Sequence[Coded], place: int, column: Array) -> bool:
    """Write a column into the table of a group whose cells decide it, if there is one."""
    for group in groups:
        if isinstance(group.table, np.ndarray):
            per_cell = np.zeros(len(group.table))
            per_cell[group.codes] = column
            if np.array_equal(per_cell[group.codes], column):
                group.table[:, place] = per_cell
                return True
    return False


def side_by_side(matrices: Sequence[DesignMatrix]) -> DesignMatrix:
    """The matrices' columns in order. X'WX then costs a few counts for each group that is left."""
    spans = consecutive(x.width for x in matrices)
    width = spans[-1].stop
    groups: list[Coded] = []
    dense: dict[int, Array] = {}
    for x, span in zip(matrices, spans, strict=True):
        dense |= dict(zip((x.dense_columns + span.start).tolist(), x.dense, strict=True))
        for own in x.coded:
            group = _placed(own, span, width)
            for i, other in enumerate(groups):
                if joined := _joined(other, group):
                    groups[i] = joined
                    break
            else:
                groups.append(group)
    dense = {place: x for place, x in dense.items() if not _absorb(groups, place, x)}
    columns = np.empty((len(dense), len(matrices[0])), order="F")
    for rows in row_slices(len(matrices[0]), 16 * len(dense)) if dense else ():
        columns[:, rows] = [x[rows] for x in dense.values()]
    return DesignMatrix(columns, np.array(list(dense), dtype=np.intp), tuple(groups), width)
