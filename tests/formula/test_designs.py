import decimal

import formulaic.transforms.contrasts
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from support import R_VALUES, policies

import cplm_py as cp
from cplm_py.formula import design

DATA = policies()


@pytest.fixture(scope="module")
def health():
    return cp.load_data("RandHIE").iloc[:3000]


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize("want", R_VALUES["designs"], ids=lambda want: want["formula"])
def test_columns_are_those_of_r(want, coded, health, monkeypatch):
    monkeypatch.setattr(design, "_SMALL", 0 if coded else 10**9)
    x = cp.model_matrix(want["formula"], health)
    assert (list(x), len(x)) == (want["names"], want["rows"])
    np.testing.assert_allclose(x.T @ np.sin(np.arange(1, len(x) + 1)), want["sums"], 1e-8, 1e-8)


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 3) + scale(z)",
        "ns(x, 3) + bs(z, df = 4)",
        "cut(z, 3) + I(x - mean(x)) + cut(x, quantile(x), include.lowest = TRUE)",
        "relevel(a, 'w') + as.numeric(factor(w)) + interaction(b, x > 0)",
        "C(a, sum) + factor(w, labels = c('p', 'q', 'r')) + poly(x, z, degree = 2)",
        "I(ordered(w) > '1') + center(x) + standardize(z)",
    ],
)
def test_transforms_remember_their_training(terms):
    fit = cp.cpglm(f"y ~ {terms}", DATA)
    for rows in ([7], [30, 2, 11]):
        np.testing.assert_allclose(fit.predict(DATA.iloc[rows]), fit.fitted().iloc[rows], 1e-12)


def test_spellings_from_statsmodels():
    table = DATA.rename(columns={"z": "a b"})
    x = cp.model_matrix(
        "~ C(a, Treatment('v')) + np.log(Q('a b')) + I(x**2) + C(w, Treatment(reference=3))", table
    )
    want = cp.model_matrix("~ relevel(a, 'v') + log(`a b`) + I(x^2) + C(factor(w), SAS)", table)
    np.testing.assert_array_equal(x, want)
    assert x.columns[1] == 'C(a, Treatment("v"))u'


@pytest.mark.parametrize(
    "coding",
    [
        "contr.sum",
        np.array([[1, 0], [0, 1], [-1, -1]]),
        pd.DataFrame([[-1, -1], [1, 0], [0, 1]], index=list("wuv")),
        patsy.Sum,
        formulaic.transforms.contrasts.SumContrasts(),
    ],
    ids=lambda coding: type(coding).__name__,
)
def test_contrasts_of_every_kind(coding):
    x = cp.model_matrix("~ a", {"a": list("uvw")}, contrasts={"a": coding})
    np.testing.assert_array_equal(x, [[1, 1, 0], [1, 0, 1], [1, -1, -1]])


def test_level_order():
    text = ["beta", "Alpha", "é", "alpha", "_x", "10", "9", "f"]
    names = list(cp.model_matrix("~ 0 + s", {"s": text}))
    assert names == [f"s{x}" for x in ["_x", "10", "9", "alpha", "Alpha", "beta", "é", "f"]]
    kept = pd.Categorical(list("cab"), categories=list("zcba"))
    assert list(cp.model_matrix("~ s", {"s": kept})) == ["(Intercept)", "sb", "sa"]
    assert list(cp.model_matrix("~ s", {"s": kept.as_ordered()})) == ["(Intercept)", "s.L", "s.Q"]


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        lambda d: pl.from_pandas(d).with_columns(
            pl.col("a").cast(pl.Categorical), pl.col("b").cast(pl.Enum(["hi", "lo"]))
        ),
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d.astype({"a": "category"})).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        lambda d: d.to_dict("list"),
        lambda d: d.to_dict(),
        lambda d: d.to_dict("records"),
        pa.RecordBatch.from_pandas,
        lambda d: d.convert_dtypes(),
        lambda d: d.astype(object),
        lambda d: d.assign(z=[decimal.Decimal(z) for z in d.z]),
        lambda d: d.set_axis([0] * len(d)),
    ],
)
def test_every_kind_of_table_gives_the_same_fit(convert):
    table = DATA.assign(
        x=DATA.x.mask(DATA.index == 3), a=DATA.a.mask(DATA.index == 8), t=DATA.z > 2
    )
    formula = "y ~ x + a + b + z + t + factor(w)"
    want, fit = cp.cpglm(formula, table), cp.cpglm(formula, convert(table))
    pd.testing.assert_series_equal(fit.coef(), want.coef())
    assert fit.nobs == len(DATA) - 2
    np.testing.assert_allclose(want.predict(convert(table)), want.predict(table))


def test_new_data_may_have_other_types():
    table = DATA.assign(k=DATA.w * 100_000, o=pd.Categorical(DATA.a, list("wvu"), ordered=True))
    fit = cp.cpglm("y ~ factor(k) + I(o > 'w') + x", table)
    new = table.astype({"k": float, "o": str, "x": str})
    np.testing.assert_allclose(fit.predict(new), fit.fitted())
    with pytest.raises(cp.DataError, match="x was numeric in training.*'n/a'"):
        fit.predict(new.assign(x="n/a"))


