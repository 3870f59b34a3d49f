"""The solution of a mixed model: its refits, its covariances and its record."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError, warn
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, IntArray
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate, Pilot
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.conditional_mode import Mode
from cplm_py.engines.mixed.estimate import (
    MixedEstimate,
    conclude,
    maximise_marginal,
    prepare_marginal,
)
from cplm_py.engines.mixed.hessian import observed_inverse
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import off_boundary
from cplm_py.families.binomial import Quasi
from cplm_py.families.residuals import row_residuals
from cplm_py.fitting.combination import Combination, in_engine_coordinates
from cplm_py.fitting.deviance import five_numbers
from cplm_py.fitting.fixed import family_bases, warn_if_stopped
from cplm_py.fitting.maxima import refit_family, warn_if_strayed
from cplm_py.fitting.method import Method
from cplm_py.fitting.misfit import with_closing_sums
from cplm_py.fitting.model import Model, Origin, Refit, Solution
from cplm_py.formula.grouping import RandomDesign
from cplm_py.rows.training import Training


def random_terms(training: Training) -> tuple[tuple[RandomDesign, ...], list[RandomBlock]]:
    """The random terms of all parts, and their blocks on the training rows."""
    assert training.frame is not None
    designs = training.blueprint.random_designs
    blocks = training.frame.blocks
    return designs, [blocks[i] for i in range(len(designs))]


@dataclass(frozen=True, eq=False)
class LaplaceSolution(Solution):
    """Estimates with the random effects integrated out."""

    mixed: MixedEstimate
    control: Control
    method: Method

    @property
    def estimate(self) -> Estimate:
        """That of the coefficients and the family's other parameters."""
        return self.mixed.estimate

    @property
    def settings(self) -> dict[str, Any]:
        return {**vars(self.control), "PQL_init": self.mixed.approximation.quasi_start}

    @property
    def held(self) -> frozenset[str]:
        return frozenset(self.estimate.likelihood.fixed)

    @property
    def not_maximum(self) -> str:
        if self.mixed.approximation.restricted:
            return (
                "A restricted likelihood compares only models of the same fixed effects: refit "
                "with REML=False."
            )
        return self.method.objection(self.estimate.likelihood.family)

    def marginal(self, model: Model, what: str) -> tuple[Marginal, Pilot]:
        """The likelihood that was maximised, which `what` needs."""
        if isinstance(model.family, Quasi):
            raise ArgumentError(f"{what} needs a likelihood. {self.not_maximum}")
        training = model.rows(what)
        blocks = random_terms(training)[1]
        likelihood = self.estimate.likelihood
        how = self.mixed.approximation
        normal = Marginal.build(likelihood, training.block, blocks, self.mixed.terms, how.observed)
        normal = replace(normal, nodes=how.nodes, steady=how.steady)
        return self.method.marginal(normal), Pilot(likelihood, training.source.sample())

    def at_estimates(self, model: Model, what: str) -> tuple[Laplace, Pilot]:
        """That likelihood at the estimates."""
        marginal, pilot = self.marginal(model, what)
        eta = model.predictors(model.frame(what))
        near = {k: eta[k].value for k in (0, *marginal.layout.moving)}
        point = marginal.at(self.mixed.x, Mode(np.zeros(marginal.layout.size), near))
        if point is None:
            raise ArgumentError(f"{what} needs a fit that converged.")
        return point, pilot

    def refit(
        self,
        model: Model,
        *,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        y: Array | None = None,
    ) -> Refit:
        training = model.rows("A refit")
        training = training if y is None else training.with_response(y)
        old = self.estimate.likelihood
        how = self.mixed.approximation
        bases = family_bases(old.family, training.source, columns, training.blueprint)
        family = refit_family(self.estimate)
        likelihood = Likelihood(family, bases, {**old.fixed, **(fixed or {})})
        variances = dict(enumerate(model.variances))
        start, pilot = prepare_marginal(
            likelihood, training.block, random_terms(training)[1], how, {}, variances
        )
        method = self.method.as_ml()
        peak = method.maximum(start, pilot, how, Control())
        warn_if_stopped(peak.maximum.failure)
        if peak.point.marginal.steady and how.nodes == 1 and not how.steady:
            warn("Laplace's approximation has no maximum in a refit, which uses another.")
        warn_if_strayed(self.estimate, likelihood, peak.maximum.x)

        def whole() -> Model:
            solution = LaplaceSolution(conclude(peak, pilot, how), self.control, method)
            return mixed_model(model.origin, training, solution)

        n_params = len(peak.maximum.x) - len(likelihood.fixed)
        return Refit(peak.maximum.value, n_params, likelihood.values(peak.maximum.x), whole)

    def refitter(self, model: Model, what: str) -> Callable[[Array], Model | None]:
        """For many responses in turn: the same model by the same method, or None if that fails."""
        shared = self.marginal(model, what)[0]
        how = replace(self.mixed.approximation, quasi_start=False)

        def refitted(y: Array) -> Model | None:
            training = model.rows(what).with_response(y)
            marginal = replace(shared, block=training.block, nodes=1, steady=0.0)
            if (start := marginal.at(off_boundary(marginal, self.mixed.x))) is None:
                return None
            pilot = Pilot(marginal.likelihood, training.source.sample())
            maximum = maximise_marginal(start, pilot, how, Control(tol=1e-10))
            peak = self.method.from_maximum(maximum, pilot, replace(self.control, trace=0))
            if peak is None or peak.maximum.failure:
                return None
            solution = replace(self, mixed=conclude(peak, pilot, how))
            return mixed_model(model.origin, training, solution)

        return refitted

    def by_ml(self, model: Model) -> Model:
        if not self.not_maximum or model.training is None or np.isnan(model.loglik):
            return model
        point, pilot = self.at_estimates(model, "A refit by maximum likelihood")
        how = replace(self.mixed.approximation, restricted=False, quasi_start=False)
        start = point.marginal.at(off_boundary(point.marginal, point.x), point.mode) or point
        found = conclude(maximise_marginal(start, pilot, how, Control()), pilot, how)
        warn_if_stopped(found.estimate.maximum.failure)
        changed = {"REML": False} if self.mixed.approximation.restricted else {"method": "ML"}
        call = replace(model.call, options={**model.call.options, **changed})
        solution = LaplaceSolution(found, self.control, self.method.as_ml())
        return mixed_model(model.origin._replace(call=call), model.training, solution)

    def covariance(self, model: Model, type: str, cluster: Any) -> Array:
        if type != "observed":
            raise ArgumentError(
                f"A mixed model's rows are not independent, so it has no type={type!r}. Use "
                'type="observed", or bootstrap().'
            )
        if self.mixed.approximation.joint_errors:
            return model.covariance
        point = self.at_estimates(model, 'vcov(type="observed")')[0]
        free = self.estimate.maximum.free
        inverse = observed_inverse(point, free)[: len(free), : len(free)]
        return self.estimate.likelihood.expand(inverse)

    def covariance_of(
        self, model: Model, combination: Combination, diagonal: bool = False
    ) -> Array:
        slopes = in_engine_coordinates(combination.fixed, self.estimate.likelihood)
        return self.mixed.law.covariance(
            slopes, combination.random, self.mixed.inverse, diagonal, combination.owners
        )

    def given_variances(self) -> LaplaceSolution:
        """The solution whose combinations' errors take all but the mean's coefficients as known."""
        if (joint := self.mixed.law.joint) is None:
            return self
        size = next(iter(self.estimate.likelihood.spans.values())).stop
        given = joint - joint[:, size:] @ np.linalg.pinv(joint[size:, size:]) @ joint[size:]
        return replace(self, mixed=replace(self.mixed, law=replace(self.mixed.law, joint=given)))

    def conditional_variances(self, block: int) -> Array:
        return self.mixed.conditional_variances(block)

    def from_normal(self, model: Model, added: Array) -> Array:
        return self.method.from_normal(model.variances, added)


