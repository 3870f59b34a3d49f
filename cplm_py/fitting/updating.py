"""R's ``update``: call a model's fitter again with some arguments changed."""

from __future__ import annotations

import contextlib
import inspect
import re
from collections.abc import Iterator, Mapping, Sized
from typing import Any

from cplm_py._errors import ArgumentError, collected_warnings
from cplm_py.fitting.call import caller_scope
from cplm_py.fitting.catalogue import fitter_named
from cplm_py.fitting.maxima import keeps_highest
from cplm_py.fitting.model import Model
from cplm_py.fitting.request import Inherited
from cplm_py.formula.formula import Formula, update_formula
from cplm_py.formula.parser import parse
from cplm_py.formula.syntax import deparse, quoted, walk
from cplm_py.formula.table import as_table
from cplm_py.formula.terms import Terms
from cplm_py.streams.opening import is_streamed

#: Optional formulas. Where a model has none, ``.`` stands for an intercept.
_ONE_SIDED = ("dispformula", "ziformula", "shock", "zero")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back the warnings of a trial fit, which the user did not ask for and will not see."""
    with collected_warnings():
        yield


def update(model: Model, formula: str | None, changes: Mapping[str, Any]) -> Any:
    """Refit. `formula` revises the first formula; any other is revised through `changes`."""
    call = model.call
    training = model.training
    changes = dict(changes)
    fitter = fitter_named(call.function)
    if formula is not None:
        changes[next(iter(model.formulas))] = formula
    written = {
        name for x in changes.values() if isinstance(x, str) for name in re.findall(r"[\w.]+", x)
    }
    revised = [
        name
        for name, x in changes.items()
        if x is not None and (name in model.formulas or name in _ONE_SIDED)
    ]
    parts = model.blueprint.specification.parts
    for name in revised:
        old = model.formulas.get(name, Formula(None, Terms()))
        changes[name] = update_formula(
            old, changes[name], parts.get(f"{name}_zero", parts.get("zero"))
        )

    kept = {**call.options, **(training.objects if training else {})}
    if lost := [name for name in call.objects if name not in {*kept, *changes, "context"}]:
        raise ArgumentError(f"The model was saved without its argument {lost[0]}. Give it again.")
    if revised:
        _fit_to_formulas(
            kept,
            [changes.get(name) or old.expanded() for name, old in model.formulas.items()]
            + [changes[name] for name in revised],
        )
    if keeps_highest(model):
        kept["maximum"] = "highest"
    arguments = {**call.formulas, **kept, **changes}
    if "data" in changes:
        _check_same_order(model, changes)
    else:
        rows = model.rows("update() with no data")
        arguments["data"] = rows.table if rows.stream is None else rows.stream
    if "context" in inspect.signature(fitter).parameters and changes.get("context") is None:
        arguments["context"] = _context(model, written, None if "data" in changes else call.data)
    return fitter(**arguments)


def updated_model(model: Model, **changes: Any) -> Model:
    """The record of `update`'s result."""
    found: Model = update(model, None, changes)._model
    return found


def _fit_to_formulas(kept: dict[str, Any], formulas: list[str]) -> None:
    """Drop the old starting values, and the contrasts of factors that have left the model."""
    for name in ("inits", "start"):
        kept.pop(name, None)
    if isinstance(contrasts := kept.get("contrasts"), Mapping):
        present = {deparse(node) for text in formulas for node in walk(parse(text))}
        kept["contrasts"] = {
            name: x for name, x in contrasts.items() if present & {name, quoted(name)}
        } or None


def _check_same_order(model: Model, changes: Mapping[str, Any]) -> None:
    """An array that went with the old rows cannot be assumed to go with other ones."""
    training = model.training
    data = changes["data"]
    if training is None or training.table is None:
        return
    arrays = {**training.objects, **({} if "context" in changes else training.context)}
    for name, x in arrays.items():
        per_row = name == "subset" or (isinstance(x, Sized) and len(x) == len(training.table))
        if (
            per_row
            and name not in changes
            and (is_streamed(data, None) or not as_table(data).index.equals(training.table.index))
        ):
            raise ArgumentError(
                f"{name} was an array for the old rows. Give it again for the new data."
            )


def _context(model: Model, written: set[str], data_name: str | None) -> Inherited:
    """The names that the old formulas used keep their values, unless they are `written` afresh."""
    memory = model.blueprint.memory
    training = model.training
    scope = {} if "context" in model.call.objects or training is None else caller_scope()
    old = {**memory.constants, **memory.functions, **(training.context if training else {})}
    context = Inherited(
        {**scope, **old, **{name: scope[name] for name in written if name in scope}}
    )
    context.data_name = data_name
    return context
