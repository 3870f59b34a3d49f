import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import standard_errors, upstream

import cplm_py as cp
from cplm_py.results.fit import holding

FORMULAS = "severity ~ x + a", "frequency ~ x + offset(log(exposure))"
THETAS = {"gaussian": -0.5, "frank": 4.0, "clayton": 1.0, "gumbel": 1.6}


def book(n=800, copula="gaussian", truncation="joint", theta=None, rate=2.0, seed=0):
    rng = np.random.default_rng(seed)
    x, a, exposure = rng.normal(size=n), rng.choice(["u", "v"], n), rng.uniform(0.3, 1, n)
    drawn = cp.rcopreg(
        n,
        np.exp(7 + 0.3 * x + 0.2 * (a == "v")),
        rate * exposure * np.exp(0.4 * x),
        0.6,
        THETAS[copula] if theta is None else theta,
        copula=copula,
        truncation=truncation,
        conditional=False,
        seed=rng,
    )
    return drawn.assign(x=x, a=a, exposure=exposure)


@pytest.fixture(scope="module")
def data():
    return book()


@pytest.fixture(scope="module")
def fit(data):
    return cp.copreg(*FORMULAS, data)


@pytest.mark.parametrize("copula", THETAS)
@pytest.mark.parametrize("truncation", ["joint", "margin"])
def test_both_methods_reach_one_maximum_near_the_truth(copula, truncation):
    options = {"copula": copula, "truncation": truncation}
    data = book(**options)
    fit = cp.copreg(*FORMULAS, data, **options)
    ends = fit.confint(level=0.9995).drop("tau")
    truth = [7, 0.3, 0.2, np.log(2), 0.4, 0.6, THETAS[copula]]
    assert ((ends.iloc[:, 0] < truth) & (truth < ends.iloc[:, 1])).all()
    for update in (True, False):
        parts = fit.update(method="mbp", update_rho=update)
        assert parts.converged
        assert parts.loglik == pytest.approx(fit.loglik, abs=1e-7)
        np.testing.assert_allclose(parts.coef(), fit.coef(), atol=1e-5)
        np.testing.assert_allclose(standard_errors(parts), standard_errors(fit), rtol=1e-4)


def test_the_update_changes_the_path_by_parts_and_a_short_run_warns(data):
    with pytest.warns(cp.ConvergenceWarning, match="max_iter = 1"):
        a, b = (
            cp.copreg(*FORMULAS, data, method="mbp", update_rho=x, control={"max_iter": 1})
            for x in (True, False)
        )
    assert not a.converged
    assert a.loglik != b.loglik


def test_datacar_agrees_with_r():
    """The values are those of CopulaRegression 0.1-5, polished."""
    fit = cp.copreg(
        "I(claimcst0/numclaims) ~ gender + agecat",
        "numclaims ~ agecat + offset(log(exposure))",
        upstream("dataCar"),
        truncation="margin",
    )
    assert fit.loglik == pytest.approx(-40546.66742, abs=1e-4)
    assert (fit.theta, fit.phi) == pytest.approx((0.020653, 1.313464), abs=1e-4)


def test_independence_is_the_two_marginal_fits(data, fit):
    claims = data[data.frequency > 0]
    sizes, counts = (
        cp.glm(FORMULAS[0], claims, family="Gamma", link="log"),
        cp.zerotrunc(FORMULAS[1], claims),
    )
    null = fit.update(theta=0)
    np.testing.assert_allclose(null.coef(), [*sizes.coef(), *counts.coef()], atol=1e-6)
    density = stats.gamma.logpdf(claims.severity, 1 / null.phi, scale=null.phi * sizes.fitted())
    assert null.loglik == pytest.approx(density.sum() + counts.loglik)
    test, table = fit.independence_test().iloc[0], cp.anova(null, fit).iloc[1]
    assert test["Chisq"] == pytest.approx(table["Chisq"])
    assert np.log(test["Pr(>Chisq)"]) == pytest.approx(np.log(table["Pr(>Chisq)"]))
    with pytest.raises(cp.ArgumentError, match="needs theta to be estimated"):
        null.independence_test()


