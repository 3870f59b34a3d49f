"""Prediction and simulation with random effects: given them, without them, or on average."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, generator, number, simulation_count
from cplm_py._errors import ArgumentError, listing, warn
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, Seed
from cplm_py.engines.mixed.autoregression import draw_series
from cplm_py.families import jet
from cplm_py.families.base import Quantity
from cplm_py.families.jet import Jet
from cplm_py.fitting.model import Model
from cplm_py.formula.formula import parse_formula
from cplm_py.formula.frame import Frame
from cplm_py.formula.grouping import RandomDesign
from cplm_py.formula.terms import RandomTerm
from cplm_py.inference.prediction import (
    delta_variance,
    frame_for,
    limits_in_range,
    models_to_simulate,
    on_rows,
    range_of,
    row_arguments,
    rows_of,
)
from cplm_py.inference.probabilities import predict_any

#: Gauss-Hermite nodes for a mean over groups: exact to 1e-10 for exp(b) with a variance up to 25.
_NODES = 40
#: Those for the other parts, on which a prediction depends less steeply.
_OTHER_NODES = 16


def _identity(term: RandomTerm) -> tuple[object, ...]:
    return frozenset(term.group), term.effects.intercept, frozenset(term.effects.terms)


def kept_blocks(designs: Sequence[RandomDesign], re_form: Any) -> list[int]:
    """The blocks that `re_form` conditions on. Smooths are always among them."""
    if re_form is None:
        return list(range(len(designs)))
    missing = re_form is pd.NA or (isinstance(re_form, float) and np.isnan(re_form))
    if missing or (isinstance(re_form, str) and re_form == "NA"):
        re_form = "~ 0"
    if not isinstance(re_form, str) or "~" not in re_form:
        raise ArgumentError(
            "re_form must be None for all the random terms, '~ 0' for none, or a formula such as "
            f"'~ (1 | g)', not {re_form!r}."
        )
    known = {i: design.term for i, design in enumerate(designs) if design.term}
    terms = parse_formula(re_form).mean
    unknown = [t for t in terms.random if _identity(t) not in map(_identity, known.values())]
    if strays := [*unknown, *terms.labels]:
        raise ArgumentError(
            f"re_form has {strays[0]}, which is not a random term of the model. Those are: "
            f"{listing(known.values(), 10) or 'none'}."
        )
    wanted = set(map(_identity, terms.random))
    return [i for i in range(len(designs)) if i not in known or _identity(known[i]) in wanted]


def conditioning(model: Model, re_form: Any) -> Model:
    """A copy whose predictions condition only on the terms in `re_form`."""
    return replace(model, given=tuple(kept_blocks(model.random_designs, re_form)))


def unexplained_spreads(model: Model, frame: Frame) -> dict[int, Array]:
    """By predictor, each row's standard deviation from effects that are new or not given."""
    variances: dict[int, Array] = {}
    given = model.conditioned(frame)
    for i, block in frame.blocks.items():
        if model.random_designs[i].term:
            width = block.values.shape[1]
            own = np.einsum(
                "ij,ij->i", block.values @ model.variances[i][:width, :width], block.values
            )
            k = model.predictor_of(i)
            variances[k] = variances.get(k, 0.0) + (own * (block.codes < 0) if i in given else own)
    return {k: np.sqrt(np.maximum(x, 0.0)) for k, x in variances.items()}


def normal_additions(
    spreads: Mapping[int, Array], nodes: int = _NODES
) -> Iterator[tuple[dict[int, Array], float]]:
    """A quadrature's points and weights, for independent normal additions to some predictors."""
    rules = [special.roots_hermitenorm(_OTHER_NODES if k else nodes) for k in spreads]
    for corner in itertools.product(*(zip(x, w / w.sum(), strict=True) for x, w in rules)):
        added = {k: node * x for (k, x), (node, _) in zip(spreads.items(), corner, strict=True)}
        yield added, math.prod(weight for _, weight in corner)


def _average(model: Model, quantity: Quantity, frame: Frame, eta: Sequence[Jet]) -> Jet:
    """The quantity's mean over the effects that the fit does not condition on."""
    rows = rows_of(model, frame)
    probe = quantity.scaled(rows, [Jet.variable(x.value, k, 1) for k, x in enumerate(eta)])
    spreads = {k: x for k, x in unexplained_spreads(model, frame).items() if k in probe.gradient}
    total = Jet(np.zeros(len(rows)))
    mass = np.zeros(len(rows))
    for added, weight in normal_additions(spreads):
        moved = list(eta)
        for k, x in added.items():
            moved[k] = eta[k] + model.solution.from_normal(model, x)
        at = quantity.back(quantity.scaled(rows, moved))
        valid = ~np.isnan(np.broadcast_to(at.value, len(rows)))
        total += jet.where(valid, at, 0.0) * weight
        mass += valid * weight
    return total / np.where(mass > 1 - 1e-4, mass, np.nan)


def without_groups(model: Model) -> Model:
    """The model, for new data that need not name the groups on which it does not condition."""
    blueprint = model.blueprint
    random = {
        part: tuple(
            design if model.given is None or i in model.given else design.ungrouped()
            for i, design in blueprint.random_in(part).items()
        )
        for part in blueprint.random
    }
    return replace(model, blueprint=replace(blueprint, random=random))


