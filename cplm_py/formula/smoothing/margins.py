"""The bases that `bs` names, each with its penalty (Wood, 2017, chapter 5)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cplm_py._errors import warn
from cplm_py._types import Array
from cplm_py.formula.smoothing.thin_plate import ThinPlateSpline, chosen_knots, null_size
from cplm_py.formula.transforms import b_splines
from cplm_py.formula.values import Unusable


class Margin(NamedTuple):
    """A basis, and its penalty ``root' root``, which leaves `nullity` directions free."""

    basis: Callable[[Array], Array]
    root: Array
    nullity: int


class Wanted(NamedTuple):
    """What a term asks of one basis. None stands for the basis's own default."""

    name: str  # of the covariates
    x: Array  # (distinct rows, covariates)
    counts: Array
    k: int | None
    orders: tuple[int, ...]  # the argument m
    knots: Array | None


def _size(wanted: Wanted, default: int, least: int, most: float) -> int:
    """k, which the basis needs to be at least `least`, and the data at most `most`."""
    k = default if wanted.k is None else wanted.k
    if k < least:
        warn(f"The basis of {wanted.name} needs k of at least {least}, which is used.")
        k = least
    if k > most:
        remedy = f"Use k = {most} or less." if most >= least else "Use a factor or a linear term."
        raise Unusable(
            f"There are only {most} distinct values of {wanted.name}, fewer than k = {k}. {remedy}"
        )
    return k


def _thin_plate(wanted: Wanted) -> Margin:
    dimensions = wanted.x.shape[1]
    order = wanted.orders[0] if wanted.orders else (dimensions + 1) // 2 + 1
    if len(wanted.orders) > 1 or 2 * order <= dimensions:
        raise Unusable(f"For this thin-plate spline, m is one number above {dimensions // 2}.")
    free = null_size(dimensions, order)
    if np.linalg.matrix_rank((wanted.x - wanted.x[0]) / np.ptp(wanted.x, axis=0)) < dimensions:
        raise Unusable(f"One of {wanted.name} is a linear function of the rest. Leave it out.")
    knots = chosen_knots(wanted.x if wanted.knots is None else np.unique(wanted.knots, axis=0))
    if wanted.knots is not None:
        wanted = wanted._replace(name=f"the knots of {wanted.name}")
    elif len(knots) < min(len(wanted.x), wanted.k or 0):
        raise Unusable(f"A thin-plate spline takes k of at most {len(knots):,}.")
    k = _size(wanted, free + {1: 8, 2: 27}.get(dimensions, 100), free + 1, len(knots))
    basis = ThinPlateSpline.learn(wanted.x, wanted.counts, knots, k, order)
    return Margin(basis, np.eye(k - free, k), free)


@dataclass(frozen=True, eq=False)
class CubicSpline:
    """``bs="cr"`` and ``"cc"``: a cubic spline whose coefficients are its values at the knots."""

    knots: Array
    cyclic: bool

    def _interpolant(self) -> Callable[..., Array]:
        from scipy import interpolate

        values = np.eye(len(self.knots) - self.cyclic)
        if self.cyclic:
            values = np.vstack([values, values[0]])
        ends = "periodic" if self.cyclic else "natural"
        spline: Callable[..., Array] = interpolate.CubicSpline(self.knots, values, bc_type=ends)
        return spline

    def __call__(self, x: Array) -> Array:
        spline = self._interpolant()
        if self.cyclic:
            return spline(x[:, 0])
        inside = np.clip(x[:, 0], self.knots[0], self.knots[-1])
        columns = spline(inside)
        beyond = np.flatnonzero(x[:, 0] != inside)
        columns[beyond] += (x[:, 0] - inside)[beyond, None] * spline(inside[beyond], 1)
        return columns

    def margin(self) -> Margin:
        """With the integral of the squared curvature, which two Gauss nodes a step give exactly."""
        halves = np.diff(self.knots) / 2
        nodes = self.knots[:-1] + halves * (1 + np.array([[-1.0], [1.0]]) / np.sqrt(3))
        root = self._interpolant()(nodes.ravel(), 2) * np.sqrt(np.tile(halves, 2))[:, None]
        return Margin(self, root, 1 if self.cyclic else 2)


def _cubic(wanted: Wanted, cyclic: bool) -> Margin:
    if wanted.orders:
        raise Unusable("A cubic regression spline takes no m.")
    values = wanted.x[:, 0]
    given = None if wanted.knots is None else np.unique(wanted.knots)
    if given is not None and cyclic and len(given) == 2:
        if values.min() < given[0] or values.max() > given[1]:
            raise Unusable(
                f"The two knots of {wanted.name} are a period, and must span its values."
            )
        values = np.union1d(values, given)
        given = None
    k = _size(wanted, 10, 4 if cyclic else 3, len(values))
    if given is not None and len(given) != k:
        raise Unusable(f"There are {len(given)} distinct knots for {wanted.name}, and k is {k}.")
    knots = np.quantile(values, np.linspace(0, 1, k)) if given is None else given
    return CubicSpline(knots, cyclic).margin()


@dataclass(frozen=True, eq=False)
class PSpline:
    """``bs="ps"``: B-splines, continued as straight lines (Eilers and Marx, 1996)."""

    knots: Array
    degree: int

    def __call__(self, x: Array) -> Array:
        return b_splines(x[:, 0], self.knots, self.degree, linear_beyond=True)


def _p_spline(wanted: Wanted) -> Margin:
    orders = wanted.orders or (2,)
    degree = orders[0] + 1
    difference = orders[-1]
    if len(orders) > 2 or not difference:
        raise Unusable("For a P-spline, m is its order, and then that of the differences, from 1.")
    k = _size(wanted, max(10, degree + 1), max(degree, difference) + 1, np.inf)
    values = wanted.x[:, 0]
    if len(values) <= difference:
        raise Unusable(f"{wanted.name} has only {len(values)} distinct values. Use a factor.")
    if len(values) < k:
        warn(
            f"There are only {len(values)} distinct values of {wanted.name}, fewer than k = {k}; "
            "the penalty decides the rest."
        )
    knots = np.array([values.min(), values.max()])
    knots = knots if wanted.knots is None else np.unique(wanted.knots)
    if len(knots) == 2:
        low, high = knots + np.ptp(knots) * np.array([-1e-3, 1e-3])
        knots = low + (high - low) / (k - degree) * np.arange(-degree, k + 1)
    elif len(knots) != k + degree + 1:
        raise Unusable(f"{wanted.name} needs 2 knots, its range, or all {k + degree + 1} of them.")
    if values.min() < knots[degree] or values.max() > knots[-degree - 1]:
        raise Unusable(f"The knots of {wanted.name} do not span its values.")
    return Margin(PSpline(knots, degree), np.diff(np.eye(k), difference, axis=0), difference)


#: The bases of numeric covariates. Only the first takes more than one.
SPLINES: dict[str, Callable[[Wanted], Margin]] = {
    "tp": _thin_plate,
    "cr": lambda wanted: _cubic(wanted, False),
    "cc": lambda wanted: _cubic(wanted, True),
    "ps": _p_spline,
}
