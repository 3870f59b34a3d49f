"""Read R expressions. Nothing here, or anywhere, hands a formula to ``eval``."""

from __future__ import annotations

import functools
import math
import re
from typing import NamedTuple

from cplm_py._errors import FormulaError, pointer
from cplm_py.formula.syntax import Call, Literal, Name, Node, Operation, Sum, children

MAX_LENGTH = 100_000
MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    |(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |(?P<backtick>`(?:[^`\\]|\\.)+`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<operator>%[^%\s]*%|\*\*|\|\||&&|[<>=!]=|::|[-+*/^:~|&<>!=(),\[\]])""",
    re.VERBOSE | re.DOTALL,
)
_BINDING = {
    "~": 1,
    "|": 2,
    "||": 2,
    "&": 3,
    "&&": 3,
    "+": 6,
    "-": 6,
    "*": 7,
    "/": 7,
    ":": 9,
    "^": 11,
}
_BINDING |= dict.fromkeys(["==", "!=", "<", ">", "<=", ">="], 5)
_BINDING |= dict.fromkeys(["%in%", "%%", "%/%"], 8)
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_WORDS: dict[str, float | bool | None] = {
    **dict.fromkeys(["TRUE", "True"], True),
    **dict.fromkeys(["FALSE", "False"], False),
    **dict.fromkeys(["NULL", "None"]),
    **dict.fromkeys(["NA", "NaN", "NA_real_"], math.nan),
    "Inf": math.inf,
}
_HINTS = {
    "$": " Name the column alone, and pass its table as data.",
    "[": " Select rows with subset=.",
    "=": " To compare, write ==.",
    "and": " Write & for 'and'.",
    "or": " Write | for 'or'.",
    "in": " Write %in%.",
    **dict.fromkeys("\"'`", " The quotation is not closed."),
}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    """Precedence climbing over R's operators."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list[_Token]()
        self.at = 0
        self.depth = 0
        position = 0
        while position < len(text):
            if (match := _TOKEN.match(text, position)) is None:
                raise self.unexpected(_Token("operator", text[position], position))
            if match.lastgroup != "space":
                self.tokens.append(
                    _Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], position)
                )
            position = match.end()
        self.tokens += [_Token("end", "", len(text))] * 2

    def error(self, message: str, position: int) -> FormulaError:
        return FormulaError(pointer(message, self.text, position))

    def unexpected(self, token: _Token) -> FormulaError:
        if token.kind == "end":
            return self.error("The formula ends too soon.", token.position)
        hint = _HINTS.get(token.text, "")
        if not hint and token.kind in ("name", "number"):
            hint = " Put an operator before it, or backticks round a name that has spaces."
        return self.error(f"Unexpected {token.text!r}.{hint}", token.position)

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def accept(self, text: str) -> bool:
        found = self.tokens[self.at].text == text
        self.at += found
        return found

    def close(self, opening: _Token) -> None:
        if not self.accept(")" if opening.text == "(" else "]"):
            if self.tokens[self.at].kind == "end":
                raise self.error(f"This {opening.text!r} is never closed.", opening.position)
            raise self.unexpected(self.tokens[self.at])

    def expression(self, floor: int = 0) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise self.too_deep(self.tokens[self.at].position)
        left = self.operand()
        while (binding := _BINDING.get(self.tokens[self.at].text, 0)) > floor:
            token = self.take()
            if binding == _BINDING["+"]:
                operands = [left, self.expression(binding)]
                signs = ["+", token.text]
                while self.tokens[self.at].text in ("+", "-"):
                    signs.append(self.take().text)
                    operands.append(self.expression(binding))
                left = Sum(tuple(operands), tuple(signs), token.position)
            else:
                right = self.expression(binding - (token.text == "^"))
                left = Operation(token.text, (left, right), token.position)
                if (
                    binding
                    == _BINDING["<"]
                    == _BINDING.get((following := self.tokens[self.at]).text)
                ):
                    raise self.error(
                        "Comparisons do not chain. Write a < x & x < b.", following.position
                    )
        self.depth -= 1
        return left

    def too_deep(self, position: int) -> FormulaError:
        return self.error(f"The formula nests deeper than the limit of {MAX_DEPTH}.", position)

    def operand(self) -> Node:
        kind, text, position = token = self.take()
        if kind == "number":
            return Literal(float(text.rstrip("L")), position)
        if kind == "string":
            return Literal(_unquoted(text), position)
        if kind == "name" and text in _WORDS:
            return Literal(_WORDS[text], position)
        if kind in ("name", "backtick"):
            if self.accept("::"):  # splines::ns is ns
                text = self.take().text
                if self.tokens[self.at - 1].kind != "name":
                    raise self.unexpected(self.tokens[self.at - 1])
            name = _unquoted(text) if text[0] == "`" else text
            return (
                self.call(name, position)
                if self.tokens[self.at].text == "("
                else Name(name, position)
            )
        if text == "[":  # a Python list is R's c()
            self.at -= 1
            return self.call("c", position)
        if text == "(":
            inner = self.expression()
            self.close(token)
            return Operation("(", (inner,), position)
        if text in _PREFIX:
            return Operation(text, (self.expression(_PREFIX[text]),), position)
        raise self.unexpected(token)

    def call(self, function: str, position: int) -> Call:
        opening = self.take()
        arguments = list[Node]()
        keywords = list[str]()
        while self.tokens[self.at].text not in (")", "]", "") and (
            not arguments or self.accept(",")
        ):
            keyword = ""
            if (
                self.tokens[self.at].kind in ("name", "backtick", "string")
                and self.tokens[self.at + 1].text == "="
            ):
                token = self.take()
                _ = self.take()
                keyword = token.text if token.kind == "name" else _unquoted(token.text)
            keywords.append(keyword)
            arguments.append(self.expression())
        self.close(opening)
        return Call(function, tuple(arguments), tuple(keywords), position)


def _unquoted(text: str) -> str:
    return re.sub(
        r"\\(.)", lambda m: {"n": "\n", "t": "\t"}.get(m[1], m[1]), text[1:-1], flags=re.DOTALL
    )


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    """The syntax tree of one R expression."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
        )
    parser = _Parser(text)
    tree = parser.expression()
    if parser.tokens[parser.at].kind != "end":
        raise parser.unexpected(parser.tokens[parser.at])
    level = [tree]  # a chain such as a*b*c deepens the tree without deepening the parser
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in children(node)]
    if level:
        raise parser.too_deep(level[0].position)
    return tree
