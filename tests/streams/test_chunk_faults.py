"""What goes wrong with data in chunks, and what the user is told."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import policies

import cplm_py as cp
from cplm_py.streams import representatives as witnesses


@pytest.fixture(scope="module")
def data():
    return policies(400)


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("ns(x, df = 4)", r"Give the 3 inner knot.*ns\(x, knots = c\(k1, k2, k3\)\)"),
        ("bs(x, 4)", "Give the 1 inner knot"),
        ("cut(x, quantile(x))", "knots or breaks"),
        ("I(x - median(x))", "as numbers"),
        ("centred(x)", "depends on the other rows"),
        ("capped(x)", "depends on the other rows"),
    ],
)
def test_a_transform_that_a_stream_cannot_teach(data, term, advice):
    context = {
        "centred": lambda x: x - x.mean(),
        "capped": lambda x: np.minimum(x, np.quantile(x, 0.99)),
    }
    with pytest.raises(cp.FormulaError, match=f"cannot be learnt exactly.*{advice}"):
        cp.cpglm(f"y ~ {term}", data, chunksize=100, context=context)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ xx", {}, "no column 'xx'. Did you mean 'x'"),
        ("y ~ scale(a)", {}, "needs numbers"),
        ("y ~ poly(w, 3)", {}, "degree must be less"),
        ("y ~ scale(x * 0)", {}, "constant"),
        ("y ~ lg(x)", {}, "no function 'lg'"),
        ("y ~ outside", {"context": {"outside": np.ones(100)}}, "outside is not a column"),
        ("y ~ x", {"weights": np.ones(400)}, "must be an expression"),
        ("y ~ x", {"subset": "x > 99"}, "No rows are left of the 400: subset"),
        ("y ~ a", {"subset": "a == 'u'"}, "only the level 'u'"),
        ("I(0 * y) ~ x", {}, "zero in all 400 rows"),
        ("y ~ x", {"chunksize": -1}, "chunksize must be a whole number"),
        ("y ~ x", {"chunksize": True}, "chunksize must be a whole number"),
    ],
)
def test_bad_input(data, formula, options, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.cpglm(formula, data, **{"chunksize": 100, **options})


def test_a_response_that_is_constant_only_within_chunks(data):
    table = data.assign(y=np.repeat([0.0, 1.3, 2.9, 0.4], 100))
    assert cp.glm("y ~ x", table, chunksize=100).nobs == 400


def test_a_bad_row_is_named_with_its_file(data, tmp_path):
    data[:150].to_parquet(tmp_path / "a.parquet")
    data.assign(y=data.y.mask(data.index == 360, -1))[150:].to_parquet(tmp_path / "b.parquet")
    with pytest.raises(cp.DataError, match=r"b\.parquet.* negative in 1 row \(211\)"):
        cp.cpglm("y ~ x", tmp_path, chunksize=100)


@pytest.mark.parametrize("chunksize", [None, 100])
def test_a_csv_column_that_changes_type(data, tmp_path, chunksize):
    data.assign(x=data.x.astype(object).mask(data.index == 310, "oops")).to_csv(tmp_path / "d.csv")
    with pytest.raises(cp.DataError, match=r"x changes type.*'oops' in .*d\.csv, row 311"):
        cp.cpglm("y ~ x", tmp_path / "d.csv", chunksize=chunksize)
    assert cp.cpglm("y ~ z", tmp_path / "d.csv", chunksize=chunksize).nobs == 400


@pytest.mark.parametrize("term", ["x", "log(x + 9)", "scale(x)"])
def test_a_parquet_column_that_changes_type(data, tmp_path, term):
    data[:200].to_parquet(tmp_path / "a.parquet")
    data[200:].astype({"x": str}).to_parquet(tmp_path / "b.parquet")
    words = r"x changes type: it holds numbers in .*a\.parquet.* text in .*b\.parquet, row 1 "
    with pytest.raises(cp.DataError, match=words):
        cp.cpglm(f"y ~ {term}", tmp_path)


def test_a_callables_column_that_changes_type_or_goes(data):
    spoilt = data.assign(x=data.x.astype(object).mask(data.index == 310, "oops"))
    with pytest.raises(cp.DataError, match=r"text in chunk 2, row 310 \('oops'\)"):
        cp.cpglm("y ~ x", lambda: [data[:200], spoilt[200:]])
    with pytest.raises(cp.DataError, match="'x' is missing from chunk 2"):
        cp.cpglm("y ~ x", lambda: [data[:200], data[200:].drop(columns="x")])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("d.csv", r"d\.csv, row \d+, has \d cell.*truncated"),
        ("d.csv.gz", r"d\.csv\.gz is truncated or damaged near row \d+"),
        ("d.parquet", r"d\.parquet is truncated"),
    ],
)
def test_a_truncated_file(data, tmp_path, name, words):
    path = tmp_path / name
    data.to_parquet(path) if name.endswith("parquet") else data.to_csv(path, index=False)
    content = path.read_bytes()
    end = content.index(b"\n", 9000) + 9 if name == "d.csv" else len(content) // 2
    path.write_bytes(content[:end])
    with pytest.raises(cp.DataError, match=words):
        cp.cpglm("y ~ x", path, chunksize=100)


def test_a_damaged_row_group(data, tmp_path):
    from pyarrow import parquet

    path = tmp_path / "d.parquet"
    data.to_parquet(path, row_group_size=100)
    start = parquet.read_metadata(path).row_group(2).column(0).dictionary_page_offset
    content = path.read_bytes()
    path.write_bytes(content[:start] + b"\xff" * 50 + content[start + 50 :])
    with pytest.raises(cp.DataError, match=r"d\.parquet is truncated or damaged after row 200"):
        cp.cpglm("y ~ x", path, chunksize=100)


def test_missing_files_and_columns(data, tmp_path):
    for name, words in {"d.csv": "no file", "*.csv": "No file matches", "": "no data"}.items():
        with pytest.raises(cp.DataError, match=words):
            cp.cpglm("y ~ x", tmp_path / name, chunksize=100)
    data.to_csv(tmp_path / "a.csv", index=False)
    data.drop(columns="x").to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(cp.DataError, match=r"b\.csv has no column 'x'"):
        cp.cpglm("y ~ x", tmp_path)


@pytest.mark.parametrize("fault", ["was modified", "is missing", "is new"])
def test_files_that_change_between_passes(data, tmp_path, fault):
    for name in "ab":
        data.to_parquet(tmp_path / f"{name}.parquet")
    fit = cp.cpglm("y ~ x", tmp_path)
    if fault == "is missing":
        (tmp_path / "b.parquet").unlink()
    else:
        data[1:].to_parquet(tmp_path / ("c.parquet" if fault == "is new" else "b.parquet"))
    with pytest.raises(cp.DataError, match=f"changed between passes: .*parquet {fault}"):
        fit.vcov(type="HC0")


@pytest.mark.parametrize("from_call", [2, 3])
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d[1:],
        lambda d: d.assign(x=d.x.mask(d.index == 5, d.x + 1e-9)),
        lambda d: d.assign(x=d.x.to_numpy()[::-1]),
        lambda d: d.assign(a=d.a.replace("u", "new")),
    ],
)
def test_a_callable_that_changes_between_passes(data, change, from_call):
    calls = itertools.count()
    with pytest.raises(cp.DataError, match="changed between passes"):
        cp.cpglm("y ~ x + a", lambda: [data if next(calls) < from_call else change(data)])


def test_rows_may_come_in_another_order_on_each_pass(data):
    seeds = itertools.count()
    fit = cp.cpglm(
        "y ~ x + a", lambda: [data.sample(frac=1, random_state=next(seeds))], chunksize=150
    )
    pd.testing.assert_series_equal(fit.coef(), cp.cpglm("y ~ x + a", data).coef(), rtol=1e-9)


def test_sources_that_cannot_be_read_twice(data):
    once = iter([data[:200], data[200:]])
    with pytest.raises(cp.CplmError, match="give a function that yields"):
        cp.cpglm("y ~ x", once, chunksize=100)
    with pytest.raises(cp.DataError, match="must start afresh"):
        cp.cpglm("y ~ x", lambda: once)
    with pytest.raises(cp.DataError, match="no rows"):
        cp.cpglm("y ~ x", lambda: [data[:0]])
    with pytest.raises(cp.DataError, match="failed after 1 chunk.*KeyError"):
        cp.cpglm("y ~ x", lambda: ({0: data}[i] for i in range(2)))


def test_a_warning_comes_once(data):
    with pytest.warns(cp.CplmWarning, match="undefined.*3 more chunk") as caught:
        fit = cp.cpglm("y ~ log(x + 1)", data, chunksize=100)
    assert len(caught) == 1
    assert len(pd.concat(fit.fitted())) == fit.nobs


def test_a_level_with_no_claims_is_found_across_chunks(data):
    with pytest.warns(cp.BoundaryWarning, match="No response is positive for a = 'u'"):
        cp.cpglm("y ~ a", data.assign(y=data.y * (data.a != "u")), chunksize=100)


def test_too_many_levels(data, monkeypatch):
    monkeypatch.setattr(witnesses, "MAX_LEVELS", 150)
    with pytest.raises(cp.DataError, match=r"more than 150 levels"):
        cp.cpglm("y ~ factor(x)", data, chunksize=100)


def test_ordered_chunks_that_disagree(data):
    def chunks():
        for order in ("uvw", "wvu"):
            yield data.assign(a=pd.Categorical(data.a, list(order), ordered=True))

    with pytest.raises(cp.DataError, match="do not agree on its levels"):
        cp.cpglm("y ~ a", chunks)