def test_a_one_sided_copula_halves_the_p_value():
    data = book(300, "clayton", theta=0.15)
    test = cp.copreg(*FORMULAS, data, copula="clayton").independence_test().iloc[0]
    assert test["Pr(>Chisq)"] == pytest.approx(stats.chi2.sf(test["Chisq"], 1) / 2)


@pytest.mark.parametrize("copula", ["clayton", "gumbel"])
def test_negative_dependence_puts_a_one_sided_copula_on_its_bound(data, copula):
    with pytest.warns(cp.BoundaryWarning, match="has no negative dependence"):
        fit = cp.copreg(*FORMULAS, data, copula=copula, truncation="margin")
    assert fit.tau == 0
    assert fit.independence_test()["Pr(>Chisq)"].item() == 1
    with pytest.warns(cp.BoundaryWarning, match="from below"):
        low, high = fit.confint("tau").iloc[0]
    assert low == 0 < high < 0.05
    assert np.isfinite(fit.predict(se_fit=True)).all(axis=None)


@pytest.mark.parametrize("copula", THETAS)
def test_perfect_dependence_warns(copula):
    levels = (np.arange(150) + 0.5) / 150
    count = stats.poisson.ppf(np.exp(-3) + levels * (1 - np.exp(-3)), 3)
    data = {"y": stats.gamma.ppf(levels, 2), "n": count}
    with pytest.warns(cp.BoundaryWarning, match="almost perfectly dependent"):
        fit = cp.copreg("y ~ 1", "n ~ 1", data, copula=copula, truncation="margin")
    assert fit.tau == pytest.approx(0.98, abs=0.001)


def test_the_higher_of_two_peaks_is_found():
    """From independence the search goes to negative dependence, where the likelihood is lower."""
    data = cp.rcopreg(1500, 1, 0.1, 1.5, 9, copula="frank", seed=0)
    fit = cp.copreg("severity ~ 1", "frequency ~ 1", data, copula="frank")
    near = [fit.update(theta=x).loglik for x in (-0.2, 0, 0.2)]
    assert near[0] > near[1] > near[2]
    assert fit.theta > 5
    assert "learnt largely" in " ".join(repr(fit).split())


def test_counts_in_the_hundreds_and_an_outlying_size():
    data = book(200, rate=400)
    data.loc[0, "severity"] *= 3000
    for copula in ("gaussian", "frank"):
        fit = cp.copreg(*FORMULAS, data, copula=copula)
        assert fit.converged
        assert fit.theta < 0
        assert np.isfinite(fit.residuals("quantile", seed=1)).all(axis=None)


def test_a_row_far_out_in_both_tails_does_not_pin_gumbel_to_independence(data):
    outlier = pd.DataFrame([{"severity": 1e7, "frequency": 400, "x": 0, "a": "u", "exposure": 1}])
    with pytest.warns(cp.CplmWarning, match="fitted costs total"):
        fit = cp.copreg(*FORMULAS, pd.concat([data, outlier]), copula="gumbel")
    assert fit.converged
    assert fit.independence_test()["Chisq"].item() > 100


def test_neither_margin_may_use_the_others_response(data):
    dotted = cp.copreg("severity ~ .", "frequency ~ .", data)
    assert list(dotted.coef("severity").index) == ["(Intercept)", "x", "av", "exposure"]
    with pytest.raises(cp.FormulaError, match="has the response frequency among its terms"):
        cp.copreg("severity ~ log(frequency)", "frequency ~ x", data)


def test_weights_repeat_rows_and_offsets_go_to_the_frequency(data, fit):
    repeats = 1 + np.arange(len(data)) % 3
    weighted = cp.copreg(
        FORMULAS[0], "frequency ~ x", data, weights=repeats, offset="log(exposure)"
    )
    repeated = cp.copreg(*FORMULAS, data.loc[data.index.repeat(repeats)])
    np.testing.assert_allclose(weighted.vcov(), repeated.vcov(), rtol=1e-5, atol=1e-10)
    np.testing.assert_allclose(weighted.predict(data), repeated.predict(data), rtol=1e-7)
    totals = [x.total_loss(5, seed=1) for x in (weighted, repeated)]
    np.testing.assert_allclose(totals[0].draws, totals[1].draws, rtol=1e-6)
    np.testing.assert_allclose(weighted.offset, np.log(data.exposure[data.frequency > 0]))


