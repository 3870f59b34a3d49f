"""A smooth in a formula: its covariates, `by` and `varying`, and the columns that they give."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cplm_py._errors import DataError, FormulaError, pointer
from cplm_py._matrix import RandomBlock, Structure
from cplm_py._types import Array, IntArray
from cplm_py.formula.evaluate import Evaluator, plain
from cplm_py.formula.matching import apply
from cplm_py.formula.parser import parse
from cplm_py.formula.smooths import LEARNERS, SmoothBasis, UserBasis
from cplm_py.formula.syntax import Call, Literal, Node, deparse
from cplm_py.formula.values import Unusable, as_scalar

#: The most columns that a smooth may have, and the most cells in them.
MAX_COLUMNS, MAX_CELLS = 2_000, 50_000_000


@dataclass(frozen=True)
class SmoothCall:
    """The pieces of a call such as ``tp(x, k = 10, by = g)``. Variables are given as labels."""

    label: str
    function: str
    covariates: tuple[str, ...]
    by: str | None
    varying: str | None
    options: tuple[tuple[str, str], ...]  # each other argument's keyword, or "", and its text

    @classmethod
    def read(cls, label: str) -> SmoothCall:
        """Take a smooth's label apart."""
        node = parse(label)
        assert isinstance(node, Call)
        pairs = [
            (key.replace(".", "_"), x) for key, x in zip(node.keywords, node.arguments, strict=True)
        ]
        named: dict[str, Node] = {key: x for key, x in pairs if key and x != Literal(None)}
        positional = [x for key, x in pairs if not key]
        count = LEARNERS[node.function][0] if node.function in LEARNERS else max(1, len(positional))
        covariates = [named.pop(key) for key in ("x", "x1", "x2") if key in named]
        while positional and len(covariates) < count:
            covariates.append(positional.pop(0))
        if len(covariates) != count:
            raise FormulaError(
                pointer(f"{node.function}() smooths {count} covariate(s).", label, 0)
            )
        by, varying = (
            deparse(named.pop(key)) if key in named else None for key in ("by", "varying")
        )
        options = [("", deparse(x)) for x in positional] + [
            (key, deparse(x)) for key, x in named.items()
        ]
        return cls(
            label, node.function, tuple(map(deparse, covariates)), by, varying, tuple(options)
        )

    @property
    def variables(self) -> list[str]:
        """The variables that it reads."""
        return [*self.covariates, *filter(None, (self.by, self.varying))]


def _check_size(call: SmoothCall, rows: int, width: int, curves: int) -> None:
    if width * curves > MAX_COLUMNS or width * curves * rows > MAX_CELLS:
        pool = (
            f" {call.by} has {curves:,} levels: allPen=TRUE shares the columns."
            if curves > 1
            else ""
        )
        raise DataError(
            f"{call.label} has {width * curves:,} columns on {rows:,} rows; the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Use a smaller k.{pool}"
        )


@dataclass(frozen=True)
class Penalty:
    """One random block of a smooth."""

    name: str  # the group's name in VarCorr
    effects: tuple[str, ...]
    levels: tuple[str, ...]
    structure: Structure


