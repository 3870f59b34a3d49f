"""What an additive model's summary says: degrees of freedom, tests of smooths, and the fit."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import estimate
from cplm_py.engines.likelihood import Likelihood, consecutive
from cplm_py.families.jet import Jet
from cplm_py.fitting.laplace import LaplaceSolution
from cplm_py.fitting.model import Model
from cplm_py.formula.design import INTERCEPT
from cplm_py.formula.smoothing.terms import RandomSmooth, Spline
from cplm_py.inference.smooths.curves import Curve, all_curves, coefficients_of
from cplm_py.inference.smooths.terms import terms_of

#: The most coefficients whose joint covariance is formed for a test.
MAX_TESTED = 3_000
_STEP = 0.1


def _estimated(model: Model, curve: Curve) -> np.ndarray:
    """The places of those of a curve's unpenalised coefficients that are not aliased."""
    return curve.columns[~np.isnan(np.concatenate(list(model.values.values()))[curve.columns])]


def effective_df(model: Model) -> pd.Series:
    """Each curve's: one for each unpenalised column, and a share of each of the others."""
    solution = model.solution
    blocks = solution.mixed.edf if isinstance(solution, LaplaceSolution) else ()
    curves = list(all_curves(model))
    values = [len(_estimated(model, c)) + sum(blocks[i] for i in c.blocks) for c in curves]
    return pd.Series(values, [curve.label for curve in curves], dtype=float)


def _prior_variances(model: Model, curve: Curve) -> Array:
    """Of a curve's penalised coefficients, which are independent."""
    pieces = [np.empty(0)]
    for j, i in enumerate(curve.blocks):
        variances = np.diag(model.variances[i])
        if len(variances) > 1 and isinstance(curve.smooth, Spline):
            pieces.append(1 / (1 / variances @ curve.smooth.diagonals[j]))
        else:
            pieces.append(np.full(model.effects[i].size, variances[0]))
    return np.concatenate(pieces)


def mixture_tail(statistic: float, weights: Array, df: float) -> float:
    """P(sum of weights times chi-squares > statistic), over a dispersion with `df` degrees.

    Inverts the moment generating function along a line through its saddlepoint, which keeps the
    digits of a small probability (Rice, 1980).
    """
    from scipy import optimize

    weights = weights[weights > 1e-12 * weights.max(initial=0)]
    if not len(weights) or not statistic > 1e-8 * weights.max():
        return 1.0
    x = statistic / weights.max()
    weights = weights / weights.max()

    def exponent(s: Any) -> Any:
        scale = s * x if math.isinf(df) else df / 2 * np.log(1 + 2 * s * x / df)
        return -np.log(1 - 2 * np.multiply.outer(s, weights)).sum(axis=-1) / 2 - scale - np.log(s)

    found = optimize.minimize_scalar(exponent, bounds=(1e-9, 0.5 - 1e-9))
    # The path leans to the right, where the integrand decays without oscillating. The trapezoidal
    # rule is in the log of the distance along it.
    away = min(found.x, 0.5 - found.x) * (0.3 + 1j) * np.exp(np.arange(-20, 30, _STEP))
    area = _STEP * (np.exp(exponent(found.x + away) - found.fun) @ away).imag
    return float(np.clip(area / math.pi * math.exp(found.fun), 0.0, 1.0))


def _wald(b: Array, covariance: Array, root: Array, rank: float, df: float) -> tuple[float, float]:
    """Wood's (2013a) statistic in the curve's leading `rank` directions, and its p-value."""
    values, vectors = np.linalg.eigh(root @ covariance @ root.T)
    usable = int(np.sum(values > 1e-14 * values[-1]))
    z = (root @ b @ vectors)[::-1][:usable] / np.sqrt(values[::-1][:usable])
    whole = min(max(int(rank), 1), usable)
    share = rank - whole
    if whole == usable or share < 1e-6:
        statistic = float(z[:whole] @ z[:whole])
        if math.isinf(df):
            return statistic, float(special.chdtrc(whole, statistic))
        return statistic, float(special.fdtrc(whole, df, statistic / whole))
    # The last two directions are mixed so that the statistic has a chi-square's two moments.
    last, following = z[whole - 1 : whole + 1]
    centre = z[:whole] @ z[:whole] + share * following**2
    cross = abs(2 * last * following) * math.sqrt(share * (1 - share) / 2)
    larger = (1 + share + math.sqrt(1 - share**2)) / 2
    weights = np.array([*[1.0] * (whole - 1), larger, 1 + share - larger])
    # An eigenvector's sign is arbitrary, so both are tried.
    tails = [mixture_tail(centre + sign * cross, weights, df) for sign in (-1, 1)]
    return float(centre), float(np.mean(tails))


def _variance_test(u: Array, covariance: Array, df: float) -> tuple[float, float]:
    """Wood's (2013b) statistic for effects whose prior variances are 1, and its p-value."""
    values, vectors = np.linalg.eigh(covariance)
    shares = np.clip(1 - values, 0.0, 1.0)
    statistic = float((u @ vectors) ** 2 @ (1 / values))
    return statistic, mixture_tail(statistic, shares, df)


