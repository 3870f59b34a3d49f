"""The base of results with random effects or smooths, however those were estimated."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from cplm_py._arguments import flag
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, Seed
from cplm_py.families.jet import Jet
from cplm_py.formula.frame import Frame
from cplm_py.formula.grouping import RandomDesign
from cplm_py.inference import mixed_prediction, prediction
from cplm_py.inference.mixed_prediction import Combination, row_effects
from cplm_py.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectsFit(Fit):
    """A fitted model whose mean has random effects. A block is one term, or one curve's penalty."""

    _effects: tuple[Array, ...] = ()  # by block: (levels, effects per level)
    _variances: tuple[Array, ...] = ()  # by block: the effects' covariance; (1, 1) if it is scalar
    #: The blocks that predictions condition on; None for all. Only a passing copy sets it.
    _given: tuple[int, ...] | None = None

    # What a model class supplies.

    @abstractmethod
    def _joint_variance(self, combination: Combination) -> Array:
        """For each row, the variance of a combination of the parameters and the effects."""

    @abstractmethod
    def _conditional_variances(self, block: int) -> Array:
        """The covariance of each level's effects given the data, as (levels, effects, effects)."""

    def _centre(self, combination: Combination) -> Array:
        """The estimate of a combination."""
        return combination.value(np.concatenate(list(self._values.values())), self._effects)

    def _band(self, combination: Combination, level: float) -> tuple[Array, Array]:
        """Pointwise limits for a combination."""
        centre = self._centre(combination)
        spread = np.sqrt(np.maximum(self._joint_variance(combination), 0.0))
        margin = special.ndtri((1 + level) / 2) * spread
        return centre - margin, centre + margin

    def _from_normal(self, added: Array) -> Array:
        """Normal additions to the predictor, as the same quantiles of the effects' own law."""
        return added

    @property
    def _residual_variance(self) -> float | None:
        """The dispersion that a summary lists under the variances, if there is a single one."""
        return None

    # Shared by the generics.

    @property
    def _mean_part(self) -> str:
        return next(iter(self._values))

    @property
    def _designs(self) -> tuple[RandomDesign, ...]:
        return self._blueprint.random.get(self._mean_part, ())

    @property
    def _groups(self) -> dict[str, list[int]]:
        """Each group's blocks. As in R, the group with the most levels comes first."""
        groups: dict[str, list[int]] = {}
        for i, design in sorted(enumerate(self._designs), key=lambda item: -len(item[1].levels)):
            groups.setdefault(design.name, []).append(i)
        return groups

    def _variance_names(self, block: int) -> list[str]:
        """The labels of a block's covariance matrix. A smooth's one variance has its basis's."""
        design = self._designs[block]
        if design.smooth is not None and design.structure == "scalar":
            return [self._blueprint.smooths[design.smooth].call.function]
        return list(design.effects)

    def _kept_blocks(self, re_form: Any) -> list[int]:
        return mixed_prediction.kept_blocks(self._designs, re_form)

    def _conditioning(self, re_form: Any) -> EffectsFit:
        """A copy whose predictions condition only on the terms in `re_form`."""
        return replace(self, _given=tuple(self._kept_blocks(re_form)))

    def _conditioned(self, frame: Frame) -> dict[int, RandomBlock]:
        """The frame's blocks whose estimated effects count."""
        blocks = frame.random.get(self._mean_part, {})
        return {i: x for i, x in blocks.items() if self._given is None or i in self._given}

    def _predictors(self, frame: Frame, order: int = 0) -> list[Jet]:
        eta = prediction.fixed_predictors(self, frame, order)
        for i, block in self._conditioned(frame).items():
            eta[0] = eta[0] + row_effects(block, self._effects[i])
        return eta

    def _variance_of(self, frame: Frame, quantity: Jet) -> Array:
        return mixed_prediction.joint_delta_variance(self, frame, quantity)

    def _effects_table(self, block: int, with_variances: bool) -> pd.DataFrame:
        design = self._designs[block]
        values = self._effects[block]
        names = list(design.effects)
        index = pd.Index(design.levels, name=design.name)
        spread = self._conditional_variances(block) if with_variances else None
        if design.structure == "scalar" and len(index) == 1:  # one curve: a row for each column
            names, index = self._variance_names(block), pd.Index(names, name=design.name)
            values = values.T
            spread = None if spread is None else np.diag(spread[0])[:, None, None]
        columns = list(values.T)
        if spread is not None:
            pairs = [(j, j) for j in range(len(names))]
            if design.structure != "scalar":
                pairs += itertools.combinations(range(len(names)), 2)
            columns += [spread[:, j, k] for j, k in pairs]
            names += [
                f"var({names[j]})" if j == k else f"cov({names[j]}, {names[k]})" for j, k in pairs
            ]
        return pd.DataFrame(np.column_stack(columns), index, names)

    # Generics.

    def fixef(self, part: str | None = None) -> pd.Series:
        """The fixed coefficients, as `coef`."""
        return self.coef(part)

    def ranef(self, condVar: bool = False) -> dict[str, pd.DataFrame]:
        """The random effects: for each group, a frame with a row for each level.

        With `condVar`, columns such as ``var((Intercept))`` and ``cov((Intercept), x)`` follow,
        which hold the effects' variances given the data.
        """
        wanted = flag("condVar", condVar)
        return {
            name: pd.concat([self._effects_table(i, wanted) for i in blocks], axis=1)
            for name, blocks in self._groups.items()
        }

    def VarCorr(self) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each group's effects. A smooth has one variance."""
        tables = {}
        for name, blocks in self._groups.items():
            labels = [label for i in blocks for label in self._variance_names(i)]
            matrix = linalg.block_diag(*(self._variances[i] for i in blocks))
            tables[name] = pd.DataFrame(matrix, labels, labels)
        return tables

    def group_coef(self) -> dict[str, pd.DataFrame]:
        """Each level's own coefficients, fixed plus random, as lme4's ``coef`` gives them."""
        fixed = self.coef(self._part_name)
        tables = {}
        for name, effects in self.ranef().items():
            if self._designs[self._groups[name][0]].term:
                names = [*dict.fromkeys(x for x in effects if x not in fixed.index), *fixed.index]
                random = effects.T.groupby(level=0).sum().T.reindex(columns=names, fill_value=0.0)
                tables[name] = random + fixed.reindex(names, fill_value=0.0)
        return tables

    @property
    def _part_name(self) -> str:
        """The public name of the mean's part."""
        return next(part.name for part in self._parts() if part.predictor == self._mean_part)

    def plot_ranef(self, which: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw a caterpillar plot of each effect of the groups in `which`, and return the axes."""
        from cplm_py.results.effect_plots import plot_ranef

        return plot_ranef(self, which, level, ax)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        re_form: Any = None,
        allow_new_levels: bool = False,
        marginal: bool = False,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """Predictions, by default given each group's estimated effects.

        Parameters
        ----------
        newdata, type, se_fit, interval, level, offset, weights, chunksize
            As for any model. Standard errors include the uncertainty of the effects that are used.
        re_form : str, optional
            The random terms to use, such as ``"~ (1 | g)"``, or ``"~ 0"`` for none. The others'
            effects are zero, and new data need not have their groups. Smooths are always used.
        allow_new_levels : bool
            Give a level that was not seen in training an effect of zero, in place of an error.
        marginal : bool
            Give the mean over groups: average over the law of every effect, or of those that
            `re_form` leaves out and of new levels, in place of setting them to zero.
        """
        options = {"type": type, "se_fit": se_fit, "interval": interval, "level": level}
        own = {"re_form": re_form, "allow_new_levels": allow_new_levels, "marginal": marginal}
        return self._predict(
            newdata, chunksize, options | own, {"offset": offset, "weights": weights}
        )

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        re_form = options.pop("re_form")
        new = flag("allow_new_levels", options.pop("allow_new_levels"))
        if flag("marginal", options.pop("marginal")):
            view = self._conditioning("~ 0" if re_form is None else re_form)
            return mixed_prediction.predict_marginal(view, newdata, options, supplied, new)
        view = self._conditioning(re_form)
        return prediction.predict(
            view, newdata, **options, supplied=supplied, random=view._given, allow_new_levels=new
        )

    def simulate(
        self,
        nsim: int = 1,
        seed: Seed = None,
        *,
        re_form: Any = "~ 0",
        allow_new_levels: bool = False,
        newdata: Any = None,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """`nsim` draws of the response, as columns ``sim_1``, ...

        As in lme4, each draw has fresh effects for every group. The terms in `re_form` (None for
        all) keep their estimated effects, and smooths always do. New levels, if they are allowed,
        get fresh effects. The other arguments are those of `predict`.
        """
        supplied = {"offset": offset, "weights": weights}
        new = flag("allow_new_levels", allow_new_levels)
        view = self._conditioning(re_form)
        return mixed_prediction.simulate(view, nsim, seed, newdata, supplied, new)
