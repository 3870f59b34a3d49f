"""From the formulas to each model's training rows, which are built and merged only once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from cplm_py._errors import DataError, FormulaError
from cplm_py.engines.blocks import Block
from cplm_py.families.base import Rows
from cplm_py.fitting.request import Request
from cplm_py.formula.formula import Formula, parse_formula
from cplm_py.formula.frame import Frame
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import names_in
from cplm_py.formula.terms import Terms
from cplm_py.models.bivreg.composition import Composition
from cplm_py.models.bivreg.families.margins import SIDES
from cplm_py.rows.merged import MergedSource
from cplm_py.rows.responses import counts_of
from cplm_py.rows.training import Training

T = TypeVar("T")

#: Most of these likelihoods have a term for each unit of a count.
LARGEST_COUNT = 10_000
#: The predictors that are log rates, to which the argument `offset` is added.
RATES = (*SIDES, "shock")


def two_counts(frame: Frame, labels: Sequence[str]) -> Rows:
    """The responses of a bivariate count model."""
    y = np.column_stack([counts_of(frame, labels, which) for which in (0, 1)])
    for label, column in zip(labels, y.T, strict=True):
        if (large := column > LARGEST_COUNT).any():
            raise DataError(
                f"The response {label} is above {LARGEST_COUNT:,}, the largest count that a "
                f"bivariate model takes, in {frame.where(large)}."
            )
        if not column.any():
            raise DataError(
                f"The response {label} is zero in all {len(y):,} rows, so there is no mean to "
                "estimate."
            )
    return Rows(y)


def read_formulas(
    request: Request, first: str, second: str, shock: Any, zero: Any
) -> tuple[str, ...]:
    """Parse every formula of a call, and give the sides whose formula has a zero part."""
    request.two_formulas({"first": first, "second": second})
    for name, text in (("shock", shock), ("zero", zero)):
        if text is not None:
            request.formula(text, name, response=False)
    responses = [str(request.formulas[side].response) for side in SIDES]
    if responses[0] == responses[1]:
        raise FormulaError(f"Both formulas have the response {responses[0]}; give two counts.")
    for name, formula in request.formulas.items():
        for terms in filter(None, (formula.mean, formula.zero)):
            used = {
                x for label in request.fixed_only(terms).variables for x in names_in(parse(label))
            }
            if clash := used & set(responses):
                raise FormulaError(
                    f"The response {min(clash)} is a covariate in {name}, so the model would not "
                    "be a joint distribution of the two counts. Use dependence= to join them."
                )
    return tuple(side for side in SIDES if request.formulas[side].zero is not None)


def parts_of(composition: Composition, formulas: Mapping[str, Formula]) -> dict[str, Terms]:
    """The terms of each of a model's linear predictors."""
    parts = {side: formulas[side].mean for side in SIDES}
    if composition.dependence == "shock":
        labels = [label for side in SIDES for label in parts[side].labels]
        every = " + ".join(["~ 1", *(labels if composition.varying_shock else ())])
        parts["shock"] = (formulas.get("shock") or parse_formula(every)).mean
    for name in composition.zeros:
        own = None if name == "zero" else formulas[name.removesuffix("_zero")].zero
        parts[name] = own or (formulas["zero"].mean if "zero" in formulas else Terms())
    return parts


@dataclass(frozen=True, eq=False)
class SharedRows:
    """One frame with the parts of several models, so that all of them have the same rows."""

    training: Training
    source: MergedSource
    names: Mapping[tuple[str, Terms], str]  # the frame's name for a predictor with given terms

    @classmethod
    def of(cls, request: Request, models: Sequence[Mapping[str, Terms]]) -> SharedRows:
        """Build and merge the rows, given each model's parts."""
        wanted = dict.fromkeys(item for parts in models for item in parts.items())
        names = {(name, terms): f"{name}{i}" for i, (name, terms) in enumerate(wanted)}
        rates = [built for (name, _), built in names.items() if name in RATES[1:]]
        training = request.prepare(
            {built: terms for (_, terms), built in names.items()},
            two_counts,
            "frequency",
            {f"offset:{built}": request.per_row["offset"] for built in rates},
        )
        return cls(training, MergedSource.of(training.block), names)

    def training_for(self, parts: Mapping[str, Terms]) -> Training:
        """The training rows of one of the models."""
        built = {name: self.names[name, terms] for name, terms in parts.items()}

        def own(given: Mapping[str, T]) -> dict[str, T]:
            return {name: given[old] for name, old in built.items() if old in given}

        def restricted(block: Block) -> Block:
            return replace(block, matrices=own(block.matrices), offsets=own(block.offsets))

        blueprint = self.training.blueprint
        frame = self.training.frame
        assert frame is not None
        extras = {k: x for k, x in blueprint.specification.extras.items() if ":" not in k}
        if "offset" in extras:
            extras |= {f"offset:{name}": extras["offset"] for name in RATES[1:] if name in parts}
        specification = replace(blueprint.specification, parts=dict(parts), extras=extras)
        return replace(
            self.training,
            blueprint=replace(
                blueprint, specification=specification, designs=own(blueprint.designs)
            ),
            frame=replace(frame, matrices=own(frame.matrices), offsets=own(frame.offsets)),
            source=MergedSource(restricted(self.source.block), restricted(self.source.merged)),
        )
