"""Tell a file's kind from its first bytes, and open it with the right reader."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from cplm_py._errors import CplmError, DataError
from cplm_py.io.readers import typed
from cplm_py.io.readers.decoding import DAMAGE, open_bytes
from cplm_py.io.readers.delimited import DelimitedFile
from cplm_py.io.readers.excel import Worksheet
from cplm_py.io.readers.options import ReadOptions
from cplm_py.io.readers.r_files import read_r
from cplm_py.io.readers.stata import read_stata
from cplm_py.io.readers.untyped import UntypedFile

DataFile: TypeAlias = UntypedFile | typed.ParquetFile | typed.LoadedFile

_SIGNATURES = {
    "Parquet": (b"PAR1\x15",),
    "Feather": (b"ARROW1\0", b"FEA1"),
    "Excel": (b"\xd0\xcf\x11\xe0",),
    "R": (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0"),
    "Stata": (b"<stata_dta>",),
    "SAS": (b"\0" * 12 + b"\xc2\xea\x81\x60",),
    "SAS transport": (b"HEADER RECORD*******",),
}
#: For a file with no signature. One called .xls may well be text, so that is not among them.
_BY_SUFFIX = {
    **dict.fromkeys([".parquet", ".pq"], "Parquet"),
    **dict.fromkeys([".feather", ".arrow"], "Feather"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".ods"], "Excel"),
    **dict.fromkeys([".rdata", ".rda", ".rds"], "R"),
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
}
#: The suffixes of the files in a folder that count as data.
SUFFIXES = {*_BY_SUFFIX, ".xls", ".csv", ".tsv", ".tab", ".gz", ".bz2", ".xz", ".zip"}
_WHOLE: dict[str, tuple[Callable[[Path, ReadOptions], pd.DataFrame], tuple[str, ...]]] = {
    "Feather": (typed.read_feather, ()),
    "R": (lambda path, given: read_r(path, given.table, given.encoding), ("table", "encoding")),
    "Stata": (read_stata, ("encoding",)),
    "SAS": (typed.read_sas, ("encoding",)),
    "SAS transport": (typed.read_sas_transport, ("encoding",)),
}


def _kind(path: Path) -> str:
    by_suffix = _BY_SUFFIX.get(path.suffix.lower(), "text")
    with open(path, "rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    try:
        if zipped:
            with zipfile.ZipFile(path) as archive:
                if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
                    return "Excel"
        with open_bytes(path) as file:
            start = file.read(32)
    except DAMAGE:
        return by_suffix
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), by_suffix)


def open_file(path: Path, options: ReadOptions) -> DataFile:
    """The reader of one file, which knows its columns' names."""
    try:
        kind = _kind(path)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    if kind == "text":
        return DelimitedFile(path, options)
    try:
        if kind in _WHOLE:
            read, valid = _WHOLE[kind]
            options.allow(str(path), f"in {kind} format", valid)
            return typed.LoadedFile(path, read(path, options))
        return Worksheet(path, options) if kind == "Excel" else typed.ParquetFile(path, options)
    except CplmError:
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise DataError(
            f"{path} is truncated, damaged or not in {kind} format, so no row can be read "
            f"({' '.join(str(error).split())[:200] or type(error).__name__})."
        ) from None
