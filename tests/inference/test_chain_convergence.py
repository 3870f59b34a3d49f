"""R-hat and effective sizes against ArviZ, and gelman_diag against R's coda."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import cplm_py as cp
from cplm_py.models.bayes.convergence import diagnose


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("chains", "n"), [(3, 333), (2, 40), (4, 11), (2, 4)])
def test_diagnostics_agree_with_arviz(chains, n):
    arviz = pytest.importorskip("arviz")
    noise = np.random.default_rng(n).standard_normal((chains, n))
    columns = [signal.lfilter([1], [1, -rho], noise) for rho in (-0.8, 0.0, 0.6, 0.99)]
    columns += [noise + np.arange(chains)[:, None], np.round(noise * 3), np.exp(3 * noise)]
    tail = {"method": "tail", "prob": (0.05, 0.95)}  # ArviZ 1 has other defaults
    want = [[arviz.rhat(x), arviz.ess(x, method="bulk"), arviz.ess(x, **tail)] for x in columns]
    got = diagnose(np.stack(columns, axis=2), list("abcdefg"))
    assert list(got.columns) == ["r_hat", "ess_bulk", "ess_tail"]
    np.testing.assert_allclose(got, np.array(want, dtype=float), rtol=1e-9)


def waves():
    i = np.arange(1, 42)
    return [
        pd.DataFrame(
            {
                "a": np.sin(i * i * k),
                "b": np.cos(i * (k + 0.5)) * k + k / 2,
                "c": np.sin(i / (k + 2)),
            }
        )
        for k in (1, 2, 3)
    ]


def test_gelman_diag_is_codas():
    got = cp.gelman_diag(waves())
    assert (list(got.index), list(got.psrf)) == (["a", "b", "c"], ["Point est.", "Upper C.I."])
    want = [[0.990412703863, 1.152761932424, 1.004625829878]]
    np.testing.assert_allclose(got.T, [*want, [1.029548703552, 1.533299250327, 1.060807837195]])
    assert got.mpsrf == pytest.approx(1.07278763282)
    assert "Multivariate psrf" in repr(got)

    got = cp.gelman_diag(waves(), 0.9, autoburnin=False)
    np.testing.assert_allclose(got["Upper C.I."], [1.026784353602, 1.387069452671, 1.006006471912])
    assert got.mpsrf == pytest.approx(1.06452890577)
    assert cp.gelman_diag(waves(), multivariate=False).mpsrf is None


@pytest.mark.parametrize(
    ("chains", "words"),
    [
        (waves()[:1], "at least two chains"),
        ([waves()[0], waves()[1].head(9)], "equal length"),
        ([waves()[0], waves()[1][["b", "a", "c"]]], "same columns"),
        ([waves()[0], waves()[1] * np.nan], "finite"),
        (3, "needs a result of bcplm"),
    ],
)
def test_gelman_diag_refuses(chains, words):
    with pytest.raises(cp.ArgumentError, match=words):
        cp.gelman_diag(chains)
