"""The negative binomial-normal model against glm_nb, at the size of Schei's (2009) fleet.

python benchmarks/hierarchical.py [ROWS]
"""

import sys

import numpy as np
import pandas as pd
from harness import HEADER, report_ratio, seconds

import cplm_py as cp

FIXED = "claims ~ log(age + 2) + log(tons) + log(value) + log(power) + stroke + offset(log(cover))"
MIXED = f"{FIXED} + (1 | year)"


def fleet(rows, seed=1):
    """Ships in ten underwriting years, with about one claim for every ten."""
    rng = np.random.default_rng(seed)
    ships = pd.DataFrame({"year": rng.integers(10, size=rows), "age": rng.integers(30, size=rows)})
    size = rng.normal(size=rows)
    for name, centre in (("tons", 9.5), ("value", 16), ("power", 9)):
        ships[name] = np.exp(centre + 0.8 * size + rng.normal(0, 0.6, rows))
    ships["stroke"], ships["cover"] = rng.integers(2, size=rows), rng.uniform(0.5, 1, rows)
    logs = np.log(ships[["tons", "value", "power"]]) @ [-0.11, 0.07, 0.16]
    fixed = -4.3 + 0.15 * np.log(ships.age + 2) + logs + 0.43 * ships.stroke
    mean = ships.cover * np.exp(fixed + rng.normal(0, 0.12, 10)[ships.year])
    return ships.assign(claims=rng.poisson(mean * rng.gamma(1.1, 1 / 1.1, rows)))


def main(rows):
    ships = fleet(rows)
    fits = {
        "`hglm`": lambda: cp.hglm(MIXED, ships, family="negbin"),
        "`glmer`": lambda: cp.glmer(MIXED, ships, family="negbin"),
    }
    *ours, plain = seconds(*fits.values(), lambda: cp.glm_nb(FIXED, ships), repeats=5)
    print(HEADER)
    for name, taken in zip(fits, ours, strict=True):
        measure = f"Negative binomial-normal {name}, {rows:,} rows in 10 groups"
        report_ratio(measure, taken, "`glm_nb`", plain, at_most=10)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 53_588)
