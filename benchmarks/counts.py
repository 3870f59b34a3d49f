"""glm_nb against MASS on the portfolio's claim counts, and zeroinfl against pscl on the survey.

    python benchmarks/counts.py [ROWS]

The claim counts are Poisson, so glm_nb has to find that theta is infinite. The survey's are
overdispersed and have extra zeros, so zeroinfl's maximum is not on a boundary.
"""

import sys
import warnings

from harness import HEADER, report, report_ratio, run_r, seconds
from workloads import PORTFOLIO_TERMS, SURVEY_FORMULA, portfolio, survey

import cplm_py as cp

COUNTS = f"claims ~ {PORTFOLIO_TERMS} + offset(log(exposure))"


def race(name, fit, peer, call, data, faster_by):
    """Print the rows for the time and the log-likelihood. R's time leaves out reading the data."""
    ours, loglik = seconds(fit), fit().loglik
    measure = f"{name}, {len(data):,} rows"
    code = f"library({peer}); taken <- system.time(fit <- {call}); cat(taken[3], logLik(fit))"
    if (answer := run_r(code, data)) is None:
        report(measure, ours, "R is not installed")
        return
    report_ratio(measure, ours, peer, answer[0], faster_by=faster_by)
    gain = loglik - answer[1]
    report(
        "Its log-likelihood",
        f"{loglik:.4f}",
        f"{peer}: {answer[1]:.4f}",
        f"{gain:+.4f}",
        "no lower",
        gain > -1e-6,
    )


def main(rows):
    warnings.simplefilter("ignore", cp.BoundaryWarning)
    data = portfolio(rows)
    print(HEADER)
    race("`glm_nb`", lambda: cp.glm_nb(COUNTS, data), "MASS", f"glm.nb({COUNTS}, d)", data, 5)
    sites = survey(rows)
    race(
        "Negative binomial `zeroinfl`",
        lambda: cp.zeroinfl(SURVEY_FORMULA, sites, dist="negbin"),
        "pscl",
        f"zeroinfl({SURVEY_FORMULA}, d, dist = 'negbin')",
        sites,
        20,
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
