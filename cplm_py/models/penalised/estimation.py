"""From training rows to a penalised `Model`: the family's numbers, the path and its folds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from cplm_py._errors import BoundaryWarning, ConvergenceWarning, DataError, listing, warn
from cplm_py._types import Array
from cplm_py.engines.blocks import Block
from cplm_py.engines.control import Control
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.proximal import Loss, Path, PathSearch, weights_of
from cplm_py.families.base import Family
from cplm_py.fitting.family_names import ChosenFamily
from cplm_py.fitting.fixed import family_bases, finite_maximum
from cplm_py.fitting.model import Model, Origin
from cplm_py.fitting.notes import parameter_notes
from cplm_py.formula.blueprint import Blueprint
from cplm_py.inference.progress import bootstrap_bar
from cplm_py.models.penalised.arguments import Grid, Shrinkage
from cplm_py.models.penalised.folds import FOLD, CrossValidation, Folds
from cplm_py.models.penalised.solution import (
    PenalisedSolution,
    Problem,
    completed,
    model_at,
    path_of,
)
from cplm_py.rows.training import Training

#: As in R, a ridge's path starts where that of this alpha would.
_LEAST_ALPHA = 1e-3
#: A fold's `tol` over the path's, for each row and at most. Only its held-out deviance is kept,
#: and the more rows there are, the less that moves with the coefficients.
_SLACK_PER_ROW = 0.5
_MOST_SLACK = 1e5
#: p and theta come from a model of every column only with this many positive rows for each.
_ROWS_PER_COLUMN = 5


def _held_numbers(
    law: ChosenFamily, training: Training, shrinkage: Shrinkage
) -> tuple[dict[str, float], list[str], list[str]]:
    """The predictors after the mean's, with warnings and remarks. The deviance has phi = 1."""
    family = law.family
    held = {p.predictor: 0.0 for p in family.parameters if p.predictor == "disp"} | law.fixed
    unknown = [p for p in family.parameters if p.predictor not in held]
    if not unknown:
        return held, [], []
    positive = training.totals.nobs - training.totals.zeros
    ample = _ROWS_PER_COLUMN * len(shrinkage.factors) <= positive
    used = np.isfinite(shrinkage.factors) if ample else shrinkage.factors == 0
    bases = family_bases(family, training.source, {family.mean_name: np.flatnonzero(used)})
    found = finite_maximum(Likelihood(family, bases), training.source, Control(), {})
    names = listing(p.name for p in unknown)
    notes = parameter_notes(found, unknown)
    if found.maximum.failure:
        message = f"The fit that estimated {names} did not converge: {found.maximum.failure}."
        notes.append(warn(message, ConvergenceWarning))
    basis = "with no penalty" if ample else "without the penalised columns, which are too many"
    held |= {p.predictor: float(found.values[p.predictor][0]) for p in unknown}
    return held, notes, [f"{names} was estimated first, by maximum likelihood {basis}."]


def _rough_intercept(family: Family, training: Training) -> float:
    sample = training.source.sample()
    offsets = [sample.offsets.get(p.name, 0.0) for p in family.predictors]
    start = float(
        np.mean(family.starts(sample.rows, offsets, sample.frequencies)[0][0] - offsets[0])
    )
    return start if math.isfinite(start) else 0.0


def _penalties(grid: Grid, search: PathSearch, problem: Problem) -> Array:
    """Those given, or some from the least at which every penalised coefficient is zero."""
    if grid.given is not None:
        return grid.given
    shrinkage = replace(problem.shrinkage, alpha=max(problem.shrinkage.alpha, _LEAST_ALPHA))
    points = search.entry_points(shrinkage.penalty(problem.design).lasso)
    largest = points[np.isfinite(points)].max(initial=0.0)
    if not largest:
        raise DataError("No penalised column varies with the response, so there is no path.")
    return grid.below(largest, len(points) - search.scaling.intercept > search.source.n_rows)


def _unconverged_notes(path: Path, where: str = "") -> list[str]:
    if path.converged.all():
        return []
    missed = listing(f"{x:.4g}" for x in path.lambdas[~path.converged])
    message = (
        f"The fit did not converge{where} at lambda = {missed}: the optimality conditions do not "
        "hold there. Use larger penalties, the log link, or a larger max_iter in control."
    )
    return [warn(message, ConvergenceWarning)]


