"""What every plot shares: its colours, and the axes that it draws on."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError

#: Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GUIDE = {"color": "0.45", "linewidth": 0.9, "linestyle": ":"}
_NO_WIDTH = "\u200b"


def line_style(i: int) -> dict[str, Any]:
    """The i-th series differs from its neighbours in dashes as well as in colour."""
    return {"color": COLOURS[i % len(COLOURS)], "linestyle": DASHES[i % len(DASHES)]}


def panels(
    ax: Any, count: int, columns: int = 2, size: tuple[float, float] = (5.0, 3.8)
) -> list[Any]:
    """The user's axes, which must be `count` of them, or those of a new figure."""
    if ax is not None:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != count or not all(hasattr(one, "plot") for one in axes):
            raise ArgumentError(
                f"This plot has {count} panel(s), so ax must be that many matplotlib axes."
            )
        return axes
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def drawn(axes: list[Any]) -> Any:
    """What a plot returns: its one axes, or an array of them."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def literal(text: object) -> str:
    """A user's name as a label, with no dollar sign read as mathematics."""
    return str(text).replace("$", r"\$")


def legend_entry(name: object) -> str:
    """A user's name as the label of something drawn. matplotlib hides one that starts with _."""
    text = literal(name)
    return _NO_WIDTH + text if text.startswith("_") else text


def legend(ax: Any, **options: Any) -> None:
    """Draw a legend in which each `legend_entry` is the name as it was given."""
    for text in ax.legend(**options).get_texts():
        text.set_text(text.get_text().removeprefix(_NO_WIDTH))
