"""The grouping factors of random terms, and factors in new data set against those of training."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cplm_py._errors import DataError, listing, rows_phrase, suggestion, warn
from cplm_py._matrix import RandomBlock, Structure
from cplm_py._types import BoolArray, IntArray
from cplm_py.formula.design import Design
from cplm_py.formula.terms import RandomTerm
from cplm_py.formula.values import Factor, Value, as_factor, labelled, plain_number

_DECIMAL = re.compile(r"-?\d+\.(\d+)")


def unseen_level(
    label: str, names: Sequence[str], rows: pd.Index, levels: Sequence[str], hint: str = ""
) -> DataError:
    """The error for levels that the model has no coefficient for."""
    near = suggestion(names[0], levels) if len(levels) < 2000 else ""
    return DataError(
        f"{label} has level(s) not seen in training, {listing(map(repr, names))}, in "
        f"{rows_phrase(rows)}.{near} The known levels are {listing(levels, 10)}.{hint}"
    )


def _recoded(factor: Factor, levels: tuple[str, ...]) -> Factor:
    """Over the training levels, which may have been text: 2.5 is then '2.50', and TRUE 'true'."""
    recoded = factor.recoded(levels)
    if recoded is factor or (recoded.codes >= 0).all():
        return recoded
    if len(truths := {x.upper(): x for x in levels}) == len(levels) == 2 and "TRUE" in truths:
        spelling = (truths.get(x, x) for x in factor.levels)
        return labelled(factor.codes, spelling).recoded(levels)
    places = {len(x[1]) if x else 0 for x in map(_DECIMAL.fullmatch, levels)}
    if len(places) != 1 or 0 in places:
        return recoded
    spelled = {float(level): level for level in levels}
    labels = (x if (y := plain_number(x)) is None else spelled.get(y, x) for x in factor.levels)
    return labelled(factor.codes, labels).recoded(levels)


def on_levels(value: Value, levels: tuple[str, ...], label: str, index: pd.Index) -> Factor:
    """Complete rows, coded over the training levels. Any other level is an error."""
    factor = as_factor(value)
    recoded = _recoded(factor, levels)
    if recoded is not factor and (new := recoded.codes < 0).any():
        raise unseen_level(label, factor[new].without_unused().levels, index[new], levels)
    return recoded


def check_times(term: RandomTerm, value: Value) -> None:
    """An autoregression counts its lags by the levels' positions. Check that those are times."""
    label = term.effects.labels[0]
    if not isinstance(value, Factor):
        raise DataError(f"The times of {term} must be a factor. Write factor({label}).")
    levels = value.without_unused().levels
    if len(levels) < 2:
        raise DataError(
            f"In {term}, {label} has only the level {levels[0]!r}, so there is no correlation to "
            f"estimate. Use (1 | {':'.join(term.group)})."
        )
    steps = np.diff(pd.to_numeric(pd.Series(levels), errors="coerce").to_numpy(dtype=float))
    if not np.isfinite(steps).all():
        return
    if (steps > 0).any() and (steps < 0).any():
        raise DataError(
            f"In {term}, the levels of {label} are numbers out of order ({listing(levels, 12)}), "
            "and lags are counted by the levels' positions. Make the factor from numbers, not "
            "text, or give its levels in order."
        )
    if not np.allclose(steps, steps[0], rtol=0.02, atol=0):
        i = int(np.abs(steps).argmax())
        warn(
            f"In {term}, the levels of {label} are unevenly spaced, but lags are counted by their "
            f"positions: {levels[i]} to {levels[i + 1]} is one step, like any other."
        )


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of some factors that occur in training, with the first changing slowest."""

    labels: tuple[str, ...]
    components: tuple[tuple[str, ...], ...]  # each factor's levels
    cells: IntArray  # (factors, levels of the grouping): codes into the components

    @classmethod
    def learn(cls, labels: tuple[str, ...], values: Mapping[str, Value]) -> Grouping:
        """From complete training rows."""
        factors = [as_factor(values[label]).without_unused() for label in labels]
        if len(factors) == 1:
            cells = np.arange(len(factors[0].levels))[None]
        else:
            cells = np.array(
                pd.MultiIndex.from_arrays([f.codes for f in factors])
                .unique()
                .sort_values()
                .to_frame()
                .T
            )
        return cls(labels, tuple(f.levels for f in factors), cells)

    @cached_property
    def levels(self) -> tuple[str, ...]:
        """The names of the combinations."""
        names = (
            np.array(levels, dtype=object)[codes]
            for levels, codes in zip(self.components, self.cells, strict=True)
        )
        return tuple(map(":".join, zip(*names, strict=True)))

    def codes(self, values: Mapping[str, Value], index: pd.Index, allow_new: bool) -> IntArray:
        """Each row's combination. If new ones are allowed, they are -1, -2 and so on."""
        if not self.labels:
            return np.full(len(index), -1)
        factors = [as_factor(values[label]) for label in self.labels]
        known = [
            _recoded(f, levels).codes for f, levels in zip(factors, self.components, strict=True)
        ]
        if len(known) == 1:
            codes = known[0].astype(np.intp)
        else:
            codes = pd.MultiIndex.from_arrays(self.cells).get_indexer(
                pd.MultiIndex.from_arrays(known)
            )
        new: BoolArray = codes < 0
        if new.any() and not allow_new:
            names = dict.fromkeys(
                ":".join(f.levels[f.codes[i]] for f in factors) for i in np.flatnonzero(new)[:200]
            )
            hint = " With allow_new_levels=True their effect is zero."
            raise unseen_level(":".join(self.labels), list(names), index[new], self.levels, hint)
        if new.any():
            cells = np.array([f.codes[new] for f in factors], dtype=np.intp)
            cells = np.where(cells < 0, -1 - np.arange(cells.shape[1]), cells)  # each its own
            codes[new] = -1 - np.unique(cells, axis=1, return_inverse=True)[1].ravel()
        return np.asarray(codes)


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """What one `RandomBlock` stands for: a ``(x | g)`` term, or a penalised part of a smooth."""

    name: str  # the group's name; two terms may share it
    effects: tuple[str, ...]
    levels: tuple[str, ...]
    structure: Structure
    term: RandomTerm | None = None
    design: Design | None = None
    grouping: Grouping | None = None
    smooth: str | None = None  # the label of the smooth that it belongs to
    part: str = ""  # the predictor to which it adds, if that is not the first

    @property
    def n_params(self) -> int:
        """How many parameters its covariance has."""
        width = len(self.effects)
        counts = {"full": width * (width + 1) // 2, "diagonal": width, "scalar": 1, "ar1": 2}
        return counts[self.structure]

    @property
    def full_name(self) -> str:
        """The group's name; outside the mean, with its part's prefix."""
        return f"{self.part}_{self.name}" if self.part else self.name

    @property
    def where(self) -> str:
        """A phrase that names its part, unless that is the mean."""
        return f" in the {self.part} part" if self.part else ""

    @property
    def label(self) -> str:
        """Its term or smooth, as a message names it."""
        return f"{self.term or self.smooth}{self.where}"

    def block(
        self,
        values: Mapping[str, Value],
        raw: Mapping[str, Value],
        index: pd.Index,
        allow_new: bool,
    ) -> RandomBlock:
        """A ``(x | g)`` term's block for some rows. `values` has factors on the training levels."""
        assert self.term and self.design and self.grouping
        codes = self.grouping.codes(raw, index, allow_new)
        if self.structure != "ar1":
            effects = self.design.matrix(values, len(index), layout_rows=0).dense.T
            return RandomBlock(codes, effects, len(self.levels), self.structure, self.part)
        times = len(self.effects)
        cells = codes * times + as_factor(values[self.term.effects.labels[0]]).codes
        ones = np.ones((len(index), 1))
        return RandomBlock(cells, ones, len(self.levels) * times, "ar1", self.part, times)

    def ungrouped(self) -> RandomDesign:
        """The term as it applies to rows whose group is not known: all are of a new level."""
        assert self.term is not None and self.grouping is not None
        return replace(
            self, term=replace(self.term, group=()), grouping=replace(self.grouping, labels=())
        )
