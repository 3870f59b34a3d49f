"""Speed and memory of gam, against mgcv's bam: ``python smooths.py [ROWS]``."""

import json
import subprocess
import sys
import time

from harness import HEADER, peak_megabytes, report, report_ratio, run_r, seconds
from workloads import tariff

import cplm_py as cp

#: On `tariff`, with weights="exposure".
SMOOTH_FORMULA = "premium ~ brand + s(age) + s(value) + s(x1) + te(long, lat, k = c(7, 7))"
#: The same curves and map as mixed-model smooths.
MIXED_FORMULA = "premium ~ brand + bsp(age) + bsp(value) + bsp(x1) + sp2d(long, lat, k = 49)"
_BAM = f"""suppressMessages(library(mgcv))
taken <- system.time(summary(fit <- bam({SMOOTH_FORMULA}, data = d, family = tw(),
    weights = exposure, discrete = TRUE, nthreads = 2)))
cat(taken[["elapsed"]])"""


def fit(data):
    """With its summary. The weights repeat the row, as they do in mgcv's tw()."""
    options = {"weights": "exposure", "weight_type": "frequency", "progress": False}
    return cp.gam(SMOOTH_FORMULA, data, family="tw", **options).summary()


def against_bam(rows):
    data = tariff(rows)
    ours = seconds(lambda: fit(data))
    label = f"gam with its summary, {rows:,} rows"
    if peer := run_r(_BAM, data):
        report_ratio(label, ours, "bam, discrete, two threads", peer[0], faster_by=5)
    else:
        report(label, ours)
    mixed = seconds(
        lambda: cp.cpglmm(MIXED_FORMULA, data, weights="exposure"), repeats=1, warm=False
    )
    report_ratio(f"cpglmm with bsp and sp2d, {rows:,} rows", mixed, "gam", ours)


def measure_growth(rows):
    """Print the times at two sizes and the peak memory. It has a process of its own."""
    small = tariff(rows)
    brief = seconds(lambda: fit(small), repeats=1)
    large = tariff(10 * rows)
    start = time.perf_counter()
    peak = peak_megabytes(lambda: fit(large))[1]
    print(json.dumps([brief, time.perf_counter() - start, peak]))


def growth(rows):
    command = [sys.executable, __file__, str(rows), "growth"]
    brief, long, peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    label = f"gam, {10 * rows:,} rows"
    figure = f"{long / brief:.3g} times as long"
    peer = f"a tenth of the size: {brief:.3g} s"
    report(label, long, peer, figure, "at most 15", long < 15 * brief)
    report(f"{label}, peak memory", f"{peak:,.0f} MB", target="under 1,500 MB", met=peak < 1500)


if __name__ == "__main__":
    size = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    if len(sys.argv) > 2:
        measure_growth(size)
    else:
        print(HEADER)
        against_bam(size)
        growth(size)
