"""A family's log-likelihood, summed over blocks, as a function of one vector of parameters."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, Numbers
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.control import Evaluation, Objective
from cplm_py.families import jet
from cplm_py.families.base import Family
from cplm_py.families.jet import Jet

#: None stands for a predictor that is one number: a column of ones.
Matrices = Sequence[DesignMatrix | None]


def consecutive(sizes: Iterable[int]) -> list[slice]:
    """Slices of these sizes, end to end."""
    edges = itertools.accumulate(sizes, initial=0)
    return [slice(int(a), int(b)) for a, b in itertools.pairwise(edges)]


def _transposed_times(x: DesignMatrix | None, values: Array) -> Array:
    return values.sum(keepdims=True) if x is None else x.transposed_times(values)


def _cross(x: DesignMatrix | None, weights: Array, z: DesignMatrix | None) -> Array:
    if z is None:
        return _transposed_times(x, weights)[:, None]
    return z.transposed_times(weights)[None] if x is None else x.cross(weights, z)


def sum_rows(rows: Jet, matrices: Matrices, frequency: Array | None, order: int) -> Evaluation:
    """Sum the rows' values, turning derivatives in predictors into ones in coefficients."""

    def weighted(part: Numbers) -> Array:
        full = part if np.ndim(part) else np.full(len(rows.value), part)
        return np.asarray(full if frequency is None else full * frequency)

    value = float(weighted(rows.value).sum())
    if not order:
        return Evaluation(value)
    spans = consecutive(1 if x is None else x.width for x in matrices)
    gradient = np.zeros(spans[-1].stop)
    for i, part in rows.gradient.items():
        gradient[spans[i]] = _transposed_times(matrices[i], weighted(part))
    if order == 1:
        return Evaluation(value, gradient)
    hessian = np.zeros((len(gradient), len(gradient)))
    for (i, j), part in (rows.hessian or {}).items():
        piece = _cross(matrices[i], weighted(part), matrices[j])
        hessian[spans[i], spans[j]], hessian[spans[j], spans[i]] = piece, piece.T
    return Evaluation(value, gradient, hessian)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A family, and where each of its predictors' parameters stand in the vector theta.

    It holds no rows. A predictor with a basis has coefficients; any other is one number.
    """

    family: Family
    bases: Mapping[str, Basis]
    fixed: Mapping[str, float] = field(default_factory=dict)  # single numbers held at a value

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each predictor's slice of theta, in the family's order."""
        names = [predictor.name for predictor in self.family.predictors]
        sizes = (len(self.bases[name].kept) if name in self.bases else 1 for name in names)
        return dict(zip(names, consecutive(sizes), strict=True))

    @property
    def size(self) -> int:
        """The length of theta."""
        return max(span.stop for span in self.spans.values())

    def bounds(self) -> tuple[Array, Array]:
        """The least and greatest theta. They are equal for a fixed parameter."""
        lower = np.full(self.size, -np.inf)
        upper = np.full(self.size, np.inf)
        for p in self.family.predictors:
            if p.name not in self.bases:
                lower[self.spans[p.name]] = self.fixed.get(p.name, p.lower)
                upper[self.spans[p.name]] = self.fixed.get(p.name, p.upper)
        return lower, upper

    def values(self, theta: Array) -> dict[str, Array]:
        """Each predictor's coefficients in the design's columns, NaN if aliased, or its number."""
        return {
            name: self.bases[name].coefficients(theta[span])
            if name in self.bases
            else theta[span].copy()
            for name, span in self.spans.items()
        }

    def theta(self, values: Mapping[str, Array]) -> Array:
        """The inverse of `values`."""
        return np.concatenate(
            [
                self.bases[name].coordinates(values[name]) if name in self.bases else values[name]
                for name in self.spans
            ]
        )

    def expand(self, covariance: Array) -> Array:
        """A covariance of theta as one of `values` end to end, with NaN for aliased columns."""
        blocks = [self.bases[n].expansion() if n in self.bases else np.eye(1) for n in self.spans]
        rows = consecutive(map(len, blocks))
        matrix = np.zeros((rows[-1].stop, self.size))
        for block, row, span in zip(blocks, rows, self.spans.values(), strict=True):
            matrix[row, span] = block
        full = matrix @ covariance @ matrix.T
        aliased = ~matrix.any(axis=1)
        full = (full + full.T) / 2
        full[aliased], full[:, aliased] = np.nan, np.nan
        return np.asarray(full)

    def matrices(self, block: Block) -> Matrices:
        """The block's matrix for each predictor, in the engine's coordinates."""
        return [
            self.bases[name].apply(block.matrices[name]) if name in self.bases else None
            for name in self.spans
        ]

    def predictors(
        self, block: Block, matrices: Matrices, theta: Array, order: int = 0
    ) -> list[Jet]:
        """The linear predictors, as jet variables numbered in the family's order."""
        eta = []
        for i, ((name, span), x) in enumerate(zip(self.spans.items(), matrices, strict=True)):
            value = theta[span.start] if x is None else x.times(theta[span])
            if name in block.offsets:
                value = value + block.offsets[name]
            eta.append(Jet.variable(value, i, 0 if name in self.fixed else order))
        return eta

    def evaluate(self, block: Block, theta: Array, order: int, barrier: float = 0.0) -> Evaluation:
        """One block's sums, plus `barrier` times the log of the first predictor."""
        matrices = self.matrices(block)
        eta = self.predictors(block, matrices, theta, order)
        rows = self.family.loglik(block.rows, eta)
        if barrier:
            rows = rows + barrier * jet.log(eta[0])
        return sum_rows(rows, matrices, block.frequency, order)

    def objective(self, source: Source, barrier: float = 0.0) -> Objective:
        """The function that a maximiser calls. Each call is one pass over the source."""

        def objective(theta: Array, order: int) -> Evaluation:
            def sums(block: Block) -> tuple[Numbers, ...]:
                with np.errstate(all="ignore"):
                    return tuple(self.evaluate(block, theta, order, barrier))

            return Evaluation(*source.total(sums))

        return objective
