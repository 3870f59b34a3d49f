"""Files whose cells have no types, and the one set of rules by which their columns get them."""

from __future__ import annotations

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from cplm_py._errors import ArgumentError, DataError, suggestion, warn
from cplm_py.io.readers.cells import Evidence, cleaned, converted
from cplm_py.io.readers.header import ROW_NAMES, Header
from cplm_py.io.readers.options import ReadOptions

_TOTAL = re.compile(r"((grand |sub)?totals?|sum|summe|gesamt|totaal|totale|totalt):?\Z", re.I)


class UntypedFile(ABC):
    """Delimited text, or a worksheet."""

    file: str
    options: ReadOptions
    header: Header
    #: The decimal mark of a number such as 1.234, where the file's form settles it.
    usual_mark: str = ""

    @abstractmethod
    def _cells(self, columns: Sequence[str]) -> Iterator[Any]:
        """These columns as Arrow tables of strings, a piece at a time, with no empty rows."""

    def shown(self, name: str, cells: Any) -> Any:
        """The cells of a column that turned out to be text."""
        return cells

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [name for name in self.header.places if name != ROW_NAMES]

    def pieces(self, columns: Sequence[str]) -> Iterator[dict[str, Any]]:
        """The cleaned cells of these columns, and of the row names if there are any."""
        wanted = [*columns, *[ROW_NAMES] * (ROW_NAMES in self.header.places)]
        left = self.options.nrows
        for table in self._cells(wanted):
            table = table.slice(0, left)
            yield {x: cleaned(table[x].combine_chunks(), self.options) for x in wanted}
            if left is not None and not (left := left - len(table)):
                return

    @functools.cached_property
    def settled_marks(self) -> set[str]:
        """The decimal marks that the first rows of any column leave in no doubt."""
        marks = set()
        for cells in next(self.pieces(self.names), {}).values():
            evidence = Evidence()
            evidence.add(cells, self.file, 1, self.options)
            if evidence.kind == "numeric" and evidence.marked:
                marks.add(evidence.marks(self.file, self.options))
        return marks - {"", ".,"}


class Survey:
    """The types of the columns of some files, each found from all its cells in all the files."""

    def __init__(self, files: Sequence[UntypedFile], options: ReadOptions, keep: bool) -> None:
        """With `keep`, the cells stay in memory, and are not parsed again."""
        self.files = files
        self.options = options
        self.keep = keep
        self.evidence: dict[str, Evidence] = {}
        self.kept: dict[str, list[dict[str, Any]]] = {}
        #: Why a column cannot be trusted, and which of those columns are ambiguous numbers.
        self.doubts: dict[str, str] = {}
        self.ambiguous: set[str] = set()
        self.marks: dict[tuple[str, str], str] = {}
        for name in (options.text or ()) if files else ():
            if name not in files[0].names:
                raise ArgumentError(
                    f"text names {name!r}, which is not a column of "
                    f"{files[0].file}.{suggestion(name, files[0].names)}"
                )

    def include(self, columns: Sequence[str]) -> None:
        """Survey those of the columns that are new, in one pass."""
        if not (new := [name for name in columns if name not in self.evidence]):
            return
        text = (*(self.options.text or ()), *self.options.labels)
        found = {name: Evidence(given_as_text=name in text) for name in (*new, ROW_NAMES)}
        for source in self.files:
            row = 1
            last = {}
            # The first column is where a row of totals has its label.
            for piece in source.pieces(list(dict.fromkeys([*new, *source.names[:1]]))):
                for name in found.keys() & piece.keys():
                    found[name].add(piece[name], source.file, row, self.options)
                if size := len(piece[new[0]]):
                    row = row + size
                    last = piece
                if self.keep:
                    self.kept.setdefault(source.file, []).append(piece)
            if not self.evidence:
                _warn_of_totals(source.file, row - 1, last)
        for name, evidence in found.items():
            self._judge(name, evidence)
        self.evidence |= found

    def _judge(self, name: str, evidence: Evidence) -> None:
        if evidence.has_stray_words:
            self.doubts[name] = (
                f"Column {name} changes type: it holds {evidence.numbers:,} numbers, but text in "
                f"{evidence.words:,} row(s), first {evidence.first_word}. Mend the file, or give "
                f"read_data na_values=[...] if that means missing, text=[{name!r}] if the column "
                "holds categories, or skip= and nrows= to leave out rows round the table."
            )
        elif evidence.code and evidence.marked and evidence.words <= 0.1 * evidence.numbers:
            self.doubts[name] = (
                f"Column {name} holds both a code, {evidence.code}, and a decimal number, "
                f"{next(iter(evidence.marked.values()))}. Mend the file, or give read_data "
                f"text=[{name!r}] if the column holds categories."
            )
        for source in self.files if evidence.kind == "numeric" else ():
            file = source.file
            marks = evidence.marks(source.file, self.options)
            if len(marks) == 2 and file in evidence.marked:
                marks = _usual_mark(source, evidence.marked[file].partition(" in ")[0])
                cause = f"{evidence.marked[file]} may have a decimal mark or a thousands separator"
                advice = "Give read_data decimal='.' or decimal=','."
            elif not marks:
                cause = (
                    f"it has both {evidence.against[file, ',']} and {evidence.against[file, '.']}"
                )
                advice = f"Mend the file, or give read_data text=[{name!r}]."
            if not marks:
                self.doubts[name] = f"Column {name} is ambiguous: {cause}. {advice}"
                self.ambiguous.add(name)
            self.marks[file, name] = marks[:1]

    def report(self, columns: Sequence[str]) -> None:
        """Refuse ambiguous numbers, and warn of a column that stray words have made text."""
        for name in filter(self.ambiguous.__contains__, columns):
            raise DataError(self.doubts[name])
        for name in columns:
            if name in self.doubts:
                warn(f"{self.doubts[name]} It was read as text.")

    def frames(self, source: UntypedFile, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
        """One file's rows, typed. A column in doubt is left as text."""
        for piece in self.kept.get(source.file) or source.pieces(columns):
            typed = {}
            for name in filter(piece.__contains__, (*columns, ROW_NAMES)):
                evidence = self.evidence[name]
                cells = piece[name]
                if evidence.kind == "text" or name in self.doubts:
                    typed[name] = source.shown(name, cells)
                else:
                    typed[name] = converted(
                        cells, evidence, self.marks.get((source.file, name), "")
                    )
            frame = pa.table(typed).to_pandas()
            yield frame.set_index(ROW_NAMES).rename_axis(None) if ROW_NAMES in typed else frame


def _usual_mark(source: UntypedFile, example: str) -> str:
    """The mark of a column in which every number reads both ways, or none."""
    if source.usual_mark and source.usual_mark in example:
        return source.usual_mark
    return next(iter(source.settled_marks)) if len(source.settled_marks) == 1 else ""


def _warn_of_totals(file: str, row: int, piece: dict[str, Any]) -> None:
    for cells in piece.values():
        last = cells[-1].as_py()
        if row > 2 and last and _TOTAL.match(last) and cells.index(last).as_py() == len(cells) - 1:
            warn(
                f"The last row of {file} is labelled {last!r}, and was read as data. If it holds "
                f"totals, give read_data nrows={row - 1}."
            )
            return
