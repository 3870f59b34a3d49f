"""The shortcuts of a large fit's passes, none of which may change its result."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cplm_py as cp
from cplm_py import _scatter, _sums
from cplm_py._matrix import Coded, DesignMatrix
from cplm_py.engines import blocks, estimate, threads
from cplm_py.fitting.deviance import five_numbers

SIZES = [300, 2, 41]


def policies(n):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({x: rng.integers(k, size=n) for x, k in {"a": 30, "b": 25, "c": 3}.items()})
    x = rng.normal(size=n)
    mu = np.exp(0.3 * x + 0.02 * data.a - 0.2 * data.c).to_numpy()
    return data.astype("category").assign(
        x=x, y=cp.rtweedie(n, mu, 2.0, 1.5, seed=rng), k=rng.negative_binomial(2, 2 / (2 + mu))
    )


@pytest.fixture
def patience(monkeypatch):
    return lambda additions: monkeypatch.setattr(_sums.COMPILER, "patience", additions)


@pytest.mark.parametrize("count", [1, 2, 3, 8, 19])
def test_the_compiled_loop_gives_numpys_totals_to_the_last_bit(patience, count):
    rng = np.random.default_rng(count)
    codes = [rng.integers(size, size=10_002)[::2] for size in SIZES]
    codes[2] = codes[2].astype(np.int8)
    vectors = list(rng.lognormal(0, 9, (5001, count)).T)
    vectors[-1][7:9] = np.nan, np.inf

    def totals():
        tally = _sums.Tally(codes, SIZES)
        found = tally.totals(vectors[:1], np.array(vectors), [(0, 2), (2, 0), (1, 2)])
        return [*tally.singles(vectors), *found.singles, *found.crossed, found.inner]

    patience(math.inf)
    plain = totals()
    patience(0)
    for own, other in zip(totals(), plain, strict=True):
        np.testing.assert_array_equal(own, other)
    assert _sums.COMPILER.works


@pytest.mark.parametrize("vectors", [0, 3])
@pytest.mark.parametrize("columns", [0, 1, 5, 12, 20])
def test_the_fused_loop_gives_the_dense_products(patience, monkeypatch, vectors, columns):
    patience(1e18)
    monkeypatch.setattr(_sums, "_FUSED_ROWS", 100)
    rng = np.random.default_rng(columns)
    tables = np.split(np.eye(10 + columns)[:10], [4, 6])
    coded = tuple(Coded(rng.integers(len(table), size=700), table) for table in tables)
    whole = DesignMatrix(
        rng.normal(size=(columns, 700)), 10 + np.arange(columns), coded, 10 + columns
    )
    x = whole.take(slice(50, 600))
    weights, *others = rng.normal(size=(1 + vectors, len(x)))
    square, times = x.cross_and_times(weights, others)
    dense = x.to_array()
    np.testing.assert_allclose(square, dense.T * weights @ dense, atol=1e-11)
    np.testing.assert_allclose(times, np.reshape(others, (-1, len(x))) @ dense, atol=1e-11)
    assert (_sums.COMPILER.patience < 0) == (columns < 20) and _sums.COMPILER.works


@pytest.mark.parametrize(("code", "length"), [(-1, 5000), (2, 5000), (0, 4999)])
def test_the_compiled_loop_is_never_given_rows_that_do_not_fit(patience, code, length):
    patience(0)
    with pytest.raises(ValueError, match=r"no cell|differ in length"):
        _sums.Tally([np.full(5000, code)], [2]).singles([np.ones(length)])


def test_a_fit_is_the_same_compiled_or_not_and_where_compiling_is_forbidden(patience, monkeypatch):
    def forbidden(*shape):
        raise OSError("cannot allocate executable memory")

    monkeypatch.setattr(_sums.COMPILER, "works", True)
    data = policies(9000)
    fits = []
    for additions in math.inf, 0, 100_000:
        patience(additions)
        fits.append(cp.cpglm("y ~ a + b + c + x", data))
        if not additions:
            monkeypatch.setattr(_scatter, "scatter", forbidden)
    assert not _sums.COMPILER.works
    for fit in fits[1:]:
        assert fit.coef().equals(fits[0].coef()) and fit.vcov().equals(fits[0].vcov())


def test_a_large_fit_is_that_of_numpy_alone_on_any_number_of_threads(patience, monkeypatch):
    patience(1e18)
    data = policies(400_000)
    formula = "k ~ a + b + c + x"
    one, three = (cp.glm_nb(formula, data, control={"threads": n}) for n in (1, 3))
    assert _sums.COMPILER.patience < 0
    assert one.coef().equals(three.coef()) and one.vcov().equals(three.vcov())
    monkeypatch.setattr(_sums.COMPILER, "works", False)
    plain = cp.glm_nb(formula, data)
    np.testing.assert_allclose(one.coef(), plain.coef(), atol=1e-11)
    np.testing.assert_allclose(np.diag(one.vcov()), np.diag(plain.vcov()), rtol=1e-9)


def test_a_modest_fit_loads_no_compiler():
    code = """
