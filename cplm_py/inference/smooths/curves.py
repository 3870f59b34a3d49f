"""A model's smooths one curve at a time: their values, their bands and their coefficients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import whole
from cplm_py._errors import ArgumentError, listing, suggestion, warn
from cplm_py._matrix import RandomBlock, row_slices
from cplm_py._types import Array, IntArray
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model
from cplm_py.formula.smooth_terms import Smooth
from cplm_py.formula.smoothing.terms import RandomSmooth, Spline

MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Curve:
    """One smooth, at one level of its `by`."""

    prefix: str  # its part's, unless that is the mean
    stem: str
    smooth: Smooth | RandomSmooth
    level: int
    predictor: str
    columns: IntArray  # its unpenalised coefficients' places in `Model.covariance`
    blocks: tuple[int, ...]

    @property
    def label(self) -> str:
        """As in mgcv's tables."""
        return self.prefix + self.stem

    @property
    def name(self) -> str:
        """Its key in `getF`."""
        own = isinstance(self.smooth, Spline | RandomSmooth)
        return self.label if own else f"{self.prefix}f.{self.stem}"

    @property
    def spline(self) -> Smooth:
        """The smooth, which must be of numeric covariates."""
        assert isinstance(self.smooth, Smooth)
        return self.smooth

    @property
    def is_numeric(self) -> bool:
        """Whether it has a value at any numbers, and not one for each level of a factor."""
        by_region = isinstance(self.smooth, Spline) and self.smooth.regions
        return isinstance(self.smooth, Smooth) and not by_region


def prefix_of(model: Model, predictor: str) -> str:
    """What the names of a part's terms start with: nothing, for the mean's."""
    return "" if predictor == model.mean_name else f"{predictor}_"


def all_curves(model: Model) -> Iterator[Curve]:
    """Those of every part, in the formulas' order."""
    for predictor, design in model.blueprint.designs.items():
        random = model.blueprint.random_in(predictor)
        prefix = prefix_of(model, predictor)
        for label, span in zip(design.terms.labels, design.spans, strict=True):
            if (smooth := model.blueprint.smooths.get(label)) is None:
                continue
            count = len(smooth.curves)
            places = np.arange(span.start, span.stop) + model.spans[predictor].start
            columns = np.split(places, count)
            own = np.array([i for i, x in random.items() if x.smooth == label], dtype=np.intp)
            shared = isinstance(smooth, Smooth) and smooth.all_penalised
            blocks = [own] * count if shared else np.split(own, count)
            levels = smooth.curve_levels if isinstance(smooth, Smooth) else range(count)
            for i, (name, level) in enumerate(zip(smooth.curves, levels, strict=True)):
                members = tuple(blocks[i].tolist())
                yield Curve(prefix, name, smooth, level, predictor, columns[i], members)


def _aliases(curve: Curve) -> list[str]:
    smooth = curve.smooth
    names = [curve.name, smooth.call.label, ".".join(smooth.call.covariates)]
    if isinstance(smooth, Smooth):
        names += [smooth.stem, f"f.{smooth.stem}"]
        names += [smooth.penalties[0].name] if smooth.all_penalised else []
    return [name.replace(" ", "") for name in names]


def chosen_curves(curves: Sequence[Curve], which: Any) -> list[Curve]:
    """The curves that `which` picks: by name, term, covariate or the smooth's position from 0."""
    if not curves:
        raise ArgumentError("This needs a fitted model with a smooth, such as s(x) or bsp(x).")
    if which is None:
        return list(curves)
    labels = list(dict.fromkeys(c.smooth.call.label for c in curves))
    chosen = []
    for item in [which] if np.ndim(which) == 0 else which:
        numbered = isinstance(item, int | np.integer) and -len(labels) <= item < len(labels)
        word = (labels[item] if numbered else str(item)).replace(" ", "")
        found = [c for c in curves if word == c.name.replace(" ", "")]
        found = found or [c for c in curves if word in _aliases(c)]
        if not found:
            names = [curve.name for curve in curves]
            raise ArgumentError(
                f"The model has no smooth {item!r}.{suggestion(item, names)} Its curves are "
                f"{listing(names, 10)}."
            )
        chosen += found
    if not chosen:
        raise ArgumentError("which must name at least one smooth.")
    return list(dict.fromkeys(chosen))


def coefficients_of(model: Model, columns: IntArray, blocks: Sequence[int]) -> Combination:
    """The combination whose rows are these parameters, and then these blocks' effects."""
    count = len(columns) + sum(model.effects[i].size for i in blocks)
    fixed = np.zeros((count, len(model.covariance)))
    fixed[np.arange(len(columns)), columns] = 1.0
    random = {}
    first = len(columns)
    for i in blocks:
        levels, width = model.effects[i].shape
        rows = slice(first, first + levels * width)
        codes = np.full(count, -1)
        codes[rows] = np.repeat(np.arange(levels), width)
        values = np.zeros((count, width))
        values[rows] = np.tile(np.eye(width), (levels, 1))
        random[i] = RandomBlock(codes, values, levels, model.random_designs[i].structure)
        first = rows.stop
    return Combination(fixed, random)


