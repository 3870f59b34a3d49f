"""How often 95% intervals cover the truth, for zcpglm's coefficients and for Gini indices.

python benchmarks/coverage_study.py [zcpglm] [gini] [--runs 2000] [--seed 2013]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import cplm_py as cp

Z = 1.959964
COEFFICIENTS = pd.Series(
    {
        "zero_(Intercept)": -0.5,
        "zero_z": 0.8,
        "tw_(Intercept)": 1.0,
        "tw_x": 0.4,
        "tw_urban": -0.3,
    }
)
#: Rows, phi and p. A larger phi makes more Tweedie zeros, which are hard to tell from extra ones.
ZERO_DESIGNS = [(2_000, 1.0, 1.4), (2_000, 3.0, 1.4), (10_000, 3.0, 1.4)]
#: Rows, and whether the covariates are rounded, which leaves only a few dozen distinct scores.
GINI_DESIGNS = [(2_000, False), (10_000, False), (2_000, True)]
SCORES = ["true", "partial", "noisy"]


def zero_inflated(rng, rows, phi, p):
    """Rows from the model of `COEFFICIENTS`, and the share that are the Tweedie's own zeros."""
    x, z = rng.standard_normal((2, rows))
    urban = rng.integers(2, size=rows)
    g0, g1, b0, b1, b2 = COEFFICIENTS
    y = cp.rtweedie(rows, np.exp(b0 + b1 * x + b2 * urban), phi, p, seed=rng)
    extra = rng.random(rows) < 1 / (1 + np.exp(-g0 - g1 * z))
    return {"y": y * ~extra, "x": x, "z": z, "urban": urban}, np.mean(y == 0)


def zcpglm_coverage(rng, runs, rows, phi, p):
    """The coverage of each coefficient, by both covariances. No run is left out."""
    hits, own_zeros, warned = {"model": [], "observed": []}, [], 0
    for _ in range(runs):
        data, share = zero_inflated(rng, rows, phi, p)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = cp.zcpglm("y ~ x + urban || z", data)
        warned += bool(caught)
        own_zeros.append(share)
        for kind, found in hits.items():
            error = np.sqrt(np.diag(fit.vcov(type=kind)))
            found.append((fit.coef() - COEFFICIENTS).abs() <= Z * error)
    design = f"n = {rows:,}, phi = {phi:g} ({np.mean(own_zeros):.0%} own zeros; {warned} warned)"
    return {f"{design}, {kind}": pd.DataFrame(found).mean() for kind, found in hits.items()}


def scored(rng, rows, rounded):
    """Three scores of falling quality and a base premium. The first is the expected loss."""
    x = rng.standard_normal((4, rows))
    a, b, c, noise = np.clip(np.round(x), -1, 1) if rounded else x
    logs = {
        "base": 0.3 * a,
        "true": 0.3 * a + 0.3 * b + 0.2 * c,
        "partial": 0.3 * a + 0.3 * b,
        "noisy": 0.3 * a + 0.2 * c + 0.2 * noise,
    }
    return {name: np.exp(log) for name, log in logs.items()}


def true_indices(rng, rounded):
    """The population's indices: those of the expected loss, by sums that owe nothing to `gini`."""
    found = []
    for _ in range(10):
        data = scored(rng, 1_000_000, rounded)
        indices = []
        for name in SCORES:
            cells = np.unique(np.round(data[name] / data["base"], 10), return_inverse=True)[1]
            premium, loss = (np.bincount(cells, data[x]) / data[x].sum() for x in ("base", "true"))
            indices.append(100 * (1 - premium @ (2 * np.cumsum(loss) - loss)))
        found.append(indices)
    return pd.Series(np.mean(found, axis=0), SCORES)


def gini_coverage(rng, runs, rows, rounded):
    """The coverage of each index and of each difference, with about 60% of losses zero."""
    truth, hits = true_indices(rng, rounded), []
    for _ in range(runs):
        data = scored(rng, rows, rounded)
        data["loss"] = cp.rtweedie(rows, data["true"], 4.0, 1.5, seed=rng)
        result = cp.gini("loss", SCORES, "base", data, ties="pool" if rounded else "order")
        low, high = result.confint().to_numpy().T
        tests = result.anova()
        gaps = [truth[a] - truth[b] for a, b in tests.index.str.split(" - ")]
        covered = (tests["Difference"] - gaps).abs() <= Z * tests["Std. Error"]
        hits.append(pd.concat([(low <= truth) & (truth <= high), covered]))
    return {
        f"n = {rows:,}, {'tied and pooled' if rounded else 'no ties'}": pd.DataFrame(hits).mean()
    }


def main():
    studies = {"zcpglm": (zcpglm_coverage, ZERO_DESIGNS), "gini": (gini_coverage, GINI_DESIGNS)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help="zcpglm or gini; by default both")
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=2013)
    arguments = parser.parse_args()
    for name in arguments.studies or studies:
        study, designs = studies[name]
        for i, design in enumerate(designs):
            rows = study(np.random.default_rng([arguments.seed, i]), arguments.runs, *design)
            print((100 * pd.DataFrame(rows).T).to_markdown(floatfmt=".1f"), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
