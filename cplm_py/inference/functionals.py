"""Smooth functions of a model's parameters, with their joint uncertainty.

Each is a weighted sum over rows of a quantity of the predictors. Means, totals, differences and
slopes all have that form. The uncertainty is by the delta method, or from a posterior's draws.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cplm_py._matrix import Coded, DesignMatrix, RandomBlock
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.families.base import Quantity, Rows
from cplm_py.families.jet import Jet
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model
from cplm_py.formula.frame import Frame
from cplm_py.inference.prediction import rows_of, sloped_blocks

#: A slope along an aliased direction is real if it is above this share of its terms' sizes.
_ESTIMABLE = 1e-6


@dataclass(frozen=True, eq=False)
class Summand:
    """Row i of the frame adds its quantity, times ``weights[i]``, to sum number ``owners[i]``."""

    frame: Frame
    owners: IntArray
    weights: Array


@dataclass(frozen=True, eq=False)
class Functionals:
    """Some functions of the parameters: their estimates and covariance, or their draws."""

    values: Array  # (functions,)
    covariance: Array | None
    draws: Array | None  # (draws, functions)
    #: (functions, aliased columns): the slopes in directions that the data do not determine, and
    #: the sizes of the terms that were added to give them.
    aliased: Array
    aliased_sizes: Array

    @property
    def estimable(self) -> BoolArray:
        """Which of them do not depend on the choice of the columns that are called aliased."""
        return np.asarray(~(np.abs(self.aliased) > _ESTIMABLE * self.aliased_sizes).any(axis=1))

    def combined(self, weights: sparse.csr_array) -> Functionals:
        """Linear combinations, with a row of `weights` for each."""
        return Functionals(
            weights @ self.values,
            None if self.covariance is None else weights @ (weights @ self.covariance).T,
            None if self.draws is None else (weights @ self.draws.T).T,
            weights @ self.aliased,
            abs(weights) @ self.aliased_sizes,
        )

    def rescaled(
        self, places: IntArray, base: IntArray, above: IntArray, below: IntArray
    ) -> Functionals:
        """With those at `places` replaced by `base` times `above` over `below`."""
        size = len(self.values)
        kept = np.setdiff1d(np.arange(size), places)
        a, b, c = (self.values[x] for x in (base, above, below))
        slopes = np.concatenate([np.ones(len(kept)), b / c, a / c, -(a / c) * (b / c)])
        cells = np.concatenate([kept, *[places] * 3]), np.concatenate([kept, base, above, below])
        # The product is homogeneous of degree one, so its slopes also give its value.
        result = self.combined(sparse.csr_array((slopes, cells), (size, size)))
        if self.draws is not None and result.draws is not None:
            ratios = self.draws[:, above] / self.draws[:, below]
            result.draws[:, places] = self.draws[:, base] * ratios
        return result


def flattened(rows: Rows, eta: Sequence[Array]) -> tuple[Rows, list[Jet]]:
    """Every pair of a draw and a row, as one long list of rows."""
    shape = len(eta[0]), len(rows)
    tiled = rows.take(np.tile(np.arange(len(rows)), shape[0]))
    return tiled, [Jet(np.broadcast_to(x, shape).ravel()) for x in eta]


def quantity_draws(quantity: Quantity, rows: Rows, eta: Sequence[Array]) -> Array:
    """A quantity for each draw and row."""
    if quantity.parts is None:  # it reads the likelihood, which takes one p for all its rows
        each = ([Jet(x[s] if x.shape[1] > 1 else x[s, 0]) for x in eta] for s in range(len(eta[0])))
        values = np.array([quantity.back(quantity.scaled(rows, one)).value for one in each])
    else:
        values = quantity.back(quantity.scaled(*flattened(rows, eta))).value
    return np.asarray(values.reshape(len(eta[0]), len(rows)))


def _column_sums(x: DesignMatrix, values: Array, owners: IntArray, size: int) -> Array:
    """X' values within each owner's rows, as (size, columns). X is never made dense."""
    if len(owners) and (owners == owners[0]).all():
        sums = np.zeros((size, x.width))
        sums[owners[0]] = x.transposed_times(values)
        return sums
    indicators = Coded(owners, sparse.eye_array(size, format="csr"))
    no_columns = np.empty((0, len(x))), np.empty(0, dtype=np.intp)
    return x.cross(values, DesignMatrix(*no_columns, (indicators,), size)).T


def _level_sums(block: RandomBlock, values: Array, owners: IntArray, size: int) -> sparse.csr_array:
    """Z' values within each owner's rows, with a row for each pair of an owner and a level."""
    known = np.flatnonzero(block.codes >= 0)
    pairs, codes = np.unique(
        owners[known] * block.n_levels + block.codes[known], return_inverse=True
    )
    cells = known if block.cells is None else block.cells[known]
    sums = sparse.csr_array((values[known], (codes, cells)), (len(pairs), len(block.values)))
    width = block.values.shape[1]
    owner, level = np.divmod(pairs, block.n_levels)
    places = np.repeat(owner, width), (level[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array(((sums @ block.values).ravel(), places), (size, block.n_levels * width))


def _combination(model: Model, fixed: Array, random: dict[int, sparse.csr_array]) -> Combination:
    """From the slopes in the parameters, and in each block's effects level by level."""
    blocks = {}
    owners = {}
    for i, slopes in random.items():
        levels, width = model.effects[i].shape
        cells = slopes.tobsr((1, width))
        structure = model.random_designs[i].structure
        blocks[i] = RandomBlock(cells.indices, cells.data[:, 0], levels, structure)
        owners[i] = np.repeat(np.arange(len(fixed)), np.diff(cells.indptr))
    return Combination(fixed, blocks, owners)