def _column_notes(search: PathSearch, path: Path, problem: Problem) -> list[str]:
    """Warn of constant columns, and of unpenalised coefficients that have no finite estimate."""
    names = np.array(problem.design.names)
    notes = []
    if (constant := names[~search.scaling.varies]).size:
        notes.append(
            warn(f"These columns are constant, so they get zero: {listing(constant, 10)}.")
        )
    if (
        running := names[search.scaling.intercept :][path.drift[search.scaling.intercept :] != 0]
    ).size:
        message = (
            "There is separation: with no penalty, some coefficients run to infinity "
            f"({listing(running, 10)}), so their estimates mean nothing. Penalise them."
        )
        notes.append(warn(message, BoundaryWarning))
    return notes


def _weight(block: Block) -> float:
    return float(weights_of(block).sum())


def _validated(
    solution: PenalisedSolution, folds: Folds, labels: Iterable[float]
) -> tuple[CrossValidation, list[str]]:
    """Each fold's path, at the same penalties, scored on the rows that it holds out."""
    control = solution.problem.control
    tol = control.tol * min(_SLACK_PER_ROW * folds.source.n_rows, _MOST_SLACK)
    problem = replace(solution.problem, control=replace(control, tol=tol))
    deviances = []
    weights = []
    converged = np.ones(len(solution.path.lambdas), dtype=bool)
    for label in labels:
        search = problem.search(folds.rows(label, held=False), solution.null_intercept)
        if search.drift[0] and search.scaling.intercept and search.free.sum() == 1:
            raise DataError(
                f"Without fold {label:g}, the response is the same in every row. Give a foldid "
                "that spreads the other responses over the folds."
            )
        path = search.follow(solution.path.lambdas)
        converged &= path.converged
        held_out = folds.rows(label, held=True)
        deviances.append(held_out.total(partial(problem.loss.deviances, path.coefficients)))
        weights.append(held_out.total(_weight))
    validation = CrossValidation.of(np.array(deviances), np.array(weights))
    notes = _unconverged_notes(replace(solution.path, converged=converged), " in some folds")
    return validation, notes


def _without_folds(blueprint: Blueprint) -> Blueprint:
    """So that new data need no fold."""
    spec = blueprint.specification

    def rest(given: Mapping[str, str | None]) -> dict[str, str | None]:
        return {name: x for name, x in given.items() if name != FOLD}

    spec = replace(spec, extras=rest(spec.extras), groups=rest(spec.groups))
    return replace(blueprint, specification=spec)


def path_model(
    origin: Origin,
    training: Training,
    law: ChosenFamily,
    shrinkage: Shrinkage,
    grid: Grid,
    control: Control,
) -> Model:
    """The record of a path, before `settled` gives it the values of one penalty."""
    family = law.family
    held, notes, remarks = _held_numbers(law, training, shrinkage)
    design = training.blueprint.designs[family.mean_name]
    problem = Problem(Loss(family, held), design, shrinkage, control)
    search = problem.search(training.source, _rough_intercept(family, training))
    path = search.follow(_penalties(grid, search, problem))
    notes += [*_column_notes(search, path, problem), *_unconverged_notes(path)]
    others = {p.name: np.array([held[p.name]]) for p in family.predictors[1:]}
    return Model(
        call=origin.call,
        formulas=origin.formulas,
        conventions=origin.conventions,
        family=family,
        blueprint=_without_folds(training.blueprint),
        training=training,
        totals=training.totals,
        weight_type=training.encoder.weight_type,
        values={family.mean_name: path.coefficients[-1], **others},
        covariance=np.empty((0, 0)),
        bases={},
        loglik=math.nan,
        n_params=0,
        converged=bool(path.converged.all()),
        iterations=path.passes,
        solution=PenalisedSolution(
            problem=problem,
            path=path,
            null_intercept=search.null_intercept,
            spread=search.scaling.spread,
            fixed=tuple(law.fixed),
        ),
        notes=tuple(notes),
        remarks=tuple(remarks),
        null_deviance=search.null_deviance,
    )


def cross_validated(model: Model, folds: Folds, progress: bool | None) -> Model:
    """The record of a path, with the scores of its folds."""
    solution = path_of(model)
    labels = bootstrap_bar(folds.labels, len(folds.labels), progress, "Folds")
    validation, notes = _validated(solution, folds, labels)
    return replace(
        model,
        solution=replace(solution, validation=validation),
        converged=model.converged and not notes,
        notes=(*model.notes, *notes),
    )


def settled(model: Model) -> Model:
    """At R's ``lambda_1se`` after cross-validation. A plain path of several has no choice yet."""
    solution = path_of(model)
    if solution.validation is not None:
        return completed(model_at(model, "lambda_1se"))
    last = completed(model_at(model, solution.path.lambdas[-1]))
    return last if len(solution.path.lambdas) == 1 else replace(last, solution=solution, balance=())
