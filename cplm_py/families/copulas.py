"""Copulas as jets: the predictor that carries theta, and the law of one margin given the other.

The predictor is 0 at independence for every copula, and is bounded where theta is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cplm_py._types import Numbers
from cplm_py.distributions.copulas import Copula, logistic_log_density, normal_score, score_log_odds
from cplm_py.distributions.special import LOG_2PI
from cplm_py.families import jet
from cplm_py.families.base import Predictor
from cplm_py.families.jet import Jet


def _frank_theta(eta: Jet) -> Jet:
    return jet.unary(eta, 4 * np.sinh(eta.value), lambda x, f: 4 * np.cosh(x), lambda x, f, d: f)


# Theta from the predictor, and back.
_LINKS: dict[str, tuple[Callable[[Jet], Jet], Callable[[Numbers], Numbers]]] = {
    "gaussian": (jet.tanh, np.arctanh),
    "frank": (_frank_theta, lambda theta: np.arcsinh(theta / 4)),
    "clayton": (jet.expm1, np.log1p),
    "gumbel": (jet.exp, np.log),
}


def theta_of(copula: Copula, eta: Jet | Numbers) -> Jet:
    """The copula's parameter, given its predictor."""
    return _LINKS[copula.name][0](jet.lift(eta))


def predictor_of(copula: Copula, theta: Numbers) -> Numbers:
    """The inverse of `theta_of`."""
    return _LINKS[copula.name][1](theta)


def dependence_predictor(copula: Copula, name: str = "dependence", late: bool = False) -> Predictor:
    """The entry of a family's `predictors` for the copula's parameter."""
    lower, upper = (float(predictor_of(copula, bound)) for bound in copula.bounds)
    return Predictor(name, 0.5, lower, upper, late)


def log_exprel(x: Jet) -> Jet:
    """log((exp(x) - 1) / x), which is smooth through zero."""
    small = np.abs(x.value) < 0.1
    size = np.where(small, 1.0, np.abs(x.value))
    square = x.value**2
    rest = -np.expm1(-size)
    # Apart from x / 2 it is even, with Bernoulli's numbers in its series.
    series = np.array([-1 / 9676800, 1 / 181440, -1 / 2880, 1 / 24])
    powers = np.array([8.0, 6.0, 4.0, 2.0])
    even = np.where(small, square * np.polyval(series, square), size / 2 + np.log(rest / size))
    return jet.unary(
        x,
        x.value / 2 + even,
        lambda x, f: (
            0.5
            + x
            * np.where(
                small, np.polyval(series * powers, square), (1 / rest - 0.5 - 1 / size) / size
            )
        ),
        lambda x, f, d: np.where(
            small,
            np.polyval(series * powers * (powers - 1), square),
            1 / size**2 - np.exp(-size) / rest**2,
        ),
    )


def log_softplus(x: Jet) -> Jet:
    """log(log(1 + exp(x))), which does not underflow."""
    value = np.where(x.value < -36, x.value, np.log(np.logaddexp(0.0, x.value)))
    return jet.unary(
        x,
        value,
        lambda x, f: np.exp(-np.logaddexp(0.0, -x) - f),
        lambda x, f, d: d * (1 / (1 + np.exp(x)) - d),
    )


def score_of(log_odds: Jet) -> Jet:
    """The standard normal quantile of a probability that is given as log-odds."""
    return jet.unary(
        log_odds,
        normal_score(log_odds.value),
        lambda x, f: np.exp((f * f + LOG_2PI) / 2 + logistic_log_density(x)),
        lambda x, f, d: d * (f * d - np.tanh(x / 2)),
    )


def _from_log_log(x: Jet) -> Jet:
    """The log-odds of P, given log(-log P)."""
    return -(x + log_exprel(jet.exp(x)))


def _gaussian(v: Jet, u: Jet, theta: Jet) -> Jet:
    scale = (1 - theta * theta) ** -0.5
    score = score_of(v) * scale - score_of(u) * (theta * scale)
    return jet.unary(
        score,
        score_log_odds(score.value),
        lambda x, f: np.exp(-(x * x + LOG_2PI) / 2 - logistic_log_density(f)),
        lambda x, f, d: d * (d * np.tanh(f / 2) - x),
    )


def _frank(v: Jet, u: Jet, theta: Jet) -> Jet:
    # The odds are exp(theta (v - u)) (1 - exp(-theta v)) / (1 - exp(-theta (1 - v))).
    share = theta * jet.expit(v)
    return v + log_exprel(share) - log_exprel(share - theta) - theta * jet.expit(u)


def _clayton(v: Jet, u: Jet, theta: Jet) -> Jet:
    # -log P = (1 + 1 / theta) log(1 + a), where a = u^theta (v^-theta - 1) = theta b.
    log_b = log_softplus(-v) + log_exprel(-theta * jet.log_expit(v)) + theta * jet.log_expit(u)
    # For small a, log(1 + a) / a is 1 / exprel(log(1 + a)), which also holds at theta = 0.
    near = log_b - log_exprel(jet.log1p(theta * jet.exp(log_b)))
    if (large := (log_b.value > 100) & (theta.value > 0)).any():
        near = jet.where(large, log_softplus(log_b + jet.log(theta)) - jet.log(theta), near)
    return _from_log_log(near + jet.log1p(theta))


def _gumbel(v: Jet, u: Jet, theta: Jet) -> Jet:
    # With x = -log u, y = -log v and s = log(1 + (y / x)^theta) / theta,
    # -log P = x (exp(s) - 1) + (theta - 1) s.
    log_x = log_softplus(-u)
    log_s = log_softplus(theta * (log_softplus(-v) - log_x)) - jet.log(theta)
    first = log_x + log_exprel(jet.exp(log_s))
    total = jet.exp(first) + (theta - 1)
    return _from_log_log(log_s + jet.where(total.value > 1e-140, jet.log(total), first))


_CONDITIONALS = {"gaussian": _gaussian, "frank": _frank, "clayton": _clayton, "gumbel": _gumbel}


def conditional_log_odds(copula: Copula, v: Jet, u: Jet, theta: Jet) -> Jet:
    """The log-odds of P(V <= v | U = u), where v and u are finite log-odds too."""
    return _CONDITIONALS[copula.name](v, u, theta)