def mixed_model(
    origin: Origin, training: Training, solution: LaplaceSolution, pearson: float | None = None
) -> Model:
    """The record of a mixed model's estimates. A quasi family's dispersion is `pearson`."""
    found = solution.mixed
    likelihood = found.estimate.likelihood
    maximum = found.estimate.maximum
    quasi = isinstance(likelihood.family, Quasi)
    model = Model(
        call=origin.call,
        formulas=origin.formulas,
        conventions=origin.conventions,
        family=likelihood.family,
        blueprint=training.blueprint,
        training=training,
        totals=training.totals,
        weight_type=training.encoder.weight_type,
        values=found.estimate.values,
        covariance=likelihood.expand(found.inverse),
        bases=likelihood.bases,
        effects=found.effects,
        variances=found.variances,
        loglik=math.nan if quasi else float(maximum.value),
        n_params=found.n_params + quasi,
        converged=not maximum.failure,
        iterations=maximum.iterations,
        solution=solution,
        pearson=pearson,
    )
    model = with_closing_sums(model)
    if not origin.conventions.quartiles:
        return model
    eta = model.predictors(model.frame("A fit"))
    scaled = row_residuals(model.family, training.block.rows, eta, "pearson")
    return replace(model, quartiles=five_numbers(scaled, (pearson or 1.0) ** -0.5))


def at_maximum(model: Model) -> Model:
    """The model at its likelihood's maximum, against which other maxima can be set."""
    model.rows("A refit")
    best = model.solution.by_ml(model)
    if best.not_maximum:
        raise ArgumentError(best.not_maximum)
    return best


def weights_repeat_rows(model: Model) -> bool:
    """Whether weights repeat rows, or act as repeats, which a simulation does not imitate."""
    block = model.rows("A bootstrap").block
    multiplied = model.family.support == "count" and np.any(block.rows.prior != 1)
    return bool(multiplied or (block.frequencies != 1).any())
