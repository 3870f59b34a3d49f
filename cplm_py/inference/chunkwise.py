"""Results with a value for each row, a chunk at a time: predictions, residuals and the like."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import generator
from cplm_py._errors import ArgumentError
from cplm_py._types import Array
from cplm_py.engines.blocks import MemorySource
from cplm_py.fitting.model import Model
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import expression, names_in
from cplm_py.inference.prediction import trials_expression
from cplm_py.rows.training import Encoder, Training
from cplm_py.streams.chunk import Chunk, Outcome, Signature, attempt, attempt_on
from cplm_py.streams.chunks import Chunks, Task
from cplm_py.streams.opening import chunks_of
from cplm_py.streams.passes import Notices, check_same
from cplm_py.streams.source import ChunkSource

#: The arguments of any model's `predict` that may be expressions over the new data.
_PER_ROW_OPTIONS = ("offset", "weights", "deductible", "id")

#: A public method as a function of a model, which takes the method's arguments after it.
RowMethod = Callable[..., Any]


def _results(
    chunks: Chunks, task: Task, columns: Sequence[str], expected: Signature | None, notices: Notices
) -> Iterator[Any]:
    signature = Signature()
    empty = None
    none_yet = True
    for outcome in chunks.map(task, columns):
        if outcome.error:
            raise outcome.error
        notices.give(outcome.notes)
        signature += outcome.signature
        if len(outcome.value):
            none_yet = False
            yield outcome.value
        else:
            empty = outcome.value
    check_same(expected or signature, signature)
    if none_yet and empty is not None:  # pd.concat refuses to join nothing
        yield empty


def _streamed(
    chunks: Chunks, task: Task, columns: Sequence[str], expected: Signature | None, notices: Notices
) -> Any:
    """A Dask collection or an iterator. Either way, a bad argument is refused at once."""
    if (collection := chunks.collection(task, columns)) is not None:
        return collection
    results = _results(chunks, task, columns, expected, notices)
    return itertools.chain(list(itertools.islice(results, 1)), results)


def _predict(predict: RowMethod, model: Model, options: Mapping[str, Any], chunk: Chunk) -> Outcome:
    return attempt(lambda: chunk.relabelled(predict(model, chunk.table, **options)), chunk.span)


def predict_in_chunks(
    predict: RowMethod, model: Model, newdata: Any, chunksize: Any, options: Mapping[str, Any]
) -> Any:
    """The predictions for each chunk of new data: an iterator, or a Dask collection."""
    chunks = chunks_of(newdata, chunksize, model.blueprint.memory.labels)
    spec = model.blueprint.specification
    texts = [x for part in spec.parts for x in spec.labels(part)]
    texts += filter(None, [*spec.extras.values(), *spec.groups.values(), trials_expression(model)])
    for name in _PER_ROW_OPTIONS:
        if isinstance(given := options.get(name), str):
            texts.append(expression(given, chunks.names))
        elif given is not None and np.ndim(given):
            raise ArgumentError(
                f"For data in chunks, {name} must be an expression over the columns."
            )
    wanted = {name for text in texts for name in names_in(parse(text))}
    task = functools.partial(_predict, predict, replace(model, training=None), options)
    return _streamed(
        chunks, task, [name for name in chunks.names if name in wanted], None, Notices()
    )


def _term_means(model: Model, totals: Array) -> Array:
    """What each term of the mean adds, at these values of its columns."""
    name, values = next(iter(model.values.items()))
    design = model.blueprint.designs[name]
    terms = np.bincount(design.assign, totals * np.nan_to_num(values), len(design.spans) + 1)
    return np.asarray(terms[1:] * design.terms.intercept)


def _column_sums(part: str, block: Any) -> Array:
    return np.asarray(block.matrices[part].transposed_times(np.ones(len(block))))


def _on_training_chunk(
    model: Model,
    encoder: Encoder,
    method: RowMethod,
    options: Mapping[str, Any],
    means: Array | None,
    chunk: Chunk,
) -> Any:
    """The method's result for a fit whose training rows are just this chunk's."""
    frame = model.blueprint.training_frame(chunk.table)
    block = encoder.block(frame, model.blueprint.specification)
    rows = Training(model.blueprint, MemorySource(block), model.totals, encoder, frame, chunk.table)
    if "seed" in options:  # each chunk has its own stream of random numbers
        options = {**options, "seed": np.random.default_rng([options["seed"], *chunk.key])}
    result = method(replace(model, training=rows), **options)
    if means is not None and len(block):  # partial residuals are centred over all the rows
        own = _column_sums(next(iter(model.values)), block) / len(block)
        result += _term_means(model, own - means)
    return chunk.relabelled(result)


def on_training_chunks(
    model: Model, source: ChunkSource, method: RowMethod, options: Mapping[str, Any]
) -> Any:
    """A method of the fit, on each chunk of its training rows."""
    if "seed" in options:
        options = {**options, "seed": int(generator(options["seed"]).integers(2**63))}
    means = None
    if options.get("type") == "partial":
        sums = source.total(functools.partial(_column_sums, next(iter(model.values))))
        means = sums / source.n_rows
    task = functools.partial(
        _on_training_chunk, replace(model, training=None), source.encoder, method, options, means
    )
    checked = functools.partial(attempt_on, task, source.checked)
    plan = source.plan
    notices = source.passes.notices
    return _streamed(source.chunks, checked, plan.columns, plan.signature, notices)
