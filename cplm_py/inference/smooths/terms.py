"""A linear predictor term by term, and a model without some of its terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError, listing, suggestion
from cplm_py._matrix import row_slices
from cplm_py._types import IntArray
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model, Solution
from cplm_py.formula.design import INTERCEPT
from cplm_py.formula.frame import Frame
from cplm_py.formula.smoothing.terms import RandomSmooth
from cplm_py.inference.prediction import frame_for, on_rows
from cplm_py.inference.smooths.curves import all_curves, coefficients_of, prefix_of


@dataclass(frozen=True, eq=False)
class Term:
    """What one term adds to its predictor."""

    label: str
    written: str  # as in the formula
    predictor: str
    columns: IntArray  # places in `Model.covariance`
    blocks: tuple[int, ...] = ()


def terms_of(model: Model) -> list[Term]:
    """In each part: the intercept and parametric terms, each curve, and each random term."""
    curves = list(all_curves(model))
    terms = []
    for predictor, design in model.blueprint.designs.items():
        prefix = prefix_of(model, predictor)
        start = model.spans[predictor].start
        for i, label in enumerate([INTERCEPT, *design.terms.labels]):
            columns = start + np.flatnonzero(design.assign == i)
            if len(columns) and label not in model.blueprint.smooths:
                terms.append(Term(prefix + label, prefix + label, predictor, columns))
        terms += [
            Term(c.label, prefix + c.smooth.call.label, predictor, c.columns, c.blocks)
            for c in curves
            if c.predictor == predictor
        ]
        for i, random in model.blueprint.random_in(predictor).items():
            if random.term:
                label = f"{prefix}{random.term}"
                terms.append(Term(label, label, predictor, np.empty(0, dtype=np.intp), (i,)))
    return terms


def named_terms(model: Model, names: Any, argument: str) -> list[Term]:
    """Those with these labels, or written so in the formula. Spaces do not count."""
    terms = terms_of(model)
    found = []
    for name in [names] if np.ndim(names) == 0 else names:
        word = str(name).replace(" ", "")
        own = [t for t in terms if word in (t.label.replace(" ", ""), t.written.replace(" ", ""))]
        if not own:
            labels = [term.label for term in terms]
            raise ArgumentError(
                f"{argument} names no term {name!r}.{suggestion(name, labels)} The terms are "
                f"{listing(labels, 12)}."
            )
        found += own
    return found


@dataclass(frozen=True, eq=False)
class _Without(Solution):
    """A solution whose combinations leave out some parameters. It serves only predictions."""

    whole: Solution
    kept: Any  # a 1 or a 0 for each parameter

    @property
    def settings(self) -> dict[str, Any]:
        return self.whole.settings

    @property
    def held(self) -> frozenset[str]:
        return self.whole.held

    def refit(self, model: Model, **changes: Any) -> Any:
        raise ArgumentError("A model without some terms cannot be refitted.")

    def covariance(self, model: Model, type: str, cluster: Any) -> Any:
        raise ArgumentError("A model without some terms has only the default covariance.")

    def covariance_of(self, model: Model, combination: Combination, diagonal: bool = False) -> Any:
        masked = replace(combination, fixed=combination.fixed * self.kept)
        return self.whole.covariance_of(model, masked, diagonal)


def without_terms(model: Model, terms: Sequence[Term]) -> Model:
    """A copy for predictions, in which these terms are zero and certain."""
    kept = np.ones(len(model.covariance))
    for term in terms:
        kept[term.columns] = 0.0
    dropped = {i for term in terms for i in term.blocks}
    given = range(len(model.effects)) if model.given is None else model.given
    smooths = dict(model.blueprint.smooths)
    for label, smooth in smooths.items():
        own = {i for i, design in enumerate(model.random_designs) if design.smooth == label}
        if isinstance(smooth, RandomSmooth) and own <= dropped:
            smooths[label] = replace(smooth, absent=True)
    return replace(
        model,
        blueprint=replace(model.blueprint, smooths=smooths),
        values={name: x * kept[model.spans[name]] for name, x in model.values.items()},
        given=tuple(i for i in given if i not in dropped),
        solution=_Without(model.solution, kept),
    )


def _frame(model: Model, newdata: Any, parts: Any, replay: Mapping[str, Any]) -> Frame:
    """The rows' frame. New data need not have what the argument `offset` read."""
    extras = model.blueprint.specification.extras
    offsets = {"offset": 0.0} if "offset" in extras and newdata is not None else {}
    return frame_for(model, newdata, parts, (), offsets, **replay)


