"""Bias and coverage of bivreg's estimates, on draws from fits of its own models."""

import warnings

import numpy as np
import pandas as pd

import cplm_py as cp

SAMPLES, ROWS, SEED = 200, 2000, 1
MODELS = {
    "BZIP-1": {"model": "BZIP-1"},
    "CS": {"model": "CS"},
    "BLN": {"model": "BLN"},
    "BGPR-1": {"model": "BGPR-1"},
    "Gumbel, NB-2": {"dependence": "gumbel", "margins": "nb2"},
}


def estimates(fit):
    """Every parameter, with its standard error."""
    table = fit.summary().coefficients.iloc[:, :2]
    return np.vstack([table, fit.parameters])


def main():
    warnings.simplefilter("ignore", cp.BoundaryWarning)
    rng = np.random.default_rng(SEED)
    x = rng.integers(2, size=(ROWS, 1))
    rates = np.exp([-1.0, -0.7] + x * [0.4, -0.3]) * rng.gamma(2, 0.5, (ROWS, 1))
    counts = rng.poisson(rates * rng.gamma(2, 0.5, (ROWS, 2))) + rng.poisson(0.02, (ROWS, 1))
    table = pd.DataFrame(np.hstack([x, counts]), columns=["x", "A", "B"])
    print("| Model | Largest bias, in standard deviations | Coverage of 95% Wald intervals |")
    print("|---|---|---|")
    for name, options in MODELS.items():
        truth = cp.bivreg("A ~ x", "B ~ x", table, **options)
        fits = [
            truth.update(data=table.assign(**truth.simulate(1, rng).sim_1)) for _ in range(SAMPLES)
        ]
        assert all(fit.converged for fit in fits)
        values, errors = np.array([estimates(fit) for fit in fits]).transpose(2, 0, 1)
        gaps = values - estimates(truth)[:, 0]
        bias, covered = np.abs(gaps.mean(0) / gaps.std(0)), (np.abs(gaps) < 1.96 * errors).mean(0)
        print(
            f"| {name} | {bias.max():.2f} | {covered.min():.1%} to {covered.max():.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
