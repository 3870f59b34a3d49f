"""All 24 models of two counts against one negative binomial fit, and on ten times the rows."""

import numpy as np
import pandas as pd
from harness import HEADER, report_ratio, seconds

import cplm_py as cp

#: Six binary rating factors: the share of ones, and the effect on each count's log mean.
FACTORS = {
    "GEN": (0.16, 0.02, 0.16),
    "URB": (0.67, 0.02, 0.21),
    "ZON": (0.19, 0.08, -0.21),
    "LOY": (0.86, 0.01, -0.21),
    "AGE": (0.09, -0.02, 0.23),
    "POW": (0.80, 0.03, 0.32),
}
TERMS = " + ".join(FACTORS)


def policies(rows, seed=1):
    """Two claim counts that share a gamma factor, with the effects of Panagou (2020, Table 6)."""
    rng = np.random.default_rng(seed)
    shares, *effects = np.array(list(FACTORS.values())).T
    x = (rng.random((rows, len(FACTORS))) < shares).astype(int)
    means = np.exp([-2.5, -2.3] + x @ np.transpose(effects))
    counts = rng.poisson(means * rng.gamma(0.267, 1 / 0.267, (rows, 1)))
    return pd.DataFrame(np.hstack([x, counts]), columns=[*FACTORS, "N1", "N2"])


def rank(data):
    ranking = cp.bivreg_rank(f"N1 ~ {TERMS}", f"N2 ~ {TERMS}", data)
    assert ranking.table["converged"].sum() == 24


def main():
    small, large = policies(6_000), policies(60_000)
    one, every, tenfold = seconds(
        lambda: cp.glm_nb(f"N1 ~ {TERMS}", small),
        lambda: rank(small),
        lambda: rank(large),
        repeats=5,
    )
    print(HEADER)
    report_ratio("24 bivariate models, 6,000 policies", every, "one glm_nb", one, at_most=200)
    report_ratio("The same on 60,000 policies", tenfold, "6,000 policies", every, at_most=2)


if __name__ == "__main__":
    main()
