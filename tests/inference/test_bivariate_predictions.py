"""Predictions, frequency tables and plots of a fit of two counts."""

import numpy as np
import pandas as pd
import pytest
from bivariate_data import FORMULAS, pairs, quietly
from matplotlib.figure import Figure
from scipy import stats

import cplm_py as cp
from cplm_py.models.bivreg import tables as bivariate_tables

TABLE = pairs("inflated")
NEW = pd.DataFrame({"x": [-0.5, np.nan, 0.5], "g": "b", "A": [0, 1, 7]}, ["u", "v", "w"])


@pytest.fixture(scope="module", params=["BZIP-2", "BNB", "BGPR-1", "BZINBFR"])
def fit(request):
    return quietly(*FORMULAS, TABLE, model=request.param)


@pytest.fixture(scope="module")
def double_poisson():
    return cp.bivreg(*FORMULAS, TABLE, model="DP")


def test_every_prediction_follows_from_the_joint_table(fit):
    joint = fit.predict(NEW, "joint")
    assert joint.loc["v"].isna().all()
    cells = joint.loc["w"]
    a, b = (cells.index.get_level_values(name).to_numpy() for name in "AB")
    spread = np.cov([a, b], aweights=cells, ddof=0)
    wanted = {
        "response": [a @ cells, b @ cells],
        "variance": np.diag(spread),
        "covariance": spread[0, 1],
        "correlation": spread[0, 1] / np.sqrt(np.diag(spread).prod()),
        "total": (a + b) @ cells,
        "total_variance": spread.sum(),
    }
    for kind, want in wanted.items():
        np.testing.assert_allclose(fit.predict(NEW, kind).loc["w"], want, rtol=1e-4)
    for kind, outcome in (("sum", a + b), ("difference", a - b)):
        law, want = fit.predict(NEW, kind, max_count=4).loc["w"], cells.groupby(outcome).sum()
        assert law.index[0] == (0 if kind == "sum" else -4)
        np.testing.assert_allclose(law, want[law.index], rtol=1e-6)
    first = cells.xs(2, level="B")
    law = fit.predict(NEW, "conditional", given={"B": 2}, max_count=5).loc["w"]
    np.testing.assert_allclose(law, first[:6] / first.sum(), rtol=1e-6)
    mean = fit.predict(NEW, "conditional_mean", given="A")["w"]
    assert mean == pytest.approx(np.average(cells[7].index, weights=cells[7]), rel=1e-5)
    ends = fit.predict(NEW, interval="prediction", level=0.8).loc["w", "A"][["lwr", "upr"]]
    assert list(ends) == list(cells.groupby(a).sum().cumsum().searchsorted([0.1, 0.9]))


def test_frequencies_pool_the_last_class(fit):
    table = fit.frequencies((3, 2))
    observed = pd.crosstab(TABLE.A.clip(upper=3), TABLE.B.clip(upper=2))
    np.testing.assert_array_equal(table["observed"].unstack(), observed)
    cells = fit.predict(TABLE, "joint").sum()
    classes = [np.minimum(cells.index.get_level_values(j), top) for j, top in enumerate((3, 2))]
    np.testing.assert_allclose(table["expected"], cells.groupby(classes).sum(), rtol=1e-6)
    assert table.index[-1] == ("3+", "2+")


def test_two_poissons_have_the_known_laws_and_standard_errors(double_poisson):
    means = double_poisson.predict(NEW).loc["u"]
    difference = double_poisson.predict(NEW, "difference").loc["u"]
    np.testing.assert_allclose(difference, stats.skellam.pmf(difference.index, *means), atol=1e-9)
    got = double_poisson.predict(NEW, interval="confidence")["A"]
    glm = cp.glm(FORMULAS[0], TABLE, family="poisson")
    np.testing.assert_allclose(got, glm.predict(NEW, "response", interval="confidence"), rtol=1e-5)
    pieces = double_poisson.predict(NEW, "sum", max_count=2, chunksize=2)
    np.testing.assert_allclose(pd.concat(pieces), double_poisson.predict(NEW, "sum", max_count=2))


def test_the_covariances_standard_error_is_the_delta_methods():
    fit = cp.bivreg(*FORMULAS, TABLE, model="BP-1")
    got, shock = (
        fit.predict(NEW, "covariance", se_fit=True).loc["u"],
        np.exp(fit.coef("shock").iloc[0]),
    )
    np.testing.assert_allclose(got, [shock, shock * np.sqrt(fit.vcov("shock").iloc[0, 0])])
    assert fit.predict(NEW, "shock")["u"] == pytest.approx(shock)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"type": "conditional"}, cp.ArgumentError, "given= goes with"),
        ({"given": {"A": 1}}, cp.ArgumentError, "given= goes with"),
        ({"type": "conditional", "given": {"C": 1}}, cp.ArgumentError, "one of 'A', 'B'"),
        ({"type": "conditional", "given": {"A": 0.5}}, cp.ArgumentError, "whole number"),
        ({"type": "conditional", "given": {"A": 900}}, cp.DataError, "no probability"),
        ({"type": "joint", "se_fit": True}, cp.ArgumentError, "no standard errors"),
        ({"type": "joint", "max_count": 9000}, cp.DataError, "The limits are"),
        ({"type": "total", "max_count": 3}, cp.ArgumentError, "max_count has no effect"),
        ({"type": "zero"}, cp.ArgumentError, "type must be one of"),
        ({"type": "sum", "offset": 30}, cp.DataError, "too far to sum"),
    ],
)
def test_bad_predictions(double_poisson, options, error, words):
    with pytest.raises(error, match=words):
        double_poisson.predict(NEW, **options)


def test_a_table_that_would_be_too_large_is_cut_with_a_warning(double_poisson, monkeypatch):
    monkeypatch.setattr(bivariate_tables, "MOST_CELLS_IN_A_ROW", 250)
    with pytest.warns(cp.CplmWarning, match="leaves out up to 1e-06"):
        assert 1e-9 < 1 - double_poisson.predict(NEW, "sum").loc["w"].sum() < 1e-6


def test_the_plots_draw_the_frequencies(double_poisson):
    heat, qq, first, second = double_poisson.plot(ax=Figure().subplots(2, 2), max_count=3)
    table = double_poisson.frequencies(3)
    assert heat.texts[0].get_text() == "{:.0f}\n({:.1f})".format(*table.iloc[0, :2])
    assert (heat.get_ylabel(), heat.get_xlabel(), second.get_xlabel()) == ("A", "B", "B")
    assert first.patches[0].get_height() == (TABLE.A == 0).sum()
    assert len(qq.lines[0].get_xdata()) == len(TABLE)
    with pytest.raises(cp.ArgumentError, match="which must be one of"):
        double_poisson.plot("lift")
