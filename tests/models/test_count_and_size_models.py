"""The count and claim-size fitters: bad input, boundaries, equivalences and every generic."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import standard_errors

import cplm_py as cp


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 600
    x, z = rng.normal(size=(2, n))
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * x)))
    limit = rng.choice([0.0, 0.5, 1.5], n)
    columns = {
        "x": x,
        "z": z,
        "a": rng.choice(list("uvw"), n),
        "w": rng.integers(1, 4, n),
        "y": counts * (rng.random(n) > special.expit(z - 1)),
        "under": rng.binomial(4, 0.5, n),
        "size": rng.gamma(2, np.exp(0.3 * x)),
        "limit": limit,
    }
    return pd.DataFrame(columns)


MODELS = {
    "poisson": (cp.glm, "y ~ x + a", {"family": "poisson"}),
    "gaussian": (cp.glm, "z ~ x + a", {}),
    "Gamma": (cp.glm, "size ~ x + a", {"family": "Gamma(link = 'log')"}),
    "binomial": (cp.glm, "cbind(under, 4 - under) ~ x + a", {"family": "binomial"}),
    "glm_nb": (cp.glm_nb, "y ~ x + a", {}),
    "zeroinfl": (cp.zeroinfl, "y ~ x + a | z", {"dist": "negbin"}),
    "hurdle": (cp.hurdle, "y ~ x + a | z", {"dist": "negbin", "zero_dist": "geometric"}),
    "zerotrunc": (cp.zerotrunc, "y ~ x + a", {"dist": "negbin", "subset": "y > 0"}),
    "lognormal": (cp.sevreg, "size ~ x + a", {"deductible": "limit", "subset": "size > limit"}),
    "gamma": (
        cp.sevreg,
        "size ~ x + a",
        {"deductible": 0.5, "subset": "size > 0.5", "dist": "gamma"},
    ),
}


def fitted(name, data, formula=None, **more):
    fitter, usual, options = MODELS[name]
    return fitter(formula or usual, data, **options | more)


@pytest.mark.parametrize("name", MODELS)
def test_generics_agree_with_each_other(data, name, tmp_path):
    fit = fitted(name, data)
    assert all(fit[slot] is not None for slot in cp.names(fit) if slot != "inits")
    assert_allclose(fit.residuals("response"), fit.y - fit.fitted())
    assert_allclose(fit.predict(data, "response")[fit.y.index], fit.fitted())
    draws = fit.simulate(30, seed=1).sub(fit.fitted(), axis=0)
    assert abs(draws.to_numpy().mean()) < 4 * draws.to_numpy().std() / np.sqrt(draws.size)
    if name not in ("poisson", "lognormal"):  # those two are not the data's laws
        assert stats.kstest(fit.residuals("quantile", seed=1), "norm").pvalue > 0.01
    band = fit.predict(data.iloc[:5], "response", interval="confidence")
    assert ((band.lwr < band.fit) & (band.fit < band.upr)).all()
    smaller = fit.update(". ~ . - a")
    assert cp.anova(smaller, fit)["Chi Df"].iloc[1] == 2
    model = fit._model
    reduced = model.solution.refit(model, columns={model.mean_name: np.arange(2)}).model()
    assert_allclose((reduced.loglik, reduced.n_params), (smaller.loglik, smaller.n_params))
    assert_allclose(fit.confint(1, method="profile"), fit.confint(1, method="wald"), atol=0.02)
    fit.save(tmp_path / "fit.cplm")
    for copy in (cp.load(tmp_path / "fit.cplm"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        assert_allclose(copy.predict(data.iloc[:3]), fit.predict(data.iloc[:3]))


@pytest.mark.parametrize("name", MODELS)
def test_frequency_weights_repeat_rows_and_chunks_change_nothing(data, name):
    kind = {"weight_type": "frequency"} if MODELS[name][0] in (cp.glm, cp.glm_nb) else {}
    repeated = fitted(name, data.loc[data.index.repeat(data.w)])
    for chunks in ({}, {"chunksize": 250}):
        weighted = fitted(name, data, weights="w", **kind, **chunks)
        assert (weighted.nobs, weighted.loglik) == pytest.approx((repeated.nobs, repeated.loglik))
        assert_allclose(weighted.coef(), repeated.coef(), atol=1e-7)
        assert_allclose(standard_errors(weighted), standard_errors(repeated), 1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_scale_of_a_covariate_does_not_matter(data, name):
    wild = fitted(
        name, data.assign(x=data.x * 1e9 + 1e12, z=data.z * (1 if name == "gaussian" else 1e-9))
    )
    assert wild.loglik == pytest.approx(fitted(name, data).loglik, rel=1e-9)


@pytest.mark.parametrize("name", ["poisson", "glm_nb", "zeroinfl", "hurdle", "zerotrunc"])
def test_probabilities_of_counts(data, name):
    fit, new = fitted(name, data), data.iloc[:3].assign(x=[0.0, 1.0, np.nan])
    assert list(fit.predict(new, "prob").columns) == list(
        range(name == "zerotrunc", data.y.max() + 1)
    )
    table = fit.predict(new, "prob", at=range(150))
    assert_allclose(table.sum(axis=1, skipna=False), [1, 1, np.nan])
    assert_allclose(table @ np.arange(150), fit.predict(new, "response"))
    band = fit.predict(new.iloc[:2], "prob", at=[1, 4], interval="confidence")
    assert_allclose(band["upr"] - band["lwr"], 2 * 1.96 * band["se"], 0.02)
    with pytest.raises(cp.ArgumentError, match="too large"):
        fit.predict(new, "prob", at=range(10**9))
    with pytest.raises(cp.ArgumentError, match="at goes with"):
        fit.predict(new, at=[1])


@pytest.mark.parametrize("kind", ["response", "zero", "count", "prob"])
@pytest.mark.parametrize("name", ["zeroinfl", "hurdle"])
def test_errors_of_predictions_are_the_delta_method(data, name, kind):
    fit, new = fitted(name, data), data.iloc[:1]
    options = {"at": [2]} if kind == "prob" else {}
    slopes = []
    for values in fit._model.values.values():
        for j, centre in enumerate(values.copy()):
            ends = []
            for values[j] in (centre + 1e-5, centre - 1e-5):
                ends.append(fit.predict(new, kind, **options).to_numpy().item())
            values[j] = centre
            slopes.append((ends[0] - ends[1]) / 2e-5)
    error = fit.predict(new, kind, se_fit=True, **options)["se"].to_numpy().item()
    assert error == pytest.approx(np.sqrt(slopes @ fit._model.covariance @ slopes), rel=1e-6)


@pytest.mark.parametrize("fitter", [cp.hurdle, cp.zeroinfl])
def test_no_exposure_gives_no_claims(data, fitter):
    fit, new = fitter("y ~ x + offset(log(w))", data), {"x": [0.0], "w": [0.0]}
    assert_allclose(fit.predict(new, "prob", at=[0, 1, 2]), [[1, 0, 0]])
    assert fit.predict(new).item() == 0


def test_a_hurdle_is_a_binomial_and_a_truncated_count(data):
    both = cp.hurdle("y ~ x | z", data, dist="negbin")
    zero = cp.glm("y > 0 ~ z", data, family="binomial")
    count = cp.zerotrunc("y ~ x", data, dist="negbin", subset="y > 0")
    assert both.loglik == pytest.approx(zero.loglik + count.loglik)
    assert_allclose(both.coef(), [*count.coef(), *zero.coef()])
    assert (both.theta, both.SE_logtheta) == pytest.approx((count.theta, count.SE_logtheta))
    lost = (both.residuals("deviance") ** 2).sum()
    assert lost == pytest.approx(zero.deviance + (count.residuals() ** 2).sum())


def test_truncated_deviance_is_measured_from_the_best_mean(data):
    fit = cp.zerotrunc("y ~ 1", data, subset="y > 0")

    def log_p(mu):
        return stats.poisson.logpmf(5, mu) - np.log(-np.expm1(-mu))

    best = -optimize.minimize_scalar(lambda mu: -log_p(mu), bounds=(1, 9)).fun
    want = 2 * (best - log_p(np.exp(fit.coef().item())))
    assert fit.residuals()[fit.y == 5].iloc[0] ** 2 == pytest.approx(want)


def test_a_hurdle_aliases_what_the_positive_rows_cannot_tell(data):
    fit = cp.hurdle("y ~ x + v | z", data.assign(v=np.where(data.y > 0, data.x, data.z)))
    assert np.isnan(fit.coef()["count_v"])
    assert fit.n_params == 4
    assert fit.anova().loc["count_v", "Df"] == 0


@pytest.mark.parametrize("name", ["poisson", "glm_nb", "zeroinfl", "hurdle", "zerotrunc"])
def test_counts_must_be_whole_and_not_negative(data, name):
    for bad, words in ((-1, "negative"), (1.5, "not a whole number")):
        with pytest.raises(cp.DataError, match=rf"y is {words} in 1 row \(7\).*cpglm"):
            fitted(
                name,
                data.assign(y=data.y.mask(data.index == 7, bad)),
                subset="y != 0 | x > 9" if name == "zerotrunc" else None,
            )


@pytest.mark.parametrize(
    ("fitter", "formula", "options", "words"),
    [
        (cp.zerotrunc, "y ~ x", {}, "y is zero in .* hurdle"),
        (cp.hurdle, "w ~ x", {}, "no zeros.*zerotrunc"),
        (cp.zeroinfl, "I(0 * y) ~ x", {}, "zero in all"),
        (cp.sevreg, "size ~ x", {"deductible": "limit"}, r"below its deductible in \d+ rows"),
        (cp.sevreg, "size ~ x", {"deductible": "-limit"}, "deductible is negative"),
        (cp.sevreg, "y ~ x", {}, "zero or negative"),
        (cp.sevreg, "exp(x) ~ x", {}, "exactly"),
        (cp.glm, "y ~ x", {"family": "Gamma"}, "cpglm"),
        (cp.glm, "y ~ x", {"family": "binomial"}, r"outside \[0, 1\]"),
        (cp.glm, "cbind(y, y, y) ~ x", {"family": "binomial"}, "more than two"),
        (cp.glm, "cbind(y, 1 - y) ~ x", {"family": "binomial"}, "negative"),
        (cp.glm, "y ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        (cp.glm, "y ~ x", {"family": "negbin"}, "glm_nb"),
        (cp.glm, "y ~ x", {"family": "poisson(sqrt)", "link": "log"}, "twice"),
        (cp.glm, "y ~ x | z", {"family": "poisson"}, "zeroinfl"),
        (cp.glm_nb, "y ~ x + (1 | a)", {}, "glmer"),
        (cp.glm_nb, "y ~ x", {"theta": 0}, "theta must be"),
        (cp.zeroinfl, "y ~ x", {"theta": 2}, "dist='negbin'"),
        (cp.zeroinfl, "y ~ x", {"start": {"count": [1]}}, r"start\[.count.\] must be 2 finite"),
        (cp.hurdle, "y ~ x", {"zero_dist": "poisson", "link": "probit"}, "binomial"),
    ],
)
def test_refusals(data, fitter, formula, options, words):
    with pytest.raises(cp.CplmError, match=words):
        fitter(formula, data, **options)


def test_theta_at_infinity_gives_the_poisson(data):
    with pytest.warns(cp.BoundaryWarning, match="theta is infinite"):
        fit = cp.glm_nb("under ~ x", data)
    poisson = cp.glm("under ~ x", data, family="poisson")
    assert fit.converged
    assert fit.theta == np.inf
    assert fit.loglik == pytest.approx(poisson.loglik, rel=1e-13)
    assert_allclose(fit.vcov(), poisson.vcov())
    assert (cp.odTest(fit).statistic, cp.odTest(fit).p_value) == (0, 0.5)
    with pytest.warns(cp.BoundaryWarning, match="theta from above"):
        assert fit.confint("theta").iloc[0, 1] == np.inf
    with pytest.warns(cp.BoundaryWarning) as caught:
        inflated = cp.zeroinfl("under ~ x | 1", data, dist="negbin")
    assert "no more zeros" in str(caught[0].message)
    assert inflated.loglik == pytest.approx(poisson.loglik, rel=1e-9)


def test_theta_at_zero_is_reported():
    counts = np.random.default_rng(0).zipf(2.2, 400)
    with pytest.warns(cp.BoundaryWarning) as caught:
        cp.zerotrunc("y ~ 1", {"y": counts}, dist="negbin")
    assert "theta runs to zero" in str(caught[0].message)


def test_a_hurdle_warns_when_the_zero_theta_is_not_identified(data):
    with pytest.warns(cp.BoundaryWarning, match="zero part's theta"):
        fit = cp.hurdle("y ~ x | 1", data, zero_dist="negbin")
    assert fit.loglik == pytest.approx(cp.hurdle("y ~ x | 1", data).loglik)


@pytest.mark.parametrize(("mean", "theta"), [(5e3, 3.0), (1e9, 1e4)])
def test_large_counts(mean, theta):
    rng = np.random.default_rng(1)
    fit = cp.glm_nb("y ~ 1", {"y": rng.poisson(mean * rng.gamma(theta, 1 / theta, 2000))})
    assert abs(fit.theta - theta) < 3 * fit.SE_theta < 0.15 * theta


@pytest.mark.parametrize(
    ("fitter", "formula", "options", "words"),
    [
        (cp.glm, "x > 0 ~ x", {"family": "binomial"}, "separation"),
        (cp.glm, "x > 0 ~ x", {"family": "binomial", "link": "cauchit"}, "separation"),
        (cp.glm, "x > 0 ~ x", {"family": "binomial", "link": "log"}, "edge of the log link"),
        (cp.hurdle, "I(w * (x > 0)) ~ 1 | x", {"link": "log"}, "edge of the log link"),
        (cp.hurdle, "I(w * (x > 0)) ~ 1 | x", {}, "separation in the zero part"),
        (cp.zeroinfl, "ifelse(a == 'u', y + 1, y) ~ x | a", {}, "separation in the zero part"),
        (cp.glm_nb, "I(y * (a != 'v')) ~ a", {}, "No response is positive for a = 'v'"),
        (cp.glm, "I(2 * x) ~ x", {}, "exactly"),
        (cp.glm, "exp(x) ~ x", {"family": "Gamma", "link": "log"}, "exactly"),
        (cp.glm, "I(under / 4) ~ x", {"family": "binomial"}, "successes is not whole"),
        (cp.sevreg, "exp(z^2) ~ 1", {"dist": "gamma", "deductible": 1}, "below its deductible"),
        (cp.glm_nb, "y ~ x", {"control": {"maxit": 1}}, "did not converge"),
    ],
)
def test_warnings(data, fitter, formula, options, words):
    with pytest.warns(cp.CplmWarning) as caught:
        fitter(formula, data, **options)
    assert any(words in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::cplm_py.BoundaryWarning")
@pytest.mark.parametrize("seed", range(12))
def test_small_intercept_only_models_converge(seed):
    rng = np.random.default_rng(seed)
    y = rng.poisson(rng.uniform(0.5, 9), 100) * (rng.random(100) > rng.uniform(0, 0.7))
    poisson, negbin = (cp.zeroinfl("y ~ 1", {"y": y}, dist=dist) for dist in ("poisson", "negbin"))
    assert poisson.converged
    assert negbin.converged
    assert negbin.loglik > poisson.loglik - 1e-8
    assert poisson.fitted().iloc[0] == pytest.approx(y.mean())


def test_fixed_theta_and_starting_values(data):
    free = cp.glm_nb("y ~ x", data, start=[0, 0], init_theta=9)
    held = cp.glm_nb("y ~ x", data, theta=free.theta)
    assert (held.loglik, held.n_params) == pytest.approx((free.loglik, 2))
    geometric = cp.zeroinfl(
        "y ~ x", data, dist="geometric", start={"count": [1, 0], "zero": [0, 0]}
    )
    assert geometric.loglik == pytest.approx(
        cp.zeroinfl("y ~ x", data, dist="negbin", theta=1).loglik
    )
    with pytest.raises(cp.ArgumentError, match="theta was estimated"):
        cp.odTest(held)


@pytest.fixture(scope="module")
def people():
    return cp.load_data("RandHIE").query("year == 1 and site == 1")


def test_profile_intervals_and_tests_are_those_of_r(people):
    gamma = cp.glm(
        "meddol ~ xage + factor(coins)", people, family="Gamma", link="log", subset="meddol > 0"
    )
    assert_allclose(gamma.confint("xage"), [[0.009421664, 0.03674026]], 1e-4)
    negbin = cp.glm_nb("mdvis ~ xage + factor(coins)", people)
    assert_allclose(negbin.confint("xage"), [[0.007861888, 0.0161215]], 1e-4)
    assert cp.odTest(negbin).statistic == pytest.approx(3009.4615, abs=1e-4)
    quasi = cp.glm("mdvis ~ xage + factor(coins)", people, family="quasipoisson")
    assert_allclose(
        quasi.anova(quasi.update(". ~ xage")).iloc[1],
        [1108, 5789.629315, 3, 93.698018, 4.2268576, 0.005549632],
        1e-6,
    )
    with pytest.raises(cp.ArgumentError, match="distribution"):
        quasi.simulate()


def test_summaries_read_as_in_r(people):
    text = repr(cp.glm_nb("mdvis ~ xage + factor(coins)", people))
    for line in (
        "factor(coins)100 -0.394324   0.098118  -4.019 5.85e-05 ***",
        "(Dispersion parameter for Negative Binomial(0.8005) family taken to be 1)",
        "    Null deviance: 1279.7  on 1112  degrees of freedom",
        "AIC: 5399.4",
        "Theta:  0.8005\n          Std. Err.:  0.0446",
        "2 x log-likelihood:  -5387.406",
    ):
        assert line in text
    text = repr(
        cp.hurdle(
            "mdvis ~ xage + female | logc + female", people, dist="negbin", zero_dist="geometric"
        )
    )
    for line in (
        "Count model coefficients (truncated negbin with log link):",
        "Log(theta)  -0.459579",
        "Zero hurdle model coefficients (censored geometric with log link):",
        "Log-likelihood: -2690.4 on 7 Df",
    ):
        assert line in text


@pytest.mark.parametrize("dist", ["lognormal", "gamma"])
def test_sevreg_against_a_direct_maximisation(data, dist):
    claims = data.query("size > limit")
    fit = cp.sevreg("size ~ x", claims, dist=dist, deductible="limit")

    def law(theta, x):
        location, phi = np.exp(theta[0] + theta[1] * x), np.exp(theta[2])
        return (
            stats.gamma(1 / phi, scale=location * phi)
            if dist == "gamma"
            else stats.lognorm(np.sqrt(phi), scale=location)
        )

    def loss(theta):
        sizes = law(theta, claims.x)
        return np.sum(sizes.logsf(claims.limit) - sizes.logpdf(claims["size"]))

    best = optimize.minimize(loss, [0.5, 0, -0.5])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-7)
    assert_allclose([*fit.coef(), np.log(fit.phi)], best.x, atol=1e-5)
    one, new = law(best.x, 1.0), {"x": [1.0], "limit": [2.0]}
    want = {
        "survival": one.sf(2),
        "log_survival": one.logsf(2),
        "conditional": one.expect(lb=2, conditional=True),
        "unconditional": one.mean(),
    }
    assert {kind: fit.predict(new, kind).item() for kind in want} == pytest.approx(want, 1e-4)
    assert fit.predict({"x": [1.0]}, "survival", deductible=9).item() == pytest.approx(
        one.sf(9), 1e-3
    )
    assert (fit.simulate(50, 1, newdata=new, deductible=900) > 900).all(axis=None)


def test_the_reporting_probability_recovers_the_true_frequency():
    rng, n = np.random.default_rng(2), 6000
    x = rng.normal(size=n)
    policies = pd.DataFrame({"x": x, "limit": np.exp(x + rng.normal(size=n))})
    claims = policies.loc[policies.index.repeat(rng.poisson(np.exp(0.2 + 0.3 * x)))]
    claims = claims.assign(size=rng.lognormal(0.5, 1.2, len(claims))).query("size > limit")
    policies["reported"] = np.bincount(claims.index, minlength=n)
    offset = cp.sevreg("size ~ x", claims, deductible="limit").predict(policies, "log_survival")
    adjusted = cp.glm("reported ~ x", policies, family="poisson", offset=offset)
    assert_allclose(adjusted.coef(), [0.2, 0.3], atol=0.06)
    assert cp.glm("reported ~ x", policies, family="poisson").coef()["x"] < 0.1
