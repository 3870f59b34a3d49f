"""The result of `bcplm`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from cplm_py._arguments import choice, flag
from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Seed
from cplm_py.inference.mixed_prediction import conditioning
from cplm_py.models.bayes import criteria, prediction
from cplm_py.models.bayes.criteria import Criteria
from cplm_py.models.bayes.draws import term_order
from cplm_py.models.bayes.plots import plot_posterior
from cplm_py.models.bayes.posterior import (
    REMEDY,
    Posterior,
    chain_diagnostics,
    credible_intervals,
    draws_table,
)
from cplm_py.models.bayes.summary import summarise
from cplm_py.models.tweedie.shared import TweedieSlots
from cplm_py.report.summary import Summary
from cplm_py.results.effects import EffectsFit
from cplm_py.results.fit import Fit, named_models


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BCPLM(TweedieSlots, EffectsFit):
    """The result of `bcplm`. Every estimate is a posterior median.

    Its parts and the types of `predict` are those of `cpglm` or, with a zero part, of `zcpglm`.
    `converged` says whether the chains passed the checks on R-hat, effective size and divergences.
    `loglik` is at the linear predictors' medians, and so given the random effects.
    """

    _FIRST_SLOTS = (
        "sampler",
        "n_chains",
        "n_iter",
        "n_burnin",
        "n_thin",
        "divergences",
    )

    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {
        "residuals": (),
        "vcov": (),
        "summary": (),
    }

    def _slots(self) -> list[str]:
        return [name for name in super()._slots() if name not in ("aic", "bic")]

    @property
    def _posterior(self) -> Posterior:
        return self._model.solution_as(Posterior)

    def _by_walker(self, values: Array) -> pd.Series:
        return pd.Series(values, draws_table(self._model).columns[: len(values)], copy=True)

    # Slots.

    @property
    def sampler(self) -> str:
        """ "nuts" or "metropolis"."""
        return self._posterior.sampler

    @property
    def n_chains(self) -> int:
        """How many chains were run."""
        return self._posterior.draws.n_chains

    @property
    def n_iter(self) -> int:
        """Each chain's iterations, the burn-in included."""
        return self._posterior.n_iter

    @property
    def n_burnin(self) -> int:
        """The iterations that were discarded."""
        return self._posterior.n_burnin

    @property
    def n_thin(self) -> int:
        """One iteration in so many was kept."""
        return self._posterior.n_thin

    @property
    def divergences(self) -> int:
        """The divergent iterations of NUTS after the burn-in."""
        return self._posterior.divergences

    @property
    def sims_list(self) -> list[pd.DataFrame]:
        """The draws: for each chain, a frame with a column for each parameter."""
        table = draws_table(self._model)
        return [
            pd.DataFrame(x, columns=table.columns)
            for x in self._posterior.draws.by_chain(table.to_numpy())
        ]

    @property
    def n_sims(self) -> int:
        """The draws that were kept, in all chains together."""
        return len(self._posterior.draws)

    @property
    def Sigma(self) -> list[Array]:
        """The covariance of each random term, numbered as in `sims_list`."""
        order = term_order([len(design.levels) for design in self._model.random_designs])
        return [self._model.variances[i].copy() for i in order]

    @property
    def acceptance(self) -> Any:
        """After the burn-in: the mean rate of NUTS, or that of each Metropolis step."""
        metropolis = self._posterior.proposals is not None
        return (
            self._by_walker(self._posterior.acceptance)
            if metropolis
            else float(self._posterior.acceptance[0])
        )

    @property
    def prop_sd(self) -> pd.Series | None:
        """The tuned standard deviation of each Metropolis proposal; None for NUTS."""
        return (
            None
            if self._posterior.proposals is None
            else self._by_walker(self._posterior.proposals)
        )

    @property
    def dic(self) -> float:
        """The deviance information criterion, given the random effects."""
        return (found := Criteria.of(self._model)).total(found.dic)

    @property
    def waic(self) -> float:
        """Watanabe's information criterion, given the random effects, on a deviance's scale."""
        return (found := Criteria.of(self._model)).total(found.waic)

    def summary(self) -> Summary:
        """The summary, laid out as R prints it. It has coda's `statistics` and `quantiles`."""
        return summarise(self._model)

    def diagnostics(self) -> pd.DataFrame:
        """For each parameter, ``r_hat``, ``ess_bulk`` and ``ess_tail``, as ArviZ defines them."""
        return chain_diagnostics(self._model)

    def confint(self, parm: Any = None, level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """Equal-tailed credible intervals for columns of `sims_list`, by name or position.

        By default, for the coefficients, phi, p and the variances.
        """
        return credible_intervals(self._model, parm, level)

    def predict(  # type: ignore[override]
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
        view = conditioning(self._model, "~ 0" if averaged else options["re_form"])
        table = prediction.intervals(view, newdata, options, supplied)
        table.insert(0, "fit", estimate.to_numpy())
        return table

    def simulate(  # type: ignore[override]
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
        view = conditioning(self._model, re_form)
        supplied = {"offset": offset, "weights": weights}
        new = flag("allow_new_levels", allow_new_levels)
        return prediction.simulate(view, nsim, seed, newdata, supplied, new)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """DIC and WAIC of this fit and of other Bayesian fits of the same rows. Lower is better.

        ``pD`` and ``pWAIC`` are their effective numbers of parameters and ``SE`` is WAIC's standard
        error. ``dDIC`` and ``dWAIC`` are the excess over the least, and ``dSE`` the latter's error.
        """
        if test is not None:
            raise ArgumentError(f"A Bayesian fit has no test={test!r}. {REMEDY}")
        return criteria.compare_posteriors(named_models([self, *others]))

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
        return plot_posterior(self._model, self, which, parm, ax, seed)

    def to_arviz(self, *, pointwise: bool | None = None, seed: Seed = 0) -> Any:
        """The draws and the sampler's statistics, for ArviZ.

        With `pointwise`, also the response and, for each draw and row, the log-likelihood and a
        replicate drawn with `seed`. By default they are included up to 20 million values.
        A row that a frequency weight repeats is one value, the sum over its repeats.
        """
        return criteria.to_arviz(self._model, pointwise, seed)
