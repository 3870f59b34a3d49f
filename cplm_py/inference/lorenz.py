"""The ordered Lorenz curve, its Gini index and that index's row terms (Frees et al., 2011)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cplm_py._types import Array, BoolArray, IntArray

#: Each row's premium as the real part and its loss as the imaginary, so one gather moves both.
Amounts = NDArray[np.complex128]

#: Ratios this close are tied: the same rating cell, with the rounding of another exposure.
_TIED = 1e-12


def ranking(x: Array) -> tuple[IntArray, BoolArray]:
    """The stable order of x, and whether each value in that order is tied with the next.

    Sorting integers is several times faster than a stable argsort. So each row's number takes the
    place of its value's last bits, and only neighbours that those bits could part are sorted again.
    """
    spare = max(len(x).bit_length(), 14)  # 2**14 units in the last place exceed `_TIED`
    keys = (x + 0.0).view(np.int64)
    if x.min() < 0:
        keys ^= (keys >> 63) & np.iinfo(np.int64).max
    keys &= -1 << spare
    keys |= np.arange(len(x))
    keys.sort()
    order = keys & ((1 << spare) - 1)
    keys >>= spare
    tied = np.append(np.diff(keys) <= 1, False)
    near = np.flatnonzero(tied | np.roll(tied, 1))
    values = x[order[near]]
    if (values[1:] < values[:-1]).any():
        exact = np.argsort(values, kind="stable")
        order[near] = order[near[exact]]
        values = values[exact]
    tied[near[:-1]] &= np.diff(values) <= _TIED * np.abs(values[1:])
    return order, tied


def shares(premium: Array, loss: Array, weights: Array | None) -> Amounts:
    """Each row's share of the total premium and of the total loss."""
    amounts = np.empty(len(loss), dtype=complex)
    for side, x in ((amounts.real, premium), (amounts.imag, loss)):
        x = x if weights is None else x * weights
        np.divide(x, x.sum(), out=side)
    return amounts


def _index(points: Amounts) -> float:
    """One less twice the area under the curve, by the shoelace formula."""
    return float(np.vdot(points[:-1], points[1:]).imag)


@dataclass(frozen=True, eq=False)
class Curve:
    """The rows in the order of score / base, and the cumulative shares from (0, 0) to (1, 1)."""

    order: IntArray
    steps: Amounts
    points: Amounts
    #: The places in `points` that are not inside a run of ties; None if nothing is tied.
    corners: IntArray | None
    pooled: bool

    @classmethod
    def of(cls, ratio: Array, amounts: Amounts, pool: bool) -> Curve:
        """A constant ratio orders nothing, so it is pooled whatever `pool` says."""
        order, tied = ranking(ratio)
        steps = amounts.take(order)
        points = np.zeros(len(order) + 1, dtype=complex)
        np.cumsum(steps, out=points[1:])
        corners = np.flatnonzero(np.append(True, ~tied)) if tied.any() else None
        return cls(
            order, steps, points, corners, corners is not None and (pool or len(corners) == 2)
        )

    @property
    def flat(self) -> bool:
        """Whether every row is tied."""
        return self.corners is not None and len(self.corners) == 2

    def _knots(self, pooled: bool) -> Amounts:
        return self.points[self.corners] if pooled and self.corners is not None else self.points

    def index(self, pooled: bool | None = None) -> float:
        """The Gini index as a fraction; with ties pooled or not, if that is said."""
        return _index(self._knots(self.pooled if pooled is None else pooled))

    def at(self, premium_shares: Array) -> Array:
        """The share of the loss at some shares of the premium."""
        knots = self._knots(self.pooled)
        right = np.clip(np.searchsorted(knots, premium_shares + 0j), 1, len(knots) - 1)
        start = knots[right - 1]
        run = knots[right] - knots[right - 1]
        along = np.clip(np.nan_to_num((premium_shares - start.real) / run.real), 0, 1)
        return np.where(premium_shares == 1, 1.0, start.imag + along * run.imag)

    def influence(self, index: float, out: Array) -> None:
        """Write each row's ``(2 h - m (y + P)) / n`` to `out`, in the rows' own order.

        Pooled rows stand at the middle of their run, which is the trapezoid's own derivative.
        """
        reached = self.points[1:]
        m = (1 - index) / 2
        if self.pooled and self.corners is not None:
            ends = self.points[self.corners]
            reached = np.repeat((ends[1:] + ends[:-1]) / 2, np.diff(self.corners))
        terms = reached.imag - m
        terms *= self.steps.real
        terms += (1 - m - reached.real) * self.steps.imag
        out[self.order] = 0.0 if self.flat else terms
