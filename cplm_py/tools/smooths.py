"""The fitted curves and surfaces of a model's smooths, with pointwise bands."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, number, public, whole
from cplm_py._errors import ArgumentError, listing, suggestion, warn
from cplm_py._matrix import RandomBlock, row_slices
from cplm_py._types import Array
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model
from cplm_py.formula.blueprint import smooth_covariates
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.selection import Selection, check_finite
from cplm_py.formula.smooth_terms import Smooth
from cplm_py.formula.table import as_table
from cplm_py.results.fit import Fit, model_of

MAX_POINTS = 1_000_000


@dataclass(frozen=True, eq=False)
class Curve:
    """One smooth, at one level of its `by`."""

    name: str
    smooth: Smooth
    level: int
    part: str  # its predictor


def _all_curves(model: Model) -> Iterator[Curve]:
    for part, designs in model.blueprint.random.items():
        prefix = "" if part == model.mean_name else f"{part}_"
        for label in dict.fromkeys(design.smooth for design in designs if design.smooth):
            smooth = model.blueprint.smooths[label]
            for i, name in enumerate(smooth.curves):
                yield Curve(f"{prefix}f.{name}", smooth, i, part)


def chosen_curves(fit: Any, which: Any) -> list[Curve]:
    """The curves that `which` picks: by name, term, covariate or the smooth's position from 0."""
    curves = list(_all_curves(fit._model)) if isinstance(fit, Fit) else []
    if not curves:
        raise ArgumentError("This needs a fitted model with a smooth, such as tp(x) or bsp(x).")
    if which is None:
        return curves
    labels = list(dict.fromkeys(c.smooth.call.label for c in curves))
    chosen = []
    for item in [which] if np.ndim(which) == 0 else which:
        numbered = isinstance(item, int | np.integer) and -len(labels) <= item < len(labels)
        word = (labels[item] if numbered else str(item)).replace(" ", "")
        found = [c for c in curves if word in (x.replace(" ", "") for x in _aliases(c))]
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


def _aliases(curve: Curve) -> list[str]:
    smooth = curve.smooth
    return [
        curve.name,
        smooth.call.label,
        f"f.{smooth.stem}",
        smooth.stem,
        smooth.penalties[0].name if smooth.all_penalised else curve.name,
    ]


def _grid(smooth: Smooth, n: int) -> Array:
    count = smooth.limits.shape[1]
    side = whole("n", n, 2, MAX_POINTS ** (1 / count) + 1e-6)
    axes = np.meshgrid(
        *(np.linspace(low, high, side) for low, high in smooth.limits.T), indexing="ij"
    )
    return np.column_stack([axis.ravel() for axis in axes])


def _add_constant(model: Model, curve: Curve, slopes: Array) -> None:
    """Add what else is constant along the curve: the intercept, and its level's main effect."""
    design = model.blueprint.designs[curve.part]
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
    means = smooth.means or [x.mean(axis=0) for x in smooth.basis(_grid(smooth, 30))]
    fixed, random = (np.tile(x, (n, 1)) for x in means)
    level = curve.level if smooth.call.by == curve.smooth.call.by else 0
    return smooth.arranged(fixed, random, np.full(n, level) if smooth.levels else None, None)


def _combination(model: Model, curve: Curve, x: Array, constant: bool) -> Combination:
    own = curve.smooth
    design = model.blueprint.designs[curve.part]
    by = np.full(len(x), curve.level) if own.levels else None
    columns = {own.call.label: own.columns(x, by, None)}
    every = np.zeros((len(x), len(model.covariance)))
    slopes = every[:, model.spans[curve.part]]
    if constant:
        _add_constant(model, curve, slopes)
        # The intercept is that of the other smooths' origin, which may be far from the data.
        for label in filter(design.variables.__contains__, model.blueprint.smooths):
            other = model.blueprint.smooths[label]
            centred = other.all_penalised and other.call.by != own.call.by
            if other is not own and not (centred or other.call.varying or own.call.varying):
                columns[label] = _at_mean(other, curve, len(x))
    random: dict[int, RandomBlock] = {}
    for label, (fixed, blocks) in columns.items():
        slopes[:, design.spans[design.terms.terms.index((label,))]] = fixed
        places = [
            i for i, block in model.blueprint.random_in(curve.part).items() if block.smooth == label
        ]
        random.update(zip(places, blocks, strict=True))
    return Combination(every, random)


