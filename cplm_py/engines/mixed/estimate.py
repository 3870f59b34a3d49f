"""Maximum likelihood for any family with random effects: from starting values to covariances."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cplm_py._errors import DataError
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, BoolArray
from cplm_py.engines.blocks import Block, MemorySource
from cplm_py.engines.control import Control, Evaluation, Maximum
from cplm_py.engines.estimate import Estimate, Pilot, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.autoregression import Autoregression
from cplm_py.engines.mixed.conditional_mode import RowModel
from cplm_py.engines.mixed.effect_law import EffectLaw
from cplm_py.engines.mixed.hessian import observed_inverse
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.layout import owner_of
from cplm_py.engines.mixed.penalised import Penalised
from cplm_py.engines.mixed.restarts import above_fixed_part, search
from cplm_py.engines.mixed.restricted import restricted_inverse, search_restricted
from cplm_py.engines.mixed.search import NO_MODE, MarginalMaximum, off_boundary, quasi_start
from cplm_py.engines.mixed.structures import CovarianceStructure
from cplm_py.engines.mixed.variance_terms import VarianceTerm
from cplm_py.engines.newton import invert, newton_step

#: The most rows times nodes of a quadrature.
MAX_ROW_NODES = 200_000_000


@dataclass(frozen=True)
class Approximation:
    """How the effects are integrated out, and how the search starts."""

    #: Use the observed information as W. A family with no expected information always does.
    observed: bool = False
    nodes: int = 1  # of the quadrature in each dimension; 1 is Laplace's approximation
    quasi_start: bool = True
    restricted: bool = False  # REML, by Laplace's approximation
    steady: float = 0.0  # as `Marginal.steady`
    every_part: bool = False  # REML integrates out the coefficients of all parts
    #: The errors of coefficients and of effects allow for the variances being estimated.
    joint_errors: bool = False


@dataclass(frozen=True, eq=False)
class MixedEstimate:
    """A marginal likelihood at its maximum. It holds nothing for each row."""

    estimate: Estimate  # of theta, whose Hessian is approximate and holds the variances
    approximation: Approximation
    terms: tuple[CovarianceStructure, ...]
    parameters: tuple[Array, ...]  # each term's
    effects: tuple[Array, ...]  # by block, (levels, effects)
    #: By block, (levels, effects, effects); empty for an autoregression, whose cells are many.
    conditional: tuple[Array, ...]
    inverse: Array  # the default covariance of theta
    law: EffectLaw
    #: About how many standard errors quadrature would move Laplace's estimates; 0 if not tried.
    quadrature_shift: float = 0.0
    #: Laplace's approximation was asked for and had no maximum, so `approximation` is another.
    replaced: bool = False

    @property
    def x(self) -> Array:
        """theta, then each term's parameters."""
        return np.concatenate([self.estimate.maximum.x, *self.parameters])

    @property
    def variances(self) -> tuple[Array, ...]:
        """Each block's covariance."""
        return tuple(t.covariance(x) for t, x in zip(self.terms, self.parameters, strict=True))

    def conditional_variances(self, block: int) -> Array:
        """The covariance of each level's effects, given the data and the parameters."""
        if block not in self.law.series:
            return self.conditional[block]
        count = len(self.effects[block])
        cells = {block: RandomBlock(np.arange(count), np.ones((count, 1)), count, "ar1")}
        given = replace(self.law, moves=self.law.moves[:, :0], joint=None)
        return given.covariance(np.empty((count, 0)), cells, np.empty((0, 0)), True)[:, None, None]

    @property
    def n_params(self) -> int:
        """How many parameters were estimated."""
        return self.estimate.n_params + sum(term.size for term in self.terms)


def _fixed_start(pilot: Pilot, block: Block, inits: Mapping[str, Array]) -> Array:
    """theta from a rough fit with no random effects, or from `inits`."""
    likelihood = pilot.likelihood
    starts = pilot.starts(inits)
    # With one start there is one hill, and what starts late waits for the effects.
    late = {
        p.name: float(starts[0][likelihood.spans[p.name].start])
        for p in likelihood.family.predictors
        if p.late and len(starts) == 1 and p.name not in likelihood.bases
    }
    held = replace(likelihood, fixed={**late, **likelihood.fixed})
    rough = estimate(held, MemorySource(block), Control(tol=1e-4, max_iter=15), inits)
    theta = rough.maximum.x.copy()
    for i, (name, span) in enumerate(likelihood.spans.items()):
        # A part that ran to infinity might not do so beside the effects, and could not return.
        if name in inits or (i and rough.drift[name].any()):
            theta[span] = starts[0][span]
    return np.clip(theta if math.isfinite(rough.maximum.value) else starts[0], *likelihood.bounds())


def _structure_of(block: RandomBlock, weights: Array, reach: float) -> CovarianceStructure:
    """A block's structure, scaled by the rows' information in a predictor of this reach."""
    weights = np.maximum(weights, 1e-6 * weights.mean())
    if block.structure == "penalised":
        return Penalised.learn(block, weights)
    kind = Autoregression if block.structure == "ar1" else VarianceTerm
    return kind.learn(block, weights, 0.7 if math.isfinite(reach) else math.inf)


