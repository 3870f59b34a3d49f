"""The probability that a copula gives to a rectangle, as a logarithm that keeps its digits.

The four-corner difference (Panagou, 2020, 23) cancels as soon as either side is narrow. For the
Archimedean copulas it is rearranged here into sums of positive terms.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cplm_py.families import jet
from cplm_py.families.copulas import log_exprel, log_softplus
from cplm_py.families.count_laws import Cell
from cplm_py.families.jet import Jet
from cplm_py.families.normal_rectangle import gaussian_rectangle


def _log_scaled_log1p(log_x: Jet, scale: Jet) -> Jet:
    """log(log(1 + scale x) / scale), which is log x at a scale of zero."""
    near = log_x - log_exprel(jet.log1p(scale * jet.exp(log_x)))
    if not (large := (log_x.value > 100) & (scale.value > 0)).any():
        return near
    return jet.where(large, log_softplus(log_x + jet.log(scale)) - jet.log(scale), near)


def _log_expm1(log_x: Jet) -> Jet:
    """log(exp(x) - 1)."""
    return log_x + log_exprel(jet.exp(log_x))


def _log_share(log_x: Jet) -> Jet:
    """log(1 - exp(-x))."""
    return jet.where(log_x.value < -36, log_x, jet.log1mexp(-jet.exp(log_x)))


def _log1p(log_x: Jet) -> Jet:
    return -jet.log_expit(-log_x)


def _ordered(a: Jet, b: Jet) -> tuple[Jet, Jet]:
    larger = a.value >= b.value
    return jet.where(larger, a, b), jet.where(larger, b, a)


def frank_rectangle(u: Cell, v: Cell, theta: Jet) -> Jet:
    """With E(x) = (1 - exp(-theta x)) / theta, the probability is log(1 + |theta| z) / |theta|.

    Here z = E(1) E(width of u) E(width of v) exp(-theta (u0 + v0)) over the product at two opposite
    corners of D(u, v) = exp(-theta u) E(v) + exp(-theta v) E(1 - v).
    """

    def log_e(log_x: Jet, x: Jet) -> Jet:
        return log_x + log_exprel(-theta * x)

    def corner(a: Jet, b: Jet) -> Jet:
        # D(a, b) = exp(-theta b) (exp(theta (b - a)) E(b) + E(1 - b)).
        rest = jet.where(b.value < 1, 1 - b, 0.0)
        tilt = -theta * b
        inner = b * jet.exp(log_exprel(-tilt) - theta * a)
        return jet.log(inner + rest * jet.exp(log_exprel(-theta * rest))) + tilt

    u0, v0, width_u, width_v = (jet.exp(x) for x in (u.below, v.below, u.at, v.at))
    u1 = u0 + width_u
    v1 = v0 + width_v
    positive = theta.value >= 0
    corners = corner(u0, v0) + corner(u1, v1) if positive else corner(u0, v1) + corner(u1, v0)
    top = log_e(u.at, width_u) + log_e(v.at, width_v) + log_exprel(-theta) - theta * (u0 + v0)
    return _log_scaled_log1p(top - corners, theta if positive else -theta)


def _log_step(cell: Cell) -> Jet:
    """log log(u1 / u0), or a harmless number where u0 is zero."""
    return log_softplus(cell.at - jet.where(cell.below.value > -np.inf, cell.below, cell.at))


def _archimedean(u: Cell, v: Cell, log_top: Jet, log_a: Jet, log_b: Jet, log_g: Jet) -> Jet:
    """C(u1, v1) ((1 - exp(-A)) (1 - exp(-B)) + exp(-A - B) (exp(G) - 1)).

    A and B are the falls of log C along the two sides, and A + B - G its fall across the diagonal.
    A side that starts at zero has an infinite fall.
    """
    inner_u = u.below.value > -np.inf
    inner_v = v.below.value > -np.inf
    sides = jet.where(inner_u, _log_share(log_a), 0.0) + jet.where(inner_v, _log_share(log_b), 0.0)
    excess = _log_expm1(log_g) - jet.exp(log_a) - jet.exp(log_b)
    counted = inner_u & inner_v & (excess.value > -np.inf)
    return log_top + jet.logaddexp(sides, jet.where(counted, excess, -np.inf))


def clayton_rectangle(u: Cell, v: Cell, theta: Jet) -> Jet:
    """For theta > 0, in a form that stays smooth as it nears zero."""

    def joined(a: Jet, b: Jet) -> Jet:
        """log(exp(theta a) + exp(theta b) - 1) / theta."""
        high, low = _ordered(a, b)
        rest = low * jet.exp(theta * (low - high) + log_exprel(-theta * low))
        return high + rest * jet.exp(-log_exprel(jet.log1p(theta * rest)))

    depths = [-jet.logaddexp(cell.below, cell.at) for cell in (u, v)]
    depth = joined(*depths)
    # The generator's rise along each side, over theta and over one plus its value at the top.
    log_x, log_y = (
        theta * (own - depth) + step + log_exprel(theta * jet.exp(step))
        for own, step in zip(depths, map(_log_step, (u, v)), strict=True)
    )
    log_a = _log_scaled_log1p(log_x, theta)
    log_b = _log_scaled_log1p(log_y, theta)
    log_w = log_x + log_y - theta * joined(jet.exp(log_a), jet.exp(log_b))
    log_g = jet.log(theta) + _log_scaled_log1p(log_w, theta * theta)
    return _archimedean(u, v, -depth, log_a, log_b, log_g)


def gumbel_rectangle(u: Cell, v: Cell, theta: Jet) -> Jet:
    """For theta > 1. It needs the upper tails."""
    log_theta = jet.log(theta)
    root = theta**-1

    def log_growth(log_x: Jet, log_power: Jet) -> Jet:
        """log((1 + x)^power - 1)."""
        return _log_expm1(log_power + log_softplus(log_x))

    depths = [log_softplus(c.above - jet.logaddexp(c.below, c.at)) for c in (u, v)]  # log(-log u1)
    log_sum = jet.logaddexp(theta * depths[0], theta * depths[1])
    log_x, log_y = (
        theta * own - log_sum + log_growth(step - own, log_theta)
        for own, step in zip(depths, map(_log_step, (u, v)), strict=True)
    )
    rise_x = log_growth(log_x, -log_theta)
    rise_y = log_growth(log_y, -log_theta)
    # G is in proportion to (1 + x)^r + (1 + y)^r - 1 - (1 + x + y)^r with r = 1 / theta. Each of
    # two ways to write that as a difference keeps its digits on one side of max(x, y) = 1.
    high, low = _ordered(log_x, log_y)
    log_both = _log1p(jet.logaddexp(high, low))
    log_high = _log1p(high)
    small = high.value < 0
    larger = jet.where(
        small,
        root * log_both + log_growth(high + low - log_both, -log_theta),
        jet.where(log_x.value >= log_y.value, rise_y, rise_x),
    )
    smaller = jet.where(
        small, rise_x + rise_y, root * log_high + log_growth(low - log_high, -log_theta)
    )
    log_depth = root * log_sum
    log_g = log_depth + larger + jet.log1mexp(smaller - larger)
    return _archimedean(u, v, -jet.exp(log_depth), log_depth + rise_x, log_depth + rise_y, log_g)


#: By copula: the log-probability of the rectangle whose sides are two margins' cells.
RECTANGLES: dict[str, Callable[[Cell, Cell, Jet], Jet]] = {
    "frank": frank_rectangle,
    "clayton": clayton_rectangle,
    "gumbel": gumbel_rectangle,
    "gaussian": gaussian_rectangle,
}
