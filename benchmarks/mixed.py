"""Speed and memory of cpglmm, against gpboost and glmmTMB."""

import json
import subprocess
import sys
import time

import numpy as np
from harness import HEADER, peak_megabytes, report, report_ratio, run_r, seconds
from workloads import CROSSED_FORMULA, GROUPED_FORMULA, claims_and_losses, crossed

import cplm_py as cp

MODELS = {"one factor": (GROUPED_FORMULA, ["g"]), "two factors": (CROSSED_FORMULA, ["g", "h"])}
LARGE = {
    "one factor": GROUPED_FORMULA,
    "two factors": CROSSED_FORMULA,
    "nested": f"{GROUPED_FORMULA} + (1|parent)",
}


def nested(rows):
    """As `crossed`, with every ten levels of g in one level of parent."""
    table, rng = crossed(rows), np.random.default_rng(2)
    table["parent"] = table.g // 10
    log_mean = 0.5 + 0.3 * table.x1.to_numpy()
    for group, spread in (("g", 0.5), ("parent", 0.3)):
        log_mean = log_mean + rng.normal(0, spread, table[group].max() + 1)[table[group]]
    return table.assign(y=claims_and_losses(rng, log_mean, 3.5)[1])


def against_gpboost(name, table):
    import gpboost

    formula, groups = MODELS[name]
    found = {}

    def ours(curvature):
        found[curvature] = cp.cpglmm(formula, table, curvature=curvature)
        found[curvature].vcov()

    def peer():
        zones = np.eye(5)[table.zone.cat.codes][:, 1:]
        x = np.column_stack([np.ones(len(table)), table.x1, table.x2, zones])
        found["peer"] = gpboost.GPModel(likelihood="tweedie", group_data=table[groups].to_numpy())
        found["peer"].fit(y=table.y.to_numpy(), X=x)

    expected, observed, theirs = seconds(lambda: ours("expected"), lambda: ours("observed"), peer)
    label = f"cpglmm, {len(table):,} rows, {name}"
    report_ratio(label, expected, "gpboost", theirs, faster_by=3)
    report_ratio(f"{label}, observed curvature", observed, "gpboost", theirs)
    own, other = found["observed"].loglik, -found["peer"].get_current_neg_log_likelihood()
    shown = f"{own:.3f}", f"gpboost: {other:.3f}", f"{own - other:+.3f}", "at least -0.01"
    report(f"{label}, log-likelihood", *shown, own > other - 0.01)


def against_glmmtmb(name, table):
    formula = MODELS[name][0]
    code = (
        "suppressMessages(library(glmmTMB))\n"
        f"t <- system.time(m <- glmmTMB({formula}, d, family = tweedie()))\n"
        "cat(t[['elapsed']], logLik(m))"
    )
    if (peer := run_r(code, table)) is None:
        return
    label = f"cpglmm, {len(table):,} rows, {name}, observed curvature"
    ours = seconds(lambda: cp.cpglmm(formula, table, curvature="observed"))
    report(label, ours, f"glmmTMB: {peer[0]:.3g} s", f"{peer[0] / ours:.3g} times faster")
    own = cp.cpglmm(formula, table, curvature="observed").loglik
    report(
        f"{label}, log-likelihood", f"{own:.3f}", f"glmmTMB: {peer[1]:.3f}", f"{own - peer[1]:+.3f}"
    )


def measure_growth(name):
    """Print the times at two sizes and the peak memory. It has a process of its own."""
    make = nested if name == "nested" else crossed
    small, large = make(100_000), make(1_000_000)
    brief, start = seconds(lambda: cp.cpglmm(LARGE[name], small)), time.perf_counter()
    peak = peak_megabytes(lambda: cp.cpglmm(LARGE[name], large))[1]
    print(json.dumps([brief, time.perf_counter() - start, peak]))


def growth(name):
    done = subprocess.run([sys.executable, __file__, name], capture_output=True, check=True)
    brief, long, peak = json.loads(done.stdout)
    label = f"cpglmm, 1,000,000 rows, 50,000 groups, {name}"
    figure = f"{long / brief:.3g} times as long"
    report(
        label, long, f"a tenth of the size: {brief:.3g} s", figure, "at most 15", long < 15 * brief
    )
    report(f"{label}, peak memory", f"{peak:,.0f} MB", target="under 2,000 MB", met=peak < 2000)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure_growth(sys.argv[1])
    else:
        print(HEADER)
        for model in MODELS:
            against_gpboost(model, crossed(100_000))
            against_glmmtmb(model, crossed(20_000))
        for model in LARGE:
            growth(model)
