"""Regression for two counts at once (Panagou, 2020)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, generator, public, whole
from cplm_py._errors import ArgumentError, DataError, warn
from cplm_py._types import Seed
from cplm_py.engines.basis import find_bases
from cplm_py.engines.control import Control
from cplm_py.engines.likelihood import Likelihood
from cplm_py.fitting.checks import check_enough_rows, check_offset
from cplm_py.fitting.fixed import regression_fields
from cplm_py.fitting.request import Request
from cplm_py.models.bivreg.composition import LATENT, Composition, compose
from cplm_py.models.bivreg.families.margins import SIDES
from cplm_py.models.bivreg.notes import Review, check_can_fit, merged_rows
from cplm_py.models.bivreg.result import BivReg
from cplm_py.models.bivreg.rows import SharedRows, parts_of, read_formulas
from cplm_py.models.bivreg.search import bootstrap, search, with_progress
from cplm_py.rows.training import Training

_RESAMPLES = 150


def fit_composition(
    request: Request,
    training: Training,
    composition: Composition,
    control: Control,
    method: str = "newton",
) -> BivReg:
    """Fit one model to its training rows, and warn of whatever is amiss."""
    check_can_fit(composition, training)
    bases = find_bases(training.source)
    check_enough_rows(training, bases)
    likelihood = Likelihood(composition.family(), bases)
    found = search(composition, likelihood, training.source, control, method=method)
    if not math.isfinite(found.maximum.value):
        raise DataError(
            "The likelihood is not finite at the starting values. Check the offsets, which must "
            "be logarithms, and give each formula an intercept."
        )
    review = Review(composition, found, training)
    notes = review.notes()
    parts = training.blueprint.specification.parts
    if (
        "shock" in parts
        and all(parts[side].offsets for side in SIDES)
        and not parts["shock"].offsets
    ):
        message = (
            "Both counts have an offset() and the common shock has none, so the means are not in "
            "proportion to it. For an exposure, use the argument offset=, which scales all three."
        )
        notes.append(warn(message))
    fields = regression_fields(request, training, found, control, found.inverse(), notes)
    model = request.arguments.get("model")
    return BivReg(
        **fields, model=model, method=method, _composition=composition, _improper=review.improper
    )


def _bootstrapped(fit: BivReg, size: int, rng: np.random.Generator, progress: bool) -> BivReg:
    merged = merged_rows(fit._rows("The bootstrap"))
    likelihood = fit._estimate.likelihood
    turns = with_progress(range(size), "Bootstrap", progress)
    thetas, notes = bootstrap(fit._composition, fit._estimate, merged, turns, rng)
    return replace(
        fit,
        _covariance=likelihood.expand(np.atleast_2d(np.cov(thetas.T))),
        _draws=np.array([np.concatenate(list(likelihood.values(x).values())) for x in thetas]),
        _notes=(*fit._notes, *notes),
    )


@public
def bivreg(
    first: str,
    second: str,
    data: Any,
    *,
    model: str | None = None,
    dependence: str | None = None,
    margins: str | Sequence[str] | None = None,
    mixing: str | None = None,
    shock: str | None = None,
    zero: str | None = None,
    inflate: str | None = None,
    constrain: bool = True,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    method: str = "newton",
    se: str = "hessian",
    n_boot: int | None = None,
    seed: Seed = None,
    progress: bool = True,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> BivReg:
    """Fit a regression for two counts at once: a dependence, two margins and zero inflation.

    Parameters
    ----------
    first, second : str
        Each count's formula, with a log link. ``N1 ~ x | z`` gives that count extra zeros.
    data : table or path
    model : str, optional
        One of the 24 models of Panagou (2020), such as ``"BZIP-1"`` or ``"BGPR-P"``, in place of
        `dependence`, `margins`, `mixing` and `inflate`.
    dependence : str, optional
        ``"shock"`` (the default), ``"independent"``, ``"mixture"``, ``"sarmanov"``, or the copula
        ``"frank"``, ``"clayton"``, ``"gumbel"`` or ``"gaussian"``.
    margins : str or pair, optional
        ``"poisson"`` (the default), ``"nb1"``, ``"nb2"``, ``"nbp"``, ``"gp1"``, ``"gp2"`` or
        ``"gpp"``. A shock takes ``"poisson"`` or ``"nb1"``, and a mixture only ``"poisson"``.
    mixing : {"gamma", "invgauss", "lognormal"}, optional
        The law of a mixture's common factor; by default gamma.
    shock : str, optional
        The terms of the common shock's log mean, such as ``"~ x"``. By default it is constant;
        in BP-2 and BZIP-2 it has the terms of both counts.
    zero : str, optional
        The terms of the log-odds of an extra zero, such as ``"~ 1"``.
    inflate : {"joint", "margins"}, optional
        Extra zeros are (0, 0) pairs, the default, or each count has its own.
    constrain : bool
        Keep Sarmanov's alpha where every probability of every training row is non-negative.
    weights : str or array, optional
        How many times each row counts.
    offset : str or array, optional
        A log exposure, added to both counts and to a common shock. An ``offset()`` in a formula
        belongs to that formula alone.
    subset, na_action, contrasts, control, context
        As in `cpglm`.
    method : {"newton", "em"}
        EM is for a shock or a mixture, and reaches the same maximum.
    se : {"hessian", "bootstrap"}
        Where ``vcov()`` and the standard errors come from.
    n_boot : int, optional
        The number of bootstrap samples; by default 150.
    seed : int or Generator, optional
        For the bootstrap.
    progress : bool
        Show the bootstrap's progress bar.

    Returns
    -------
    BivReg

    Examples
    --------
    >>> import cplm_py as cp
    >>> claims = cp.load_data("guarantees")
    >>> fit = cp.bivreg("N1 ~ 1", "N2 ~ 1", claims, model="BNBFR", weights="policies")
    >>> round(fit.loglik, 2), list(fit.parameters.index)
    (-4058.11, ['dispersion_N1', 'dispersion_N2', 'theta'])
    """
    request = Request(bivreg, locals())
    composition = compose(request.arguments, read_formulas(request))
    if model in ("BP-1", "BZIP-1") and shock is not None and request.formulas["shock"].mean.terms:
        raise ArgumentError(f"The shock of {model} has no covariates. Use model='{model[:-1]}2'.")
    if choice("method", method, ("newton", "em")) == "em" and composition.dependence not in LATENT:
        raise ArgumentError(
            'method="em" is for dependence="shock" or "mixture", which have a latent variable.'
        )
    resampled = choice("se", se, ("hessian", "bootstrap")) == "bootstrap"
    if not resampled and (n_boot is not None or seed is not None):
        raise ArgumentError('n_boot and seed go with se="bootstrap".')
    size = whole("n_boot", _RESAMPLES if n_boot is None else n_boot, 2, 1e6)
    rng = generator(seed)
    shown = flag("progress", progress)
    settings = Control.parse(control)[0]
    parts = parts_of(composition, request.formulas)
    training = SharedRows.of(request, [parts]).training_for(parts)
    check_offset(composition.family(), training)
    fit = fit_composition(request, training, composition, settings, method)
    return _bootstrapped(fit, size, rng, shown) if resampled else fit
