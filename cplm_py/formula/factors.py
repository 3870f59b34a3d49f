"""The functions of a formula that make and rearrange factors."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import listing, suggestion
from cplm_py._types import Array
from cplm_py.formula.functions import Function, State, observed
from cplm_py.formula.syntax import Call, Literal, Name
from cplm_py.formula.values import (
    Factor,
    Unusable,
    Value,
    as_factor,
    as_labels,
    as_numbers,
    as_scalar,
    as_whole,
    common_length,
    cross_factors,
    is_missing,
    labelled,
    match_levels,
)

#: R's default, ``exclude = NA``.
_ONLY_MISSING = object()
#: What `reorder` can order by.
ORDERINGS: dict[str, Function] = {
    **{name: getattr(np, name) for name in ("mean", "median", "sum", "min", "max")},
    "sd": lambda x: np.std(x, ddof=1) if len(x) > 1 else np.nan,
    "var": lambda x: np.var(x, ddof=1) if len(x) > 1 else np.nan,
    "length": len,
}


def _named(values: Value) -> list[str]:
    return as_labels(values[~is_missing(values)]) if not is_missing(values).all() else []


def _excluding(factor: Factor, exclude: Any) -> Factor:
    """The `exclude` levels become missing. As in R, missing is a level unless it is among them."""
    if exclude is _ONLY_MISSING:
        return factor
    if exclude is None or not is_missing(exclude).any():
        factor = _add_na(factor)
    if exclude is None:
        return factor
    barred = match_levels(_named(exclude), factor.levels)
    return factor.recoded([level for i, level in enumerate(factor.levels) if i not in barred])


def _factor(
    state: State,
    x: Value,
    levels: Value | None = None,
    labels: Value | None = None,
    ordered: Any = None,
    exclude: Any = _ONLY_MISSING,
) -> Factor:
    factor = _excluding(as_factor(x), exclude)
    if levels is not None:
        wanted = as_labels(levels)
        if exclude is not None and exclude is not _ONLY_MISSING:
            wanted = [level for level in wanted if level not in _named(exclude)]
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


def _reorder(
    state: State,
    x: Value,
    X: Value,
    FUN: Value | None = None,
    *,
    na_rm: Any = False,
    decreasing: Any = False,
    order: Any = None,
) -> Factor:
    factor = as_factor(x)
    if not state:
        name = "mean" if FUN is None else as_labels(FUN)[0]
        if name not in ORDERINGS:
            raise Unusable(f"FUN must be one of {listing(ORDERINGS, 10)}.")
        values = np.broadcast_to(as_numbers(X), common_length(factor, X))
        used = ~np.isnan(values) if as_scalar(na_rm, "na.rm") else np.ones(len(values), dtype=bool)
        groups = pd.Series(values[used]).groupby(factor.codes[used])
        scores = groups.apply(lambda some: ORDERINGS[name](some.to_numpy()))
        scores = scores.reindex(range(len(factor.levels))).to_numpy(float)
        # A level with no score comes last, and ties keep their order.
        ranked = np.argsort(
            -scores if as_scalar(decreasing, "decreasing") else scores, kind="stable"
        )
        state["levels"] = [factor.levels[i] for i in ranked]
    ordered = factor.ordered if order is None else bool(as_scalar(order, "order"))
    return replace(factor.recoded(state["levels"], extend=True), text=False, ordered=ordered)


def with_function_quoted(node: Call) -> Call:
    """A call of ``reorder``, with the bare name that it may give as FUN in quotes."""
    arguments = list(node.arguments)
    for i, (keyword, x) in enumerate(zip(node.keywords, arguments, strict=True)):
        if isinstance(x, Name) and (keyword == "FUN" or (i == 2 and not keyword)):
            arguments[i] = Literal(x.name)
    return replace(node, arguments=tuple(arguments))


def _rank(state: State, x: Value, *, ties_method: Any = "average") -> Array:
    """Ranks among the training values, so that a new row's depends on no other new row."""
    method = as_labels(ties_method)[0]
    if method not in ("average", "min", "max"):
        raise Unusable('ties.method must be "average", "min" or "max".')
    numbers = as_numbers(x)
    if not state:
        values, counts = np.unique(numbers[~np.isnan(numbers)], return_counts=True)
        state.update(values=values.tolist(), through=[0, *np.cumsum(counts).tolist()])
    below, through = (
        np.array(state["through"])[np.searchsorted(state["values"], numbers, side)]
        for side in ("left", "right")
    )
    # A value that training lacked falls halfway between two ranks.
    ranks = {"average": (below + 1 + through) / 2, "min": below + 1.0, "max": through + 0.0}[method]
    return np.where(np.isnan(numbers), np.nan, np.where(below == through, below + 0.5, ranks))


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
    "reorder": _reorder,
    "rank": _rank,
    "interaction": _interaction,
    "cut": _cut,
    "addNA": _add_na,
    "paste": _paste,
    "paste0": lambda *values: _paste(*values, sep=""),
}
