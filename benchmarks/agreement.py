"""How far cpglm is from R's values on the shipped data, which tests/r_values.R computed."""

import json
from pathlib import Path

import numpy as np

import cplm_py as cp

VALUES = json.loads((Path(__file__).parents[1] / "tests" / "r_values.json").read_text())


def errors(fit, **options):
    return np.sqrt(np.diag(fit.vcov(**options)))


def gaps(name, want):
    data = cp.load_data(name).iloc[:3000]
    fit = cp.cpglm(want["formula"], data, link=want["link"], weights=want["weights"])
    pairs = {
        "p": (fit.p, "p"),
        "φ": (fit.phi, "phi"),
        "Log-likelihood": (fit.loglik, "loglik"),
        "Coefficients": (fit.coef(), "coef"),
        "Standard errors": (errors(fit), "se"),
        "HC0 errors": (errors(fit, type="HC0"), "hc0"),
        "Clustered errors": (errors(fit, cluster=want["cluster"]), "clustered"),
        "Errors of predictions": (fit.predict(data.iloc[:3], se_fit=True)["se"], "response_se"),
        "Deviance": (fit.deviance, "deviance"),
        "Sequential F": (fit.anova()["F"].iloc[1:], "anova_f"),
    }
    return {
        label: np.abs(np.divide(got, want[key]) - 1).max() for label, (got, key) in pairs.items()
    }


if __name__ == "__main__":
    found = [gaps(name, want) for name in ("clrd", "RandHIE") for want in VALUES[name]]
    print("| Quantity | Largest relative difference |\n|---|---|")
    for label in found[0]:
        print(f"| {label} | {max(case[label] for case in found):.0e} |")
