"""Simulated pairs of counts for the tests of bivreg."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import cplm_py as cp

FORMULAS = "A ~ x + g", "B ~ x"


def pairs(kind="mixed", n=400, seed=0):
    """Counts A and B with covariates x and g, and an exposure e that they do not depend on."""
    rng = np.random.default_rng(seed)
    x, g = rng.integers(-2, 3, n) / 2, rng.choice(["a", "b"], n)
    mean = np.exp(np.column_stack([0.4 * x + 0.3 * (g == "b"), -0.3 * x]))
    opposed = stats.norm.cdf(rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]], n))
    counts = {
        "mixed": lambda: rng.poisson(mean * rng.gamma(1.5, 1 / 1.5, (n, 1))),
        "inflated": lambda: (
            (rng.poisson(2 * mean * rng.gamma(3, 1 / 3, (n, 1))) + rng.poisson(0.7, (n, 1)))
            * (rng.random((n, 1)) > 0.3)
        ),
        "negative": lambda: stats.nbinom.ppf(opposed, 2, 2 / (2 + mean)),
        "under": lambda: stats.binom.ppf(opposed, 12, mean / (1 + mean)),
        "hundreds": lambda: rng.poisson(
            200 * mean * rng.gamma(20, 0.05, (n, 1)) * rng.gamma(20, 0.05, (n, 2))
        ),
    }[kind]()
    exposure = rng.choice([0.5, 1.0], n)
    return pd.DataFrame({"A": counts[:, 0], "B": counts[:, 1], "x": x, "g": g, "e": exposure})


def quietly(*arguments, **options):
    """bivreg, where an estimate on a boundary is beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.BoundaryWarning)
        return cp.bivreg(*arguments, **options)
