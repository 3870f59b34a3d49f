"""Prediction and simulation with random effects: given them, without them, or on average."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, flag, generator, number, whole
from cplm_py._errors import ArgumentError, listing, warn
from cplm_py._matrix import RandomBlock, row_slices
from cplm_py._types import Array, Seed
from cplm_py.families import jet
from cplm_py.families.base import Quantity
from cplm_py.families.jet import Jet
from cplm_py.formula.formula import parse_formula
from cplm_py.formula.frame import Frame
from cplm_py.formula.grouping import RandomDesign
from cplm_py.formula.terms import RandomTerm
from cplm_py.inference.prediction import frame_for, on_rows, row_arguments, rows_of

if TYPE_CHECKING:
    from cplm_py.results.effects import EffectsFit

#: Gauss-Hermite nodes for a mean over groups: exact to 1e-10 for exp(b) with a variance up to 25.
_NODES = 40


def row_effects(block: RandomBlock, effects: Array) -> Array:
    """Z b for one block, whose effects are (levels, effects per level). A new level adds zero."""
    if block.n_levels == 1:
        added = block.values @ effects[0]
    else:
        added = np.einsum("ij,ij->i", block.values, effects[np.maximum(block.codes, 0)])
    return np.where(block.codes < 0, 0.0, added)


@dataclass(frozen=True, eq=False)
class Combination:
    """For each row, a linear combination of a model's parameters and its random effects."""

    fixed: Array  # (rows, parameters), in the order of the fit's `_values`
    random: Mapping[int, RandomBlock]

    def value(self, parameters: Array, effects: Sequence[Array]) -> Array:
        """Its value. An aliased parameter counts as zero."""
        added = (row_effects(block, effects[i]) for i, block in self.random.items())
        return np.asarray(sum(added, self.fixed @ np.nan_to_num(parameters)))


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


def joint_delta_variance(fit: EffectsFit, frame: Frame, quantity: Jet) -> Array:
    """The delta method, over the parameters and the random effects that the fit conditions on."""
    names = list(fit._values)
    spans = list(fit._spans.values())
    variance = np.zeros(len(frame))
    blocks = fit._conditioned(frame)
    slopes = {i: np.broadcast_to(x, len(frame)) for i, x in quantity.gradient.items()}
    width = spans[-1].stop + sum(block.values.shape[1] for block in blocks.values())
    for rows in row_slices(len(frame), width):
        fixed = np.zeros((len(variance[rows]), spans[-1].stop))
        random = {}
        for i, slope in slopes.items():
            if names[i] in frame.matrices:
                fixed[:, spans[i]] = (
                    slope[rows, None] * frame.matrices[names[i]].take(rows).to_array()
                )
            elif names[i] not in fit._blueprint.designs:
                fixed[:, spans[i]] = slope[rows, None]
        for i, block in blocks.items() if 0 in slopes else ():
            some = block.take(rows)
            random[i] = replace(some, values=some.values * slopes[0][rows, None])
        variance[rows] = fit._joint_variance(Combination(fixed, random))
    return np.maximum(variance, 0.0)


def _unexplained_spread(fit: EffectsFit, frame: Frame) -> Array:
    """Each row's standard deviation from the effects that are not conditioned on, or are new."""
    variance = np.zeros(len(frame))
    given = fit._conditioned(frame)
    for i, block in frame.random.get(fit._mean_part, {}).items():
        if fit._designs[i].term:
            own = np.einsum("ij,ij->i", block.values @ fit._variances[i], block.values)
            variance += own * (block.codes < 0) if i in given else own
    return np.sqrt(np.maximum(variance, 0.0))


def _average(fit: EffectsFit, quantity: Quantity, frame: Frame, eta: Sequence[Jet]) -> Jet:
    """The quantity's mean over the effects that the fit does not condition on."""
    rows = rows_of(fit, frame)
    spread = _unexplained_spread(fit, frame)
    nodes, weights = special.roots_hermitenorm(_NODES)
    total = Jet(np.zeros(len(rows)))
    mass = np.zeros(len(rows))
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        moved = eta[0] + fit._from_normal(node * spread)
        at = quantity.back(quantity.scaled(rows, [moved, *eta[1:]]))
        valid = ~np.isnan(np.broadcast_to(at.value, len(rows)))
        total += jet.where(valid, at, 0.0) * weight
        mass += valid * weight
    return total / np.where(mass > 1 - 1e-4, mass, np.nan)


def without_groups(fit: EffectsFit) -> EffectsFit:
    """The fit, for new data that need not name the groups on which it does not condition."""
    designs = tuple(
        design if fit._given is None or i in fit._given else design.ungrouped()
        for i, design in enumerate(fit._designs)
    )
    return replace(fit, _blueprint=replace(fit._blueprint, random={fit._mean_part: designs}))


