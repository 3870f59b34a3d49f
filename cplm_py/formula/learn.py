"""Learn a blueprint from training data: levels, codings, groups and knots."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from cplm_py._errors import ArgumentError, DataError, FormulaError, listing, suggestion, warn
from cplm_py._levels import LOGICAL_LEVELS
from cplm_py._matrix import Structure
from cplm_py.formula.blueprint import Blueprint, Specification
from cplm_py.formula.contrasts import resolve
from cplm_py.formula.design import Design, Variable
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.frame import Frame
from cplm_py.formula.grouping import Grouping, RandomDesign, check_times
from cplm_py.formula.selection import Selection, check_finite
from cplm_py.formula.smooth_terms import Smooth, SmoothCall, smooth_covariates
from cplm_py.formula.smoothing.options import Smoothing
from cplm_py.formula.smoothing.ranges import learn_ranges
from cplm_py.formula.smoothing.terms import RandomSmooth, Spline, learn_mgcv_smooth
from cplm_py.formula.syntax import quoted
from cplm_py.formula.table import Table
from cplm_py.formula.terms import MGCV_SMOOTHERS, Terms
from cplm_py.formula.values import Columns, Factor, Logical, Unusable, as_factor, is_missing

_NUMBER_AS_TEXT = re.compile(
    r"\s*[-+(]?[$€£]?\s?(?!0\d)(\d[\d,.' \xa0]*|\.\d+)([eE][-+]?\d+)?\s?[%€)]?\s*\Z"
    # or a decimal with a short unit, such as USD 12.50, or with its sign last
    r"|\s*[^\W\d]{0,4}[$€£]?\s?-?\d[\d,.' ]*[.,]\d+-?\s?[^\W\d]{0,4}\s*\Z"
)


def build_frame(
    specification: Specification,
    table: Table,
    arrays: Mapping[str, Any] | None = None,
    contrasts: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
    generators: Mapping[str, Callable[..., Any]] | None = None,
    memory: Memory | None = None,
    levels: Mapping[str, tuple[str, ...]] | None = None,
    smoothing: Smoothing | None = None,
) -> tuple[Blueprint, Frame]:
    """The blueprint of a model and its training frame.

    `arrays` holds the extras, groups and subset that were not given as expressions. A fit in
    chunks passes the `memory` and `levels` that it learnt from all the rows.
    """
    spec = specification
    arrays = dict(arrays or {})
    evaluator = Evaluator(table, memory or Memory(), context)
    if not len(table):
        raise DataError("The data have no rows.")
    subset = arrays.pop("subset", spec.subset)
    selection = Selection.of(
        evaluator,
        spec.training_labels(),
        {**spec.extras, **spec.groups, **arrays},
        subset,
        spec.na_action,
    )
    if not len(selection.index):
        raise DataError(f"No rows are left of the {len(table):,}: {_why_empty(selection, spec)}")
    learner = _Learner(
        selection, contrasts, generators or {}, dict(levels or {}), spec.smoothers, smoothing
    )
    if spec.keeps_levels:
        for label, value in selection.values.items():
            if isinstance(value, Factor) and not value.text and label not in spec.responses:
                learner.levels.setdefault(label, value.levels)
    designs = {part: learner.design(terms) for part, terms in spec.parts.items()}
    random = {
        part: tuple(replace(design, part=part) if i else design for design in found)
        for i, (part, terms) in enumerate(spec.parts.items())
        if (found := learner.random(terms))
    }
    learner.check_contrasts()
    for label in spec.responses:
        if isinstance(value := selection.values[label], Factor):
            learner.levels.setdefault(label, value.without_unused().levels)
    ranges = learn_ranges(selection) if memory is None else {}
    blueprint = Blueprint(
        spec, evaluator.memory, designs, learner.levels, random, learner.smooths, ranges
    )
    return blueprint, blueprint.assemble(selection, spec.parts)


def _why_empty(selection: Selection, spec: Specification) -> str:
    if not len(selection.incomplete):
        return "subset or zero weights exclude them all."
    counts = {
        label: int(is_missing(selection.evaluator.variable(label))[selection.incomplete].sum())
        for label in spec.training_labels()
    }
    worst = sorted((item for item in counts.items() if item[1]), key=lambda item: -item[1])
    causes = (
        listing(f"{label} in {count:,}" for label, count in worst) or "the weights or the offset"
    )
    return f"{len(selection.incomplete):,} have missing values ({causes})."


def _check_numbers_as_text(label: str, levels: tuple[str, ...]) -> None:
    numeric = [level for level in levels if _NUMBER_AS_TEXT.match(level)]
    if len(levels) < 10 or len(numeric) < 0.8 * len(levels):
        return
    others = [level for level in levels if not _NUMBER_AS_TEXT.match(level)]
    coded = any(level[:1] == "0" and level.isdigit() for level in others)  # such as 007
    if coded and all(level.strip().isdigit() for level in numeric):
        return
    message = (
        f"{label} is text with {len(levels):,} distinct values that look like numbers "
        f"({listing(map(repr, numeric), 3)})"
        + (f", apart from {listing(map(repr, others), 3)}" if others else "")
        + f". Convert the column to numbers, or write factor({label}) if they are categories."
    )
    if len(levels) > 50:
        raise DataError(message)
    warn(message)


class _Learner:
    """Settles each variable once, however many parts use it."""

    def __init__(
        self,
        selection: Selection,
        contrasts: Mapping[str, Any] | None,
        generators: Mapping[str, Callable[..., Any]],
        levels: dict[str, tuple[str, ...]],
        smoothers: tuple[str, ...],
        smoothing: Smoothing | None,
    ) -> None:
        if contrasts is not None and not isinstance(contrasts, Mapping):
            raise ArgumentError("contrasts must be a dict from a factor's name to its coding.")
        self.selection = selection
        self.generators = generators
        self.smoothers = (*smoothers, *generators)
        self.smoothing = smoothing or Smoothing()
        self.levels = levels
        self.contrasts = {
            name if name in selection.values else quoted(str(name)): spec
            for name, spec in (contrasts or {}).items()
        }
        self.variables: dict[str, Variable] = {}
        self.smooths: dict[str, Smooth | RandomSmooth] = {}

    def design(self, terms: Terms) -> Design:
        for label in terms.smooths(self.smoothers):
            if any(label in term and len(term) > 1 for term in terms.terms):
                raise ArgumentError(
                    f"The smooth {label} cannot be in an interaction. Use by= or varying=."
                )
            if label not in self.variables:
                self.variables[label] = Variable(self._smooth(label).fixed_names)
        labels: dict[str, str] = {}
        for label in terms.smooths(self.smoothers):
            smooth = self.smooths[label]
            for curve in smooth.curves if isinstance(smooth, Spline | RandomSmooth) else ():
                if (first := labels.setdefault(curve, label)) != label:
                    raise FormulaError(f"{first} and {label} would both be {curve}. Keep one.")
        for label in terms.variables:
            if label not in self.variables:
                self.variables[label] = self._variable(label)
        return Design(terms, {label: self.variables[label] for label in terms.variables})

    def _variable(self, label: str) -> Variable:
        value = self.selection.values[label]
        if isinstance(value, Columns) and len(value.names) > 1:
            return Variable(tuple(label + x for x in value.names))
        if not isinstance(value, Factor | Logical):
            return Variable((label,))
        factor = as_factor(value)
        found = LOGICAL_LEVELS if isinstance(value, Logical) else factor.without_unused().levels
        levels = self.levels.setdefault(label, found)
        if len(levels) < 2:
            raise DataError(
                f"The factor {label} has only the level {levels[0]!r} in the rows that are used."
            )
        if factor.text:
            _check_numbers_as_text(label, levels)
        try:
            coding = resolve(self.contrasts.get(label, factor.contrast), levels, factor.ordered)
        except Unusable as problem:
            raise ArgumentError(f"The contrasts of {label}: {problem}") from None
        return Variable(tuple(label + x for x in coding.suffixes), levels, coding)

    def _smooth(self, label: str) -> Smooth | RandomSmooth:
        call = SmoothCall.read(label)
        if call.function in MGCV_SMOOTHERS and call.function not in self.generators:
            self.smooths[label] = learn_mgcv_smooth(call, self.selection, self.smoothing)
            return self.smooths[label]
        values = self.selection.values
        for name in call.covariates:
            check_finite(values[name], name, self.selection.index)
        levels = as_factor(values[call.by]).without_unused().levels if call.by else ()
        x = smooth_covariates(call, values)
        self.smooths[label] = Smooth.learn(
            call, x, levels, self.selection.evaluator, self.generators
        )
        return self.smooths[label]

    def random(self, terms: Terms) -> tuple[RandomDesign, ...]:
        blocks = []
        for term in terms.random:
            if term.effects.smooths(self.smoothers):
                raise ArgumentError(
                    f"A smooth cannot be a random slope, as in {term}. Use by= with allPen=TRUE."
                )
            structure: Structure = "full" if term.correlated else "diagonal"
            if term.autoregressive:
                structure = "ar1"
                check_times(term, self.selection.values[term.effects.labels[0]])
            design = self.design(term.effects)
            grouping = Grouping.learn(term.group, self.selection.values)
            name = ":".join(term.group)
            blocks.append(
                RandomDesign(
                    name,
                    design.names,
                    grouping.levels,
                    structure,
                    term,
                    design,
                    grouping,
                )
            )
        for label in terms.smooths(self.smoothers):
            penalties = self.smooths[label].penalties
            blocks += [
                RandomDesign(
                    p.name, p.effects, p.levels, p.structure, smooth=label, n_penalties=p.count
                )
                for p in penalties
            ]
        return tuple(blocks)

    def check_contrasts(self) -> None:
        factors = [label for label, variable in self.variables.items() if variable.coding]
        for name in self.contrasts:
            if name not in factors:
                raise ArgumentError(
                    f"contrasts names {name!r}, which is not a factor in the "
                    f"formula.{suggestion(name, factors)}"
                )