def test_the_callers_names_are_found_and_frozen():
    knots, shift = [1.5, 2.5], 3

    def bend(values):
        return np.abs(values)

    fit = cp.cpglm("y ~ ns(z, knots = knots) + bend(x + shift)", DATA)
    knots[0], shift = 1.1, shift + 100
    np.testing.assert_allclose(fit.predict(DATA), fit.fitted())
    assert fit.update(p=fit.p).loglik == pytest.approx(fit.loglik)
    with pytest.raises(cp.FormulaError, match="no column 'shift'"):
        cp.cpglm("y ~ I(x + shift)", DATA, context={})


def test_rows_are_dropped_once_across_everything():
    table = DATA.astype({"w": float}).copy()
    table.loc[1, "x"] = table.loc[2, "z"] = table.loc[3, "w"] = table.loc[4, "a"] = np.nan
    table.loc[5, "w"] = 0
    options = {"weights": "w", "offset": "log(z)", "dispformula": "~ a", "subset": "g != 7"}
    fit = cp.cpglm("y ~ x", table, **options)
    clean = table.dropna().query("w > 0 and g != 7")
    pd.testing.assert_series_equal(fit.fitted(), cp.cpglm("y ~ x", clean, **options).fitted())
    padded = fit.update(na_action="exclude").residuals()
    assert (
        list(padded.index[padded.isna()])
        == list(fit.na_action)
        == [i for i in range(1, 5) if table.g[i] != 7]
    )
    with pytest.raises(cp.DataError, match=r"x is missing in 1 row \(1\)"):
        fit.update(na_action="fail")


def test_values_that_a_function_makes_missing_are_reported():
    with pytest.warns(cp.CplmWarning, match=rf"log\(x\) is undefined in {(DATA.x < 0).sum()} rows"):
        cp.model_matrix("~ log(x)", DATA)


@pytest.mark.parametrize(
    ("table", "formula", "words"),
    [
        (DATA.assign(s=DATA.z.map("{:.3f}".format)), "~ s", "look like numbers"),
        (DATA.assign(s=DATA.z.map("USD {:.2f}".format)), "~ s", "look like numbers"),
        (DATA.assign(s=DATA.z.map("{:.3f}-".format)), "~ s", "look like numbers"),
        (DATA.assign(s="k"), "~ s", "only the level 'k'"),
        (DATA.rename(columns={"z": "x"}), "~ x", "Several columns are named 'x'"),
        (DATA, "~ factor(x):factor(z)", "the limit is 5,000"),
        ({"x": [1, 2], "z": [1]}, "~ x", "different lengths"),
        ([1, 2], "~ x", "not list"),
    ],
    ids=range(8),
)
def test_unusable_tables(table, formula, words):
    with pytest.raises(cp.DataError, match=words):
        cp.model_matrix(formula, table)


@pytest.mark.parametrize(
    ("condition", "want"),
    [
        ("day != '2020-01-02'", [0, 2]),
        ("'2020-01-02' <= day", [1, 2]),
        ("day %in% c('2020-01-01', '2020-01-03')", [0, 2]),
        ("day < as.Date('02/01/2020', '%d/%m/%Y')", [0]),
        ("flag == 'True'", [1]),
        ("k > '9'", [1, 2]),
        ("grepl('^b', s, ignore.case = TRUE) & substr(toupper(s), 2, 2) == 'E'", [1]),
        ("findInterval(k, c(10, 11)) == 1", [1]),
    ],
)
def test_text_is_read_as_what_it_is_compared_with(condition, want):
    table = {
        "day": pd.date_range("2020", periods=3),
        "flag": [False, True, False],
        "k": [9, 10, 11],
        "s": ["ae", "Be", "ba"],
    }
    assert list(np.flatnonzero(cp.model_matrix(f"~ I({condition})", table).iloc[:, 1])) == want
    for bad, words in (("day == 'Monday'", "cannot be compared"), ("9 < k < 11", "do not chain")):
        with pytest.raises(cp.FormulaError, match=words):
            cp.model_matrix(f"~ I({bad})", table)


def test_a_subset_of_labels_is_not_one_of_positions():
    table = DATA.sort_values("x")
    labels = table.index[table.a == "u"]
    assert cp.cpglm("y ~ x", table, subset=labels).fitted().index.equals(labels)
    with pytest.raises(cp.DataError, match="labels or positions"):
        cp.cpglm("y ~ x", table, subset=list(labels))
    assert list(cp.cpglm("y ~ x", DATA, subset=range(5, 50)).fitted().index) == list(range(5, 50))


def test_cut_names_infinities_as_r_does():
    assert cp.model_matrix("~ cut(x, c(-Inf, 0, Inf))", DATA).columns[1].endswith("(0, Inf]")


def test_dates_and_their_text_are_interchangeable():
    dated = DATA.assign(day=pd.Timestamp("2020-06-01") + pd.to_timedelta(DATA.g * 40, "D"))
    written = dated.astype({"day": str})
    formula = "y ~ substr(day, 1, 4) + I(day > '2021-03-01') + I(day < as.Date('2020-10-01'))"
    fits = [cp.cpglm(formula, table) for table in (dated, written)]
    assert fits[0].coef().index[1] == "substr(day, 1, 4)2021"
    for fit in fits:
        for table in (dated, written):
            np.testing.assert_allclose(fit.predict(table), fits[0].fitted())
    for table in (dated, dated.astype({"day": "category"})):
        assert cp.model_matrix("~ factor(day)", table).columns[1] == "factor(day)2020-07-11"
    with pytest.raises(cp.FormulaError, match="Read that with as.Date"):
        cp.model_matrix("~ I(s > '2021-01-01')", {"s": ["31/01/2020", "01/02/2022"]})
