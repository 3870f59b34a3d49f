"""Regression for two counts at once (Panagou, 2020)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, generator, public, whole
from cplm_py._errors import ArgumentError, warn
from cplm_py._types import Seed
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.fitting.misfit import misfit_notes
from cplm_py.fitting.model import Model
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.models.bivreg.composition import LATENT, Composition, compose
from cplm_py.models.bivreg.families.margins import SIDES
from cplm_py.models.bivreg.notes import Review, check_can_fit, merged_rows
from cplm_py.models.bivreg.result import BivReg
from cplm_py.models.bivreg.rows import SharedRows, parts_of, read_formulas
from cplm_py.models.bivreg.search import PairSearch, bootstrap, search_of, with_progress
from cplm_py.rows.training import Training

CONVENTIONS = Conventions(fitter="bivreg")

_RESAMPLES = 150


def _review(model: Model, found: Estimate) -> list[str]:
    training = model.rows("A fit")
    notes = Review(search_of(model).composition, found, training).notes()
    parts = training.blueprint.specification.parts
    if "shock" in parts and all(parts[x].offsets for x in SIDES) and not parts["shock"].offsets:
        message = (
            "Both counts have an offset() and the common shock has none, so the means are not in "
            "proportion to it. For an exposure, use the argument offset=, which scales all three."
        )
        notes.append(warn(message))
    return [*notes, *misfit_notes(model)]


def fit_composition(
    request: Request,
    training: Training,
    composition: Composition,
    control: Control,
    method: str = "newton",
) -> Model:
    """Fit one model to its training rows, and warn of whatever is amiss."""
    check_can_fit(composition, training)
    search = PairSearch(composition, method)
    settings = Settings(request.origin(CONVENTIONS), control, search=search, review=_review)
    model = fit(composition.family(), training, settings)
    solution = model.solution_as(FixedSolution)
    if not Review(composition, solution.estimate, training).improper:
        return model
    objection = "A fit has negative probabilities: refit it with constrain=True."
    return replace(model, solution=replace(solution, objection=objection))


def _bootstrapped(model: Model, size: int, rng: np.random.Generator, progress: bool) -> Model:
    solution = model.solution_as(FixedSolution)
    likelihood = solution.estimate.likelihood
    merged = merged_rows(model.rows("The bootstrap"))
    turns = with_progress(range(size), "Bootstrap", progress)
    thetas, notes = bootstrap(search_of(model).composition, solution.estimate, merged, turns, rng)
    draws = np.array([np.concatenate(list(likelihood.values(x).values())) for x in thetas])
    return replace(
        model,
        covariance=likelihood.expand(np.atleast_2d(np.cov(thetas.T))),
        solution=replace(solution, draws=draws),
        notes=(*model.notes, *notes),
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
    request = Request(
        bivreg,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )
    barred = read_formulas(request, first, second, shock, zero)
    asked = {"model": model, "dependence": dependence, "margins": margins, "mixing": mixing}
    asked |= {"shock": shock, "zero": zero, "inflate": inflate}
    composition = compose({**asked, "constrain": constrain}, barred)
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
    fitted = fit_composition(request, training, composition, settings, method)
    return BivReg(_model=_bootstrapped(fitted, size, rng, shown) if resampled else fitted)
