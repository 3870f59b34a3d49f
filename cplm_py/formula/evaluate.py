"""Run an expression over the data, the table of functions and the caller's names."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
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
from cplm_py.formula import contrasts, factors, functions, transforms
from cplm_py.formula.functions import CONSTANTS, OPERATORS, PREFIXES, State
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Literal, Name, Node, Operation, Sum, deparse
from cplm_py.formula.table import Table, check_alignment, to_value
from cplm_py.formula.values import (
    LOGICAL_LEVELS,
    Columns,
    Factor,
    Logical,
    Unusable,
    Value,
    as_factor,
    as_labels,
    as_numbers,
    as_whole,
    common_length,
    is_missing,
    plain_number,
    text_of,
)

FUNCTIONS = functions.FUNCTIONS | factors.FUNCTIONS | transforms.FUNCTIONS
_RESPELLED = {"from": "start"}


@dataclass(frozen=True)
class ColumnType:
    """What a training column was: numeric, logical, text, or a factor with these levels."""

    kind: str
    levels: tuple[str, ...] = ()
    ordered: bool = False

    @classmethod
    def of(cls, value: Value) -> ColumnType:
        """The type of a column's value."""
        if isinstance(value, Factor):
            return cls("text") if value.text else cls("factor", value.levels, value.ordered)
        return cls("logical" if isinstance(value, Logical) else "numeric")

    def conform(self, value: Value, name: str) -> Value:
        """A new column, as the type that the model was trained on."""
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
            converter = FUNCTIONS["as.logical"] if self.kind == "logical" else _parse_numbers
            converted: Value = converter(value)
            if (bad := is_missing(converted) & ~is_missing(value)).any():
                example = value.levels[value.codes[bad][0]]
                raise DataError(
                    f"Column {name} was {self.kind} in training, but {bad.sum():,} row(s) hold "
                    f"text such as {example!r}."
                )
            return converted
        if self.kind == "numeric":
            return value.values if isinstance(value, Logical) else value
        numbers = as_numbers(value)
        if not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
            raise DataError(
                f"Column {name} was logical in training, but holds numbers other than 0 and 1."
            )
        return Logical(numbers)


