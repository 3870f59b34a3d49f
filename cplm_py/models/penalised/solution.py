"""The solution of `glmnet`: a path of coefficients, and the `Model` at any penalty on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from cplm_py._arguments import choice, flag, number
from cplm_py._errors import ArgumentError, warn
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import Block, Mapped, Source
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.proximal import Loss, Path, PathSearch, Scaling
from cplm_py.families.jet import Jet
from cplm_py.fitting.balance import ClosingSums
from cplm_py.fitting.combination import Combination
from cplm_py.fitting.fixed import warn_if_stopped
from cplm_py.fitting.model import Model, Solution
from cplm_py.formula.design import Design
from cplm_py.formula.frame import Frame
from cplm_py.models.penalised.arguments import Shrinkage
from cplm_py.models.penalised.folds import CrossValidation

#: Penalties that are this close, as a ratio, are the same one.
_SAME = 1e-9


@dataclass(frozen=True, eq=False)
class Problem:
    """What is minimised, on whichever rows."""

    loss: Loss
    design: Design
    shrinkage: Shrinkage
    control: Control

    def search(self, source: Source, intercept: float) -> PathSearch:
        """At the null fit of some rows, which standardise the columns, from a rough intercept."""
        name = self.loss.family.mean_name
        scaling = Scaling.of(source, name, self.design.terms.intercept, self.shrinkage.standardize)
        penalty = self.shrinkage.penalty(self.design)
        return PathSearch(self.loss, source, scaling, penalty, self.control, intercept)


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedSolution(Solution):
    """The model's values are those at the penalty `chosen`; if none is, at the smallest."""

    problem: Problem
    path: Path
    null_intercept: float
    spread: Array  # each column's weighted standard deviation
    fixed: tuple[str, ...]  # the predictors that the user held
    validation: CrossValidation | None = None
    chosen: float | None = None

    shrinks = True

    @property
    def settings(self) -> dict[str, Any]:
        return {"max_iter": self.problem.control.max_iter, "tol": self.problem.control.tol}

    @property
    def held(self) -> frozenset[str]:
        return frozenset(self.fixed)

    @property
    def not_maximum(self) -> str:
        return (
            "A penalised fit shrinks and selects its coefficients, so the usual standard errors, "
            "tests and likelihood criteria do not hold. Compare such fits by cv_glmnet()'s cvm, "
            "or by gini() on other rows."
        )

    @property
    def nonzero(self) -> IntArray:
        """At each penalty, how many coefficients besides the intercept are not zero."""
        slopes = self.path.coefficients[:, int(self.problem.design.terms.intercept) :]
        return np.asarray(np.count_nonzero(slopes, axis=1))

    def _refuse(self) -> NoReturn:
        raise ArgumentError(self.not_maximum)

    def refit(
        self,
        model: Model,
        *,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        y: Array | None = None,
    ) -> NoReturn:
        self._refuse()

    def covariance(self, model: Model, type: str, cluster: Any) -> NoReturn:
        self._refuse()

    def covariance_of(
        self, model: Model, combination: Combination, diagonal: bool = False
    ) -> NoReturn:
        self._refuse()

    def single(self, model: Model) -> Model:
        if self.chosen is not None:
            return model
        lambdas = self.path.lambdas
        warn(
            f"This path has {len(lambdas)} penalties, of which the smallest is used, "
            f"{lambdas[-1]:.4g}. Choose one with fit.at(s), or by cv_glmnet()."
        )
        return replace(model, solution=replace(self, chosen=float(lambdas[-1])))

    def predictors(self, model: Model, frame: Frame, order: int) -> list[Jet]:
        return super().predictors(self.single(model), frame, order)

    def penalty_named(self, s: Any) -> float:
        """An argument `s`: a number, or one of cross-validation's choices."""
        if not isinstance(s, str):
            return number("s", s, 0, closed=True)
        if self.validation is None:
            raise ArgumentError(f"s must be a number, not {s!r}. cv_glmnet() chooses penalties.")
        choices = self.validation.choices
        return float(self.path.lambdas[choices[choice("s", s.replace(".", "_"), choices)]])


