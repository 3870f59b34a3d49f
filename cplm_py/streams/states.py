"""Learn what a formula's transforms remember, from all the rows, a chunk at a time.

Each depth of nesting takes one pass, which reads only the columns inside those transforms.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import CplmError, FormulaError, collected_warnings, pointer
from cplm_py.engines.blocks import add
from cplm_py.formula import contrasts
from cplm_py.formula.evaluate import FUNCTIONS, Evaluator, Memory
from cplm_py.formula.functions import State
from cplm_py.formula.matching import apply
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Name, Node, Operation, children, deparse, names_in, walk
from cplm_py.formula.table import Table
from cplm_py.formula.transforms import recurrence
from cplm_py.formula.values import (
    Columns,
    Factor,
    Logical,
    Unusable,
    as_factor,
    as_labels,
    as_numbers,
    as_whole,
)
from cplm_py.streams.chunk import Chunk
from cplm_py.streams.moments import Moments
from cplm_py.streams.passes import Scanner
from cplm_py.streams.representatives import (
    ChunkRepresentatives,
    Fact,
    Representatives,
    extreme_rows,
    level_rows,
)

#: Transforms whose state follows from the levels of their input; and those that need its range.
_BY_LEVELS = {"factor", "as.factor", "droplevels", "ordered", "as.ordered", "relevel", "C"}
_BY_RANGE = {"min", "max", "cut", "bs", "ns", "as.numeric", "as.double", "as.integer"}
_SCALINGS = {"scale", "center", "standardize"}
_STATISTICS: dict[str, Callable[[Moments], float]] = {
    "mean": lambda x: x.mean,
    "sum": lambda x: x.mean * x.count,
    "var": lambda x: x.squares(x.mean) / (x.count - 1) if x.count > 1 else math.nan,
    "sd": lambda x: math.sqrt(_STATISTICS["var"](x)),
    "std": lambda x: math.sqrt(x.squares(x.mean) / x.count),
}
_SUMMARIES = {*_STATISTICS, "min", "max", "median", "quantile"}
#: Rows on which one of the user's functions is tried alone.
_TRIALS = 40


@dataclass(frozen=True)
class Transform:
    """A call that must see all the rows, in the expression `text`."""

    node: Call
    text: str
    inputs: tuple[Node, ...]  # its arguments that have a value for each row
    depth: int  # how many such calls are nested in it
    nodes: int = 0  # in the Gauss rule of each input, if it needs moments

    @property
    def name(self) -> str:
        """The function's name, however it is spelled."""
        return self.node.function.removeprefix("np.")

    def refusal(self, advice: str) -> FormulaError:
        """The error for one that a stream cannot teach."""
        message = f"{deparse(self.node)} cannot be learnt exactly from data in chunks. {advice}"
        return FormulaError(pointer(message, self.text, self.node.position))


def _is_foreign(node: Call) -> bool:
    return node.function not in {*FUNCTIONS, "C", "Q", "cbind", *contrasts.NAMES}


def _has_state(node: Call) -> bool:
    function = FUNCTIONS.get(node.function)
    return "state" in inspect.signature(function).parameters if function else node.function == "C"


def is_per_row(node: Node, columns: Sequence[str]) -> bool:
    """Whether an expression has a value for each row."""
    if isinstance(node, Name) or (isinstance(node, Call) and node.function == "Q"):
        return any(name in columns for name in names_in(node))
    if isinstance(node, Call) and node.function.removeprefix("np.") in _SUMMARIES:
        return node.function not in FUNCTIONS
    return any(is_per_row(child, columns) for child in children(node))


def _check_lookup(node: Node, text: str, columns: Sequence[str]) -> None:
    """Refuse to look values up in a column, of which a chunk would see only its own part."""
    sought: list[Node] = []
    if isinstance(node, Operation) and node.operator == "%in%":
        sought = [node.operands[1]]
    elif isinstance(node, Call) and node.function == "findInterval":
        place = node.keywords.index("vec") if "vec" in node.keywords else 1
        sought = list(node.arguments[place : place + 1])
    if any(is_per_row(x, columns) for x in sought):
        message = (
            f"{deparse(node)} searches a whole column, which data in chunks do not hold. Give the "
            "values as c(...), or work out the result beforehand."
        )
        raise FormulaError(pointer(message, text, node.position))


def _transforms(node: Node, text: str, columns: Sequence[str]) -> list[Transform]:
    _check_lookup(node, text, columns)
    found = [x for child in children(node) for x in _transforms(child, text, columns)]
    if not isinstance(node, Call) or not (_has_state(node) or _is_foreign(node)):
        return found
    if inputs := tuple(x for x in node.arguments if is_per_row(x, columns)):
        depth = max((x.depth + 1 for x in found), default=0)
        found.append(Transform(node, text, inputs, depth))
    return found