def _ends(quantity: Quantity, centre: Array, margin: Array) -> tuple[Array, Array]:
    """An interval on the scale that respects the quantity's range: logit, log or its own."""
    limits = quantity.back(Jet(np.array([-30.0, 30.0]))).value
    if limits.min() < 0:
        return centre - margin, centre + margin
    if limits.max() <= 1 and not np.isnan(limits).any():
        logit = special.logit(centre)
        half = np.nan_to_num(margin / (centre * (1 - centre)))
        return special.expit(logit - half), special.expit(logit + half)
    ratio = np.exp(np.nan_to_num(margin / centre))
    return centre / ratio, centre * ratio


def predict_marginal(
    fit: EffectsFit,
    newdata: Any,
    options: Mapping[str, Any],
    supplied: Mapping[str, Any],
    new: bool,
) -> Any:
    """`predict`, averaged over the groups' effects. Standard errors take the variances as known."""
    quantities = fit._quantities()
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
        without_groups(fit),
        newdata,
        quantity.parts,
        quantity.arguments,
        supplied,
        allow_new_levels=new,
    )
    mean = _average(fit, quantity, frame, fit._predictors(frame, int(uncertain)))
    if (invalid := np.isnan(mean.value)).any():
        warn(
            f"The groups' effects reach outside the link's range in {frame.where(invalid)}, so "
            "the mean over groups is NaN."
        )
    if not uncertain:
        return on_rows(fit, frame, mean.value)
    columns = {"fit": mean.value, "se": np.sqrt(fit._variance_of(frame, mean))}
    if interval == "confidence":
        margin = special.ndtri((1 + level) / 2) * columns["se"]
        columns["lwr"], columns["upr"] = _ends(quantity, mean.value, margin)
    return on_rows(fit, frame, np.column_stack(list(columns.values())), list(columns))


def draw_effects(fit: EffectsFit, frame: Frame, rng: np.random.Generator) -> Array:
    """For each row, the sum of fresh effects for the groups that are new or not conditioned on."""
    added = np.zeros(len(frame))
    given = fit._conditioned(frame)
    for i, block in frame.random.get(fit._mean_part, {}).items():
        fresh = np.flatnonzero((block.codes < 0) | (i not in given))
        if fresh.size:
            levels, codes = np.unique(block.codes[fresh], return_inverse=True)
            sd = np.sqrt(np.diag(fit._variances[i]))
            unit = np.where(sd > 0, sd, 1.0)
            values, vectors = np.linalg.eigh(fit._variances[i] / np.outer(unit, unit))
            root = sd[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
            effects = rng.standard_normal((len(levels), len(root))) @ root.T
            added[fresh] += np.einsum("ij,ij->i", block.values[fresh], effects[codes])
    return fit._from_normal(added)


def draw_response(fit: EffectsFit, frame: Frame, rng: np.random.Generator) -> Array:
    """One response for each row; NaN where the fresh effects leave the link's range."""
    rows = rows_of(fit, frame)
    eta = fit._predictors(frame)
    eta[0] = eta[0] + draw_effects(fit, frame, rng)
    valid = np.isfinite(np.broadcast_to(fit._family.mean(rows, eta).value, len(frame)))
    y = np.full(len(frame), np.nan)
    y[valid] = fit._family.sample(rng, rows.take(valid), [x[valid] for x in eta])
    return y


def draw_again(fit: EffectsFit, rng: np.random.Generator) -> Array:
    """A fresh response for the training rows. A row of no weight, as of no trials, gets zero."""
    y = draw_response(fit, fit._frame("A bootstrap"), rng)
    return np.where(np.asarray(fit._rows("A bootstrap").block.rows.prior) > 0, y, 0.0)


def simulate(
    fit: EffectsFit, nsim: int, seed: Seed, newdata: Any, supplied: Mapping[str, Any], new: bool
) -> pd.DataFrame:
    """`EffectsFit.simulate`."""
    rng = generator(seed)
    names = [f"sim_{i + 1}" for i in range(whole("nsim", nsim, 1))]
    frame = frame_for(fit, newdata, None, row_arguments(fit), supplied, allow_new_levels=new)
    draws = np.column_stack([draw_response(fit, frame, rng) for _ in names])
    if (invalid := np.isnan(draws.sum(axis=1))).any():
        warn(
            f"Simulated effects left the link's range in {frame.where(invalid)}; those draws are "
            "NaN."
        )
    return on_rows(fit, frame, draws, names)
