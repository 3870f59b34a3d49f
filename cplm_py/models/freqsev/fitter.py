"""Claim counts and total costs over time, with two dependent random effects (Lu, 2019)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import flag, generator, public, whole
from cplm_py._errors import BoundaryWarning, DataError, FormulaError, listing, warn
from cplm_py._types import Array, Seed
from cplm_py.engines.basis import Basis
from cplm_py.engines.control import Control
from cplm_py.engines.threads import using_threads
from cplm_py.fitting.balance import Balance
from cplm_py.fitting.checks import check_offset
from cplm_py.fitting.claim_checks import screen_claims
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.misfit import balance_notes
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import convergence_notes, empty_level_notes
from cplm_py.fitting.request import Request
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.selection import numbers_of
from cplm_py.formula.terms import Terms
from cplm_py.models.freqsev.estimates import effect_parameters, panel_model, positive
from cplm_py.models.freqsev.family import PARTS, SHAPES, CountAndCost
from cplm_py.models.freqsev.limits import read_limit
from cplm_py.models.freqsev.panel import Panel, claim_bases, count_and_cost, policy_codes
from cplm_py.models.freqsev.polynomial_gamma import MAX_DEGREE
from cplm_py.models.freqsev.predictive import PredictiveLaw
from cplm_py.models.freqsev.result import FreqSev
from cplm_py.models.freqsev.search import PanelMaximum, PanelSearch, at_edge
from cplm_py.rows.training import Training

CONVENTIONS = Conventions(fitter="freqsev", residuals="response")

_AT_INFINITY = {
    "alpha1": "the counts vary no more between policies than Poisson ones",
    "alpha2": "the claims' sizes do not vary between policies",
    "delta": (
        "a claim's size is then fixed by its policy's effect, as happens when sizes have a floor "
        "or few policies have several claims. One past claim then sets the size of all later "
        "ones, so do not trust forecasts of cost with a history"
    ),
}


def _prepare(
    request: Request, count: str, cost: str, id: Any, inconsistent: Any
) -> tuple[Training, tuple[str, ...]]:
    """The training rows, and remarks on those that were dropped."""
    formulas = request.two_formulas({"count": count, "cost": cost}).values()
    labels = [str(formula.response) for formula in formulas]
    if labels[0] == labels[1]:
        raise FormulaError(f"count and cost have the same response, {labels[0]}.")
    parts: dict[str, Terms] = {
        part: replace(request.fixed_only(request.one_part(formula)), intercept=True)
        for part, formula in zip(PARTS, request.formulas.values(), strict=True)
    }
    screened = screen_claims(request, labels[0], labels[1], inconsistent)
    training = request.prepare(
        parts, count_and_cost, "frequency", groups={"id": id}, rows=screened.rows
    )
    if not training.block.rows.y.any():
        raise DataError(
            f"The response {labels[0]} is zero in all {training.totals.n_rows:,} rows, so there is "
            "no mean to estimate."
        )
    return training, (*screened.remarks, *_blank_cost_notes(request, training))


def _blank_cost_notes(request: Request, training: Training) -> list[str]:
    """Warn if most claim-free rows were dropped for a blank cost, as a join of two files leaves."""
    frame = training.frame
    labels = training.blueprint.specification.responses
    assert frame is not None and training.table is not None
    if not len(frame.incomplete):
        return []
    evaluator = Evaluator(training.table, Memory(), request.context)
    count, cost = (numbers_of(evaluator.variable(x), x)[frame.incomplete] for x in labels)
    if (blank := int(np.sum((count == 0) & np.isnan(cost)))) <= training.totals.zeros:
        return []
    message = (
        f"{labels[1]} is missing in {blank:,} row(s) without claims. They were dropped, so the "
        "fitted frequency is too high. Set those costs to 0."
    )
    return [warn(message)]


def _check_enough(panel: Panel, effects: int) -> None:
    """Only claims inform the rate and the effects, which have `effects` parameters."""
    rows = len(panel.rate.policy)
    policies = int(panel.weights.sum())
    if rows <= (needed := panel.rate.x.width + effects):
        raise DataError(
            f"Only {rows:,} row(s) have claims, for {needed:,} parameters of the rate and the "
            "effects. Use fewer terms, a lower J or more rows."
        )
    if policies <= effects:
        raise DataError(
            f"id has only {policies:,} distinct value(s), too few for the distribution of the "
            "effects. It should label the policies."
        )


def _shape_notes(log_shapes: Array, limited: bool) -> list[str]:
    notes = []
    for name, x, edge in zip(SHAPES, log_shapes, at_edge(log_shapes), strict=True):
        if edge and x > 0:
            notes.append(
                f"{name} runs to infinity (held at {math.exp(x):.3g}): {_AT_INFINITY[name]}."
            )
        elif edge:
            notes.append(
                f"{name} runs to zero (held at {math.exp(x):.3g}). A lower J may fit as well."
            )
    if log_shapes[1] <= 0 and not limited:
        notes.append(
            f"alpha2 is {math.exp(log_shapes[1]):.4g}, at most 1: the cost's tail is so heavy that "
            "its mean, and so the premium of a new policy, is infinite. Give a limit= on the "
            "size of a claim, or try a lower J."
        )
    return [warn(note, BoundaryWarning) for note in notes]


def _coefficient_notes(
    training: Training, bases: Mapping[str, Basis], panel: Panel, found: PanelMaximum
) -> list[str]:
    """Warn of coefficients that run to infinity, where no claim bounds them."""
    if notes := empty_level_notes(training, "frequency") or empty_level_notes(training, "rate"):
        return notes
    x = panel.frequency.x
    step = found.step[: panel.frequency.x.width]
    if found.failure or np.ptp(x.times(step)) < 0.1:
        return []
    sizes = training.block.matrices["frequency"].column_sizes()
    moves = np.abs(np.nan_to_num(bases["frequency"].coefficients(step)) * sizes)[1:]
    names = np.array(training.blueprint.designs["frequency"].names[1:])[moves > 0.01 * moves.max()]
    message = (
        "There is separation in the frequency part: the likelihood keeps rising as coefficients "
        f"run off ({listing(names, 10)}). Their estimates and standard errors mean nothing."
    )
    return [warn(message, BoundaryWarning)]


def _search_remarks(model: Model, restarts: int, found: PanelMaximum) -> Iterator[str]:
    """What the summary should say of the search."""
    if model.family_as(CountAndCost).degree:
        yield (
            f"This is the best maximum from {restarts} random starts a degree. Quite "
            "other alpha, c and b can give nearly the same distribution, which their standard "
            "errors do not show."
        )
    if found.rival is not None:
        yield (
            f"A slightly higher maximum ({found.rival:.2f}) has alpha2 <= 1, so an infinite "
            "premium, and was passed over."
        )


def _with_balance(model: Model) -> Model:
    """The model with its totals. A row's limited cost is known exactly only if it has one claim."""
    family = model.family_as(CountAndCost)
    eta = model.predictors(model.frame("The fit"))
    count, cost = model.rows("The fit").block.rows.y.T
    labels = list(model.responses)
    if family.limit is not None:
        cost = np.minimum(cost, count * family.limit)
        labels[1] += f" up to {family.limit:,.10g} a claim"
    balance = (
        Balance(float(y.sum()), float(np.exp(family.log_forecast(name, eta).value).sum()), label)
        for y, name, label in zip((count, cost), ("count", "cost"), labels, strict=True)
    )
    return replace(model, balance=tuple(balance))


