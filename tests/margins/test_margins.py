"""What R cannot check: joint errors with effects, posteriors, bad input and large data."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, result
from scipy import stats

import cplm_py as cp
from cplm_py.fitting.combination import Combination


def poisson(formula, data=DATA, **options):
    return cp.glm(formula, data, family="poisson", **options)


FIT = poisson("k ~ a + b + x + offset(log(z))")


@pytest.mark.parametrize("name", ["glmer", "cpglmm_smooth"])
def test_totals_carry_the_joint_uncertainty_of_effects_and_smooths(name):
    fit = result(name)
    model = fit._model
    frame = model.frame("")
    fixed = np.zeros((len(frame), len(model.covariance)))
    fixed[:, model.spans[model.mean_name]] = frame.matrices[model.mean_name].to_array()
    rows = model.solution.covariance_of(model, Combination(fixed, model.conditioned(frame)))
    slopes = pd.get_dummies(DATA.a).to_numpy() * fit.fitted().to_numpy()[:, None]
    np.testing.assert_allclose(cp.predict_total(fit, by="a").vcov(), slopes.T @ rows @ slopes, 1e-8)


def test_a_bayesian_fit_answers_from_its_draws():
    fit = result("bcplm")
    draws = pd.concat(fit.sims_list)
    ratios = np.exp(-draws["blo"])
    row = cp.emmeans(fit, "~ b", type="response").pairs().table.iloc[0]
    wanted = [ratios.median(), ratios.std(), *ratios.quantile([0.025, 0.975])]
    np.testing.assert_allclose(list(row[["estimate", "se", "lwr", "upr"]]), wanted, 1e-4)
    assert row.p_value == pytest.approx(2 * min((ratios > 1).mean(), (ratios < 1).mean()))

    high = np.exp(draws[["(Intercept)"]].to_numpy() + np.outer(draws.x, DATA.x))
    means = high * np.exp(np.outer(draws.blo, DATA.b == "lo"))
    wanted = np.array([draws.x * means.mean(axis=1), np.expm1(draws.blo) * high.mean(axis=1)])
    slopes = cp.avg_slopes(fit, re_form="~ 0").table
    np.testing.assert_allclose(slopes.estimate, np.median(wanted, axis=1), 1e-6)
    np.testing.assert_allclose(slopes.se, wanted.std(axis=1, ddof=1), 1e-6)
    with pytest.raises(cp.ArgumentError, match="take no adjust"):
        cp.emmeans(fit, "~ b").pairs("holm")


def test_the_chance_of_a_zero_has_the_error_of_its_prediction():
    fit = cp.zeroinfl("kz ~ a | 1", DATA, dist="negbin")
    wanted = fit.predict({"a": list("uvw")}, "prob", at=0, se_fit=True)
    table = cp.emmeans(fit, "~ a", mode="prob0").table
    np.testing.assert_allclose(table[["estimate", "se"]], wanted, 1e-9)


@pytest.mark.parametrize("by", [None, "b"])
def test_slopes_do_not_depend_on_how_the_model_is_written(by):
    """The first takes each column's ratios from one row, and the second changes every row."""
    plain = cp.avg_slopes(poisson("k ~ a + x", offset=np.log(DATA.z)), by=by)
    spelled = poisson("k ~ I(2 * x) + paste(a, floor)", offset="log(z)")
    spelled = cp.avg_slopes(spelled, ["a", "x"], by=by)
    np.testing.assert_allclose(plain.coef(), spelled.coef(), 1e-6)
    np.testing.assert_allclose(plain.vcov(), spelled.vcov(), 1e-5, 1e-9)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e5])
def test_a_slope_is_exact_where_a_transform_bends(unit):
    rows = DATA.assign(income=unit * np.maximum(DATA.x, 0) ** 3)
    fit = poisson("k ~ log(income + 1)", rows)
    wanted = np.mean(fit.fitted() * fit.coef().iloc[1] / (rows.income + 1))
    assert cp.avg_slopes(fit).coef().item() == pytest.approx(wanted, rel=1e-6)


