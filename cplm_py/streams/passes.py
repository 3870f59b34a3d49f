"""Passes over the chunks: their progress bar, their warnings, and the types of their columns."""

from __future__ import annotations

import functools
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from cplm_py._errors import DataError, warn
from cplm_py.formula.column_types import SeenColumn
from cplm_py.streams.chunk import Chunk, Note, Outcome, Signature, attempt, attempt_on
from cplm_py.streams.chunks import Chunks

#: Seconds of work before a bar appears.
_PATIENCE = 2.0
_PARTICULARS = re.compile(r"[\d,]+ (rows? \(.*\)|row|value)")


class Notices:
    """Gives each warning once, however many chunks and passes repeat it."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def give(self, notes: Iterable[Note]) -> None:
        """Warn of those that are new, at the first place that each arose."""
        alike: dict[str, list[Note]] = {}
        for note in notes:
            alike.setdefault(_PARTICULARS.sub("", note[1]), []).append(note)
        for kind, ((place, message, category), *others) in alike.items():
            if kind not in self.given:
                self.given.add(kind)
                more = f" The like holds in {len(others):,} more chunk(s)." if others else ""
                warn(f"In {place}: {message}{more}" if place else message, category)


class Passes:
    """Counts the passes of one fit, and shows the progress of each."""

    def __init__(self) -> None:
        self.count = 0
        self.notices = Notices()
        self.rows: int | None = None
        self.busy = 0.0  # seconds

    def watched(self, outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
        """The outcomes of one pass. A terminal or a notebook gets a bar, if the work is long."""
        self.count += 1
        wanted = os.environ.get("CPLM_PROGRESS")
        start = time.monotonic()
        rows = 0
        watching = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        bar = None
        if wanted == "1" or (wanted != "0" and watching):
            from tqdm import tqdm

            bar = tqdm(
                desc=f"Pass {self.count}",
                total=self.rows,
                unit=" rows",
                unit_scale=True,
                leave=False,
                delay=0 if wanted == "1" else max(0.0, _PATIENCE - self.busy),
            )
        try:
            for outcome in outcomes:
                rows += outcome.signature.rows
                if bar is not None:
                    bar.update(outcome.signature.rows)
                yield outcome
            self.rows = self.rows or rows
        finally:
            self.busy += time.monotonic() - start
            if bar is not None:
                bar.close()


def check_same(first: Signature, now: Signature) -> None:
    """Refuse data that are not what they were."""
    if now == first:
        return
    change = "their values differ" if now.rows == first.rows else f"now there are {now.rows:,}"
    raise DataError(
        f"The data changed between passes: there were {first.rows:,} rows, and {change}. A source "
        "must give the same rows each time that it is read; a callable must start afresh on each "
        "call."
    )


def _with_types(task: Callable[[Chunk], Any], chunk: Chunk) -> tuple[Any, Outcome]:
    seen = {name: SeenColumn.of(x, chunk.place) for name, x in chunk.table.columns.items()}
    return seen, attempt(lambda: task(chunk), chunk.span)


class Scanner:
    """Makes the passes that learn from raw chunks, and learns the columns' types on the way."""

    def __init__(self, chunks: Chunks, passes: Passes) -> None:
        self.chunks = chunks
        self.passes = passes
        self.seen: dict[str, SeenColumn] = {}
        #: Of the last pass.
        self.signature = Signature()

    def scan(self, task: Callable[[Chunk], Any], columns: Sequence[str]) -> Iterator[Any]:
        """One pass: the task's value on each chunk that has rows."""
        checked = columns if self.chunks.needs_checksum else ()
        typed = functools.partial(attempt_on, functools.partial(_with_types, task), checked)
        rows = self.passes.rows
        signature = Signature()
        notes = list[Note]()
        for outcome in self.passes.watched(self.chunks.map(typed, columns)):
            if outcome.error:
                raise outcome.error
            if not outcome.signature.rows:
                continue
            seen, inner = outcome.value
            # A change of type comes first, since it may be why the task failed.
            for name, column in seen.items():
                self.seen[name] = self.seen.get(name, column).merged(column, name)
            if inner.error:
                raise inner.error
            signature += outcome.signature
            notes += inner.notes
            yield inner.value
        check_same(replace(signature, rows=signature.rows if rows is None else rows), signature)
        self.signature = signature
        self.passes.notices.give(notes)
