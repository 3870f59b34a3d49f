"""The diagnostic panel, and the tables that draw themselves."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import policies

import cplm_py as cp


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def d():
    return policies(500)


@pytest.fixture(scope="module")
def fit(d):
    return cp.cpglm("y ~ x + a", d)


def is_labelled(ax):
    return bool(ax.get_xlabel() and ax.get_ylabel() and ax.get_title() and ax.get_legend())


def test_lift_is_the_mean_in_each_bin(d, fit):
    table = cp.lift(fit, bins=5)
    groups = d.assign(mean=fit.fitted()).groupby((fit.fitted().rank() - 1) // 100)
    assert_allclose(table[["observed", "predicted"]], groups[["y", "mean"]].mean())
    assert_allclose(table["se"], groups.y.sem())
    assert_allclose(cp.lift(fit, d, bins=5), table)
    assert_allclose(cp.lift(fit.fitted(), loss=d.y, bins=5), table)
    ax = pickle.loads(pickle.dumps(table)).plot()
    assert is_labelled(ax)
    assert_allclose(ax.lines[-1].get_ydata(), table["predicted"])


def test_lift_of_totals_is_that_of_rates(d):
    rates = cp.cpglm("y ~ x", d, weights=d.z.to_numpy())
    table = cp.lift(rates)
    assert_allclose(table["exposure"], d.z.sum() / 10, rtol=0.05)
    assert_allclose(cp.lift(rates, d), table)
    assert_allclose(cp.lift(rates.fitted() * d.z, d, loss="y * z", exposure="z"), table)
    with pytest.raises(cp.ArgumentError, match="same as the weights"):
        cp.lift(rates, exposure="z")


def test_ties_stay_in_one_bin(d):
    table = cp.lift(cp.cpglm("y ~ a + offset(log(z))", d), exposure="z")
    assert sorted(table["n"]) == sorted(d.a.value_counts())


def test_double_lift_orders_by_the_ratio(d, fit):
    other = cp.cpglm("y ~ z", d)
    table = cp.double_lift(fit, other, bins=2)
    high = (ratio := fit.fitted() / other.fitted()) > ratio.median()
    assert_allclose(
        table.loc[2, ["observed", "fit"]], [d.y[high].mean(), fit.fitted()[high].mean()]
    )
    assert is_labelled(cp.plot(table))
    with pytest.raises(cp.DataError, match="score x is not positive"):
        cp.double_lift(fit, "x")


def test_zero_rates(d, fit):
    table = cp.zero_rates({"plain": fit}, "b")
    chance = np.exp(-(fit.fitted() ** (2 - fit.p)) / (fit.phi * (2 - fit.p)))
    assert list(table.index) == ["hi", "lo"]
    assert_allclose(table["observed"], (d.y == 0).groupby(d.b).mean())
    assert_allclose(table["plain"], chance.groupby(d.b).mean())
    assert is_labelled(table.plot())
    assert_allclose(cp.zero_rates(fit, "w", d).index, [1, 2, 3])
    counts = cp.glm("g ~ x", d, family="poisson")
    assert_allclose(cp.zero_rates(counts, "x", bins=1)["counts"], np.exp(-counts.fitted()).mean())
    with pytest.raises(cp.DataError, match="different responses"):
        cp.zero_rates([fit, counts], "x")


def test_frequency_weights_repeat_the_rows(d):
    weighted = cp.cpglm("y ~ a", d, weights="w", weight_type="frequency")
    repeated = cp.cpglm("y ~ a", d.loc[d.index.repeat(d.w)])
    assert_allclose(cp.lift(weighted), cp.lift(repeated), rtol=1e-6)
    assert_allclose(cp.zero_rates(weighted, "b"), cp.zero_rates(repeated, "b"), rtol=1e-6)


def test_the_profile_of_p(d, fit):
    table, ends = cp.profile_p(fit), fit.confint("p").to_numpy().ravel()
    assert table["logLik"].idxmax() == fit.p
    assert table.index[0] < ends[0] < ends[1] < table.index[-1]
    assert_allclose(cp.profile_p(fit, ends)["logLik"], fit.loglik - 1.920729, atol=1e-4)
    assert is_labelled(table.plot())
    held = fit.update(p=1.7)
    for start in (fit, held, fit.update(bound_p=(1.2, 1.6))):
        assert_allclose(cp.profile_p(start, 1.7).iloc[0], [held.loglik, held.phi], rtol=1e-6)
    with pytest.raises(cp.ArgumentError, match="Each p must be"):
        cp.profile_p(fit, [1.5, 2])
    with pytest.raises(cp.ArgumentError, match="needs a Tweedie model"):
        cp.profile_p(cp.glm("g ~ x", d, family="poisson"))


def test_the_panel(d, fit):
    axes = fit.plot(seed=1)
    assert [ax.get_title() for ax in axes][1:] == ["Normal Q-Q", "Lift", "Share of zeros"]
    assert all(map(is_labelled, axes))
    residuals = fit.residuals("quantile", seed=1)
    assert_allclose(axes[0].collections[0].get_offsets(), np.c_[fit.fitted(), residuals])
    assert_allclose(axes[1].collections[-1].get_offsets()[:, 1], np.sort(residuals))
    ax = plt.subplots()[1]
    assert fit.plot(ax=ax) is ax
    with pytest.raises(cp.ArgumentError, match="2 panel"):
        fit.plot(["qq", "lift"], ax=ax)
    with pytest.raises(cp.ArgumentError, match="Did you mean 'residuals'"):
        fit.plot("residual")


def test_the_panel_of_awkward_fits(d):
    gaps = cp.cpglm("y ~ 1", d.assign(y=d.y.mask(d.g == 1)), na_action="exclude")
    assert all(map(is_labelled, gaps.plot()))
    assert cp.glm("z ~ x", d[:8], family="Gamma").plot()[3].get_title() == "Spread against fitted"
    assert "Pearson" in cp.glm("g ~ x", d, family="quasipoisson").plot()[0].get_ylabel()


def test_many_rows_are_thinned_but_keep_their_extremes():
    many = cp.cpglm("y ~ x", policies(12_000), p=1.4)
    residuals = many.residuals("quantile", seed=0)
    for ax in many.plot(["residuals", "qq"]):
        shown = ax.collections[-1].get_offsets()[:, 1]
        assert len(shown) < 4_100
        assert_allclose([shown.min(), shown.max()], [residuals.min(), residuals.max()])


def test_lorenz_curves(d):
    result = cp.gini("y", ["exp(x)", "z", "w + z"], data=d)
    axes = result.plot()
    assert [len(ax.lines) for ax in axes] == [3, 3, 3]
    assert all(map(is_labelled, axes))
    assert_allclose(axes[0].lines[0].get_ydata(), 100 * result.lorenz["exp(x)"]["z"])
    assert len(result.plot(overlay=False)) == 6


@pytest.mark.filterwarnings("ignore:The chance of a claim is inferred")
def test_a_model_of_two_responses():
    rng = np.random.default_rng(2)
    table = policies(300).assign(size=rng.gamma(2, 50, 300), count=1 + rng.poisson(0.7, 300))
    both = cp.copreg("size ~ x", "count ~ x", table)
    assert [ax.get_title() for ax in both.plot("qq")] == ["Normal Q-Q: size", "Normal Q-Q: count"]
    for loss, data, kind in [
        ("count", None, "count"),
        ("size", table, "size"),
        ("size * count", None, "loss"),
        ("size * count", table, "premium"),
    ]:
        found = cp.lift(both, data, loss=loss, bins=1)["predicted"]
        assert_allclose(found, both.predict(type=kind).mean())
    with pytest.raises(cp.ArgumentError, match="two responses"):
        cp.lift(both)


def test_a_name_that_starts_with_an_underscore_is_in_the_legend():
    table = policies().assign(_new=lambda d: np.exp(d.x), base=1.0)
    table = table.assign(_level="_" + table.b)
    charts = {
        "_new (Gini": cp.gini("y", ["_new", "z"], "base", table).plot(),
        "_new": cp.double_lift("_new", "z", table, loss="y").plot(),
        "_hi": cp.log_means("y ~ a:`_level`", table).plot(),
    }
    for name, axes in charts.items():
        legend = np.ravel(axes)[-1].get_legend()
        assert any(text.get_text().startswith(name) for text in legend.get_texts())
