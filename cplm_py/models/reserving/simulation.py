"""Draws of the outstanding payments, from a parametric bootstrap or from a posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import whole
from cplm_py._errors import ConvergenceWarning, DataError, collected_warnings, warn
from cplm_py._types import Array, BoolArray
from cplm_py.distributions.tweedie import rtweedie
from cplm_py.fitting.catalogue import fitter_named
from cplm_py.fitting.model import Model
from cplm_py.inference.progress import bootstrap_bar
from cplm_py.models.reserving.projection import TERMS, Projection, design_at, long_table
from cplm_py.models.reserving.triangle import Triangle, paying, unbounded
from cplm_py.results.fit import Fit, model_of

#: The share of a bootstrap's triangles that may fail without a warning.
_FEW = 0.02
_CHAINS = 3
_BURN_IN = 500
_USUAL_KEPT = 1_000
#: As in Peters et al. (2009). Nearer to 1, the likelihood has spikes that a chain can stick in.
_BOUND_P = (1.1, 1.95)


def payments(rng: np.random.Generator, projection: Projection, cells: BoolArray) -> Array:
    """An increment for each of some cells. At a power of 1 it is phi times a Poisson count."""
    drawn = projection.means[cells]
    if projection.exact:
        return drawn
    live = drawn > 0
    mu = drawn[live]
    phi = projection.phi
    power = projection.power
    if power == 0:
        drawn[live] = rng.normal(mu, math.sqrt(phi))
    elif power == 1:
        drawn[live] = phi * rng.poisson(mu / phi)
    elif power == 2:
        drawn[live] = rng.gamma(1 / phi, mu * phi)
    else:
        drawn[live] = rtweedie(len(mu), mu, phi, power, seed=rng)
    return drawn


class _Bootstrap:
    """Refits to triangles that are drawn from a fit.

    Every phi here is Pearson's. The likelihood's is too small by about the share of the cells that
    the coefficients use up, which is a third in a triangle of ten years.
    """

    def __init__(self, model: Model, triangle: Triangle, fitted: Projection) -> None:
        assert model.pearson is not None
        self.model = model
        self.triangle = triangle
        self.fitted = Projection(fitted.means, model.pearson, fitted.power)
        self.x = design_at(model, triangle, np.ones(triangle.known.shape, dtype=bool))
        self.estimates_power = "p" in model.free_parameters
        pays = paying(triangle.increments)  # the other cells are zero in every draw
        coefficients = pays.any(axis=0).sum() + pays.any(axis=1).sum() - 1
        self.df = max(int(np.sum(pays & triangle.known) - coefficients), 1)
        self.held = {}
        if "disp" in model.values and not self.estimates_power:  # it does not move the means
            self.held["disp"] = float(model.values["disp"][0])

    def refit(self, rng: np.random.Generator) -> Projection | None:
        """The projection of one drawn triangle; None if it has none."""
        known = self.triangle.known
        fitted = self.fitted
        increments = np.full(known.shape, np.nan)
        increments[known] = payments(rng, fitted, known)
        pays = paying(increments)
        if not pays.any():
            return Projection(np.zeros(known.shape), 0.0, fitted.power)
        if (increments == 0).any() and (unbounded(increments) & self.triangle.future).any():
            return None
        with collected_warnings() as warnings:
            found = self.model.solution.refit(self.model, fixed=self.held, y=increments[known])
        if any(kind is ConvergenceWarning for _, kind in warnings):  # p may well end on a bound
            return None
        beta = np.nan_to_num(found.values[self.model.mean_name])
        means = np.where(pays, np.exp(self.x.times(beta)).reshape(known.shape), 0.0)
        power = float(found.values["power"][0]) if self.estimates_power else fitted.power
        squares = np.nansum(Projection(means, 1.0, power).residuals(increments) ** 2)
        return Projection(means, squares / self.df, power)


def bootstrap_draws(
    model: Model,
    triangle: Triangle,
    fitted: Projection,
    nsim: int,
    rng: np.random.Generator,
    progress: bool | None,
    notes: list[str],
) -> tuple[Array, Array]:
    """Each open origin's outstanding payments as (draws, origins), and each draw's power."""
    bootstrap = _Bootstrap(model, triangle, fitted)
    draws = []
    powers = []
    failed = 0
    for _ in bootstrap_bar(range(nsim), nsim, progress):
        while (found := bootstrap.refit(rng)) is None:
            failed += 1
            if failed > nsim + 20:
                raise DataError(
                    "Most of the bootstrap's triangles have no finite reserve: the payments are "
                    "too sparse. Merge some origins or lags."
                )
        draws.append(triangle.by_origin(payments(rng, found, triangle.future)))
        powers.append(found.power)
    if failed > _FEW * nsim:
        message = (
            f"{failed:,} of the bootstrap's {nsim + failed:,} triangles had no finite reserve and "
            "were drawn again, so its errors and upper quantiles are too small."
        )
        notes.append(warn(message, ConvergenceWarning))
    return np.array(draws), np.array(powers)


def posterior_draws(
    triangle: Triangle,
    power: float | None,
    nsim: int,
    rng: np.random.Generator,
    progress: bool | None,
    passed: Mapping[str, Any],
) -> tuple[Fit, Projection, Array, Array]:
    """The fit of `bcplm`, its posterior means, and then what `bootstrap_draws` gives."""
    pays = paying(triangle.increments)
    rows = long_table(triangle, triangle.known & pays)
    # The prior of phi is uniform, so in other units it would pull p towards 1 or 2.
    unit = float(f"{np.exp(np.log(rows['value'][rows['value'] > 0]).mean()):.3g}")
    needed = -(-nsim // _CHAINS)
    if "n_iter" in passed:
        whole("With this nsim, n_iter", passed["n_iter"], _BURN_IN + needed)
    options: dict[str, Any] = {
        "p": power,
        "bound_p": _BOUND_P if power is None else None,
        "n_iter": _BURN_IN + max(_USUAL_KEPT, needed),
        "n_burnin": _BURN_IN,
        "n_chains": _CHAINS,
        "n_thin": 1,
        "n_report": int(bool(progress)),
        "seed": int(rng.integers(2**31)),
    }
    fit = fitter_named("bcplm")(f"I(value / {unit:g}) ~ {TERMS}", rows, **options | dict(passed))
    sample = pd.concat(fit.sims_list)
    powers = sample["p"].to_numpy() if power is None else np.full(len(sample), power)
    phis = sample["phi"].to_numpy() * unit ** (2 - powers)
    x = design_at(model_of(fit), triangle, pays)
    chosen = set(np.linspace(0, len(sample) - 1, nsim).round().astype(int))
    total = np.zeros(pays.shape)
    means = np.zeros(pays.shape)
    draws = []
    for i, beta in enumerate(sample.reindex(columns=fit.coef().index, fill_value=0.0).to_numpy()):
        means[pays] = unit * np.exp(x.times(beta))
        total += means
        if i in chosen:
            future = payments(rng, Projection(means, phis[i], powers[i]), triangle.future)
            draws.append(triangle.by_origin(future))
    middle = float(np.median(powers))
    projection = Projection(total / len(sample), fit.phi * unit ** (2 - middle), middle)
    return fit, projection, np.array(draws), powers[sorted(chosen)]
