"""Compile with numba, once on each machine. Import this only where compiled code is needed."""

from __future__ import annotations

import contextlib
import gc
import inspect
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc

from cplm_py._errors import warn

F = TypeVar("F", bound=Callable[..., Any])

_warned: list[str] = []


def _options(function: Callable[..., Any]) -> dict[str, Any]:
    """Division by zero gives an infinity, as in NumPy.

    Counting references to arrays is much of what numba compiles, so only a function that makes
    arrays does it. One that makes them by other means than ``np.empty`` would fail to compile.
    """
    return {"error_model": "numpy", "_nrt": "empty" in function.__code__.co_names}


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Compiling makes millions of objects, which the garbage collector would keep scanning."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def inner(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    options = _options(function) | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**options)(function))


def inlined(function: F) -> F:
    """Like `inner`, for a large function with few callers, which must make no arrays.

    numba optimises a function again within each caller. This one is compiled only there.
    """
    return cast(F, numba.njit(inline="always", **_options(function))(function))


def entry(function: F) -> F:
    """Compile a function that Python calls. It releases the interpreter's lock."""
    cache = _cache_of(function)
    compiled: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **_options(function))(function)
    compiled._cache = cache
    compiled.compile = _uncollected()(compiled.compile)
    return cast(F, compiled)


def pointer(function: Callable[..., float], *examples: Any) -> Any:
    """Compile a function of arguments like these, to be passed to an `entry` as an argument.

    The entry is then compiled for the function's signature alone, and so can be kept on disk.
    """
    cache = _cache_of(function)
    signature = tuple(map(numba.typeof, examples)), numba.float64
    compiled = CFunc(function, signature, locals={}, options=_options(function))
    compiled._cache = cache
    with _uncollected():
        compiled.compile()
    return compiled


def _sources(function: Any, found: dict[str, bytes]) -> dict[str, bytes]:
    """The text of a function's module, and of the modules whose compiled functions that imports."""
    path = Path(inspect.getfile(function))
    found[function.__module__] = path.read_bytes() if path.is_file() else b""
    for value in list(function.__globals__.values()):
        if numba.extending.is_jitted(value) and value.py_func.__module__ not in found:
            _sources(value.py_func, found)
    return found


class _Cache(FunctionCache):
    """numba's cache on disk, in which whatever cannot be read counts as absent."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged or stale pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # The disk may be full, or a damaged index may be beyond repair. The code works regardless.
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _cache_of(function: Any) -> Any:
    # numba notices a change only in the function's own file. Its name on disk covers the others.
    digest = zlib.crc32(b"".join(_sources(function, {}).values()))
    function.__qualname__ = f"{function.__name__}_{digest:08x}"
    try:
        return _Cache(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        if not _warned:
            message = (
                "No folder can be written to keep the compiled sampler, so each process compiles "
                "it again. Set the environment variable NUMBA_CACHE_DIR to a writable folder."
            )
            _warned.append(warn(message))
        return NullCache()
