"""The speed of freqsev on Lu's (2019) 65,324 dataCar policies, against glm_nb on their counts."""

import warnings

from harness import HEADER, report_ratio, seconds

import cplm_py as cp

TERMS = "gender + area + factor(agecat) + factor(veh_age) + veh_body"
COUNT, COST = f"numclaims ~ {TERMS}", f"I(claimcst0 / 1e4) ~ {TERMS}"


def lu_policies():
    """The policies with one of the six commonest bodies."""
    cars = cp.load_data("dataCar")
    return cars[cars.veh_body.isin(["HBACK", "SEDAN", "HDTOP", "TRUCK", "STNWG", "UTE"])]


def compare(measure, count, policies):
    """Print one row."""
    ours = seconds(lambda: cp.freqsev(count, COST, policies, J=2), warm=False)
    peer = seconds(lambda: cp.glm_nb(count, policies), repeats=7)
    report_ratio(measure, ours, "glm_nb", peer, at_most=200)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cp.BoundaryWarning)  # delta runs to infinity on these data
    print(HEADER)
    measure = "freqsev, J = 2, 65,324 policies, 19 covariates"
    compare(measure, COUNT, lu_policies())
    compare(f"{measure} and exposure", f"{COUNT} + offset(log(exposure))", lu_policies())
