"""Hurdle models for counts (Mullahy, 1986), with the conventions of R's pscl."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError, BoundaryWarning, DataError, warn
from cplm_py._types import IntArray
from cplm_py.engines.basis import find_bases
from cplm_py.engines.blocks import Block, Mapped, Source
from cplm_py.engines.estimate import Estimate
from cplm_py.families import jet
from cplm_py.families.base import Quantity, Rows
from cplm_py.families.counts import NegativeBinomial
from cplm_py.families.hurdle import Hurdle as HurdleFamily
from cplm_py.families.jet import Jet
from cplm_py.families.links import BINARY_LINKS, BinaryLink
from cplm_py.families.truncated import log_positive
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import (
    DISTS,
    ZERO_SHAPE,
    count_family,
    read_control,
    starting_values,
    theta_and_error,
)
from cplm_py.fitting.fixed import fit_family
from cplm_py.fitting.notes import mean_notes, probability_notes, theta_notes
from cplm_py.fitting.request import Request
from cplm_py.models.counts.shared import PsclFit, both_parts, pscl_fields
from cplm_py.report.summary import Summary
from cplm_py.report.tables import figure
from cplm_py.rows.responses import count_response


def _without_zeros(block: Block) -> Block:
    """The count part's rows: the zeros say nothing of it, so they get no weight."""
    weights = block.frequencies * (block.rows.y > 0)
    return replace(block, matrices={"count": block.matrices["count"]}, frequency=weights)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hurdle(PsclFit):
    """The result of `hurdle`.

    Its parts are ``"count"`` and ``"zero"``; the latter models P(y > 0). The types of `predict`
    are ``"response"``, ``"count"`` (the mean before truncation), ``"zero"`` (as in pscl, the ratio
    of P(y > 0) to the count part's own), ``"prob"`` (of each count) and ``"link"``.

    Attributes
    ----------
    zero_dist, link : str
        The zero part's law and link.
    """

    zero_dist: str
    link: str

    _PROFILED = PsclFit._PROFILED | {"zero_theta": (ZERO_SHAPE, NegativeBinomial.theta_of)}

    def _quantities(self) -> dict[str, Quantity]:
        family = self._family
        assert isinstance(family, HurdleFamily)

        def log_ratio(rows: Rows, eta: Sequence[Jet]) -> Jet:
            return family.log_shares(rows, eta)[0] - log_positive(
                family.base, rows, family.counting(eta)
            )

        return {
            "response": Quantity(family.log_mean, jet.exp),
            "zero": Quantity(log_ratio, jet.exp),
            **self._count_quantities(),
        }

    @property
    def zero_theta(self) -> float:
        """The theta of a zero part that is a censored count; NaN for a binomial one."""
        return np.nan if self.zero_dist == "binomial" else theta_and_error(self, ZERO_SHAPE)[0]

    def _refit(
        self,
        columns: Mapping[str, IntArray] | None = None,
        fixed: Mapping[str, float] | None = None,
        source: Source | None = None,
    ) -> Estimate:
        if columns is not None:
            positive = Mapped(source or self._rows("A refit").source, _without_zeros)
            columns = {**columns, "count": find_bases(positive, columns)["count"].kept}
        return super()._refit(columns, fixed, source)

    def summary(self) -> Summary:
        """The summary, laid out as R prints it."""
        zero = ("censored " if self.zero_dist != "binomial" else "") + self.zero_dist
        titles = {
            "count": f"Count model coefficients (truncated {self.dist} with log link):",
            "zero": f"Zero hurdle model coefficients ({zero} with {self.link} link):",
        }
        parts = ("count", self.dist, self.theta), ("zero", self.zero_dist, self.zero_theta)
        thetas = ", ".join(f"{part} = {figure(x)}" for part, dist, x in parts if dist == "negbin")
        return self._summary(titles, thetas and f"Theta: {thetas}")


def _zero_theta_notes(found: Estimate) -> list[str]:
    """Warn if the zero part's theta is at an end of its range, or leaves the likelihood flat."""
    if ZERO_SHAPE not in found.likelihood.spans or ZERO_SHAPE in found.likelihood.fixed:
        return []
    if found.at_bound(ZERO_SHAPE) or found.inverse()[-1, -1] > 100 or found.drift[ZERO_SHAPE].any():
        message = (
            "The zero part's theta has no finite, single estimate: whether a count is positive "
            "says little about it. Use zero_dist='poisson', 'geometric' or 'binomial'."
        )
        return [warn(message, BoundaryWarning)]
    return []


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
    request = Request(hurdle, locals())
    (base, fixed) = count_family(dist, theta)
    settings = read_control(control)
    free_theta = dist == "negbin" and not fixed
    binary = BinaryLink(choice("link", link, BINARY_LINKS))
    family = HurdleFamily(base, binary)
    if choice("zero_dist", zero_dist, ("binomial", *DISTS)) != "binomial":
        if link not in ("logit", "log"):
            raise ArgumentError(f"link={link!r} goes with zero_dist='binomial'.")
        zero, zero_fixed = count_family(zero_dist, part="zero")
        family = HurdleFamily(base, zero)
        fixed = fixed | zero_fixed
        link = "log"
    training = request.prepare(both_parts(request), count_response, "frequency")
    checks.check_response_varies(training, constant_is_fine=True)
    if not training.census.zeros:
        raise DataError(
            f"The response {training.blueprint.specification.responses[0]} has no zeros, so there "
            "is no hurdle to estimate. Use zerotrunc()."
        )
    bases = find_bases(training.source) | find_bases(Mapped(training.source, _without_zeros))
    starts = starting_values(start, training, free_theta)
    found = fit_family(family, training, settings, fixed, starts, bases=bases)
    notes = _zero_theta_notes(found) or probability_notes(found, training, "zero", binary)
    notes += theta_notes(found) + mean_notes(found, training, (("zero",) if notes else ()))
    return Hurdle(
        **pscl_fields(request, training, found, settings, notes), zero_dist=zero_dist, link=link
    )
