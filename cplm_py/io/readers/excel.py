"""Worksheets of Excel and OpenDocument, read by calamine and typed as text files are."""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cplm_py._errors import listing, warn
from cplm_py.io.readers.cells import MISSING_NUMBERS, cleaned, looks_numeric
from cplm_py.io.readers.header import find_header
from cplm_py.io.readers.options import CELL_OPTIONS, ReadOptions
from cplm_py.io.readers.sheets import Sheet, is_blank, read_sheet
from cplm_py.io.readers.untyped import UntypedFile

_HEAD_ROWS = 300


def _shown(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e18:
        return str(int(cell))
    return str(cell).strip()


def _spelled(cell: Any) -> str:
    """A true number is written with no decimal mark, so that no rule for text can misread it."""
    if isinstance(cell, float) and not cell.is_integer():
        sign, digits, exponent = decimal.Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return _shown(cell)


def _fill_down(sheet: Sheet) -> None:
    """Give a merged cell's value to each row that it spans, unless that row is otherwise empty."""
    for merge in sheet.merges:
        first = sheet.rows.get(merge.rows[0], [])
        j = merge.columns[0]
        for i in merge.rows[1:] if j < len(first) else ():
            if i in sheet.rows:
                sheet.rows[i][j] = first[j]


class Worksheet(UntypedFile):
    """One sheet of a workbook, held in memory."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.allow(str(path), "a workbook", (*CELL_OPTIONS, "sheet"))
        skip = options.skip or 0
        sheet = read_sheet(path, options.sheet, skip)
        self.file = f"{path} (sheet {sheet.name})"
        self.options = options
        _fill_down(sheet)
        empty = [""] * len(next(iter(sheet.rows.values()), ()))
        head = [list(map(_shown, sheet.rows.get(skip + i, empty))) for i in range(_HEAD_ROWS)]
        self.header = find_header(self.file, head, options)
        start = skip + self.header.start
        kept = [i for i in sheet.rows if i >= start][: options.nrows]
        self.rows = [sheet.rows[i] for i in kept]
        self._warn_of_merges(sheet, {*kept, *([start - 1] if options.names is None else [])})

    def _warn_of_merges(self, sheet: Sheet, used: set[int]) -> None:
        """A label beside several rows is meant for each. An amount, or a wide cell, may not be."""
        names = {j: name for name, j in self.header.places.items() if name in self.names}
        repeated: dict[str, None] = {}
        emptied: dict[str, None] = {}
        for merge in sheet.merges:
            rows = [i for i in merge.rows if i in used and i in sheet.rows]
            spanned = [j for j in merge.columns if j in names]
            if not rows or not spanned or is_blank(value := sheet.rows[rows[0]][merge.columns[0]]):
                continue
            if len(rows) > 1 and looks_numeric(_shown(value)):
                repeated[names[spanned[0]]] = None
            emptied |= dict.fromkeys(names[j] for j in spanned if j != merge.columns[0])
        if repeated:
            warn(
                f"{self.file} has numbers in merged cells, in {listing(repeated)}. Each was "
                "repeated in every row that it spans: if it is their total, unmerge it."
            )
        if emptied:
            warn(
                f"{self.file} has cells that are merged across columns. Each value went to the "
                f"first column, which leaves a value or the name missing in {listing(emptied)}."
            )

    def _column(self, name: str) -> list[Any]:
        return [row[self.header.places[name]] for row in self.rows]

    def _cells(self, columns: Sequence[str]) -> Iterator[Any]:
        missing = self.options.na_values or ()
        yield pa.table(
            {
                name: pa.array(
                    ["" if missing and _shown(x) in missing else _spelled(x) for x in cells],
                    pa.string(),
                )
                for name, cells in zip(columns, map(self._column, columns), strict=True)
            }
        )

    def shown(self, name: str, cells: Any) -> Any:
        column = self._column(name)
        text = cleaned(pa.array(map(_shown, column), pa.string()), self.options)
        if name in (self.options.text or ()):
            return text
        gaps = {None, *MISSING_NUMBERS}
        dates = [None if y in gaps else x for x, y in zip(column, text.to_pylist(), strict=True)]
        if any(dates) and all(x is None or isinstance(x, datetime.date) for x in dates):
            return pa.array(np.array(dates, dtype="M8[us]"))
        return text
