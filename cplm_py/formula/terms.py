"""R's term algebra: the right-hand side of a formula as terms, offsets and random effects."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from cplm_py._errors import FormulaError, pointer
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import Call, Literal, Name, Node, Operation, Sum, deparse

MAX_TERMS = 5_000
SMOOTHERS = ("tp", "bsp", "sp2d")
#: glmmTMB's names for the covariance of a term's effects.
_STRUCTURES = ("us", "diag", "ar1")
_UNSUPPORTED = ("cs", "homcs", "toep", "homtoep", "ou", "gau", "mat", "rr", "homdiag", "hetar1")

#: The labels of the variables that a term multiplies.
Term = tuple[str, ...]


@dataclass(frozen=True)
class RandomTerm:
    """``(effects | group)``, where the group is one variable or an interaction of several."""

    effects: Terms
    group: Term
    correlated: bool = True
    autoregressive: bool = False  # the effects are those of successive times

    def __str__(self) -> str:
        if self.autoregressive:
            return f"ar1(0 + {self.effects.labels[0]} | {':'.join(self.group)})"
        return f"({self.effects} {'|' if self.correlated else '||'} {':'.join(self.group)})"


@dataclass(frozen=True)
class Terms:
    """One linear predictor. A variable's label is its expression as R writes it."""

    terms: tuple[Term, ...] = ()
    intercept: bool = True
    offsets: tuple[str, ...] = ()
    random: tuple[RandomTerm, ...] = ()
    #: Variables that were named and then removed. As in R, their missing values still drop rows.
    removed: tuple[str, ...] = ()

    @property
    def labels(self) -> list[str]:
        """The terms' names."""
        return [":".join(term) for term in self.terms]

    @property
    def variables(self) -> list[str]:
        """The variables in the fixed terms."""
        return list(dict.fromkeys(label for term in self.terms for label in term))

    def smooths(self, generators: Iterable[str] = ()) -> list[str]:
        """The variables that are smooths, given the names of the user's own bases."""
        names = {*SMOOTHERS, *generators}
        calls = ((label, parse(label)) for label in self.variables)
        return [label for label, node in calls if isinstance(node, Call) and node.function in names]

    def __str__(self) -> str:
        pieces = [*self.labels, *map(str, self.random), *self.offsets]
        if not pieces:
            return "1" if self.intercept else "0"
        return " + ".join(pieces) + ("" if self.intercept else " - 1")


