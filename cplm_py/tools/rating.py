"""A multiplicative model as a rating table: a base rate, and a relativity for every level."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from cplm_py._arguments import number, public
from cplm_py._errors import ArgumentError, DataError, warn
from cplm_py._types import Array
from cplm_py._wide import quadratic_forms
from cplm_py.families import jet
from cplm_py.families.base import Part, Rows
from cplm_py.families.jet import Jet
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model
from cplm_py.formula.design import INTERCEPT
from cplm_py.formula.frame import Frame
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call
from cplm_py.inference.axes import Axis, column_axis, columns_of, spanning_axis
from cplm_py.inference.design import reported_columns
from cplm_py.inference.rating_grid import (
    Cells,
    Grid,
    based,
    exposure_totals,
    factor_axis,
    factor_levels,
    labels_of,
    read_at,
)
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.scores import ScoreTable

#: The most values of a number: alone in a curve, and with others in a surface.
_MOST_VALUES = 100
_MOST_IN_SURFACE = 11
#: Cells whose errors are found at once, where a smooth's random coefficients enter them.
_BATCH = 128


def _curves(model: Model, part: str) -> dict[str, list[str]]:
    """By label, the variables inside each smooth, or the basis itself for such as ``ns(x, 3)``."""
    found = {}
    for label, variable in model.blueprint.designs[part].variables.items():
        node = parse(label)
        if label in model.blueprint.smooths:
            found[label] = list(model.blueprint.smooths[label].call.covariates)
        elif isinstance(node, Call) and not variable.levels:
            several = len(variable.names) > 1 and node.function != "cbind"
            if several or node.function in ("poly", "ns", "bs"):
                found[label] = [label]
    return found


def _value_axes(model: Model, part: str, at: Any) -> dict[str, Axis]:
    """An axis for each column under a curve, if its values are known."""
    most: dict[str, int] = {}
    for labels in _curves(model, part).values():
        names = {x: None for label in labels for x in columns_of(model, label)}
        limit = _MOST_VALUES if len(names) == 1 else _MOST_IN_SURFACE
        most |= {x: min(limit, most.get(x, limit)) for x in names}
    columns = model.blueprint.memory.columns
    at = read_at(at, [name for name in most if columns[name].kind == "numeric"])
    found = {name: column_axis(model, name, at, limit) for name, limit in most.items()}
    axes = {name: axis for name, axis in found.items() if axis is not None}
    # A file may have kept no column's range, but a smooth knows those of its own covariates.
    for label, covariates in _curves(model, part).items():
        if label in model.blueprint.smooths:
            limit = _MOST_VALUES if len(covariates) == 1 else _MOST_IN_SURFACE
            for x, (low, high) in zip(
                covariates, model.blueprint.smooths[label].limits.T, strict=True
            ):
                if not set(columns_of(model, x)) <= set(axes):
                    axes[x] = spanning_axis(low, (low + high) / 2, high, False, limit)
    return axes


def _grid(model: Model, part: str, at: Any) -> Grid:
    """Factors by level, curves over their variables' values, and other numbers per unit."""
    design = model.blueprint.designs[part]
    axes = _value_axes(model, part, at)
    valued = [name for name, axis in axes.items() if axis.kind == "value"]
    curved = set(axes)
    sources: dict[str, tuple[str, ...]] = {}
    for label in dict.fromkeys(
        x for term in design.terms.terms for x in labels_of(model, part, term)
    ):
        columns = columns_of(model, label)
        if label in factor_levels(model):
            name, axis = factor_axis(model, label, valued)
            axes.setdefault(name, axis)
            sources[label] = (name,)
        elif label in curved:
            sources[label] = (label,)
        elif columns and set(columns) <= curved:
            sources[label] = columns
        else:
            names = design.variables[label].names if label in design.variables else (label,)
            axes[label] = Axis("unit", ("", *(name.removeprefix(label) for name in names)))
            sources[label] = (label,)
    return Grid(model, axes, sources)


