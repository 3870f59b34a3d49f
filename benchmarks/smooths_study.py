"""The coverage of gam's bands, and the size of its tests: ``python smooths_study.py [COUNT]``.

Two curves are Gu and Wahba's (1991). A third covariate and a factor have no effect.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import cplm_py as cp

ROWS = 500
FORMULA = "y ~ s(x0) + s(x1, k = 15) + s(null) + s(g, bs = 're')"
CURVES = {
    "s(x0)": lambda d: 0.8 * np.sin(np.pi * d.x0),
    "s(x1)": lambda d: (
        0.04 * d.x1**11 * (10 * (1 - d.x1)) ** 6 + 2 * (10 * d.x1) ** 3 * (1 - d.x1) ** 10
    ),
}
DRAWS = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.6),
    "binomial": lambda rng, eta: rng.binomial(1, special.expit(eta - 1)),
    "nb": lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
    "tw": lambda rng, eta: cp.rtweedie(len(eta), np.exp(eta), 2.0, 1.5, seed=rng),
}


def trial(family, seed):
    """The shares of rows at which the bands of the link and of each curve hold the truth, whether
    each null term is rejected at 5%, and whether the search converged.
    """
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(size=(ROWS, 3)), columns=["x0", "x1", "null"])
    d["g"] = pd.Categorical(rng.integers(15, size=ROWS))
    truths = {name: curve(d) for name, curve in CURVES.items()}
    eta = sum(truths.values())
    d["y"] = DRAWS[family](rng, eta.to_numpy())
    fit = cp.gam(FORMULA, d, family=family, progress=False)
    link = fit.predict(se_fit=True)
    terms = fit.predict(type="terms", se_fit=True)
    shift = family == "binomial"
    found = {"link": np.mean(abs(link["fit"] - eta + shift) < 1.96 * link["se"])}
    for name, truth in truths.items():
        errors = abs(terms["fit"][name] - truth + truth.mean())
        found[name] = np.mean(errors < 1.96 * terms["se"][name])
    rejected = fit.summary().s_table["p-value"] < 0.05
    return found | {name: rejected[name] for name in ("s(null)", "s(g)")} | {"ok": fit.converged}


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    warnings.simplefilter("ignore")
    print("| Family | Link | `s(x0)` | `s(x1)` | Null curve | Null effect | Converged |")
    print("|---|---|---|---|---|---|---|")
    for i, name in enumerate(DRAWS):
        shares = pd.DataFrame(trial(name, [i, seed]) for seed in range(count)).mean()
        print(f"| {name} | {' | '.join(f'{x:.1%}' for x in shares)} |", flush=True)
