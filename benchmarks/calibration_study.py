"""Simulation-based calibration of bcplm (Talts and others, 2018).

    python benchmarks/calibration_study.py [--replicates 500] [--seed 1] [--model M] [--sampler S]

Parameters are drawn from the prior and data from the model. If the sampler draws from the
posterior, the rank of each true value among the draws is uniform.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import cplm_py as cp

GROUPS, ROWS, DRAWS, BINS = 6, 60, 99, 10
PRIORS = {"prior_beta_var": 0.25, "bound_phi": 2.0, "bound_p": (1.2, 1.8)}
SHAPE, SCALE = 3.0, 0.5
DF, MATRIX = 6.0, np.array([[1.0, 0.3], [0.3, 0.6]])
MODELS = {
    "intercept": ("y ~ x + (1 | g)", {"prior_variance": (SHAPE, SCALE)}),
    "slope": ("y ~ x + (x | g) || 1", {"prior_covariance": (DF, MATRIX), "weights": "w"}),
}
#: One chain, thinned until its draws are nearly independent.
SAMPLERS = {
    "nuts": {"n_burnin": 200, "n_thin": 4, "tune_iter": 0},
    "metropolis": {"n_burnin": 100, "n_thin": 40, "tune_iter": 500},
}


def simulate(model, rng):
    """The true values, by their names in the draws, and a table drawn with them."""
    x, g = rng.standard_normal(ROWS), np.arange(ROWS) % GROUPS
    beta = rng.normal(0, PRIORS["prior_beta_var"] ** 0.5, 3)
    phi, p = rng.uniform(0, PRIORS["bound_phi"]), rng.uniform(*PRIORS["bound_p"])
    if model == "intercept":
        variance = SCALE / rng.standard_gamma(SHAPE)
        u = rng.normal(0, variance**0.5, GROUPS)
        y = cp.rtweedie(ROWS, np.exp(beta[0] + beta[1] * x + u[g]), phi, p, seed=rng)
        truth = {"(Intercept)": beta[0], "x": beta[1], "phi": phi, "p": p, "u1": u[0]}
        return truth | {"Sigma1[1,1]": variance}, pd.DataFrame({"y": y, "x": x, "g": g})
    sigma, w = stats.invwishart.rvs(DF, MATRIX, random_state=rng), rng.uniform(0.5, 2, ROWS)
    u = rng.multivariate_normal(np.zeros(2), sigma, GROUPS)
    mean = np.exp(beta[0] + u[g, 0] + (beta[1] + u[g, 1]) * x)
    y = cp.rtweedie(ROWS, mean, phi / w, p, seed=rng) * (rng.random(ROWS) > special.expit(beta[2]))
    truth = dict(zip(["tw_(Intercept)", "tw_x", "zero_(Intercept)"], beta, strict=True))
    truth |= {"phi": phi, "p": p, "u1": u[0, 0], f"u{GROUPS + 1}": u[0, 1]}
    truth |= {f"Sigma1[{i + 1},{j + 1}]": sigma[i, j] for i, j in ((0, 0), (1, 0), (1, 1))}
    return truth, pd.DataFrame({"y": y, "x": x, "g": g, "w": w})


def ranks(model, sampler, replicates, seed):
    """For each replicate and parameter, how many of the draws are below the true value."""
    (formula, options), lengths, rows = MODELS[model], SAMPLERS[sampler], []
    options = options | PRIORS | lengths | {"sampler": sampler, "n_chains": 1, "n_report": 0}
    for rng in np.random.default_rng(seed).spawn(replicates):
        truth, table = simulate(model, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cp.CplmWarning)  # 99 draws are few, and bounds bind
            n_iter = lengths["n_burnin"] + DRAWS * lengths["n_thin"]
            (draws,) = cp.bcplm(formula, table, n_iter=n_iter, seed=rng, **options).sims_list
        rows.append((draws[list(truth)] < pd.Series(truth)).sum())
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--model", choices=MODELS, default="intercept")
    parser.add_argument("--sampler", choices=SAMPLERS, default="nuts")
    arguments = parser.parse_args()
    print(f"| Parameter | Ranks in {BINS} equal bins | Chi-squared p | In the central 90% |")
    print("|---|---|---|---|")
    for name, rank in ranks(**vars(arguments)).items():
        counts = np.bincount(rank * BINS // (DRAWS + 1), minlength=BINS)
        print(
            f"| `{name}` | {' '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} | "
            f"{rank.between(5, 94).mean():.1%} |"
        )


if __name__ == "__main__":
    main()
