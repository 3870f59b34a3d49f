"""A multiplicative model as a rating table: a base rate, and a relativity for every level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice, number, public
from cplm_py._errors import ArgumentError, DataError, warn
from cplm_py._levels import label_of
from cplm_py._types import Array, IntArray
from cplm_py.engines.blocks import Block
from cplm_py.families.base import Part, Rows
from cplm_py.families.jet import Jet
from cplm_py.fitting.model import Model
from cplm_py.formula.design import INTERCEPT, Design
from cplm_py.formula.terms import Term
from cplm_py.formula.values import Columns, Factor, Value, match_levels
from cplm_py.inference.design import reported_columns
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.scores import ScoreTable

#: An interaction of m variables is split into 2**m pieces.
MAX_ORDER = 6


class _Grid:
    """A design's rows for chosen cells, measured from the base levels.

    A number is treated as a factor too: its base is zero, and its level j is one in column j.
    """

    def __init__(self, design: Design, bases: Mapping[str, int]) -> None:
        self.design = design
        self.bases = bases

    def levels(self, label: str) -> tuple[str, ...]:
        variable = self.design.variables[label]
        return variable.levels or tuple(name.removeprefix(label) for name in variable.names)

    def rows(self, codes: Mapping[str, IntArray], n: int) -> Array:
        """The design with some variables at these codes, and the others at their bases."""
        values: dict[str, Value] = {}
        for label, variable in self.design.variables.items():
            at = codes.get(label, np.full(n, self.bases.get(label, -1)))
            units = (at[:, None] == np.arange(len(variable.names))).astype(float)
            values[label] = Factor(at, variable.levels) if variable.levels else Columns(units, ())
        return self.design.matrix(values, n).to_array()

    def effects(self, term: Term, claimed: set[frozenset[str]]) -> tuple[list[str], Array]:
        """A term's cells, with the rows of what it adds to the earlier terms (Möbius inversion)."""
        sizes = [len(self.levels(label)) for label in term]
        n = math.prod(sizes)
        codes = dict(zip(term, np.unravel_index(np.arange(n), sizes), strict=True))
        numeric = {label for label in term if label not in self.bases}
        own = [s for s in _subsets(term) if s and s >= numeric and s not in claimed]
        claimed.update(own)
        x = np.zeros((n, len(self.design.names)))
        for inner in _subsets(term):
            if sign := sum((-1) ** len(outer - inner) for outer in own if inner <= outer):
                x += sign * self.rows({label: codes[label] for label in inner}, n)
        cells = itertools.product(*map(self.levels, term))
        return [":".join(filter(None, cell)) or "per unit" for cell in cells], x


def _subsets(term: Term) -> Iterator[frozenset[str]]:
    for size in range(len(term) + 1):
        yield from map(frozenset, itertools.combinations(term, size))


def _exposures(fit: Fit, design: Design, given: Any) -> dict[Term, Array]:
    """The exposure in each cell of each set of factors that the table shows."""
    model = fit._model
    factors = [label for label, variable in design.variables.items() if variable.levels]
    terms = [tuple(x for x in term if x in factors) for term in design.terms.terms]
    sizes = {x: design.sizes(x) for x in [(), *terms, *((label,) for label in factors)]}
    if model.training is None and given is None:
        return {term: np.full(math.prod(shape), np.nan) for term, shape in sizes.items()}
    first = model.mean_name
    logged = model.family.links[first] == "log"

    def totals(block: Block, amounts: Any = None) -> dict[Term, Array]:
        if amounts is None:
            amounts = (
                block.frequencies
                * block.rows.prior
                * np.exp(block.offsets.get(first, 0.0) * logged)
            )
        found: dict[Term, Any] = {}
        for term, shape in sizes.items():
            codes = [block.factors[label] for label in term]
            cells = np.ravel_multi_index(codes, shape) if term else np.zeros(len(block), np.intp)
            found[term] = np.bincount(cells, amounts, math.prod(shape))
        return found

    if given is None:
        return model.rows("exposure=").source.total(totals)
    model.frame("exposure=")
    amounts = ScoreTable.of(None, [fit]).numbers({"exposure": given}, None, None, "fail")[0][
        "exposure"
    ]
    if (negative := amounts < 0).any():
        raise DataError(f"exposure is negative in {model.frame('exposure=').where(negative)}.")
    return totals(model.rows("exposure=").block, amounts)


