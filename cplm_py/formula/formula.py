"""A whole formula: its response, its mean part and its zero part, and R's ``update``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cplm_py._errors import FormulaError, pointer, suggestion, warn
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Name, Node, Operation, Sum, deparse, names_in, quoted, walk
from cplm_py.formula.terms import Terms, expand_terms, removed_offsets, without


@dataclass(frozen=True)
class Formula:
    """``response ~ mean || zero``. The response and the zero part may be absent."""

    response: str | None
    mean: Terms
    zero: Terms | None = None
    bar: str = "||"
    #: The formula as it was written, spaced as R prints it.
    text: str = ""

    def expanded(self) -> str:
        """The formula with every term written out."""
        zero = "" if self.zero is None else f" {self.bar} {self.zero}"
        return f"{self.response or ''} ~ {self.mean}{zero}".strip()


def _split(text: object) -> tuple[Node | None, Node, Node | None, str]:
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x', not {type(text).__name__}.")
    tree = parse(text)
    if not isinstance(tree, Operation) or tree.operator != "~":
        raise FormulaError(pointer("A formula needs a '~', as in 'y ~ x'.", text, 0))
    *left, right = tree.operands
    if left and isinstance(left[0], Operation) and left[0].operator == "~":
        raise FormulaError(pointer("A formula has only one '~'.", text, tree.position))
    response = left[0] if left else None
    if isinstance(right, Operation) and right.operator in ("|", "||"):
        return response, right.operands[0], right.operands[1], right.operator
    return response, right, None, "||"


def _with_every_offset(terms: Terms) -> Terms:
    """As in R, an offset is added whatever its sign."""
    if not (negated := removed_offsets(terms)):
        return terms
    warn(
        f"As in R, the minus sign before {negated[0]} has no effect, and the offset is added. To "
        "subtract it, put the sign inside: offset(-z)."
    )
    rest = tuple(label for label in terms.removed if label not in negated)
    return replace(terms, offsets=terms.offsets + negated, removed=rest)


def parse_formula(text: str, columns: Sequence[str] = (), exclude: Sequence[str] = ()) -> Formula:
    """Read a formula. ``.`` stands for the `columns` that are not in the response or `exclude`."""
    left, mean, zero, bar = _split(text)
    response = None if left is None else deparse(left)
    taken = {*exclude, *(names_in(left) if left else ())}
    dot = [quoted(name) for name in columns if name not in taken]

    def expand(node: Node) -> Terms:
        terms = _with_every_offset(expand_terms(node, text, dot))
        if (response,) not in terms.terms:
            return terms
        warn(f"The response {response} is also on the right-hand side, and is dropped from there.")
        return without(terms, str(response))

    written = deparse(parse(text))
    return Formula(response, expand(mean), None if zero is None else expand(zero), bar, written)


def _substitute(node: Node, old: Node) -> Node:
    if node == Name("."):
        return old
    if isinstance(node, Call):
        return replace(node, arguments=tuple(_substitute(x, old) for x in node.arguments))
    if isinstance(node, Operation | Sum):
        return replace(node, operands=tuple(_substitute(x, old) for x in node.operands))
    return node


def update_formula(old: Formula, text: str, implied_zero: Terms | None = None) -> str:
    """R's ``update``: in each part of the new formula, ``.`` is that part of the old one.

    A new formula with a dot and no bar keeps the old zero part; one with neither replaces both
    parts. `implied_zero` is the zero part that was fitted, if the old formula does not show it.
    """
    left, mean, zero, bar = _split(text)

    def revise(node: Node, terms: Terms) -> Terms:
        if Name(".") not in walk(node):
            return _with_every_offset(expand_terms(node, text))
        # Offsets and random terms stay outside the dot, so that '. * a' does not multiply them.
        fixed = parse(f"({replace(terms, offsets=(), random=())})")
        kept = [parse(x) for x in (*map(str, terms.random), *terms.offsets)]
        new = _substitute(node, fixed)
        operands, signs = (new.operands, new.signs) if isinstance(new, Sum) else ((new,), ("+",))
        revised = expand_terms(Sum((*kept, *operands), ("+",) * len(kept) + signs), text)
        for label in revised.removed:
            if label in terms.offsets:
                warn(f"{label} is removed from the model. R's update() would keep it.")
            elif label not in terms.variables:
                warn(f"There is no term {label} to remove.{suggestion(label, terms.variables)}")
        return revised

    response = old.response
    if left is not None and left != Name("."):
        before = parse(response or ".")
        bare = isinstance(before, Name | Call)
        response = deparse(_substitute(left, before if bare else Operation("(", (before,))))
    if zero is None:
        kept = old.zero if Name(".") in walk(mean) else None
        return Formula(response, revise(mean, old.mean), kept, old.bar).expanded()
    return Formula(
        response, revise(mean, old.mean), revise(zero, old.zero or implied_zero or Terms()), bar
    ).expanded()
