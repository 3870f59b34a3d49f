"""Zero-inflated counts (Lambert, 1992), with the conventions of R's pscl."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cplm_py._arguments import choice, public
from cplm_py.families import jet
from cplm_py.families.base import Quantity
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.links import BINARY_LINKS, BinaryLink
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import count_family, read_control, starting_values
from cplm_py.fitting.fixed import fit_family
from cplm_py.fitting.notes import (
    mean_notes,
    probability_notes,
    sample_predictor,
    theta_notes,
    vanished_zero_notes,
)
from cplm_py.fitting.request import Request
from cplm_py.models.counts.shared import PsclFit, both_parts, pscl_fields
from cplm_py.report.summary import Summary
from cplm_py.rows.responses import count_response


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZeroInfl(PsclFit):
    """The result of `zeroinfl`.

    Its parts are ``"count"`` and ``"zero"``. The types of `predict` are ``"response"``,
    ``"count"`` (the mean without the extra zeros), ``"zero"`` (the probability of an extra zero),
    ``"prob"`` (of each count) and ``"link"`` (the count part's linear predictor).

    Attributes
    ----------
    link : str
        The zero part's.
    """

    link: str

    def _quantities(self) -> dict[str, Quantity]:
        link = BinaryLink(self.link)
        return {
            "response": Quantity(
                lambda rows, eta: eta[0] + link.log_probabilities(eta[-1])[1], jet.exp
            ),
            "zero": Quantity.of_predictor(-1, "zero", link.probability),
            **self._count_quantities(),
        }

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        titles = {
            "count": f"Count model coefficients ({self.dist} with log link):",
            "zero": f"Zero-inflation model coefficients (binomial with {self.link} link):",
        }
        return self._summary(titles, self._theta_line)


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
    request = Request(zeroinfl, locals())
    (base, fixed) = count_family(dist, theta)
    settings = read_control(control)
    family = ZeroInflated(base, BinaryLink(choice("link", link, BINARY_LINKS)))
    training = request.prepare(both_parts(request), count_response, "frequency")
    checks.check_response_varies(training, constant_is_fine=True)
    starts = starting_values(start, training, dist == "negbin" and not fixed)
    found = fit_family(family, training, settings, fixed, starts)
    zero = sample_predictor(found, training, "zero")
    notes = vanished_zero_notes(family, zero, training, "the count part alone")
    notes = notes or probability_notes(found, training, "zero", family.link)
    notes += theta_notes(found) + mean_notes(found, training, (("zero",) if notes else ()))
    return ZeroInfl(**pscl_fields(request, training, found, settings, notes), link=link)
