"""R's habits for one fitter: what its results print and give by default."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from cplm_py.families.base import Family, Quantity


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """Each fitter has one. A saved file only names it, by `fitter`."""

    fitter: str
    #: The default types of `predict` and of `residuals`, and the default method of `confint`.
    prediction: str = "response"
    residuals: str = "pearson"
    intervals: str = "wald"
    #: What `vcov` inverts. "observed" is the information in every parameter. "held" is that with
    #: the family's single numbers held. "expected" is a GLM's, times any Pearson dispersion, which
    #: brings t tests. "conditional" takes a mixed model's variances as known.
    errors: Literal["observed", "held", "expected", "conditional"] = "observed"
    #: The predictors that AIC leaves out, in a model of one part.
    uncounted: tuple[str, ...] = ()
    #: The predictors whose parts come first in ``coef()``, and prefixes other than the family's.
    leading_parts: tuple[str, ...] = ()
    prefixes: Mapping[str, str] = field(default_factory=dict)
    #: The fitter's names for the family's parts, and other names that it takes for those.
    part_names: Mapping[str, str] = field(default_factory=dict)
    #: The types of `predict`, if they are not the family's own.
    quantities: Callable[[Family], dict[str, Quantity]] | None = None
    #: Deviance and Pearson residuals are not divided by the dispersion.
    unscaled_residuals: bool = False
    #: The summary has the residuals' quartiles.
    quartiles: bool = False
    #: `drop1` compares deviances, with the dispersion or theta held.
    drops_by_deviance: bool = False
    #: What a warning calls the model without its zero part.
    uninflated: str = "the count part alone"

    @property
    def interval_covariance(self) -> str:
        """The type of `vcov` behind intervals. Holding phi and p would make them too narrow."""
        return "observed" if self.errors == "held" else "model"
