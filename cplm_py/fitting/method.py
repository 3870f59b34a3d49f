"""How a mixed model's estimates are found: by maximum likelihood, or by a variant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from cplm_py._types import Array
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.estimate import Approximation, maximise_marginal, quadrature_shift
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import MarginalMaximum
from cplm_py.families.base import Family


@dataclass(frozen=True, eq=False)
class Solved:
    """What a `Method` gives."""

    peak: MarginalMaximum
    method: Method  # which may have fallen back on another
    quadrature_shift: float = 0.0
    pearson: float | None = None
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class Method:
    """Maximum likelihood, or REML if the approximation says so. Other methods are subclasses."""

    @property
    def name(self) -> str:
        """The fitter's `method`."""
        return "ML"

    def objection(self, family: Family) -> str:
        """As `Model.not_maximum`."""
        return ""

    def as_ml(self) -> Method:
        """Maximum likelihood for the same model."""
        return Method()

    def marginal(self, normal: Marginal) -> Marginal:
        """The likelihood, given the one with normal effects."""
        return normal

    def from_normal(self, variances: Sequence[Array], added: Array) -> Array:
        """As `Solution.from_normal`."""
        return added

    def maximum(
        self, start: Laplace, pilot: Pilot, how: Approximation, control: Control
    ) -> MarginalMaximum:
        """The likelihood's maximum, from a start with normal effects."""
        return maximise_marginal(start, pilot, how, control)

    def solve(self, start: Laplace, pilot: Pilot, how: Approximation, control: Control) -> Solved:
        """The fitter's estimates."""
        peak = self.maximum(start, pilot, how, control)
        return Solved(peak, self, 0.0 if how.restricted else quadrature_shift(peak))

    def from_maximum(
        self, peak: MarginalMaximum, pilot: Pilot, control: Control
    ) -> MarginalMaximum | None:
        """This method's estimates, from those of maximum likelihood; None if there are none."""
        return peak
