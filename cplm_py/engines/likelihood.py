"""A family's log-likelihood, summed over blocks, as a function of one vector of parameters."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, Numbers
from cplm_py._wide import MAX_DENSE, Bordered, LowRank, check_dense
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.control import Evaluation, Objective
from cplm_py.families import jet
from cplm_py.families.base import Family
from cplm_py.families.jet import Jet

#: None stands for a predictor that is one number: a column of ones.
Matrices = Sequence[DesignMatrix | None]
#: The rows' first derivatives in each predictor, and their second ones in each pair of predictors.
Slopes = Mapping[int, Array]
Pairs = Mapping[tuple[int, int], Array]


def consecutive(sizes: Iterable[int]) -> list[slice]:
    """Slices of these sizes, end to end."""
    edges = itertools.accumulate(sizes, initial=0)
    return [slice(int(a), int(b)) for a, b in itertools.pairwise(edges)]


def _transposed_times(x: DesignMatrix | None, values: Array) -> Array:
    return np.add.reduce(values, keepdims=True) if x is None else x.transposed_times(values)


def _cross(x: DesignMatrix | None, weights: Array, z: DesignMatrix | None) -> Array:
    if z is None:
        return _transposed_times(x, weights)[:, None]
    return z.transposed_times(weights)[None] if x is None else x.cross(weights, z)


def _spans(matrices: Matrices) -> list[slice]:
    return _layout(tuple([1 if x is None else x.width for x in matrices]))


_layout = functools.lru_cache(maxsize=64)(consecutive)


def _gradient(slopes: Slopes, matrices: Matrices) -> Array:
    spans = _spans(matrices)
    gradient = np.zeros(spans[-1].stop)
    for i, values in slopes.items():
        gradient[spans[i]] = _transposed_times(matrices[i], values)
    return gradient


def _derivatives(slopes: Slopes, pairs: Pairs, matrices: Matrices) -> tuple[Array, Array]:
    """The gradient and the Hessian."""
    spans = _spans(matrices)
    check_dense(spans[-1].stop, 2 * MAX_DENSE)
    gradient = np.zeros(spans[-1].stop)
    hessian = np.zeros((spans[-1].stop, spans[-1].stop))
    slopes = dict(slopes)
    pairs = dict(pairs)
    for i, x in enumerate(matrices):
        if x is None or not x.coded or i not in slopes or (i, i) not in pairs:
            continue
        # Adding rows into cells costs about the same for one vector as for several.
        keys = [key for key in pairs if i in key and matrices[sum(key) - i] is None]
        vectors = [slopes.pop(i), *map(pairs.pop, keys)]
        hessian[spans[i], spans[i]], times = x.cross_and_times(pairs.pop((i, i)), vectors)
        gradient[spans[i]] = times[0]
        for key, piece in zip(keys, times[1:], strict=True):
            number = spans[sum(key) - i].start
            hessian[spans[i], number] = hessian[number, spans[i]] = piece
    for i, values in slopes.items():
        gradient[spans[i]] = _transposed_times(matrices[i], values)
    for (i, j), weights in pairs.items():
        piece = _cross(matrices[i], weights, matrices[j])
        hessian[spans[i], spans[j]] = piece
        if i != j:
            hessian[spans[j], spans[i]] = piece.T
    return gradient, hessian


def _bordered(slopes: Slopes, pairs: Pairs, matrices: Matrices) -> tuple[Array, Any]:
    """`_derivatives`, with a `Bordered` about the widest factor of any predictor that has one."""
    splits = {i: x.split for i, x in enumerate(matrices) if x is not None and x.split}
    if not splits:
        return _derivatives(slopes, pairs, matrices)
    own = max(splits, key=lambda i: splits[i].levels.width)
    split = splits[own]
    rest = [split.rest if i == own else x for i, x in enumerate(matrices)]
    others, core = _derivatives(slopes, pairs, rest)
    spans = _spans(rest)
    levels = np.zeros(split.levels.width)
    border = np.zeros((len(levels), len(core)))
    for (i, j), weights in pairs.items():
        if own in (i, j):
            other = i + j - own
            border[:, spans[other]] = _cross(split.levels, weights, rest[other])
            if other == own:
                levels = split.squares(weights)
    wide = np.zeros(len(levels) + len(core), dtype=bool)
    wide[_spans(matrices)[own]] = split.wide
    gradient = np.zeros(len(wide))
    gradient[~wide] = others
    if own in slopes:
        gradient[wide] = split.levels.transposed_times(slopes[own])
    return gradient, Bordered(wide, levels, border, core)


def sum_rows(
    rows: Jet, matrices: Matrices, frequency: Array | None, order: int, eliminate: bool = False
) -> Evaluation:
    """Sum the rows' values, turning derivatives in predictors into ones in coefficients.

    With `eliminate`, a wide factor makes the Hessian a `Bordered`.
    """

    def weighted(part: Numbers) -> Array:
        full = part if getattr(part, "ndim", 0) else np.full(len(rows.value), part)
        return np.asarray(full if frequency is None else full * frequency)

    value = float(weighted(rows.value).sum())
    if not order:
        return Evaluation(value)
    slopes = {i: weighted(part) for i, part in rows.gradient.items()}
    if order == 1:
        return Evaluation(value, _gradient(slopes, matrices))
    pairs = {key: weighted(part) for key, part in (rows.hessian or {}).items()}
    return Evaluation(value, *(_bordered if eliminate else _derivatives)(slopes, pairs, matrices))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A family, and where each of its predictors' parameters stand in the vector theta.

    It holds no rows. A predictor with a basis has coefficients; any other is one number.
    """

    family: Family
    bases: Mapping[str, Basis]
    fixed: Mapping[str, float] = field(default_factory=dict)  # single numbers held at a value

    @functools.cached_property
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

    def expand(self, covariance: Any) -> Any:
        """A covariance of theta as one of `values` end to end, with NaN for aliased columns."""

        def rows(x: Array) -> Array:
            return np.concatenate(list(self.values(x).values()))

        if isinstance(covariance, LowRank):
            return covariance.mapped(rows)
        full = rows(rows(covariance).T)
        return (full + full.T) / 2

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
        return sum_rows(rows, matrices, block.frequency, order, eliminate=True)

    def objective(self, source: Source, barrier: float = 0.0) -> Objective:
        """The function that a maximiser calls. Each call is one pass over the source."""

        def objective(theta: Array, order: int) -> Evaluation:
            def sums(block: Block) -> tuple[Numbers, ...]:
                with np.errstate(all="ignore"):
                    return tuple(self.evaluate(block, theta, order, barrier))

            return Evaluation(*source.total(sums))

        return objective
