"""Lu's parameters with their errors, robust covariances and refits, for a `freqsev` result."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from cplm_py._errors import ConvergenceWarning, DataError, warn
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis
from cplm_py.engines.newton import invert
from cplm_py.inference.covariance import cluster_codes
from cplm_py.models.freqsev.family import effects_of
from cplm_py.models.freqsev.panel import PARTS, Panel, claim_bases, policy_codes

if TYPE_CHECKING:
    from cplm_py.models.freqsev.result import FreqSev

POSITIVE = ("alpha1", "c1", "alpha2", "c2", "delta")


def expansion(bases: Mapping[str, Basis], size: int) -> Array:
    """The matrix that turns a theta of this size into a fit's `_values`, end to end."""
    blocks = [bases[part].expansion() for part in PARTS]
    return np.asarray(linalg.block_diag(*blocks, np.eye(size - sum(x.shape[1] for x in blocks))))


def _theta(fit: FreqSev) -> Array:
    return np.concatenate(
        [fit._bases[name].coordinates(x) if name in PARTS else x for name, x in fit._values.items()]
    )


def lu_parameters(internal: Array) -> Array:
    """The logs of `POSITIVE`, then b after b00; from each predictor's first value."""
    frequency, rate, alpha1, alpha2, delta = internal[:5]
    rates = alpha1 - frequency, alpha2 - delta - rate
    b = effects_of(internal[2:]).powers(np.exp(rates).tolist())
    return np.append([alpha1, rates[0], alpha2, rates[1], delta], b.ravel()[1:])


def parameter_errors(fit: FreqSev, covariance: Array) -> pd.DataFrame:
    """`lu_parameters` with their errors by the delta method; NaN for one on a boundary."""
    internal = np.array([values[0] for values in fit._values.values()])
    places = [span.start for span in fit._spans.values()]
    inner = covariance[np.ix_(places, places)]
    # b divides by P(0, 0), which can be near zero, so the steps are far below the errors.
    steps = np.clip(1e-5 * np.sqrt(np.abs(np.diag(inner))), 1e-10, 1e-6)
    jacobian = np.array(
        [lu_parameters(internal + h) - lu_parameters(internal - h) for h in np.diag(steps)]
    ).T / (2 * steps)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, inner, jacobian))
    edge = np.diag(fit._covariance)[places][2:5] == 0
    errors[:5][[edge[0], edge[0], edge[1], edge[1] or edge[2], edge[2]]] = np.nan
    names = [*POSITIVE, *(f"b{j}{k}" for j, k in np.ndindex(fit.J + 1, fit.J + 1) if j or k)]
    return pd.DataFrame({"value": lu_parameters(internal), "error": errors}, names)


def _policy_clusters(fit: FreqSev, policy: IntArray, cluster: Any) -> list[IntArray]:
    """For each way of clustering, each policy's cluster."""
    ways = []
    for codes in cluster_codes(fit, cluster):
        ways.append(np.zeros(policy.max() + 1, dtype=np.intp))
        ways[-1][policy] = codes
        if (split := ways[-1][policy] != codes).any():
            raise DataError(
                "The likelihood is a sum over policies, so all of a policy's rows must be in one "
                f"cluster. It differs in {fit._frame('cluster').where(split)}."
            )
    return ways


def sandwich(fit: FreqSev, cluster: Any) -> Array:
    """The covariance of `_values` from the scores of policies, or of clusters of them."""
    what = "A robust covariance"
    policy = policy_codes(fit._frame(what))
    theta = _theta(fit)
    panel, numbers = Panel.of(fit._rows(what).block, policy, fit._bases)
    scores = panel.scores(theta)[numbers]
    meat = scores.T @ scores * (cluster is None)
    ways = [] if cluster is None else _policy_clusters(fit, policy, cluster)
    for size in range(1, len(ways) + 1):
        for chosen in itertools.combinations(ways, size):
            sums = pd.DataFrame(scores).groupby(list(chosen)).sum().to_numpy()
            if len(sums) < 2:
                raise DataError("A clustered covariance needs at least two clusters.")
            meat += (-1) ** (size + 1) * len(sums) / (len(sums) - 1) * sums.T @ sums
    half = expansion(fit._bases, len(theta)) @ fit._inverse
    found = half @ meat @ half.T
    aliased = np.isnan(np.diag(fit._covariance))
    return np.where(aliased | aliased[:, None], np.nan, found)


def reduced(fit: FreqSev, columns: Mapping[str, IntArray]) -> tuple[float, int]:
    """Refit with fewer columns: from the nearest predictors to the fit's, and random starts."""
    block = fit._rows("A refit").block
    policy = policy_codes(fit._frame("A refit"))
    full = Panel.of(block, policy, fit._bases)[0]
    theta = _theta(fit)
    panel = Panel.of(block, policy, claim_bases(block, columns))[0]
    start = []
    for (small, _), (large, span) in zip(panel.parts, full.parts, strict=True):
        # Policies are merged by the whole design, so both panels have the same rows.
        weights = panel.weights[small.policy]
        eta = large.x.times(theta[span])
        start.append(invert(small.x.cross(weights)) @ small.x.transposed_times(weights * eta))
    found = fit._search.refit(panel, np.concatenate([*start, theta[full.width :]]), fit.independent)
    if found.failure or not math.isfinite(found.value):
        warn(f"A refit did not converge: {found.failure}.", ConvergenceWarning)
    if found.merit > fit.loglik + 1e-3:
        warn(
            f"A smaller model reached a higher likelihood ({found.value:.2f}), so the fit is not "
            "at the highest maximum. Refit with more restarts.",
            ConvergenceWarning,
        )
    return found.value, fit.n_params - full.width + panel.width
