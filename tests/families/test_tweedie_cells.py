"""The compiled likelihood against the one in NumPy."""

import numpy as np
import pytest

from cplm_py.families.base import Rows
from cplm_py.families.jet import Jet
from cplm_py.families.tweedie import Tweedie
from cplm_py.models.bayes.criteria import row_logliks


def both(y, mu, phi, p):
    rows, eta = Rows(y), [np.log(mu), np.log(phi), p]
    with np.errstate(all="ignore"):
        want = Tweedie().loglik(rows, [Jet(x) for x in eta]).value
    return row_logliks(Tweedie(), rows, [np.atleast_2d(x) for x in eta])[0], want


@pytest.mark.parametrize("p", [1.0001, 1.004, 1.01, 1.1, 1.35, 1.5, 1.8, 1.99, 1.9999])
def test_series_agrees_for_every_size_of_peak(p):
    y = np.r_[0.0, np.geomspace(1e-3, 1e3, 599)]
    phi = np.random.default_rng(0).permutation(np.geomspace(1e-5, 1e5, 600))
    got, want = both(y, 1.02 * y + 1e-4, phi, p)
    # The compiled form subtracts terms of this size.
    bulk = y ** (2 - p) / phi / ((2 - p) * (p - 1))
    assert (np.abs(got - want) < 2e-8 + 1e-12 * np.abs(want) + 1e-14 * bulk).all()


@pytest.mark.parametrize("p", [1 + 1e-12, 1.5, 2 - 1e-12])
def test_extreme_dispersions_end_and_never_give_plus_infinity(p):
    phi = np.r_[np.geomspace(1e-300, 1e300, 61), 0.0, np.inf, np.nan]
    with np.errstate(all="ignore"):
        eta = [np.zeros((1, 1)), np.log(phi)[None], np.full((1, 1), p)]
    values = row_logliks(Tweedie(), Rows(np.full(len(phi), 2.0)), eta)[0]
    assert np.isfinite(values[29:33]).all()
    assert not np.isposinf(values).any()
    assert not np.isfinite(values[-3:]).any()
