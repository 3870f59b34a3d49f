"""Regression for counts that are only recorded when positive (Grogger and Carson, 1991)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cplm_py._arguments import public
from cplm_py.families import jet
from cplm_py.families.base import Quantity
from cplm_py.families.truncated import ZeroTruncated
from cplm_py.fitting.arguments import count_family, read_control, starting_values
from cplm_py.fitting.fixed import fit_family
from cplm_py.fitting.notes import mean_notes, theta_notes
from cplm_py.fitting.request import Request
from cplm_py.models.counts.shared import PsclFit, pscl_fields
from cplm_py.report.summary import Summary
from cplm_py.rows.responses import positive_count_response


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZeroTrunc(PsclFit):
    """The result of `zerotrunc`.

    The types of `predict` are ``"response"`` (the mean of a positive count), ``"count"`` (the mean
    before truncation), ``"prob"`` (of each count from 1) and ``"link"``.
    """

    _DEFAULT_RESIDUALS = "deviance"

    def _quantities(self) -> dict[str, Quantity]:
        family = self._family
        # Symmetric in the log of the excess over 1, so that an interval stays above 1.
        response = Quantity(
            lambda rows, eta: jet.log(_excess(family.mean(rows, eta))), lambda x: jet.exp(x) + 1
        )
        return {"response": response, **self._count_quantities()}

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        title = f"Coefficients (truncated {self.dist} with log link):"
        return self._summary({"count": title}, self._theta_line)


def _excess(mean: jet.Jet) -> jet.Jet:
    return jet.where(mean.value <= 1, 0.0, mean - 1)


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
    request = Request(zerotrunc, locals())
    (base, fixed) = count_family(dist, theta)
    settings = read_control(control)
    parsed = request.formula()
    request.one_part(parsed, "hurdle")
    parts = {"count": request.fixed_only(parsed.mean)}
    training = request.prepare(parts, positive_count_response, "frequency")
    starts = starting_values(start, training, dist == "negbin" and not fixed)
    found = fit_family(ZeroTruncated(base), training, settings, fixed, starts)
    notes = theta_notes(found) + mean_notes(found, training)
    return ZeroTrunc(**pscl_fields(request, training, found, settings, notes))
