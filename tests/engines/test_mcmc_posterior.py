"""The compiled posterior: its value against SciPy's densities, its gradient, its Jacobian."""

import inspect

import numpy as np
import pytest
from scipy import stats
from support import policies

import cplm_py as cp
from cplm_py.engines.mcmc.approximation import NormalApproximation
from cplm_py.engines.mcmc.nuts import log_density
from cplm_py.engines.mcmc.posterior import Scratch
from cplm_py.engines.mcmc.start import centre, scattered
from cplm_py.families.jet import Jet
from cplm_py.models.bayes import sampling as bcplm_sampling

SCALE = [[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 0.7]]
MODELS = [
    ("y ~ a + (1 | b:a)", {"weights": "w"}),
    ("y ~ x + (x + z | a)", {"prior_covariance": (4.5, SCALE), "bound_phi": 1.0}),
    ("y ~ (x | many) + (x || b) + tp(z, k=4)", {"prior_variance": {"b": (2, 0.3)}}),
    ("y ~ a + offset(z / 9) || b", {"weights": "w", "prior_beta_mean": 0.3, "prior_beta_var": 2}),
    ("y ~ b || a", {"zero_link": "probit", "weights": "w", "weight_type": "frequency"}),
    ("y ~ a || b", {"zero_link": "cloglog", "link": "sqrt", "dispformula": "~ x", "p": 1.3}),
    ("I(y + 40) ~ x", {"link": "inverse", "bound_p": (1.6, 1.99)}),
]


def posterior_of(formula, options, monkeypatch):
    """The posterior that bcplm builds, and a point in its bulk."""
    table, caught = policies(200), []
    table = table.assign(many=np.arange(200) % 70, y=table.y * (np.arange(200) % 3 > 0))

    def catch(*arguments):
        caught.extend([arguments[0], *centre(*arguments)])
        raise InterruptedError

    monkeypatch.setattr(bcplm_sampling, "centre", catch)
    with pytest.raises(InterruptedError):
        cp.bcplm(formula, table, **options)
    return caught


def slopes(function, x, step=1e-5):
    return np.array([function(x + e) - function(x - e) for e in step * np.eye(len(x))]) / (2 * step)


def log_covariance_prior(posterior, x, i):
    """SciPy's density of a term's effects and covariance, with a numerical Jacobian."""
    term, stages = posterior.terms[i], posterior.layout.term_stages[i]
    sigma = posterior.covariances(x[None], i)[0]
    u = x[posterior.layout.effects(i)].reshape(len(sigma), -1).T
    total = stats.multivariate_normal(cov=sigma).logpdf(u).sum()
    if len(term.scale) == 1:
        prior = stats.invgamma(term.df / 2, scale=term.scale[0, 0] / 2)
        return total + np.sum(prior.logpdf(np.diag(sigma)) + np.log(np.diag(sigma)))
    own = slice(stages[0].variance, stages[-1].variance + len(sigma))

    def triangle(values):
        moved = x.copy()
        moved[own] = values
        return posterior.covariances(moved[None], i)[0][np.tril_indices(len(sigma))]

    jacobian = np.linalg.slogdet(slopes(triangle, x[own]))[1]
    return total + stats.invwishart(term.df, term.scale).logpdf(sigma) + jacobian


def reference(posterior, x):
    block, spans, eta = posterior.block, posterior.layout.spans, {}
    total = sum(log_covariance_prior(posterior, x, i) for i in range(len(posterior.terms)))
    for name, part in posterior.coefficients.items():
        eta[name] = part.matrix.to_array() @ x[spans[name]] + block.offsets.get(name, 0.0)
        total += stats.norm(part.mean, part.variance**0.5).logpdf(x[spans[name]]).sum()
    for i, term in enumerate(posterior.terms):
        u = x[posterior.layout.effects(i)].reshape(-1, term.block.n_levels).T
        eta["tweedie"] += np.sum(term.block.values * u[term.block.codes], axis=1)
    eta |= {name: x[spans[name]][0] for name in posterior.numbers} | dict(posterior.fixed)
    total += eta["disp"] if "disp" in posterior.numbers else 0.0  # phi itself is uniform
    with np.errstate(all="ignore"):
        rows = posterior.family.loglik(block.rows, [Jet(eta[name]) for name in posterior.names])
    return total + block.frequencies @ rows.value


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_density_gradient_and_jacobian(formula, options, monkeypatch):
    posterior, middle, found = posterior_of(formula, options, monkeypatch)
    rng = np.random.default_rng(0)
    points = np.array([scattered(middle, found, rng) for _ in range(3)])
    gaps = [posterior.evaluate(x)[0] - reference(posterior, x) for x in points]
    assert np.ptp(gaps) < 1e-5

    with np.errstate(all="ignore"):
        found = NormalApproximation.at(posterior, points[2])  # here the effects are correlated
    scratch, gradient, constants = Scratch.of(posterior.model), np.empty(len(middle)), []

    def density(z):
        return log_density(z, gradient, *posterior.compiled, found.transport, scratch)

    for x, z in zip(points[:2], found.standard(points[:2]), strict=True):
        np.testing.assert_allclose(found.natural(z), x, atol=1e-8)
        # Long steps with Richardson's correction: short ones magnify the series' rounding.
        want = (4 * slopes(density, z, 4e-3) - slopes(density, z, 8e-3)) / 3
        jacobian = np.linalg.slogdet(slopes(found.natural, z, 1e-4))[1]
        constants.append(density(z) - posterior.evaluate(x)[0] - jacobian)
        np.testing.assert_allclose(gradient, want, atol=1e-5, rtol=1e-5)
    assert np.ptp(constants) < 1e-5


def test_default_priors_are_the_papers(monkeypatch):
    posterior = posterior_of("y ~ x + (1 | a) + (x | g)", {}, monkeypatch)[0]
    part, (single, pair) = posterior.coefficients["tweedie"], posterior.terms
    assert (part.mean.tolist(), part.variance.tolist()) == ([0, 0], [10_000, 10_000])
    assert [(x.lower, x.upper) for x in posterior.numbers.values()] == [(1.01, 1.99), (0, 100)]
    assert (single.df / 2, single.scale[0, 0] / 2) == (0.001, 0.001)
    assert (pair.df, pair.scale.tolist()) == (2, [[1, 0], [0, 1]])
    assert inspect.signature(cp.bcplm).parameters["n_iter"].default == 2000
