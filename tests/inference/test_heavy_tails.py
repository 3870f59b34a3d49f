"""Lognormal claims, on which the likelihood's phi is too small and noise looks like an effect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cplm_py as cp

HEAVY = "Pearson's dispersion is .* times phi"


@pytest.fixture(scope="module")
def book():
    rng = np.random.default_rng(1)
    n = 4000
    count = rng.poisson(0.3, n)
    cost = np.bincount(np.repeat(np.arange(n), count), rng.lognormal(6.2, 1.44, count.sum()), n)
    columns = {"y": cost, "n": rng.negative_binomial(0.3, 0.2, n), "g": rng.integers(0, 40, n)}
    return pd.DataFrame(columns | {"noise": np.arange(n) % 11, "x": rng.normal(size=n)})


def pearson(fit, y, rank):
    mu = fit.fitted()
    return np.sum((y - mu) ** 2 / mu**fit.p) / (len(y) - rank)


def test_cpglmm_warns_and_pearsons_phi_removes_the_false_effect(book):
    with pytest.warns(cp.CplmWarning, match=HEAVY + '.*phi="pearson"'):
        plain = cp.cpglmm("y ~ 1 + (1 | g)", book)
    assert f"Pearson dispersion: {pearson(plain, book.y, 1):.5g}" in repr(plain)
    with pytest.warns(cp.CplmWarning, match=HEAVY):
        cp.ranef_test(plain, nsim=0)
    with pytest.warns(cp.BoundaryWarning, match="singular"):
        scaled = plain.update(phi="pearson")
    assert scaled.p == plain.p and scaled.converged
    assert scaled.phi == pytest.approx(pearson(scaled, book.y, 1), rel=1e-4)
    assert scaled.VarCorr()["g"].iloc[0, 0] < plain.VarCorr()["g"].iloc[0, 0] / 3


@pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x || 1", "y ~ x + (1 | g)"])
def test_phi_as_a_number_and_as_pearsons(book, formula):
    d = book.head(1500)
    free = cp.cplm(formula, d, p=1.6)
    same = cp.cplm(formula, d, p=1.6, phi=free.phi)
    assert same.n_params == free.n_params - 1
    assert same.loglik == pytest.approx(free.loglik)
    other = cp.cplm(formula, d, p=1.6, phi=2 * free.phi)
    assert other.phi == pytest.approx(2 * free.phi) and other.loglik < free.loglik - 1
    assert "Fixed dispersion parameter" in repr(other)
    assert cp.cplm(formula, d, phi="pearson")._model.pearson_ratio == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"phi": 0}, "phi must be"),
        ({"phi": "Pearsn"}, "pearson"),
        ({"phi": 2, "dispformula": "~ x"}, "no dispformula"),
    ],
)
def test_bad_phi(book, more, words):
    with pytest.raises(cp.ArgumentError, match=words):
        cp.cpglm("y ~ x", book, **more)


def test_likelihood_ratio_tests_warn_and_scaled_ones_drop_the_noise(book):
    fit = cp.cpglm("y ~ factor(noise)", book)
    with pytest.warns(cp.CplmWarning, match=HEAVY):
        plain = cp.drop1(fit)
    with pytest.warns(cp.CplmWarning, match=HEAVY):
        cp.anova(fit.update(". ~ 1"), fit)
    with pytest.warns(cp.CplmWarning, match=HEAVY):
        assert cp.step(fit, trace=0) is fit
    scaled = cp.drop1(fit, scale="pearson")
    assert_allclose(scaled["LRT"], plain["LRT"] * fit.phi / pearson(fit, book.y, 11))
    assert plain["Pr(>Chi)"].iloc[1] < 0.01 and scaled["Pr(>Chi)"].iloc[1] > 0.05
    assert cp.step(fit, scale="pearson", trace=0).formula == "y ~ 1"


def test_f_uses_the_mean_deviance_unless_it_is_scaled(book):
    fit = cp.cpglm("y ~ factor(noise)", book)
    with pytest.warns(cp.CplmWarning, match="F divides by the mean deviance"):
        cp.drop1(fit, test="F")
    scaled = cp.drop1(fit, test="F", scale="pearson")
    assert scaled["F value"].iloc[1] == pytest.approx(fit.anova()["F"].iloc[1])


def test_fits_at_pearsons_phi_are_compared_at_one_phi(book):
    large = cp.cpglm("y ~ factor(noise)", book, phi="pearson")
    small = large.update(". ~ 1")
    table = cp.anova(small, large)
    assert table["Chi Df"].iloc[1] == 10
    assert table["Chisq"].iloc[1] == pytest.approx(10 * large.anova()["F"].iloc[1])
    assert table["Chisq"].iloc[1] == pytest.approx(cp.drop1(large)["LRT"].iloc[1])
    assert cp.step(large, trace=0).phi == pytest.approx(small.phi)
    for compare in (cp.AIC, cp.compare):
        with pytest.warns(cp.CplmWarning, match="not at a maximum in phi"):
            compare(small, large)


def test_scaled_poisson_tests_are_the_quasi_poissons(book):
    fit = cp.glm("n ~ factor(noise) + x", book, family="poisson")
    quasi = fit.update(family="quasipoisson")
    assert_allclose(cp.drop1(fit, scale="pearson")["LRT"], cp.drop1(quasi)["scaled dev."])
    chosen = [cp.step(x, scale="pearson", trace=0).formula for x in (fit, quasi)]
    assert chosen[0] == chosen[1] != cp.step(fit, trace=0).formula
    hurdles = [cp.hurdle("n ~ x | 1", book, chunksize=size) for size in (None, 3000)]
    ratio = np.sum(hurdles[0].residuals("pearson") ** 2) / (len(book) - 2)
    for hurdle in hurdles:
        assert_allclose(cp.drop1(hurdle, scale="pearson")["LRT"] * ratio, cp.drop1(hurdle)["LRT"])
    with pytest.raises(cp.ArgumentError, match="is for a glm"):
        cp.drop1(cp.glm("y > 0 ~ x", book, family="binomial"), scale="pearson")