def _without_codings(node: Node) -> Iterator[Node]:
    """As `walk`, but not into the later arguments of C and reorder, which may name no value."""
    yield node
    coded = isinstance(node, Call) and node.function in ("C", "reorder")
    for child in children(node)[:1] if coded else children(node):
        yield from _without_codings(child)


def _no_rows(columns: Sequence[str]) -> Table:
    return Table(dict.fromkeys(columns, np.empty(0)), pd.RangeIndex(0))


def remember_context(
    texts: Iterable[str], columns: Sequence[str], context: Mapping[str, Any]
) -> Memory:
    """A memory of the caller's constants and functions, so that no chunk needs the context."""
    memory = Memory()
    evaluator = Evaluator(_no_rows(columns), Memory(constants=memory.constants), context)
    for text in texts:
        strict = list(_without_codings(parse(text)))
        for node in walk(parse(text)):
            if isinstance(node, Name) or (isinstance(node, Call) and node.function == "Q"):
                with contextlib.nullcontext() if node in strict else contextlib.suppress(CplmError):
                    evaluator.evaluate(node, text)
            elif isinstance(node, Call) and _is_foreign(node) and node.function in context:
                memory.functions[node.function] = context[node.function]
    for name, value in list(memory.constants.items()):
        if isinstance(value, Columns):  # a contrast matrix, which the design will hold
            del memory.constants[name]
    return memory


def _arguments(transform: Transform, evaluator: Evaluator) -> dict[str, Any]:
    """The call's arguments by name, as R matches them. Those for each row stay unevaluated."""
    node = transform.node
    function = FUNCTIONS[transform.node.function]
    values = [
        x if x in transform.inputs else evaluator.evaluate(x, transform.text)
        for x in node.arguments
    ]
    pairs = list(zip(node.keywords, values, strict=True))

    @functools.wraps(function)
    def bound(*positional: Any, **named: Any) -> dict[str, Any]:
        return dict(inspect.signature(function).bind(*positional, **named).arguments)

    named = {key.replace(".", "_"): x for key, x in pairs if key}
    found: dict[str, Any] = apply(
        node.function, bound, [x for key, x in pairs if not key], named, {}
    )
    return found


def _nodes_needed(transform: Transform, evaluator: Evaluator) -> int:
    """How many nodes the moments need, if any. Refuses a transform that needs quantiles."""
    name = transform.name
    if _is_foreign(transform.node) or name in _BY_LEVELS:
        return 0
    if name in ("reorder", "rank"):
        raise transform.refusal("Work it out beforehand, as a column.")
    given = _arguments(transform, evaluator)
    if name in ("bs", "ns") and given["knots"] is None:
        trial: State = {}
        given |= {"state": trial, "x": np.linspace(0, 1, 3), "Boundary_knots": None}
        FUNCTIONS[name](**given)
        if count := len(trial["knots"]):
            listed = ", ".join(f"k{i + 1}" for i in range(min(count, 3))) + (
                ", ..." if count > 3 else ""
            )
            raise transform.refusal(
                f"With df, its knots are quantiles of all the rows. Give the {count} inner "
                f"knot(s) yourself, as in {name}({deparse(transform.inputs[0])}, knots = "
                f"c({listed})); the quantiles of a sample will do."
            )
    if name == "poly":
        degree = given.get("degree")
        if degree is None and len(transform.inputs) == 1 and given.get("more"):
            degree = given["more"][0]
        return as_whole(1 if degree is None else degree, "degree", 1, 25) + 1
    if name in _SCALINGS or (name in _STATISTICS and not given.get("more")):
        return 2
    if name in _BY_RANGE:
        return 0
    raise transform.refusal("Write its value as numbers: give knots or breaks as c(...).")


def _facts(transform: Transform, node: Node, evaluator: Evaluator) -> dict[Fact, int]:
    """The rows of a chunk that a transform needs to see of one input."""
    label = deparse(node)
    value = evaluator.evaluate(node, transform.text)
    if isinstance(value, Columns) and len(value.names) > 1:
        return {}
    if transform.name not in _BY_LEVELS and not isinstance(value, Factor):
        return extreme_rows(label, as_numbers(value))
    factor = as_factor(value)
    if _is_foreign(transform.node):
        return level_rows(label, factor.recoded(factor.without_unused().levels[:2]))
    if transform.name not in _BY_LEVELS and factor.text:  # it is parsed, or refused
        return {}
    facts = level_rows(label, factor)
    # An interaction's levels cross those of its arguments, even where the other is missing.
    for inner in walk(node):
        if isinstance(inner, Call) and inner.function == "interaction":
            for x in inner.arguments:
                facts |= level_rows(deparse(x), as_factor(evaluator.evaluate(x, transform.text)))
    return facts


