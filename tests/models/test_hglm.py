"""hglm against the formulas of Schei (2009, chapter 5), and against the marginal likelihood."""

import numpy as np
import pytest
from count_mixed_support import DATA, grouped
from scipy import optimize, special, stats
from support import standard_errors

import cplm_py as cp

GAMMA = "kg ~ x + (1 | g)"
X, Z = np.column_stack([np.ones(len(DATA)), DATA.x]), np.eye(15)[DATA.g]


def variance(fit):
    return fit.VarCorr()["g"].iloc[0, 0]


def marginal(beta, lam):
    """Equation 5.7."""
    y, shape = DATA.kg.to_numpy(), 1 / lam
    posterior, rate = y @ Z + shape, np.exp(X @ beta) @ Z + shape
    groups = special.gammaln(posterior) - posterior * np.log(rate)
    groups += shape * np.log(shape) - special.gammaln(shape)
    return groups.sum() + y @ X @ beta - special.gammaln(y + 1).sum()


def adjusted_profile(lam):
    """p_{beta,v}(h) from its definition, by Newton's method on h (5.8)."""
    y, design, both = DATA.kg.to_numpy(), np.hstack([X, Z]), np.zeros(17)
    for _ in range(25):
        mu, u = np.exp(design @ both), np.exp(both[2:])
        information = design.T * mu @ design + np.diag(np.r_[0, 0, u / lam])
        both += np.linalg.solve(information, design.T @ (y - mu) + np.r_[0, 0, (1 - u) / lam])
    h = stats.poisson.logpmf(y, mu).sum() + np.sum(stats.gamma.logpdf(u, 1 / lam, 0, lam))
    return h + np.log(u).sum() - np.linalg.slogdet(information)[1] / 2


def test_exact_likelihood_its_maximum_and_its_effects():
    fit = cp.hglm(GAMMA, DATA, rand_family="gamma", method="ML")
    best = optimize.minimize(lambda p: -marginal(p[:2], np.exp(p[2])), np.zeros(3))
    np.testing.assert_allclose([*fit.coef(), np.log(variance(fit))], best.x, atol=1e-4)
    assert fit.loglik == pytest.approx(marginal(fit.coef(), variance(fit)), abs=1e-9)
    shape = 1 / variance(fit)
    credibility = (DATA.kg @ Z + shape) / (np.exp(X @ fit.coef()) @ Z + shape)
    effects = fit.ranef(condVar=True)["g"]
    np.testing.assert_allclose(np.exp(effects.iloc[:, 0]), credibility)
    np.testing.assert_allclose(effects.iloc[:, 1], 1 / (DATA.kg @ Z + shape))
    steps, beta = np.eye(2) * 1e-3, fit.coef().to_numpy()

    def bend(a, b):
        corners = ((s * t, s * a + t * b) for s in (1, -1) for t in (1, -1))
        return sum(sign * marginal(beta + step, 1 / shape) for sign, step in corners) / 4e-6

    hessian = np.array([[bend(a, b) for a in steps] for b in steps])
    np.testing.assert_allclose(fit.vcov(), np.linalg.inv(-hessian), rtol=1e-4)
    for end in fit.confint("sd_(Intercept)|g").iloc[0]:
        held = optimize.minimize(lambda b, end=end: -marginal(b, end**2), beta)
        assert 2 * (fit.loglik + held.fun) == pytest.approx(3.841459, abs=1e-3)


def test_gamma_h_likelihood_maximises_the_adjusted_profile():
    fit = cp.hglm(GAMMA, DATA, rand_family="Gamma(link = log)")
    best = optimize.minimize_scalar(lambda x: -adjusted_profile(x), bounds=(0.05, 2))
    assert variance(fit) == pytest.approx(best.x, rel=2e-4)
    beta = optimize.minimize(lambda b: -marginal(b, variance(fit)), np.zeros(2)).x
    np.testing.assert_allclose(fit.coef(), beta, atol=1e-5)


def test_normal_coefficients_maximise_laplace_given_the_variance():
    fit = cp.hglm("k ~ x + (1 | g)", DATA)
    y, s2 = DATA.k.to_numpy(), variance(fit)

    def laplace(beta):
        v = np.zeros(15)
        for _ in range(25):
            mu = np.exp(X @ beta + Z @ v)
            v += ((y - mu) @ Z - v / s2) / (mu @ Z + 1 / s2)
        return stats.poisson.logpmf(y, mu).sum() - np.sum(v**2 / s2 + np.log1p(s2 * mu @ Z)) / 2

    best = optimize.minimize(lambda beta: -laplace(beta), np.zeros(2))
    np.testing.assert_allclose([*fit.coef(), fit.loglik], [*best.x, -best.fun], atol=1e-5)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("kg", {"rand_family": "gamma"}),
        ("k", {}),
        ("nb", {"family": "negbin"}),
        ("nb", {"family": "negbin", "theta": 2}),
    ],
)
def test_h_likelihood_recovers_the_truth_and_lies_near_the_marginal_fit(response, options):
    table = grouped(6000, 300, 0.5, seed=1)
    fit = cp.hglm(f"{response} ~ x + (1 | g)", table, **options)
    errors = standard_errors(fit)
    assert (np.abs(fit.coef() - 0.3) < 3 * errors).all()
    assert variance(fit) == pytest.approx(0.25, abs=0.065)  # three standard errors
    assert fit.theta == (pytest.approx(2, abs=0.25) if response == "nb" else np.inf)
    exact = (
        fit.update(method="ML")
        if response == "kg"
        else cp.glmer(fit.formula, table, nAGQ=9, **options)
    )
    assert (np.abs(fit.coef() - exact.coef()) < 0.05 * errors).all()
    assert variance(fit) == pytest.approx(variance(exact), rel=0.02)
    assert fit.loglik == pytest.approx(exact.loglik, abs=1.0)
    assert np.corrcoef(fit.ranef()["g"].T, exact.ranef()["g"].T)[0, 1] > 0.9999


