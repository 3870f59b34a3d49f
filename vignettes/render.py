"""Run vignettes and write each as a Markdown page: ``python vignettes/render.py [SCRIPT ...]``.

A vignette is a script in the percent format. Its pages show each cell's code, what it printed,
the value of its last expression, and its figures.
"""

import ast
import contextlib
import io
import re
import sys
import warnings
from pathlib import Path

import matplotlib

matplotlib.use("Agg")
import matplotlib.pyplot as plt
import pandas as pd

HERE = Path(__file__).resolve().parent


def scripts():
    """Every vignette."""
    return [
        path for path in sorted(HERE.glob("*.py")) if "\n# %%" in "\n" + path.read_text("utf-8")
    ]


def run_cell(code, scope, name):
    """Run one cell, and return its output and warnings as text."""
    tree, printed = ast.parse(code), io.StringIO()
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(printed), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        exec(compile(tree, name, "exec"), scope)
        value = last and eval(compile(ast.Expression(last.value), name, "eval"), scope)
        if value is not None and not plt.get_fignums():
            print(value)
    notes = dict.fromkeys(f"{w.category.__name__}: {w.message}" for w in caught)
    return "\n".join([*notes, printed.getvalue()]).strip("\n")


def render(script, folder):
    """Write the script's page and figures into the folder."""
    pieces, scope, figures = [], {"__name__": "__main__", "__file__": str(script)}, 0
    cells = re.split(r"^# %%(.*)\n", script.read_text("utf-8"), flags=re.MULTILINE)
    for kind, body in zip(cells[1::2], cells[2::2], strict=True):
        if "[markdown]" in kind:
            pieces.append(re.sub(r"^# ?", "", body.strip(), flags=re.MULTILINE))
            continue
        pieces.append(f"```python\n{body.strip()}\n```")
        with pd.option_context("display.width", 100, "display.max_columns", 20):
            if output := run_cell(body, scope, script.name):
                pieces.append(f"```text\n{output}\n```")
        for number in plt.get_fignums():
            figures += 1
            image = Path("figures", f"{script.stem}-{figures}.png")
            (folder / "figures").mkdir(exist_ok=True)
            plt.figure(number).savefig(folder / image, dpi=80)
            pieces.append(f"![Figure {figures}]({image.as_posix()})")
        plt.close("all")
    pieces.append(f"This page is the output of [`{script.name}`]({script.name}).")
    page = folder / f"{script.stem}.md"
    page.write_text("\n\n".join(pieces) + "\n", "utf-8")
    return page


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or scripts():
        print(render(path, HERE).name)