def test_rows_without_claims_are_dropped_before_the_levels_are_learnt(data, fit):
    empty = data.frequency == 0
    other = data.assign(a=data.a.mask(empty, "w"), cost=data.severity * data.frequency)
    ratio = cp.copreg("I(cost / frequency) ~ x + a", FORMULAS[1], other)
    pd.testing.assert_series_equal(ratio.coef(), fit.coef())
    assert f"Dropped {empty.sum()} rows without claims." in repr(ratio)
    assert "missingness" not in repr(ratio)
    assert cp.copreg(*FORMULAS, data, subset="x > 0").nobs == np.sum(~empty & (data.x > 0))


def test_counts_and_costs_that_disagree_are_named_or_dropped(data):
    bad = data.copy()
    bad.loc[[3, 5, 8], ["severity", "frequency"]] = [[10.0, 0], [0.0, 2], [0.0, 1]]
    words = r"cost without a claim in 1 row \(3\) and a claim without a cost in 2 rows \(5, 8\)"
    with pytest.raises(cp.DataError, match=words + '.*inconsistent="drop"'):
        cp.copreg(*FORMULAS, bad)
    dropped = cp.copreg(*FORMULAS, bad, inconsistent="drop")
    assert dropped.loglik == pytest.approx(cp.copreg(*FORMULAS, data.drop([3, 5, 8])).loglik)
    assert "Dropped for a cost without a claim" in repr(dropped)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"frequency": 0, "severity": 0.0}, "No rows are left"),
        ({"frequency": 1, "severity": lambda d: d.exposure}, "is 1 in all 800 rows"),
        ({"severity": lambda d: 5.0 * (d.frequency > 0)}, "is constant"),
        ({"frequency": lambda d: d.frequency / 2}, "frequency is not a whole number"),
        ({"frequency": lambda d: -d.frequency}, "frequency is negative"),
        ({"severity": lambda d: -d.severity}, "severity is negative"),
        ({"severity": lambda d: d.severity.where(d.frequency != 2, np.inf)}, "is infinite"),
        ({"severity": "text"}, "must be numeric"),
    ],
)
def test_bad_data(data, change, words):
    with pytest.raises(cp.DataError, match=words):
        cp.copreg(*FORMULAS, data.assign(**change))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"copula": "gauss"}, "Did you mean 'gaussian'"),
        ({"truncation": "marginal"}, "Did you mean 'margin'"),
        ({"update_rho": False}, 'goes with method="mbp"'),
        ({"theta": 0.5, "copula": "gumbel"}, r"gumbel copula must be a number in \[1, 50\]"),
        ({"phi": 0}, "phi must be a number"),
        ({"inconsistent": "omit"}, "'fail', 'drop'"),
    ],
)
def test_bad_arguments(data, options, words):
    with pytest.raises(cp.ArgumentError, match=words):
        cp.copreg(*FORMULAS, data, **options)


def test_a_level_with_only_single_claims_warns(data):
    data = data.assign(b=(data.frequency == 1) & (data.index < 60))
    with pytest.warns(cp.BoundaryWarning, match="separation in the frequency part"):
        cp.copreg("severity ~ x", "frequency ~ x + b", data, truncation="margin")


def test_slots(fit):
    assert isinstance(fit.theta, float)
    assert type(fit.theta) is float
    assert fit.tau == pytest.approx(2 / np.pi * np.arcsin(fit.theta))
    assert list(fit.coef("frequency").index) == ["(Intercept)", "x"]
    assert fit.coef().index[0] == "severity_(Intercept)"
    assert all(fit[name] is not None or name == "inits" for name in cp.names(fit))
    held = fit.update(phi=fit.phi, theta=fit.theta)
    assert (held.n_params, held.loglik) == (fit.n_params - 2, pytest.approx(fit.loglik))
    assert "theta (fixed)" in repr(held)


