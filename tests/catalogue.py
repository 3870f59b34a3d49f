"""One small fit of every result class, for the tests that treat them all alike."""

import functools
import warnings
from pathlib import Path

import numpy as np
from support import policies

import cplm_py as cp

SAVED = Path(__file__).with_name("saved")


def _table(n=240):
    table, rng = policies(n, seed=3), np.random.default_rng(5)
    effect = rng.normal(0, 0.6, 20)[table.g]
    mean = np.exp(0.3 + 0.3 * table.x + effect)
    table["y"] = cp.rtweedie(n, mean, 1.2, 1.4, seed=rng)
    frailty = rng.gamma(3, 1 / 3, n)
    table["k"], table["m"] = rng.poisson(np.outer([1.5, 0.8], mean * frailty))
    reported = rng.random(n) > 0.3
    table["yz"], table["kz"] = table.y * reported, table.k * reported
    table["size"] = 1 + rng.gamma(2, np.exp(0.2 * table.x + rng.normal(0, 0.6, 20)[table.g]))
    table["cost"] = table.k * table["size"]
    table["curve"] = cp.rtweedie(n, np.exp(np.sin(2.5 * table.x) + effect), 0.5, 1.4, seed=rng)
    table["floor"] = 1.0
    return table


DATA = _table()
_FITS = {
    "cpglm": lambda d: cp.cpglm("y ~ ns(x, 2) + C(a, sum) + offset(log(z))", d, weights="w"),
    "cpglm_dispersion": lambda d: cp.cpglm(
        "y ~ x + a + cut(z, 2)", d, dispformula="~ b", link="sqrt"
    ),
    "cpglm_chunks": lambda d: cp.cpglm("y ~ poly(x, 2) + a", d, chunksize=100),
    "zcpglm": lambda d: cp.zcpglm("yz ~ x + b || z", d, p=1.5),
    "cpglmm": lambda d: cp.cpglmm("y ~ x + a + (1 | g)", d),
    "cpglmm_smooth": lambda d: cp.cpglmm("curve ~ a + b + bsp(x, k = 8) + (1 | g)", d),
    "bcplm": lambda d: cp.bcplm(
        "y ~ x + b + (1 | g)", d, n_chains=2, n_iter=500, n_sims=200, n_report=0, seed=1
    ),
    "glm": lambda d: cp.glm("size ~ x + a", d, family="Gamma", link="log"),
    "glm_nb": lambda d: cp.glm_nb("k ~ x + a", d),
    "zeroinfl": lambda d: cp.zeroinfl("kz ~ x + a | z", d),
    "hurdle": lambda d: cp.hurdle("kz ~ x + a | z", d, dist="negbin"),
    "zerotrunc": lambda d: cp.zerotrunc("k ~ x + a", d, dist="negbin", subset="k > 0"),
    "sevreg": lambda d: cp.sevreg("size ~ x + a", d, deductible="floor"),
    "glmer": lambda d: cp.glmer("k ~ x + a + (1 | g)", d, family="poisson"),
    "lmer": lambda d: cp.lmer("log(size) ~ x + a + (1 | g)", d),
    "hglm": lambda d: cp.hglm("k ~ x + a + (1 | g)", d, family="poisson", rand_family="gamma"),
    "glmm": lambda d: cp.glmm(
        "y ~ x + a + (1 | g)", d, family="ziGamma", link="log", ziformula="~ z + (1 | g)"
    ),
    "gam": lambda d: cp.gam("curve ~ a + b + s(x) + s(z, bs = 'cr', k = 5)", d, family="tw"),
    "copreg": lambda d: cp.copreg("size ~ x + a", "k ~ x", d, subset="k > 0", copula="frank"),
    "freqsev": lambda d: cp.freqsev("k ~ x + a", "cost ~ x", d, id="g", J=0),
    "bivreg": lambda d: cp.bivreg("k ~ x + a", "m ~ x", d, dependence="frank", margins="nb2"),
    "gini": lambda d: cp.gini("y", ["z", "size"], "w", d),
}
NAMES = list(_FITS)
#: Those of the first release.
RELEASED = [name for name in NAMES if name not in ("glmm", "gam")]
MODELS = [name for name in NAMES if name != "gini"]


@functools.cache
def result(name):
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", cp.ConvergenceWarning if name == "bcplm" else DeprecationWarning
        )
        return _FITS[name](DATA)


def numbers(fit, rows):
    """What a saved result must still give."""
    predicted = fit.predict(rows if isinstance(fit, cp.Fit) else [0.1, 0.5])
    found = {"coef": fit.coef(), "predict": predicted}
    if not isinstance(fit, cp.GLMNet):  # which has no covariance
        found["vcov"] = np.asarray(fit.vcov())[:60, :60] if len(fit.coef()) > 400 else fit.vcov()
    return {key: np.asarray(value, dtype=float).ravel().tolist() for key, value in found.items()}
