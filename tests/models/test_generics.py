import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import policies

import cplm_py as cp

DATA = policies().set_axis([f"r{i}" for i in range(400)])
CHI = stats.chi2(1).ppf(0.9) / 2


@pytest.fixture(scope="module")
def fit():
    return cp.cpglm("y ~ x + a + offset(log(z))", DATA, weights="w")


def test_slots(fit):
    assert fit["df.residual"] == fit.df_residual == 396 and fit.n_params == 6
    assert {"link.power", "fitted.values", "model.frame", "vcov"} <= set(cp.names(fit))
    assert cp.AIC(fit) == 8 - 2 * cp.logLik(fit) and cp.BIC(fit) == fit.bic
    pd.testing.assert_series_equal(fit["residuals"], cp.resid(fit, "working"))
    density = cp.dtweedie(fit.y, fit.fitted(), fit.phi / fit.prior_weights, fit.p, log=True)
    assert fit.loglik == pytest.approx(density.sum())
    with pytest.raises(KeyError, match="Did you mean 'df.residual'"):
        fit["df.resid"]
    with pytest.raises(AttributeError, match="Did you mean 'loglik'"):
        _ = fit.logLik


def test_results_are_immutable():
    table = DATA.copy()
    fit = cp.cpglm("y ~ x", table, weights="z")
    before = repr(fit), fit.residuals(), fit.update().loglik
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    for shown in (fit.coef(), fit.vcov(), fit.y, fit.model_matrix(), fit.prior_weights):
        shown.iloc[:] = 0.0
    table.loc[:, ["x", "y", "z"]] = 1.0
    assert (repr(fit), fit.update().loglik) == before[::2] and fit.residuals().equals(before[1])


def test_predict_gives_a_row_for_each_row(fit):
    new = DATA.iloc[:4].drop(columns=["y", "w"]).assign(x=[0, np.nan, 1, 1], z=[1, 1, 0, 2])
    got = fit.predict(new, interval="confidence", level=0.9)
    assert list(got) == ["fit", "se", "lwr", "upr"] and got.index.equals(new.index)
    assert got.iloc[1].isna().all() and (got.iloc[2] == 0).all()
    link = fit.predict(new, "link", se_fit=True).iloc[3]
    assert got.upr.iloc[3] == pytest.approx(np.exp(link.fit + stats.norm.ppf(0.95) * link.se))
    assert fit.predict(new.iloc[:0]).empty
    with pytest.raises(
        cp.DataError, match=r"a has level\(s\) not seen in training, 'vv', in 3 rows"
    ):
        fit.predict(new.assign(a="vv"))


def test_prediction_intervals_are_quantiles_of_the_rows_law(fit):
    got = fit.predict(DATA.iloc[:5], interval="prediction")
    np.testing.assert_allclose(cp.ptweedie(got.upr, got.fit, fit.phi / DATA.w[:5], fit.p), 0.975)
    zero = fit.predict(DATA.iloc[:5], "prob0", weights=1)
    np.testing.assert_allclose(zero, cp.dtweedie(0, got.fit, fit.phi, fit.p))


def test_an_array_offset_must_be_given_again():
    fit = cp.cpglm("y ~ x", DATA, offset=np.log(DATA.z))
    with pytest.raises(cp.ArgumentError, match="new data need offset="):
        fit.predict(DATA)
    np.testing.assert_allclose(fit.predict(DATA, offset="log(z)"), fit.fitted())


def test_profile_intervals(fit):
    ends = fit.confint(level=0.9)
    assert list(ends.index[-2:]) == ["phi", "p"] and list(ends) == ["5 %", "95 %"]
    for p in ends.loc["p"]:
        assert fit.loglik - fit.update(p=p).loglik == pytest.approx(CHI, abs=1e-4)
    held = fit.update(p=1.4)
    for phi in held.confint("phi", 0.9).iloc[0]:
        loglik = cp.dtweedie(DATA.y, held.fitted(), phi / DATA.w, 1.4, log=True).sum()
        assert held.loglik - loglik == pytest.approx(CHI, abs=1e-4)
    np.testing.assert_allclose(fit.confint("x", method="profile"), fit.confint(1), atol=0.003)


def test_anova_between_fits_and_drop1(fit):
    small = fit.update(". ~ . - a")
    table = cp.anova(fit, small)
    assert list(table) == ["Df", "AIC", "BIC", "logLik", "Chisq", "Chi Df", "Pr(>Chisq)"]
    assert list(table.index) == ["small", "fit"] and list(table.AIC) == [small.aic, fit.aic]
    dropped = cp.drop1(fit).loc["a"]
    np.testing.assert_allclose(dropped, [2, small.aic, *table.iloc[1, [4, 6]]], rtol=1e-7)
    assert cp.anova(fit.update(p=1.5), fit)["Chi Df"].iloc[1] == 1
    assert list(cp.drop1(fit.update(". ~ x * a")).index) == ["<none>", "x:a"]


