"""What `glmer` and `hglm` share: their families, their warnings and their results' base."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cplm_py._arguments import choice, flag
from cplm_py._errors import ArgumentError, DataError
from cplm_py._types import Array
from cplm_py.engines.mixed.estimate import MixedEstimate
from cplm_py.engines.mixed.laplace import Marginal
from cplm_py.families import jet
from cplm_py.families.base import Family, Part, Quantity, Rows
from cplm_py.families.binomial import Binomial
from cplm_py.families.counts import CountFamily, NegativeBinomial
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.links import PowerLink
from cplm_py.fitting.arguments import SHAPE, shape_of, with_counts
from cplm_py.fitting.family_names import ChosenFamily, split_call
from cplm_py.fitting.mixed import variance_notes
from cplm_py.fitting.notes import (
    convergence_notes,
    drift_notes,
    mean_notes,
    probability_notes,
    sample_predictor,
    theta_notes,
    vanished_zero_notes,
)
from cplm_py.inference.intervals import wald_table
from cplm_py.inference.probabilities import count_probabilities
from cplm_py.models.mixed.shared import Lme4Fit
from cplm_py.report.summary import Section, Summary
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit
from cplm_py.results.mixed import MixedFit
from cplm_py.results.sections import closing_section, coefficient_section
from cplm_py.rows.responses import count_response
from cplm_py.rows.training import Training

#: Other packages' names for the negative binomial.
_NEGBIN = ("negbin", "nb", "nbinom2", "negative.binomial", "negative_binomial")
#: R's call, such as ``MASS::negative.binomial(theta = 2, link = "log")``.
_NEGBIN_CALL = re.compile(
    r"\s*(?:MASS::)?negative[._]binomial\s*\(\s*(?:theta\s*=\s*)?"
    r"(?P<theta>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,(?P<link>[^()]*))?\)\s*"
)


def read_family(
    family: Any, link: Any, theta: Any, valid: tuple[str, ...]
) -> tuple[ChosenFamily, dict[str, float]]:
    """The family, which must be among `valid`, and its theta if that is fixed."""
    if isinstance(family, str) and (call := _NEGBIN_CALL.fullmatch(family)):
        if theta is not None:
            raise ArgumentError("theta is given twice: in family and as theta.")
        family = f"negbin({call['link'] or ''})"
        theta = float(call["theta"])
    family, link = split_call(family, link)
    if isinstance(family, str):
        family = "negbin" if family.lower() in _NEGBIN else family.lower()
        if fitter := {"gaussian": "lmer", "tweedie": "cpglmm"}.get(family):
            raise ArgumentError(f"For family={family!r}, use {fitter}().")
    if choice("family", family, valid) != "negbin":
        if theta is not None:
            raise ArgumentError("theta goes with family='negbin'.")
        return ChosenFamily.read(family, link), {}
    law = NegativeBinomial(PowerLink.parse("log" if link is None else link))
    fixed = {} if theta is None else {SHAPE: shape_of("theta", theta)}
    return ChosenFamily("negbin", law, law.link.name, count_response), fixed


def count_notes(found: MixedEstimate, training: Training) -> list[str]:
    """Warn of whatever is amiss with the fit."""
    own = found.estimate
    family = found.estimate.likelihood.family
    if isinstance(family, Binomial):
        notes = probability_notes(own, training, family.part, family.link)
        notes += drift_notes(own, training.blueprint) + variance_notes(found, training)
        return notes + convergence_notes(own.maximum.failure)
    notes = []
    if isinstance(family, ZeroInflated):
        zero = sample_predictor(own, training, "zero")
        notes = vanished_zero_notes(family, zero, training, "the count part alone")
        notes = notes or probability_notes(own, training, "zero", family.link)
    explained = ("zero",) if notes else ()
    notes += theta_notes(own) + variance_notes(found, training)
    return notes + mean_notes(own, training, explained)


def weighted_counts(fit: Fit) -> bool:
    """Whether weights repeat rows, or act as repeats, which a simulation does not imitate."""
    block = fit._rows("A bootstrap").block
    family = getattr(fit._family, "base", fit._family)
    multiplied = isinstance(family, CountFamily) and np.any(block.rows.prior != 1)
    return bool(multiplied or (block.frequencies != 1).any())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountMixedFit(Lme4Fit):
    """A mixed model of counts or proportions.

    Attributes
    ----------
    family, link, method : str
    """

    family: str
    link: str
    method: str
    #: The counts of ``predict(type="prob")``, first and last; None if the model has no count law.
    _count_range: tuple[int, int] | None

    _PROFILED = {"theta": (SHAPE, NegativeBinomial.theta_of)}  # noqa: RUF012 (a ClassVar)
    _DEFAULT_RESIDUALS: ClassVar[str] = "deviance"

    def _parts(self) -> list[Part]:
        return [Part(name, f"{name}_", name) for name in (self._mean_part, "zero")]

    def _quantities(self) -> dict[str, Quantity]:
        name = self._mean_part
        family = self._family
        base: Family = getattr(family, "base", family)
        mean = Quantity.of_predictor(0, name, lambda x: base.mean(Rows(x.value), [x]))
        found = {"link": Quantity.of_predictor(0, name), "response": mean}
        if not isinstance(family, ZeroInflated):
            return found
        return found | {
            "response": Quantity(lambda rows, eta: jet.log(family.mean(rows, eta)), jet.exp),
            "count": mean,
            "zero": Quantity.of_predictor(-1, "zero", family.link.probability),
        }

    @property
    def theta(self) -> float:
        """The negative binomial's shape: infinite for the Poisson, and NaN for other families."""
        if SHAPE in self._values:
            return NegativeBinomial.theta_of(self._values[SHAPE][0])
        return math.inf if self.family == "poisson" else math.nan

    def _refitted(self, marginal: Marginal, y: Array) -> MixedFit | None:
        if weighted_counts(self):
            raise DataError(
                "The weights act as repeats of rows, and a bootstrap must draw each repeat afresh. "
                "Repeat the rows in the data instead, or give exposures as an offset."
            )
        return super()._refitted(marginal, y)

    def _summary(self, title: str, family: str, *conventions: str) -> Summary:
        """The summary, given its first line and what follows the family's name in its second."""
        fixed = " (fixed)" if SHAPE in self._mixed.estimate.likelihood.fixed else ""
        sections = [
            *self._sections(title, f" Family: {self.family} ( {self.link} ){family}"),
            Section(f"Theta = {figure(self.theta)}{fixed}" if SHAPE in self._values else ""),
            coefficient_section(self, self._mean_part, "Fixed effects:"),
        ]
        if isinstance(self._family, ZeroInflated):
            heading = f"Zero-inflation model coefficients ({self._family.link.name} link):"
            sections.append(coefficient_section(self, "zero", heading))
        else:
            sections.append(self._correlation_section())
        return Summary._of(wald_table(self), [*sections, closing_section(self, *conventions)])

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """Likelihood-ratio tests of each fixed term, or between fits, by maximum likelihood."""
        return Fit.anova(self if others else self._tested(), *others, test=test)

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
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """As for `cpglmm`. For counts, ``type="prob"`` gives a column for each count in `at`."""
        asked = with_counts(self._quantities(), self._count_range, type, at)
        asked.update(re_form=re_form, allow_new_levels=allow_new_levels, marginal=marginal)
        asked.update(se_fit=se_fit, interval=interval, level=level)
        return self._predict(newdata, chunksize, asked, {"offset": offset, "weights": weights})

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        if options["type"] != "prob":
            return super()._predict_rows(newdata, supplied, **options)
        if flag("marginal", options.pop("marginal")):
            raise ArgumentError(
                'type="prob" is given the effects. For a new group\'s counts, tabulate simulate().'
            )
        view = self._conditioning(options.pop("re_form"))
        counts = options.pop("at")
        del options["type"]
        flag("allow_new_levels", options["allow_new_levels"])
        return count_probabilities(
            view, newdata, counts, supplied=supplied, random=view._given, **options
        )
