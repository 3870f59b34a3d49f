"""R's ``step``: add and drop terms, in every part of a model, while the AIC falls."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, number, public, whole
from cplm_py._errors import ArgumentError, CplmError, DataError, listing, warn
from cplm_py.fitting.call import caller_scope
from cplm_py.fitting.maxima import warn_if_unlike
from cplm_py.fitting.model import Model
from cplm_py.fitting.updating import quietly
from cplm_py.formula.evaluate import Evaluator, Memory
from cplm_py.formula.formula import Formula, parse_formula, update_formula
from cplm_py.formula.syntax import quoted
from cplm_py.formula.terms import Term, Terms
from cplm_py.formula.values import is_missing
from cplm_py.inference.anova import check_likelihood, describe, scaled_criterion
from cplm_py.inference.overdispersion import (
    has_pearson_phi,
    is_scaled,
    pearson_ratio,
    warn_if_overstated,
)
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, holding, model_of

Formulas = Mapping[str, Formula]  # by the fitter's argument


def _has(terms: Terms, term: Term) -> bool:
    return any(set(term) == set(other) for other in terms.terms)


#: The arguments by which a fitter takes its zero part, if not after a bar.
_ZERO_ARGUMENTS = {"zero", "ziformula"}


class _Move(NamedTuple):
    label: str  # such as "- age"
    formulas: Formulas


@dataclass(frozen=True)
class TermRange:
    """The least and the most that one side of one formula may hold."""

    argument: str
    side: str  # "mean" or "zero"
    prefix: str
    lower: Terms
    upper: Terms

    def with_terms(self, formulas: Formulas, terms: Sequence[Term]) -> dict[str, Formula]:
        """The formulas, with these fixed terms on this side."""
        formula = formulas[self.argument]
        side = replace(getattr(formula, self.side), terms=tuple(terms))
        changed: dict[str, Any] = {self.side: side}
        return {**formulas, self.argument: replace(formula, **changed)}

    def moves(self, formulas: Formulas, direction: str) -> Iterator[_Move]:
        """The changes of one term that leave no interaction without its margins."""
        now: Terms = getattr(formulas[self.argument], self.side)

        def move(sign: str, term: Term, terms: list[Term]) -> _Move:
            return _Move(f"{sign} {self.prefix}{':'.join(term)}", self.with_terms(formulas, terms))

        for term in now.terms if direction != "forward" else ():
            if not _has(self.lower, term) and not any(set(term) < set(x) for x in now.terms):
                yield move("-", term, [x for x in now.terms if x != term])
        absent = [x for x in self.upper.terms if not _has(now, x)]
        for term in absent if direction != "backward" else ():
            if not any(set(x) < set(term) for x in absent):
                yield move("+", term, [*now.terms, term])


def explicit_formulas(model: Model) -> dict[str, Formula]:
    """The fit's formulas, with a zero part that was only implied written out."""
    formulas = dict(model.formulas)
    designs = model.blueprint.designs
    first, formula = next(iter(formulas.items()))
    if "zero" in designs and not _ZERO_ARGUMENTS & set(formulas) and formula.zero is None:
        bar = "||" if "tweedie" in designs else "|"
        formulas[first] = replace(formula, zero=designs["zero"].terms, bar=bar)
    return formulas


def _limits(scope: Any, formulas: Formulas) -> dict[str, dict[str, Any]]:
    """`scope` as lower and upper formulas for each of the fitter's arguments."""
    if scope is None:
        return {}
    if not isinstance(scope, Mapping) or set(scope) <= {"lower", "upper"}:
        scope = {next(iter(formulas)): scope}
    limits = {}
    for argument, given in scope.items():
        choice("A key of scope", argument, [*formulas, "lower", "upper"])
        if argument not in formulas:
            raise ArgumentError(
                f"Put lower and upper under {next(iter(formulas))!r} in this scope."
            )
        ends = dict(given) if isinstance(given, Mapping) else {"upper": given}
        limits[argument] = {choice("A key of scope", x, ("lower", "upper")): ends[x] for x in ends}
    return limits