def _terms(grid: Grid, part: str) -> Iterator[tuple[str, Cells]]:
    """The base rate's one cell, then each term's. Terms in the same variables share a table."""
    model = grid.model
    terms = model.blueprint.designs[part].terms
    curves = _curves(model, part)
    shared: dict[frozenset[str], tuple[list[str], tuple[str, ...]]] = {}
    for term, label in zip(terms.terms, terms.labels, strict=True):
        names = grid.names(labels_of(model, part, term))
        if any(x in curves and grid.axes[x].kind == "unit" for x in names):
            warn(f"The table leaves out {label}, whose values were not saved. Give them with at=.")
        else:
            shared.setdefault(frozenset(names), ([], names))[0].append(label)
    yield INTERCEPT, Cells({})
    for labels, names in shared.values():
        label = " + ".join(labels)
        yield label, Cells.of(grid.axes, names, label)


def _given_exposure(fit: Fit, given: Any) -> Array | None:
    if given is None:
        return None
    frame = fit._model.frame("exposure=")
    found = ScoreTable.of(None, [fit]).numbers({"exposure": given}, None, None, "fail")[0]
    if (negative := found["exposure"] < 0).any():
        raise DataError(f"exposure is negative in {frame.where(negative)}.")
    return found["exposure"]


def _with_smooths(model: Model, part: str, frame: Frame, contrasts: Any) -> tuple[Array, Array]:
    """The contrasts of a part's predictor on a frame, with their variances."""
    centre = []
    variance = []
    parameters = np.concatenate(list(model.values.values()))
    for first in range(0, contrasts.shape[0], _BATCH):
        batch = contrasts[first : first + _BATCH]
        rows = np.union1d(batch.indices, [0])
        weights = batch[:, rows].toarray()
        fixed = np.zeros((len(rows), len(parameters)))
        x = frame.matrices[part].take(rows).to_array()
        fixed[:, model.spans[part]] = x
        blocks = {i: block.take(rows) for i, block in model.conditioned(frame).items()}
        combination = Combination(fixed, blocks)
        covariance = model.solution.covariance_of(model, combination)
        centre.append(weights @ combination.value(parameters, model.effects))
        variance.append(np.einsum("ij,ij->i", weights @ covariance, weights))
    return np.concatenate(centre), np.maximum(np.concatenate(variance), 0.0)


def _implied_base(model: Model, part: Part, row: Array, covariance: Array) -> tuple[float, float]:
    """The log of the base rate and its variance, where random effects stand in for the intercept.

    That rate is a new policy's expected count; in the second part, that over its expected cost.
    """
    rows = [
        row if name == part.predictor else np.eye(1, len(x))[0] for name, x in model.values.items()
    ]
    eta = [
        Jet.variable(np.array([x[x != 0] @ values[x != 0]]), i, 1)
        for i, (x, values) in enumerate(zip(rows, model.values.values(), strict=True))
    ]
    means = jet.log(model.family.mean(Rows(np.full((1, 2), np.nan)), eta))
    log_rate = means.map(lambda both: both[..., 0])
    if part.predictor != model.family.predictors[0].name:
        log_rate = log_rate - means.map(lambda both: both[..., 1])
    slopes = np.concatenate([x * log_rate.gradient.get(i, 0.0) for i, x in enumerate(rows)])
    used = slopes != 0
    return log_rate.value.item(), slopes[used] @ covariance[np.ix_(used, used)] @ slopes[used]


def _labelled(table: pd.DataFrame, cells: Cells) -> pd.DataFrame:
    """A term's table under its cells' names, without those in which a number is zero."""
    shown = np.ones(len(cells), dtype=bool)
    for name, codes in cells.codes.items():
        if cells.axes[name].kind == "unit":
            shown &= codes > 0
    blank = "per unit" if cells.axes else "base"
    return table.set_axis([label or blank for label in cells.labels])[shown]


