"""A file, folder or pattern of files as one table, which can be read again and again."""

from __future__ import annotations

import contextlib
import datetime
import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from cplm_py._columns import plain
from cplm_py._errors import ArgumentError, DataError, suggestion
from cplm_py.io.files import as_path
from cplm_py.io.readers.formats import SUFFIXES, DataFile, open_file
from cplm_py.io.readers.options import ReadOptions
from cplm_py.io.readers.untyped import Survey, UntypedFile

_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
_KEY_NUMBER = r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d+)?"
_KEY_TIME = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.]*(Z|[-+][\d:]+)?)?"


def _natural(path: Path) -> list[Any]:
    """Sorts part.2 before part.10."""
    return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", str(path)))]


def files_at(place: Path) -> list[Path]:
    """The files that a name, a folder or a pattern stands for."""
    if place.is_file():
        return [place]
    if place.is_dir():
        found = [
            x
            for x in place.rglob("*")
            if x.is_file()
            and not any(part.startswith((".", "_", "~$")) for part in x.relative_to(place).parts)
        ]
        found = [x for x in found if x.suffix.lower() in SUFFIXES] or found
        problem = f"The folder {place} holds no data files."
    elif place.exists():
        found = []
        problem = f"{place} is not an ordinary file."
    elif any(mark in str(place) for mark in "*?["):
        found = [Path(x) for x in glob.glob(str(place), recursive=True) if os.path.isfile(x)]
        problem = f"No file matches {place}."
    else:
        near = os.listdir(place.parent)[:1000] if os.path.isdir(place.parent) else []
        found = []
        problem = f"There is no file {place}.{suggestion(place.name, near)}"
    if not found:
        raise DataError(problem)
    return sorted(found, key=_natural)


def _folder_keys(paths: Sequence[Path], places: Sequence[Path]) -> pd.DataFrame:
    """For each file, the columns that are held in its folders' names, as in ``year=2024/``."""
    rows = []
    for path in paths:
        own = max((x.parts for x in places if x == path or x in path.parents), key=len, default=())
        parts = [unquote(x).partition("=") for x in path.parent.parts[len(own) :]]
        rows.append({key: None if x == _MISSING_KEY else x for key, found, x in parts if found})
    return pd.DataFrame(rows, range(len(paths)))


def _typed_key(key: pd.Series) -> pd.Series:
    """A key as numbers, truth values or dates, if all its values are written as such."""
    words = key.dropna().astype(str)
    if words.str.fullmatch(_KEY_NUMBER).all():
        return pd.to_numeric(key)
    if words.str.lower().isin(["true", "false"]).all():
        return plain(key.map(lambda x: x.lower() == "true", na_action="ignore"))[1]
    if words.str.fullmatch(_KEY_TIME).all():
        with contextlib.suppress(ValueError):  # such as 2024-13-45
            times = [None if pd.isna(x) else datetime.datetime.fromisoformat(x) for x in key]
            return plain(pd.Series(times, dtype=object))[1]
    return key


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Piece:
    """Some rows of one file. The frame's index is its row names, or positions among all files."""

    frame: pd.DataFrame
    file: str
    row: int  # the number of its first row in the file, from 1


