"""Wald tests of coefficients and of linear hypotheses, with any covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from cplm_py._arguments import choice, number, public
from cplm_py._errors import ArgumentError, DataError, listing
from cplm_py._types import Array
from cplm_py.families.hurdle import Hurdle
from cplm_py.fitting.model import Model
from cplm_py.inference.anova import chi_square_tail, describe
from cplm_py.inference.intervals import coefficient_tests, select
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.checks.hypotheses import read_hypothesis, write_hypothesis


def _given_covariance(given: Any, estimate: pd.Series) -> Array:
    """The user's matrix, with a row for every coefficient. As in R, it may lack aliased ones."""
    kept = estimate.index[estimate.notna()]
    if isinstance(given, pd.DataFrame):
        if lacking := [x for x in kept if x not in given.index or x not in given.columns]:
            raise ArgumentError(f"vcov lacks the coefficient(s) {listing(lacking)}.")
    else:
        labels = {(len(x), len(x)): x for x in (kept, estimate.index)}.get(np.shape(given))
        if labels is None:
            raise ArgumentError(
                f'vcov must be a type such as "HC0", or a {len(kept)} by {len(kept)} matrix.'
            )
        given = pd.DataFrame(given, labels, labels)
    return given.reindex(index=estimate.index, columns=estimate.index).to_numpy(dtype=float)


@dataclass(frozen=True, eq=False)
class Wald:
    """A model's coefficients, and the covariance by which they are tested."""

    model: Model
    estimate: pd.Series
    covariance: Array
    remark: str  # a line for the heading, if the covariance is not the model's own

    @classmethod
    def of(cls, model: Model, function: str, vcov: Any = None, cluster: Any = None) -> Wald:
        """`vcov` is a type of `Fit.vcov`, by default that of the intervals; or a matrix."""
        if model.solution.samples:
            raise ArgumentError(
                f"{function}() gives p-values, which a posterior does not have. Use confint()."
            )
        estimate = model.coef()
        if vcov is not None and not isinstance(vcov, str):
            if cluster is not None:
                raise ArgumentError("Give a matrix as vcov, or cluster, but not both.")
            return cls(model, estimate, _given_covariance(vcov, estimate), "\nCovariance: as given")
        if vcov is None:
            vcov = model.conventions.interval_covariance if cluster is None else "cluster"
        covariance = model.vcov(type=vcov, cluster=cluster).to_numpy()
        kind = vcov if cluster is None else "by cluster"
        return cls(model, estimate, covariance, "" if kind == "model" else f"\nCovariance: {kind}")

    def statistic(self, weights: Array, values: Any = 0.0) -> tuple[float, int]:
        """The chi-square for ``weights @ coef = values``, and its degrees of freedom.

        An equation that follows from the others adds nothing.
        """
        used = weights.any(axis=0)
        if not used.any():
            return 0.0, 0
        beta = self.estimate[used]
        if beta.isna().any():
            raise ArgumentError(
                f"The hypothesis involves {listing(beta.index[beta.isna()])}, which the data do "
                "not determine: the column is aliased."
            )
        covariance = self.covariance[np.ix_(used, used)]
        errors = np.sqrt(np.diag(covariance))
        if not (errors > 0).all():
            raise DataError(f"There is no standard error for {listing(beta.index[~(errors > 0)])}.")
        # In units of standard errors, and with rows of one length, ranks do not depend on scales.
        scaled = weights[:, used] * errors
        lengths = np.linalg.norm(scaled, axis=1)
        target = np.broadcast_to(values, len(weights)) / lengths
        left, sizes, right = np.linalg.svd(scaled / lengths[:, None], full_matrices=False)
        df = int(np.sum(sizes > 1e-12 * sizes[0]))
        along = target @ left[:, :df]
        if np.linalg.norm(target - left[:, :df] @ along) > 1e-8 * np.linalg.norm(target):
            raise ArgumentError("The hypotheses contradict each other.")
        gap = right[:df] @ (beta.to_numpy() / errors) - along / sizes[:df]
        correlation = covariance / np.outer(errors, errors)
        variances, axes = np.linalg.eigh(right[:df] @ correlation @ right[:df].T)
        if variances[0] <= 1e-14 * variances[-1]:
            raise DataError(
                f"The covariance of these {df} combinations is not positive definite, so they "
                "cannot be tested together. Too few clusters, or separation, are common causes."
            )
        return float(np.sum((gap @ axes) ** 2 / variances)), df

    def of_columns(self, predictor: str, columns: Any) -> Array:
        """The weights of the hypothesis that a part does not need these columns of its design."""
        basis = self.model.bases[predictor]
        weights = np.eye(basis.width)[columns]
        if basis.null is not None and len(weights):
            # Whatever the remaining columns can stand in for is not lost with these.
            null = basis.null / np.abs(basis.null).max(axis=0)
            shared = weights @ np.where(np.abs(null) > 1e-8, null, 0.0)
            weights = linalg.null_space(shared.T, 1e-8).T @ weights
            weights[:, np.isnan(self.model.values[predictor])] = 0.0
        full = np.zeros((len(weights), len(self.model.covariance)))
        full[:, self.model.spans[predictor]] = weights
        return full[:, self.model.places().to_numpy()]


