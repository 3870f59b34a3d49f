import mpmath as mp
import numpy as np
import pytest
from scipy import interpolate, special, stats
from support import check_derivatives

from cplm_py.distributions.copulas import COPULAS
from cplm_py.families.base import Rows
from cplm_py.families.copulas import conditional_log_odds, predictor_of, theta_of
from cplm_py.families.jet import Jet
from cplm_py.models.copreg import policy_loss
from cplm_py.models.copreg.family import MixedCopula
from cplm_py.models.copreg.gamma_odds import gamma_log_odds, gamma_log_quantile
from cplm_py.models.copreg.law import MixedCopulaLaw

CASES = [("gaussian", -0.6), ("gaussian", 0.8), ("frank", -5.0), ("clayton", 1.5), ("gumbel", 1.8)]
each_copula = pytest.mark.parametrize(("name", "theta"), CASES)
each_truncation = pytest.mark.parametrize("truncation", ["joint", "margin"])


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def exact_score(p):
    tail = min(p, 1 - p)
    z = mp.mpf(special.ndtri_exp(float(mp.log(tail))))
    for _ in range(3):
        z -= (mp.ncdf(z) - tail) / mp.npdf(z)
    return z if p < 0.5 else -z


def exact_conditional(name, u, v, t):
    """The textbook derivative of the copula in u."""
    if v == 0:
        return 0
    if name == "gaussian":
        return mp.ncdf((exact_score(v) - t * exact_score(u)) / mp.sqrt(1 - t * t))
    if name == "frank":
        a, b = mp.expm1(-t * u), mp.expm1(-t * v)
        return (a + 1) * b / (mp.expm1(-t) + a * b)
    if name == "clayton":
        return u ** (-t - 1) * (u**-t + v**-t - 1) ** (-1 / t - 1)
    total = (-mp.log(u)) ** t + (-mp.log(v)) ** t
    return mp.exp(-(total ** (1 / t))) * total ** (1 / t - 1) * (-mp.log(u)) ** (t - 1) / u


def exact_loglik(name, truncation, size, count, rate, phi, theta):
    size, rate, shape, theta = mp.mpf(size), mp.mpf(rate), 1 / mp.mpf(phi), mp.mpf(theta)
    u, zero = mp.gammainc(shape, 0, shape * size, regularized=True), mp.exp(-rate)
    ends = [zero * sum(rate**j / mp.factorial(j) for j in range(k)) for k in (count, count + 1)]
    if truncation == "margin":
        ends = [(v - zero) / (1 - zero) for v in ends]
    low, high = (exact_conditional(name, u, v, theta) for v in ends)
    density = shape * mp.log(shape * size) - shape * size - mp.loggamma(shape) - mp.log(size)
    return float(density + mp.log((high - low) / (1 - zero if truncation == "joint" else 1)))


def loglik(law, size, count, rate):
    rows = Rows(np.column_stack(np.broadcast_arrays(size, count)).astype(float))
    values = [np.zeros(len(rows)), np.log(rate) + np.zeros(len(rows)), np.log(law.phi)]
    eta = [*map(Jet, values), Jet(predictor_of(law.copula, law.theta))]
    return MixedCopula(law.copula, law.truncation).loglik(rows, eta).value


@each_copula
def test_draws_have_the_copulas_tau_and_uniform_margins(name, theta):
    u, v = COPULAS[name].sample(np.random.default_rng(1), theta, 20_000)
    assert stats.kendalltau(u, v).statistic == pytest.approx(COPULAS[name].tau(theta), abs=0.012)
    assert stats.kstest(v, "logistic").pvalue > 0.001


@pytest.mark.parametrize("theta", [1e-3, 0.199, 0.201, -3.0, 150.0])
def test_franks_tau_is_debyes_integral(theta):
    with mp.workdps(30):
        debye = mp.quad(lambda t: t / mp.expm1(t), [0, theta / 10, theta]) / theta
        want = float(1 - 4 * (1 - debye) / theta)
    assert COPULAS["frank"].tau(theta) == pytest.approx(want, rel=1e-9)


@pytest.mark.parametrize("copula", COPULAS.values(), ids=COPULAS)
def test_the_conditional_quantile_inverts_the_conditional_law_over_the_whole_range(copula):
    level, given = 4 * np.random.default_rng(2).logistic(size=(2, 200))
    assert theta_of(copula, 0.0).value == copula.independence
    for theta in (*copula.bounds, copula.independence, copula.independence + 1e-7):
        assert theta_of(copula, predictor_of(copula, theta)).value == pytest.approx(theta)
        v = copula.conditional_quantile(level, given, theta)
        back = conditional_log_odds(copula, Jet(v), Jet(given), Jet(theta)).value
        np.testing.assert_allclose(back, level, atol=1e-9)


