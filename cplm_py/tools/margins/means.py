"""Marginal means and trends over a reference grid, as R's emmeans, and plots of effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cplm_py._arguments import choice, number, public, whole
from cplm_py._errors import ArgumentError, FormulaError, collected_warnings, pointer, warn
from cplm_py.families.base import Quantity
from cplm_py.families.links import BINARY_LINKS, BinaryLink, PowerLink
from cplm_py.fitting.model import Model
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Name, Operation, names_in
from cplm_py.formula.values import Days, as_numbers
from cplm_py.inference.functionals import Summand, weighted_sums
from cplm_py.inference.mixed_prediction import conditioning
from cplm_py.inference.prediction import range_of
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.margins.contrasts import METHODS
from cplm_py.tools.margins.covariates import Covariates, columns_in, listed, quantity_named
from cplm_py.tools.margins.estimates import Estimates, checked
from cplm_py.tools.margins.grid import Axis, Grid
from cplm_py.tools.margins.shared import call_of, degrees_of_freedom, subject


class _Target(NamedTuple):
    """What is averaged over the grid."""

    quantity: Quantity
    subject: str
    link: PowerLink | BinaryLink | None = None  # if it is a linear predictor
    note: str = ""  # for when that link is inverted


class _Specs(NamedTuple):
    """``method ~ compared | by``."""

    compared: list[str]
    by: list[str]
    method: str | None


def _link(model: Model, predictor: str) -> PowerLink | BinaryLink | None:
    """A predictor's link. Under the identity, the log or the root of the response stands for it."""
    name = model.family.links[predictor]
    if name == "identity":
        response = parse(model.responses[0])
        match response:
            case Call("log" | "sqrt" as function, (Name(),)):
                return PowerLink.parse(function)
        return None
    if name in BINARY_LINKS:
        return PowerLink() if name == "log" else BinaryLink(name)
    link: PowerLink = vars(model.family.innermost)["link"]
    return link


def _target(model: Model, mode: Any, part: Any) -> _Target:
    if mode is not None and part is not None:
        raise ArgumentError("Give mode for a type of prediction, or part for a linear predictor.")
    known = model.quantities()
    has_zero_part = "zero" in known and model.conventions.prediction == "response"
    if part is None and (mode is not None or has_zero_part or len(model.responses) > 1):
        name, quantity = quantity_named(model, "mode", mode)
        return _Target(quantity, subject(model, name))
    chosen = model.mean_part if part is None else model.parts(part)[0]
    predictor = chosen.predictor
    quantity = Quantity.of_predictor(list(model.values).index(predictor), predictor)
    link = _link(model, predictor)
    if "response" in known and known["response"].parts == (predictor,):
        transformed = link is not None and model.family.links[predictor] == "identity"
        name = names_in(parse(model.responses[0]))[0] if transformed else model.responses[0]
        return _Target(quantity, name, link)
    note = 'This is not the expected response, which mode="response" gives.'
    return _Target(quantity, f"the {chosen.name} part", link, note if part is None else "")


def _specs(specs: Any, by: Any) -> _Specs:
    if not isinstance(specs, str) or "~" not in specs:
        names = listed("specs", specs)
        return _Specs([] if names == ["1"] else names, listed("by", by), None)
    tree = parse(specs)
    if not isinstance(tree, Operation) or tree.operator != "~":
        raise FormulaError(pointer("specs is a formula such as '~ a | b'.", specs, 0))
    *left, right = tree.operands
    method = choice("The left of specs", " ".join(names_in(left[0])), METHODS) if left else None
    if isinstance(right, Operation) and right.operator == "|":
        compared, groups = map(names_in, right.operands)
        return _Specs(compared, [*groups, *listed("by", by)], method)
    return _Specs(names_in(right), listed("by", by), method)


def _grid(model: Model, quantity: Quantity, data: Any, at: Any, offset: Any) -> Grid:
    needs = "a reference grid needs data=, from which to take the levels and the means"
    covariates = Covariates.of(conditioning(model, "~ 0"), quantity, data, needs)
    return Grid.of(covariates, at, offset)


def _resolved(grid: Grid, specs: _Specs) -> tuple[list[str], list[str]]:
    """The columns of the table, and those of them that make the groups."""
    compared, by = (
        list(dict.fromkeys(grid.covariates.predictor(x, grid.axes) for x in names))
        for names in (specs.compared, specs.by)
    )
    return [*(x for x in compared if x not in by), *by], by


