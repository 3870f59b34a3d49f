"""The record of a fitted model, and the contract of the method that estimated it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, DataError, collected_warnings
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis
from cplm_py.engines.likelihood import consecutive
from cplm_py.families.base import Family, Parameter, Part, Quantity
from cplm_py.families.jet import Jet
from cplm_py.fitting.balance import Balance
from cplm_py.fitting.call import Call
from cplm_py.fitting.combination import Combination, row_effects
from cplm_py.fitting.conventions import Conventions
from cplm_py.formula.blueprint import Blueprint
from cplm_py.formula.formula import Formula
from cplm_py.formula.frame import Frame
from cplm_py.formula.grouping import RandomDesign
from cplm_py.formula.syntax import expression
from cplm_py.rows.training import RowTotals, Training

T = TypeVar("T")


class Origin(NamedTuple):
    """What a model keeps of the call that made it."""

    call: Call
    formulas: Mapping[str, Formula]
    conventions: Conventions


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A family, a blueprint for its predictors, and their estimates.

    A block is one random term, or the penalised part of one smooth.
    """

    call: Call
    formulas: Mapping[str, Formula]  # by the fitter's argument
    conventions: Conventions
    family: Family
    blueprint: Blueprint
    #: The only field with a value for each row. None if the model was saved without them.
    training: Training | None
    totals: RowTotals
    weight_type: str
    #: By predictor, in the family's order: its coefficients (NaN if aliased), or its one number.
    values: Mapping[str, Array]
    #: The default covariance of `values` end to end; zero for whatever is treated as known.
    covariance: Array
    bases: Mapping[str, Basis]
    effects: tuple[Array, ...] = ()  # by block: (levels, effects per level)
    #: By block, the effects' covariance: (1, 1) if it is scalar, and for ar1 that of two times.
    variances: tuple[Array, ...] = ()
    loglik: float
    n_params: int
    converged: bool
    iterations: int
    solution: Solution
    notes: tuple[str, ...] = ()  # the warnings given while fitting
    remarks: tuple[str, ...] = ()  # what only the summary says
    # Taken while the rows are at hand, for the models whose summaries print them.
    deviance: float | None = None  # a GLM's, not divided by its dispersion
    null_deviance: float | None = None
    pearson: float | None = None  # the estimated dispersion that scales the standard errors
    quartiles: tuple[float, ...] | None = None  # of the residuals
    largest_count: int | None = None
    r_squared: float | None = None  # an additive model's, adjusted
    balance: tuple[Balance, ...] = ()  # for amounts and counts
    #: For a GLM, or any Tweedie or gamma amount: Pearson's dispersion over the family's own.
    pearson_ratio: float | None = None
    #: The blocks that predictions condition on; None for all. Only a passing copy sets it.
    given: tuple[int, ...] | None = None

    # The call and the rows.

    @property
    def origin(self) -> Origin:
        """The call, the formulas and the conventions."""
        return Origin(self.call, self.formulas, self.conventions)

    @property
    def responses(self) -> tuple[str, ...]:
        """The responses' labels."""
        return self.blueprint.specification.responses

    @property
    def nobs(self) -> float:
        """The rows that were used, each counted as often as its frequency weight says."""
        return self.totals.nobs

    def rows(self, what: str) -> Training:
        """The training rows, which `what` needs."""
        if self.training is None:
            raise DataError(
                f"{what} needs the training rows, and this model was saved without them. Save it "
                "with include_data=True."
            )
        return self.training

    def frame(self, what: str) -> Frame:
        """The training frame, which `what` needs in memory."""
        if (frame := self.rows(what).frame) is None:
            raise DataError(
                f"{what} needs the training rows in memory, and this model was fitted in chunks."
            )
        return frame

    def family_as(self, kind: type[T]) -> T:
        """The family, for code that serves only this kind."""
        assert isinstance(self.family, kind)
        return self.family

    def solution_as(self, kind: type[T]) -> T:
        """The solution, for code that serves only this kind."""
        assert isinstance(self.solution, kind)
        return self.solution

    # Coefficients and single numbers.

    @property
    def mean_name(self) -> str:
        """The name of the first predictor."""
        return next(iter(self.values))

    @property
    def one_part(self) -> bool:
        """Whether only the mean has terms."""
        return len(self.blueprint.designs) == 1

    def parts(self, name: str | None = None) -> list[Part]:
        """The parts in the order of ``coef()``, or just the one of this name."""
        leading = self.conventions.leading_parts
        renamed = self.conventions.part_names
        parts: dict[str, Part] = {}
        for part in sorted(self.family.parts, key=lambda p: p.predictor not in leading):
            if part.predictor in self.blueprint.designs:
                label = renamed.get(part.name, part.name).format(*self.responses)
                label = f"({label})" if label in parts else label  # a response may be called zero
                prefix = self.conventions.prefixes.get(part.predictor, f"{label}_")
                parts[label] = replace(part, name=label, prefix=prefix)
        if name is None:
            return list(parts.values())
        label = renamed.get(name, name) if isinstance(name, str) else name
        return [parts[choice("part", self.label(label), parts)]]

    def predictor_named(self, part: str | None) -> str:
        """The predictor of the part that a user names; by default the mean's."""
        return self.mean_name if part is None else self.parts(part)[0].predictor

    @property
    def mean_part(self) -> Part:
        """The part of the first predictor."""
        return next(part for part in self.parts() if part.predictor == self.mean_name)

    def label(self, name: Any) -> Any:
        """A response's name as the formula has it, which may be in backticks."""
        return expression(name, [x[1:-1] for x in self.responses if x.startswith("`")])

    @property
    def spans(self) -> dict[str, slice]:
        """Each predictor's slice of `covariance`."""
        return dict(zip(self.values, consecutive(map(len, self.values.values())), strict=True))

    def places(self, part: str | None = None) -> pd.Series:
        """The positions in `covariance` of a part's coefficients, or of all, by name."""
        parts = self.parts(part)
        names: list[str] = []
        places: list[int] = []
        for p in parts:
            prefix = p.prefix if len(parts) > 1 else ""
            first = int(p.hides_intercept)
            span = self.spans[p.predictor]
            names += [prefix + x for x in self.blueprint.designs[p.predictor].names[first:]]
            places += range(span.start + first, span.stop)
        return pd.Series(places, names, dtype=np.intp)

    def coef(self, part: str | None = None) -> pd.Series:
        """The coefficients of one part, or of all with their prefixes."""
        places = self.places(part)
        values = np.concatenate(list(self.values.values()))
        return pd.Series(values[places.to_numpy()], places.index)

    def check_unpenalised(self) -> None:
        """Refuse a fit whose shrinkage voids the usual errors and tests."""
        if self.solution.shrinks:
            raise ArgumentError(self.not_maximum)

    def full_covariance(self, type: str = "model", cluster: Any = None) -> Array:
        """As `covariance`, for any `type` of `vcov`."""
        self.check_unpenalised()
        kind = choice("type", type, ("model", "observed", "HC0", "cluster"))
        kind = "cluster" if kind == "model" and cluster is not None else kind
        if (kind == "cluster") != (cluster is not None):
            raise ArgumentError('type="cluster" and cluster= go together.')
        return self.covariance if kind == "model" else self.solution.covariance(self, kind, cluster)

    def vcov(
        self, part: str | None = None, *, type: str = "model", cluster: Any = None
    ) -> pd.DataFrame:
        """The covariance of ``coef(part)``."""
        places = self.places(part)
        matrix = self.full_covariance(type, cluster)
        return pd.DataFrame(np.asarray(matrix[np.ix_(places, places)]), places.index, places.index)

    def errors(self, part: str | None = None, *, type: str = "model", cluster: Any = None) -> Array:
        """The square roots of the diagonal of `vcov`, which a wide design need not form."""
        variances = self.full_covariance(type, cluster).diagonal()
        return np.sqrt(variances[self.places(part).to_numpy()])

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The family's parameters that are one number in this model, by name."""
        single = (p for p in self.family.parameters if p.predictor not in self.blueprint.designs)
        return {p.name.format(*self.responses): p for p in single}

    @property
    def free_parameters(self) -> dict[str, Parameter]:
        """Those of `parameters` that were estimated."""
        held = self.solution.held
        return {name: p for name, p in self.parameters.items() if p.predictor not in held}

    def number(self, name: str) -> float:
        """The value of one of `parameters`."""
        parameter = self.parameters[name]
        return float(parameter.value_at(self.values[parameter.predictor][0]))

    def quantities(self) -> dict[str, Quantity]:
        """The types of `predict`, with the default first."""
        own = self.conventions.quantities
        found = self.family.quantities() if own is None else own(self.family)
        default = self.conventions.prediction
        return {default: found[default], **found} if default in found else found

    def predictors(self, frame: Frame, order: int = 0) -> list[Jet]:
        """The family's predictors on a frame, as jet variables; NaN for a part that it lacks."""
        return self.solution.predictors(self, frame, order)

    # Random effects.

    @property
    def random_designs(self) -> tuple[RandomDesign, ...]:
        """Each block's design."""
        return self.blueprint.random_designs

    def predictor_of(self, block: int) -> int:
        """The number of the predictor to which a block adds."""
        part = self.random_designs[block].part
        return list(self.values).index(part) if part else 0

    def groups_in(self, predictor: str) -> dict[str, list[int]]:
        """Each group's blocks in one part. As in R, the group with the most levels comes first."""
        groups: dict[str, list[int]] = {}
        designs = self.blueprint.random_in(predictor)
        for i, design in sorted(designs.items(), key=lambda x: -len(x[1].levels)):
            groups.setdefault(design.name, []).append(i)
        return groups

    @property
    def groups(self) -> dict[str, list[int]]:
        """The same for all parts. Outside the mean, a group's name has its part's prefix."""
        return {
            self.random_designs[blocks[0]].full_name: blocks
            for predictor in self.blueprint.random
            for blocks in self.groups_in(predictor).values()
        }

    def variance_names(self, block: int) -> list[str]:
        """The labels of a block's covariance matrix. A smooth's one variance has its basis's."""
        design = self.random_designs[block]
        if design.smooth is not None and design.structure == "scalar":
            return [self.blueprint.smooths[design.smooth].call.function]
        if design.structure == "penalised":
            return [f"penalty{i + 1}" for i in range(design.n_penalties)]
        return list(design.effects[: 2 if design.structure == "ar1" else None])

    def conditioned(self, frame: Frame) -> dict[int, RandomBlock]:
        """The frame's blocks whose estimated effects count."""
        return {i: x for i, x in frame.blocks.items() if self.given is None or i in self.given}

    # What follows from the conventions.

    @property
    def not_maximum(self) -> str:
        """Why `loglik` is not a maximum by which to compare models, and the remedy; or nothing."""
        return self.solution.not_maximum

    @property
    def counted(self) -> int:
        """The parameters that AIC and BIC count."""
        if self.solution.samples or self.solution.shrinks:
            raise ArgumentError(f"AIC and BIC need a maximum of the likelihood. {self.not_maximum}")
        uncounted = set(self.conventions.uncounted) - self.solution.held if self.one_part else ()
        return self.n_params - len(uncounted)

    def criterion(self, k: float) -> float:
        """Minus twice the log-likelihood, plus `k` for each parameter that is `counted`."""
        return k * self.counted - 2 * self.loglik

    @property
    def df_residual(self) -> float:
        """`nobs` less a GLM's coefficients, or less any other model's parameters."""
        if self.conventions.errors == "penalised":
            return (
                self.nobs - self.n_params + len(self.free_parameters) + (self.pearson is not None)
            )
        if self.deviance is not None:
            return self.nobs - sum(len(basis.kept) for basis in self.bases.values())
        return self.nobs - (self.n_params if self.solution.samples else self.counted)

    @property
    def test_df(self) -> float:
        """The degrees of freedom of the coefficients' t tests; infinite for z tests."""
        if self.conventions.errors == "penalised" and self.one_part:
            estimated = "disp" in self.values and "disp" not in self.solution.held
            return self.df_residual if estimated or self.pearson is not None else math.inf
        scaled = self.conventions.errors == "expected" and self.pearson is not None
        return self.df_residual if scaled else math.inf

    @property
    def phi(self) -> float | None:
        """The family's dispersion, if it has one for all rows."""
        single = "disp" in self.values and "disp" not in self.blueprint.designs
        return math.exp(self.values["disp"][0]) if single else None

    @property
    def residual_scale(self) -> float:
        """The dispersion that R leaves in this model's deviance and Pearson residuals."""
        unscaled = self.conventions.unscaled_residuals and self.one_part
        return self.phi if unscaled and self.phi is not None else 1.0


