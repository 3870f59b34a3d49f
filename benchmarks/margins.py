"""The time and memory of avg_slopes and predict_total, against the fit that they follow.

python benchmarks/margins.py [rows]
"""

import sys
import tracemalloc

from harness import HEADER, report, report_ratio, seconds
from workloads import PORTFOLIO_FORMULA, portfolio

import cplm_py as cp


def main(rows):
    policies = portfolio(rows)

    def fitted():
        return cp.cpglm(PORTFOLIO_FORMULA, policies, weights="exposure")

    fit = fitted()
    calls = {
        "predict_total by region": lambda: cp.predict_total(
            fit, policies, by="region", weights="exposure"
        ),
        "avg_slopes of one covariate": lambda: cp.avg_slopes(fit, "x1"),
        "avg_slopes of all ten variables": lambda: cp.avg_slopes(fit),
    }
    peer, *times = seconds(fitted, *calls.values())
    dense = rows * len(fit.coef()) * 8 / 1e6
    print(HEADER)
    for (name, call), ours in zip(calls.items(), times, strict=True):
        report_ratio(f"{name}, {rows:,} rows", ours, "cpglm", peer, at_most=1)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        figure = f"{peak / dense:.2g} of its size"
        design = f"a dense design: {dense:.0f} MB"
        report(f"{name}, memory", f"{peak:.0f} MB", design, figure, "under 1", peak < dense)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
