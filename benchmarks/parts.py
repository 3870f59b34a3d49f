"""Speed and memory of glmm, against glmmTMB."""

import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
from harness import HEADER, peak_megabytes, report, report_ratio, run_r, seconds
from workloads import SURVEY_FORMULAS, survey

import cplm_py as cp


def fit_survey(table):
    formula, zero = SURVEY_FORMULAS
    return cp.glmm(formula, table, family="nbinom2", ziformula=zero)


def series(rows):
    """Counts at 100 times in each group, whose effects have an autocorrelation of 0.8."""
    rng = np.random.default_rng(1)
    effects = rng.normal(0, 0.6, (100, rows // 100))
    for t in range(1, 100):
        effects[t] = 0.8 * effects[t - 1] + 0.6 * effects[t]
    t, g = np.indices(effects.shape).reshape(2, -1)
    x = rng.normal(size=len(t))
    counts = rng.poisson(np.exp(0.5 + 0.3 * x + effects.ravel()))
    return pd.DataFrame({"count": counts, "x": x, "t": t, "g": g})


def fit_series(table):
    return cp.glmm("count ~ x + ar1(0 + factor(t) | g)", table, family="poisson")


MODELS = {"survey": (survey, fit_survey), "ar1 over 100 times": (series, fit_series)}


def against_glmmtmb(table):
    formula, zero = SURVEY_FORMULAS
    code = (
        "suppressMessages(library(glmmTMB))\n"
        f"t <- system.time(m <- glmmTMB({formula}, d, nbinom2, ziformula = {zero}))\n"
        "cat(t[['elapsed']], logLik(m))"
    )
    if (peer := run_r(code, table)) is None:
        return
    label = f"glmm, {len(table):,} rows, effects in both parts"
    report_ratio(label, seconds(lambda: fit_survey(table).vcov()), "glmmTMB", peer[0], faster_by=30)
    own = fit_survey(table).loglik
    shown = f"{own:.3f}", f"glmmTMB: {peer[1]:.3f}", f"{own - peer[1]:+.3f}", "at least -0.01"
    report(f"{label}, log-likelihood", *shown, own > peer[1] - 0.01)


def measure_growth(name, rows):
    """Print the times at two sizes and the peak memory. It has a process of its own."""
    make, fit = MODELS[name]
    small = make(rows // 10)
    large = make(rows)
    brief = seconds(lambda: fit(small), repeats=1)
    start = time.perf_counter()
    peak = peak_megabytes(lambda: fit(large))[1]
    print(json.dumps([brief, time.perf_counter() - start, peak]))


def growth(name, rows):
    command = [sys.executable, __file__, str(rows), name]
    brief, long, peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    label = f"glmm, {rows:,} rows, {name}"
    shown = f"a tenth of the size: {brief:.3g} s", f"{long / brief:.3g} times as long", "at most 15"
    report(label, long, *shown, long < 15 * brief)
    report(f"{label}, peak memory", f"{peak:,.0f} MB", target="under 2,000 MB", met=peak < 2000)


if __name__ == "__main__":
    size = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    if len(sys.argv) > 2:
        measure_growth(sys.argv[2], size)
    else:
        print(HEADER)
        against_glmmtmb(survey(size // 50))
        for model in MODELS:
            growth(model, size)
