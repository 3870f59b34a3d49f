"""Trace, density and posterior predictive plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.fitting.model import Model
from cplm_py.models.bayes import prediction
from cplm_py.models.bayes.posterior import Posterior, draws_of, selected_draws
from cplm_py.report.plotting import COLOURS, drawn, line_style, literal, panels
from cplm_py.results.diagnostics import PANELS, RowMethods, plot_fit

_MOST_PARAMETERS = 40
_REPLICATES = 50
_GRID = 200


def _is_variance(name: str, draws: Array) -> bool:
    """Whether it is a variance so skewed that only a logarithmic axis shows it."""
    return name.startswith("Sigma") and draws.min() > 0 and draws.max() > 30 * draws.min()


def _trace(model: Model, name: str, draws: Array, ax: Any) -> None:
    iterations = model.solution_as(Posterior).n_burnin + model.solution_as(
        Posterior
    ).n_thin * np.arange(1, draws.shape[1] + 1)
    for i, chain in enumerate(draws):
        colour = COLOURS[i % len(COLOURS)]
        ax.plot(iterations, chain, color=colour, linewidth=0.6, alpha=0.75, label=f"Chain {i + 1}")
    scale = "log" if _is_variance(name, draws) else "linear"
    ax.set(xlabel="Iteration", ylabel="Value", title=f"Trace of {literal(name)}", yscale=scale)


def _density(model: Model, name: str, draws: Array, ax: Any) -> None:
    """A normal kernel estimate, reflected at the range's ends so that none spills past a bound."""
    from scipy.ndimage import gaussian_filter1d

    logged = _is_variance(name, draws)
    values = np.log10(draws) if logged else draws
    edges = np.histogram_bin_edges(values, _GRID)
    grid = (edges[1:] + edges[:-1]) / 2
    width = values.std() * values.shape[1] ** -0.2
    for i, chain in enumerate(values):
        heights = np.histogram(chain, edges, density=True)[0]
        smooth = gaussian_filter1d(heights, max(width / (edges[1] - edges[0]), 1.0))
        ax.plot(10**grid if logged else grid, smooth, label=f"Chain {i + 1}", **line_style(i))
    ax.set(xlabel="Value", ylabel="Density of log10" if logged else "Density", ylim=(0, None))
    ax.set(title=f"Posterior of {literal(name)}", xscale="log" if logged else "linear")


def _predictive_check(model: Model, seed: Seed, ax: Any) -> None:
    """Distribution functions, whose height at zero is the share of zeros."""
    y = model.rows("This").block.rows.y
    counts = model.rows("This plot").block.frequencies
    positive = y[y > 0]
    grid = np.r_[0.0, np.geomspace(positive.min() / 2, positive.max() * 2, _GRID)]

    def shares(values: Array) -> Array:
        found = np.bincount(np.searchsorted(grid, values), counts, len(grid) + 1)
        return np.asarray(np.cumsum(found)[:-1] / counts.sum())

    replicates = (
        prediction.simulate(model, _REPLICATES, seed, None, {}, False)
        .dropna(how="all")
        .to_numpy()
        .T
    )
    for i, values in enumerate(replicates):
        label = None if i else f"{_REPLICATES} replicates"
        ax.plot(grid, shares(values), color=COLOURS[5], linewidth=0.7, alpha=0.45, label=label)
    ax.plot(grid, shares(y), color="black", linewidth=1.6, label="Observed")
    ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(np.quantile(positive, 0.02))))
    ax.set(
        xlabel=literal(model.responses[0]),
        ylabel="Share at or below",
        xlim=(0, grid[-1]),
        ylim=(0, 1.02),
    )
    ax.set_title("Posterior predictive check")
    ax.legend(loc="lower right")


def _parameters(model: Model, parm: Any, room: int) -> pd.DataFrame:
    table = selected_draws(model, parm)
    if parm is None:
        count = int(model.coef().notna().sum())
        table = table.iloc[:, np.r_[: min(2, count), count : table.shape[1]][:room]]
    if not 0 < table.shape[1] <= _MOST_PARAMETERS:
        raise ArgumentError(f"parm must name from 1 to {_MOST_PARAMETERS} parameters.")
    return table


def plot_posterior(
    model: Model, methods: RowMethods, which: Any, parm: Any, ax: Any, seed: Seed
) -> Any:
    """`BCPLM.plot`. With no `parm`, as many parameters are drawn as `ax` has room for."""
    by_parameter = {"trace": _trace, "density": _density}
    room = None if ax is None else np.size(np.array(ax, dtype=object))
    if which is None:
        which = list(by_parameter)[:room]
    given = list(which) if isinstance(which, list | tuple) and which else [which]
    valid = [*by_parameter, "ppc", *(name for name in PANELS if name != "profile")]
    names = [choice("which", name, valid) for name in given]
    kinds, others = ([x for x in names if (x in by_parameter) == own] for own in (True, False))
    if parm is not None and not kinds:
        raise ArgumentError('parm goes with which="trace" or "density".')
    most = 6 if room is None else max((room - len(others)) // max(len(kinds), 1), 1)
    table = _parameters(model, parm, most) if kinds else pd.DataFrame()
    wanted = [(kind, name, x) for name, x in table.items() for kind in kinds]
    axes = panels(ax, len(wanted) + len(others), size=(5.0, 3.8 if others else 2.4))
    for (kind, name, x), one in zip(wanted, axes, strict=False):
        by_parameter[kind](model, str(name), draws_of(model).by_chain(x.to_numpy()), one)
    for one in axes[: len(kinds)] if draws_of(model).n_chains <= len(COLOURS) else ():
        one.legend(fontsize="small", loc="upper right")
    for name, one in zip(others, axes[len(wanted) :], strict=True):
        _predictive_check(model, seed, one) if name == "ppc" else plot_fit(
            model, methods, name, one, seed
        )
    return drawn(axes)
