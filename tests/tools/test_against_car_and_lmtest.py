"""Tests, influence, measures and tables. Numbers are from R's car, lmtest, pscl, lme4 and broom."""

import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, result

import cplm_py as cp
from cplm_py.tools.checks.hypotheses import read_hypothesis

NAMES = ["(Intercept)", "x", "x2", "typeSports Car", "age18-25", "ns(z, 2)1", "x:x2", "I(x - 1)"]


def close(found, wanted):
    assert np.ravel(found) == pytest.approx(wanted, rel=1e-3, abs=1e-6, nan_ok=True)


@pytest.fixture(scope="module")
def gamma():
    return cp.glm("size ~ a * x + b", DATA, family="Gamma", link="log", weights="w")


@pytest.mark.parametrize(
    ("options", "column", "wanted"),
    [
        ({}, "LR Chisq", [1.793496, 5.402992, 1.164089, 1.288861]),
        ({"type": "III"}, "LR Chisq", [1.851293, 4.144639, 1.164089, 1.288861]),
        ({"test": "Wald"}, "Chisq", [1.743208, 5.366364, 1.136706, 1.385294]),
        ({"test": "F"}, "F value", [0.896748, 5.402992, 1.164089, 0.64443, np.nan]),
        ({"cluster": "g"}, "Chisq", [3.415886, 6.156077, 0.624774, 1.731215]),
    ],
)
def test_anova(gamma, options, column, wanted):
    close(cp.Anova(gamma, **options)[column], wanted)


def test_a_mixed_model():
    fit = cp.lmer("size ~ a * x + b + (1 | g)", DATA)
    close(cp.Anova(fit)["Chisq"], [0.576432, 6.941186, 1.134291, 0.62722])
    close(cp.hatvalues(fit)[:2], [0.143283, 0.170871])
    close(cp.cooks_distance(fit)[:2], [0.000557552, 0.0763261])
    parts = [(fit.model_matrix() @ fit.coef()).var(), fit.VarCorr()["g"].iloc[0, 0], fit.sigma**2]
    close(cp.r2(fit), np.cumsum(parts)[[1, 0]] / sum(parts))
    assert cp.tidy(fit, effects="ran_pars")["term"].tolist() == [
        "sd__(Intercept)",
        "sd__Observation",
    ]


def test_leverages_of_a_count_mixed_model_are_those_of_its_penalised_least_squares():
    fit = result("glmer")
    x = (
        np.hstack([fit.model_matrix(), np.eye(20)[DATA.g]])
        * np.sqrt(fit.fitted()).to_numpy()[:, None]
    )
    penalty = np.diag([0] * 4 + [1 / fit.VarCorr()["g"].iloc[0, 0]] * 20)
    wanted = np.diag(x @ np.linalg.solve(x.T @ x + penalty, x.T))
    assert np.allclose(cp.hatvalues(fit), wanted, rtol=0.02)


def test_a_term_that_others_can_replace_has_no_degrees_of_freedom():
    data = DATA.assign(ab=DATA.a.astype(str) + DATA.b.astype(str), x2=2 * DATA.x)
    fit = cp.glm("k ~ a + ab + x + x2 + b", data, family="poisson")
    close(cp.Anova(fit)["LR Chisq"], [np.nan, 5.499439, np.nan, np.nan, np.nan])
    plain = cp.Anova(fit.update("k ~ a * b + x"), test="Wald").loc["a:b", "Chisq"]
    close(cp.Anova(fit, test="Wald")["Chisq"], [np.nan, plain, np.nan, np.nan, np.nan])
    with pytest.raises(cp.ArgumentError, match="aliased"):
        cp.Anova(fit, 3)
    with pytest.raises(cp.ArgumentError, match="x2, which the data do not determine"):
        cp.linearHypothesis(fit, "x = x2")


def test_nested_models_and_robust_errors(gamma):
    close(cp.linearHypothesis(gamma, "2 av = aw + 0.1").iloc[1], [233, 1, 1.792964, 0.180565])
    close(cp.lrtest(gamma, "b").iloc[1], [7, -969.204176, -1, 3.279668, 0.070143])
    smaller = gamma.update(". ~ . - b")
    close(cp.waldtest(smaller, gamma, vcov="HC0").iloc[1], [233, 1, 1.022687, 0.312932])
    close(cp.coeftest(gamma, gamma.vcov(type="HC0"))["z value"][:2], [13.54291, -1.144244])
    hurdle = cp.hurdle("kz ~ a + x + b", DATA, zero_dist="poisson")
    close(cp.waldtest(hurdle, ". ~ . - b").iloc[1], [232, -2, 3.978256, 0.136815])
    close(cp.hurdletest(hurdle).iloc[1], [230, 5, 106.714309, 0])
    with pytest.raises(cp.ArgumentError, match="not nested"):
        cp.waldtest(gamma, gamma.update(". ~ z"))
    with pytest.raises(cp.ArgumentError, match="differ in their family, link"):
        cp.waldtest(gamma, smaller.update(link="inverse"))
    with pytest.raises(cp.DataError, match="Too few clusters"):
        cp.waldtest(gamma, cluster="a")


