"""The count, size and truncated families: their laws, derivatives and limits."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, stats
from support import check_derivatives

from cplm_py.distributions.gamma_tail import log_upper_gamma, upper_gamma_quantile
from cplm_py.families.base import Rows
from cplm_py.families.continuous import Gamma, Gaussian, Lognormal
from cplm_py.families.count_kernels import log_negbin, log_poisson
from cplm_py.families.counts import NegativeBinomial, Poisson
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink
from cplm_py.families.truncated import LeftTruncated, ZeroTruncated

COUNTS = [
    (Poisson(), [1.1]),
    (Poisson(PowerLink(0.5)), [1.1]),
    (NegativeBinomial(), [1.1, -0.6]),
    (NegativeBinomial(), [0.2, -1e-4]),
    (NegativeBinomial(PowerLink(1.0)), [0.7, -0.05]),
    (ZeroTruncated(Poisson()), [-3.0]),
    (ZeroTruncated(NegativeBinomial()), [1.5, -0.8]),
]
SIZES = [
    (Gamma(), [0.8, -0.7]),
    (Gamma(PowerLink(-1.0)), [0.8, -3.0]),
    (Gaussian(), [-0.8, 0.4]),
    (Gaussian(PowerLink(-1.0)), [-0.8, 0.4]),
    (Gaussian(PowerLink()), [0.8, 0.4]),
    (Lognormal(), [0.8, -0.7]),
    (LeftTruncated(Gamma()), [0.8, 0.7]),
    (LeftTruncated(Lognormal()), [-0.8, -0.4]),
]


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def rows_at(y):
    y = np.array(y, dtype=float, ndmin=1)
    return Rows(y, extras={"deductible": np.full(len(y), 0.9)})


@pytest.mark.parametrize(("family", "values"), COUNTS + SIZES)
def test_derivatives_match_differences(family, values):
    y = [1, 2, 7, 30] if "Truncated" in repr(family) or (family, values) in SIZES else [0, 1, 7, 30]
    rows, values = rows_at(y), [np.full(4, values[0]), *values[1:]]
    for method in (family.loglik, family.kernel, family.mean):
        check_derivatives(lambda eta, f=method: f(rows, eta), values, rtol=2e-6, atol=2e-6)


@pytest.mark.parametrize(("family", "values"), COUNTS)
def test_a_count_law_agrees_with_itself(family, values):
    rows, eta = rows_at(np.arange(400)), [Jet(x) for x in values]
    mass = np.exp(family.loglik(rows, eta).value)
    mean = mass @ rows.y
    assert mass.sum() == pytest.approx(1, abs=1e-12)
    assert family.mean(rows, eta).value == pytest.approx(mean)
    assert family.variance(rows, eta) == pytest.approx(mass @ (rows.y - mean) ** 2)
    below, at, above = family.tails(rows, eta)
    np.testing.assert_allclose(
        [below, at, above], [mass.cumsum() - mass, mass, 1 - mass.cumsum()], atol=1e-12
    )
    levels = np.linspace(0.001, 0.999, 400)
    np.testing.assert_array_equal(
        family.quantile(levels, rows, eta), mass.cumsum().searchsorted(levels)
    )
    draws = family.sample(np.random.default_rng(0), rows_at(np.ones(20_000)), eta)
    np.testing.assert_allclose(
        np.bincount(draws.astype(int), minlength=400) / 20_000, mass, atol=0.012
    )


@pytest.mark.parametrize(("family", "values"), SIZES)
def test_a_size_law_agrees_with_itself(family, values):
    eta, one = [Jet(x) for x in values], rows_at(2.0)
    low = {Gaussian: -np.inf, LeftTruncated: 0.9}.get(type(family), 0.0)

    def moment(power, high=np.inf):
        density = lambda y: y**power * np.exp(family.loglik(rows_at(y), eta).value[0])  # noqa: E731
        return integrate.quad(density, low, high)[0]

    assert moment(0) == pytest.approx(1)
    assert family.mean(one, eta).value == pytest.approx(moment(1))
    assert family.variance(one, eta) == pytest.approx(moment(2) - moment(1) ** 2)
    below, _, above = family.tails(one, eta)
    assert (below[0], above[0]) == pytest.approx((moment(0, 2.0), 1 - moment(0, 2.0)))
    assert family.quantile(below, one, eta) == pytest.approx(2.0)
    draws = family.sample(np.random.default_rng(0), rows_at(np.ones(5000)), eta)
    assert stats.kstest(family.tails(rows_at(draws), eta)[0], "uniform").pvalue > 0.001


@pytest.mark.parametrize(("family", "values"), COUNTS[:5])
def test_information_is_the_expected_curvature(family, values):
    rows, eta = rows_at(np.arange(400)), [Jet.variable(x, i, 2) for i, x in enumerate(values)]
    found = family.loglik(rows, eta)
    expected = -np.exp(found.value) @ found.hessian[0, 0]
    assert family.information(rows, eta).value == pytest.approx(expected)


@pytest.mark.parametrize("alpha", [0.0, 1e-300, 1e-14, 1e-9, 1e-5, 1e-3, 0.08, 0.09, 3.0, 1e6])
@pytest.mark.parametrize(("y", "mu"), [(0, 2.0), (1, 1e-4), (3, 2.5), (40, 900.0), (5000, 4900.0)])
def test_negative_binomial_keeps_its_digits(y, mu, alpha):
    found = log_negbin(np.array([y]), Jet(math.log(mu)), Jet.variable(alpha, 0, 2))
    x = alpha * mu
    value = math.fsum(math.log1p(j * alpha) for j in range(y)) - math.lgamma(y + 1)
    value += y * (math.log(mu) - math.log1p(x)) - mu * (math.log1p(x) / x if x else 1)
    assert found.value[0] == pytest.approx(value, rel=1e-10)
    if x < 1e-9:  # the score and curvature at the Poisson
        assert found.gradient[0][0] == pytest.approx(((y - mu) ** 2 - y) / 2, rel=1e-5)
        m = Fraction(mu)
        bend = y * m**2 - 2 * m**3 / 3 - sum(j * j for j in range(y))
        assert found.hessian[0, 0][0] == pytest.approx(float(bend), rel=1e-5, abs=1e-12)


def test_log_probabilities_broadcast():
    y, log_mu = np.arange(12.0)[:, None] % 3, np.linspace(-1, 1, 4)
    np.testing.assert_allclose(
        log_poisson(y, Jet(log_mu)).value, stats.poisson.logpmf(y, np.exp(log_mu))
    )
    for alpha in (0.5, np.linspace(0.1, 2, 4), np.linspace(0.1, 2, 12)[:, None]):
        want = stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(log_mu)))
        np.testing.assert_allclose(log_negbin(y, Jet(log_mu), Jet(alpha)).value, want)
    assert log_negbin(2, Jet(0.0), Jet(1.0)).value == pytest.approx(math.log(1 / 8))


def test_the_gamma_tail_does_not_underflow():
    x = np.array([5.0, 300.0, 2000.0, 1e6])
    np.testing.assert_allclose(log_upper_gamma(2.0, x), np.log1p(x) - x, rtol=1e-13)
    np.testing.assert_allclose(upper_gamma_quantile(2.0, np.log1p(x) - x), x, rtol=1e-12)


@pytest.mark.parametrize("alpha", [0.0, 1e-12, 1e-4, 0.3, 900.0])
def test_small_counts_get_the_same_numbers_beside_a_large_one(alpha):
    y, log_mu = (x.ravel() for x in np.meshgrid([0.0, 1, 7, 255], [-30.0, -2, 0.5, 5.5, 20]))

    def parts(y, log_mu):
        eta = Jet.variable(log_mu, 0, 2)
        for found in log_poisson(y, eta), log_negbin(y, eta, Jet.variable(alpha, 1, 2)):
            yield from (found.value, *found.gradient.values(), *found.hessian.values())

    general = parts(np.append(y, 1e4), np.append(log_mu, 9.0))
    for plain, careful in zip(parts(y, log_mu), general, strict=True):
        np.testing.assert_allclose(plain, careful[:-1], rtol=1e-7, atol=1e-10)
