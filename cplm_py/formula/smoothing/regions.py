"""Markov random fields: an effect for each region, drawn towards those of its neighbours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cplm_py._errors import listing
from cplm_py._levels import label_of
from cplm_py._types import Array
from cplm_py.formula.smoothing.margins import Margin
from cplm_py.formula.values import Unusable, match_levels

MAX_REGIONS = 3_000


@dataclass(frozen=True, eq=False)
class Regions:
    """``bs="mrf"``: the regions' indicators, or some smooth combinations of them."""

    count: int
    combinations: Array | None = None

    def __call__(self, x: Array) -> Array:
        table = np.eye(self.count) if self.combinations is None else self.combinations
        return table[x[:, 0].astype(np.intp)]


def read_neighbours(given: Any, seen: Sequence[str]) -> tuple[tuple[str, ...], Any]:
    """The regions, which must include those `seen`, and the sparse matrix of which are adjacent.

    Neighbours are given by name or, as in mgcv, by position from 1.
    """
    if not isinstance(given, Mapping) or not given:
        raise Unusable("nb must be a dict from each region to a list of its neighbours.")
    if len(given) > MAX_REGIONS:
        raise Unusable(
            f"There are {len(given):,} regions; the limit is {MAX_REGIONS:,}. Merge some, or "
            "smooth their coordinates with te()."
        )
    regions = tuple(map(label_of, given))
    if lacking := [x for x, at in zip(seen, match_levels(seen, regions), strict=True) if at < 0]:
        raise Unusable(f"nb leaves out the region(s) {listing(map(repr, lacking))}.")
    lists = [[x] if isinstance(x, str | int) else list(x) for x in given.values()]
    rows = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    named = [x for own in lists for x in own]
    columns = match_levels(list(map(label_of, named)), regions)
    positions = all(isinstance(x, int | np.integer) and 1 <= x <= len(regions) for x in named)
    if (columns < 0).any() and positions:
        columns = np.array(named) - 1
    if (columns < 0).any():
        strays = dict.fromkeys(repr(named[i]) for i in np.flatnonzero(columns < 0))
        raise Unusable(f"nb names {listing(strays)} as a neighbour, but has no entry for it.")
    links = sparse.csr_array((rows != columns, (rows, columns)), (len(regions),) * 2).astype(int)
    links.eliminate_zeros()
    if (one_way := (links > links.T).tocoo()).nnz:
        a = regions[one_way.row[0]]
        b = regions[one_way.col[0]]
        raise Unusable(f"nb is not symmetric: {a!r} lists {b!r}, but {b!r} does not list {a!r}.")
    if not links.nnz:
        raise Unusable("No region of nb has a neighbour. Use bs = 're'.")
    return regions, links


def region_margin(links: Any, counts: Array, k: int | None) -> Margin:
    """The penalty is the sum of neighbours' squared differences. `counts` are the regions' rows."""
    from scipy.sparse.csgraph import connected_components

    size = links.shape[0]
    pieces = connected_components(links, directed=False)[0]
    if k is not None and not pieces < k <= size:
        raise Unusable(f"For these {size} regions, k must be from {pieces + 1} to {size}.")
    laplacian = np.diag(links.sum(axis=1)) - links.toarray()
    if k is None or k == size:
        values, vectors = np.linalg.eigh(laplacian)
        return Margin(Regions(size), (vectors[:, pieces:] * np.sqrt(values[pieces:])).T, pieces)
    sizes = np.diag(np.maximum(counts, 1.0))
    values, vectors = linalg.eigh(laplacian, sizes, subset_by_index=(0, k - 1))
    return Margin(Regions(size, vectors), np.diag(np.sqrt(np.abs(values)))[pieces:], pieces)
