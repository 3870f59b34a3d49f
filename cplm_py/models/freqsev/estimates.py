"""Lu's parameters with their errors, robust covariances and refits, for a `freqsev` model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError, ConvergenceWarning, DataError, warn
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.newton import invert
from cplm_py.fitting.combination import Combination, in_engine_coordinates, propagated
from cplm_py.fitting.model import Model, Origin, Refit, Solution
from cplm_py.fitting.sandwich import cluster_codes
from cplm_py.models.freqsev.family import PARTS, CountAndCost, effects_of
from cplm_py.models.freqsev.panel import Panel, claim_bases, policy_codes
from cplm_py.models.freqsev.polynomial_gamma import PolynomialGamma
from cplm_py.models.freqsev.search import PanelMaximum, PanelSearch
from cplm_py.rows.training import Training

POSITIVE = ("alpha1", "c1", "alpha2", "c2", "delta")


def _theta(model: Model) -> Array:
    return Likelihood(model.family, model.bases).theta(model.values)


def lu_parameters(internal: Array) -> Array:
    """The logs of `POSITIVE`, then b after b00; from each predictor's first value."""
    frequency, rate, alpha1, alpha2, delta = internal[:5]
    rates = alpha1 - frequency, alpha2 - delta - rate
    b = effects_of(internal[2:]).powers(np.exp(rates).tolist())
    return np.append([alpha1, rates[0], alpha2, rates[1], delta], b.ravel()[1:])


def first_values(model: Model) -> Array:
    """Each predictor's intercept, or its one number."""
    return np.array([values[0] for values in model.values.values()])


def effects_law(model: Model) -> PolynomialGamma:
    """The distribution of the two effects."""
    return effects_of(first_values(model)[2:])


def positive(model: Model, name: str) -> float:
    """The value of one of `POSITIVE`."""
    with np.errstate(all="ignore"):
        return float(np.exp(lu_parameters(first_values(model))[POSITIVE.index(name)]))


def parameter_errors(model: Model, covariance: Array) -> pd.DataFrame:
    """`lu_parameters` with their errors by the delta method; NaN for one on a boundary."""
    internal = first_values(model)
    places = [span.start for span in model.spans.values()]
    inner = covariance[np.ix_(places, places)]
    # b divides by P(0, 0), which can be near zero, so the steps are far below the errors.
    steps = np.clip(1e-5 * np.sqrt(np.abs(np.diag(inner))), 1e-10, 1e-6)
    jacobian = np.array(
        [lu_parameters(internal + h) - lu_parameters(internal - h) for h in np.diag(steps)]
    ).T / (2 * steps)
    errors = np.sqrt(np.einsum("ij,jk,ik->i", jacobian, inner, jacobian))
    edge = np.diag(model.covariance)[places][2:5] == 0
    errors[:5][[edge[0], edge[0], edge[1], edge[1] or edge[2], edge[2]]] = np.nan
    names = [
        *POSITIVE,
        *(
            f"b{j}{k}"
            for j, k in np.ndindex(
                model.family_as(CountAndCost).degree + 1, model.family_as(CountAndCost).degree + 1
            )
            if j or k
        ),
    ]
    return pd.DataFrame({"value": lu_parameters(internal), "error": errors}, names)


def _policy_clusters(model: Model, policy: IntArray, cluster: Any) -> list[IntArray]:
    """For each way of clustering, each policy's cluster."""
    ways = []
    for codes in cluster_codes(model, cluster):
        ways.append(np.zeros(policy.max() + 1, dtype=np.intp))
        ways[-1][policy] = codes
        if (split := ways[-1][policy] != codes).any():
            raise DataError(
                "The likelihood is a sum over policies, so all of a policy's rows must be in one "
                f"cluster. It differs in {model.frame('cluster').where(split)}."
            )
    return ways


def _sandwich(model: Model, inverse: Array, cluster: Any) -> Array:
    """The covariance of `Model.values` from the scores of policies, or of clusters of them."""
    what = "A robust covariance"
    policy = policy_codes(model.frame(what))
    theta = _theta(model)
    panel, numbers = Panel.of(model.rows(what).block, policy, model.bases)
    scores = panel.scores(theta)[numbers]
    meat = scores.T @ scores if cluster is None else np.zeros_like(inverse)
    ways = [] if cluster is None else _policy_clusters(model, policy, cluster)
    for size in range(1, len(ways) + 1):
        for chosen in itertools.combinations(ways, size):
            sums = pd.DataFrame(scores).groupby(list(chosen)).sum().to_numpy()
            if len(sums) < 2:
                raise DataError("A clustered covariance needs at least two clusters.")
            meat += (-1) ** (size + 1) * len(sums) / (len(sums) - 1) * sums.T @ sums
    return Likelihood(model.family, model.bases).expand(inverse @ meat @ inverse)