def _study(
    transforms: Sequence[Transform], memory: Memory, chunk: Chunk
) -> tuple[ChunkRepresentatives, list[list[Moments]]]:
    evaluator = Evaluator(chunk.table, memory.copy(), replay=True)
    facts: dict[Fact, int] = {("", None): 0} if len(chunk.table) else {}
    moments: list[list[Moments]] = []
    for transform in transforms:
        moments.append([])
        for node in transform.inputs:
            facts |= _facts(transform, node, evaluator)
            if transform.nodes:
                with _pointing(transform):
                    x = as_numbers(evaluator.evaluate(node, transform.text))
                moments[-1].append(Moments.of(transform.nodes, x[np.isfinite(x)]))
    return ChunkRepresentatives.of(chunk, facts), moments


@contextlib.contextmanager
def _pointing(transform: Transform) -> Iterator[None]:
    try:
        yield
    except Unusable as problem:
        raise FormulaError(pointer(str(problem), transform.text, transform.node.position)) from None


def _settle(transform: Transform, moments: Sequence[Moments], evaluator: Evaluator) -> None:
    """Fill the state from the representatives, which checks the call, then from the moments."""
    name = transform.name
    states = evaluator.memory.states
    key = deparse(transform.node)
    if _is_foreign(transform.node):
        return _check_rowwise(transform, evaluator)
    if name == "poly":
        own = [
            recurrence(x.nodes, x.size - 1, x.weights) if len(x.nodes) == x.size else {}
            for x in moments
        ]
        states[key] = own[0] if len(own) == 1 else {"variables": own}
    evaluator.evaluate(transform.node, transform.text)
    if name in _STATISTICS:
        inputs = as_numbers(evaluator.evaluate(transform.inputs[0], transform.text))
        if not np.isinf(inputs).any():  # otherwise the representatives have the answer
            states[key]["value"] = [_STATISTICS[name](moments[0])]
    elif name in _SCALINGS:
        given = _arguments(transform, evaluator)
        x = moments[0]
        if _is_true(given.get("center", True)):
            states[key]["center"] = x.mean
        if _is_true(given.get("scale", name != "center")):
            df = x.count if name == "standardize" else max(1, x.count - 1)
            states[key]["scale"] = math.sqrt(x.squares(states[key]["center"]) / df)


def _is_true(given: Any) -> bool:
    return bool(given.values[0]) if isinstance(given, Logical) else given is True


def _check_rowwise(transform: Transform, evaluator: Evaluator) -> None:
    """Refuse a user's function whose value for a row depends on which others it is given."""
    table = evaluator.table
    node = transform.node
    text = transform.text
    together = evaluator.evaluate(node, text)
    for row in np.unique(np.linspace(0, len(table) - 1, _TRIALS).astype(int)):
        twice = np.array([row, row])
        alone = Table({name: x[twice] for name, x in table.columns.items()}, table.index[twice])
        try:
            value = Evaluator(alone, evaluator.memory.copy()).evaluate(node, text)
            same = len(value) == 2 and len(together) == len(table) and _same(value, together[twice])
        except CplmError:
            same = False
        if not same:
            raise transform.refusal(
                f"The value of {node.function}() for one row depends on the other rows. Give it "
                "its constants or knots as numbers, or work out the column beforehand."
            )


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Factor) or isinstance(b, Factor):
        return as_labels(a) == as_labels(b)
    x = getattr(a, "values", a)
    y = getattr(b, "values", b)
    return bool(x.shape == y.shape and np.allclose(x, y, rtol=1e-12, atol=0, equal_nan=True))


def learn_states(
    scanner: Scanner, texts: Iterable[str], memory: Memory, context: Mapping[str, Any]
) -> None:
    """Add to the memory the state of every transform in these expressions, innermost first."""
    names = scanner.chunks.names
    every = {x.node: x for text in texts for x in _transforms(parse(text), text, names)}
    for depth in sorted({x.depth for x in every.values()}):
        transforms = []
        for x in (x for x in every.values() if x.depth == depth):
            with _pointing(x):
                nodes = _nodes_needed(x, Evaluator(_no_rows(names), memory.copy(), context))
            transforms.append(Transform(x.node, x.text, x.inputs, depth, nodes))
        read = {name for x in transforms for name in names_in(x.node)}
        representatives = Representatives()
        moments = None
        for offered, found in scanner.scan(
            functools.partial(_study, transforms, memory), [x for x in names if x in read]
        ):
            representatives.add(offered)
            moments = found if moments is None else add(moments, found)
        if moments is None:
            return
        remember_types(scanner, memory)
        evaluator = Evaluator(representatives.table(scanner.seen), memory, context)
        with collected_warnings():  # they would count representatives, not rows
            for transform, own in zip(transforms, moments, strict=True):
                _settle(transform, own, evaluator)


def remember_types(scanner: Scanner, memory: Memory) -> None:
    """Add to the memory the type of each column that has been read."""
    memory.columns.update({name: x.column_type(name) for name, x in scanner.seen.items()})
