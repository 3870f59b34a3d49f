"""Every kind of column through every route: each must give the same model."""

import datetime
import decimal
import pickle
import zoneinfo
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import cplm_py as cp

SAMPLES = Path(__file__).parent / "samples"
BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")
DAYS = [(2023, 12, 31), (2024, 1, 1), (2024, 7, 1)]
DAY_NAMES = ["2023-12-31", "2024-01-01", "2024-07-01"]
LONG = [2**53, 2**53 + 1, 2**53 + 2]
#: The rows' places among a kind's three values. One chunk of four has a gap, and one only gaps.
CODES = [2, 0, 1, 1, 0, None, 2, 1, None, None, None, None, 0, 0, 0, 0]
Y = np.arange(len(CODES)) % 5 + 1.0


def numbers(type, values, labels=None):
    return type, values, [float(x) for x in values], labels or [f"{x:g}" for x in values]


def categories(type, values, labels):
    return type, values, None, labels


def decimals(*words):
    return [decimal.Decimal(x) for x in words]


#: Arrow's type, three values, what they are in a design unless they are levels, and their labels.
KINDS = {
    "float": numbers(pa.float64(), [0.5, 2, 7]),
    "float32": numbers(pa.float32(), [0.5, 2, 7]),
    "int8": numbers(pa.int8(), [-1, 2, 10]),
    "uint32": numbers(pa.uint32(), [1, 2, 10]),
    "long": numbers(pa.int64(), LONG, list(map(str, LONG))),
    "uint64": numbers(pa.uint64(), [1, 2**63, 2**63 + 1], ["1", str(2**63), str(2**63 + 1)]),
    "decimal": numbers(pa.decimal128(9, 2), decimals("2.50", "10", "250"), ["2.5", "10", "250"]),
    "long decimal": numbers(
        pa.decimal128(38, 0), decimals(1, 10**25, 10**25 + 1), ["1", str(10**25), str(10**25 + 1)]
    ),
    "logical": categories(pa.bool_(), [False, True, True], ["FALSE", "TRUE", "TRUE"]),
    "text": categories(pa.string(), ["a", "B", "é"], ["a", "B", "é"]),
    "bytes": categories(pa.binary(), [b"a", b"b", b"c"], ["a", "b", "c"]),
    "factor": categories(pa.dictionary(pa.int8(), pa.string()), *[["lo", "mid", "hi"]] * 2),
    "integer factor": categories(
        pa.dictionary(pa.int8(), pa.int64()), [1, 2, 10], "1 2 10".split()
    ),
    "date": (pa.date32(), [datetime.date(*x) for x in DAYS], [19722, 19723, 19905], DAY_NAMES),
    "far date": (
        pa.date32(),
        [datetime.date(1600, 1, 1), datetime.date(2024, 1, 1), datetime.date.max],
        [-135140, 19723, 2932896],
        ["1600-01-01", "2024-01-01", "9999-12-31"],
    ),
    "time": (
        pa.timestamp("us"),
        [datetime.datetime(*x, 6) for x in DAYS],
        [19722.25, 19723.25, 19905.25],
        [f"{x} 06:00:00" for x in DAY_NAMES],
    ),
    "zoned time": (
        pa.timestamp("us", "Europe/Berlin"),
        [datetime.datetime(*x, tzinfo=BERLIN) for x in DAYS],
        [19722 - 1 / 24, 19723 - 1 / 24, 19905 - 2 / 24],
        DAY_NAMES,
    ),
    "duration": (
        pa.duration("us"),
        [datetime.timedelta(x) for x in (0.5, 2, 10)],
        [0.5, 2, 10],
        ["0.5", "2", "10"],
    ),
    "time of day": categories(
        pa.time64("us"),
        [datetime.time(x) for x in (1, 2, 10)],
        ["01:00:00", "02:00:00", "10:00:00"],
    ),
}


def arrow_table(kind):
    type, values, _, _ = KINDS[kind]
    if pa.types.is_dictionary(type):
        column = pa.DictionaryArray.from_arrays(pa.array(CODES, pa.int8()), values)
    else:
        column = pa.array([None if i is None else values[i] for i in CODES], type)
    return pa.table({"y": Y, "c": column})


def in_pandas(table):
    return table.to_pandas(integer_object_nulls=True)


def as_objects(table):
    return pd.DataFrame({"y": Y, "c": pd.Series(table["c"].to_pylist(), dtype=object)})


