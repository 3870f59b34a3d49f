"""A model's training rows: how a frame becomes a block, and what one pass learns about them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from cplm_py._types import Array, IntArray
from cplm_py.engines.blocks import Block, MemorySource, Source
from cplm_py.families.base import Rows
from cplm_py.families.inflated import is_zero
from cplm_py.formula.blueprint import Blueprint, Specification
from cplm_py.formula.design import Design
from cplm_py.formula.frame import Frame
from cplm_py.formula.table import Table
from cplm_py.formula.values import Factor

WEIGHT_TYPES = ("dispersion", "frequency")

#: Reads and checks the responses, row by row, given a frame and their labels. It may set `prior`.
ResponseReader = Callable[[Frame, Sequence[str]], Rows]


@dataclass(frozen=True)
class Encoder:
    """Turns a frame, or any chunk of one, into a block for the engines."""

    read_response: ResponseReader
    weight_type: str

    def block(self, frame: Frame, specification: Specification) -> Block:
        """The frame's rows, with their responses checked."""
        rows = self.read_response(frame, specification.responses)
        extras = dict(frame.extras)
        weights = extras.pop("weights", None)
        prior = (
            rows.prior
            if weights is None or self.weight_type == "frequency"
            else rows.prior * weights
        )
        return Block(
            Rows(rows.y, prior, {**extras, **rows.extras}),
            frame.matrices,
            frame.offsets,
            weights if self.weight_type == "frequency" else None,
            {label: x.codes for label, x in frame.values.items() if isinstance(x, Factor)},
        )


def _hashed(columns: Iterable[Array], size: int) -> Array:
    """A number in [0, 1) for each row, which any change in one of the columns changes."""
    mixed = np.zeros(size, dtype=np.uint64)
    for column in columns:
        bits = np.ascontiguousarray(column + 0.0).view(np.uint64)
        mixed = (mixed ^ bits) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return mixed / 2.0**64


def response_totals(block: Block, first: Array) -> Array:
    """One block's share of a `RowTotals`, given any one response to compare the others with."""
    y = block.rows.y
    counts = block.frequencies
    hashes = _hashed(y.reshape(len(y), math.prod(y.shape[1:])).T, len(y))
    prior = np.broadcast_to(block.rows.prior, len(y))
    weighted = counts @ (prior * (1 + hashes + prior))
    return np.array(
        [counts.sum(), counts @ is_zero(y), np.sum(y != first), counts @ hashes, weighted]
    )


@dataclass(frozen=True)
class RowTotals:
    """Totals over the training rows. All but the counts of rows are weighted by frequency."""

    n_rows: int
    nobs: float
    zeros: float
    constant: bool  # every row has the same response
    #: A sum of hashes of the responses: the same for the same rows, in any order or chunking.
    fingerprint: float
    n_incomplete: int = 0
    #: The rows dropped for a weight of zero, and those of them whose response is positive.
    n_weightless: int = 0
    n_weightless_positive: int = 0
    #: The like for the weights that are not frequencies; NaN in a file of format 1.
    weights_fingerprint: float = math.nan

    @classmethod
    def of(cls, source: Source, dropped: Sequence[int] = (0, 0, 0)) -> RowTotals:
        """Take the totals in one pass. `dropped` is `n_incomplete` and the two counts after it."""
        first = source.sample().rows.y[:1]
        totals = source.total(lambda block: response_totals(block, first))
        return cls.from_totals(totals, source.n_rows, dropped)

    @classmethod
    def from_totals(cls, totals: Array, n_rows: int, dropped: Sequence[int]) -> RowTotals:
        """From the sum of `response_totals` over all blocks."""
        nobs, zeros, differing, fingerprint, weighted = totals.tolist()
        whole = int(nobs) if nobs.is_integer() else nobs
        incomplete, weightless, positive = dropped
        return cls(
            n_rows,
            whole,
            zeros,
            not differing,
            fingerprint,
            incomplete,
            weightless,
            positive,
            weighted,
        )

    def matches(self, other: RowTotals) -> bool:
        """Whether two fits had the same responses."""
        pairs = (self.nobs, other.nobs), (self.fingerprint, other.fingerprint)
        return all(math.isclose(a, b, rel_tol=1e-11) for a, b in pairs)

    def weighs_as(self, other: RowTotals) -> bool:
        """Whether two fits of the same responses had the same weights, as far as is known."""
        gap = abs(self.weights_fingerprint - other.weights_fingerprint)
        return not gap > 1e-11 * self.weights_fingerprint


class Stream(Protocol):
    """Data that never sit in memory as a whole."""

    @property
    def names(self) -> list[str]:
        """The columns' names."""

    def prepare(
        self,
        specification: Specification,
        encoder: Encoder,
        contrasts: Any,
        context: Mapping[str, Any],
    ) -> Training:
        """Learn the blueprint, and give a training set whose source reads the stream."""


@dataclass(frozen=True, eq=False)
class Training:
    """Everything of a fit that has, or can reach, a value for each row."""

    blueprint: Blueprint
    source: Source
    totals: RowTotals
    encoder: Encoder
    #: In memory, the frame and the table that it came from; otherwise, the stream.
    frame: Frame | None = None
    table: Table | None = None
    stream: Stream | None = None
    #: The arguments that the call only names, such as arrays of weights.
    objects: Mapping[str, Any] = field(default_factory=dict)
    #: The caller's names that the formula used.
    context: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def in_memory(
        cls, blueprint: Blueprint, frame: Frame, table: Table, encoder: Encoder
    ) -> Training:
        """The training set of one frame."""
        source = MemorySource(encoder.block(frame, blueprint.specification))
        totals = RowTotals.of(source, (len(frame.incomplete), *frame.weightless))
        return cls(blueprint, source, totals, encoder, frame, table)

    def with_response(self, y: Array) -> Training:
        """The same rows with another response. It has no table, which holds the old one."""
        source = MemorySource(replace(self.block, rows=self.block.rows.at(y)))
        return replace(self, source=source, totals=RowTotals.of(source), table=None)

    @property
    def block(self) -> Block:
        """All the rows, which must be in memory."""
        assert isinstance(self.source, MemorySource)
        return self.source.block


@dataclass(frozen=True)
class LevelCounts:
    """For each term of factors, counts a block's rows and positive responses in every cell."""

    terms: tuple[tuple[str, ...], ...]
    sizes: tuple[tuple[int, ...], ...]
    which: int  # the response

    @classmethod
    def of(cls, design: Design, which: int = 0) -> LevelCounts:
        """For the terms of a design."""
        terms = tuple(design.terms.terms[i] for i in design.factor_terms)
        return cls(terms, tuple(tuple(design.sizes(term)) for term in terms), which)

    def __call__(self, block: Block) -> list[IntArray]:
        y = block.rows.y
        positive = np.flatnonzero((y if y.ndim == 1 else y[:, self.which]) > 0)
        tables = []
        for term, sizes in zip(self.terms, self.sizes, strict=True):
            codes = [block.factors[x] for x in term]
            cells = codes[0] if len(term) == 1 else np.ravel_multi_index(codes, sizes)
            counts = (np.bincount(x, minlength=math.prod(sizes)) for x in (cells, cells[positive]))
            tables.append(np.array(list(counts)))
        return tables
