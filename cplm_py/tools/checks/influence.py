"""Each row's leverage and influence."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError
from cplm_py._matrix import row_slices
from cplm_py._types import Array
from cplm_py.engines.newton import invert
from cplm_py.families.residuals import row_residuals
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.laplace import LaplaceSolution
from cplm_py.fitting.model import Model
from cplm_py.inference.prediction import delta_variance, on_training_rows
from cplm_py.results.fit import Fit, model_of


def has_leverages(model: Model) -> bool:
    """Whether the mean is a weighted least-squares fit, which has a hat matrix."""
    return model.family.has_information and not (model.solution.samples or model.solution.shrinks)


def pearson_inflation(model: Model) -> float:
    """Pearson's dispersion over the family's own, where it scales the standard errors."""
    return 1.0 if model.pearson is None else model.pearson / model.residual_scale


def leverages(model: Model, function: str) -> Array:
    """The hat matrix's diagonal. With random effects or smooths, it counts theirs too."""
    if not has_leverages(model):
        raise ArgumentError(
            f"{function}() needs a hat matrix, which only a GLM or its mixed form has, when it is "
            'not sampled or penalised. Use residuals("quantile") or residual_tests().'
        )
    frame = model.frame(f"{function}()")
    block = model.rows(f"{function}()").block
    information = model.family.information(block.rows, model.predictors(frame))
    assert information is not None
    weights = information.value * block.frequencies
    if model.effects:
        model = replace(model, solution=model.solution_as(LaplaceSolution).given_variances())
        variance = delta_variance(model, frame, model.predictors(frame, 1)[0]) / pearson_inflation(
            model
        )
    else:
        x = model.bases[model.mean_name].apply(frame.matrices[model.mean_name])
        inverse = invert(x.cross(weights))
        pieces = (x.take(rows).to_array() for rows in row_slices(len(frame), x.width))
        variance = np.concatenate([np.einsum("ij,ij->i", z @ inverse, z) for z in pieces])
    hat = weights * variance
    return np.where(hat > 1 - 1e-10, 1.0, hat)


def standardised(model: Model, hat: Array, type: str) -> Array:
    """Residuals over their standard deviations; NaN for a row that the model must fit exactly."""
    block = model.rows("This").block
    eta = model.predictors(model.frame("This"))
    scale = block.frequencies / (pearson_inflation(model) * np.where(hat < 1, 1 - hat, np.nan))
    return row_residuals(model.family, block.rows, eta, type, scale)


def distances(model: Model, hat: Array) -> Array:
    """Cook's distances. They are per fixed coefficient, or with smooths per effective one."""
    size = hat.sum() if model.blueprint.smooths else len(model.bases[model.mean_name].kept)
    return np.asarray(standardised(model, hat, "pearson") ** 2 * hat / (1 - hat) / size)


@public
def hatvalues(fit: Fit) -> pd.Series:
    """Each row's leverage, for a GLM or a mixed model. A GLM's sum to its rank.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage + female", cp.load_data("RandHIE"))
    >>> round(float(cp.hatvalues(fit).sum()), 6)
    3.0
    """
    model = model_of(fit, "hatvalues")
    return on_training_rows(model, leverages(model, "hatvalues"))


@public
def rstandard(fit: Fit, type: str = "deviance") -> pd.Series:
    """Deviance or Pearson residuals, divided by ``sqrt(dispersion * (1 - hatvalues))``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage + female", cp.load_data("RandHIE"))
    >>> round(float(cp.rstandard(fit, "pearson").std()), 2)
    1.0
    """
    model = model_of(fit, "rstandard")
    kind = choice("type", type, ("deviance", "pearson"))
    return on_training_rows(model, standardised(model, leverages(model, "rstandard"), kind))


@public
def cooks_distance(fit: Fit) -> pd.Series:
    """How far the estimates would move without each row, in units of their covariance.

    For a GLM or a mixed model it is R's. For any other likelihood of independent rows it is Cook's
    (1986) one-step form, ``s' V s / n_params``, where s is the row's score.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.zeroinfl("mdvis ~ xage", cp.load_data("RandHIE"))
    >>> len(cp.cooks_distance(fit)) == fit.nobs
    True
    """
    model = model_of(fit, "cooks_distance")
    if has_leverages(model) or not isinstance(model.solution, FixedSolution):
        return on_training_rows(model, distances(model, leverages(model, "cooks_distance")))
    frame = model.frame("cooks_distance()")
    block = model.rows("cooks_distance()").block
    loglik = model.family.loglik(block.rows, model.predictors(frame, 1))
    moved = delta_variance(model, frame, loglik) * block.frequencies**2
    return on_training_rows(model, moved / model.n_params)
