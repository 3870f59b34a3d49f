"""Models whose log-likelihood is a sum over independent rows, fitted by the Newton engine."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cplm_py._errors import ArgumentError, ConvergenceWarning, DataError, warn
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis, find_bases
from cplm_py.engines.blocks import Block, Mapped, Source
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.maxima.fixed import FixedGround
from cplm_py.engines.maxima.interior import Choice, end_of
from cplm_py.families.base import Family
from cplm_py.families.binomial import Quasi
from cplm_py.fitting.checks import check_enough_rows, check_offset
from cplm_py.fitting.claim_free import informing_other_parts
from cplm_py.fitting.combination import Combination, in_engine_coordinates, propagated
from cplm_py.fitting.deviance import block_residuals, closing_sums, five_numbers, glm_sums
from cplm_py.fitting.maxima import refit_family, rival_notes, warn_if_strayed
from cplm_py.fitting.model import Model, Origin, Refit, Solution
from cplm_py.fitting.sandwich import sandwich
from cplm_py.formula.blueprint import Blueprint
from cplm_py.rows.training import Training


@dataclass(frozen=True, eq=False)
class Found:
    """What a fitter's search gives."""

    estimate: Estimate
    search: Search  # with whatever it learnt on the way
    notes: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Search:
    """Newton's method, and a look wherever the family says that another maximum may be.

    A special search is a subclass.
    """

    def maximum(
        self, likelihood: Likelihood, source: Source, control: Control, warm: Array | None
    ) -> Estimate:
        """A refit's maximum, from the start `warm` if there is one."""
        ground = FixedGround(likelihood, source, control)
        if warm is not None:
            found = ground.resume(warm)
            if end_of(likelihood, found.maximum.x) == end_of(likelihood, warm):
                return found
        return ground.search({}).best

    def first(
        self,
        likelihood: Likelihood,
        training: Training,
        control: Control,
        inits: Mapping[str, Array],
    ) -> Found:
        """The fitter's own maximum."""
        choice = finite_choice(likelihood, training.source, control, inits)
        return Found(choice.best, self, *rival_notes(likelihood, choice))

    def for_response(self, found: Estimate, source: Source, nobs: float) -> Estimate:
        """A refit to another response, with anything that the search held brought up to date."""
        return found

    def criteria(self, found: Estimate, training: Training) -> tuple[float, int]:
        """The log-likelihood and the count of parameters that the model reports."""
        return float(found.maximum.value), found.n_params


@dataclass(frozen=True, eq=False)
class SavedHurdleSearch(Search):
    """The plain search, with the field that a `zcpglm` saved in format 1 gives it."""

    zeros: bool


def finite_maximum(
    likelihood: Likelihood, source: Source, control: Control, inits: Mapping[str, Array]
) -> Estimate:
    """`finite_choice`'s maximum."""
    return finite_choice(likelihood, source, control, inits).best


def finite_choice(
    likelihood: Likelihood, source: Source, control: Control, inits: Mapping[str, Array]
) -> Choice[Estimate]:
    """The maximum and its rivals, or an error if the search could not start."""
    choice = FixedGround(likelihood, source, control).search(inits)
    if math.isfinite(choice.best.maximum.value):
        return choice
    if inits:
        raise ArgumentError("The likelihood is not finite at the starting values that were given.")
    if likelihood.family.links[likelihood.family.mean_name] in ("log", "logit"):
        raise DataError(
            "No valid starting values were found: the likelihood is not finite there. Check the "
            "offsets and weights for extreme values, add an intercept, or give starting values."
        )
    raise DataError(
        "No valid starting values were found: the link cannot give every row a valid mean. "
        "Add an intercept, use the log link, or give starting values."
    )


def _positive_rows(block: Block, parts: Sequence[str]) -> Block:
    weights = block.frequencies * (block.rows.y > 0)
    return replace(block, matrices={x: block.matrices[x] for x in parts}, frequency=weights)


