"""From a fitter's arguments to its training rows. Every fitter starts here."""

from __future__ import annotations

import copy
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, missing_action
from cplm_py._errors import ArgumentError, FormulaError, UnknownColumnError, pointer
from cplm_py._types import BoolArray
from cplm_py.engines.control import threads_in
from cplm_py.engines.threads import using_threads
from cplm_py.fitting.call import Call, caller_scope, is_plain, name_in_scope
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.model import Origin
from cplm_py.fitting.shared_design import OneOfMany
from cplm_py.formula.blueprint import Specification
from cplm_py.formula.contrasts import NAMES as CONTRASTS
from cplm_py.formula.formula import Formula, parse_formula
from cplm_py.formula.functions import CONSTANTS
from cplm_py.formula.learn import build_frame
from cplm_py.formula.parser import parse
from cplm_py.formula.smoothing.options import Smoothing
from cplm_py.formula.syntax import Call as CallNode
from cplm_py.formula.syntax import Name, expression, names_in, walk
from cplm_py.formula.table import Table, as_table
from cplm_py.formula.terms import MGCV_SMOOTHERS, Terms
from cplm_py.rows.training import WEIGHT_TYPES, Encoder, ResponseReader, Stream, Training
from cplm_py.streams.opening import is_streamed, open_stream

_IN_MEMORY = object()


def _bar_position(formula: Formula) -> int:
    return formula.text.rfind(f" {formula.bar} ") + 1


def check_parentheses(formula: Formula) -> None:
    """Refuse ``x + 1 | g``, for a fitter that cannot have been meant to read g as a zero part."""
    position = _bar_position(formula)
    if formula.zero is not None and formula.text[:position].endswith("+ 1 "):
        term = f"(1 {formula.text[position:]})"
        message = f"A random effect needs its parentheses, as in {term}."
        raise FormulaError(pointer(message, formula.text, position))


