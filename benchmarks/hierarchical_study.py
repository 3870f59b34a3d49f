"""The bias of the count mixed models' estimates, and how often ranef_test rejects.

python benchmarks/hierarchical_study.py [REPEATS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import cplm_py as cp

MODEL, VARIANCE = "y ~ x + (1 | g)", 0.25
#: The counts' law, and the fit.
FITS = {
    "Poisson-gamma, HL": ("gamma", lambda d: cp.hglm(MODEL, d, rand_family="gamma")),
    "Poisson-gamma, ML": ("gamma", lambda d: cp.hglm(MODEL, d, rand_family="gamma", method="ML")),
    "Poisson-normal, HL": ("normal", lambda d: cp.hglm(MODEL, d)),
    "Poisson-normal, Laplace": ("normal", lambda d: cp.glmer(MODEL, d)),
    "Poisson-normal, PQL": ("normal", lambda d: cp.glmer(MODEL, d, method="PQL")),
    "Negative binomial-normal, HL": ("negbin", lambda d: cp.hglm(MODEL, d, family="negbin")),
    "Negative binomial-normal, Laplace": ("negbin", lambda d: cp.glmer(MODEL, d, family="negbin")),
}


def counts(rng, law, variance, groups=10, size=40):
    """Counts with a mean near 1, a slope of 0.3 and, if negative binomial, a theta of 2."""
    g, x = np.repeat(range(groups), size), rng.normal(size=groups * size)
    if law == "gamma":
        factors = rng.gamma(1 / variance, variance, groups)
    else:
        factors = np.exp(rng.normal(0, variance**0.5, groups))
    frailty = rng.gamma(2, 0.5, len(g)) if law == "negbin" else 1.0
    return pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(0.3 * x) * factors[g] * frailty)})


def estimates(fit):
    low, high = fit.confint("x").iloc[0]
    return fit.coef()["x"], low < 0.3 < high, fit.VarCorr()["g"].iloc[0, 0]


def main(repeats):
    warnings.simplefilter("ignore", cp.BoundaryWarning)
    print("| Fit | Slope (0.3) | Its 95% interval covers | Variance (0.25) |\n|---|---|---|---|")
    for name, (law, fit) in FITS.items():
        rng = np.random.default_rng(1)
        found = np.array([estimates(fit(counts(rng, law, VARIANCE))) for _ in range(repeats)])
        (slope, covered, variance), error = found.mean(axis=0), found[:, 2].std() / repeats**0.5
        print(
            f"| {name} | {slope:.3f} | {covered:.1%} | {variance:.3f} ± {error:.3f} |", flush=True
        )
    print("\n| Variance | F rejects | Likelihood ratio rejects |\n|---|---|---|")
    for variance in (0.0, 0.03):
        rng = np.random.default_rng(1)
        fits = (cp.glmer(MODEL, counts(rng, "normal", variance)) for _ in range(2 * repeats))
        f, ratio, _ = np.mean([cp.ranef_test(x, nsim=0).table.p_value < 0.05 for x in fits], axis=0)
        print(f"| {variance:g} | {f:.1%} | {ratio:.1%} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
