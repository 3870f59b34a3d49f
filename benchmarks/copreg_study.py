"""Rerun the simulation study of Kastenmeier (2008, section 5.2): bias and coverage of copreg.

Each of the 24 scenarios of its Table 5.1 has 500 data sets of 1,000 policies. As there, the
covariates are drawn once, and the policies that turn out to have no claim are left out of the fit.
"""

import argparse
import itertools
import warnings

import numpy as np

import cplm_py as cp

PARAMETERS = ["α₁", "α₂", "β₁", "β₂", "ρ", "ν"]  # noqa: RUF001
#: rho, the severity's slope, the frequency's intercept and nu, in the order of the thesis.
SCENARIOS = list(itertools.product((0.1, 0.5, 0.9), (1.0, 3.0), (-1.0, -0.5), (0.5, 1.0)))


def replicate(rng, x, z, truth, options):
    """One data set's estimates, whether each 95% interval covers, and whether the fit converged."""
    a1, a2, b1, b2, rho, nu = truth
    mu, rate = np.exp(a1 + a2 * x), np.exp(b1 + b2 * z)
    data = cp.rcopreg(len(x), mu, rate, nu**2, rho, conditional=False, seed=rng).assign(x=x, z=z)
    fit = cp.copreg("severity ~ x", "frequency ~ z", data, **options)
    ends = fit.confint([0, 1, 2, 3, "theta", "phi"]).to_numpy(copy=True)
    ends[-1] = np.sqrt(ends[-1])
    covered = (ends[:, 0] <= truth) & (truth <= ends[:, 1])
    return [*fit.coef(), fit.theta, np.sqrt(fit.phi)], covered, fit.converged


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2008)
    parser.add_argument("--method", default="newton", choices=["newton", "mbp"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", cp.ConvergenceWarning)  # counted below, and still included
    x, z = np.random.default_rng(args.seed).random((2, args.rows))
    print("Each cell is the relative bias, then the coverage, both in percent.\n")
    print("| Scenario | α₂, β₁, ρ, ν |", " | ".join(PARAMETERS), "|")  # noqa: RUF001
    print("|---" * (len(PARAMETERS) + 2) + "|")
    biases, coverages, failures = [], [], 0
    for i, (rho, a2, b1, nu) in enumerate(SCENARIOS, 1):
        rng, truth = np.random.default_rng([args.seed, i]), np.array([1.0, a2, b1, 3.0, rho, nu])
        runs = [
            replicate(rng, x, z, truth, {"method": args.method}) for _ in range(args.replicates)
        ]
        estimates, covered, converged = map(np.array, zip(*runs, strict=True))
        biases.append(100 * (estimates.mean(axis=0) / truth - 1))
        coverages.append(100 * covered.mean(axis=0))
        failures += int(np.sum(~converged))
        cells = (f"{b:+.2f}, {c:.1f}" for b, c in zip(biases[-1], coverages[-1], strict=True))
        print(f"| {i} | {a2:g}, {b1:g}, {rho:g}, {nu:g} |", " | ".join(cells), "|", flush=True)
    coverage = np.round(coverages, 6)
    outside = int(np.sum((coverage < 92) | (coverage > 98)))
    print(f"\nLargest relative bias: {np.abs(biases).max():.2f}% (target: at most 5%)")
    print(
        f"Coverage: {coverage.min():.1f}% to {coverage.max():.1f}%, mean {coverage.mean():.2f}%; "
        f"{outside} of {coverage.size} outside the target of 92% to 98%"
    )
    print(f"Fits that did not converge: {failures} of {len(SCENARIOS) * args.replicates:,}")


if __name__ == "__main__":
    main()
