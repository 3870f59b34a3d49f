"""Draw docs/benchmarks.png from the tables of docs/benchmarks.md: python benchmarks/chart.py."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"
COLOURS = {"Python": "#0072b2", "R": "#d55e00"}
PEERS = {
    **dict.fromkeys(["glum", "statsmodels", "gpboost"], "Python"),
    **dict.fromkeys(["glmmTMB", "MASS", "pscl", "bam"], "R"),
}


def speedups(text):
    """For each time beside another package's: a label, how many times faster, and the language."""
    for line in text.replace("`", "").splitlines():
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if len(cells) != 4:
            continue
        measure, _, peer, figure = cells
        language = PEERS.get(re.split("[,:]", peer)[0])
        if language and (found := re.fullmatch(r"([\d.]+) (times faster|of its time)", figure)):
            ratio = float(found[1]) ** (1 if found[2] == "times faster" else -1)
            yield f"{measure}\nagainst {peer.partition(':')[0]}", ratio, language


def main():
    rows = sorted(speedups(PAGE.read_text("utf-8")), key=lambda row: row[1])
    labels, ratios, languages = zip(*rows, strict=True)
    figure, ax = plt.subplots(figsize=(9, 1 + 0.4 * len(rows)), layout="constrained")
    colours = [COLOURS[language] for language in languages]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios], 0.6, 1, color=colours)
    ax.bar_label(bars, [f"{x:.2g}" if x < 10 else f"{x:.0f}" for x in ratios], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlim=(min(ratios) / 1.8, max(ratios) * 1.8), ymargin=0.01)
    ax.set_xlabel("The peer's time over cplm_py's (above 1, cplm_py is faster)")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    keys = [plt.Rectangle((0, 0), 1, 1, color=colour) for colour in COLOURS.values()]
    ax.legend(keys, [f"A peer in {x}" for x in COLOURS], loc="lower right", frameon=False)
    figure.savefig(PAGE.with_suffix(".png"), dpi=110)


if __name__ == "__main__":
    main()
