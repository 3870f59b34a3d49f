"""What the functions that give `Estimates` share: their record of the call, and their titles."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from cplm_py._arguments import number
from cplm_py.families.continuous import Gamma, Gaussian
from cplm_py.fitting.call import Call, is_plain, name_in_scope
from cplm_py.fitting.model import Model


def call_of(function: Callable[..., Any], given: Mapping[str, Any]) -> Call:
    """The record of a call, from the function's ``locals()``."""
    options = {}
    objects = {}
    for name, parameter in list(inspect.signature(function).parameters.items())[1:]:
        value = given[name]
        if not is_plain(value):
            objects[name] = name_in_scope(value, f"<{type(value).__name__}>")
        elif value != parameter.default:
            options[name] = value
    return Call(
        function.__name__, {"fit": name_in_scope(given["fit"], "fit")}, "", options, objects
    )


def degrees_of_freedom(model: Model, df: Any) -> float:
    """A `df` argument. As in emmeans, only Gaussian and gamma GLMs have a t law by default."""
    if df is None:
        return model.test_df if isinstance(model.family, Gaussian | Gamma) else math.inf
    return math.inf if df == math.inf else number("df", df, 0)


def subject(model: Model, name: str) -> str:
    """What a type of prediction is called in a title."""
    return f"expected {model.responses[0]}" if name == "response" else f"prediction {name!r}"
