"""MuMIn's ``dredge``: every subset of a model's terms, ranked by a criterion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, public, whole
from cplm_py._errors import ArgumentError, CplmError, DataError, warn
from cplm_py.fitting.model import Model
from cplm_py.fitting.updating import quietly
from cplm_py.formula.design import INTERCEPT
from cplm_py.formula.terms import Term
from cplm_py.inference.anova import candidates, check_likelihood, describe, droppable
from cplm_py.inference.overdispersion import warn_if_overstated
from cplm_py.inference.progress import bootstrap_bar
from cplm_py.report.tables import TitledTable
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.checks.measures import corrected_aic
from cplm_py.tools.stepwise import SameRows, TermRange, comparable, explicit_formulas, term_ranges


class _Option(NamedTuple):
    """A term that a candidate may have."""

    label: str
    side: int  # its place among the ranges
    term: Term

    def within(self, other: _Option) -> bool:
        return self.side == other.side and set(self.term) < set(other.term)


def _options(ranges: Sequence[TermRange]) -> list[_Option]:
    """The fixed terms, each after those that it contains."""
    found = [
        _Option(span.prefix + ":".join(term), i, term)
        for i, span in enumerate(ranges)
        for term in span.upper.terms
        if term not in span.lower.terms
    ]
    return sorted(found, key=lambda x: (x.side, len(x.term)))


def _subsets(
    options: Sequence[_Option], required: frozenset[_Option], least: int, most: int
) -> Iterator[frozenset[_Option]]:
    """Those of `least` to `most` terms that hold `required`, and each interaction's margins."""
    free = [x for x in options if x not in required]
    margins = {x: {other for other in options if other.within(x)} for x in free}
    pending = [(required, 0)] if len(required) <= most else []
    while pending:
        chosen, start = pending.pop()
        if len(chosen) >= least:
            yield chosen
        # The terms that could still join: their margins are chosen, or could join too.
        possible = set(chosen)
        for x in free[start:]:
            if margins[x] <= possible:
                possible.add(x)
        if len(chosen) < most and len(possible) >= least:
            for i, x in enumerate(free[start:], start + 1):
                if margins[x] <= chosen:
                    pending.append((chosen | {x}, i))


def _cells(model: Model) -> dict[tuple[str, frozenset[str]], Any]:
    """By predictor and term: its one coefficient, or MuMIn's "+" for a factor or for several."""
    cells: dict[tuple[str, frozenset[str]], Any] = {}
    for part in model.parts():
        if INTERCEPT in (own := model.coef(part.name)):
            cells[part.predictor, frozenset()] = own[INTERCEPT]
    for c in candidates(model):
        term = c.design.terms.terms[c.term]
        values = model.values[c.predictor][c.design.spans[c.term]]
        single = len(values) == 1 and not any(c.design.variables[x].levels for x in term)
        cells[c.predictor, frozenset(term)] = values[0] if single else "+"
    return cells


def _headings(model: Model) -> dict[tuple[str, frozenset[str]], str]:
    """The column for each of `_cells`."""
    labels = {
        (c.predictor, frozenset(c.design.terms.terms[c.term])): c.label for c in candidates(model)
    }
    for part in model.parts():
        labels[part.predictor, frozenset()] = ("" if model.one_part else part.prefix) + INTERCEPT
    return {key: labels[key] for key in _cells(model)}


def _criterion(model: Model, rank: str) -> float:
    if rank == "AICc":
        return corrected_aic(model.loglik, model.counted, model.nobs)
    return model.criterion(2 if rank == "AIC" else math.log(model.nobs))


