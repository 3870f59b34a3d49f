"""Lay out a hierarchical regression for the samplers: where each parameter stands in x."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cplm_py._matrix import DesignMatrix, RandomBlock, row_slices
from cplm_py._types import Array, IntArray
from cplm_py.engines.blocks import Block
from cplm_py.engines.likelihood import consecutive
from cplm_py.engines.mcmc.posterior import CompiledLikelihood, Model, Scratch, Sparse, log_posterior
from cplm_py.families.base import Family

#: Random effects with at most this many levels stand before the coefficients. The coefficients'
#: spread then follows a variance that so few levels leave uncertain.
_FEW_LEVELS = 60


@dataclass(frozen=True, eq=False)
class Coefficients:
    """A predictor's columns, whose coefficients have independent normal priors."""

    matrix: DesignMatrix
    mean: Array
    variance: Array


@dataclass(frozen=True)
class Uniform:
    """The prior of a predictor that is one number: uniform itself, or in its exponential."""

    lower: float
    upper: float
    logged: bool = False  # the predictor is the log of a number that is uniform from 0 to `upper`

    @property
    def bounds(self) -> tuple[float, float]:
        """The predictor's range."""
        return (-math.inf, math.log(self.upper)) if self.logged else (self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Random effects in a predictor, with an inverse Wishart prior on each free covariance.

    In one dimension that is the inverse gamma with shape ``df / 2`` and scale ``scale / 2``.
    """

    predictor: str
    block: RandomBlock
    df: float
    scale: Array  # (effects, effects) for a full covariance; otherwise (1, 1)

    def stage_effects(self) -> list[list[int]]:
        """The effects in each of its stages."""
        effects = list(range(self.block.values.shape[1]))
        return [effects] if self.block.structure == "scalar" else [[j] for j in effects]

    def earlier(self, stage: int) -> int:
        """How many effects the stage is regressed on."""
        return stage if self.block.structure == "full" else 0


class Stage(NamedTuple):
    """A row of `Model.stages`."""

    start: int
    stop: int
    variance: int = -1
    earlier: int = 0
    scale: int = 0

    @property
    def span(self) -> slice:
        """Its range in x."""
        return slice(self.start, self.stop)


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    """The order of x: variances, single numbers, small random terms, coefficients, large terms."""

    stages: list[Stage]
    spans: dict[str, slice]  # each predictor's coefficients, or its one number if that is free
    term_stages: list[list[Stage]]
    scales: Array

    @classmethod
    def of(
        cls, widths: Mapping[str, int], numbers: Sequence[str], terms: Sequence[RandomTerm]
    ) -> ParameterLayout:
        """For these counts of coefficients, free single numbers and random terms."""
        heads = {}
        scales = list[float]()
        head = 0
        for i, term in enumerate(terms):
            for j in range(len(term.stage_effects())):
                k = term.earlier(j)
                heads[i, j] = head, k, len(scales)
                head += k + 1
                scales += term.scale[: k + 1, : k + 1].ravel().tolist()
        stages = [Stage(0, head)]
        spans = {}
        term_stages: list[list[Stage]] = [[] for _ in terms]

        def add(size: int, *rest: int) -> Stage:
            stages.append(Stage(stages[-1].stop, stages[-1].stop + size, *rest))
            return stages[-1]

        def add_terms(few: bool) -> None:
            for i in sorted(range(len(terms)), key=lambda i: terms[i].block.n_levels):
                levels = terms[i].block.n_levels
                for j, effects in enumerate(terms[i].stage_effects()):
                    if (levels <= _FEW_LEVELS) == few:
                        term_stages[i].append(add(levels * len(effects), *heads[i, j]))

        for name in numbers:
            spans[name] = add(1).span
        add_terms(few=True)
        first = add(sum(widths.values())).start
        for name, span in zip(widths, consecutive(widths.values()), strict=True):
            spans[name] = slice(first + span.start, first + span.stop)
        add_terms(few=False)
        return cls(stages, spans, term_stages, np.array(scales, dtype=float))

    @property
    def size(self) -> int:
        """The length of x."""
        return self.stages[-1].stop

    def effects(self, term: int) -> slice:
        """A term's random effects: every level of the first effect, then of the second."""
        return slice(self.term_stages[term][0].start, self.term_stages[term][-1].stop)


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A posterior: a family's rows, the priors, and their compiled form."""

    family: Family
    block: Block
    cell: IntArray  # for each row, counting from 0; the rows of a cell share every predictor
    likelihood: CompiledLikelihood
    coefficients: Mapping[str, Coefficients]
    numbers: Mapping[str, Uniform]  # each may be sheared along those before it
    fixed: Mapping[str, float]
    terms: Sequence[RandomTerm]

    layout: ParameterLayout = field(init=False)
    design: Any = field(init=False)  # `model.design`, for SciPy
    model: Model = field(init=False)

    def __post_init__(self) -> None:
        widths = {name: c.matrix.width for name, c in self.coefficients.items()}
        layout = ParameterLayout.of(widths, list(self.numbers), self.terms)
        object.__setattr__(self, "layout", layout)
        first = np.unique(self.cell, return_index=True)[1]
        design = self._design(first)
        offsets = np.zeros((len(first), len(self.names)))
        for k, name in enumerate(self.names):
            offset = self.block.offsets.get(name)
            offsets[:, k] = self.fixed.get(name, 0.0) if offset is None else offset[first]
        stages = np.array(layout.stages, dtype=np.int64)
        object.__setattr__(self, "design", design)
        object.__setattr__(
            self, "model", Model(Sparse.of(design), offsets, self._prior(), stages, layout.scales)
        )

    @property
    def names(self) -> list[str]:
        """The family's predictors."""
        return [predictor.name for predictor in self.family.predictors]

    def _entries(self, first: IntArray) -> Iterator[tuple[str, IntArray, IntArray, Array]]:
        """Pieces of the design: a predictor, then cells, places in x and values."""
        cells = np.arange(len(first))
        spans = self.layout.spans
        for name in self.numbers:
            yield name, cells, np.full(len(cells), spans[name].start), np.ones(len(cells))
        for name, part in self.coefficients.items():
            for rows in row_slices(len(first), part.matrix.width):
                x = part.matrix.take(first[rows]).to_array()
                i, j = np.nonzero(x)
                yield name, i + rows.start, j + spans[name].start, x[i, j]
        for k, term in enumerate(self.terms):
            block = term.block.take(first)
            i, j = np.nonzero(block.values)
            places = self.layout.effects(k).start + j * block.n_levels + block.codes[i]
            yield term.predictor, i, places, block.values[i, j]

    def _design(self, first: IntArray) -> Any:
        count = len(self.names)
        pieces = [
            (cells * count + self.names.index(name), places, values)
            for name, cells, places, values in self._entries(first)
        ]
        rows, places, values = map(np.concatenate, zip(*pieces, strict=True))
        return sparse.csr_array((values, (rows, places)), (len(first) * count, self.layout.size))

    def _prior(self) -> Array:
        prior = np.zeros((3, self.layout.size))
        spans = self.layout.spans
        tilt, mean, precision = prior
        for name, part in self.coefficients.items():
            mean[spans[name]] = part.mean
            precision[spans[name]] = 1 / part.variance
        for name, uniform in self.numbers.items():
            tilt[spans[name]] = uniform.logged  # the Jacobian of the logarithm
        for term, stages in zip(self.terms, self.layout.term_stages, strict=True):
            for stage in stages:
                # The inverse gamma's shape, and half a power of the variance for each normal.
                shape = (term.df - len(term.scale) + stage.earlier + 1) / 2
                tilt[stage.variance] = -shape - (stage.earlier + stage.stop - stage.start) / 2
        return prior

    @property
    def compiled(self) -> tuple[Any, Any, Model]:
        """The arguments that every compiled function of the posterior takes."""
        return self.likelihood.function, self.likelihood.data, self.model

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The log posterior of x, up to a constant, and its gradient."""
        gradient = np.zeros(len(x))
        return log_posterior(x, gradient, *self.compiled, Scratch.of(self.model)), gradient

    def predictors(self, x: Array) -> Array:
        """(rows, predictors), offsets included."""
        offsets = self.model.offsets
        return np.asarray((self.design @ x).reshape(offsets.shape) + offsets)[self.cell]

    def covariances(self, x: Array, term: int) -> Array:
        """A term's covariance for each row of x: (draws, stages, stages)."""
        stages = self.layout.term_stages[term]
        unit = np.tile(np.eye(len(stages)), (len(x), 1, 1))
        for j, stage in enumerate(stages):
            unit[:, j, : stage.earlier] = -x[:, stage.variance + 1 :][:, : stage.earlier]
        root = np.linalg.inv(unit) * np.exp(x[:, None, [s.variance for s in stages]] / 2)
        return np.asarray(root @ root.transpose(0, 2, 1))

    def set_covariance(self, x: Array, term: int, covariance: Array) -> None:
        """The inverse of `covariances`, for one x."""
        for j, stage in enumerate(self.layout.term_stages[term]):
            k = stage.earlier
            a = np.linalg.solve(covariance[:k, :k], covariance[:k, j])
            x[stage.variance] = math.log(covariance[j, j] - a @ covariance[:k, j])
            x[stage.variance + 1 :][:k] = a
