"""From the bytes of a text file, perhaps compressed, to its characters."""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cplm_py._errors import DataError, listing, warn

_PIECE = 1 << 20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
#: Windows code pages.
_LATIN_PAGES, _OTHER_PAGES = (1252, 1250, 1254, 1257), (1251, 1253, 1255, 1256, 932, 936, 949, 950)
#: What a decompressor raises when its input is cut short or damaged.
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The file's contents: decompressed, or those of the one file in a zip archive."""
    with open(path, "rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
            if len(members) != 1 or archive.getinfo(members[0]).flag_bits & 1:
                raise DataError(
                    f"{path} must hold one file, with no password, but holds {listing(members)}. "
                    "Unpack it."
                )
            with archive.open(members[0]) as member:
                yield member
        return
    opener = next((f for mark, f in _COMPRESSED.items() if start.startswith(mark)), open)
    with (bz2.open if path.suffix == ".bz2" else opener)(path, "rb") as file:
        yield file


@contextlib.contextmanager
def open_text(path: Path, encoding: str) -> Iterator[io.TextIOWrapper]:
    """The file's characters, with every kind of line end as a newline."""
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, encoding)


def _declared(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def find_encoding(path: Path, given: str | None) -> str:
    """The encoding, checked on the whole file. A legacy code page is a guess, with a warning."""
    line = 1
    try:
        with open_bytes(path) as file:
            piece = file.read1(_PIECE)
            known = given or _declared(piece[:4096])
            decoder = codecs.getincrementaldecoder(known or "utf-8")()
            plain = True
            while True:
                try:
                    text = decoder.decode(piece, final=not piece)
                except UnicodeError as error:
                    before = piece[: getattr(error, "start", 0)]
                    line += before.count(b"\n")
                    if known is None and plain and not _is_mostly_utf8(piece):
                        return _code_page(path, piece + file.read(_PIECE), line)
                    raise DataError(
                        f"{path}, line {line:,}, is not valid {known or 'UTF-8'}: the file is "
                        "truncated, mixes encodings, or needs another encoding=."
                    ) from None
                if "\0" in text:
                    raise _not_text(path, line + text.partition("\0")[0].count("\n"))
                if not piece:
                    return known or "utf-8"
                line = line + text.count("\n")
                plain = plain and text.isascii()
                piece = file.read1(_PIECE)
    except DAMAGE as error:
        raise DataError(f"{path} is truncated or damaged near row {line:,}: {error}") from None


def _is_mostly_utf8(content: bytes) -> bool:
    """Text in a code page forms UTF-8's sequences only now and then, by chance."""
    text = content.decode("utf-8", "replace")
    words = [word for word in re.split(r"[\s,;]", text) if not word.isascii()]
    return 2 * sum("\ufffd" not in word for word in words) > len(words)


def _not_text(path: Path, line: int) -> DataError:
    return DataError(
        f"{path} holds zero bytes at line {line:,}, so it is damaged, or is not a kind of file "
        "that can be read: text, Excel, Parquet, Feather, RData, RDS, Stata or SAS."
    )


def _likeliest_page(sample: bytes) -> str:
    """The detector needs more than a few words, so the look of the words narrows its choice."""
    from charset_normalizer import from_bytes

    sample = re.sub(rb"[\x80\xa3\xa5](?= ?[0-9])|(?<=[0-9]) ?[\x80\xa0\xb0]", b"", sample)
    if sample.isascii():  # there were only signs beside numbers, such as the pound's
        return "cp1252"
    runs = re.search(rb"[\x80-\xff].?[\x80-\xff]", sample.replace(b"\n", b"  "))
    latin = not runs or sum(byte > 127 for byte in sample) < 0.4 * len(sample)
    if latin and re.search(rb"[a-z][\xb3\xb9\xbf]|[\xb3\xb9][a-z]", re.sub(rb"m\xb3", b"", sample)):
        return "cp1250"  # Polish letters, which cp1252 would show as signs within a word
    pages = [f"cp{number}" for number in (_LATIN_PAGES if latin else _LATIN_PAGES + _OTHER_PAGES)]
    matches = from_bytes(sample, cp_isolation=pages, threshold=1.0)
    if (best := matches.best()) is None:
        return "cp1252"
    close = (x.could_be_from_charset for x in matches if x.chaos <= best.chaos + 0.1)
    return "cp1252" if latin and any("cp1252" in names for names in close) else best.encoding


def _code_page(path: Path, content: bytes, line: int) -> str:
    if b"\0" in content:
        raise _not_text(path, line)
    cells = re.split(rb'[,;\t"\r\n]', content)
    words = list(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    return guessed_encoding(path, words, f" (line {line:,})")


def guessed_encoding(path: Path, words: Sequence[bytes], place: str = "") -> str:
    """The code page of some words that are not UTF-8, with a warning that shows the first."""
    name = _likeliest_page(b"\n".join(words[:500]))
    example = (words or [b""])[0][:40].decode(name, "replace")
    warn(
        f"{path} is not UTF-8, and does not say which code page it uses. It was read as {name}, "
        f"which gives {example!r}{place}. Give read_data encoding= to confirm or change that."
    )
    return name
