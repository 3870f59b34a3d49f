"""Timing, memory and reporting for the benchmarks. Each prints rows of a Markdown table."""

import shutil
import statistics
import subprocess
import tempfile
import threading
import time
from pathlib import Path

HEADER = "| Measure | Ours | Peer | Figure | Target | Met |\n|---|---|---|---|---|---|"


def seconds(*functions, repeats=3, warm=True):
    """The median wall time of each function. They take turns, so they share any slow spell."""
    times = [[] for _ in functions]
    for turn in range(repeats + warm):
        for function, taken in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            if turn >= warm:
                taken.append(time.perf_counter() - start)
    medians = [statistics.median(taken) for taken in times]
    return medians[0] if len(functions) == 1 else medians


def peak_megabytes(function):
    """The process's resident memory before the call, and its peak during it, sampled every 2 ms."""
    import psutil

    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            readings.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        function()
    finally:
        done.set()
        watcher.join()
    return readings[0] / 1e6, max(readings) / 1e6


def run_r(code, data):
    """Run R code with the frame as `d`, and return the numbers that it prints; None with no R."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "d.csv"), index=False)
        script = f'options(digits = 15); d <- read.csv("d.csv", stringsAsFactors = TRUE)\n{code}'
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, text=True, check=True
        )
    return [float(word) for word in done.stdout.split()]


def report(measure, ours, peer="", figure="", target="", met=None):
    """Print one row. A float for `ours` is seconds."""
    ours = f"{ours:.3g} s" if isinstance(ours, float) else ours
    verdict = "" if met is None else "yes" if met else "**no**"
    print(f"| {measure} | {ours} | {peer} | {figure} | {target} | {verdict} |", flush=True)


def report_ratio(measure, ours, peer_name, peer, at_most=None, faster_by=None):
    """Print a row for a time that must be `at_most` times the peer's, or `faster_by` times less."""
    shown = f"{peer_name}: {peer:.3g} s"
    if faster_by is not None:
        figure, target = f"{peer / ours:.3g} times faster", f"at least {faster_by:g}"
        report(measure, ours, shown, figure, target, peer / ours >= faster_by)
    elif at_most is not None:
        figure, target = f"{ours / peer:.3g} of its time", f"at most {at_most:g}"
        report(measure, ours, shown, figure, target, ours / peer <= at_most)
    else:
        report(measure, ours, shown, f"{ours / peer:.3g} of its time")
