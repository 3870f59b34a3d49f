"""The base of fitted models. Each generic hands over to `inference` or `report`."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, IntArray, Seed
from cplm_py.engines.basis import Basis
from cplm_py.engines.likelihood import consecutive
from cplm_py.families.base import Family, Part, Quantity
from cplm_py.families.jet import Jet
from cplm_py.fitting.request import Request
from cplm_py.fitting.updating import update
from cplm_py.formula.frame import Frame
from cplm_py.formula.matrix import design_table
from cplm_py.inference import anova, intervals, prediction, residuals
from cplm_py.results.trained import Trained
from cplm_py.rows.training import Training
from cplm_py.streams.opening import is_streamed


def common_fields(request: Request, training: Training, family: Family) -> dict[str, Any]:
    """The fields of `Fit` that follow from the call and the rows alone."""
    return {
        "_call": request.call,
        "_formulas": dict(request.formulas),
        "_family": family,
        "_blueprint": training.blueprint,
        "_census": training.census,
        "_training": training,
        "weight_type": training.encoder.weight_type,
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Trained):
    """A fitted model: a family, a blueprint for its predictors, and their estimates.

    Attributes
    ----------
    loglik : float
        The maximised log-likelihood, with all its constants.
    n_params : int
        How many parameters were estimated, of every kind.
    converged : bool
    iter : int
    weight_type : str
        Whether weights divide the dispersion ("dispersion") or repeat the row ("frequency").
    """

    loglik: float
    n_params: int
    converged: bool
    iter: int
    weight_type: str

    _family: Family
    #: By predictor, in the family's order: its coefficients (NaN if aliased), or its one number.
    _values: Mapping[str, Array]
    #: The default covariance of `_values` end to end; zero for whatever is treated as known.
    _covariance: Array
    _bases: Mapping[str, Basis] = field(default_factory=dict)
    _notes: tuple[str, ...] = ()  # the warnings given while fitting

    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {"residuals": (), "vcov": ()}
    _DEFAULT_RESIDUALS: ClassVar[str] = "pearson"
    #: The type of `vcov` behind intervals, by default.
    _INTERVAL_COVARIANCE: ClassVar[str] = "model"

    # What a model class supplies.

    @abstractmethod
    def _parts(self) -> Sequence[Part]:
        """The parts, in the order of ``coef()``. Those that the blueprint lacks are passed over."""

    @abstractmethod
    def _quantities(self) -> Mapping[str, Quantity]:
        """The types of `predict`. The first is the default, and one is ``"response"``."""

    def _predictors(self, frame: Frame, order: int = 0) -> list[Jet]:
        """The family's predictors on a frame; NaN for a part that the frame lacks."""
        return prediction.fixed_predictors(self, frame, order)

    def _variance_of(self, frame: Frame, quantity: Jet) -> Array:
        """The sampling variance of a function of the predictors, for each row."""
        return prediction.delta_variance(self, frame, quantity)

    def _reduced(self, columns: Mapping[str, IntArray]) -> tuple[float, int]:
        """The log-likelihood and `n_params` of a refit with only these columns of some parts."""
        raise ArgumentError(f"{type(self).__name__} cannot test its terms one by one.")

    def _by_ml(self) -> Fit:
        """The same model at the maximum of its likelihood, if a refit gives that; else itself."""
        return self

    def _drop_each(self, scope: Any, k: float) -> pd.DataFrame:
        """The table of `drop1`, with a statistic and its p-value as the last two columns."""
        return anova.drop_each(self, scope, k)

    def _other_covariance(self, type: str, cluster: Any) -> Array:
        """As `_covariance`, for another `type` of `vcov`."""
        raise ArgumentError(f"This model has only its own covariance, not type={type!r}.")

    @property
    def _not_maximum(self) -> str:
        """Why `loglik` is not a maximum by which to compare models, and the remedy; or nothing."""
        return ""

    @property
    def _counted(self) -> int:
        """The parameters that `aic` and `bic` count."""
        return self.n_params

    @property
    def _test_df(self) -> float:
        """The degrees of freedom of the coefficients' t tests; infinite for z tests."""
        return math.inf

    @property
    def _residual_scale(self) -> float:
        """The dispersion that R leaves in this model's deviance and Pearson residuals."""
        return 1.0

    # Shared by the generics.

    def _chosen(self, part: str | None) -> list[Part]:
        parts = {p.name: p for p in self._parts() if p.predictor in self._blueprint.designs}
        return list(parts.values()) if part is None else [parts[choice("part", part, parts)]]

    @property
    def _spans(self) -> dict[str, slice]:
        """Each predictor's slice of `_covariance`."""
        return dict(zip(self._values, consecutive(map(len, self._values.values())), strict=True))

    def _places(self, part: str | None) -> pd.Series:
        """The positions in `_covariance` of a part's coefficients, or of all, by name."""
        parts = self._chosen(part)
        names = list[str]()
        places = list[int]()
        for p in parts:
            names += [
                p.prefix * (len(parts) > 1) + x for x in self._blueprint.designs[p.predictor].names
            ]
            places += range(self._spans[p.predictor].start, self._spans[p.predictor].stop)
        return pd.Series(places, names, dtype=np.intp)

    def _streamed(self, method: str, **options: Any) -> Any:
        """A method's result for the rows of a fit in chunks; None for any other fit."""
        stream = self._training.stream if self._training else None
        return None if stream is None else stream.rowwise(self, method, options)

    # Slots.

    @property
    def df_residual(self) -> float:
        """`nobs` less the parameters that `aic` counts."""
        return self.nobs - self._counted

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting parameters as R does for this class."""
        return 2 * self._counted - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the same parameters as `aic`."""
        return math.log(self.nobs) * self._counted - 2 * self.loglik

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood."""
        return -2 * self.loglik

    @property
    def coefficients(self) -> pd.Series:
        """As ``coef()``."""
        return self.coef()

    @property
    def fitted_values(self) -> Any:
        """As ``fitted()``."""
        return self.fitted()

    @property
    def linear_predictors(self) -> pd.Series:
        """The mean's linear predictor on the training rows, offset included."""
        frame = self._frame("linear_predictors")
        return prediction.on_training_rows(self, np.array(self._predictors(frame)[0].value))

    # Generics.

    def coef(self, part: str | None = None) -> pd.Series:
        """The coefficients of one part, or of all with R's prefixes. An aliased one is NaN."""
        places = self._places(part)
        return pd.Series(
            np.concatenate(list(self._values.values()))[places.to_numpy()], places.index
        )

    def vcov(
        self, part: str | None = None, *, type: str = "model", cluster: Any = None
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
        """
        places = self._places(part)
        kind = choice("type", type, ("model", "observed", "HC0", "cluster"))
        kind = "cluster" if kind == "model" and cluster is not None else kind
        if (kind == "cluster") != (cluster is not None):
            raise ArgumentError('type="cluster" and cluster= go together.')
        matrix = self._covariance if kind == "model" else self._other_covariance(kind, cluster)
        return pd.DataFrame(matrix[np.ix_(places, places)], places.index, places.index)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for the coefficients named or numbered in `parm`; by default, all."""
        return intervals.confint(self, parm, level)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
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
        se_fit : bool
            Give a frame with columns ``fit`` and ``se``.
        interval : {"none", "confidence", "prediction"}
            Add ``lwr`` and ``upr``: for the quantity, or quantiles of the fitted law of a new
            response, which leave out the uncertainty of the estimates.
        level : float
        offset, weights : str or array, optional
            For new data, in place of the fitter's arguments of these names.
        chunksize : int, optional
            Read `newdata` in chunks, and yield the predictions of each.
        """
        options = {"type": type, "se_fit": se_fit, "interval": interval, "level": level}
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
            from cplm_py.streams.opening import predict_in_chunks

            return predict_in_chunks(self, newdata, chunksize, {**options, **supplied})
        if newdata is None and chunksize is not None:
            raise ArgumentError("chunksize goes with newdata.")
        if (
            newdata is None
            and (streamed := self._streamed("predict", **options, **supplied)) is not None
        ):
            return streamed
        return self._predict_rows(newdata, supplied, **options)

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        return prediction.predict(self, newdata, supplied=supplied, **options)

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
        kind = choice("type", self._DEFAULT_RESIDUALS if type is None else type, residuals.TYPES)
        streamed = self._streamed(
            "residuals", type=kind, **{"seed": seed} if kind == "quantile" else {}
        )
        return residuals.residuals(self, kind, seed) if streamed is None else streamed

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
    ) -> Any:
        """`nsim` draws of the response from the fitted model, as columns ``sim_1``, ...

        They are for the training rows, or for `newdata`, `offset` and `weights` as in `predict`.
        """
        supplied = {"offset": offset, "weights": weights}
        if (
            newdata is None
            and (streamed := self._streamed("simulate", nsim=nsim, seed=seed, **supplied))
            is not None
        ):
            return streamed
        return prediction.simulate(self, nsim, seed, newdata, supplied)

    def model_matrix(self, part: str | None = None) -> Any:
        """The design of one part on the training rows; by default the mean's."""
        if (streamed := self._streamed("model_matrix", part=part)) is not None:
            return streamed
        return self._design_for(None, part)

    def _design_for(self, data: Any, part: str | None) -> pd.DataFrame:
        """The columns behind ``coef(part)``, on new data or on the training rows."""
        first = next(iter(self._values))
        chosen = next(p for p in self._chosen(part) if part is not None or p.predictor == first)
        if data is None:
            frame = self._frame("model_matrix")
        else:
            offsets = {
                name: 0.0
                for name in self._blueprint.specification.extras
                if name.startswith("offset")
            }
            frame = self._blueprint.replay(
                data, parts=[chosen.predictor], supplied=offsets, random=()
            )
        table = design_table(self._blueprint, frame, chosen.predictor)
        return table.loc[:, table.columns.isin(self._places(chosen.name).index)]

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """Test each term; or, given other fits of the same rows, each against the next smaller.

        `test` is ``"F"`` or ``"Chisq"``; only the sequential table of a GLM has the former.
        """
        if test is not None:
            choice("test", "Chisq" if test == "LRT" else test, ("Chisq",))
        return anova.compare_nested([self, *others]) if others else anova.test_terms(self)

    def update(self, formula: str | None = None, **changes: Any) -> Any:
        """Refit with some arguments changed. In a formula, ``.`` is what stood there before."""
        return update(self, formula, changes)

    def plot(
        self, which: str | Sequence[str] | None = None, *, ax: Any = None, seed: Seed = 0
    ) -> Any:
        """Draw the diagnostic panel, or the panels named in `which`, and return the axes.

        The panels are "residuals", "qq", "lift", "zeros", "scale" and "profile". With no `which`,
        as many of the usual four are drawn as `ax` has axes. `seed` is for the quantile residuals.
        """
        from cplm_py.results.diagnostics import plot_fit

        return plot_fit(self, which, ax, seed)