def _parse_numbers(factor: Factor) -> Value:
    numbers: Value = FUNCTIONS["as.numeric"]({}, replace(factor, text=True))
    return numbers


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
        self.table, self.memory, self.context, self.replay = table, memory, context or {}, replay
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
                total = OPERATORS[sign](total, operand)
            return total
        assert isinstance(node, Operation)
        if node.operator == "~":
            raise Unusable("'~' is out of place. To negate, write '!'.")
        return (PREFIXES if len(operands) == 1 else OPERATORS)[node.operator](*operands)

    def _name(self, name: str, node: Node, text: str) -> Value:
        if name in self.columns:
            return self.columns[name]
        if name in self.memory.constants:
            return self.memory.constants[name]
        known, found = self.memory.columns.get(name), self.context.get(name)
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
        self.memory.columns.setdefault(name, ColumnType.of(value))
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
            return self._contrasted(node, text)
        if node.function == "cbind":
            return self._cbind(node, text)
        if node.function not in FUNCTIONS:
            return self._foreign(node, text)
        function = FUNCTIONS[node.function]
        positional, named = self.arguments(node, text)
        if node.function == "c":  # c(a = 1) names its elements, which changes nothing here
            return function(*(self.evaluate(x, text) for x in node.arguments))
        state = None
        if "state" in _parameters(function):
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
        n, names, parts = common_length(*values), list[str](), []
        for keyword, argument, value in zip(node.keywords, node.arguments, values, strict=True):
            if isinstance(value, Columns):
                names += value.names
                parts.append(value.values)
            else:
                names.append(keyword or (argument.name if isinstance(argument, Name) else ""))
                parts.append(np.broadcast_to(as_numbers(value), n))
        matrix = np.column_stack(parts)
        return Columns(matrix, tuple(names)) if any(names) else Columns.numbered(matrix)

    def _contrasted(self, node: Call, text: str) -> Factor:
        """R's ``C(x, contr, how.many, base=)``, and patsy's ``C(x, Treatment("b"), levels=)``."""

        def form(
            x: Node, contr: Any = None, how_many: Any = None, base: Any = None, levels: Any = None
        ) -> Any:
            return x, contr, how_many, base, levels

        x, contr, how_many, base, levels = apply("C", form, *_unevaluated(node))
        state = self.memory.states.setdefault(deparse(node), {})
        factor: Factor = FUNCTIONS["factor"](
            state, self.evaluate(x, text), None if levels is None else self.evaluate(levels, text)
        )
        if self.replay:  # the design already holds the coding
            return factor
        spec = None if contr is None else self._contrast(contr, text)
        if base is not None or how_many is not None:
            default = contrasts.Choice(
                "poly" if factor.ordered else "treatment", numbered=base is not None
            )
            spec = default if spec is None else spec
            if not isinstance(spec, contrasts.Choice) or (
                base is not None and spec.kind != "treatment"
            ):
                raise Unusable(
                    "base goes with contr.treatment, and how.many with a named contrast."
                )
            if base is not None:
                spec = replace(spec, base=self._base(base, text, 1))
            if how_many is not None:
                spec = replace(
                    spec, columns=as_whole(self.evaluate(how_many, text), "how.many", 1, 10_000)
                )
        return replace(factor, contrast=spec)

    def _base(self, node: Node, text: str, first: int) -> int | str:
        value = self.evaluate(node, text)
        if isinstance(value, Factor):
            return as_labels(value)[0]
        return as_whole(value, "base", first, 1_000_000) - first

    def _contrast(self, node: Node, text: str) -> Any:
        name = (
            getattr(node, "name", None)
            or getattr(node, "function", None)
            or getattr(node, "value", None)
        )
        if name not in contrasts.NAMES:
            if isinstance(node, Name) and name in self.context:
                return self.context[node.name]
            if isinstance(node, Call):
                return self.evaluate(node, text)
            raise Unusable(f"There is no contrast {name!r}.{suggestion(name, contrasts.NAMES)}")
        name = str(name)
        choice = contrasts.Choice(
            contrasts.NAMES[name],
            numbered=name.startswith("contr.") and not isinstance(node, Literal),
        )
        if not isinstance(node, Call):
            return choice
        if name.startswith(
            "contr."
        ):  # the first argument, R's count of levels, follows from the factor
            base = apply(name, lambda n=None, base=None: base, *_unevaluated(node))
            if base is not None and choice.kind != "treatment":
                raise Unusable(f"{name}() has no base.")
            return choice if base is None else replace(choice, base=self._base(base, text, 1))
        if not node.arguments:
            return choice
        if len(node.arguments) > 1 or choice.kind not in ("treatment", "sum"):
            raise Unusable(f"Too many arguments for {name}().")
        level = self.evaluate(node.arguments[0], text)
        if level is None:
            return choice
        return replace(choice, base=as_labels(level)[0], or_position=not isinstance(level, Factor))


def _unevaluated(node: Call) -> tuple[list[Node], dict[str, Node]]:
    pairs = list(zip(node.keywords, node.arguments, strict=True))
    return [x for key, x in pairs if not key], {key.replace(".", "_"): x for key, x in pairs if key}


@functools.lru_cache(maxsize=512)
def _parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def apply(
    name: str,
    function: Callable[..., Any],
    positional: Sequence[Any],
    named: Mapping[str, Any],
    state: State | None = None,
) -> Any:
    """Call a function as R matches arguments: by name, by the start of a name, then by position."""
    parameters = {key: p for key, p in _parameters(function).items() if key != "state"}
    valid = [key for key, p in parameters.items() if p.kind is not p.VAR_POSITIONAL]
    given = {}
    for keyword, value in named.items():
        matches = (
            [keyword] if keyword in valid else [key for key in valid if key.startswith(keyword)]
        )
        if len(matches) != 1:
            raise Unusable(f"{name}() has no argument {keyword!r}.{suggestion(keyword, valid)}")
        given[matches[0]] = value
    left, ordered = list(positional), [] if state is None else [state]
    for key, p in parameters.items():
        if p.kind is p.VAR_POSITIONAL:
            if any(x is None for x in left):
                raise Unusable(f"{name}() cannot take NULL.")
            ordered, left = ordered + left, []
        elif p.kind is p.POSITIONAL_OR_KEYWORD:
            value = given.pop(key) if key in given else left.pop(0) if left else p.default
            if value is p.empty or (value is None and p.default is p.empty and name != "np.clip"):
                raise Unusable(f"{name}() needs its argument {key!r}.")
            ordered.append(value)
    if left:
        raise Unusable(f"Too many arguments for {name}().")
    return function(*ordered, **given)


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
