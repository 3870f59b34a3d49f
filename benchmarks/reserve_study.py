"""How often do glmReserve's 90% intervals cover a triangle's outstanding payments?

Run as ``python benchmarks/reserve_study.py [row ...]``; all rows take about 20 CPU-minutes.
"""

import sys
import warnings

import numpy as np

import cplm_py as cp

#: Ten years of a long-tailed book, with the volume and the noise of Taylor and Ashe's triangle.
SHARES = np.array([7, 17, 18, 19, 11, 8, 7, 5, 6, 2]) / 100
MEANS = np.outer(np.linspace(4.5e6, 6e6, 10), SHARES)
FUTURE = np.add.outer(np.arange(10), np.arange(10)) > 9
PHI = {1: 52_000.0, 1.5: 73.0}
#: The true power, then var_power, mse_method, nsim and the number of triangles.
ROWS = [
    (1, 1, "formula", None, 500),
    (1.5, None, "formula", None, 500),
    (1, 1, "bootstrap", 99, 300),
    (1.5, 1.5, "bootstrap", 99, 300),
    (1.5, None, "bootstrap", 39, 200),
    (1.5, None, "bayes", 999, 200),
]
#: The futures against which each interval is scored. They are independent of its triangle.
FUTURES = 20_000


def increments(rng, means, power):
    if power == 1:
        return PHI[1] * rng.poisson(means / PHI[1])
    return cp.rtweedie(means.size, means.ravel(), PHI[power], power, seed=rng).reshape(means.shape)


def study(row):
    power, var_power, method, nsim, count = ROWS[row]
    rng = np.random.default_rng(row)
    totals = increments(rng, np.tile(MEANS[FUTURE], (FUTURES, 1)), power).sum(axis=1)
    misses = []
    warned = 0
    for _ in range(count):
        triangle = np.where(FUTURE, np.nan, increments(rng, MEANS, power))
        draws = {} if nsim is None else {"nsim": nsim, "seed": rng, "progress": False}
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            reserve = cp.glmReserve(triangle, var_power, cum=False, mse_method=method, **draws)
        low, high = reserve.quantile([0.05, 0.95]).loc["total"]
        misses.append([np.mean(totals < low), np.mean(totals > high)])
        warned += any(x.category is cp.ConvergenceWarning for x in given)
    misses = 100 * np.array(misses)
    covered = 100 - misses.sum(axis=1)
    error = covered.std(ddof=1) / np.sqrt(count)
    below, above = misses.mean(axis=0)
    print(
        f"| {method} | {power} | {var_power} | {nsim or ''} | {count} | "
        f"{covered.mean():.1f} ± {error:.1f} | {below:.1f} | {above:.1f} | {warned} |",
        flush=True,
    )


if __name__ == "__main__":
    print(
        "| Method | True p | `var_power` | `nsim` | Triangles | Covered, % | Below, % | Above, % | "
        "`ConvergenceWarning` |\n|---|---|---|---|---|---|---|---|---|"
    )
    for row in map(int, sys.argv[1:]) if sys.argv[1:] else range(len(ROWS)):
        study(row)