class FileCollection:
    """The files at some places, as they were when this was made.

    Iterating over it gives frames of at most `chunksize` rows, and calling it does the same.
    """

    def __init__(
        self,
        path: Any,
        options: ReadOptions,
        chunksize: int | None,
        columns: Sequence[str] | None = None,
    ) -> None:
        given = path if isinstance(path, list | tuple) and path else [path]
        self.places = [as_path(x).absolute() for x in given]
        self.chunksize = chunksize
        self.stamps = self._stamps()
        self._opened: tuple[list[DataFile], Survey] | None = None
        self.keys = _folder_keys(list(self.stamps), self.places)
        # A key is in no file, so the files must not be asked to keep it as text.
        text = options.text or ()
        self.options = replace(
            options,
            text=tuple(x for x in text if x not in self.keys) or None,
            labels=(*options.labels, *(x for x in text if x in self.keys)),
        )
        for name in set(self.keys) - set(self.options.labels):
            self.keys[name] = _typed_key(self.keys[name])
        files = self._open()[0]
        widest = max(files, key=lambda x: len(x.names)).names
        if not widest:
            raise DataError(f"{self} holds no columns.")
        self.keys = self.keys[[name for name in self.keys if name not in widest]]
        available = [*widest, *self.keys]
        for name in columns or ():
            if name not in available:
                raise ArgumentError(
                    f"columns names {name!r}, which is not in {self}.{suggestion(name, available)}"
                )
        self.names = list(dict.fromkeys(available if columns is None else columns))
        self._any_column = widest[0]

    def __repr__(self) -> str:
        return ", ".join(map(str, self.places))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None}  # some readers hold their rows

    def _stamps(self) -> dict[Path, tuple[int, int]]:
        try:
            return {path: _stamp(path) for place in self.places for path in files_at(place)}
        except OSError as error:
            raise DataError(f"{self} cannot be read: {error.strerror}.") from None

    def _open(self) -> tuple[list[DataFile], Survey]:
        if self._opened is None:
            files = [open_file(path, self.options) for path in self.stamps]
            untyped = [file for file in files if isinstance(file, UntypedFile)]
            self._opened = files, Survey(untyped, self.options, keep=self.chunksize is None)
        return self._opened

    def check_unchanged(self) -> None:
        """Refuse to go on if a file has come, gone or been written to."""
        now = self._stamps()
        for path in (*self.stamps, *now):
            if now.get(path) != self.stamps.get(path):
                what = "is new" if path not in self.stamps else "was modified"
                raise DataError(
                    f"The data changed between passes: {path} "
                    f"{what if path in now else 'is missing'}."
                )

    def survey(self, columns: Sequence[str]) -> Survey:
        """The types of these columns in the text files, and any doubts about them."""
        files, survey = self._open()
        stored = self._stored(columns)
        for file in files:
            if file.names and (lacking := [name for name in stored if name not in file.names]):
                raise DataError(
                    f"{file.file} has no column {lacking[0]!r}, which other files "
                    f"have.{suggestion(lacking[0], file.names)}"
                )
        survey.include(stored)
        return survey

    def _stored(self, columns: Sequence[str]) -> list[str]:
        """Those of the columns that are in the files; at least one, to count the rows by."""
        return [x for x in columns if x not in self.keys] or [self._any_column]

    def pieces(self, columns: Sequence[str], rows: int | None) -> Iterator[Piece]:
        """These columns, in pieces of at most so many rows."""
        self.check_unchanged()
        survey = self.survey(columns)
        stored = self._stored(columns)
        position = 0
        try:
            for i, file in enumerate(self._open()[0]):
                piece = Piece(pd.DataFrame(), file.file, 1)
                if not file.names:  # an empty part, written with no columns
                    continue
                if isinstance(file, UntypedFile):
                    frames = survey.frames(file, stored)
                else:
                    frames = file.frames(stored, rows)
                for frame in _sliced(frames, rows):
                    for name in set(columns) - set(stored):
                        key = self.keys[name].array.take(np.full(len(frame), i))
                        frame = frame.assign(**{name: key})
                    if isinstance(frame.index, pd.RangeIndex) and not _has_row_names(file):
                        frame = frame.set_axis(pd.RangeIndex(position, position + len(frame)))
                    yield (piece := replace(piece, frame=frame, row=piece.row + len(piece.frame)))
                    position += len(frame)
        except Exception:
            self.check_unchanged()  # the likelier cause, if it holds
            raise
        self.check_unchanged()

    def __iter__(self) -> Iterator[pd.DataFrame]:
        self.survey(self.names).report(self.names)
        return (piece.frame[self.names] for piece in self.pieces(self.names, self.chunksize))

    __call__ = __iter__


def _has_row_names(file: DataFile) -> bool:
    return isinstance(file, UntypedFile) and len(file.header.places) > len(file.names)


def _sliced(frames: Iterator[pd.DataFrame], rows: int | None) -> Iterator[pd.DataFrame]:
    for frame in frames:
        if rows is None or len(frame) <= rows:
            yield frame
        else:
            yield from (frame.iloc[i : i + rows] for i in range(0, len(frame), rows))
