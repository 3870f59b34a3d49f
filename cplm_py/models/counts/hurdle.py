"""Hurdle models for counts (Mullahy, 1986), with the conventions of R's pscl."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError, DataError
from cplm_py.families.counts import CountFamily
from cplm_py.families.hurdle import Hurdle as HurdleFamily
from cplm_py.families.links import BINARY_LINKS, BinaryLink
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.family_names import families_of
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.models.counts.shared import (
    ZerosFit,
    both_parts,
    count_family,
    count_theta,
    dist_of,
    pscl_summary,
)
from cplm_py.report.summary import Summary

CONVENTIONS = Conventions(fitter="hurdle", quartiles=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hurdle(ZerosFit):
    """The result of `hurdle`.

    Its parts are ``"count"`` and ``"zero"``; the latter models P(y > 0). The types of `predict`
    are ``"response"``, ``"count"`` (the mean before truncation), ``"zero"`` (as in pscl, the ratio
    of P(y > 0) to the count part's own), ``"prob"`` (of each count) and ``"link"``.
    """

    _FIRST_SLOTS = (
        "dist",
        "zero_dist",
        "link",
    )

    @property
    def zero_dist(self) -> str:
        """The zero part's distribution."""
        return dist_of(self._model, "zero_dist", "binomial")

    @property
    def link(self) -> str:
        """The zero part's link."""
        return self._model.family.links["zero"]

    @property
    def zero_theta(self) -> float:
        """The theta of a zero part that is a censored count; NaN for a binomial one."""
        return math.nan if self.zero_dist == "binomial" else count_theta(self._model, "zero_theta")

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        zero = "binomial" if self.zero_dist == "binomial" else f"censored {self.zero_dist}"
        titles = {
            "count": f"Count model coefficients (truncated {self.dist} with log link):",
            "zero": f"Zero hurdle model coefficients ({zero} with {self.link} link):",
        }
        return pscl_summary(self._model, titles, hurdle=True)


@public
def hurdle(
    formula: str,
    data: Any,
    *,
    dist: str = "poisson",
    zero_dist: str = "binomial",
    link: str = "logit",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    theta: float | None = None,
    start: Mapping[str, Any] | None = None,
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> Hurdle:
    """Fit a hurdle model: one part for P(y > 0), and a zero-truncated count for the rest.

    Parameters
    ----------
    formula : str
        ``y ~ x | z``, as in `zeroinfl`.
    data : table or path
    dist : {"poisson", "negbin", "geometric"}
        The count part's law.
    zero_dist : {"binomial", "poisson", "negbin", "geometric"}
        P(y > 0) is a binomial probability, or that of a count with a log link being positive.
    link : {"logit", "probit", "cloglog", "cauchit", "log"}
        The link of a binomial zero part.
    weights, offset, subset, na_action, contrasts, theta, start, control, chunksize, context
        As in `zeroinfl`.

    Returns
    -------
    Hurdle

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.hurdle("mdvis ~ xage | logc", cp.load_data("RandHIE"), dist="negbin")
    >>> fit.predict({"xage": [30], "logc": [0]}, type="prob", at=[0, 1]).round(2).to_numpy()
    array([[0.23, 0.22]])
    """
    request = Request(
        hurdle,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        chunksize=chunksize,
        context=context,
    )

    count = count_family(dist, theta)
    limits = read_control(control)
    family = HurdleFamily(count.family, BinaryLink(choice("link", link, BINARY_LINKS)))
    fixed = count.fixed
    if choice("zero_dist", zero_dist, ("binomial", *families_of("count"))) != "binomial":
        if link not in ("logit", "log"):
            raise ArgumentError(f"link={link!r} goes with zero_dist='binomial'.")
        zero = count_family(zero_dist, part="zero")
        assert isinstance(zero.family, CountFamily)
        family = HurdleFamily(count.family, zero.family)
        fixed = fixed | zero.fixed
    parts = both_parts(request, formula, count, (zero_dist, link) == ("binomial", "logit"))
    training = request.prepare(parts, count.reader, "frequency")
    checks.check_response_varies(training, constant_is_fine=True)
    if not training.totals.zeros:
        raise DataError(
            f"The response {training.blueprint.specification.responses[0]} has no zeros, so there "
            "is no hurdle to estimate. Use zerotrunc()."
        )
    inits = starting_values(start, training, family, fixed)
    settings = Settings(request.origin(CONVENTIONS), limits, fixed, inits)
    return Hurdle(_model=fit(family, training, settings))
