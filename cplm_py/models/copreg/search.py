"""How `copreg` searches for its maximum: from the marginal fits, and from any rival peak."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from cplm_py._types import Array
from cplm_py.engines.blocks import Block, MemorySource, Source
from cplm_py.engines.by_parts import maximise_by_parts
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Estimate, Pilot, estimate
from cplm_py.engines.likelihood import Likelihood, sum_rows
from cplm_py.engines.newton import invert
from cplm_py.families.copulas import theta_of
from cplm_py.families.jet import Jet
from cplm_py.fitting.fixed import FixedSolution, Found, Search, finite_maximum
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import convergence_notes
from cplm_py.models.copreg.family import MixedCopula
from cplm_py.rows.training import Training

#: Rows with one claim, and rows with more, on which rival peaks are looked for.
_SKETCH_ROWS = 200
#: Two peaks are the same if their dependence predictors are this close.
_SAME_PEAK = 0.15
#: The first dependence. At zero itself, one row far out in both tails makes Gumbel's slope vast.
_NEAR_INDEPENDENCE = 1e-4


@dataclass(frozen=True, eq=False)
class ByParts:
    """Algorithm 4.3 of the thesis, as a local search for `estimate`."""

    family: MixedCopula
    block: Block
    independent: Array  # theta of the two marginal fits
    update: bool

    def __call__(self, pilot: Pilot, source: Source, start: Array, control: Control) -> Maximum:
        likelihood = pilot.likelihood
        block = self.block
        matrices = likelihood.matrices(block)

        def terms(x: Array) -> tuple[list[Array], list[Array]]:
            eta = likelihood.predictors(block, matrices, x)
            return self.family.working_terms(block.rows, eta)

        spread = np.cov(terms(self.independent)[0], aweights=block.frequencies)
        empirical = np.nan_to_num(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1]))

        def information(x: Array) -> Array:
            # Equation (4.34), with the margins' variances in place of its unit ones. Those make
            # the step depend on the currency, and vanish for sizes in the thousands.
            tau = self.family.copula.tau(theta_of(self.family.copula, x[-1]).value)
            rho = np.clip(np.sin(np.pi * tau / 2) if self.update else empirical, -0.99, 0.99)
            size, count, dispersion = terms(x)[1]
            inflation = 1 / (1 - rho**2)
            entries = {
                (0, 0): size * (1 + inflation),
                (0, 1): -rho * inflation * np.sqrt(size * count),
                (1, 1): count * (1 + inflation),
                (2, 2): dispersion * (1 + inflation),
            }
            return sum_rows(Jet(count, None, entries), matrices, block.frequency, 2).hessian

        objective = likelihood.objective(source)
        bounds = likelihood.bounds()
        return maximise_by_parts(objective, information, start, bounds, control, pilot.stride)


def _sketch(block: Block, severity: Array, frequency: Array) -> Block:
    """A few weighted rows, spread evenly over the sizes' residuals, with the means as offsets."""
    size, count = block.rows.y.T
    order = np.argsort(np.log(size) - severity)
    chosen = []
    weights = []
    for rows in (order[count[order] == 1], order[count[order] > 1]):
        if rows.size:
            total = np.cumsum(block.frequencies[rows])
            spacing = total[-1] / _SKETCH_ROWS
            places = np.searchsorted(total, spacing * (np.arange(_SKETCH_ROWS) + 0.5))
            chosen.append(rows[places])
            weights.append(np.full(_SKETCH_ROWS, spacing))
    rows = np.concatenate(chosen)
    offsets = {"severity": severity[rows], "frequency": frequency[rows]}
    return Block(block.rows.take(rows), {}, offsets, np.concatenate(weights))


def _rival_starts(likelihood: Likelihood, block: Block, independent: Array) -> Iterator[Array]:
    """The peaks reached from strong dependence on a sketch of the rows, with the slopes held."""
    family = likelihood.family
    assert isinstance(family, MixedCopula)
    if not (strengths := family.rival_dependence(block.rows.y[:, 1], block.frequencies)):
        return
    matrices = likelihood.matrices(block)
    eta = likelihood.predictors(block, matrices, independent)
    sketch = MemorySource(_sketch(block, eta[0].value, eta[1].value))
    shifts = Likelihood(family, {}, likelihood.fixed)
    rough = Control(tol=1e-5, max_iter=30)
    for strength in strengths:
        inits = dict(zip(likelihood.spans, np.c_[[0, 0, eta[2].value, strength]], strict=True))
        peak = estimate(shifts, sketch, rough, inits).maximum.x
        moves = [
            shift * invert(x.cross(block.frequencies)) @ x.transposed_times(block.frequencies)
            for x, shift in zip(matrices, peak, strict=True)
            if x is not None
        ]
        yield np.append(independent[:-2] + np.concatenate(moves), peak[-2:])


def _highest(
    likelihood: Likelihood,
    source: Source,
    control: Control,
    independent: Estimate,
    by_parts: ByParts | None = None,
) -> Estimate:
    """The highest maximum that is reached from the `independent` fit or from a rival start."""

    def climb(start: Array) -> Estimate:
        if by_parts is None:
            return estimate(likelihood, source, control, warm=start)
        return estimate(likelihood, source, control, warm=start, climb=by_parts)

    best = climb(np.append(independent.maximum.x[:-1], _NEAR_INDEPENDENCE))
    if "dependence" in likelihood.fixed:
        return best
    seen = [best.maximum.x[-1]]
    for start in _rival_starts(likelihood, source.sample(), independent.maximum.x):
        if np.abs(start[-1] - np.array(seen)).min() > _SAME_PEAK:
            rival = climb(start)
            seen += [start[-1], rival.maximum.x[-1]]
            best = rival if rival.maximum.value > best.maximum.value + 1e-6 else best
    return best


@dataclass(frozen=True, eq=False)
class CopulaSearch(Search):
    """From the two marginal fits, whose estimates it keeps."""

    method: str  # "newton" or "mbp"
    update_rho: bool = True
    independent_values: Mapping[str, Array] = field(default_factory=dict)
    independent_loglik: float = math.nan

    def maximum(
        self, likelihood: Likelihood, source: Source, control: Control, warm: Array | None
    ) -> Estimate:
        if warm is not None:
            return estimate(likelihood, source, control, warm=warm)
        return _highest(
            likelihood, source, control, estimate(_margins(likelihood), source, control)
        )

    def first(
        self,
        likelihood: Likelihood,
        training: Training,
        control: Control,
        inits: Mapping[str, Array],
    ) -> Found:
        independent = finite_maximum(_margins(likelihood), training.source, Control(), inits)
        by_parts = None
        if self.method == "mbp":
            assert isinstance(likelihood.family, MixedCopula)
            start = independent.maximum.x
            by_parts = ByParts(likelihood.family, training.block, start, self.update_rho)
        found = _highest(likelihood, training.source, control, independent, by_parts)
        learnt = replace(
            self,
            independent_values=independent.values,
            independent_loglik=float(independent.maximum.value),
        )
        notes = [] if found.maximum.failure else convergence_notes(independent.maximum.failure)
        return Found(found, learnt, tuple(notes))


def _margins(likelihood: Likelihood) -> Likelihood:
    return replace(likelihood, fixed={**likelihood.fixed, "dependence": 0.0})


def search_of(model: Model) -> CopulaSearch:
    """The search that fitted a model."""
    search = model.solution_as(FixedSolution).search
    assert isinstance(search, CopulaSearch)
    return search


def independent_margins(model: Model) -> Model:
    """The model with the estimates of the two marginal fits, for predictions."""
    return replace(model, values=search_of(model).independent_values)
