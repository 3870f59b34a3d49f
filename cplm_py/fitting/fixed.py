"""Models that the Newton engine fits: the fit itself, and the base of their results."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, ConvergenceWarning, DataError, warn
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis, find_bases
from cplm_py.engines.blocks import Block, Mapped, Source
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.families.base import Family
from cplm_py.families.jet import Jet
from cplm_py.fitting.checks import check_enough_rows, check_offset
from cplm_py.fitting.request import Request
from cplm_py.formula.frame import Frame
from cplm_py.inference import covariance, intervals
from cplm_py.inference.intervals import Interval, profile_end, profile_interval
from cplm_py.inference.prediction import delta_variance
from cplm_py.results.fit import Fit, common_fields
from cplm_py.rows.training import Training


def fit_family(
    family: Family,
    training: Training,
    control: Control,
    fixed: Mapping[str, float] | None = None,
    inits: Mapping[str, Array] | None = None,
    spare_rows: int = 1,
    bases: Mapping[str, Basis] | None = None,
) -> Estimate:
    """Maximise a family's likelihood on the training rows, with some single numbers `fixed`."""
    check_offset(family, training)
    bases = bases or find_bases(training.source)
    check_enough_rows(training, bases, spare_rows)
    found = estimate(Likelihood(family, bases, fixed or {}), training.source, control, inits)
    if not math.isfinite(found.maximum.value):
        if inits:
            raise ArgumentError(
                "The likelihood is not finite at the starting values that were given."
            )
        raise DataError(
            "No valid starting values were found: the link cannot give every row a valid mean. "
            "Add an intercept, use the log link, or give starting values."
        )
    return found


def regression_fields(
    request: Request,
    training: Training,
    found: Estimate,
    control: Control,
    inverse: Array,
    notes: list[str],
) -> dict[str, Any]:
    """The fields of a `Regression`, whose default covariance of theta is `inverse`."""
    return common_fields(request, training, found.likelihood.family) | {
        "loglik": float(found.maximum.value),
        "n_params": found.n_params,
        "converged": not found.maximum.failure,
        "iter": found.maximum.iterations,
        "_values": found.values,
        "_covariance": found.likelihood.expand(inverse),
        "_bases": found.likelihood.bases,
        "_notes": tuple(notes),
        "_estimate": found,
        "_control": control,
        "_inverse": inverse
        if any(b.mixing is not None for b in found.likelihood.bases.values())
        else None,
    }