def test_anova_refuses_different_rows(fit):
    zeros = np.flatnonzero(DATA.y == 0)
    a, b = (fit.update(subset=np.arange(400) != row) for row in zeros[:2])
    for pair in ((fit, a), (a, b), (fit, fit.update("I(2 * y) ~ ."))):
        with pytest.raises(cp.DataError, match="different (rows|responses)"):
            cp.anova(*pair)


def test_simulate_and_quantile_residuals(fit):
    draws = fit.simulate(300, seed=1)
    assert draws.index.equals(DATA.index) and draws.equals(cp.simulate(fit, 300, seed=1))
    variance = fit.phi * fit.fitted() ** fit.p / DATA.w
    assert (draws.sub(fit.fitted(), axis=0).pow(2).div(variance, axis=0)).mean(
        axis=None
    ) == pytest.approx(1, abs=0.03)
    refit = fit.update(data=DATA.assign(y=draws.sim_1))
    assert stats.kstest(refit.residuals("quantile", seed=2), "norm").pvalue > 0.05


def test_users_text_stays_text():
    table = DATA.assign(a=DATA.a.map({"u": "a", "v": "<b>&|_$", "w": r"\input{x}%"}))
    summary = cp.cpglm("y ~ 0 + a", table).summary()
    assert "&lt;b&gt;&amp;" in summary.to_html() and "<b>" not in summary.to_html()
    assert r"&lt;b&gt;&amp;\|\_\$" in summary.to_markdown()
    assert r"\textbackslash{}input\{x\}\%" in summary.to_latex()


def test_fitters_name_the_right_one():
    with pytest.raises(cp.FormulaError, match=r"Use cpglmm\(\)"):
        cp.cpglm("y ~ x + (1|g)", DATA)
    with pytest.raises(cp.FormulaError, match=r"Use zcpglm\(\)"):
        cp.cpglm("y ~ x || z", DATA)


def test_ways_of_clustering(fit):
    two = fit.vcov(cluster=["g", "b"])
    for same in ("~ g + b", [DATA.g, DATA.b], DATA[["g", "b"]]):
        pd.testing.assert_frame_equal(fit.vcov(cluster=same), two)
    pd.testing.assert_frame_equal(
        fit.vcov(cluster="~ g:b"), fit.vcov(cluster=DATA.b + DATA.g.astype(str))
    )
    with pytest.raises(cp.ArgumentError, match="from 1 to 5 ways"):
        fit.vcov(cluster="~ 1")


def test_an_offset_argument_does_not_add_to_the_formulas(fit):
    with pytest.raises(cp.ArgumentError, match="would add to it"):
        fit.predict(DATA, offset=0)


def test_update_keeps_only_what_still_applies():
    k = 2
    fit = cp.cpglm(
        "y ~ ns(x, k) + a", DATA, contrasts={"a": "contr.sum"}, weights=DATA.w.to_numpy()
    )
    k += 1
    assert (fit.update(". ~ . - a").rank, fit.update("y ~ ns(x, k)").rank) == (3, 4)
    assert list(fit.update(dispformula="~ . + z").coef("disp").index) == ["(Intercept)", "z"]
    with pytest.raises(cp.ArgumentError, match="weights was an array for the old rows"):
        fit.update(data=DATA.sort_values("x"))
    with pytest.warns(cp.CplmWarning, match="no term A to remove. Did you mean 'a'"):
        fit.update(". ~ . - A")


def test_scopes_of_drop1_and_fits_that_are_not_nested(fit):
    assert list(cp.drop1(fit, "~ . - x").index) == ["<none>", "a"]
    assert list(cp.drop1(fit.update(". ~ x * a"), ["a:x"]).index) == ["<none>", "x:a"]
    with pytest.warns(cp.CplmWarning, match="fixes p where the smaller model does not"):
        cp.anova(fit.update(". ~ . - a"), fit.update(p=fit.p))


def test_intervals_of_zcpglm_allow_for_phi_and_p():
    fit = cp.zcpglm("I(y * (g > 5)) ~ x || 1", DATA)
    error = np.sqrt(fit.vcov(type="observed").loc["tw_(Intercept)", "tw_(Intercept)"])
    assert np.ptp(fit.confint("tw_(Intercept)").iloc[0]) == pytest.approx(2 * 1.959964 * error)
    assert fit.predict({"x": [0]}, "link", se_fit=True).se[0] == pytest.approx(error)
    assert np.ptp(fit.confint("tw_(Intercept)", type="model").iloc[0]) < 2 * 1.9 * error
