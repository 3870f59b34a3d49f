"""Named checks on a model's random terms before a fit, and on their variances after it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cplm_py._errors import (
    ArgumentError,
    BoundaryWarning,
    DataError,
    FormulaError,
    listing,
    suggestion,
    warn,
)
from cplm_py._matrix import DesignMatrix, RandomBlock
from cplm_py._types import Array
from cplm_py.engines.mixed.estimate import MixedEstimate
from cplm_py.engines.mixed.laplace import Marginal
from cplm_py.formula.grouping import RandomDesign

MAX_EFFECTS = 30  # for each level of one term
MAX_NODES = 100  # in each dimension
MAX_GRID = 5_000
MAX_ROW_NODES = 200_000_000
MAX_CELLS = 100_000_000  # of effects by coefficients


def _label(design: RandomDesign) -> str:
    return str(design.term or design.smooth)


def check_term(design: RandomDesign, block: RandomBlock, nobs: float, per_row: bool) -> None:
    """Refuse a term whose variance the data cannot show. `per_row` allows a level for each row."""
    width = len(design.effects)
    label = _label(design)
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
        if a.name == b.name and (a.smooth or b.smooth):
            raise FormulaError(f"{_label(a)} and {_label(b)} would both be {a.name}. Keep one.")


def check_size(blocks: Sequence[RandomBlock], n_params: int, nobs: float) -> None:
    """Refuse a model with too few rows, or with more effects than memory should hold."""
    if nobs <= n_params:
        raise DataError(
            f"The model has {n_params:,} parameters for {nobs:,} rows, which leaves no residual "
            "degrees of freedom. Use fewer terms or more rows."
        )
    effects = sum(block.n_levels * block.values.shape[1] for block in blocks)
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
    if first.n_levels == 1 or any(not np.array_equal(b.codes, first.codes) for b in blocks):
        raise ArgumentError(
            f"Quadrature (nAGQ={nodes}) needs a single grouping factor, and this model has "
            f"{listing(dict.fromkeys(map(_label, designs)))}. Use nAGQ=1, Laplace's approximation."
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
        if _absorbed(block, x):
            raise DataError(
                f"The fixed terms already fit an effect of {_label(design)} in full, so any "
                "variance does as well as any other, and the standard errors would be arbitrary. "
                f"Keep it as fixed or as random, not both; or use {remedy}."
            )


def starting_covariances(given: Any, designs: Sequence[RandomDesign]) -> dict[int, Array]:
    """``inits["Sigma"]`` by block: a dict as from `VarCorr`, or a list in the formula's order."""
    if given is None:
        return {}
    groups: dict[str, list[int]] = {}
    for i, design in enumerate(designs):
        groups.setdefault(design.name, []).append(i)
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
        sizes = [1 if designs[i].structure == "scalar" else len(designs[i].effects) for i in blocks]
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


def _boundary_phrase(design: RandomDesign, covariance: Array) -> str:
    if design.structure == "scalar":
        return f"the variance of {design.name} is zero, so its curve is only the unpenalised part"
    sd = np.sqrt(np.diag(covariance))
    if not sd.all():
        names = listing(np.array(design.effects)[sd == 0])
        return f"the variance of {names} in {design.name} is zero"
    correlations = np.tril(covariance / np.outer(sd, sd), -1)
    j, k = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    if abs(correlations[j, k]) > 1 - 1e-8:
        return (
            f"the correlation of {design.effects[k]} and {design.effects[j]} in {design.name} is "
            f"{correlations[j, k]:+.0f}"
        )
    return f"the effects in {design.name} are linearly dependent"


def singular_notes(found: MixedEstimate, designs: Sequence[RandomDesign]) -> list[str]:
    """Warn of each covariance that is on the boundary."""
    phrases = [
        _boundary_phrase(design, term.covariance(x))
        for design, term, x in zip(designs, found.terms, found.parameters, strict=True)
        if term.null_axes(x).any()
    ]
    if not phrases:
        return []
    message = (
        f"The fit is singular: {'; '.join(phrases)}. It can be used as it is, and a simpler model "
        "fits as well."
    )
    return [warn(message, BoundaryWarning)]


def approximation_notes(found: MixedEstimate) -> list[str]:
    """Warn if another approximation took the place of Laplace's."""
    if not found.replaced:
        return []
    nodes = found.approximation.nodes
    used = f"quadrature with nAGQ={nodes}"
    if nodes == 1:
        used = "the curvature that the data would have if the extra zeros were known"
    message = (
        "Laplace's approximation has no maximum for these data: a group of zeros may have extra "
        "zeros or a low mean, and between the two the approximation is infinite. The fit uses "
        f"{used} instead, so its likelihood differs a little from those of Laplace fits."
    )
    return [warn(message)]


def _partition(block: RandomBlock) -> bytes:
    """The same for two blocks that group the rows alike, whatever their levels' names."""
    return bytes(pd.factorize(block.codes)[0].tobytes())


def unidentified_notes(
    designs: Sequence[RandomDesign], blocks: Sequence[RandomBlock], precisions: Array | None
) -> list[str]:
    """Warn if different variances of one grouping's effects give the data the same law.

    The derivatives of Z Sigma Z' in the variances must be independent. Their inner products are
    sums over the levels of ``tr(E M F M)``, where M is a level's Z'Z. For a normal response, whose
    rows have these `precisions`, the residual variance is one more among them.
    """
    groups: dict[bytes, list[int]] = {}
    for i, block in enumerate(blocks):
        if block.structure != "scalar":
            groups.setdefault(_partition(block), []).append(i)
    notes = []
    for members in groups.values():
        columns = list[Array]()
        pairs = list[tuple[int, int]]()
        for block in (blocks[i] for i in members):
            own = range(len(columns), len(columns) + block.values.shape[1])
            full = block.structure == "full"
            pairs += (
                itertools.combinations_with_replacement(own, 2)
                if full
                else zip(own, own, strict=True)
            )
            columns += list((np.linalg.qr(block.values)[0] if full else block.values).T)
        if len(pairs) == 1:
            continue
        first = blocks[members[0]]
        z = np.array(columns)
        places = np.array(pairs)
        labels = listing(dict.fromkeys(_label(designs[i]) for i in members))
        if _dependent(first, z, places, residual=False):
            reason = "An effect is repeated, or does not vary within the levels."
        elif (
            precisions is not None
            and np.bincount(first.codes).max() <= len(z)
            and _dependent(first, z * np.sqrt(precisions), places, residual=True)
        ):
            labels = f"{labels} and the residual"
            reason = "No level has more rows than effects."
        else:
            continue
        notes.append(
            warn(
                f"The data cannot tell apart the variances of {labels}: other values fit exactly "
                f"as well. {reason}"
            )
        )
    return notes


def _dependent(block: RandomBlock, columns: Array, pairs: Any, residual: bool) -> bool:
    width = len(columns)
    rows = np.arange(len(block.codes))
    levels = sparse.csr_array((np.ones(len(rows)), (block.codes, rows)))
    cross = np.hstack([levels @ (columns * column).T for column in columns])
    moments = (cross.T @ cross).reshape((width,) * 4)
    a = pairs[:, :1]
    b = pairs[:, 1:]
    c = pairs[:, 0]
    d = pairs[:, 1]
    gram = moments[a, c, b, d] + moments[a, d, b, c]
    if residual:
        traces = (columns @ columns.T)[c, d]
        gram = np.block([[gram, traces[:, None]], [traces, len(rows) / 2]])
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return bool(np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] < 1e-13)
