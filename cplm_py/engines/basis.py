"""Find a design's aliased columns, and well-conditioned coordinates for the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from cplm_py._errors import DataError
from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py._wide import Bordered, check_dense
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.newton import invert

# Each is the share of a column's sum of squares that earlier columns leave unexplained.
_WELL_CONDITIONED = 1e-5
_LOST_IN_ROUNDING = 1e-11  # the least that X'X can resolve
_ALIASED = 1e-20  # R's glm also calls a column aliased when about ten digits of it are explained
#: A pivot of up to so many times its floor may be all rounding.
_SUSPECT = 1e6

#: The sum of squares, over the rows, of a combination of the columns.
Measure = Callable[[Array], float]


@dataclass(frozen=True, eq=False)
class Basis:
    """The coordinates in which an engine sees one predictor's coefficients."""

    width: int  # columns of the design
    kept: IntArray  # those that are estimated
    #: Upper triangular, (kept, kept), and sparse in a wide design: mixes dense columns only.
    #: None if no mixing is needed.
    mixing: Any = None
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
        check_dense(self.width)
        return np.nan_to_num(self.coefficients(np.eye(len(self.kept))))

    def coefficients(self, theta: Array) -> Array:
        """The design's coefficients, with NaN for the columns that are not estimated."""
        beta = np.full((self.width, *theta.shape[1:]), np.nan)
        beta[self.kept] = theta if self.mixing is None else self.mixing @ theta
        return beta

    def coordinates(self, beta: Array) -> Array:
        """The engine's coefficients for the design's. NaN counts as zero."""
        kept = np.nan_to_num(beta[self.kept])
        if self.mixing is None:
            return kept
        rows, columns = self.mixing.nonzero()
        mixed = np.union1d(rows[rows != columns], columns[rows != columns])
        inner = sparse.csr_array(self.mixing[np.ix_(mixed, mixed)]).toarray()
        theta = kept / self.mixing.diagonal()
        theta[mixed] = np.linalg.solve(inner, kept[mixed])
        return np.asarray(theta)


def _scan(gram: Array, floors: Array, measure: Measure | None = None) -> BoolArray:
    """Cholesky in column order, which keeps each column whose pivot is above its floor.

    A pivot is a residual's sum of squares. Where the columns that explain it nearly cancel, its
    rounding error can far exceed the floor, so a small one is measured again on the rows.
    """
    factor = np.zeros_like(gram)
    kept = np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivot = column[0]
        if measure and floors[j] < pivot < _SUSPECT * floors[j]:
            residual = (np.arange(len(gram)) == j).astype(float)
            root = factor[np.ix_(kept, kept)]
            residual[kept] = -linalg.solve_triangular(root, factor[j, kept], trans="T", lower=True)
            pivot = measure(residual)
        if pivot > floors[j]:
            kept[j] = True
            factor[j:, j] = column / np.sqrt(column[0])
    return kept


def _last_of_each(null: Array) -> IntArray:
    """The rows at which the vectors of an echelon basis of these columns end."""
    last = []
    while null.shape[1]:
        null = null / np.abs(null).max(axis=0)
        row = np.flatnonzero(np.abs(null).max(axis=1) > 1e-6)[-1]
        pivot = np.abs(null[row]).argmax()
        last.append(row)
        null = np.delete(null - np.outer(null[:, pivot], null[row] / null[row, pivot]), pivot, 1)
    return np.array(last, dtype=np.intp)


def _independent(gram: Any, floors: Array, measure: Measure) -> BoolArray:
    """The columns that earlier ones leave more than their floor of."""
    if not isinstance(gram, Bordered):
        return _scan(gram, floors, measure)

    def among(places: Any, factor: Array | None, combination: Array) -> float:
        full = np.zeros(len(gram))
        full[places] = combination if factor is None else factor @ combination
        return measure(full)

    kept = np.ones(len(gram), dtype=bool)
    kept[~gram.wide] = _scan(gram.core, floors[~gram.wide], partial(among, ~gram.wide, None))
    while True:
        # Eliminating the wide factor first finds the same dependencies as the order of the
        # columns does. The column that is aliased is the last of each.
        places = np.flatnonzero(kept)
        part = gram.part(places)
        reduced = part.elimination
        on_rows = partial(among, places, reduced.factor)
        sound = _scan(reduced.core, floors[places][~part.wide], on_rows)
        if sound.all():
            return kept
        null = np.eye(len(sound))[:, ~sound]
        inner = reduced.core[sound]
        null[sound] = -invert(inner[:, sound]) @ inner[:, ~sound]
        lengths = np.sqrt(part.diagonal())[:, None]
        kept[places[_last_of_each(lengths * (reduced.factor @ null))]] = False


