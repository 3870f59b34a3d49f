"""R's serialised objects, as the manual R Internals describes them under "Serialization Formats".

A workspace holds functions, models and byte code beside its data. All are walked, since nothing
says how long an object is, but only vectors, lists and their attributes are kept.
"""

from __future__ import annotations

import codecs
import contextlib
import struct
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cplm_py._numbers import format_numbers

SYMBOL, PAIRLIST, ENVIRONMENT, CALL, STRING, LOGICAL = 1, 2, 4, 6, 9, 10
INTEGER, REAL, COMPLEX, TEXT, LIST, RAW = 13, 14, 15, 16, 19, 24
_EXPRESSION, _BYTE_CODE, _POINTER, _WEAK_REFERENCE, _S4 = 20, 21, 22, 23, 25
_ALTERNATIVE, _SHARED_CELL, _NEW_SHARED_CELL, _NULL, _REFERENCE = 238, 243, 244, 254, 255
#: Pairlists, closures, promises, calls and dots, which are all chains of cells.
_CHAINS = (PAIRLIST, 3, 5, CALL, 17)
_BUILT_IN = (7, 8)
_CELLS_WITH_ATTRIBUTES = (239, 240)
#: Packages and namespaces, which are stored by name; and objects of which there is only one.
_NAMED = (247, 248, 249)
_SINGLE = (241, 242, 250, 251, 252, 253, _NULL)
_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_LATIN1, _UTF8 = 1 << 14, 1 << 15
_DTYPES = {LOGICAL: "i4", INTEGER: "i4", REAL: "f8", COMPLEX: "c16", RAW: "u1"}
NA_INTEGER = -(2**31)
#: R's NA is the NaN whose lower half is 1954.
_NA_REAL = np.array(0x7FF80000000007A2, dtype=np.uint64).view(float)


@dataclass
class RObject:
    """`values` is an array, or a list of objects or of strings. Undecoded strings are bytes."""

    type: int
    values: Any = None
    attributes: dict[str, RObject] = field(default_factory=dict)

    def get(self, attribute: str) -> list[Any]:
        """An attribute's elements; none if it is absent."""
        found = self.attributes.get(attribute)
        return [] if found is None or found.values is None else list(found.values)


class _Binary:
    """Numbers in binary, with the most significant byte first unless ``xdr=FALSE`` wrote them."""

    def __init__(self, content: bytes, position: int, order: str) -> None:
        self.content = content
        self.position = position
        self.order = order
        self._unpack = struct.Struct(f"{order}i").unpack_from

    def integer(self) -> int:
        self.position += 4
        return int(self._unpack(self.content, self.position - 4)[0])

    def string(self, size: int) -> bytes:
        if not 0 <= size <= len(self.content) - self.position:
            raise EOFError("it ends within an object")
        self.position += size
        return self.content[self.position - size : self.position]

    def array(self, dtype: str, count: int) -> Any:
        content = self.string(count * np.dtype(dtype).itemsize)
        return np.frombuffer(content, self.order + dtype).astype(dtype)


class _Ascii:
    """What ``ascii=TRUE`` writes: one word for each number or string."""

    def __init__(self, content: bytes, position: int) -> None:
        self.words = iter(content[position:].split())

    def _word(self) -> bytes:
        if (word := next(self.words, None)) is None:
            raise EOFError("it ends within an object")
        return word

    def integer(self) -> int:
        word = self._word()
        return NA_INTEGER if word == b"NA" else int(word)

    def _real(self) -> Any:
        word = self._word().decode()
        return _NA_REAL if word == "NA" else float.fromhex(word) if "x" in word else float(word)

    def string(self, size: int) -> bytes:
        word = self._word() if size else b""
        # Python has every escape of C but that of the question mark.
        pieces = [piece.replace(b"\\?", b"?") for piece in word.split(b"\\\\")]
        return b"\\".join(codecs.decode(x, "unicode_escape").encode("latin-1") for x in pieces)

    def array(self, dtype: str, count: int) -> Any:
        if dtype == "c16":
            return self.array("f8", 2 * count).view(dtype)
        read = {"i4": self.integer, "f8": self._real, "u1": lambda: int(self._word(), 16)}[dtype]
        return np.array([read() for _ in range(count)], dtype)


