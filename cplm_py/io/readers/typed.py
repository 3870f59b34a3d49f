"""Files that record their columns' types: Parquet, Feather, and those of R, Stata and SAS."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cplm_py._errors import DataError
from cplm_py.io.readers.options import ReadOptions

_PANDAS_INDEX = "__index_level_"


class ParquetFile:
    """A Parquet file, of which only the wanted columns are read, a batch at a time."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        from pyarrow import parquet

        self.path = path
        self.file = str(path)
        options.allow(self.file, "a Parquet file", ())
        self.names = [x for x in parquet.read_schema(path).names if _PANDAS_INDEX not in x]

    def frames(self, columns: Sequence[str], rows: int | None) -> Iterator[pd.DataFrame]:
        """These columns, in frames of at most so many rows."""
        import pyarrow as pa
        from pyarrow import parquet

        row = 0
        try:
            with parquet.ParquetFile(
                self.path, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True
            ) as file:
                if rows is None or not file.metadata.num_rows:
                    yield file.read(list(columns)).to_pandas(ignore_metadata=True)
                    return
                # One row group at a time, or a batch could straddle two dictionaries of levels.
                for group in range(file.num_row_groups):
                    for batch in file.iter_batches(rows, [group], list(columns)):
                        yield batch.to_pandas(ignore_metadata=True, split_blocks=True)
                        row += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise DataError(
                f"{self.file} is truncated or damaged after row {row}: {str(error).strip()}"
            ) from None


class LoadedFile:
    """A file of a kind that can only be read whole."""

    def __init__(self, path: Path, frame: pd.DataFrame) -> None:
        self.file = str(path)
        self.frame = frame
        self.names = list(frame.columns)

    def frames(self, columns: Sequence[str], rows: int | None) -> Iterator[pd.DataFrame]:
        """These columns, in one frame."""
        yield self.frame[list(columns)]


def read_feather(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A Feather or Arrow IPC file."""
    from pyarrow import feather

    frame = feather.read_table(path).to_pandas(ignore_metadata=True)
    return frame[[name for name in frame.columns if _PANDAS_INDEX not in name]]


def read_stata(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A Stata file. Value labels become the levels of unordered factors, in their codes' order."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that an old file's text is Latin-1
        frame = pd.read_stata(path, order_categoricals=False).rename(columns=_as_utf8)
    for name, values in frame.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            frame[name] = values.cat.rename_categories(_as_utf8)
        elif values.dtype.kind == "O":
            frame[name] = values.map({x: _as_utf8(x) for x in values.unique()})
    return _blanks_as_missing(frame)


def _as_utf8(text: Any) -> Any:
    """Formats before Stata 14 are read as Latin-1, but R's write.dta puts UTF-8 in them."""
    try:
        return text.encode("latin-1").decode() if isinstance(text, str) else text
    except UnicodeError:
        return text


def read_sas(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A SAS data set."""
    frame = pd.read_sas(path, format="sas7bdat", encoding=options.encoding or "infer")
    if not frame.columns.is_unique or not all(str(name).strip("\0 ") for name in frame.columns):
        raise DataError(
            f"The columns of {path} cannot be made out, as happens when SAS itself did not write "
            "the file. Export it as a transport file (.xpt) or as CSV."
        )
    return _blanks_as_missing(frame)


def read_sas_transport(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A SAS transport file."""
    try:
        frame = pd.read_sas(path, format="xport", encoding=options.encoding or "utf-8")
    except UnicodeError:
        raise DataError(f"The text in {path} needs another encoding= in read_data.") from None
    # pandas reads the format's zero as its least positive number, which would be a claim.
    for name in frame.select_dtypes(float):
        frame[name] = frame[name].mask(frame[name].abs() == 16.0**-65, 0.0)
    return _blanks_as_missing(frame)


def _blanks_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """Stata and SAS write missing text as an empty string."""
    for name, values in frame.items():
        if values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
            frame[name] = values.mask(values == "")
    return frame
