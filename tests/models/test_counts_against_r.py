"""glm, glm_nb, zeroinfl and hurdle against R. `count_models_in_r.R` wrote the values."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import standard_errors

import cplm_py as cp

CASES = json.loads(Path(__file__).with_name("count_models_in_r.json").read_text())


@pytest.fixture(scope="module")
def people():
    return cp.load_data("RandHIE").query("year == 1 and site == 1")


def some(x):
    return [*x.iloc[:3], (x**2).sum()]


def sequential(fit):
    table = fit.anova(test="Chisq")
    return [*table["Resid. Dev"], *table["Pr(>Chi)"].iloc[1:]]


def measures(fit, new):
    return {
        "coef": fit.coef,
        "se": lambda: standard_errors(fit),
        "loglik": lambda: fit.loglik,
        "aic": lambda: fit.aic,
        "pearson": lambda: some(fit.residuals("pearson")),
        "fitted": lambda: some(fit.fitted()),
        "deviances": lambda: [fit.deviance, fit["null.deviance"], fit.df_residual, fit.df_null],
        "dispersion": lambda: fit.dispersion,
        "residuals": lambda: some(fit.residuals()),
        "working": lambda: some(fit.residuals("working")),
        "link": lambda: fit.predict(new),
        "predicted": lambda: fit.predict(new, "response", se_fit=True).to_numpy().T.ravel(),
        "HC0": lambda: standard_errors(fit, type="HC0"),
        "anova": lambda: sequential(fit),
        "drop1": lambda: cp.drop1(fit).iloc[1:].dropna(axis=1).to_numpy().T.ravel(),
        "theta": lambda: [fit.theta, fit.SE_theta if "SE.theta" in fit else fit.SE_logtheta],
        "count": lambda: some(fit.predict(type="count")),
        "zero": lambda: some(fit.predict(type="zero")),
        "prob": lambda: fit.predict(type="prob").iloc[0, :4],
    }


@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: f"{case['fitter']} {case['formula']} {case['arguments']}"
)
@pytest.mark.filterwarnings("ignore:The fitted values total")
def test_agrees_with_r(people, case):
    fit = getattr(cp, case["fitter"])(case["formula"], people, **dict(case["arguments"]))
    assert list(fit.coef().index) == case["names"]
    ours = measures(fit, people.iloc[:3])
    # pscl searches by BFGS and differences its gradient for the Hessian.
    loose = case["fitter"] in ("zeroinfl", "hurdle")
    for name, want in case["want"].items():
        rtol = {"loglik": 1e-8, "aic": 1e-8, "theta": 2e-4, "se": 2e-3 if loose else 2e-5}.get(
            name, 2e-4 if loose else 2e-5
        )
        np.testing.assert_allclose(ours[name](), np.array(want, float), rtol, 1e-12, err_msg=name)