def test_the_null_model_keeps_the_rows_and_the_offset():
    data = DATA.assign(gap=DATA.x.mask(DATA.index < 20))
    fit = cp.glm("k ~ gap + offset(log(z))", data, family="poisson")
    close(cp.lrtest(fit)["Chisq"].iloc[1], [fit.null_deviance - fit.deviance])


def test_influence(gamma):
    first = cp.augment(gamma).iloc[0][[".hat", ".std.resid", ".cooksd", ".sigma"]]
    close(first.astype(float), [0.0596227, -1.003771, 0.00565242, 0.878847])
    close(cp.extractAIC(cp.glm_nb("k ~ x", DATA), k=3), [2, 915.3234])


def test_the_one_step_distance_is_near_that_of_a_refit():
    fit = result("zerotrunc").update(dist="poisson")
    distance = cp.cooks_distance(fit)
    moved = fit.update(data=DATA.drop(distance.idxmax())).coef() - fit.coef()
    assert distance.max() == pytest.approx(moved @ np.linalg.solve(fit.vcov(), moved) / 4, rel=0.25)


def test_each_definition_of_r2():
    data = DATA.assign(hit=DATA.k > 0)
    fit = cp.glm("hit ~ x + a", data, family="binomial")
    ratio = fit.loglik / fit.update(". ~ 1").loglik
    null = fit.null_deviance / fit.nobs
    close(cp.r2(fit), [fit.fitted().groupby(data.hit).mean().diff().iloc[1]])
    close([cp.r2(fit, x).item() for x in ("mcfadden", "deviance")], [1 - ratio] * 2)
    close(cp.r2(fit, "nagelkerke"), [(1 - np.exp(null * (ratio - 1))) / (1 - np.exp(-null))])
    close(
        cp.r2(cp.glm("size ~ x", DATA, family="gaussian"))["R2"], [DATA["size"].corr(DATA.x) ** 2]
    )
    close(cp.predprob(fit)[1], fit.fitted().tolist())
    with pytest.raises(cp.ArgumentError, match="depend on the units"):
        cp.r2(result("cpglm"), "mcfadden")


def test_tables_follow_the_rows_and_the_parts():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 5)).set_axis(["r"] * len(DATA))
    fit = cp.zeroinfl("kz ~ x | z", data, na_action="exclude")
    assert np.allclose(cp.augment(fit, data)[".fitted"], fit.fitted()[5:])
    assert cp.augment(fit, newdata=data, se_fit=True)[".se.fit"].isna().sum() == 5
    table = cp.tidy(fit, conf_int=True, conf_level=0.9, exponentiate=True)
    assert table["component"].tolist() == ["count", "count", "zero", "zero"]
    assert np.allclose(table[["conf.low", "conf.high"]], np.exp(fit.confint(level=0.9)))


@pytest.mark.parametrize(
    ("text", "weights", "value"),
    [
        ("x2", {"x2": 1}, 0),
        ("2 x - x2/4 == -1e-1", {"x": 2, "x2": -0.25}, -0.1),
        ("((Intercept) + x) * 3 = 1 + x:x2", {"(Intercept)": 3, "x": 3, "x:x2": -1}, 1),
        ("typeSports Car=age18-25-2", {"typeSports Car": 1, "age18-25": -1}, -2),
        ("ns(z,2)1 = `I(x - 1)`", {"ns(z, 2)1": 1, "I(x - 1)": -1}, 0),
    ],
)
def test_a_hypothesis_is_read(text, weights, value):
    assert read_hypothesis(text, NAMES).tolist() == [[*(weights.get(x, 0) for x in NAMES), value]]


@pytest.mark.parametrize(
    ("hypothesis", "words"),
    [
        ("avv = 0", "Did you mean 'av'"),
        ("x * av = 0", "not linear"),
        ("x / 0", "divides by zero"),
        ("x = ", "is missing"),
        ("(x + av", "is missing"),
        ("x > 0", "Expected"),
        ("x = x", "says nothing"),
        ("(" * 99 + "x", "too deeply"),
        (["x = 0", "2 * x = 1"], "contradict"),
        ([1, 0], "7 columns"),
        ([], "7 columns"),
    ],
)
def test_a_bad_hypothesis_is_refused(gamma, hypothesis, words):
    with pytest.raises(cp.ArgumentError, match=words):
        cp.linearHypothesis(gamma, hypothesis)


def test_the_forms_of_a_hypothesis_agree(gamma):
    wanted = cp.linearHypothesis(gamma, "av = aw = 1")
    for hypothesis, rhs in [
        (["av = 1", "aw = 1", "av = aw"], None),
        (["av", "aw"], 1),
        (np.eye(7)[1:3], [1, 1]),
        (pd.DataFrame({"aw": [0, 1], "av": [1, 0]}), 1),
    ]:
        pd.testing.assert_frame_equal(cp.linearHypothesis(gamma, hypothesis, rhs), wanted)


def test_step_names_the_terms_of_a_copula_model_by_their_own_parts():
    path = cp.step(result("copreg"), {"frequency": {"lower": "~ x"}}, k=1e3, trace=0, history=True)
    assert set(path[1]["Step"]) == {"", "- severity_x", "- severity_a"}
