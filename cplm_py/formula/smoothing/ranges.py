"""The range on which each spline was fitted, and the warning for a prediction far outside it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from cplm_py._errors import rows_phrase, warn
from cplm_py._numbers import format_number
from cplm_py.formula.evaluate import Memory
from cplm_py.formula.parser import parse
from cplm_py.formula.selection import Selection
from cplm_py.formula.smooth_terms import Smooth
from cplm_py.formula.smoothing.terms import RandomSmooth, Spline
from cplm_py.formula.syntax import Call, deparse, walk
from cplm_py.formula.values import as_numbers

#: A value is far outside if it passes an end by more than this share of the range.
_FAR = 0.1

Ranges = Mapping[str, tuple[float, float]]


def _fixed_splines(labels: Iterable[str], memory: Memory) -> Iterator[tuple[str, str]]:
    """The text of each call of ns(), bs() or cr() within some variables, and of its covariate."""
    for label in labels:
        for node in walk(parse(label)) if "(" in label else ():
            is_spline = isinstance(node, Call) and node.function in ("ns", "bs", "cr")
            if is_spline and isinstance(node, Call) and deparse(node) in memory.states:
                place = node.keywords.index("x" if "x" in node.keywords else "")
                yield deparse(node), deparse(node.arguments[place])


def _values(selection: Selection, text: str) -> np.ndarray:
    if text in selection.values:
        return as_numbers(selection.values[text])
    return as_numbers(selection.evaluator.variable(text))[selection.rows]


def learn_ranges(selection: Selection) -> Ranges:
    """For each fixed spline, its covariate's range in the rows that are fitted."""
    splines = _fixed_splines(selection.values, selection.evaluator.memory)
    values = {call: _values(selection, text) for call, text in splines}
    return {call: (float(np.nanmin(x)), float(np.nanmax(x))) for call, x in values.items()}


def warn_if_far(
    selection: Selection, ranges: Ranges, smooths: Iterable[Smooth | RandomSmooth]
) -> None:
    """Warn once for each covariate. Where no range was kept, the boundary knots stand for it."""
    memory = selection.evaluator.memory
    fitted = {
        text: (call, *ranges.get(call, memory.states[call]["boundary"]))
        for call, text in _fixed_splines(selection.values, memory)
    }
    for smooth in smooths:
        for text, (low, high) in smooth.ranges.items():
            place = smooth.call.covariates.index(text)
            if not isinstance(smooth, Spline) or smooth.bases[place] != "cc":
                fitted[text] = smooth.call.label, low, high
    for text, (call, low, high) in fitted.items():
        x = _values(selection, text)
        beyond = np.maximum(low - x, x - high)
        if (far := beyond > _FAR * (high - low)).any():
            ends = " to ".join(format_number(end, 4) for end in (low, high))
            warn(
                f"{text} is far outside the range on which {call} was fitted, {ends}, in "
                f"{rows_phrase(selection.index[far])}: it reaches "
                f"{format_number(x[np.nanargmax(beyond)], 4)}. The data say nothing of the curve "
                "there, and the prediction only extrapolates it."
            )
