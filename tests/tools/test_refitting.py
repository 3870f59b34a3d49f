"""dredge, cross_validate, bootstrap, residual_tests and fit_each, against direct calculation."""

import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, result
from scipy import stats

import cplm_py as cp
from cplm_py.fitting import request
from cplm_py.tools.refits import responses

GAPPY = DATA.assign(gap=DATA.z.mask(DATA.index % 7 == 0))


def poisson(formula, data=DATA, **options):
    return cp.glm(formula, data, family="poisson", **options)


def test_dredge_keeps_margins_and_rows():
    table = cp.dredge(poisson("k ~ x * a + gap", GAPPY))
    assert len(table) == 10
    assert table.loc[table["x:a"].notna(), ["x", "a"]].notna().all(axis=None)
    assert table["AICc"].is_monotonic_increasing
    assert table["weight"].sum() == pytest.approx(1)
    row = table.set_index("formula").loc["k ~ x"]
    alone = poisson("k ~ x", GAPPY.dropna(subset="gap"))
    assert (row["AICc"], row["x"]) == pytest.approx((cp.AICc(alone), alone.coef()["x"]))


def test_dredge_searches_every_part_within_its_limits():
    assert len(cp.dredge(result("zeroinfl"), fixed="x", rank="BIC")) == 4
    fit = poisson("k ~ x * a + z + w")
    assert len(cp.dredge(fit, fixed="x:a")) == 4
    assert len(cp.dredge(fit, m_lim=(2, 2))) == 6
    with pytest.raises(cp.ArgumentError, match="more than 19 models"):
        cp.dredge(fit, max_models=19)
    with pytest.raises(cp.ArgumentError, match="Did you mean 'x:a'"):
        cp.dredge(fit, fixed="x:aa")


def test_dredge_refuses_a_vast_search_without_listing_it():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(240, 40))).add_prefix("v").assign(k=DATA.k)
    for limits in [(0, None), (30, 40)]:
        with pytest.raises(cp.ArgumentError, match="40 terms give more than 1,024"):
            cp.dredge(poisson("k ~ .", wide), m_lim=limits)


@pytest.mark.parametrize("offset", ["log(z)", np.log(DATA.z.to_numpy())], ids=["text", "array"])
def test_held_out_scores_are_those_of_a_refit(offset):
    fit = poisson("k ~ x + a + gap", GAPPY, offset=offset)
    row = cp.cross_validate(fit, "g %% 2").loc["1"]
    held = GAPPY.query("g % 2 == 1").dropna(subset="gap")
    mean = poisson("k ~ x + a + gap", GAPPY.query("g % 2 == 0"), offset="log(z)").predict(
        held, "response"
    )
    loglik = stats.poisson.logpmf(held.k, mean)
    assert row["n"] == len(held)
    assert row["log_score"] == pytest.approx(loglik.mean())
    assert row["deviance"] == pytest.approx(
        2 * np.mean(stats.poisson.logpmf(held.k, held.k) - loglik)
    )
    assert row["gini"] == pytest.approx(cp.gini("k", mean, "z", held, ties="pool").gini.iloc[0, 0])


@pytest.mark.parametrize("noise", [1, 0.01])
def test_a_new_groups_effect_is_integrated_out(noise):
    rng = np.random.default_rng(1)
    data = DATA.assign(v=rng.normal(size=20)[DATA.g] + noise * rng.normal(size=len(DATA)))
    fit = cp.lmer("v ~ x + (1 | g)", data)
    trained = fit.update(subset="g < 10")
    held = data.query("g >= 10")
    spread = np.sqrt(trained.VarCorr()["g"].iloc[0, 0] + trained.sigma**2)
    wanted = stats.norm.logpdf(held.v, trained.predict(held, re_form="~ 0"), spread).mean()
    assert cp.cross_validate(fit, "g >= 10").loc["TRUE", "log_score"] == pytest.approx(wanted)


