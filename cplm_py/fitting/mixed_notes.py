"""The warnings that a mixed model's variances call for."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cplm_py._errors import (
    BoundaryWarning,
    listing,
    warn,
)
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array
from cplm_py.engines.mixed.estimate import MixedEstimate
from cplm_py.fitting.model import Model
from cplm_py.formula.grouping import RandomDesign

#: A standard deviation on the logit scale at which most probabilities are as good as 0 or 1.
_SEPARATED = 6.0


def _boundary_phrase(design: RandomDesign, covariance: Array) -> str:
    if design.structure == "scalar":
        return f"the variance of {design.name} is zero, so its curve is only the unpenalised part"
    sd = np.sqrt(np.diag(covariance))
    if design.structure == "ar1":
        if not sd[0]:
            return f"the variance of {design.term} is zero"
        if covariance[0, 1] < 0:
            return f"the correlation of {design.term} is -1, so its effects only change sign"
        return f"the correlation of {design.term} is +1, so its effects are constant over time"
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
        (f"in the {design.part} part, " if design.part else "")
        + _boundary_phrase(design, term.covariance(x))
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


def separation_notes(
    designs: Sequence[RandomDesign],
    blocks: Sequence[RandomBlock],
    variances: Sequence[Array],
    y: Array,
) -> list[str]:
    """Warn of effects in the zero part that tell the zeros from the other rows almost exactly."""
    notes = []
    for design, block, variance in zip(designs, blocks, variances, strict=True):
        if design.part != "zero" or design.term is None:
            continue
        width = block.values.shape[1]
        sd = np.sqrt(np.sum(block.values @ variance[:width, :width] * block.values) / len(y))
        groups = block.codes // max(block.times, 1)
        rows = np.bincount(groups)
        zeros = np.bincount(groups, y == 0)
        if np.all((zeros == 0) | (zeros == rows)) and sd > _SEPARATED / 3:
            cause = f"each level of {design.name} has only zeros, or none"
        elif sd > _SEPARATED:
            cause = f"within the levels of {design.name}, the zeros are predicted almost exactly"
        else:
            continue
        message = (
            f"There is separation in the zero part: {cause}. The standard deviation of "
            f"{design.term} there, {sd:.3g}, has no proper estimate, and the part's coefficients "
            "and errors mean little. Use fewer terms in that part."
        )
        notes.append(warn(message, BoundaryWarning))
    return notes


def residual_notes(model: Model) -> list[str]:
    """Warn if an autoregression has left nothing to the family's dispersion."""
    series = [design.label for design in model.random_designs if design.structure == "ar1"]
    if not series or model.family.support not in ("real", "amount"):
        return []
    rows = model.rows("A fit").block.rows
    eta = model.predictors(model.frame("A fit"))
    if not model.family.variance(rows, eta).mean() < 1e-4 * rows.y.var():
        return []
    message = (
        f"The dispersion runs to zero: {listing(series)} accounts for all the variation. The other "
        "estimates can be used as they are, but not the residuals."
    )
    return [warn(message, BoundaryWarning)]


def approximation_notes(found: MixedEstimate) -> list[str]:
    """Warn if another approximation took the place of Laplace's."""
    if not found.replaced:
        return []
    nodes = found.approximation.nodes
    used = f"quadrature with nAGQ={nodes}"
    if nodes == 1:
        used = "a curvature that cannot vanish"
    message = (
        "Laplace's approximation has no maximum for these data: some group's effects have two "
        "modes, as when its zeros may be extra or come from a low mean, and between them the "
        f"approximation is infinite. The fit uses {used} instead, so its likelihood differs a "
        "little from those of Laplace fits."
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
    groups: dict[tuple[str, bytes], list[int]] = {}
    for i, block in enumerate(blocks):
        if block.structure in ("full", "diagonal"):
            groups.setdefault((block.part, _partition(block)), []).append(i)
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
        labels = listing(dict.fromkeys(designs[i].label for i in members))
        if _dependent(first, z, places, residual=False):
            reason = "An effect is repeated, or does not vary within the levels."
        elif (
            precisions is not None
            and not first.part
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
