"""The functions of a formula that make and rearrange factors."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._errors import listing, suggestion
from cplm_py._types import Array
from cplm_py.formula.functions import Function, State, observed
from cplm_py.formula.values import (
    Factor,
    Unusable,
    Value,
    as_factor,
    as_labels,
    as_numbers,
    as_scalar,
    as_whole,
    cross_factors,
    labelled,
    match_levels,
)


def _factor(
    state: State,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    ordered: Any = None,
) -> Factor:
    factor = as_factor(x)
    if levels is not None:
        wanted = as_labels(levels)
        if len(set(wanted)) < len(wanted):
            raise Unusable("levels has duplicates.")
        factor = factor.recoded(wanted)
        known = len(wanted)
    else:
        factor = factor.without_unused()
        seen = state.setdefault("levels", list(factor.levels))
        # A new level is kept, to be refused by name if the model needs its coefficient.
        factor = factor.recoded(seen, extend=True)
        known = len(seen)
    names = list(factor.levels)
    if labels is not None:
        given = as_labels(labels)
        if len(given) not in (1, known):
            raise Unusable(f"There are {known} levels but {len(given)} labels.")
        if len(names) > known:
            raise Unusable(f"Level {names[known]!r} was not in the training data.")
        names = given if len(given) == known else [f"{given[0]}{i + 1}" for i in range(known)]
    is_ordered = factor.ordered if ordered is None else bool(as_scalar(ordered, "ordered"))
    return labelled(factor.codes, names, ordered=is_ordered)


def _relevel(state: State, x: Value, ref: Value) -> Factor:
    if not isinstance(x, Factor) or x.ordered:
        raise Unusable("relevel() needs an unordered factor. Wrap numbers in factor().")
    if not state:
        if not isinstance(ref, Factor):
            place = as_whole(ref, "A numeric ref is a position, so it", 1, len(x.levels)) - 1
        elif len(ref) != 1 or (place := int(match_levels(as_labels(ref), x.levels)[0])) < 0:
            name = as_labels(ref)[0]
            raise Unusable(
                f"{name!r} is not among the levels {listing(x.levels)}.{suggestion(name, x.levels)}"
            )
        state["levels"] = [x.levels[place], *x.levels[:place], *x.levels[place + 1 :]]
    return replace(x.recoded(state["levels"], extend=True), text=False)


def _interaction(
    x: Value, *more: Value, sep: Any = ".", drop: Any = False, lex_order: Any = False
) -> Factor:
    factors = [as_factor(value) for value in (x, *more)]
    crossed = cross_factors(factors, as_labels(sep)[0], bool(as_scalar(lex_order, "lex.order")))
    return crossed.without_unused() if as_scalar(drop, "drop") else crossed


def _equal_breaks(x: Array, count: int) -> list[float]:
    low = x.min()
    high = x.max()
    margin = ((high - low) or abs(low) or 1.0) / 1000
    if high == low:
        return list(np.linspace(low - margin, high + margin, count + 1).tolist())
    return [
        float(low - margin),
        *np.linspace(low, high, count + 1)[1:-1].tolist(),
        float(high + margin),
    ]


def _interval_names(breaks: Array, digits: int, right: bool, include_lowest: bool) -> list[str]:
    # R pads the one infinity to the width of the other.
    infinity = " Inf" if breaks[0] == -np.inf else "Inf"
    for shown in range(digits, max(digits, 17) + 1):
        ends = [
            f"{x + 0.0:.{shown}g}".replace("-inf", "-Inf").replace("inf", infinity) for x in breaks
        ]
        if len(set(ends)) == len(ends):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in itertools.pairwise(ends)]
    if include_lowest:
        outer = 0 if right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names


def _cut(
    state: State,
    x: Value,
    breaks: Value,
    labels: Value | None = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Value:
    numbers = as_numbers(x)
    edges = np.sort(as_numbers(breaks))
    if len(edges) == 1:
        if not state:
            state["breaks"] = _equal_breaks(
                observed(numbers), as_whole(breaks, "breaks", 2, 10_000)
            )
        edges = np.array(state["breaks"])
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise Unusable("The breaks must be distinct numbers.")
    closed_right = bool(as_scalar(right, "right"))
    lowest = bool(as_scalar(include_lowest, "include.lowest"))
    codes = np.searchsorted(edges, numbers, side="left" if closed_right else "right") - 1
    if lowest:
        codes[numbers == edges[0 if closed_right else -1]] = 0 if closed_right else len(edges) - 2
    codes[codes >= len(edges) - 1] = -1
    if labels is None:
        names = _interval_names(edges, as_whole(dig_lab, "dig.lab", 1, 22), closed_right, lowest)
    elif (names := as_labels(labels)) == ["FALSE"]:
        return np.where(codes < 0, np.nan, codes + 1.0)
    elif len(names) != len(edges) - 1:
        raise Unusable(f"There are {len(edges) - 1} intervals but {len(names)} labels.")
    return labelled(codes, names, ordered=bool(as_scalar(ordered_result, "ordered_result")))


def _add_na(x: Value) -> Factor:
    factor = as_factor(x)
    codes = factor.spread(np.arange(len(factor.levels)), len(factor.levels))
    return labelled(codes, [*factor.levels, "NA"], ordered=factor.ordered)


def _paste(*values: Value, sep: Any = " ") -> Factor:
    crossed = cross_factors([_add_na(x) for x in values], as_labels(sep)[0], True).without_unused()
    return labelled(crossed.codes, crossed.levels, sort=True, text=True)


FUNCTIONS: dict[str, Function] = {
    "factor": _factor,
    "as.factor": lambda state, x: (
        replace(x, text=False) if isinstance(x, Factor) else _factor(state, x)
    ),
    "droplevels": lambda state, x: _factor(state, x),
    **dict.fromkeys(
        ["ordered", "as.ordered"],
        lambda state, x, levels=None, labels=None: _factor(state, x, levels, labels, True),
    ),
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "addNA": _add_na,
    "paste": _paste,
    "paste0": lambda *values: _paste(*values, sep=""),
}