def test_a_variable_from_the_callers_scope_is_held_out_too():
    own = DATA.x.to_numpy()
    fit = cp.glm("k ~ own", DATA, family="poisson", context={"own": own})
    assert np.allclose(cp.cross_validate(fit, 2), cp.cross_validate(poisson("k ~ x"), 2))


def test_folds_keep_groups_whole_and_say_what_they_cannot_score():
    table = cp.cross_validate(poisson("k ~ x"), by="a")
    assert sorted(table["n"][:-1]) == sorted(DATA.a.value_counts())
    with pytest.raises(cp.DataError, match="random effect"):
        cp.cross_validate(poisson("k ~ factor(g)"), 2, by="g")
    rare = DATA.assign(r=np.where(DATA.index == DATA.k.idxmax(), "rare", DATA.a.astype(str)))
    with pytest.warns(cp.CplmWarning, match="level of 1 row"):
        assert cp.cross_validate(poisson("k ~ r", rare), 3).loc["all", "n"] == len(DATA) - 1
    with pytest.raises(cp.ArgumentError, match="from 2 to 20"):
        cp.cross_validate(poisson("k ~ x"), 21, by="g")


def test_a_bootstrap_refit_is_the_fit_to_its_response():
    fit = cp.glm("size ~ x", DATA, family="Gamma", link="log")
    refits = []
    fit.bootstrap(1, seed=2, statistic=lambda x: refits.append(x) or 0)
    direct = fit.update(data=DATA.assign(size=refits[-1].y))
    assert np.allclose(refits[-1].vcov(), direct.vcov())
    assert np.allclose(refits[-1].residuals("quantile"), direct.residuals("quantile"), atol=1e-6)


def test_a_bootstrap_of_counts_has_the_spread_of_their_errors():
    fit = poisson("k ~ x")
    spread = fit.bootstrap(100, seed=1, progress=False).std()
    assert np.allclose(spread, np.sqrt(np.diag(fit.vcov())), rtol=0.2)
    with pytest.raises(cp.ArgumentError, match="needs a likelihood"):
        fit.update(family="quasipoisson").bootstrap(2)


def test_residual_tests_find_what_the_model_misses():
    rng = np.random.default_rng(3)
    data = DATA.assign(t=np.arange(len(DATA)), true=rng.poisson(np.exp(1 + 0.3 * DATA.x)))
    data["wave"] = rng.poisson(np.exp(1 + np.sin(data.t / 10)))
    data["patch"] = rng.poisson(np.exp(1 + (data.x > 0) * (data.z > data.z.median())))

    def p_values(formula):
        options = {"time": "t", "coordinates": ["x", "z"], "nsim": 19, "progress": False}
        return cp.residual_tests(poisson(formula, data), **options)["p_value"]

    assert p_values("true ~ x").min() > 0.01
    assert p_values("kz ~ x")[["uniformity", "dispersion", "zeros"]].max() < 0.001
    assert p_values("wave ~ 1")["time"] < 0.001
    assert p_values("patch ~ 1")["space"] < 0.001


def test_residual_tests_rank_many_simulations_and_refit_mixed_models():
    table = cp.residual_tests(poisson("kz ~ x"), nsim=99, progress=False)
    assert table["p_value"][:3].tolist() == [0.01, 0.02, 0.02]
    mixed = cp.residual_tests(result("glmer"), nsim=19, progress=False).loc["dispersion"]
    assert mixed["expected"] < 0.95  # the effects absorb some of the noise
    assert mixed["p_value"] < 0.01


def test_residual_tests_refuse_bad_times():
    fit = poisson("k ~ x", GAPPY)
    with pytest.raises(cp.DataError, match="time is missing in 35 rows"):
        cp.residual_tests(fit, time="gap")
    with pytest.raises(cp.DataError, match="too few distinct"):
        cp.residual_tests(fit, time="b")
    with pytest.raises(cp.ArgumentError, match="goes with time"):
        cp.residual_tests(fit, by="g")


