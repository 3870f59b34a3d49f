"""glmm beside glmmTMB on seeded random problems: ``python parts_study.py [COUNT]``."""

import collections
import sys
import warnings

import numpy as np
import pandas as pd
from harness import run_r
from scipy import linalg, special

import cplm_py as cp

FAMILIES = (
    *("gaussian", "binomial", "poisson", "nbinom1", "nbinom2", "truncated_poisson"),
    *("truncated_nbinom1", "truncated_nbinom2", "Gamma", "ziGamma", "tweedie", "poisson"),
)
TERMS = ("(1 | g)", "(x | g)", "diag(x | g)", "(1 | g) + (1 | h)", "ar1(0 + factor(t) | g)")
ZERO_PARTS = ("~ 0", "~ z", "~ z + (1 | g)", "~ (1 | g)", "~ z + (1 | h)")


def response(rng, family, mu, spread):
    """Draws with this mean. `spread` is a multiple of a usual dispersion."""
    if family == "gaussian":
        return np.log(mu) + rng.normal(size=len(mu)) * spread
    if family == "binomial":
        return rng.binomial(6, special.expit(np.log(mu) - 1))
    if "Gamma" in family:
        return rng.gamma(2 / spread, mu * spread / 2)
    if family == "tweedie":
        return cp.rtweedie(len(mu), mu, 1.5 * spread, rng.uniform(1.3, 1.7), seed=rng)
    shape = {"1": mu, "2": 2.0, "n": 1e9}[family[-1]] / spread
    draws = rng.poisson(rng.gamma(shape, mu / shape, (200, len(mu))))
    first = (draws > 0).argmax(axis=0) if "truncated" in family else 0
    return np.maximum(draws[first, np.arange(len(mu))], "truncated" in family)


def problem(seed):
    """A table, and the arguments of a model that holds the truth."""
    rng = np.random.default_rng([16, seed])
    family = FAMILIES[seed % len(FAMILIES)]
    groups = rng.choice([8, 15, 30])
    n = rng.choice([150, 250, 400])
    g, h, t = rng.integers([[groups], [7], [5]], size=(3, n))
    x, z = rng.normal(size=(2, n))
    sd = rng.choice([0.1, 0.4, 0.8])
    term = rng.choice(TERMS)
    eta = rng.uniform(0.3, 1.8) + 0.3 * x
    if "ar1" in term:
        correlations = linalg.toeplitz(rng.uniform(-0.5, 0.95) ** np.arange(5))
        eta += sd * rng.multivariate_normal(np.zeros(5), correlations, groups)[g, t]
    else:
        eta += rng.normal(0, sd, groups)[g] + rng.normal(0, sd / 2, groups)[g] * x * ("x" in term)
        eta += rng.normal(0, sd / 2, 7)[h] * ("h" in term)
    varies = family not in ("binomial", "poisson", "truncated_poisson") and rng.random() < 0.35
    y = response(rng, family, np.exp(eta), np.exp(0.3 * z * varies))
    zero = "~ 0"
    if family not in ("gaussian", "Gamma"):
        zero = rng.choice(ZERO_PARTS[family == "ziGamma" :])
    if zero != "~ 0":
        logit = rng.uniform(-1.5, 0) + 0.7 * z * ("z" in zero)
        logit += rng.normal(0, 0.8, groups)[g] * ("g" in zero)
        logit += rng.normal(0, 0.8, 7)[h] * ("h" in zero)
        y = y * (rng.random(n) > special.expit(logit))
    left = "cbind(y, 6 - y)" if family == "binomial" else "y"
    arguments = {
        "formula": f"{left} ~ x + {term}",
        "family": f"{family}(link = 'log')" if "Gamma" in family else f"{family}()",
        "ziformula": str(zero),
        "dispformula": "~ z" if varies else "~ 1",
        "REML": bool(rng.random() < 0.15),
    }
    return pd.DataFrame({"seed": seed, "y": y, "x": x, "z": z, "g": g, "h": h, "t": t}), arguments


def peer_logliks(problems):
    """glmmTMB's objective where it stopped, and whether it says that it converged."""
    lines = [
        "suppressMessages(library(glmmTMB))",
        "show <- function(m) cat(if (inherits(m, 'try-error')) c('nan', 0) else",
        "  c(-m$fit$objective, 1 * (m$fit$convergence == 0)), '')",
    ]
    for table, arguments in problems:
        given = ", ".join(f"{key} = {x}" for key, x in arguments.items())
        given = given.replace("True", "TRUE").replace("False", "FALSE")
        rows = f"d[d$seed == {table.seed[0]}, ]"
        lines.append(f"show(try(glmmTMB({given}, data = {rows}, se = FALSE), silent = TRUE))")
    found = []
    for i in range(3, len(lines), 30):  # R takes only so long a line
        tables = pd.concat(table for table, _ in problems[i - 3 : i + 27])
        found += run_r("\n".join(lines[:3] + lines[i : i + 30]), tables)
    return np.reshape(found, (-1, 2))


def verdict(table, arguments, peer, peer_converged):
    """How our fit compares, and by how much."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cp.glmm(data=table, **arguments)
    gap = fit.loglik - peer
    warned = any("singular" not in str(w.message) for w in caught)
    if not fit.converged:
        return "we did not converge, and warned", gap
    if not abs(gap) > 0.01:
        return ("within 0.01" if np.isfinite(gap) else "glmmTMB failed"), gap
    if gap > 0:
        return "higher than glmmTMB", gap
    state = "converged" if peer_converged else "did not converge"
    return f"lower, {'with' if warned else 'WITHOUT'} a warning, and glmmTMB {state}", gap


if __name__ == "__main__":
    problems = [problem(seed) for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 120)]
    counts = collections.Counter()
    for (table, arguments), peer in zip(problems, peer_logliks(problems), strict=True):
        outcome, gap = verdict(table, arguments, *peer)
        counts[outcome] += 1
        if outcome != "within 0.01":
            print(f"Seed {table.seed[0]}: {outcome} ({gap:+.3f}): {arguments}", file=sys.stderr)
    print("| Our log-likelihood | Problems |\n|---|---|")
    for outcome, count in counts.most_common():
        print(f"| {outcome} | {count} |")
