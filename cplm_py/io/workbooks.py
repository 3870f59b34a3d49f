"""Write tables to an Excel workbook, in which text stays text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cplm_py._errors import ArgumentError
from cplm_py.io.files import as_path, replacing

#: Characters that XML cannot hold, and the underscore of text that looks like their escape.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_NOT_IN_TITLES = re.compile(r"[\[\]*?/\\\x00-\x1f\ud800-\udfff\ufffe\uffff]|^'|'$")
_TITLE_LENGTH = 31


def sheet_titles(names: Iterable[str]) -> list[str]:
    """For each name, a title that Excel allows and that no other has in any case."""
    taken = {"history"}  # Excel's own
    titles = []
    for name in names:
        stem = name.replace(":", " x ")
        title = _NOT_IN_TITLES.sub("_", stem[:_TITLE_LENGTH]) or "_"
        stem = title[: _TITLE_LENGTH - 6]
        count = 1
        while title.casefold() in taken:
            count += 1
            title = f"{stem} ({count})"
        taken.add(title.casefold())
        titles.append(title)
    return titles


def _fill(cell: Any, value: Any) -> None:
    if isinstance(value, str):
        cell.value = _UNWRITABLE.sub(lambda match: f"_x{ord(match[0]):04X}_", value)
        # Neither a formula nor an error code, and still text if someone edits the cell.
        cell.data_type = "s"
        cell.number_format = "@"
    elif isinstance(value, bool) or (value is not None and math.isfinite(value)):
        cell.value = value


def write_workbook(path: object, sheets: Mapping[str, Sequence[Sequence[Any]]]) -> None:
    """Write rows of text and numbers, under titles from `sheet_titles`. The first are headers."""
    from openpyxl import Workbook
    from openpyxl.styles import Font

    target = as_path(path)
    if target.suffix.lower() != ".xlsx":
        raise ArgumentError(f"A workbook's name must end in .xlsx, unlike {target.name!r}.")
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for i, row in enumerate(rows, 1):
            for j, value in enumerate(row, 1):
                _fill(sheet.cell(i, j), value)
        for column in sheet.iter_cols(max_row=min(len(rows), 200)):
            column[0].font = Font(bold=True)
            width = max(len(cell.value) if cell.data_type == "s" else 0 for cell in column)
            sheet.column_dimensions[column[0].column_letter].width = min(max(width + 2, 12), 60)
        sheet.freeze_panes = "A2"
    with replacing(target) as file:
        book.save(file)
