"""Generalised additive models, as mgcv (Wood, 2017)."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, public
from cplm_py._errors import ArgumentError, FormulaError, suggestion, warn
from cplm_py._types import Array
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.families.binomial import Quasi
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.family_names import ChosenFamily, family_word, read_family, split_call
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.fitting.smoothing import SmoothingMethod, given_curves
from cplm_py.formula.blueprint import Blueprint
from cplm_py.formula.smooth_terms import Smooth
from cplm_py.formula.smoothing.options import Smoothing
from cplm_py.formula.smoothing.terms import Spline
from cplm_py.formula.terms import Terms
from cplm_py.inference.smooths.summary import with_fit_measures
from cplm_py.models.mixed import any_family
from cplm_py.models.mixed.gam_result import GAM
from cplm_py.models.mixed.glmm import read_parts, read_weight_type

CONVENTIONS = Conventions(
    fitter="gam",
    prediction="link",
    residuals="deviance",
    errors="penalised",
    leading_parts=("cond", "tweedie", "zero"),
    part_names={"tweedie": "cond", "zi": "zero"},
    quantities=any_family.quantities,
    unscaled_residuals=True,
    uninflated="the model without it",
)
_QUASI = ("quasipoisson", "quasibinomial")


def _read_family(given: Any, link: Any, p: Any, maximum: Any) -> ChosenFamily:
    """glmm's families, glm's quasi ones, and mgcv's ``tw`` and ``Tweedie(p)``."""
    if isinstance(given, str):
        given = re.sub(r"(?<=Tweedie\()\s*p\s*=", "", given)
    name, own_link, number = split_call(given, link)
    word = family_word(name)
    plain = isinstance(name, str) and "(" not in name
    if plain and word in ("tw", "tweedie"):
        if number is not None and p is not None:
            raise ArgumentError("p is given twice: in family and as p.")
        return any_family.read_any_family(
            "tweedie", own_link, p if number is None else number, maximum
        )
    if word in _QUASI and p is None and maximum == "interior":
        return read_family(given, _QUASI, link=link, part="cond")
    return any_family.read_any_family(given, link, p, maximum, ("tw", "nb", *_QUASI))


def _read_knots(given: Any) -> dict[str, Array]:
    if given is None:
        return {}
    try:
        knots = {str(name): np.asarray(x, dtype=float) for name, x in given.items()}
    except (AttributeError, TypeError, ValueError):
        knots = {}
    if not knots or not all(x.ndim == 1 and np.isfinite(x).all() for x in knots.values()):
        raise ArgumentError("knots must be a dict from a covariate to a list of finite numbers.")
    return knots


def _smooths_last(terms: Terms, request: Request) -> Terms:
    smooths = terms.smooths(request.smoothers)
    return replace(terms, terms=tuple(sorted(terms.terms, key=lambda term: term[0] in smooths)))


def _check_smooths(blueprint: Blueprint, smoothing: Smoothing) -> None:
    """Refuse `knots` that no smooth uses, and curves that have no penalty of their own."""
    splines = [x for x in blueprint.smooths.values() if isinstance(x, Spline)]
    covariates = [name for x in splines for name in x.call.covariates if name not in x.regions]
    for name in smoothing.knots:
        if name not in covariates:
            raise ArgumentError(
                f"knots names {name!r}, which is not a covariate of s(), te() or ti()."
                f"{suggestion(name, covariates)}"
            )
    for label, smooth in blueprint.smooths.items():
        if isinstance(smooth, Smooth) and smooth.all_penalised:
            raise FormulaError(f"gam() takes no allPen, as in {label}. Use glmm() or cpglmm().")


def _weight_type(given: Any, request: Request, chosen: ChosenFamily, zero: bool) -> tuple[Any, str]:
    """mgcv's use of weights, and a warning if that may well not be what was meant."""
    if given is not None or zero:
        return read_weight_type(given, request, chosen, zero), ""
    if chosen.name == "tweedie" and not chosen.fixed:
        if request.per_row["weights"] is None:
            return "dispersion", ""
        return "frequency", (
            "As in mgcv's tw(), each row counts as often as its weight says. If the response is an "
            'average and the weights are exposures, pass weight_type="dispersion": otherwise phi '
            'and the standard errors are wrong. weight_type="frequency" keeps this fit.'
        )
    repeats = chosen.family.support == "count" and chosen.name != "poisson"
    return "frequency" if repeats else "dispersion", ""


