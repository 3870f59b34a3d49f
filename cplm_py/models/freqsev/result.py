"""The result of `freqsev`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, generator, simulation_count
from cplm_py._errors import ArgumentError, BoundaryWarning, warn
from cplm_py._types import IntArray, Seed
from cplm_py.families.residuals import quantile_residuals
from cplm_py.formula.table import as_table
from cplm_py.inference import intervals, prediction
from cplm_py.inference.two_responses import labelled_draws, residual_type
from cplm_py.models.freqsev import estimates
from cplm_py.models.freqsev import prediction as forecasts
from cplm_py.models.freqsev.estimates import PanelSolution, effects_law, first_values, positive
from cplm_py.models.freqsev.family import CountAndCost
from cplm_py.models.freqsev.panel import policy_codes
from cplm_py.models.freqsev.plots import plot_effects
from cplm_py.models.freqsev.simulation import number_array
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit
from cplm_py.results.sections import call_section, closing_section, coefficient_section

_EFFECT_PANELS = ("u1", "u2", "contour")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FreqSev(Fit):
    """The result of `freqsev`. Its parts are ``"frequency"`` and ``"rate"``."""

    _FIRST_SLOTS = (
        "independent",
        "n_policies",
    )

    @property
    def independent(self) -> bool:
        """Whether the two effects were held independent."""
        return self._model.solution_as(PanelSolution).independent

    @property
    def n_policies(self) -> int:
        """The independent units. `nobs` counts rows."""
        return self._model.solution_as(PanelSolution).n_policies

    @property
    def J(self) -> int:
        """The polynomial's degree in each effect."""
        return self._model.family_as(CountAndCost).degree

    @property
    def limit(self) -> float:
        """The most that forecasts and draws pay on one claim; infinite if there is no limit."""
        return self._model.family_as(CountAndCost).limit or math.inf

    @property
    def delta(self) -> float:
        """The gamma shape of one claim's cost, given the effects."""
        return positive(self._model, "delta")

    @property
    def alpha1(self) -> float:
        """The shape of the frequency effect's gamma factor."""
        return positive(self._model, "alpha1")

    @property
    def alpha2(self) -> float:
        """The shape of the rate effect's gamma factor, which is the cost's tail index."""
        return positive(self._model, "alpha2")

    @property
    def c1(self) -> float:
        """The rate of the frequency effect's gamma factor."""
        return positive(self._model, "c1")

    @property
    def c2(self) -> float:
        """The rate of the rate effect's gamma factor."""
        return positive(self._model, "c2")

    @property
    def b(self) -> pd.DataFrame:
        """The polynomial's coefficients: row j and column k multiply U1^j U2^k."""
        with np.errstate(all="ignore"):
            table = pd.DataFrame(effects_law(self._model).powers((self.c1, self.c2)))
        return table.rename_axis(index="j", columns="k")

    @property
    def parameters(self) -> pd.DataFrame:
        """Every parameter but the regression coefficients, with its standard error."""
        with np.errstate(all="ignore"):
            found = estimates.parameter_errors(self._model, self._model.covariance)
            logged = found.index.isin(estimates.POSITIVE)
            value = np.where(logged, np.exp(found["value"]), found["value"])
            error = found["error"] * np.where(logged, value, 1.0)
        return pd.DataFrame({"Estimate": value, "Std. Error": error})

    @property
    def correlation(self) -> float:
        """The correlation of U1 with 1 / U2, so of frequency with size. NaN if alpha2 <= 2."""
        found = effects_law(self._model).correlation(-1)
        return 0.0 if (self.independent or not self.J) and math.isfinite(found) else found

    @property
    def rate_correlation(self) -> float:
        """The correlation of U1 with U2, which always exists. Negative is like positive above."""
        return 0.0 if self.independent or not self.J else effects_law(self._model).correlation(1)

    @property
    def linear_predictors(self) -> pd.Series:
        """log lambda on the training rows, offset included."""
        return super().linear_predictors - first_values(self._model)[0]

    def density(self, u1: Any = None, u2: Any = None) -> Any:
        """The joint density of the effects, or that of the one which is given. They broadcast."""
        rates = (self.c1, self.c2)
        given = {"u1": u1, "u2": u2}
        v = {
            i: rates[i] * number_array(name, x, finite=False)
            for i, (name, x) in enumerate(given.items())
            if x is not None
        }
        if not v:
            raise ArgumentError("Give u1, u2 or both.")
        if len(v) == 1:
            which, values = v.popitem()
            return (rates[which] * effects_law(self._model).marginal_density(which, values))[()]
        if any(
            a != b and 1 not in (a, b)
            for a, b in zip(v[0].shape[::-1], v[1].shape[::-1], strict=False)
        ):
            raise ArgumentError(f"u1 and u2 have unlike shapes, {v[0].shape} and {v[1].shape}.")
        return (rates[0] * rates[1] * effects_law(self._model).density(v[0], v[1]))[()]

    def predict(  # type: ignore[override]
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        history: Any = None,
        id: str | None = None,
        limit: float | None = None,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """The expected count and cost of each row of `newdata`, given its policy's past.

        Parameters
        ----------
        newdata : table or path, optional
            The periods to forecast. By default, the training rows.
        type : {"response", "count", "frequency", "cost", "premium", "prob0"}
            The default is a frame of both responses, under their names. The frequency is the
            expected count, the premium the expected cost, and "prob0" the probability of no claim.
        history : table or path, optional
            Past periods, with the responses, the covariates and the id. All of a policy's rows in
            it count. A policy that has none is a new one, as all are with no `history`.
        id : str, optional
            The column that matches `history` to `newdata`, if it is not the fit's `id`.
        limit : float, optional
            The most that is paid on one claim, in place of the fit's. Infinity is no limit.
        se_fit, interval, level, offset, chunksize
            As for other models. With both responses, the columns are pairs such as
            ``(response, "se")``.
        weights
            Must be None: this model has no weights.

        Examples
        --------
        >>> import cplm_py as cp
        >>> policy = [i // 3 for i in range(1500)]
        >>> d = cp.rfreqsev(1, 1, alpha=(2, 4), id=policy, seed=1).assign(policy=policy)
        >>> fit = cp.freqsev("count ~ 1", "cost ~ 1", d, id="policy", J=0)
        >>> list(fit.predict({"policy": [0, 1]}, history=d))
        ['count', 'cost']
        """
        kind = choice("type", "response" if type is None else type, self._model.quantities())
        _refuse_weights(weights)
        if id is not None and history is None:
            raise ArgumentError("id goes with history.")
        past = {
            "history": None
            if history is None
            else as_table(history, self._model.blueprint.memory.labels),
            "id": id,
            "limit": limit,
        }
        options = {"type": kind, "se_fit": se_fit, "interval": interval, "level": level}
        return self._predict(newdata, chunksize, options | past, {"offset": offset})

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        return forecasts.forecast(self._model, newdata, offset=supplied["offset"], **options)

    def bonus_malus(
        self,
        newdata: Any = None,
        *,
        periods: Any = (1, 3),
        claims: Any = (0, 1),
        costs: Any = None,
        offset: Any = None,
        limit: float | None = None,
    ) -> pd.DataFrame:
        """Next period's premium after each of several pasts, as in Lu's Table 7.

        Parameters
        ----------
        newdata : table of one row, optional
            The policy, the same in every period. By default every column of the designs is 0 and
            there is no offset, so that lambda = beta = 1.
        periods, claims, costs : number or list
            The past's length, and its total count and cost. The default costs are about 0.15, 1
            and 2.5 times the mean cost of a claim in the training data.
        offset, limit : optional
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for a new policy, then one for each past, with the expected count
            (``frequency``), the expected cost (``premium``) and its ratio to the first
            (``relativity``).
        """
        return forecasts.bonus_malus(self._model, newdata, periods, claims, costs, offset, limit)

    def simulate(
        self,
        nsim: int = 1,
        seed: Seed = None,
        *,
        newdata: Any = None,
        id: Any = None,
        offset: Any = None,
        weights: Any = None,
        uncertainty: bool = False,
    ) -> Any:
        """`nsim` draws of both responses, under columns such as ``("sim_1", response)``.

        Each draw has new effects, which a policy's rows share. For `newdata`, the policies are
        given by `id`, which is by default the fit's. `uncertainty` is as for any model.
        """
        _refuse_weights(weights)
        rng = generator(seed)
        table = None if newdata is None else as_table(newdata, self._model.blueprint.memory.labels)
        frame = prediction.frame_for(self._model, table, None, (), {"offset": offset})
        draws = simulation_count(nsim, 2 * len(frame))
        groups = self._model.blueprint.specification.groups
        if table is None and id is not None:
            raise ArgumentError("id goes with newdata.")
        if table is not None and (groups or id is not None):
            if (id := groups["id"] if id is None else id) is None:
                raise ArgumentError("The model was fitted with an array as id, so give id= too.")
            policy: IntArray = forecasts.policy_labels(table, id).codes[frame.rows].astype(np.intp)
        else:
            policy = policy_codes(frame)
        family = self._model.family_as(CountAndCost)
        if flag("uncertainty", uncertainty):
            each = prediction.predictors_to_simulate(self._model, frame, rng, draws, True)
            values = np.hstack([family.sample_policies(rng, policy, eta, 1) for eta in each])
        else:
            values = family.sample_policies(rng, policy, self._model.predictors(frame), draws)
        values[policy < 0] = np.nan
        return labelled_draws(self._model, frame, values)

    def residuals(self, type: str | None = None, *, seed: Seed = None) -> Any:
        """A frame of both responses' residuals, against the law of a new policy.

        Parameters
        ----------
        type : {"response", "pearson", "quantile"}
            The cost's quantile residual is given the count, so with no claim it is a pure draw.
        seed : int or Generator, optional
            For quantile residuals.
        """
        kind = residual_type(type, ("response", "pearson", "quantile"))
        eta = self._model.predictors(self._model.frame("residuals()"))
        rows = self._model.rows("").block.rows
        if kind == "quantile":
            found = quantile_residuals(
                *self._model.family_as(CountAndCost).tails(rows, eta), generator(seed)
            )
        else:
            found = rows.y - self._model.family_as(CountAndCost).mean(rows, eta).value
            found /= (
                np.sqrt(self._model.family_as(CountAndCost).variance(rows, eta))
                if kind == "pearson"
                else 1.0
            )
            if self.alpha2 <= (least := 1 + (kind == "pearson")):
                found[:, 1] = np.nan
                warn(
                    f"alpha2 is at most {least}, so the cost has no "
                    f"{('mean', 'variance')[least - 1]}"
                    f' and its {kind} residuals are NaN. Use type="quantile".',
                    BoundaryWarning,
                )
        return prediction.on_training_rows(self._model, found, self._model.responses)

    def confint(  # type: ignore[override]
        self,
        parm: Any = None,
        level: float = 0.95,
        *,
        method: str = "wald",
        type: str = "model",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Wald intervals for the coefficients and `parameters`; for positive ones, of their logs.

        There is no other `method`. `type` and `cluster` are as in `vcov`.
        """
        choice("method", method, ("wald",))
        covariance = self._model.full_covariance(type, cluster)

        def interval(name: str, centre: float, error: float) -> intervals.Interval:
            back: Any = np.exp if name in estimates.POSITIVE else float
            return lambda z: (back(centre - z * error), back(centre + z * error))

        rows = estimates.parameter_errors(self._model, covariance).itertuples()
        others = {row[0]: interval(*row) for row in rows}
        return intervals.confint(self._model, parm, level, others, type=type, cluster=cluster)

    def plot(
        self, which: str | Sequence[str] | None = None, *, ax: Any = None, seed: Seed = 0
    ) -> Any:
        """Draw the law of the effects, or diagnostics, and return the axes.

        The default, ``"effects"``, is the densities ``"u1"`` and ``"u2"`` and their ``"contour"``.
        ``"residuals"``, ``"qq"``, ``"scale"`` and ``"lift"`` have a panel for each response, and
        ``"zeros"`` has one. `seed` is for the quantile residuals.
        """
        if which is None and ax is not None and np.size(np.array(ax, dtype=object)) == 1:
            which = "contour"
        given = list(which) if isinstance(which, list | tuple) and which else [which or "effects"]
        valid = ("effects", *_EFFECT_PANELS, "residuals", "qq", "scale", "lift", "zeros")
        names = [choice("which", x, valid) for x in given]
        names = [x for name in names for x in (_EFFECT_PANELS if name == "effects" else [name])]
        if set(names) <= set(_EFFECT_PANELS):
            return plot_effects(self._model, names, ax)
        if set(names) & set(_EFFECT_PANELS):
            raise ArgumentError("Draw the effects and the diagnostics in separate calls.")
        if self.alpha2 <= 1 and set(names) - {"qq", "zeros"}:
            raise ArgumentError('With alpha2 <= 1 the fitted costs are infinite. Plot "qq".')
        return super().plot(names, ax=ax, seed=seed)

    def summary(self) -> Summary:
        """The summary, laid out as R would print it."""
        kind = "independent" if self.independent or not self.J else "dependent"
        size = "none, as alpha2 <= 2" if self.alpha2 <= 2 else figure(self.correlation, 3)
        sections = [
            call_section(self._model.call),
            coefficient_section(self._model, "frequency", "Frequency coefficients (log link):"),
            coefficient_section(
                self._model, "rate", "Rate coefficients (a positive one lowers the cost):"
            ),
            Section(
                f"Claim shape and {kind} effects (J = {self.J}):",
                self.parameters.map(lambda x: figure(x, 4)),
            ),
            Section(
                f"Correlation of U1 with U2: {figure(self.rate_correlation, 3)}; with 1/U2: {size}"
                if kind == "dependent"
                else ""
            ),
            Section(
                f"Log-likelihood: {self.loglik:.2f} on {self.n_params} Df, for "
                f"{self.n_policies:,} policies in {self.nobs:,} rows\nAIC: {self.aic:.2f}"
            ),
            closing_section(
                self._model,
                "Standard errors use the observed information. AIC counts every parameter.",
            ),
        ]
        return summary_of(intervals.wald_table(self._model), sections)


def _refuse_weights(weights: Any) -> None:
    if weights is not None:
        raise ArgumentError("This model has no weights. Give exposures as offset.")
