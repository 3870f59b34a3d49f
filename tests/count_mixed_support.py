"""Data for the tests of lmer, glmer, hglm and ranef_test."""

import numpy as np
import pandas as pd


def grouped(n=300, groups=15, spread=0.6, seed=0, level=0.3):
    """Rows in groups g, crossed with an idle h, and responses whose slope in x is 0.3.

    `k` is Poisson and `nb` negative binomial (theta = 2), with normal effects; `kg` is Poisson with
    gamma effects; `z` is normal; `flat` is underdispersed and has no effects.
    """
    rng = np.random.default_rng(seed)
    g, x = rng.integers(groups, size=n), rng.normal(size=n)
    effects, fixed = rng.normal(0, spread, groups)[g], level + 0.3 * x
    factors = rng.gamma(spread**-2, spread**2, groups)[g] if spread else 1.0
    columns = {"g": g, "x": x, "h": rng.integers(6, size=n), "a": rng.choice(list("uvw"), n)}
    return pd.DataFrame(columns).assign(
        w=rng.integers(1, 4, n),
        row=range(n),
        k=rng.poisson(np.exp(fixed + effects)),
        nb=rng.poisson(np.exp(fixed + effects) * rng.gamma(2, 0.5, n)),
        kg=rng.poisson(np.exp(fixed) * factors),
        z=fixed + effects + rng.normal(size=n),
        flat=np.resize([1, 2], n)[np.argsort(np.argsort(g, kind="stable"))],
    )


DATA = grouped()