def _end(given: Any, old: Formula, default: Formula) -> Formula:
    """One end of a scope. In it ``.`` is the model's own terms; a side it lacks is `default`'s."""
    if given is None:
        return default
    text = given.formula if isinstance(given, Fit) else given
    found = parse_formula(update_formula(replace(old, response=None), text))
    if parse_formula(text, ["x"]).zero is None:
        return replace(found, zero=default.zero)
    if old.zero is None:
        raise ArgumentError("scope has a zero part, but the model has none.")
    return found


def term_ranges(model: Model, formulas: Formulas, scope: Any) -> list[TermRange]:
    limits = _limits(scope, formulas)
    ranges = []
    for argument, formula in formulas.items():
        ends = limits.get(argument, {})
        lower = _end(ends.get("lower"), formula, Formula(None, Terms(), Terms()))
        upper = _end(ends.get("upper"), formula, formula)
        for side in ["mean"] + (["zero"] if formula.zero is not None else []):
            now, least, most = (getattr(x, side) for x in (formula, lower, upper))
            if lacking := [":".join(x) for x in least.terms if not _has(now, x)]:
                raise ArgumentError(
                    f"The lower scope has terms not in the model: {listing(lacking)}."
                )
            if extra := [
                x for x in (*most.random, *most.offsets) if x not in (*now.random, *now.offsets)
            ]:
                raise ArgumentError(f"step() adds only fixed terms, and not {extra[0]}.")
            # A smooth is partly a random term, and like those it stays.
            smooths = tuple((x,) for x in now.variables if x in model.blueprint.smooths)
            prefix = "zero_" if side == "zero" else _prefix(model, argument, formulas)
            ranges.append(TermRange(argument, side, prefix, Terms(least.terms + smooths), most))
    return ranges


def _prefix(model: Model, argument: str, formulas: Formulas) -> str:
    """The prefix, as in ``coef()``, of the terms before any bar in one of the formulas."""
    parts = {part.predictor: part.prefix for part in model.parts()}
    if len(parts) == 1:
        return ""
    if argument in _ZERO_ARGUMENTS:
        return "zero_"
    if argument in parts:
        return parts[argument]
    names = [name for name in model.blueprint.designs if name != "zero"]
    arguments = [name for name in formulas if name not in _ZERO_ARGUMENTS]
    by_argument = dict(zip(arguments, names, strict=False)) if len(arguments) <= len(names) else {}
    return parts.get(by_argument.get(argument, ""), f"{argument}_")


_AIC = partial(scaled_criterion, k=2.0, ratio=1.0)


