"""The result of `copreg`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Seed
from cplm_py.fitting.fixed import FixedSolution
from cplm_py.inference import intervals
from cplm_py.inference.anova import chi_square_tail
from cplm_py.inference.intervals import Interval
from cplm_py.inference.profiles import profile_parameter
from cplm_py.models.copreg import prediction
from cplm_py.models.copreg.family import MixedCopula
from cplm_py.models.copreg.plots import plot_size_by_count
from cplm_py.models.copreg.search import search_of
from cplm_py.models.copreg.total_loss import TotalLoss, total_loss
from cplm_py.report.summary import Section, Summary, summary_of
from cplm_py.report.tables import TitledTable, figure, format_p_values, format_table
from cplm_py.results.fit import Fit
from cplm_py.results.sections import call_section, closing_section, coefficient_section


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CopReg(Fit):
    """The result of `copreg`. Its parts are ``"severity"`` and ``"frequency"``.

    The types of `predict` are, for a policy that has a claim, ``"loss"`` (size times count; the
    default), ``"size"``, ``"count"`` and ``"response"`` (those two side by side); for any policy,
    ``"premium"`` (its expected loss) and ``"claim"`` (its chance of a claim); and the margins'
    means, ``"frequency"`` (the Poisson's) and ``"severity"`` (the gamma's).
    """

    _FIRST_SLOTS = ("method",)

    @property
    def _family(self) -> MixedCopula:
        return self._model.family_as(MixedCopula)

    @property
    def method(self) -> str:
        """ "newton" or "mbp"."""
        return search_of(self._model).method

    @property
    def copula(self) -> str:
        """The copula's name."""
        return self._family.copula.name

    @property
    def truncation(self) -> str:
        """Either "joint" or "margin"."""
        return self._family.truncation

    @property
    def theta(self) -> float:
        """The copula's parameter; for the Gaussian copula, the correlation rho."""
        return self._model.number("theta")

    @property
    def tau(self) -> float:
        """Kendall's tau of the copula. Ties make that of the observed sizes and counts smaller."""
        return self._model.number("tau")

    @property
    def phi(self) -> float:
        """The gamma's dispersion, which is its squared coefficient of variation."""
        return self._model.number("phi")

    @property
    def offset(self) -> pd.Series:
        """The frequency's total offset on the rows that were used."""
        frame = self._model.frame("offset")
        return pd.Series(frame.offsets.get("frequency", 0.0), frame.index, copy=True)

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        return prediction.predict(self._model, newdata, supplied, **options)

    def _error(self, name: str, type: str = "model", cluster: Any = None) -> float:
        """A single predictor's standard error; zero if it is fixed or on a bound."""
        place = self._model.spans[name].start
        matrix = self._model.full_covariance(type, cluster)
        return math.sqrt(matrix[place, place])

    def independence_test(self) -> pd.DataFrame:
        """The likelihood-ratio test against the two marginal fits, as a table of one row.

        Independence is on the edge of the Clayton and Gumbel families, so their p-value is from
        an equal mixture of zero and a chi-square (Self and Liang, 1987).
        """
        if "dependence" in self._model.solution.held:
            raise ArgumentError("The test of independence needs theta to be estimated, not fixed.")
        dependent = self.theta != self._family.copula.independence
        statistic = (
            max(2 * (self.loglik - search_of(self._model).independent_loglik), 0.0) * dependent
        )
        halved = self._family.copula.one_sided and dependent
        row = {
            "tau": self.tau,
            "Chisq": statistic,
            "Df": 1,
            "Pr(>Chisq)": float(chi_square_tail(statistic, 1)) / (2 if halved else 1),
        }
        sides = "one" if self._family.copula.one_sided else "two"
        heading = f"Likelihood-ratio test of independence ({sides}-sided)"
        return TitledTable.of(pd.DataFrame([row], [self.copula]), heading)

    def _wald_number(self, slot: str, type: str, cluster: Any) -> Interval:
        name = self._model.parameters[slot].predictor
        back = self._model.parameters[slot].value_at
        (limits,) = (p for p in self._family.predictors if p.name == name)

        def interval(z: float) -> tuple[float, float]:
            ends = self._model.values[name][0] + z * self._error(name, type, cluster) * np.array(
                [-1, 1]
            )
            low, high = back(np.clip(ends, limits.lower, limits.upper))
            return low, high

        return interval

    def confint(
        self,
        parm: Any = None,
        level: float = 0.95,
        *,
        method: str | None = None,
        type: str = "model",
        cluster: Any = None,
    ) -> pd.DataFrame:
        """Intervals for the coefficients, and then for ``phi``, ``theta`` and ``tau``.

        Parameters
        ----------
        parm : str, int or list, optional
            Names, or positions from 0. By default, every parameter that was estimated.
        level : float
        method : {"wald", "profile"}, optional
            Wald intervals, the default, are symmetric in log phi and in a transform of theta such
            as Fisher's z. A parameter on its bound has no standard error, so it is profiled.
        type, cluster
            The covariance behind Wald intervals, as in `vcov`.
        """
        if choice("method", "wald" if method is None else method, ("wald", "profile")) != "wald":
            return super().confint(parm, level, method=method, type=type, cluster=cluster)
        others = {}
        found = self._model.solution_as(FixedSolution).estimate
        for slot, parameter in self._model.free_parameters.items():
            if found.at_bound(parameter.predictor):
                if self._model.training is not None or parm is not None:
                    others[slot] = profile_parameter(self._model, slot)
            else:
                others[slot] = self._wald_number(slot, type, cluster)
        return intervals.confint(self._model, parm, level, others, type=type, cluster=cluster)

    def quantile(
        self,
        q: Any,
        newdata: Any = None,
        type: str = "loss",
        *,
        conditional: bool = True,
        offset: Any = None,
    ) -> Any:
        """Quantiles of each policy's loss: a Series for one level `q`, or a column for each.

        Parameters
        ----------
        q : float or list of float
        newdata, offset
            As in `predict`.
        type : {"loss", "size", "count"}
        conditional : bool
            Given a claim. If False, each is zero with the probability of no claim.
        """
        return prediction.quantiles(self._model, q, newdata, type, conditional, offset)

    def simulate(
        self,
        nsim: int = 1,
        seed: Seed = None,
        *,
        newdata: Any = None,
        offset: Any = None,
        weights: Any = None,
        conditional: bool = True,
        uncertainty: bool = False,
    ) -> Any:
        """`nsim` draws of the average size and the count, as columns ``(sim_1, response)``, ...

        Each policy has a claim unless `conditional` is False; then both are zero if it has none.
        `uncertainty` is as for any model.
        """
        supplied = {"offset": offset, "weights": weights}
        return prediction.simulate(
            self._model, nsim, seed, newdata, supplied, conditional, uncertainty
        )

    def total_loss(
        self,
        nsim: int = 1000,
        seed: Seed = None,
        *,
        newdata: Any = None,
        offset: Any = None,
        conditional: bool | None = None,
        level: float | Sequence[float] = (0.95, 0.99),
    ) -> TotalLoss:
        """Simulate a portfolio's total loss, under this model and under the two marginal fits.

        Parameters
        ----------
        nsim : int
            How many portfolios to draw.
        seed : int or Generator, optional
        newdata, offset
            The portfolio, as in `predict`. By default it is the rows that were fitted.
        conditional : bool, optional
            Every policy has a claim, as in the rows that were fitted. For a whole book of
            policies, give False. The default is True, with a warning if `newdata` has counts of 0.
        level : float or list of float
            The levels of VaR and TVaR.
        """
        return total_loss(self._model, nsim, seed, newdata, offset, conditional, level)

    def residuals(self, type: str | None = None, *, seed: Seed = None) -> Any:
        """The residuals of the size and of the count, in their laws given a claim.

        Parameters
        ----------
        type : {"pearson", "response", "quantile"}, optional
            Quantile residuals are standard normal if the model is right. The count's are also
            given the size, so the two columns are then independent.
        seed : int or Generator, optional
            For the count's quantile residuals, which are randomised.
        """
        return prediction.residuals(self._model, type, seed)

    def plot(
        self, which: str | Sequence[str] | None = None, *, ax: Any = None, seed: Seed = 0
    ) -> Any:
        """Draw diagnostics, and return the axes.

        ``"residuals"``, ``"qq"``, ``"lift"`` and ``"scale"`` have a panel for each response, and
        the first three are the default. ``"dependence"`` is one panel of size against count.
        """
        valid = ("dependence", "residuals", "qq", "lift", "scale")
        given = list(which) if isinstance(which, list | tuple) and which else [which]
        names = [] if which is None else [choice("which", name, valid) for name in given]
        if "dependence" not in names:
            return super().plot(which, ax=ax, seed=seed)
        if len(names) > 1:
            raise ArgumentError('Draw "dependence" and the other panels in separate calls.')
        return plot_size_by_count(self._model, ax, seed)

    def _dependence_section(self) -> Section:
        rows = {}
        for slot, parameter in self._model.parameters.items():
            name = parameter.predictor
            back = parameter.value_at
            centre = self._model.values[name][0]
            slope = (back(centre + 1e-5) - back(centre - 1e-5)) / 2e-5
            label = f"{slot} (fixed)" if name in self._model.solution.held else slot
            rows[label] = self._model.number(slot), slope * self._error(name) or np.nan
        table = pd.DataFrame(list(rows.values()), list(rows), ["Estimate", "Std. Error"])
        title = f"Dispersion and dependence ({self.copula} copula, {self.truncation} truncation):"
        return Section(title, format_table(table, 4))

    def summary(self) -> Summary:
        """The summary, laid out as R prints those of its models in several parts."""
        lines = [
            f"Log-likelihood: {self.loglik:.2f} on {self.n_params} Df, from {self.nobs:,} "
            "policies with claims",
            f"AIC: {self.aic:.2f}",
            f"Number of {'Newton steps' if self.method == 'newton' else 'cycles by parts'}: "
            f"{self.iter}",
        ]
        if "dependence" not in self._model.solution.held:
            test = self.independence_test().iloc[0]
            p_value = format_p_values([test["Pr(>Chisq)"]])[0].strip()
            lines.insert(
                0, f"Test of independence: Chisq {figure(test['Chisq'], 4)}, p-value {p_value}"
            )
        sections = [
            call_section(self._model.call),
            coefficient_section(
                self._model, "severity", "Severity coefficients (gamma with log link):"
            ),
            coefficient_section(
                self._model, "frequency", "Frequency coefficients (Poisson with log link):"
            ),
            self._dependence_section(),
            Section("\n".join(lines)),
            closing_section(self._model, "Standard errors use the full observed information."),
        ]
        return summary_of(intervals.wald_table(self._model), sections)
