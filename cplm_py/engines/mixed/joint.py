"""The joint density of a mixed model's rows and effects, and its shape at the effects' mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, Numbers
from cplm_py.engines.blocks import Block
from cplm_py.engines.likelihood import Likelihood, Matrices, consecutive
from cplm_py.engines.mixed.conditional_mode import Expansion, Mode, RowModel, changed
from cplm_py.engines.mixed.effects import ByPair, ByPredictor, Curvature, Inverse, Loadings, pair
from cplm_py.engines.mixed.layout import Layout
from cplm_py.engines.mixed.structures import CovarianceStructure
from cplm_py.families.jet import Jet

#: The step, in a predictor's unit, of the differences that give third derivatives.
_STEP = 5e-7
#: After a move this small, one step finds the mode to as many digits as a difference has.
_NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Joint:
    """A family on some rows, with random effects. x is the likelihood's theta, then each term's."""

    likelihood: Likelihood
    block: Block
    random: Sequence[RandomBlock]
    terms: Sequence[CovarianceStructure]
    layout: Layout
    observed: bool  # W is the observed information, and not the expected
    nodes: int = 1  # of the quadrature in each dimension; 1 is Laplace's approximation
    flat: tuple[Array, ...] = ()  # (effects, rows) of the layout's last blocks, which have no prior
    #: The share of W that is the diagonal curvature of the family's minorant. It has no spikes.
    steady: float = 0.0

    @cached_property
    def spans(self) -> list[slice]:
        """Each term's slice of x."""
        return consecutive([self.likelihood.size, *(term.size for term in self.terms)])[1:]

    @cached_property
    def matrices(self) -> Matrices:
        """Each predictor's design."""
        return self.likelihood.matrices(self.block)

    @cached_property
    def model(self) -> RowModel:
        """The family on the rows."""
        return RowModel(self.likelihood.family, self.block, self.layout.moving)

    @cached_property
    def columns(self) -> list[Array]:
        """By block, (effects, rows): Z times the term's scale."""
        return [t.scale.T @ b.values.T for t, b in zip(self.terms, self.random, strict=True)]

    def orders(self, order: int) -> list[int]:
        """How often to differentiate each predictor: not at all, if it is fixed."""
        return [0 if name in self.likelihood.fixed else order for name in self.likelihood.spans]

    def bounds(self) -> tuple[Array, Array]:
        """The least and greatest x."""
        lower, upper = self.likelihood.bounds()
        open_ = np.full(sum(term.size for term in self.terms), np.inf)
        return np.concatenate([lower, -open_]), np.concatenate([upper, open_])

    def scaled(self, x: Array, ratio: float) -> Array:
        """x with every effect `ratio` times as large."""
        own = (t.scaled(x[span], ratio) for t, span in zip(self.terms, self.spans, strict=True))
        return np.concatenate([x[: self.likelihood.size], *own])


@dataclass(frozen=True, eq=False)
class Integral:
    """An approximate integral's value, and its partial derivatives with the mode and H held."""

    value: float
    slopes: ByPredictor  # in each row's predictors
    factors: list[Array]  # in each term's L
    mode: Array  # in u
    #: M a for each row a of each A_k, where -M / 2 is the derivative in H.
    solved: dict[int, list[Array]]


