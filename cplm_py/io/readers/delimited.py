"""CSV, TSV and their kin. Arrow parses the text, a block of whole rows at a time."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from cplm_py._errors import DataError
from cplm_py.io.readers.decoding import DAMAGE, find_encoding, open_text
from cplm_py.io.readers.header import find_header, usual_width
from cplm_py.io.readers.options import CELL_OPTIONS, ReadOptions
from cplm_py.io.readers.untyped import UntypedFile

#: Characters in a block, and the most in one row.
BLOCK_SIZE, LONGEST_ROW = 1 << 22, 1 << 24
_HEAD_LINES = 300
#: Of those that fit equally well the earliest is taken, since a comma may be a decimal mark.
_SEPARATORS = "\t;|,"
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\n')
_SPARE_SPACES = re.compile(r'("[^"]*")|^[ \t]+|[ \t]+$|( )[ \t]+', re.MULTILINE)


def _standard(text: str, sep: str) -> str:
    """Text as a CSV parser wants it. R's write.table puts a backslash before a quote in a cell."""
    if '\\"' in text:
        inside = f"[^{re.escape(sep)}\n]"
        doubled = r'"(?:[^"\n]|"")*+"'
        escaped = r'"(?:\\"|[^"\n])*+"'
        text = re.sub(
            f"(?<!{inside})(?:{doubled}|({escaped}))(?!{inside})",
            lambda cell: cell[0].replace('\\"', '""') if cell[1] else cell[0],
            text,
        )
    return _SPARE_SPACES.sub(r"\1\2", text) if sep == " " else text