@dataclass(frozen=True, eq=False)
class Refit:
    """A maximum near a model's own. Twice its `value` less the solution's is a likelihood ratio."""

    value: float
    n_params: int
    values: Mapping[str, Array]
    #: Makes the whole record, which can cost as much as the search did.
    model: Callable[[], Model]


class Solution(ABC):
    """How a model was estimated. Subclasses are frozen dataclasses with nothing for each row."""

    #: It holds draws from a posterior, and no maximum.
    samples: ClassVar[bool] = False
    #: Its estimates are penalised, so they have no covariance and no likelihood to compare.
    shrinks: ClassVar[bool] = False

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The slot `control`."""

    @property
    @abstractmethod
    def held(self) -> frozenset[str]:
        """The predictors that were not estimated."""

    @property
    def not_maximum(self) -> str:
        """As `Model.not_maximum`."""
        return ""

    def own_fit(self, model: Model) -> Refit:
        """The model itself, as `refit` would give it."""
        return Refit(model.loglik, model.n_params, model.values, lambda: model)

    @abstractmethod
    def refit(
        self,
        model: Model,
        *,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        y: Array | None = None,
    ) -> Refit:
        """Maximise again: with only these `columns` of some parts, more predictors `fixed`, or
        another response `y` for the same rows.
        """

    def single(self, model: Model) -> Model:
        """The model with one set of estimates. A path of them warns which it takes."""
        return model

    def refitter(self, model: Model, what: str) -> Callable[[Array], Model | None]:
        """For many responses in turn: the same model by the same method, or None if that fails."""

        def refitted(y: Array) -> Model | None:
            try:
                with collected_warnings():
                    found = self.refit(model, y=y).model()
            except DataError:
                return None
            return found if found.converged else None

        return refitted

    def by_ml(self, model: Model) -> Model:
        """The same model at the maximum of its likelihood, if a refit gives that; else itself."""
        return model

    @abstractmethod
    def covariance(self, model: Model, type: str, cluster: Any) -> Array:
        """As `Model.covariance`, for the types "observed", "HC0" and "cluster"."""

    @abstractmethod
    def covariance_of(
        self, model: Model, combination: Combination, diagonal: bool = False
    ) -> Array:
        """The covariance of a combination's rows; with `diagonal`, only their variances."""

    def estimate_of(self, model: Model, combination: Combination) -> Array:
        """The estimate of a combination."""
        return combination.value(np.concatenate(list(model.values.values())), model.effects)

    def band_of(self, model: Model, combination: Combination, level: float) -> tuple[Array, Array]:
        """Pointwise limits for a combination."""
        centre = self.estimate_of(model, combination)
        variance = self.covariance_of(model, combination, diagonal=True)
        margin = special.ndtri((1 + level) / 2) * np.sqrt(np.maximum(variance, 0.0))
        return centre - margin, centre + margin

    def predictors(self, model: Model, frame: Frame, order: int) -> list[Jet]:
        """`Model.predictors`."""
        eta = []
        for i, (name, values) in enumerate(model.values.items()):
            if name not in model.blueprint.designs:
                value = values[0]
            elif name in frame.matrices:
                value = frame.matrices[name].times(np.nan_to_num(values))
                value = value + frame.offsets.get(name, 0.0)
            else:
                value = np.full(len(frame), np.nan)
            eta.append(Jet.variable(value, i, order))
        for i, block in model.conditioned(frame).items():
            k = model.predictor_of(i)
            eta[k] = eta[k] + row_effects(block, model.effects[i])
        return eta

    def predictor_draws(self, model: Model, frame: Frame) -> Iterator[tuple[slice, list[Array]]]:
        """If it `samples`: slices of the rows, each with the predictors there, as (draws, rows)."""
        raise ArgumentError("The model has no posterior draws.")

    def conditional_variances(self, block: int) -> Array:
        """The covariance of each level's effects given the data, as (levels, effects, effects)."""
        raise ArgumentError("The model has no random effects.")

    def from_normal(self, model: Model, added: Array) -> Array:
        """Normal additions to the predictor, as the same quantiles of the effects' own law."""
        return added