def _term_values(model: Model, frame: Frame, terms: Sequence[Term], se_fit: bool) -> Any:
    values = np.zeros((len(frame), 1 + se_fit, len(terms)))
    width = len(model.covariance) + sum(z.values.shape[1] for z in frame.blocks.values())
    for rows in row_slices(len(frame), width):
        every = np.zeros((len(values[rows]), len(model.covariance)))
        for predictor, x in frame.matrices.items():
            every[:, model.spans[predictor]] = x.take(rows).to_array()
        for j, term in enumerate(terms):
            fixed = np.zeros(every.shape)
            fixed[:, term.columns] = every[:, term.columns]
            own = Combination(fixed, {i: frame.blocks[i].take(rows) for i in term.blocks})
            values[rows, 0, j] = model.solution.estimate_of(model, own)
            if se_fit:
                variances = model.solution.covariance_of(model, own, diagonal=True)
                values[rows, 1, j] = np.sqrt(np.maximum(variances, 0.0))
    return values.reshape(len(frame), (1 + se_fit) * len(terms))


def predict_terms(
    model: Model, newdata: Any, se_fit: bool, excluded: Sequence[Term], replay: Mapping[str, Any]
) -> pd.DataFrame:
    """A column for each term but the intercept, which is the table's ``attrs["constant"]``."""
    left_out = {term.label for term in excluded}
    given = set(range(len(model.effects)) if model.given is None else model.given)
    terms = [
        term
        for term in terms_of(model)
        if term.label not in left_out and not term.label.endswith(INTERCEPT)
        if given.issuperset(term.blocks)
    ]
    frame = _frame(model, newdata, None, replay)
    labels = [term.label for term in terms]
    values = _term_values(model, frame, terms, se_fit)
    table: pd.DataFrame = on_rows(model, frame, values, range(values.shape[1]))
    table.columns = pd.MultiIndex.from_product([["fit", "se"], labels]) if se_fit else labels
    intercept = model.blueprint.designs[model.mean_name].terms.intercept
    table.attrs["constant"] = float(model.values[model.mean_name][0]) if intercept else 0.0
    return table


def is_parametric(model: Model, part: str | None) -> Any:
    """Which of ``model.coef(part)`` belong to no smooth."""
    smooth = [place for curve in all_curves(model) for place in curve.columns]
    return ~np.isin(model.places(part), smooth)


def every_coefficient(model: Model, part: str | None) -> tuple[list[str], Combination, Any]:
    """The names of ``GAM.coef(part)``, a combination, and the order of its rows that they have."""
    places = model.places(part)
    parts = {p.predictor: p.prefix for p in model.parts(part)}
    curves = [curve for curve in all_curves(model) if curve.predictor in parts]
    names = list(places.index)
    order = np.flatnonzero(is_parametric(model, part)).tolist()
    for curve in curves:
        prefix = parts[curve.predictor] if len(parts) > 1 else ""
        stem = prefix + curve.stem
        count = sum(model.effects[i].size for i in curve.blocks)
        order += range(len(names), len(names) + count)
        order += np.flatnonzero(np.isin(places, curve.columns)).tolist()
        names += [f"{stem}.{j + 1}" for j in range(count)]
    blocks = [i for curve in curves for i in curve.blocks]
    return [names[i] for i in order], coefficients_of(model, places.to_numpy(), blocks), order


def predictor_matrix(
    model: Model, newdata: Any, excluded: Sequence[Term], replay: Mapping[str, Any]
) -> pd.DataFrame:
    """The columns whose product with the mean's `every_coefficient` is its link, less offsets."""
    if any(design.term for design in model.blueprint.random_in(model.mean_name).values()):
        raise ArgumentError(
            'type="lpmatrix" has no columns for (x | g). Write the effect as s(g, bs = "re").'
        )
    frame = _frame(model, newdata, [model.mean_name], replay)
    names, combination, order = every_coefficient(model, model.mean_part.name)
    x = frame.matrices[model.mean_name].to_array()
    x[:, [j for term in excluded if term.predictor == model.mean_name for j in term.columns]] = 0.0
    pieces = [x]
    given = model.conditioned(frame)
    for i in combination.random:
        z = np.zeros((len(frame), *model.effects[i].shape))
        if i in given:
            known = np.flatnonzero(given[i].codes >= 0)
            z[known, given[i].codes[known]] = given[i].take(known).values
        pieces.append(z.reshape(len(frame), model.effects[i].size))
    table: pd.DataFrame = on_rows(model, frame, np.hstack(pieces)[:, order], names)
    return table
