"""How often residual_tests reject at 5%: a true model, and one that misses something.

    python benchmarks/residual_study.py [SCALE]

SCALE multiplies the number of data sets. Each has 200 rows in 20 groups.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import cplm_py as cp

ROWS = 200
TESTS = ["uniformity", "dispersion", "zeros", "outliers", "time", "space"]
FITS = {
    "Poisson": lambda d: cp.glm("y ~ x", d, family="poisson"),
    "Tweedie": lambda d: cp.cpglm("y ~ x", d),
    "Poisson, (1 \\| g)": lambda d: cp.glmer("y ~ x + (1 | g)", d, family="poisson"),
}
#: The model, what it misses, nsim, and the data sets.
CASES = [
    ("Poisson", "nothing", 19, 300),
    ("Tweedie", "nothing", 19, 150),
    ("Poisson, (1 \\| g)", "nothing", 19, 150),
    ("Poisson", "overdispersion", 19, 30),
    ("Poisson", "extra zeros", 19, 30),
    ("Poisson", "a drift in time", 19, 30),
    ("Poisson", "a patch in space", 19, 30),
    ("Tweedie", "extra zeros", 19, 30),
    ("Poisson, (1 \\| g)", "overdispersion", 19, 30),
    ("Poisson, (1 \\| g)", "extra zeros", 19, 30),
    ("Poisson", "nothing", 199, 100),
]


def data_set(model, missed, rng):
    x = rng.normal(size=ROWS)
    east, north = rng.random((2, ROWS))
    time = np.arange(ROWS)
    group = rng.permutation(ROWS) % 20
    mean = np.exp(0.7 + 0.4 * x)
    if "g)" in model:
        mean *= np.exp(rng.normal(0, 0.5, 20))[group]
    if missed == "overdispersion":
        mean *= rng.gamma(4, 1 / 4, ROWS)
    elif missed == "a drift in time":
        mean *= np.exp(0.5 * np.sin(time / 10))
    elif missed == "a patch in space":
        mean *= np.where(np.hypot(east - 0.5, north - 0.5) < 0.3, 2.0, 1.0)
    y = cp.rtweedie(ROWS, mean, 0.7, 1.5, seed=rng) if model == "Tweedie" else rng.poisson(mean)
    if missed == "extra zeros":
        y = y * (rng.random(ROWS) > 0.15)
    return pd.DataFrame({"y": y, "x": x, "g": group, "t": time, "east": east, "north": north})


def main(scale):
    warnings.simplefilter("ignore", cp.CplmWarning)
    print(f"| Model | It misses | `nsim` | Data sets | {' | '.join(TESTS)} |\n{'|---' * 10}|")
    for case, (model, missed, nsim, count) in enumerate(CASES):
        rng = np.random.default_rng(case)
        options = {"time": "t", "coordinates": ["east", "north"], "nsim": nsim, "progress": False}
        tables = [
            cp.residual_tests(FITS[model](data_set(model, missed, rng)), seed=rng, **options)
            for _ in range(max(1, round(count * scale)))
        ]
        rates = np.mean([table["p_value"].reindex(TESTS) <= 0.05 for table in tables], axis=0)
        cells = " | ".join(f"{100 * rate:.1f}" for rate in rates)
        print(f"| {model} | {missed} | {nsim} | {len(tables)} | {cells} |", flush=True)


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 1.0)
