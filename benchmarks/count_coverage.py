"""How often the count models' intervals cover, and how often their tests reject a true model.

python benchmarks/count_coverage.py
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import cplm_py as cp

ROWS, REPEATS, THETA, AT = 1000, 400, 2.0, {"x": [1.0], "limit": [2.0]}


def covers(table, truth):
    return np.ravel(table["lwr"])[0] <= truth <= np.ravel(table["upr"])[0]


def trial(rng):
    """One data set of each kind, and what became of each interval and test."""
    x, limit = rng.normal(size=2 * ROWS), rng.choice([0.5, 2.0], 2 * ROWS)
    mu, q = np.exp(1 + 0.4 * x), special.expit(-0.5 + 0.5 * x)
    counts = rng.poisson(mu * rng.gamma(THETA, 1 / THETA, len(x))) * (rng.random(len(x)) > q)
    data = pd.DataFrame({"x": x, "limit": limit, "y": counts, "plain": rng.poisson(mu)})
    claims = data.assign(size=np.exp(0.5 + 0.3 * x + rng.normal(size=len(x)))).query("size > limit")
    data = data.iloc[:ROWS]
    inflated = cp.zeroinfl("y ~ x", data, dist="negbin")
    sizes = cp.sevreg("size ~ x", claims.iloc[:ROWS], deductible="limit")
    poisson, mean = cp.glm("plain ~ x", data, family="poisson"), np.exp(1.4)
    truths = {"response": mean / 2, "zero": 0.5, "prob": (1 + (1 + mean / THETA) ** -THETA) / 2}
    found = {
        f"`zeroinfl`: 95% interval for `{kind}` covers": covers(
            inflated.predict(AT, kind, interval="confidence"), truth
        )
        for kind, truth in truths.items()
    }
    reported = sizes.predict(AT, "survival", interval="confidence")
    return found | {
        "`sevreg`: 95% interval for `survival` covers": covers(
            reported, special.ndtr(0.8 - np.log(2))
        ),
        "`odTest` rejects Poisson counts at 5%": cp.odTest(cp.glm_nb("plain ~ x", data)).p_value
        <= 0.05,
        "`frequency_check` rejects Poisson counts at 5%": cp.frequency_check(
            poisson, 99, seed=rng
        ).p_value
        <= 0.05,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", cp.BoundaryWarning)
    generator = np.random.default_rng(1)
    for name, share in pd.DataFrame([trial(generator) for _ in range(REPEATS)]).mean().items():
        print(f"| {name} | {share:.1%} |")
