"""Draws of claim size and count from given parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, generator, number, public, whole
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.distributions.copulas import COPULAS
from cplm_py.models.copreg.family import PHI_BOUNDS
from cplm_py.models.copreg.law import (
    MOST_DRAWS_KEPT,
    TRUNCATIONS,
    MixedCopulaLaw,
    claim_probability,
)


def _means(name: str, given: Any, n: int) -> Array:
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), n)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be one number, or one for each of {n:,} draws.") from None
    if not ((values > 0) & np.isfinite(values)).all():
        raise ArgumentError(f"{name} must be positive and finite.")
    return values


@public
def rcopreg(
    n: int,
    mu: Any,
    rate: Any,
    phi: float,
    theta: float,
    *,
    copula: str = "gaussian",
    truncation: str = "joint",
    conditional: bool = True,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw average claim sizes and claim counts from the model of `copreg`.

    Parameters
    ----------
    n : int
        How many policies.
    mu, rate : float or array
        The means of the gamma and of the Poisson: one for all policies, or one for each.
    phi, theta, copula, truncation
        As in `copreg`.
    conditional : bool
        Every policy has a claim. If False, size and count are both zero for one that has none.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        With the columns ``severity`` and ``frequency``.

    Examples
    --------
    >>> import cplm_py as cp
    >>> claims = cp.rcopreg(100, 500, 0.3, phi=1, theta=2, copula="frank", seed=1)
    >>> int(claims.frequency.min())
    1
    """
    n = whole("n", n, 0, MOST_DRAWS_KEPT)
    family = COPULAS[choice("copula", copula, COPULAS)]
    law = MixedCopulaLaw(
        family,
        choice("truncation", truncation, TRUNCATIONS),
        number(f"theta of the {copula} copula", theta, *family.bounds, closed=True),
        number("phi", phi, *PHI_BOUNDS, closed=True),
    )
    mean = _means("mu", mu, n)
    log_rate = np.log(_means("rate", rate, n))
    chance = None if flag("conditional", conditional) else claim_probability(log_rate)
    size, count = law.sample_policies(generator(seed), log_rate, chance)
    return pd.DataFrame({"severity": mean * size, "frequency": count.astype(np.int64)})
