"""The solution of `bcplm`: a posterior's draws, and how they were made."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import number
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, IntArray
from cplm_py.families.jet import Jet
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.model import Model, Refit, Solution
from cplm_py.formula.frame import Frame
from cplm_py.inference.intervals import interval_columns, select
from cplm_py.models.bayes.convergence import diagnose
from cplm_py.models.bayes.draws import Draws, median_predictors, predictor_draws, term_order

REMEDY = "Compare Bayesian fits by DIC and WAIC, with anova(a, b)."


@dataclass(frozen=True, eq=False, kw_only=True)
class Posterior(Solution):
    """Every estimate is a posterior median."""

    draws: Draws
    sampler: str
    n_iter: int
    n_burnin: int
    n_thin: int
    divergences: int
    acceptance: Array
    proposals: Array | None  # of the Metropolis steps
    statistics: Mapping[str, Array]  # of NUTS, by chain and draw
    fixed: tuple[str, ...]  # the predictors that were not sampled
    control: Mapping[str, Any]  # as it was given

    samples = True

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.control)

    @property
    def held(self) -> frozenset[str]:
        return frozenset(self.fixed)

    @property
    def not_maximum(self) -> str:
        return f"bcplm() samples a posterior. {REMEDY}"

    def refit(
        self,
        model: Model,
        *,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        y: Array | None = None,
    ) -> Refit:
        raise ArgumentError(f"This needs a maximum of the likelihood. {self.not_maximum}")

    def covariance(self, model: Model, type: str, cluster: Any) -> Array:
        raise ArgumentError(f"This model has only its own covariance, not type={type!r}.")

    def covariance_of(
        self, model: Model, combination: Combination, diagonal: bool = False
    ) -> Array:
        pieces = self.draws.combined(combination)
        if diagonal:
            return np.concatenate([x.var(axis=0, ddof=1) for x in pieces])
        return np.atleast_2d(np.cov(np.hstack(list(pieces)), rowvar=False))

    def estimate_of(self, model: Model, combination: Combination) -> Array:
        return np.concatenate([np.median(x, axis=0) for x in self.draws.combined(combination)])

    def band_of(self, model: Model, combination: Combination, level: float) -> tuple[Array, Array]:
        ends = [(1 - level) / 2, (1 + level) / 2]
        low, high = np.hstack(
            [np.quantile(x, ends, axis=0) for x in self.draws.combined(combination)]
        )
        return low, high

    def predictors(self, model: Model, frame: Frame, order: int) -> list[Jet]:
        medians = median_predictors(model, self.draws, frame)
        return [Jet.variable(x, i, order) for i, x in enumerate(medians)]

    def predictor_draws(self, model: Model, frame: Frame) -> Iterator[tuple[slice, list[Array]]]:
        return predictor_draws(model, self.draws, frame)

    def conditional_variances(self, block: int) -> Array:
        centred = self.draws.effects[block] - self.draws.effects[block].mean(axis=0)
        return np.asarray(np.einsum("slj,slk->ljk", centred, centred) / (len(centred) - 1))


def draws_of(model: Model) -> Draws:
    """A Bayesian model's draws."""
    return model.solution_as(Posterior).draws


def at_draw(model: Model, s: int) -> Model:
    """The model as if this draw were its only one."""
    posterior = model.solution_as(Posterior)
    draws = posterior.draws
    one = Draws(
        1,
        {name: x[s : s + 1] for name, x in draws.values.items()},
        tuple(x[s : s + 1] for x in draws.effects),
        tuple(x[s : s + 1] for x in draws.variances),
    )
    values = {name: x[0] for name, x in one.values.items()}
    variances = tuple(x[0] for x in one.variances)
    return replace(
        model, solution=replace(posterior, draws=one), values=values, variances=variances
    )


def draws_table(model: Model, effects: bool = True) -> pd.DataFrame:
    """A row for each draw and a column for each parameter, named as in R."""
    draws = draws_of(model)
    places = model.places()[model.coef().notna().to_numpy()]
    columns = [draws.parameters[:, places.to_numpy()]]
    names = []
    if "disp" not in model.blueprint.designs:
        columns = [*columns, np.exp(draws.values["disp"])]
        names = ["phi"]
    if "p" in model.free_parameters:
        columns = [*columns, draws.values["power"]]
        names = [*names, "p"]
    order = term_order([len(design.levels) for design in model.random_designs])
    if effects:
        columns += [draws.effects[i].transpose(0, 2, 1).reshape(len(draws), -1) for i in order]
        names += [f"u{j + 1}" for j in range(sum(x.size for x in model.effects))]
    for k, i in enumerate(order, 1):
        size = len(model.variances[i])
        full = model.random_designs[i].structure == "full"
        cells = [(r, c) for c in range(size) for r in range(size) if full or r == c]
        columns += [draws.variances[i][:, r, c, None] for r, c in cells]
        names += [f"Sigma{k}[{r + 1},{c + 1}]" for r, c in cells]
    # A covariate may itself be called p or phi.
    names = [f"({name})" if name in places.index else name for name in names]
    return pd.DataFrame(np.hstack(columns), columns=[*places.index, *names])


def selected_draws(model: Model, parm: Any) -> pd.DataFrame:
    """The draws of the parameters in `parm`; by default, of all but the random effects."""
    table = draws_table(model, effects=parm is not None)
    return table.iloc[:, select(parm, list(table.columns))]


def credible_intervals(model: Model, parm: Any, level: float) -> pd.DataFrame:
    """`BCPLM.confint`."""
    level = number("level", level, 0, 1)
    ends = selected_draws(model, parm).quantile([(1 - level) / 2, (1 + level) / 2]).T
    if parm is None:  # an aliased coefficient keeps its row
        ends = ends.reindex(model.coef().index.union(ends.index, sort=False))
    return ends.set_axis(interval_columns(level), axis=1)


def chain_diagnostics(model: Model) -> pd.DataFrame:
    """`BCPLM.diagnostics`."""
    table = draws_table(model)
    return diagnose(draws_of(model).by_chain(table.to_numpy()), table.columns)