def wald_columns(chisq: Any, df: Any, test: str, residual_df: Any) -> dict[str, Any]:
    """Wald statistics and their p-values, as chi-squares or as F."""
    if test == "Chisq":
        return {"Chisq": chisq, "Pr(>Chisq)": chi_square_tail(chisq, df)}
    ratio = np.divide(chisq, df)
    return {"F": ratio, "Pr(>F)": special.fdtrc(df, residual_df, ratio)}


def chisq_or_f(model: Model, test: Any) -> str:
    """The argument `test`. An F test needs residual degrees of freedom."""
    if choice("test", test, ("Chisq", "F")) == "F" and model.effects:
        raise ArgumentError(
            "A model with random effects or smooths has no residual degrees of freedom for an F "
            'test. Use test="Chisq".'
        )
    return str(test)


def _hypothesis_rows(hypothesis: Any, rhs: Any, names: list[str]) -> Array:
    """Text, a matrix or a frame with coefficients as columns, as `read_hypothesis` gives them."""
    if isinstance(hypothesis, pd.DataFrame):
        weights = np.zeros((len(hypothesis), len(names)))
        weights[:, select(list(hypothesis.columns), names)] = hypothesis
        hypothesis = weights
    items = np.atleast_1d(np.array(hypothesis, dtype=object))
    try:
        if items.ndim == 1 and len(items) and all(isinstance(x, str) for x in items):
            rows = np.vstack([read_hypothesis(text, names) for text in items])
        else:
            rows = np.pad(np.atleast_2d(items.astype(float)), ((0, 0), (0, 1)))
        if rhs is not None and rows[:, -1].any():
            raise ArgumentError("The hypotheses have their own right-hand sides, so give no rhs.")
        rows[:, -1] += 0.0 if rhs is None else np.asarray(rhs, dtype=float)
    except ArgumentError:
        raise
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.shape[1] != len(names) + 1 or not len(rows) or not np.isfinite(rows).all():
        raise ArgumentError(
            f'hypothesis must be text such as "a = b", or a finite matrix of {len(names)} columns; '
            "and rhs must have a number for each hypothesis."
        )
    if not rows[:, :-1].any(axis=1).all():
        raise ArgumentError("A row of the hypothesis is all zeros.")
    return rows


def _hypothesis_table(wald: Wald, rows: Array, test: str, title: str) -> pd.DataFrame:
    model = wald.model
    chisq, df = wald.statistic(rows[:, :-1], rows[:, -1])
    dfs = np.array([np.nan, df])
    columns = wald_columns(np.array([np.nan, chisq]), dfs, test, model.df_residual)
    table = pd.DataFrame({"Df": dfs, **columns}, [1, 2])
    if not model.effects:
        table.insert(0, "Res.Df", [model.df_residual + df, model.df_residual])
    lines = "\n".join(write_hypothesis(row, list(wald.estimate.index)) for row in rows)
    models = f"Model 1: restricted model\nModel 2: {describe(model)}{wald.remark}"
    return TitledTable.of(table, f"{title}\n\nHypothesis:\n{lines}\n\n{models}")


