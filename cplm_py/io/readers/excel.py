"""Worksheets of Excel and OpenDocument, read by calamine and typed as text files are."""

from __future__ import annotations

import datetime
import decimal
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cplm_py._errors import ArgumentError, DataError, listing, suggestion
from cplm_py.io.readers.cells import MISSING, cleaned
from cplm_py.io.readers.header import find_header
from cplm_py.io.readers.options import CELL_OPTIONS, ReadOptions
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


def _worksheet(path: Path, wanted: str | int | None) -> tuple[str, list[list[Any]]]:
    """The sheet that was asked for, or the only visible one that holds a table."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with open(path, "rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = book.sheet_names
    if wanted is None:
        sheets = [
            book.get_sheet_by_name(x.name)
            for x in book.sheets_metadata
            if x.visible == SheetVisibleEnum.Visible
        ]
        tables = [x.name for x in sheets if x.height > 1 and x.width > 1]
        tables = tables or [x.name for x in sheets if x.height] or names[:1]
        if len(tables) > 1:
            raise DataError(
                f"{path} has tables on several sheets ({listing(map(repr, tables), 20)}). Give "
                "read_data sheet=."
            )
        wanted = tables[0]
    elif isinstance(wanted, int) and wanted < len(names):
        wanted = names[wanted]
    if wanted not in names:
        raise ArgumentError(
            f"{path} has no sheet {wanted!r}, only {listing(map(repr, names), 20)}."
            + suggestion(wanted, names)
        )
    return str(wanted), book.get_sheet_by_name(str(wanted)).to_python(skip_empty_area=False)


class Worksheet(UntypedFile):
    """One sheet of a workbook, held in memory."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.allow(str(path), "a workbook", (*CELL_OPTIONS, "sheet"))
        sheet, rows = _worksheet(path, options.sheet)
        self.file = f"{path} (sheet {sheet})"
        self.options = options
        rows = rows[options.skip :]
        head = [list(map(_shown, row)) for row in rows[:_HEAD_ROWS]]
        self.header = find_header(self.file, head, options)
        self.rows = [row for row in rows[self.header.start :] if any(map(_shown, row))]
        self.rows = self.rows[: options.nrows]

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
        column = [None if x in ("", *MISSING) else x for x in self._column(name)]
        dated = any(column) and all(x is None or isinstance(x, datetime.date) for x in column)
        if dated and name not in (self.options.text or ()):
            return pa.array(pd.to_datetime(column))
        return cleaned(pa.array(map(_shown, self._column(name)), pa.string()), self.options)
