"""Fits from Parquet files in chunks, and on Dask workers: python benchmarks/chunks.py [ROWS]."""

import argparse
import concurrent.futures
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

# One thread on each side of every comparison. Child processes inherit this.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", CPLM_PROGRESS="0")

import numpy as np
import pandas as pd
import psutil
from harness import HEADER, peak_megabytes, report, report_ratio, seconds
from workloads import PORTFOLIO_FORMULA, portfolio

import cplm_py as cp

FILE_ROWS = 500_000
#: The in-memory time per row is taken on the first files, up to this many.
MEMORY_FILES = 8


def write_portfolio(folder, rows):
    for i, start in enumerate(range(0, rows, FILE_ROWS)):
        piece = portfolio(min(FILE_ROWS, rows - start), seed=i + 1)
        piece.to_parquet(Path(folder, f"part.{i:04}.parquet"))


def fit(data):
    return cp.cpglm(PORTFOLIO_FORMULA, data, weights="exposure")


def timed_fit(data):
    """The fit and its seconds, after a small one that loads the code."""
    cp.cpglm("premium ~ x1", portfolio(2000), chunksize=1000)
    fits = []
    taken = seconds(lambda: fits.append(fit(data)), repeats=1, warm=False)
    return fits[0], taken


def estimates(fitted):
    return np.array([*fitted.coef(), fitted.p, fitted.phi])


def in_chunks(folder):
    found = []
    peak = peak_megabytes(lambda: found.extend(timed_fit(folder)))[1]
    fitted, taken = found
    return taken, peak, fitted._model.training.source.passes.count, estimates(fitted)


def in_memory(folder):
    paths = sorted(Path(folder).iterdir())[:MEMORY_FILES]
    table = pd.concat(map(pd.read_parquet, paths), ignore_index=True)
    fitted, taken = timed_fit(table)
    from_files = fit(cp.read_data(paths, chunksize=100_000))
    return taken / len(table), len(table), np.abs(estimates(fitted) - estimates(from_files)).max()


def alone(function, folder):
    """Run in a new process, whose resident memory is then the fit's own."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, folder).result()


def loopback_bytes():
    counters = psutil.net_io_counters(pernic=True)
    return next(x for name, x in counters.items() if name.startswith(("lo", "Loop"))).bytes_sent


def traffic_of_a_pass(fitted):
    """Bytes on the loopback interface in one Newton pass: the least of three, for quiet's sake."""
    found, counts = fitted._model.solution.estimate, []
    objective = found.likelihood.objective(fitted._model.training.source)
    for _ in range(3):
        before = loopback_bytes()
        objective(found.maximum.x, 2)
        counts.append(loopback_bytes() - before)
    return min(counts)


def held_bytes(dask_worker):
    return dask_worker.state.nbytes


def on_dask(folder, workers):
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        fit(dd.from_pandas(portfolio(20_000), npartitions=4 * workers))  # loads the workers' code
        fitted, taken = timed_fit(dd.read_parquet(folder))
        held = sorted(client.run(held_bytes).values())
        return taken, held, traffic_of_a_pass(fitted), estimates(fitted)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="?", type=int, default=20_000_000)
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        write_portfolio(folder, rows)
        files = len(os.listdir(folder))
        print(HEADER)
        taken, peak, passes, chunked = alone(in_chunks, folder)
        per_row, memory_rows, gap = alone(in_memory, folder)
        title = f"portfolio, {rows:,} rows of Parquet"
        report(f"{title}: peak resident memory", f"{peak:.0f} MB", "", "", "1 GB", peak <= 1000)
        peer = f"in memory, scaled from {memory_rows:,} rows"
        report_ratio(f"{title}: time in chunks", taken, peer, per_row * rows, at_most=3)
        report(f"{title}: passes", f"{passes}")
        one, (two, held, traffic, spread) = on_dask(folder, 1)[0], on_dask(folder, 2)
        report_ratio(f"{title}: two Dask workers", two, "one", one, faster_by=1.5)
        each = " and ".join(f"{x / 1e6:.0f}" for x in held)
        report("Held by each of two workers", f"{each} MB", "", f"{sum(held) / rows:.0f} B a row")
        share = f"{traffic / files / 1e3:.0f} kB for each of {files} files"
        report("Traffic in one pass", f"{traffic / 1e3:.0f} kB", "", share)
        gap = max(gap, np.abs(spread - chunked).max())
        measure = "Largest gap between estimates in memory, in chunks and on Dask"
        report(measure, f"{gap:.1e}", "", "", "1e-7", gap <= 1e-7)


if __name__ == "__main__":
    sys.exit(main())