@pytest.mark.parametrize(
    ("fitter", "formula", "names", "options"),
    [
        (cp.cpglm, "~ ns(x, 2) + a + gap", ["y", "yz", "curve"], {"weights": "w"}),
        (cp.zeroinfl, "~ x | z", ["k", "kz"], {"subset": "g > 1"}),
        ("glmer", "~ x + (1 | g)", ["k", "m"], {"family": "poisson"}),
        (cp.glm, "log(.) ~ x", ["size", "gap", "z"], {"family": "gaussian"}),
        (cp.glm, "~ x", ["size", "gap", "z"], {"family": "gaussian"}),
    ],
)
def test_fit_each_gives_each_fits_own_numbers(fitter, formula, names, options):
    table = cp.fit_each(fitter, formula, GAPPY, names, **options)
    function = getattr(cp, fitter) if isinstance(fitter, str) else fitter
    for name in names:
        text = formula.replace(".", name) if "." in formula else name + formula
        fit = function(text, GAPPY, **options)
        own = table[table["response"] == name]
        assert own["term"].tolist() == list(fit.coef().index)
        assert (own["nobs"] == fit.nobs).all()
        wanted = cp.tidy(fit, effects="fixed").loc[:, "estimate":]
        assert np.allclose(own[wanted.columns], wanted, rtol=1e-5)
    first = table.groupby("response").head(1)
    assert np.allclose(first["q.value"], stats.false_discovery_control(first["p.value"]))


def test_fit_each_builds_the_design_once(monkeypatch):
    calls = []
    build = request.build_frame
    monkeypatch.setattr(request, "build_frame", lambda *x, **k: calls.append(1) or build(*x, **k))
    cp.fit_each(cp.cpglm, "~ x + a", DATA, DATA[["y", "yz", "curve"]].to_numpy())
    assert len(calls) == 1


def test_a_response_that_fails_gives_a_row_that_says_why():
    data = DATA.assign(none=0.0, below=-DATA.y, text="a")
    with pytest.warns(cp.CplmWarning, match="3 of 4 responses could not be fitted"):
        table = cp.fit_each(cp.cpglm, "~ x", data, ["none", "below", "y", "text"])
    failed = table[table["term"].isna()].set_index("response")["message"]
    assert "none is zero in all" in failed["none"]
    assert "below is negative" in failed["below"]
    assert "text" in failed["text"]
    assert table["q.value"].notna().sum() == 2


def test_fit_each_raises_what_is_wrong_with_the_call():
    for formula, names, options, words in [
        ("~ xx", ["y", "yz"], {}, "no column 'xx'"),
        ("y ~ x", ["y"], {}, "come from responses="),
        ("~ x", ["curv"], {}, "Did you mean 'curve'"),
        ("~ x", ["y", "y"], {}, "given once"),
        ("~ x", ["y", "yz"], {"p": 3}, "p must be"),
        ("~ x", ["y"], {"ofset": "z"}, "Did you mean 'offset'"),
        ("~ x", DATA[["y"]].iloc[::-1], {}, "row labels"),
    ]:
        with pytest.raises(cp.CplmError, match=words):
            cp.fit_each(cp.cpglm, formula, DATA, names, **options)


def test_other_processes_give_the_same_table_and_see_the_callers_names(monkeypatch):
    def halved(x):
        return x / 2

    monkeypatch.setattr(responses, "_WORTH_SHARING", 0)
    monkeypatch.setattr(responses, "_TIMED", 0)
    names = ["y", "yz", "curve", "cost", "size"]
    shared = cp.fit_each(cp.cpglm, "~ halved(x)", DATA, names, n_jobs=2, p=1.5, progress=False)
    alone = cp.fit_each(cp.cpglm, "~ halved(x)", DATA, names, n_jobs=1, p=1.5, progress=False)
    pd.testing.assert_frame_equal(shared, alone)
