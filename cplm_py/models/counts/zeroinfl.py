"""Zero-inflated counts (Lambert, 1992), with the conventions of R's pscl."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cplm_py._arguments import choice, public
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.links import BINARY_LINKS, BinaryLink
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.models.counts.shared import ZerosFit, both_parts, count_family, pscl_summary
from cplm_py.report.summary import Summary

CONVENTIONS = Conventions(fitter="zeroinfl", quartiles=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZeroInfl(ZerosFit):
    """The result of `zeroinfl`.

    Its parts are ``"count"`` and ``"zero"``. The types of `predict` are ``"response"``,
    ``"count"`` (the mean without the extra zeros), ``"zero"`` (the probability of an extra zero),
    ``"prob"`` (of each count) and ``"link"`` (the count part's linear predictor).
    """

    _FIRST_SLOTS = (
        "dist",
        "link",
    )

    @property
    def link(self) -> str:
        """The zero part's link."""
        return self._model.family.links["zero"]

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        titles = {
            "count": f"Count model coefficients ({self.dist} with log link):",
            "zero": f"Zero-inflation model coefficients (binomial with {self.link} link):",
        }
        return pscl_summary(self._model, titles)


@public
def zeroinfl(
    formula: str,
    data: Any,
    *,
    dist: str = "poisson",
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
) -> ZeroInfl:
    """Fit a zero-inflated count model: a row is an extra zero with probability q.

    Parameters
    ----------
    formula : str
        ``y ~ x | z``: the count part's terms, then q's. With no bar, both parts get the same terms
        and ``offset()``.
    data : table or path
    dist : {"poisson", "negbin", "geometric"}
        The count part's law. Its link is the logarithm.
    link : {"logit", "probit", "cloglog", "cauchit", "log"}
        The zero part's link.
    weights, offset, subset, na_action, contrasts
        As in `cpglm`, but weights repeat the row. `offset` goes to the count part.
    theta : float, optional
        Fix the negative binomial's theta.
    start : dict, optional
        Starting values: any of ``count``, ``zero`` and ``theta``.
    control, chunksize, context
        As in `glm`.

    Returns
    -------
    ZeroInfl

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.zeroinfl("mdvis ~ xage + female | logc", cp.load_data("RandHIE"))
    >>> list(fit.coef("zero").index)
    ['(Intercept)', 'logc']
    """
    request = Request(
        zeroinfl,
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
    family = ZeroInflated(count.family, BinaryLink(choice("link", link, BINARY_LINKS)))
    parts = both_parts(request, formula, count, link == "logit")
    training = request.prepare(parts, count.reader, "frequency")
    checks.check_response_varies(training, constant_is_fine=True)
    inits = starting_values(start, training, family, count.fixed)
    settings = Settings(request.origin(CONVENTIONS), limits, count.fixed, inits)
    return ZeroInfl(_model=fit(family, training, settings))
