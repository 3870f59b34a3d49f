"""The base of fitted models. Each generic hands its `Model` over to `inference`."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Seed
from cplm_py.fitting.call import name_in_scope
from cplm_py.fitting.model import Model
from cplm_py.fitting.updating import update
from cplm_py.formula.matrix import variables_table
from cplm_py.inference import anova, prediction, profiles, residuals
from cplm_py.inference.chunkwise import on_training_chunks, predict_in_chunks
from cplm_py.inference.design import design_of
from cplm_py.inference.intervals import with_parts
from cplm_py.inference.mixed_intervals import parameters
from cplm_py.inference.probabilities import count_options, predict_any
from cplm_py.inference.resampling import bootstrap
from cplm_py.inference.uncertainty import interval_options
from cplm_py.results.diagnostics import plot_fit
from cplm_py.results.result import Result
from cplm_py.results.side_by_side import MakeTablesProtocol
from cplm_py.streams.opening import is_streamed
from cplm_py.streams.source import ChunkSource

F = TypeVar("F", bound="Fit")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(MakeTablesProtocol, Result):
    """A fitted model. Its family's parameters, such as ``theta`` or ``alpha``, are slots too."""

    _model: Model

    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {"residuals": (), "vcov": ()}
    #: Further types of `predict` that give a table, which a subclass makes in `_predict`.
    _TABLE_TYPES: ClassVar[tuple[str, ...]] = ()

    def _parameter_slots(self) -> list[str]:
        """The parameters that the family lets users read and set, such as nbinom1's alpha."""
        return [name for name, p in self._model.parameters.items() if p.part]

    def _slots(self) -> list[str]:
        common = ["loglik", "n_params", "converged", "iter", "weight_type"]
        return list(dict.fromkeys([*common, *super()._slots(), *self._parameter_slots()]))

    def _other_slot(self, name: str) -> Any:
        return self._model.number(name) if name in self._parameter_slots() else None

    def __dir__(self) -> list[str]:
        return list({*super().__dir__(), *self._parameter_slots()})

    # Slots.

    @property
    def call(self) -> str:
        """The call, as R would print it."""
        return str(self._model.call)

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, with all its constants."""
        return self._model.loglik

    @property
    def n_params(self) -> int:
        """How many parameters were estimated, of every kind."""
        return self._model.n_params

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum, or the chains mixed."""
        return self._model.converged

    @property
    def iter(self) -> int:
        """The iterations that it took."""
        return self._model.iterations

    @property
    def weight_type(self) -> str:
        """Whether weights divide the dispersion ("dispersion") or are frequencies ("frequency")."""
        return self._model.weight_type

    @property
    def control(self) -> dict[str, Any]:
        """The settings of the maximisation."""
        return self._model.solution.settings

    @property
    def df_residual(self) -> float:
        """`nobs` less a GLM's `rank`; in other models, less the parameters."""
        return self._model.df_residual

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting parameters as R does for this class."""
        return self._model.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the same parameters as `aic`."""
        return self._model.criterion(math.log(self.nobs))

    @property
    def deviance(self) -> float:
        """The residual deviance of a GLM, and minus twice the log-likelihood of other models."""
        return -2 * self.loglik if self._model.deviance is None else self._model.deviance

    @property
    def linear_predictors(self) -> pd.Series:
        """The mean's linear predictor on the training rows, offset included."""
        model = self._model
        eta = model.predictors(model.frame("linear_predictors"))
        return prediction.on_training_rows(model, np.array(eta[0].value))

    @property
    def coefficients(self) -> pd.Series:
        """As ``coef()``. With several parts, ``coefficients["zero"]`` is one part's."""
        return with_parts(self._model, self.coef())

    @property
    def fitted_values(self) -> Any:
        """As ``fitted()``."""
        return self.fitted()

    @property
    def formula(self) -> str:
        """The model's formula; the first, if it has several."""
        return next(iter(self._model.formulas.values())).text

    @property
    def nobs(self) -> float:
        """The rows that were used, each counted as often as its frequency weight says."""
        return self._model.nobs

    @property
    def y(self) -> Any:
        """The response on the rows that were used."""
        frame = self._model.frame("y")
        y = self._model.rows("y").block.rows.y.copy()
        names = self._model.responses
        return (
            pd.Series(y, frame.index, name=names[0])
            if y.ndim == 1
            else pd.DataFrame(y, frame.index, list(names))
        )

    @property
    def prior_weights(self) -> pd.Series:
        """The weights on the rows that were used."""
        frame = self._model.frame("prior_weights")
        return pd.Series(frame.extras.get("weights", 1.0), frame.index, copy=True)

    @property
    def offset(self) -> pd.Series:
        """The mean's total offset on the rows that were used."""
        frame = self._model.frame("offset")
        return pd.Series(frame.offsets.get(self._model.mean_name, 0.0), frame.index, copy=True)

    @property
    def na_action(self) -> pd.Index:
        """The labels of the rows that were dropped for missing values."""
        frame = self._model.frame("na_action")
        return frame.table_index[frame.incomplete]

    @property
    def model_frame(self) -> pd.DataFrame:
        """The model's variables on the rows that were used."""
        return variables_table(self._model.frame("model_frame"))

    @property
    def contrasts(self) -> dict[str, Any]:
        """Each factor's coding: R's name for it, or its matrix."""
        variables = (
            item
            for design in self._model.blueprint.designs.values()
            for item in design.variables.items()
        )
        return {
            label: pd.DataFrame(c.matrix, list(x.levels), list(c.suffixes), copy=True)
            if c.name == "matrix"
            else c.name
            for label, x in variables
            if (c := x.coding)
        }

    @property
    def xlevels(self) -> dict[str, list[str]]:
        """Each factor's levels in training."""
        return {label: list(levels) for label, levels in self._model.blueprint.levels.items()}

    @property
    def inits(self) -> Any:
        """The starting values that were given, if any."""
        given = {
            **self._model.call.options,
            **(self._model.training.objects if self._model.training else {}),
        }
        return copy.deepcopy(given.get("inits", given.get("start")))

    # Generics.

    def coef(self, part: str | None = None, *, model: str | None = None) -> pd.Series:
        """The coefficients of one part, or of all with R's prefixes. An aliased one is NaN.

        `model` is pscl's name for `part`, where ``"full"`` means all.
        """
        return self._model.coef(_one_part(part, model))

    def vcov(
        self,
        part: str | None = None,
        *,
        type: str = "model",
        cluster: Any = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """The covariance of ``coef(part)``.

        Parameters
        ----------
        part : str, optional
        type : {"model", "observed", "HC0", "cluster"}
            R's convention for this class; the inverse observed information of all parameters; or
            the sandwich estimator, by row or by cluster as R's ``vcovCL``.
        cluster : str, array or list of str, optional
            Each row's cluster, which implies ``type="cluster"``. A list clusters in several ways.
        model : str, optional
            pscl's name for `part`.
        """
        return self._model.vcov(_one_part(part, model), type=type, cluster=cluster)

    def confint(
        self,
        parm: Any = None,
        level: float = 0.95,
        *,
        method: str | None = None,
        type: str = "model",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Intervals for the coefficients, then profile-likelihood ones for such as phi and p.

        Parameters
        ----------
        parm : str, int or list, optional
            Names, or positions from 0. By default, every parameter that was estimated.
        level : float
        method : {"wald", "profile"}, optional
            For the coefficients; the default is R's for this class. Wald intervals use the normal
            quantile, as R's ``confint.default``.
        type, cluster
            The covariance behind Wald intervals, as in `vcov`.
        """
        return profiles.confint(self._model, parm, level, method, type, cluster)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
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
        """Predictions, one for each row of `newdata`, with NaN where an input is missing.

        Parameters
        ----------
        newdata : table or path, optional
            By default, the training rows.
        type : str, optional
            What to predict. Each class lists its own; the default is R's.
        at : int or list of int, optional
            For counts, ``type="prob"`` gives a column for each count in `at`, by default up to the
            largest in training. With `se_fit` or `interval` the columns have two levels, so that
            ``table["lwr"]`` is again a column for each count.
        se_fit : bool
            Give a frame with columns ``fit`` and ``se``.
        interval : {"none", "confidence", "prediction"}
            Add ``lwr`` and ``upr``: for the quantity, or quantiles of the fitted law of a new
            response.
        level : float
        uncertainty : bool
            Widen a prediction interval for the uncertainty of the estimates, by simulation.
        seed : int or Generator, optional
            For that simulation.
        offset, weights : str or array, optional
            For new data, in place of the fitter's arguments of these names.
        chunksize : int, optional
            Read `newdata` in chunks, and yield the predictions of each.
        """
        options = count_options(self._model, type, at, self._TABLE_TYPES)
        options.update(se_fit=se_fit, interval=interval, level=level)
        options.update(interval_options(self._model, interval, uncertainty, seed))
        return self._predict(newdata, chunksize, options, {"offset": offset, "weights": weights})

    def _predict(
        self,
        newdata: Any,
        chunksize: int | None,
        options: Mapping[str, Any],
        supplied: Mapping[str, Any],
    ) -> Any:
        """`predict` for a stream, a fit in chunks or rows in memory."""
        if options["interval"] in ("none", None) and options["level"] != 0.95:
            raise ArgumentError('level goes with interval="confidence" or "prediction".')
        if newdata is not None and is_streamed(newdata, chunksize):
            predict = partial(_call_method, type(self), "predict")
            return predict_in_chunks(
                predict, self._model, newdata, chunksize, {**options, **supplied}
            )
        if newdata is None and chunksize is not None:
            raise ArgumentError("chunksize goes with newdata.")
        if newdata is None and self._in_chunks:
            return self._by_chunk("predict", **options, **supplied)
        return self._predict_rows(newdata, supplied, **options)

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        return predict_any(self._model, newdata, supplied, **options)

    @property
    def _in_chunks(self) -> bool:
        return self._model.training is not None and self._model.training.stream is not None

    def _by_chunk(self, method: str, **options: Any) -> Any:
        """A method's result for the training rows of a fit in chunks."""
        source = self._model.rows("This").source
        assert isinstance(source, ChunkSource)
        return on_training_chunks(
            self._model, source, partial(_call_method, type(self), method), options
        )

    def fitted(self) -> Any:
        """The expected response on the training rows, with the data's index."""
        return self.predict(type="response")

    def residuals(self, type: str | None = None, *, seed: Seed = None) -> Any:
        """The residuals on the training rows.

        Parameters
        ----------
        type : {"deviance", "pearson", "working", "response", "partial", "quantile"}, optional
            The default is R's for this class. Quantile residuals (Dunn and Smyth, 1996) are
            standard normal if the model is right, and are randomised where the law has atoms.
        seed : int or Generator, optional
            For quantile residuals.
        """
        default = self._model.conventions.residuals
        kind = choice("type", default if type is None else type, residuals.TYPES)
        if not self._in_chunks:
            return residuals.residuals(self._model, kind, seed)
        return self._by_chunk(
            "residuals", type=kind, **{"seed": seed} if kind == "quantile" else {}
        )

    def resid(self, type: str | None = None, *, seed: Seed = None) -> Any:
        """As `residuals`."""
        return self.residuals(type, seed=seed)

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
        """`nsim` draws of the response from the fitted model, as columns ``sim_1``, ...

        They are for the training rows, or for `newdata`, `offset` and `weights` as in `predict`.
        With `uncertainty`, each column has its own parameters, from their normal approximation.
        """
        supplied = {"offset": offset, "weights": weights}
        if newdata is None and self._in_chunks:
            return self._by_chunk(
                "simulate", nsim=nsim, seed=seed, uncertainty=uncertainty, **supplied
            )
        return prediction.simulate(self._model, nsim, seed, newdata, supplied, uncertainty)

    def bootstrap(
        self,
        nsim: int = 500,
        seed: Seed = None,
        *,
        statistic: Callable[[Any], Any] | None = None,
        re_form: Any = "~ 0",
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A parametric bootstrap: simulate a response, refit, and record the estimates.

        Parameters
        ----------
        nsim : int
        seed : int or Generator, optional
        statistic : function, optional
            Takes a refitted model and gives some numbers. By default, every parameter, named as
            in `confint`.
        re_form : str, optional
            For a mixed model, as in `simulate`: by default every group gets fresh effects.
        progress : bool, optional
            Show a progress bar. By default, one appears if the run takes over two seconds.

        Returns
        -------
        DataFrame
            A row for each draw. It is NaN, with a warning, where a refit failed.
        """
        if statistic is not None and not callable(statistic):
            raise ArgumentError("statistic must be a function of a fitted model.")

        def measure(model: Model) -> Any:
            return parameters(model) if statistic is None else statistic(holding(self, model))

        return bootstrap(self._model, nsim, seed, measure, re_form, progress, self.simulate)

    def model_matrix(self, part: str | None = None) -> Any:
        """The design of one part on the training rows; by default the mean's."""
        if self._in_chunks:
            return self._by_chunk("model_matrix", part=part)
        return design_of(self._model, None, part)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """Test each term; or, given other fits of the same rows, each against the next smaller.

        `test` is ``"F"`` or ``"Chisq"``; only the sequential table of a GLM has the former.
        """
        if test is not None:
            choice("test", "Chisq" if test == "LRT" else test, ("Chisq",))
        if others:
            return anova.compare_nested(named_models([self, *others]))
        return anova.test_terms(self._model)

    def update(self, formula: str | None = None, **changes: Any) -> Any:
        """Refit with some arguments changed. In a formula, ``.`` is what stood there before."""
        return update(self._model, formula, changes)

    def plot(
        self, which: str | Sequence[str] | None = None, *, ax: Any = None, seed: Seed = 0
    ) -> Any:
        """Draw the diagnostic panel, or the panels named in `which`, and return the axes.

        The panels are "residuals", "qq", "lift", "zeros", "scale" and "profile". With no `which`,
        as many of the usual four are drawn as `ax` has axes. `seed` is for the quantile residuals.
        """
        return plot_fit(self._model, self, which, ax, seed)


def _one_part(part: str | None, model: str | None) -> str | None:
    if part is not None and model is not None:
        raise ArgumentError("model is another name for part: give one of them.")
    return part if model is None else None if model == "full" else model


def _call_method(kind: type[Fit], name: str, model: Model, *arguments: Any, **options: Any) -> Any:
    return getattr(kind(_model=model), name)(*arguments, **options)


def holding(fit: F, model: Model) -> F:
    """A result of the same class for another model; the same one, for its own."""
    return fit if model is fit._model else replace(fit, _model=model)


def model_of(fit: object, function: str | None = None) -> Model:
    """The record behind an argument of `function`, which must be a fitted model."""
    if not isinstance(fit, Fit):
        subject = "This" if function is None else f"{function}()"
        raise ArgumentError(f"{subject} needs a fitted model, not {type(fit).__name__}.")
    return fit._model.solution.single(fit._model)


def named_fits(fits: Sequence[Any], named: Mapping[str, Any], function: str) -> dict[str, Model]:
    """The records of ``*fits`` and ``**named``. The fits may also be one list or dict."""
    if len(fits) == 1 and isinstance(fits[0], Mapping):
        named = {**{str(name): fit for name, fit in fits[0].items()}, **named}
        fits = ()
    elif len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = fits[0]
    models = named_models(fits, function)
    models |= {name: model_of(fit, function) for name, fit in named.items()}
    if not models or len(models) < len(fits) + len(named):
        raise ArgumentError(
            f"{function}() needs one or more fitted models, each under its own name."
        )
    return models


def named_models(fits: Sequence[object], function: str | None = None) -> dict[str, Model]:
    """The records by the caller's names for the fits, or by number if those would be ambiguous."""
    numbered = [f"Model {i + 1}" for i in range(len(fits))]
    names = [name_in_scope(fit, default) for fit, default in zip(fits, numbered, strict=True)]
    models = [model_of(fit, function) for fit in fits]
    return dict(zip(names if len(set(names)) == len(names) else numbered, models, strict=True))