def test_tests_and_intervals_refit(fit):
    smaller = fit.update(frequency=". ~ . - x")
    statistic = fit.anova().loc["frequency_x", "Chisq"]
    assert statistic == pytest.approx(2 * (fit.loglik - smaller.loglik))
    profile = fit.confint(["severity_x", "theta"], method="profile")
    np.testing.assert_allclose(profile, fit.confint(["severity_x", "theta"]), atol=0.005)
    fall = fit.loglik - fit.update(theta=profile.loc["theta"].iloc[0]).loglik
    assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)
    robust, plain = (fit.confint(type=x).diff(axis=1).iloc[:, 1] for x in ("HC0", "model"))
    assert (robust != plain).all()
    np.testing.assert_allclose(robust, plain, rtol=0.2)


def test_predictions_fit_together(data, fit):
    new = data.head(6).assign(x=[0, 1, np.nan, 2, -1, 0], exposure=[1, 0.5, 1, 1, 0.1, 0])
    rate = fit.predict(new, "frequency")
    np.testing.assert_allclose(
        fit.predict(new, "premium"), fit.predict(new) * fit.predict(new, "claim")
    )
    np.testing.assert_allclose(fit.predict(new, "count")[:5], (rate / -np.expm1(-rate))[:5])
    assert fit.predict(new, "premium", se_fit=True).iloc[5].tolist() == [0, 0]
    assert fit.predict(new).isna().tolist() == [False, False, True, False, False, False]
    pd.testing.assert_frame_equal(fit.fitted() + fit.residuals("response"), fit.y)
    pd.testing.assert_frame_equal(fit.fitted(), fit.predict(data, "response").loc[fit.y.index])
    with pytest.raises(cp.DataError, match="limited to 1,000,000"):
        fit.predict(new.assign(x=50))
    with pytest.raises(cp.DataError, match="more than 2,000,000 counts"):
        fit.quantile(0.5, data.head(190).assign(x=0, exposure=np.linspace(2e5, 4e5, 190)))


def test_standard_errors_of_the_premium_are_the_delta_methods(data, fit):
    centre, slopes = np.concatenate(list(fit._model.values.values())), []
    for step in 1e-4 * np.eye(len(centre)):
        up, down = (
            holding(
                fit, replace(fit._model, values={k: x[s] for k, s in fit._model.spans.items()})
            ).predict(data[:3], "premium")
            for x in (centre + step, centre - step)
        )
        slopes.append((up - down) / 2e-4)
    want = np.sqrt(np.einsum("ir,ij,jr->r", slopes, fit._model.covariance, slopes))
    chance = fit.predict(data[:3], "claim", se_fit=True)
    want = np.hypot(want, fit.predict(data[:3]) * chance.se)
    np.testing.assert_allclose(fit.predict(data[:3], "premium", se_fit=True).se, want, rtol=1e-5)


@pytest.mark.parametrize("conditional", [True, False])
def test_quantiles_and_means_agree_with_simulation(data, fit, conditional):
    one = data.head(1)
    drawn = fit.simulate(seed=1, newdata=one.loc[[0] * 50_000], conditional=conditional)["sim_1"]
    amounts = {"size": drawn.severity, "count": drawn.frequency, "loss": drawn.prod(axis=1)}
    for kind, amount in amounts.items():
        found = fit.quantile([0.05, 0.6, 0.95], one, kind, conditional=conditional).iloc[0]
        np.testing.assert_allclose(found, amount.quantile(found.index), rtol=0.04)
    table = fit.predict(one, "loss" if conditional else "premium", interval="prediction", level=0.9)
    assert table.fit.item() == pytest.approx(amounts["loss"].mean(), rel=0.02)
    assert table[["lwr", "upr"]].iloc[0].tolist() == pytest.approx(found.iloc[[0, 2]].tolist())


