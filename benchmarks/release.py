"""This code beside an earlier commit's: python benchmarks/release.py [small] [large] [first].

Each version runs in a process of its own, and the two take turns.
"""

import argparse
import compileall
import functools
import io
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HEADER, report, report_ratio
from workloads import (
    PORTFOLIO_FORMULA,
    PORTFOLIO_TERMS,
    SURVEY_FORMULA,
    claims_and_losses,
    portfolio,
    survey,
)

import cplm_py as cp

ROOT = Path(__file__).resolve().parents[1]
COUNTS = f"claims ~ {PORTFOLIO_TERMS} + offset(log(exposure))"


def plots(rows):
    """Amounts and counts in 25 groups, with and without extra zeros."""
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((2, rows))
    g = rng.integers(25, size=rows)
    mean = np.exp(0.5 + 0.3 * x + rng.normal(0, 0.4, 25)[g])
    y, k = claims_and_losses(rng, np.log(mean), 2.0)[1], rng.negative_binomial(2, 2 / (2 + mean))
    seen = rng.random(rows) > 0.3
    a = rng.choice(list("abcd"), rows)
    return pd.DataFrame(
        {"x": x, "z": z, "a": a, "g": g, "y": y, "k": k, "yz": y * seen, "kz": k * seen}
    )


def files(rows):
    folder = Path(f"portfolio{rows}")
    if not folder.exists():
        folder.mkdir()
        for i in range(rows // 500_000):
            portfolio(500_000, seed=i + 1).to_parquet(folder / f"part.{i}.parquet")
    return folder


def tweedie(data):
    return cp.cpglm(PORTFOLIO_FORMULA, data, weights="exposure")


SMALL = {
    "cpglm": lambda d: cp.cpglm("y ~ x + z + a", d),
    "glm": lambda d: cp.glm("k ~ x + z + a", d, family="poisson"),
    "glm_nb": lambda d: cp.glm_nb("k ~ x + z + a", d),
    "zeroinfl": lambda d: cp.zeroinfl("kz ~ x + a | z", d, dist="negbin"),
    "hurdle": lambda d: cp.hurdle("kz ~ x + a | z", d, dist="negbin"),
    "zcpglm": lambda d: cp.zcpglm("yz ~ x + a || z", d),
    "glmer": lambda d: cp.glmer("k ~ x + a + (1 | g)", d),
    "cpglmm": lambda d: cp.cpglmm("y ~ x + a + (1 | g)", d),
}
LARGE = {
    "`cpglm` on `portfolio`": (portfolio, tweedie),
    "`glm` on `portfolio`": (portfolio, lambda d: cp.glm(COUNTS, d, family="poisson")),
    "`glm_nb` on `portfolio`": (portfolio, lambda d: cp.glm_nb(COUNTS, d)),
    "`zeroinfl` on `survey`": (survey, lambda d: cp.zeroinfl(SURVEY_FORMULA, d, dist="negbin")),
    "`cpglm` on Parquet files": (files, tweedie),
}
FIRST = {
    "`cpglm` on `portfolio`": LARGE["`cpglm` on `portfolio`"],
    "`bcplm`": (plots, lambda d: cp.bcplm("y ~ x + a", d, seed=1, n_report=0)),
}
JOBS = {name: (plots, fit) for name, fit in SMALL.items()} | LARGE | FIRST


def serve():
    """For each line that names a job and its rows, print its seconds: if small, the best of 5."""
    warnings.simplefilter("ignore")
    made = functools.lru_cache(maxsize=1)(lambda make, rows: make(rows))
    for line in sys.stdin:
        name, rows = line.split("\t")
        make, fit = JOBS[name]
        data = made(make, int(rows))
        job = functools.partial(lambda fit, data: fit(data).vcov(), fit, data)
        print(min(timeit.repeat(job, "gc.enable()", number=1, repeat=5 if name in SMALL else 1)))
        sys.stdout.flush()


def race(name, rows, sources, folder, repeats, warm=True):
    """Each version's median seconds, in new processes that find nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "CPLM_PROGRESS": "0"}
        servers = [
            subprocess.Popen(
                [sys.executable, Path(__file__).resolve(), "--serve"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                cwd=folder,
                env=settings | {"PYTHONPATH": str(source)},
            )
            for source in sources
        ]
        times = [[] for _ in servers]
        for _ in range(repeats + warm):
            for server, taken in zip(servers, times, strict=True):
                print(name, rows, sep="\t", file=server.stdin, flush=True)
                taken.append(float(server.stdout.readline()))
                time.sleep(0.15)  # BLAS's idle threads spin for a while, on the other's cores
        for server in servers:
            server.communicate()
    return [statistics.median(taken[warm:]) for taken in times]


def main(parts, commit, folder):
    archive = subprocess.check_output(["git", "archive", commit, "cplm_py"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as packed:
        packed.extractall(Path(folder, "old"), filter="data")
    shutil.copytree(ROOT / "cplm_py", Path(folder, "new", "cplm_py"))
    sources = Path(folder, "new"), Path(folder, "old")
    compileall.compile_dir(folder, quiet=1)  # as pip does
    both = functools.partial(race, sources=sources, folder=folder)
    print(HEADER)
    for name in LARGE if "large" in parts else ():
        ours, theirs = both(name, 1_000_000, repeats=7)
        report_ratio(f"{name}, 1,000,000 rows", ours, commit, theirs)
    for name in SMALL if "small" in parts else ():
        ours, theirs = np.array([both(name, rows, repeats=11) for rows in (500, 5000)]).T * 1e3
        report(
            f"`{name}`, 500 and 5,000 rows",
            "{:.3g} and {:.3g} ms".format(*ours),
            "{}: {:.3g} and {:.3g} ms".format(commit, *theirs),
            "{:.2f} and {:.2f} of its time".format(*ours / theirs),
            "at most 1",
            all(ours <= theirs),
        )
    for name, rows in zip(FIRST, (1_000_000, 500), strict=True) if "first" in parts else ():
        ours, theirs = np.median([both(name, rows, repeats=1, warm=False) for _ in range(3)], 0)
        measure = f"{name}, {rows:,} rows, the first call on a machine"
        report_ratio(measure, float(ours), commit, theirs, at_most=1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["large", "small", "first"])
    parser.add_argument("--commit", default="f137805")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        serve()
    else:
        with tempfile.TemporaryDirectory() as temporary:
            main(given.parts, given.commit, temporary)