def _own_information(model: Model, curves: list[Curve]) -> tuple[Array, Array, Array, list[slice]]:
    """All coefficients in units of their prior: estimates, covariance, which have a prior, and
    each curve's span. Those whose variance is zero are left out.
    """
    parameters = np.concatenate(list(model.values.values()))
    columns = np.flatnonzero(np.nan_to_num(np.diag(model.covariance)) > 0)
    blocks = [i for curve in curves for i in curve.blocks]
    combination = coefficients_of(model, columns, blocks)
    estimates = combination.value(parameters, model.effects)
    covariance = model.solution.covariance_of(model, combination)
    priors = [_prior_variances(model, curve) for curve in curves]
    units = np.sqrt(np.concatenate([np.diag(covariance)[: len(columns)], *priors]))
    spans = consecutive([len(columns), *map(len, priors)])[1:]
    members = [
        np.concatenate(
            [
                np.flatnonzero(np.isin(columns, curve.columns)),
                span.start + np.flatnonzero(units[span]),
            ]
        )
        for curve, span in zip(curves, spans, strict=True)
    ]
    rest = np.setdiff1d(np.arange(len(columns)), np.concatenate(members))
    order = np.concatenate([*members, rest])
    scaled = covariance[np.ix_(order, order)] / np.outer(units[order], units[order])
    return (
        estimates[order] / units[order],
        scaled,
        (order >= len(columns)).astype(float),
        consecutive(map(len, members)),
    )


def smooth_table(model: Model) -> pd.DataFrame:
    """mgcv's table of smooth terms. Each test is of the hypothesis that its curve is zero."""
    df = model.test_df
    names = ["edf", "Ref.df", "Chi.sq" if math.isinf(df) else "F", "p-value"]
    edf = effective_df(model)
    table = pd.DataFrame(np.column_stack([edf, np.full((len(edf), 3), math.nan)]), edf.index, names)
    sizes = {c: sum(model.effects[i].size for i in c.blocks) for c in all_curves(model)}
    curves = [curve for curve, size in sizes.items() if size <= MAX_TESTED]
    if not curves:
        return table
    b, covariance, penalised, spans = _own_information(model, curves)
    if not np.isfinite(covariance).all():
        return table
    information = linalg.pinvh(covariance, rtol=1e-15) - np.diag(penalised)
    shrinkage = covariance * penalised
    reference = 1 - np.einsum("ij,ji->i", shrinkage, shrinkage)  # the diagonal of 2F - FF
    tests = np.full((len(sizes), 3), math.nan)
    for curve, span in zip(curves, spans, strict=True):
        own = covariance[span, span]
        if penalised[span].all():
            statistic, p = _variance_test(b[span], own, df)
            # The intercept takes one from a factor's effects.
            has_constant = isinstance(curve.smooth, RandomSmooth) and not curve.smooth.slopes
            rank = float(sizes[curve] - has_constant)
        else:
            values, vectors = np.linalg.eigh(information[span, span])
            root = (vectors * np.sqrt(np.maximum(values, 0.0))).T
            rank = float(np.clip(reference[span].sum(), 1, len(own)))
            statistic, p = _wald(b[span], own, root, rank, df)
        shown = statistic if math.isinf(df) else statistic / max(rank, 1)
        tests[list(sizes).index(curve)] = rank, shown, p
    return pd.DataFrame(np.column_stack([edf, tests]), edf.index, names)


def term_table(model: Model) -> pd.DataFrame:
    """`smooth_table`, after a like test for each parametric term."""
    df = model.test_df
    values = np.concatenate(list(model.values.values()))
    smooths = smooth_table(model)
    rows = {}
    for term in terms_of(model):
        known = term.columns[~np.isnan(values[term.columns])]
        if len(known) and term.label not in smooths.index and not term.label.endswith(INTERCEPT):
            size = len(known)
            root = np.diag(np.diag(model.covariance)[known] ** -0.5)
            own = model.covariance[np.ix_(known, known)]
            statistic, p = _wald(values[known], own, root, size, df)
            rows[term.label] = size, size, statistic if math.isinf(df) else statistic / size, p
    parametric = pd.DataFrame(list(rows.values()), list(rows), smooths.columns, dtype=float)
    name = "Pr(>Chisq)" if math.isinf(df) else "Pr(>F)"
    return pd.concat([parametric, smooths]).rename(columns={"p-value": name})


def _null_predictor(model: Model, eta: list[Jet]) -> Array:
    """The mean's predictor with only its offset and any intercept, and all else held."""
    block = model.rows("The null deviance").block
    family = model.family
    width = int(model.blueprint.designs[model.mean_name].terms.intercept)
    offset = np.broadcast_to(block.offsets.get(model.mean_name, 0.0), len(block))
    if not width:
        return offset
    matrix = DesignMatrix.from_array(np.ones((len(block), 1)))
    fixed = {name: float(x.value) for name, x in list(zip(model.values, eta, strict=True))[1:]}
    likelihood = Likelihood(family, {model.mean_name: Basis(1, np.arange(1))}, fixed)
    source = MemorySource(replace(block, matrices={model.mean_name: matrix}))
    return np.asarray(offset + estimate(likelihood, source, Control(tol=1e-10)).maximum.x[0])


def with_fit_measures(model: Model) -> Model:
    """The model with its adjusted R-squared and, if it has one part, its two deviances."""
    block = model.rows("A fit").block
    eta = model.predictors(model.frame("A fit"))
    weights = block.frequencies * block.rows.prior
    y = block.rows.y
    with np.errstate(all="ignore"):
        left, total = (
            weights @ (x - np.average(x, weights=weights)) ** 2
            for x in (y - model.family.mean(block.rows, eta).value, y)
        )
        adjusted = 1 - left / total * (model.nobs - 1) / model.df_residual
        model = replace(model, r_squared=float(adjusted))
        if not model.one_part:
            return model
        both = (eta, [Jet(_null_predictor(model, eta)), *eta[1:]])
        own, null = (block.frequencies @ model.family.deviance(block.rows, x) for x in both)
    scale = model.residual_scale
    return replace(model, deviance=float(own * scale), null_deviance=float(null * scale))
