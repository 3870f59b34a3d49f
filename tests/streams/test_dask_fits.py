"""Dask DataFrames, on a cluster of two processes on the loopback address, and with no client."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
from support import policies

import cplm_py as cp
from cplm_py.engines import blocks
from cplm_py.streams.source import ChunkSource

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

FORMULA = "y ~ scale(x) + a + factor(w) + offset(log(z))"


@pytest.fixture(scope="module")
def data():
    table = policies(900).sort_values("a", ignore_index=True)
    table["n"] = np.floor(table.y).astype(int) * (table.g > 4)
    table.loc[[5, 700], "x"] = np.nan
    return table


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        # Even with no dashboard, the scheduler serves its health by HTTP.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    ) as local:
        yield local


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        yield connected


@pytest.fixture(autouse=True)
def _small_sample(monkeypatch):
    monkeypatch.setattr(blocks, "SAMPLE_ROWS", 300)


def assert_same_fit(got, want):
    pd.testing.assert_series_equal(got.coef(), want.coef(), rtol=1e-8, atol=1e-9)
    pd.testing.assert_frame_equal(got.vcov(), want.vcov(), rtol=1e-7, atol=1e-10)
    assert got.loglik == pytest.approx(want.loglik, rel=1e-10)


def test_with_no_client(data):
    frame, kept = dd.from_pandas(data, npartitions=6), data.query("a != 'v'")
    got = cp.cpglm(FORMULA, frame[frame.a != "v"], chunksize=100)  # a partition is left empty
    want = cp.cpglm(FORMULA, kept)
    assert_same_fit(got, want)
    pd.testing.assert_series_equal(got.residuals().compute(), want.residuals())
    assert len(got.simulate(2, seed=1).compute()) == want.nobs
    with pytest.raises(cp.CplmError, match="must be a Dask DataFrame"):
        cp.cpglm(FORMULA, frame.y)


def test_generics_on_a_cluster(data, client):
    frame = dd.from_pandas(data, npartitions=4)
    got, want = cp.cpglm(FORMULA, frame), cp.cpglm(FORMULA, data)
    assert_same_fit(got, want)
    for options in ({"type": "HC0"}, {"cluster": "g"}):
        pd.testing.assert_frame_equal(got.vcov(**options), want.vcov(**options), rtol=1e-7)
    assert isinstance(got.fitted(), dd.Series)
    pd.testing.assert_series_equal(got.fitted().compute(), want.fitted())
    pd.testing.assert_frame_equal(
        got.predict(frame, se_fit=True).compute(), want.predict(data, se_fit=True)
    )
    scored = frame.assign(mean=got.predict(frame)).compute()
    np.testing.assert_allclose(scored["mean"], want.predict(data))
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(got)).coef(), got.coef())


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        ("zcpglm", "I(y * (g > 4)) ~ x || 1", {"p": 1.4}),
        ("glm", "z ~ x + a", {"family": "Gamma"}),
        ("glm_nb", "n ~ x + a", {}),
        ("zeroinfl", "n ~ x + a | b", {}),
        ("hurdle", "n ~ x + a | b", {}),
    ],
)
def test_every_fitter_on_a_cluster(data, client, fitter, formula, options):
    fit = getattr(cp, fitter)
    got, want = (fit(formula, x, **options) for x in (dd.from_pandas(data, npartitions=2), data))
    assert_same_fit(got, want)
    pd.testing.assert_series_equal(got.fitted().compute(), want.fitted())


def test_workers_keep_their_blocks_and_the_fit_outlives_its_client(data, cluster, tmp_path):
    def load(part):
        with open(tmp_path / "reads", "a") as log:
            log.write("x")
        return data[part * 300 : (part + 1) * 300]

    want = cp.cpglm("y ~ x + a", data).anova()
    with distributed.Client(cluster):
        fit = cp.cpglm("y ~ x + a", dd.from_map(load, range(3), meta=data[:0]))
        np.testing.assert_allclose(fit.anova(), want, rtol=1e-7)
        assert (tmp_path / "reads").read_text() == "x" * 6
    assert np.isfinite(fit.vcov(type="HC0")).all().all()


def test_faults_on_a_cluster(data, client, tmp_path):
    bad = dd.from_pandas(data.assign(y=data.y.mask(data.index == 500, -1)), npartitions=3)
    with pytest.raises(cp.DataError, match=r"partition 1: .*negative in 1 row \(500\)"):
        cp.cpglm("y ~ x", bad)
    drifting = dd.from_map(
        lambda part: data.assign(x=np.random.default_rng().random(900)), range(2), meta=data[:0]
    )
    with pytest.raises(cp.DataError, match="changed between passes"):
        cp.cpglm("y ~ x", drifting)
    dd.from_pandas(data, npartitions=3).to_parquet(tmp_path)
    stored = dd.read_parquet(tmp_path)
    (tmp_path / "part.1.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(cp.DataError, match=r"part\.1\.parquet"):
        cp.cpglm("y ~ x", stored)


def test_killing_a_worker_does_not_change_the_answer(data, client, monkeypatch):
    frame = dd.from_pandas(data, npartitions=6)
    want, total, killed = cp.cpglm(FORMULA, frame), ChunkSource.total, []

    def total_after_a_kill(source, function):
        if source.passes.count == 4 and not killed:
            holdings = client.has_what()
            address = max(holdings, key=lambda worker: len(holdings[worker]))
            killed.append(client.run(os.getpid, workers=[address])[address])
            os.kill(killed[0], 9)
        return total(source, function)

    monkeypatch.setattr(ChunkSource, "total", total_after_a_kill)
    got = cp.cpglm(FORMULA, frame)
    assert killed
    assert (got.loglik, got.p, list(got.coef())) == (want.loglik, want.p, list(want.coef()))
