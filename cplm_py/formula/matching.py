"""R's matching of a call's arguments to a function's parameters."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cplm_py._errors import suggestion
from cplm_py.formula.dates import in_one_zone
from cplm_py.formula.functions import State
from cplm_py.formula.values import Unusable


@functools.lru_cache(maxsize=512)
def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A function's parameters, by name."""
    return inspect.signature(function).parameters


def apply(
    name: str,
    function: Callable[..., Any],
    positional: Sequence[Any],
    named: Mapping[str, Any],
    state: State | None = None,
) -> Any:
    """Call a function as R matches arguments: by name, by the start of a name, then by position."""
    parameters = {key: p for key, p in parameters_of(function).items() if key != "state"}
    valid = [key for key, p in parameters.items() if p.kind is not p.VAR_POSITIONAL]
    given = {}
    for keyword, value in named.items():
        matches = (
            [keyword] if keyword in valid else [key for key in valid if key.startswith(keyword)]
        )
        if len(matches) != 1:
            raise Unusable(f"{name}() has no argument {keyword!r}.{suggestion(keyword, valid)}")
        given[matches[0]] = value
    left = list(positional)
    ordered = list[Any]()
    for key, p in parameters.items():
        if p.kind is p.VAR_POSITIONAL:
            if any(x is None for x in left):
                raise Unusable(f"{name}() cannot take NULL.")
            ordered = ordered + left
            left = []
        elif p.kind is p.POSITIONAL_OR_KEYWORD:
            value = given.pop(key) if key in given else left.pop(0) if left else p.default
            if value is p.empty or (value is None and p.default is p.empty and name != "np.clip"):
                raise Unusable(f"{name}() needs its argument {key!r}.")
            ordered.append(value)
    if left:
        raise Unusable(f"Too many arguments for {name}().")
    if state is not None:
        function = functools.partial(function, state)
    return in_one_zone(name, function)(*ordered, **given)
