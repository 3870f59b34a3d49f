"""The search for the highest of the many local maxima of `freqsev`'s likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cplm_py._types import Array, BoolArray
from cplm_py.engines.control import Control, Evaluation
from cplm_py.engines.newton import invert, newton
from cplm_py.engines.optimizers import maximise
from cplm_py.models.freqsev.family import effects_of
from cplm_py.models.freqsev.panel import Panel, Periods

#: The range of alpha1, alpha2 and delta.
SHAPE_RANGE = (1e-3, 1e6)
#: Newton steps after which the polynomial is scaled afresh.
_ROUND = 20
#: The rough search stops at this shape, since each further factor of e would cost it a step.
_ROUGH_SHAPE = 1e3
_ROUGH = Control(tol=1e-4, max_iter=60)
#: A rough maximum is refined if it is at most this far below the best, in log-likelihood.
_PROMISING = 4.0
#: The log-likelihood by which a maximum with an infinite premium must beat the others. A root of P
#: near zero mimics a larger alpha2, so such maxima arise by chance in data with light tails.
_EVIDENCE = 2.0
#: With this many policies a refinement is dear, so there are fewer.
_MANY_POLICIES = 10_000


@dataclass(frozen=True, eq=False)
class PanelMaximum:
    """A local maximum. Its arrays run over theta, as in `Panel`."""

    theta: Array
    value: float
    covariance: Array
    step: Array  # the Newton step that remains
    iterations: int
    failure: str
    alpha2: float
    #: The log-likelihood of a higher maximum that was passed over for its infinite premium.
    rival: float | None = None

    @property
    def merit(self) -> float:
        """What maxima are ranked by. Of two that are as good, the one that converged is better."""
        return self.value - _EVIDENCE * (self.alpha2 <= 1) - 1e-7 * bool(self.failure)


class _Chart:
    """Coordinates near a theta. The polynomial's scale is arbitrary, so its largest term is held.

    For independent effects, the coordinates are those of its two factors (Lu's Proposition 1).
    The terms' sizes depend on the alphas, and the coordinates follow them: otherwise the ridge
    towards an alpha of zero is so curved that Newton's method crawls along it.
    """

    def __init__(self, panel: Panel, theta: Array, independent: bool, largest: float) -> None:
        self.panel = panel
        self.independent = independent
        self.head = panel.width + 3
        effects = effects_of(theta[panel.width :])
        b = effects.coefficients
        sizes = effects.term_sizes()
        self.size = effects.degree + 1
        j, k = divmod(int(np.abs(b * sizes).argmax()), self.size)
        self.centre = theta[panel.width :][:2]
        self.alphas = slice(panel.width, panel.width + 2)
        moved = [replace(effects, alpha=tuple(effects.alpha * x)) for x in np.exp(1e-4 * np.eye(2))]
        growth = np.array([np.log(law.term_sizes() / sizes).ravel() for law in moved]) / 1e-4
        self.growth = growth - growth[:, [j * self.size + k]]
        b = b / b[j, k]
        sizes = sizes / sizes[j, k]
        own = np.append(b[:, k], b[j]) if independent else b.ravel()
        self.sizes = np.append(sizes[:, k], sizes[j]) if independent else sizes.ravel()
        self.start = np.append(theta[: self.head], own)
        self.lower, self.upper = np.full((2, len(self.start)), [[-np.inf], [np.inf]])
        self.lower[panel.width : self.head] = math.log(SHAPE_RANGE[0])
        self.upper[panel.width : self.head] = math.log(largest)
        held = self.head + np.array([j, self.size + k] if independent else [j * self.size + k])
        self.lower[held] = self.upper[held] = 1.0

    def _scales(self, x: Array) -> Array:
        return np.asarray(np.exp((self.centre - x[self.alphas]) @ self.growth))

    def theta(self, x: Array) -> Array:
        own = x[self.head :]
        b = np.outer(*own.reshape(2, -1)).ravel() if self.independent else own
        return np.append(x[: self.head], b * self._scales(x))

    def jacobian(self, x: Array) -> Array:
        matrix = np.eye(self.head + self.size**2, len(x))
        if self.independent:
            (first, second) = x[self.head :].reshape(2, -1, 1)
            unit = np.eye(self.size)
            matrix[self.head :, self.head :] = np.hstack(
                [np.kron(unit, second), np.kron(first, unit)]
            )
        matrix[self.head :] *= self._scales(x)[:, None]
        matrix[self.head :, self.alphas] = -(self.growth * self.theta(x)[self.head :]).T
        return matrix

    def objective(self, x: Array, order: int) -> Evaluation:
        theta = self.theta(x)
        at = self.panel.loglik(theta, order)
        if not order:
            return at
        jacobian = self.jacobian(x)
        slope = at.gradient[self.head :]
        bend = np.zeros((len(x), len(x)))
        bend[self.alphas] = -(self.growth * slope) @ jacobian[self.head :]
        bend[self.alphas, self.alphas] /= 2
        if self.independent:
            middle = self.head + self.size
            bend[self.head : middle, middle:] = (slope * self._scales(x)).reshape(self.size, -1)
        hessian = jacobian.T @ at.hessian @ jacobian + bend + bend.T
        return Evaluation(at.value, at.gradient @ jacobian, hessian)

    def stride(self, step: Array) -> float:
        moves = [np.abs(part.x.times(step[span])).max() / 2 for part, span in self.panel.parts]
        shapes = np.abs(step[self.panel.width : self.head]).max() / 1.5
        return float(max(*moves, shapes, np.abs(step[self.head :] * self.sizes).max()))


def at_edge(log_shapes: Array) -> BoolArray:
    """Which shapes have run to an end of their range, or so near that the likelihood is flat."""
    return (log_shapes > math.log(SHAPE_RANGE[1] / 10)) | (log_shapes <= math.log(SHAPE_RANGE[0]))


def climb(
    panel: Panel, theta: Array, independent: bool, control: Control, largest: float = SHAPE_RANGE[1]
) -> PanelMaximum:
    """The maximum uphill from theta."""
    iterations = 0
    most = _ROUND if control.optimizer == "newton" else control.max_iter
    while True:
        chart = _Chart(panel, theta, independent, largest)
        limited = replace(control, max_iter=min(most, control.max_iter - iterations))
        found = maximise(
            chart.objective, chart.start, chart.lower, chart.upper, limited, chart.stride
        )
        theta = chart.theta(found.x)
        iterations = iterations + found.iterations
        if not found.failure or found.iterations < most or iterations >= control.max_iter:
            break
    free = found.free.copy()
    shapes = slice(panel.width, chart.head)
    free[shapes] &= ~at_edge(theta[shapes])
    jacobian = chart.jacobian(found.x)
    covariance = (
        jacobian[:, free] @ invert(-found.hessian[np.ix_(free, free)]) @ jacobian[:, free].T
    )
    failure = found.failure.replace(f"iter = {limited.max_iter}", f"iter = {control.max_iter}")
    step = jacobian @ found.step
    alpha2 = math.exp(theta[panel.width + 1])
    return PanelMaximum(theta, found.value, covariance, step, iterations, failure, alpha2)


def intercept(part: Periods) -> Array:
    """The coefficients that add 1 to a part's predictor. Its first column is constant."""
    return np.eye(1, part.x.width)[0] / part.x.dense[0, 0]


def _pseudo_fit(part: Periods, weights: Array) -> Array:
    """Pseudo-likelihood slopes, which need only the means (Gourieroux et al., 1984).

    The Poisson likelihood of the counts and the gamma likelihood of the costs have one form.
    """

    def objective(beta: Array, order: int) -> Evaluation:
        eta = part.x.times(beta) + part.offset
        mean = weights[part.policy] * np.exp(eta)
        value = float(part.counts @ eta - mean.sum())
        if not order:
            return Evaluation(value)
        return Evaluation(value, part.x.transposed_times(part.counts - mean), -part.x.cross(mean))

    level = math.log(part.counts.sum()) - special.logsumexp(part.offset, b=weights[part.policy])
    bound = np.full(part.x.width, np.inf)
    control = Control(tol=1e-6, max_iter=12)
    return newton(objective, level * intercept(part), -bound, bound, control).x


def _raised(theta: Array, panel: Panel) -> Array:
    """The same model, with a polynomial of one more degree."""
    b = effects_of(theta[panel.width :]).coefficients
    return np.append(theta[: panel.width + 3], np.pad(b, (0, 1)))


def _levels(tail: Array) -> Array:
    """The logs of the effects' means over those of their gamma laws."""
    effects = effects_of(tail)
    return np.asarray(np.log([effects.moment(1, 0), effects.moment(0, 1)]) - tail[:2])


def _random_factor(alpha: float, degree: int, rng: np.random.Generator) -> Array:
    """A polynomial in z with random roots. Each real one is a gap in the density, and the maxima
    differ in where the gaps are, so roots fall anywhere from the centre to the far tails.
    """
    v = special.gammaincinv(alpha, special.expit(rng.normal(1.0, 3.0, degree)))
    v = np.where(rng.random(degree) < 0.15, -v, v)
    return np.asarray(np.poly((v - alpha) / math.sqrt(alpha))[::-1])


def _scattered(centre: Array, independent: bool, turn: int, rng: np.random.Generator) -> Array:
    """A random start for a condensed panel: new roots, or on some turns a change to the present P.

    The intercepts move so that the effects' means stay where the data put them.
    """
    old = effects_of(centre[2:])
    start = centre.copy()
    if independent or turn % 2 == 0:
        start[2:4] = np.clip(centre[2:4], -0.5, 2) + rng.normal(0, 0.4, 2)
        new = effects_of(start[2:])
        b = np.outer(*(_random_factor(alpha, old.degree, rng) for alpha in new.alpha))
        spread = 0.0 if independent else rng.uniform(0, 0.5)
    else:
        new = old
        b = old.coefficients
        spread = rng.uniform(0.2, 1.0)
    b = b * new.term_sizes()
    b = b / np.linalg.norm(b) + rng.normal(0, spread / len(b), b.shape)
    start[5:] = (b / new.term_sizes()).ravel()
    start[:2] += _levels(centre[2:]) - _levels(start[2:])
    if centre[4] > 1:  # large values of delta can hold several maxima
        start[4] = rng.uniform(1, math.log(_ROUGH_SHAPE))
    return start


def _crossed(small: Panel, found: list[PanelMaximum]) -> Array:
    """With independent effects the likelihood is a product: join the best of each factor."""
    best = _highest(found).theta

    def joined(counts: Array, costs: Array) -> Array:
        first, second = (effects_of(x[2:]).coefficients for x in (counts, costs))
        b = np.outer(
            first[:, np.abs(first).max(0).argmax()], second[np.abs(second).max(1).argmax()]
        )
        return np.append(np.where([True, False, True, False, False], counts[:5], costs[:5]), b)

    def value(theta: Array) -> float:
        return small.loglik(theta, 0).value

    thetas = [solution.theta for solution in found]
    return joined(
        max(thetas, key=lambda x: value(joined(x, best))),
        max(thetas, key=lambda x: value(joined(best, x))),
    )


def _stand_in(panel: Panel, theta: Array) -> Panel:
    """The condensed panel, with a log-likelihood of 0 at theta so that tolerances are absolute."""
    small = panel.condensed(theta)
    level = small.loglik(np.append([0, 0], theta[panel.width :]), 0).value
    return replace(small, constant=small.constant - level)


def _highest(found: list[PanelMaximum]) -> PanelMaximum:
    return max(found, key=lambda solution: solution.merit)


@dataclass(frozen=True)
class PanelSearch:
    """How to look for the highest maximum."""

    control: Control
    restarts: int
    entropy: int

    def _round(
        self, panel: Panel, anchor: Array, independent: bool, turns: range, margin: float
    ) -> list[PanelMaximum]:
        """Climb from random starts on the condensed panel, then refine the best on the whole."""
        small = _stand_in(panel, anchor)
        tail = anchor[panel.width :]
        rng = np.random.default_rng([self.entropy, len(tail), independent, turns.start])
        found = [climb(small, np.append([0, 0], tail), independent, _ROUGH, _ROUGH_SHAPE)]
        seen = [found[0].value] if turns.start else []  # the anchor is then a refined maximum
        for turn in turns:
            start = _scattered(_highest(found).theta, independent, turn, rng)
            found.append(climb(small, start, independent, _ROUGH, _ROUGH_SHAPE))
        if independent:
            found.append(climb(small, _crossed(small, found), True, _ROUGH, _ROUGH_SHAPE))
        found.sort(key=lambda solution: -solution.merit)
        refined: list[PanelMaximum] = []
        most = 4 if len(panel.claims) < _MANY_POLICIES else 2
        for rough in found:
            distinct = all(abs(rough.value - value) > 0.02 for value in seen)
            if distinct and rough.merit >= found[0].merit - margin and len(refined) < most:
                seen.append(rough.value)
                refined.append(self._refine(panel, small, anchor, rough.theta, independent))
        return refined

    def _refine(
        self, panel: Panel, small: Panel, anchor: Array, rough: Array, independent: bool
    ) -> PanelMaximum:
        """From a rough maximum of the panel as condensed at `anchor`, to one of the whole."""
        capped = np.flatnonzero(rough[2:5] >= math.log(_ROUGH_SHAPE)) + 2
        if len(capped):
            rough = climb(small, rough, independent, Control(tol=1e-8, max_iter=40)).theta
        shifts = [rough[i] * intercept(part) for i, (part, _) in enumerate(panel.parts)]
        start = np.append(anchor[: panel.width] + np.concatenate(shifts), rough[2:])
        return climb(panel, start, independent, self.control)

    def improve(self, panel: Panel, nested: list[Array], independent: bool) -> PanelMaximum:
        """The best maximum from random starts. It is no lower than any of the `nested` thetas."""
        values = [panel.loglik(theta, 0).value for theta in nested]
        anchor = nested[int(np.argmax(values))]
        half = (self.restarts + 1) // 2
        found = self._round(panel, anchor, independent, range(half), _PROMISING) if half else []
        if not any(x.value >= max(values) and x.alpha2 > 1 for x in found):
            found.append(climb(panel, anchor, independent, self.control))
        if turns := range(half, self.restarts):  # again, with the slopes of the best so far
            found += self._round(panel, _highest(found).theta, independent, turns, _PROMISING / 4)
        top = max(solution.value for solution in found)
        best = _highest([x for x in found if x.value >= min(max(values) - 1e-8, top)])
        return replace(best, rival=top) if top > best.value + 1e-3 else best

    def gamma_fit(self, panel: Panel) -> PanelMaximum:
        """The fit with J = 0, from pseudo-likelihood slopes and the best of a few shapes."""
        slopes = np.concatenate([_pseudo_fit(part, panel.weights) for part, _ in panel.parts])
        small = _stand_in(panel, np.append(slopes, [0.5, 0.5, 0, 1]))
        rough = [
            climb(small, np.array([0, 0, 0.5, *np.log(shapes), 1]), False, _ROUGH, _ROUGH_SHAPE)
            for shapes in ((2.0, 1.0), (2.0, 10.0), (10.0, 1.0))
        ]
        return self._refine(panel, small, slopes, _highest(rough).theta, False)

    def refit(self, panel: Panel, start: Array, independent: bool) -> PanelMaximum:
        """The best maximum at one degree, from a start near it."""
        found = [climb(panel, start, independent, self.control)]
        if len(start) > panel.width + 4 and (turns := range(1, 1 + self.restarts // 2)):
            found += self._round(panel, found[0].theta, independent, turns, _PROMISING / 4)
        return _highest(found)

    def run(self, panel: Panel, degree: int, independent: bool) -> PanelMaximum:
        """Fit each smaller model on the way, so that none has a higher likelihood than this."""
        apart = joint = self.gamma_fit(panel)
        for _ in range(degree):
            apart = self.improve(panel, [_raised(apart.theta, panel)], True)
            if not independent:
                joint = self.improve(panel, [_raised(joint.theta, panel), apart.theta], False)
        return apart if independent else joint
