"""Saved models: a zip of ``model.json`` and NumPy arrays. See docs/saved-models.md."""

from __future__ import annotations

import json
import os
import zipfile

import numpy as np

import cplm_py
from cplm_py._arguments import flag
from cplm_py._errors import ArgumentError
from cplm_py.io.files import as_path, replacing
from cplm_py.results.codec import Writer

FORMAT = "cplm_py model"
VERSION = 2


def save(result: object, path: str | os.PathLike[str], include_data: bool) -> None:
    """Write any record, such as a result."""
    target = as_path(path)
    training = getattr(getattr(result, "_model", None), "training", None)
    if flag("include_data", include_data) and getattr(training, "stream", None) is not None:
        raise ArgumentError("A fit in chunks holds no rows, so include_data cannot be True.")
    writer = Writer(frozenset() if include_data else frozenset(["training", "_training"]))
    root = writer.encode(result)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": cplm_py.__version__,
        "result": root,
        "arrays": len(writer.arrays),
        "records": writer.records,
    }
    with replacing(target) as file, zipfile.ZipFile(file, "w") as archive:

        def member(name: str) -> zipfile.ZipInfo:
            entry = zipfile.ZipInfo(
                name
            )  # with no date, so that the same model gives the same bytes
            entry.compress_type = zipfile.ZIP_DEFLATED
            return entry

        archive.writestr(member("model.json"), json.dumps(document, allow_nan=False))
        for i, array in enumerate(writer.arrays):
            with archive.open(
                member(f"{i}.npy"), "w", force_zip64=array.nbytes > 1 << 30
            ) as stream:
                np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)
