"""glmm against glmmTMB's numbers and closed forms, its other doors, and bad input."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cplm_py as cp


def sites(n=300):
    """Twenty sites g at five times t, with effects in the mean and in the zeros."""
    rng = np.random.default_rng(4)
    g = np.arange(n) % 20
    x, z, e = rng.normal(size=(3, n))
    u, v = rng.normal(size=(2, 20))[:, g]
    mu = np.exp(1.5 + 0.3 * x + 0.5 * u)
    kept = rng.random(n) > special.expit(-0.8 + 0.6 * z + v)
    table = pd.DataFrame({"g": g, "t": np.arange(n) // 20 % 5, "x": x, "z": z, "e": e, "u": u})
    amount = rng.gamma(3 * np.exp(z / 2), mu / 3 / np.exp(z / 2))
    return table.assign(amount=amount, y=amount * kept, k=rng.poisson(amount) * kept, one="a")


DATA = sites()
BOTH = {"ziformula": "~ z + (1 | g)"}


@functools.cache
def fitted(formula, **options):
    return cp.glmm(formula, DATA, **options)


def delta_gamma(**options):
    return fitted("y ~ x + (1 | g)", family="ziGamma", link="log", **BOTH, **options)


#: glmmTMB 1.1.5: the log-likelihood, the error of x, and the first row's mean with its error.
@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [
        (
            "k ~ x + (1 | g)",
            {"family": "nbinom2", "dispformula": "~ z", **BOTH},
            [-622.3042, 0.05176716, 2.278962, 0.5158696],
        ),
        (
            "k ~ x + diag(x | g)",
            {"family": "truncated_nbinom1", **BOTH},
            [-636.6569, 0.06612741, 2.88272, 0.5781774],
        ),
        (
            "y ~ x + (1 | g)",
            {"family": "ziGamma", "link": "log", **BOTH},
            [-627.9418, 0.04856547, 2.979098, 0.6312884],
        ),
        (
            "amount ~ x + (1 | g)",
            {"dispformula": "~ x", "REML": True},
            [-841.3035, 0.1796188, 4.214698, 0.7550141],
        ),
        (
            "k ~ x + ar1(0 + factor(t) | g)",
            {"family": "poisson"},
            [-928.713, 0.0368793, 2.947487, 0.9125835],
        ),
    ],
)
def test_the_numbers_are_glmmtmbs(formula, options, expected):
    fit = fitted(formula, **options)
    first = fit.predict(DATA.head(1), type="response", se_fit=True).iloc[0]
    assert fit.loglik == pytest.approx(expected[0], abs=1e-3)
    assert [fit.vcov("cond").loc["x", "x"] ** 0.5, *first] == pytest.approx(expected[1:], rel=2e-3)


def test_a_delta_gamma_is_two_models():
    fit = delta_gamma(nAGQ=5)
    zeros = cp.glmm("y == 0 ~ z + (1 | g)", DATA, family="binomial", nAGQ=5)
    options = {"family": "Gamma", "link": "log", "subset": "y > 0", "curvature": "observed"}
    sizes = cp.glmer("y ~ x + (1 | g)", DATA, nAGQ=5, **options)
    assert fit.loglik == pytest.approx(zeros.loglik + sizes.loglik)
    assert fit.sigma**2 == pytest.approx(sizes.dispersion) == np.exp(-fit.coef("disp").iloc[0])
    np.testing.assert_allclose(fit.vcov("zi"), zeros.vcov(), rtol=1e-3)
    np.testing.assert_allclose(fit.ranef(True, part="zero")["g"], zeros.ranef(True)["g"], rtol=1e-4)
    np.testing.assert_allclose(fit.predict(type="zprob"), zeros.fitted(), rtol=1e-5)
    np.testing.assert_allclose(fit.predict(type="conditional"), sizes.predict(DATA, "response"))
    over_groups = [x.predict(DATA.head(3), "response", marginal=True) for x in (fit, zeros, sizes)]
    np.testing.assert_allclose(over_groups[0], (1 - over_groups[1]) * over_groups[2], rtol=1e-5)


def test_the_generics_know_the_zero_part():
    fit = delta_gamma()
    zeros = fitted("y == 0 ~ z + (1 | g)", family="binomial")
    ends = fit.confint("zero_sd_(Intercept)|g")
    np.testing.assert_allclose(ends, zeros.confint("sd_(Intercept)|g"), rtol=1e-4)
    ratio = cp.ranef_test(zeros, nsim=0).statistic
    assert cp.ranef_test(fit, "zero_g", nsim=0).statistic == pytest.approx(ratio)
    assert fit.anova(fit.update(ziformula="~ z")).Chisq.iloc[1] == pytest.approx(ratio)
    assert cp.drop1(fit).LRT["zero_z"] == pytest.approx(cp.drop1(zeros).LRT["z"])
    assert list(cp.tidy(fit, effects="ran_pars").component) == ["cond", "zero"]
    averages = [
        cp.avg_predictions(x, type=kind) for x, kind in ((fit, "zprob"), (zeros, "response"))
    ]
    np.testing.assert_allclose(*(x.table[["estimate", "se"]] for x in averages), rtol=1e-3)
    shares = (fit.simulate(40, seed=1) == 0).groupby(DATA.g).mean()
    assert 0.18 < shares.to_numpy().std() < 0.3  # without fresh effects it would be 0.13


@pytest.mark.parametrize("family", ["lognormal", "inverse.gaussian"])
def test_a_skewed_family_has_its_density_and_moments(family):
    fit = cp.glmm("amount ~ x", DATA, family=family, link="log", dispformula="~ z")
    mu = fit.fitted()
    spread = fit.predict(type="disp")
    if family == "lognormal":
        variance = np.log1p((spread / mu) ** 2)
        law = stats.lognorm(variance**0.5, scale=mu * np.exp(-variance / 2))
    else:
        law = stats.invgauss(mu * spread, scale=1 / spread)
    assert fit.loglik == pytest.approx(law.logpdf(DATA.amount).sum())
    np.testing.assert_allclose(fit.residuals("pearson"), (DATA.amount - law.mean()) / law.std())
    np.testing.assert_allclose(fit.predict(interval="prediction").upr, law.ppf(0.975))


def test_glm_fits_the_inverse_gaussian_as_r_does():
    fit = cp.glm("amount ~ z", DATA, family="inverse.gaussian")
    assert fit.link == "1/mu^2"
    assert [*fit.coef(), fit.dispersion, fit.aic] == pytest.approx(
        [0.02774975, -0.002638626, 0.1958924, 1820.733], rel=1e-5
    )


def test_reml_needs_no_random_term():
    fit = cp.glmm("e ~ x", DATA, REML=True)
    np.testing.assert_allclose(fit.vcov(), cp.glm("e ~ x", DATA).vcov(), rtol=1e-6)


def test_hat_values_take_the_variances_as_known():
    formula = "log(amount) ~ x + (1 | g)"
    expected = cp.hatvalues(cp.lmer(formula, DATA, REML=False))
    np.testing.assert_allclose(cp.hatvalues(cp.glmm(formula, DATA)), expected, rtol=1e-4)


def test_the_other_doors_fit_the_same_models():
    options = {"family": "nbinom2", "dispformula": "~ z"}
    counts = cp.glmer("k ~ x + (1 | g) || z + (1 | g)", DATA, **options)
    assert counts.loglik == pytest.approx(fitted("k ~ x + (1 | g)", **options, **BOTH).loglik)
    assert "Random effects in the zero part" in str(counts.summary())
    amounts = cp.cplm("y ~ x || (1 | g)", DATA, p=1.5, REML=True)
    same = cp.glmm("y ~ x", DATA, family="tweedie", ziformula="~ (1 | g)", p=1.5, REML=True)
    assert amounts.loglik == pytest.approx(same.loglik) and amounts.VarCorr() == {}


@pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")
def test_bcplm_samples_effects_in_the_zero_part():
    formula = "y ~ x + (1 | g) || z + (1 | g)"
    options = {"n_chains": 1, "n_iter": 300, "n_report": 0, "seed": 1}
    sampled = cp.bcplm(formula, DATA, p=1.8, **options).predict(type="zero")
    assert np.abs(sampled - cp.cpglmm(formula, DATA, p=1.8).predict(type="zero")).mean() < 0.03


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        (cp.zeroinfl, "k ~ x + (1 | g) | z", {"dist": "negbin", "subset": "t > 0"}),
        (cp.hurdle, "k ~ x + (1 | g) | z + offset(x / 3)", {"dist": "geometric"}),
        (cp.zerotrunc, "I(k + 1) ~ x + (1 | g)", {"weights": "t + 1"}),
    ],
)
def test_pscls_fitters_print_the_same_model(fitter, formula, options):
    with pytest.raises(cp.FormulaError) as error:
        fitter(formula, DATA, **options)
    call = re.search(r"Use (glmm\(.*'\))\.", str(error.value))[1].replace(" + (1 | g)", "")
    fit = eval(call, {"glmm": cp.glmm, "DATA": DATA})
    expected = fitter(formula.replace(" + (1 | g)", ""), DATA, **options)
    assert fit.loglik == pytest.approx(expected.loglik)


def test_an_autoregression_is_saved_whole(tmp_path):
    fit = cp.glmm("k ~ x + ar1(0 + factor(g) | one)", DATA[DATA.g > 0], family="poisson")
    fit.save(tmp_path / "fit.cplm")
    again = cp.load(tmp_path / "fit.cplm")
    new = DATA.tail(3)
    pd.testing.assert_frame_equal(again.predict(new, se_fit=True), fit.predict(new, se_fit=True))
    assert "(ar1)" in str(again.summary()) and again.VarCorr()["one"].shape == (19, 19)


GAMMA = {"family": "ziGamma", "link": "log"}
SERIES = "ar1(0 + factor(t) | g)"


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("I(amount * (g > 7)) ~ x", GAMMA | BOTH, "separation in the zero part: each level of g"),
        ("y ~ x", GAMMA | {"ziformula": "~ (1 | t)"}, "in the zero part, the variance of .* in t"),
        ("e ~ x", {"dispformula": "~ (1 | t)"}, "in the disp part, the variance of .* in t"),
        (f"I(u + e - ave) ~ {SERIES}", {}, r"correlation of ar1.* is \+1"),
        (f"I(u * (-1)^t + e - ave) ~ {SERIES}", {}, "correlation of ar1.* is -1"),
        (f"I(u + cumsum) ~ {SERIES}", {"subset": "row < 100"}, "dispersion runs to zero"),
        ("I(e + u * t) ~ ar1(0 + factor(t^2) | g)", {}, "unevenly spaced.* 9 to 16"),
    ],
)
def test_a_doubtful_fit_is_usable_and_says_why(formula, options, words):
    data = DATA.assign(ave=DATA.groupby(["g", "t"]).e.transform("mean"), row=DATA.index)
    data["cumsum"] = DATA.e.groupby(DATA.g).cumsum().groupby(DATA.g).cumsum()
    with pytest.warns(cp.CplmWarning) as caught:
        fit = cp.glmm(formula, data, **options)
    assert re.search(words, " ".join(str(w.message) for w in caught))
    assert fit.converged and np.isfinite(fit.predict(se_fit=True)).all().all()


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("e ~ ar1(0 + one | g)", {}, "one has only the level 'a'"),
        ("e ~ ar1(0 + t | g)", {}, r"Write factor\(t\)"),
        ("e ~ ar1(factor(t) | g)", {}, "no intercept"),
        ("e ~ ar1(0 + as.character(g) | t)", {}, "numbers out of order"),
        ("e ~ ar1(0 + factor(g) | g)", {}, "rows at two times"),
        (f"e ~ {SERIES}", {"nAGQ": 3}, "no ar1"),
        ("e ~ cs(x | g)", {}, r"cs\(\) is not available"),
        ("k ~ x", {"family": "truncated_poisson"}, "has no zeros. Model them in a zero part"),
        ("y ~ x", {"family": "lognormal"}, "has no zeros. Model them in a zero part"),
        ("k ~ x", {"family": "poisson", "ziformula": "~ (1 | one)"}, "zero part has only one"),
        ("k ~ x", {"family": "poisson", "dispformula": "~ x"}, "no dispersion to estimate"),
        ("k ~ x | z", {"family": "poisson"}, "ziformula='~ z'"),
        ("e ~ x", {"ziformula": "~ 1"}, "takes no ziformula"),
        ("e ~ x", {"dispformula": "~ 0"}, "would leave no dispersion"),
        ("e ~ x", {"p": 1.5}, "family='tweedie'"),
        ("e ~ x", {"nAGQ": 3}, "goes with a random effect"),
        ("u ~ (1 | g)", {}, "fits the response exactly"),
    ],
)
def test_bad_input(formula, options, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.glmm(formula, DATA, **options)


def test_exposures_taken_as_repeats_of_tweedie_rows_are_warned_of():
    options = {"family": "tweedie", "weights": "0.5 + abs(z)"}
    with pytest.warns(cp.CplmWarning, match="If they are exposures"):
        doubted = cp.glmm("y ~ x", DATA, **options)
    assert "If they are exposures" in " ".join(str(doubted.summary()).split())
    assert cp.glmm("y ~ x", DATA, **options, weight_type="frequency").loglik == doubted.loglik


def test_errors_name_what_is_wrong():
    with pytest.raises(cp.ArgumentError, match="thetaa"):
        cp.glmm("k ~ x", DATA, family="nbinom2", start={"thetaa": 2, "cond": [0, 0]})
    with pytest.raises(cp.ArgumentError, match="'tw', 'nb', 'quasipoisson'"):
        cp.gam("k ~ s(x)", DATA, family="foo")
    with pytest.raises(cp.CplmError, match="k of at most 2,000"):
        cp.gam("y ~ s(x, k = 2001)", {"x": np.arange(2500.0), "y": np.sin(np.arange(2500))})