def path_of(model: Model) -> PenalisedSolution:
    """A penalised model's solution."""
    return model.solution_as(PenalisedSolution)


def _point(model: Model, s: float, exact: bool) -> tuple[Array, float]:
    """The coefficients and the deviance at a penalty."""
    solution = path_of(model)
    path = solution.path
    lambdas = path.lambdas
    if (same := np.flatnonzero(np.abs(lambdas - s) <= _SAME * s)).size:
        return path.coefficients[same[0]].copy(), float(path.deviances[same[0]])
    if s > lambdas[0] and not path.coefficients[0, solution.problem.shrinkage.factors > 0].any():
        return path.coefficients[0].copy(), float(path.deviances[0])
    if lambdas[-1] < s < lambdas[0] and not exact:
        i = int(np.argmax(lambdas < s))
        share = (s - lambdas[i]) / (lambdas[i - 1] - lambdas[i])
        mix = np.array([share, 1 - share])
        return mix @ path.coefficients[i - 1 : i + 1], float(mix @ path.deviances[i - 1 : i + 1])
    rows = model.rows(f"The penalty {s:g}, which is not on the path,")
    found = solution.problem.search(rows.source, solution.null_intercept).follow(np.array([s]))
    warn_if_stopped("" if found.converged.all() else "the optimality conditions do not hold")
    return found.coefficients[0], float(found.deviances[0])


def model_at(model: Model, s: Any, exact: Any = False) -> Model:
    """The model at a penalty, without what `completed` takes from the rows.

    As in R, coefficients between two penalties of the path are interpolated, unless `exact`.
    """
    solution = path_of(model)
    strength = solution.penalty_named(s)
    if not flag("exact", exact) and strength == solution.chosen:
        return model
    beta, deviance = _point(model, strength, exact)
    values = {**model.values, model.mean_name: beta}
    if "disp" in values:
        values["disp"] = np.array([math.nan])
    kept = np.flatnonzero(beta)
    return replace(
        model,
        values=values,
        bases={model.mean_name: Basis(len(beta), kept)},
        n_params=len(kept) + len(values) - 1 - len(solution.fixed),
        deviance=deviance,
        balance=(),
        pearson_ratio=None,
        solution=replace(solution, chosen=strength),
    )


def _mean_as_offset(loss: Loss, beta: Array, block: Block) -> Block:
    name = loss.family.mean_name
    mean = loss.predictors(block, block.matrices[name], beta)[0].value
    return replace(block, offsets={name: mean})


def _closing_sums(loss: Loss, beta: Array, block: Block) -> ClosingSums:
    eta = loss.predictors(block, block.matrices[loss.names[0]], beta)
    return ClosingSums.of(loss.family, block, eta)


def completed(model: Model) -> Model:
    """If there are rows: with the totals, and the most likely dispersion given the fitted means."""
    if (training := model.training) is None:
        return model
    loss = path_of(model).problem.loss
    beta = model.values[model.mean_name]
    deviance = float(training.source.total(partial(loss.deviances, beta[None]))[0])
    if "disp" in loss.held:
        rows = Mapped(training.source, partial(_mean_as_offset, loss, beta))
        held = {name: x for name, x in loss.held.items() if name != "disp"} | {model.mean_name: 0.0}
        log_phi = estimate(Likelihood(model.family, {}, held), rows, Control()).values["disp"]
        model = replace(model, values={**model.values, "disp": log_phi})
        loss = replace(loss, held={**loss.held, "disp": float(log_phi[0])})
    sums = training.source.total(partial(_closing_sums, loss, beta))
    rank = int(np.count_nonzero(beta))
    return replace(model, deviance=deviance, **sums.fields(model.family, training, rank))
