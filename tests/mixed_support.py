"""Data for the tests of mixed models."""

import functools
import warnings

import numpy as np
import pandas as pd

import cplm_py as cp


def clustered(n=600, seed=0, spread=0.6):
    """Rows in 24 groups g, nested in 6 of top and crossed with 5 of h. y has a slope in x by g.

    `wavy` follows a curve in t, and `sparse` is y with extra zeros.
    """
    rng = np.random.default_rng(seed)
    g, h = rng.integers(24, size=n), rng.integers(5, size=n)
    x, t, s = rng.normal(size=n), rng.uniform(0, 6, n), rng.uniform(0, 2, n)
    sizes = [(24, 1), (24, 0.6), (5, 0.7), (6, 1)]
    of_g, slope, of_h, of_top = (rng.normal(0, spread * sd, size) for size, sd in sizes)
    log_mean = 0.8 + (0.3 + slope[g] + 0.2 * of_g[g]) * x + of_g[g] + of_h[h] + of_top[g // 4]
    table = pd.DataFrame({"g": g, "h": np.array(list("abcde"))[h], "top": g // 4})
    table = table.assign(x=x, t=t, s=s, a=rng.choice(["u", "v"], n), w=rng.integers(1, 4, n))
    y = cp.rtweedie(n, np.exp(log_mean), 1.2, 1.4, seed=rng)
    wavy = cp.rtweedie(n, np.exp(1 + np.sin(t) + of_g[g] / 2), 1.0, 1.4, seed=rng)
    return table.assign(y=y, wavy=wavy, sparse=y * (rng.random(n) > 0.15 + 0.2 * s))


DATA = clustered()


@functools.cache
def fitted(formula, **options):
    """A fit to `DATA`, shared between tests."""
    return cp.cpglmm(formula, DATA, **options)


def quietly(formula, data=DATA, **options):
    """A fit that may be singular."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.BoundaryWarning)
        return cp.cpglmm(formula, data, **options)
