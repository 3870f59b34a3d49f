"""The rootogram and the simulated check of frequencies."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cplm_py as cp


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    return pd.DataFrame({"x": x, "y": rng.negative_binomial(1, 1 / (1 + np.exp(0.3 * x)))})


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("options", [{}, {"chunksize": 400}])
def test_bars_hang_from_the_expected_frequencies(data, options):
    axes = cp.rootogram(cp.glm_nb("y ~ x", data, **options), max=5)
    expected = np.sqrt(cp.glm_nb("y ~ x", data).predict(type="prob", at=range(6)).sum())
    assert_allclose(axes.lines[0].get_ydata(), expected)
    assert_allclose([bar.get_height() ** 2 for bar in axes.patches], np.bincount(data.y)[:6])
    assert_allclose([bar.get_y() + bar.get_height() for bar in axes.patches], expected)


def test_large_counts_share_bars_and_truncated_ones_start_at_one(data):
    fit = cp.glm("I(500 + y) ~ 1", data, family="poisson")
    axes = cp.rootogram(fit, style="standing", scale="raw", max=599)
    edges = stats.poisson.cdf(np.arange(0, 601, 6) - 1, fit.fitted().iloc[0])
    assert_allclose(axes.lines[0].get_ydata(), 1500 * np.diff(edges), atol=1e-8)
    truncated = cp.rootogram(cp.zerotrunc("y ~ x", data, subset="y > 0"), style="suspended")
    assert truncated.lines[0].get_xdata()[0] == 1


def test_the_check_tells_the_right_model_from_the_wrong(data):
    fits = cp.glm_nb("y ~ x", data), cp.glm("y ~ x", data, family="poisson")
    right, wrong = (cp.frequency_check(fit, breaks=[0, 1, 2, 5], seed=1) for fit in fits)
    assert list(right.table.index) == ["0", "1", "2-4", "5+"]
    assert_allclose(right.table["observed"].iloc[:2], np.bincount(data.y)[:2])
    assert_allclose(
        right.table["expected"].iloc[:2], fits[0].predict(type="prob", at=[0, 1]).sum(), 0.02
    )
    assert right.p_value > 0.05
    assert wrong.p_value == 1 / 201
    assert wrong.statistic > 10 * right.statistic
    assert "Simulated p-value" in repr(right)
    assert [len(axes.get_legend().texts) for axes in right.plot()] == [2, 2]


def test_a_weight_stands_for_independent_rows(data):
    grouped = data.groupby("y").size().rename("n").reset_index()
    fits = cp.hurdle("y ~ 1", grouped, weights="n"), cp.hurdle("y ~ 1", data)
    short, long = (cp.frequency_check(fit, 300, seed=1).table for fit in fits)
    assert short["observed"].equals(long["observed"])
    assert short["observed"].min() >= 20
    assert_allclose(short["upr"] - short["lwr"], long["upr"] - long["lwr"], 0.3, 3)
    with pytest.raises(cp.ArgumentError, match="whole numbers"):
        cp.frequency_check(cp.hurdle("y ~ 1", grouped, weights="n / 7"))


@pytest.mark.parametrize("function", [cp.rootogram, cp.frequency_check])
def test_only_count_laws_are_taken(data, function):
    for other in (cp.glm("y ~ x", data), cp.glm("y ~ x", data, family="quasipoisson"), data):
        with pytest.raises(cp.ArgumentError, match="needs a Poisson"):
            function(other)


@pytest.mark.parametrize("breaks", [[0], [0, 2, 1], [0, 1.5], "few"])
def test_bad_breaks(data, breaks):
    with pytest.raises(cp.ArgumentError, match="breaks"):
        cp.frequency_check(cp.glm_nb("y ~ x", data), breaks=breaks)