def predict_marginal(
    model: Model,
    newdata: Any,
    options: Mapping[str, Any],
    supplied: Mapping[str, Any],
    new: bool,
) -> Any:
    """`predict`, averaged over the groups' effects. Standard errors take the variances as known."""
    quantities = model.quantities()
    interval = options["interval"] or "none"
    name = choice("type", options["type"] or next(iter(quantities)), quantities)
    if choice("interval", interval, ("none", "confidence", "prediction")) == "prediction":
        raise ArgumentError(
            "marginal=True gives no prediction interval. Take quantiles of simulate() for new "
            "groups."
        )
    quantity = quantities[name]
    level = number("level", options["level"], 0, 1)
    uncertain = flag("se_fit", options["se_fit"]) or interval != "none"
    frame = frame_for(
        without_groups(model),
        newdata,
        quantity.parts,
        quantity.arguments,
        supplied,
        allow_new_levels=new,
    )
    mean = _average(model, quantity, frame, model.predictors(frame, int(uncertain)))
    if (invalid := np.isnan(mean.value)).any():
        warn(
            f"The groups' effects reach outside the link's range in {frame.where(invalid)}, so "
            "the mean over groups is NaN."
        )
    if not uncertain:
        return on_rows(model, frame, mean.value)
    columns = {"fit": mean.value, "se": np.sqrt(delta_variance(model, frame, mean))}
    if interval == "confidence":
        margin = special.ndtri((1 + level) / 2) * columns["se"]
        columns["lwr"], columns["upr"] = limits_in_range(range_of(quantity), mean.value, margin)
    return on_rows(model, frame, np.column_stack(list(columns.values())), list(columns))


def predict(
    model: Model, newdata: Any, supplied: Mapping[str, Any], options: Mapping[str, Any]
) -> Any:
    """`EffectsFit.predict` for rows in memory."""
    rest = dict(options)
    re_form = rest.pop("re_form")
    new = flag("allow_new_levels", rest.pop("allow_new_levels"))
    if flag("marginal", rest.pop("marginal")):
        if "at" in rest:
            raise ArgumentError(
                'type="prob" is given the effects. For a new group\'s counts, tabulate simulate().'
            )
        view = conditioning(model, "~ 0" if re_form is None else re_form)
        return predict_marginal(view, newdata, rest, supplied, new)
    view = conditioning(model, re_form)
    return predict_any(view, newdata, supplied, **rest, random=view.given, allow_new_levels=new)


def _fresh_effects(block: RandomBlock, covariance: Array, rng: np.random.Generator) -> Array:
    """What one draw of a block's effects adds to each of its rows."""
    levels, codes = np.unique(block.codes, return_inverse=True)
    sd = np.sqrt(np.diag(covariance))
    if block.structure == "ar1":
        rho = covariance[0, 1] / covariance[0, 0] if sd[0] else 0.0
        return np.asarray(sd[0] * draw_series(levels, block.times, rho, rng)[codes])
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    root = sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
    effects = rng.standard_normal((len(levels), len(root))) @ root.T
    return np.asarray(np.einsum("ij,ij->i", block.values, effects[codes]))


def draw_effects(model: Model, frame: Frame, rng: np.random.Generator) -> dict[int, Array]:
    """By predictor, the sum of fresh effects for the groups that are new or not conditioned on."""
    added: dict[int, Array] = {}
    given = model.conditioned(frame)
    for i, block in frame.blocks.items():
        fresh = np.flatnonzero((block.codes < 0) | (i not in given))
        if fresh.size:
            sums = added.setdefault(model.predictor_of(i), np.zeros(len(frame)))
            sums[fresh] += _fresh_effects(block.take(fresh), model.variances[i], rng)
    return {k: model.solution.from_normal(model, x) for k, x in added.items()}


def draw_response(model: Model, frame: Frame, rng: np.random.Generator) -> Array:
    """One response for each row; NaN where the fresh effects leave the link's range."""
    rows = rows_of(model, frame)
    eta = model.predictors(frame)
    for k, added in draw_effects(model, frame, rng).items():
        eta[k] = eta[k] + added
    valid = np.isfinite(np.broadcast_to(model.family.mean(rows, eta).value, len(frame)))
    y = np.full(len(frame), np.nan)
    y[valid] = model.family.sample(rng, rows.take(valid), [x[valid] for x in eta])
    return y


def draw_again(model: Model, rng: np.random.Generator) -> Array:
    """A fresh response for the training rows. A row of no weight, as of no trials, gets zero."""
    y = draw_response(model, model.frame("A bootstrap"), rng)
    return np.where(np.asarray(model.rows("A bootstrap").block.rows.prior) > 0, y, 0.0)


def simulate(
    model: Model,
    nsim: int,
    seed: Seed,
    newdata: Any,
    supplied: Mapping[str, Any],
    new: bool,
    uncertainty: bool = False,
) -> pd.DataFrame:
    """`EffectsFit.simulate`."""
    rng = generator(seed)
    frame = frame_for(model, newdata, None, row_arguments(model), supplied, allow_new_levels=new)
    names = [f"sim_{i + 1}" for i in range(simulation_count(nsim, len(frame)))]
    models = models_to_simulate(model, frame, rng, len(names), uncertainty)
    draws = np.column_stack([draw_response(one, frame, rng) for one in models])
    if (invalid := np.isnan(draws.sum(axis=1))).any():
        warn(
            f"Simulated effects left the link's range in {frame.where(invalid)}; those draws are "
            "NaN."
        )
    return on_rows(model, frame, draws, names)