@public
def linearHypothesis(
    fit: Fit,
    hypothesis: Any,
    rhs: Any = None,
    *,
    test: str = "Chisq",
    vcov: Any = None,
    cluster: Any = None,
) -> pd.DataFrame:
    """A joint Wald test of linear hypotheses about the coefficients, as in car.

    Parameters
    ----------
    fit : fitted model
    hypothesis : str, list of str, matrix or DataFrame
        Equations in the names of ``coef()``, such as ``"2 * x = zoneB + 1"`` or ``"a = b = c"``.
        With no ``=``, the value is zero. Or weights: a row for each equation.
    rhs : number or list, optional
        The equations' values, if they do not state them.
    test : {"Chisq", "F"}
    vcov : str or matrix, optional
        A `type` of `Fit.vcov`, such as ``"HC0"``, or the covariance itself.
    cluster : str, array or list of str, optional
        As in `Fit.vcov`.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage + disea + physlm", cp.load_data("RandHIE"))
    >>> int(cp.linearHypothesis(fit, ["xage = disea", "physlm = 0.5"])["Df"].iloc[-1])
    2
    """
    wald = Wald.of(model_of(fit, "linearHypothesis"), "linearHypothesis", vcov, cluster)
    rows = _hypothesis_rows(hypothesis, rhs, list(wald.estimate.index))
    return _hypothesis_table(wald, rows, chisq_or_f(wald.model, test), "Linear hypothesis test")


@public
def hurdletest(
    fit: Fit, *, test: str = "Chisq", vcov: Any = None, cluster: Any = None
) -> pd.DataFrame:
    """Test whether a hurdle is needed: whether its two parts have the same coefficients.

    Both parts must have the same terms and the same count distribution. The other arguments are
    those of `linearHypothesis`.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.hurdle("mdvis ~ xage", cp.load_data("RandHIE"), zero_dist="poisson")
    >>> int(cp.hurdletest(fit)["Df"].iloc[-1])
    2
    """
    model = model_of(fit, "hurdletest")
    family = model.family
    if not isinstance(family, Hurdle) or type(family.zero) is not type(family.base):
        raise ArgumentError(
            "hurdletest() needs a hurdle whose parts have the same count distribution, as in "
            'hurdle(..., dist="poisson", zero_dist="poisson").'
        )
    count, zero = (model.coef(part.name) for part in model.parts())
    offsets = {frozenset(x.terms.offsets) for x in model.blueprint.designs.values()}
    own_offset = "offset" in model.blueprint.specification.extras
    if set(count.index) != set(zero.index) or len(offsets) > 1 or own_offset:
        raise ArgumentError("hurdletest() needs the same terms and offsets in both parts.")
    same = count.index.to_numpy()[:, None] == zero.index.to_numpy()
    rows = np.hstack([np.eye(len(count)), -1.0 * same, np.zeros((len(count), 1))])
    wald = Wald.of(model, "hurdletest", vcov, cluster)
    title = "Wald test for hurdle models"
    return _hypothesis_table(wald, rows[count.notna()], chisq_or_f(model, test), title)


@public
def coeftest(
    fit: Fit,
    vcov: Any = None,
    *,
    type: str | None = None,
    cluster: Any = None,
    df: float | None = None,
) -> pd.DataFrame:
    """Test each coefficient with a chosen covariance, as in lmtest.

    Parameters
    ----------
    fit : fitted model
    vcov : matrix, optional
        The covariance of ``coef()``.
    type, cluster
        Or else these choose it, as in `Fit.vcov`.
    df : float, optional
        The degrees of freedom of t tests; infinity gives z tests. As in R, the default is z tests
        for `glm`, `glm_nb` and mixed models, and otherwise `df_residual`.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.glm("mdvis ~ xage", cp.load_data("RandHIE"), family="poisson")
    >>> list(cp.coeftest(fit, type="HC0"))
    ['Estimate', 'Std. Error', 'z value', 'Pr(>|z|)']
    """
    model = model_of(fit, "coeftest")
    if vcov is not None and type is not None:
        raise ArgumentError("Give vcov or type, but not both.")
    wald = Wald.of(model, "coeftest", (type or "model") if vcov is None else vcov, cluster)
    if df is None:
        normal = model.conventions.drops_by_deviance or model.effects
        df = math.inf if normal else model.df_residual
    elif df != math.inf:
        df = number("df", df, 0)
    table = coefficient_tests(wald.estimate, np.sqrt(np.diag(wald.covariance)), df)
    return TitledTable.of(table, f"{table.columns[2][0]} test of coefficients:{wald.remark}")
