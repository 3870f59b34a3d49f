"""Tables of numbers, formatted as R prints them."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._numbers import format_number, format_numbers

LEGEND = "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_EPSILON = float(np.finfo(float).eps)


def figure(x: float, digits: int = 5) -> str:
    """One number in a summary's text."""
    return format_number(x, digits)


def format_p_values(values: Iterable[float], digits: int = 3) -> list[str]:
    """R's ``format.pval``: tiny values in scientific notation, the rest with common decimals."""
    p = np.array(list(values), dtype=float)
    shown = np.full(len(p), "NA", dtype=object)
    for group in ((p >= _EPSILON) & (p < 1e-4), p >= 1e-4):
        shown[group] = format_numbers(p[group], digits)
    floor = "2.2e-16" if digits > 3 else "2e-16"
    shown[p < _EPSILON] = f"< {floor}" if max(map(len, shown), default=0) > 6 else f"<{floor}"
    return list(shown)


def significance_stars(p: Iterable[float]) -> list[str]:
    """R's marks for p-values."""
    return [next((stars for limit, stars in _STARS if x < limit), "").ljust(3) for x in p]


def format_coefficients(table: pd.DataFrame, digits: int = 4) -> pd.DataFrame:
    """R's ``printCoefmat``: the estimates and their errors share their decimals."""
    both = table.iloc[:, :2].to_numpy(dtype=float)
    sizes = np.abs(both[np.isfinite(both) & (both != 0)])
    decimals = max(1, digits - 1 - math.floor(math.log10(sizes.min()))) if sizes.size else digits
    texts = format_numbers((round(x, decimals) for x in both.ravel().tolist()), digits)
    shown = pd.DataFrame(np.reshape(texts, both.shape), table.index, table.columns[:2])
    for name, column in table.iloc[:, 2:].items():
        if str(name).startswith("Pr("):
            shown[name] = format_p_values(column, digits - 1)
            if (column < 0.1).any():
                shown[""] = significance_stars(column)
        else:
            statistic = str(name).endswith(" value")
            shown[name] = format_numbers(column.round(digits - 1) if statistic else column, digits)
    return shown


def format_table(table: pd.DataFrame, digits: int = 5) -> pd.DataFrame:
    """Each column as text: blank where it is missing, and with stars after p-values."""
    columns: list[tuple[Any, list[str]]] = []
    for name, column in table.items():
        is_p = str(name).startswith("Pr(")
        if column.dtype.kind not in "iuf":
            texts = list(map(str, column))
        elif is_p:
            texts = format_p_values(column, digits - 1)
        else:
            top = np.abs(column[np.isfinite(column)]).max()
            places = digits + 1 - math.floor(math.log10(top)) if top > 0 else 0
            texts = format_numbers(column.round(max(places, 0)), digits)
        columns.append(
            (name, ["" if gap else text for text, gap in zip(texts, column.isna(), strict=True)])
        )
        if is_p and (column < 0.1).any():
            columns.append(("", significance_stars(column)))
    cells = np.array([texts for _, texts in columns], dtype=object).reshape(
        len(columns), len(table)
    )
    return pd.DataFrame(cells.T, table.index, [name for name, _ in columns])


def plain_text(shown: pd.DataFrame, index: bool = True) -> str:
    """A table of text as R lays it out: row names to the left, columns to the right."""
    columns = [[str(name), *map(str, column)] for name, column in shown.items()]
    columns = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    if index:
        names = ["", *map(str, shown.index)]
        width = max(map(len, names))
        columns.insert(0, [name.ljust(width) for name in names])
    return "\n".join(" ".join(row).rstrip() for row in zip(*columns, strict=True))


def has_stars(shown: pd.DataFrame) -> bool:
    """Whether a formatted table needs the legend."""
    return "" in shown.columns


class TitledTable(pd.DataFrame):
    """A frame that prints as R prints an analysis of deviance, under its heading."""

    _metadata = ["heading"]  # noqa: RUF012 (pandas reads this list)
    heading = ""

    @classmethod
    def of(cls, table: pd.DataFrame, heading: str) -> TitledTable:
        """Give a frame a heading."""
        titled = cls(table)
        titled.heading = heading
        return titled

    def __repr__(self) -> str:
        shown = format_table(self)
        legend = f"\n---\n{LEGEND}" if has_stars(shown) else ""
        return f"{self.heading}\n\n{plain_text(shown)}{legend}".lstrip("\n")

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.heading)}</pre>{format_table(self).to_html(border=0)}"
