"""Compare Bayesian fits by DIC (Spiegelhalter and others, 2002) and WAIC (Watanabe, 2010)."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import flag, generator
from cplm_py._errors import ArgumentError, CplmError
from cplm_py._types import Array, Seed
from cplm_py.families.base import Family, Rows
from cplm_py.fitting.model import Model
from cplm_py.inference.anova import describe
from cplm_py.inference.same_rows import check_same_rows
from cplm_py.models.bayes.draws import predictor_draws
from cplm_py.models.bayes.posterior import Posterior, draws_of, draws_table
from cplm_py.models.bayes.prediction import responses
from cplm_py.report.tables import TitledTable

#: The most pairs of a draw and a row that `to_arviz` includes unasked, and at all.
_POINTWISE, _MOST_POINTWISE = 20_000_000, 200_000_000
#: ArviZ selects draws by `diverging`, so it must be a mask.
_STATISTIC_TYPES = {"diverging": bool, "tree_depth": int, "n_steps": int}


def row_logliks(family: Family, rows: Rows, eta: Sequence[Array]) -> Array:
    """The log-likelihood of each draw and row, whose frequency is left out."""
    from cplm_py.engines.mcmc.posterior import cell_logliks
    from cplm_py.models.bayes.cells import compiled_loglik, gather

    each = np.arange(len(rows), dtype=np.int64)
    values = np.empty((len(eta[0]), len(rows)))
    stacked = np.ascontiguousarray(np.stack(np.broadcast_arrays(*eta), axis=2))
    cell_logliks(
        stacked, each, compiled_loglik(), gather(family, rows, np.ones(len(rows)), each), values
    )
    return values


def _training_draws(model: Model, what: str) -> Iterator[tuple[Rows, list[Array]]]:
    frame = model.frame(what)
    rows = model.rows(what).block.rows
    return ((rows.take(some), eta) for some, eta in predictor_draws(model, draws_of(model), frame))


@dataclass(frozen=True, eq=False)
class Criteria:
    """Each row's share of the criteria, given the random effects, on the scale of a deviance."""

    counts: Array
    dic: Array
    dic_penalty: Array
    waic: Array
    waic_penalty: Array

    @classmethod
    def of(cls, model: Model) -> Criteria:
        """In one pass over the draws and the rows."""
        pieces = []
        for rows, eta in _training_draws(model, "DIC or WAIC"):
            values = row_logliks(model.family, rows, eta)
            at_mean = row_logliks(model.family, rows, [x.mean(axis=0, keepdims=True) for x in eta])[
                0
            ]
            gap = at_mean - values.mean(axis=0)
            variance = values.var(axis=0, ddof=1)
            predictive = special.logsumexp(values, axis=0) - np.log(len(values))
            pieces.append([4 * gap - 2 * at_mean, 2 * gap, 2 * (variance - predictive), variance])
        return cls(model.rows("DIC or WAIC").block.frequencies, *np.hstack(pieces))

    def total(self, values: Array) -> float:
        """The sum over the observations."""
        return float(self.counts @ values)

    def error(self, values: Array) -> float:
        """The standard error of that sum."""
        return self.total((values - np.average(values, weights=self.counts)) ** 2) ** 0.5


def compare_posteriors(named: Mapping[str, Model]) -> pd.DataFrame:
    """`BCPLM.anova`."""
    names = list(named)
    fits = list(named.values())
    for model in fits:
        if not model.solution.samples:
            raise ArgumentError(
                f"DIC and WAIC need a posterior, which a fit of {model.conventions.fitter}() "
                "lacks. Fit every model with bcplm()."
            )
    check_same_rows(fits)
    found = [Criteria.of(model) for model in fits]
    ys = [model.rows("DIC or WAIC").block.rows.y for model in fits]
    rows = [
        [*map(c.total, (c.dic_penalty, c.dic, c.waic_penalty, c.waic)), c.error(c.waic)]
        for c in found
    ]
    table = pd.DataFrame(rows, names, ["pD", "DIC", "pWAIC", "WAIC", "SE"])
    if len(fits) > 1:
        best = int(np.argmin(table["WAIC"].to_numpy()))
        table["dDIC"], table["dWAIC"] = (table[x] - table[x].min() for x in ("DIC", "WAIC"))
        # The error of a difference pairs the rows, so they must stand in the same order.
        table["dSE"] = [
            c.error(c.waic - found[best].waic) if np.array_equal(y, ys[best]) else np.nan
            for y, c in zip(ys, found, strict=True)
        ]
    models = "\n".join(
        f"{name}: {describe(model)}" for name, model in zip(names, fits, strict=True)
    )
    return TitledTable.of(table, f"Data: {fits[0].call.data}\nModels:\n{models}")


def _pointwise_groups(model: Model, seed: Seed) -> dict[str, dict[str, Array]]:
    rng = generator(seed)
    logliks = []
    replicates = []
    for rows, eta in _training_draws(model, "to_arviz(pointwise=True)"):
        logliks.append(row_logliks(model.family, rows, eta))
        replicates.append(responses(model.family, rows, eta, rng))
    name = model.responses[0]
    counts = model.rows("to_arviz()").block.frequencies
    return {
        "log_likelihood": {name: draws_of(model).by_chain(np.hstack(logliks) * counts)},
        "posterior_predictive": {name: draws_of(model).by_chain(np.hstack(replicates))},
        "observed_data": {name: model.rows("This").block.rows.y},
    }


def to_arviz(model: Model, pointwise: bool | None, seed: Seed) -> Any:
    """`BCPLM.to_arviz`."""
    try:
        arviz = importlib.import_module("arviz")
    except ImportError:
        raise CplmError("to_arviz() needs ArviZ: pip install 'cplm_py[arviz]'.") from None
    table = draws_table(model)
    size = len(draws_of(model)) * model.totals.n_rows
    if pointwise is None:
        pointwise = model.training is not None and size <= _POINTWISE
    if flag("pointwise", pointwise) and size > _MOST_POINTWISE:
        raise ArgumentError(
            f"pointwise=True would hold {size:,} values for each group, and the limit is "
            f"{_MOST_POINTWISE:,}. Keep fewer draws, or use the fit's own waic."
        )
    groups = {
        "posterior": {name: draws_of(model).by_chain(x.to_numpy()) for name, x in table.items()}
    }
    if model.solution_as(Posterior).statistics:
        groups["sample_stats"] = {
            name: x.astype(_STATISTIC_TYPES.get(name, float))
            for name, x in model.solution_as(Posterior).statistics.items()
        }
    groups |= _pointwise_groups(model, seed) if pointwise else {}
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )
