"""Maximum likelihood for any family with random effects: from starting values to covariances."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from cplm_py._errors import DataError
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.engines.blocks import Block, MemorySource
from cplm_py.engines.control import Control, Evaluation, Maximum
from cplm_py.engines.estimate import Estimate, Pilot, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.conditional_mode import RowModel
from cplm_py.engines.mixed.effects import Curvature, Layout, level_covariances
from cplm_py.engines.mixed.laplace import Laplace, Marginal, difference_hessian
from cplm_py.engines.mixed.restarts import above_fixed_part, search
from cplm_py.engines.mixed.restricted import search_restricted
from cplm_py.engines.mixed.search import NO_MODE, MarginalMaximum, off_boundary, quasi_start
from cplm_py.engines.mixed.variance_terms import VarianceTerm
from cplm_py.engines.newton import invert, newton_step


@dataclass(frozen=True)
class Approximation:
    """How the effects are integrated out, and how the search starts."""

    #: Use the observed information as W. A family with no expected information always does.
    observed: bool = False
    nodes: int = 1  # of the quadrature in each dimension; 1 is Laplace's approximation
    quasi_start: bool = True
    restricted: bool = False  # REML, by Laplace's approximation
    steady: bool = False  # as `Marginal.steady`


@dataclass(frozen=True, eq=False)
class EffectLaw:
    """The normal approximation to u given the data: its precision, and how it follows theta."""

    places: tuple[IntArray, ...]  # by block, (effects, levels): the places in u
    roots: tuple[Array, ...]  # by block, Lambda
    curvature: Curvature
    moves: Array  # (u, theta)

    def covariance(
        self,
        slopes: Array,
        blocks: Mapping[int, RandomBlock],
        inverse: Array,
        diagonal: bool,
        owners: Mapping[int, IntArray] | None = None,
    ) -> Array:
        """Of the rows of ``slopes @ theta + Z b``, if theta's covariance is `inverse`.

        For a block in `owners`, each row of Z b is added to the row that it names.
        """
        rows = sparse.csr_array((len(slopes), len(self.moves)))
        for i, block in blocks.items():
            known = np.flatnonzero(block.codes >= 0)
            values = block.values[known] @ self.roots[i]
            columns = self.places[i].T[block.codes[known]]
            targets = owners[i][known] if owners and i in owners else known
            entries = values.ravel(), (np.repeat(targets, values.shape[1]), columns.ravel())
            rows = rows + sparse.csr_array(entries, rows.shape)
        total = slopes + rows @ self.moves
        if not diagonal:
            own = rows @ self.curvature.solve(rows.T.toarray())
            return np.asarray(total @ inverse @ total.T + own)
        return np.asarray(
            np.einsum("ij,ij->i", total @ inverse, total) + self.curvature.quadratic(rows)
        )


@dataclass(frozen=True, eq=False)
class MixedEstimate:
    """A marginal likelihood at its maximum. It holds nothing for each row."""

    estimate: Estimate  # of theta, whose Hessian is approximate and holds the variances
    approximation: Approximation
    terms: tuple[VarianceTerm, ...]
    parameters: tuple[Array, ...]  # each term's
    effects: tuple[Array, ...]  # by block, (levels, effects)
    conditional: tuple[Array, ...]  # by block, (levels, effects, effects)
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
    model = RowModel(likelihood.family, block)
    eta = likelihood.predictors(block, likelihood.matrices(block), theta)
    expected = likelihood.family.information(block.rows, eta)
    if expected is None:
        weights = np.abs(model.in_mean(eta[0].value, [x.value for x in eta[1:]])[2])
    else:
        weights = expected.value * block.frequencies
    if np.isfinite(weights).all() and weights.any():
        weights = np.maximum(weights, 1e-6 * weights.mean())
        largest = 0.7 if math.isfinite(model.reach) else math.inf
        terms = [VarianceTerm.learn(z, weights, largest) for z in blocks]
        observed = approximation.observed or expected is None
        marginal = Marginal(likelihood, block, blocks, terms, Layout(blocks), observed)
        own = [
            t.parameters_of(covariances[i])
            if i in covariances
            else t.parameters(t.start * np.eye(len(t.scale)))
            for i, t in enumerate(terms)
        ]
        for shrinkage in 0.2 ** np.arange(5):
            x = off_boundary(marginal, np.concatenate([theta, *own]))
            x[len(theta) :] *= shrinkage
            if point := marginal.at(x):
                return point, pilot
    raise DataError(
        "No valid starting values were found: the likelihood is not finite at inits, or the link "
        "cannot give every row a valid mean. Use the log link, or give other inits."
    )


def _refined(rough: Laplace, nodes: int, steady: bool = False) -> Laplace | None:
    """A start for another approximation, from where a search of this one ended or began."""
    marginal = replace(rough.marginal, nodes=nodes, steady=steady)
    moved = marginal.at(off_boundary(marginal, rough.x), rough.mode)
    return moved or marginal.at(rough.x, rough.mode)


def _quadrature_nodes(marginal: Marginal) -> int:
    """The nodes with which to replace Laplace's approximation; 1 if quadrature cannot."""
    width = sum(effects for effects, _ in marginal.layout.shapes)
    return {1: 25, 2: 11}.get(width, 1) if marginal.layout.single_factor else 1