def _conditioned(gram: Any, kept: IntArray) -> bool:
    """Whether every one of these columns is far from the span of the others."""
    inner = gram[np.ix_(kept, kept)]
    floors = _WELL_CONDITIONED * inner.diagonal()
    if not isinstance(inner, Bordered):
        return bool(_scan(inner, floors).all())
    # The levels explain all of the intercept but the first level's share, which may be small.
    floors = floors[~inner.wide]
    return bool(
        _scan(inner.core, floors).all() and _scan(inner.elimination.core, 1e-3 * floors).all()
    )


def _whitened(width: int, kept: IntArray, gram: Any, numeric: BoolArray) -> Basis:
    """Make the numeric columns nearly orthonormal, by a shifted Cholesky factor of their X'X."""
    places = np.flatnonzero(numeric[kept])
    inner = np.asarray(gram[np.ix_(kept[places], kept[places])])
    norms = np.sqrt(np.diag(inner))
    values, vectors = np.linalg.eigh(inner / np.outer(norms, norms))
    root = np.sqrt(np.maximum(values, 1e-14))[:, None] * vectors.T
    wide = isinstance(gram, Bordered)
    mixing = sparse.eye_array(len(kept), format="lil") if wide else np.eye(len(kept))
    mixing[np.ix_(places, places)] = np.triu(np.linalg.inv(np.linalg.qr(root, mode="r") * norms))
    return Basis(width, kept, sparse.csr_array(mixing) if wide else mixing)


def _with_null(basis: Basis, gram: Any) -> Basis:
    dropped = np.setdiff1d(np.arange(basis.width), basis.kept)
    if not dropped.size:
        return basis
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    null = (np.arange(basis.width)[:, None] == dropped).astype(float)
    inner = gram[np.ix_(basis.kept, basis.kept)]
    own = norms[basis.kept, None]
    outer = gram[np.ix_(basis.kept, dropped)] / norms[dropped]
    if isinstance(inner, Bordered):
        null[basis.kept] = -own * (invert(inner) @ outer)
    else:
        null[basis.kept] = -np.linalg.lstsq(inner / own / own.T, outer / own, rcond=1e-15)[0]
    null[np.abs(null) < 1e-9] = 0.0  # rounding, in a column that has no part in the dependence
    # In units of each column's length, so that one threshold serves any scale.
    return replace(basis, null=null / np.abs(null).sum(axis=0) / norms[:, None])


def cross_products(block: Block) -> dict[str, tuple[Array, Array]]:
    """For each matrix X'X, and a positive number for each column that is coded."""
    return {
        name: (
            x.gram(block.frequencies),
            np.where(np.isin(np.arange(x.width), x.dense_columns), 0.0, 1.0),
        )
        for name, x in block.matrices.items()
    }


def _squares(source: Source, name: str, basis: Basis, combination: Array) -> float:
    return source.total(
        lambda block: float(
            block.frequencies @ basis.apply(block.matrices[name]).times(combination) ** 2
        )
    )


def find_bases(source: Source, columns: Mapping[str, IntArray] | None = None) -> dict[str, Basis]:
    """A basis for each matrix of the source, or for the given columns of it.

    Of columns that depend on each other the later is aliased, as in R. This takes one pass, and
    more if some columns are nearly dependent, as a year and its square are.
    """

    bases = {}
    doubtful = {}
    sums = source.total(cross_products)
    for name, (gram, coded) in sums.items():
        squares = gram.diagonal()
        if not np.isfinite(squares).all():
            raise DataError("A covariate is so large that its square overflows. Rescale it.")
        kept: IntArray = np.asarray((columns or {}).get(name, np.arange(len(gram))), dtype=np.intp)
        kept = kept[squares[kept] > 0]
        bases[name] = Basis(len(gram), kept)
        if not _conditioned(gram, kept):
            doubtful[name] = gram, coded == 0
            bases[name] = _whitened(len(gram), kept, *doubtful[name])
    trials = {name: bases[name] for name in doubtful}

    def second_pass(block: Block) -> dict[str, Array]:
        return {
            name: b.apply(block.matrices[name]).gram(block.frequencies)
            for name, b in trials.items()
        }

    grams = source.total(second_pass) if trials else {}
    for name, (gram, numeric) in doubtful.items():
        trial = trials[name]
        original = gram.diagonal()[trial.kept] * trial.mixing.diagonal() ** 2
        floors = np.maximum(_LOST_IN_ROUNDING * grams[name].diagonal(), _ALIASED * original)
        kept = trial.kept[_independent(grams[name], floors, partial(_squares, source, name, trial))]
        sound = _conditioned(gram, kept)
        bases[name] = Basis(len(gram), kept) if sound else _whitened(len(gram), kept, gram, numeric)
    if columns is not None:
        return bases
    rows = source.n_rows
    return {name: _with_null(basis, sums[name][0] * (1 / rows)) for name, basis in bases.items()}
