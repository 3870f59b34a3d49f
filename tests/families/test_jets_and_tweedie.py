import numpy as np
import pytest
from support import check_derivatives

import cplm_py as cp
from cplm_py.families import jet
from cplm_py.families.base import Rows
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.families.links import BINARY_LINKS, BinaryLink, PowerLink
from cplm_py.families.tweedie import Tweedie

rng = np.random.default_rng(0)
X, Z = rng.uniform(0.2, 2, (2, 60))
ROWS = Rows(cp.rtweedie(60, X, 1.0, 1.5, seed=1), Z)


@pytest.mark.parametrize(
    "name", "exp expm1 log log1p sqrt tanh expit log_expit gammaln ndtr log_ndtr".split()
)
def test_elementary_functions(name):
    check_derivatives(lambda v: getattr(jet, name)(v[0] * v[1]), [X, Z])


@pytest.mark.parametrize(
    "function",
    [
        lambda v: (v[0] - v[1]) * (v[0] + 2) / (3 + v[1]) - 1 / v[0],
        lambda v: v[0] ** v[1] + X * v[0] ** 2.5,
        lambda v: jet.log1mexp(-v[0] * v[1]) + jet.ndtri_exp(-v[0]),
        lambda v: jet.logaddexp(v[0] * v[1], v[1] ** 2),
        lambda v: jet.where(X > 1, jet.log(v[0] - 0.9), v[1] * v[0]),
        lambda v: jet.logsumexp((v[0] * v[1])[:, None] * np.arange(4.0), axis=1),
    ],
)
def test_composition(function):
    check_derivatives(function, [X, Z])


@pytest.mark.parametrize("power", [0, 1, 0.5, -1])
@pytest.mark.parametrize(("log_phi", "p"), [(0.3, 1.1), (-2, 1.5), (1, 1.95), (-8, 1.4)])
def test_tweedie_matches_its_density_and_finite_differences(power, log_phi, p):
    family, eta = Tweedie(PowerLink(power)), [X, log_phi + 0.1 * Z, p]
    with np.errstate(all="ignore"):
        got = family.loglik(ROWS, list(map(Jet, eta))).value
    mu = X ** (1 / power) if power else np.exp(X)
    np.testing.assert_allclose(got, cp.dtweedie(ROWS.y, mu, np.exp(eta[1]) / Z, p, log=True), 1e-10)
    check_derivatives(lambda v: family.loglik(ROWS, v), eta, step=1e-6, rtol=2e-5, atol=1e-4)


@pytest.mark.parametrize("link", BINARY_LINKS)
def test_zero_inflation(link):
    family, eta = ZeroInflated(Tweedie(), BinaryLink(link)), [X, 0.2, 1.4, -Z]
    check_derivatives(lambda v: family.loglik(ROWS, v), eta, rtol=1e-5, atol=1e-6)
    with np.errstate(all="ignore"):
        q, got = family.link.probability(Jet(-Z)).value, family.loglik(ROWS, list(map(Jet, eta)))
    np.testing.assert_allclose(family.link.predictor(q), -Z)
    want = q * (ROWS.y == 0) + (1 - q) * cp.dtweedie(ROWS.y, np.exp(X), np.exp(0.2) / Z, 1.4)
    np.testing.assert_allclose(np.exp(got.value), want)


def test_information_is_the_expected_curvature():
    family, n = Tweedie(PowerLink(0.5)), 200_000
    eta = [Jet.variable(np.full(n, 1.3), 0, 2), Jet(0.1), Jet(1.6)]
    rows = Rows(family.sample(np.random.default_rng(0), Rows(np.zeros(n), 2.0), eta), 2.0)
    observed = -family.kernel(rows, eta).hessian[0, 0].mean()
    assert family.information(rows, eta).value[0] == pytest.approx(observed, rel=0.01)
