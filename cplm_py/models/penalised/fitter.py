"""Penalised generalised linear models (Friedman et al., 2010; Qian, Yang and Zou, 2016)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cplm_py._arguments import number, options, public, whole
from cplm_py._types import Seed
from cplm_py.engines.control import Control
from cplm_py.families.binomial import Quasi
from cplm_py.fitting import checks
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.family_names import ChosenFamily
from cplm_py.fitting.request import Request
from cplm_py.formula.table import Table
from cplm_py.models.penalised.arguments import Grid, Shrinkage, read_law
from cplm_py.models.penalised.estimation import cross_validated, path_model, settled
from cplm_py.models.penalised.folds import FOLD, Folds
from cplm_py.models.penalised.result import CVGLMNet, GLMNet
from cplm_py.rows.training import Training

CONVENTIONS = Conventions(
    fitter="glmnet", prediction="link", residuals="deviance", unscaled_residuals=True
)
_CONTROL = Control(max_iter=100)


def _read_control(control: Any) -> Control:
    given = options("control", control, ["max_iter", "tol"])
    return replace(
        _CONTROL,
        max_iter=whole("max_iter", given.get("max_iter", _CONTROL.max_iter), 1),
        tol=number("tol", given.get("tol", _CONTROL.tol), 0, 1),
    )


def _training(
    request: Request, formula: str, law: ChosenFamily, weight_type: str, foldid: Any = None
) -> Training:
    family = law.family
    parsed = request.formula(formula)
    request.fixed_only(request.one_part(parsed))
    # A block carries numbers but no labels, so only in memory may folds have names.
    folds: Mapping[str, Any] = {
        "groups" if isinstance(request.data, Table) else "extras": {FOLD: foldid}
    }
    # R's glmnet is given a model.matrix, which keeps unused levels where glm drops them.
    parts = {family.mean_name: parsed.mean}
    training = request.prepare(parts, law.reader, weight_type, keeps_levels=True, **folds)
    if family.support == "proportion":
        training = checks.check_trials(training, whole=not isinstance(family, Quasi))
    checks.check_response_varies(training)
    checks.check_offset(family, training)
    return training


@public
def glmnet(
    formula: str,
    data: Any,
    *,
    family: str | None = None,
    p: float | None = None,
    link: str | float | None = None,
    alpha: float = 1,
    lambda_: Any = None,
    nlambda: int | None = None,
    lambda_min_ratio: float | None = None,
    grouped: bool = False,
    penalty_factor: Any = None,
    standardize: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    weight_type: str = "dispersion",
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> GLMNet:
    """Fit a lasso, ridge, elastic net or group lasso along a path of penalties.

    It minimises half the weighted mean deviance, plus lambda times the sum over coefficients b of
    ``alpha * |b| + (1 - alpha) * b**2 / 2``. The intercept is free.

    Parameters
    ----------
    formula : str
    data : table or path
    family : str, optional
        ``"tweedie"``, ``"negbin"`` or a family of `glm`. By default ``"gaussian"``, as in R, or
        ``"tweedie"`` if `p` is given.
    p : float, optional
        The Tweedie index. If it is not given it is estimated first, as is a negative binomial's
        theta, and then held along the path.
    link : str or float, optional
        As in `glm` and `cpglm`.
    alpha : float
        From 0, the ridge, to 1, the lasso.
    lambda_ : float or list of float, optional
        The penalties. By default they fall from the least that makes every coefficient zero.
    nlambda : int, optional
        How many there then are; by default 100.
    lambda_min_ratio : float, optional
        The last over the first; by default 0.0001, or 0.01 with more columns than rows.
    grouped : bool
        Keep or drop each term whole: a term of k columns costs sqrt(k) times their length.
    penalty_factor : dict or array, optional
        Multiplies the penalty: a dict by term or column, or a number for each column but the
        intercept. 0 leaves one unpenalised and infinity excludes it. They are scaled to mean 1.
    standardize : bool
        Penalise each coefficient times its column's weighted standard deviation. The results are
        always in the columns' own units.
    weights, offset, subset, na_action, contrasts, weight_type
        As in `cpglm`.
    control : dict, optional
        ``max_iter`` (100) for each penalty, and ``tol`` (1e-12), the gain that is not worth
        another step, as a share of the null deviance.
    chunksize, context
        As in `cpglm`.

    Returns
    -------
    GLMNet

    Examples
    --------
    >>> import cplm_py as cp
    >>> visits = cp.load_data("RandHIE")
    >>> path = cp.glmnet("meddol ~ xage + female + disea", visits, p=1.7, lambda_=[2, 0.5, 0.1])
    >>> path.df.tolist()
    [1, 3, 3]
    """
    request = Request(
        glmnet,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        chunksize=chunksize,
        context=context,
    )

    law = read_law(family, link, p)
    grid = Grid.read(lambda_, nlambda, lambda_min_ratio)
    limits = _read_control(control)
    training = _training(request, formula, law, weight_type)
    design = training.blueprint.designs[law.family.mean_name]
    shrinkage = Shrinkage.read(design, alpha, grouped, standardize, penalty_factor)
    model = path_model(request.origin(CONVENTIONS), training, law, shrinkage, grid, limits)
    return GLMNet(_model=settled(model))


@public
def cv_glmnet(
    formula: str,
    data: Any,
    *,
    family: str | None = None,
    p: float | None = None,
    link: str | float | None = None,
    alpha: float = 1,
    lambda_: Any = None,
    nlambda: int | None = None,
    lambda_min_ratio: float | None = None,
    grouped: bool = False,
    penalty_factor: Any = None,
    standardize: bool = True,
    nfolds: int | None = None,
    foldid: Any = None,
    seed: Seed = None,
    progress: bool | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    weight_type: str = "dispersion",
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> CVGLMNet:
    """Fit the path of `glmnet`, and choose its penalty by cross-validation.

    Parameters
    ----------
    formula, data, family, p, link, alpha, lambda_, nlambda, lambda_min_ratio
        As in `glmnet`.
    grouped, penalty_factor, standardize
        As in `glmnet`. Each fold is standardised by its own training rows.
    nfolds : int, optional
        How many random folds; by default 10.
    foldid : str or array, optional
        Each row's fold, in place of random ones. In chunks, an expression that gives numbers.
    seed : int or Generator, optional
        For the random folds.
    progress : bool, optional
        Show a bar. By default it appears after two seconds.
    weights, offset, subset, na_action, contrasts, weight_type, control, chunksize, context
        As in `glmnet`.

    Returns
    -------
    CVGLMNet

    Examples
    --------
    >>> import cplm_py as cp
    >>> visits = cp.load_data("RandHIE")
    >>> fit = cp.cv_glmnet("meddol ~ xage + female + disea", visits, p=1.7, nlambda=20, seed=1)
    >>> fit.lambda_min < fit.lambda_1se == fit.s
    True
    """
    request = Request(
        cv_glmnet,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        chunksize=chunksize,
        context=context,
    )

    law = read_law(family, link, p)
    grid = Grid.read(lambda_, nlambda, lambda_min_ratio)
    limits = _read_control(control)
    training = _training(request, formula, law, weight_type, foldid)
    design = training.blueprint.designs[law.family.mean_name]
    shrinkage = Shrinkage.read(design, alpha, grouped, standardize, penalty_factor)
    folds = Folds.read(training, nfolds, foldid, seed)
    model = path_model(request.origin(CONVENTIONS), training, law, shrinkage, grid, limits)
    return CVGLMNet(_model=settled(cross_validated(model, folds, progress)))
