"""Numbers written as R writes them, in column names, factor levels and printed tables."""

from __future__ import annotations

import math
from collections.abc import Iterable


def _significant(x: float, digits: int) -> tuple[int, int]:
    """How many of at most `digits` significant digits x needs, and its decimal exponent."""
    mantissa, exponent = f"{abs(x):.{digits - 1}e}".split("e")
    return max(1, len(mantissa.replace(".", "").rstrip("0"))), int(exponent)


def _special(x: float) -> str:
    return "NA" if math.isnan(x) else "Inf" if x > 0 else "-Inf"


def format_numbers(values: Iterable[float], digits: int = 7, scipen: int = 0) -> list[str]:
    """R's ``format``: one layout for all, fixed unless scientific is narrower by over `scipen`."""
    xs = [float(x) + 0.0 for x in values]
    needs = [_significant(x, digits) for x in xs if math.isfinite(x)] or [(1, 0)]
    decimals = max(0, *(count - exponent - 1 for count, exponent in needs))
    left = max(1, *(exponent + 1 for _, exponent in needs))
    mantissa = max(count for count, _ in needs) - 1
    fixed = left + decimals + (decimals > 0) <= mantissa + (mantissa > 0) + 5 + scipen
    layout = f".{decimals}f" if fixed else f".{mantissa}e"
    return [format(x, layout) if math.isfinite(x) else _special(x) for x in xs]


def format_number(x: float, digits: int = 15) -> str:
    """One number as R's ``as.character`` gives it: 10000, but 1e+05."""
    return format_numbers([x], digits)[0]
