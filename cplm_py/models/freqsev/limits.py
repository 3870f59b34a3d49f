"""The expected cost when each claim is paid only up to a limit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import number
from cplm_py._types import Array, Numbers
from cplm_py.families import jet
from cplm_py.families.jet import Jet
from cplm_py.models.freqsev.predictive import PredictiveLaw

_STEP = 1e-5


def read_limit(limit: Any, default: float | None = None) -> float | None:
    """The argument `limit`. Infinity is no limit, whatever the default."""
    if limit is None:
        return default
    return None if isinstance(limit, float) and limit == np.inf else number("limit", limit, 0)


def _log_limited(law: PredictiveLaw, limit: float) -> Array:
    """log E[N min(X, limit)]: the expected count, times a claim's mean under the law that it sees.

    Given V, E[X; X <= limit] is delta T(V) / (rate V), where T is the lower tail of the gamma law
    of shape delta + 1. Integration by parts turns E[z^k T / V] into moments that exist for any
    shape of V, as those of 1 / V alone do not.
    """
    seen = replace(law, first=law.first.after(1))
    effect = seen.second
    delta = seen.delta
    highest = len(seen.square) - 1
    log_rate = seen.log_rate + np.log(limit)
    below = effect.tail_moments(delta + 1, log_rate, False, highest)
    above = effect.tail_moments(delta, log_rate, True, highest)
    kernel = jet.exp(effect.log_kernel(delta, log_rate))
    tilted = effect.after(delta, log_rate).moments(highest)
    shares = []  # E[z^k min(X, limit)] / limit
    for k in range(highest + 1):
        rise = below[k] * jet.exp(-effect.log_scale) - below[k - 1] * k * effect.alpha**-0.5
        small = (rise * delta * jet.exp(-log_rate) - kernel * tilted[k]) / (effect.shape - 1)
        shares.append(small + above[k])
    return np.asarray((law.log_count() + jet.log(seen.mean_of(shares) * limit)).value)


def log_cost(
    eta: Sequence[Jet],
    limit: float | None,
    claims: Numbers = 0.0,
    totals: Sequence[Jet] | None = None,
) -> Jet:
    """The log of the expected cost, for the arguments of `PredictiveLaw.of`.

    The incomplete beta function has no closed derivatives in its shapes, so with a limit the first
    derivatives are central differences.
    """
    if limit is None:
        return PredictiveLaw.of(eta, claims, totals).log_cost()
    inputs = [*eta, *(totals or ())]

    def value(moved: int = 0, by: float = 0.0) -> Array:
        at = [Jet(x.value + by * (i == moved)) for i, x in enumerate(inputs)]
        return _log_limited(PredictiveLaw.of(at[: len(eta)], claims, at[len(eta) :]), limit)

    slopes = [
        (value(i, _STEP) - value(i, -_STEP)) / (2 * _STEP) if x.order else None
        for i, x in enumerate(inputs)
    ]
    return jet.chain(inputs, value(), slopes)
