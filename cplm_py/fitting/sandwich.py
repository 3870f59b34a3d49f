"""Sandwich covariances, by row and by cluster (Zeileis, Köll and Graham, 2020)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array, IntArray
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.scores import cluster_scores, score_products
from cplm_py.fitting.model import Model
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.formula import parse_formula
from cplm_py.formula.selection import argument_value
from cplm_py.formula.syntax import expression
from cplm_py.formula.table import check_alignment, to_value
from cplm_py.formula.values import as_factor
from cplm_py.streams.clusters import scores_by_cluster
from cplm_py.streams.source import ChunkSource

_MOST_WAYS = 5


def cluster_ways(cluster: Any, columns: Sequence[str]) -> list[Any]:
    """The ways of clustering in an argument: ``"g"``, ``"~ g + h"``, a list, an array."""
    if isinstance(cluster, str) and cluster.lstrip().startswith("~"):
        terms = parse_formula(cluster).mean.terms
        ways = [term[0] if len(term) == 1 else f"interaction({', '.join(term)})" for term in terms]
    elif isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    else:
        short = isinstance(cluster, list | tuple) and len(cluster) <= _MOST_WAYS
        several = short and all(isinstance(x, str) or np.ndim(x) == 1 for x in cluster)
        ways = [expression(x, columns) for x in (cluster if several else [cluster])]
    if not 0 < len(ways) <= _MOST_WAYS:
        raise ArgumentError(f"cluster must give from 1 to {_MOST_WAYS} ways of clustering.")
    return ways


def cluster_codes(model: Model, cluster: Any) -> list[IntArray]:
    """For each way of clustering, the cluster of each training row."""
    frame = model.frame("cluster")
    table = model.rows("cluster").table
    assert table is not None
    found = []
    for way in cluster_ways(cluster, table.names):
        if not isinstance(way, str) and np.ndim(way) == 1 and len(way) == len(frame) != len(table):
            check_alignment(way, frame.index, "cluster")
            codes = as_factor(to_value(way, "cluster")).codes
        else:
            codes = as_factor(argument_value("cluster", way, Evaluator(table, Memory()))).codes[
                frame.rows
            ]
        if (codes < 0).any():
            raise DataError(f"cluster is missing in {frame.where(codes < 0)}.")
        found.append(codes)
    return found


def _signed_scores(model: Model, estimate: Estimate, cluster: Any) -> Iterator[tuple[int, Array]]:
    training = model.rows("A clustered covariance")
    if training.stream is None:
        ways: list[Any] = cluster_codes(model, cluster)
    else:
        ways = cluster_ways(cluster, training.stream.names)
    # With several ways, add and subtract their intersections (Cameron, Gelbach and Miller, 2011).
    for size in range(1, len(ways) + 1):
        for chosen in itertools.combinations(ways, size):
            if isinstance(training.source, ChunkSource):
                yield (-1) ** (size + 1), scores_by_cluster(training.source, estimate, chosen)
            else:
                codes, cells = (
                    pd.MultiIndex.from_arrays(chosen).factorize()
                    if size > 1
                    else pd.factorize(chosen[0])
                )
                yield (
                    (-1) ** (size + 1),
                    cluster_scores(estimate, training.block, codes, len(cells)),
                )


def sandwich(model: Model, estimate: Estimate, bread: Array, cluster: Any) -> Array:
    """The covariance of theta: HC0, or by cluster with the factor G / (G - 1)."""
    if cluster is None:
        meat = model.rows("A robust covariance").source.total(
            lambda block: score_products(estimate, block)
        )
        return np.asarray(bread @ meat @ bread)
    meat = np.zeros_like(bread)
    for sign, scores in _signed_scores(model, estimate, cluster):
        if len(scores) < 2:
            raise DataError("A clustered covariance needs at least two clusters.")
        meat += sign * len(scores) / (len(scores) - 1) * scores.T @ scores
    return np.asarray(bread @ meat @ bread)
