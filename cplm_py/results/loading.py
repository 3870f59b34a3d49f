"""Open a saved model, of any version of the format."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cplm_py._arguments import public, whole
from cplm_py._errors import DataError
from cplm_py._times import times_of
from cplm_py.fitting.catalogue import FITTERS
from cplm_py.fitting.model import Model
from cplm_py.formula.table import to_value
from cplm_py.formula.values import Days, Factor
from cplm_py.io.files import FileError, as_path
from cplm_py.results.codec import Reader
from cplm_py.results.migrations import from_version_1
from cplm_py.results.result import Result
from cplm_py.results.saving import FORMAT, VERSION
from cplm_py.rows.training import Training

#: For each older version, the function that rewrites its ``model.json`` as the next version's.
#: Renaming a saved field, or adding one with no default, needs one.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: from_version_1}


_MAX_BYTES = 2 << 30


class _Refusal(DataError):
    """The file is sound, but cannot be opened here."""


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member, inflated to no more than the size that it declares."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(entry) as stream:
        return stream.read(entry.file_size + 1)


def _array(content: bytes) -> Any:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if (
        dtype.kind not in "biufmM"
        or math.prod(shape) * dtype.itemsize != len(content) - stream.tell()
    ):
        raise ValueError("an array does not match its header")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _restore_kinds(training: Training) -> None:
    """Format 1 stored decimals and dates as text. The model knows which of its own they were."""
    columns: Any = {} if training.table is None else training.table.columns
    for name, known in training.blueprint.memory.columns.items():
        if known.kind == "numeric" and name in columns:
            stored = to_value(columns[name], name)
            if isinstance(stored, Factor):
                numbers = known.conform(stored, name)
                columns[name] = times_of(numbers) if isinstance(numbers, Days) else numbers


def _decode(archive: zipfile.ZipFile, path: Path, max_bytes: int) -> Result:
    # Parsed JSON takes many times the memory of its text.
    size = sum(x.file_size * (10 if x.filename == "model.json" else 1) for x in archive.infolist())
    if size > max_bytes:
        raise _Refusal(
            f"{path} is too large: it would take {size:,} bytes, and the limit is {max_bytes:,}. "
            "If you trust it, raise max_bytes."
        )
    document = json.loads(_read(archive, "model.json"))
    if document["format"] != FORMAT:
        raise ValueError("it is of another format")
    if document["version"] > VERSION:
        raise _Refusal(
            f"{path} has format version {document['version']}, from a newer cplm_py. This one "
            f"reads up to version {VERSION}: upgrade the package."
        )
    written_in = document["version"]
    for version in range(written_in, VERSION):
        document = _MIGRATIONS[version](document)
    arrays = [_array(_read(archive, f"{i}.npy")) for i in range(document["arrays"])]
    reader = Reader(document["records"], arrays)
    result = reader.decode(document["result"])
    if not isinstance(result, Result):
        raise ValueError("it holds no model")
    if any(isinstance(x, Model) and x.call.function not in FITTERS for x in reader.records):
        raise ValueError("it names no fitter")
    if written_in == 1:
        for training in (x for x in reader.records if isinstance(x, Training)):
            _restore_kinds(training)
    result.summary()  # so that pieces which do not fit together fail here and not later
    return result


@public
def load(path: str | os.PathLike[str], *, max_bytes: int = _MAX_BYTES) -> Any:
    """Read a model that its ``save`` method wrote. Nothing in the file is run.

    Parameters
    ----------
    path : str or path
    max_bytes : int
        Refuse a file that would take more memory than this; by default 2 GiB.

    Returns
    -------
    Result
        Of the class that was saved. It predicts exactly as it did then.

    Examples
    --------
    >>> import tempfile, cplm_py as cp
    >>> fit = cp.cpglm("IncPaid ~ DevelopmentLag", cp.load_data("clrd"))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/paid.cplm")
    ...     cp.load(f"{folder}/paid.cplm").p == fit.p
    True
    """
    source = as_path(path)
    limit = whole("max_bytes", max_bytes, 1)
    try:
        file = source.open("rb")
    except OSError as error:
        raise FileError(f"Cannot read {source}: {error.strerror}.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            return _decode(archive, source, limit)
    except _Refusal as refusal:
        raise DataError(str(refusal)) from None
    except Exception as error:  # damage can surface as almost any error of zipfile, json or NumPy
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise DataError(
            f"{source} is damaged, or is not a saved cplm_py model ({cause})."
        ) from None