def test_a_column_can_be_both_a_term_and_the_offset():
    fit = poisson("k ~ log(z)", offset="log(z)")
    wanted = np.mean(fit.fitted() * (fit.coef().iloc[1] + 1) / DATA.z)
    assert cp.avg_slopes(fit).coef().item() == pytest.approx(wanted)


def test_a_grid_beyond_a_spline_is_warned_of():
    with pytest.warns(cp.CplmWarning, match="extrapolates"):
        cp.emmeans(poisson("k ~ bs(x, 4)"), "~ x", at={"x": 9})


def test_frequency_weights_count_as_rows():
    weighted = poisson("k ~ a + b", weights="w", weight_type="frequency")
    repeated = poisson("k ~ a + b", DATA.loc[DATA.index.repeat(DATA.w)])
    for function in (
        cp.predict_total,
        cp.avg_slopes,
        lambda x: cp.emmeans(x, "a", weights="outer"),
    ):
        pd.testing.assert_frame_equal(function(weighted).table, function(repeated).table)


def test_an_offset_is_at_its_mean_unless_it_is_set():
    rates = cp.emmeans(FIT, "~ a", offset=0).coef()
    np.testing.assert_allclose(cp.emmeans(FIT, "~ a").coef(), rates + np.log(DATA.z).mean())
    np.testing.assert_allclose(cp.emmeans(FIT, "~ a", at={"z": 2}).coef(), rates + np.log(2))


def test_no_exposure_adds_nothing_and_missing_rows_are_named():
    some = DATA.x > 0
    wanted = cp.predict_total(FIT, DATA[some]).table
    pd.testing.assert_frame_equal(cp.predict_total(FIT, DATA.assign(z=DATA.z * some)).table, wanted)
    with pytest.warns(cp.CplmWarning, match=f"leaves out {sum(~some)} rows"):
        total = cp.predict_total(FIT, DATA.assign(x=DATA.x.where(some)))
    pd.testing.assert_frame_equal(total.table, wanted)


def test_a_loaded_model_needs_its_rows_or_data(tmp_path):
    wanted = cp.emmeans(FIT, "~ a").table
    FIT.save(tmp_path / "whole.cplm", include_data=True)
    pd.testing.assert_frame_equal(cp.emmeans(cp.load(tmp_path / "whole.cplm"), "~ a").table, wanted)
    FIT.save(tmp_path / "bare.cplm")
    bare = cp.load(tmp_path / "bare.cplm")
    with pytest.raises(cp.DataError, match=r"saved without its rows, so .* data="):
        cp.emmeans(bare, "~ a")
    pd.testing.assert_frame_equal(cp.emmeans(bare, "~ a", data=DATA).table, wanted)


def test_what_the_design_cannot_estimate_is_marked():
    fit = poisson("k ~ a * b + x", DATA.query("a != 'u' or b != 'hi'"))
    with pytest.warns(cp.CplmWarning, match=r"does not determine 1 row \(u hi\)"):
        means = cp.emmeans(fit, "~ a | b", type="response")
    assert list(means.estimable) == list(means.table.se.notna()) == [False] + [True] * 5
    assert "nonEst" in repr(means)
    assert list(means.pairs().table.p_value.notna()) == [False] * 2 + [True] * 4
    assert cp.emtrends(fit, "~ a", "x").estimable.all()


def test_a_contrast_can_be_estimable_when_its_means_are_not():
    fit = poisson("k ~ a + x + twin", DATA.assign(twin=2 * DATA.x))
    with pytest.warns(cp.CplmWarning, match="does not determine 3 rows"):
        means = cp.emmeans(fit, "~ a", at={"x": 1, "twin": 0})
    wanted = cp.emmeans(poisson("k ~ a + x"), "~ a").pairs()
    pd.testing.assert_frame_equal(means.pairs().table, wanted.table)


