"""The syntax tree of R expressions, and how R writes them back as text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from cplm_py._numbers import format_number

_SYNTACTIC = re.compile(r"(?:[^\W\d_]|\.(?!\d))[\w.]*\Z")
_RESERVED = {
    "if",
    "else",
    "for",
    "in",
    "while",
    "function",
    "TRUE",
    "FALSE",
    "NULL",
    "NA",
    "Inf",
    "NaN",
}
_UNSPACED = {"/", "^", ":", "%%", "%/%"}


@dataclass(frozen=True)
class Name:
    """A column, a constant or a name from the context."""

    name: str
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Literal:
    """A number or a string; None is NULL."""

    value: float | str | bool | None
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Call:
    """A function applied to arguments, each with its keyword or ``""``."""

    function: str
    arguments: tuple[Node, ...]
    keywords: tuple[str, ...]
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Operation:
    """An operator with one operand or two. Parentheses are the operator ``(``."""

    operator: str
    operands: tuple[Node, ...]
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Sum:
    """Operands joined by + and -, kept flat so that a long formula is not a deep tree."""

    operands: tuple[Node, ...]
    signs: tuple[str, ...]  # one before each operand; the first is always "+"
    position: int = field(default=0, compare=False)


Node: TypeAlias = Name | Literal | Call | Operation | Sum


def children(node: Node) -> tuple[Node, ...]:
    """A node's operands or arguments."""
    if isinstance(node, Call):
        return node.arguments
    return node.operands if isinstance(node, Operation | Sum) else ()


def walk(node: Node) -> Iterator[Node]:
    """The node and everything under it, from left to right."""
    pending = [node]
    while pending:
        yield (current := pending.pop())
        pending.extend(reversed(children(current)))


def names_in(node: Node) -> list[str]:
    """The names that an expression reads, those quoted by ``Q`` included."""
    found = []
    for part in walk(node):
        if isinstance(part, Name):
            found.append(part.name)
        elif isinstance(part, Call) and part.function == "Q":
            found += [str(x.value) for x in part.arguments if isinstance(x, Literal)]
    return list(dict.fromkeys(found))


def _escaped(text: str, quote: str) -> str:
    return quote + text.replace("\\", "\\\\").replace(quote, "\\" + quote) + quote


def quoted(name: str) -> str:
    """A name as it must be written in a formula."""
    return name if _SYNTACTIC.match(name) and name not in _RESERVED else _escaped(name, "`")


def expression(given: Any, columns: Iterable[str]) -> Any:
    """An argument such as `weights`. A column's exact name needs no backticks."""
    return quoted(given) if isinstance(given, str) and given in columns else given


def deparse(node: Node) -> str:
    """The text that R prints for an expression, and so uses in column names."""
    match node:
        case Name(name):
            return quoted(name)
        case Literal(None):
            return "NULL"
        case Literal(bool(value)):
            return str(value).upper()
        case Literal(str(value)):
            return _escaped(value, '"')
        case Literal(value):
            return format_number(float(value or 0))
        case Call(function, arguments, keywords):
            parts = (
                (f"{quoted(keyword)} = " if keyword else "") + deparse(argument)
                for keyword, argument in zip(keywords, arguments, strict=True)
            )
            return f"{quoted(function)}({', '.join(parts)})"
        case Sum(operands, signs):
            return " ".join(f"{s} {deparse(x)}" for s, x in zip(signs, operands, strict=True))[2:]
        case Operation("(", (inner,)):
            return f"({deparse(inner)})"
        case Operation(operator, (operand,)):
            return operator + deparse(operand)
    assert isinstance(node, Operation)
    joint = node.operator if node.operator in _UNSPACED else f" {node.operator} "
    return joint.join(map(deparse, node.operands))
