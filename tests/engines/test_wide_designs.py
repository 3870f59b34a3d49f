"""A wide factor is eliminated, and blocks are summed on threads. Neither changes a result."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cplm_py as cp
from cplm_py import _matrix
from cplm_py._wide import Bordered, LowRank, embedded, plus_diagonal
from cplm_py.engines import blocks, threads
from cplm_py.engines.newton import invert


def book(n, levels, seed=1):
    rng = np.random.default_rng(seed)
    place = rng.permutation(np.arange(n) % levels)
    x = rng.normal(size=n)
    mu = np.exp(1 + 0.3 * x + rng.normal(0, 0.3, levels)[place])
    return pd.DataFrame(
        {
            "y": cp.rtweedie(n, mu, 1.0, 1.5, seed=rng),
            "k": rng.negative_binomial(3, 3 / (3 + 2 * mu)) * (rng.random(n) > 0.2),
            "x": x,
            "year": rng.integers(2000, 2020, n).astype(float),
            "b": rng.choice(list("uvw"), n),
            "code": [f"P{i:05d}" for i in place],
            "region": [f"R{i % 7}" for i in place],
            "long": rng.normal(size=levels)[place],
        }
    )


DATA = book(9000, 410)
FITS = {
    "plain": lambda: cp.cpglm("y ~ b + code + x", DATA),
    "no intercept": lambda: cp.glm("k ~ 0 + code + x", DATA, family="poisson"),
    "nested later": lambda: cp.glm(
        "k ~ code + region + long + I(2 * long)", DATA, family="poisson"
    ),
    "collinear": lambda: cp.glm(
        "k ~ year + I(year^2) + x + I(2 * x) + code", DATA, family="poisson"
    ),
    "claim-free": lambda: cp.glm("I(k * (code != 'P00007')) ~ x + code", DATA, family="poisson"),
    "glm_nb": lambda: cp.glm_nb("k ~ x + code", DATA),
    "zeroinfl": lambda: cp.zeroinfl("k ~ x + code | b", DATA, dist="negbin"),
}


@pytest.mark.parametrize("name", FITS)
def test_elimination_gives_the_dense_fit(name, monkeypatch):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)
        wide = FITS[name]()
        monkeypatch.setattr(_matrix, "WIDE_LEVELS", 10**9)
        dense = FITS[name]()
        assert isinstance(wide._model.covariance, LowRank)
        assert isinstance(dense._model.covariance, np.ndarray)
        assert wide._model.notes == dense._model.notes
        assert wide.loglik == pytest.approx(dense.loglik, abs=1e-6)
        assert wide.coef().isna().equals(dense.coef().isna())
        finite = dense.coef().index[np.diag(dense.vcov()) < 1e6]
        finite = finite.difference(["codeP00007"])
        np.testing.assert_allclose(wide.coef()[finite], dense.coef()[finite], 1e-5, 1e-6)
        for type in ("model", "HC0"):
            mine, theirs = (x.vcov(type=type).loc[finite, finite] for x in (wide, dense))
            np.testing.assert_allclose(mine, theirs, 1e-4, 1e-8)
        new = DATA.head(20).assign(region="R1")
        np.testing.assert_allclose(*(x.predict(new, se_fit=True) for x in (wide, dense)), 1e-4)


@pytest.mark.parametrize("levels", [390, 410])
def test_the_last_levels_of_a_nested_factor_are_aliased_as_in_r(levels):
    data = book(9000, levels)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)
        fit = cp.glm("k ~ region + long + code + x", data, family="poisson")
        assert fit.coef().index[fit.coef().isna()].tolist() == [
            f"codeP{i:05d}" for i in range(levels - 7, levels)
        ]
        assert fit.loglik == pytest.approx(cp.glm("k ~ code + x", data, family="poisson").loglik)


def test_a_factor_of_50000_levels_is_fitted_saved_and_summarised(tmp_path):
    data = book(150_000, 50_000).assign(k=lambda d: d.k + 1)
    fit = cp.glm("k ~ code", data, family="poisson")
    totals = data.groupby("code")["k"].sum().to_numpy()
    fit.save(tmp_path / "wide.cplm")
    table = cp.load(tmp_path / "wide.cplm").confint(method="wald")[1:]
    np.testing.assert_allclose(table.mean(axis=1), np.log(totals[1:] / totals[0]), atol=1e-7)
    errors = (table.iloc[:, 1] - table.iloc[:, 0]) / (2 * 1.959964)
    np.testing.assert_allclose(errors, np.sqrt(1 / totals[1:] + 1 / totals[0]), 1e-5)
    with pytest.raises(cp.DataError, match="full matrix over 50,000 columns"):
        fit.vcov()


def test_structured_matrices_behave_as_arrays():
    rng = np.random.default_rng(1)
    wide = rng.permutation(np.arange(305) < 300)
    matrix = Bordered(wide, 1 + rng.random(300), rng.normal(0, 0.02, (300, 5)), 2 * np.eye(5))
    dense = np.asarray(matrix)
    x = rng.normal(size=305)
    kept = rng.random(305) < 0.9
    for own, full in [(matrix, dense), (invert(matrix), np.linalg.inv(dense))]:
        for use in (
            lambda m: -m * 2.0 + m,
            lambda m: x @ m + m @ x,
            lambda m: m[np.ix_(kept, kept)],
            lambda m: embedded(m[np.ix_(kept, kept)], kept),
            lambda m: plus_diagonal(m, x),
            lambda m: m[kept, 3] + m[3, 4] + m[3][kept],
            lambda m: m[[1, 2], [2, 2]],
            lambda m: m[5:250, 5:250].diagonal(),
        ):
            np.testing.assert_allclose(use(own), use(full), atol=1e-12)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 1000)
    one, three = (cp.cpglm("y ~ b + x", DATA, control={"threads": n}) for n in (1, 3))
    assert one.loglik == three.loglik
    assert one.coef().equals(three.coef())
    assert one.vcov().equals(three.vcov())


def test_threads_follow_the_setting_then_the_environment_and_never_nest(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3,1")
    assert threads.thread_count() == 3
    with threads.using_threads(2):
        assert threads.thread_count() == 2
        assert list(threads.in_order(lambda i: i * threads.thread_count(), range(9))) == [*range(9)]


@pytest.mark.parametrize("levels", [100, 450])
def test_only_a_column_that_the_rows_show_to_be_dependent_is_aliased(levels):
    rng = np.random.default_rng(2)
    n = 50_000
    place = rng.integers(levels, size=n)
    u, v = rng.normal(size=(2, n))
    data = pd.DataFrame({"g": pd.Categorical(place), "u": u, "v": v})
    data["a"] = rng.normal(size=levels)[place] + 1e-3 * u
    data["k"] = rng.poisson(np.exp(1 + 0.3 * v))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)
        exact, near, same = (
            cp.glm(f"k ~ g + {terms}", data, family="poisson")
            for terms in ("a + u", "a + I(u + 0.005 * v)", "u + v")
        )
    assert exact.coef().index[exact.coef().isna()].tolist() == ["u"]
    assert near.loglik == pytest.approx(same.loglik, abs=1e-3)
