"""The rows' scores, summed as a sandwich covariance needs them."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._matrix import row_slices
from cplm_py._types import Array, IntArray
from cplm_py.engines.blocks import Block
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.likelihood import sum_rows
from cplm_py.families.jet import Jet


def _row_gradients(estimate: Estimate, block: Block) -> tuple[Any, Jet]:
    likelihood = estimate.likelihood
    matrices = likelihood.matrices(block)
    with np.errstate(all="ignore"):
        eta = likelihood.predictors(block, matrices, estimate.maximum.x, 1)
        return matrices, likelihood.family.loglik(block.rows, eta)


def score_products(estimate: Estimate, block: Block) -> Array:
    """The sum over a block's rows of each score times itself."""
    matrices, rows = _row_gradients(estimate, block)
    pairs = itertools.combinations_with_replacement(sorted(rows.gradient), 2)
    products = {(i, j): rows.gradient[i] * rows.gradient[j] for i, j in pairs}
    return sum_rows(Jet(rows.value, None, products), matrices, block.frequency, 2).hessian


def cluster_scores(estimate: Estimate, block: Block, codes: IntArray, n_clusters: int) -> Array:
    """The sum of a block's scores in each cluster, as (clusters, theta)."""
    matrices, rows = _row_gradients(estimate, block)
    sums = np.zeros((n_clusters, estimate.likelihood.size))
    spans = list(estimate.likelihood.spans.values())
    for i, part in rows.gradient.items():
        weighted = part * block.frequencies
        x = matrices[i]
        if x is None:
            sums[:, spans[i].start] = np.bincount(codes, weighted, n_clusters)
            continue
        for piece in row_slices(len(block), x.width):
            present, local = np.unique(codes[piece], return_inverse=True)
            members = sparse.csr_array((weighted[piece], (local, np.arange(len(local)))))
            sums[present, spans[i]] += members @ x.take(piece).to_array()
    return sums