@dataclass
class SameRows:
    """Fits any formulas to one set of rows."""

    origin: Fit
    criterion_of: Callable[[Model], float] = _AIC
    subset: Any = None  # the rows, if the formulas alone would not hold them fixed
    failures: dict[str, str] = field(default_factory=dict)
    unlike: bool = False  # some candidate was at another kind of maximum

    def hold_rows(self, ranges: list[TermRange]) -> bool:
        """Settle the rows, and say whether they are fewer than the model's own."""
        training = self.origin._model.rows("step()")
        if training.frame is None or training.table is None:
            return False
        frame = training.frame
        kept = np.zeros(len(training.table), dtype=bool)
        kept[frame.rows] = True
        evaluator = Evaluator(training.table, Memory(), {**caller_scope(), **training.context})
        smoothers = self.origin._model.blueprint.specification.smoothers
        gaps = []
        for terms in (r.upper for r in ranges):
            for label in set(terms.variables) - {*frame.values, *terms.smooths(smoothers)}:
                if (missing := is_missing(evaluator.variable(label)) & kept).any():
                    kept &= ~missing
                    gaps.append(label)
        if gaps:
            warn(
                f"The scope has missing values in {listing(sorted(gaps))}, so every model is "
                f"fitted to the {kept.sum():,} of {len(frame):,} rows that are complete."
            )
        if gaps or len(frame.incomplete):
            self.subset = kept
        return bool(gaps)

    def fit(self, formulas: Formulas, held: bool = True) -> Fit:
        origin = self.origin
        changes: dict[str, Any] = {name: x.expanded() for name, x in formulas.items()}
        given = {**origin._model.call.options, **origin._model.rows("step()").objects}
        changes |= dict.fromkeys(given.keys() & {"inits", "start"})
        if contrasts := given.get("contrasts"):
            sides = [x for f in formulas.values() for x in (f.mean, f.zero) if x]
            sides += [term.effects for side in sides for term in side.random]
            used = {label for side in sides for label in side.variables}
            changes["contrasts"] = {
                name: x for name, x in contrasts.items() if {name, quoted(str(name))} & used
            } or None
        if held and self.subset is not None:
            changes["subset"] = self.subset
        found: Fit = origin.update(**changes)
        return found

    def criterion(self, fit: Fit) -> float:
        return self.criterion_of(fit._model)

    def trial(self, move: _Move, nobs: float) -> tuple[int, float, float] | None:
        """A candidate's parameters, log-likelihood and criterion; None if it cannot be fitted."""
        try:
            with quietly():
                fit = self.fit(move.formulas)
        except CplmError as error:
            self.failures[move.label] = str(error).partition("\n")[0].rstrip(".")
            return None
        if fit.nobs != nobs:
            raise DataError(
                f"The move {move.label} changes the rows in use, from {nobs:,} to {fit.nobs:,}. "
                "Leave out the rows with missing values, with subset=."
            )
        if not fit.converged:
            self.failures[move.label] = "it did not converge"
            return None
        self.unlike = self.unlike or warn_if_unlike([self.origin._model, fit._model])
        return fit.n_params, fit.loglik, self.criterion(fit)

    def final(self, formulas: Formulas, fit: Fit) -> Fit:
        """The chosen model, with its warnings; with no added subset, if it needs none."""
        if self.subset is not None:
            with quietly():
                held = self.fit(formulas, held=False).nobs != fit.nobs
            return self.fit(formulas, held)
        return self.fit(formulas) if fit._model.notes else fit


def _criterion(model: Model, k: float, scaled: bool) -> Callable[[Model], float]:
    """What is minimised. Any Pearson dispersion is that of the starting model throughout."""
    if scaled and model.conventions.drops_by_deviance and (dispersion := model.pearson):
        return lambda other: k * other.counted + (other.deviance or 0.0) / dispersion
    check_likelihood(model, "step")
    if not scaled:
        warn_if_overstated(model, 'Give scale="pearson".')
    return partial(scaled_criterion, k=k, ratio=pearson_ratio(model) if scaled else 1.0)


def comparable(fit: Fit) -> Fit:
    """The fit in a form whose updates have likelihoods that can be set against its own."""
    model = fit._model
    if not has_pearson_phi(model):
        return holding(fit, model.solution.by_ml(model))
    options = {**model.call.options, "phi": model.phi, "p": model.number("p")}
    return holding(fit, replace(model, call=replace(model.call, options=options)))


def _best_move(search: SameRows, fit: Fit, moves: list[_Move], trace: bool) -> _Move | None:
    """Try every move. As in R, a term with no degrees of freedom is dropped first."""
    rows = {"<none>": (math.nan, fit.loglik, search.criterion(fit))}
    for move in moves:
        if found := search.trial(move, fit.nobs):
            rows[move.label] = abs(found[0] - fit.n_params), *found[1:]
    table = pd.DataFrame(list(rows.values()), list(rows), ["Df", "logLik", "AIC"])
    table = table.sort_values("AIC", kind="stable")
    if trace:
        print(f"{TitledTable.of(table, '')!r}\n")
    idle = [x for x in rows if x.startswith("-") and rows[x][0] == 0]
    better = table.index[(table["AIC"] < rows["<none>"][2] - 1e-7) & (table["Df"] > 0)]
    label = idle[-1] if idle else next(iter(better), None)
    return next((move for move in moves if move.label == label), None)