def in_arrow_pandas(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def written(table, path, write=parquet.write_table):
    write(table, path)
    return path


def in_files(table, folder):
    folder.mkdir()
    for i in range(4):
        parquet.write_table(table.slice(4 * i, 4), folder / f"{i}.parquet")
    return folder


def in_polars(table):
    frame = pl.from_arrow(table)
    if pa.types.is_dictionary(table["c"].type):
        levels = pl.Enum(list(map(str, table["c"].chunk(0).dictionary.to_pylist())))
        return frame.with_columns(pl.col("c").cast(pl.String).cast(levels))
    return frame


def by_polars(table, path):
    in_polars(table).write_parquet(path)
    return path


ROUTES = {
    "arrow": lambda table, path: table,
    "pandas": lambda table, path: in_pandas(table),
    "objects": lambda table, path: as_objects(table),
    "lists": lambda table, path: table.to_pydict(),
    "records": lambda table, path: table.to_pylist(),
    "arrow-backed pandas": lambda table, path: in_arrow_pandas(table),
    "polars": lambda table, path: in_polars(table),
    "parquet": written,
    "parquet by polars": by_polars,
    "feather": lambda table, path: written(table, path, feather.write_feather),
    "files read whole": lambda table, path: cp.read_data(in_files(table, path)),
    "files in chunks": in_files,
    "parquet in chunks": lambda table, path: cp.read_data(written(table, path), chunksize=4),
    "batches": lambda table, path: lambda: table.to_batches(4),
    "dask": lambda table, path: dd.from_pandas(in_pandas(table), npartitions=4),
    "dask, arrow-backed": lambda table, path: dd.from_pandas(in_arrow_pandas(table), npartitions=2),
}
#: Plain Python values cannot say that they are categories.
CANNOT = {(x, y) for x in ("factor", "integer factor") for y in ("objects", "lists", "records")}


def check(kind, fit_of):
    _, _, in_design, labels = KINDS[kind]
    rows = [i for i, code in enumerate(CODES) if code is not None]
    codes = np.array(CODES)[rows].astype(int)
    means = pd.Series(Y[rows]).groupby(np.array(labels)[codes]).mean()[list(dict.fromkeys(labels))]
    term = "c" if in_design is None else "factor(c)"
    coef = fit_of(f"y ~ 0 + {term}").coef()
    assert list(coef.index) == [term + label for label in means.index]
    np.testing.assert_allclose(coef, means)
    if in_design is not None:
        x = np.array(in_design, dtype=float)[codes]
        coef = fit_of("y ~ 0 + c").coef()
        assert coef.to_dict() == {"c": pytest.approx(x @ Y[rows] / (x @ x), rel=1e-9, abs=0)}


def pairs(routes):
    return [(x, y) for x in KINDS for y in routes if (x, y) not in CANNOT]


@pytest.mark.parametrize(("kind", "route"), pairs(ROUTES))
def test_a_kind_through_a_route(kind, route, tmp_path):
    data = ROUTES[route](arrow_table(kind), tmp_path / "data")
    check(kind, lambda formula: cp.glm(formula, data))


@pytest.mark.parametrize(
    ("kind", "route"), pairs(["arrow", "pandas", "arrow-backed pandas", "polars", "lists"])
)
def test_a_kind_in_a_saved_model(kind, route, tmp_path):
    cp.glm("y ~ 1", ROUTES[route](arrow_table(kind), None)).save(tmp_path / "m", include_data=True)
    check(kind, cp.load(tmp_path / "m").update)


@pytest.mark.parametrize("kind", ["decimal", "date", "zoned time", "integer factor"])
def test_a_kind_in_parquet_through_dask(kind, tmp_path):
    in_pandas(arrow_table(kind)).to_parquet(tmp_path / "d.parquet")
    check(kind, lambda formula: cp.glm(formula, dd.read_parquet(tmp_path / "d.parquet")))


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_predicts_alike_from_any_route(kind, tmp_path):
    table = arrow_table(kind)
    fit = pickle.loads(pickle.dumps(cp.glm("y ~ factor(c)", in_pandas(table))))
    wanted = fit.predict(table)
    assert wanted.isna().tolist() == [code is None for code in CODES]
    for route in ("objects", "polars", "parquet"):
        np.testing.assert_array_equal(fit.predict(ROUTES[route](table, tmp_path / "d")), wanted)
    np.testing.assert_array_equal(pd.concat(fit.predict(table, chunksize=4)), wanted)


def test_what_the_user_made_text_in_dask_stays_text():
    frame = dd.from_pandas(in_pandas(arrow_table("decimal")).dropna(), npartitions=2)
    for data in frame.astype({"c": "string"}), frame.assign(c=frame.c.astype("string")):
        assert list(cp.glm("y ~ c", data).coef().index) == ["(Intercept)", "c2.50", "c250.00"]


def test_a_categorical_of_polars_is_text_in_a_file_too(tmp_path):
    frame = pl.DataFrame({"c": pl.Series(["b", "a"], dtype=pl.Categorical)})
    frame.write_parquet(tmp_path / "d.parquet")
    for data in frame, frame.to_arrow(), tmp_path / "d.parquet":
        assert list(cp.model_matrix("~ 0 + c", data)) == ["ca", "cb"]


def test_ordered_integers_and_periods_in_parquet(tmp_path):
    months = pd.period_range("2024-01", periods=3, freq="M")
    table = pd.DataFrame({"k": pd.Categorical([10, 1, 2], ordered=True), "month": months})
    table.to_parquet(tmp_path / "d.parquet", row_group_size=1)
    pd.testing.assert_frame_equal(cp.read_data(tmp_path / "d.parquet"), table)
    chunks = cp.read_data(tmp_path / "d.parquet", chunksize=1)
    pd.testing.assert_frame_equal(pd.concat(chunks), table)


def test_long_integers_in_chunks_can_be_joined(tmp_path):
    table = arrow_table("long")
    joined = pd.concat(cp.read_data(written(table, tmp_path / "d"), chunksize=4))
    assert joined.c.dropna().tolist() == table["c"].drop_null().to_pylist()


@pytest.mark.parametrize("kind", ["int8", "float", "logical", "text", "date", "far date", "time"])
@pytest.mark.parametrize("chunksize", [None, 4])
def test_a_kind_in_the_names_of_folders(kind, chunksize, tmp_path):
    parquet.write_to_dataset(arrow_table(kind), tmp_path, ["c"])
    data = cp.read_data(tmp_path, chunksize=chunksize)
    check(kind, lambda formula: cp.glm(formula, data))


def test_a_key_can_be_kept_as_text(tmp_path):
    parquet.write_to_dataset(arrow_table("logical").drop_null(), tmp_path, ["c"])
    assert set(cp.read_data(tmp_path, text="c").c) == {"false", "true"}


def test_dates_in_the_context_and_the_index_of_a_saved_model(tmp_path):
    index = pd.date_range("2024-01-01", periods=len(Y), tz="Europe/Berlin")
    table = in_pandas(arrow_table("zoned time")).set_axis(index)
    context = {"cutoff": datetime.date(2024, 1, 1), "rate": decimal.Decimal("0.5")}
    fit = cp.glm("I(y * rate) ~ I(c >= cutoff)", table, context=context)
    fit.save(tmp_path / "m", include_data=True)
    loaded = cp.load(tmp_path / "m")
    assert list(loaded.fitted().items()) == list(fit.fitted().items())
    assert loaded.update().coef().to_dict() == fit.coef().to_dict()


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("compared_in_utc", [3.5, 3.5, 8]),
        ("days_in_utc", [2, 5, 8]),
        ("decimals_as_levels", [2, 5, 8]),
    ],
)
def test_a_model_of_the_first_release_gives_the_answers_that_it_gave(name, wanted):
    new = pd.DataFrame({"t": pd.date_range("2023-12-31", periods=3, tz="Europe/Berlin")})
    new["backed"] = pd.array(decimals("2.5", "10", "250"), pd.ArrowDtype(pa.decimal128(9, 2)))
    fit = cp.load(SAMPLES / f"{name}.cplm")
    np.testing.assert_allclose(fit.predict(new), wanted)
    np.testing.assert_allclose(pd.concat(fit.predict(new, chunksize=2)), wanted)


def test_truth_values_for_a_model_that_knows_them_as_text():
    fit = cp.glm("y ~ c", {"y": [1, 3, 4, 6], "c": ["false", "false", "true", "true"]})
    np.testing.assert_allclose(fit.predict({"c": [True, False]}), [5, 2])


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
def test_a_repeated_name_loses_no_column(write, tmp_path):
    table = pa.table([[1], ["u"], [2.5]], names=["a", "b", "a"])
    path = written(table, tmp_path / "d", write)
    assert cp.read_data(path).to_dict("list") == {"a": [1], "b": ["u"], "a.1": [2.5]}
    (chunk,) = cp.read_data(path, columns="a.1", chunksize=5)
    assert chunk.to_dict("list") == {"a.1": [2.5]}


def test_the_rows_of_the_first_release_get_their_kinds_back():
    fit = cp.load(SAMPLES / "rows_as_text.cplm")
    pd.testing.assert_series_equal(fit.update().coef(), fit.coef())
    assert "factor(day)2020-01-04" in fit.update("y ~ factor(day)").coef()
