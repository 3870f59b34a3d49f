"""Mixed models end at the highest proper maximum."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cplm_py as cp

pytestmark = pytest.mark.filterwarnings("ignore::cplm_py.BoundaryWarning")


def uneven_groups(seed):
    """A few large groups that are alike, and some tiny ones that differ. x is a group's."""
    rng = np.random.default_rng(seed)
    large = rng.choice([50, 200], rng.integers(2, 6))
    sizes = np.r_[large, rng.choice([1, 2, 3], rng.integers(2, 12))]
    g = np.repeat(np.arange(len(sizes)), sizes)
    u = rng.normal(size=len(sizes))
    u *= np.where(sizes > 10, rng.choice([0.05, 0.15, 0.3]), rng.choice([1, 2]))
    y = u[g] + rng.normal(size=len(g))
    return {"g": g, "y": y, "x": rng.normal(size=len(sizes))[g], "n": rng.poisson(np.exp(u[g]))}


def normal_profile(data, x, restricted):
    """The closed-form profile likelihood on a grid of the ratio of the two variances."""
    columns = np.c_[x, data["y"]]
    sizes = np.bincount(data["g"])
    sums = np.array([np.bincount(data["g"], column) for column in columns.T])
    ratios = np.r_[0, np.geomspace(1e-4, 1e3, 200)][:, None]
    gram = columns.T @ columns - (sums * (ratios / (1 + ratios * sizes))[:, None]) @ sums.T
    volume = np.linalg.slogdet(gram[:, :-1, :-1])[1]
    squares = np.exp(np.linalg.slogdet(gram)[1] - volume)
    n = len(x) - restricted * x.shape[1]
    spread = np.log1p(ratios * sizes).sum(axis=1) + restricted * volume
    return -(n * np.log(2 * np.pi * squares / n) + n + spread) / 2


def poisson_profile(data):
    """Laplace's approximation on a grid of standard deviations, maximised on one of intercepts."""
    sizes = np.bincount(data["g"])
    totals = np.bincount(data["g"], data["n"])
    variance = np.geomspace(0.01, 6, 30)[:, None, None] ** 2
    intercept = np.linspace(-1.5, 2, 176)[:, None]
    shifted = np.log(variance * sizes) + intercept + variance * totals
    b = variance * totals - special.wrightomega(shifted).real
    means = sizes * np.exp(intercept + b)
    groups = totals * (intercept + b) - means - b**2 / variance / 2 - np.log1p(variance * means) / 2
    return groups.sum(axis=2).max(axis=1) - special.gammaln(data["n"] + 1).sum()


def has_two_maxima(profile):
    padded = np.pad(profile, 1, constant_values=-np.inf)
    return np.sum((profile > padded[:-2]) & (profile >= padded[2:])) > 1


@pytest.mark.parametrize(("fixed", "restricted"), [("1", False), ("x", False), ("x", True)])
def test_lmer_takes_the_higher_of_two_maxima(fixed, restricted):
    tried = 0
    for seed in [*range(60), 513, 568, 774, 1174]:
        data = uneven_groups(seed)
        x = np.c_[np.ones(len(data["x"])), data["x"]][:, : 1 + (fixed == "x")]
        profile = normal_profile(data, x, restricted)
        if has_two_maxima(profile):
            tried += 1
            fit = cp.lmer(f"y ~ {fixed} + (1 | g)", data, REML=restricted)
            assert fit.loglik > profile.max() - 1e-6, seed
    assert tried >= 5


def test_glmer_takes_the_higher_of_two_maxima():
    tried = 0
    for seed in range(40):
        data = uneven_groups(seed)
        if has_two_maxima(profile := poisson_profile(data)):
            tried += 1
            assert cp.glmer("n ~ (1 | g)", data).loglik > profile.max() - 1e-6, seed
    assert tried >= 3


@pytest.mark.filterwarnings("ignore:The fitted values total")
def test_a_mixed_model_is_never_below_its_fixed_part():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x = np.r_[rng.normal(size=40), rng.uniform(4, 8, 2)]
        y = rng.poisson(rng.gamma(2, np.exp(x) / 2))
        data = {"x": x, "y": y, "g": np.arange(42) % 8}
        mixed = cp.glmer("y ~ x + (1 | g)", data, family="negbin")
        assert mixed.loglik > cp.glm_nb("y ~ x", data).loglik - 1e-5, seed


def inflated_groups(seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(30), 4)
    x = rng.normal(size=120)
    y = rng.poisson(np.exp(1.5 + 0.3 * x + rng.normal(0, 1.5, 30)[g])) * (rng.random(120) > 0.5)
    return pd.DataFrame({"y": y, "x": x, "g": g})


def integrated(fit, data):
    """The likelihood at a fit's estimates, on a fine grid of the effect."""
    intercept, slope, zero = fit.coef()
    u = np.linspace(-7, 7, 1401)[:, None]
    sd = np.sqrt(fit.VarCorr()["g"].iloc[0, 0])
    y = data.y.to_numpy()
    counts = stats.poisson.pmf(y, np.exp(intercept + slope * data.x.to_numpy() + sd * u))
    rows = special.expit(zero) * (y == 0) + special.expit(-zero) * counts
    return np.log((rows.reshape(len(u), 30, 4).prod(axis=2) * stats.norm.pdf(u)).sum(0) / 100).sum()


def test_a_spike_of_the_approximation_is_passed_over():
    data = inflated_groups(7)
    fit = cp.glmer("y ~ x + (1 | g) || 1", data)
    assert fit.converged and fit.loglik == pytest.approx(-218.5306, abs=1e-3)  # glmmTMB
    exact = cp.glmer("y ~ x + (1 | g) || 1", data, nAGQ=25)
    assert exact.converged and exact.loglik == pytest.approx(integrated(exact, data), abs=0.01)


def test_quadrature_replaces_an_approximation_with_no_maximum():
    data = inflated_groups(6)
    with pytest.warns(cp.CplmWarning, match="no maximum for these data.*nAGQ=25"):
        fit = cp.glmer("y ~ x + (1 | g) || 1", data)
    assert fit.converged and fit.nAGQ == 25
    assert fit.loglik == pytest.approx(integrated(fit, data), abs=0.01)


@pytest.mark.parametrize("mean", [1e8, 1e10, 1e11])
def test_huge_counts_fix_each_effect(mean):
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(25), 10)
    t = np.tile(np.arange(10), 25)
    u = rng.normal(size=25) * 0.6
    y = rng.poisson(mean * np.exp(0.05 * t + u[g]))
    fit = cp.glmer("y ~ t + (1 | g)", {"y": y, "t": t, "g": g})
    assert fit.vcov().iloc[0, 0] ** 0.5 == pytest.approx(u.std() / 5, rel=0.01)
