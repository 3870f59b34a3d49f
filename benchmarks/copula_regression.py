"""copreg on dataCar's policies with claims, against the two marginal fits."""

import warnings
from functools import partial

from harness import HEADER, report_ratio, seconds

import cplm_py as cp

SEVERITY = "I(claimcst0 / numclaims) ~ gender + factor(agecat) + area + veh_value"
FREQUENCY = "numclaims ~ factor(agecat) + area + veh_value + offset(log(exposure))"


def main():
    claims = cp.load_data("dataCar").query("numclaims > 0")

    def margins():
        cp.glm(SEVERITY, claims, family="Gamma", link="log")
        cp.zerotrunc(FREQUENCY, claims)

    warnings.simplefilter("ignore", cp.BoundaryWarning)  # the Gumbel copula ends at independence
    print(HEADER)
    for truncation in ("joint", "margin"):
        for copula in ("gaussian", "frank", "clayton", "gumbel"):
            fit = partial(
                cp.copreg, SEVERITY, FREQUENCY, claims, copula=copula, truncation=truncation
            )
            ours, peer = seconds(fit, margins, repeats=7)
            measure = f"copreg, {copula} copula, {truncation} truncation, {len(claims):,} policies"
            report_ratio(measure, ours, "gamma glm and zerotrunc", peer, at_most=25)


if __name__ == "__main__":
    main()
