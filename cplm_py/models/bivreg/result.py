"""The result of `bivreg`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.distributions.copulas import COPULAS
from cplm_py.families.jet import Jet
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.inference import prediction
from cplm_py.inference.intervals import wald_table
from cplm_py.models.bivreg import prediction as bivariate
from cplm_py.models.bivreg import tables as bivariate_tables
from cplm_py.models.bivreg.composition import Composition
from cplm_py.models.bivreg.families.margins import SIDES
from cplm_py.models.bivreg.plots import plot_pair
from cplm_py.models.bivreg.search import search_of
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure, format_table
from cplm_py.results.fit import Fit
from cplm_py.results.sections import call_section, closing_section, coefficient_section


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BivReg(Fit):
    """The result of `bivreg`.

    Its parts are named after the two responses, then ``"shock"``, and ``"zero"`` or one such as
    ``"zero_N1"`` for each inflated margin. Whatever belongs to one count, such as ``fitted()``, is
    a frame with a column for each.
    """

    _FIRST_SLOTS = (
        "model",
        "method",
    )

    @property
    def _composition(self) -> Composition:
        return search_of(self._model).composition

    @property
    def _draws(self) -> Array | None:
        return self._model.solution_as(FixedSolution).draws

    @property
    def model(self) -> str | None:
        """The name that was given as `model`."""
        return self._model.call.options.get("model")

    @property
    def method(self) -> str:
        """ "newton" or "em"."""
        return search_of(self._model).method

    @property
    def dependence(self) -> str:
        """How the counts are joined."""
        return self._composition.dependence

    @property
    def margins(self) -> tuple[str, str]:
        """The two margins."""
        return self._composition.margins

    @property
    def mixing(self) -> str | None:
        """The law of a mixture's common factor."""
        return self._composition.mixing

    @property
    def inflate(self) -> str | None:
        """Where the extra zeros are, "joint" or "margins"; None if there are none."""
        return self._composition.inflate

    @property
    def parameters(self) -> pd.DataFrame:
        """The dispersions, each P and the dependence parameter, with their standard errors."""
        rows = {}
        for name, parameter in self._model.parameters.items():
            predictor = parameter.predictor
            back = parameter.value_at
            i = self._model.spans[predictor].start
            reported = back(Jet.variable(self._model.values[predictor][0], 0, 1))
            error = abs(reported.gradient[0]) * math.sqrt(self._model.covariance[i, i]) or math.nan
            if self._draws is not None:
                error = np.std(back(self._draws[:, i]), ddof=1)
            rows[name] = reported.value, error
        return pd.DataFrame(
            list(rows.values()), list(rows), ["Estimate", "Std. Error"], dtype=float
        )

    @property
    def theta(self) -> float:
        """The dependence parameter: a copula's theta, Sarmanov's alpha, or a mixture's sigma2.

        It is NaN for independent counts and for a common shock.
        """
        return (
            float(self.parameters["Estimate"].iloc[-1])
            if "dependence" in self._model.values
            else math.nan
        )

    @property
    def tau(self) -> float:
        """Kendall's tau of the copula, before the counts' ties; NaN with no copula."""
        copula = COPULAS.get(self.dependence)
        return math.nan if copula is None else float(copula.tau(self.theta))

    @property
    def boot(self) -> pd.DataFrame | None:
        """The coefficients and `parameters` of each bootstrap sample; None with no bootstrap."""
        if self._draws is None:
            return None
        columns = {name: self._draws[:, i] for name, i in self._model.places().items()}
        for name, parameter in self._model.parameters.items():
            predictor = parameter.predictor
            back = parameter.value_at
            columns[name] = back(self._draws[:, self._model.spans[predictor].start])
        return pd.DataFrame(columns, copy=True)

    @property
    def linear_predictors(self) -> pd.DataFrame:
        """Each count's linear predictor on the training rows, offset included."""
        return self.predict(type="link")

    @property
    def offset(self) -> pd.DataFrame:
        """Each count's total offset on the rows that were used."""
        frame = self._model.frame("offset")
        pairs = zip(self._model.responses, SIDES, strict=True)
        return pd.DataFrame(
            {name: frame.offsets.get(side, 0.0) for name, side in pairs}, frame.index, copy=True
        )

    def predict(  # type: ignore[override]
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
        given: Any = None,
        max_count: int | Sequence[int] | None = None,
    ) -> Any:
        """Predictions, one row for each row of `newdata`, with NaN where an input is missing.

        Parameters
        ----------
        newdata : table or path, optional
            By default, the training rows.
        type : str
            With a column for each count: ``"response"`` (the means, the default), ``"variance"``
            and ``"link"``. One number: ``"covariance"``, ``"correlation"``, ``"total"`` (the mean
            of the sum), ``"total_variance"``, ``"shock"`` (the mean of the common term), ``"zero"``
            (the probability of an extra zero; a column for each inflated margin) and
            ``"conditional_mean"``. Distributions, with a column for each outcome: ``"joint"``,
            ``"conditional"``, ``"sum"`` and ``"difference"`` (the first count less the second).
        se_fit, interval, level, offset, weights, chunksize
            As for other models, apart from the distributions and the conditional mean. Where each
            count has a column, it then has ``fit``, ``se``, ``lwr`` and ``upr`` under it.
        given : dict or str
            For the conditional types: ``{"N1": 2}``, or ``"N1"`` for each row's own count.
        max_count : int or pair, optional
            The last outcome of a distribution. By default they go on until every row has less than
            1e-9 of probability left, or more, with a warning, if the table would be too large.

        Examples
        --------
        >>> import cplm_py as cp
        >>> claims = cp.load_data("guarantees")
        >>> fit = cp.bivreg("N1 ~ 1", "N2 ~ 1", claims, model="BNB", weights="policies")
        >>> fit.predict(claims[:1], "conditional", given={"N1": 2}, max_count=2).round(2)
        N2     0     1    2
        0   0.49  0.3  0.13
        """
        options: dict[str, Any] = {
            "type": type,
            "se_fit": se_fit,
            "interval": interval,
            "level": level,
        }
        options |= {"given": given, "max_count": max_count}
        return self._predict(newdata, chunksize, options, {"offset": offset, "weights": weights})

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        type, given, max_count = (options.pop(name) for name in ("type", "given", "max_count"))
        name = choice("type", "response" if type is None else type, bivariate.types_of(self._model))
        supplied = bivariate.supplied_arguments(self._model, **supplied)
        if (given is not None) != name.startswith("conditional"):
            raise ArgumentError(
                'given= goes with type="conditional" or "conditional_mean", as in '
                f"given={{{self._model.responses[0]!r}: 1}}."
            )
        if max_count is not None and name not in bivariate_tables.DISTRIBUTIONS:
            raise ArgumentError(f"max_count has no effect on type={name!r}.")
        if name not in bivariate_tables.TYPES:
            return bivariate.predict(self._model, newdata, name, supplied=supplied, **options)
        if options["se_fit"] or options["interval"] not in ("none", None):
            raise ArgumentError(f"type={name!r} has no standard errors or intervals.")
        return bivariate_tables.predict(self._model, newdata, name, supplied, given, max_count)

    def residuals(self, type: str | None = None, *, seed: Seed = None) -> pd.DataFrame:
        """Each count's residuals from its own marginal law, on the training rows.

        Parameters
        ----------
        type : {"pearson", "response", "working", "quantile"}
            Quantile residuals are standard normal if the margin is right, and are randomised.
        seed : int or Generator, optional
        """
        return bivariate.residuals(self._model, type, seed)

    def simulate(
        self,
        nsim: int = 1,
        seed: Seed = None,
        *,
        newdata: Any = None,
        offset: Any = None,
        weights: Any = None,
        uncertainty: bool = False,
    ) -> pd.DataFrame:
        """`nsim` draws of both counts for each row: ``draws["sim_1"]`` has a column for each."""
        supplied = bivariate.supplied_arguments(self._model, offset, weights)
        return prediction.simulate(self._model, nsim, seed, newdata, supplied, uncertainty)

    def frequencies(self, max_count: int | Sequence[int] | None = None) -> pd.DataFrame:
        """Observed against expected joint frequencies, with Pearson's residual of each cell.

        Parameters
        ----------
        max_count : int or pair, optional
            The last class of each count, which also holds all larger ones. By default there are
            at most about a dozen classes, which for large counts are ranges.

        Returns
        -------
        DataFrame
            A row for each pair of classes. ``table["expected"].unstack()`` is a two-way table.

        Examples
        --------
        >>> import cplm_py as cp
        >>> claims = cp.load_data("guarantees")
        >>> fit = cp.bivreg("N1 ~ 1", "N2 ~ 1", claims, model="BNB", weights="policies")
        >>> fit.frequencies(1)["observed"].tolist()
        [5118.0, 493.0, 273.0, 116.0]
        """
        return bivariate_tables.frequencies(self._model, max_count)

    def plot(
        self,
        which: str | Sequence[str] | None = None,
        *,
        ax: Any = None,
        seed: Seed = 0,
        max_count: int | Sequence[int] | None = None,
    ) -> Any:
        """Draw the diagnostic panels, and return the axes.

        Parameters
        ----------
        which : {"frequencies", "qq", "first", "second"} or list, optional
            The heat map of observed against expected joint frequencies; the quantile residuals;
            and each count's own frequencies. By default all four, or as many as `ax` has axes.
        ax : axes or array of them, optional
        seed : int or Generator
            For the quantile residuals.
        max_count : int or pair, optional
            As in `frequencies`.
        """
        return plot_pair(self._model, which, ax, seed, max_count)

    def summary(self) -> Summary:
        """The coefficients of each part, the other parameters, and the fit's criteria."""
        own = "own term of " if self.dependence == "shock" else ""
        titles = {"shock": "Common shock (log link):", "zero": "Extra (0, 0) pairs (logit link):"}
        for side, name in zip(SIDES, self._model.responses, strict=True):
            titles[side] = f"Coefficients of {own}{name} (log link):"
            titles[f"{side}_zero"] = f"Extra zeros of {name} (logit link):"
        others = self.parameters
        tau = f"Kendall's tau: {figure(self.tau, 4)}\n" if self.dependence in COPULAS else ""
        errors = (
            "use the observed information"
            if self._draws is None
            else f"are from {len(self._draws)} bootstrap samples"
        )
        sections = [
            call_section(self._model.call),
            Section(f"Model{f' {self.model}' if self.model else ''}: {self._composition.title}"),
            *(
                coefficient_section(self._model, p.name, titles[p.predictor])
                for p in self._model.parts()
            ),
            Section("Other parameters:", format_table(others, 4)) if len(others) else Section(),
            Section(
                f"{tau}Log-likelihood: {self.loglik:.2f} on {self.n_params} Df\nAIC: {self.aic:.2f}"
            ),
            closing_section(self._model, f"Standard errors {errors}. Weights repeat the row."),
        ]
        return summary_of(wald_table(self._model), sections)
