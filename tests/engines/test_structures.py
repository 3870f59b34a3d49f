"""Covariance structures that have a precision, against dense normal theory."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, sparse, stats

import cplm_py as cp
from cplm_py._matrix import DesignMatrix, RandomBlock
from cplm_py.engines.basis import find_bases
from cplm_py.engines.blocks import Block, MemorySource
from cplm_py.engines.control import Control
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.estimate import (
    Approximation,
    conclude,
    maximise_marginal,
    prepare_marginal,
)
from cplm_py.families.base import Rows
from cplm_py.families.continuous import Gaussian
from cplm_py.families.counts import Poisson
from cplm_py.families.inflated import ZeroInflated

N = 300
SECOND = np.diff(np.eye(5), 2, axis=0).T @ np.diff(np.eye(5), 2, axis=0)


def tensor(rng, part=""):
    """A dense block with two singular penalties."""
    penalties = np.kron(SECOND, np.eye(5)), np.kron(np.eye(5), SECOND)
    z = rng.normal(size=(N, 25)) / 5
    return RandomBlock(np.zeros(N, int), z, 1, "penalised", part, penalties=penalties)


def field(rng, size=100):
    """A sparse block: a ring of regions, whose effects multiply a covariate."""
    edges = sparse.eye_array(size) - sparse.csr_array(np.roll(np.eye(size), 1, axis=1))
    z = rng.normal(size=(N, 1))
    return RandomBlock(np.arange(N) % size, z, size, "penalised", penalties=(edges.T @ edges,))


def started(family, y, blocks, how):
    ones = DesignMatrix.from_array(np.ones((N, 1)))
    block = Block(Rows(y), {name: ones for name in family.links if name != "disp"})
    likelihood = Likelihood(family, find_bases(MemorySource(block)))
    return prepare_marginal(likelihood, block, blocks, how, {}, {})


def dense(block):
    indicators = np.eye(block.n_levels)[block.codes]
    penalties = [sparse.csr_array(x).toarray() for x in block.penalties]
    return np.hstack([indicators * column[:, None] for column in block.values.T]), penalties


@pytest.mark.parametrize(("make", "rough"), [(tensor, 1.0), (tensor, 0.0), (field, 0.2)])
def test_penalties_maximise_woods_criterion(make, rough):
    rng = np.random.default_rng(1)
    block = make(rng)
    z, penalties = dense(block)
    size = z.shape[1]
    truth = np.sin(np.arange(size) / 8) * (rough > 0) + rough * rng.normal(size=size)
    y = z @ truth + rng.normal(size=N) / 2
    x = np.c_[np.ones(N), z]

    def criterion(logs):
        phi, *lambdas = np.exp(logs)
        s = linalg.block_diag(0, sum(a * b for a, b in zip(lambdas, penalties, strict=True)))
        hessian = x.T @ x / phi + s
        beta = np.linalg.solve(hessian, x.T @ y / phi)
        positive = np.linalg.eigvalsh(s)[-np.linalg.matrix_rank(sum(penalties)) :]
        fit = stats.norm.logpdf(y, x @ beta, phi**0.5).sum() - beta @ s @ beta / 2
        return fit + (np.log(positive).sum() - np.linalg.slogdet(hessian)[1]) / 2

    how = Approximation(True, restricted=True)
    start, pilot = started(Gaussian(), y, [block], how)
    found = conclude(maximise_marginal(start, pilot, how, Control()), pilot, how)
    maximum = found.estimate.maximum
    logs = np.r_[maximum.x[1], np.log(found.terms[0].lambdas(found.parameters[0]))]
    assert not maximum.failure
    assert maximum.value - np.log(2 * np.pi) / 2 == pytest.approx(criterion(logs), abs=1e-5)
    bounds = [(None, x + 3) for x in logs]
    best = optimize.minimize(lambda x: -criterion(x), logs - 0.3, bounds=bounds)
    assert -best.fun < criterion(logs) + 1e-3


def test_the_gradient_is_exact_with_penalties_in_two_parts():
    rng = np.random.default_rng(2)
    y = rng.poisson(4, N) * (rng.random(N) < 0.6) * 1.0
    blocks = [field(rng), tensor(rng), tensor(rng, "zero")]
    start = started(ZeroInflated(Poisson()), y, blocks, Approximation(True))[0]
    x = start.marginal.scaled(start.x, 0.3)
    at = start.marginal.at
    differences = [(at(x + h).value - at(x - h).value) / 2e-5 for h in 1e-5 * np.eye(len(x))]
    np.testing.assert_allclose(at(x).gradient, differences, rtol=1e-4, atol=1e-5)


def test_a_weak_autoregression_takes_the_highest_of_its_maxima():
    rng = np.random.default_rng(2)
    y = rng.multivariate_normal(
        np.zeros(8), linalg.toeplitz(rng.uniform(-0.3, 0.9) ** np.r_[:8]), 30
    )
    y = y + 2 * rng.normal(size=(30, 8))

    def loss(x):
        covariance = x[1] ** 2 * linalg.toeplitz(np.sin(x[2]) ** np.r_[:8]) + x[3] ** 2 * np.eye(8)
        errors = (y - x[0]).T
        squares = np.sum(errors * np.linalg.solve(covariance, errors))
        return (30 * np.linalg.slogdet(2 * np.pi * covariance)[1] + squares) / 2

    best = -min(optimize.minimize(loss, [0, 1, angle, 0.5]).fun for angle in (-1, 0.3, 1.2))
    g, t = np.indices(y.shape).reshape(2, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.BoundaryWarning)
        fit = cp.glmm("y ~ ar1(0 + factor(t) | g)", {"y": y.ravel(), "g": g, "t": t})
    assert fit.loglik == pytest.approx(best, abs=1e-3)


def test_an_autoregression_with_gaps_is_a_normal_process():
    rng = np.random.default_rng(3)
    grid = pd.DataFrame({"g": np.repeat(np.arange(30), 8), "t": np.tile(np.arange(8), 30)})
    effects = rng.multivariate_normal(np.zeros(8), linalg.toeplitz(0.7 ** np.arange(8)), 30).ravel()
    seen = np.sort(np.r_[np.arange(30) * 8 + np.arange(30) % 8, rng.integers(240, size=170)])
    data = grid.iloc[seen].assign(y=effects[seen] + rng.normal(size=200) / 2)
    fit = cp.glmm("y ~ 0 + ar1(0 + factor(t) | g)", data)

    prior = np.kron(np.eye(30), fit.VarCorr()["g"])
    marginal = prior[np.ix_(seen, seen)] + fit.sigma**2 * np.eye(200)
    gain = np.linalg.solve(marginal, prior[seen]).T
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=marginal).logpdf(data.y))
    np.testing.assert_allclose(fit.predict(grid), gain @ data.y, atol=1e-8)
    variances = fit.ranef(condVar=True)["g"].filter(like="var(").to_numpy().ravel()
    np.testing.assert_allclose(variances, np.diag(prior - gain @ prior[seen]), rtol=1e-7)

    known = cp.lmer("y ~ 0 + ar1(0 + factor(t) | g)", data, REML=False)
    total = cp.predict_total(known, grid).table.se.iloc[0]
    assert total**2 == pytest.approx(np.sum(prior - gain @ prior[seen]), rel=1e-4)

    draws = fit.simulate(300, seed=1, newdata=grid).to_numpy().T.reshape(-1, 8)
    np.testing.assert_allclose(np.cov(draws.T), prior[:8, :8] + fit.sigma**2 * np.eye(8), atol=0.06)
