"""Cross-validation: which rows each fold holds out, and their deviance along a path."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cplm_py._arguments import generator, whole
from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array, Seed
from cplm_py.engines.blocks import Block, Mapped, MemorySource, Source
from cplm_py.rows.training import Training

FOLD = "foldid"
MOST_FOLDS = 1_000
_NFOLDS = 10


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """For each penalty, the mean held-out deviance and its standard error between folds."""

    cvm: Array
    cvsd: Array
    nfolds: int

    @classmethod
    def of(cls, deviances: Array, weights: Array) -> CrossValidation:
        """From each fold's total deviances, as (folds, penalties), and its total weight."""
        means = deviances / weights[:, None]
        means[np.isnan(means)] = np.inf  # a held-out mean was outside the link's range
        cvm = np.average(means, axis=0, weights=weights)
        variance = np.average((means - cvm) ** 2, axis=0, weights=weights)
        if not np.isfinite(cvm).any():
            raise DataError(
                "At every penalty, some held-out row has no valid mean. Use the log link, and "
                "look for outlying covariates."
            )
        return cls(cvm, np.sqrt(variance / (len(weights) - 1)), len(weights))

    @property
    def choices(self) -> dict[str, int]:
        """The positions of the best penalty, and of the largest within one error of it."""
        best = int(np.argmin(self.cvm))
        near = self.cvm <= self.cvm[best] + self.cvsd[best]
        return {"lambda_min": best, "lambda_1se": int(np.argmax(near))}


def _given(block: Block) -> Array:
    return block.rows.extras[FOLD]


def _hash(block: Block) -> int:
    return zlib.crc32(np.ascontiguousarray(block.rows.y).tobytes())


def _dealt(count: int, seed: int, block: Block) -> Array:
    """Random folds of equal size. A block has no position, so its responses seed them."""
    rng = np.random.default_rng([seed, _hash(block)])
    return (rng.permutation(len(block)) + rng.integers(count)) % count + 1.0


@dataclass(frozen=True)
class _Seen:
    """Labels whose sum over blocks is their union."""

    labels: frozenset[float]

    def __add__(self, other: _Seen) -> _Seen:
        return self if len(self.labels) > MOST_FOLDS else _Seen(self.labels | other.labels)


def _seen(labels_of: Callable[[Block], Array], block: Block) -> _Seen:
    return _Seen(frozenset(np.unique(labels_of(block)[block.rows.prior * block.frequencies > 0])))


def _masked(labels_of: Callable[[Block], Array], label: float, held: bool, block: Block) -> Block:
    return replace(block, frequency=block.frequencies * ((labels_of(block) == label) == held))


@dataclass(frozen=True, eq=False)
class Folds:
    """The training rows, each with the label of its fold."""

    source: Source
    labels_of: Callable[[Block], Array]
    labels: Sequence[float]

    @classmethod
    def read(cls, training: Training, nfolds: Any, foldid: Any, seed: Seed) -> Folds:
        """From the arguments of these names. `foldid` is already among the rows."""
        source = training.source
        labels_of: Callable[[Block], Array] = _given
        if foldid is None:
            most = min(source.n_rows, MOST_FOLDS)
            count = whole("nfolds", min(_NFOLDS, most) if nfolds is None else nfolds, 2, most)
            labels_of = partial(_dealt, count, int(generator(seed).integers(2**63)))
            if training.frame is None and source.total(_hash) != source.total(_hash):
                raise ArgumentError("These chunks differ from pass to pass, so give a foldid.")
        elif seed is not None:
            raise ArgumentError("seed has no effect with foldid.")
        if training.frame is not None:
            block = training.block
            own = labels_of(block) if foldid is None else training.frame.groups[FOLD].codes + 1
            rows = replace(block.rows, extras={**block.rows.extras, FOLD: own.astype(float)})
            source = MemorySource(replace(block, rows=rows))
            labels_of = _given
        labels = sorted(source.total(partial(_seen, labels_of)).labels)
        if not 2 <= len(labels) <= MOST_FOLDS:
            raise ArgumentError(f"foldid must have from 2 to {MOST_FOLDS:,} different values.")
        if foldid is not None and nfolds is not None and nfolds != len(labels):
            raise ArgumentError(f"foldid has {len(labels)} folds, but nfolds is {nfolds!r}.")
        return cls(source, labels_of, labels)

    def rows(self, label: float, held: bool) -> Source:
        """The rows that a fold holds out, or the rest."""
        if isinstance(self.source, MemorySource):  # one copy is cheaper than a mask in every pass
            block = self.source.block
            return MemorySource(block.take(np.flatnonzero((_given(block) == label) == held)))
        return Mapped(self.source, partial(_masked, self.labels_of, label, held))
