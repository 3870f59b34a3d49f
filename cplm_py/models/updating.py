"""R's ``update``: call a model's fitter again with some arguments changed."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import cplm_py
from cplm_py._errors import ArgumentError
from cplm_py.formula.formula import update_formula
from cplm_py.models.call import caller_scope
from cplm_py.models.request import Inherited

if TYPE_CHECKING:
    from cplm_py.models.fit import Fit


def update(fit: Fit, formula: str | None, changes: Mapping[str, Any]) -> Any:
    """Refit. `formula` revises the first formula; any other is revised through `changes`."""
    call, training, changes = fit._call, fit._training, dict(changes)
    fitter = getattr(cplm_py, call.function)
    if formula is not None:
        changes[next(iter(fit._formulas))] = formula
    for name, old in fit._formulas.items():
        if changes.get(name) is not None:
            changes[name] = update_formula(old, changes[name])

    kept = {} if training is None else training.objects
    if lost := [name for name in call.objects if name not in {*kept, *changes, "context"}]:
        raise ArgumentError(f"The model was saved without its argument {lost[0]}. Give it again.")
    arguments = {**call.formulas, **call.options, **kept, **changes}
    if "data" not in changes:
        rows = fit._rows("update() with no data")
        arguments["data"] = rows.table if rows.stream is None else rows.stream
    if "context" in inspect.signature(fitter).parameters and changes.get("context") is None:
        # The names that the old formula used keep the values that they had then.
        memory = fit._blueprint.memory
        scope = {} if "context" in call.objects or training is None else caller_scope()
        context = Inherited(
            {
                **scope,
                **memory.constants,
                **memory.functions,
                **(training.context if training else {}),
            }
        )
        context.data_name = None if "data" in changes else call.data
        arguments["context"] = context
    return fitter(**arguments)
