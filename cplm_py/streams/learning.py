"""Learn from chunks the blueprint that the whole table would give."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError, DataError, collected_warnings
from cplm_py.formula.blueprint import Blueprint, Specification
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.learn import build_frame
from cplm_py.formula.parser import parse
from cplm_py.formula.selection import Selection
from cplm_py.formula.syntax import names_in
from cplm_py.formula.values import Factor
from cplm_py.streams.chunk import Chunk, Signature
from cplm_py.streams.passes import Scanner
from cplm_py.streams.representatives import ChunkRepresentatives, Fact, Representatives, level_rows
from cplm_py.streams.states import is_per_row, learn_states, remember_context, remember_types


@dataclass(frozen=True, eq=False)
class Plan:
    """What the first passes found."""

    blueprint: Blueprint
    columns: list[str]  # those that the model reads
    signature: Signature
    n_rows: int  # that are kept
    dropped: tuple[int, ...]  # as for `RowTotals.of`
    starts: Mapping[tuple[int, ...], int]  # by chunk, how many rows were kept before it


def _select(
    spec: Specification, memory: Memory, chunk: Chunk
) -> tuple[tuple[int, ...], Counter[str], ChunkRepresentatives]:
    """Count a chunk's rows, and find among those that are kept one with each level."""
    selection = Selection.of(
        Evaluator(chunk.table, memory.copy(), replay=True),
        spec.training_labels(),
        {**spec.extras, **spec.groups},
        spec.subset,
        spec.na_action,
    )
    kept = np.arange(len(chunk.table))[selection.rows]
    facts: dict[Fact, int] = {("", None): 0} if len(kept) else {}
    for label in {*spec.responses, *(x for part in spec.parts for x in spec.labels(part))}:
        if isinstance(value := selection.values[label], Factor):
            facts |= level_rows(label, value)
    counts = Counter(kept=len(kept), incomplete=len(selection.incomplete))
    counts["weightless"], counts["positive"] = selection.weightless_counts(spec.responses)
    return (
        chunk.key,
        counts,
        ChunkRepresentatives.of(chunk, {fact: kept[i] for fact, i in facts.items()}),
    )


def _check_are_columns(texts: list[str], columns: list[str], memory: Memory) -> None:
    for text in texts:
        vectors = [x for x in names_in(parse(text)) if len(memory.constants.get(x, ())) > 1]
        if vectors and not is_per_row(parse(text), columns):
            raise ArgumentError(
                f"{vectors[0]} is not a column. For data in chunks, whatever has a value for each "
                "row must be one."
            )


def learn_plan(
    scanner: Scanner, spec: Specification, contrasts: Any, context: Mapping[str, Any]
) -> Plan:
    """As in R, transforms learn from all rows, and levels come from the rows that are kept."""
    given = [*spec.training_labels(), *spec.extras.values(), *spec.groups.values(), spec.subset]
    texts = [text for text in given if text]
    names = scanner.chunks.names
    memory = remember_context(texts, names, context)
    _check_are_columns(texts, names, memory)
    learn_states(scanner, texts, memory, context)

    columns = [name for name in spec.column_names() if name in names]
    representatives = Representatives()
    total = Counter[str]()
    starts = {}
    for key, counts, offered in scanner.scan(functools.partial(_select, spec, memory), columns):
        starts[key] = total["kept"]
        total.update(counts)
        representatives.add(offered)
    if not (rows := scanner.signature.rows):
        raise DataError("The data have no rows.")
    if not total["kept"]:
        empty = [name for name in columns if not scanner.seen[name].place]
        cause = (
            f"{total['incomplete']:,} have missing values"
            + (f" ({', '.join(empty)})" if empty else "")
            if total["incomplete"]
            else "subset or zero weights exclude them all"
        )
        raise DataError(f"No rows are left of the {rows:,}: {cause}.")
    remember_types(scanner, memory)
    with collected_warnings() as found:
        table = representatives.table(scanner.seen)
        blueprint = build_frame(spec, table, None, contrasts, context, memory=memory)[0]
    scanner.passes.notices.give(("", *warning) for warning in found)
    dropped = total["incomplete"], total["weightless"], total["positive"]
    return Plan(blueprint, columns, scanner.signature, total["kept"], dropped, starts)
