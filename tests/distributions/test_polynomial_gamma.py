"""The law of freqsev's two effects, and its simulator."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import cplm_py as cp
from cplm_py.models.freqsev.polynomial_gamma import PolynomialGamma

B = np.array([[1, -0.9, 0.1], [-0.6, 0.2, 0.0], [0.0, 0.1, -0.02]])
LAW = PolynomialGamma.from_powers((2.0, 3.5), (1.0, 1.0), B)
V = np.exp(np.linspace(-14, 4.5, 500))
WIDTHS = V * 18.5 / 499


def test_density_is_lus_equation_3():
    root = np.polynomial.polynomial.polygrid2d(V, V, B)
    want = np.outer(stats.gamma.pdf(V, 2.0), stats.gamma.pdf(V, 3.5)) * root**2
    want /= WIDTHS @ want @ WIDTHS
    np.testing.assert_allclose(LAW.density(V[:, None], V), want, rtol=1e-6, atol=1e-14)
    np.testing.assert_allclose(LAW.marginal_density(0, V), want @ WIDTHS, rtol=1e-7)
    np.testing.assert_allclose(LAW.marginal_density(1, V), WIDTHS @ want, rtol=1e-7)
    np.testing.assert_allclose(LAW.powers((1.0, 1.0)), B, atol=1e-12)


@pytest.mark.parametrize("power", [1, -1])
def test_correlation_agrees_with_integration(power):
    mass = (LAW.density(V[:, None], V) * np.outer(WIDTHS, WIDTHS)).ravel()
    covariance = np.cov(np.repeat(V, len(V)), np.tile(V**power, len(V)), aweights=mass)
    want = covariance[0, 1] / np.sqrt(np.diag(covariance).prod())
    assert LAW.correlation(power) == pytest.approx(want, rel=1e-6)


def test_moments_that_do_not_exist():
    heavy = PolynomialGamma((2.0, 1.0), np.ones((2, 2)))
    assert heavy.moment(1, -1) == np.inf
    assert np.isnan(heavy.correlation(-1))


@pytest.mark.parametrize("alpha", [0.3, 4.0, 1e6])
def test_quantiles_invert_the_density_for_any_shape(alpha):
    law = PolynomialGamma((alpha, 2.0), B)
    low, high = law.marginal_quantile(0, np.array([0.2, 0.9]))
    mass = integrate.quad(lambda v: law.marginal_density(0, np.array(v)), low, high)[0]
    assert mass == pytest.approx(0.7, abs=2e-5)


def test_draws_follow_the_joint_law_with_negative_coefficients():
    d = cp.rfreqsev(np.full(50_000, 0.5), 2.0, alpha=(2, 3.5), c=(4, 0.5), delta=1.5, b=B, seed=1)
    law = PolynomialGamma.from_powers((2.0, 3.5), (4.0, 0.5), B)
    v1, v2 = 4 * d.u1, 0.5 * d.u2
    checks = [(v1**j * v2**k, law.moment(j, k)) for j, k in [(1, 0), (0, 1), (1, 1), (2, -1)]]
    checks += [
        (d["count"], 0.5 * law.moment(1, 0) / 4),
        (d.cost, 0.5 * 1.5 / 2.0 * law.moment(1, -1) * 0.5 / 4),
    ]
    for draws, want in checks:
        assert abs(draws.mean() - want) < 4 * stats.sem(draws)
    assert ((d["count"] > 0) == (d.cost > 0)).all()


def test_a_policys_rows_share_their_effects():
    ids = pd.Series(["a", "b", "a"], [7, 8, 9])
    d = cp.rfreqsev(1, 1, alpha=(2, 2), id=ids, seed=0)
    assert d.u1[7] == d.u1[9] != d.u1[8]
    assert d.equals(cp.rfreqsev(1, 1, alpha=(2, 2), id=ids, seed=0))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"alpha": (1, 0)}, "two positive numbers"),
        ({"b": [[0]]}, "not all zero"),
        ({"b": np.ones((6, 6))}, "at most 5 rows"),
        ({"frequency": -1}, "zero or more"),
        ({"frequency": [1, 2], "rate": [1, 2, 3]}, "one length"),
        ({"rate": "a"}, "must be numbers"),
        ({"id": [1, None]}, "no missing value"),
        ({"frequency": 1e30}, "too large to simulate"),
    ],
)
def test_bad_arguments(change, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.rfreqsev(**{"frequency": 1, "rate": 1, "alpha": (2, 2), "seed": 0} | change)