def _warn_if_aliased(model: Model, smooth: Smooth, part: str) -> None:
    design = model.blueprint.designs[part]
    terms = design.terms.terms
    values = model.values[part][design.spans[terms.index((smooth.call.label,))]]
    aliased = np.isnan(values).reshape(-1, max(1, smooth.widths[0]))
    if (smooth.call.varying,) in terms:  # its constant is that term's, which addConst adds
        aliased[:, -1] = False
    if aliased.any():
        names = listing(np.array(smooth.fixed_names)[aliased.ravel()])
        warn(
            f"Other terms of the model take the place of {names}, so the curve of "
            f"{smooth.call.label} lacks that part. Drop those terms: the fit stays the same."
        )


def _table(
    model: Model, curve: Curve, x: Array, constant: bool, level: float | None
) -> pd.DataFrame:
    names = ["fhat"] if level is None else ["fhat", "lo", "hi"]
    values = np.empty((len(x), len(names)))
    width = sum(other.widths[1] * len(other.curves) for other in model.blueprint.smooths.values())
    for rows in row_slices(len(x), len(model.covariance) + width):
        combination = _combination(model, curve, x[rows], constant)
        band = () if level is None else model.solution.band_of(model, combination, level)
        values[rows] = np.column_stack([model.solution.estimate_of(model, combination), *band])
    return pd.DataFrame(np.hstack([x, values]), columns=[*curve.smooth.call.covariates, *names])


@public
def getF(
    fit: Any,
    which: Any = None,
    n: int = 100,
    newdata: Any = None,
    interval: str | bool = "RW",
    addConst: bool = True,
    level: float = 0.9,
) -> dict[str, pd.DataFrame]:
    """The fitted smooths on the scale of the linear predictor.

    Parameters
    ----------
    fit : fitted model
    which : str, int or list, optional
        Curves by name (``"f.x"``), term, covariate, or position from 0. By default, all.
    n : int
        Grid points along each covariate, over its range in training.
    newdata : table, optional
        The covariates' values, in place of a grid.
    interval : {"RW", "none"}
        Pointwise bands from the joint covariance of the fixed and random coefficients (Ruppert,
        Wand and Carroll, 2003), or none. A Bayesian fit's bands come from its draws.
    addConst : bool
        Add the intercept, the other smooths' means and, with ``by=``, the level's main effect. With
        ``varying=v`` the curve is the coefficient of v, and its constant is v's own term.
    level : float

    Returns
    -------
    dict of DataFrame
        For each curve: its covariates, ``fhat``, ``lo`` and ``hi``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglmm("IncPaid ~ tp(DevelopmentLag)", cp.load_data("clrd"), phi="pearson")
    >>> list(cp.getF(fit)["f.DevelopmentLag"])
    ['DevelopmentLag', 'fhat', 'lo', 'hi']
    """
    curves = chosen_curves(fit, which)
    model = model_of(fit, "getF")
    constant = flag("addConst", addConst)
    spelt = {True: "RW", False: "none", None: "none", "NONE": "none"}
    word = spelt.get(interval, interval) if isinstance(interval, str | bool | None) else interval
    kinds = ("RW", "none", *(["MCMC"] if model.solution.samples else []))
    level = number("level", level, 0, 1)
    band = None if choice("interval", word, kinds) == "none" else level
    for smooth, part in dict.fromkeys((curve.smooth, curve.part) for curve in curves):
        _warn_if_aliased(model, smooth, part)
    if newdata is None:
        return {c.name: _table(model, c, _grid(c.smooth, n), constant, band) for c in curves}
    table = as_table(newdata, model.blueprint.memory.labels)
    found = {}
    for curve in curves:
        call = curve.smooth.call
        evaluator = Evaluator(table, model.blueprint.memory.copy(), replay=True)
        chosen = Selection.of(evaluator, call.covariates, {}, training=False)
        for label, value in chosen.values.items():
            check_finite(value, label, chosen.index)
        complete = _table(model, curve, smooth_covariates(call, chosen.values), constant, band)
        positions = np.arange(len(table))
        found[curve.name] = (
            complete.set_axis(positions[chosen.rows]).reindex(positions).set_axis(table.index)
        )
    return found