def test_means_over_an_interaction_are_cautioned():
    fit = poisson("k ~ a * x + b")
    with pytest.warns(cp.CplmWarning, match="involvement in interactions: the model has a:x"):
        assert "misleading" in repr(cp.emmeans(fit, "~ a"))
    for quiet in (cp.emmeans(fit, "~ b"), cp.emmeans(fit, "~ a | x"), cp.emtrends(fit, "a", "x")):
        assert "misleading" not in repr(quiet)


def test_the_joint_adjustment_of_all_pairs_is_tukeys_in_a_balanced_design():
    rows = pd.DataFrame({"y": stats.norm.rvs(size=20, random_state=1), "f": list("abcd") * 5})
    means = cp.emmeans(cp.glm("y ~ f", rows, family="gaussian"), "~ f")
    tukey = stats.tukey_hsd(*(x.y for _, x in rows.groupby("f")))
    pairs = np.triu_indices(4, 1)
    for adjust in ("tukey", "mvt"):
        table = means.pairs(adjust).table
        np.testing.assert_allclose(table.p_value, tukey.pvalue[pairs], 1e-3)
        reach = (tukey.confidence_interval().high - tukey.statistic)[pairs]
        np.testing.assert_allclose(table.upr - table.estimate, reach, 5e-4)


def test_the_generics_agree_with_the_table():
    means = cp.emmeans(FIT, "~ a | b", type="response", level=0.9)
    table = means.table
    assert list(table) == ["a", "b", "estimate", "se", "lwr", "upr"]
    assert list(cp.coef(means).index[:2]) == ["u hi", "v hi"]
    np.testing.assert_allclose(np.diag(cp.vcov(means)), table.se**2)
    np.testing.assert_allclose(cp.confint(means), table[["lwr", "upr"]])
    assert means.confint("v hi", 0.99).iloc[0, 0] < table.lwr[1]
    assert means.test(np.log(table.lwr[0])).p_value[0] == pytest.approx(0.1)
    assert len(means.pairs(by=None).table) == 15
    np.testing.assert_allclose(means.plot().lines[1].get_ydata(), table.estimate[3:])
    np.testing.assert_allclose(means.pairs().plot().lines[0].get_xdata(), means.pairs().coef())
    plt.close("all")


def test_dates_stay_dates():
    rows = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.g, "D"))
    table = cp.plot_effects(poisson("k ~ day", rows), "day", points=20).table
    plt.close("all")
    assert list(table.day) == sorted(set(rows.day))


