"""R's model matrix for one set of terms: its names and columns, frozen for use on any rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cplm_py._errors import DataError, listing
from cplm_py._matrix import MAX_COLUMNS, Coded, DesignMatrix
from cplm_py._types import Array, IntArray
from cplm_py.formula.contrasts import Coding
from cplm_py.formula.terms import Terms
from cplm_py.formula.values import Columns, Factor, Value

INTERCEPT = "(Intercept)"
#: The most columns of one factor with treatment contrasts, and of it times those of the rest.
MAX_LEVELS = 200_000
MAX_BORDER_CELLS = 50_000_000
MAX_DENSE_CELLS = 1_000_000_000
#: A matrix with no more cells than this is faster dense.
_SMALL = 200_000
#: Factors share one code while their levels have at most this many combinations.
_SHARED_CELLS = 300


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable as training found it: a factor with levels and a coding, or numeric columns."""

    names: tuple[str, ...]  # its columns' full names, under contrasts if it is a factor
    levels: tuple[str, ...] = ()
    coding: Coding | None = None


@dataclass(frozen=True, eq=False)
class _Group:
    """Terms of factors alone, whose columns are looked up by one code."""

    labels: tuple[str, ...]
    table: Any  # as in `Coded`


@dataclass(frozen=True, eq=False)
class Design:
    """The fixed columns of one linear predictor."""

    terms: Terms
    variables: Mapping[str, Variable]

    @cached_property
    def indicators(self) -> list[tuple[bool, ...]]:
        """For each term's variables: whether a factor gets a column for every level.

        It does when no earlier term covers the rest of its term. With no intercept, so does the
        first factor.
        """
        sets = [frozenset(term) for term in self.terms.terms]
        flags = []
        lacking = not self.terms.intercept
        for i, term in enumerate(self.terms.terms):
            row = []
            for label in term:
                rest = sets[i] - {label}
                factor = self.variables[label].coding is not None
                row.append(
                    factor and (lacking or not (not rest or any(rest <= s for s in sets[:i])))
                )
                lacking &= not factor
            flags.append(tuple(row))
        return flags

    def _names(self, label: str, full: bool) -> tuple[str, ...]:
        variable = self.variables[label]
        return tuple(label + level for level in variable.levels) if full else variable.names

    def _is_bordered(self, widths: list[int]) -> bool:
        """Whether the widest term is a factor that an engine can eliminate, and the rest fit."""
        widest = max(widths)
        label, *others = self.terms.terms[widths.index(widest)]
        coding = self.variables[label].coding
        rest = sum(widths) - widest + 1
        plain = not others and coding is not None and coding.matrix is None
        fits = rest <= MAX_COLUMNS and widest <= MAX_LEVELS and widest * rest <= MAX_BORDER_CELLS
        return plain and fits

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's columns."""
        widths = [
            math.prod(
                len(self.variables[x].levels if full else self.variables[x].names)
                for x, full in zip(term, flags, strict=True)
            )
            for term, flags in zip(self.terms.terms, self.indicators, strict=True)
        ]
        edges = list(itertools.accumulate(widths, initial=int(self.terms.intercept)))
        if edges[-1] > MAX_COLUMNS and not self._is_bordered(widths):
            widest = self.terms.labels[widths.index(max(widths))]
            raise DataError(
                f"The design has {edges[-1]:,} columns, {max(widths):,} of them from {widest}; "
                f"the limit is {MAX_COLUMNS:,}, besides one factor of up to {MAX_LEVELS:,} levels "
                "with treatment contrasts, in no interaction and among few other columns. A factor "
                "with so many levels can be a random effect, (1 | g)."
            )
        return [slice(a, b) for a, b in itertools.pairwise(edges)]

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names. Within a term the first variable changes fastest."""
        names = [INTERCEPT] * self.terms.intercept
        for term, flags, _ in zip(self.terms.terms, self.indicators, self.spans, strict=True):
            pieces = [self._names(label, full) for label, full in zip(term, flags, strict=True)]
            names += [":".join(cell[::-1]) for cell in itertools.product(*pieces[::-1])]
        return tuple(names)

    @cached_property
    def assign(self) -> IntArray:
        """Each column's term, counted from 1; 0 for the intercept."""
        sizes = [int(self.terms.intercept), *(span.stop - span.start for span in self.spans)]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def factor_terms(self) -> list[int]:
        """The positions of the terms that hold only factors."""
        terms = self.terms.terms
        return [i for i, term in enumerate(terms) if all(self.variables[x].coding for x in term)]

    def sizes(self, labels: tuple[str, ...]) -> list[int]:
        """Each factor's count of levels."""
        return [len(self.variables[label].levels) for label in labels]

    def _table(self, label: str, full: bool) -> sparse.csr_array:
        coding = self.variables[label].coding
        assert coding is not None
        return (
            sparse.eye_array(len(self.variables[label].levels), format="csr")
            if full
            else coding.table()
        )

    @cached_property
    def _groups(self) -> list[_Group]:
        members: list[tuple[tuple[str, ...], list[int]]] = []
        for i in sorted(
            self.factor_terms, key=lambda i: -math.prod(self.sizes(self.terms.terms[i]))
        ):
            for place, (labels, terms) in enumerate(members):
                joint = tuple(dict.fromkeys(labels + self.terms.terms[i]))
                if joint == labels or math.prod(self.sizes(joint)) <= _SHARED_CELLS:
                    members[place] = joint, [*terms, i]
                    break
            else:
                members.append((self.terms.terms[i], [i]))
        return [self._group(labels, terms) for labels, terms in members]

    def _group(self, labels: tuple[str, ...], terms: list[int]) -> _Group:
        cells = math.prod(self.sizes(labels))
        grid = dict(
            zip(labels, np.unravel_index(np.arange(cells), self.sizes(labels)), strict=True)
        )
        table = sparse.csr_array((cells, len(self.names)))
        for i in terms:
            term = self.terms.terms[i][::-1]
            product = sparse.csr_array(np.ones((1, 1)))
            for label, full in zip(term, self.indicators[i][::-1], strict=True):
                product = sparse.kron(product, self._table(label, full), format="csr")
            piece = product[np.ravel_multi_index([grid[x] for x in term], self.sizes(term))].tocoo()
            table += sparse.csr_array(
                (piece.data, (piece.row, piece.col + self.spans[i].start)), shape=table.shape
            )
        return _Group(labels, table.toarray() if cells * len(self.names) <= _SMALL else table)

    def _dense_term(self, i: int, values: Mapping[str, Value]) -> Array:
        product = np.ones((1, 1))
        for label, full in zip(self.terms.terms[i], self.indicators[i], strict=True):
            value = values[label]
            if isinstance(value, Factor):
                coding = self.variables[label].coding
                assert coding is not None
                if full or coding.matrix is None:
                    shown = np.arange(len(value.levels))
                    columns = (shown if full else np.delete(shown, coding.base))[
                        :, None
                    ] == value.codes
                else:
                    columns = coding.matrix.T[:, value.codes]
            else:
                columns = value.values.T if isinstance(value, Columns) else np.asarray(value)[None]
            product = (columns[:, None] * product).reshape(len(columns) * len(product), len(value))
        return product

    def matrix(
        self, values: Mapping[str, Value], n_rows: int, layout_rows: int | None = None
    ) -> DesignMatrix:
        """The columns for complete rows, whose factors are coded over the training levels.

        The matrix is dense if it is small; or, given `layout_rows`, if one of so many would be.
        """
        width = len(self.names)
        coded = (
            []
            if (n_rows if layout_rows is None else layout_rows) * width <= _SMALL
            else self.factor_terms
        )
        if sum(self.spans[i].stop - self.spans[i].start for i in coded) < 4:
            coded = []
        columns = np.flatnonzero(~np.isin(self.assign - 1, coded))
        if n_rows * len(columns) > MAX_DENSE_CELLS:
            raise DataError(
                f"The design has {len(columns):,} numeric columns "
                f"({listing(self.names[j] for j in columns)}) on {n_rows:,} rows; the limit is "
                f"{MAX_DENSE_CELLS:,} cells. Fit it in pieces with chunksize=."
            )
        numeric = np.empty((len(columns), n_rows))
        filled = int(self.terms.intercept)
        numeric[:filled] = 1.0
        for i in sorted(set(range(len(self.spans))) - set(coded)):
            piece = self._dense_term(i, values)
            numeric[filled : filled + len(piece)] = piece
            filled += len(piece)
        groups = tuple(
            Coded(self._cell_codes(g.labels, values), g.table)
            for g in (self._groups if coded else ())
        )
        return DesignMatrix(numeric, columns, groups, width)

    def _cell_codes(self, labels: tuple[str, ...], values: Mapping[str, Value]) -> IntArray:
        codes = [factor.codes for label in labels if isinstance(factor := values[label], Factor)]
        cells = codes[0].astype(np.intp)
        for own, size in zip(codes[1:], self.sizes(labels)[1:], strict=True):
            cells *= size
            cells += own
        return cells
