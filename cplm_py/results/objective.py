"""The objective of a mixed model that was not fitted, for the user's own optimiser."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from cplm_py._arguments import public
from cplm_py._errors import ArgumentError, listing
from cplm_py._types import Array
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.formula.blueprint import Blueprint
from cplm_py.formula.grouping import RandomDesign


def _factor_entries(design: RandomDesign) -> list[tuple[str, int, int]]:
    """The name, row and column of each free element of a term's Lambda, named as lme4's theta."""
    names = design.effects
    if design.structure == "scalar":
        return [(design.name, 0, 0)]
    return [
        (f"{design.name}.{names[j]}" + (f".{names[k]}" if j != k else ""), j, k)
        for k in range(len(names))
        for j in range(k, len(names) if design.structure == "full" else k + 1)
    ]


class MixedObjective:
    """What ``doFit=False`` returns: minus twice the marginal log-likelihood, as a function.

    Its argument holds the coefficients that are not aliased, the family's other parameters, and
    the Cholesky factor of each term's covariance, by columns. Outside the model's range it is
    infinite.

    Attributes
    ----------
    start : Series
        Starting values, which name the parameters.
    bounds : list of pairs
        Each parameter's range, as SciPy takes it.
    """

    def __init__(
        self, start: Laplace, nodes: int, blueprint: Blueprint, labels: Mapping[str, str]
    ) -> None:
        # `labels` holds each part's prefix, and each other predictor's name.
        marginal = replace(start.marginal, nodes=nodes)
        likelihood = marginal.likelihood
        names = list[str]()
        maps = []
        for name in likelihood.spans:
            if basis := likelihood.bases.get(name):
                names += [labels[name] + blueprint.designs[name].names[j] for j in basis.kept]
            else:
                names.append(labels[name])
            maps.append(basis.expansion()[basis.kept] if basis else np.eye(1))
        for design, term in zip(blueprint.random_designs, marginal.terms, strict=True):
            prefix = f"{design.part}_" if design.part else ""
            if design.structure == "ar1":
                names += [f"{prefix}{design.name}.{x}" for x in ("sd", "asin(rho)")]
                maps.append(np.diag([term.scale[0, 0], 1.0]))
                continue
            own, rows, columns = zip(*_factor_entries(design), strict=True)
            names += [prefix + name for name in own]
            maps.append((term.scale @ term.basis)[:, rows, columns].T)
        lower, upper = marginal.bounds()
        free = lower < upper
        natural = linalg.block_diag(*maps)
        self._marginal = marginal
        self._last = start
        self._held = np.where(free, 0.0, start.x)
        self._to_engine = linalg.block_diag(*map(np.linalg.inv, maps))[:, free]
        self.start = pd.Series(natural @ start.x, names)[free]
        self.bounds = list(zip(lower[free].tolist(), upper[free].tolist(), strict=True))

    def _point(self, parameters: Any) -> Laplace | None:
        names = self.start.index
        if (
            isinstance(parameters, pd.Series)
            and names.is_unique
            and set(parameters.index) == set(names)
        ):
            parameters = parameters[names]
        try:
            values = np.asarray(parameters, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != names.shape:
            raise ArgumentError(f"The objective takes {len(names)} numbers: {listing(names, 20)}.")
        x = self._held + self._to_engine @ values
        (lower, upper) = self._marginal.bounds()
        if not (np.isfinite(x) & (lower <= x) & (x <= upper)).all():
            return None
        if self._last.marginal is self._marginal and np.array_equal(x, self._last.x):
            return self._last
        if point := self._marginal.at(x, self._last.mode):
            self._last = point
        return point

    @public
    def __call__(self, parameters: Any) -> float:
        """Minus twice the log-likelihood."""
        point = self._point(parameters)
        return math.inf if point is None else -2 * point.value

    @public
    def gradient(self, parameters: Any) -> Array:
        """Its exact gradient."""
        point = self._point(parameters)
        return (
            np.full(len(self.start), np.nan)
            if point is None
            else -2 * point.gradient @ self._to_engine
        )

    def __repr__(self) -> str:
        return f"Minus twice a mixed model's log-likelihood, in {listing(self.start.index, 20)}"