def _base_levels(design: Design, given: Any, exposures: Mapping[Term, Array]) -> dict[str, int]:
    """Each factor's base level, by position."""
    bases = {label: x.coding.base for label, x in design.variables.items() if x.coding}
    if isinstance(given, Mapping):
        for label, level in given.items():
            levels = design.variables[choice("A key of base", label, bases)].levels
            (bases[label],) = match_levels([label_of(level)], levels)
            if bases[label] < 0:
                choice(f"The base level of {label}", label_of(level), levels)
    elif given is not None:
        choice("base, if it is not a dict of levels,", given, ("exposure",))
        if np.isnan(exposures[()]).any():
            raise DataError('base="exposure" needs the training rows, which this model lacks.')
        bases = {label: int(exposures[label,].argmax()) for label in bases}
    return bases


def _lines(model: Model, grid: _Grid, exposures: Mapping[Term, Array]) -> Iterator[tuple[Any, ...]]:
    """For the base rate and then each term: its name, cells, rows of the design, and exposures."""
    design = grid.design
    claimed = set[frozenset[str]]()
    yield INTERCEPT, ["base"], grid.rows({}, 1), exposures[()]
    for term, label in zip(design.terms.terms, design.terms.labels, strict=True):
        if label in model.blueprint.smooths:
            warn(f"The table leaves out the smooth {label}, which getF() gives.")
            continue
        if len(term) > MAX_ORDER:
            raise ArgumentError(
                f"{label} has more than the {MAX_ORDER} variables a table can show."
            )
        shape = [len(grid.levels(x)) for x in term]
        spread = [size if x in grid.bases else 1 for x, size in zip(term, shape, strict=True)]
        amounts = exposures[tuple(x for x in term if x in grid.bases)].reshape(spread)
        yield label, *grid.effects(term, claimed), np.broadcast_to(amounts, shape).ravel()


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
    unknown = Rows(np.full((1, 2), np.nan))
    forecasts = model.quantities()
    log_rate = forecasts["count"].scaled(unknown, eta)
    if part.predictor != model.family.predictors[0].name:
        log_rate = log_rate - forecasts["cost"].scaled(unknown, eta)
    slopes = np.concatenate([x * log_rate.gradient.get(i, 0.0) for i, x in enumerate(rows)])
    used = slopes != 0
    return log_rate.value.item(), slopes[used] @ covariance[np.ix_(used, used)] @ slopes[used]


@public
def relativities(
    fit: Fit,
    part: str | None = None,
    *,
    base: Any = None,
    exposure: Any = None,
    level: float = 0.95,
    type: str | None = None,
    cluster: Any = None,
) -> pd.DataFrame:
    """The rating table of a model with a log link, whatever its contrasts.

    A row's mean is the base rate, times its level's relativity in each term, times the exponential
    of its offset. A number's relativity is raised to the power of its value.

    Parameters
    ----------
    fit : fitted model
    part : str, optional
        By default the mean's. A part with a logit link gives odds ratios.
    base : dict or "exposure", optional
        Some factors' base levels, or for each its level with most exposure. By default, the
        baseline of its contrasts, or else its first level.
    exposure : str or array, optional
        By default a row's weight, times the exponential of its offset.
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
    design = model.blueprint.designs[chosen.predictor]
    exposures = _exposures(fit, design, exposure)
    grid = _Grid(design, _base_levels(design, base, exposures))
    coefficients = fit.coef(chosen.name).to_numpy()
    estimated = ~np.isnan(coefficients)
    reported = reported_columns(model, chosen)
    beta = coefficients[estimated]
    known = reported[estimated]
    kind = type or model.conventions.interval_covariance
    covariance = fit.vcov(chosen.name, type=kind, cluster=cluster).to_numpy()
    covariance = covariance[np.ix_(estimated, estimated)]
    tables = {}
    for label, cells, rows, amounts in _lines(model, grid, exposures):
        involved = np.abs(rows) > 1e-12
        x = rows[:, known]
        fixed = ~involved.any(axis=1)
        centre = np.where(np.delete(involved, known, 1).any(axis=1), np.nan, ~fixed * (x @ beta))
        variance = np.where(fixed, 0.0, np.einsum("ij,ij->i", x @ covariance, x))
        if label == INTERCEPT and chosen.hides_intercept:
            joint = model.full_covariance(kind, cluster)
            centre[0], variance[0] = _implied_base(model, chosen, rows[0], joint)
        margin = z * np.sqrt(variance)
        ends = np.exp([centre, centre - margin, centre + margin])
        columns = dict(zip(("relativity", "lwr", "upr"), ends, strict=True))
        tables[label] = pd.DataFrame(columns | {"exposure": amounts, "base": fixed}, cells)
    return pd.concat(tables, names=["term", "level"])
