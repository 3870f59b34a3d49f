"""Find a design's aliased columns, and well-conditioned coordinates for the rest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from cplm_py._errors import DataError
from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.engines.blocks import Block, Source

# Each is the share of a column's sum of squares that earlier columns leave unexplained.
_WELL_CONDITIONED = 1e-5
_LOST_IN_ROUNDING = 1e-11  # the least that X'X can resolve
_ALIASED = 1e-20  # R's glm also calls a column aliased when about ten digits of it are explained


@dataclass(frozen=True, eq=False)
class Basis:
    """The coordinates in which an engine sees one predictor's coefficients."""

    width: int  # columns of the design
    kept: IntArray  # those that are estimated
    #: Upper triangular, (kept, kept): mixes dense columns only. None if no mixing is needed.
    mixing: Array | None = None
    #: (width, aliased): combinations of the columns that vanish on every training row.
    null: Array | None = None

    def apply(self, x: DesignMatrix) -> DesignMatrix:
        """The matrix whose coefficients the engine estimates."""
        x = x.select(self.kept)
        if self.mixing is None:
            return x
        dense = self.mixing[np.ix_(x.dense_columns, x.dense_columns)].T @ x.dense
        return replace(x, dense=dense)

    def inestimable(self, x: DesignMatrix) -> BoolArray:
        """The rows whose prediction would depend on which column was called aliased."""
        bad = np.zeros(len(x), dtype=bool)
        for combination in () if self.null is None else self.null.T:
            bad |= np.abs(x.times(combination)) > 1e-5
        return bad

    def expansion(self) -> Array:
        """The (width, kept) matrix that turns the engine's coefficients into the design's."""
        matrix = np.zeros((self.width, len(self.kept)))
        matrix[self.kept] = np.eye(len(self.kept)) if self.mixing is None else self.mixing
        return matrix

    def coefficients(self, theta: Array) -> Array:
        """The design's coefficients, with NaN for the columns that are not estimated."""
        beta = np.full(self.width, np.nan)
        beta[self.kept] = theta if self.mixing is None else self.mixing @ theta
        return beta

    def coordinates(self, beta: Array) -> Array:
        """The engine's coefficients for the design's. NaN counts as zero."""
        kept = np.nan_to_num(beta[self.kept])
        return kept if self.mixing is None else np.linalg.solve(self.mixing, kept).astype(float)


def _scan(gram: Array, floors: Array) -> tuple[BoolArray, Array]:
    """Cholesky in column order, passing over each column whose pivot is at or below its floor."""
    factor = np.zeros_like(gram)
    pivots = np.zeros(len(gram))
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivots[j] = column[0]
        if column[0] > floors[j]:
            factor[j:, j] = column / np.sqrt(column[0])
    return pivots > floors, pivots


def _whitened(width: int, kept: IntArray, gram: Array, numeric: BoolArray) -> Basis:
    """Make the numeric columns nearly orthonormal, by a shifted Cholesky factor of their X'X."""
    places = np.flatnonzero(numeric[kept])
    inner = gram[np.ix_(kept[places], kept[places])]
    norms = np.sqrt(np.diag(inner))
    values, vectors = np.linalg.eigh(inner / np.outer(norms, norms))
    root = np.sqrt(np.maximum(values, 1e-14))[:, None] * vectors.T
    mixing = np.eye(len(kept))
    mixing[np.ix_(places, places)] = np.triu(np.linalg.inv(np.linalg.qr(root, mode="r") * norms))
    return Basis(width, kept, mixing)


def _with_null(basis: Basis, gram: Array) -> Basis:
    dropped = np.setdiff1d(np.arange(basis.width), basis.kept)
    if not dropped.size:
        return basis
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    scaled = gram / np.outer(norms, norms)
    null = np.eye(basis.width)[:, dropped]
    inner = scaled[np.ix_(basis.kept, basis.kept)]
    outer = scaled[np.ix_(basis.kept, dropped)]
    null[basis.kept] = -np.linalg.lstsq(inner, outer, rcond=1e-15)[0]
    null[np.abs(null) < 1e-9] = 0.0  # rounding, in a column that has no part in the dependence
    # In units of each column's length, so that one threshold serves any scale.
    return replace(basis, null=null / np.abs(null).sum(axis=0) / norms[:, None])


def cross_products(block: Block) -> dict[str, tuple[Array, Array]]:
    """For each matrix X'X, and a positive number for each column that is coded."""
    return {
        name: (
            x.cross(block.frequencies),
            np.where(np.isin(np.arange(x.width), x.dense_columns), 0.0, 1.0),
        )
        for name, x in block.matrices.items()
    }


def find_bases(source: Source, columns: Mapping[str, IntArray] | None = None) -> dict[str, Basis]:
    """A basis for each matrix of the source, or for the given columns of it.

    Of columns that depend on each other the later is aliased, as in R. This takes one pass, and
    a second if some columns are nearly dependent, as a year and its square are.
    """

    bases = {}
    doubtful = {}
    sums = source.total(cross_products)
    for name, (gram, coded) in sums.items():
        squares = np.diag(gram)
        if not np.isfinite(squares).all():
            raise DataError("A covariate is so large that its square overflows. Rescale it.")
        kept: IntArray = np.asarray((columns or {}).get(name, np.arange(len(gram))), dtype=np.intp)
        kept = kept[squares[kept] > 0]
        bases[name] = Basis(len(gram), kept)
        if not _scan(gram[np.ix_(kept, kept)], _WELL_CONDITIONED * squares[kept])[0].all():
            doubtful[name] = gram, coded == 0
            bases[name] = _whitened(len(gram), kept, *doubtful[name])
    trials = {name: bases[name] for name in doubtful}

    def second_pass(block: Block) -> dict[str, Array]:
        return {
            name: b.apply(block.matrices[name]).cross(block.frequencies)
            for name, b in trials.items()
        }

    grams = source.total(second_pass) if trials else {}
    for name, (gram, numeric) in doubtful.items():
        trial = trials[name]
        original = np.diag(gram)[trial.kept] * np.diag(trial.expansion()[trial.kept]) ** 2
        floors = np.maximum(_LOST_IN_ROUNDING * np.diag(grams[name]), _ALIASED * original)
        kept = trial.kept[_scan(grams[name], floors)[0]]
        sound = _scan(gram[np.ix_(kept, kept)], _WELL_CONDITIONED * np.diag(gram)[kept])[0].all()
        bases[name] = Basis(len(gram), kept) if sound else _whitened(len(gram), kept, gram, numeric)
    if columns is not None:
        return bases
    rows = source.n_rows
    return {name: _with_null(basis, sums[name][0] / rows) for name, basis in bases.items()}
