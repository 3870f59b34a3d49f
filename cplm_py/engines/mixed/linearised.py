"""The border's smoothing parameters in the normal model that is linearised at a point.

Nothing here passes over the rows. The effects keep the units of the point's own u throughout.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cplm_py._types import Array, BoolArray
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.engines.mixed.sparse_cholesky import invert_root, solve_root, upper_root
from cplm_py.engines.mixed.structures import Moments, Precision
from cplm_py.engines.newton import invert

#: By block of the border, its parameters.
Spreads = dict[int, Array]

#: The updates in one search, and the most work in a search or a scan, as a width cubed.
_MOST_UPDATES, _MOST_WORK = 40, 2e9
#: The least spreads with which a search begins and ends.
_REVIVED, _LEAST = 0.3, 1e-3
#: A maximum this far below the present one may be higher in the model itself.
_HOPEFUL = 0.5


def coefficients_in_theta(point: Laplace) -> BoolArray:
    """Which elements of theta are coefficients."""
    likelihood = point.marginal.likelihood
    varies = np.zeros(likelihood.size, dtype=bool)
    for name in likelihood.bases:
        varies[likelihood.spans[name]] = True
    return varies


class Linearised:
    """`x` is the point's after any step in theta. Coefficients in theta are profiled out."""

    def __init__(self, point: Laplace, x: Array) -> None:
        layout = point.layout
        self.point = point
        self.x = x
        self.spans = {i: layout.in_border(i) for i in layout.border if i < len(point.factors)}
        assert point.curvature.information is not None
        self.information = point.curvature.information
        self.profiled = self.information
        self.mode = point.mode.u[layout.split :]
        whole = point.curvature.root.T @ point.curvature.root
        self.places = np.flatnonzero(coefficients_in_theta(point))
        #: How the coefficients follow the effects.
        self.slopes = np.empty((0, len(whole)))
        if len(self.places):
            moves = point.theta_slopes[layout.split :, self.places]
            joint = whole @ moves
            own = moves.T @ joint - point.average_hessian[np.ix_(self.places, self.places)]
            self.slopes = invert(own) @ joint.T
            self.profiled = self.information - joint @ self.slopes
            self.mode = self.mode + moves @ (x - point.x)[self.places]
            whole = whole - joint @ self.slopes
        self.right = whole @ self.mode
        self.budget = _MOST_WORK / len(whole) ** 3

    @property
    def here(self) -> Spreads:
        """The point's own."""
        return {i: np.abs(self.point.x[self.point.marginal.spans[i]]) for i in self.spans}

    def _prior(self, own: Spreads) -> tuple[Array, float, dict[int, Precision]]:
        """Q's upper triangle, its log-determinant, and the precisions of the penalised blocks."""
        prior = np.zeros(self.information.shape)
        volume = 0.0
        precisions = {}
        for i, span in self.spans.items():
            block = prior[span, span]
            if precision := self.point.marginal.terms[i].precision(own[i]):
                block[self.point.layout.structured[i].pattern] = precision.entries
                volume += precision.log_determinant
                precisions[i] = precision
            else:
                np.fill_diagonal(block, (self.point.factors[i][0, 0] / own[i][0]) ** 2)
                volume += len(block) * float(np.log(block[0, 0]))
        return prior, volume, precisions

    def _roots(self, prior: Array) -> tuple[Array, Array] | None:
        """Of the curvature, and of that with the coefficients profiled out."""
        root = upper_root(self.information + prior)
        profiled = upper_root(self.profiled + prior) if len(self.places) else root
        return None if root is None or profiled is None else (root, profiled)

    def value(self, own: Spreads) -> float:
        """The criterion, apart from a constant."""
        prior, volume, _ = self._prior(own)
        if (roots := self._roots(prior)) is None:
            return -np.inf
        half = solve_root(roots[1], self.right, True)
        return float((half @ half + volume) / 2 - np.log(np.diag(roots[0])).sum())

    def _updated(self, own: Spreads) -> Spreads:
        """Fellner and Schall's update (Wood and Fasiolo, 2017)."""
        prior, _, precisions = self._prior(own)
        if (roots := self._roots(prior)) is None:
            return own
        inverse = invert_root(roots[0])
        mode = solve_root(roots[1], solve_root(roots[1], self.right, True))
        new = {}
        for i, span in self.spans.items():
            u = mode[span]
            if precision := precisions.get(i):
                pattern = self.point.layout.structured[i].pattern
                seen = precision.slopes @ pattern.products(u, u)
                known = precision.slopes @ (inverse[span, span][pattern] * pattern.counts)
                moments = Moments(u, u, seen, precision.log_slopes - known)
                new[i] = self.point.marginal.terms[i].updated(own[i], moments)
            else:
                expected = max(np.sum(self.information[span] * inverse[span]), 1e-300)
                ratio = prior[span.start, span.start] * (u @ u) / expected
                new[i] = own[i] * np.sqrt(np.clip(ratio, 0.1, 100.0))
        return {i: np.maximum(x, _LEAST) for i, x in new.items()}

    def maximum(self, own: Spreads | None = None) -> Spreads:
        """The nearest to these spreads, or to the point's own."""
        own = own or {i: np.maximum(x, _REVIVED) for i, x in self.here.items()}
        for _ in range(int(np.clip(self.budget, 3, _MOST_UPDATES))):
            old = own
            own = self._updated(old)
            if all(np.allclose(own[i], old[i], rtol=2e-3, atol=0) for i in own):
                break
        return own

    def whole(self, own: Spreads) -> Array:
        """x with these spreads, and the coefficients that go with them."""
        x = self.x.copy()
        for i, spreads in own.items():
            x[self.point.marginal.spans[i]] = spreads
        if len(self.places) and (roots := self._roots(self._prior(own)[0])):
            mode = solve_root(roots[1], solve_root(roots[1], self.right, True))
            x[self.places] += self.slopes @ (mode - self.mode)
        return x

    def _other_peaks(self, here: Spreads) -> Iterator[Spreads]:
        """Along each parameter in turn, the maxima from which a valley parts the present one."""
        for i, own in here.items():
            reach = np.log(30 * max(self.point.marginal.terms[i].start, own.max(), 1.0))
            for j, spread in enumerate(own):
                grid = np.unique([*np.exp(np.arange(-3.0, reach, 0.8)), _LEAST, spread])
                trials = [here | {i: np.where(np.arange(len(own)) == j, x, own)} for x in grid]
                heights = np.array([-np.inf, *map(self.value, trials), -np.inf])
                at = int(np.searchsorted(grid, spread)) + 1
                for k in range(1, len(heights) - 1):
                    valley = heights[min(k, at) : max(k, at) + 1].min()
                    is_peak = heights[k] >= max(heights[k - 1], heights[k + 1])
                    if is_peak and valley < min(heights[k], heights[at]) - 1e-3:
                        yield trials[k - 1]

    def rivals(self) -> list[Array]:
        """Starts near other maxima that are about as high as the point's, the highest first."""
        here = {i: np.maximum(x, _LEAST) for i, x in self.here.items()}
        if not here or self.budget < 10 * sum(map(len, here.values())):
            return []
        stiff = {i: np.ones(len(x)) for i, x in here.items()}
        top = self.value(here)
        found = {}
        for own in map(self.maximum, [stiff, *self._other_peaks(here)]):
            height = self.value(own)
            middle = self.value({i: np.sqrt((own[i] + 0.1) * (here[i] + 0.1)) - 0.1 for i in own})
            if height > top + 0.01 or (height > top - _HOPEFUL and middle < height - 1e-3):
                found[round(height, 2)] = self.whole(own)
        return [found[height] for height in sorted(found, reverse=True)]