def _past_spike(
    start: Laplace, pilot: Pilot, how: Approximation, control: Control
) -> MarginalMaximum | None:
    """A maximum of a mixture's likelihood, on which the usual search ran up a spike.

    A group of zeros has two modes: its zeros are extra, or its mean is low. Where one vanishes,
    Laplace's approximation is infinite. The steady curvature has no such points. Its maximum is
    the result, unless Laplace's has a proper one nearby, as it often does at larger variances.
    """
    find = search_restricted if how.restricted else search
    nodes = how.nodes if how.nodes > 1 or how.restricted else _quadrature_nodes(start.marginal)
    if (first := _refined(start, nodes, steady=True)) is None:
        return None
    steady = find(first, pilot, control)
    for widening in (1.0, 1.4, 2.0) if how.nodes == 1 and not how.steady else ():
        x = steady.point.x.copy()
        x[pilot.likelihood.size :] *= widening
        if point := start.marginal.at(x, steady.point.mode):
            peak = find(point, pilot, replace(control, trace=0))
            if not peak.maximum.failure:
                return peak
    return steady


def _first_maximum(
    start: Laplace, pilot: Pilot, how: Approximation, control: Control
) -> MarginalMaximum:
    if how.restricted:
        return search_restricted(start, pilot, control)
    if how.nodes == 1:
        return search(start, pilot, control)
    rough = search(start, pilot, Control(tol=1e-8))
    if NO_MODE in rough.maximum.failure and pilot.likelihood.family.is_mixture:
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
        if NO_MODE in peak.maximum.failure and pilot.likelihood.family.is_mixture:
            peak = _past_spike(start, pilot, approximation, control) or peak
    return peak if approximation.restricted else above_fixed_part(peak, theta, pilot, control)


def quadrature_shift(peak: MarginalMaximum) -> float:
    """The length, in standard errors, of a Newton step from Laplace's maximum to the quadrature's.

    It is tried for one grouping factor with one or two effects, if the data leave those uncertain.
    """
    point = peak.point
    marginal = peak.point.marginal
    layout = marginal.layout
    unit = point.model.unit(point.mode.mean)
    width = sum(effects for effects, _ in layout.shapes)
    if marginal.nodes > 1 or width > 2 or not layout.single_factor or peak.maximum.failure:
        return 0.0
    if np.mean(point.leverages / unit**2) < 0.2:
        return 0.0
    if (better := replace(marginal, nodes=9 if width == 1 else 5).at(point.x, point.mode)) is None:
        return 0.0
    at = Evaluation(better.value, better.gradient, peak.maximum.hessian)
    return (
        math.sqrt(abs(at.gradient @ newton_step(point.x, at, *marginal.bounds())[0]))
        if at.finite
        else 0.0
    )


def observed_inverse(point: Laplace, free: BoolArray, known: int = 0) -> Array:
    """The covariance of theta from the marginal likelihood's Hessian in every parameter."""
    information = -difference_hessian(point, known)
    size = len(free)
    # Directions in which a singular covariance does not change at all are left out.
    units = np.concatenate(
        [
            np.full(t.size, 0.1 + np.abs(point.x[s]).max())
            for t, s in zip(point.marginal.terms, point.marginal.spans, strict=True)
        ]
    )
    cross = information[:size, size:] * units
    profiled = linalg.pinvh(information[size:, size:] * np.outer(units, units), atol=1e-4)
    inverse = np.zeros((size, size))
    places = np.ix_(free, free)
    inverse[places] = invert((information[:size, :size] - cross @ profiled @ cross.T)[places])
    return inverse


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
    second = {(0, 0): -point.weights}
    if several := len(marginal.likelihood.bases) > 1:
        second = {
            pair: x for pair, x in point.second.items() if marginal.observed and not pair[0]
        } | second
    hessian, moves = point.profiled(second, marginal.matrices, point.curvature)
    if several:
        inverse = observed_inverse(point, free)
    else:
        inverse = np.zeros((size, size))
        own = next(iter(marginal.likelihood.spans.values()))
        inverse[own, own] = invert(-hessian[own, own])
    roots = [
        term.scale @ factor for term, factor in zip(marginal.terms, point.factors, strict=True)
    ]
    places = marginal.layout.places
    spreads = level_covariances(marginal.layout, point.curvature)
    return MixedEstimate(
        Estimate(marginal.likelihood, maximum, pilot.drift(step)),
        replace(
            approximation, observed=marginal.observed, nodes=marginal.nodes, steady=marginal.steady
        ),
        tuple(marginal.terms),
        tuple(point.x[span] for span in marginal.spans),
        tuple((root @ point.mode.u[own]).T for root, own in zip(roots, places, strict=True)),
        tuple(root @ spread @ root.T for root, spread in zip(roots, spreads, strict=True)),
        inverse,
        EffectLaw(tuple(places), tuple(roots), point.curvature, moves),
        replaced=marginal.steady and approximation.nodes == 1 and not approximation.steady,
    )
