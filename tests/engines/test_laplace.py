"""The objective against its definition, and its gradient against differences."""

import numpy as np
import pytest
from mixed_support import DATA, fitted
from scipy import integrate, optimize, stats

import cplm_py as cp

CASES = [
    ("y ~ x + (x | g) + (1 | h)", {}),
    ("y ~ x + (x || g) + (1 | top)", {"curvature": "observed", "weights": "w"}),
    ("wavy ~ tp(t, k = 6) + bsp(s, k = 6) + (x | g)", {"p": 1.4}),
    ("wavy ~ tp(t, k = 5, by = h, allPen = TRUE) + (1 | g)", {}),
    ("sparse ~ x + (1 | g) + (1 | h) || s", {"dispformula": "~ a"}),
    ("I(y + 1) ~ a + (1 | g)", {"link": "sqrt", "weights": "w", "weight_type": "frequency"}),
    ("I(y + 1) ~ a + (1 | h)", {"link": "identity", "curvature": "observed"}),
    ("y ~ x + (1 | g)", {"nAGQ": 2}),
    ("y ~ x + (x | g)", {"nAGQ": 3, "dispformula": "~ s"}),
    ("sparse ~ x + (1 | g) + (0 + x | g) || 1", {"nAGQ": 2}),
    ("sparse ~ x + (x | g) || s + (1 | h)", {"dispformula": "~ (1 | g)"}),
    ("sparse ~ x + tp(t, k = 4) || tp(s, k = 4) + (1 | g)", {"p": 1.4}),
    ("sparse ~ x + (1 | g) || (1 | g)", {"nAGQ": 2}),
    ("y ~ x + ar1(0 + h | g) + tp(t, k = 4)", {"dispformula": "~ ar1(0 + h | top)"}),
]


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_the_gradient_is_exact(formula, options):
    objective = cp.cpglmm(formula, DATA.head(150), doFit=False, **options)
    x = objective.start.to_numpy() + np.random.default_rng(0).uniform(
        0.01, 0.05, len(objective.start)
    )
    steps = 1e-5 * np.eye(len(x))
    differences = [(objective(x + step) - objective(x - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(objective.gradient(x), differences, rtol=2e-5, atol=2e-5)


def test_the_likelihood_and_covariances_follow_their_definitions():
    fit = fitted("y ~ x + (x | g) + (1 | h)")
    groups, others = np.eye(24)[DATA.g], DATA.h.str.get_dummies().to_numpy()
    z = np.hstack([groups, groups * DATA.x.to_numpy()[:, None], others])
    sigma = np.zeros((53, 53))
    sigma[:48, :48] = np.kron(fit.VarCorr()["g"], np.eye(24))
    sigma[48:, 48:] = fit.VarCorr()["h"].iloc[0, 0] * np.eye(5)
    b = np.concatenate([fit.ranef()[name].to_numpy().T.ravel() for name in "gh"])
    x, precision = fit.model_matrix().to_numpy(), np.linalg.inv(sigma)
    mu = np.exp(x @ fit.coef().to_numpy() + z @ b)
    w = mu ** (2 - fit.p) / fit.phi

    np.testing.assert_allclose(z.T @ (w * (DATA.y - mu) / mu), precision @ b, atol=1e-7)
    rows = np.log(cp.dtweedie(DATA.y, mu, fit.phi, fit.p)).sum()
    volume = np.linalg.slogdet(np.eye(53) + sigma @ (z.T * w @ z))[1]
    assert fit.loglik == pytest.approx(rows - (b @ precision @ b + volume) / 2, abs=1e-7)

    both = np.hstack([x, z])
    information = both.T * w @ both
    information[2:, 2:] += precision
    joint, given = np.linalg.inv(information), np.linalg.inv(information[2:, 2:])
    np.testing.assert_allclose(fit.vcov(), joint[:2, :2], rtol=1e-7)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", both, joint, both))
    np.testing.assert_allclose(fit.predict(type="link", se_fit=True).se, errors, rtol=1e-7)
    table = fit.ranef(condVar=True)["g"]
    np.testing.assert_allclose(table["var(x)"], np.diag(given)[24:48], rtol=1e-7)
    np.testing.assert_allclose(table["cov((Intercept), x)"], np.diag(given, 24)[:24], rtol=1e-6)


def test_quadrature_reaches_the_integral():
    data = DATA[DATA.g < 8].head(60)
    fit = cp.cpglmm("y ~ x + (1 | g)", data, nAGQ=30)
    sd, total = np.sqrt(fit.VarCorr()["g"].iloc[0, 0]), 0.0
    grid = np.linspace(-7 * sd, 7 * sd, 301)
    for _, rows in data.groupby("g"):
        mu = fit.predict(rows, re_form="~ 0").to_numpy() * np.exp(grid)[:, None]
        density = cp.dtweedie(rows.y.to_numpy(), mu, fit.phi, fit.p).prod(axis=1)
        total += np.log(integrate.trapezoid(density * stats.norm.pdf(grid, 0, sd), grid))
    assert fit.loglik == pytest.approx(total, abs=1e-7)


def test_the_objective_serves_another_optimiser():
    objective, fit = cp.cpglmm("y ~ x + (x | g)", DATA, doFit=False), fitted("y ~ x + (x | g)")
    names = ["(Intercept)", "x", "log(phi)", "p", "g.(Intercept)", "g.x.(Intercept)", "g.x"]
    assert list(objective.start.index) == names
    found = optimize.minimize(
        objective, objective.start, jac=objective.gradient, bounds=objective.bounds, tol=1e-11
    )
    assert found.fun == pytest.approx(fit.deviance, abs=1e-4)
    root = np.linalg.cholesky(fit.VarCorr()["g"])
    at = [*fit.coef(), np.log(fit.phi), fit.p, root[0, 0], root[1, 0], root[1, 1]]
    assert objective(at) == pytest.approx(fit.deviance, abs=1e-8)
    assert objective([0, 0, 0, 2.5, 1, 0, 1]) == np.inf
    with pytest.raises(cp.ArgumentError, match="takes 7 numbers"):
        objective([1, 2])
