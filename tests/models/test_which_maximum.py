"""Which maximum a Tweedie fit takes, and that its refits and comparisons keep to that kind."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import cplm_py as cp

pytestmark = pytest.mark.filterwarnings("ignore::cplm_py.CplmWarning")

#: Taylor and Ashe's (1983) incremental claims, by origin.
TRIANGLE = [
    [357848, 766940, 610542, 482940, 527326, 574398, 146342, 139950, 227229, 67948],
    [352118, 884021, 933894, 1183289, 445745, 320996, 527804, 266172, 425046],
    [290507, 1001799, 926219, 1016654, 750816, 146923, 495992, 280405],
    [310608, 1108250, 776189, 1562400, 272482, 352053, 206286],
    [443160, 693190, 991983, 769488, 504851, 470639],
    [396132, 937085, 847498, 805037, 705960],
    [440832, 847631, 1131398, 1063269],
    [359480, 1061648, 1443370],
    [376686, 986608],
    [344014],
]
CELLS = pd.DataFrame(
    [(i, j, y) for i, row in enumerate(TRIANGLE) for j, y in enumerate(row)],
    columns=["i", "j", "y"],
)


def inflated(p, n, seed=0):
    rng = np.random.default_rng([seed, n])
    x, z = rng.normal(size=(2, n))
    kept = rng.random(n) > 1 / (1 + np.exp(0.5 - z))
    y = cp.rtweedie(n, np.exp(0.5 * x), 1 / (1.2 * (2 - p)), p, seed=rng)
    return pd.DataFrame({"y": y * kept, "x": x, "z": z, "g": np.arange(n) % 10})


def lognormal(seed=6, n=500, spread=0.95):
    """Sizes for which the upper bound is higher than the maximum inside."""
    rng = np.random.default_rng(seed)
    x, z, junk = rng.normal(size=(3, n))
    y = np.exp(0.5 * x + spread * rng.normal(size=n)) * (rng.random(n) > 1 / (1 + np.exp(0.5 - z)))
    return pd.DataFrame({"y": y, "x": x, "z": z, "junk": junk, "g": np.arange(n) % 10})


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_is_the_highest_peak_inside_the_profile(seed):
    d = lognormal(seed, 300, 0.8) if seed > 5 else inflated([1.1, 1.2, 1.6][seed % 3], 300, seed)
    fit = cp.zcpglm("y ~ x || z", d)
    grid = [1.06, 1.1, 1.15, *np.arange(1.2, 1.95, 0.1), 1.99]
    heights = np.array([cp.zcpglm("y ~ x || z", d, p=p).loglik for p in grid])
    peaks = heights[1:-1][(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]
    if len(peaks):
        assert 1.01 < fit.p < 1.99
        assert fit.loglik > peaks.max() - 1e-6
    # The grid's first point lies among the spikes, which neither kind of maximum seeks.
    assert fit.update(maximum="highest").loglik > heights[1:].max() - 1e-6
    assert ("higher by" in repr(fit)) == (heights[-1] > fit.loglik + 2)


def test_a_low_p_is_found_in_memory_in_chunks_and_with_effects():
    d = inflated(1.1, 4000)
    fit = cp.zcpglm("y ~ x || z", d)
    assert_allclose(fit.p, 1.1, atol=0.02)
    assert_allclose(cp.zcpglm("y ~ x || z", d, chunksize=900).loglik, fit.loglik)
    mixed = cp.cpglmm("y ~ x + (1 | g) || z", d)
    assert_allclose(mixed.p, fit.p, atol=0.01)
    assert mixed.loglik > fit.loglik - 1e-6


def test_bcplm_samples_about_a_low_p():
    fit = cp.bcplm("y ~ x || z", inflated(1.1, 400), n_iter=200, n_chains=1, n_report=0, seed=1)
    assert_allclose(fit.p, 1.1, atol=0.05)


@pytest.mark.parametrize("formula", ["y ~ x || z", "y ~ x + (1 | g) || z"])
def test_a_higher_upper_bound_is_named_with_its_gap(formula):
    with pytest.warns(cp.BoundaryWarning, match='maximum="highest"') as seen:
        inside = cp.cplm(formula, lognormal())
    top = cp.cplm(formula, lognormal(), maximum="highest")
    assert inside.p < 1.7
    assert top.p == 1.99
    assert any(f"higher by {top.loglik - inside.loglik:.1f} " in str(w.message) for w in seen)
    for compare in (cp.anova, cp.compare):
        with pytest.warns(cp.BoundaryWarning, match="different kinds of maximum"):
            compare(inside, top)


@pytest.mark.parametrize(("maximum", "statistic"), [("interior", 0.46), ("highest", 1.06)])
def test_refits_keep_to_the_kind_of_maximum(maximum, statistic):
    fit = cp.zcpglm("y ~ x || z + junk", lognormal(), maximum=maximum)
    smaller = fit.update(". ~ . || z")
    assert_allclose(2 * (fit.loglik - smaller.loglik), statistic, atol=0.01)
    assert_allclose(cp.drop1(fit, "junk").loc["zero_junk", "LRT"], statistic, atol=0.01)
    assert_allclose(cp.step(fit, trace=0).loglik, smaller.loglik)


def test_a_fit_with_no_maximum_inside_has_refits_at_the_bound():
    d = lognormal().assign(y=lambda d: d.y * np.exp(0.7 * d.junk))
    fit = cp.zcpglm("y ~ x + junk || z", d)
    smaller = fit.update(". ~ . - junk || z")
    assert fit.p == smaller.p == 1.99
    assert cp.zcpglm("y ~ x || z", d).p < 1.7
    assert_allclose(cp.drop1(fit, "junk")["LRT"].iloc[1], 2 * (fit.loglik - smaller.loglik))


def test_a_refit_with_no_maximum_inside_says_so():
    d = inflated(1.6, 400).assign(big=lambda d: d.g == 0, y=lambda d: d.y * np.exp(3 * d.big))
    fit = cp.zcpglm("y ~ x + big || z", d, bound_p=(1.01, 1.75))
    assert fit.p < 1.75
    with pytest.warns(cp.BoundaryWarning, match="could not keep to the kind"):
        cp.drop1(fit, "big")
    with pytest.warns(cp.BoundaryWarning, match="different kinds of maximum"):
        cp.step(fit, trace=0)


def test_a_saved_fit_keeps_its_kind(tmp_path):
    fit = cp.zcpglm("y ~ x || z + junk", lognormal(), inits={"p": 1.99})
    fit.save(tmp_path / "fit.cplm", include_data=True)
    loaded = cp.load(tmp_path / "fit.cplm")
    assert loaded.p == loaded.update(". ~ . || z").p == 1.99
    assert_allclose(loaded.anova().loc["zero_junk", "Chisq"], 1.06, atol=0.01)


@pytest.mark.parametrize("optimizer", ["nlminb", "L-BFGS-B"])
def test_a_triangle_stops_before_the_spikes(optimizer):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = cp.cpglm("y ~ factor(i) + factor(j)", CELLS, optimizer=optimizer)
    assert_allclose(fit.p, 1.106944, atol=1e-3)  # R's cpglm


@pytest.mark.parametrize("p", [1.02, 1.03, 1.06])
def test_phi_is_the_best_one_when_p_is_near_one(p):
    fit = cp.cpglm("y ~ factor(i) + factor(j)", CELLS, p=p)
    mu = np.asarray(fit.fitted())

    def loss(log_phi):
        return -np.log(cp.dtweedie(CELLS.y, mu=mu, phi=np.exp(log_phi), power=p) + 1e-300).sum()

    grid = np.arange(8, 13, 0.02)
    near = grid[np.argmin([loss(x) for x in grid])]
    best = optimize.minimize_scalar(loss, bounds=(near - 0.02, near + 0.02))
    assert_allclose(fit.loglik, -best.fun, atol=1e-4)


def test_maximum_is_checked():
    with pytest.raises(cp.ArgumentError, match="interior"):
        cp.cpglm("y ~ 1", CELLS, maximum="global")


def test_starts_that_lead_to_one_maximum_are_not_searched_from_on_all_rows(monkeypatch):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 60_000))
    kept = rng.random(60_000) > 1 / (1 + np.exp(0.5 - z))
    data = {"x": x, "z": z, "y": cp.rtweedie(60_000, np.exp(0.4 * x), 2.0, 1.1, seed=rng) * kept}
    screened = cp.zcpglm("y ~ x || z", data)
    monkeypatch.setattr("cplm_py.engines.maxima.fixed.FixedGround.leads_to", lambda *_: False)
    assert screened.loglik == pytest.approx(cp.zcpglm("y ~ x || z", data).loglik, abs=1e-6)
    assert screened.p == pytest.approx(1.1, abs=0.01)
