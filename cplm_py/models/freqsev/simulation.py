"""Simulate Lu's (2019) model from given parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import generator, number, public
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.models.freqsev.family import draw_claims
from cplm_py.models.freqsev.polynomial_gamma import MAX_DEGREE, PolynomialGamma


def number_array(name: str, given: Any, finite: bool = True) -> Array:
    """An argument as an array of floats."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ArgumentError(f"{name} must be numbers.") from None
    if finite and not np.isfinite(values).all():
        raise ArgumentError(f"{name} must be finite numbers, with none missing.")
    return values


def _pair(name: str, given: Any) -> tuple[float, float]:
    values = number_array(name, given)
    if values.shape != (2,) or (values <= 0).any():
        raise ArgumentError(f"{name} must be two positive numbers, not {given!r}.")
    return float(values[0]), float(values[1])


def _square(given: Any) -> Array:
    b = np.ones((1, 1)) if given is None else number_array("b", given)
    if b.ndim != 2 or max(b.shape) > MAX_DEGREE + 1 or not b.any():
        raise ArgumentError(
            f"b must be a matrix of at most {MAX_DEGREE + 1} rows and columns, not all zero."
        )
    return np.pad(b, [(0, max(b.shape) - size) for size in b.shape])


@public
def rfreqsev(
    frequency: Any,
    rate: Any,
    *,
    alpha: Sequence[float],
    c: Sequence[float] = (1.0, 1.0),
    delta: float = 1.0,
    b: Any = None,
    id: Any = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw claim counts and total costs from the model that `freqsev` fits.

    Parameters
    ----------
    frequency, rate : number or array
        Each row's lambda and beta, not their logs. The count is Poisson with mean lambda U1, and
        each claim's cost is gamma with shape `delta` and rate beta U2.
    alpha, c : pair of numbers
        The shapes and rates of the effects' gamma factors.
    delta : float
    b : matrix, optional
        ``b[j][k]`` multiplies U1^j U2^k in the polynomial, and may have either sign. By default
        the effects are independent gammas.
    id : array, optional
        Rows with one label share their effects. By default each row is a policy.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        ``count``, ``cost``, and the effects ``u1`` and ``u2``, with the index of the first of
        `frequency`, `rate` and `id` that is a Series.

    Examples
    --------
    >>> import cplm_py as cp
    >>> d = cp.rfreqsev(0.5, 1, alpha=(2, 3), b=[[1, 0], [0, -0.2]], id=[1, 1, 2], seed=1)
    >>> d.u1.nunique()
    2
    """
    rates = _pair("c", c)
    shape = number("delta", delta, 0)
    effects = PolynomialGamma.from_powers(_pair("alpha", alpha), rates, _square(b))
    given = [number_array("frequency", frequency), number_array("rate", rate)]
    if (given[0] < 0).any() or (given[1] <= 0).any():
        raise ArgumentError("frequency must be zero or more, and rate above zero.")
    given += [] if id is None else [np.asarray(id)]
    if any(x.ndim > 1 for x in given) or len({x.size for x in given} - {1}) > 1:
        raise ArgumentError(
            "frequency, rate and id must be single values or vectors of one length."
        )
    intensity, beta, *labels = np.broadcast_arrays(*map(np.atleast_1d, given))
    policy = pd.factorize(labels[0])[0] if labels else np.arange(len(beta))
    if (policy < 0).any():
        raise ArgumentError("id must have no missing value.")
    rng = generator(seed)
    draws = effects.sample(rng, policy.max(initial=0) + 1)
    u1, u2 = (v[policy] / scale for v, scale in zip(draws, rates, strict=True))
    count, cost = draw_claims(rng, intensity * u1, beta * u2, shape)
    series = (x for x in (frequency, rate, id) if isinstance(x, pd.Series) and len(x) == len(u1))
    columns = {"count": count.astype(np.int64), "cost": cost, "u1": u1, "u2": u2}
    return pd.DataFrame(columns, next((x.index for x in series), None))