class _Algebra:
    """Expands a tree to a list of terms, each a set of variables numbered as they appear."""

    def __init__(self, text: str, dot: Sequence[str] | None) -> None:
        self.text = text
        self.dot = dot
        self.intercept = True
        self.labels: dict[str, int] = {}
        self.random: dict[str, RandomTerm] = {}

    def error(self, message: str, node: Node) -> FormulaError:
        return FormulaError(pointer(message, self.text, node.position))

    def variable(self, label: str) -> frozenset[int]:
        return frozenset([self.labels.setdefault(label, len(self.labels))])

    def limit(self, count: int, node: Node, most: int = MAX_TERMS) -> None:
        if count > most:
            raise self.error(f"The formula expands to more than {MAX_TERMS:,} terms.", node)

    def cross(
        self, left: list[frozenset[int]], right: list[frozenset[int]], node: Node
    ) -> list[frozenset[int]]:
        self.limit(len(left) * len(right), node, 40 * MAX_TERMS)
        return list(dict.fromkeys(a | b for a in left for b in right))

    def expand(self, node: Node, adding: bool = True) -> list[frozenset[int]]:
        terms = list(dict.fromkeys(self._expand(node, adding)))
        self.limit(len(terms), node)
        return terms

    def _expand(self, node: Node, adding: bool) -> list[frozenset[int]]:
        match node:
            case Literal(float(value)) if value in (0, 1):
                self.intercept = bool(value) == adding
                return []
            case Literal():
                raise self.error("A constant cannot be a term. For arithmetic, use I().", node)
            case Name("."):
                if self.dot is None:
                    raise self.error("'.' has no meaning here.", node)
                return [self.variable(label) for label in self.dot]
            case Sum(operands, signs):
                found: dict[frozenset[int], None] = {}
                for sign, operand in zip(signs, operands, strict=True):
                    for term in self.expand(operand, adding == (sign == "+")):
                        found.setdefault(term) if sign == "+" else found.pop(term, None)
                return list(found)
            case Operation("(", (Operation("|" | "||") as bar,)):
                return [self.variable(label) for label in self.random_terms(bar)]
            case Call(name, (Operation("|" | "||") as bar,)) if name in _STRUCTURES + _UNSUPPORTED:
                return [self.variable(label) for label in self.random_terms(bar, name)]
            case Operation("(" | "+", (inner,)):
                return self.expand(inner, adding)
            case Operation("-", (inner,)):
                self.expand(inner, not adding)
                return []
            case Operation("^", (base, exponent)):
                return self.power(self.expand(base, adding), exponent)
            case Operation("*" | ":" | "/" | "%in%" as operator, (a, b)):
                left = self.expand(a, adding)
                right = self.expand(b, adding)
                if operator == "/":
                    return left + self.cross([frozenset().union(*left)], right, node)
                if operator == "%in%":
                    return self.cross(left, [frozenset().union(*right)], node)
                return (left + right if operator == "*" else []) + self.cross(left, right, node)
            case Operation("|" | "||" | "~"):
                raise self.error(f"This {node.operator!r} is out of place.", node)
        return [self.variable(deparse(node))]

    def power(self, base: list[frozenset[int]], exponent: Node) -> list[frozenset[int]]:
        order = exponent.value if isinstance(exponent, Literal) else None
        if not isinstance(order, float) or order < 1 or not order.is_integer():
            raise self.error(
                "The power of a term is a whole number. For arithmetic, use I().", exponent
            )
        terms = base
        for _ in range(min(int(order), len(base)) - 1):
            terms = self.cross(base, terms, exponent)
            self.limit(len(terms), exponent)
        return terms

    def random_terms(self, bar: Operation, structure: str = "us") -> list[str]:
        if structure in _UNSUPPORTED:
            raise self.error(
                f"The covariance structure {structure}() is not available. There are (x | g), "
                "diag(x | g) and ar1(0 + f | g).",
                bar,
            )
        effects = expand_terms(bar.operands[0], self.text)
        if effects.random or effects.offsets or not (effects.terms or effects.intercept):
            raise self.error("A random term needs effects before its bar, and only effects.", bar)
        if structure == "ar1" and (effects.intercept or list(map(len, effects.terms)) != [1]):
            raise self.error(
                "ar1() takes one factor of times and no intercept, as in ar1(0 + factor(t) | g).",
                bar,
            )
        terms = [
            RandomTerm(
                effects, group, bar.operator == "|" and structure != "diag", structure == "ar1"
            )
            for group in self.groups(bar.operands[1])
        ]
        self.random |= {str(term): term for term in terms}
        return [str(term) for term in terms]

    def groups(self, node: Node) -> list[Term]:
        match node:
            case Operation("(", (inner,)):
                return self.groups(inner)
            case Operation(":", (a, b)):
                return [x + y for x in self.groups(a) for y in self.groups(b)]
            case Operation("/", (a, b)):  # as in lme4, a/b is b:a and then a
                outer = self.groups(a)
                return [inner + outer[0] for inner in self.groups(b)] + outer
            case Name() | Call():
                return [(deparse(node),)]
        raise self.error("A grouping factor is a variable, a:b or a/b.", node)


def _is_offset(label: str) -> bool:
    return label.startswith("offset(") and isinstance(parse(label), Call)


def expand_terms(node: Node, text: str, dot: Sequence[str] | None = None) -> Terms:
    """The terms of a right-hand side within `text`, where ``.`` means the variables `dot`."""
    algebra = _Algebra(text, dot)
    sets = sorted(algebra.expand(node), key=len)
    labels = list(algebra.labels)
    terms = [tuple(labels[i] for i in sorted(term)) for term in sets]
    special = {label for label in labels if label in algebra.random or _is_offset(label)}
    for term in terms:
        if len(term) > 1 and special.intersection(term):
            raise algebra.error(
                f"An offset or random term cannot interact, as in {':'.join(term)}.", node
            )
    used = {label for term in terms for label in term}
    return Terms(
        tuple(term for term in terms if term[0] not in special),
        algebra.intercept,
        tuple(term[0] for term in terms if _is_offset(term[0])),
        tuple(algebra.random[term[0]] for term in terms if term[0] in algebra.random),
        tuple(label for label in labels if label not in used and label not in algebra.random),
    )


def without(terms: Terms, label: str) -> Terms:
    """The terms less the main effect of one variable."""
    return replace(terms, terms=tuple(term for term in terms.terms if term != (label,)))


def removed_offsets(terms: Terms) -> tuple[str, ...]:
    """The offsets that stood after a minus sign, which `expand_terms` lists as removed."""
    return tuple(filter(_is_offset, terms.removed))
