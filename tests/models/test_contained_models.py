"""A fit ends neither below a model that it contains, nor at one that it can beat."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cplm_py as cp

pytestmark = pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")


def with_large_rows(seed):
    """Negative binomial counts, with one to three rows far out in x."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([30, 60, 150, 500]))
    far = int(rng.choice([1, 2, 3]))
    x = np.r_[rng.normal(size=n), rng.uniform(4, 8, far)]
    theta = rng.choice([0.7, 2, 5])
    mu = np.exp(rng.uniform(-1, 0.5) + x)
    y = rng.poisson(rng.gamma(theta, mu / theta))
    return pd.DataFrame({"x": x, "y": y, "g": np.arange(n + far) % 8})


def with_exact_rows(seed, n=200, theta=3.0):
    """Two huge counts that the model fits exactly make the Poisson a local maximum."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(rng.gamma(theta, 2 / theta, n))
    y[:2] = 10_000
    other = rng.poisson(2, n)
    return pd.DataFrame({"y": y, "big": np.arange(n) < 2, "g": np.arange(n) % 8, "other": other})


def test_glm_nb_does_not_stop_at_the_poisson():
    fit = cp.glm_nb("y ~ x", with_large_rows(52))
    assert_allclose([fit.theta, fit.loglik], [3.652665, -519.645235], rtol=1e-5)  # MASS::glm.nb
    assert_allclose(cp.odTest(fit).statistic, 15.144139, atol=1e-3)


def test_nor_do_hurdle_and_zerotrunc():
    d = with_large_rows(267)
    assert_allclose(cp.hurdle("y ~ x | 1", d, dist="negbin").loglik, -229.927485, atol=1e-4)  # pscl
    positive = cp.zerotrunc("y ~ x", d[d.y > 0], dist="negbin")
    assert_allclose(positive.loglik, -124.687566, atol=1e-4)  # glmmTMB


@pytest.mark.parametrize("seed", range(16))
def test_theta_is_the_best_on_its_profile(seed):
    d = with_large_rows(45 + seed) if seed % 2 else with_exact_rows(seed)
    formula = "y ~ x" if seed % 2 else "y ~ big"
    held = [cp.glm_nb(formula, d, theta=x).loglik for x in (0.5, 1, 2, 4, 8, 30, 1e3)]
    assert cp.glm_nb(formula, d).loglik > max(held) - 1e-6


def test_many_rows_in_memory_and_in_chunks():
    d = with_exact_rows(0, 8000, 20.0)
    fit = cp.glm_nb("y ~ big", d)
    assert 10 < fit.theta < 40
    assert_allclose(cp.glm_nb("y ~ big", d, chunksize=3000).loglik, fit.loglik)


@pytest.mark.parametrize(
    ("fitter", "options"),
    [
        (cp.glmer, {}),
        (cp.glmer, {"method": "PQL"}),
        (cp.hglm, {}),
        (cp.hglm, {"method": "ML"}),
    ],
)
def test_mixed_models_find_a_finite_theta(fitter, options):
    d = with_exact_rows(0, 400).assign(g=lambda d: d.g.where(~d.big, 0))
    fit = fitter("y ~ big + (1 | g)", d, family="negbin", **options)
    assert_allclose(fit.theta, cp.glm_nb("y ~ big", d).theta, rtol=0.25)


def test_bivregs_margins_find_a_finite_dispersion():
    d = with_exact_rows(0, 400)
    fit = cp.bivreg("y ~ big", "other ~ 1", d, dependence="independent", margins="nb2")
    assert_allclose(fit.loglik, cp.glm_nb("y ~ big", d).loglik + cp.glm_nb("other ~ 1", d).loglik)


@pytest.mark.parametrize("seed", [8, 16])
def test_a_truncated_nbinom1_does_not_stay_on_a_plateau_below_the_poisson(seed):
    d = with_large_rows(seed)
    assert (
        cp.hurdle("y ~ x | 1", d, dist="nbinom1").loglik > cp.hurdle("y ~ x | 1", d).loglik - 1e-6
    )


@pytest.mark.parametrize("seed", range(10))
def test_zero_inflated_counts_are_no_worse_than_the_models_inside_them(seed):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.normal(size=70), "f": rng.choice(list("abc"), 70)})
    d["y"] = rng.poisson(np.exp(0.5 - d.x)) * (rng.random(70) < 0.15)
    fit = cp.zeroinfl("y ~ x + f | 1", d, dist="negbin")
    assert fit.loglik > cp.zeroinfl("y ~ x + f | 1", d).loglik - 1e-3
    assert fit.loglik > cp.glm_nb("y ~ x + f", d).loglik - 1e-3
