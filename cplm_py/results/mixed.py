"""The base of mixed models whose marginal likelihood was maximised."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, ConvergenceWarning, warn
from cplm_py._types import Array, IntArray, Seed
from cplm_py.engines.basis import find_bases
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.conditional_mode import Mode
from cplm_py.engines.mixed.effects import Layout
from cplm_py.engines.mixed.estimate import (
    MixedEstimate,
    conclude,
    maximise_marginal,
    observed_inverse,
    prepare_marginal,
)
from cplm_py.engines.mixed.laplace import Laplace, Marginal
from cplm_py.engines.mixed.search import off_boundary
from cplm_py.fitting.mixed import estimate_fields, random_terms
from cplm_py.inference import anova
from cplm_py.inference.intervals import wald_table
from cplm_py.inference.mixed_prediction import Combination
from cplm_py.report.summary import Section, Summary
from cplm_py.results.effects import EffectsFit
from cplm_py.results.mixed_sections import fixed_section, heading_section, random_section
from cplm_py.results.sections import closing_section
from cplm_py.rows.training import RowTotals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(EffectsFit):
    """A mixed model whose marginal likelihood was maximised."""

    _mixed: MixedEstimate
    _control: Control

    #: Single numbers that `confint` covers: the slot's name, its predictor, and the map between.
    _PROFILED: ClassVar[dict[str, tuple[str, Callable[[Any], Any]]]] = {}

    @property
    def control(self) -> dict[str, Any]:
        """The settings of the maximisation."""
        return {**vars(self._control), "PQL_init": self._mixed.approximation.quasi_start}

    @property
    def nAGQ(self) -> int:
        """The quadrature's nodes in each dimension; 1 is Laplace's approximation."""
        return self._mixed.approximation.nodes

    @property
    def curvature(self) -> str:
        """The information that scales the approximation: "expected" or "observed"."""
        return "observed" if self._mixed.approximation.observed else "expected"

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or some effects are perfectly correlated."""
        pairs = zip(self._mixed.terms, self._mixed.parameters, strict=True)
        return any(term.null_axes(x).any() for term, x in pairs)

    @property
    def _method(self) -> str:
        """How it was fitted, for the summary's heading."""
        if self.nAGQ == 1:
            return "the Laplace approximation"
        return f"the adaptive Gaussian Hermite approximation ({self.nAGQ} nodes)"

    @property
    def _quadrature_remark(self) -> str:
        return (
            (
                "Laplace's approximation is poor for these data: quadrature would move the "
                "estimates by more than a standard error. Use nAGQ=15."
            )
            if self._mixed.quadrature_shift > 1
            else ""
        )

    def _by_ml(self) -> Self:
        return self

    def _tested(self) -> Self:
        """The fit at its likelihood's maximum, against which other maxima can be set."""
        self._rows("A refit")
        if (fit := self._by_ml())._not_maximum:
            raise ArgumentError(fit._not_maximum)
        return fit

    def _drop_each(self, scope: Any, k: float) -> pd.DataFrame:
        return anova.drop_each(self._tested(), scope, k)

    def _joint_variance(self, combination: Combination) -> Array:
        pieces = (
            self._bases[n].expansion() if n in self._bases else np.eye(1) for n in self._values
        )
        slopes = combination.fixed @ linalg.block_diag(*pieces)
        return self._mixed.law.variance(slopes, combination.random, self._mixed.inverse)

    def _conditional_variances(self, block: int) -> Array:
        return self._mixed.conditional[block]

    def _marginal(self, what: str) -> tuple[Marginal, Pilot]:
        """The likelihood that was maximised, which `what` needs."""
        training = self._rows(what)
        found = self._mixed
        blocks = random_terms(training)[1]
        likelihood = found.estimate.likelihood
        how = found.approximation
        marginal = Marginal(
            likelihood, training.block, blocks, found.terms, Layout(blocks), how.observed, how.nodes
        )
        return marginal, Pilot(likelihood, training.source.sample())

    def _at_maximum(self, what: str) -> tuple[Laplace, Pilot]:
        marginal, pilot = self._marginal(what)
        mean = self._predictors(self._frame(what))[0].value
        point = marginal.at(self._mixed.x, Mode(np.zeros(marginal.layout.size), mean))
        if point is None:
            raise ArgumentError(f"{what} needs a fit that converged.")
        return point, pilot

    def _refitted(self, marginal: Marginal, y: Array) -> MixedFit | None:
        """The same model for another response, or None if that has no likelihood here."""
        training = self._rows("A refit")
        how = replace(self._mixed.approximation, quasi_start=False)
        source = MemorySource(replace(training.block, rows=training.block.rows.at(y)))
        marginal = replace(marginal, block=source.block, nodes=1)
        if (start := marginal.at(off_boundary(marginal, self._mixed.x))) is None:
            return None
        pilot = Pilot(marginal.likelihood, source.sample())
        census = RowTotals.of(source)
        found = conclude(maximise_marginal(start, pilot, how, Control(tol=1e-10)), pilot, how)
        # Without its table, it cannot be updated with the old response by mistake.
        rows = replace(training, source=source, census=census, table=None)
        return replace(self, **estimate_fields(found), _training=rows, _census=census, _notes=())

    def _other_covariance(self, type: str, cluster: Any) -> Array:
        if type != "observed":
            raise ArgumentError(
                f"A mixed model's rows are not independent, so it has no type={type!r}. Use "
                'type="observed", or bootstrap().'
            )
        found = self._mixed.estimate
        point = self._at_maximum('vcov(type="observed")')[0]
        return found.likelihood.expand(observed_inverse(point, found.maximum.free))

    def _reduced(self, columns: Mapping[str, IntArray]) -> tuple[float, int]:
        training = self._rows("A refit")
        how = self._mixed.approximation
        likelihood = replace(
            self._mixed.estimate.likelihood, bases=find_bases(training.source, columns)
        )
        variances = dict(enumerate(self._variances))
        start, pilot = prepare_marginal(
            likelihood, training.block, random_terms(training)[1], how, {}, variances
        )
        found = maximise_marginal(start, pilot, how, Control()).maximum
        if found.failure:
            warn(f"A refit did not converge: {found.failure}.", ConvergenceWarning)
        return found.value, len(found.x) - len(likelihood.fixed)

    def _laid_out(
        self, model: str, titles: Mapping[str, str], own: Section, *remarks: str
    ) -> Summary:
        """The summary of a `model`, with a title for each part and the class's `own` section."""
        several = len(self._blueprint.designs) > 1
        convention = f"The curvature is the {self.curvature} information. Standard errors " + (
            "use the observed information of all parameters."
            if several
            else "take the variances as known."
        )
        sections = [
            *heading_section(self, f"{model} fit by {self._method}"),
            *random_section(self),
            *(
                fixed_section(self, part, title)
                for part, title in titles.items()
                if part in {p.name for p in self._chosen(None)}
            ),
            own,
            closing_section(self, convention, *remarks, self._quadrature_remark),
        ]
        return Summary._of(wald_table(self), sections)

    def confint(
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
        from cplm_py.inference import mixed_intervals

        if choice("method", method, ("wald", "profile", "boot")) == "boot":
            nsim = 500 if nsim is None else nsim
            return mixed_intervals.percentiles(self, parm, level, nsim, seed, progress)
        if any(x is not None for x in (nsim, seed, progress)):
            raise ArgumentError('nsim, seed and progress go with method="boot".')
        return mixed_intervals.confint(self, parm, level, method == "profile")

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
            As in `simulate`: by default every group gets fresh effects.
        progress : bool, optional
            Show a progress bar. By default, one appears if the run takes over two seconds.

        Returns
        -------
        DataFrame
            A row for each draw. It is NaN, with a warning, where a refit failed.
        """
        from cplm_py.inference.mixed_intervals import bootstrap

        return bootstrap(self, nsim, seed, statistic, re_form, progress)