def _shift(block: Block, part: str, beta: Array) -> Block:
    """Add X beta to a predictor's offset, which holds those coefficients."""
    offset = block.matrices[part].times(beta) + block.offsets.get(part, 0.0)
    return replace(block, offsets={**block.offsets, part: offset})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Regression(Fit):
    """A model whose log-likelihood is a sum over independent rows."""

    _estimate: Estimate
    _control: Control
    #: `_covariance` in the engine's coordinates, kept only if those mix nearly dependent columns.
    _inverse: Array | None = None

    #: Single numbers that `confint` profiles: the slot's name, its predictor, and the map between.
    _PROFILED: ClassVar[dict[str, tuple[str, Callable[[Any], Any]]]] = {}
    _DEFAULT_INTERVALS: ClassVar[str] = "wald"

    @property
    def control(self) -> dict[str, Any]:
        """The settings of the maximisation."""
        return dict(vars(self._control))

    def _variance_of(self, frame: Frame, quantity: Jet) -> Array:
        inner = None if self._inverse is None else (self._estimate.likelihood, self._inverse)
        return delta_variance(self, frame, quantity, inner)

    def _bread(self) -> Array:
        """The inverse information of theta that sandwich covariances use."""
        return self._estimate.inverse()

    def _other_covariance(self, type: str, cluster: Any) -> Array:
        found = self._estimate
        inner = (
            found.inverse()
            if type == "observed"
            else covariance.sandwich(self, found, self._bread(), cluster)
        )
        return found.likelihood.expand(inner)

    def _search(
        self, likelihood: Likelihood, source: Source, control: Control, warm: Array | None
    ) -> Estimate:
        """Maximise as the fitter did."""
        return estimate(likelihood, source, control, warm=warm)

    def _refit(
        self,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        source: Source | None = None,
    ) -> Estimate:
        """Refit on the same rows, with only some parts' `columns` or more numbers `fixed`."""
        old = self._estimate.likelihood
        source = source or self._rows("A refit").source
        bases = old.bases if columns is None else find_bases(source, columns)
        likelihood = Likelihood(old.family, bases, {**old.fixed, **(fixed or {})})
        control = Control(max_iter=max(self._control.max_iter, Control.max_iter))
        # From a boundary, a warm start could stay on a plateau that the refit should leave.
        warm = columns is None and not any(signs.any() for signs in self._estimate.drift.values())
        found = self._search(
            likelihood, source, control, self._estimate.maximum.x if warm else None
        )
        if found.maximum.failure:
            warn(f"A refit did not converge: {found.maximum.failure}.", ConvergenceWarning)
        return found

    def _reduced(self, columns: Mapping[str, IntArray]) -> tuple[float, int]:
        found = self._refit(columns)
        return found.maximum.value, found.n_params

    def _profile_number(self, slot: str) -> Interval:
        name, back = self._PROFILED[slot]
        likelihood = self._estimate.likelihood
        i = likelihood.spans[name].start

        def interval(z: float) -> tuple[float, float]:
            def drop(x: float) -> float:
                return self._estimate.maximum.value - self._refit(fixed={name: x}).maximum.value

            variance = self._estimate.inverse()[i, i]
            bounds = likelihood.bounds()
            error = min(math.sqrt(variance), 1.0) if variance > 0 else 0.05
            ends = profile_interval(
                slot, drop, self._values[name][0], error, z, (bounds[0][i], bounds[1][i])
            )
            low, high = sorted(float(back(end)) for end in ends)
            return low, high

        return interval

    def _profile_coefficient(self, position: int, scale: float = 1.0) -> Interval:
        """The profile of one element of ``coef()``, whose log-likelihood is divided by `scale`."""
        places = self._places(None)
        place = places.iloc[position]
        part, span = next((name, s) for name, s in self._spans.items() if s.start <= place < s.stop)
        j = place - span.start
        kept = self._bases[part].kept

        def drop(x: float) -> float:
            beta = np.where(np.arange(span.stop - span.start) == j, x, 0.0)
            source = Mapped(
                self._rows("A profile").source, functools.partial(_shift, part=part, beta=beta)
            )
            return (
                self._estimate.maximum.value
                - self._refit({part: kept[kept != j]}, self._held(), source).maximum.value
            ) / scale

        centre = self._values[part][j]
        error = math.sqrt(self._covariance[place, place])
        running = self._estimate.drift[part][j]

        def interval(z: float) -> tuple[float, float]:
            if not running:
                return profile_interval(places.index[position], drop, centre, error, z)
            # A coefficient that runs off has one end at that infinity, and one to be found.
            end = profile_end(
                places.index[position],
                drop,
                centre,
                1 + abs(centre) / 4,
                z,
                -running * math.inf,
                -running,
            )
            return (-math.inf, end) if running < 0 else (end, math.inf)

        return interval

    def _held(self) -> dict[str, float]:
        """The single numbers that stay at their estimates when a coefficient is profiled."""
        return {}

    def confint(
        self,
        parm: Any = None,
        level: float = 0.95,
        *,
        method: str | None = None,
        type: str = "model",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Intervals for the coefficients, then profile-likelihood ones for such as phi and p.

        Parameters
        ----------
        parm : str, int or list, optional
            Names, or positions from 0. By default, every parameter that was estimated.
        level : float
        method : {"wald", "profile"}, optional
            For the coefficients; the default is R's for this class. Wald intervals use the normal
            quantile, as R's ``confint.default``.
        type, cluster
            The covariance behind Wald intervals, as in `vcov`.
        """
        other = {} if type == "model" and cluster is None else {"type": type, "cluster": cluster}
        default = "wald" if other else self._DEFAULT_INTERVALS
        kind = choice("method", default if method is None else method, ("wald", "profile"))
        if other and kind == "profile":
            raise ArgumentError('type and cluster go with method="wald".')
        likelihood = self._estimate.likelihood
        free = set(likelihood.spans) - {*likelihood.bases, *likelihood.fixed}
        profiled = [slot for slot, (name, _) in self._PROFILED.items() if name in free]
        if parm is None and (self._training is None or type == "HC0" or cluster is not None):
            profiled = []  # a profile needs the rows, and has no robust form
        others = {slot: self._profile_number(slot) for slot in profiled}
        return intervals.confint(
            self,
            parm,
            level,
            others,
            self._profile_coefficient if kind == "profile" else None,
            **other,
        )
