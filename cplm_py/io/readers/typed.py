"""Files that record their columns' types: Parquet, Feather, and those of SAS."""

from __future__ import annotations

import base64
import functools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cplm_py._columns import LONG, from_arrow
from cplm_py._errors import DataError
from cplm_py.io.readers.header import distinct_names
from cplm_py.io.readers.options import ReadOptions

_PANDAS_INDEX = "__index_level_"


@functools.cache
def _register_pandas_types() -> None:
    """Until pandas has once given Arrow a period, Arrow reads periods as plain integers."""
    pa.array(pd.period_range("2000", periods=1, freq="M"))


def _stored_names(schema: Any) -> dict[str, int]:
    """The places of an Arrow schema's columns, by name. pandas' unnamed index is not one."""
    names = distinct_names(schema.names)
    return {name: j for j, name in enumerate(names) if _PANDAS_INDEX not in name}


def _declared_factors(metadata: Any) -> dict[str, bool]:
    """The columns that were categories when they were written, and whether each was ordered."""
    notes = metadata.metadata or {}
    if b"ARROW:schema" in notes:
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(notes[b"ARROW:schema"])))
        return {x.name: x.type.ordered for x in schema if pa.types.is_dictionary(x.type)}
    columns = json.loads(notes.get(b"pandas", b"{}")).get("columns", ())
    factors = (x for x in columns if x["pandas_type"] == "categorical")
    return {x["name"]: bool(x["metadata"]["ordered"]) for x in factors}


def _long_with_gaps(metadata: Any) -> set[str]:
    """The columns of integers that floats would spoil, so that every batch can be typed alike."""
    long = set()
    gapped = set()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            if column.physical_type != "INT64" or (found := column.statistics) is None:
                continue
            if found.null_count:
                gapped.add(column.path_in_schema)
            if found.has_min_max and max(abs(found.min_raw), abs(found.max_raw)) >= LONG:
                long.add(column.path_in_schema)
    return long & gapped


class ParquetFile:
    """A Parquet file, of which only the wanted columns are read, a batch at a time."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        from pyarrow import parquet

        self.path = path
        self.file = str(path)
        options.allow(self.file, "a Parquet file", ())
        _register_pandas_types()
        with parquet.ParquetFile(path) as file:
            schema = file.schema_arrow
            declared = _declared_factors(file.metadata)
            self._exact = _long_with_gaps(file.metadata)
        self.names = list(_stored_names(schema))
        #: The name in the file of each column, which several may share.
        self._stored = dict(zip(distinct_names(schema.names), schema.names, strict=True))
        # Arrow gives back categories of text as such, but those of any other type as values.
        self._lost_factors = {
            x.name: declared[x.name]
            for x in schema
            if x.name in declared
            and not pa.types.is_dictionary(x.type)
            and schema.names.count(x.name) == 1
        }
        self._dtypes: dict[str, pd.CategoricalDtype] = {}

    def _factor_dtype(self, file: Any, name: str) -> pd.CategoricalDtype:
        if name not in self._dtypes:
            batches = file.iter_batches(columns=[name])
            found = [x.column(0).unique().drop_null() for x in batches]
            values = from_arrow(pa.chunked_array(found, file.schema_arrow.field(name).type))
            levels = pd.Index(values.unique()).sort_values()
            self._dtypes[name] = pd.CategoricalDtype(levels, self._lost_factors[name])
        return self._dtypes[name]

    def _column(self, column: Any, field: Any, seen: dict[str, Any]) -> pd.Series:
        """`seen` keeps each factor's last dictionary and type, which are slow to convert."""
        coded = isinstance(column, pa.DictionaryArray) and not column.null_count
        dictionary, dtype = seen.get(field.name, (None, None))
        if coded and dictionary is not None and dictionary.equals(column.dictionary):
            return pd.Series(pd.Categorical.from_codes(column.indices.to_numpy(), dtype=dtype))
        series = from_arrow(column, field, field.name in self._exact)
        if coded and isinstance(series.dtype, pd.CategoricalDtype):
            seen[field.name] = column.dictionary, series.dtype
        return series

    def _frame(
        self, batch: Any, dtypes: Mapping[str, pd.CategoricalDtype], seen: dict[str, Any]
    ) -> pd.DataFrame:
        columns = {}
        for field, column in zip(batch.schema, batch.columns, strict=True):
            name = next(x for x, y in self._stored.items() if y == field.name and x not in columns)
            columns[name] = self._column(column, field, seen)
        for name, dtype in dtypes.items():
            codes = dtype.categories.get_indexer(columns[name])
            columns[name] = pd.Categorical.from_codes(codes, dtype=dtype)
        return pd.DataFrame(columns, copy=False)

    def frames(self, columns: Sequence[str], rows: int | None) -> Iterator[pd.DataFrame]:
        """These columns, in frames of at most so many rows."""
        from pyarrow import parquet

        row = 0
        stored = list(dict.fromkeys(self._stored[name] for name in columns))
        try:
            with parquet.ParquetFile(
                self.path, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True
            ) as file:
                factors = self._lost_factors.keys() & columns
                dtypes = {name: self._factor_dtype(file, name) for name in factors}
                if rows is None or not file.metadata.num_rows:
                    yield self._frame(file.read(stored), dtypes, {}).copy()
                    return
                seen: dict[str, Any] = {}
                # One row group at a time, or a batch could straddle two dictionaries of levels.
                for group in range(file.num_row_groups):
                    for batch in file.iter_batches(rows, [group], stored):
                        yield self._frame(batch, dtypes, seen)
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

    _register_pandas_types()
    table = feather.read_table(path)
    places = _stored_names(table.schema)
    return pd.DataFrame({x: from_arrow(table.column(j), table.field(j)) for x, j in places.items()})


def read_sas(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A SAS data set."""
    frame = pd.read_sas(path, format="sas7bdat", encoding=options.encoding or "infer")
    if not frame.columns.is_unique or not all(str(name).strip("\0 ") for name in frame.columns):
        raise DataError(
            f"The columns of {path} cannot be made out, as happens when SAS itself did not write "
            "the file. Export it as a transport file (.xpt) or as CSV."
        )
    return blanks_as_missing(frame)


def read_sas_transport(path: Path, options: ReadOptions) -> pd.DataFrame:
    """A SAS transport file."""
    try:
        frame = pd.read_sas(path, format="xport", encoding=options.encoding or "utf-8")
    except UnicodeError:
        raise DataError(f"The text in {path} needs another encoding= in read_data.") from None
    # pandas reads the format's zero as its least positive number, which would be a claim.
    for name in frame.select_dtypes(float):
        frame[name] = frame[name].mask(frame[name].abs() == 16.0**-65, 0.0)
    return blanks_as_missing(frame)


def blanks_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """Stata and SAS write missing text as an empty string."""
    for name, values in frame.items():
        if values.dtype.kind == "O" and not isinstance(values.dtype, pd.CategoricalDtype):
            frame[name] = values.mask(values == "")
    return frame
