"""Helpers that many tests share."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cplm_py as cp
from cplm_py.families.jet import Jet

#: From R, on the shipped data: see r_values.R.
R_VALUES = json.loads(Path(__file__).with_name("r_values.json").read_text())


def upstream(name):
    """A data set that is not shipped. The test is skipped unless CPLM_DATA_DIR holds it."""
    folder = os.environ.get("CPLM_DATA_DIR")
    if not folder or not any(Path(folder).glob(f"{name}.*")):
        pytest.skip(f"{name} is not shipped: set CPLM_DATA_DIR to a folder that holds it")
    return cp.load_data(name)


def yip_yau():
    """The rows and units of AutoClaim that the cplm vignette uses."""
    claims = upstream("AutoClaim").query("IN_YY")
    return claims.assign(CLM_AMT5=claims.CLM_AMT5 / 1000, INCOME=claims.INCOME / 10000)


def policies(n=400, seed=0):
    """A small table: covariates x and z, factors a and b, groups g, weights w and a Tweedie y."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.uniform(1, 3, n),
            "a": rng.choice(list("uvw"), n),
            "b": rng.choice(["hi", "lo"], n),
            "g": rng.integers(20, size=n),
            "w": rng.integers(1, 4, n),
        }
    )
    mean = np.exp(0.5 + 0.3 * table.x + 0.4 * (table.a == "v"))
    return table.assign(y=cp.rtweedie(n, mean, 1.5, 1.4, seed=rng))


def standard_errors(fit, **options):
    return np.sqrt(np.diag(fit.vcov(**options)))


def check_derivatives(function, values, step=1e-5, rtol=1e-6, atol=1e-7):
    """Compare the derivatives of ``function(jets) -> Jet`` at `values` with central differences."""

    def at(order, moved=None, by=0.0):
        with np.errstate(all="ignore"):
            jets = [Jet.variable(x + by * (i == moved), i, order) for i, x in enumerate(values)]
            return function(jets)

    def close(got, up, down):
        want = (up - down) / (2 * step)
        assert np.isfinite(want).all()
        np.testing.assert_allclose(*np.broadcast_arrays(got, want), rtol=rtol, atol=atol)

    exact = at(2)
    np.testing.assert_allclose(exact.value, at(0).value, rtol=1e-12, atol=1e-12)
    for j in range(len(values)):
        up, down = at(1, j, step), at(1, j, -step)
        close(exact.gradient.get(j, 0.0), up.value, down.value)
        for i in range(j + 1):
            close(
                exact.hessian.get((i, j), 0.0), up.gradient.get(i, 0.0), down.gradient.get(i, 0.0)
            )
