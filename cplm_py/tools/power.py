"""The profile likelihood of a Tweedie model's index p."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import number, public
from cplm_py._errors import ArgumentError, warn
from cplm_py._types import Array
from cplm_py.fitting.fixed import Regression
from cplm_py.fitting.updating import quietly
from cplm_py.models.tweedie.shared import TweedieFit
from cplm_py.report.charts import Chart, profile_chart
from cplm_py.tools.comparison import check_likelihood
from cplm_py.tools.scores import check_fit

MAX_POINTS = 500


def _unbounded(fit: TweedieFit, p: float | None) -> Any:
    """The fit again with p fixed, or free, whatever bounds and starting values it had."""
    changes: dict[str, Any] = {"p": p}
    changes |= {
        x: None for x in ("bound_p", "inits") if x in {*fit._call.options, *fit._call.objects}
    }
    if control := fit._call.options.get("control"):
        changes["control"] = {k: x for k, x in control.items() if k.replace(".", "_") != "bound_p"}
    return fit.update(**changes)


def _at(fit: TweedieFit, p: float) -> tuple[float, float]:
    """The highest log-likelihood at this p, and log phi there."""
    if p == fit.p:
        return fit.loglik, fit._values["disp"][0]
    # A zero part can have two maxima, and a warm start would follow only the estimate's.
    if isinstance(fit, Regression) and "zero" not in fit._values and _within(fit, p):
        found = fit._refit(fixed={"power": p})
        return found.maximum.value, found.values["disp"][0]
    with quietly():
        refit = _unbounded(fit, p)
    if not refit.converged:
        warn(f"The refit at p = {p:g} did not converge, so the profile may be too low there.")
    return refit.loglik, refit._values["disp"][0]


def _within(fit: TweedieFit, p: float) -> bool:
    low, high = fit._tweedie.bound_p
    return low <= p <= high


def _default_grid(fit: TweedieFit, reach: float) -> Array:
    """Points out to where the log-likelihood, if it is quadratic, has fallen by `reach`."""
    low, high = fit._tweedie.bound_p
    step = min(0.01, (high - low) / 2) * (1 if fit.p < (low + high) / 2 else -1)
    fall = fit.loglik - _at(fit, fit.p + step)[0]
    width = abs(step) * math.sqrt(reach / fall) if fall > 0 else high - low
    sides = (
        np.linspace(fit.p, end, 9) for end in np.clip([fit.p - width, fit.p + width], low, high)
    )
    return np.unique(np.concatenate(list(sides)))


@public
def profile_p(fit: Any, p: Any = None, *, level: float = 0.95) -> Chart:
    """The log-likelihood at each index p, with every other parameter estimated again.

    Parameters
    ----------
    fit : fitted Tweedie model
        If its p was fixed, p is first estimated.
    p : array, optional
        Values between 1 and 2. By default, up to 17 round the estimate.
    level : float
        Of the interval whose limit the chart marks.

    Returns
    -------
    Chart
        A frame of ``logLik`` and, unless it has a formula, ``phi``, indexed by p.
        Its ``plot(ax=)`` draws the profile.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))
    >>> float(cp.profile_p(fit, [1.6, 1.75, 1.9])["logLik"].idxmax())
    1.75
    """
    if not isinstance(check_fit(fit, "profile_p"), TweedieFit):
        raise ArgumentError(f"profile_p() needs a Tweedie model, not a {type(fit).__name__}.")
    check_likelihood(fit, "profile_p")
    fit._rows("profile_p()")
    limit = float(special.chdtri(1, 1 - number("level", level, 0, 1))) / 2
    if p is not None and not 0 < np.size(p) <= MAX_POINTS:
        raise ArgumentError(f"p must have from 1 to {MAX_POINTS} values, not {np.size(p):,}.")
    given = (
        None if p is None else np.unique([number("Each p", x, 1, 2) for x in np.ravel(p).tolist()])
    )
    if fit._call.options.get("p") is not None:
        fit = _unbounded(fit, None)
    grid = _default_grid(fit, max(3 * limit, 2.0)) if given is None else given
    loglik, log_phi = np.array([_at(fit, x) for x in grid.tolist()]).T
    table = pd.DataFrame({"logLik": loglik}, pd.Index(grid, name="p"))
    if "disp" not in fit._blueprint.designs:
        table["phi"] = np.exp(log_phi)
    return profile_chart(table, fit.p, fit.loglik - limit, level)
