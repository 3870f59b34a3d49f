"""Each test, measure and table gives every class a checked answer, or refuses with the reason."""

import warnings

import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, MODELS, result
from scipy import stats

import cplm_py as cp

ALL = set(MODELS)
POSTERIOR = {"bcplm": "posterior"}
CHUNKS = {"cpglm_chunks": "in memory"}
NO_HAT = dict.fromkeys(
    "zcpglm bcplm zeroinfl hurdle zerotrunc sevreg copreg freqsev bivreg glmm".split(), "hat matrix"
)
COUNTS = {"glm_nb", "zeroinfl", "hurdle", "zerotrunc", "glmer", "hglm"}


def unpenalised(fit):
    """The coefficients that the tools show, and their variances: a gam has its curves' too."""
    coef = fit.fixef() if isinstance(fit, cp.GAM) else fit.coef()
    return coef, np.diag(fit.vcov().loc[coef.index, coef.index])


def wald(fit, names):
    beta = fit.coef()[names]
    covariance = fit.vcov(type="observed" if isinstance(fit, cp.ZCPGLM) else "model")
    return beta @ np.linalg.solve(covariance.loc[names, names], beta)


def columns_of_a(fit):
    """The coefficients of the factor a in the mean, or else of b; and that term's label."""
    names = fit.coef().index
    for term, pattern in [("a", r"a\w$"), ("C(a, sum)", r"C\(a, sum\)"), ("b", r"b\w+$")]:
        if len(found := names[names.str.match(rf"(\w+_)?{pattern}")]):
            return term, list(found)
    raise AssertionError(names)


def check_Anova(fit):
    term, names = columns_of_a(fit)
    table = cp.Anova(fit, test="Wald")
    row = table.loc[next(x for x in table.index if x.split("_")[-1] == term)]
    assert (row["Df"], row["Chisq"]) == pytest.approx((len(names), wald(fit, names)))


def check_linearHypothesis(fit):
    names = list(fit.coef().index[1:3])
    assert cp.linearHypothesis(fit, names)["Chisq"].iloc[-1] == pytest.approx(wald(fit, names))


def check_waldtest(fit):
    term, names = columns_of_a(fit)
    table = cp.waldtest(fit, term, test="Chisq")
    assert table["Chisq"].iloc[-1] == pytest.approx(wald(fit, names))
    assert table["Df"].iloc[-1] == -len(names)


def check_lrtest(fit):
    term, names = columns_of_a(fit)
    table = cp.lrtest(fit, term)
    assert round(table["Df"].iloc[-1]) == -len(names)  # a gam's are effective ones
    assert table["Chisq"].iloc[-1] == pytest.approx(-2 * table["LogLik"].diff().iloc[-1])
    assert table["LogLik"].iloc[0] >= fit.loglik - 1e-6


def check_coeftest(fit):
    coef, variances = unpenalised(fit)
    z = coef / np.sqrt(variances)
    assert np.allclose(cp.coeftest(fit, df=np.inf)["Pr(>|z|)"], 2 * stats.norm.sf(abs(z)))


def check_hurdletest(fit):
    cp.hurdletest(fit)


def check_predprob(fit):
    table = cp.predprob(fit, DATA.head(), at=range(150))
    assert np.allclose(table @ table.columns, fit.predict(DATA.head(), "response"))


def check_hatvalues(fit):
    hat = cp.hatvalues(fit)
    rank = fit.model_matrix().shape[1]
    assert hat.between(0, 1).all()
    if hasattr(fit, "ranef"):
        assert rank < hat.sum() < rank + sum(x.size for x in fit.ranef().values())
    else:
        assert hat.sum() == pytest.approx(rank)


def check_rstandard(fit):
    ratio = cp.rstandard(fit) * np.sqrt(1 - cp.hatvalues(fit)) / fit.residuals("deviance")
    assert np.allclose(ratio, ratio.iloc[0])
    assert 0.8 < cp.rstandard(fit, "pearson").std() < 1.3


def check_cooks_distance(fit):
    distance = cp.cooks_distance(fit)
    assert (distance >= 0).all()
    assert 0.5 < distance.sum() < 10  # about 1 for a true model with no random effects


def check_extractAIC(fit):
    edf, aic = cp.extractAIC(fit)
    assert pytest.approx(aic + edf) == cp.extractAIC(fit, k=3).AIC
    assert unpenalised(fit)[0].count() <= edf <= fit.n_params