class RFile:
    """The content of an RData or RDS file, already decompressed."""

    def __init__(self, content: bytes) -> None:
        #: An RData file holds a named list of objects, and an RDS file one object.
        self.is_workspace = content.startswith(b"RD")
        start = content.index(b"\n") + 1 if self.is_workspace else 0
        layout = content[start : start + 2]
        if layout not in (b"X\n", b"B\n", b"A\n", b"A\r"):
            raise ValueError("it does not begin as R's files do")
        self._source: _Ascii | _Binary = (
            _Ascii(content, start + 2)
            if layout.startswith(b"A")
            else _Binary(content, start + 2, ">" if layout == b"X\n" else "<")
        )
        self._integer = self._source.integer
        self._shared: list[RObject] = []
        #: The strings beyond ASCII that do not say how they are encoded.
        self.unmarked: dict[bytes, None] = {}
        version = self._source.array("i4", 3)[0]
        if version not in (2, 3):
            raise ValueError(f"its version is {version}")
        #: That of the session which wrote the file. Version 2 does not record it.
        self.encoding = self._source.string(self._integer()).decode() if version == 3 else None
        self.root = self._object()

    def _length(self) -> int:
        length = self._integer()
        if length == -1:
            return (self._integer() << 32) + self._integer() % 2**32
        if length < 0:
            raise ValueError("a length is negative")
        return length

    def _string(self, flags: int) -> str | bytes | None:
        if flags & 0xFF != STRING:
            raise ValueError("a string is malformed")
        if (size := self._integer()) == -1:
            return None
        content = self._source.string(size)
        if content.isascii():
            return content.decode()
        if flags & (_UTF8 | _LATIN1):
            with contextlib.suppress(UnicodeError):  # R reads Latin-1 as Windows does
                return content.decode("utf-8" if flags & _UTF8 else "cp1252")
        self.unmarked[content] = None
        return content

    def _strings(self) -> list[str | bytes | None]:
        return [self._string(self._integer()) for _ in range(self._length())]

    def _attributes(self) -> dict[str, RObject]:
        pairs = self._object()
        return dict(zip(pairs.get("names"), pairs.values or (), strict=False))

    def _object(self, flags: int | None = None) -> RObject:
        flags = self._integer() if flags is None else flags
        found = RObject(kind := flags & 0xFF)
        if kind in _SINGLE:
            return found
        if kind == _REFERENCE:
            return self._shared[((flags >> 8) or self._integer()) - 1]
        if kind in _CHAINS:
            return self._chain(flags)
        if kind == _ALTERNATIVE:
            name = self._object().values[0].values
            found = _expanded(name, self._object())
            return RObject(found.type, found.values, self._attributes())
        if kind in (SYMBOL, ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_NAMED):
            self._shared.append(found)
        found.values = self._values(flags)
        if flags & _HAS_ATTRIBUTES:
            found.attributes = self._attributes()
        return found

    def _values(self, flags: int) -> Any:
        kind = flags & 0xFF
        if kind in _DTYPES:
            return self._source.array(_DTYPES[kind], self._length())
        if kind == TEXT:
            return self._strings()
        if kind in (LIST, _EXPRESSION):
            return [self._object() for _ in range(self._length())]
        if kind in (SYMBOL, STRING):
            return self._string(self._integer() if kind == SYMBOL else flags)
        if kind in _NAMED:
            self._integer()
            self._strings()
        elif kind == ENVIRONMENT:
            self._integer()
            for _ in ("parent", "variables", "hashed variables", "attributes"):
                self._object()
        elif kind == _POINTER:
            self._object()
            self._object()
        elif kind in _BUILT_IN:
            self._source.string(self._integer())
        elif kind == _BYTE_CODE:
            self._integer()
            self._pass_byte_code()
        elif kind not in (_S4, _WEAK_REFERENCE):
            raise ValueError(f"it holds an object of the unknown type {kind}")
        return None

    def _chain(self, flags: int) -> RObject:
        """Cells, as a list whose names are their tags."""
        chain = RObject(flags & 0xFF, [])
        names = []
        while flags & 0xFF in _CHAINS:
            if flags & _HAS_ATTRIBUTES:
                self._object()
            names.append(self._object().values if flags & _HAS_TAG else "")
            chain.values.append(self._object())
            flags = self._integer()
        if (last := self._object(flags)).type != _NULL:
            names.append("")
            chain.values.append(last)
        chain.attributes["names"] = RObject(TEXT, names)
        return chain

    def _pass_byte_code(self) -> None:
        self._object()
        for _ in range(self._integer()):
            if (kind := self._integer()) == _BYTE_CODE:
                self._pass_byte_code()
            else:
                self._pass_constant(kind)

    def _pass_constant(self, kind: int) -> None:
        """A constant of byte code. Calls are stored cell by cell, so that they can share cells."""
        while kind in (PAIRLIST, CALL, _NEW_SHARED_CELL, *_CELLS_WITH_ATTRIBUTES):
            if kind == _NEW_SHARED_CELL:
                self._integer()
                kind = self._integer()
            if kind in _CELLS_WITH_ATTRIBUTES:
                self._object()
            self._object()
            self._pass_constant(self._integer())
            kind = self._integer()
        if kind == _SHARED_CELL:
            self._integer()
        else:
            self._object()


def _expanded(name: str, state: RObject) -> RObject:
    """A vector that R stores as the recipe for it. One that a package defines has no values."""
    if name in ("compact_intseq", "compact_realseq"):
        count, first, step = state.values
        values = first + step * np.arange(int(count))
        return RObject(REAL, values) if "real" in name else RObject(INTEGER, values.astype("i4"))
    if name.startswith("wrap_"):
        wrapped: RObject = state.values[0]
        return wrapped
    if name == "deferred_string":
        numbers, scipen = state.values
        return RObject(TEXT, _as_character(numbers, int(scipen.values[0])))
    return state if name.startswith("arrow::") else RObject(_ALTERNATIVE)


def _as_character(numbers: RObject, scipen: int) -> list[str | None]:
    if numbers.type == INTEGER:
        return [None if x == NA_INTEGER else str(x) for x in numbers.values.tolist()]
    bits, codes = np.unique(numbers.values.view(np.uint64), return_inverse=True)
    labels: list[str | None] = []
    for pattern, x in zip(bits.tolist(), bits.view(float).tolist(), strict=True):
        if not np.isnan(x):
            labels.append(format_numbers([x], 15, scipen)[0])
        else:
            labels.append(None if pattern % 2**32 == 1954 else "NaN")
    return [labels[code] for code in codes]
