"""Find the header among the first rows of a text file or a worksheet."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from cplm_py._errors import DataError, listing
from cplm_py.io.readers.cells import MISSING, looks_numeric, tidy
from cplm_py.io.readers.options import ReadOptions

#: The name under which a column of row names is read.
ROW_NAMES = "\0row names"
Row = Sequence[str]


@dataclass(frozen=True)
class Header:
    """Where a table starts, and what its cells are called."""

    start: int  # the position of the first row of data
    width: int  # cells in each row of data
    places: dict[str, int]  # each column's cell, by name; empty margins are left out


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest count of cells in a row that is not empty; of equally common, the last."""
    return Counter(len(row) for row in reversed(rows) if any(row)).most_common(1)[0][0]


def _heads_one_column(row: Row, below: Row) -> bool:
    """Whether a row is the header of one column, with numbered rows, as write.csv saves it."""
    return len(row) == len(below) == 2 and not row[0] and bool(row[1]) and below[0].isdigit()


def _header_row(rows: Sequence[Row]) -> int:
    """The first row that spans the table. Titles above it fill only a cell or two."""
    width = usual_width(rows)
    used = max(_filled(row) for row in rows if len(row) == width and any(row))
    wide = [i for i, row in enumerate(rows) if 2 * _filled(row) > used]
    wide = [i for i in wide if _filled(rows[i]) > 1 or used == 1] or [0]
    first = wide[0]
    if first and used == 2 and _heads_one_column(rows[first - 1], rows[first]):
        return first - 1
    if not any(map(looks_numeric, rows[wide[-1]])):  # in a table of text, any row could be a header
        return first
    # A wide note, such as "Exported,today", is followed by a fuller row or a gap, and no numbers.
    for i in wide[1:-1]:
        if any(looks_numeric(cell) or cell in MISSING for cell in rows[i]):
            break
        named = _filled(rows[first]) + (not any(rows[first][:1]))  # row names have no name
        if _filled(rows[i]) > named or (_filled(rows[i]) == named and not any(rows[i - 1])):
            first = i
    return first


def _check_is_header(file: str, position: int, row: Row, body: Sequence[Row]) -> None:
    """Refuse a row that has numbers wherever the rows below it have."""
    numeric = [
        cell
        for j, cell in enumerate(row)
        if cell not in ("", "NA") and any(looks_numeric(x[j]) for x in body[:20] if len(x) > j)
    ]
    if numeric and all(map(looks_numeric, numeric)):
        raise DataError(
            f"{file} seems to have no header: line {position + 1} holds {listing(row)}. Give "
            f"read_data names=[...] for the columns, or skip={position} if that line is the header."
        )


def find_header(file: str, rows: Sequence[Row], options: ReadOptions) -> Header:
    """From the first rows, whose cells are trimmed. With `skip`, they start after the skipped."""
    if not any(map(any, rows)):
        raise DataError(f"{file} is empty" + (" after skip." if options.skip else "."))
    if options.names is not None:
        start = 0
        given = list(options.names)
    else:
        first = next(i for i, row in enumerate(rows) if any(row))
        start = (_header_row(rows) if options.skip is None else first) + 1
        given = list(map(tidy, rows[start - 1]))
    body = [row for row in rows[start:] if any(row)]
    width = usual_width(body) if body else len(given)
    if body and len(body[0]) == len(given):
        width = len(given)
    used = [any(len(row) > j and row[j] for row in body) for j in range(width)]
    # R's write.table gives the row names no cell in the header.
    if options.names is None and len(given) == width - 1 and used[-1] and _are_labels(body, 0):
        given.insert(0, "")
    if any(given[width:]) or any(used[len(given) :]):
        source = "names has" if options.names is not None else f"its header ({listing(given)}) has"
        raise DataError(
            f"The rows of {file} have {width} cells, but {source} {len(given)}. Give read_data "
            "sep= for the separator, or skip= for the lines above the header."
        )
    if options.names is None and options.skip is None:
        _check_is_header(file, start - 1, given, body)
    given = (given + [""] * width)[:width]
    if not given[0] and used[0] and _are_labels(body, 0):
        given[0] = ROW_NAMES
    kept = [j for j, name in enumerate(given) if name or used[j]]
    names = distinct_names([given[j] for j in kept])
    return Header(start, width, dict(zip(names, kept, strict=True)))


def _are_labels(body: Sequence[Row], j: int) -> bool:
    """Whether cells could be row names: they are distinct, and not measurements."""
    cells = {row[j] for row in body if row[j]}
    # R names the copies of row 7 as 7.1, 7.2, ..., but has the 7 among them.
    amounts = [x for x in cells if looks_numeric(x) and not x.isdigit()]
    amounts = [x for x in amounts if x.partition(".")[0] not in cells - {x, "0"}]
    return len(cells) == len(body) and len(amounts) <= 0.9 * len(cells)


def distinct_names(given: Sequence[str]) -> list[str]:
    """As in R, a name that comes again is ``name.1``, ``name.2``, ..., and an empty one is X."""
    taken: dict[str, None] = {}
    for name in given:
        candidate = name or "X"
        count = 0
        while candidate in taken or (candidate != name and candidate in given):
            count += 1
            candidate = f"{name or 'X'}.{count}"
        taken[candidate] = None
    return list(taken)