@dataclass(frozen=True, eq=False)
class PanelSolution(Solution):
    """The maximum of a likelihood that is a sum over policies."""

    search: PanelSearch
    independent: bool
    inverse: Array  # the covariance of the engine's theta
    n_policies: int
    mean_size: float
    remote_origin: bool  # no fitted policy is like one with every covariate at 0

    @property
    def settings(self) -> dict[str, Any]:
        return dict(vars(self.search.control))

    @property
    def held(self) -> frozenset[str]:
        return frozenset()

    def refit(
        self,
        model: Model,
        *,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        y: Array | None = None,
    ) -> Refit:
        """From the nearest predictors to the model's, and from random starts."""
        if fixed:
            raise ArgumentError("freqsev() cannot hold one of its parameters at a value.")
        training = model.rows("A refit")
        training = training if y is None else training.with_response(y)
        policy = policy_codes(model.frame("A refit"))
        full = Panel.of(training.block, policy, model.bases)[0]
        bases = claim_bases(training.block, columns)
        panel = Panel.of(training.block, policy, bases)[0]
        theta = _theta(model)
        start = []
        for (small, _), (large, span) in zip(panel.parts, full.parts, strict=True):
            # Policies are merged by the whole design, so both panels have the same rows.
            weights = panel.weights[small.policy]
            eta = large.x.times(theta[span])
            start.append(invert(small.x.cross(weights)) @ small.x.transposed_times(weights * eta))
        start.append(theta[full.width :])
        found = self.search.refit(panel, np.concatenate(start), self.independent)
        if found.failure or not math.isfinite(found.value):
            warn(f"A refit did not converge: {found.failure}.", ConvergenceWarning)
        if y is None and found.merit > model.loglik + 1e-3:
            warn(
                f"A smaller model reached a higher likelihood ({found.value:.2f}), so the fit is "
                "not at the highest maximum. Refit with more restarts.",
                ConvergenceWarning,
            )
        family = model.family_as(CountAndCost)
        again = panel_model(
            model.origin, training, family, bases, found, self.search, self.independent
        )
        return Refit(again.loglik, again.n_params, again.values, lambda: again)

    def covariance(self, model: Model, type: str, cluster: Any) -> Array:
        return model.covariance if type == "observed" else _sandwich(model, self.inverse, cluster)

    def covariance_of(
        self, model: Model, combination: Combination, diagonal: bool = False
    ) -> Array:
        slopes = in_engine_coordinates(combination.fixed, Likelihood(model.family, model.bases))
        return propagated(slopes, self.inverse, diagonal)


def effect_parameters(degree: int, independent: bool) -> int:
    """How many parameters the effects' law and delta have."""
    return 3 + (2 * degree if independent else (degree + 1) ** 2 - 1)


def _origin_is_remote(training: Training, values: list[Array]) -> bool:
    """Whether a policy with every covariate at 0 is far outside the range of the fitted ones."""
    for name, beta in zip(PARTS, values, strict=False):
        eta = training.block.matrices[name].times(np.nan_to_num(beta)) - beta[0]
        if eta.min() > 1 or eta.max() < -1:
            return True
    return False


def panel_model(
    origin: Origin,
    training: Training,
    family: CountAndCost,
    bases: Mapping[str, Basis],
    found: PanelMaximum,
    search: PanelSearch,
    independent: bool,
) -> Model:
    """The record of a maximum."""
    assert training.frame is not None
    likelihood = Likelihood(family, bases)
    values = likelihood.values(found.theta)
    claims, cost = training.block.rows.y.sum(axis=0)
    return Model(
        call=origin.call,
        formulas=origin.formulas,
        conventions=origin.conventions,
        family=family,
        blueprint=training.blueprint,
        training=training,
        totals=training.totals,
        weight_type=training.encoder.weight_type,
        values=values,
        covariance=likelihood.expand(found.covariance),
        bases=bases,
        loglik=float(found.value),
        n_params=sum(len(x.kept) for x in bases.values())
        + effect_parameters(family.degree, independent),
        converged=not found.failure,
        iterations=found.iterations,
        solution=PanelSolution(
            search,
            independent,
            found.covariance,
            int(policy_codes(training.frame).max()) + 1,
            float(cost / claims),
            _origin_is_remote(training, list(values.values())),
        ),
    )
