"""What a Bayesian fit gives, each checked against arithmetic on its own draws."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import policies

import cplm_py as cp

TABLE = policies(160).assign(y=lambda d: d.y * np.exp(0.3 * np.sin(d.g)))
SHORT = {"n_chains": 2, "n_iter": 800, "n_report": 0, "seed": 1}


@pytest.fixture(scope="module")
def fit():
    return cp.bcplm("y ~ x + (1 | g)", TABLE, weights="w", **SHORT)


@pytest.fixture(scope="module")
def draws(fit):
    return pd.concat(fit.sims_list, ignore_index=True)


def links(draws, table=TABLE, effects=True):
    u = draws[[f"u{g + 1}" for g in table.g]].to_numpy() if effects else 0.0
    return draws[["(Intercept)"]].to_numpy() + np.outer(draws["x"], table.x) + u


def test_estimates_are_the_draws_medians(fit, draws):
    names = ["(Intercept)", "x", "phi", "p", *(f"u{i}" for i in range(1, 21)), "Sigma1[1,1]"]
    assert list(draws) == list(fit.diagnostics().index) == list(cp.gelman_diag(fit).index) == names
    got = [
        *fit.fixef(),
        fit.phi,
        fit.p,
        *fit.ranef()["g"].iloc[:, 0],
        fit.VarCorr()["g"].iloc[0, 0],
    ]
    np.testing.assert_allclose(got, draws.median(), rtol=1e-6)
    np.testing.assert_allclose(fit.vcov(), draws.iloc[:, :2].cov())
    np.testing.assert_allclose(fit.ranef(condVar=True)["g"].iloc[:, 1], draws.iloc[:, 4:24].var())
    assert list(fit.confint().index) == [*names[:4], names[-1]]
    np.testing.assert_allclose(fit.confint("u3", 0.8).iloc[0], draws["u3"].quantile([0.1, 0.9]))
    assert all(fit[name] is not NotImplemented for name in cp.names(fit))


def test_summary_is_the_vignettes(fit, draws):
    summary = fit.summary()
    assert list(summary.coefficients) == ["Estimate", "Std. Error", "Lower (2.5%)", "Upper (97.5%)"]
    assert summary.coefficients.loc["x", "Upper (97.5%)"] == pytest.approx(draws.x.quantile(0.975))
    for line in (
        "Compound Poisson linear models via MCMC",
        "2 chains, each with 800 iterations (first 400 discarded), n.thin = 1",
        "n.sims = 800 iterations saved",
        "Random and dynamic variance components:",
        "Number of obs: 160, groups: g, 20",
        "Fixed effects:",
        "Estimated index parameter: 1.",
    ):
        assert line in repr(summary)


def test_credible_intervals(fit, draws):
    got, mean = fit.predict(interval="confidence", level=0.9), np.exp(links(draws))
    want = [np.median(mean, 0), mean.std(0, ddof=1), *np.quantile(mean, [0.05, 0.95], axis=0)]
    np.testing.assert_allclose(got.T, want, rtol=1e-4)
    np.testing.assert_allclose(fit.residuals("response"), TABLE.y - fit.fitted())

    new = pd.DataFrame({"x": [0.5, np.nan]}, index=["k", "k"])
    got = fit.predict(new, type="link", re_form="~ 0", se_fit=True)
    assert list(got) == ["fit", "se"] and got.iloc[1].isna().all()
    assert got.se.iloc[0] == pytest.approx(links(draws, new, False)[:, 0].std(ddof=1))
    mean = np.exp(links(draws, new, False)[:, 0] + draws["Sigma1[1,1]"] / 2)
    got = fit.predict(new, marginal=True, interval="credible").iloc[0]
    np.testing.assert_allclose(got[["lwr", "upr"]], np.quantile(mean, [0.025, 0.975]))

    phi, p, row = draws.phi / 2, draws.p, TABLE.head(1)
    zero = np.exp(-np.exp((2 - p) * links(draws, row)[:, 0]) / (phi * (2 - p)))
    got = fit.predict(row, type="prob0", weights=2, interval="confidence")
    assert got.upr.iloc[0] == pytest.approx(zero.quantile(0.975))


def test_predictive_intervals(fit, draws):
    rows = TABLE.head(3)
    got = fit.predict(rows, interval="prediction", level=0.8)
    mean, phi = np.exp(links(draws, rows)), np.outer(draws.phi, 1 / rows.w)
    below = cp.ptweedie(got.upr.to_numpy(), mean, phi, draws[["p"]].to_numpy()).mean(axis=0)
    np.testing.assert_allclose(below, 0.9, atol=0.015)
    # With almost no noise left, a new level's interval is that of its unknown effect.
    new, options = rows.assign(g=99, w=1e6), {"interval": "prediction", "allow_new_levels": True}
    ends = np.log(fit.predict(new, **options).iloc[0][["lwr", "upr"]].to_numpy(float))
    gaps = (ends - links(draws, rows, False)[:, :1]) / np.sqrt(draws[["Sigma1[1,1]"]].to_numpy())
    np.testing.assert_allclose(special.ndtr(gaps).mean(axis=0), [0.025, 0.975], atol=0.01)
    with pytest.raises(cp.DataError, match="not seen in training"):
        fit.predict(new, interval="prediction")
    simulated = np.log(fit.simulate(800, 0, newdata=rows.assign(w=1e9)))
    np.testing.assert_allclose(simulated.std(axis=1), links(draws, rows).std(axis=0), rtol=0.01)


def test_collinear_columns_do_not_spoil_predictions():
    table = TABLE.assign(year=2000 + TABLE.x, twice=4000 + 2 * TABLE.x, p=TABLE.z)
    found = cp.bcplm("y ~ year + twice + p", table, prior_beta_var=1e9, **SHORT)
    assert np.isnan(found.coef()["twice"]) and found.confint().loc["twice"].isna().all()
    assert list(found.sims_list[0]) == ["(Intercept)", "year", "p", "phi", "(p)"]
    assert "singularities (1): twice" in repr(found)
    np.testing.assert_allclose(found.fitted(), cp.cpglm("y ~ x + z", table).fitted(), rtol=0.04)


def test_curves_have_posterior_bands():
    table = policies(400).assign(y=lambda d: d.y * np.exp(np.sin(3 * d.z)))
    found, grid = cp.bcplm("y ~ tp(z, k=6)", table, **SHORT), pd.DataFrame({"z": [1.5, 2.0, 2.7]})
    curve = cp.getF(found, newdata=grid)
    curve = curve if isinstance(curve, pd.DataFrame) else next(iter(curve.values()))
    want = found.predict(grid, type="link", interval="confidence", level=0.9)
    np.testing.assert_allclose(curve[["fhat", "lo", "hi"]], want[["fit", "lwr", "upr"]])
    np.testing.assert_allclose(curve["fhat"], 0.7 + np.sin(3 * grid.z), atol=0.35)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_criteria_and_arviz(fit, draws):
    phi, p = np.outer(draws.phi, 1 / TABLE.w), draws[["p"]].to_numpy()
    each = cp.dtweedie(TABLE.y.to_numpy(), np.exp(links(draws)), phi, p, log=True)
    waic = -2 * np.sum(np.log(np.exp(each).mean(0)) - each.var(0, ddof=1))
    at_mean = cp.dtweedie(
        TABLE.y, np.exp(links(draws).mean(0)), np.exp(np.log(phi).mean(0)), p.mean(), log=True
    )
    assert (fit.waic, fit.dic) == pytest.approx((waic, 2 * at_mean.sum() - 4 * each.sum(1).mean()))
    flat = fit.update("y ~ 1")
    table = cp.anova(fit, flat)
    assert list(table.index) == ["fit", "flat"] and table.loc["fit", "WAIC"] == fit.waic
    assert table.loc["flat", "pD"] == pytest.approx(3, abs=0.5) and table.loc["flat", "dDIC"] > 5

    arviz, data = pytest.importorskip("arviz"), fit.to_arviz()
    np.testing.assert_allclose(data.log_likelihood["y"].values.reshape(each.shape), each, atol=1e-7)
    summary = arviz.summary(data, kind="diagnostics", round_to="none")
    shared = ["r_hat", "ess_bulk"]  # ArviZ 1's summary takes other tails than 5% and 95%
    np.testing.assert_allclose(summary[shared], fit.diagnostics()[shared])
    assert data.posterior_predictive["y"].shape == (2, 400, 160)
    diverging = data.sample_stats["diverging"]
    assert diverging.dtype == bool and not diverging.any()


@pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")
def test_a_mean_that_overflows_has_an_infinite_error():
    wide = cp.bcplm("y ~ (1 | b)", TABLE, prior_variance=(5, 1e5), **SHORT | {"n_iter": 100})
    assert wide.predict(TABLE.head(1), marginal=True, se_fit=True)["se"].iloc[0] == np.inf


def test_what_has_no_meaning_is_refused(fit):
    for call in (cp.AIC, cp.BIC, cp.drop1, lambda x: x.anova(test="Chisq")):
        with pytest.raises(cp.ArgumentError, match="DIC and WAIC"):
            call(fit)
    with pytest.raises(cp.ArgumentError, match="need a posterior"):
        fit.anova(cp.cpglm("y ~ x", TABLE))
    with pytest.raises(cp.ArgumentError, match="only its own covariance"):
        fit.vcov(type="HC0")


def test_it_survives_pickling_and_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.cplm")
    for copy in (pickle.loads(pickle.dumps(fit)), loaded := cp.load(tmp_path / "fit.cplm")):
        assert repr(copy) == repr(fit) and copy.diagnostics().equals(fit.diagnostics())
        got, want = (x.predict(TABLE.head(), interval="prediction") for x in (copy, fit))
        pd.testing.assert_frame_equal(got, want)
    with pytest.raises(cp.DataError, match="saved without"):
        loaded.anova()


def test_plots(fit, draws):
    axes = fit.plot()
    assert len(axes) == 10 and all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    trace, check = fit.plot(["trace", "ppc"], parm="p")
    np.testing.assert_array_equal(trace.lines[1].get_ydata(), draws.p[400:])
    assert check.lines[-1].get_ydata()[0] == pytest.approx((TABLE.y == 0).mean())
    ax = plt.subplots()[1]
    assert fit.plot("density", parm="x", ax=ax) is ax
    assert np.trapezoid(*reversed(ax.lines[0].get_data())) == pytest.approx(1, abs=0.01)
    with pytest.raises(cp.ArgumentError, match="Did you mean 'trace'"):
        fit.plot("traces")
    plt.close("all")