def _balance_notes(model: Model) -> list[str]:
    cure = "Before pricing, try another J or rescale the premiums."
    if model.family_as(CountAndCost).limit is None:
        largest = model.rows("The fit").block.rows.y[:, 1].max()
        cure = (
            f"The premium's level rests on the tail index alpha2 = {positive(model, 'alpha2'):.3g}"
            f", and so on claims beyond the largest cost seen, {largest:,.6g}. Give a limit= on "
            "the size of a claim, or try another J."
        )
    pairs = zip(model.balance, ("counts", "costs"), strict=True)
    counts, costs = (replace(model, balance=(replace(x, label=word),)) for x, word in pairs)
    notes = balance_notes(counts, "Check the exposures, or try another J.")
    if math.isinf(model.balance[1].expected):  # which has a warning of its own
        return notes
    return notes + balance_notes(costs, cure, BoundaryWarning)


def _no_zeros_notes(model: Model) -> list[str]:
    """Warn of a file of claims alone, to which the model would add many claim-free rows."""
    frame = model.frame("The fit")
    if not model.rows("The fit").block.rows.y[:, 0].all():
        return []
    expected = np.exp(PredictiveLaw.of(model.predictors(frame)).log_probability(0.0).value).sum()
    message = (
        f"Every row has a claim, where the fit expects {expected:,.0f} with none. If periods "
        "without claims were left out, the fitted frequency is too high: put them back, or use "
        "copreg(), which needs only the policies with claims."
    )
    return [warn(message)] if expected > 10 else []


