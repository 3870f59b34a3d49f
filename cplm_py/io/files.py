"""Write a file so that nobody ever finds half of it."""

from __future__ import annotations

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from cplm_py._errors import ArgumentError, CplmError


class FileError(CplmError, OSError):
    """A file cannot be opened or written."""


def as_path(path: object) -> Path:
    """A `path` argument."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file's name, not {type(path).__name__}.")
    return Path(path).expanduser()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole. On any error, `path` is untouched."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{secrets.token_hex(8)}.part"
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "it is not an ordinary file")
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        if isinstance(error, CplmError):
            raise
        raise FileError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
