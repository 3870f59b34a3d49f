"""Run chains side by side on threads, with a progress bar and a clean stop."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from types import TracebackType
from typing import TypeVar

import numpy as np

from cplm_py._types import Array, IntArray

T = TypeVar("T")

#: Seconds between looks at the chains' progress.
_POLL = 0.1
_COMPILING = "Compiling, which is slow only the first time"


@dataclass(frozen=True)
class Schedule:
    """How long the chains run, and which iterations are kept. The names are R's."""

    n_chains: int
    n_iter: int
    n_burnin: int
    n_thin: int
    n_report: int
    tune_iter: int  # iterations before the first, in which the sampler only adapts
    n_tune: int  # how many times it adapts

    @property
    def n_keep(self) -> int:
        """The draws that each chain keeps."""
        return (self.n_iter - self.n_burnin) // self.n_thin

    def slots(self, start: int, stop: int) -> IntArray:
        """For each of these iterations, counted from 0, its row among the draws or else -1."""
        rows, rest = np.divmod(
            np.arange(start, stop, dtype=np.int64) + 1 - self.n_burnin, self.n_thin
        )
        return np.where((rows > 0) & (rest == 0), rows - 1, -1)

    def reports(self) -> list[int]:
        """The iterations after which to report."""
        marks = {self.n_iter * (i + 1) // self.n_report for i in range(self.n_report)}
        return sorted(marks - {0})


@dataclass(frozen=True, eq=False)
class Run:
    """What a sampler returns."""

    draws: Array  # (chains, kept, size of x)
    #: After the burn-in: one rate, or one for each element of x, NaN if it is drawn exactly.
    acceptance: Array
    #: By name, (chains, kept) facts about the iterations that were kept.
    statistics: dict[str, Array] = field(default_factory=dict)
    divergences: int = 0  # in all iterations after the burn-in, kept or not
    saturated: int = 0  # likewise, those that ended only at the greatest depth
    proposals: Array | None = None  # the standard deviation for each element of x


class Crew:
    """Threads for the chains. Each chain has its own generator, so their number changes no draw."""

    def __init__(self, schedule: Schedule, n_cores: int | None) -> None:
        from tqdm import tqdm

        # Three chains on two cores finish soonest if all three share them.
        threads = min(schedule.n_chains, n_cores or 2 * (os.cpu_count() or 1))
        self._pool = ThreadPoolExecutor(threads, "cplm-chain")
        # For each chain: its count of iterations, and a flag that stops it. A row is a cache line.
        self._signals = np.zeros((schedule.n_chains, 8), dtype=np.int64)
        self._compiled = False
        total = schedule.n_chains * (schedule.tune_iter + schedule.n_iter)
        self._bar = tqdm(total=total, desc=_COMPILING, leave=False) if schedule.n_report else None

    def __enter__(self) -> Crew:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._signals[:, 1] = 1
        self._pool.shutdown(cancel_futures=True)
        if self._bar is not None:
            self._bar.close()

    def run(self, work: Callable[[int, IntArray], T]) -> list[T]:
        """``work(chain, signals)`` for every chain. The caller's thread stays free for Ctrl-C."""
        if not self._compiled:
            # A call that is told to stop does nothing but compile, here where Ctrl-C can end that.
            work(0, np.ones(2, dtype=np.int64))
            self._compiled = True
            if self._bar is not None:
                self._bar.set_description("Sampling")
        tasks = [self._pool.submit(work, *pair) for pair in enumerate(self._signals)]
        running = True
        while running:
            running = bool(wait(tasks, _POLL).not_done)
            if self._bar is not None:
                self._bar.update(int(self._signals[:, 0].sum()) - self._bar.n)
        return [task.result() for task in tasks]

    def say(self, text: str) -> None:
        """Print a report above the bar, unless the run is to be silent."""
        if self._bar is not None:
            self._bar.write(text)