@public
def relativities(
    fit: Fit,
    part: str | None = None,
    *,
    base: Any = None,
    exposure: Any = None,
    at: Any = None,
    level: float = 0.95,
    type: str | None = None,
    cluster: Any = None,
) -> pd.DataFrame:
    """The rating table of a model with a log link, whatever its contrasts.

    A row's mean is the base rate, times its level's relativity in each term, times the exponential
    of its offset. A number's relativity is raised to the power of its value. Splines,
    polynomials and smooths are rated over their variable's values, against a base near its mean.

    Parameters
    ----------
    fit : fitted model
    part : str, optional
        By default the mean's. A part with a logit link gives odds ratios.
    base : dict or "exposure", optional
        Some variables' base levels or values, or for each the one with most exposure. A factor's
        default is the baseline of its contrasts, or else its first level.
    exposure : str or array, optional
        By default a row's weight, times the exponential of its offset.
    at : dict, optional
        By column, the values at which to rate a curve. By default, all if there are at most 100,
        and otherwise a grid.
    level : float
        Of the Wald intervals, which are symmetric on the log scale.
    type, cluster
        As in ``vcov``. By default, the covariance that the model's ``confint`` uses.

    Returns
    -------
    DataFrame
        Indexed by term and level: ``relativity``, ``lwr``, ``upr``, ``exposure``, and ``base``,
        which is true where the relativity is 1 by definition.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ factor(coins) + xage", cp.load_data("RandHIE"))
    >>> cp.relativities(fit).loc["factor(coins)", "base"].tolist()
    [True, False, False, False, False]
    """
    model = model_of(fit, "relativities")
    chosen = model.mean_part if part is None else model.parts(part)[0]
    z = special.ndtri((1 + number("level", level, 0, 1)) / 2)
    if model.family.links[chosen.predictor] not in ("log", "logit"):
        raise ArgumentError(
            f"Relativities multiply, so they need a log or logit link, which the {chosen.name} "
            "part does not have."
        )
    name = chosen.predictor
    given = _given_exposure(fit, exposure)
    (grid,) = based([_grid(model, name, at)], model, base, given)
    terms = dict(_terms(grid, name))
    exposures = dict(
        zip(terms, exposure_totals([grid], model, [*terms.values()], given), strict=True)
    )
    smooths = [x for x in model.blueprint.designs[name].variables if x in model.blueprint.smooths]
    smoothed = set(grid.names(labels_of(model, name, tuple(smooths))))
    coefficients = fit.coef(chosen.name).to_numpy()
    estimated = ~np.isnan(coefficients)
    reported = reported_columns(model, chosen)
    beta = coefficients[estimated]
    known = reported[estimated]
    kind = type or model.conventions.interval_covariance
    joint = model.full_covariance(kind, cluster)
    places = model.places(chosen.name).to_numpy()[estimated]
    covariance = joint[np.ix_(places, places)]
    tables = {}
    claimed = set[frozenset[str]]()
    for label, cells in sorted(terms.items(), key=lambda item: len(item[1].axes)):
        frame = grid.frame([name], cells.codes, len(cells))
        contrasts = cells.contrasts(claimed) if cells.axes else sparse.eye_array(1, format="csr")
        rows = sparse.csr_array(contrasts @ frame.matrices[name].to_sparse())
        involved = abs(rows) > 1e-12
        x = rows[:, known]
        fixed = involved.sum(axis=1) == 0
        unknown = involved.sum(axis=1) > involved[:, known].sum(axis=1)
        centre = np.where(unknown, np.nan, ~fixed * (x @ beta))
        variance = np.where(fixed, 0.0, quadratic_forms(x, covariance))
        if smoothed and (label == INTERCEPT or smoothed & set(cells.axes)):
            fixed = np.diff(contrasts.indptr) == 0
            centre, variance = _with_smooths(model, name, frame, contrasts)
        if label == INTERCEPT and chosen.hides_intercept:
            centre[0], variance[0] = _implied_base(model, chosen, rows.toarray()[0], joint)
        margin = z * np.sqrt(variance)
        ends = np.exp([centre, centre - margin, centre + margin])
        columns = dict(zip(("relativity", "lwr", "upr"), ends, strict=True))
        table = pd.DataFrame(columns | {"exposure": exposures[label], "base": fixed})
        tables[label] = _labelled(table, cells)
    return pd.concat({label: tables[label] for label in terms}, names=["term", "level"])
