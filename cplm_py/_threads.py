"""BLAS's count of threads, which is one setting for the whole process."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_callers: list[None] = []
_limit = contextlib.ExitStack()


@functools.cache
def _libraries() -> Any:
    """NumPy's and SciPy's libraries. Finding them takes longer than a pass over many rows."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread. Of callers that overlap, the last to leave restores the count."""
    with _lock:
        if not _callers:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _callers.append(None)
    try:
        yield
    finally:
        with _lock:
            _callers.pop()
            if not _callers:
                _limit.close()
