"""The files of R and Stata. samples/make_samples.R writes those of R."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cplm_py as cp

SAMPLES = Path(__file__).parent / "samples"
WORKSPACE = SAMPLES / "workspace.RData"


def cells(column):
    return [None if pd.isna(x) else x for x in column]


@pytest.mark.parametrize("name", ["awkward", "awkward_2", "awkward_ascii"])
def test_awkward_columns(name):
    table = cp.read_data(SAMPLES / f"{name}.rds")
    assert table.pop("nested").tolist() == [[1], [1, 2], ["a"], []]
    assert {name: cells(column) for name, column in table.items()} == {
        "a": [1, 2, 3, 4],
        "a.2": [5, 6, 7, 8],
        "a.1": [0, 0, 0, 0],
        "series": [2, 4, 6, 8],
        "whole": ["20000000", "100000", None, "-1"],
        "real": ["2e+07", "0.3", None, "NaN"],
        "words": ["a b\\?", "", None, "Zürich"],
        "sorted": [1, 2, 3, 4],
        "long": [2**53 + 1, 2**53, None, 1],
    }


def test_a_frame_among_functions_models_and_many_other_objects():
    assert cp.read_data(WORKSPACE).y.tolist() == [1, 3, 2, 5, 4, 7]


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("study$claims", [1, 2]),
        ('study[["claims"]]', [1, 2]),
        ("study[[2]]", [3, 4]),
        ("study$deep$cars", [5, 6]),
        ("cars", [5, 6]),
        ("fit$data", [1, 3, 2, 5, 4, 7]),
        ("counts", [1, 0]),
        ("series", [1, 2, 3]),
    ],
)
def test_table_reaches_any_frame_or_matrix(name, first):
    assert cp.read_data(WORKSPACE, table=name).iloc[:, 0].tolist() == first


def test_what_is_no_table():
    with pytest.raises(cp.ArgumentError, match=r"Did you mean 'study\$claims'"):
        cp.read_data(WORKSPACE, table="study$claim")
    with pytest.raises(cp.DataError, match=r"no data frame or matrix.*as\.data\.frame"):
        cp.read_data(SAMPLES / "array.rds")


def test_a_triangle():
    wanted = pd.DataFrame({"1": [5.0, 6], "2": [8, np.nan]}, ["2001", "2002"])
    pd.testing.assert_frame_equal(cp.read_data(SAMPLES / "triangle.rds"), wanted)


def test_unmarked_accents_in_a_code_page():
    with pytest.warns(cp.CplmWarning, match="cp1252, which gives 'Genève'"):
        assert cp.read_data(SAMPLES / "latin.rds").town[0] == "Genève"
    assert cp.read_data(SAMPLES / "latin.rds", encoding="cp1250").town[0] == "Genčve"


def test_a_file_that_is_cut_short_anywhere_is_refused(tmp_path):
    whole = gzip.decompress((SAMPLES / "awkward.rds").read_bytes())
    for size in range(1, len(whole), 23):
        (tmp_path / "d.rds").write_bytes(whole[:size])
        with pytest.raises(cp.DataError, match="truncated"):
            cp.read_data(tmp_path / "d.rds")


def test_times_keep_their_zones(monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    table = cp.read_data(SAMPLES / "times.rds")
    for name, zone in {"berlin": "Europe/Berlin", "utc": "UTC", "unnamed": "Asia/Tokyo"}.items():
        assert table[name][1] == pd.Timestamp("2024-01-01", tz=zone)
        design = cp.model_matrix(f"~ as.numeric({name} >= '2024-01-01')", SAMPLES / "times.rds")
        assert design.iloc[:, 1].tolist() == [0, 1, 1]
    assert [str(x)[:10] for x in table.far] == ["9999-12-31", "1600-01-01", "NaT"]
    assert str(table.parts[2]) == "9999-12-31 00:00:00"


def test_infinite_dates():
    with pytest.warns(cp.CplmWarning, match="2 infinite date"):
        table = cp.read_data(SAMPLES / "infinite.rds")
    assert [x.year for x in table.end] == [2024, 9999, 1]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_one_stata_label_on_two_codes(tmp_path, version):
    table = pd.DataFrame({"k": [9, 1, 8, 2, np.nan], "n": [1, 2, 3, 4, 5]})
    labels = {"k": {1: "yes", 2: "no", 8: "unknown", 9: "unknown"}}
    table.to_stata(tmp_path / "d.dta", write_index=False, value_labels=labels, version=version)
    found = cp.read_data(tmp_path / "d.dta")
    assert cells(found.k) == ["unknown", "yes", "unknown", "no", None]
    assert list(found.k.cat.categories) == ["yes", "no", "unknown"]
    assert found.n.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_far_date_in_stata(tmp_path):
    path = tmp_path / "d.dta"
    pd.DataFrame({"stop": [23376, 2936549]}).to_stata(path, write_index=False)
    path.write_bytes(path.read_bytes().replace(b"%12.0g", b"%td\0\0\0"))
    names = cp.model_matrix("~ 0 + factor(stop)", path).columns
    assert list(names) == ["factor(stop)2024-01-01", "factor(stop)9999-12-31"]