@pytest.mark.parametrize("truncation", ["joint", "margin"])
def test_residuals_are_standard_and_the_quantile_ones_independent(truncation):
    fit = cp.copreg(
        *FORMULAS, book(3000, "gumbel", truncation), copula="gumbel", truncation=truncation
    )
    scores = fit.residuals("quantile", seed=1)
    assert min(stats.kstest(scores[name], "norm").pvalue for name in scores) > 0.05
    assert abs(scores.corr().iloc[0, 1]) < 0.05
    np.testing.assert_allclose(fit.residuals().std(), 1, atol=0.06)
    with pytest.raises(cp.ArgumentError, match="no deviance residuals"):
        fit.residuals("deviance")


def test_premiums_feed_gini(data, fit):
    data = data.assign(cost=data.severity * data.frequency)
    by_model = cp.gini("cost", fit, base="exposure", data=data).gini.iloc[0, 0]
    by_column = cp.gini("cost", fit.predict(data, "premium"), base="exposure", data=data)
    assert by_model == by_column.gini.iloc[0, 0] > 15


def test_it_pickles_and_works_when_saved_without_its_rows(data, fit, tmp_path):
    fit.save(tmp_path / "fit.cplm")
    for copy in (pickle.loads(pickle.dumps(fit)), cp.load(tmp_path / "fit.cplm")):
        assert repr(copy) == repr(fit)
        pd.testing.assert_frame_equal(copy.confint(), fit.confint())
        pd.testing.assert_series_equal(copy.predict(data), fit.predict(data))
        assert (
            len({x.total_loss(3, 1, newdata=data, conditional=False).mean for x in (copy, fit)})
            == 1
        )


def test_plots(fit):
    assert len(fit.plot("qq")) == 2
    ax = fit.plot("dependence")
    observed, fitted = ax.lines[0].get_ydata(), ax.lines[-1].get_ydata()
    np.testing.assert_allclose(observed.astype(float), fitted, atol=0.2)
    assert fitted[0] > 1 > fitted[-1]
    labels = [x.get_text() for x in fit.total_loss(30, seed=1).plot().get_legend().get_texts()]
    assert {"Copula", "Independent", "Observed"} < set(labels)
    plt.close("all")


@pytest.mark.parametrize("conditional", [True, False])
def test_total_loss(data, fit, conditional):
    some = data.head(60)
    total = fit.total_loss(2000, seed=1, newdata=some, conditional=conditional, level=0.9)
    kind = "loss" if conditional else "premium"
    exact = [x.predict(some, kind).sum() for x in (fit, fit.update(theta=0))]
    np.testing.assert_allclose(total.expected, exact)
    assert total.mean == pytest.approx(exact[0], abs=4 * total.mc_error)
    other = total.table.loc["Mean"]
    assert other["independent"] == pytest.approx(exact[1], abs=4 * other["independent error"])
    ranked = np.sort(total.draws["copula"])
    assert (total.VaR[0.9], total.TVaR[0.9]) == pytest.approx((ranked[1799], ranked[1800:].mean()))
    assert "TVaR 90%" in repr(total)


def test_total_loss_refuses_what_it_cannot_total(data, fit):
    with pytest.raises(cp.DataError, match=r"missing in 1 row \(2\)"):
        fit.total_loss(newdata=data.assign(x=data.x.mask(data.index == 2)), conditional=False)
    with pytest.raises(cp.ArgumentError, match="at most 1,000,000,000"):
        fit.total_loss(10**7)
    with pytest.raises(cp.ArgumentError, match="level must be a number"):
        fit.total_loss(level=99)
    with pytest.raises(cp.DataError, match="not whole numbers of policies"):
        fit.update(weights="1 + exposure").total_loss()


def test_the_sampler_checks_its_arguments():
    with pytest.raises(cp.ArgumentError, match="one for each of 3 draws"):
        cp.rcopreg(3, [1, 2], 1, 1, 0)
    with pytest.raises(cp.ArgumentError, match="rate must be positive"):
        cp.rcopreg(3, 1, -1, 1, 0)
    pd.testing.assert_frame_equal(*(cp.rcopreg(5, 1, 1, 1, 0.3, seed=1) for _ in range(2)))
