"""The base of mixed models whose marginal likelihood was maximised."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py._types import Seed
from cplm_py.engines.mixed.estimate import (
    MixedEstimate,
)
from cplm_py.fitting.laplace import LaplaceSolution, at_maximum
from cplm_py.inference import mixed_intervals
from cplm_py.results.effects import EffectsFit
from cplm_py.results.fit import Fit, holding


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(EffectsFit):
    """A mixed model whose marginal likelihood was maximised."""

    @property
    def _integrates(self) -> bool:
        """Whether anything is integrated out, which a `glmm` need not have."""
        return isinstance(self._model.solution, LaplaceSolution)

    @property
    def _mixed(self) -> MixedEstimate:
        return self._model.solution_as(LaplaceSolution).mixed

    @property
    def nAGQ(self) -> int:
        """The quadrature's nodes in each dimension; 1 is Laplace's approximation."""
        return self._mixed.approximation.nodes if self._integrates else 1

    @property
    def curvature(self) -> str:
        """The information that scales the approximation: "expected" or "observed"."""
        observed = not self._integrates or self._mixed.approximation.observed
        return "observed" if observed else "expected"

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or some effects are perfectly correlated."""
        if not self._integrates:
            return False
        pairs = zip(self._mixed.terms, self._mixed.parameters, strict=True)
        return any(term.null_axes(x).any() for term, x in pairs)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """Likelihood-ratio tests of each fixed term, or between fits, by maximum likelihood."""
        tested = self if others else holding(self, at_maximum(self._model))
        return Fit.anova(tested, *others, test=test)

    def confint(  # type: ignore[override]
        self,
        parm: Any = None,
        level: float = 0.95,
        *,
        method: str = "wald",
        nsim: int | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Intervals for the coefficients, the effects' spreads, and such as phi and p.

        Parameters
        ----------
        parm : str, int or list, optional
            Names, or positions from 0; by default, all. As in lme4, the effects' parameters are
            named such as ``sd_(Intercept)|g`` and ``cor_x.(Intercept)|g``.
        level : float
        method : {"wald", "profile", "boot"}
            Wald intervals for the coefficients and profile-likelihood ones for the rest; profiles
            for all; or percentiles of a parametric bootstrap.
        nsim, seed, progress
            For ``method="boot"``, as in `bootstrap`.
        """
        if choice("method", method, ("wald", "profile", "boot")) == "boot":
            nsim = 500 if nsim is None else nsim
            return mixed_intervals.percentiles(self._model, parm, level, nsim, seed, progress)
        if any(x is not None for x in (nsim, seed, progress)):
            raise ArgumentError('nsim, seed and progress go with method="boot".')
        if not self._integrates:
            return Fit.confint(self, parm, level, method=method)
        return mixed_intervals.confint(self._model, parm, level, method == "profile")
