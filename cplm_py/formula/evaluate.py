"""Run an expression over the data, the table of functions and the caller's names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np

from cplm_py._errors import (
    CplmError,
    DataError,
    FormulaError,
    UnknownColumnError,
    pointer,
    suggestion,
)
from cplm_py._levels import LOGICAL_LEVELS
from cplm_py.formula import factors, functions, transforms
from cplm_py.formula.contrast_calls import contrasted
from cplm_py.formula.dates import are_dates, in_one_zone, in_zone, read_days
from cplm_py.formula.functions import CONSTANTS, OPERATORS, PREFIXES, State
from cplm_py.formula.matching import apply, parameters_of
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Literal, Name, Node, Operation, Sum, deparse
from cplm_py.formula.table import Table, check_alignment, to_value
from cplm_py.formula.values import (
    Columns,
    Days,
    Factor,
    Logical,
    Unusable,
    Value,
    as_factor,
    as_numbers,
    common_length,
    is_missing,
    plain_number,
    text_of,
    zone_of,
)

FUNCTIONS = functions.FUNCTIONS | factors.FUNCTIONS | transforms.FUNCTIONS
_RESPELLED = {"from": "start"}


@dataclass(frozen=True)
class ColumnType:
    """What a training column was: numeric, logical, text, or a factor with these levels."""

    kind: str
    levels: tuple[str, ...] = ()
    ordered: bool = False
    #: A number's least, mean and greatest finite value, and whether its first values are whole.
    span: tuple[float, float, float] | None = field(default=None, compare=False)
    whole: bool = field(default=False, compare=False)
    #: The zone of its times, or empty. None in models saved before zones were kept: they use UTC.
    zone: str | None = None

    @classmethod
    def of(cls, value: Value) -> ColumnType:
        """The type of a column's value."""
        zone = zone_of(value)
        if isinstance(value, Factor):
            if value.text:
                return cls("text", zone=zone)
            return cls("factor", value.levels, value.ordered, zone=zone)
        if not isinstance(value, np.ndarray):
            return cls("logical" if isinstance(value, Logical) else "numeric", zone=zone)
        x = np.asarray(value)
        with np.errstate(all="ignore"):
            if not len(x := x if np.isfinite(x.sum()) else x[np.isfinite(x)]):
                return cls("numeric", zone=zone)
            span = float(x.min()), float(x.mean()), float(x.max())
        whole = bool((x[:1000] == np.rint(x[:1000])).all())
        return cls("numeric", span=span, whole=whole, zone=zone)

    def conform(self, value: Value, name: str) -> Value:
        """A new column, as the type that the model was trained on."""
        if self.kind == "numeric" and isinstance(value, Factor) and are_dates(value):
            days = Days.of(value.spread(read_days(value.levels, self.zone)), self.zone)
            return self._checked(days, value, name)
        if isinstance(value, Days):
            value = in_zone(value, self.zone)
        if self.kind == "factor":
            factor = as_factor(value).recoded(self.levels, extend=True)
            return replace(factor, ordered=self.ordered, text=False)
        if self.kind == "text":
            return (
                value
                if isinstance(value, Factor) and value.text
                else FUNCTIONS["as.character"](value)
            )
        if isinstance(value, Factor):
            if self.kind == "logical":
                return self._checked(FUNCTIONS["as.logical"](value), value, name)
            numbers = FUNCTIONS["as.numeric"]({}, replace(value, text=True))
            return self._checked(numbers, value, name)
        if self.kind == "numeric":
            return value.values if isinstance(value, Logical) else value
        numbers = as_numbers(value)
        if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
            raise DataError(
                f"Column {name} was logical in training, but holds numbers other than 0 and 1."
            )
        return Logical(numbers)

    def _checked(self, converted: Value, text: Factor, name: str) -> Value:
        """What was read from some text, if all of that could be read."""
        if (bad := is_missing(converted) & ~is_missing(text)).any():
            raise DataError(
                f"Column {name} was {self.kind} in training, but {bad.sum():,} row(s) hold "
                f"text such as {text.levels[text.codes[bad][0]]!r}."
            )
        return converted