def prepare_marginal(
    likelihood: Likelihood,
    block: Block,
    blocks: Sequence[RandomBlock],
    approximation: Approximation,
    inits: Mapping[str, Array],
    covariances: Mapping[int, Array],
) -> tuple[Laplace, Pilot]:
    """Laplace's approximation at starting values. `covariances` are the user's, by block."""
    pilot = Pilot(likelihood, MemorySource(block).sample())
    theta = _fixed_start(pilot, block, inits)
    owners = [owner_of(z, list(likelihood.spans)) for z in blocks]
    model = RowModel(likelihood.family, block, set(owners))
    eta = likelihood.predictors(block, likelihood.matrices(block), theta)
    expected = None if any(owners) else likelihood.family.information(block.rows, eta)
    if expected is None:
        pairs = model.expand([x.value for x in eta]).weights
        weights = {k: np.abs(pairs[k, k]) for k in model.moving}
    else:
        weights = {0: expected.value * block.frequencies}
    if all(np.isfinite(x).all() and x.any() for x in weights.values()):
        terms = [
            _structure_of(z, weights[k], model.reaches[k])
            for z, k in zip(blocks, owners, strict=True)
        ]
        observed = approximation.observed or expected is None
        marginal = Marginal.build(likelihood, block, blocks, terms, observed)
        own = [
            t.parameters_of(covariances[i]) if i in covariances else t.initial()
            for i, t in enumerate(terms)
        ]
        for shrinkage in 0.2 ** np.arange(5):
            x = marginal.scaled(off_boundary(marginal, np.concatenate([theta, *own])), shrinkage)
            if point := marginal.at(x):
                return point, pilot
    raise DataError(
        "No valid starting values were found: the likelihood is not finite at inits, or the link "
        "cannot give every row a valid mean. Use the log link, or give other inits."
    )


def _refined(rough: Laplace, nodes: int, steady: float = 0.0) -> Laplace | None:
    """A start for another approximation, from where a search of this one ended or began."""
    marginal = replace(rough.marginal, nodes=nodes, steady=steady)
    moved = marginal.at(off_boundary(marginal, rough.x), rough.mode)
    return moved or marginal.at(rough.x, rough.mode)


def _quadrature_nodes(marginal: Marginal) -> int:
    """The nodes with which to replace Laplace's approximation; 1 if quadrature cannot."""
    width = sum(effects for effects, _ in marginal.layout.shapes)
    nodes = {1: 25, 2: 11}.get(width, 1) if marginal.layout.single_factor else 1
    return nodes if nodes**width * len(marginal.block) <= MAX_ROW_NODES else 1


def _on_spike(peak: MarginalMaximum) -> bool:
    """Whether a search failed in a way that a steady curvature can mend."""
    marginal = peak.point.marginal
    bimodal = marginal.likelihood.family.is_mixture or len(marginal.layout.moving) > 1
    return bimodal and NO_MODE in peak.maximum.failure


def _past_spike(
    start: Laplace, pilot: Pilot, how: Approximation, control: Control
) -> MarginalMaximum | None:
    """A maximum of a likelihood on which the usual search ran up a spike.

    A group of zeros has two modes: its zeros are extra, or its mean is low. So may a group with
    effects in its mean and its dispersion. Where one mode vanishes, Laplace's approximation is
    infinite. A steady curvature has no such points. Its maximum is the result, unless Laplace's has
    a proper one nearby, as it often does at larger variances.
    """
    find = partial(search_restricted, every_part=how.every_part) if how.restricted else search
    nodes = how.nodes if how.nodes > 1 or how.restricted else _quadrature_nodes(start.marginal)
    steady = None
    # The steady share only places a quadrature's nodes, but it biases Laplace's approximation.
    for share in (how.steady,) if how.steady else (0.3, 1.0) if nodes == 1 else (1.0,):
        if (steady is None or steady.maximum.failure) and (first := _refined(start, nodes, share)):
            steady = find(first, pilot, control)
    if steady is None or how.nodes > 1 or how.steady:
        return steady
    quiet = replace(control, trace=0)
    for widening in (1.0, 1.4, 2.0):
        x = start.marginal.scaled(steady.point.x, widening)
        if point := start.marginal.at(x, steady.point.mode):
            peak = find(point, pilot, replace(quiet, max_iter=min(control.max_iter, 20)))
            if "max_" in peak.maximum.failure and peak.point.flatness > 0.5:
                peak = find(peak.point, pilot, quiet)
            if not peak.maximum.failure:
                return peak
    return steady