import sys, numpy as np, cplm_py as cp
i = np.arange(20_000)
cp.cpglm("y ~ factor(a)", {"y": (i % 3) * (1 + np.sin(i) / 2), "a": i % 50})
assert not {"llvmlite", "numba"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)


@pytest.mark.parametrize(
    "fitter",
    [
        lambda data: cp.zcpglm("y ~ c + x || x", data.assign(y=data.y * (data.index % 4 > 0))),
        lambda data: cp.glm_nb("k ~ a + c + x", data),
        lambda data: cp.cpglm("y ~ a + c + x", data),
    ],
)
def test_a_last_step_without_a_pass_leaves_the_maximum_and_its_covariance(fitter, monkeypatch):
    data = policies(6000)
    quick = fitter(data)
    monkeypatch.setattr(estimate, "_NEGLIGIBLE", 0.0)
    full = fitter(data)
    assert quick.loglik == pytest.approx(full.loglik, rel=1e-13)
    np.testing.assert_allclose(quick.coef(), full.coef(), atol=1e-10)
    np.testing.assert_allclose(np.diag(quick.vcov()), np.diag(full.vcov()), rtol=1e-6)


def test_a_claim_free_level_that_the_sample_missed_is_still_reported(monkeypatch):
    monkeypatch.setattr(blocks, "SAMPLE_ROWS", 200)
    data = policies(3000).astype({"c": str})
    unseen = np.setdiff1d(data.index, blocks.sample_positions(3000))[:4]
    data.loc[unseen, ["c", "y"]] = "rare", 0.0
    with pytest.warns(cp.BoundaryWarning, match=r"c = 'rare' \(4 rows\)"):
        cp.cpglm("y ~ c", data)


def test_files_give_the_same_fit_while_the_next_chunk_is_read(tmp_path):
    data = policies(3000).astype({"c": str}).astype({"c": "category"})
    data.to_parquet(tmp_path / "book.parquet", row_group_size=1100)
    files = cp.read_data(tmp_path / "book.parquet", chunksize=400)
    one, two = (cp.cpglm("y ~ c + x", files, control={"threads": n}) for n in (1, 2))
    assert one.coef().equals(two.coef()) and one.loglik == two.loglik
    np.testing.assert_allclose(one.coef(), cp.cpglm("y ~ c + x", data).coef(), atol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 5, 1000, 150_002])
@pytest.mark.parametrize("period", [1, 30])
def test_the_five_numbers_are_the_quartiles(n, period):
    values = np.random.default_rng(n).normal(size=n) + np.arange(n) % period
    np.testing.assert_allclose(five_numbers(values, 2), 2 * np.quantile(values, np.arange(5) / 4))


@pytest.mark.parametrize("chunked", [False, True])
def test_one_thread_means_one_in_every_pass(chunked, monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 500)
    pools = []
    pool = threads.ThreadPoolExecutor
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda *x: pools.append(x) or pool(*x))
    data = policies(3000)
    if chunked:
        data.to_parquet(tmp_path / "book.parquet")
        data = cp.read_data(tmp_path / "book.parquet", chunksize=1200)
    for fitter, formula in (cp.cpglm, "y ~ c + x"), (cp.glm, "y ~ x"), (cp.glm_nb, "k ~ c + x"):
        fitter(formula, data, control={"threads": 1})
    assert not pools
    cp.cpglm("y ~ c + x", data)
    assert pools


@pytest.mark.parametrize("scale", [1, 1e6])
def test_a_column_that_the_sample_missed_still_gets_its_last_step(scale, monkeypatch):
    monkeypatch.setattr(blocks, "SAMPLE_ROWS", 500)
    data = policies(4000).assign(flag=0.0, w=1e5)
    unseen = np.setdiff1d(data.index, blocks.sample_positions(4000))[0]
    data.loc[unseen, ["flag", "k", "w"]] = scale, 9, 1.0
    fit = cp.glm("k ~ flag", data, family="poisson", weights="w")
    assert fit.coef().iloc[1] * scale == pytest.approx(np.log(9 / data.k.drop(unseen).mean()))
    fit = cp.zerotrunc("k ~ flag", data[data.k > 0], weights="w")
    assert fit.vcov().iloc[1, 1] * scale**2 == pytest.approx(1 / 9, rel=2e-3)