def _summed_draws(model: Model, quantity: Quantity, summand: Summand, size: int) -> Array:
    rows = rows_of(model, summand.frame)
    places = summand.owners, np.arange(len(rows))
    sums = sparse.csc_array((summand.weights, places), (size, len(rows)))
    sums.eliminate_zeros()
    pieces = model.solution.predictor_draws(model, summand.frame)
    totals = (sums[:, some] @ quantity_draws(quantity, rows.take(some), x).T for some, x in pieces)
    return np.asarray(sum(totals)).T


def weighted_sums(
    model: Model, quantity: Quantity, summands: Iterable[Summand], size: int
) -> Functionals:
    """`size` sums of a quantity. Only one summand's frame need be in memory at a time.

    The uncertainty is that of the parameters, and of the effects on which the model conditions.
    """
    model.check_unpenalised()
    spans = model.spans
    names = list(spans)
    values = np.zeros(size)
    fixed = np.zeros((size, len(model.covariance)))
    random: dict[int, sparse.csr_array] = {}
    draws = None
    for summand in summands:
        frame = summand.frame
        owners = summand.owners
        scaled = quantity.scaled(rows_of(model, frame), model.predictors(frame, 1))
        result = quantity.back(scaled)
        unused = summand.weights == 0
        values += np.bincount(owners, np.where(unused, 0.0, summand.weights * result.value), size)
        flat = unused | np.isinf(scaled.value)  # as where the exposure is zero
        slopes = {k: np.where(flat, 0.0, summand.weights * x) for k, x in result.gradient.items()}
        for k, slope in slopes.items():
            if names[k] in frame.matrices:
                x = frame.matrices[names[k]]
                fixed[:, spans[names[k]]] += _column_sums(x, slope, owners, size)
            elif names[k] not in model.blueprint.designs:
                fixed[:, spans[names[k]].start] += np.bincount(owners, slope, size)
        for i, block, slope in sloped_blocks(model, frame, slopes):
            sums = _level_sums(block, slope, owners, size)
            random[i] = random[i] + sums if i in random else sums
        if model.solution.samples:
            added = _summed_draws(model, quantity, summand, size)
            draws = added if draws is None else draws + added

    nulls = [(fixed[:, spans[x]], b.null) for x, b in model.bases.items() if b.null is not None]
    aliased = np.hstack([np.empty((size, 0)), *(slopes @ null for slopes, null in nulls)])
    sizes = np.hstack([np.empty((size, 0)), *(abs(slopes) @ abs(null) for slopes, null in nulls)])
    found = Functionals(values, None, draws, aliased, sizes)
    if draws is not None:
        return found
    undefined = np.asarray(~np.isfinite(fixed).all(axis=1))
    fixed[undefined] = 0.0
    for slopes_by_level in random.values():
        slopes_by_level.data[~np.isfinite(slopes_by_level.data)] = 0.0
    covariance = model.solution.covariance_of(model, _combination(model, fixed, random))
    return replace(found, covariance=np.where(undefined | undefined[:, None], np.nan, covariance))
