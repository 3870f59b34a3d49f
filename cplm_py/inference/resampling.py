"""The parametric bootstrap: responses drawn from a model, and the model refitted to each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import generator, whole
from cplm_py._errors import ArgumentError, ConvergenceWarning, DataError, warn
from cplm_py._types import Array, Seed
from cplm_py.families.binomial import Quasi
from cplm_py.fitting.laplace import weights_repeat_rows
from cplm_py.fitting.model import Model
from cplm_py.inference.mixed_prediction import conditioning, draw_again
from cplm_py.inference.prediction import used_rows
from cplm_py.inference.progress import bootstrap_bar

#: A result's `simulate`, which knows whatever its rows share besides random terms.
Simulate = Callable[[int, np.random.Generator], Any]


def check_drawable(model: Model, what: str) -> None:
    """Refuse a model whose training rows cannot be imitated by simulation."""
    model.frame(what)
    frequency = model.rows(what).block.frequency
    if frequency is not None and (frequency != 1).any():
        raise DataError(
            "The weights repeat rows, and a bootstrap must draw each repeat afresh. Repeat the "
            "rows in the data instead."
        )
    if isinstance(model.family, Quasi):
        raise ArgumentError(f"{what} needs a likelihood. {model.not_maximum}")
    if weights_repeat_rows(model):
        raise DataError(
            "The weights act as repeats of rows, and a bootstrap must draw each repeat afresh. "
            "Repeat the rows in the data instead, or give exposures as an offset."
        )


def fresh_response(
    model: Model, simulate: Simulate | None, re_form: Any, rng: np.random.Generator
) -> Callable[[], Array]:
    """A function that draws a response for the training rows, given the effects in `re_form`."""
    view = conditioning(model, re_form)
    if simulate is None or len(model.responses) == 1:
        return lambda: draw_again(view, rng)
    return lambda: np.asarray(used_rows(model, simulate(1, rng)), dtype=float)


def replicates(
    draw: Callable[[], Array],
    refitted: Callable[[Array], Model | None],
    count: int,
    progress: bool | None,
) -> Iterator[Model | None]:
    """A model for each of `count` draws, or None where it failed; then a warning of those."""
    failures = 0
    for _ in bootstrap_bar(range(count), count, progress):
        y = draw()
        refit = refitted(y) if np.isfinite(y).all() and (y != y[0]).any() else None
        failures += refit is None
        yield refit
    if failures:
        warn(f"{failures:,} of {count:,} refits failed, and give no numbers.", ConvergenceWarning)


def _measured(statistic: Callable[[Model], Any], model: Model) -> pd.Series:
    found = statistic(model)
    try:
        return pd.Series(
            found if isinstance(found, pd.Series | dict) else np.ravel(found), dtype=float
        )
    except (TypeError, ValueError):
        raise ArgumentError(f"statistic must give numbers, not {type(found).__name__}.") from None


def bootstrap(
    model: Model,
    nsim: int,
    seed: Seed,
    statistic: Callable[[Model], Any],
    re_form: Any,
    progress: bool | None,
    simulate: Simulate | None = None,
) -> pd.DataFrame:
    """`Fit.bootstrap`."""
    count = whole("nsim", nsim, 1, 1_000_000)
    if model.solution.samples:
        raise ArgumentError("A posterior needs no bootstrap: its draws are in sims_list.")
    check_drawable(model, "bootstrap()")
    refitted = model.solution.refitter(model, "bootstrap()")
    names = _measured(statistic, model).index
    draws = np.full((count, len(names)), np.nan)
    draw = fresh_response(model, simulate, re_form, generator(seed))
    for i, refit in enumerate(replicates(draw, refitted, count, progress)):
        if refit is not None:
            values = _measured(statistic, refit)
            if len(values) != len(names):
                raise ArgumentError("statistic must give as many numbers for every refit.")
            draws[i] = values
    return pd.DataFrame(draws, columns=names)