def check_AICc(fit):
    found = cp.AICc(fit)
    k = fit.aic / 2 + fit.loglik
    assert found == pytest.approx(fit.aic + 2 * k * (k + 1) / (fit.nobs - k - 1))


def check_dredge(fit):
    table = cp.dredge(fit, m_lim=(0, 0), progress=False)
    assert table["weight"].tolist() == [1]
    assert table["logLik"].iloc[0] == pytest.approx(cp.lrtest(fit)["LogLik"].iloc[-1])


def check_r2(fit):
    found = cp.r2(fit)
    assert found.name
    assert found.between(0, 1).all()


def check_residual_tests(fit):
    table = cp.residual_tests(fit, nsim=19, refit=False, progress=False)
    assert table["p_value"].between(0, 1).all()
    assert np.allclose(table["expected"].filter(regex="dispersion|zeros"), 1, atol=0.25)


def check_tidy(fit):
    table = cp.tidy(fit, effects="fixed")
    coef, variances = unpenalised(fit)
    assert np.array_equal(table["estimate"], coef)
    assert np.allclose(table["std.error"] ** 2, variances)
    assert np.array_equal(fit.__maketables_coef_table__["se"], table["std.error"])
    assert fit.__maketables_stat__("N") == fit.nobs


def check_glance(fit):
    [row] = cp.glance(fit).to_dict("records")
    assert row["nobs"] == fit.nobs
    assert row["WAIC"] == fit.waic if isinstance(fit, cp.BCPLM) else row["AIC"] == fit.aic


def check_augment(fit):
    table = cp.augment(fit, DATA, type_predict="response", type_residuals="response")
    total = (
        table.filter(like=".fitted").to_numpy() + table.filter(like=".resid_").to_numpy()
        if fit.y.ndim > 1
        else table[".fitted"] + table[".resid"]
    )
    assert np.allclose(total, fit.y, atol=0.2 if isinstance(fit, cp.BCPLM) else 1e-8)


def check_cross_validate(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)  # half of these rows is very few
        whole = cp.cross_validate(fit, 2, progress=False).loc["all"]
    assert whole["n"] == fit.nobs
    assert whole["log_score"] == pytest.approx(fit.loglik / fit.nobs, abs=0.35)


def check_bootstrap(fit):
    coef, variances = unpenalised(fit)
    draws = cp.bootstrap(fit, 3, seed=1, progress=False)[coef.index]
    distances = (draws - coef) / np.sqrt(variances)
    assert 0.3 < np.sqrt(np.mean(distances.to_numpy() ** 2)) < 3


REFUSALS = {
    check_Anova: POSTERIOR,
    check_linearHypothesis: POSTERIOR,
    check_waldtest: POSTERIOR,
    check_lrtest: POSTERIOR,
    check_coeftest: POSTERIOR,
    check_hurdletest: dict.fromkeys(ALL, "same count distribution"),
    check_predprob: dict.fromkeys(ALL - COUNTS, "one count"),
    check_hatvalues: NO_HAT | CHUNKS,
    check_rstandard: NO_HAT | CHUNKS,
    check_cooks_distance: dict.fromkeys(["bcplm", "freqsev", "glmm"], "hat matrix") | CHUNKS,
    check_extractAIC: POSTERIOR,
    check_AICc: POSTERIOR,
    check_dredge: POSTERIOR,
    check_r2: {},
    check_residual_tests: CHUNKS,
    check_tidy: {},
    check_glance: {},
    check_augment: CHUNKS,
    check_cross_validate: CHUNKS,
    check_bootstrap: POSTERIOR | CHUNKS,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("check", REFUSALS, ids=lambda check: check.__name__[6:])
def test_a_tool_answers_or_says_why_not(check, name):
    if name in REFUSALS[check]:
        with pytest.raises(cp.CplmError, match=REFUSALS[check][name]):
            check(result(name))
    else:
        check(result(name))


def test_a_tool_refuses_what_is_not_a_model():
    for check in REFUSALS:
        function = getattr(cp, check.__name__[6:])
        arguments = ["x"] if function is cp.linearHypothesis else []
        with pytest.raises(cp.ArgumentError, match="not DataFrame"):
            function(pd.DataFrame(), *arguments)
