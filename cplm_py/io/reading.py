"""`read_data`, which is behind every ``data=path``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from cplm_py._arguments import public, whole
from cplm_py._columns import joined_integers, kind_of
from cplm_py._errors import DataError
from cplm_py._levels import label_of, merged_levels
from cplm_py.io.readers.collection import FileCollection, Piece
from cplm_py.io.readers.options import ReadOptions, strings


@public
def read_data(
    path: Any,
    *,
    columns: Sequence[str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    skip: int | None = None,
    nrows: int | None = None,
    names: Sequence[str] | None = None,
    na_values: Any = None,
    text: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    table: str | None = None,
    chunksize: int | None = None,
) -> Any:
    """Read CSV, TSV, Excel, Parquet, Feather, RData, RDS, Stata or SAS files as one table.

    The kind, encoding, separator, header and decimal mark are found from the file. Where the file
    leaves one in doubt, the message names the argument that settles it.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder, or a pattern such as ``"claims/*.csv"``. Text may be compressed.
    columns : list of str, optional
        Read only these.
    sep : str, optional
        The character between cells. ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
    thousands : {",", ".", " ", "'"}, optional
    encoding : str, optional
        Such as ``"cp1252"``.
    skip : int, optional
        The lines above the header, or above the data if `names` is given.
    nrows : int, optional
        Read only so many rows of each text file or worksheet.
    names : list of str, optional
        The columns' names, for a file that has no header.
    na_values : list, optional
        What means missing besides an empty cell, in place of ``NA``, ``#N/A`` and ``<NA>``.
    text : str or list of str, optional
        Columns to keep as text.
    sheet : str or int, optional
        A worksheet's name, or its position from 0.
    table : str, optional
        The name of a data frame or matrix in one of R's files. ``"study$claims"`` and
        ``"study[[2]]"`` reach into a list.
    chunksize : int, optional
        Do not read the rows now, but return a source of frames of at most so many.

    Returns
    -------
    DataFrame
        Or, with `chunksize`, an iterable of them that can be read many times. A fitter or
        `predict` takes it as its data, and reads only the columns that it needs.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import cplm_py as cp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "claims.csv")
    ...     _ = path.write_text("Claims of 2024\\n\\nzone;paid\\n007;1.250,50\\n012;#N/A\\n")
    ...     cp.read_data(path)
      zone    paid
    0  007  1250.5
    1  012     NaN
    """
    return read_files(path, ReadOptions.parse(locals()), columns, chunksize)


def read_files(path: Any, options: ReadOptions, columns: Any, chunksize: int | None) -> Any:
    """`read_data`, with its reading arguments checked."""
    rows = None if chunksize is None else whole("chunksize", chunksize, 1)
    files = FileCollection(path, options, rows, strings("columns", columns))
    if rows is not None:
        return files
    files.survey(files.names).report(files.names)
    return _whole(files)


def read_with_doubts(
    path: Any, labels: tuple[str, ...] = ()
) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table, and for each column that cannot be trusted, the reason. Those are left as text."""
    files = FileCollection(path, ReadOptions(labels=labels), None)
    return _whole(files), files.survey(files.names).doubts


def _whole(files: FileCollection) -> pd.DataFrame:
    pieces = list(files.pieces(files.names, None))
    pieces = [piece for piece in pieces if len(piece.frame)] or pieces[:1]
    if len(pieces) == 1:
        return pieces[0].frame[files.names]
    return pd.DataFrame({name: _joined(name, pieces).array for name in files.names}).set_axis(
        pieces[0].frame.index.append([piece.frame.index for piece in pieces[1:]])
    )


def _joined(name: str, pieces: Sequence[Piece]) -> pd.Series:
    """One column of all the pieces, which must agree on whether it holds numbers."""
    parts = [piece.frame[name] for piece in pieces]
    factor = isinstance(parts[0].dtype, pd.CategoricalDtype)
    if not factor and all(part.dtype == parts[0].dtype for part in parts):
        return pd.concat(parts)
    filled = {x.file: part for x, part in zip(pieces, parts, strict=True) if part.notna().any()}
    kinds = {kind_of(part) in ("integer", "number"): file for file, part in filled.items()}
    if len(kinds) > 1:
        raise DataError(
            f"Column {name} changes type: it holds numbers in {kinds[True]}, but not in "
            f"{kinds[False]}, from row 1."
        )
    if True in kinds and (integers := joined_integers(parts)) is not None:
        return integers
    joined = pd.concat([part.astype(object) if not part.notna().any() else part for part in parts])
    dtypes = [part.dtype for part in filled.values()]
    if not dtypes or not all(isinstance(x, pd.CategoricalDtype) for x in dtypes):
        return joined.infer_objects()
    ordered = any(x.ordered for x in dtypes)
    values = {label_of(level): level for x in dtypes for level in x.categories}
    levels = merged_levels(name, [tuple(map(label_of, x.categories)) for x in dtypes], ordered)
    return pd.Series(pd.Categorical(joined.astype(object), [values[x] for x in levels], ordered))