@pytest.mark.parametrize("shape", [0.01, 0.8, 40.0, 5000.0])
def test_gamma_log_odds_are_right_beyond_underflow(shape):
    log_x = np.array([-900.0, -30, np.log(shape) - 0.7, np.log(shape), np.log(3 * shape + 2000)])
    with mp.workdps(40):
        ends = [(mp.gammainc(shape, 0, x), mp.gammainc(shape, x)) for x in map(mp.exp, log_x)]
        want = [float(mp.log(below / above)) for below, above in ends]
    np.testing.assert_allclose(gamma_log_odds(shape, log_x), want, rtol=1e-10, atol=1e-12)
    levels = np.array([-300.0, -2, 0.5, 300])
    back = gamma_log_odds(shape, gamma_log_quantile(shape, levels))
    np.testing.assert_allclose(back, levels, rtol=1e-8)


@each_copula
@each_truncation
def test_the_likelihood_keeps_its_digits_in_far_tails_and_at_large_counts(name, theta, truncation):
    law = MixedCopulaLaw(COPULAS[name], truncation, theta, 0.5)
    # Size over its mean, count and Poisson mean.
    points = [(1.2, 2, 0.7), (40, 1, 0.01), (1e-9, 9, 0.2), (30, 420, 300), (0.01, 180, 300)]
    points += [(2, 1, 1e-9), (0.5, 1, 60)]
    with mp.workdps(300):
        want = [exact_loglik(name, truncation, *point, law.phi, theta) for point in points]
    np.testing.assert_allclose(loglik(law, *np.array(points).T), want, rtol=1e-10)


@pytest.mark.parametrize(("name", "theta"), [*CASES, ("frank", 1e-3), ("clayton", 1e-3)])
@each_truncation
def test_derivatives_match_differences(name, theta, truncation):
    rows = Rows(np.array([[1.2, 2], [0.05, 1], [9, 1], [3, 7], [0.4, 310], [700, 3]]))
    family, log_rate = MixedCopula(COPULAS[name], truncation), np.log([0.7, 2, 0.1, 1, 300, 0.5])
    values = [np.zeros(6), log_rate, np.log(0.7), predictor_of(family.copula, theta)]
    check_derivatives(lambda eta: family.loglik(rows, eta), values, 5e-5, 2e-4, 2e-5)


def density_grid(law, rate, counts):
    log_size = np.linspace(-16, 4.5, 2001)
    size = np.exp(log_size)
    return log_size, np.array([size * np.exp(loglik(law, size, k, rate)) for k in counts])


@each_copula
@each_truncation
@pytest.mark.parametrize("rate", [0.003, 2.5])
def test_moments_and_quantiles_agree_with_integrals_of_the_density(name, theta, truncation, rate):
    law, log_rate = MixedCopulaLaw(COPULAS[name], truncation, theta, 0.4), np.log([rate])
    counts = np.arange(1, 22 if rate > 1 else 6)
    log_size, density = density_grid(law, rate, counts)
    assert np.trapezoid(density.sum(axis=0), log_size) == pytest.approx(1, abs=1e-8)
    for i, j in [(1, 0), (2, 0), (1, 1)]:
        want = np.trapezoid(counts**j @ density * np.exp(i * log_size), log_size)
        assert np.exp(policy_loss.log_moment(law, log_rate, i, j)) == pytest.approx(want, rel=1e-7)
    below = interpolate.CubicSpline(log_size, density, axis=1).antiderivative()
    for level, size in [(0.1, False), (0.99, False), (0.7, True)]:
        (end,) = policy_loss.log_quantile(law, level, log_rate, size=size)
        ends = end - np.log(counts) * (not size)
        assert np.trace(below(ends)) == pytest.approx(level, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "theta", "rate"),
    [
        *((*case, 0.2) for case in CASES),
        ("gaussian", 0.999, 3),
        ("clayton", 90, 400),
        ("gumbel", 45, 0.01),
    ],
)
@each_truncation
def test_draws_given_a_claim_follow_the_law(name, theta, rate, truncation):
    law, n = MixedCopulaLaw(COPULAS[name], truncation, theta, 1.3), 40_000
    size, count = law.sample(np.random.default_rng(3), np.full(n, np.log(rate)))
    loss, log_rate = size * count, np.log([rate])
    mean = np.exp(policy_loss.log_moment(law, log_rate, 1, 1))
    assert count.min() >= 1
    assert loss.mean() == pytest.approx(mean[0], abs=4 * loss.std() / n**0.5)
    for level in (0.2, 0.95):
        share = np.mean(np.log(loss) <= policy_loss.log_quantile(law, level, log_rate))
        assert share == pytest.approx(level, abs=4 * (level * (1 - level) / n) ** 0.5)


def test_splines_agree_with_direct_values():
    law = MixedCopulaLaw(COPULAS["frank"], "joint", 4.0, 3.0)
    log_rate, u = np.linspace(-2, 2, 700), np.linspace(-80, 80, 999)
    for function in (
        lambda x: policy_loss.log_moment(law, x, 1, 1),
        lambda x: policy_loss.log_quantile(law, 0.9, x),
        lambda x: policy_loss.log_quantile(law, 0.9, x, conditional=False),
    ):
        np.testing.assert_allclose(function(log_rate)[::37], function(log_rate[::37]), atol=1e-7)
    np.testing.assert_allclose(law._log_size_spline(np.arcsinh(u)), law.log_size(u), atol=1e-8)
