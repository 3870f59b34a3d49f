"""A model's frozen designs, and the frames of arrays that they make from a table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError
from cplm_py._matrix import RandomBlock
from cplm_py.formula.design import Design
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.frame import Frame
from cplm_py.formula.grouping import RandomDesign, on_levels
from cplm_py.formula.parser import parse
from cplm_py.formula.selection import Selection, check_finite, numbers_of
from cplm_py.formula.smooth_terms import Smooth, SmoothCall
from cplm_py.formula.smoothing.ranges import Ranges, warn_if_far
from cplm_py.formula.smoothing.terms import RandomSmooth
from cplm_py.formula.syntax import names_in
from cplm_py.formula.table import Table, as_table
from cplm_py.formula.terms import Terms
from cplm_py.formula.values import (
    Columns,
    Value,
    as_factor,
    as_numbers,
)


@dataclass(frozen=True)
class Specification:
    """What a fitter wants from a table.

    `extras` and `groups` map an argument's name to its expression, or to None if the user gave
    an array. The extra ``"offset"`` is added to the first part, and ``"offset:part"`` to that part.
    """

    responses: tuple[str, ...]
    parts: Mapping[str, Terms]
    extras: Mapping[str, str | None] = field(default_factory=dict)  # numbers, such as weights
    groups: Mapping[str, str | None] = field(default_factory=dict)  # labels, such as a policy's id
    subset: str | None = None
    na_action: str = "omit"
    smoothers: tuple[str, ...] = ()  # the user's own bases, and those of mgcv's that are not hidden
    keeps_levels: bool = False  # a factor's levels that no row has get columns too

    def offset_part(self, extra: str) -> str | None:
        """The part to which an extra is added as an offset, if any."""
        return (
            next(iter(self.parts)) if extra == "offset" else extra.partition("offset:")[2] or None
        )

    def labels(self, part: str, grouped: bool = True, absent: Collection[str] = ()) -> list[str]:
        """The variables that a part's terms read, but for the `absent` ones and perhaps groups."""
        terms = self.parts[part]
        smooths = terms.smooths(self.smoothers)
        labels = [
            x
            for label in terms.variables
            if label not in absent
            for x in (SmoothCall.read(label).variables if label in smooths else [label])
        ]
        for term in terms.random if grouped else ():
            labels += [*term.effects.variables, *term.group]
        return [*labels, *terms.offsets]

    def training_labels(self) -> list[str]:
        """Every variable whose missing values drop a training row."""
        labels = [*self.responses]
        for part, terms in self.parts.items():
            removed = replace(
                terms, terms=tuple((label,) for label in terms.removed), random=(), offsets=()
            )
            labels += self.labels(part) + replace(self, parts={part: removed}).labels(part)
        return list(dict.fromkeys(labels))

    def column_names(self) -> list[str]:
        """Every name that training may look up in the data."""
        texts = [*self.training_labels(), *self.extras.values(), *self.groups.values(), self.subset]
        return list(dict.fromkeys(name for text in texts if text for name in names_in(parse(text))))


