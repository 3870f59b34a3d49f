"""The arguments of s(), te() and ti(), and those that a fitter gives to all its smooths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cplm_py._errors import suggestion
from cplm_py._types import Array
from cplm_py.formula.evaluate import Evaluator
from cplm_py.formula.parser import parse
from cplm_py.formula.smooth_terms import SmoothCall
from cplm_py.formula.smoothing.margins import SPLINES
from cplm_py.formula.syntax import Call, Name
from cplm_py.formula.values import Unusable, as_labels, as_numbers, as_whole

_BASES = (*SPLINES, "re", "mrf")
_ARGUMENTS = ("k", "bs", "by", "fx", "m", "xt", "d")
#: What to write in place of mgcv's other bases.
_INSTEAD = {
    "ts": "'tp' with select=True",
    "cs": "'cr' with select=True",
    "cp": "'cc'",
    "bs": "'ps'",
    "fs": "bsp(x, by = g, allPen = TRUE)",
}
_MAX_K = 3_000


@dataclass(frozen=True, eq=False)
class Smoothing:
    """`gam`'s arguments `knots`, by covariate, and `select`."""

    knots: Mapping[str, Array] = field(default_factory=dict)
    select: bool = False

    def knots_of(self, covariates: tuple[str, ...]) -> Array | None:
        """Those of one basis, as (knots, covariates)."""
        given = [self.knots[x] for x in covariates if x in self.knots]
        if given and (len(given) < len(covariates) or len(set(map(len, given))) > 1):
            raise Unusable(f"knots needs as many values for each of {', '.join(covariates)}.")
        return np.column_stack(given) if given else None


@dataclass(frozen=True)
class MarginOptions:
    """The arguments as they apply to one margin. s() has only one."""

    covariates: tuple[str, ...]
    bs: str
    k: int | None
    orders: tuple[int, ...]
    fixed: bool


def _for_each(values: list[Any], count: int, name: str) -> list[Any]:
    if len(values) not in (1, count):
        several = f", or one for each of the {count} margins" if count > 1 else ""
        raise Unusable(f"{name} must be one value{several}.")
    return values * (count // len(values))


def _wholes(value: Any, name: str, low: int, high: int) -> list[int | None]:
    """As in mgcv, NA and -1 ask for the default."""
    numbers = as_numbers(value).tolist()
    return [None if np.isnan(x) or x == -1 else as_whole(x, name, low, high) for x in numbers]


def _check_basis(bs: str, covariates: tuple[str, ...], tensor: bool) -> None:
    if bs not in _BASES:
        advice = f" Use {_INSTEAD[bs]}." if bs in _INSTEAD else ""
        raise Unusable(f"bs must be one of {', '.join(map(repr, _BASES))}, not {bs!r}.{advice}")
    if bs == "re" and tensor:
        raise Unusable("bs = 're' is for s() alone.")
    if len(covariates) > 1 and bs not in ("tp", "re"):
        raise Unusable(f"bs = {bs!r} smooths one covariate. For several use te(), or bs = 'tp'.")


def read_margins(call: SmoothCall, evaluator: Evaluator) -> list[MarginOptions]:
    """The term's margins."""
    tensor = call.function != "s"
    texts = dict(call.options) | ({"varying": call.varying} if call.varying else {})
    for key in texts:
        if key not in _ARGUMENTS or (key == "d" and not tensor):
            raise Unusable(
                f"{call.function}() takes no argument {key!r} here.{suggestion(key, _ARGUMENTS)} "
                "It takes k, bs, by, fx, m and xt; knots and select are arguments of gam()."
            )
    if len(set(call.covariates)) < len(call.covariates):
        raise Unusable("A covariate stands twice in this smooth.")
    given = {key: evaluator.evaluate(parse(x), x) for key, x in texts.items() if key != "xt"}
    sizes = [1] * len(call.covariates) if tensor else [len(call.covariates)]
    if "d" in given:
        sizes = [size or 1 for size in _wholes(given["d"], "d", 1, 4)]
        if sum(sizes) != len(call.covariates):
            raise Unusable(f"d must add up to the {len(call.covariates)} covariates.")
    count = len(sizes)
    edges = np.cumsum([0, *sizes])
    bases = _for_each(as_labels(given.get("bs", "cr" if tensor else "tp")), count, "bs")
    ks = _for_each(_wholes(given["k"], "k", 1, _MAX_K) if "k" in given else [None], count, "k")
    fixed = _for_each(as_numbers(given["fx"]).tolist() if "fx" in given else [0], count, "fx")
    orders = _wholes(given["m"], "m", 0, 6) if "m" in given else [None]
    by_margin = [[m] for m in _for_each(orders, count, "m")] if tensor else [orders]
    margins = []
    for i, size in enumerate(sizes):
        covariates = call.covariates[edges[i] : edges[i + 1]]
        bs = "tp" if tensor and size > 1 and bases[i] in SPLINES else bases[i]
        _check_basis(bs, covariates, tensor)
        k = 5**size if tensor and ks[i] is None and bs != "mrf" else ks[i]
        own = tuple(m for m in by_margin[i] if m is not None and (m != 2 or bs not in ("cr", "cc")))
        if own and bs not in SPLINES:
            raise Unusable(f"bs = {bs!r} takes no m.")
        margins.append(MarginOptions(covariates, bs, k, own, bool(fixed[i])))
    if ("xt" in texts) != any(margin.bs == "mrf" for margin in margins):
        raise Unusable("bs = 'mrf' and xt = list(nb = neighbours) go together.")
    return margins


def neighbours_of(call: SmoothCall, evaluator: Evaluator) -> Any:
    """The object that ``xt = list(nb = name)`` names, or the entry "nb" of ``xt = name``."""
    match parse(dict(call.options)["xt"]):
        case Call("list" | "dict", (Name(name),), ("nb",)) | Name(name):
            if (found := evaluator.context.get(name)) is None:
                raise Unusable(f"There is no variable {name!r} with the neighbours.")
            return found["nb"] if isinstance(found, Mapping) and list(found) == ["nb"] else found
    raise Unusable("Write xt = list(nb = neighbours), where neighbours is the name of a dict.")