def _records(lines: Sequence[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """The trimmed cells of each row, and the count of lines before each row and after the last."""
    lines = [_standard(line, sep) for line in lines]
    reader = csv.reader(lines, delimiter=sep)
    rows = []
    starts = [0]
    try:
        for row in reader:
            rows.append([cell.strip().strip('"') for cell in row])
            starts.append(reader.line_num)
    except csv.Error:  # a cell beyond the module's limit: the rows before it must do
        pass
    return rows, starts


def _find_separator(lines: Sequence[str], path: Path) -> str:
    """The separator that splits the most lines into the same number of cells."""

    def agreement(sep: str) -> float:
        rows = [row for row in _records(lines, sep)[0] if any(row)]
        if not rows or (width := usual_width(rows)) < 2:
            return 0.0
        return sum(len(row) == width for row in rows) / len(rows)

    best = max(_SEPARATORS, key=agreement)
    spaced = agreement(" ") > max(0.6, agreement(best) + 0.2) or (
        agreement(" ") == 1 > agreement(best)
    )
    # One column of names with spaces in them is no table, so a .csv must also have quotes.
    if spaced and (".csv" not in path.name.lower() or '" "' in lines[0]):
        return " "
    return best if agreement(best) else ","


class DelimitedFile(UntypedFile):
    """A text file with a row on each line."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.file = str(path)
        self.options = options
        options.allow(self.file, "a text file", (*CELL_OPTIONS, "sep", "encoding"))
        self.encoding = find_encoding(path, options.encoding)
        skipped = options.skip or 0
        lines = self._head(skipped)
        hint = _EXCEL_HINT.match(lines[0]) if lines else None
        if hint:
            lines[0] = "\n"
        self.sep = options.sep or (hint[1] if hint else _find_separator(lines, path))
        rows, starts = _records(lines, self.sep)
        if len(lines) == _HEAD_LINES:
            rows = rows[:-1]  # it may go on beyond these lines
        self.header = find_header(self.file, rows, options)
        self.lines_above = skipped + starts[self.header.start]
        self.usual_mark = "." if self.sep == "," else ""
        sep = re.escape(self.sep)
        self._empty_row = re.compile(f'\n(?:[ \t\xa0\x1a{sep}]|"")*(?=\n)')
        self._quoted = re.compile(f'(?<![^{sep}\n])"(?:[^"]|"")*+("|\\Z)')

    def _undecodable(self, error: Exception, row: int) -> DataError:
        return DataError(
            f"{self.file} cannot be read as {self.encoding} after row {row} ({error}). It is "
            "damaged, or needs another encoding=."
        )

    def _line(self, file: io.TextIOWrapper) -> str:
        if len(line := file.readline(LONGEST_ROW)) == LONGEST_ROW:
            raise DataError(f"{self.file} has a line of over {LONGEST_ROW:,} characters.")
        return line

    def _head(self, skip: int) -> list[str]:
        try:
            with open_text(self.path, self.encoding) as file:
                every = iter(lambda: self._line(file), "")
                lines = list(itertools.islice(every, skip, skip + _HEAD_LINES))
        except UnicodeError as error:
            raise self._undecodable(error, 0) from None
        return [line.lstrip("\ufeff").replace("\x1a", "") for line in lines]

    def _open_quote(self, text: str) -> int | None:
        """Where a quoted cell starts that the text does not close."""
        if not text.count('"') % 2:
            return None
        return next((x.start() for x in self._quoted.finditer(text) if not x[1]), None)

    def _block(self, file: io.TextIOWrapper, row: int) -> str:
        """The next whole rows, the first of which has this number."""
        text = _standard(file.read(BLOCK_SIZE) + self._line(file), self.sep)
        while (start := self._open_quote(text)) is not None:
            more = file.read(len(text) - start) + self._line(file)
            if not more or len(text) - start > LONGEST_ROW:
                row += text.count("\n", 0, start)
                raise DataError(
                    f"{self.file}, row {row}, opens a quote that is never closed "
                    f"({text[start : start + 40]!r}). Is the file truncated?"
                )
            text = _standard(text + more, self.sep)
        return text

    def _cells(self, columns: Sequence[str]) -> Iterator[Any]:
        row = 1
        try:
            with open_text(self.path, self.encoding) as file:
                for _ in range(self.lines_above):
                    self._line(file)
                while text := self._block(file, row):
                    text = self._empty_row.sub("", "\n" + text.lstrip("\ufeff") + "\n")
                    if text.strip():
                        table = self._parse(text.encode(), columns, row)
                        row += len(table)
                        yield table
        except UnicodeError as error:
            raise self._undecodable(error, row - 1) from None
        except DAMAGE as error:
            raise DataError(f"{self.file} cannot be read after row {row - 1}: {error}") from None
        if row == 1:
            yield pa.table({name: pa.array([], pa.string()) for name in columns})

    def _parse(self, content: bytes, columns: Sequence[str], row: int) -> Any:
        wanted = [str(self.header.places[name]) for name in columns]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(content),
                arrow_csv.ReadOptions(
                    column_names=[str(j) for j in range(self.header.width)],
                    block_size=len(content) + 1,
                    use_threads=False,
                ),
                arrow_csv.ParseOptions(delimiter=self.sep, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted
                ),
            )
        except pa.ArrowInvalid:
            return self._parse_ragged(content.decode(), columns, row)
        return table.rename_columns(list(columns))

    def _parse_ragged(self, text: str, columns: Sequence[str], first: int) -> Any:
        """Rows of uneven length, which may differ only by empty cells beyond the last column."""
        places = self.header.places
        rows = list[list[str]]()
        needed = max(places.values()) + 1
        last = self.options.nrows
        lines = io.StringIO(text)
        try:
            for cells in filter(None, csv.reader(lines, delimiter=self.sep, skipinitialspace=True)):
                if last is not None and first + len(rows) > last:
                    break
                if len(cells) < needed or any(cell.strip() for cell in cells[needed:]):
                    raise self._uneven(first + len(rows), cells, needed)
                rows.append(cells)
        except csv.Error as error:
            raise DataError(f"{self.file}, row {first + len(rows)}: {error}.") from None
        return pa.table({x: pa.array([r[places[x]] for r in rows], pa.string()) for x in columns})

    def _uneven(self, row: int, cells: Sequence[str], needed: int) -> DataError:
        advice = (
            f"The file is truncated or damaged; if a note follows the table, give read_data "
            f"nrows={row - 1}."
            if len(cells) < needed
            else f"Put a value that holds {self.sep!r} in quotes, or give read_data another sep=."
        )
        return DataError(
            f"{self.file}, row {row}, has {len(cells)} cell(s) where the header has {needed}: "
            f"{self.sep.join(cells)[:80]!r}. {advice}"
        )