@public
def freqsev(
    count: str,
    cost: str,
    data: Any,
    *,
    id: Any = None,
    J: int = 1,
    independent: bool = False,
    limit: float | None = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    inconsistent: str = "fail",
    contrasts: Mapping[str, Any] | None = None,
    restarts: int = 16,
    seed: Seed = 0,
    optimizer: str = "newton",
    control: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> FreqSev:
    """Fit each period's claim count and total cost, with two random effects for each policy.

    Given the effects, the count N is Poisson with mean lambda U1, and the cost is gamma with shape
    delta N and rate beta U2. The effects' density is that of two gamma laws times the square of a
    polynomial of degree `J` in each (Lu, 2019).

    Parameters
    ----------
    count, cost : str
        Formulas for log lambda and log beta, whose responses are the period's count and its total
        cost. Neither has an intercept, since c1 and c2 take its place; factors are coded as if it
        were there.
    data : table or path
        A row for each policy and period, in any order. Policies may differ in their periods.
    id : str or array, optional
        Each row's policy. By default each row is a policy.
    J : int
        From 0, which is independent gamma effects, to 4.
    independent : bool
        Keep the effects independent, each with its own polynomial.
    limit : float, optional
        The most that is paid on one claim, in premiums, forecasts and draws. The data are still
        fitted as they stand. Without it, a heavy fitted tail prices claims far beyond any seen.
    offset : str or array, optional
        Added to log lambda, as in ``"log(exposure)"``. Each formula may also have an ``offset()``.
    subset, na_action, contrasts, context
        As in `cpglm`.
    inconsistent : {"fail", "drop"}
        What to do with rows that have a cost without a claim, or a claim without a cost.
    restarts : int
        Random starts at each degree from 1 to `J`, where the likelihood has many maxima.
    seed : int or Generator, optional
        For those starts. With the same seed and restarts, the likelihood never falls as `J` rises,
        and is never below that with independent effects.
    optimizer, control
        As in `cpglm`, for each climb on the whole data.

    Returns
    -------
    FreqSev

    Examples
    --------
    >>> import cplm_py as cp
    >>> import numpy as np
    >>> policy, x = np.arange(3000) // 3, np.arange(3000) % 2
    >>> d = cp.rfreqsev(np.exp(0.5 * x), 1, alpha=(2, 4), id=policy, seed=1)
    >>> fit = cp.freqsev("count ~ x", "cost ~ 1", d.assign(x=x, policy=policy), id="policy", J=0)
    >>> fit.coef().round(1).to_dict()
    {'frequency_x': 0.5}
    """
    request = Request(
        freqsev,
        locals(),
        data=data,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
    )
    degree = whole("J", J, 0, MAX_DEGREE)
    independent = flag("independent", independent)
    search = PanelSearch(
        Control.parse(control, optimizer)[0],
        whole("restarts", restarts, 0, 10_000),
        int(generator(seed).integers(2**31)),
    )
    training, remarks = _prepare(request, count, cost, id, inconsistent)
    assert training.frame is not None
    family = CountAndCost(degree, read_limit(limit))
    check_offset(family, training)
    with using_threads(search.control.threads):
        bases = claim_bases(training.block)
    panel = Panel.of(training.block, policy_codes(training.frame), bases)[0]
    _check_enough(panel, effect_parameters(degree, independent))
    found = search.run(panel, degree, independent)
    origin = request.origin(CONVENTIONS)
    model = panel_model(origin, training, family, bases, found, search, independent)
    notes = [
        *convergence_notes(found.failure),
        *_coefficient_notes(training, bases, panel, found),
        *_shape_notes(found.theta[panel.width :][:3], family.limit is not None),
    ]
    model = _with_balance(model)
    remarks = (*remarks, *_search_remarks(model, search.restarts, found))
    notes += [*_no_zeros_notes(model), *_balance_notes(model)]
    return FreqSev(_model=replace(model, notes=tuple(notes), remarks=remarks))
