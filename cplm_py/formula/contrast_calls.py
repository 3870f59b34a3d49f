"""``C()`` in a formula, whose arguments name a coding and are not evaluated as columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

from cplm_py._errors import suggestion
from cplm_py.formula import contrasts
from cplm_py.formula.factors import FUNCTIONS
from cplm_py.formula.functions import State
from cplm_py.formula.matching import apply
from cplm_py.formula.syntax import Call, Literal, Name, Node
from cplm_py.formula.values import Factor, Unusable, as_labels, as_whole


class _Evaluator(Protocol):
    """What ``C()`` needs of the evaluator that calls it."""

    @property
    def context(self) -> Mapping[str, Any]: ...

    @property
    def replay(self) -> bool: ...

    def evaluate(self, node: Node, text: str) -> Any: ...


def contrasted(evaluator: _Evaluator, state: State, node: Call, text: str) -> Factor:
    """R's ``C(x, contr, how.many, base=)``, and patsy's ``C(x, Treatment("b"), levels=)``."""

    def form(
        x: Node, contr: Any = None, how_many: Any = None, base: Any = None, levels: Any = None
    ) -> Any:
        return x, contr, how_many, base, levels

    x, contr, how_many, base, levels = apply("C", form, *_unevaluated(node))
    factor: Factor = FUNCTIONS["factor"](
        state,
        evaluator.evaluate(x, text),
        None if levels is None else evaluator.evaluate(levels, text),
    )
    if evaluator.replay:  # the design already holds the coding
        return factor
    spec = None if contr is None else _contrast(evaluator, contr, text)
    if base is not None or how_many is not None:
        default = contrasts.Choice(
            "poly" if factor.ordered else "treatment", numbered=base is not None
        )
        spec = default if spec is None else spec
        if not isinstance(spec, contrasts.Choice) or (
            base is not None and spec.kind != "treatment"
        ):
            raise Unusable("base goes with contr.treatment, and how.many with a named contrast.")
        if base is not None:
            spec = replace(spec, base=_base(evaluator, base, text, 1))
        if how_many is not None:
            spec = replace(
                spec, columns=as_whole(evaluator.evaluate(how_many, text), "how.many", 1, 10_000)
            )
    return replace(factor, contrast=spec)


def _base(evaluator: _Evaluator, node: Node, text: str, first: int) -> int | str:
    value = evaluator.evaluate(node, text)
    if isinstance(value, Factor):
        return as_labels(value)[0]
    return as_whole(value, "base", first, 1_000_000) - first


def _contrast(evaluator: _Evaluator, node: Node, text: str) -> Any:
    name = (
        getattr(node, "name", None)
        or getattr(node, "function", None)
        or getattr(node, "value", None)
    )
    if name not in contrasts.NAMES:
        if isinstance(node, Name) and name in evaluator.context:
            return evaluator.context[node.name]
        if isinstance(node, Call):
            return evaluator.evaluate(node, text)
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
        return choice if base is None else replace(choice, base=_base(evaluator, base, text, 1))
    if not node.arguments:
        return choice
    if len(node.arguments) > 1 or choice.kind not in ("treatment", "sum"):
        raise Unusable(f"Too many arguments for {name}().")
    level = evaluator.evaluate(node.arguments[0], text)
    if level is None:
        return choice
    return replace(choice, base=as_labels(level)[0], or_position=not isinstance(level, Factor))


def _unevaluated(node: Call) -> tuple[list[Node], dict[str, Node]]:
    pairs = list(zip(node.keywords, node.arguments, strict=True))
    return [x for key, x in pairs if not key], {key.replace(".", "_"): x for key, x in pairs if key}
