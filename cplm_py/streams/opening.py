"""Open data that are read in chunks: a table, files, a callable or a Dask DataFrame."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, SupportsIndex

from cplm_py._arguments import whole
from cplm_py._errors import ArgumentError
from cplm_py.formula.blueprint import Specification
from cplm_py.formula.table import as_table
from cplm_py.io.readers.collection import FileCollection
from cplm_py.io.readers.options import ReadOptions
from cplm_py.rows.training import Encoder, Training
from cplm_py.streams.chunks import DEFAULT_ROWS, CallableChunks, Chunks, FileChunks, TableChunks
from cplm_py.streams.learning import learn_plan
from cplm_py.streams.passes import Passes, Scanner
from cplm_py.streams.source import ChunkSource


def is_streamed(data: Any, chunksize: Any) -> bool:
    """Whether the data are to be read a chunk at a time."""
    if chunksize is not None and not (
        isinstance(chunksize, int) and chunksize == 0
    ):  # R's 0 is "off"
        return True
    if isinstance(data, str | os.PathLike):
        return os.path.isdir(data) or (
            not os.path.exists(data) and any(c in str(data) for c in "*?[")
        )
    return (
        callable(data) or type(data).__module__.startswith("dask") or isinstance(data, ChunkStream)
    )


def chunks_of(data: Any, chunksize: Any, labels: tuple[str, ...] = ()) -> Chunks:
    """The chunks of any source. In files, the columns in `labels` are read as text."""
    off = chunksize is None or (type(chunksize) is int and not chunksize)  # R's 0 is "off"
    size = None if off else whole("chunksize", chunksize, 1)
    library = type(data).__module__
    if isinstance(data, ChunkStream):
        return replace(data.chunks, size=size or data.chunks.size)
    if isinstance(data, FileCollection):
        if labels:
            data = FileCollection(
                data.places, replace(data.options, labels=labels), data.chunksize, data.names
            )
        return FileChunks(size or data.chunksize, data)
    places = data if isinstance(data, list | tuple) and data else [data]
    if all(isinstance(x, str | os.PathLike) for x in places):
        return FileChunks(
            size, FileCollection(data, ReadOptions(labels=labels), size or DEFAULT_ROWS)
        )
    if library.startswith("dask"):
        if type(data).__name__ != "DataFrame":
            raise ArgumentError(f"data must be a Dask DataFrame, not a {type(data).__name__}.")
        from cplm_py.streams.partitions import DaskChunks

        return DaskChunks(size, data)
    if callable(data):
        return CallableChunks(size, data)
    if library.startswith("polars") and hasattr(data, "collect_batches"):
        return CallableChunks(size, lambda: data.collect_batches(chunk_size=size))
    if isinstance(data, Iterator | list | tuple):
        raise ArgumentError(
            f"The data are read several times, so give a function that yields the tables afresh "
            f"on each call, such as lambda: pd.read_csv(...), not a {type(data).__name__}."
        )
    return TableChunks(size, as_table(data))


def _nothing() -> None:
    """What a pickle holds in place of rows that it must not carry."""


@dataclass(frozen=True, eq=False)
class ChunkedTraining(Training):
    """Training rows in chunks. A pickle keeps the names of files, and nothing of other sources."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        portable = isinstance(self.source, ChunkSource) and self.source.chunks.portable
        return super().__reduce_ex__(protocol) if portable else (_nothing, ())


@dataclass(frozen=True, eq=False)
class ChunkStream:
    """The `Stream` of any source of chunks."""

    chunks: Chunks

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return self.chunks.names

    def prepare(
        self,
        specification: Specification,
        encoder: Encoder,
        contrasts: Any,
        context: Mapping[str, Any],
    ) -> Training:
        """Learn the blueprint, and give a training set whose source reads the chunks."""
        passes = Passes()
        plan = learn_plan(Scanner(self.chunks, passes), specification, contrasts, context)
        source = ChunkSource(self.chunks, plan, encoder, passes)
        return ChunkedTraining(plan.blueprint, source, source.open(), encoder, stream=self)


def open_stream(data: Any, chunksize: Any) -> ChunkStream:
    """The stream of a table, files, a callable, a Dask DataFrame or another stream."""
    return ChunkStream(chunks_of(data, chunksize))
