"""A simulated panel, and Lu's model by numerical integration over both effects."""

from functools import cache

import numpy as np
from scipy import special

import cplm_py as cp


@cache
def _panel():
    rng = np.random.default_rng(3)
    policy = rng.permutation(np.repeat(np.arange(700), rng.integers(1, 6, 700)))
    x, exposure = rng.normal(size=len(policy)), rng.uniform(0.3, 1, len(policy))
    zone = rng.choice(list("abc"), 700)[policy]
    claims = cp.rfreqsev(
        exposure * np.exp(0.3 * x + 0.4 * (zone == "b")),
        np.exp(-0.2 * x),
        alpha=(2, 5),
        c=(3, 2),
        delta=1.5,
        b=[[1, -0.1], [0.5, -0.6]],
        id=policy,
        seed=rng,
    )
    return claims[["count", "cost"]].assign(policy=policy, x=x, zone=zone, exposure=exposure)


def panel():
    """Unbalanced and unsorted, with exposures and a covariate that varies by period."""
    return _panel().copy()


def fit_panel(data=None, count="count ~ x + zone", cost="cost ~ x", **changes):
    options = {"id": "policy", "offset": "log(exposure)", "J": 0} | changes
    return cp.freqsev(count, cost, panel() if data is None else data, **options)


@cache
def dependent_fit(degree=1):
    return fit_panel(J=degree, restarts=8)


class Integrated:
    """The model at a fit's public parameters, on a grid that is even in log u1 and log u2."""

    def __init__(self, fit, points=500):
        self.fit, v = fit, np.exp(np.linspace(-25, 5, points))
        self.u1, self.u2 = v / fit.c1, v / fit.c2
        root = np.polynomial.polynomial.polygrid2d(self.u1, self.u2, fit.b.to_numpy())
        mass = np.outer(v**fit.alpha1 * np.exp(-v), v**fit.alpha2 * np.exp(-v)) * root**2
        self.prior = mass / mass.sum()

    def rates(self, row):
        d1, d2 = self.fit.coef("frequency"), self.fit.coef("rate")
        log_lambda = d1["x"] * row.x + d1.get(f"zone{row.zone}", 0.0)
        return row.exposure * np.exp(log_lambda), np.exp(d2["x"] * row.x)

    def posterior(self, rows):
        """The prior times the likelihood of one policy's rows, and the log of its scale."""
        first, second = np.zeros((2, len(self.u1)))
        for row in rows.rename(columns={"count": "n"}).itertuples():
            intensity, beta = self.rates(row)
            first += row.n * np.log(intensity * self.u1) - intensity * self.u1
            first -= special.gammaln(row.n + 1)
            if row.n:
                shape, scaled = self.fit.delta * row.n, beta * self.u2 * row.cost
                second += shape * np.log(scaled) - scaled - special.gammaln(shape)
                second -= np.log(row.cost)
        scale = first.max() + second.max()
        return self.prior * np.outer(
            np.exp(first - first.max()), np.exp(second - second.max())
        ), scale

    def loglik(self, data):
        pieces = (self.posterior(rows) for _, rows in data.groupby("policy"))
        return sum(np.log(mass.sum()) + scale for mass, scale in pieces)

    def forecast(self, row, past):
        mass, (intensity, beta) = self.posterior(past)[0], self.rates(row)
        count = intensity * self.u1 @ mass / mass.sum()
        return count.sum(), count @ (self.fit.delta / (beta * self.u2))
