"""Numeric transforms that remember their training data: scaling, polynomials and splines."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from cplm_py._errors import warn
from cplm_py._types import Array
from cplm_py.formula.functions import Function, State, observed
from cplm_py.formula.values import (
    Columns,
    Logical,
    Unusable,
    Value,
    as_labels,
    as_numbers,
    as_scalar,
    as_whole,
    common_length,
)

MAX_BASIS = 500


def _scale(state: State, x: Value, center: Any = True, scale: Any = True) -> Array:
    numbers = as_numbers(x)
    if not state:
        seen = observed(numbers)
        middle = as_scalar(center, "center")
        spread = as_scalar(scale, "scale")
        if isinstance(center, bool | Logical):
            middle = float(seen.mean()) if middle else 0.0
        if isinstance(scale, bool | Logical):
            spread = (
                float(np.sqrt(np.sum((seen - middle) ** 2) / max(1, len(seen) - 1)))
                if spread
                else 1.0
            )
        if not spread:
            raise Unusable("The column is constant, so it cannot be scaled.")
        state.update(center=middle, scale=spread)
    return np.asarray((numbers - state["center"]) / state["scale"])


def _standardize(state: State, x: Value) -> Array:
    """patsy's spelling, which divides by the population's standard deviation."""
    return _scale(state, x, True, True if state else float(observed(as_numbers(x)).std()))


def _poly(state: State, x: Value, *more: Value, degree: Any = None, raw: Any = False) -> Columns:
    """R's ``poly(x, 2)``, and ``poly(x, y, degree = 2)`` for products of total degree up to 2."""
    if degree is None and len(more) == 1:
        degree = more[0]
        more = ()
    order = as_whole(1 if degree is None else degree, "degree", 1, 25)
    if not more:
        return _powers(state, x, order, raw)
    common_length(x, *more)
    if (order + 1) ** (len(more) + 1) > 100_000:
        raise Unusable("There are too many products of these variables.")
    states = state.setdefault("variables", [{} for _ in (x, *more)])
    bases = [
        _powers(own, value, order, raw).values
        for own, value in zip(states, (x, *more), strict=True)
    ]
    grid = (cell[::-1] for cell in itertools.product(range(order + 1), repeat=len(bases)))
    cells = [cell for cell in grid if 0 < sum(cell) <= order]
    products = [
        math.prod(basis[:, k - 1] for basis, k in zip(bases, cell, strict=True) if k)
        for cell in cells
    ]
    return Columns(np.column_stack(products), tuple(".".join(map(str, cell)) for cell in cells))


def _powers(state: State, x: Value, order: int, raw: Any) -> Columns:
    numbers = as_numbers(x)
    if as_scalar(raw, "raw"):
        return Columns.numbered(numbers[:, None] ** np.arange(1, order + 1))
    if not state:
        seen = observed(numbers)
        if len(np.unique(seen[:10_000])) <= order and len(np.unique(seen)) <= order:
            raise Unusable("degree must be less than the number of distinct values.")
        state.update(recurrence(seen, order))
    # Forsythe's three-term recurrence, on polynomials of unit length.
    shifts = state["shifts"]
    lengths = state["lengths"]
    columns = [np.zeros(len(numbers)), np.full(len(numbers), 1 / lengths[0])]
    for k in range(order):
        columns.append(
            ((numbers - shifts[k]) * columns[-1] - lengths[k] * columns[-2]) / lengths[k + 1]
        )
    return Columns.numbered(np.column_stack(columns[2:]))


def recurrence(x: Array, order: int, weights: Array | None = None) -> State:
    """The state of ``poly``: the recurrence of the polynomials that are orthonormal over x."""
    root = np.ones(len(x)) if weights is None else np.sqrt(weights)
    shifts = []
    lengths = [float(np.linalg.norm(root))]
    before = np.zeros(len(x))
    current = root / lengths[0]
    for _ in range(order):
        shifts.append(float(x @ current**2))
        following = (x - shifts[-1]) * current - lengths[-1] * before
        lengths.append(float(np.linalg.norm(following)))
        before = current
        current = following / lengths[-1]
    return {"shifts": shifts, "lengths": lengths}


def b_splines(x: Array, knots: Array, degree: int, linear_beyond: bool) -> Array:
    """The B-splines at x, continued past the ends as straight lines or as their last pieces."""
    from scipy.interpolate import BSpline

    splines = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    if not linear_beyond or not degree:
        return np.asarray(splines(x))
    inside = np.clip(x, knots[degree], knots[-degree - 1])
    basis = splines(inside)
    beyond = np.flatnonzero(x != inside)
    basis[beyond] += (x - inside)[beyond, None] * splines(inside[beyond], 1)
    return np.asarray(basis)


