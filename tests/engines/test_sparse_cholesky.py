import numpy as np
import pytest
from scipy import sparse

import cplm_py as cp
from cplm_py.engines.mixed import elimination
from cplm_py.engines.mixed.sparse_cholesky import factorise


def design(*codes):
    rows = np.arange(len(codes[0]))
    return sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, x))) for x in codes]).tocsr()


def layouts():
    rng = np.random.default_rng(0)
    g = np.arange(3000) // 4
    return {
        "single": design(g),
        "small": design(g % 7, g % 5),
        "nested": design(g, g // 2, g // 6),
        "crossed": design(g, rng.integers(30, size=3000)),
        "thinly crossed": design(g, rng.integers(300, size=3000)),
        "nested and crossed": design(g, g // 2, rng.integers(6, size=3000)),
        "chain": design(g, (np.arange(3000) + 2) // 4),
    }


def planned(z):
    pattern = (z.T @ z).tocoo()
    return elimination.plan_elimination(z.shape[1], pattern.row, pattern.col), pattern


@pytest.mark.parametrize("name", layouts())
def test_the_factor_agrees_with_dense_algebra(name):
    z, rng = layouts()[name], np.random.default_rng(1)
    plan, pattern = planned(z)
    matrix = (z.T * rng.uniform(0.1, 2, z.shape[0]) @ z).toarray() + np.eye(z.shape[1])
    rows, columns = plan.places[pattern.row], plan.places[pattern.col]
    values, slots = np.zeros(plan.dense_start + plan.n_dense**2), plan.slots(rows, columns)
    values[slots] = matrix[pattern.row, pattern.col]
    factor, order = factorise(plan, values), np.argsort(plan.places)
    inverse, right = np.linalg.inv(matrix[np.ix_(order, order)]), rng.normal(size=(len(order), 2))

    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    np.testing.assert_allclose(
        factor.selected_inverse(plan)[slots], inverse[rows, columns], atol=1e-12
    )
    expected = np.diag(right.T @ inverse @ right)
    np.testing.assert_allclose(factor.quadratic(sparse.csr_array(right.T)), expected)


@pytest.mark.parametrize("name", ["nested", "nested and crossed", "chain"])
def test_a_sparse_rest_is_not_factored_densely(name):
    assert planned(layouts()[name])[0].n_dense < 200


def test_a_matrix_that_is_not_positive_definite_has_no_factor():
    for name in ("single", "small"):
        plan = planned(layouts()[name])[0]
        assert factorise(plan, -np.ones(plan.dense_start + plan.n_dense**2)) is None


def test_too_large_a_dense_rest_is_refused(monkeypatch):
    monkeypatch.setattr(elimination, "MAX_DENSE", 20)
    with pytest.raises(cp.DataError, match="so widely crossed"):
        planned(layouts()["crossed"])