def _first_maximum(
    start: Laplace, pilot: Pilot, how: Approximation, control: Control
) -> MarginalMaximum:
    if how.restricted:
        return search_restricted(start, pilot, control, how.every_part)
    if how.nodes == 1:
        return search(start, pilot, control)
    rough = search(start, pilot, Control(tol=1e-8))
    if _on_spike(rough):
        return rough
    if (refined := _refined(rough.point, how.nodes)) is None:
        raise DataError("The quadrature is not finite at Laplace's estimates. Use nAGQ=1.")
    return search(refined, pilot, control)


def maximise_marginal(
    start: Laplace, pilot: Pilot, approximation: Approximation, control: Control
) -> MarginalMaximum:
    """Maximise Laplace's approximation, and from there the quadrature if there is one."""
    theta = start.x[: pilot.likelihood.size]
    if approximation.quasi_start:
        start = quasi_start(start, pilot, control.trace)
    peak = _past_spike(start, pilot, approximation, control) if approximation.steady else None
    if peak is None:
        peak = _first_maximum(start, pilot, approximation, control)
        if _on_spike(peak):
            peak = _past_spike(start, pilot, approximation, control) or peak
    return peak if approximation.restricted else above_fixed_part(peak, theta, pilot, control)


def quadrature_shift(peak: MarginalMaximum) -> float:
    """The length, in standard errors, of a Newton step from Laplace's maximum to the quadrature's.

    It is tried for one grouping factor with one or two effects, if the data leave those uncertain.
    """
    point = peak.point
    marginal = peak.point.marginal
    layout = marginal.layout
    width = sum(effects for effects, _ in layout.shapes)
    if marginal.nodes > 1 or width > 2 or not layout.single_factor or peak.maximum.failure:
        return 0.0
    if np.mean(point.uncertainty) < 0.2 * len(layout.moving):
        return 0.0
    nodes = 9 if width == 1 else 5 if len(layout.moving) == 1 else 3
    if (better := replace(marginal, nodes=nodes).at(point.x, point.mode)) is None:
        return 0.0
    at = Evaluation(better.value, better.gradient, peak.maximum.hessian)
    return (
        math.sqrt(abs(at.gradient @ newton_step(point.x, at, *marginal.bounds())[0]))
        if at.finite
        else 0.0
    )


def _errors(point: Laplace, free: BoolArray, how: Approximation) -> tuple[Array, EffectLaw]:
    """The default covariance of theta, and the law of the effects."""
    marginal = point.marginal
    size = len(free)
    joint = None
    if how.joint_errors or len(marginal.likelihood.bases) > 1:
        if how.restricted:
            joint = restricted_inverse(point, free, how.every_part)
        else:
            joint = observed_inverse(point, free)
    if how.joint_errors:
        moves = point.mode_slopes
    else:
        second = {(0, 0): -point.weights}
        if joint is not None and marginal.observed:
            second = point.second | {key: -x for key, x in point.weight_pairs.items()}
        hessian, moves = point.profiled(second, marginal.matrices, point.curvature)
    if joint is None:
        inverse = np.zeros((size, size))
        own = next(iter(marginal.likelihood.spans.values()))
        inverse[own, own] = invert(-hessian[own, own])
    else:
        inverse = joint[:size, :size]
    law = EffectLaw(
        tuple(marginal.layout.places),
        tuple(t.scale @ factor for t, factor in zip(marginal.terms, point.factors, strict=True)),
        point.curvature,
        moves,
        joint if how.joint_errors else None,
        {
            i: term.series(point.x[span])
            for i, (term, span) in enumerate(zip(marginal.terms, marginal.spans, strict=True))
            if isinstance(term, Autoregression)
        },
    )
    return inverse, law


def conclude(peak: MarginalMaximum, pilot: Pilot, approximation: Approximation) -> MixedEstimate:
    """The estimates, the effects and their covariances at a maximum."""
    point = peak.point
    found = peak.maximum
    marginal = point.marginal
    size = pilot.likelihood.size
    step = found.step[:size] * (not found.failure)
    free = found.free[:size]
    maximum = Maximum(
        point.x[:size],
        found.value,
        found.hessian[:size, :size],
        step,
        free,
        found.iterations,
        found.failure,
    )
    inverse, law = _errors(point, free, approximation)
    effects = []
    conditional = []
    for i, (root, places) in enumerate(zip(law.roots, law.places, strict=True)):
        own = (root @ point.mode.u[places]).T
        if series := law.series.get(i):
            effects.append(series.weights(np.arange(series.n_cells)) @ own)
            conditional.append(np.empty((0, 1, 1)))
        else:
            effects.append(own)
            conditional.append(root @ point.inverse.by_level(i) @ root.T)
    return MixedEstimate(
        Estimate(marginal.likelihood, maximum, pilot.drift(step)),
        replace(
            approximation, observed=marginal.observed, nodes=marginal.nodes, steady=marginal.steady
        ),
        tuple(marginal.terms),
        tuple(point.x[span] for span in marginal.spans),
        tuple(effects),
        tuple(conditional),
        inverse,
        law,
        replaced=marginal.steady > 0 and approximation.nodes == 1 and not approximation.steady,
    )
