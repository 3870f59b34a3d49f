"""lmer, glmer and hglm against lme4, glmmTMB and MASS. `count_mixed_in_r.R` wrote the values."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from support import standard_errors

import cplm_py as cp

R = json.loads(Path(__file__).with_name("count_mixed_in_r.json").read_text())
COUNTS = "mdvis ~ I(xage / 10) + female + (1 | zper)"
NORMAL = "log1p(meddol) ~ I(xage / 10) + factor(coins) + (year | zper)"
ANY, TRIALS = (
    f"{y} ~ female + (1 | zper)" for y in ("any", "cbind(pmin(mdvis, 5), 5 - pmin(mdvis, 5))")
)
CASES = {
    "reml": ("lmer", NORMAL, {"weights": "w"}),
    "ml": ("lmer", NORMAL, {"REML": False}),
    "profile": ("lmer", "log1p(meddol) ~ female + (1 | zper)", {}),
    "poisson": ("glmer", COUNTS, {}),
    "weighted": ("glmer", COUNTS, {"weights": "w", "offset": "log(time)"}),
    "quadrature": ("glmer", COUNTS, {"nAGQ": 9}),
    "fixed_theta": ("glmer", COUNTS, {"family": "negbin", "theta": 2}),
    "binomial": ("glmer", ANY, {"family": "binomial"}),
    "trials": ("glmer", TRIALS, {"family": "binomial"}),
    "negbin": ("glmer", COUNTS, {"family": "negbin", "curvature": "observed"}),
    "zip": ("glmer", f"{COUNTS} || 1", {}),
    "quasipoisson": ("glmer", COUNTS, {"family": "quasipoisson", "method": "PQL"}),
    "quasibinomial": ("glmer", ANY, {"family": "quasibinomial", "method": "PQL"}),
    "hl_poisson": ("hglm", COUNTS, {}),
    "hl_negbin": ("hglm", COUNTS, {"family": "negbin"}),
}


@functools.cache
def people():
    rows = cp.load_data("RandHIE").query("site == 1").head(600)
    return rows.assign(w=1 + rows.year % 2, any=1.0 * (rows.mdvis > 0))


def some(x):
    return [*x.iloc[:3], (x**2).sum()]


def measures(fit):
    return {
        "coef": fit.coef,
        "se": lambda: standard_errors(fit),
        "variance": lambda: fit.VarCorr()["zper"].iloc[0, 0],
        "ranef": lambda: some(fit.ranef()["zper"].iloc[:, 0]),
        "fitted": lambda: some(fit.fitted()),
        "residuals": lambda: some(fit.residuals()),
        "pearson": lambda: some(fit.residuals("pearson")),
        "F": lambda: fit.anova()["F value"],
        "squares": lambda: fit.anova()["Sum Sq"],
        "chisq": lambda: fit.anova(fit.update(". ~ . - factor(coins)"))["Chisq"].iloc[1],
        "ends": lambda: fit.confint(method="profile").to_numpy().ravel(),
    }


@pytest.mark.parametrize("name", R)
def test_agrees_with_r(name):
    fitter, formula, options = CASES[name]
    fit = getattr(cp, fitter)(formula, people(), **options)
    # glmmPQL stops when the predictor moves by a thousandth of its length.
    tolerance = 2e-3 if options.get("method") == "PQL" else 2e-4
    for key, want in R[name].items():
        got = measures(fit).get(key, functools.partial(getattr, fit, key))()
        bounds = {"atol": 1e-4} if key in ("loglik", "aic") else {"rtol": tolerance, "atol": 2e-5}
        if (name, key) == ("zip", "se"):  # a sharply bent surface, whose Hessian is by differences
            bounds = {"rtol": 5e-3}
        np.testing.assert_allclose(np.ravel(got), want, err_msg=key, **bounds)
