"""Data for the tests of smooths, and the fits that are set against mgcv's."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import cplm_py as cp

IN_R = Path(__file__).with_name("smooths") / "gam_in_r.json"
REGIONS = [f"r{i:02d}" for i in range(12)]
RING = {name: [REGIONS[i - 1], REGIONS[(i + 1) % 12]] for i, name in enumerate(REGIONS)}


def curved(n=400, seed=1):
    """Responses of five kinds that bend in x, z and the hour h, and differ by region g."""
    rng = np.random.default_rng(seed)
    region = rng.integers(12, size=n)
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(0, 3, n), "w": rng.normal(size=n)})
    d["h"] = rng.integers(24, size=n) + 0.5
    d["f"] = rng.choice(list("abc"), n)
    d["o"] = pd.Categorical(d.f, ordered=True)
    d["g"] = np.array(REGIONS)[region]
    d["e"] = rng.uniform(0.5, 2, n)
    eta = 0.7 * np.sin(6 * d.x) + 0.3 * d.x * d.z + 0.3 * np.cos(d.h * np.pi / 12)
    eta = (eta + 0.3 * np.sin(region * np.pi / 6)).to_numpy()
    d["y"] = rng.normal(eta, 0.5)
    d["k"] = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n))
    d["b"] = rng.binomial(1, 1 / (1 + np.exp(1 - 2 * eta)))
    d["t"] = rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2))
    d["kz"] = d.k * (rng.random(n) > 1 / (1 + np.exp(1 - 2 * np.sin(2 * d.z))))
    return d


DATA = curved()
#: By name: a formula, our further arguments, and R's.
CASES = {
    "tp": ("y ~ f + s(x) + s(z, m = 3) + s(w, h, k = 15)", {}, ""),
    "ML": ("y ~ s(x, bs = 'cr') + s(z, bs = 'ps')", {"method": "ML"}, ""),
    "select": ("y ~ te(x, z) + s(w, bs = 'cr')", {"select": True}, "select = TRUE"),
    "knots": (
        "y ~ s(x) + s(h, bs = 'cc')",
        {"knots": {"h": [0, 24]}},
        "knots = list(h = c(0, 24))",
    ),
    "margins": ("y ~ te(x, h, bs = c('ps', 'cc'), k = c(6, 4))", {}, ""),
    "ti": ("y ~ s(x) + s(z) + ti(x, z, bs = 'tp')", {}, ""),
    "by": ("y ~ f + s(x, by = f, k = 6) + s(z, by = w)", {}, ""),
    "ordered": ("y ~ o + s(x) + s(w, by = o)", {}, ""),
    "fx": ("y ~ s(x, k = 6, fx = TRUE) + s(z)", {"weights": "e"}, "weights = e"),
    "shared": ("y ~ s(x) + s(x, z)", {}, ""),
    "re": ("k ~ s(x) + s(g, bs = 're')", {"family": "poisson"}, "family = poisson"),
    "mrf": ("t ~ s(x) + s(g, bs = 'mrf', xt = list(nb = ring))", {"family": "tw"}, "family = tw"),
    "low rank": ("y ~ s(g, bs = 'mrf', k = 5, xt = list(nb = ring))", {}, ""),
    "nb": ("k ~ s(x) + s(z) + offset(log(e))", {"family": "nb"}, "family = nb"),
    "probit": ("b ~ s(x) + s(z)", {"family": "binomial(probit)"}, "family = binomial('probit')"),
}


def gam(formula, data=DATA, **options):
    return cp.gam(formula, data, **{"context": {"ring": RING}, "progress": False, **options})


if __name__ == "__main__":
    calls = {}
    for name, (formula, ours, theirs) in CASES.items():
        arguments = [formula, "data = d", f"method = '{ours.get('method', 'REML')}'", theirs]
        calls[name] = f"gam({', '.join(filter(None, arguments))})"
    with tempfile.TemporaryDirectory() as folder:
        DATA.to_csv(rows := Path(folder, "d.csv"), index=False)
        (cases := Path(folder, "cases.json")).write_text(json.dumps(calls))
        subprocess.run(["Rscript", IN_R.with_suffix(".R"), rows, cases, IN_R], check=True)