def _cautions(grid: Grid, kept: Sequence[str], by: Sequence[str], var: str | None) -> list[str]:
    """R's caution, if what is compared interacts with a variable that the table leaves out."""
    covariates = grid.covariates
    chosen = {x for x in grid.given if len(grid.axes[x].values) == 1}
    for part in covariates.parts:
        for term in covariates.model.blueprint.specification.parts[part].terms:
            names = set(columns_in(covariates.model, term))
            involved = len(term) > 1 and names & set(kept) - set(by) and (not var or var in names)
            if involved and names - {*kept, *chosen, var}:
                return [
                    warn(
                        "Results may be misleading due to involvement in interactions: the model "
                        f"has {':'.join(term)}."
                    )
                ]
    return []


def _estimates(
    grid: Grid,
    specs: _Specs,
    weights: Any,
    var: str | None,
    level: Any,
    df: Any,
    notes: Sequence[str] = (),
    cautious: bool = True,
    **fields: Any,
) -> Any:
    """The means over the grid, or their slopes in `var`; with any contrasts that `specs` name."""
    covariates = grid.covariates
    model = covariates.model
    level = number("level", level, 0, 1)
    df = degrees_of_freedom(model, df)
    kept, by = _resolved(grid, specs)
    labels = grid.labels(kept)
    cells = grid.cells(kept)
    shares = grid.weights(kept, weights)
    columns = grid.columns()
    frame = grid.frame(columns)
    summands = [Summand(frame, cells, shares)]
    if var is not None:
        values = as_numbers(columns[var])
        steps = covariates.steps(var, values)
        with collected_warnings():  # a step may cross the end of a spline
            below, above = (
                replace(grid.frame({**columns, var: values + sign * steps}), offsets=frame.offsets)
                for sign in (-1, 1)
            )
        covariates.check_smooth(var, below, above)
        halves = shares / (2 * steps)
        summands = [Summand(above, cells, halves), Summand(below, cells, -halves)]
    notes = [*grid.held(kept), *notes, *(_cautions(grid, kept, by, var) if cautious else ())]
    if any(design.term for design in model.random_designs):
        notes.append("Random effects are zero.")
    result = Estimates(
        level=level,
        df=df,
        _grid=labels,
        _by=tuple(by),
        _functionals=weighted_sums(model, covariates.quantity, summands, len(labels)),
        _notes=tuple(filter(None, notes)),
        **fields,
    )
    checked(result)
    if specs.method is None:
        return result
    return {
        "emmeans" if var is None else "emtrends": result,
        "contrasts": result.contrast(specs.method),
    }


def _scale(target: _Target) -> str:
    return f", on the {target.link.name} scale" if target.link else ""


@public
def emmeans(
    fit: Fit,
    specs: Any,
    *,
    by: Any = None,
    type: str = "link",
    at: Mapping[str, Any] | None = None,
    weights: Any = "equal",
    mode: str | None = None,
    part: str | None = None,
    offset: float | None = None,
    data: Any = None,
    level: float = 0.95,
    df: float | None = None,
) -> Any:
    """Estimated marginal means: averages of the linear predictor over a reference grid.

    The grid has every level of each factor, and each other variable at its mean. A number with two
    values counts as a factor. Random effects are zero, and an offset is at its mean.

    Parameters
    ----------
    fit : Fit
    specs : str or list of str
        The variables of the table, as in ``"~ a * b"`` or ``"~ a | b"``. Contrasts are within
        each level of those after the bar.
    by : str or list of str, optional
        More variables after the bar.
    type : {"link", "response"}
        "response" inverts the link after averaging. Contrasts under a log or logit link are then
        ratios.
    at : dict, optional
        The values or levels of some variables.
    weights : {"equal", "proportional", "outer", "cells", "flat"} or list of float
        Of the combinations that are averaged over: alike, by their joint frequencies, by the
        product of their own, by each cell's, or alike over the cells that have data.
    mode : str, optional
        Average this type of prediction in place of a linear predictor. For `zeroinfl`, `hurdle`
        and `zcpglm` the default is "response", and a model of counts with a zero part also has
        "prob0". A model of two responses needs `mode` or `part`.
    part : str, optional
        Average the linear predictor of this part.
    offset : float, optional
        The offset. Zero gives rates for one unit of exposure.
    data : table or path, optional
        The rows that give the levels, means and frequencies. By default, the training rows.
    level : float
    df : float, optional
        For the t law. By default it is used only for Gaussian and gamma GLMs, as in R.

    Returns
    -------
    Estimates
        With a method of contrast on the left of `specs`, as in ``"pairwise ~ a"``, a dict of two,
        under "emmeans" and "contrasts".

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ factor(coins) + xage", cp.load_data("RandHIE"), family="poisson")
    >>> means = cp.emmeans(fit, "~ coins", type="response")
    >>> list(means.pairs().table["contrast"][:2])
    ['coins0 / coins25', 'coins0 / coins50']
    """
    call = call_of(emmeans, locals())
    model = model_of(fit, "emmeans")
    target = _target(model, mode, part)
    inverted = choice("type", type, ("link", "response")) == "response"
    return _estimates(
        _grid(model, target.quantity, data, at, offset),
        _specs(specs, by),
        weights,
        None,
        level,
        df,
        notes=[target.note] if inverted else [],
        _call=call,
        _link=target.link if inverted else None,
        _title=f"Marginal means of {target.subject}{'' if inverted else _scale(target)}",
    )


