"""R's operators, and the functions of a formula that work row by row or summarise a column."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._levels import collation_key
from cplm_py._types import Array
from cplm_py.formula import text
from cplm_py.formula.dates import are_dates
from cplm_py.formula.values import (
    MAX_SEQUENCE,
    Columns,
    Factor,
    Logical,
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

Function = Callable[..., Any]
#: What a function remembers of the training data. It is empty until then, and holds only
#: numbers, strings and lists. A function asks for it by naming its first parameter `state`.
State = dict[str, Any]


def _elementwise(function: Function) -> Function:
    def apply(*values: Value) -> Value:
        common_length(*values)
        if len(values) != getattr(function, "nin", 1):
            raise Unusable(
                f"This takes {getattr(function, 'nin', 1)} argument(s), not {len(values)}."
            )
        matrix = next((value for value in values if isinstance(value, Columns)), None)
        if matrix is None:
            return np.asarray(function(*map(as_numbers, values)))
        parts = (x.values if isinstance(x, Columns) else as_numbers(x)[:, None] for x in values)
        return Columns(function(*parts), matrix.names)

    return apply


def _read_against(other: Value, value: Value, constant: bool) -> Value:
    """A constant in quotes, read as a number, date or truth value if the other side is one."""
    if not isinstance(value, Factor) or not value.text or isinstance(other, Factor):
        return value
    return text.constants_like(other, value) if constant or are_dates(value) else value


def _compare(test: Function) -> Function:
    def apply(a: Value, b: Value) -> Logical:
        common_length(a, b)
        b = _read_against(a, b, len(b) == 1)
        a = _read_against(b, a, len(a) == 1 < len(b))
        if isinstance(a, Factor) or isinstance(b, Factor):
            x, y = _ranks(a, b, test in (operator.eq, operator.ne))
        else:
            x = as_numbers(a)
            y = as_numbers(b)
        return Logical(np.where(np.isnan(x) | np.isnan(y), np.nan, test(x, y)))

    return apply


def _ranks(a: Value, b: Value, equality: bool) -> tuple[Array, Array]:
    """Numbers that compare as these categories do."""
    x = as_factor(a)
    y = as_factor(b)
    if equality:
        return x.spread(np.arange(len(x.levels))), y.spread(match_levels(y.levels, x.levels))
    if x.ordered or y.ordered:
        levels = x.levels if x.ordered else y.levels
    elif x.text and y.text:
        if are_dates(x) != are_dates(y) and x.levels and y.levels:
            raise Unusable(
                "This orders a date against other text. Read that with as.Date(x, format)."
            )
        levels = tuple(sorted({*x.levels, *y.levels}, key=collation_key))
    else:
        raise Unusable(
            "Only numbers, text and ordered factors have an order, each among its own kind."
        )
    places = [match_levels(side.levels, levels) for side in (x, y)]
    if any((found[side.present()] < 0).any() for found, side in zip(places, (x, y), strict=True)):
        raise Unusable(
            "This compares an ordered factor with a value that is not one of its levels."
        )
    return x.spread(places[0]), y.spread(places[1])


def _logic(decisive: bool) -> Function:
    def apply(a: Value, b: Value) -> Logical:
        common_length(a, b)
        x = np.abs(np.sign(as_numbers(a)))
        y = np.abs(np.sign(as_numbers(b)))
        return Logical(np.where((x == decisive) | (y == decisive), float(decisive), (x + y) / 2))

    return apply


def _among(x: Value, table: Value) -> Logical:
    table = _read_against(x, table, True)
    if isinstance(x, Factor) or isinstance(table, Factor):
        factor = as_factor(x)
        found = match_levels(factor.levels, as_factor(table).without_unused().levels) >= 0
        return Logical(factor.spread(found, is_missing(table).any()).astype(float))
    return Logical(np.isin(as_numbers(x), as_numbers(table)).astype(float))


def _seq(
    start: Value, to: Value, by: Value | None = None, length_out: Value | None = None
) -> Array:
    first = as_scalar(start, "from")
    last = as_scalar(to, "to")
    if length_out is not None:
        return np.linspace(first, last, as_whole(length_out, "length.out", 1, MAX_SEQUENCE))
    step = (1.0 if last >= first else -1.0) if by is None else as_scalar(by, "by")
    if not step or not 0 <= (last - first) / step < MAX_SEQUENCE:
        raise Unusable(
            f"A sequence must run towards its end, in fewer than {MAX_SEQUENCE:,} steps."
        )
    return first + step * np.arange(int((last - first) / step + 1e-10) + 1, dtype=float)


def _colon(a: Value, b: Value) -> Value:
    if isinstance(a, Factor) and isinstance(b, Factor):
        return cross_factors([a, b], ":", first_slowest=True)
    return _seq(a, b)


def _combine(*given: Value | None) -> Value:
    values = [value for value in given if value is not None]
    if any(isinstance(value, Factor) for value in values):
        labels = [label for value in values for label in as_labels(value)]
        return labelled(np.arange(len(labels)), labels, sort=True, text=True)
    numbers = np.concatenate([np.empty(0), *map(as_numbers, values)])
    return Logical(numbers) if values and all(isinstance(x, Logical) for x in values) else numbers


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    common_length(test, yes, no)
    condition = as_numbers(test)
    if not isinstance(yes, Factor) and not isinstance(no, Factor):
        chosen = np.where(
            np.isnan(condition), np.nan, np.where(condition, as_numbers(yes), as_numbers(no))
        )
        return Logical(chosen) if isinstance(yes, Logical) and isinstance(no, Logical) else chosen
    a = as_factor(yes)
    b = as_factor(no)
    codes = np.where(condition, a.codes, b.spread(len(a.levels) + np.arange(len(b.levels)), -1))
    return labelled(
        np.where(np.isnan(condition), -1, codes), a.levels + b.levels, sort=True, text=True
    )


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Function:
    def apply(x: Value, *others: Value, na_rm: Any = False) -> Array:
        common_length(x, *others)
        arrays = np.broadcast_arrays(*map(as_numbers, (x, *others)))
        return np.asarray((lenient if as_scalar(na_rm, "na.rm") else strict).reduce(arrays))

    return apply


def _summary(function: Function) -> Function:
    """A statistic of the training column, which new data reuse. Missing values are left out."""

    def apply(state: State, x: Value, *more: Value, na_rm: Any = True) -> Array:
        if more and function not in (np.min, np.max, np.sum):
            raise Unusable("This takes one column.")
        if not state:
            numbers = np.concatenate([as_numbers(value) for value in (x, *more)])
            if np.isnan(numbers).any() and not as_scalar(na_rm, "na.rm"):
                raise Unusable("The column has missing values, and na.rm is FALSE.")
            state["value"] = [float(function(observed(numbers, finite=False)))]
        return np.array(state["value"])

    return apply


def observed(x: Array, finite: bool = True) -> Array:
    """The values from which a transform learns."""
    kept = x[np.isfinite(x) if finite else ~np.isnan(x)]
    if not kept.size:
        raise Unusable("There are no values to learn from.")
    return kept


def _quantile(state: State, x: Value, probs: Value | None = None, na_rm: Any = True) -> Array:
    if not state:
        levels = np.linspace(0, 1, 5) if probs is None else as_numbers(probs)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise Unusable("probs must lie from 0 to 1.")
        if is_missing(x).any() and not as_scalar(na_rm, "na.rm"):
            raise Unusable("The column has missing values, and na.rm is FALSE.")
        state["value"] = np.quantile(observed(as_numbers(x)), levels).tolist()
    return np.array(state["value"])


def _as_numeric(state: State, x: Value) -> Array:
    if not isinstance(x, Factor):
        return as_numbers(x)
    if x.text:
        return np.asarray(x.spread(pd.to_numeric(list(x.levels), errors="coerce")), dtype=float)
    places = match_levels(x.levels, state.setdefault("levels", list(x.levels)))
    if (unseen := (places < 0) & x.present()).any():
        raise Unusable(f"Level {x.levels[int(unseen.argmax())]!r} was not in the training data.")
    return np.asarray(x.spread(places + 1.0))


def _as_character(x: Value) -> Factor:
    factor = as_factor(x)
    return labelled(factor.codes, factor.levels, sort=True, text=True)


def _as_logical(x: Value) -> Logical:
    if isinstance(x, Factor):
        truths = {"TRUE": 1.0, "T": 1.0, "FALSE": 0.0, "F": 0.0}
        return Logical(x.spread([truths.get(level.upper(), np.nan) for level in x.levels]))
    return Logical(np.abs(np.sign(as_numbers(x))))


def _log(x: Value, base: Value | None = None) -> Value:
    scale = 1.0 if base is None else np.log(as_scalar(base, "base"))
    result: Value = _elementwise(lambda numbers: np.log(numbers) / scale)(x)
    return result


def _round(x: Value, digits: Any = 0) -> Array:
    """As R documents it: the nearer of the two candidates as doubles, and the even one in a tie."""
    numbers = as_numbers(x)
    places = as_whole(digits, "digits", -300, 300)
    if places <= 0:
        return np.round(numbers, places)
    size = np.abs(numbers)
    unit = 10.0**places
    steps = np.floor(size * unit)
    down = steps / unit
    up = np.ceil(size * unit) / unit
    lower = (size - down < up - size) | ((size - down == up - size) & (steps % 2 == 0))
    return np.where(size * unit < 2**52, np.sign(numbers) * np.where(lower, down, up), numbers)


def _find_interval(x: Value, vec: Value) -> Array:
    numbers = as_numbers(x)
    edges = as_numbers(vec)
    if not (np.diff(edges) >= 0).all() or np.isnan(edges).any():
        raise Unusable("vec must be sorted.")
    return np.where(np.isnan(numbers), np.nan, np.searchsorted(edges, numbers, side="right"))


def _clip(x: Value, a_min: Value | None, a_max: Value | None) -> Array:
    low, high = (None if a is None else as_numbers(a) for a in (a_min, a_max))
    return np.clip(as_numbers(x), low, high)


OPERATORS: dict[str, Function] = {
    "+": _elementwise(np.add),
    "-": _elementwise(np.subtract),
    "*": _elementwise(np.multiply),
    "/": _elementwise(np.divide),
    "^": _elementwise(np.power),
    "%%": _elementwise(np.mod),
    "%/%": _elementwise(np.floor_divide),
    "==": _compare(operator.eq),
    "!=": _compare(operator.ne),
    "<": _compare(operator.lt),
    ">": _compare(operator.gt),
    "<=": _compare(operator.le),
    ">=": _compare(operator.ge),
    **dict.fromkeys(["&", "&&"], _logic(False)),
    **dict.fromkeys(["|", "||"], _logic(True)),
    "%in%": _among,
    ":": _colon,
}
PREFIXES: dict[str, Function] = {
    "(": lambda x: x,
    "+": _elementwise(np.positive),
    "-": _elementwise(np.negative),
    "!": lambda x: Logical(1 - np.abs(np.sign(as_numbers(x)))),
}

_SHARED = "exp expm1 log1p log2 log10 sqrt abs sign floor trunc sin cos tan sinh cosh tanh".split()
_NUMPY = [*_SHARED, *"log ceil square power minimum maximum arcsin arccos arctan arcsinh".split()]
_RENAMED = {
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}
_SUMMARIES: dict[str, Function] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
}

FUNCTIONS: dict[str, Function] = {
    **{name: _elementwise(getattr(np, name)) for name in _SHARED},
    **{f"np.{name}": _elementwise(getattr(np, name)) for name in _NUMPY},
    **{name: _elementwise(function) for name, function in _RENAMED.items()},
    **{prefix + name: _summary(f) for name, f in _SUMMARIES.items() for prefix in ("", "np.")},
    "sd": _summary(lambda x: np.std(x, ddof=1) if len(x) > 1 else np.nan),
    "var": _summary(lambda x: np.var(x, ddof=1) if len(x) > 1 else np.nan),
    "np.std": _summary(np.std),
    "quantile": _quantile,
    "findInterval": _find_interval,
    **text.FUNCTIONS,
    "I": lambda x: x,
    "offset": lambda x: as_numbers(x),
    "log": _log,
    "c": _combine,
    "seq": _seq,
    **dict.fromkeys(["ifelse", "np.where"], _ifelse),
    "np.clip": _clip,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "round": _round,
    "np.round": lambda x, decimals=0: np.round(
        as_numbers(x), as_whole(decimals, "decimals", -300, 300)
    ),
    **dict.fromkeys(["is.na", "np.isnan"], lambda x: Logical(is_missing(x).astype(float))),
    "is.finite": lambda x: Logical(np.isfinite(as_numbers(x)).astype(float)),
    "xor": lambda x, y: OPERATORS["!="](_as_logical(x), _as_logical(y)),
    **dict.fromkeys(["as.numeric", "as.double"], _as_numeric),
    "as.integer": lambda state, x: np.trunc(_as_numeric(state, x)),
    "as.character": _as_character,
    "as.logical": _as_logical,
}
CONSTANTS: dict[str, Value] = {
    **dict.fromkeys(["pi", "np.pi"], np.array([np.pi])),
    "np.inf": np.array([np.inf]),
    "np.nan": np.array([np.nan]),
    "T": Logical(np.ones(1)),
    "F": Logical(np.zeros(1)),
}