def test_a_gamma_effect_for_each_row_is_the_negative_binomial():
    fit = cp.hglm("nb ~ x + (1 | row)", DATA, rand_family="gamma", method="ML")
    plain = cp.glm_nb("nb ~ x", DATA)
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-8)
    assert fit.VarCorr()["row"].iloc[0, 0] == pytest.approx(1 / plain.theta, rel=1e-5)
    assert "understates the variance" in " ".join(repr(fit.update(method="HL")).split())


def test_gamma_weights_act_as_repeats():
    repeated = cp.hglm(GAMMA, DATA.loc[DATA.index.repeat(DATA.w)], rand_family="gamma")
    weighted = cp.hglm(GAMMA, DATA, rand_family="gamma", weights="w")
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-5)
    np.testing.assert_allclose(weighted.vcov(), repeated.vcov(), rtol=1e-4)


def test_new_groups_have_gamma_factors():
    fit = cp.hglm("kg ~ (1 | g)", grouped(spread=1.2, level=4), rand_family="gamma")
    lam, mean, new = variance(fit), np.exp(fit.coef().iloc[0]), {"g": np.arange(100, 4100)}
    options = {"marginal": True, "allow_new_levels": True, "re_form": "~ (1 | g)"}
    assert fit.predict({"g": [99]}, "response", **options).item() == pytest.approx(mean, rel=1e-5)
    assert fit.predict({"g": [1]}, **options).item() == pytest.approx(fit.predict({"g": [1]})[0])
    log_mean = np.log(mean * lam) + special.digamma(1 / lam)
    assert fit.predict({"g": [99]}, **options).item() == pytest.approx(log_mean, rel=1e-5)
    draws = fit.simulate(1, 0, newdata=new, allow_new_levels=True).sim_1
    law = stats.nbinom(1 / lam, 1 / (1 + lam * mean))
    cuts = law.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose([(draws <= k).mean() for k in cuts], law.cdf(cuts), atol=0.025)


@pytest.mark.parametrize("law", ["gamma", "normal"])
def test_tests_refit_by_maximum_likelihood(law):
    fit = cp.hglm("kg ~ x + a + (1 | g)", DATA, rand_family=law)
    full, smaller = fit.update(method="ML"), fit.update(". ~ . - a", method="ML")
    ratio = pytest.approx(2 * (full.loglik - smaller.loglik), abs=1e-5)
    assert cp.drop1(fit).loc["a", "LRT"] == ratio
    assert fit.anova().loc["a", "Chisq"] == ratio
    assert cp.anova(fit.update(". ~ . - a"), fit)["Chisq"].iloc[1] == ratio
    assert cp.step(fit, trace=0).formula == smaller.formula
    with pytest.warns(cp.CplmWarning, match='method="ML"'):
        cp.compare(fit, smaller)
    y = fit.simulate(1, 3).sim_1
    again = fit.update(data=DATA.assign(kg=y))
    assert fit.bootstrap(1, 3).iloc[0, -1] ** 2 == pytest.approx(variance(again), rel=1e-3)


@pytest.mark.parametrize("law", ["gamma", "gaussian"])
@pytest.mark.parametrize("method", ["HL", "ML"])
def test_boundaries(law, method):
    with pytest.warns(cp.BoundaryWarning, match="singular"):
        fit = cp.hglm("flat ~ x + (1 | g)", DATA, rand_family=law, method=method)
    assert fit.singular and fit.converged and np.isfinite(fit.simulate(1, 0).sim_1).all()
    assert fit.loglik == pytest.approx(cp.glm("flat ~ x", DATA, family="poisson").loglik)
    with pytest.warns(cp.BoundaryWarning) as caught:
        fit = cp.hglm("I(kg * (a != 'u')) ~ a + (1 | g)", DATA, rand_family=law, method=method)
    assert "No response is positive for a = 'u'" in str(caught[-1].message)
    rest = cp.hglm("kg ~ a + (1 | g)", DATA, subset="a != 'u'", rand_family=law, method=fit.method)
    assert variance(fit) == pytest.approx(variance(rest), rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("k ~ (x | g)", {"rand_family": "gamma"}, "single term"),
        ("k ~ (1 | g) + (1 | h)", {"rand_family": "gamma"}, "single term"),
        ("k ~ (1 | g)", {"rand_family": "gamma", "family": "negbin"}, "family='poisson'"),
        ("k ~ (1 | g)", {"rand_family": "gama"}, "Did you mean 'gamma'"),
        ("k ~ (1 | g)", {"family": "poisson(sqrt)"}, "log link"),
        ("k ~ (1 | g)", {"method": "REML"}, "method"),
        ("k ~ (1 | g)", {"theta": 2}, "theta goes with"),
        ("k ~ (1 | g) || x", {}, "Use glmer"),
        ("k ~ x", {}, "needs a random effect"),
        ("I(k / 2) ~ (1 | g)", {}, "cpglm"),
    ],
)
def test_bad_input(formula, options, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.hglm(formula, DATA, **options)


def test_the_variance_converges_when_the_likelihood_is_huge():
    # Counts this large fix every group's factor, so a further multiple changes nothing.
    fits = [cp.hglm(f"I(kg * {k}) ~ x + (1 | g)", DATA, rand_family="gamma") for k in (1e3, 1e6)]
    large, huge = (fit.VarCorr()["g"].iloc[0, 0] for fit in fits)
    assert huge == pytest.approx(large, rel=1e-3)