@public
def emtrends(
    fit: Fit,
    specs: Any,
    var: str,
    *,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    weights: Any = "equal",
    mode: str | None = None,
    part: str | None = None,
    offset: float | None = None,
    data: Any = None,
    level: float = 0.95,
    df: float | None = None,
) -> Any:
    """The slopes of `emmeans` in the column `var`, through whatever terms read it.

    The other arguments are those of `emmeans`. With ``mode="response"`` the slopes are those of
    the expected response, and not of the linear predictor.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ factor(coins) * xage", cp.load_data("RandHIE"), family="poisson")
    >>> list(cp.emtrends(fit, "~ coins", var="xage").table)
    ['coins', 'estimate', 'se', 'lwr', 'upr']
    """
    call = call_of(emtrends, locals())
    model = model_of(fit, "emtrends")
    target = _target(model, mode, part)
    grid = _grid(model, target.quantity, data, at, offset)
    name = grid.covariates.predictor(var)
    if name != var:
        raise ArgumentError(f"var must be a column, such as {name!r}, and not a function of one.")
    if not isinstance(grid.axes[name].values, np.ndarray):
        raise ArgumentError(f"{name} is a factor, so it has no slope. Use emmeans() and pairs().")
    title = f"Slopes of {target.subject} in {name}{_scale(target)}"
    return _estimates(grid, _specs(specs, by), weights, name, level, df, _call=call, _title=title)


@public
def plot_effects(
    fit: Fit,
    variable: str,
    *,
    by: Any = None,
    type: str | None = None,
    at: Mapping[str, Any] | None = None,
    offset: float | None = None,
    data: Any = None,
    points: int = 50,
    level: float = 0.95,
    ax: Any = None,
) -> Estimates:
    """Draw the expected response against one variable, with the others at typical values.

    Those are a number's mean and a factor's most common level. Random effects are zero.

    Parameters
    ----------
    fit : Fit
    variable : str
        A factor, or a number, which runs over its range in `points` steps.
    by : str or list of str, optional
        Draw a series for each level of these, or for each quartile of a number.
    type : str, optional
        Another type of prediction.
    at, offset, data, level
        As in `emmeans`.
    points : int
    ax : matplotlib axes, optional

    Returns
    -------
    Estimates
        What was drawn.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ female * ns(xage, 3)", cp.load_data("RandHIE"), family="poisson")
    >>> len(cp.plot_effects(fit, "xage", by="female").table)
    100
    """
    call = call_of(plot_effects, {**locals(), "ax": None})
    model = model_of(fit, "plot_effects")
    name, quantity = quantity_named(model, "type", type)
    points = whole("points", points, 2, 1000)
    grid = _grid(model, quantity, data, at, offset)
    specs = _Specs(listed("variable", [variable]), listed("by", by), None)
    kept = _resolved(grid, specs)[0]
    axes = dict(grid.axes)
    for column, axis in grid.axes.items():
        if column in grid.given:
            continue
        if column not in kept and axis.codes is not None:
            axes[column] = Axis(axis.values[[np.bincount(axis.codes).argmax()]])
        elif column in kept and axis.codes is None:
            seen = as_numbers(grid.covariates.column(column))
            along = np.linspace(seen.min(), seen.max(), points)
            values = along if column == kept[0] else np.quantile(seen, [0.25, 0.5, 0.75])
            values = np.unique(values)
            axes[column] = Axis(values.view(Days) if isinstance(axis.values, Days) else values)
    title = subject(model, name)
    result: Estimates = _estimates(
        replace(grid, axes=axes, given=grid.given | set(kept)),
        specs,
        "equal",
        None,
        level,
        None,
        cautious=False,  # nothing is averaged over
        _call=call,
        _range=range_of(quantity),
        _title=title[0].upper() + title[1:],
    )
    result.plot(ax)
    return result
