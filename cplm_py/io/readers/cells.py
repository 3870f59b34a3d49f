"""Decide from all the cells of a column whether it holds numbers, truth values or text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from cplm_py.io.readers.options import ReadOptions

#: Missing in any column.
MISSING = ("NA", "#N/A", "<NA>")
#: Missing among numbers or truth values; in a column of text they are levels.
MISSING_NUMBERS = (
    *"N/A n/a na NaN nan NAN NULL null . #NV #N/D #NA".split(),
    *"#DIV/0! #VALUE! #REF! #NUM! #NAME? #NULL!".split(),
)
_TRUE = ("TRUE", "True", "true", "T")
_FALSE = ("FALSE", "False", "false", "F")
_CURRENCIES = "$€£¥"
_MINUS = "\u2212"
_SPACES = " \u00a0\u202f\u2009"
_ODD_SPACES = re.compile(f"[{_SPACES[1:]}]")
_INVISIBLE = re.compile("[\u200b\ufeff]")
_APOSTROPHES = "'\u2019"
#: Codes with leading zeros, integers too long for 64 bits, and bands such as 3+, <25 and 25-34.
_CODE = r"^(0[0-9]+|[0-9]{19,}|[<>≤≥]=? ?[0-9]+|[0-9]+ ?(\+|- ?[0-9]+))$"
#: Integers that a double may round.
_LONG = r"^(9[0-9]{15}|[0-9]{17,})$"
#: Words among numbers are a fault if they are this rare, or come after this many numbers.
_STRAY_SHARE, _STRAY_AFTER = 0.1, 20


def _number_pattern(decimal: str, thousands: str | None) -> str:
    """Numbers with this decimal mark, their digits perhaps in groups."""
    other = "," if decimal == "." else "."
    marks = {None: other + _SPACES + _APOSTROPHES, " ": _SPACES, "'": _APOSTROPHES}.get(
        thousands, thousands
    )
    grouped = f"[1-9][0-9]{{0,2}}([{marks}][0-9]{{3}})+"
    lakhs = f"[1-9][0-9]?([{marks}][0-9]{{2}})+[{marks}][0-9]{{3}}"
    digits = f"(({grouped}|{lakhs}|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    sign = f"[-+{_MINUS}]?"
    money = f"[{_SPACES}]?[{_CURRENCIES}][{_SPACES}]?"
    amount = f"{money}{digits}|{digits}{money}"
    return (
        f"^({sign}({digits}([eE][-+]?[0-9]+)?|{amount}|(?i:inf|infinity))|{money}{sign}{digits})$"
    )


_ANY_NUMBER = re.compile("|".join(_number_pattern(mark, None) for mark in ".,"))


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_ANY_NUMBER.match(cell))


def allowed_marks(options: ReadOptions) -> str:
    """The decimal marks that the arguments leave possible."""
    return options.decimal or ".,".replace(options.thousands or " ", "")


def _without(cells: Any, words: tuple[str, ...]) -> Any:
    found = pc.is_in(cells, pa.array(words, pa.string()))
    return pc.if_else(found, None, cells) if _any(found) else cells


def tidy(cell: str) -> str:
    """Text that looks the same, written the same: plain spaces, and accents joined to letters."""
    return unicodedata.normalize("NFC", _ODD_SPACES.sub(" ", _INVISIBLE.sub("", cell))).strip()


def cleaned(cells: Any, options: ReadOptions) -> Any:
    """The cells with no stray spaces, and null where they are missing."""
    trimmed = pc.utf8_trim_whitespace(cells)
    if _any(pc.invert(pc.string_is_ascii(trimmed))):
        coded = pc.dictionary_encode(trimmed)
        trimmed = pa.array(map(tidy, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
    if _any(pc.starts_with(trimmed, '"')):  # a space before the quote hid it from the parser
        trimmed = pc.replace_substring_regex(trimmed, '^"([^"]*)"$', r"\1")
    return _without(trimmed, ("", *(MISSING if options.na_values is None else options.na_values)))


def _any(flags: Any) -> bool:
    return bool(pc.any(flags).as_py())


def _count(flags: Any) -> int:
    return int(pc.sum(flags).as_py() or 0)


def _cast(cells: Any, type: Any) -> Any:
    """The cells as numbers, if all are plainly written; otherwise None."""
    try:
        pc.cast(cells[:100], type)  # a failure is slow, so look for an early one
        return pc.cast(cells, type)
    except pa.ArrowInvalid:
        return None


@dataclass
class Evidence:
    """What the cells of one column have shown so far. An example is a value and its place."""

    numbers: int = 0
    words: int = 0
    truths: int = 0  # those of the words that are truth values
    code: str = ""  # an example of a value that only a code would have
    given_as_text: bool = False
    whole: bool = True  # every cell is an integer, and none is missing
    long: bool = False  # some integer has too many digits for a double
    first_word: str = ""
    numbers_before_words: int = 0
    currencies: set[str] = field(default_factory=set)
    #: By file and decimal mark, an example of a number that the mark cannot explain.
    against: dict[tuple[str, str], str] = field(default_factory=dict)
    #: By file, an example of a number that holds a point or a comma.
    marked: dict[str, str] = field(default_factory=dict)

    def add(self, cells: Any, file: str, row: int, options: ReadOptions) -> None:
        """Take in some cleaned cells, the first of which is in this row of the file."""

        def example(flags: Any) -> str:
            i = pc.index(flags, True).as_py()
            return f"{cells[i].as_py()[:60]!r} in {file}, row {row + i}"

        if self.given_as_text:
            return
        cells = _without(cells, MISSING_NUMBERS)
        marks = allowed_marks(options)
        if "." in marks and _cast(cells, pa.float64()) is not None:
            number = pc.is_valid(cells)
            fits = {".": number}
            if "," in marks and (file, ",") not in self.against:
                fits[","] = pc.match_substring_regex(cells, _number_pattern(",", options.thousands))
            suspects = cells.filter(
                pc.or_(pc.starts_with(cells, "0"), pc.greater(pc.binary_length(cells), 15))
            )
            suspects = suspects.filter(pc.ascii_is_decimal(suspects))
        else:
            suspects = pc.unique(cells).drop_null()
            fits = {
                mark: _matching(cells, suspects, _number_pattern(mark, options.thousands))
                for mark in marks
            }
            number = pc.or_(fits[marks[0]], fits[marks[-1]])
            self._add_words(cells, number, example)
            amounts = pc.unique(cells.filter(number))
            self.currencies |= {x for x in _CURRENCIES if _any(pc.match_substring(amounts, x))}
        if not self.code and _any(codes := _matching(cells, suspects, _CODE)):
            self.code = example(codes)
        self.long = self.long or _any(pc.match_substring_regex(suspects, _LONG))
        self.numbers += _count(number)
        self.whole = self.whole and not cells.null_count and not self.words
        for mark, fit in fits.items():
            if (file, mark) not in self.against and _any(bad := pc.and_not(number, fit)):
                self.against[file, mark] = example(bad)
        if file not in self.marked and self.numbers:
            flags = pc.and_(number, pc.match_substring_regex(cells, "[.,]"))
            if _any(flags):
                self.marked[file] = example(flags)
        self.whole = self.whole and _cast(cells, pa.int64()) is not None

    def _add_words(self, cells: Any, number: Any, example: Callable[[Any], str]) -> None:
        word = pc.and_not(pc.is_valid(cells), number)
        if not self.words and _any(word):
            self.first_word = example(word)
            before = _count(number[: pc.index(word, True).as_py()])
            self.numbers_before_words = self.numbers + before
        self.words += _count(word)
        self.truths += _count(pc.is_in(cells, pa.array(_TRUE + _FALSE)))

    @property
    def kind(self) -> str:
        """``"text"``, ``"logical"`` or ``"numeric"``."""
        if self.code or self.given_as_text or len(self.currencies) > 1:
            return "text"
        if self.long and not self.whole and not self.marked:  # identifiers, some of them missing
            return "text"
        if self.words:
            return "logical" if self.truths == self.words and not self.numbers else "text"
        return "numeric"

    @property
    def has_stray_words(self) -> bool:
        """Whether it is a column of numbers that something has spoilt."""
        if self.code or not self.words or not self.numbers:
            return False
        rare = self.words <= max(1, _STRAY_SHARE * self.numbers) and self.numbers > 3
        return rare or self.numbers_before_words >= _STRAY_AFTER

    def marks(self, file: str, options: ReadOptions) -> str:
        """The decimal marks under which all the file's numbers can be read."""
        return "".join(x for x in allowed_marks(options) if (file, x) not in self.against)


def _matching(cells: Any, distinct: Any, pattern: str) -> Any:
    return pc.is_in(cells, distinct.filter(pc.match_substring_regex(distinct, pattern)))


def converted(cells: Any, evidence: Evidence, decimal: str) -> Any:
    """Cleaned cells as numbers or truth values."""
    cells = _without(cells, MISSING_NUMBERS)
    if evidence.kind == "logical":
        return pc.if_else(pc.is_valid(cells), pc.is_in(cells, pa.array(_TRUE)), None)
    if evidence.whole:
        return pc.cast(cells, pa.int64())
    if decimal == "." and (numbers := _cast(cells, pa.float64())) is not None:
        return numbers
    noise = ".,".replace(decimal, "") + _SPACES + _APOSTROPHES + _CURRENCIES
    bare = pc.replace_substring_regex(cells, f"[{noise}]", "")
    return pc.cast(
        pc.replace_substring(pc.replace_substring(bare, _MINUS, "-"), ",", "."), pa.float64()
    )
