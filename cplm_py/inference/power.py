"""The profile likelihood of a Tweedie model's index p."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import at_most, number
from cplm_py._errors import ArgumentError, warn
from cplm_py._types import Array
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.model import Model
from cplm_py.fitting.updating import quietly, updated_model
from cplm_py.inference.anova import check_likelihood
from cplm_py.report.charts import Chart, profile_chart

MAX_POINTS = 500


def _unbounded(model: Model, p: float | None) -> Model:
    """The model again with p fixed, or free, whatever bounds and starting values it had."""
    changes: dict[str, Any] = {"p": p}
    changes |= {
        x: None for x in ("bound_p", "inits") if x in {*model.call.options, *model.call.objects}
    }
    if control := model.call.options.get("control"):
        changes["control"] = {k: x for k, x in control.items() if k.replace(".", "_") != "bound_p"}
    return updated_model(model, **changes)


def _at(model: Model, p: float) -> tuple[float, float]:
    """The highest log-likelihood at this p, and log phi there."""
    if p == model.number("p"):
        return model.loglik, model.values["disp"][0]
    # A zero part can have two maxima, and a warm start would follow only the estimate's.
    if (
        isinstance(model.solution, FixedSolution)
        and "zero" not in model.values
        and _within(model, p)
    ):
        found = model.solution.refit(model, fixed={"power": p})
        return found.value, found.values["disp"][0]
    with quietly():
        refit = _unbounded(model, p)
    if not refit.converged:
        warn(f"The refit at p = {p:g} did not converge, so the profile may be too low there.")
    return refit.loglik, refit.values["disp"][0]


def _bounds(model: Model) -> tuple[float, float]:
    power = next(p for p in model.family.predictors if p.name == "power")
    return power.lower, power.upper


def _within(model: Model, p: float) -> bool:
    low, high = _bounds(model)
    return low <= p <= high


def _default_grid(model: Model, reach: float) -> Array:
    """Points out to where the log-likelihood, if it is quadratic, has fallen by `reach`."""
    low, high = _bounds(model)
    step = min(0.01, (high - low) / 2) * (1 if model.number("p") < (low + high) / 2 else -1)
    fall = model.loglik - _at(model, model.number("p") + step)[0]
    width = abs(step) * math.sqrt(reach / fall) if fall > 0 else high - low
    sides = (
        np.linspace(model.number("p"), end, 9)
        for end in np.clip([model.number("p") - width, model.number("p") + width], low, high)
    )
    return np.unique(np.concatenate(list(sides)))


def power_profile(model: Model, p: Any = None, level: float = 0.95) -> Chart:
    """`profile_p`."""
    if "p" not in model.parameters:
        fitter = model.conventions.fitter
        raise ArgumentError(f"profile_p() needs a Tweedie model, not a fit of {fitter}().")
    check_likelihood(model, "profile_p")
    model.rows("profile_p()")
    limit = float(special.chdtri(1, 1 - number("level", level, 0, 1))) / 2
    if p is not None and not len(at_most("p", p, MAX_POINTS)):
        raise ArgumentError(f"p must have from 1 to {MAX_POINTS} values, not 0.")
    given = (
        None if p is None else np.unique([number("Each p", x, 1, 2) for x in np.ravel(p).tolist()])
    )
    if model.call.options.get("p") is not None:
        model = _unbounded(model, None)
    grid = _default_grid(model, max(3 * limit, 2.0)) if given is None else given
    loglik, log_phi = np.array([_at(model, x) for x in grid.tolist()]).T
    table = pd.DataFrame({"logLik": loglik}, pd.Index(grid, name="p"))
    if "disp" not in model.blueprint.designs:
        table["phi"] = np.exp(log_phi)
    return profile_chart(table, model.number("p"), model.loglik - limit, level)