def grid_of(smooth: Smooth, n: int) -> Array:
    """`n` points along each covariate's range in training, with the last changing fastest."""
    count = smooth.limits.shape[1]
    side = whole("n", n, 2, MAX_POINTS ** (1 / count) + 1e-6)
    axes = np.meshgrid(
        *(np.linspace(low, high, side) for low, high in smooth.limits.T), indexing="ij"
    )
    return np.column_stack([axis.ravel() for axis in axes])


def _add_constant(model: Model, curve: Curve, slopes: Array) -> None:
    """Add what else is constant along the curve: the intercept, and its level's main effect."""
    design = model.blueprint.designs[curve.predictor]
    call = curve.smooth.call
    terms = design.terms.terms
    if call.varying:
        if (call.varying,) in terms:
            slopes[:, design.spans[terms.index((call.varying,))]] = 1.0
        return
    slopes[:, : int(design.terms.intercept)] = 1.0
    for i, term in enumerate(terms):
        if call.by and term in [
            (call.by,),
            *((f"{f}({call.by})",) for f in ("factor", "as.factor", "C")),
        ]:
            variable = design.variables[term[0]]
            level = curve.smooth.levels[curve.level]
            if variable.coding is None:
                slopes[:, design.spans[i]] = float(level)
            else:
                table = (
                    np.eye(len(variable.levels))
                    if design.indicators[i][0]
                    else variable.coding.table().toarray()
                )
                slopes[:, design.spans[i]] = table[variable.levels.index(level)]


def _at_mean(smooth: Smooth, curve: Curve, n: int) -> tuple[Array, list[RandomBlock]]:
    """Another smooth's mean columns, at the curve's level of a shared `by`, or else the first."""
    means = smooth.means or [x.mean(axis=0) for x in smooth.basis(grid_of(smooth, 30))]
    fixed, random = (np.tile(x, (n, 1)) for x in means)
    level = curve.level if smooth.call.by == curve.smooth.call.by else 0
    return smooth.arranged(fixed, random, np.full(n, level) if smooth.levels else None, None)


def _combination(model: Model, curve: Curve, x: Array, constant: bool) -> Combination:
    own = curve.spline
    design = model.blueprint.designs[curve.predictor]
    by = np.full(len(x), curve.level) if own.levels else None
    columns = {own.call.label: own.columns(x, by, None)}
    slopes = np.zeros((len(x), len(model.covariance)))
    in_part = slopes[:, model.spans[curve.predictor]]
    if constant:
        _add_constant(model, curve, in_part)
        # The intercept is that of the other smooths' origin, which may be far from the data.
        for label, other in model.blueprint.smooths.items():
            if label in design.variables and not isinstance(other, Spline | RandomSmooth):
                centred = other.all_penalised and other.call.by != own.call.by
                if other is not own and not (centred or other.call.varying or own.call.varying):
                    columns[label] = _at_mean(other, curve, len(x))
    designs = model.blueprint.random_in(curve.predictor)
    random: dict[int, RandomBlock] = {}
    for label, (fixed, blocks) in columns.items():
        in_part[:, design.spans[design.terms.terms.index((label,))]] = fixed
        places = [i for i, block in designs.items() if block.smooth == label]
        random.update(zip(places, blocks, strict=True))
    return Combination(slopes, random)


def warn_if_aliased(model: Model, curve: Curve) -> None:
    """Warn if other terms hold some of a smooth's unpenalised part."""
    smooth = curve.spline
    design = model.blueprint.designs[curve.predictor]
    terms = design.terms.terms
    values = model.values[curve.predictor][design.spans[terms.index((smooth.call.label,))]]
    aliased = np.isnan(values).reshape(-1, max(1, smooth.widths[0]))
    if (smooth.call.varying,) in terms:  # its constant is that term's, which addConst adds
        aliased[:, -1] = False
    if aliased.any():
        names = listing(np.array(smooth.fixed_names)[aliased.ravel()])
        warn(
            f"Other terms of the model take the place of {names}, so the curve of "
            f"{smooth.call.label} lacks that part. Drop those terms: the fit stays the same."
        )


def curve_table(
    model: Model, curve: Curve, x: Array, constant: bool, level: float | None
) -> pd.DataFrame:
    """The covariates x, the curve there as ``fhat``, and any band as ``lo`` and ``hi``."""
    names = ["fhat"] if level is None else ["fhat", "lo", "hi"]
    values = np.empty((len(x), len(names)))
    width = sum(x.shape[1] for x in model.effects)
    for rows in row_slices(len(x), len(model.covariance) + width):
        combination = _combination(model, curve, x[rows], constant)
        band = () if level is None else model.solution.band_of(model, combination, level)
        values[rows] = np.column_stack([model.solution.estimate_of(model, combination), *band])
    return pd.DataFrame(np.hstack([x, values]), columns=[*curve.smooth.call.covariates, *names])
