"""Rerun the simulation study of Lu (2019, Appendix 2): estimates and forecasts of freqsev.

Each data set has 10,000 policies of one period, from the model with J = 1. With --datacar, fit the
paper's four models to its 65,324 dataCar policies instead, and compare the maxima with Table 6.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from panel import COST, COUNT, lu_policies
from scipy import special

import cplm_py as cp

#: Each parameter's true value, and its mean and standard deviation in the paper's Table 9.
TABLE_9 = {
    "frequency_x1": (0.5, 0.501, 0.12),
    "rate_x2": (0.6, 0.598, 0.11),
    "alpha1": (2.0, 2.02, 0.13),
    "alpha2": (2.0, 2.10, 0.14),
    "c1": (1.0, 1.06, 0.07),
    "c2": (1.0, 0.97, 0.08),
    "b01": (0.0, 0.01, 0.06),
    "b10": (0.0, 0.01, 0.05),
    "b11": (0.5, 0.052, 0.2),
    "delta": (1.0, 0.97, 0.2),
}
#: The arguments of each model, and its log-likelihood in Table 6.
TABLE_6 = {
    "M0": ({"J": 0}, -11209),
    "M1": ({"J": 1}, -11154),
    "M2bis": ({"J": 2, "independent": True}, -11198),
    "M2": ({"J": 2}, -11087),
}
PAST = {"policy": [1], "x1": [0.0], "x2": [0.0], "count": [1], "cost": [1.6]}


def true_forecast():
    """Equation 13 at the true parameters, after one claim of 1.6."""
    powers, weights = np.arange(3), np.array([1, 1, 0.25])  # (1 + u1 u2 / 2)^2

    def integral(first, second):
        a, b = powers + 3 + first, powers + 3 + second
        return weights @ (special.gamma(a) / 2.0**a * special.gamma(b) / 2.6**b)

    return integral(1, -1) / integral(0, 0)


def replicate(rng, rows):
    """One data set's estimates, errors and intervals, with the forecast as a last row."""
    x1, x2 = rng.standard_normal((2, rows))
    data = cp.rfreqsev(
        np.exp(0.5 * x1), np.exp(0.6 * x2), alpha=(2, 2), b=[[1, 0], [0, 0.5]], seed=rng
    )
    fit = cp.freqsev("count ~ x1", "cost ~ x2", data.assign(x1=x1, x2=x2), J=1)
    table = pd.concat([fit.summary().coefficients.iloc[:, :2], fit.parameters]).join(fit.confint())
    forecast = fit.predict(PAST, "cost", history=PAST, id="policy", interval="confidence")
    table.loc["forecast"] = forecast.to_numpy()[0]
    return table.loc[[*TABLE_9, "forecast"]].to_numpy(), fit.converged, data[["count", "cost"]]


def simulation(replicates, rows, seed):
    """Print the study's table."""
    streams = np.random.default_rng(seed).spawn(replicates)
    tables, converged, samples = zip(*(replicate(rng, rows) for rng in streams), strict=True)
    found = np.array(tables)
    truths = TABLE_9 | {"forecast": (round(true_forecast(), 3), "", "")}
    print("| | True | Mean | Median | SD | Median SE | Coverage | Lu's mean | Lu's SD |")
    print("|---" * 9 + "|")
    for i, (name, (truth, mean, spread)) in enumerate(truths.items()):
        estimate, error, low, high = found[:, i].T
        figures = estimate.mean(), np.median(estimate), estimate.std(ddof=1), np.median(error)
        cells = " | ".join(f"{x:.3f}" for x in figures)
        covered = np.mean((low <= truth) & (truth <= high))
        print(f"| {name} | {truth:g} | {cells} | {covered:.0%} | {mean} | {spread} |")
    worst = np.abs(found[:, -1, 0] / true_forecast() - 1).max()
    print(
        f"\n{sum(converged)} of {replicates} fits converged. Largest forecast error: {worst:.1%}."
    )
    print(pd.concat(samples).agg(["mean", "var"]).round(2))


def datacar():
    """Print our maxima beside the paper's."""
    policies = lu_policies()
    print("| Model | Parameters | Ours | Gain on M0 | Lu's | Lu's gain | alpha2 | delta |")
    print("|---" * 8 + "|")
    fits = {name: cp.freqsev(COUNT, COST, policies, **x) for name, (x, _) in TABLE_6.items()}
    for name, fit in fits.items():
        printed, gain = TABLE_6[name][1], fit.loglik - fits["M0"].loglik
        print(
            f"| {name} | {fit.n_params} | {fit.loglik:.2f} | {gain:.1f} | {printed} | "
            f"{printed - TABLE_6['M0'][1]} | {fit.alpha2:.3f} | {fit.delta:.3g} |"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=2019)
    parser.add_argument("--datacar", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cp.BoundaryWarning)
    if arguments.datacar:
        datacar()
    else:
        simulation(arguments.replicates, arguments.rows, arguments.seed)