class AtMode:
    """The joint density to third order at its mode. Whatever is not asked for is not computed."""

    def __init__(
        self,
        marginal: Joint,
        x: Array,
        factors: Sequence[Array],
        loadings: Loadings,
        mode: Mode,
        eta: Sequence[Numbers],
    ) -> None:
        self.marginal = marginal
        self.x = x.copy()
        self.factors = factors
        self.loadings = loadings
        self.mode = mode
        self.eta = eta
        self.layout = marginal.layout
        self.model = marginal.model

    @cached_property
    def rows(self) -> Jet:
        """Each row's log-likelihood at the mode."""
        return self.model.apply(self.model.family.loglik, self.eta, self.marginal.orders(2))

    @property
    def second(self) -> ByPair:
        """Its second derivatives in the predictors."""
        return self.rows.hessian or {}

    @property
    def score(self) -> Array:
        """Its derivative in the mean's predictor."""
        return self.rows.gradient[0]

    @property
    def scores(self) -> ByPredictor:
        """Its derivative in each predictor that has effects."""
        return {k: self.rows.gradient[k] for k in self.layout.moving}

    @cached_property
    def expected(self) -> Jet:
        """The expected information, with its derivatives."""
        return self.model.apply(self.model.family.information, self.eta, self.marginal.orders(1))

    def _observed_weights(self) -> ByPair:
        moving = set(self.layout.moving)
        return {key: -x for key, x in self.second.items() if moving.issuperset(key)}

    @cached_property
    def weight_pairs(self) -> ByPair:
        """W, among the predictors that have effects."""
        if not self.marginal.observed:
            return {(0, 0): self.expected.value}
        weights = self._observed_weights()
        if share := self.marginal.steady:
            weights = {key: (1 - share) * x for key, x in weights.items()}
            weights |= {(k, k): weights[k, k] + share * x for k, x in self._steady_weights.items()}
        return weights

    def _minorant_weights(self, eta: Sequence[Numbers]) -> ByPredictor:
        weights = self.model.expand(eta, self.model.family.minorant).weights
        return {k: weights[k, k] for k in self.layout.moving}

    @cached_property
    def _steady_weights(self) -> ByPredictor:
        return self._minorant_weights(self.eta)

    @property
    def weights(self) -> Array:
        """W in the mean's predictor."""
        return self.weight_pairs[0, 0] if (0, 0) in self.weight_pairs else -self.second[0, 0]

    @cached_property
    def _curvatures(self) -> tuple[Curvature | None, Curvature | None]:
        used = self.loadings.curvature(self.weight_pairs)
        if self.marginal.observed and not self.marginal.steady:
            return used, used
        return self.loadings.curvature(self._observed_weights()), used

    @property
    def mode_curvature(self) -> Curvature:
        """H with the observed information, which governs how the mode moves."""
        assert self._curvatures[0] is not None
        return self._curvatures[0]

    @property
    def curvature(self) -> Curvature:
        """H with W."""
        assert self._curvatures[1] is not None
        return self._curvatures[1]

    @cached_property
    def inverse(self) -> Inverse:
        """Of H with W."""
        return Inverse(self.layout, self.curvature)

    @property
    def flatness(self) -> float:
        """The least curvature of the joint density in a group's effect, where the prior's is 1.

        As a mode is about to vanish this falls to zero, and the approximation rises without limit.
        """
        pivots = self.curvature.grouped.pivots
        return float(pivots[self.layout.standardised].min(initial=1.0))

    @cached_property
    def laplace_value(self) -> float:
        """Laplace's approximation to the log-likelihood."""
        u = self.mode.u
        prior = sum(precision.log_determinant for precision in self.loadings.precisions.values())
        penalty = u @ self.loadings.prior_times(u) + self.curvature.log_determinant - prior
        return float(self.rows.value.sum() - penalty / 2)

    def start_for(self, i: int) -> Mode:
        """A warm start for a tiny change in element i of x, as differences of the gradient take."""
        spans = self.marginal.likelihood.spans.values()
        k = next((k for k, span in enumerate(spans) if span.start <= i < span.stop), None)
        if k is not None and k not in self.layout.moving:
            return replace(self.mode, settled=_NUDGE)
        expansion = Expansion(0.0, self.scores, self._observed_weights())
        return replace(self.mode, expansion=expansion, settled=_NUDGE)

    def _nudged(self, k: int) -> tuple[list[Numbers], Numbers]:
        step = _STEP * self.model.unit(np.asarray(self.eta[k]), k)
        return changed(self.eta, {k: self.eta[k] + step}), step

    def weight_slopes(self, shares: ByPair) -> ByPredictor:
        """In each predictor, the derivative of each row's sum over j and k of shares_jk W_jk."""
        model = self.model
        if not self.marginal.observed:
            return {k: shares[0, 0] * x for k, x in self.expected.gradient.items()}
        orders = self.marginal.orders(2)
        slopes: ByPredictor = {}
        steady = self.marginal.steady
        for m in np.flatnonzero(orders).tolist() if steady else ():
            eta, step = self._nudged(m)
            for k, x in self._minorant_weights(eta).items():
                change = (x - self._steady_weights[k]) * (steady / step)
                slopes[m] = slopes.get(m, 0.0) + shares[k, k] * change
        # Third derivatives are symmetric, so differences in the predictors with effects give all.
        for j in self.layout.moving if steady < 1 else ():
            eta, step = self._nudged(j)
            moved = model.apply(model.kernel, eta, orders).hessian or {}
            for k in self.layout.moving:
                share = shares[pair(j, k)] * ((1 - steady) / step)
                for m in range(len(orders)):
                    if (key := pair(k, m)) in moved:
                        slopes[m] = slopes.get(m, 0.0) + share * (self.second[key] - moved[key])
        return slopes
