"""How a mixed model's estimates are found: by maximum likelihood, or by a variant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from cplm_py._types import Array
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.maxima.interior import Choice
from cplm_py.engines.maxima.simpler import at_simpler
from cplm_py.engines.mixed.estimate import Approximation, maximise_marginal, quadrature_shift
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import MarginalMaximum
from cplm_py.families.base import Family
from cplm_py.fitting.maxima import rival_notes
from cplm_py.fitting.mixed_maxima import MixedGround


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

    def nearest(
        self, start: Laplace, pilot: Pilot, how: Approximation, control: Control
    ) -> MarginalMaximum:
        """The maximum of the likelihood that a start with normal effects leads to."""
        return maximise_marginal(start, pilot, how, control)

    def choice(
        self, start: Laplace, pilot: Pilot, how: Approximation, control: Control
    ) -> Choice[MarginalMaximum]:
        """`nearest`, and then a look wherever the family says that another maximum may be."""
        found = self.nearest(start, pilot, how, control)
        warm = replace(how, quasi_start=False)
        finish = partial(self.nearest, pilot=pilot, how=warm, control=replace(control, trace=0))
        return MixedGround(start.marginal, pilot, control, found, finish).search()

    def maximum(
        self, start: Laplace, pilot: Pilot, how: Approximation, control: Control
    ) -> MarginalMaximum:
        """The likelihood's maximum, from a start with normal effects."""
        return self.choice(start, pilot, how, control).best

    def off_limit(
        self, peak: MarginalMaximum, start: Laplace, pilot: Pilot, control: Control
    ) -> MarginalMaximum:
        """This method's estimates `peak`; or if they are those of a simpler family, and the
        likelihood's maximum is not, the ones to which that maximum leads.
        """
        if not at_simpler(pilot.likelihood, peak.maximum.x):
            return peak
        best = self.maximum(start, pilot, Approximation(), Control(tol=1e-8))
        if at_simpler(pilot.likelihood, best.maximum.x):
            return peak
        again = self.from_maximum(best, pilot, replace(control, trace=0))
        return peak if again is None or again.maximum.failure else again

    def solve(self, start: Laplace, pilot: Pilot, how: Approximation, control: Control) -> Solved:
        """The fitter's estimates."""
        choice = self.choice(start, pilot, how, control)
        notes, remarks = rival_notes(pilot.likelihood, choice)
        shift = 0.0 if how.restricted else quadrature_shift(choice.best)
        return Solved(choice.best, self, shift, notes=notes, remarks=remarks)

    def from_maximum(
        self, peak: MarginalMaximum, pilot: Pilot, control: Control
    ) -> MarginalMaximum | None:
        """This method's estimates, from those of maximum likelihood; None if there are none."""
        return peak
