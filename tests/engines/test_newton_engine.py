import numpy as np
import pytest
from support import policies

import cplm_py as cp
from cplm_py import _matrix
from cplm_py.engines import blocks
from cplm_py.engines.control import Control, Evaluation
from cplm_py.engines.optimizers import maximise
from cplm_py.formula import design

DATA = policies(900)
UNBOUNDED = np.full(2, -np.inf), np.full(2, np.inf)


def banana(v, order):
    x, y = v
    gradient = np.array([2 * (1 - x) + 40 * x * (y - x * x), -20 * (y - x * x)])
    hessian = np.array([[40 * y - 120 * x * x - 2, 40 * x], [40 * x, -20]])
    return Evaluation(-((1 - x) ** 2) - 10 * (y - x * x) ** 2, gradient, hessian)


@pytest.mark.parametrize("optimizer", ["newton", "L-BFGS-B", "bobyqa"])
def test_optimizers_reach_free_and_bounded_maxima(optimizer):
    start, control = np.array([-1.2, 1.0]), Control(optimizer)
    np.testing.assert_allclose(maximise(banana, start, *UNBOUNDED, control).x, 1, atol=2e-3)
    found = maximise(banana, start, UNBOUNDED[0], np.array([0.5, np.inf]), control)
    assert (found.x[0], found.failure, list(found.free)) == (0.5, "", [False, True])


def test_newton_leaves_a_saddle():
    def saddle(v, order):
        x, y = v
        return Evaluation(
            x**2 - x**4 - y**2, np.array([2 * x - 4 * x**3, -2 * y]), np.diag([2 - 12 * x**2, -2])
        )

    assert maximise(saddle, np.zeros(2), *UNBOUNDED, Control()).value == pytest.approx(0.25)


@pytest.mark.parametrize("sparse", [False, True])
def test_coded_products_equal_dense_ones(sparse, monkeypatch):
    monkeypatch.setattr(design, "_SMALL", 0 if sparse else 5000)
    monkeypatch.setattr(design, "_SHARED_CELLS", 20)
    monkeypatch.setattr(_matrix, "_DENSE_PAIRS", 0 if sparse else 10**6)
    fit = cp.cpglm(
        "y ~ x + C(a, sum) * b + factor(g) + x:b", DATA, dispformula="~ z + ordered(w) * b"
    )
    x, z = fit._model.training.block.matrices.values()
    assert len(x.coded) == 2 and z.coded
    a, b, w = x.to_array(), z.to_array(), DATA.x.to_numpy()
    np.testing.assert_allclose(x.cross(w), a.T * w @ a, atol=1e-10)
    np.testing.assert_allclose(x.cross(w, z), a.T * w @ b, atol=1e-10)
    np.testing.assert_allclose(x.transposed_times(w), w @ a, atol=1e-10)
    np.testing.assert_allclose(x.times(w[: x.width]), a @ w[: x.width], atol=1e-12)
    np.testing.assert_array_equal(x.select(np.array([1, 3, 9])).to_array(), a[:, [1, 3, 9]])


def test_summed_derivatives_match_differences():
    fit = cp.zcpglm("I(y * (g > 4)) ~ x + a || z", DATA, dispformula="~ b", weights="w")
    objective = fit._model.solution.estimate.likelihood.objective(fit._model.training.source)
    theta = fit._model.solution.estimate.maximum.x + 0.05
    exact = objective(theta, 2)
    for i, step in enumerate(1e-6 * np.eye(len(theta))):
        up, down = objective(theta + step, 1), objective(theta - step, 1)
        assert exact.gradient[i] == pytest.approx(
            (up.value - down.value) / 2e-6, rel=1e-5, abs=1e-5
        )
        np.testing.assert_allclose(
            exact.hessian[i], (up.gradient - down.gradient) / 2e-6, 1e-5, 1e-4
        )


@pytest.mark.parametrize("link", ["log", "sqrt"])
def test_blocks_and_a_starting_sample_change_nothing(link, monkeypatch):
    table = DATA.assign(g=DATA.g.where(DATA.index != DATA.y.idxmax(), 99))  # a level of one row
    want = cp.cpglm("y ~ x + factor(g)", table, link=link)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 170)
    monkeypatch.setattr(blocks, "SAMPLE_ROWS", 100)
    fit = cp.cpglm("y ~ x + factor(g)", table, link=link)
    np.testing.assert_allclose(fit.coef(), want.coef(), atol=1e-7)
    np.testing.assert_allclose(fit.vcov(), want.vcov(), atol=1e-7)


def test_nearly_dependent_columns_are_not_aliased():
    table = DATA.assign(year=2000 + DATA.g)
    raw, fit = (cp.cpglm(f"y ~ poly(year, 3, raw = {r})", table) for r in ("TRUE", "FALSE"))
    assert raw.rank == 4 and raw.loglik == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(
        raw.predict(table, se_fit=True), fit.predict(table, se_fit=True), 1e-5
    )