def _spline_knots(
    state: State, x: Array, count: int, knots: Value | None, ends: Value | None, degree: int
) -> Array:
    """The full knot sequence, with `count` inner knots at quantiles unless they are given."""
    if not state:
        edges = (
            np.sort(as_numbers(ends))
            if ends is not None
            else np.array([f(observed(x)) for f in (np.min, np.max)])
        )
        if len(edges) != 2 or not edges[0] < edges[1] or not np.isfinite(edges).all():
            raise Unusable("A spline needs two distinct, finite boundary knots.")
        if knots is not None:
            inner = np.sort(as_numbers(knots))
        elif count:
            within = observed(x[(x >= edges[0]) & (x <= edges[1])])
            inner = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
        else:
            inner = np.empty(0)
        if len(inner) > MAX_BASIS or not ((inner >= edges[0]) & (inner < edges[1])).all():
            raise Unusable(
                f"The knots {inner[:8].tolist()} must be at most {MAX_BASIS}, inside the boundary "
                f"knots {edges.tolist()}. Where many values are tied, give knots= or a smaller df."
            )
        state.update(knots=inner.tolist(), boundary=edges.tolist())
    low, high = state["boundary"]
    return np.array([low] * (degree + 1) + state["knots"] + [high] * (degree + 1))


def _bs(
    state: State,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    degree: Any = 3,
    intercept: Any = False,
    Boundary_knots: Value | None = None,
) -> Columns:
    numbers = as_numbers(x)
    order = as_whole(degree, "degree", 1, 10)
    constant = int(bool(as_scalar(intercept, "intercept")))
    count = 0 if df is None else as_whole(df, "df", order + constant, MAX_BASIS) - order - constant
    sequence = _spline_knots(state, numbers, count, knots, Boundary_knots, order)
    if beyond := int(np.sum((numbers < sequence[0]) | (numbers > sequence[-1]))):
        warn(f"bs() extrapolates a polynomial for {beyond:,} value(s) beyond its boundary knots.")
    return Columns.numbered(b_splines(numbers, sequence, order, False)[:, 1 - constant :])


def _ns(
    state: State,
    x: Value,
    df: Value | None = None,
    knots: Value | None = None,
    intercept: Any = False,
    Boundary_knots: Value | None = None,
) -> Columns:
    from scipy.interpolate import BSpline

    numbers = as_numbers(x)
    constant = int(bool(as_scalar(intercept, "intercept")))
    count = 0 if df is None else as_whole(df, "df", 1 + constant, MAX_BASIS) - 1 - constant
    sequence = _spline_knots(state, numbers, count, knots, Boundary_knots, 3)
    # Keep the combinations of cubic B-splines that have no curvature at either boundary.
    bends = BSpline(sequence, np.eye(len(sequence) - 4), 3)(sequence[[0, -1]], 2)[:, 1 - constant :]
    natural = np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
    return Columns.numbered(b_splines(numbers, sequence, 3, True)[:, 1 - constant :] @ natural)


def _cubic_regression(cyclic: bool) -> Function:
    """patsy's ``cr`` or ``cc``: mgcv's cubic regression splines, with no penalty."""

    def spline(
        state: State,
        x: Value,
        df: Value | None = None,
        knots: Value | None = None,
        lower_bound: Value | None = None,
        upper_bound: Value | None = None,
        constraints: Value | None = None,
    ) -> Columns:
        import patsy

        numbers = as_numbers(x)
        finite = np.isfinite(numbers)

        def columns(values: Array, centred: bool) -> Array:
            means = np.array([state["means"]]) if centred else None
            basis = patsy.cc if cyclic else patsy.cr
            return np.asarray(basis(values, None, state["knots"], *state["boundary"], means))

        if constraints is not None and as_labels(constraints) != ["center"]:
            raise Unusable("constraints can only be 'center'.")
        if not state:
            if (df is None) == (knots is None):
                raise Unusable("Give either df or knots.")
            seen = np.unique(observed(numbers))
            low = seen[0] if lower_bound is None else as_scalar(lower_bound, "lower_bound")
            high = seen[-1] if upper_bound is None else as_scalar(upper_bound, "upper_bound")
            spare = 2 - cyclic - (constraints is not None)
            count = 0 if df is None else as_whole(df, "df", 2, MAX_BASIS) - spare
            _spline_knots(state, seen, count, knots, np.array([low, high]), 3)
            if len(np.unique([low, *state["knots"]])) <= len(state["knots"]):
                raise Unusable("The knots must differ from each other and from the bounds.")
            state["means"] = columns(numbers[finite], False).mean(axis=0).tolist()
        found = columns(np.append(numbers[finite], state["boundary"]), constraints is not None)
        every = np.full((len(numbers), found.shape[1]), np.nan)
        every[finite] = found[:-2]
        return Columns.numbered(every)

    return spline


FUNCTIONS: dict[str, Function] = {
    "scale": _scale,
    "center": lambda state, x: _scale(state, x, True, False),
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "cr": _cubic_regression(False),
    "cc": _cubic_regression(True),
}
