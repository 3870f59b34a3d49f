"""The package's errors and warnings, and the wording that they share."""

from __future__ import annotations

import contextlib
import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from types import FrameType
from typing import Any

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class CplmError(Exception):
    """Base of every error that the package raises."""


class FormulaError(CplmError, ValueError):
    """A formula cannot be read or evaluated. The message points at the place."""


class DataError(CplmError, ValueError):
    """The data cannot be used. The message names the column, the count and the first rows."""


class ArgumentError(CplmError, ValueError, TypeError):
    """An argument has an unknown name or a value that it cannot take."""


class UnknownColumnError(FormulaError, DataError):
    """A formula names a column that the data lack: either of the two may be at fault."""


class CplmWarning(UserWarning):
    """Base of every warning that the package gives."""


class ConvergenceWarning(CplmWarning):
    """A fit stopped short of its maximum, or a sampler mixed poorly."""


class BoundaryWarning(CplmWarning):
    """An estimate lies on the edge of its range, or runs off to infinity."""


def outside_frame() -> tuple[FrameType, int]:
    """The nearest stack frame that is not the package's, and how far up from the caller it is."""
    frame = sys._getframe(1)
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        depth = depth + 1
    return frame, depth


_collected: ContextVar[list[tuple[str, type[CplmWarning]]] | None] = ContextVar(
    "collected", default=None
)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[tuple[str, type[CplmWarning]]]]:
    """Within this, and in this thread only, `warn` adds to the list and shows nothing."""
    found: list[tuple[str, type[CplmWarning]]] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn(message: str, category: type[CplmWarning] = CplmWarning) -> str:
    """Warn at the user's own line, and return the message so that a summary can repeat it."""
    if (found := _collected.get()) is None:
        warnings.warn(message, category, stacklevel=outside_frame()[1])
    else:
        found.append((message, category))
    return message


def suggestion(word: object, valid: Iterable[object]) -> str:
    """`` Did you mean 'x'?`` for the nearest valid word, or nothing if none is near."""
    by_folded = {str(name).casefold(): str(name) for name in valid}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1, cutoff=0.55)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, separated by commas."""
    shown = list(items)
    return ", ".join(map(str, shown[:most])) + (", ..." if len(shown) > most else "")


def rows_phrase(labels: Sequence[Any]) -> str:
    """``3 rows (4, 9, 11)`` for the labels of the rows at fault."""
    return f"{len(labels):,} row{'' if len(labels) == 1 else 's'} ({listing(labels[:6])})"


def pointer(message: str, text: str, position: int) -> str:
    """The message, then the text round the position with a caret under it."""
    start = max(0, position - 60)
    excerpt = ("..." if start else "") + " ".join(text[start : position + 40].splitlines())
    return f"{message}\n  {excerpt}\n  {' ' * (position - start + (3 if start else 0))}^"