@dataclass(frozen=True, eq=False)
class Memory:
    """All that evaluation learnt in training. It is filled then, and only read afterwards."""

    columns: dict[str, ColumnType] = field(default_factory=dict)
    states: dict[str, State] = field(default_factory=dict)  # by the text of the call
    constants: dict[str, Value] = field(default_factory=dict)  # from the context
    functions: dict[str, Callable[..., Any]] = field(default_factory=dict)  # from the context

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that held words in training. In a new file, F is then no truth value."""
        return tuple(
            name
            for name, column in self.columns.items()
            if column.kind == "text"
            or any(plain_number(x) is None and x not in LOGICAL_LEVELS for x in column.levels)
        )

    def copy(self) -> Memory:
        """A memory that can learn more without changing this one."""
        states = {call: dict(state) for call, state in self.states.items()}
        return Memory(dict(self.columns), states, dict(self.constants), dict(self.functions))


class Evaluator:
    """Evaluates expressions over one table. What `memory` lacks is learnt and added to it."""

    def __init__(
        self,
        table: Table,
        memory: Memory,
        context: Mapping[str, Any] | None = None,
        replay: bool = False,
    ) -> None:
        self.table = table
        self.memory = memory
        self.context = context or {}
        self.replay = replay
        self.columns: dict[str, Value] = {}

    def variable(self, text: str) -> Value:
        """The value of an expression, with one element for each row."""
        return self.per_row(self.evaluate(parse(text), text), text)

    def per_row(self, value: Value | None, text: str) -> Value:
        """The value, which must have one element for each row."""
        if value is None or len(value) != len(self.table):
            size = 0 if value is None else len(value)
            raise FormulaError(
                f"{text} has {size:,} value(s), but the data have {len(self.table):,} rows."
            )
        return value

    def evaluate(self, node: Node, text: str) -> Any:
        """The value of a node of `text`: a `Value`, or None for NULL."""
        try:
            return self._evaluate(node, text)
        except Unusable as problem:
            raise FormulaError(pointer(str(problem), text, node.position)) from None

    def _evaluate(self, node: Node, text: str) -> Any:
        match node:
            case Literal(None):
                return None
            case Literal(str(string)):
                return text_of([string])
            case Literal(number):
                return (
                    Logical(np.array([number], float))
                    if isinstance(number, bool)
                    else np.array([number])
                )
            case Name(name):
                return self._name(name, node, text)
            case Call():
                return self._call(node, text)
        operands = [self.evaluate(x, text) for x in node.operands]
        if any(x is None for x in operands):
            raise Unusable("NULL cannot be an operand.")
        if isinstance(node, Sum):
            total = operands[0]
            for sign, operand in zip(node.signs[1:], operands[1:], strict=True):
                total = in_one_zone(sign, OPERATORS[sign])(total, operand)
            return total
        assert isinstance(node, Operation)
        if node.operator == "~":
            raise Unusable("'~' is out of place. To negate, write '!'.")
        if len(operands) == 1:
            return PREFIXES[node.operator](*operands)
        return in_one_zone(node.operator, OPERATORS[node.operator])(*operands)

    def _name(self, name: str, node: Node, text: str) -> Value:
        if name in self.columns:
            return self.columns[name]
        if name in self.memory.constants:
            return self.memory.constants[name]
        known = self.memory.columns.get(name)
        found = self.context.get(name)
        if name in self.table.columns:
            value = self.table.value(name)
        elif name in CONSTANTS and known is None:
            return self.memory.constants.setdefault(name, CONSTANTS[name])
        elif (
            found is not None
            and not callable(found)
            and not isinstance(found, ModuleType | Mapping)
        ):
            check_alignment(found, self.table.index, name)
            value = to_value(found.copy() if hasattr(found, "copy") else found, name)
            if len(value) != len(self.table) or len(value) == 1:
                return self.memory.constants.setdefault(name, value)
        else:
            message = f"There is no column {name!r}.{suggestion(name, self.table.names)}"
            raise UnknownColumnError(pointer(message, text, node.position))
        if known is None:
            self.memory.columns[name] = ColumnType.of(value)
        self.columns[name] = value if known is None else known.conform(value, name)
        return self.columns[name]

    def arguments(self, node: Call, text: str) -> tuple[list[Any], dict[str, Any]]:
        """A call's positional and named arguments, with R's dots in keywords as underscores."""
        named = {}
        positional = []
        for keyword, argument in zip(node.keywords, node.arguments, strict=True):
            key = _RESPELLED.get(keyword, keyword.replace(".", "_"))
            if key in named:
                raise Unusable(f"{keyword} is given twice.")
            value = self.evaluate(argument, text)
            positional.append(value) if not key else named.update({key: value})
        return positional, named

    def _call(self, node: Call, text: str) -> Any:
        if node.function == "Q":
            if len(node.arguments) != 1 or not isinstance(
                name := getattr(node.arguments[0], "value", 0), str
            ):
                raise Unusable("Q() takes one column name, in quotes.")
            return self._name(name, node, text)
        if node.function == "C":
            return contrasted(self, self.memory.states.setdefault(deparse(node), {}), node, text)
        if node.function == "cbind":
            return self._cbind(node, text)
        if node.function not in FUNCTIONS:
            return self._foreign(node, text)
        function = FUNCTIONS[node.function]
        if node.function == "reorder":
            node = factors.with_function_quoted(node)
        positional, named = self.arguments(node, text)
        if node.function == "c":  # c(a = 1) names its elements, which changes nothing here
            return in_one_zone("c", function)(*(self.evaluate(x, text) for x in node.arguments))
        state = None
        if "state" in parameters_of(function):
            state = self.memory.states.setdefault(deparse(node), {})
        return apply(node.function, function, positional, named, state)

    def _foreign(self, node: Call, text: str) -> Value:
        """Call one of the user's own functions, on plain arrays."""
        name = node.function
        function = self.memory.functions.get(name, self.context.get(name))
        if not callable(function):
            hint = suggestion(name, [*FUNCTIONS, "C", "Q", "cbind"])
            raise Unusable(f"There is no function {name!r}.{hint}")
        self.memory.functions[name] = function
        positional, named = self.arguments(node, text)
        rows = len(self.table)
        try:
            result = function(
                *(plain(x, rows) for x in positional),
                **{k: plain(x, rows) for k, x in named.items()},
            )
        except CplmError:
            raise
        except Exception as error:
            raise Unusable(f"{name}() failed with {type(error).__name__}: {error}") from error
        return to_value(result, deparse(node))

    def _cbind(self, node: Call, text: str) -> Columns:
        values = [self.evaluate(x, text) for x in node.arguments]
        if not values or any(x is None for x in values):
            raise Unusable("cbind() needs columns.")
        n = common_length(*values)
        names = list[str]()
        parts = []
        for keyword, argument, value in zip(node.keywords, node.arguments, values, strict=True):
            if isinstance(value, Columns):
                names += value.names
                parts.append(value.values)
            else:
                names.append(keyword or (argument.name if isinstance(argument, Name) else ""))
                parts.append(np.broadcast_to(as_numbers(value), n))
        matrix = np.column_stack(parts)
        return Columns(matrix, tuple(names)) if any(names) else Columns.numbered(matrix)


def plain(value: Value | None, n_rows: int) -> Any:
    """A value as the NumPy array, or the single Python value, that a user's function expects."""
    if value is None:
        return None
    if isinstance(value, Factor):
        array = value.spread(np.array(value.levels, dtype=object), None)
    elif isinstance(value, Logical):
        array = value.values.copy() if is_missing(value).any() else value.values.astype(bool)
    else:
        array = np.array(value.values if isinstance(value, Columns) else value)
    if array.shape != (1,) or n_rows == 1:
        return array
    single = array.tolist()[0]
    return int(single) if isinstance(single, float) and single.is_integer() else single
