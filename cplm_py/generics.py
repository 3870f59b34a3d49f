"""R's generic functions: ``coef(fit)`` is ``fit.coef()``."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from cplm_py._arguments import choice, number, public
from cplm_py._errors import ArgumentError
from cplm_py.fitting.call import caller_scope
from cplm_py.formula.blueprint import Specification
from cplm_py.formula.formula import parse_formula
from cplm_py.formula.learn import build_frame
from cplm_py.formula.matrix import design_table
from cplm_py.formula.table import as_table
from cplm_py.inference.anova import counted_parameters
from cplm_py.inference.design import design_of
from cplm_py.inference.deviance import drop_one
from cplm_py.inference.overdispersion import is_scaled, warn_if_phis_differ
from cplm_py.inference.same_rows import check_same_rows
from cplm_py.results.deviance import DevianceFit
from cplm_py.results.fit import Fit, model_of, named_models
from cplm_py.results.result import Result


def _member(result: object, name: str) -> Any:
    chart = name == "plot" and type(result).__module__.startswith("cplm_py.")
    if not isinstance(result, Result) and not chart:
        raise ArgumentError(
            f"{name}() needs a result of this package, not {type(result).__name__}."
        )
    if name not in dir(result):
        raise ArgumentError(f"{name}() does not apply to a {type(result).__name__}.")
    return getattr(result, name)


def _generic(name: str) -> Callable[..., Any]:
    def generic(fit: Result, /, *args: Any, **kwargs: Any) -> Any:
        return _member(fit, name)(*args, **kwargs)

    generic.__name__ = generic.__qualname__ = name
    generic.__doc__ = f"``{name}(fit, ...)`` is ``fit.{name}(...)``: see that method."
    return generic


anova = _generic("anova")
bootstrap = _generic("bootstrap")
coef = _generic("coef")
confint = _generic("confint")
fitted = _generic("fitted")
fixef = _generic("fixef")
plot = _generic("plot")
predict = _generic("predict")
ranef = _generic("ranef")
resid = _generic("resid")
residuals = _generic("residuals")
simulate = _generic("simulate")
summary = _generic("summary")
update = _generic("update")
VarCorr = _generic("VarCorr")
vcov = _generic("vcov")


def names(fit: Result) -> list[str]:
    """The slots of a result, in R's spelling. ``fit[name]`` reads one.

    Examples
    --------
    >>> import cplm_py as cp
    >>> "df.residual" in cp.names(cp.cpglm("IncPaid ~ DevelopmentLag", cp.load_data("clrd")))
    True
    """
    return [name.replace("_", ".") for name in _member(fit, "_slots")()]


def logLik(fit: Fit) -> float:
    """The maximised log-likelihood, as ``fit.loglik``."""
    return float(_member(fit, "loglik"))


def deviance(fit: Fit) -> float:
    """The residual deviance of a GLM, and minus twice the log-likelihood of other models."""
    return float(_member(fit, "deviance"))


def nobs(fit: Fit) -> float:
    """The number of observations, as ``fit.nobs``."""
    count: float = _member(fit, "nobs")
    return count


def df_residual(fit: Fit) -> float:
    """The residual degrees of freedom, as ``fit.df_residual``."""
    count: float = _member(fit, "df_residual")
    return count


@public
def weights(fit: Fit, type: str = "prior") -> pd.Series:
    """The weights that were given, or with ``type="working"`` a GLM's working weights.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("y ~ 1", {"y": [1.0, 2.0, 4.0], "w": [1, 2, 1]}, weights="w")
    >>> cp.weights(fit).tolist()
    [1.0, 2.0, 1.0]
    """
    if choice("type", type, ("prior", "working")) == "prior":
        return _member(fit, "prior_weights")
    if not isinstance(fit, DevianceFit):
        raise ArgumentError('type="working" is for a GLM.')
    return fit.weights


def _criterion(name: str, fits: tuple[Fit, ...], k: float) -> Any:
    models = named_models(fits)
    check_same_rows(list(models.values()))
    warn_if_phis_differ(models.values())
    df = counted_parameters(models.values())
    values = [k * count - 2 * fit.loglik for count, fit in zip(df, fits, strict=True)]
    return values[0] if len(fits) == 1 else pd.DataFrame({"df": df, name: values}, list(models))


@public
def AIC(fit: Fit, *others: Fit, k: float = 2) -> Any:
    """Akaike's criterion with penalty `k`: one number, or a table for several fits.

    Parameters are counted as R counts them for the class. Across classes, all are counted.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("IncPaid ~ DevelopmentLag", cp.load_data("clrd"))
    >>> cp.AIC(fit) == fit.aic
    True
    """
    return _criterion("AIC", (fit, *others), number("k", k, 0, closed=True))


@public
def BIC(fit: Fit, *others: Fit) -> Any:
    """Schwarz's criterion: `AIC` with the penalty ``log(nobs)``."""
    return _criterion("BIC", (fit, *others), math.log(_member(fit, "nobs")))


@public
def drop1(
    fit: Fit, scope: Any = None, *, test: str = "Chisq", k: float = 2, scale: str | None = None
) -> pd.DataFrame:
    """Drop each term in turn, refit on the same rows, and test it.

    Parameters
    ----------
    fit : fitted model
    scope : list of str or formula, optional
        The terms. By default, those that are in no interaction.
    test : {"Chisq", "F", "none"}
        A likelihood-ratio test with every parameter estimated again; or, for a GLM, R's F test
        with p held, which divides by the mean deviance.
    k : float
        The penalty for each parameter in the ``AIC`` column.
    scale : "pearson", optional
        Judge by Pearson's dispersion, as heavy-tailed losses and overdispersed counts need.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("IncPaid ~ DevelopmentLag + log(EarnedPremNet)", cp.load_data("clrd"))
    >>> list(cp.drop1(fit).index)
    ['<none>', 'DevelopmentLag', 'log(EarnedPremNet)']
    """
    model = model_of(fit)
    test = choice("test", test, ("Chisq", "LRT", "F", "none"))
    return drop_one(model, scope, number("k", k, 0, closed=True), test, is_scaled(scale))


@public
def model_matrix(
    formula: str | Fit,
    data: Any = None,
    *,
    part: str | None = None,
    contrasts: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """R's ``model.matrix``, for a formula and data or for a fitted model.

    Parameters
    ----------
    formula : str or fitted model
    data : table or path
        Rows with a missing value are left out. With a model, these are new data for its design.
    part : str, optional
        ``"zero"`` for the terms after the bar; for a model, any of its parts.
    contrasts, context : dict, optional
        For a formula, as in `cpglm`.

    Examples
    --------
    >>> import cplm_py as cp
    >>> list(cp.model_matrix("~ a * x", {"a": ["u", "v", "v"], "x": [1, 2, 3]}))
    ['(Intercept)', 'av', 'x', 'av:x']
    """
    if isinstance(formula, Result):
        if contrasts is not None or context is not None:
            raise ArgumentError(
                "A fitted model's design is settled, so it takes no contrasts or context."
            )
        own = _member(formula, "model_matrix")
        return own(part) if data is None else design_of(model_of(formula), data, part)
    table = as_table(data)
    parsed = parse_formula(formula, table.names)
    parts = {"mean": parsed.mean} | ({} if parsed.zero is None else {"zero": parsed.zero})
    name = choice("part", part or "mean", parts)
    specification = Specification(tuple(filter(None, [parsed.response])), parts)
    names = caller_scope() if context is None else context
    return design_table(*build_frame(specification, table, None, contrasts, names), name)