def family_bases(
    family: Family,
    source: Source,
    columns: Mapping[str, IntArray] | None = None,
    blueprint: Blueprint | None = None,
) -> dict[str, Basis]:
    """Each part's columns that are not aliased on the rows that inform it.

    A `blueprint` shows which levels of the mean have no positive response.
    """
    bases = find_bases(source, columns)
    if blueprint is not None and len(bases) > 1:
        name = family.mean_name
        rows = informing_other_parts(family, source, blueprint.designs[name], bases[name].kept)
        bases |= {} if rows is None else find_bases(rows, columns)
    if sized := [p.name for p in family.predictors if p.positive_rows_only and p.name in bases]:
        bases |= find_bases(Mapped(source, partial(_positive_rows, parts=sized)), columns)
    return bases


def checked_likelihood(
    family: Family, training: Training, fixed: Mapping[str, float], spare_rows: int = 1
) -> Likelihood:
    """The likelihood of the training rows, if they are enough and their offsets plausible."""
    check_offset(family, training)
    bases = family_bases(family, training.source, None, training.blueprint)
    check_enough_rows(training, bases, spare_rows)
    return Likelihood(family, bases, fixed)


def warn_if_stopped(failure: str) -> None:
    """Warn if a refit stopped short."""
    if failure:
        warn(f"A refit did not converge: {failure}.", ConvergenceWarning)


@dataclass(frozen=True, eq=False)
class FixedSolution(Solution):
    """The maximum of a likelihood with no random effects."""

    estimate: Estimate
    control: Control
    search: Search
    #: The model's covariance in the engine's coordinates, if those mix nearly dependent columns.
    inverse: Array | None = None
    #: For a GLM whose mean is orthogonal to its other parameters, the inverse expected information.
    expected_inverse: Array | None = None
    #: A bootstrap's estimates, as (samples, `Model.values` end to end).
    draws: Array | None = None
    #: Why the maximum is not that of a true likelihood, and the remedy.
    objection: str = ""

    @property
    def settings(self) -> dict[str, Any]:
        return dict(vars(self.control))

    @property
    def held(self) -> frozenset[str]:
        return frozenset(self.estimate.likelihood.fixed)

    @property
    def not_maximum(self) -> str:
        if isinstance(self.estimate.likelihood.family, Quasi):
            return "A quasi family has no likelihood: use anova() or drop1(), or fit glm_nb()."
        return self.objection

    @property
    def orthogonal(self) -> dict[str, float]:
        """The single numbers that R holds at their estimates in a GLM's tests and profiles."""
        if self.expected_inverse is None:
            return {}
        return {name: float(x[0]) for name, x in list(self.estimate.values.items())[1:]}

    def own_fit(self, model: Model) -> Refit:
        return Refit(
            self.estimate.maximum.value, self.estimate.n_params, model.values, lambda: model
        )

    def maximise(
        self,
        source: Source,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        blueprint: Blueprint | None = None,
    ) -> Estimate:
        """The search of `refit`, on any rows."""
        old = self.estimate.likelihood
        bases = (
            old.bases if columns is None else family_bases(old.family, source, columns, blueprint)
        )
        family = refit_family(self.estimate)
        likelihood = Likelihood(family, bases, {**old.fixed, **(fixed or {})})
        control = Control(max_iter=max(self.control.max_iter, Control.max_iter))
        warm = self.estimate.maximum.x if columns is None and not self.estimate.drifts else None
        found = self.search.maximum(likelihood, source, control, warm)
        warn_if_stopped(found.maximum.failure)
        warn_if_strayed(self.estimate, likelihood, found.maximum.x)
        return found

    def refit(
        self,
        model: Model,
        *,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        y: Array | None = None,
    ) -> Refit:
        training = model.rows("A refit")
        if y is not None:
            model.frame("A refit to another response")
            training = training.with_response(y)
        found = self.maximise(training.source, columns, fixed, training.blueprint)
        if y is not None and not fixed:
            found = self.search.for_response(found, training.source, training.totals.nobs)
        whole = partial(fixed_model, model.origin, training, found, self.control, self.search)
        return Refit(found.maximum.value, found.n_params, found.values, whole)

    def covariance(self, model: Model, type: str, cluster: Any) -> Array:
        found = self.estimate
        if type != "observed":
            bread = found.inverse() if self.expected_inverse is None else self.expected_inverse
            return found.likelihood.expand(sandwich(model, found, bread, cluster))
        # Where the likelihood did not estimate the dispersion, Pearson's stands in for it.
        pearson = None if "disp" in model.values and "disp" not in self.held else model.pearson
        scale = 1.0 if pearson is None else pearson / model.residual_scale
        return found.likelihood.expand(found.inverse()) * scale

    def covariance_of(
        self, model: Model, combination: Combination, diagonal: bool = False
    ) -> Array:
        full = model.conventions.interval_covariance == "observed"
        inverse = self.estimate.inverse() if full else self.inverse
        if inverse is None:
            aliased = np.isnan(np.concatenate(list(model.values.values())))
            slopes = (
                np.where(aliased, 0.0, combination.fixed) if aliased.any() else combination.fixed
            )
            return propagated(slopes, model.covariance, diagonal)
        slopes = in_engine_coordinates(combination.fixed, self.estimate.likelihood)
        return propagated(slopes, inverse, diagonal)


