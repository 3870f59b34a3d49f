"""Reserves: against the chain ladder and published errors, and with every form of triangle."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cplm_py as cp

FUTURE = np.add.outer(np.arange(8), np.arange(8)) > 7
MEANS = np.outer(np.linspace(900, 1200, 8), [20, 26, 18, 12, 9, 7, 5, 3])
PAID = np.where(FUTURE, np.nan, np.random.default_rng(0).gamma(MEANS / 300, 300))
YEARS = list(range(2011, 2019))
WIDE = pd.DataFrame(PAID.cumsum(axis=1), YEARS, range(12, 108, 12))
LONG = WIDE.rename_axis("year").reset_index().melt("year", var_name="age", value_name="paid")
COLUMNS = {"origin": "year", "dev": "age", "value": "paid"}


@pytest.fixture(scope="module")
def reserve():
    return cp.glmReserve(WIDE)


def changed(cells, amount, base=PAID):
    triangle = np.array(base)
    triangle[cells] = np.where(np.isnan(triangle[cells]), np.nan, amount)
    return triangle


def chain_ladder(increments):
    amounts = np.cumsum(increments, axis=1)
    for j in range(1, amounts.shape[1]):
        known = ~np.isnan(amounts[:, j])
        factor = amounts[known, j].sum() / amounts[known, j - 1].sum()
        amounts[~known, j] = factor * amounts[~known, j - 1]
    return amounts


def test_the_table_is_the_chain_ladders(reserve):
    table = reserve.table
    assert list(table) == ["Latest", "Dev.To.Date", "Ultimate", "IBNR", "S.E", "CV"]
    assert list(table.index) == [*YEARS[1:], "total"]
    assert_allclose(reserve.full_triangle, chain_ladder(PAID))
    assert_allclose(table["Ultimate"].iloc[:-1], chain_ladder(PAID)[1:, -1])
    assert table.loc["total", "Latest"] == pytest.approx(np.nansum(PAID[1:]))
    incremental = cp.glmReserve(PAID, cum=False).full_triangle
    assert_allclose(incremental.cumsum(axis=1), reserve.full_triangle)
    assert (reserve.residuals() ** 2).sum().sum() == pytest.approx(36 - 15)


@pytest.mark.filterwarnings("ignore:The index p is at its")
@pytest.mark.parametrize("power", [0, 1, 1.5, 2, None])
def test_errors_by_formula(power):
    found = cp.glmReserve(PAID, power, cum=False)
    origins, lags = np.indices((8, 8)).reshape(2, -1)
    x = np.hstack([np.eye(8)[origins], np.eye(8)[lags][:, 1:]])
    past = ~FUTURE.ravel()
    y = PAID.ravel()[past]
    mu = np.exp(x @ np.linalg.lstsq(x[past], np.log(found.model.fitted()))[0])
    p = found.p
    assert np.abs((y - mu[past]) * mu[past] ** (1 - p) @ x[past]).max() < 1e-5 * mu.max() ** (2 - p)
    pearson = np.sum((y - mu[past]) ** 2 / mu[past] ** p) / 21
    covariance = pearson * np.linalg.inv(x[past].T * mu[past] ** (2 - p) @ x[past])
    phi = found.model.phi if power is None else pearson
    for row, cells in ((8, ~past & (origins == 7)), ("total", ~past)):
        slope = mu[cells] @ x[cells]
        error = np.sqrt(phi * np.sum(mu[cells] ** p) + slope @ covariance @ slope)
        assert_allclose(found.table.loc[row, ["IBNR", "S.E"]], [mu[cells].sum(), error], rtol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        [f"{2018 + q // 4}Q{q % 4 + 1}" for q in range(2, 10)],
        [f"Q{q % 4 + 1} {2018 + q // 4}" for q in range(2, 10)],
        [f"AY{i}" for i in range(6, 14)],
        list(pd.date_range("2019-09", periods=8, freq="MS").strftime("%b-%y")),
        list(pd.period_range("2019Q2", periods=8, freq="Q")),
    ],
)
def test_labels_are_put_in_the_order_of_time(reserve, labels):
    table = LONG.assign(year=LONG.year.map(dict(zip(YEARS, labels, strict=True))))
    table = table.assign(age=table.age.astype(str) + "m").dropna().sample(frac=1, random_state=0)
    found = cp.glmReserve(table, **COLUMNS).table
    assert list(found.index) == [*labels[1:], "total"]
    assert_allclose(found, reserve.table)


def test_every_form_gives_one_answer(reserve, tmp_path):
    WIDE.to_csv(tmp_path / "wide.csv")
    pivot = LONG.astype({"age": str}).pivot(index="year", columns="age", values="paid")
    forms = [
        WIDE.to_numpy(),
        [list(row.dropna()) for _, row in WIDE.iterrows()],
        WIDE.reset_index(names="from"),
        tmp_path / "wide.csv",
        pivot,
        LONG.set_axis(["origin", "dev", "value"], axis=1),
    ]
    for form in forms:
        assert_allclose(cp.glmReserve(form).table, reserve.table)
    assert_allclose(cp.glmReserve(WIDE[::-1]).table.loc[reserve.table.index], reserve.table)
    with pytest.warns(cp.CplmWarning, match="several rows, which are added up"):
        twice = cp.glmReserve(pd.concat([LONG, LONG]), **COLUMNS)
    assert_allclose(twice.table["IBNR"], 2 * reserve.table["IBNR"])


def test_a_chainladder_triangle(reserve):
    chainladder = pytest.importorskip("chainladder")
    table = LONG.dropna().assign(date=lambda d: d.year + d.age // 12 - 1).astype({"date": int})
    triangle = chainladder.Triangle(table, "year", "date", "paid", cumulative=True)
    for form in (triangle, triangle.cum_to_incr(), triangle.dev_to_val()):
        assert_allclose(cp.glmReserve(form).table, reserve.table)


@pytest.mark.parametrize("part", [np.s_[:, :5], np.s_[:5], np.s_[::2], np.s_[:2]])
def test_shapes_that_are_not_square(part):
    found = cp.glmReserve(PAID[part], cum=False)
    assert_allclose(found.full_triangle.cumsum(axis=1), chain_ladder(PAID[part]))


def test_a_ragged_edge_is_named():
    ragged = changed((3, 4), np.nan)
    with pytest.warns(cp.CplmWarning, match=r"ragged.*1 cell \(origin 4 at lag 5\)"):
        found = cp.glmReserve(ragged, cum=False)
    assert_allclose(found.full_triangle.cumsum(axis=1), chain_ladder(ragged))


def test_holes_are_not_reserved(reserve):
    with pytest.warns(cp.CplmWarning, match="origin 3 at lag 3.*either side"):
        found = cp.glmReserve(changed((2, 2), np.nan, WIDE))
    assert found.model.nobs == 34
    assert_allclose(found.table["Latest"], reserve.table["Latest"])
    assert (np.diff(found.full_triangle) > 0).all()
    assert_allclose(found.full_triangle.iloc[1:, -1], found.table["Ultimate"].iloc[:-1])
    with pytest.warns(cp.CplmWarning, match="origin 3 at lag 3.*give 0"):
        found = cp.glmReserve(changed((2, 2), np.nan), cum=False)
    assert_allclose(found.table["IBNR"], reserve.table["IBNR"], rtol=0.05)


@pytest.mark.parametrize("power", [1, 1.5])
@pytest.mark.parametrize(
    ("cells", "name"),
    [
        (np.s_[7], "origin 8"),
        (np.s_[3], "origin 4"),
        (np.s_[:, 6], "lag 7"),
        (np.s_[:, 0], "lag 1"),
    ],
)
def test_an_origin_or_a_lag_with_no_payments(cells, name, power):
    triangle = changed(cells, 0.0)
    with pytest.warns(cp.BoundaryWarning, match=f"Nothing was paid in .*{name}") as given:
        found = cp.glmReserve(triangle, power, cum=False)
    assert len(given) == 1 and not found.full_triangle.to_numpy()[cells].any()
    paid = np.nan_to_num(triangle) > 0
    with warnings.catch_warnings(action="ignore"):  # what is left may be ragged
        rest = cp.glmReserve(triangle[paid.any(1)][:, paid.any(0)], power, cum=False)
    scale = np.sqrt(rest.phi / found.phi)  # the empty cells count as degrees of freedom
    total = found.table.loc["total", ["IBNR", "S.E"]] * [1, scale]
    assert_allclose(total, rest.table.loc["total", ["IBNR", "S.E"]], rtol=1e-4)


def test_negative_increments():
    triangle = changed((1, 4), -2000.0)
    found = cp.glmReserve(triangle, cum=False, mse_method="bootstrap", nsim=5, seed=0)
    assert_allclose(found.full_triangle.cumsum(axis=1), chain_ladder(triangle))
    for power in (1.5, 2, None):
        with pytest.raises(cp.DataError, match=r"negative in 1 cell \(origin 2 at lag 5\)"):
            cp.glmReserve(triangle, power, cum=False)


@pytest.mark.parametrize(
    ("triangle", "options", "words"),
    [
        (PAID, {}, "look incremental"),
        (WIDE.fillna(0), {}, "missing, not zero"),
        (LONG, {}, "long table"),
        (WIDE.astype(object).replace(WIDE.iloc[0, 0], "1,2x"), {}, "'1,2x'"),
        (changed((0, 7), -5.0), {"cum": False}, "lag 8 add up to zero or less"),
        (changed(np.s_[:7, 0], 0.0), {"cum": False}, "no finite estimate.*origin 8"),
        (changed((0, 0), -145_000.0) * [1, *[9] * 7], {"cum": False}, "no finite|zero or less"),
        (changed((2, 2), 0.0), {"cum": False, "var_power": 2}, "zero in 1 cell"),
        (changed(np.s_[:, 3], np.nan), {"cum": False}, "No increment is known for lag 4"),
        (PAID * 0, {}, "Every increment is zero"),
        ([[1, 2], [1]], {}, "none to estimate the dispersion"),
        ([[1, 2, 3]], {}, "1 origin"),
        ([1, 2, 3], {}, "a row for each origin"),
        (WIDE, {"var_power": 0.5}, "var_power must be"),
        (WIDE, {"nsim": 10}, "nsim and seed go with"),
        (WIDE, {"var_power": 2, "mse_method": "bayes"}, "no posterior"),
        (LONG, COLUMNS | {"dev": "ag"}, "Did you mean 'age'"),
    ],
)
@pytest.mark.filterwarnings("ignore:The triangle (has no amount|is ragged)")
def test_what_cannot_be_projected(triangle, options, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.glmReserve(triangle, **options)


def test_what_looks_wrong_is_warned_of():
    with pytest.warns(cp.CplmWarning, match="look cumulative"):
        cp.glmReserve(WIDE, cum=False)
    inflation = np.where(np.add.outer(np.arange(8), np.arange(8)) > 5, 2.5, 1.0)
    with pytest.warns(cp.CplmWarning, match="differ by calendar period"):
        cp.glmReserve(PAID * inflation, cum=False)


def test_an_exact_triangle_has_no_error():
    exact = np.where(FUTURE, np.nan, MEANS)
    found = cp.glmReserve(exact, cum=False, mse_method="bootstrap", nsim=3, seed=0)
    assert_allclose(found.quantile(0.9)["total"], MEANS[FUTURE].sum())


@pytest.mark.parametrize("power", [1, 2])
def test_the_bootstrap_agrees_with_the_formula(power):
    formula = cp.glmReserve(WIDE, power)
    found = cp.glmReserve(WIDE, power, mse_method="bootstrap", nsim=150, seed=1)
    assert found.table["IBNR"].equals(formula.table["IBNR"])
    assert_allclose(found.table["S.E"], formula.table["S.E"], rtol=0.2)
    assert_allclose(found.sims.std(), found.table["S.E"])
    ends = (x.quantile([0.1, 0.9]).loc["total"] for x in (found, formula))
    assert_allclose(*ends, rtol=0.05)


@pytest.mark.filterwarnings("ignore:The index p is at its")
def test_the_bootstrap_estimates_a_free_power_again():
    options = {"mse_method": "bootstrap", "nsim": 6, "seed": 2, "bound_p": (1.1, 1.9)}
    first, again = (cp.glmReserve(WIDE, None, **options) for _ in range(2))
    assert first.sims.equals(again.sims) and np.ptp(first.sims_p) > 0.05


@pytest.mark.filterwarnings("ignore::cplm_py.ConvergenceWarning")
def test_the_posterior_agrees_with_the_formula_in_any_unit(reserve):
    options = {"mse_method": "bayes", "nsim": 600, "n_iter": 700, "seed": 1}
    with pytest.warns(cp.CplmWarning, match="so the power is estimated"):
        found = cp.glmReserve(WIDE, **options)
    assert isinstance(found.model, cp.BCPLM) and len(found.sims) == 600
    total = found.table.loc["total"] / reserve.table.loc["total"]
    assert total["IBNR"] == pytest.approx(1, abs=0.03) and 0.8 < total["S.E"] < 1.4
    assert cp.glmReserve(WIDE * 1e4, None, **options).p == pytest.approx(found.p, abs=0.1)


def test_printing_plots_and_saving(tmp_path):
    quarters = WIDE.set_axis(pd.period_range("2019Q2", periods=8, freq="Q"))
    for options in ({}, {"mse_method": "bootstrap", "nsim": 10, "seed": 1}):
        found = cp.glmReserve(quarters, **options)
        assert "glmReserve(triangle = quarters" in repr(found) and "<table" in found._repr_html_()
        found.save(tmp_path / "reserve")
        loaded = cp.load(tmp_path / "reserve")
        assert repr(loaded) == repr(found)
        assert_allclose(loaded.quantile(), found.quantile(), rtol=0)
        assert all(ax.get_xlabel() for ax in [*loaded.plot(), *found.plot(["qq", "origin", "dev"])])
        plt.close("all")
