"""The charts of a penalised fit: its coefficients and its held-out deviance, against lambda."""

from __future__ import annotations

from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError
from cplm_py.models.penalised.solution import PenalisedSolution
from cplm_py.report.charts import label, leave_room
from cplm_py.report.plotting import COLOURS, GUIDE, line_style, literal

_MOST_NAMED = 7
_MOST_COUNTS = 8


def _lambda_axis(solution: PenalisedSolution, ax: Any) -> None:
    """A log scale, with the count of coefficients that are not zero along the top, as in R."""
    lambdas = solution.path.lambdas
    positive = np.flatnonzero(lambdas > 0)
    if not positive.size:
        raise ArgumentError("The plot has a log scale, so it needs a positive penalty.")
    ax.set_xscale("log", nonpositive="mask")
    shown = positive[:: -(-len(positive) // _MOST_COUNTS)]
    top = ax.secondary_xaxis("top")
    top.set_xticks(lambdas[shown], map(str, solution.nonzero[shown]))
    top.minorticks_off()
    top.set_xlabel("Coefficients that are not zero", fontsize="small")


def draw_path(solution: PenalisedSolution, ax: Any) -> None:
    """Each coefficient times its column's standard deviation. The largest are named."""
    design = solution.problem.design
    first = int(design.terms.intercept)
    lambdas = solution.path.lambdas
    effects = (solution.path.coefficients * solution.spread)[:, first:]
    sizes = np.abs(effects).sum(axis=0)
    order = np.argsort(-sizes, kind="stable")
    marker = "o" if len(lambdas) < 5 else None
    rest = [j for j in order[_MOST_NAMED:] if sizes[j]]
    ax.plot(lambdas, effects[:, rest], color="0.75", linewidth=0.7, marker=marker, markersize=2)
    for i, j in enumerate(order[:_MOST_NAMED]):
        name = literal(design.names[first + j])
        ax.plot(lambdas, effects[:, j], **line_style(i), marker=marker, label=name)
    if solution.chosen:
        ax.axvline(solution.chosen, **GUIDE)
    _lambda_axis(solution, ax)
    leave_room(ax, 0.4)
    title = f"Path of the {solution.problem.shrinkage.name}"
    label(ax, title, "Penalty, lambda", "Standardised coefficient", ncols=2, loc="upper right")


def draw_validation(solution: PenalisedSolution, ax: Any) -> None:
    """The mean held-out deviance, with one standard error either side, and the two choices."""
    validation = solution.validation
    if validation is None:
        raise ArgumentError('which="cv" needs the result of cv_glmnet().')
    lambdas = solution.path.lambdas
    shown = (lambdas > 0) & np.isfinite(validation.cvm)
    bars = {"fmt": "o", "color": "black", "ecolor": "0.7", "markersize": 3}
    mean = validation.cvm[shown]
    ax.errorbar(lambdas[shown], mean, validation.cvsd[shown], **bars, label="Mean and its error")
    for (name, i), colour, dashes in zip(validation.choices.items(), COLOURS, "-:", strict=False):
        ax.axvline(lambdas[i], color=colour, linestyle=dashes, label=f"{name} = {lambdas[i]:.3g}")
    _lambda_axis(solution, ax)
    leave_room(ax, 0.25)
    title = f"Cross-validation in {validation.nfolds} folds"
    label(ax, title, "Penalty, lambda", "Held-out deviance")


PANELS = {"path": draw_path, "cv": draw_validation}