@public
def step(
    fit: Fit,
    scope: Any = None,
    *,
    direction: str | None = None,
    trace: int = 1,
    steps: int = 1000,
    k: float = 2,
    scale: str | None = None,
    history: bool = False,
) -> Any:
    """Choose a model's fixed terms by AIC, one at a time, always on the same rows.

    An interaction is added only after its margins, and dropped before them. Offsets, random
    effects and smooths stay. A fit by REML, PQL or h-likelihood is compared with the others by
    maximum likelihood, and the chosen model is fitted by the original method.

    Parameters
    ----------
    fit : fitted model
    scope : str or dict, optional
        The largest model's formula, in which ``.`` is the present terms and a bar starts the zero
        part; or a dict of ``lower`` and ``upper`` formulas; or a dict of either by the fitter's
        argument, such as ``{"formula": "~ .^2", "dispformula": "~ age"}``. By default any term of
        any part may go.
    direction : {"both", "backward", "forward"}, optional
        As in R: by default ``"both"`` with a scope, and ``"backward"`` without.
    trace : int
        Print each step's candidates, unless it is 0.
    steps : int
        The most that are taken.
    k : float
        The penalty for each parameter. ``log(fit.nobs)`` gives BIC.
    scale : "pearson", optional
        Judge by the starting model's Pearson dispersion, as heavy-tailed losses and overdispersed
        counts need. It also serves a quasi family.
    history : bool
        Also return the table of the steps taken, which R attaches as ``anova``.

    Returns
    -------
    fitted model, or (fitted model, DataFrame)

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))
    >>> cp.step(fit, "~ . + disea", scale="pearson", trace=0).formula
    'meddol ~ xage + disea'
    """
    given = fit
    model = model_of(fit, "step")
    fit = comparable(fit)
    criterion = _criterion(fit._model, number("k", k, 0, closed=True), is_scaled(scale))
    if direction is None:
        direction = "backward" if scope is None else "both"
    choice("direction", direction, ("both", "backward", "forward"))
    shown = bool(whole("trace", int(trace) if isinstance(trace, bool) else trace))
    steps = whole("steps", steps)
    history = flag("history", history)
    formulas: Formulas = explicit_formulas(model)
    ranges = term_ranges(model, formulas, scope)
    search = SameRows(fit, criterion)
    fewer = search.hold_rows([] if direction == "backward" else ranges)
    with quietly():
        current = search.fit(formulas) if fewer else fit
    path = []
    label = ""
    while True:
        path.append((label, current.n_params, current.loglik, search.criterion(current)))
        if shown:
            print(f"{'Step' if label else 'Start'}:  AIC={path[-1][3]:.2f}")
            print(f"{describe(current._model)}\n")
        moves = [move for r in ranges for move in r.moves(formulas, direction)]
        if (
            len(path) > steps
            or not moves
            or not (best := _best_move(search, current, moves, shown))
        ):
            break
        label, formulas = best
        with quietly():
            current = search.fit(formulas)
    if search.failures:
        causes = listing((f"{x} ({why})" for x, why in search.failures.items()), 3)
        warn(f"Some moves were passed over, because their models could not be fitted: {causes}.")
    chosen = given
    if current is not fit:
        search.origin = given
        with quietly():
            current = current if given is fit else search.fit(formulas)
        chosen = search.final(formulas, current)
    table = pd.DataFrame(path, columns=["Step", "Df", "logLik", "AIC"])
    return (chosen, table) if history else chosen
