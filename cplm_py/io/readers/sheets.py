"""The rows of a workbook's sheet, at a cost that follows its cells and not its extent."""

from __future__ import annotations

import bisect
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from cplm_py._errors import ArgumentError, DataError, listing, suggestion

#: No run of empty rows or columns need be longer than this.
_WIDEST_GAP = 20
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_EXTENT = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_PLACES = re.compile(rb'(<(?:\w+:)?(?:c|row|mergeCell|dimension) [^>]*?\br(?:ef)?=")([^"]+)')
_PLACE = re.compile(rb"([A-Z]*)(\d+)")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class Merge(NamedTuple):
    """Merged cells, by the positions of their rows and columns."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    """`rows` holds those that are not blank, by position."""

    name: str
    rows: dict[int, list[Any]]
    merges: list[Merge]


def _column_number(letters: bytes) -> int:
    return sum((x - 64) * 26**i for i, x in enumerate(reversed(letters)))


def _column_letters(number: int) -> bytes:
    rest, last = divmod(number - 1, 26)
    return (_column_letters(rest) if rest else b"") + bytes([65 + last])


def _closing(filled: Iterable[int], fixed: int) -> Callable[[int], int]:
    """New numbers for rows or columns, which shorten the gaps beyond the first `fixed`."""
    old = sorted({fixed, *(x for x in filled if x > fixed)})
    steps = (min(b - a, _WIDEST_GAP) for a, b in itertools.pairwise(old))
    new = list(itertools.accumulate(steps, initial=fixed))

    def moved(number: int) -> int:
        i = bisect.bisect_right(old, number) - 1
        return number if i < 0 else new[i] + min(number - old[i], _WIDEST_GAP - 1)

    return moved


def _is_sparse(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    """Whether a sheet may span far more cells than it holds. Each takes over ten bytes."""
    if not _SHEET.fullmatch(member.filename):
        return False
    with archive.open(member) as file:
        extent = _EXTENT.search(file.read(4096))
    return not extent or _column_number(extent[1]) * int(extent[2]) > member.file_size


def _without_gaps(sheet: bytes, skip: int) -> bytes:
    cells = _FILLED_CELL.findall(sheet)
    column = _closing(map(_column_number, {letters for letters, _ in cells}), 0)
    row = _closing({int(digits) for _, digits in cells}, skip)

    def moved(place: re.Match[bytes]) -> bytes:
        letters = place[1] and _column_letters(column(_column_number(place[1])))
        return letters + b"%d" % row(int(place[2]))

    return _PLACES.sub(lambda x: x[1] + _PLACE.sub(moved, x[2]), sheet) if cells else sheet


def _compact(content: bytes, skip: int) -> bytes:
    """A workbook whose far cells are moved in, since calamine holds every cell up to the last."""
    if not content.startswith(b"PK"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sparse = {x.filename for x in archive.infolist() if _is_sparse(archive, x)}
        if not sparse:
            return content
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                member = archive.read(name)
                copy.writestr(name, _without_gaps(member, skip) if name in sparse else member)
    return buffer.getvalue()


def is_blank(cell: Any) -> bool:
    """Whether a cell shows nothing."""
    return isinstance(cell, str) and not cell.strip()


def _filled_rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    if sheet.start is not None:
        margin = [""] * sheet.start[1]
        for i, row in enumerate(sheet.iter_rows()):
            if row.count("") < len(row) and not all(map(is_blank, row)):
                yield i, margin + row


def _holds_table(sheet: Any) -> bool:
    """Whether it has something in two rows and in two columns."""
    columns = set[int]()
    for count, (_, row) in enumerate(_filled_rows(sheet)):
        columns.update(j for j, cell in enumerate(row) if not is_blank(cell))
        if count and len(columns) > 1:
            return True
    return False


def _only_sheet(path: Path, book: Any) -> Any:
    from python_calamine import SheetVisibleEnum

    sheets = [
        book.get_sheet_by_name(x.name)
        for x in book.sheets_metadata
        if x.visible == SheetVisibleEnum.Visible
    ]
    tables = list(filter(_holds_table, sheets)) or [x for x in sheets if any(_filled_rows(x))]
    if len(tables) > 1:
        raise DataError(
            f"{path} has tables on several sheets ({listing((repr(x.name) for x in tables), 20)}). "
            "Give read_data sheet=."
        )
    return tables[0] if tables else book.get_sheet_by_index(0)


def _open_document_merges(content: bytes, name: str) -> Iterator[Merge]:
    """calamine reports the merged cells of Excel's files only."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        document = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if not re.search(rb'-spanned="(?!1")', document):
        return

    def count(element: Any, what: str) -> int:
        return int(element.get(f"{_TABLE}number-{what}", 1))

    for table in ElementTree.fromstring(document).iter(f"{_TABLE}table"):
        i = 0
        for row in table.iter(f"{_TABLE}table-row") if table.get(f"{_TABLE}name") == name else ():
            j = 0
            for cell in row:
                height = count(cell, "rows-spanned")
                width = count(cell, "columns-spanned")
                if height * width > 1:
                    yield Merge(range(i, i + height), range(j, j + width))
                j += count(cell, "columns-repeated")
            i += count(row, "rows-repeated")


def read_sheet(path: Path, wanted: str | int | None, skip: int) -> Sheet:
    """The sheet that was asked for, or the only visible one that holds a table.

    Positions are the file's own up to `skip`. Beyond it, long gaps may have been shortened.
    """
    from python_calamine import CalamineWorkbook

    content = _compact(path.read_bytes(), skip)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names
    if isinstance(wanted, int) and wanted < len(names):
        wanted = names[wanted]
    if wanted is not None and wanted not in names:
        raise ArgumentError(
            f"{path} has no sheet {wanted!r}, only {listing(map(repr, names), 20)}."
            + suggestion(wanted, names)
        )
    sheet = _only_sheet(path, book) if wanted is None else book.get_sheet_by_name(str(wanted))
    if (corners := sheet.merged_cell_ranges) is not None:
        merges = [Merge(range(a[0], b[0] + 1), range(a[1], b[1] + 1)) for a, b in corners]
    else:
        merges = list(_open_document_merges(content, sheet.name))
    return Sheet(sheet.name, dict(_filled_rows(sheet)), merges)
