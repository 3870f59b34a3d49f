"""The base of results with random effects or smooths, however those were estimated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cplm_py._arguments import flag
from cplm_py._types import Seed
from cplm_py.inference import mixed_prediction
from cplm_py.inference.effects import coefficients_by_group, covariances_by_group, effects_by_group
from cplm_py.inference.probabilities import count_options
from cplm_py.inference.uncertainty import interval_options
from cplm_py.results.effect_plots import plot_ranef
from cplm_py.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectsFit(Fit):
    """A fitted model with random effects or smooths."""

    def fixef(self, part: str | None = None) -> pd.Series:
        """The fixed coefficients, as `coef`."""
        return self.coef(part)

    def ranef(self, condVar: bool = False, *, part: str | None = None) -> dict[str, pd.DataFrame]:
        """The random effects: for each group, a frame with a row for each level.

        With `condVar`, columns such as ``var((Intercept))`` and ``cov((Intercept), x)`` follow,
        which hold the effects' variances given the data. `part` is by default the mean.
        """
        return effects_by_group(self._model, flag("condVar", condVar), part)

    def VarCorr(self, part: str | None = None) -> dict[str, pd.DataFrame]:
        """The covariance matrix of each group's effects in a part. A smooth has one variance."""
        return covariances_by_group(self._model, part)

    def group_coef(self, part: str | None = None) -> dict[str, pd.DataFrame]:
        """Each level's own coefficients, fixed plus random, as lme4's ``coef`` gives them."""
        return coefficients_by_group(self._model, part)

    def plot_ranef(self, which: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw a caterpillar plot of each effect of the groups in `which`, and return the axes.

        Outside the mean, a group has its part's prefix, as in ``"zero_g"``. An autoregression is
        drawn as its groups' paths.
        """
        return plot_ranef(self._model, which, level, ax)

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        at: Any = None,
        re_form: Any = None,
        allow_new_levels: bool = False,
        marginal: bool = False,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        uncertainty: bool = False,
        seed: Seed = 0,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """Predictions, by default given each group's estimated effects.

        Parameters
        ----------
        newdata, type, se_fit, interval, level, uncertainty, seed, offset, weights, chunksize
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
        options = count_options(self._model, type, at, self._TABLE_TYPES)
        options.update(re_form=re_form, allow_new_levels=allow_new_levels, marginal=marginal)
        options.update(se_fit=se_fit, interval=interval, level=level)
        options.update(interval_options(self._model, interval, uncertainty, seed))
        return self._predict(newdata, chunksize, options, {"offset": offset, "weights": weights})

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        return mixed_prediction.predict(self._model, newdata, supplied, options)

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
        uncertainty: bool = False,
    ) -> Any:
        """`nsim` draws of the response, as columns ``sim_1``, ...

        As in lme4, each draw has fresh effects for every group. The terms in `re_form` (None for
        all) keep their estimated effects, and smooths always do. New levels, if they are allowed,
        get fresh effects. With `uncertainty`, each column has its own draw of the parameters and of
        the effects that are kept. The other arguments are those of `predict`.
        """
        supplied = {"offset": offset, "weights": weights}
        new = flag("allow_new_levels", allow_new_levels)
        view = mixed_prediction.conditioning(self._model, re_form)
        return mixed_prediction.simulate(view, nsim, seed, newdata, supplied, new, uncertainty)