class Request:
    """One call of a fitter: its data and formulas, and the record of its arguments.

    `given` is the fitter's ``locals()``, which serve only that record. A fitter that passes no
    `chunksize` takes its rows into memory.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        given: Mapping[str, Any],
        *,
        data: Any,
        weights: Any = None,
        offset: Any = None,
        subset: Any = None,
        na_action: Any = "omit",
        contrasts: Any = None,
        chunksize: Any = _IN_MEMORY,
        generators: Any = None,
        context: Any = None,
        smoothing: Smoothing | None = None,
    ) -> None:
        self.name = function.__name__
        self._parameters = inspect.signature(function).parameters
        self._given = {name: given[name] for name in self._parameters}
        self._texts: dict[str, Any] = {}
        self.formulas: dict[str, Formula] = {}
        self.per_row = {"weights": weights, "offset": offset, "subset": subset}
        self.na_action = na_action
        self.contrasts = contrasts
        self.smoothing = smoothing
        if context is not None and not isinstance(context, Mapping):
            raise ArgumentError(f"context must be a dict of names, not {type(context).__name__}.")
        self.context = caller_scope() if context is None else context
        self.generators = generators or {}
        if not isinstance(self.generators, Mapping) or not all(
            map(callable, self.generators.values())
        ):
            raise ArgumentError("basisGenerators must be a dict from a name to a function.")
        streamed = chunksize is not _IN_MEMORY and is_streamed(data, chunksize)
        self.data: Table | Stream = open_stream(data, chunksize) if streamed else as_table(data)

    def formula(self, text: Any, argument: str = "formula", response: bool = True) -> Formula:
        """Parse an argument. With `response` it must have one; without, it must not."""
        responses = [
            name
            for f in self.formulas.values()
            if f.response
            for name in names_in(parse(f.response))
        ]
        formula = parse_formula(text, self.data.names, responses)
        if response and formula.response is None:
            raise FormulaError(pointer(f"{argument} needs a response, as in 'y ~ x'.", text, 0))
        if not response and (formula.response is not None or formula.zero is not None):
            raise FormulaError(
                pointer(f"{argument} must be one-sided and of one part, as in '~ x'.", text, 0)
            )
        self._check_smoothers(text)
        self._texts[argument] = text
        self.formulas[argument] = formula
        return formula

    def two_formulas(self, texts: Mapping[str, Any]) -> dict[str, Formula]:
        """Parse the formulas of two responses, by argument. A dot stands for neither response."""
        for argument in (*texts, next(iter(texts))):
            self.formula(texts[argument], argument)
        return {argument: self.formulas[argument] for argument in texts}

    def origin(self, conventions: Conventions) -> Origin:
        """What the model keeps of this call. Ask for it after the formulas are parsed."""
        return Origin(self.call, dict(self.formulas), conventions)

    def fixed_only(self, terms: Terms, instead: str | None = None) -> Terms:
        """The terms, if they have no random effects or smooths. The call `instead` takes those."""
        if found := [*map(str, terms.random), *terms.smooths(self.smoothers)]:
            if found[0].partition("(")[0] in MGCV_SMOOTHERS:
                instead = "gam()"
            advice = f" Use {instead}." if instead else ""
            raise FormulaError(
                f"{self.name}() takes no random effect or smooth here, such as {found[0]}.{advice}"
            )
        return terms

    def one_part(self, formula: Formula, instead: str | None = None) -> Terms:
        """The formula's terms, if it has no zero part. The call `instead` takes a zero part."""
        if formula.zero is not None:
            check_parentheses(formula)
            advice = f" Use {instead}." if instead else ""
            message = f"{self.name}() takes no zero part.{advice} Write a random effect as (1 | g)."
            raise FormulaError(pointer(message, formula.text, _bar_position(formula)))
        return formula.mean

    def dispersion_part(self, dispformula: Any) -> dict[str, Terms]:
        """The part that `dispformula` adds, if it is given."""
        if dispformula is None:
            return {}
        return {"disp": self.formula(dispformula, "dispformula", response=False).mean}

    def with_random(self, formula: Formula, instead: str) -> Terms:
        """The mean's terms, if any part has a random effect or smooth. `instead` needs neither."""
        parts = [terms for x in self.formulas.values() for terms in (x.mean, x.zero) if terms]
        if any(terms.random or terms.smooths(self.smoothers) for terms in parts):
            return formula.mean
        check_parentheses(formula)
        hint = (
            ""
            if formula.zero is None
            else " It needs its parentheses: a bare bar starts a zero part."
        )
        raise FormulaError(
            f"{self.name}() needs a random effect, such as (1 | g), or a smooth, such as tp(x)."
            f"{hint} For this formula use {instead}."
        )

    @property
    def smoothers(self) -> tuple[str, ...]:
        """The user's own bases, and mgcv's. Outside `gam`, a user's function hides its namesake."""
        scope = {} if self.smoothing else self.context
        return (*self.generators, *(x for x in MGCV_SMOOTHERS if not callable(scope.get(x))))

    def _check_smoothers(self, text: str) -> None:
        """Refuse mgcv's t2, unless the user has a function of that name."""
        if "t2" not in self.generators and not callable(self.context.get("t2")):
            for node in walk(parse(text)):
                if isinstance(node, CallNode) and node.function == "t2":
                    message = "mgcv's t2() is not available. Use te(), in gam()."
                    raise FormulaError(pointer(message, text, node.position))

    def prepare(
        self,
        parts: Mapping[str, Terms],
        read_response: ResponseReader,
        weight_type: str,
        extras: Mapping[str, Any] | None = None,
        groups: Mapping[str, Any] | None = None,
        rows: BoolArray | None = None,
        keeps_levels: bool = False,
    ) -> Training:
        """Build the training rows, for the responses of the formulas that were parsed.

        `parts` are keyed by the family's predictors, and the `offset` argument goes to the first.
        `extras` (numbers) and `groups` (labels) are further arguments with a value for each row.
        `rows` replaces `subset`, for a fitter that has dropped further rows itself.
        """
        given = {
            **self.per_row,
            **(extras or {}),
            **(groups or {}),
        }
        given = {name: expression(x, self.data.names) for name, x in given.items() if x is not None}
        texts = {name: x if isinstance(x, str) else None for name, x in given.items()}
        arrays = {name: x for name, x in given.items() if not isinstance(x, str)}
        if rows is not None:
            arrays["subset"] = rows
        specification = Specification(
            tuple(f.response for f in self.formulas.values() if f.response),
            parts,
            {
                name: x
                for name, x in texts.items()
                if name != "subset" and name not in (groups or {})
            },
            {name: x for name, x in texts.items() if name in (groups or {})},
            texts.get("subset"),
            missing_action(self.na_action),
            self.smoothers,
            keeps_levels,
        )
        encoder = Encoder(read_response, choice("weight_type", weight_type, WEIGHT_TYPES))
        try:
            with using_threads(threads_in(self._given.get("control"))):
                training = self._training(specification, encoder, arrays)
        except UnknownColumnError as error:
            raise self.located(error) from None
        memory = training.blueprint.memory
        # A contrast matrix inside C() is the one name that the memory does not hold.
        named = set(specification.column_names()) - set(self.data.names)
        for smooth in training.blueprint.smooths.values():  # such as a field's neighbours
            named.update(x for _, text in smooth.call.options for x in names_in(parse(text)))
        used = [
            *memory.functions,
            *(name for name in named if not inspect.ismodule(self.context.get(name))),
        ]
        used = [name for name in used if name not in {*CONSTANTS, *CONTRASTS}]
        context = {name: _snapshot(self.context[name]) for name in used if name in self.context}
        objects = {
            name: _snapshot(self._given[name]) for name in self.call.objects if name != "context"
        }
        return replace(training, objects=objects, context=context)

    def _training(
        self, specification: Specification, encoder: Encoder, arrays: Mapping[str, Any]
    ) -> Training:
        contrasts = self.contrasts
        if isinstance(self.data, Table):
            build = partial(
                build_frame,
                specification,
                self.data,
                arrays,
                contrasts,
                self.context,
                self.generators,
                smoothing=self.smoothing,
            )
            blueprint, frame = (
                self.data.design(specification, build)
                if isinstance(self.data, OneOfMany)
                else build()
            )
            return Training.in_memory(blueprint, frame, self.data, encoder)
        if arrays:
            raise ArgumentError(
                f"For data in chunks, {next(iter(arrays))} must be an expression over the columns."
            )
        return self.data.prepare(specification, encoder, contrasts, self.context)

    def located(self, error: UnknownColumnError) -> UnknownColumnError:
        """The error, pointing into the whole formula and not just the term."""
        message = str(error).partition("\n")[0]
        for text in self._texts.values():
            for node in walk(parse(text)):
                if isinstance(node, Name) and message.startswith(
                    f"There is no column {node.name!r}"
                ):
                    return UnknownColumnError(pointer(message, text, node.position))
        return error

    @property
    def call(self) -> Call:
        """The record of this call. Ask for it after the formulas are parsed."""
        names = list(self._parameters)
        leading = names[: names.index("data")]
        rest = names[names.index("data") + 1 :]
        options = {}
        objects = {}
        for name in rest:
            value = self._given[name]
            default = self._parameters[name].default
            if isinstance(value, np.generic):
                value = value.item()
            if value is default or (name == "context" and isinstance(value, Inherited)):
                continue
            if (
                not is_plain(value)
                or (name in self.per_row and isinstance(value, list | tuple))
                or name == "context"
            ):
                objects[name] = name_in_scope(value, f"<{type(value).__name__}>")
            elif value != default:
                options[name] = copy.deepcopy(value)
        data = self._given["data"]
        named = getattr(self._given.get("context"), "data_name", None)
        path = f'"{os.path.basename(data)}"' if isinstance(data, str | os.PathLike) else "data"
        formulas = {
            name: self.formulas[name].text if name in self.formulas else str(self._given[name])
            for name in leading
        }
        return Call(self.name, formulas, named or name_in_scope(data, path), options, objects)


class Inherited(dict[str, Any]):
    """The context that `update` passes on, with the name of the data if they are the same."""

    data_name: str | None = None


def _snapshot(value: Any) -> Any:
    return (
        value.copy()
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list | dict)
        else value
    )