@dataclass(frozen=True, eq=False)
class Blueprint:
    """All that turns a table into a model's arrays. It holds nothing for each row."""

    specification: Specification
    memory: Memory
    designs: Mapping[str, Design]
    #: The training levels of each variable that is a factor, responses included.
    levels: Mapping[str, tuple[str, ...]]
    random: Mapping[str, tuple[RandomDesign, ...]] = field(default_factory=dict)  # by part
    smooths: Mapping[str, Smooth | RandomSmooth] = field(default_factory=dict)  # by label
    ranges: Ranges = field(default_factory=dict)  # of the covariates of ns() and its like

    def random_in(self, part: str) -> dict[int, RandomDesign]:
        """A part's random designs, by their numbers, which run on from one part to the next."""
        every = ((name, design) for name, designs in self.random.items() for design in designs)
        return {i: design for i, (name, design) in enumerate(every) if name == part}

    @property
    def random_designs(self) -> tuple[RandomDesign, ...]:
        """Those of all parts, in the order of their numbers."""
        return tuple(design for designs in self.random.values() for design in designs)

    def replay(
        self,
        data: Any,
        *,
        parts: Collection[str] | None = None,
        responses: bool = False,
        arguments: Collection[str] = (),
        supplied: Mapping[str, Any] | None = None,
        random: Collection[int] | None = None,
        allow_new_levels: bool = False,
    ) -> Frame:
        """The frame for new data. Only what is asked for must be in them.

        `arguments` names the extras and groups that are needed besides the parts' offsets, and
        `supplied` holds values that replace their expressions. `random` picks ``(x | g)`` terms by
        their numbers in `random_in`; by default all are built, and smooths always are.
        """
        spec = self.specification
        parts = list(spec.parts if parts is None else parts)
        absent = [k for k, x in self.smooths.items() if isinstance(x, RandomSmooth) and x.absent]
        labels = [
            *(spec.responses if responses else ()),
            *(x for part in parts for x in spec.labels(part, False, absent)),
        ]
        groups: list[str] = []
        for part in parts:
            for i, block in self.random_in(part).items():
                if block.term and (random is None or i in random):
                    labels += block.term.effects.variables
                    groups += block.term.group
        known = {**spec.extras, **spec.groups}
        given = {
            name: text
            for name, text in known.items()
            if name in arguments or spec.offset_part(name) in parts
        }
        given |= {name: x for name, x in (supplied or {}).items() if x is not None}
        for name, x in given.items():
            if x is None:
                word = name.partition(":")[0]
                raise ArgumentError(
                    f"The model was fitted with an array as {word}, so new data need {word}= too."
                )
        evaluator = Evaluator(as_table(data, self.memory.labels), self.memory.copy(), replay=True)
        required = labels if allow_new_levels else labels + groups
        selection = Selection.of(evaluator, dict.fromkeys(required), given, training=False)
        # Where new levels are allowed, a missing group is one of them.
        optional = {x: evaluator.variable(x)[selection.rows] for x in groups if x not in required}
        selection = replace(selection, values={**selection.values, **optional})
        frame = self.assemble(selection, parts, responses, random, allow_new_levels, training=False)
        warn_if_far(
            selection, self.ranges, (x for k, x in self.smooths.items() if k in frame.values)
        )
        return frame

    def training_frame(self, table: Table, n_rows: int | None = None) -> Frame:
        """The frame for one chunk of the training data: with the subset, weights and responses.

        Given the `n_rows` of the whole data, every chunk's matrices are laid out alike.
        """
        spec = self.specification
        evaluator = Evaluator(table, self.memory.copy(), replay=True)
        selection = Selection.of(
            evaluator,
            spec.training_labels(),
            {**spec.extras, **spec.groups},
            spec.subset,
            spec.na_action,
        )
        return self.assemble(selection, spec.parts, n_rows=n_rows)

    def assemble(
        self,
        selection: Selection,
        parts: Collection[str],
        responses: bool = True,
        random: Collection[int] | None = None,
        allow_new_levels: bool = False,
        training: bool = True,
        n_rows: int | None = None,
    ) -> Frame:
        """Code the selected rows as the parts' matrices."""
        spec = self.specification
        index = selection.index
        raw = selection.values
        values = {
            label: on_levels(x, self.levels[label], label, index) if label in self.levels else x
            for label, x in raw.items()
        }
        extras = {
            name: numbers_of(x, name)
            for name, x in selection.arguments.items()
            if name not in spec.groups
        }
        terms = {
            part: [*spec.parts[part].offsets, *(x for x in extras if spec.offset_part(x) == part)]
            for part in parts
        }
        used = {*spec.responses, *(label for part in parts for label in spec.labels(part)), *extras}
        # In new data an exposure of zero is fine: its prediction is zero.
        for label, value in (*values.items(), *extras.items()):
            if label in used and (
                training or not any(label in labels for labels in terms.values())
            ):
                text = spec.extras.get(label)
                check_finite(value, f"{label} ({text})" if text else label, index)
        offsets = {
            part: np.sum(
                [extras.pop(x) if x in extras else as_numbers(values[x]) for x in labels], axis=0
            )
            for part, labels in terms.items()
            if labels
        }
        blocks = {
            part: self._random_blocks(part, values, raw, index, random, allow_new_levels)
            for part in parts
        }
        return Frame(
            selection.rows,
            selection.evaluator.table.index,
            values,
            tuple(values[label] for label in spec.responses if responses),
            {part: self.designs[part].matrix(values, len(index), n_rows) for part in parts},
            offsets,
            extras,
            {
                name: as_factor(x).without_unused()
                for name, x in selection.arguments.items()
                if name in spec.groups
            },
            {part: found for part, found in blocks.items() if part in self.random},
            selection.incomplete,
            selection.weightless_counts(spec.responses),
        )

    def _random_blocks(
        self,
        part: str,
        values: dict[str, Value],
        raw: Mapping[str, Value],
        index: pd.Index,
        chosen: Collection[int] | None,
        allow_new: bool,
    ) -> dict[int, RandomBlock]:
        """The part's random blocks. Its smooths' fixed columns are added to `values`."""
        blocks: dict[int, RandomBlock] = {}
        designs = self.random_in(part)
        for label in self.designs[part].variables:
            if smooth := self.smooths.get(label):
                fixed, penalised = smooth.on_rows(raw, index, allow_new)
                values[label] = Columns(fixed, smooth.fixed_names)
                own = (i for i, design in designs.items() if design.smooth == label)
                for i, block in zip(own, penalised, strict=True):
                    blocks[i] = replace(block, part=designs[i].part)
        for i, design in designs.items():
            if design.term and (chosen is None or i in chosen):
                blocks[i] = design.block(values, raw, index, allow_new)
        return dict(sorted(blocks.items()))