@public
def gam(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | float | None = None,
    method: str = "REML",
    select: bool = False,
    knots: Mapping[str, Any] | None = None,
    ziformula: str | None = None,
    dispformula: str | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    weight_type: str | None = None,
    p: float | None = None,
    maximum: str = "interior",
    control: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    context: Mapping[str, Any] | None = None,
) -> GAM:
    """Fit a generalised additive model, as mgcv's ``gam``. `bam` is the same function.

    Parameters
    ----------
    formula : str
        With smooths ``s(x, z, k, bs, by, fx, m, xt)``, ``te()`` and ``ti()``, and any random terms
        of `glmm`. `bs` is ``"tp"``, ``"cr"``, ``"cc"``, ``"ps"``, ``"re"`` or ``"mrf"``.
    data : table or path
    family : str
        Any of `glmm` or `glm`, or mgcv's ``"tw"`` or ``"nb"``.
    link : str or float, optional
    method : {"REML", "ML"}
        The criterion for the smoothing parameters, and for such as phi, p and theta.
    select : bool
        Penalise each smooth's straight part too, so that it can vanish.
    knots : dict, optional
        By covariate: all k knots or, for ``"cc"`` and ``"ps"``, the two ends.
    ziformula, dispformula : str, optional
        As in `glmm`. They may have smooths too.
    weights, offset, subset, na_action, contrasts
        As in `glm`.
    weight_type : {"dispersion", "frequency"}, optional
        As in mgcv, weights divide the dispersion, but under ``"tw"`` and ``"nb"`` they repeat the
        row. For a pure premium weighted by exposure, pass ``"dispersion"``.
    p, maximum
        For the Tweedie's index, as in `cpglm`.
    control, context
        As in `glm`.
    progress : bool, optional
        Show the search's progress. By default it appears if the fit takes over two seconds.

    Returns
    -------
    GAM

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.gam("mdvis ~ female + s(xage)", cp.load_data("RandHIE"), family="nb")
    >>> list(fit.edf.index)
    ['s(xage)']
    """
    request = Request(
        gam,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
        smoothing=Smoothing(_read_knots(knots), flag("select", select)),
    )

    chosen = _read_family(family, link, p, maximum)
    limits = read_control(control)
    restricted = choice("method", method, ("REML", "ML")) == "REML"
    written = read_parts(request, chosen, formula, ziformula, dispformula)
    parts = {name: _smooths_last(terms, request) for name, terms in written.items()}
    quasi = isinstance(chosen.family, Quasi)
    if quasi and len(parts) > 1:
        raise ArgumentError("A quasi family has no likelihood, so it takes only one formula.")
    law = any_family.with_parts(chosen, "zero" in parts, "disp" in parts)
    kind, doubt = _weight_type(weight_type, request, chosen, "zero" in parts)
    training = request.prepare(parts, chosen.reader, kind)
    assert request.smoothing is not None
    _check_smooths(training.blueprint, request.smoothing)
    if law.support == "proportion":
        training = checks.check_trials(training, whole=not quasi)
    if not quasi:
        any_family.check_zeros(chosen, training)
    checks.check_response_varies(training, constant_is_fine=law.support == "count")
    notes = (warn(doubt),) if doubt else ()
    # With nothing to smooth the criteria agree, and only REML's search finds a quasi family's phi.
    restricted = restricted or (quasi and not training.blueprint.random)
    how = Approximation(True, restricted=restricted, every_part=True, penalised_errors=True)
    search = SmoothingMethod(None if progress is None else flag("progress", progress))
    origin = request.origin(CONVENTIONS)
    settings = Settings(origin, limits, chosen.fixed, approximation=how, method=search)
    model = with_fit_measures(given_curves(fit(law, training, settings)))
    return GAM(_model=replace(model, notes=(*notes, *model.notes)))


bam = gam
