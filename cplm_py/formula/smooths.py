"""Penalised splines, as fixed columns and random ones (Ruppert, Wand and Carroll, 2003)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from cplm_py._errors import warn
from cplm_py._types import Array
from cplm_py.formula.transforms import MAX_BASIS, b_splines
from cplm_py.formula.values import Columns, Unusable, Value, as_numbers, as_whole


class SmoothBasis(Protocol):
    """A basis whose knots are settled."""

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The unpenalised and the penalised columns at x, which is (rows, covariates)."""


def _distinct(x: Array, least: int, knots: int) -> None:
    count = len(np.unique(x, axis=0) if x.ndim > 1 else np.unique(x))
    if count < least:
        raise Unusable(
            f"This smooth needs at least {least} distinct values, and there are {count}."
        )
    if count < knots:
        warn(
            f"A smooth has {knots} knots but only {count} distinct values; its penalty decides "
            "the rest."
        )


def _given_knots(knots: Value) -> Array:
    places = np.unique(as_numbers(knots))
    if not 0 < len(places) <= MAX_BASIS or not np.isfinite(places).all():
        raise Unusable(f"knots must be from 1 to {MAX_BASIS} finite numbers.")
    return places


@dataclass(frozen=True, eq=False)
class TruncatedPowers:
    """``tp``: powers of the standardised covariate, and truncated powers at the knots."""

    degree: int
    knots: Array
    center: float
    scale: float

    @classmethod
    def learn(
        cls, x: Array, degree: Any = 1, k: Any = 15, knots: Value | None = None
    ) -> TruncatedPowers:
        order = as_whole(degree, "degree", 1, 10)
        values = x[:, 0]
        if knots is None:
            count = as_whole(k, "k", order + 1, MAX_BASIS) - order
            places = np.unique(np.quantile(values, np.arange(1, count + 1) / (count + 1)))
        else:
            places = _given_knots(knots)
        _distinct(values, order + 2, len(places))
        if not ((places > values.min()) & (places < values.max())).any():
            raise Unusable("No knot lies inside the covariate's range. Give knots=.")
        return cls(order, places, float(values.mean()), float(values.std(ddof=1)))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        powers = ((x - self.center) / self.scale) ** np.arange(1, self.degree + 1)
        return powers, np.maximum((x - self.knots) / self.scale, 0) ** self.degree


@dataclass(frozen=True, eq=False)
class PenalisedBSplines:
    """``bsp``: B-splines under a difference penalty (Eilers and Marx, 1996)."""

    degree: int
    difference: int
    knots: Array

    @classmethod
    def learn(
        cls,
        x: Array,
        k: Any = 15,
        spline_degree: Any = 3,
        diff_ord: Any = 2,
        knots: Value | None = None,
    ) -> PenalisedBSplines:
        degree = as_whole(spline_degree, "spline.degree", 1, 10)
        order = as_whole(diff_ord, "diff.ord", 1, 5)
        low = x.min()
        high = x.max()
        if knots is None:
            steps = as_whole(k, "k", max(degree, order) + 1, MAX_BASIS) - degree
            margin = (high - low) / 100
            places = (
                low
                - margin
                + (high - low + 2 * margin) / steps * np.arange(-degree, steps + degree + 1)
            )
        else:
            places = _given_knots(knots)
            if len(places) < 2 * degree + 2 or places[degree] > low or places[-degree - 1] < high:
                # These are inner knots: add the ends, and evenly spaced knots beyond them.
                inner = np.unique([min(low, places[0]), *places, max(high, places[-1])])
                beyond = np.arange(1, degree + 1) * (inner[-1] - inner[0]) / max(1, len(inner) - 1)
                places = np.concatenate([inner[0] - beyond[::-1], inner, inner[-1] + beyond])
            if len(places) - degree - 1 <= order:
                raise Unusable("There are too few knots for this diff.ord.")
        _distinct(x[:, 0], max(3, order + 1), len(places) - 2 * degree)
        return cls(degree, order, places)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        basis = b_splines(x[:, 0], self.knots, self.degree, linear_beyond=True)
        k = basis.shape[1]
        differences = np.diff(np.eye(k), self.difference, axis=0)
        trends = self.knots[:k, None] ** np.arange(1, self.difference)
        return basis @ trends, basis @ np.linalg.pinv(differences)