def fixed_model(
    origin: Origin, training: Training, found: Estimate, control: Control, search: Search
) -> Model:
    """The record of a maximum, with the covariance and the statistics that R would give."""
    conventions = origin.conventions
    likelihood = found.likelihood
    family = likelihood.family
    values = found.values
    dispersed = "disp" in values and "disp" not in likelihood.bases
    scale = math.exp(values["disp"][0]) if dispersed and conventions.unscaled_residuals else 1.0
    summarised = (
        conventions.residuals if conventions.quartiles and training.frame is not None else None
    )
    sums = (
        glm_sums(found, training.source, summarised) if conventions.errors == "expected" else None
    )
    closing = closing_sums(found, training.source) if sums is None else sums.closing
    rank = len(likelihood.bases[family.mean_name].kept)
    pearson = None
    if sums is not None and sums.inverse is not None:
        inverse = sums.inverse
        if dispersed or isinstance(family, Quasi):
            df = training.totals.nobs - rank
            ratio = sums.squares / df if df > 0 else math.nan
            inverse = inverse * ratio
            pearson = float(ratio * scale)
    elif conventions.errors == "held" and dispersed:
        inverse = found.inverse(held=tuple(x for x in values if x not in likelihood.bases))
    else:
        inverse = found.inverse()
    mixes = any(basis.mixing is not None for basis in likelihood.bases.values())
    loglik, n_params = search.criteria(found, training)
    quartiles = None
    if summarised:
        pieces = sums.residuals if sums else block_residuals(found, training.source, summarised)
        quartiles = five_numbers(np.concatenate(pieces.items), math.sqrt(scale))
    return Model(
        call=origin.call,
        formulas=origin.formulas,
        conventions=conventions,
        family=family,
        blueprint=training.blueprint,
        training=training,
        totals=training.totals,
        weight_type=training.encoder.weight_type,
        values=values,
        covariance=likelihood.expand(inverse),
        bases=likelihood.bases,
        loglik=loglik,
        n_params=n_params,
        converged=not found.maximum.failure,
        iterations=found.maximum.iterations,
        solution=FixedSolution(
            found,
            control,
            search,
            inverse if mixes else None,
            None if sums is None else sums.inverse,
        ),
        deviance=None if sums is None else float(sums.deviance * scale),
        pearson=pearson,
        quartiles=quartiles,
        **closing.fields(family, training, rank),
    )
