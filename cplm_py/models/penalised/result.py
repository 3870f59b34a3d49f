"""The results of `glmnet` and `cv_glmnet`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._numbers import format_numbers
from cplm_py._types import Array, IntArray, Seed
from cplm_py.families.tweedie import Tweedie
from cplm_py.fitting.family_names import name_of_family
from cplm_py.fitting.model import Model
from cplm_py.models.penalised.folds import CrossValidation
from cplm_py.models.penalised.plots import PANELS
from cplm_py.models.penalised.solution import (
    PenalisedSolution,
    completed,
    model_at,
    path_of,
)
from cplm_py.report.plotting import drawn, panels
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results import diagnostics
from cplm_py.results.fit import Fit, holding
from cplm_py.results.sections import call_section, closing_section
from cplm_py.streams.opening import is_streamed

_MOST_PRINTED = 60


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMNet(Fit):
    """The result of `glmnet`: the coefficients at each of some penalties.

    `at` gives the model at one of them, which any tool takes. There are no standard errors.
    """

    _FIRST_SLOTS = ("a0", "beta", "df", "lambda_", "dev_ratio", "nulldev")
    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {"residuals": ()}

    def _slots(self) -> list[str]:
        return [name for name in super()._slots() if name not in ("aic", "bic", "loglik")]

    def _parameter_slots(self) -> list[str]:
        return [name for name in self._model.parameters if name not in dir(type(self))]

    def __getitem__(self, name: str) -> Any:
        return super().__getitem__("lambda_" if name == "lambda" else name)

    @property
    def _solution(self) -> PenalisedSolution:
        return path_of(self._model)

    @property
    def family(self) -> str:
        """The family's name."""
        family = self._model.family
        return "tweedie" if isinstance(family, Tweedie) else name_of_family(family)

    @property
    def link(self) -> str:
        """The link's name."""
        return self._model.family.links[self._model.mean_name]

    @property
    def lambda_(self) -> Array:
        """The penalties, from the largest."""
        return self._solution.path.lambdas.copy()

    @property
    def s(self) -> float | None:
        """The penalty at which the model predicts by default; None for a path of several."""
        return self._solution.chosen

    @property
    def _coefficients(self) -> pd.DataFrame:
        solution = self._solution
        names = list(solution.problem.design.names)
        lambdas = pd.Index(self.lambda_, name="lambda")
        return pd.DataFrame(solution.path.coefficients.T, names, lambdas, copy=True)

    @property
    def a0(self) -> Array:
        """The intercept at each penalty."""
        solution = self._solution
        if not solution.problem.design.terms.intercept:
            return np.zeros(len(self.lambda_))
        return solution.path.coefficients[:, 0].copy()

    @property
    def beta(self) -> pd.DataFrame:
        """The other coefficients, with a column for each penalty."""
        return self._coefficients.iloc[int(self._solution.problem.design.terms.intercept) :]

    @property
    def df(self) -> IntArray:
        """How many of `beta` are not zero at each penalty."""
        return self._solution.nonzero

    @property
    def nulldev(self) -> float:
        """The deviance with only the offset and any intercept."""
        return self._model.null_deviance or 0.0

    @property
    def dev_ratio(self) -> Array:
        """The share of `nulldev` that is explained at each penalty."""
        return np.asarray(1 - self._solution.path.deviances / self.nulldev)

    @property
    def deviance(self) -> Any:
        """The residual deviance at `s`; for a path of several penalties, at each."""
        return self._solution.path.deviances.copy() if self.s is None else self._model.deviance

    @property
    def loglik(self) -> NoReturn:
        """Refused, since the estimates do not maximise it."""
        raise ArgumentError(self._model.not_maximum)

    def at(self, s: float | str, *, exact: bool = False) -> Self:
        """The same fit with one penalty chosen, for `gini`, `lift`, `tariff` and the generics.

        Parameters
        ----------
        s : float or {"lambda_min", "lambda_1se"}
            The names need cross-validation.
        exact : bool
            Between two penalties of the path, fit again instead of interpolating as R does. A
            penalty beyond the path is always fitted.
        """
        return holding(self, completed(model_at(self._model, s, exact)))

    def _each(self, s: Any, exact: bool, function: Callable[[Model], Any]) -> Any:
        """A function of the model at one penalty, or a column of it for each of several."""
        if s is None:
            s = self.lambda_ if self.s is None else self.s
        if np.ndim(s) == 0:
            return function(model_at(self._model, s, exact))
        if not len(s):
            raise ArgumentError("s must hold at least one penalty.")
        columns = [function(model_at(self._model, one, exact)) for one in s]
        return pd.concat(columns, axis=1, keys=list(s), names=["lambda"])

    def coef(
        self,
        part: str | None = None,
        *,
        model: str | None = None,
        s: Any = None,
        exact: bool = False,
    ) -> Any:
        """The coefficients at the penalty `s`, as in `at`, or a column for each of a list.

        By default they are at the slot `s` or, if none is chosen, at every penalty.
        """
        return self._each(s, exact, lambda one: Fit.coef(holding(self, one), part, model=model))

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        s: Any = None,
        exact: bool = False,
        at: Any = None,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        uncertainty: bool = False,
        seed: Seed = 0,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """Predictions at the penalty `s`, as in `coef`. As in R, the default type is ``"link"``.

        The other arguments are those of `Fit.predict`, but errors and intervals are refused.
        """
        if se_fit or uncertainty or interval not in ("none", None):
            raise ArgumentError(self._model.not_maximum)
        several = np.ndim(s) or (s is None and self.s is None)
        if several and (self._in_chunks if newdata is None else is_streamed(newdata, chunksize)):
            raise ArgumentError("Predictions in chunks are for one penalty. Give s=.")
        options: Mapping[str, Any] = {
            "at": at,
            "level": level,
            "seed": seed,
            "offset": offset,
            "weights": weights,
            "chunksize": chunksize,
        }

        def one(model: Model) -> Any:
            if type in ("prob0", "disp"):
                model = _dispersed(model, f"type={type!r}")
            return Fit.predict(holding(self, model), newdata, type, **options)

        return self._each(s, exact, one)

    def simulate(
        self,
        nsim: int = 1,
        seed: Seed = None,
        *,
        newdata: Any = None,
        offset: Any = None,
        weights: Any = None,
        uncertainty: bool = False,
    ) -> Any:
        """As `Fit.simulate`, at the chosen penalty. `uncertainty` is refused."""
        if uncertainty:
            raise ArgumentError(self._model.not_maximum)
        fit = holding(self, _dispersed(self._solution.single(self._model), "simulate()"))
        return Fit.simulate(fit, nsim, seed, newdata=newdata, offset=offset, weights=weights)

    def confint(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refused: a penalised fit has no standard errors."""
        raise ArgumentError(self._model.not_maximum)

    def anova(self, *others: Fit, test: str | None = None) -> NoReturn:
        """Refused: a penalised fit has no likelihood-ratio tests."""
        raise ArgumentError(self._model.not_maximum)

    def plot(
        self, which: str | Sequence[str] | None = None, *, ax: Any = None, seed: Seed = 0
    ) -> Any:
        """Draw the coefficients' ``"path"``, or ``"cv"``, which is the default of `cv_glmnet`.

        `which` may also name any panels of `Fit.plot`, for the chosen penalty.
        """
        if which is None:
            which = "path" if self._solution.validation is None else "cv"
        given = list(which) if isinstance(which, list | tuple) and which else [which]
        names = [choice("which", name, [*PANELS, *diagnostics.PANELS]) for name in given]
        axes = panels(ax, len(names), size=(6.0, 4.6))
        for name, one in zip(names, axes, strict=True):
            if name in PANELS:
                PANELS[name](self._solution, one)
            else:
                Fit.plot(holding(self, self._solution.single(self._model)), name, ax=one, seed=seed)
        return drawn(axes)

    def _overview(self) -> Section:
        columns = {
            "Df": self.df.astype(str),
            "%Dev": [f"{x:.2f}" for x in np.round(100 * self.dev_ratio, 2) + 0.0],
            "Lambda": format_numbers((float(f"{x:.4g}") for x in self.lambda_), 4),
        }
        return Section(table=pd.DataFrame(columns, range(1, len(self.df) + 1)))

    def _chosen_section(self) -> Section:
        if self.s is None:
            return Section()
        beta = self._model.coef()
        kept = beta[beta != 0]
        title = f"{len(kept)} of {len(beta)} coefficients are not zero at lambda = {figure(self.s)}"
        if not 0 < len(kept) <= _MOST_PRINTED:
            return Section(f"{title}.")
        shown = pd.DataFrame({"Estimate": [figure(x, 4) for x in kept]}, kept.index)
        return Section(f"{title}:", shown)

    def summary(self) -> Summary:
        """R's printout, then the coefficients at any chosen penalty."""
        model = self._model
        shapes = [name for name, p in model.parameters.items() if p.predictor != "disp"]
        numbers = "".join(f", {name} = {figure(model.number(name))}" for name in shapes)
        sections = [
            call_section(model.call),
            Section(
                f"Family: {self.family}{numbers}, link: {self.link}\n"
                f"Penalty: {self._solution.problem.shrinkage.name}"
            ),
            self._overview(),
            self._chosen_section(),
            closing_section(model),
        ]
        table = self._coefficients if self.s is None else model.coef().to_frame("Estimate")
        return summary_of(table, sections)


def _dispersed(model: Model, what: str) -> Model:
    """The model with its dispersion, which `what` needs."""
    if model.phi is None or not math.isnan(model.phi):
        return model
    model.rows(f"At this penalty, {what}")
    return completed(model)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CVGLMNet(GLMNet):
    """The result of `cv_glmnet`. As in R, it stands at `lambda_1se` until `at` moves it."""

    _FIRST_SLOTS = ("lambda_", "cvm", "cvsd", "cvup", "cvlo", "nzero", "lambda_min", "lambda_1se")  # type: ignore[assignment]

    @property
    def _validation(self) -> CrossValidation:
        assert self._solution.validation is not None
        return self._solution.validation

    @property
    def cvm(self) -> Array:
        """The weighted mean of the held-out unit deviances, at each penalty."""
        return self._validation.cvm.copy()

    @property
    def cvsd(self) -> Array:
        """The standard error of `cvm` between folds."""
        return self._validation.cvsd.copy()

    @property
    def cvup(self) -> Array:
        """`cvm` plus `cvsd`."""
        return self.cvm + self.cvsd

    @property
    def cvlo(self) -> Array:
        """`cvm` less `cvsd`."""
        return self.cvm - self.cvsd

    @property
    def nzero(self) -> IntArray:
        """As `df`."""
        return self.df

    @property
    def lambda_min(self) -> float:
        """The penalty with the least `cvm`."""
        return self._solution.penalty_named("lambda_min")

    @property
    def lambda_1se(self) -> float:
        """The largest penalty whose `cvm` is within one `cvsd` of the least."""
        return self._solution.penalty_named("lambda_1se")

    def _overview(self) -> Section:
        places = np.array(list(self._validation.choices.values()))
        columns = {
            "Lambda": format_numbers(self.lambda_[places], 4),
            "Index": (places + 1).astype(str),
            "Measure": format_numbers(self.cvm[places], 4),
            "SE": format_numbers(self.cvsd[places], 4),
            "Nonzero": self.df[places].astype(str),
        }
        title = f"Measure: mean deviance, held out in {self._validation.nfolds} folds"
        return Section(title, pd.DataFrame(columns, ["min", "1se"]))