@public
def dredge(
    fit: Fit,
    *,
    rank: str = "AICc",
    fixed: Any = None,
    m_lim: Sequence[int | None] = (0, None),
    max_models: int = 1024,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Fit every subset of the fixed terms of every part, on the same rows, and rank them.

    An interaction comes only with its margins. Offsets, random effects and smooths stay. A fit by
    REML, PQL or h-likelihood is compared by maximum likelihood.

    Parameters
    ----------
    fit : fitted model
        The largest model.
    rank : {"AICc", "AIC", "BIC"}
    fixed : str, list of str or formula, optional
        Terms that every model has.
    m_lim : pair of int
        The fewest and the most terms in a model. None is no limit.
    max_models : int
        More candidates than this are refused, before any is fitted.
    progress : bool, optional
        Show a progress bar. By default, one appears if the run takes over two seconds.

    Returns
    -------
    DataFrame
        A row for each model, best first: each term's coefficient, or "+" for a factor; ``df``,
        ``logLik``, the criterion, its excess ``delta`` and the Akaike ``weight``; and the formulas.

    Examples
    --------
    >>> import cplm_py as cp
    >>> table = cp.dredge(cp.glm_nb("mdvis ~ xage * female", cp.load_data("RandHIE")))
    >>> len(table), table["formula"].iloc[0]
    (5, 'mdvis ~ xage + female + xage:female')
    """
    given = model_of(fit, "dredge")
    start = comparable(fit)
    model = start._model
    check_likelihood(model, "dredge")
    warn_if_overstated(model, 'Refit with phi="pearson", or use step(scale="pearson").')
    choice("rank", rank, ("AICc", "AIC", "BIC"))
    limit = whole("max_models", max_models, 1, 1_000_000)
    formulas = explicit_formulas(model)
    ranges = term_ranges(model, formulas, None)
    options = _options(ranges)
    if not isinstance(m_lim, list | tuple) or len(m_lim) != 2:
        raise ArgumentError(f"m_lim must be a pair, such as (0, 3), not {m_lim!r}.")
    least = whole("Each end of m_lim", m_lim[0] or 0)
    most = len(options) if m_lim[1] is None else whole("Each end of m_lim", m_lim[1])
    named = {c.label for c in droppable(model, [] if fixed is None else fixed)}
    kept = [x for x in options if x.label in named]
    required = frozenset(x for x in options if x in kept or any(map(x.within, kept)))
    subsets = list(itertools.islice(_subsets(options, required, least, most), limit + 1))
    if not subsets:
        raise ArgumentError(f"No model has from {least} to {most} terms and all that are fixed.")
    if len(subsets) > limit:
        raise ArgumentError(
            f"The {len(options)} terms give more than {limit:,} models. Narrow the search with "
            "fixed= or m_lim=, raise max_models, or use step()."
        )
    same = SameRows(start)
    same.hold_rows([])
    headings = _headings(model)
    rows = []
    troubles = {}
    for chosen in bootstrap_bar(subsets, len(subsets), progress, "Models"):
        absent = {(x.side, x.term) for x in options if x not in chosen}
        own = formulas
        for i, span in enumerate(ranges):
            own = span.with_terms(own, [x for x in span.upper.terms if (i, x) not in absent])
        row: dict[str, Any] = {name: x.expanded() for name, x in own.items()}
        name = "; ".join(row.values())
        try:
            with quietly():
                found = same.fit(own)._model
        except CplmError as error:
            troubles[name] = str(error).partition("\n")[0]
        else:
            if found.nobs != model.nobs:
                raise DataError(f"{name} changes the rows in use. Leave out incomplete rows.")
            if news := [note for note in found.notes if note not in given.notes]:
                troubles[name] = news[0]
            if found.converged:
                row |= {headings[key]: x for key, x in _cells(found).items()}
                row |= {"df": found.counted, "logLik": found.loglik, rank: _criterion(found, rank)}
        rows.append(row)
    if troubles:
        first, cause = next(iter(troubles.items()))
        warn(
            f"{len(troubles):,} of {len(rows):,} models gave a warning, or failed and have no "
            f"{rank}. The first is {first}: {cause}"
        )
    columns = [*headings.values(), "df", "logLik", rank, "delta", "weight", *formulas]
    table = pd.DataFrame(rows, columns=columns).sort_values(rank, kind="stable", ignore_index=True)
    table["delta"] = table[rank] - table[rank].min()
    support = np.exp(-table["delta"] / 2)
    table["weight"] = support / support.sum()
    heading = f"Models of {model.nobs:,} observations, ranked by {rank}"
    return TitledTable.of(table, f"{heading}\nGlobal model: {describe(model)}")
