"""The copula regression of average claim size and claim count (Kastenmeier, 2008)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, number, public
from cplm_py._errors import ArgumentError, DataError, FormulaError
from cplm_py.distributions.copulas import COPULAS
from cplm_py.engines.control import Control
from cplm_py.families.base import Rows
from cplm_py.families.copulas import predictor_of
from cplm_py.fitting.claim_checks import screen_claims
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.misfit import balance_notes
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.formula.formula import Formula
from cplm_py.formula.frame import Frame
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import names_in
from cplm_py.models.copreg.claim_chance import BookSolution, with_claim_chance
from cplm_py.models.copreg.family import (
    PHI_BOUNDS,
    MixedCopula,
    mostly_single_claims,
)
from cplm_py.models.copreg.law import TRUNCATIONS
from cplm_py.models.copreg.result import CopReg
from cplm_py.models.copreg.search import CopulaSearch
from cplm_py.rows.responses import counts_of, numeric_response
from cplm_py.rows.training import Training

CONVENTIONS = Conventions(fitter="copreg", prediction="loss")

_SELECTION = (
    'Most policies have one claim, so under truncation="joint" the dependence is learnt largely '
    "from the shape of the sizes, and is only as good as the gamma distribution. Compare "
    'truncation="margin".'
)
_FROM_BOOK = (
    "Premiums take the chance of a claim from all the policies, by a complementary log-log "
    "regression on the frequency's terms."
)
_FROM_CLAIMS = (
    "With no claim-free policies in the data, the totals are given a claim, and premiums infer its "
    "chance from repeated claims alone."
)
_CURE = (
    "The fit weighs every average size alike, however many claims it is of, so a few policies "
    "with many or huge claims can do this. Cap those, or rescale the premiums."
)


def size_and_count(frame: Frame, labels: Sequence[str]) -> Rows:
    """The two responses of rows that `screen_claims` has passed."""
    return Rows(np.column_stack([numeric_response(frame, labels), counts_of(frame, labels, 1)]))


def _held(family: MixedCopula, phi: Any, theta: Any) -> dict[str, float]:
    """The predictors that the arguments `phi` and `theta` hold."""
    fixed = {}
    if phi is not None:
        fixed["disp"] = math.log(number("phi", phi, *PHI_BOUNDS, closed=True))
    if theta is not None:
        name = f"theta of the {family.copula.name} copula"
        value = number(name, theta, *family.copula.bounds, closed=True)
        fixed["dependence"] = float(predictor_of(family.copula, value))
    return fixed


def _check_no_response_is_a_term(formulas: Mapping[str, Formula]) -> None:
    for (name, formula), (_, other) in itertools.permutations(formulas.items()):
        terms = [*formula.mean.variables, *formula.mean.offsets]
        used = {x for label in terms for x in names_in(parse(label))}
        if (needed := set(names_in(parse(str(other.response))))) and needed <= used:
            raise FormulaError(
                f"The {name} formula has the response {other.response} among its terms. The "
                "copula joins the two margins, so neither may depend on the other's response."
            )


def _check_responses(training: Training, dispersion_known: bool) -> None:
    (size, count) = training.block.rows.y.T
    labels = training.blueprint.specification.responses
    if (count == 1).all():
        raise DataError(
            f"The response {labels[1]} is 1 in all {len(count):,} rows with claims, so they say "
            "nothing about the frequency or its dependence on the size."
        )
    if not dispersion_known and (size == size[0]).all():
        raise DataError(
            f"The response {labels[0]} is constant over all {len(size):,} rows with claims, so "
            "there is no dispersion to estimate."
        )


@public
def copreg(
    severity: str,
    frequency: str,
    data: Any,
    *,
    copula: str = "gaussian",
    truncation: str = "joint",
    method: str = "newton",
    update_rho: bool | None = None,
    phi: float | None = None,
    theta: float | None = None,
    inconsistent: str = "fail",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> CopReg:
    """Fit a gamma regression of average claim size and a Poisson one of the count, with a copula.

    Only policies with claims inform the coefficients. Give the whole book all the same: premiums
    take the chance of a claim from the policies that have none.

    Parameters
    ----------
    severity : str
        The average size per claim and its terms, as in ``"I(cost / claims) ~ x"``. Log link.
    frequency : str
        The count and its terms, as in ``"claims ~ z + offset(log(exposure))"``. Log link.
    data : table or path
    copula : {"gaussian", "frank", "clayton", "gumbel"}
        The last two have only positive dependence.
    truncation : {"joint", "margin"}
        Join the gamma to the Poisson and condition the pair on a claim (Kastenmeier, 2008), or
        join it to the zero-truncated Poisson, as R's CopulaRegression. They are different models.
    method : {"newton", "mbp"}
        Newton's method, or maximisation by parts, which is slower and has the same maximum.
    update_rho : bool, optional
        For ``"mbp"``: whether the working correlation follows the estimate (the default), or stays
        at the correlation of the marginal fits' residuals.
    phi, theta : float, optional
        Fix the gamma's dispersion (the squared coefficient of variation) or the copula's parameter.
    inconsistent : {"fail", "drop"}
        What to do with a cost without a claim, or a claim without a cost.
    weights : str or array, optional
        How many times each row counts.
    offset : str or array, optional
        Added to the frequency's predictor, such as ``"log(exposure)"``.
    subset, na_action, contrasts, control, context
        As in `cpglm`.

    Returns
    -------
    CopReg

    Examples
    --------
    >>> import cplm_py as cp
    >>> claims = cp.rcopreg(2000, mu=500, rate=2, phi=0.5, theta=0.4, seed=1)
    >>> fit = cp.copreg("severity ~ 1", "frequency ~ 1", claims)
    >>> round(fit.theta, 1)
    0.4
    """
    request = Request(
        copreg,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )

    family = MixedCopula(
        COPULAS[choice("copula", copula, COPULAS)], choice("truncation", truncation, TRUNCATIONS)
    )
    if choice("method", method, ("newton", "mbp")) != "mbp" and update_rho is not None:
        raise ArgumentError('update_rho goes with method="mbp".')
    search = CopulaSearch(method, update_rho is None or flag("update_rho", update_rho))
    limits = Control.parse(control)[0]
    fixed = _held(family, phi, theta)
    formulas = request.two_formulas({"severity": severity, "frequency": frequency})
    _check_no_response_is_a_term(formulas)
    size, count = (str(formula.response) for formula in formulas.values())
    screened = screen_claims(request, count, size, inconsistent, claims_only=True)
    # The frequency comes first here, so that it takes the `offset` argument.
    parts = {x: request.fixed_only(request.one_part(formulas[x])) for x in reversed(formulas)}
    training = request.prepare(parts, size_and_count, "frequency", rows=screened.rows)
    _check_responses(training, phi is not None)
    model = fit(
        family, training, Settings(request.origin(CONVENTIONS), limits, fixed, search=search)
    )
    remarks = list(screened.remarks)
    single = mostly_single_claims(training.block.rows.y[:, 1], training.block.frequencies)
    if truncation == "joint" and theta is None and single:
        remarks.append(_SELECTION)
    model = with_claim_chance(model, screened.claim_free, request.per_row)
    remarks.append(_FROM_BOOK if isinstance(model.solution, BookSolution) else _FROM_CLAIMS)
    notes = (*model.notes, *balance_notes(model, _CURE))
    return CopReg(_model=replace(model, notes=notes, remarks=tuple(remarks)))
