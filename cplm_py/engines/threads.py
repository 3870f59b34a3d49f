"""Work on blocks of rows side by side, with results that do not depend on the number of threads."""

from __future__ import annotations

import contextlib
import contextvars
import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from cplm_py._threads import one_blas_thread

S = TypeVar("S")
T = TypeVar("T")

#: More threads than this wait on the interpreter's lock, and only cost memory.
_MOST = 8
_chosen: contextvars.ContextVar[int | None] = contextvars.ContextVar("threads", default=None)


@contextlib.contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """Within this, passes use so many threads. None leaves the choice as it is."""
    token = _chosen.set(count or _chosen.get())
    try:
        yield
    finally:
        _chosen.reset(token)


def thread_count() -> int:
    """The setting; else one in another pool's worker; else OMP_NUM_THREADS; else the cores."""
    if chosen := _chosen.get():
        return chosen
    if threading.current_thread() is not threading.main_thread():
        return 1
    if multiprocessing.parent_process():
        return 1
    given = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if given.isdecimal() and int(given):
        return int(given)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST)


def _within(threads: int, function: Callable[[S], T], item: S) -> T:
    with using_threads(threads):
        return function(item)


def in_order(
    function: Callable[[S], T], items: Iterable[S], workers: int | None = None
) -> Iterator[T]:
    """``map(function, items)`` on threads, with few results held at once.

    The caller's thread makes the items meanwhile, so even one of `workers` can save time. Those
    share the other threads.
    """
    count = thread_count()
    # BLAS's own threads would compete with these, and round differently on each number of cores.
    with one_blas_thread():
        if count == 1:
            yield from map(function, items)
            return
        count, each = (workers, max(1, (count - 1) // workers)) if workers else (count, 1)
        waiting: deque[Future[T]] = deque()
        with ThreadPoolExecutor(count, "cplm-rows") as pool:
            for item in items:
                context = contextvars.copy_context()  # NumPy's errstate, and collected warnings
                waiting.append(pool.submit(context.run, _within, each, function, item))
                if len(waiting) > count:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
