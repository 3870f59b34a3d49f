"""Checks on arguments that every public function shares."""

from __future__ import annotations

import functools
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from cplm_py._errors import ArgumentError, listing, suggestion
from cplm_py._types import Seed

P = ParamSpec("P")
T = TypeVar("T")

MOST_SIMULATIONS = 1_000_000
#: A table of so many draws takes 4 GB.
MOST_SIMULATED_VALUES = 500_000_000


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Mark an entry point: it names the nearest argument to a misspelled one, and NumPy is quiet.

    Overflow and invalid operations are expected on the way to a maximum. The code checks the
    values themselves, so NumPy's warnings would only be noise.
    """
    parameters = inspect.signature(function).parameters
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    valid = [name for name, p in parameters.items() if p.kind is not p.VAR_POSITIONAL]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in () if open_ended else kwargs:
            if name not in valid:
                raise ArgumentError(
                    f"{function.__name__}() has no argument {name!r}.{suggestion(name, valid)}"
                )
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return checked


def choice(name: str, value: object, valid: Iterable[str]) -> str:
    """The value, if it is one of the valid words."""
    words = list(valid)
    if isinstance(value, str) and value in words:
        return value
    raise ArgumentError(
        f"{name} must be one of {listing(map(repr, words), 30)}, not {value!r}."
        + suggestion(value, words)
    )


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, closed: bool = False
) -> float:
    """The value as a finite float between `low` and `high`, which it may equal if `closed`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if math.isfinite(x) and (low <= x <= high if closed else low < x < high):
            return x
    span = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    raise ArgumentError(f"{name} must be a number in {span}, not {value!r}.")


def whole(name: str, value: object, low: int = 0, high: float = sys.maxsize) -> int:
    """The value as an integer from `low` to `high`."""
    x: Any = value
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and low <= x <= high and x == int(x):
        return int(x)
    bounded = high != sys.maxsize or (real and x > high)
    span = f"from {low} to {int(high):,}" if bounded else f"of at least {low}"
    raise ArgumentError(f"{name} must be a whole number {span}, not {value!r}.")


def at_most(name: str, values: Any, most: int) -> Any:
    """One value or several as a flat array of objects. A long range is refused unexpanded."""
    flat = np.ravel(np.array(values[: most + 1] if isinstance(values, range) else values, object))
    if len(flat) > most:
        raise ArgumentError(f"{name} is too large: it may have at most {most:,} values.")
    return flat


def simulation_count(nsim: object, values_in_each: int) -> int:
    """The `nsim` of a table of draws, if that table can be held."""
    count = whole("nsim", nsim, 1, MOST_SIMULATIONS)
    if count * values_in_each > MOST_SIMULATED_VALUES:
        raise ArgumentError(
            f"nsim={count:,} would draw {count * values_in_each:,} values, and the limit is "
            f"{MOST_SIMULATED_VALUES:,}. Simulate in batches, with a Generator as the seed."
        )
    return count


def flag(name: str, value: object) -> bool:
    """The value, if it is True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ArgumentError(f"{name} must be True or False, not {value!r}.")


def missing_action(given: object, valid: Iterable[str] = ("omit", "exclude", "fail")) -> str:
    """`na_action`, with or without R's ``na.``. None drops no row, so a missing value fails."""
    word = given.removeprefix("na.") if isinstance(given, str) else given
    return choice("na_action", "fail" if word is None else word, valid)


def options(name: str, given: object, valid: Iterable[str]) -> dict[str, Any]:
    """A dict such as `control`, with R's dotted keys respelled and unknown keys refused."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ArgumentError(f"{name} must be a dict, not {type(given).__name__}.")
    keys = list(valid)
    return {
        choice(f"A key of {name}", str(key).replace(".", "_"), keys): value
        for key, value in given.items()
    }


def generator(seed: Seed) -> np.random.Generator:
    """NumPy's generator for a `seed` argument."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ArgumentError(
            f"seed must be a non-negative integer, a NumPy Generator or None, not {seed!r}."
        ) from None