def _radial(x: Array, knots: Array) -> Array:
    squared = (x[:, :1] - knots[:, 0]) ** 2 + (x[:, 1:] - knots[:, 1]) ** 2
    return np.asarray(squared * np.log(np.where(squared > 0, squared, 1.0)) / 2)


def _space_filling(x: Array, count: int) -> Array:
    """Centres of clusters of the distinct points: a farthest-point start, then Lloyd's steps."""
    from scipy.spatial import KDTree

    points = np.unique(x, axis=0)
    if len(points) <= count:
        return points
    points = points[:: -(-len(points) // 20_000)]
    chosen = [int(np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1)))]
    nearest = np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        chosen.append(int(nearest.argmax()))
    centres = points[chosen]
    for _ in range(10):
        cells = KDTree(centres).query(points)[1]
        sizes = np.bincount(cells, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(cells, column, count) for column in points.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return np.asarray(centres)


@dataclass(frozen=True, eq=False)
class ThinPlate:
    """``sp2d``: a low-rank thin-plate surface in two covariates."""

    knots: Array  # (knots, 2)
    whitening: Array

    @classmethod
    def learn(cls, x: Array, k: Any = None, knots: Value | None = None) -> ThinPlate:
        if knots is None:
            count = max(20, min(len(x) // 4, 150)) if k is None else as_whole(k, "k", 3, MAX_BASIS)
            _distinct(x, 4, 0 if k is None else count)
            places = _space_filling(x, count)
        elif (
            not isinstance(knots, Columns)
            or knots.values.shape[1] != 2
            or not np.isfinite(knots.values).all()
        ):
            raise Unusable("knots must be a finite matrix of two columns.")
        elif not 3 <= len(places := np.unique(knots.values, axis=0)) <= MAX_BASIS:
            raise Unusable(f"There must be from 3 to {MAX_BASIS} distinct knots.")
        _, values, vectors = np.linalg.svd(_radial(places, places))
        kept = values > 1e-13 * values[0]
        return cls(places, vectors[kept].T / np.sqrt(values[kept]) @ vectors[kept])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        return x, _radial(x, self.knots) @ self.whitening


@dataclass(frozen=True, eq=False)
class UserBasis:
    """A basis from `basisGenerators`.

    The generator gets the training covariates and the term's options. It returns a function of
    the covariates, or directly what that would return: ``(fixed, random)`` or ``{"X":, "Z":}``.
    """

    function: Callable[..., Any]
    options: Mapping[str, Any]

    @classmethod
    def learn(
        cls, x: Array, generator: Callable[..., Any], options: Mapping[str, Any]
    ) -> UserBasis:
        basis = cls(generator, options)
        if callable(made := basis._run(x)):
            basis = replace(basis, function=made, options={})
        half = np.flatnonzero(x[:, 0] <= np.median(x[:, 0]))
        for whole, part in zip(basis(x), basis(x[half]), strict=True):
            if whole[half].shape != part.shape or not np.allclose(whole[half], part):
                raise Unusable(
                    "This basis depends on which rows it is given, so it could not predict. Have "
                    "the generator choose its knots and return a function of the covariate."
                )
        return basis

    def _run(self, x: Array) -> Any:
        try:
            return self.function(*x.T.copy(), **self.options)
        except Exception as error:
            raise Unusable(f"The basis failed with {type(error).__name__}: {error}") from error

    def __call__(self, x: Array) -> tuple[Array, Array]:
        made = self._run(x)
        try:
            pair = (made["X"], made["Z"]) if isinstance(made, Mapping) else made
            fixed, random = (
                np.empty((len(x), 0)) if m is None else np.column_stack([np.asarray(m, float)])
                for m in pair
            )
        except (KeyError, TypeError, ValueError):
            raise Unusable("A basis must give two matrices: (fixed, random).") from None
        if (
            any(len(m) != len(x) or not np.isfinite(m).all() for m in (fixed, random))
            or not random.shape[1]
        ):
            raise Unusable("A basis must give finite matrices with a row for each row of the data.")
        return fixed, random


#: Each smoother's count of covariates, and how it learns its basis.
LEARNERS: dict[str, tuple[int, Callable[..., SmoothBasis]]] = {
    "tp": (1, TruncatedPowers.learn),
    "bsp": (1, PenalisedBSplines.learn),
    "sp2d": (2, ThinPlate.learn),
}
