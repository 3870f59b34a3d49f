"""The scores of a fit in chunks, summed by cluster. A cluster may span any chunks."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.scores import cluster_scores
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, deparse, names_in
from cplm_py.formula.values import Factor, as_numbers, is_missing
from cplm_py.rows.training import Encoder
from cplm_py.streams.chunk import Chunk, Signature
from cplm_py.streams.learning import Plan
from cplm_py.streams.passes import Scanner, check_same
from cplm_py.streams.source import ChunkSource
from cplm_py.streams.states import learn_states, remember_context

#: The most numbers in the table of sums: clusters times parameters.
MAX_CELLS = 250_000_000


def _bare(way: Any) -> str:
    """A way of clustering, without a ``factor()`` round it, whose levels would cost a pass."""
    if not isinstance(way, str):
        raise ArgumentError("For data in chunks, cluster must be a column's name or an expression.")
    node = parse(way)
    wrapped = isinstance(node, Call) and node.function in ("factor", "as.factor")
    if isinstance(node, Call) and wrapped and len(node.arguments) == 1:
        return deparse(node.arguments[0])
    return way


def _keys(value: Any) -> Any:
    """Labels that mean the same in every chunk."""
    if isinstance(value, Factor):
        return np.array(value.levels, dtype=object)[value.codes]
    return value if isinstance(value, np.ndarray) else as_numbers(value)


def _chunk_scores(
    plan: Plan,
    encoder: Encoder,
    estimate: Estimate,
    ways: Sequence[str],
    memory: Memory,
    checked: Sequence[str],
    chunk: Chunk,
) -> tuple[Signature, pd.DataFrame | None]:
    signature = Signature(len(chunk.table), chunk.checksum(checked))
    frame = plan.blueprint.training_frame(chunk.table, plan.n_rows)
    if not len(frame):
        return signature, None
    evaluator = Evaluator(chunk.table, memory.copy(), replay=True)
    values = [evaluator.variable(way)[frame.rows] for way in ways]
    for value in values:
        if (missing := is_missing(value)).any():
            raise DataError(f"cluster is missing in {frame.where(missing)}.")
    codes = np.zeros(len(frame), dtype=np.intp)
    for value in values:
        own = pd.factorize(value.codes if isinstance(value, Factor) else _keys(value))[0]
        codes = pd.factorize(codes * len(frame) + own)[0]
    firsts = np.unique(codes, return_index=True)[1]
    block = encoder.block(frame, plan.blueprint.specification)
    labels = pd.MultiIndex.from_arrays([_keys(value[firsts]) for value in values])
    return signature, pd.DataFrame(cluster_scores(estimate, block, codes, len(firsts)), labels)


def _merged(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    levels = list(range(tables[0].index.nlevels))
    merged = pd.concat(tables).groupby(level=levels, sort=False).sum()
    if merged.size > MAX_CELLS:
        raise DataError(
            f"There are over {len(merged):,} clusters for {merged.shape[1]} parameters, and the "
            f"limit is {MAX_CELLS:,} sums. Use larger clusters, or type='HC0'."
        )
    return merged if len(levels) > 1 else merged.set_axis(pd.MultiIndex.from_arrays([merged.index]))


def scores_by_cluster(source: ChunkSource, estimate: Estimate, given: Sequence[Any]) -> Array:
    """The scores summed in each combination of these expressions, as (clusters, theta)."""
    ways = list(map(_bare, given))
    names = source.chunks.names
    plan = source.plan
    scanner = Scanner(source.chunks, source.passes)
    memory = remember_context(ways, names, {})
    learn_states(scanner, ways, memory, {})
    own = [name for way in ways for name in names_in(parse(way)) if name in names]
    task = functools.partial(
        _chunk_scores, plan, source.encoder, estimate, ways, memory, source.checked
    )
    tables = list[pd.DataFrame]()
    pending = 0
    signature = Signature()
    for part, table in scanner.scan(task, list(dict.fromkeys([*plan.columns, *own]))):
        signature += part
        if table is not None:
            tables.append(table)
            pending += len(table)
            # Merging only when the table would double keeps the work linear.
            if pending > 2 * len(tables[0]) + 10_000:
                tables = [_merged(tables)]
                pending = len(tables[0])
    check_same(plan.signature, signature)
    return np.asarray(_merged(tables))
