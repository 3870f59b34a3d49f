"""Settings of a maximisation, and the records that pass between it and its objective."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cplm_py._arguments import choice, number, options, whole
from cplm_py._types import Array, BoolArray
from cplm_py._wide import all_finite

OPTIMIZERS = ("newton", "nlminb", "L-BFGS-B", "bobyqa")


def threads_in(control: object) -> int | None:
    """The count of threads that a fitter's `control` argument asks for, if it does."""
    threads = control.get("threads") if isinstance(control, Mapping) else None
    return None if threads is None else whole("threads", threads, 1, 1024)


@dataclass(frozen=True)
class Control:
    """When a maximisation stops, and what it prints on the way."""

    optimizer: str = "newton"
    max_iter: int = 300
    max_fun: int = 20_000
    #: The gain in log-likelihood, relative to its size, that is not worth another step.
    tol: float = 1e-12
    #: Print every `trace`-th iteration; 0 prints nothing.
    trace: int = 0
    #: Threads that sum blocks of rows; None leaves the choice to `thread_count`.
    threads: int | None = None

    @classmethod
    def parse(
        cls, control: object, optimizer: object = "newton", extra: Iterable[str] = ()
    ) -> tuple[Control, dict[str, Any]]:
        """From a fitter's arguments. Also returns those of its `extra` keys that are set."""
        keys = ["max_iter", "max_fun", "tol", "trace", "threads", *extra]
        given = options("control", control, keys)
        threads = threads_in(given)
        given.pop("threads", None)
        name = choice("optimizer", optimizer, OPTIMIZERS)
        trace = given.pop("trace", 0)
        parsed = cls(
            "newton" if name == "nlminb" else name,
            whole("max_iter", given.pop("max_iter", cls.max_iter), 1),
            whole("max_fun", given.pop("max_fun", cls.max_fun), 1),
            number("tol", given.pop("tol", cls.tol), 0, 1),
            whole("trace", int(trace) if isinstance(trace, bool) else trace),
            threads,
        )
        return parsed, given


class Evaluation(NamedTuple):
    """An objective's value, with as many derivatives as were asked for. The rest are empty."""

    value: float
    gradient: Array = np.empty(0)
    hessian: Array = np.empty((0, 0))

    @property
    def finite(self) -> bool:
        """Whether the point is inside the model's range."""
        return all(map(all_finite, self))


#: ``objective(x, order)``: the function to maximise, with `order` (0, 1 or 2) derivatives.
Objective = Callable[[Array, int], Evaluation]


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where a maximisation stopped."""

    x: Array
    value: float
    hessian: Array
    #: The Newton step that remains: negligible, unless the maximum is at infinity.
    step: Array
    #: The parameters that are neither fixed nor pressed against a bound.
    free: BoolArray
    iterations: int
    #: Why it stopped short; empty if it converged.
    failure: str = ""
