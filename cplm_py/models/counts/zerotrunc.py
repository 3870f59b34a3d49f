"""Regression for counts that are only recorded when positive (Grogger and Carson, 1991)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cplm_py._arguments import public
from cplm_py.families.truncated import ZeroTruncated
from cplm_py.fitting.arguments import read_control, starting_values
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.models.counts.shared import ZerosFit, count_family, glmm_call, pscl_summary
from cplm_py.report.summary import Summary
from cplm_py.rows.responses import positive_count_response

CONVENTIONS = Conventions(fitter="zerotrunc", residuals="deviance", quartiles=True)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZeroTrunc(ZerosFit):
    """The result of `zerotrunc`.

    The types of `predict` are ``"response"`` (the mean of a positive count), ``"count"`` (the mean
    before truncation), ``"prob"`` (of each count from 1) and ``"link"``.
    """

    _FIRST_SLOTS = ("dist",)

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        title = f"Coefficients (truncated {self.dist} with log link):"
        return pscl_summary(self._model, {"count": title})


@public
def zerotrunc(
    formula: str,
    data: Any,
    *,
    dist: str = "poisson",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    theta: float | None = None,
    start: Any = None,
    control: Mapping[str, Any] | None = None,
    chunksize: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> ZeroTrunc:
    """Fit a zero-truncated count model. The coefficients are those of the law before truncation.

    Parameters
    ----------
    formula : str
    data : table or path
    dist : {"poisson", "negbin", "geometric"}
    weights, offset, subset, na_action, contrasts, theta
        As in `zeroinfl`.
    start : array or dict, optional
        Starting coefficients, or a dict with any of ``count`` and ``theta``.
    control, chunksize, context
        As in `glm`.

    Returns
    -------
    ZeroTrunc

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.zerotrunc("mdvis ~ xage", cp.load_data("RandHIE"), subset="mdvis > 0")
    >>> round(float(fit.fitted().mean()), 2)
    4.16
    """
    request = Request(
        zerotrunc,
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
    family = ZeroTruncated(count.family)
    limits = read_control(control)
    parts = {"count": request.one_part(request.formula(formula), "hurdle()")}
    request.fixed_only(parts["count"], glmm_call(request, count, parts))
    training = request.prepare(parts, positive_count_response, "frequency")
    inits = starting_values(start, training, family, count.fixed)
    settings = Settings(request.origin(CONVENTIONS), limits, count.fixed, inits)
    return ZeroTrunc(_model=fit(family, training, settings))
