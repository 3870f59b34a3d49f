"""Wald tests and intervals, and intervals from the profile likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import number
from cplm_py._errors import ArgumentError, BoundaryWarning, suggestion, warn
from cplm_py._types import Array
from cplm_py.engines.likelihood import consecutive
from cplm_py.families.base import Parameter
from cplm_py.fitting.model import Model
from cplm_py.report.by_part import by_part

#: Gives a parameter's interval for a normal quantile, such as 1.96.
Interval = Callable[[float], tuple[float, float]]


def with_parts(model: Model, rows: Any) -> Any:
    """A Series or a frame with a row for each of ``coef()``, that also gives each part by name."""
    if model.one_part:
        return rows
    names = {part.name: model.places(part.name).index for part in model.parts()}
    spans = consecutive(map(len, names.values()))
    pairs = zip(names.items(), spans, strict=True)
    return by_part(rows, {part: rows.iloc[span].set_axis(own) for (part, own), span in pairs})


def wald_table(model: Model, part: str | None = None, **covariance: Any) -> pd.DataFrame:
    """Each coefficient with its standard error and its t or z test, by ``vcov(**covariance)``."""
    table = coefficient_tests(model.coef(part), model.errors(part, **covariance), model.test_df)
    return table if part is not None else with_parts(model, table)


def coefficient_tests(estimate: pd.Series, error: Array, df: float) -> pd.DataFrame:
    """R's table of t tests, or of z tests if `df` is infinite."""
    statistic = estimate / error
    letter = "z" if math.isinf(df) else "t"
    tail = special.ndtr(-statistic.abs()) if math.isinf(df) else special.stdtr(df, -statistic.abs())
    return pd.DataFrame(
        {
            "Estimate": estimate,
            "Std. Error": error,
            f"{letter} value": statistic,
            f"Pr(>|{letter}|)": 2 * tail,
        }
    )


def interval_columns(level: float) -> list[str]:
    """R's headings for the ends of an interval, such as ``2.5 %``."""
    return [f"{100 * q:.6g} %" for q in ((1 - level) / 2, (1 + level) / 2)]


def select(parm: Any, names: list[str]) -> list[int]:
    """The positions among `names` of those that `parm` names, or numbers from 0."""
    if parm is None:
        return list(range(len(names)))
    places = []
    for item in [parm] if np.ndim(parm) == 0 else list(parm):
        if (
            isinstance(item, int | np.integer)
            and not isinstance(item, bool)
            and -len(names) <= item < len(names)
        ):
            places.append(int(item) % len(names))
        elif item in names:
            places.append(names.index(item))
        else:
            raise ArgumentError(f"There is no parameter {item!r}.{suggestion(item, names)}")
    return places


def confint(
    model: Model,
    parm: Any,
    level: float,
    others: Mapping[str, Interval] | None = None,
    profile: Callable[[int], Interval] | None = None,
    **covariance: Any,
) -> pd.DataFrame:
    """Intervals for the coefficients, Wald's unless `profile` gives them, and then for `others`."""
    level = number("level", level, 0, 1)
    z = float(special.ndtri((1 + level) / 2))
    table = wald_table(model, None, **covariance)
    # A covariate may itself be called p or phi.
    extra = {f"({name})" if name in table.index else name: f for name, f in (others or {}).items()}
    names = [*table.index, *extra]
    estimates = table.to_numpy()[:, :2]
    ends = []
    places = select(parm, names)
    for i in places:
        if i >= len(table):
            ends.append(extra[names[i]](z))
        else:
            centre, error = estimates[i]
            wald = profile is None or np.isnan(centre)
            ends.append(
                (centre - z * error, centre + z * error) if wald or not profile else profile(i)(z)
            )
    return pd.DataFrame(ends, [names[i] for i in places], interval_columns(level), dtype=float)


def profile_interval(
    name: str,
    drop: Callable[[float], float],
    centre: float,
    error: float,
    z: float,
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> tuple[float, float]:
    """Where the profile log-likelihood has fallen by z^2 / 2, on each side of its maximum.

    ``drop(x)`` is its fall at x, and `error` a rough standard error. If it has not fallen so far
    by a bound, that bound is the end, with a warning.
    """
    return profile_end(name, drop, centre, error, z, bounds[0], -1), profile_end(
        name, drop, centre, error, z, bounds[1], 1
    )


def profile_end(
    name: str,
    drop: Callable[[float], float],
    centre: float,
    error: float,
    z: float,
    bound: float,
    side: float,
) -> float:
    """One end of a `profile_interval`: the lower if `side` is -1, and the upper if it is 1."""
    from scipy.optimize import brentq

    known = {centre: -z}

    def excess(x: float) -> float:
        if x not in known:
            fall = drop(x)
            known[x] = math.sqrt(2 * max(fall, 0.0)) - z if math.isfinite(fall) else 1e3
        return known[x]

    inner = centre
    reach = 1.1 * z * error
    for _ in range(12):
        outer = bound if reach >= abs(bound - centre) else centre + side * reach
        if excess(outer) > 0:
            return float(brentq(excess, inner, outer, xtol=1e-6 * error))
        if outer == bound:
            break
        inner = outer
        reach = 2 * reach
    warn(
        f"The profile likelihood does not limit {name} from {'below' if side < 0 else 'above'}.",
        BoundaryWarning,
    )
    return bound


def log_error(model: Model, parameter: Parameter) -> float:
    """The standard error of a parameter's log; NaN if it was held or is on a bound."""
    i = model.spans[parameter.predictor].start
    variance = model.covariance[i, i]
    if not variance > 0:
        return math.nan
    return abs(parameter.log_slope(model.values[parameter.predictor][0])) * math.sqrt(variance)
