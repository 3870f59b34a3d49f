"""Claims reserves by a generalised linear model (England and Verrall, 2002)."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, generator, number, public, whole
from cplm_py._errors import ArgumentError, warn
from cplm_py._types import Seed
from cplm_py.fitting.call import Call, is_plain, name_in_scope
from cplm_py.models.reserving.projection import (
    calendar_notes,
    fit_increments,
    formula_errors,
    projection_of,
)
from cplm_py.models.reserving.reading import wide_table
from cplm_py.models.reserving.result import GLMReserve
from cplm_py.models.reserving.simulation import bootstrap_draws, posterior_draws
from cplm_py.models.reserving.triangle import triangle_notes, trimmed
from cplm_py.results.fit import model_of

METHODS = ("formula", "bootstrap", "bayes")
MOST_DRAWS = 100_000
_NSIM = 1_000


def _read_power(var_power: Any, method: str, notes: list[str]) -> float | None:
    if var_power is None:
        return None
    power = number("var_power", var_power)
    if power != 0 and not 1 <= power <= 2:
        raise ArgumentError(f"var_power must be 0, from 1 to 2, or None, not {var_power!r}.")
    if method != "bayes" or 1 < power < 2:
        return power
    reason = f"At var_power={power:g}, bcplm() has no posterior"
    if power != 1:
        raise ArgumentError(f"{reason}. Give a power between 1 and 2, or None to estimate it.")
    notes.append(warn(f"{reason}, so the power is estimated. Give var_power=None to say so."))
    return None


def _call(triangle: Any, given: dict[str, Any]) -> Call:
    defaults = {"var_power": 1, "cum": True, "mse_method": "formula"}
    plain = {name: x.item() if isinstance(x, np.generic) else x for name, x in given.items()}
    options = {name: x for name, x in plain.items() if is_plain(x) and x != defaults.get(name)}
    objects = {
        name: name_in_scope(x, f"<{type(x).__name__}>")
        for name, x in plain.items()
        if not is_plain(x)
    }
    path = isinstance(triangle, str | os.PathLike)
    name = name_in_scope(triangle, f'"{os.path.basename(triangle)}"' if path else "triangle")
    return Call("glmReserve", {}, name, options, objects, "triangle")


@public
def glmReserve(
    triangle: Any,
    var_power: float | None = 1,
    *,
    cum: bool = True,
    mse_method: str = "formula",
    nsim: int | None = None,
    seed: Seed = None,
    origin: str | None = None,
    dev: str | None = None,
    value: str | None = None,
    bound_p: Sequence[float] | None = None,
    n_iter: int | None = None,
    control: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> GLMReserve:
    """Estimate claims reserves and their prediction errors, as ``glmReserve`` of R's ChainLadder.

    The increments have a log link, a factor for the origin and one for the lag.

    Parameters
    ----------
    triangle : table, array, path or chainladder Triangle
        Wide, with a row for each origin and nothing in the future cells; or long, with `origin`,
        `dev` and `value`.
    var_power : float or None
        The variance is phi times this power of the mean. 1 gives the chain ladder's reserves, 2 is
        the gamma, 0 the normal, and between 1 and 2 the compound Poisson. None estimates it.
    cum : bool
        Whether the amounts are cumulative. A chainladder Triangle says so itself.
    mse_method : {"formula", "bootstrap", "bayes"}
        The delta method; a parametric bootstrap, which estimates a free power again in each
        sample; or the posterior of `bcplm`. Each includes the process error.
    nsim : int, optional
        The draws of the last two; by default 1,000.
    seed : int or Generator, optional
    origin, dev, value : str, optional
        A long table's columns. For a wide one, `origin` alone names the column of labels.
    bound_p : pair of float, optional
        The range of an estimated power. By default (1.01, 1.99), or (1.1, 1.95) for a posterior.
    n_iter : int, optional
        The iterations of each of a posterior's three chains, of which 500 are burn-in. By default
        1,500, or as many as `nsim` needs.
    control : dict, optional
        That of `glm`, `cpglm` or `bcplm`, whichever fits the increments.
    progress : bool, optional
        Show a bar. By default a bootstrap's appears after two seconds.

    Returns
    -------
    GLMReserve

    Examples
    --------
    >>> import cplm_py as cp
    >>> paid = [[100, 160, 175, 180], [110, 170, 190], [125, 200], [130]]
    >>> cp.glmReserve(paid).table["IBNR"].round(1).tolist()
    [5.4, 27.5, 104.0, 136.9]
    """
    notes: list[str] = []
    method = choice("mse_method", mse_method, METHODS)
    power = _read_power(var_power, method, notes)
    if method == "formula" and (nsim is not None or seed is not None):
        raise ArgumentError('nsim and seed go with mse_method="bootstrap" or "bayes".')
    if n_iter is not None and method != "bayes":
        raise ArgumentError('n_iter goes with mse_method="bayes".')
    if bound_p is not None and power is not None:
        raise ArgumentError("bound_p goes with var_power=None.")
    passed = {"bound_p": bound_p, "n_iter": n_iter, "control": control}
    passed = {name: x for name, x in passed.items() if x is not None}
    count = whole("nsim", _NSIM if nsim is None else nsim, 2, MOST_DRAWS)
    rng = generator(seed)
    if progress is not None:
        flag("progress", progress)
    amounts = trimmed(*wide_table(triangle, origin, dev, value, flag("cum", cum), notes), notes)
    notes += triangle_notes(amounts, power)

    draws = None
    powers = None
    if method == "bayes":
        fit, projection, draws, powers = posterior_draws(
            amounts, power, count, rng, progress, passed
        )
        notes += model_of(fit).notes
    else:
        fit = fit_increments(amounts, power, passed, notes)
        projection = projection_of(model_of(fit), amounts, power)
    notes += calendar_notes(amounts, projection)
    if method == "bootstrap":
        model = model_of(fit)
        draws, powers = bootstrap_draws(model, amounts, projection, count, rng, progress, notes)
    if draws is None:
        errors = formula_errors(model_of(fit), amounts, projection)
    else:
        errors = np.column_stack([draws, draws.sum(axis=1)]).std(axis=0, ddof=1)
    given = {"var_power": var_power, "cum": cum, "mse_method": method, "nsim": nsim, "seed": seed}
    return GLMReserve(
        _call=_call(triangle, given | {"origin": origin, "dev": dev, "value": value} | passed),
        model=fit,
        mse_method=method,
        _triangle=amounts,
        _projection=projection,
        _errors=errors,
        _draws=draws,
        _powers=powers,
        _notes=tuple(notes),
    )