@dataclass(frozen=True, eq=False)
class Smooth:
    """A smooth term with its basis learnt."""

    call: SmoothCall
    basis: SmoothBasis
    levels: tuple[str, ...]  # of `by`; empty without it
    all_penalised: bool
    diagonal: bool
    widths: tuple[int, int]  # of one curve's unpenalised and penalised columns
    limits: Array  # (2, covariates): the least and greatest training values
    #: The training means of one curve's unpenalised and penalised columns.
    means: tuple[Array, Array] | None = None

    @classmethod
    def learn(
        cls,
        call: SmoothCall,
        x: Array,
        levels: tuple[str, ...],
        evaluator: Evaluator,
        generators: Mapping[str, Callable[..., Any]],
    ) -> Smooth:
        """Choose the knots from the rows that are fitted."""
        values = [(key, evaluator.evaluate(parse(text), text)) for key, text in call.options]
        named = {key: value for key, value in values if key}
        try:
            pooled, diagonal = (
                bool(as_scalar(named.pop(key, False), key)) for key in ("allPen", "diag")
            )
            if (pooled and call.by is None) or (diagonal and not pooled):
                raise Unusable("allPen needs by, and diag needs allPen.")
            if call.function in generators:
                options = {key: plain(value, 0) for key, value in named.items()}
                basis: SmoothBasis = UserBasis.learn(x, generators[call.function], options)
            else:
                positional = [x, *(value for key, value in values if not key)]
                basis = apply(call.function, LEARNERS[call.function][1], positional, named)
        except Unusable as problem:
            raise FormulaError(pointer(str(problem), call.label, 0)) from None
        fixed, random = basis(x[:2])
        widths = fixed.shape[1] + bool(pooled or call.varying), random.shape[1]
        _check_size(call, len(x), sum(widths), 1 if pooled else max(1, len(levels)))
        limits = np.array([x.min(axis=0), x.max(axis=0)])
        fixed, random = basis(x)
        means = fixed.mean(axis=0), random.mean(axis=0)
        return cls(call, basis, levels, pooled, diagonal, widths, limits, means)

    @property
    def stem(self) -> str:
        """The name from which its columns' and groups' names are made."""
        return ".".join(self.call.covariates) + (
            f"X{self.call.varying}" if self.call.varying else ""
        )

    @property
    def curves(self) -> list[str]:
        """The stem of each curve: one for each level of `by`."""
        return [f"{self.stem}.{self.call.by}{level}" for level in self.levels] or [self.stem]

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The fixed columns, curve by curve."""
        curves = [] if self.all_penalised else self.curves
        return tuple(f"{curve}.fx{i + 1}" for curve in curves for i in range(self.widths[0]))

    @property
    def penalties(self) -> list[Penalty]:
        """The random blocks, in the order in which `columns` gives them."""
        effects = tuple(str(i + 1) for i in range(self.widths[1]))
        if not self.all_penalised:
            return [Penalty(f"f.{curve}", effects, ("1",), "scalar") for curve in self.curves]
        name = f"{self.stem}.{self.call.by}"
        trend = (
            *(f"{self.stem}.fx{i}" for i in range(1, self.widths[0])),
            self.call.varying or "(Intercept)",
        )
        return [
            Penalty(f"f.{name}", effects, self.levels, "scalar"),
            Penalty(f"u.{name}", trend, self.levels, "diagonal" if self.diagonal else "full"),
        ]

    def columns(
        self, x: Array, by: IntArray | None, varying: Array | None
    ) -> tuple[Array, list[RandomBlock]]:
        """The fixed columns and the random blocks at x (rows, covariates), given codes of `by`."""
        try:
            fixed, random = self.basis(x)
        except Unusable as problem:
            raise FormulaError(pointer(str(problem), self.call.label, 0)) from None
        return self.arranged(fixed, random, by, varying)

    def arranged(
        self, fixed: Array, random: Array, by: IntArray | None, varying: Array | None
    ) -> tuple[Array, list[RandomBlock]]:
        """As `columns`, from the basis's values."""
        n = len(random)
        if (
            fixed.shape[1] < self.widths[0]
        ):  # the model's own intercept cannot be this curve's constant
            fixed = np.column_stack([fixed, np.ones(n)])
        if varying is not None:
            fixed = fixed * varying[:, None]
            random = random * varying[:, None]
        one = np.zeros(n, dtype=np.intp)
        if by is None:
            return fixed, [RandomBlock(one, random, 1, "scalar")]
        if self.all_penalised:
            pairs = zip((random, fixed), self.penalties, strict=True)
            blocks = [
                RandomBlock(by.astype(np.intp), z, len(self.levels), p.structure) for z, p in pairs
            ]
            return np.empty((n, 0)), blocks
        masks = [(by == level)[:, None] for level in range(len(self.levels))]
        return np.hstack([fixed * mask for mask in masks]), [
            RandomBlock(one, random * mask, 1, "scalar") for mask in masks
        ]
