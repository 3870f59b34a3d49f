"""`tariff` and `actual_expected`."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
from catalogue import result
from numpy.testing import assert_allclose

import cplm_py as cp

pytestmark = pytest.mark.filterwarnings("ignore:The fit is singular")


@pytest.fixture(scope="module")
def d():
    rng = np.random.default_rng(0)
    n = 1500
    d = pd.DataFrame({"age": rng.integers(18, 60, n), "area": rng.choice(list("ABC"), n)})
    d = d.assign(band=rng.integers(1, 4, n), e=rng.uniform(0.2, 1, n), value=rng.lognormal(size=n))
    d["zip"] = rng.choice([f"z{i:02}" for i in range(12)], n)
    risk = np.exp(((d.age - 40) / 25) ** 2 + 0.3 * (d.area == "B") + 0.4 * (d.zip < "z05"))
    d["n"] = rng.poisson(0.5 * d.e * risk)
    d["cost"] = rng.gamma(2 * d.n, 200 * d.band)
    return d.assign(size=d.cost / d.n, rate=d.cost / d.e)


def frequency(d, terms="area + ns(age, 3)", fitter=cp.glm):
    return fitter(f"n ~ {terms} + offset(log(e))", d, family="poisson")


def severity(d, terms="factor(band) + log(age)"):
    return cp.glm(f"size ~ {terms}", d, family="Gamma", link="log", weights="n")


@pytest.fixture(scope="module")
def rates(d):
    return cp.tariff(frequency=frequency(d), severity=severity(d))


def looked_up(tariff, d):
    """The price as someone with only the tables would find it."""
    d = d.assign(**{"(area:band)": d.area + ":" + d.band.astype(str)})
    product = np.full(len(d), tariff.base_rate)
    for table in list(tariff.tables.values())[1:]:
        keys = []
        for name in table.index.names:
            column = d[name] if name in d else d.eval(name.replace("I(", "("))
            text = table.index.get_level_values(name).dtype.kind != "f"
            keys.append(
                column.astype(str).replace({"True": "TRUE", "False": "FALSE"}) if text else column
            )
        index = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else keys[0]
        product *= table["relativity"].loc[index].to_numpy()
    return product


MODELS = {
    "splines": lambda d: [frequency(d), severity(d)],
    "polynomial": lambda d: [
        frequency(d, "age + I(age^2) + I(age > 50) + I(band * (area == 'A'))")
    ],
    "interactions": lambda d: [
        frequency(d, "area:factor(band)"),
        severity(d, "area * poly(age, 2)"),
    ],
    "smooths": lambda d: [frequency(d, "area + tp(age, by = area, k = 5)", cp.glmer), severity(d)],
    "groups": lambda d: [frequency(d, "area * band + (1 | zip) + (1 | area:band)", cp.glmer)],
    "slopes": lambda d: [frequency(d, "(1 + band || zip)", cp.glmer), severity(d, "zip")],
    "gamma effects": lambda d: [cp.hglm("n ~ (1 | zip) + offset(log(e))", d, rand_family="gamma")],
    "zero part": lambda d: [cp.zeroinfl("n ~ age + offset(log(e)) | band + I(age > 30)", d)],
    "dispersion": lambda d: [cp.cpglm("cost ~ area + offset(log(e))", d, dispformula="~ value")],
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("base", [None, "exposure"])
def test_the_tables_multiply_to_the_models_prediction(d, name, base):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.BoundaryWarning)
        fits = MODELS[name](d)
    tariff = cp.tariff(*fits, base=base)
    want = np.prod([fit.predict(d, type="response") for fit in fits], axis=0)
    assert_allclose(tariff.predict(d), want)
    assert_allclose(looked_up(tariff, d) * d.e, want)
    assert_allclose(tariff.predict(d.drop(columns="e"), per_unit=True) * d.e, want)
    for table in tariff.tables.values():
        assert table["exposure"].sum() == pytest.approx(d.e.sum())
        assert (table["relativity"][table["base"]] == 1).all()


def test_the_table_agrees_with_each_models_relativities(d, rates):
    assert list(rates.tables) == ["(Intercept)", "area", "age", "band"]
    table = rates.table
    assert_allclose(table["frequency"] * table["severity"], table["relativity"])
    own = cp.relativities(frequency(d))
    assert_allclose(table.loc["age", "frequency"], own.loc["ns(age, 3)", "relativity"])
    assert_allclose(table.loc["band", "exposure"], d.groupby("band").e.sum())
    assert "Base rate" in repr(rates) and "12 of 42 rows" in repr(rates)
    assert len(rates.plot()) == 3
    plt.close("all")


def test_a_number_with_many_values_has_a_grid_and_is_still_priced_exactly(d):
    fit = frequency(d, "log(value)")
    tariff = cp.tariff(fit)
    values = tariff.tables["value"].index
    assert 20 < len(values) < 45 and (values[0], values[-1]) == (d.value.min(), d.value.max())
    assert_allclose(tariff.predict(d), fit.fitted())
    chosen = cp.tariff(fit, at={"value": [1, 4]}, base={"value": 2}).tables["value"]
    assert_allclose(chosen["relativity"], np.array([0.5, 1, 2]) ** fit.coef().iloc[1])


def test_groups_that_only_one_model_knows(d):
    some = d[d.zip != "z00"]
    count = frequency(d, "(1 | zip)", cp.glmer)
    size = cp.cpglmm("size ~ (1 | zip)", some, weights="n", p=1.9)
    tariff = cp.tariff(count, size)
    assert tariff.tables["zip"].loc["z00", "size"] == 1
    assert_allclose(looked_up(tariff, d) * d.e, tariff.predict(d))
    new = {"zip": ["new"], "e": [1.0]}
    with pytest.raises(cp.DataError, match="allow_new_levels=True"):
        tariff.predict(new)
    assert tariff.predict(new, allow_new_levels=True).item() == pytest.approx(tariff.base_rate)


def test_fits_without_rows_in_memory(d, tmp_path):
    fit = frequency(d, "area + poly(age, 2)")
    fit.save(tmp_path / "fit")
    want = cp.tariff(fit).table
    chunked = cp.tariff(fit.update(chunksize=400)).table
    for table in (chunked, cp.tariff(cp.load(tmp_path / "fit")).table):
        pd.testing.assert_series_equal(table["relativity"], want["relativity"])
    assert_allclose(chunked.loc["area", "exposure"], want.loc["area", "exposure"])


def test_freqsev_and_a_posterior():
    cell = {"x": [0.5], "a": ["u"], "z": [1.0]}
    fit = result("freqsev")
    assert_allclose(cp.tariff(fit).predict(cell), fit.predict(cell, "premium"))
    bayes = result("bcplm")
    rows = bayes._model.training.table
    assert_allclose(cp.tariff(bayes).predict(rows), bayes.fitted(), rtol=0.1)


def test_rebasing_moves_only_the_base_rate(d, rates):
    book = d.head(700)
    for more in ({}, {"loss": "cost"}, {"total": book.cost.sum()}):
        moved = rates.rebase(book, **more)
        assert moved.predict(book).sum() == pytest.approx(book.cost.sum())
    assert moved.base_rate == pytest.approx(rates.base_rate * moved.adjustment)
    assert moved.adjustment != rates.adjustment == 1
    assert_allclose(looked_up(moved, d) * d.e, moved.predict(d))
    assert moved.rebase(book).adjustment == pytest.approx(moved.adjustment)
    pure = cp.tariff(cp.cpglm("rate ~ area", d, weights="e", p=1.5)).rebase(book)
    assert pure.predict(book) @ book.e == pytest.approx(book.cost.sum())


def test_a_book_that_has_no_total(d, rates):
    for book, words in [
        (d.assign(age=d.age.mask(d.index == 3)), "price is missing .* 1 row"),
        (d.drop(columns="size"), "loss="),
        (d[d.n == 0], "must be positive"),
    ]:
        with pytest.raises(cp.DataError, match=words):
            rates.rebase(book)
    with pytest.raises(cp.ArgumentError, match="not both"):
        rates.rebase(d, loss="cost", total=1)


def test_a_saved_tariff(d, rates, tmp_path):
    moved = rates.rebase(d, total=1e6)
    moved.save(tmp_path / "tariff")
    loaded = cp.load(tmp_path / "tariff")
    pd.testing.assert_frame_equal(loaded.table, moved.table)
    assert loaded.predict(d).equals(moved.predict(d)) and repr(loaded) == repr(moved)


def test_in_a_workbook_text_stays_text(d, tmp_path):
    levels = ["=1+1", "007", "#N/A", "@x", "-2", "a\x07b", "_x0041_", "é:1"]
    long = "a/very[long] name of a rating factor "
    book = d.assign(**{"=f": np.resize(levels, len(d)), long + "1": d.area, long + "2": d.band})
    fit = frequency(book, f"`=f` + `{long}1` * `{long}2`")
    tariff = cp.tariff({"=HYPERLINK()": fit})
    tariff.to_excel(tmp_path / "t.xlsx")
    sheets = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert len(sheets.sheetnames) == 5 and max(map(len, sheets.sheetnames)) <= 31
    assert {x.data_type for sheet in sheets for row in sheet.rows for x in row} <= set("snb")
    assert sheets["Base rate"]["B2"].value == pytest.approx(tariff.base_rate)
    read = pd.read_excel(
        tmp_path / "t.xlsx", "=f", engine="calamine", dtype=object, na_filter=False
    )
    assert read["=f"].tolist() == list(tariff.tables["=f"].index) and set(read["=f"]) == set(levels)
    assert_allclose(read["relativity"].astype(float), tariff.tables["=f"]["relativity"])
    with pytest.raises(cp.ArgumentError, match="xlsx"):
        tariff.to_excel(tmp_path / "t.xls")
    with pytest.raises(cp.CplmError, match="Cannot write"):
        tariff.to_excel(tmp_path / "none" / "t.xlsx")


def test_models_that_make_no_tariff(d):
    count = frequency(d)
    with pytest.raises(cp.DataError, match="different levels of area: size lacks 'C'"):
        cp.tariff(count=count, size=severity(d[d.area != "C"], "area"))
    with pytest.raises(cp.DataError, match="factor in size, but a number"):
        cp.tariff(count=count, size=severity(d.assign(age=d.area), "age"))
    with pytest.raises(cp.ArgumentError, match=r'inverse link.*link="log"'):
        cp.tariff(count, cp.glm("size ~ area", d, family="Gamma"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)
        others = [cp.hurdle("n ~ area", d), cp.zeroinfl("n ~ band + offset(log(e))", d)]
    for fit in others:
        with pytest.raises(cp.ArgumentError, match=r"not a product.*relativities"):
            cp.tariff(fit)
        assert len(cp.relativities(fit)) > 1
    for arguments, words in [
        ((), "one or more"),
        ((d,), "fitted model"),
        ((count, count), "twice"),
        ((result("copreg"),), "two responses"),
    ]:
        with pytest.raises(cp.ArgumentError, match=words):
            cp.tariff(*arguments)
    with pytest.raises(cp.DataError, match="overflow"):
        cp.tariff(frequency(d.assign(near=d.age + 1e-4 * d.band), "age + near"))
    with pytest.warns(cp.CplmWarning, match="aliased"):
        cp.tariff(frequency(d.assign(copy=d.area), "area + copy"))


@pytest.mark.parametrize("own_rows", [True, False])
def test_actual_against_expected_of_totals_and_of_rates(d, own_rows):
    data = None if own_rows else d
    count = frequency(d)
    pure = cp.cpglm("rate ~ area", d, weights="e", p=1.5)
    for fit, actual, expected in [
        (count, d.n, count.fitted()),
        (pure, d.cost, pure.fitted() * d.e),
    ]:
        table = cp.actual_expected(fit, "zip", data)
        want = pd.concat([d.e, actual, expected], axis=1).groupby(d.zip).sum()
        assert list(table.index) == list(want.index)
        assert_allclose(table[["exposure", "actual", "expected"]], want)
        assert_allclose(table["ratio"], table["observed"] / table["predicted"])
    assert_allclose(cp.actual_expected(count, "area", data)["ratio"], 1)


def test_actual_against_expected_of_a_tariff_by_a_number(d, rates):
    table = cp.actual_expected(rates, "age", d, bins=5)
    assert len(table) == 5 and table.index[0].startswith("18 to ")
    totals = table[["exposure", "actual", "expected"]].sum()
    assert_allclose(totals, [d.e.sum(), d.cost.sum(), rates.predict(d).sum()])
    assert list(cp.actual_expected(rates, "band", d).index) == [1, 2, 3]
    bars = table.plot().figure.axes[1].patches
    assert_allclose([bar.get_height() for bar in bars], table["exposure"])
    plt.close("all")
    with pytest.raises(cp.ArgumentError, match="data="):
        cp.actual_expected(rates, "age")


def test_actual_against_expected_with_gaps(d, rates):
    gaps = d.assign(zip=d.zip.mask(d.index < 5))
    with pytest.raises(cp.DataError, match="missing in 5 rows"):
        cp.actual_expected(rates, "zip", gaps)
    assert cp.actual_expected(rates, "zip", gaps, na_action="omit")["n"].sum() == len(d) - 5
    unexposed = d.assign(e=d.e.mask(d.index == d.n.idxmax(), 0.0))
    for fit in (rates, frequency(d)):
        with pytest.warns(cp.CplmWarning, match="no exposure are left out"):
            assert cp.actual_expected(fit, "area", unexposed)["n"].sum() == len(d) - 1
