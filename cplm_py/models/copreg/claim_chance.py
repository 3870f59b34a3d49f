"""A policy's chance of any claim, learnt from the rows without claims that `copreg` leaves out.

The fitted Poisson mean rests on repeated claims alone, so overdispersion inflates the chance that
it implies. A binary regression with the complementary log-log link, on the frequency's terms and
offset, is that same chance if the counts are Poisson, and follows the book if they are not. The
likelihood of the book is that regression's times the copula's, so the two fits are independent.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cplm_py._errors import DataError, warn
from cplm_py._types import Array, BoolArray
from cplm_py.engines.blocks import Block, MemorySource, stacked
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.families.base import Rows
from cplm_py.families.binomial import Binomial
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink
from cplm_py.fitting.balance import Balance
from cplm_py.fitting.combination import propagated
from cplm_py.fitting.fixed import FixedSolution, family_bases
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import convergence_notes
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.frame import Frame
from cplm_py.formula.selection import Selection
from cplm_py.formula.syntax import expression
from cplm_py.formula.values import as_factor
from cplm_py.models.copreg.law import claim_probability


@dataclass(frozen=True, eq=False, kw_only=True)
class BookSolution(FixedSolution):
    """The copula's maximum and the regression of any claim, whose predictor comes last."""

    claim_values: Array
    claim_covariance: Array

    def predictors(self, model: Model, frame: Frame, order: int) -> list[Jet]:
        claim = np.full(len(frame), np.nan)
        if "frequency" in frame.matrices:
            claim = frame.matrices["frequency"].times(np.nan_to_num(self.claim_values))
        offset = frame.offsets.get("frequency", 0.0)
        return [*super().predictors(model, frame, order), Jet(claim + offset)]

    def log_chance_variance(self, frame: Frame, predictor: Array) -> Array:
        """The variance of the log of each row's estimated chance, by the delta method."""
        rate = np.exp(np.clip(predictor, -30.0, 6.0))
        x = frame.matrices["frequency"].to_array()
        variance = propagated(x, np.nan_to_num(self.claim_covariance), diagonal=True)
        return np.asarray(variance * (rate / np.expm1(rate)) ** 2)


def warn_if_inferred(model: Model) -> None:
    """Warn of an answer for any policy from a model that saw only policies with claims."""
    if not isinstance(model.solution, BookSolution):
        warn(
            "The chance of a claim is inferred from repeated claims alone, so with overdispersed "
            "counts it is too high, often twice. Fit copreg() to the whole book, with its "
            "claim-free policies."
        )


def _claim_free_frame(model: Model, rows: BoolArray, per_row: Mapping[str, Any]) -> Frame:
    """Those of the rows that the model can price: complete, and of levels that have claims."""
    blueprint = model.blueprint
    spec = blueprint.specification
    table = model.rows("The fit").table
    assert table is not None
    labels = dict.fromkeys(label for part in spec.parts for label in spec.labels(part))
    arguments = {name: expression(per_row[name], table.names) for name in spec.extras}
    evaluator = Evaluator(table, blueprint.memory.copy(), model.rows("The fit").context)
    for label in labels.keys() & blueprint.levels.keys():
        known = as_factor(evaluator.variable(label)).recoded(blueprint.levels[label])
        rows = rows & (known.codes >= 0)
    selection = Selection.of(evaluator, labels, arguments, rows)
    return blueprint.assemble(selection, spec.parts, responses=False, training=False)


def _claims_and_none(model: Model, free: Frame, name: str) -> Block:
    """The fitted rows and the claim-free ones with some exposure, with one binary response."""
    frames = model.frame("The fit"), free
    design = model.blueprint.designs["frequency"]
    size = sum(map(len, frames))
    blocks = [
        Block(
            Rows(np.full(len(frame), outcome)),
            {name: design.matrix(frame.values, len(frame), size)},
            {name: frame.offsets.get("frequency", np.zeros(len(frame)))},
            frame.extras.get("weights", np.ones(len(frame))),
        )
        for frame, outcome in zip(frames, (1.0, 0.0), strict=True)
    ]
    block: Block = stacked(blocks)
    return block.take(block.offsets[name] > -np.inf)


def with_claim_chance(model: Model, claim_free: BoolArray, per_row: Mapping[str, Any]) -> Model:
    """The model with that regression, if the data have claim-free rows, and with its totals."""
    frames = [model.frame("The fit")]
    if not claim_free.any() or not len(free := _claim_free_frame(model, claim_free, per_row)):
        return _with_balance(model, frames, "loss")
    family = Binomial(BinaryLink("cloglog"))
    block = _claims_and_none(model, free, family.mean_name)
    zeros = float(block.frequencies @ (1 - block.rows.y))
    if not zeros:
        return _with_balance(model, frames, "loss")
    source = MemorySource(block)
    found = estimate(Likelihood(family, family_bases(family, source)), source, Control())
    solution = BookSolution(
        **vars(model.solution),
        claim_values=found.values[family.mean_name],
        claim_covariance=found.likelihood.expand(found.inverse()),
    )
    notes = convergence_notes(found.maximum.failure)
    # Each policy with a claim stands for 1 / P(N > 0) policies, and overdispersion only adds more.
    chances = claim_probability(model.predictors(frames[0])[1].value)
    implied = model.nobs * (1 / np.average(chances, weights=frames[0].extras.get("weights")) - 1)
    if zeros < implied / 4 - 10:
        notes.append(
            warn(
                f"Only {zeros:,.0f} policies have no claim, where the repeated claims imply about "
                f"{implied:,.0f}. If the data lack some, the premiums are too high: put them back."
            )
        )
    model = replace(model, solution=solution, notes=(*model.notes, *notes))
    return _with_balance(model, [*frames, free], "premium")


def _with_balance(model: Model, frames: list[Frame], type: str) -> Model:
    """The model with the fitted rows' losses against the frames' total of a type of prediction."""
    block = model.rows("The fit").block
    quantity = model.quantities()[type]
    expected = 0.0
    try:
        for frame in frames:
            values = np.exp(quantity.scaled(block.rows, model.predictors(frame)).value)
            expected += float(np.sum(values * frame.extras.get("weights", 1.0)))
    except DataError:  # Poisson means beyond the limit of predictions
        return model
    actual = float(block.frequencies @ block.rows.y.prod(axis=1))
    return replace(model, balance=(Balance(actual, expected, "costs"),))
