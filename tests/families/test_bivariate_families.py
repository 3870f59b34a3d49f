"""Every kind of bivariate family: its probabilities, derivatives, moments and draws."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from support import check_derivatives

from cplm_py.families.base import Rows
from cplm_py.families.count_laws import GeneralisedPoissonLaw
from cplm_py.families.jet import Jet
from cplm_py.models.bivreg.composition import MODELS, compose
from cplm_py.models.bivreg.families.mixture import MIXINGS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

OTHERS = {
    "clayton": {"dependence": "clayton", "margins": ("nbp", "gp2"), "inflate": "joint"},
    "gumbel": {"dependence": "gumbel", "margins": ("gpp", "nb1"), "inflate": "margins"},
    "gaussian": {"dependence": "gaussian", "margins": ("poisson", "nb2")},
    "sarmanov by margin": {"dependence": "sarmanov", "margins": "nb2", "inflate": "margins"},
    "inflated CS": {"margins": "nb1", "inflate": "joint"},
    "inflated BLN": {"mixing": "lognormal", "inflate": "joint"},
    "under": {"dependence": "sarmanov", "margins": "gp1"},
    "under frank": {"dependence": "frank", "margins": "gp2"},
    "under gaussian": {"dependence": "gaussian", "margins": "gp1"},
}
FAMILIES = {name: x.family() for name, x in MODELS.items()} | {
    name: compose(arguments).family() for name, arguments in OTHERS.items()
}
every_family = pytest.mark.parametrize("name", FAMILIES)


def values(name, rows, log_means=(0.2, -0.3)):
    """Predictors of a family, of which those that may have covariates have a value by row."""
    by_row = dict(zip(("first", "second"), log_means, strict=True))
    by_row |= {"shock": -0.7, "zero": -0.8, "first_zero": -1.0, "second_zero": -0.4}
    numbers = {"dispersion": -0.23 if "under" in name else 0.25, "power": 1.4, "dependence": 0.4}
    return [
        np.full(rows, by_row[p.name]) if p.name in by_row else numbers[p.name.split("_")[-1]]
        for p in FAMILIES[name].predictors
    ]


def predictors(*arguments):
    return [Jet(x) for x in values(*arguments)]


def table_of(name, size=90):
    return FAMILIES[name].table(predictors(name, 1), (np.arange(size + 1),) * 2)[0]


@every_family
def test_probabilities_sum_to_one_and_are_those_of_the_likelihood(name):
    table, y = table_of(name), np.indices((9, 9)).reshape(2, -1).T.astype(float)
    assert table.min() >= 0
    assert table.sum() == pytest.approx(1, abs=1e-9)
    likelihood = np.exp(FAMILIES[name].loglik(Rows(y), predictors(name, len(y))).value)
    np.testing.assert_allclose(np.nan_to_num(likelihood), table[:9, :9].ravel(), rtol=1e-8)
    edges = np.array([0, 1, 4, 9]), np.array([2, 3, 7])
    binned = FAMILIES[name].table(predictors(name, 1), edges)[0]
    assert binned[1, 1] == pytest.approx(table[1:4, 3:7].sum(), rel=1e-8)


@every_family
def test_moments_match_the_table_and_simulation(name):
    family, eta, table = FAMILIES[name], predictors(name, 1), table_of(name)
    y = np.indices(table.shape).reshape(2, -1)
    spread, one = np.cov(y, aweights=table.ravel(), ddof=0), Rows(np.zeros((1, 2)))
    mean = family.mean(one, eta).value[0]
    np.testing.assert_allclose(mean, y @ table.ravel(), rtol=1e-6)
    np.testing.assert_allclose(family.variance(one, eta)[0], np.diag(spread), rtol=1e-5)
    assert family.covariance(eta)[0] == pytest.approx(spread[0, 1], rel=1e-5, abs=1e-12)

    n = 20_000
    draws = family.sample(np.random.default_rng(1), Rows(np.zeros((n, 2))), predictors(name, n))
    gaps = draws - mean
    samples = np.column_stack([draws, gaps**2, gaps.prod(axis=1), ~draws.any(axis=1)])
    want = [*mean, *np.diag(spread), spread[0, 1], table[0, 0]]
    assert np.abs((samples.mean(axis=0) - want) / stats.sem(samples)).max() < 4


@every_family
def test_derivatives_match_differences(name):
    y = np.array([[0, 0], [1, 0], [0, 2], [1, 1], [3, 2], [0, 14], [17, 12]], dtype=float)
    rows = Rows(y[:5] if "under" in name else y)
    check_derivatives(
        lambda eta: FAMILIES[name].loglik(rows, eta), values(name, len(rows)), rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize(
    "name", ["BP-1", "CS", "BIG", "BLN", "BGPR-1", "BZIPFR", "clayton", "gumbel", "gaussian"]
)
def test_derivatives_hold_for_counts_in_the_hundreds(name):
    rows = Rows(np.array([[0, 0], [20, 400], [210, 150], [900, 700], [900, 3]], dtype=float))
    check_derivatives(
        lambda eta: FAMILIES[name].loglik(rows, eta),
        values(name, len(rows), (5.3, 5.0)),
        rtol=1e-3,
        atol=1e-3,
    )


@pytest.mark.parametrize("name", ["BP-1", "BZIP-1", "inflated CS", "BNB", "BIG", "inflated BLN"])
def test_the_em_objective_has_the_likelihoods_gradient(name):
    rows = Rows(np.array([[0, 0], [1, 0], [2, 2], [9, 4]], dtype=float))
    family, eta = FAMILIES[name], [Jet.variable(x, i, 1) for i, x in enumerate(values(name, 4))]
    expected = family.expected_loglik(rows, eta, predictors(name, 4))
    for i, slope in family.loglik(rows, eta).gradient.items():
        np.testing.assert_allclose(expected.gradient[i], slope, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("mixing", ["invgauss", "lognormal"])
@pytest.mark.parametrize(
    ("y", "mu", "spread"), [(0, 0.1, 2.0), (7, 0.2, 9.0), (0, 300.0, 0.5), (800, 250.0, 0.01)]
)
def test_mixed_poisson_probabilities_match_mpmath(mixing, y, mu, spread):
    def log_integrand(u):
        poisson = y * (u + mp.log(mu)) - mu * mp.exp(u) - mp.loggamma(y + 1)
        if mixing == "lognormal":
            return poisson + mp.log(mp.npdf(u, -spread / 2, mp.sqrt(spread)))
        v = mp.expm1(spread)
        return poisson - (u + mp.log(2 * mp.pi * v)) / 2 - (mp.cosh(u) - 1) / v

    grid = np.arange(-16, 10, 0.05)
    logs = np.array([float(log_integrand(u)) for u in grid])
    points = np.linspace(*grid[logs > logs.max() - 40][[0, -1]] + [-0.05, 0.05], 8)
    want = logs.max() + mp.log(mp.quad(lambda u: mp.exp(log_integrand(u) - logs.max()), points))
    law = MIXINGS[mixing](Jet(np.log([mu])), Jet(spread))
    assert law.log_pmf(np.array([float(y)])).value[0] == pytest.approx(float(want), abs=1e-9)
    assert law.log_grid(y + 1)[0, -1] == pytest.approx(float(want), abs=1e-9)


@pytest.mark.parametrize("excess", [-0.9, -0.6, -0.5, -0.3, -0.02, 0.0, 0.5])
def test_the_generalised_poisson_sums_to_one_however_short_its_support(excess):
    law = GeneralisedPoissonLaw.of(Jet(np.log(np.geomspace(0.05, 150, 40))), Jet(excess))
    table, k = np.exp(law.log_grid(500)), np.arange(500)
    np.testing.assert_allclose(table.sum(axis=1), 1, rtol=1e-10)
    np.testing.assert_allclose(table @ k, law.mean(), rtol=1e-9)
    np.testing.assert_allclose(table @ k**2 - (table @ k) ** 2, law.variance(), rtol=1e-6)
    np.testing.assert_allclose(table @ np.exp(-k), law.laplace().value, atol=1e-10)
