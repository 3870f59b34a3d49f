"""The result of `bcplm`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag, number
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.families.jet import Jet
from cplm_py.formula.frame import Frame
from cplm_py.inference.intervals import interval_columns, select
from cplm_py.inference.mixed_prediction import Combination
from cplm_py.models.bayes import criteria, prediction
from cplm_py.models.bayes.convergence import diagnose
from cplm_py.models.bayes.criteria import Criteria
from cplm_py.models.bayes.draws import Draws, median_predictors, term_order
from cplm_py.models.bayes.summary import summarise
from cplm_py.models.tweedie.shared import TweedieFit
from cplm_py.report.summary import Summary
from cplm_py.results.effects import EffectsFit
from cplm_py.results.fit import Fit

_REMEDY = "Compare Bayesian fits by DIC and WAIC, with anova(a, b)."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BCPLM(TweedieFit, EffectsFit):
    """The result of `bcplm`. Every estimate is a posterior median.

    Its parts and the types of `predict` are those of `cpglm` or, with a zero part, of `zcpglm`.

    Attributes
    ----------
    sampler : str
    n_chains, n_iter, n_burnin, n_thin : int
    divergences : int
        The divergent iterations of NUTS after the burn-in.
    converged : bool
        Whether the chains passed the checks on R-hat, effective size and divergences.
    loglik : float
        At the linear predictors' medians, and so given the random effects.
    """

    sampler: str
    n_chains: int
    n_iter: int
    n_burnin: int
    n_thin: int
    divergences: int

    _draws: Draws
    _acceptance: Array
    _proposals: Array | None = None
    _statistics: Mapping[str, Array] = field(default_factory=dict)  # of NUTS, by chain and draw

    @classmethod
    def _slots(cls) -> list[str]:
        return [name for name in super()._slots() if name not in ("aic", "bic")]

    @property
    def _not_maximum(self) -> str:
        return f"bcplm() samples a posterior. {_REMEDY}"

    @property
    def _counted(self) -> int:
        raise ArgumentError(f"AIC and BIC need a maximum of the likelihood. {self._not_maximum}")

    def _drop_each(self, scope: Any, k: float) -> pd.DataFrame:
        raise ArgumentError(f"Terms are tested by their maximum likelihood. {self._not_maximum}")

    @property
    def _residual_variance(self) -> float | None:
        return None if "disp" in self._blueprint.designs or not self._designs else float(self.phi)

    def _predictors(self, frame: Frame, order: int = 0) -> list[Jet]:
        return [Jet.variable(x, i, order) for i, x in enumerate(median_predictors(self, frame))]

    def _joint_variance(self, combination: Combination) -> Array:
        return np.concatenate([x.var(axis=0, ddof=1) for x in self._draws.combined(combination)])

    def _centre(self, combination: Combination) -> Array:
        return np.concatenate([np.median(x, axis=0) for x in self._draws.combined(combination)])

    def _band(self, combination: Combination, level: float) -> tuple[Array, Array]:
        ends = [(1 - level) / 2, (1 + level) / 2]
        low, high = np.hstack(
            [np.quantile(x, ends, axis=0) for x in self._draws.combined(combination)]
        )
        return low, high

    def _conditional_variances(self, block: int) -> Array:
        centred = self._draws.effects[block] - self._draws.effects[block].mean(axis=0)
        return np.asarray(np.einsum("slj,slk->ljk", centred, centred) / (len(centred) - 1))

    def _at(self, s: int) -> BCPLM:
        """The fit as if this draw were its only one."""
        draws = self._draws
        one = Draws(
            1,
            {name: x[s : s + 1] for name, x in draws.values.items()},
            *(tuple(x[s : s + 1] for x in arrays) for arrays in (draws.effects, draws.variances)),
        )
        values = {name: x[0] for name, x in one.values.items()}
        variances = tuple(x[0] for x in one.variances)
        return replace(self, _draws=one, _values=values, _variances=variances)

    def _table(self, effects: bool = True) -> pd.DataFrame:
        """A row for each draw and a column for each parameter, named as in R."""
        draws = self._draws
        places = self._places(None)[self.coef().notna().to_numpy()]
        columns = [draws.parameters[:, places.to_numpy()]]
        names = []
        if "disp" not in self._blueprint.designs:
            columns = [*columns, np.exp(draws.values["disp"])]
            names = ["phi"]
        if self._tweedie.bound_p[0] < self._tweedie.bound_p[1]:
            columns = [*columns, draws.values["power"]]
            names = [*names, "p"]
        order = term_order([len(design.levels) for design in self._designs])
        if effects:
            columns += [draws.effects[i].transpose(0, 2, 1).reshape(len(draws), -1) for i in order]
            names += [f"u{j + 1}" for j in range(sum(x.size for x in self._effects))]
        for k, i in enumerate(order, 1):
            size = len(self._variances[i])
            full = self._designs[i].structure == "full"
            cells = [(r, c) for c in range(size) for r in range(size) if full or r == c]
            columns += [draws.variances[i][:, r, c, None] for r, c in cells]
            names += [f"Sigma{k}[{r + 1},{c + 1}]" for r, c in cells]
        # A covariate may itself be called p or phi.
        names = [f"({name})" if name in places.index else name for name in names]
        return pd.DataFrame(np.hstack(columns), columns=[*places.index, *names])

    def _selected(self, parm: Any) -> pd.DataFrame:
        """The draws of the parameters in `parm`; by default, of all but the random effects."""
        table = self._table(effects=parm is not None)
        return table.iloc[:, select(parm, list(table.columns))]

    def _by_walker(self, values: Array) -> pd.Series:
        return pd.Series(values, self._table().columns[: len(values)], copy=True)

    # Slots.

    @property
    def sims_list(self) -> list[pd.DataFrame]:
        """The draws: for each chain, a frame with a column for each parameter."""
        table = self._table()
        return [
            pd.DataFrame(x, columns=table.columns) for x in self._draws.by_chain(table.to_numpy())
        ]

    @property
    def n_sims(self) -> int:
        """The draws that were kept, in all chains together."""
        return len(self._draws)

    @property
    def df_residual(self) -> float:
        """`nobs` less `n_params`, which leaves out the random effects."""
        return self.nobs - self.n_params

    @property
    def Sigma(self) -> list[Array]:
        """The covariance of each random term, numbered as in `sims_list`."""
        order = term_order([len(design.levels) for design in self._designs])
        return [self._variances[i].copy() for i in order]

    @property
    def acceptance(self) -> Any:
        """After the burn-in: the mean rate of NUTS, or that of each Metropolis step."""
        metropolis = self._proposals is not None
        return self._by_walker(self._acceptance) if metropolis else float(self._acceptance[0])

    @property
    def prop_sd(self) -> pd.Series | None:
        """The tuned standard deviation of each Metropolis proposal; None for NUTS."""
        return None if self._proposals is None else self._by_walker(self._proposals)

    @property
    def dic(self) -> float:
        """The deviance information criterion, given the random effects."""
        return (found := Criteria.of(self)).total(found.dic)

    @property
    def waic(self) -> float:
        """Watanabe's information criterion, given the random effects, on a deviance's scale."""
        return (found := Criteria.of(self)).total(found.waic)

    # Generics.

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        return summarise(self)

    def diagnostics(self) -> pd.DataFrame:
        """For each parameter, ``r_hat``, ``ess_bulk`` and ``ess_tail``, as ArviZ defines them."""
        table = self._table()
        return diagnose(self._draws.by_chain(table.to_numpy()), table.columns)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Equal-tailed credible intervals for columns of `sims_list`, by name or position.

        By default, for the coefficients, phi, p and the variances.
        """
        level = number("level", level, 0, 1)
        table = self._selected(parm)
        ends = table.quantile([(1 - level) / 2, (1 + level) / 2]).T
        if parm is None:  # an aliased coefficient keeps its row
            ends = ends.reindex(self.coef().index.union(ends.index, sort=False))
        return ends.set_axis(interval_columns(level), axis=1)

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
        seed: Seed = 0,
    ) -> Any:
        """Predictions at the posterior median of each linear predictor.

        Parameters
        ----------
        newdata, type, re_form, allow_new_levels, marginal, level, offset, weights, chunksize
            As for `cpglmm`.
        se_fit : bool
            Add the column ``se``, the quantity's posterior standard deviation.
        interval : {"none", "confidence", "credible", "prediction"}
            Add ``lwr`` and ``upr``: posterior quantiles of the quantity (the second and third
            are the same), or quantiles of a new response. Those include the uncertainty of every
            parameter, and the unknown effect of a new level.
        seed : int or Generator, optional
            For the responses that a prediction interval simulates.
        """
        words = ("none", "confidence", "credible", "prediction", "predictive")
        interval = choice("interval", "none" if interval is None else interval, words)
        interval = "prediction" if interval == "predictive" else interval
        options = {"type": type, "se_fit": se_fit, "interval": interval, "level": level}
        own = {"re_form": re_form, "allow_new_levels": allow_new_levels, "marginal": marginal}
        supplied = {"offset": offset, "weights": weights}
        return self._predict(newdata, chunksize, options | own | {"seed": seed}, supplied)

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        plain = {x: options[x] for x in options if x != "seed"} | {
            "se_fit": False,
            "interval": "none",
        }
        # Weights change the spread of a new response, and not its mean.
        point = {**supplied, "weights": None} if options["interval"] == "prediction" else supplied
        estimate = super()._predict_rows(newdata, point, **plain)
        if not flag("se_fit", options["se_fit"]) and options["interval"] == "none":
            return estimate
        averaged = options["marginal"] and options["re_form"] is None
        view: Any = self._conditioning("~ 0" if averaged else options["re_form"])
        table = prediction.intervals(view, newdata, options, supplied)
        table.insert(0, "fit", estimate.to_numpy())
        return table

    def simulate(
        self,
        nsim: int = 1,
        seed: Seed = None,
        *,
        re_form: Any = None,
        allow_new_levels: bool = False,
        newdata: Any = None,
        offset: Any = None,
        weights: Any = None,
    ) -> Any:
        """`nsim` draws from the posterior predictive law, each with its own parameters.

        The terms in `re_form`, by default all, use the posterior's effects. The others, and new
        levels, get fresh ones. The other arguments are those of `predict`.
        """
        view: Any = self._conditioning(re_form)
        supplied = {"offset": offset, "weights": weights}
        new = flag("allow_new_levels", allow_new_levels)
        return prediction.simulate(view, nsim, seed, newdata, supplied, new)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """DIC and WAIC of this fit and of other Bayesian fits of the same rows. Lower is better.

        ``pD`` and ``pWAIC`` are their effective numbers of parameters and ``SE`` is WAIC's standard
        error. ``dDIC`` and ``dWAIC`` are the excess over the least, and ``dSE`` the latter's error.
        """
        if test is not None:
            raise ArgumentError(f"A Bayesian fit has no test={test!r}. {_REMEDY}")
        return criteria.compare_posteriors([self, *others])

    def plot(
        self,
        which: str | Sequence[str] | None = None,
        *,
        parm: Any = None,
        ax: Any = None,
        seed: Seed = 0,
    ) -> Any:
        """Draw the chains, or check the model, and return the axes.

        Parameters
        ----------
        which : str or list of str, optional
            ``"trace"`` and ``"density"``, the default, have a panel for each parameter. ``"ppc"``
            sets the response's distribution against those of replicated data. The panels of any
            other model, such as ``"qq"``, are there too.
        parm : str, int or list, optional
            Columns of `sims_list`. By default, the first two, phi, p and the first variances.
        ax : axes, or as many as there are panels, optional
        seed : int or Generator, optional
        """
        from cplm_py.models.bayes.plots import plot_posterior

        return plot_posterior(self, which, parm, ax, seed)

    def to_arviz(self, *, pointwise: bool | None = None, seed: Seed = 0) -> Any:
        """The draws and the sampler's statistics, for ArviZ.

        With `pointwise`, also the response and, for each draw and row, the log-likelihood and a
        replicate drawn with `seed`. By default they are included up to 20 million values.
        A row that a frequency weight repeats is one value, the sum over its repeats.
        """
        return criteria.to_arviz(self, pointwise, seed)
