"""Identical rows merged into one, with their total as its frequency."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from cplm_py._types import IntArray, Numbers
from cplm_py.engines.blocks import Block, MemorySource

T = TypeVar("T")


def distinct_rows(columns: Iterable[Numbers], size: int) -> tuple[IntArray, IntArray]:
    """The position of one row of each kind, and each row's kind."""
    codes = np.zeros(size, dtype=np.int64)
    kinds = 1
    for column in columns:
        own, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) == size:
            return np.arange(size), np.arange(size)
        if kinds * len(values) >= 1 << 62:
            codes = pd.factorize(codes)[0]
            kinds = size
        codes = codes * len(values) + own
        kinds = kinds * len(values)
    codes, found = pd.factorize(codes)
    positions = np.empty(len(found), dtype=np.intp)
    positions[codes] = np.arange(size)
    return positions, codes


@dataclass(frozen=True, eq=False)
class MergedSource(MemorySource):
    """A source whose passes visit only the distinct rows. `block` still holds every row."""

    merged: Block

    @classmethod
    def of(cls, block: Block) -> MergedSource:
        """Merge the rows that agree in responses, covariates and offsets."""
        columns = [*block.rows.y.reshape(len(block), -1).T, *block.offsets.values()]
        for x in block.matrices.values():
            columns += [*x.dense, *(group.codes for group in x.coded)]
        positions, codes = distinct_rows(columns, len(block))
        frequency = np.bincount(codes, block.frequencies).astype(float)
        return cls(block, replace(block.take(positions), frequency=frequency))

    @property
    def n_rows(self) -> int:
        return len(self.merged)

    def total(self, function: Callable[[Block], T]) -> T:
        return MemorySource(self.merged).total(function)

    def sample(self) -> Block:
        return MemorySource(self.merged).sample()
