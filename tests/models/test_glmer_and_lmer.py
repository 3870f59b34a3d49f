"""glmer and lmer: PQL, predictions, the other tools, boundaries and bad input."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from count_mixed_support import DATA, grouped
from scipy import stats
from support import standard_errors

import cplm_py as cp

COUNTS = "k ~ x + a + (1 | g)"


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_pql_solves_its_equations(family):
    fit = cp.glmer("nb ~ x + (1 | g)", DATA, family=family, method="PQL")
    mu, b = fit.fitted(), fit.ranef()["g"].iloc[:, 0]
    shrink, s2 = 1 / (1 + mu / fit.theta), fit.VarCorr()["g"].iloc[0, 0]
    score, information = (DATA.nb - mu) * shrink, (mu * shrink).groupby(DATA.g).sum()
    np.testing.assert_allclose(fit.model_matrix().T @ score, 0, atol=1e-3)
    np.testing.assert_allclose(score.groupby(DATA.g).sum(), b / s2, atol=1e-5)
    assert s2 == pytest.approx((b**2).mean() + (1 / (information + 1 / s2)).mean(), rel=1e-4)
    best = fit.update(method="Laplace")
    assert 0 < best.loglik - fit.loglik < 0.1 and fit.theta == pytest.approx(best.theta, rel=0.01)
    again = fit.update(data=DATA.assign(nb=fit.simulate(1, 2).sim_1))
    np.testing.assert_allclose(fit.bootstrap(1, 2).iloc[0, :2], again.coef(), atol=1e-4)


def test_a_quasi_family_has_only_wald_inference():
    fit = cp.glmer("I(nb / 3) ~ x + (1 | g)", DATA, family="quasipoisson", method="PQL")
    whole = fit.update("nb ~ .")
    assert whole.dispersion == pytest.approx(3 * fit.dispersion, rel=1e-4)
    assert np.isnan(fit.aic) and "Residual" in repr(fit) and "AIC" not in repr(fit)
    assert list(fit.confint().index) == ["(Intercept)", "x"]
    for needs_likelihood in (cp.drop1, cp.anova, cp.ranef_test, cp.step, cp.GLMER.bootstrap):
        with pytest.raises(cp.ArgumentError, match="likelihood"):
            needs_likelihood(fit)


def test_predictions_with_a_zero_part():
    table = grouped(1000, level=1.0)
    table["k"] *= table.row % 4 > 0
    fit = cp.glmer("k ~ x + (1 | g) || x", table)
    new = table.head(3).assign(g=[0, 1, 99])
    mean, count, zero = (
        fit.predict(new, kind, allow_new_levels=True) for kind in ("response", "count", "zero")
    )
    np.testing.assert_allclose(mean, count * (1 - zero))
    chances = fit.predict(new, "prob", at=[0, 2], allow_new_levels=True)
    np.testing.assert_allclose(chances[2], (1 - zero) * stats.poisson.pmf(2, count))
    typical = fit.predict(new[["x"]], "prob", at=[0], re_form="~ 0", interval="confidence")
    assert typical["lwr", 0][2] < chances[0][2] == typical["fit", 0][2] < typical["upr", 0][2]
    assert list(fit.coef().index) == ["count_(Intercept)", "count_x", "zero_(Intercept)", "zero_x"]
    assert "Zero-inflation model" in repr(fit) and zero.mean() == pytest.approx(0.25, abs=0.06)
    assert cp.step(fit, trace=0).formula == "k ~ x + (1 | g) || 1"


@pytest.mark.parametrize(
    ("fitter", "options"),
    [(cp.glmer, {"family": "negbin"}), (cp.hglm, {"rand_family": "gamma", "method": "ML"})],
)
def test_the_other_tools(fitter, options):
    fit, plain = fitter("nb ~ x + a + (1 | g)", DATA, **options), cp.glm_nb("nb ~ x + a", DATA)
    assert list(cp.compare(fit, plain)["AIC"]) == [fit.aic, plain.aic]
    assert cp.vif(fit).iloc[0, 0] == pytest.approx(1, abs=0.1)
    assert np.isclose(cp.relativities(fit).select_dtypes(float), np.exp(fit.coef()["av"])).any()
    assert cp.frequency_check(fit, 20, seed=1).table["observed"].sum() == len(DATA)
    assert cp.rootogram(fit).get_xlabel()
    plt.close("all")
    with pytest.raises(cp.ArgumentError, match="independent rows"):
        cp.vuong(fit, plain)


def test_the_cheap_hessian_of_large_groups_is_the_full_one():
    fit = cp.glmer("nb ~ x + a + (1 | g)", grouped(4000, 5, 0.3), family="negbin")
    np.testing.assert_allclose(standard_errors(fit), standard_errors(fit, type="observed"), 1e-3)


def test_lmer_prints_as_lme4_and_refits_by_ml():
    fit = cp.lmer("z ~ x + a + (1 | g)", DATA)
    lines = repr(fit).splitlines()
    assert lines[0] == "Linear mixed model fit by REML"
    assert f"REML criterion at convergence: {-2 * fit.loglik:.1f}" in lines
    assert {"Scaled residuals:", "Correlation of Fixed Effects:"} < set(lines)
    assert fit._model.quartiles[4] == pytest.approx(fit.residuals().max() / fit.sigma)
    smaller, best = fit.update(". ~ . - a"), fit.update(REML=False)
    table = cp.anova(smaller, fit)
    assert list(table.index) == ["smaller", "fit"] and "Refitted" in repr(table)
    assert table["logLik"].iloc[1] == pytest.approx(best.loglik)
    assert cp.drop1(fit).loc["a", "LRT"] == pytest.approx(table["Chisq"].iloc[1], abs=1e-6)
    assert fit.anova(test="Chisq").loc["a", "Chisq"] == pytest.approx(table["Chisq"].iloc[1])
    chosen = cp.step(fit, trace=0)
    assert chosen.REML and chosen.loglik == pytest.approx(smaller.loglik)


def test_reml_of_a_balanced_layout_is_the_analysis_of_variance():
    table = DATA.assign(g=DATA.sort_values("g").row.argsort().to_numpy() // 20)
    fit, groups = cp.lmer("z ~ (1 | g)", table), table.groupby("g").z
    assert fit.sigma**2 == pytest.approx(groups.var().mean())
    assert fit.VarCorr()["g"].iloc[0, 0] == pytest.approx(groups.mean().var() - fit.sigma**2 / 20)


@pytest.mark.parametrize("method", ["ML", "PQL"])
def test_boundaries(method):
    with pytest.warns(cp.BoundaryWarning, match="theta is infinite"):
        fit = cp.glmer("I(flat + g) ~ x + (1 | g)", DATA, family="negbin", method=method)
    assert fit.theta == np.inf
    assert fit.loglik == pytest.approx(fit.update(family="poisson").loglik, abs=1e-5)
    with pytest.warns(cp.BoundaryWarning, match="singular"):
        assert cp.glmer("flat ~ x + (1 | g)", DATA, method=method).singular
    with pytest.warns(cp.BoundaryWarning, match="No response is positive for a = 'v'"):
        cp.glmer("I(k * (a != 'v')) ~ a + (1 | g)", DATA, method=method)


@pytest.mark.parametrize("fitter", [cp.glmer, cp.lmer, cp.hglm])
def test_units_and_starts_do_not_matter(fitter):
    fit = fitter(COUNTS, DATA)
    wild = fitter("k ~ I(x * 1e8 + 1e10) + a + (1 | g)", DATA)
    assert wild.coef().iloc[1] * 1e8 == pytest.approx(fit.coef().iloc[1], rel=1e-5)
    start = {"mean" if fitter is cp.lmer else "count": fit.coef(), "Sigma": fit.VarCorr()}
    np.testing.assert_allclose(fitter(COUNTS, DATA, start=start).coef(), fit.coef(), atol=1e-5)
    assert cp.step(fitter(COUNTS, DATA, start=start), k=10, trace=0).formula == "k ~ x + (1 | g)"


@pytest.mark.parametrize(
    ("fitter", "formula", "options", "words"),
    [
        (cp.glmer, "I(k - 1) ~ (1 | g)", {}, "negative"),
        (cp.glmer, "I(k / 2) ~ (1 | g)", {"family": "negbin"}, "cpglm"),
        (cp.glmer, "I(0 * k) ~ (1 | g)", {}, "zero in all"),
        (cp.glmer, "k ~ x", {"family": "negbin"}, "use glm_nb"),
        (cp.glmer, "k ~ (1 | row)", {"family": "negbin"}, "a level for each"),
        (cp.glmer, "I(k > 0) ~ (1 | row)", {"family": "binomial"}, "a level for each"),
        (cp.glmer, "k ~ (1 | g)", {"dispformula": "~ x"}, "no dispersion to estimate"),
        (cp.glmer, "k ~ (1 | g) || 1", {"method": "PQL"}, "no zero part"),
        (cp.glmer, "I(k > 0) ~ (1 | g) || 1", {"family": "binomial"}, "zero part goes with"),
        (cp.glmer, "k ~ (1 | g) + (1 | h)", {"nAGQ": 5}, "single grouping factor"),
        (cp.glmer, COUNTS, {"family": "gaussian"}, "use lmer"),
        (cp.glmer, COUNTS, {"family": "poison"}, "Did you mean 'poisson'"),
        (cp.glmer, COUNTS, {"family": "quasipoisson"}, "PQL"),
        (cp.glmer, COUNTS, {"method": "AGQ"}, "larger nAGQ"),
        (cp.glmer, COUNTS, {"zero_link": "probit"}, "goes with a zero part"),
        (cp.lmer, "z ~ x", {}, "use glm"),
        (cp.lmer, "z ~ (1 | row)", {}, "a level for each"),
        (cp.lmer, "g ~ (1 | g)", {}, "fits the response exactly"),
        (cp.lmer, "g ~ (1 | g)", {"REML": False}, "fits the response exactly"),
        (cp.lmer, "I(2 * x) ~ x + (1 | g)", {}, "fits the response exactly"),
        (cp.lmer, "z ~ (1 | g)", {"REML": "no"}, "REML"),
    ],
)
def test_bad_input(fitter, formula, options, words):
    with pytest.raises(cp.CplmError, match=words):
        fitter(formula, DATA, **options)


def test_a_bootstrap_refuses_weights_that_act_as_repeats():
    with pytest.raises(cp.DataError, match="repeats of rows"):
        cp.glmer(COUNTS, DATA, weights="w").bootstrap(2)


def test_rows_of_no_trials_do_not_stop_a_bootstrap():
    fit = cp.glmer("cbind(k, nb) ~ x + (1 | g)", DATA.assign(nb=DATA.kg), family="binomial")
    assert fit.nobs == (DATA.k + DATA.kg > 0).sum() < len(DATA)
    assert fit.bootstrap(2, 1).notna().all(axis=None)
    assert len(cp.ranef_test(fit, nsim=2, seed=1).draws) == 2


def test_an_offset_without_its_log_is_caught():
    with pytest.raises(cp.DataError, match="Did you mean its log"):
        cp.glmer("k ~ x + offset(row) + (1 | g)", DATA)


@pytest.mark.parametrize("fitter", [cp.glmer, cp.lmer, cp.hglm])
def test_prediction_errors_survive_nearly_dependent_columns(fitter):
    table = DATA.assign(year=1990 + DATA.row % 20)
    raw, orthogonal = (
        fitter(f"k ~ {terms} + (1 | g)", table).predict(table.head(), se_fit=True)
        for terms in ("year + I(year^2) + I(year^3)", "poly(year, 3)")
    )
    np.testing.assert_allclose(raw, orthogonal, rtol=1e-4)