BAD = {
    "Did you mean 'a'": lambda: cp.emmeans(FIT, "~ A"),
    "no level 'low'. Did you mean 'lo'": lambda: cp.emmeans(FIT, "~ a", at={"b": "low"}),
    "Did you mean 'x'": lambda: cp.avg_slopes(FIT, "xx"),
    "Did you mean 'b'": lambda: cp.predict_total(FIT, by="bb"),
    "Did you mean 'v'": lambda: cp.emmeans(FIT, "a").contrast("trt.vs.ctrl", ref="vv"),
    "Did you mean 'holm'": lambda: cp.emmeans(FIT, "a").pairs("holme"),
    "1,200,000 rows, and the limit is 1,000,000": lambda: cp.emmeans(
        FIT, "a", at={"x": np.arange(2e5)}
    ),
    "19,900 estimates": lambda: cp.emmeans(FIT, "x", at={"x": range(200)}).pairs(),
    "needs 3 finite weights": lambda: cp.emmeans(FIT, "a").contrast({"c": [1, -1]}),
    "or a dict from each": lambda: cp.emmeans(FIT, "a").contrast(np.array([1, -1, 0])),
    "nothing to contrast": lambda: cp.emmeans(FIT, "~ 1").pairs(),
    "or 2 numbers": lambda: cp.emmeans(FIT, "a", weights=[1, 2, 3]),
    "no missing one": lambda: cp.emmeans(FIT, "a", at={"x": np.nan}),
    r"log\(z\)\) is undefined": lambda: cp.emmeans(FIT, "a", at={"z": -1}),
    "is a factor, so it has no slope": lambda: cp.emtrends(FIT, "a", "b"),
    "and there is none": lambda: cp.emmeans(poisson("k ~ a"), "a", offset=0),
    "Give mode": lambda: cp.emmeans(FIT, "a", mode="response", part="count"),
    "weights is negative": lambda: cp.predict_total(FIT, weights="x"),
    "weights is missing": lambda: cp.predict_total(FIT, weights="log(x)"),
    "no row in which": lambda: cp.avg_predictions(FIT, DATA[:0]),
    r"I\(g > 5\) moves in jumps": lambda: cp.avg_slopes(poisson("k ~ g + I(g > 5)")),
    r"floor\(x\) moves in jumps": lambda: cp.avg_slopes(poisson("k ~ floor(x)")),
    r"sqrt\(g\) is undefined": lambda: cp.avg_slopes(poisson("k ~ sqrt(g)")),
    "rests on the chance": lambda: cp.predict_total(result("copreg"), type="premium"),
    "needs a fitted model": lambda: cp.emmeans(DATA, "a"),
    "goes with interval": lambda: FIT.predict(uncertainty=True),
    "seed goes with": lambda: FIT.predict(interval="prediction", seed=1),
    "quantiles of simulate": lambda: result("copreg").predict(
        interval="prediction", uncertainty=True
    ),
}


@pytest.mark.parametrize("message", BAD)
@pytest.mark.filterwarnings("ignore:.*is undefined")
def test_bad_input_is_refused_with_its_cause(message):
    with pytest.raises(cp.CplmError, match=message):
        BAD[message]()


def test_no_dense_design_is_held():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"f": rng.integers(200, size=20_000), "x": rng.normal(size=20_000)})
    rows = rows.assign(k=rng.poisson(2, len(rows)), f=rows.f.astype("category"))
    fit = poisson("k ~ f + poly(x, 2)", rows)
    tracemalloc.start()
    totals = cp.predict_total(fit, rows, by="f")
    cp.avg_slopes(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * len(rows) * 200 * 8
    # With the canonical link, each level's total is the observed one, and its own variance.
    observed = rows.groupby("f", observed=True).k.sum()
    np.testing.assert_allclose(totals.coef(), observed, 1e-6)
    np.testing.assert_allclose(totals.table.se**2, observed, 1e-6)


def test_a_wider_prediction_interval_is_the_normal_one():
    fit = cp.glm("log(size) ~ x", DATA[:12], family="gaussian")
    new = {"x": [0.0, 8.0]}
    plain = fit.predict(new, "response", interval="prediction")
    wide = fit.predict(new, "response", interval="prediction", uncertainty=True)
    margin = np.hypot(plain.upr - plain.fit, stats.norm.ppf(0.975) * plain.se)
    np.testing.assert_allclose(wide.upr - wide.fit, margin, 0.03)
    np.testing.assert_allclose(wide.fit - wide.lwr, margin, 0.03)


@pytest.mark.parametrize("options", [{}, {"re_form": None}])
def test_simulated_totals_gain_the_variance_of_the_estimated_total(options):
    fit = result("glmer") if options else FIT
    total = cp.predict_total(fit).table.iloc[0]
    draws = fit.simulate(1000, 1, uncertainty=True, **options).sum()
    assert draws.var() == pytest.approx(total.estimate + total.se**2, rel=0.15)


def test_a_flat_likelihood_is_warned_of():
    with pytest.warns(cp.BoundaryWarning):
        fit = cp.glm("I(k > 1 & a != 'u') ~ a", DATA, family="binomial")
    with pytest.warns(cp.BoundaryWarning, match="barely determine"):
        fit.predict({"a": ["u"]}, interval="prediction", uncertainty=True)
