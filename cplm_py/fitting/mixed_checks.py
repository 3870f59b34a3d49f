"""Named checks on a model's random terms before a fit."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cplm_py._errors import (
    ArgumentError,
    DataError,
    FormulaError,
    listing,
    suggestion,
)
from cplm_py._matrix import DesignMatrix, RandomBlock
from cplm_py._types import Array
from cplm_py.engines.mixed.estimate import MAX_ROW_NODES
from cplm_py.engines.mixed.laplace import Marginal
from cplm_py.formula.grouping import RandomDesign

MAX_EFFECTS = 30  # for each level of one term
MAX_NODES = 100  # in each dimension
MAX_GRID = 5_000
MAX_CELLS = 100_000_000  # of effects by coefficients
MAX_SERIES_CELLS = 50_000_000  # of an autoregression's groups by its times


#: The rows of a covariance that has fewer than the term has effects.
_SIZES = {"scalar": 1, "ar1": 2}


def _check_series(block: RandomBlock, label: str) -> None:
    if block.n_levels > MAX_SERIES_CELLS:
        raise DataError(
            f"{label} has {block.n_levels:,} pairs of a group and a time; the limit is "
            f"{MAX_SERIES_CELLS:,}. Use coarser times."
        )
    groups = np.unique(block.codes) // block.times
    if np.diff(groups).all():
        raise DataError(
            f"No group of {label} has rows at two times, so there is no correlation to estimate."
        )


def check_term(design: RandomDesign, block: RandomBlock, nobs: float, per_row: bool) -> None:
    """Refuse a term whose variance the data cannot show. `per_row` allows a level for each row."""
    width = len(design.effects)
    label = design.label
    if design.structure == "ar1":
        _check_series(block, label)
        return
    if design.structure != "scalar":
        if block.n_levels < 2:
            raise DataError(
                f"The grouping factor of {label} has only one level, {design.levels[0]!r}, so it "
                "has no variance to estimate. Drop the term."
            )
        if width > MAX_EFFECTS:
            raise DataError(
                f"{label} has {width} effects for each level; the limit is {MAX_EFFECTS}. For a "
                "factor f within g, write (1 | g) + (1 | g:f)."
            )
        if not per_row and block.n_levels >= nobs:
            raise DataError(
                f"The grouping factor of {label} has a level for each of the {nobs:,} rows, so its "
                "variance cannot be told from the dispersion. Drop the term."
            )
    sizes = np.abs(block.values).max(axis=0)
    if design.structure == "scalar" and not sizes.any():
        raise DataError(
            f"The penalised columns of {design.name}, in {label}, are zero in every row: none of "
            "its rows lies beyond a knot. Merge levels, or use allPen=TRUE."
        )
    if design.structure != "scalar" and not sizes.all():
        raise DataError(
            f"The effect {design.effects[sizes.argmin()]} of {label} is zero in every row."
        )
    if design.structure == "full" and width > 1:
        pivots = np.abs(np.diag(np.linalg.qr(block.values / sizes, mode="r")))
        if len(pivots) < width or pivots.min() < 1e-10 * pivots.max():
            raise DataError(
                f"In {label}, the effect {design.effects[pivots.argmin()]} is a combination of the "
                "others. Drop it."
            )


def check_names(designs: Sequence[RandomDesign]) -> None:
    """Refuse two smooths of the same covariates, whose columns and groups would share names."""
    for a, b in itertools.combinations(designs, 2):
        if a.full_name == b.full_name and (a.smooth or b.smooth):
            raise FormulaError(f"{a.label} and {b.label} would both be {a.name}. Keep one.")


def check_size(blocks: Sequence[RandomBlock], n_params: int, nobs: float) -> None:
    """Refuse a model with too few rows, or with more effects than memory should hold."""
    if nobs <= n_params:
        raise DataError(
            f"The model has {n_params:,} parameters for {nobs:,} rows, which leaves no residual "
            "degrees of freedom. Use fewer terms or more rows."
        )
    effects = sum(min(z.n_levels, len(z.codes)) * z.values.shape[1] for z in blocks)
    smooth = sum(block.values.shape[1] for block in blocks if block.n_levels == 1)
    if effects * (n_params + smooth) > MAX_CELLS:
        raise DataError(
            f"The model has {effects:,} random effects and {n_params + smooth:,} other columns; "
            f"the limit of their product is {MAX_CELLS:,}. Make a large fixed factor random."
        )


def check_quadrature(
    designs: Sequence[RandomDesign], blocks: Sequence[RandomBlock], nodes: int
) -> None:
    """Refuse quadrature for anything but one grouping factor, or on too large a grid."""
    if nodes == 1:
        return
    first = blocks[0]
    if any(b.n_levels == 1 or b.times or not np.array_equal(b.codes, first.codes) for b in blocks):
        raise ArgumentError(
            f"Quadrature (nAGQ={nodes}) needs a single grouping factor and no ar1(), and this "
            f"model has {listing(dict.fromkeys(x.label for x in designs))}. Use nAGQ=1, Laplace's "
            "approximation."
        )
    width = sum(block.values.shape[1] for block in blocks)
    most = min(MAX_GRID, MAX_ROW_NODES // len(first.codes))
    if nodes**width > most:
        raise ArgumentError(
            f"nAGQ={nodes} with {width} effect(s) for each level makes {nodes**width:,} nodes; the "
            f"limit for these data is {most:,}. Use nAGQ={int(most ** (1 / width) + 1e-9)} or less."
        )


def _absorbed(block: RandomBlock, x: DesignMatrix) -> bool:
    """Whether the fixed columns can stand in for some effect of every level.

    If they reproduce one arbitrary set of effects, they reproduce them all.
    """
    if block.n_levels > x.width:
        return False
    rng = np.random.default_rng(0)
    z = block.values
    if block.structure == "scalar":
        probes = (z * rng.normal(size=(block.n_levels, z.shape[1]))[block.codes]).sum(axis=1)[
            :, None
        ]
    else:
        probes = z * rng.normal(size=block.n_levels)[block.codes, None]
    full = block.structure == "full"
    probes = np.linalg.qr(probes)[0] if full else probes / np.linalg.norm(probes, axis=0)
    ones = np.ones(len(x))
    sizes = x.column_sizes()[:, None]
    gram = x.cross(ones) / (sizes * sizes.T)
    cross = x.cross(ones, DesignMatrix.from_array(probes))
    slopes = np.linalg.lstsq(gram, cross / sizes, rcond=None)[0] / sizes
    left = probes - np.column_stack([x.times(slope) for slope in slopes.T])
    norms = np.linalg.svd(left, compute_uv=False) if full else np.linalg.norm(left, axis=0)
    return bool(norms.min() < 1e-7)


def check_restricted(designs: Sequence[RandomDesign], marginal: Marginal, remedy: str) -> None:
    """Refuse a variance on which a likelihood with the coefficients integrated out is flat."""
    x = marginal.matrices[0]
    assert x is not None
    for design, block in zip(designs, marginal.random, strict=True):
        if not design.part and _absorbed(block, x):
            raise DataError(
                f"The fixed terms already fit an effect of {design.label} in full, so any "
                "variance does as well as any other, and the standard errors would be arbitrary. "
                f"Keep it as fixed or as random, not both; or use {remedy}."
            )


def starting_covariances(given: Any, designs: Sequence[RandomDesign]) -> dict[int, Array]:
    """``inits["Sigma"]`` by block: a dict as from `VarCorr`, or a list in the formula's order."""
    if given is None:
        return {}
    groups: dict[str, list[int]] = {}
    for i, design in enumerate(designs):
        groups.setdefault(design.full_name, []).append(i)
    if isinstance(given, Mapping):
        for name in given.keys() - groups.keys():
            raise ArgumentError(
                f"inits['Sigma'] names no group {name!r}.{suggestion(name, groups)}"
            )
        wanted = [(groups[name], matrix) for name, matrix in given.items()]
    else:
        matrices = list(given) if isinstance(given, list | tuple) else [given]
        if len(designs) == 1 and len(matrices) > 1:
            matrices = [given]
        if len(matrices) != len(designs):
            raise ArgumentError(
                f"inits['Sigma'] must have a matrix for each of the {len(designs)} random terms."
            )
        wanted = [([i], matrix) for i, matrix in enumerate(matrices)]
    found: dict[int, Array] = {}
    for blocks, matrix in wanted:
        sizes = [_SIZES.get(designs[i].structure, len(designs[i].effects)) for i in blocks]
        if [designs[i].structure for i in blocks] == ["ar1"] and np.ndim(matrix) == 2:
            matrix = np.asarray(matrix)[:2, :2]
        checked = _covariance(matrix, sum(sizes), designs[blocks[0]].name)
        edges = np.cumsum([0, *sizes])
        found |= {i: checked[a:b, a:b] for i, a, b in zip(blocks, edges, edges[1:], strict=False)}
    return found


def _covariance(given: Any, size: int, name: str) -> Array:
    try:
        matrix = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape == (size, size) and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T):
        values = np.linalg.eigvalsh(matrix)
        if values[0] >= -1e-10 * values[-1]:
            return matrix
    raise ArgumentError(f"inits['Sigma'] for {name} must be a {size} x {size} covariance matrix.")
