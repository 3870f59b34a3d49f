"""How often do glmReserve's 90% intervals cover a triangle's outstanding payments?

Each interval is scored against the futures of all the simulated squares, which are independent of
its triangle. A control variate takes out much of the Monte Carlo error: the chain ladder's reserve
times the true quantiles of outcome over reserve, which misses 5% on each side by construction.
"""

import argparse
import warnings

import numpy as np

import cplm_py as cp

#: Ten years of a long-tailed book, with the volume and the noise of Taylor and Ashe's triangle.
SHARES = np.array([7, 17, 18, 19, 11, 8, 7, 5, 6, 2]) / 100
MEANS = np.outer(np.linspace(4.5e6, 6e6, 10), SHARES)
FUTURE = np.add.outer(np.arange(10), np.arange(10)) > 9
PHI = {1: 52_000.0, 1.5: 73.0}
#: The true power, the arguments, and the number of triangles.
ROWS = [
    (1, {"var_power": 1, "mse_method": "bootstrap", "nsim": 39}, 150),
    (1.5, {"var_power": 1.5, "mse_method": "bootstrap", "nsim": 39}, 150),
    (1.5, {"var_power": None, "mse_method": "bootstrap", "nsim": 19}, 40),
    (1.5, {"var_power": None, "mse_method": "bayes", "nsim": 900, "n_iter": 800}, 100),
    (1, {"var_power": 1, "mse_method": "formula"}, 200),
    (1.5, {"var_power": None, "mse_method": "formula"}, 200),
]
SQUARES = 40_000


def increments(rng, means, power):
    if power == 1:
        return PHI[1] * rng.poisson(means / PHI[1])
    return cp.rtweedie(means.size, means.ravel(), PHI[power], power, seed=rng).reshape(means.shape)


def chain_ladder(squares):
    """The total reserve from the upper triangle of each square."""
    amounts = squares.cumsum(axis=2)
    for lag in range(1, 10):
        past, before = amounts[:, : 10 - lag, lag], amounts[:, : 10 - lag, lag - 1]
        factor = past.sum(axis=1) / before.sum(axis=1)
        amounts[:, 10 - lag :, lag] = factor[:, None] * amounts[:, 10 - lag :, lag - 1]
    return amounts[:, :, -1].sum(axis=1) - squares[:, ~FUTURE].sum(axis=1)


def study(row, times):
    power, options, count = ROWS[row]
    rng = np.random.default_rng(row)
    squares = increments(rng, np.tile(MEANS, (SQUARES, 1, 1)), power)
    totals = squares[:, FUTURE].sum(axis=1)
    ladders = chain_ladder(squares)
    ratios = np.quantile(totals / ladders, [0.05, 0.95])
    if "nsim" in options:
        options = options | {"seed": rng, "progress": False}

    def missed(low, high):
        return 100 * np.array([np.mean(totals < low), np.mean(totals > high)])

    plain = []
    controls = []
    warned = 0
    for square, ladder in zip(squares[: count * times], ladders, strict=False):
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            reserve = cp.glmReserve(np.where(FUTURE, np.nan, square), cum=False, **options)
        plain.append(missed(*reserve.quantile([0.05, 0.95]).loc["total"]))
        controls.append(missed(*ladder * ratios))
        warned += any(x.category is cp.ConvergenceWarning for x in given)
    adjusted = np.array(plain) - controls + 5
    shares = [100 - adjusted.sum(axis=1), *adjusted.T, 100 - np.sum(plain, axis=1)]
    cells = [
        options["mse_method"],
        power,
        options["var_power"],
        options.get("nsim", ""),
        len(plain),
    ]
    cells += [f"{x.mean():.1f} ± {x.std(ddof=1) / np.sqrt(len(x)):.1f}" for x in shares]
    print("|", " | ".join(map(str, [*cells, warned])), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=range(len(ROWS)))
    parser.add_argument("--times", type=int, default=1, help="multiplies the triangles")
    arguments = parser.parse_args()
    print(
        "| Method | True p | `var_power` | `nsim` | Triangles | Covered | Below | Above | "
        "Covered, with no control | `ConvergenceWarning` |\n" + "|---" * 10 + "|"
    )
    for row in arguments.rows:
        study(row, arguments.times)
