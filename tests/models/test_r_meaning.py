"""R's meaning of updates, offsets, trials, weights and slots. R's values are from R 4.2."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, result
from scipy import stats

import cplm_py as cp


def test_an_update_with_no_dot_replaces_both_parts():
    fit = cp.zeroinfl("kz ~ x | z", DATA)
    assert list(fit.update(". ~ 1").coef().index) == ["count_(Intercept)", "zero_(Intercept)"]
    assert list(fit.update(". ~ b").coef("zero").index) == ["(Intercept)", "blo"]
    assert fit.update(". ~ . + b").formula == "kz ~ x + b | z"


@pytest.mark.parametrize("fitter", [cp.zeroinfl, cp.hurdle])
def test_a_dot_after_the_bar_is_the_zero_part_that_was_fitted(fitter):
    assert fitter("kz ~ x + z", DATA).update(". ~ 1 | . - x").formula == "kz ~ 1 | z"


def test_a_minus_sign_does_not_remove_an_offset_from_a_formula():
    d = {"n": [1, 0, 3, 2, 5, 1], "e": [1, 0.5, 2, 1, 3, 0.5]}
    with pytest.warns(cp.CplmWarning, match="the offset is added"):
        fit = cp.glm("n ~ 1 - offset(log(e))", d, family="poisson")
    assert fit.coef().iloc[0] == pytest.approx(0.4054651081)
    plain = cp.glm("n ~ offset(log(e))", d, family="poisson")
    with pytest.warns(cp.CplmWarning, match="would keep it"):
        assert plain.update(". ~ . - offset(log(e))").coef().iloc[0] == pytest.approx(np.log(2))


@pytest.mark.parametrize("response", ["cbind(s, f)", "cbind(s, n - s)"])
@pytest.mark.parametrize("term", ["", " + (1 | g)"])
def test_new_rows_of_a_cbind_fit_keep_their_trials(response, term):
    rng = np.random.default_rng(1)
    s = rng.binomial(50, 1 / (1 + np.exp(-0.3 * DATA.x - rng.normal(0, 0.3, 20)[DATA.g])))
    d = DATA.assign(s=s, f=50 - s, n=50)
    fit = (cp.glmer if term else cp.glm)(f"{response} ~ x{term}", d, family="binomial")
    new = d.head(3)[["x", "g", "n"] if "n -" in response else ["x", "g", "s", "f"]]
    band = fit.predict(new, "response", interval="prediction")
    np.testing.assert_allclose(band.upr, stats.binom.ppf(0.975, 50, band.fit) / 50)
    chunked = pd.concat(fit.predict(new, "response", interval="prediction", chunksize=2))
    pd.testing.assert_frame_equal(chunked, band)
    assert fit.simulate(50, 1, newdata=new).var(axis=1).max() < 0.02
    with pytest.raises(cp.DataError, match="number of trials"):
        fit.simulate(newdata=new[["x", "g"]])
    given = fit.predict(new[["x", "g"]], "response", interval="prediction", weights=50)
    pd.testing.assert_frame_equal(given, band)


@pytest.mark.parametrize("name", ["cpglmm", "glmer", "bcplm"])
@pytest.mark.parametrize("groups", [[None, None], [np.nan, 3]])
def test_a_missing_group_is_a_new_level(name, groups):
    fit = result(name)
    new = DATA.head(2).assign(g=groups)
    assert np.isnan(fit.predict(new).iloc[0])
    found = fit.predict(new, allow_new_levels=True)
    assert found.iloc[0] == pytest.approx(fit.predict(new, re_form="~ 0").iloc[0])
    assert fit.simulate(newdata=new, allow_new_levels=True).notna().all(axis=None)


@pytest.mark.parametrize("compare", [cp.compare, cp.anova, cp.AIC, cp.vuong])
@pytest.mark.parametrize("chunks", [{}, {"chunksize": 100}])
def test_counts_with_different_weights_are_not_compared(compare, chunks):
    weighted = cp.glm("k ~ x", DATA, family="poisson", weights="w", **chunks)
    with pytest.raises(cp.DataError, match="different weights"):
        compare(weighted, cp.glm("k ~ x + a", DATA, family="poisson"))
    assert (
        len(cp.AIC(weighted, cp.glm_nb("k ~ x", DATA.iloc[::-1].reset_index(), weights="w"))) == 2
    )


def test_other_weights_of_the_dispersion_make_another_model():
    with pytest.warns(cp.CplmWarning, match="different weights.*not nested"):
        cp.compare(cp.cpglm("y ~ x", DATA, weights="w"), cp.cpglm("y ~ x", DATA))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(y / z) ~ x", {}, "different responses"),
        ("y ~ x", {"subset": "x > 0"}, "different rows.*Missing values"),
        ("y ~ x", {"weights": "w", "weight_type": "frequency"}, "different frequency weights"),
    ],
)
def test_a_refused_comparison_names_its_cause(formula, options, words):
    with pytest.raises(cp.DataError, match=words):
        cp.compare(cp.cpglm("y ~ x", DATA), cp.cpglm(formula, DATA, **options))


@pytest.mark.parametrize("chunks", [{}, {"chunksize": 100}])
def test_a_quasi_poisson_takes_negative_responses(chunks):
    d = DATA.assign(y=DATA.y - 0.2)
    with pytest.warns(cp.CplmWarning, match="negative in"):
        fit = cp.glm("y ~ a + x", d, family="quasipoisson", **chunks)
        smaller = fit.update(". ~ . - x")
    mean = fit.predict(d, "response")
    np.testing.assert_allclose(cp.model_matrix(fit, d).T @ (d.y - mean), 0, atol=1e-6)
    assert fit.dispersion == pytest.approx(((d.y - mean) ** 2 / mean).sum() / fit.df_residual)
    assert fit.anova().loc["x", "Deviance"] == pytest.approx(smaller.deviance - fit.deviance)
    assert "nan" not in repr(fit).lower()
    with pytest.raises(cp.DataError, match="totals -.* for a = 'v'"):
        cp.glm("y ~ a", d.assign(y=d.y - 2 * (d.a == "v")), family="quasipoisson", **chunks)


def test_two_part_models_give_each_part_by_name():
    fit = result("hurdle")
    pd.testing.assert_series_equal(fit["coefficients"]["zero"], fit.coef(model="zero"))
    assert fit.coefficients.equals(fit.coef(model="full"))
    assert fit.vcov(model="count").equals(fit.vcov("count"))
    table = pickle.loads(pickle.dumps(fit.summary()["coefficients"]))
    assert list(table["count"].index) == [*fit.coef("count").index, "Log(theta)"]
    assert list(table.index) == list(fit.coef().index) and type(table.iloc[:2]) is pd.DataFrame
    inflated = result("zcpglm")
    assert inflated.summary().coefs.tweedie["Estimate"].equals(inflated.coefficients.tweedie)
    assert "P(y > 0)" in repr(fit)
    with pytest.raises(cp.ArgumentError, match="another name"):
        fit.coef("zero", model="zero")


def test_the_slots_of_cpglmm_make_its_predictor():
    fit = cp.cpglmm(
        "y ~ x + (1 | a) + (0 + z | g) + (1 | g)",
        DATA.assign(y=DATA.y * (1 + DATA.z * (DATA.g % 3)) * (1 + (DATA.a == "u"))),
        weights="w",
    )
    effects = np.concatenate([x.to_numpy().T.ravel() for x in fit.ranef().values()])
    np.testing.assert_allclose(fit["X"] @ fit["fixef"] + fit["Zt"].T @ effects, fit["eta"])
    np.testing.assert_allclose(fit["mu"], np.exp(fit["eta"]))
    assert fit["frame"].equals(fit.model_frame) and (fit["pWt"] == DATA.w).all()
    assert (cp.weights(fit) == DATA.w).all() and cp.df_residual(fit) == fit.df_residual
    with pytest.raises(cp.ArgumentError, match="for a GLM"):
        cp.weights(fit, "working")


def test_bcplms_summary_has_codas_tables():
    fit = result("bcplm")
    draws = pd.concat(fit.sims_list)
    statistics = fit["summary"]["statistics"]
    assert list(statistics) == ["Mean", "SD", "Naive SE", "Time-series SE"]
    np.testing.assert_allclose(statistics["Mean"], draws.mean())
    np.testing.assert_allclose(statistics["Time-series SE"], statistics["Naive SE"], rtol=3)
    np.testing.assert_allclose(fit.summary().quantiles["97.5%"], draws.quantile(0.975))


@pytest.mark.parametrize("function", [cp.dtweedie, cp.ptweedie, cp.qtweedie])
def test_xi_is_the_power(function):
    assert function(0.5, mu=2, phi=1, xi=1.4) == function(0.5, 2, 1, 1.4)
    assert cp.rtweedie(1, 2, 1, xi=1.4, seed=1) == cp.rtweedie(1, 2, 1, 1.4, seed=1)
    with pytest.raises(cp.ArgumentError, match="either power or xi"):
        function(0.5, 2, 1, 1.4, xi=1.4)


def test_no_na_action_drops_no_row():
    assert cp.glm("y ~ x", DATA, na_action=None).nobs == len(DATA)
    with pytest.raises(cp.DataError, match="x is missing"):
        cp.glm("y ~ x", DATA.assign(x=DATA.x.shift()), na_action=None)


WORDS = {"f": ["a", "b", "c", "a", None], "v": [3, 1, 2, 1, 3], "t": ["ab", "é", "", "abc", "z"]}


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("reorder(f, v)", ["b", "a", "c"]),
        ("reorder(f, v, max)", ["b", "c", "a"]),
        ("reorder(f, v, FUN = length, decreasing = TRUE)", ["a", "b", "c"]),
        ("factor(f, exclude = NULL)", ["a", "b", "c", "NA"]),
        ('factor(f, exclude = "b")', ["a", "c", "NA"]),
        ('factor(f, exclude = c("b", NA))', ["a", "c"]),
        ("factor(v, exclude = 2)", ["1", "3"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*count as missing")
def test_functions_that_arrange_levels(term, columns):
    found = cp.model_matrix(f"~ 0 + {term}", WORDS)
    assert [name.rpartition(")")[2] for name in found] == columns


def test_rank_and_nchar():
    found = cp.model_matrix('~ 0 + rank(v) + rank(v, ties.method = "min") + nchar(t)', WORDS)
    assert found.T.to_numpy().tolist() == [
        [4.5, 1.5, 3, 1.5, 4.5],
        [4, 1, 3, 1, 4],
        [2, 1, 0, 3, 1],
    ]
    fit = cp.glm("y ~ rank(x) + reorder(a, y)", DATA)
    np.testing.assert_allclose(fit.predict(DATA.head(3)), fit.fitted().head(3))
    with pytest.raises(cp.FormulaError, match="beforehand"):
        cp.glm("y ~ reorder(a, y, median)", DATA, chunksize=50)


def test_a_missing_level_is_learnt_in_chunks_too():
    d = DATA.assign(a=DATA.a.mask(DATA.index > 230))
    fits = [cp.glm("y ~ factor(a, exclude = NULL)", d, chunksize=size) for size in (None, 50)]
    pd.testing.assert_series_equal(*(fit.coef() for fit in fits))


def followed(advice, formula):
    """Make the call that an error's advice names."""
    name, arguments = re.search(r"[Uu]se (\w+)\((.*?)\)[.,]", advice).groups()
    options = dict(re.findall(r"(\w+)='([^']*)'", arguments))
    return getattr(cp, name)(formula, DATA, **options)


@pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")
@pytest.mark.parametrize(
    ("fitter", "formula", "options", "same"),
    [
        (cp.cpglm, "y ~ x + (1 | g)", {}, {}),
        (cp.cpglm, "yz ~ x || z", {}, {}),
        (cp.zcpglm, "yz ~ bsp(x) || z", {}, {}),
        (cp.cpglmm, "y ~ x", {}, {}),
        (cp.cpglmm, "yz ~ x || z", {}, {}),
        (cp.glm, "size ~ x + (1 | g)", {}, {}),
        (cp.glm, "k ~ x + (1 | g)", {"family": "nbinom1"}, {"family": "nbinom1"}),
        (cp.glm, "y ~ x + (1 | g)", {"family": "quasipoisson"}, {"family": "quasipoisson"}),
        (cp.glm, "k > 1 ~ x + (1 | g)", {"family": "binomial"}, {"family": "binomial"}),
        (cp.glm, "kz ~ x | z", {"family": "poisson"}, {"dist": "poisson"}),
        (cp.glm, "y ~ x", {"family": "tweedie"}, {}),
        (cp.glm, "k ~ x", {"family": "negbin"}, {"family": "negbin"}),
        (cp.glm, "y ~ x", {"family": "poisson"}, {}),
        (cp.glm, "y ~ x", {"family": "Gamma"}, {}),
        (cp.glm_nb, "k ~ x + (1 | g)", {}, {"family": "negbin"}),
        (cp.glm_nb, "kz ~ x | z", {}, {"dist": "negbin"}),
        (cp.hurdle, "I(k + 1) ~ x", {}, {}),
        (cp.zerotrunc, "k ~ x | z", {}, {}),
        (cp.zerotrunc, "k ~ x", {}, {}),
        (cp.glmer, "k ~ x", {"family": "negbin"}, {"family": "negbin"}),
        (cp.glmer, "kz ~ x | z", {"family": "nbinom1"}, {"dist": "nbinom1"}),
        (cp.glmer, "size ~ x + (1 | g)", {"family": "gaussian"}, {}),
        (cp.glmer, "y ~ x + (1 | g)", {"family": "tweedie"}, {}),
        (cp.hglm, "k ~ x", {"family": "negbin"}, {"family": "negbin"}),
        (cp.hglm, "kz ~ x + (1 | g) || 1", {}, {"family": "poisson"}),
        (cp.lmer, "size ~ x", {}, {}),
    ],
)
def test_the_call_that_an_error_names_fits_the_model(fitter, formula, options, same):
    with pytest.raises(cp.CplmError) as error:
        fitter(formula, DATA, **options)
    fit = followed(str(error.value), formula)
    assert fit.converged and {slot: fit[slot] for slot in same} == same


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        (cp.hurdle, "kz ~ x + (1 | g) | z", {}),
        (cp.glm, "size ~ x | z", {"family": "Gamma"}),
        (cp.lmer, "size ~ x + (1 | g) || z", {}),
    ],
)
def test_no_error_points_to_a_fitter_of_another_model(fitter, formula, options):
    with pytest.raises(cp.FormulaError) as error:
        fitter(formula, DATA, **options)
    assert not re.search("glmer|zeroinfl", str(error.value))


@pytest.mark.parametrize("fitter", [cp.glm, cp.cpglm, cp.cpglmm, cp.glmer, cp.lmer, cp.hglm])
def test_forgotten_parentheses_and_mgcvs_smooths_are_named(fitter):
    with pytest.raises(cp.FormulaError, match=r"needs its parentheses, as in \(1 \| g\)"):
        fitter("k ~ x + 1 | g", DATA)
    with pytest.raises(cp.FormulaError, match="mgcv.*bsp"):
        fitter("k ~ s(x)", DATA)
