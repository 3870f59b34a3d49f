"""R's families for `glm`: their links, their responses, and R's log-likelihood of each."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError, DataError, warn
from cplm_py._types import Array
from cplm_py.engines.blocks import Block, Source
from cplm_py.engines.estimate import Estimate
from cplm_py.families.base import Family, Rows
from cplm_py.families.binomial import Binomial, Quasi, QuasiBinomial, QuasiPoisson, trials_of
from cplm_py.families.continuous import Gamma, Gaussian
from cplm_py.families.counts import Poisson
from cplm_py.families.jet import Jet
from cplm_py.families.links import BINARY_LINKS, BinaryLink, PowerLink
from cplm_py.models import responses
from cplm_py.models.checks import non_negative_response
from cplm_py.models.training import ResponseReader, Training

#: By R's name: the family, its default link and the reader of its response.
_FAMILIES: dict[str, tuple[Any, str, ResponseReader]] = {
    "gaussian": (Gaussian, "identity", responses.real_response),
    "Gamma": (Gamma, "inverse", responses.positive_response),
    "poisson": (Poisson, "log", responses.count_response),
    "quasipoisson": (QuasiPoisson, "log", non_negative_response),
    "binomial": (Binomial, "logit", responses.binomial_response),
    "quasibinomial": (QuasiBinomial, "logit", responses.binomial_response),
}
#: What to use for other families of R, whose names are written here without punctuation.
_ELSEWHERE = {
    **dict.fromkeys(("negbin", "nb", "negativebinomial"), "glm_nb(), where theta= fixes theta"),
    "tweedie": "cpglm()",
    "inversegaussian": "family='Gamma', or sevreg() for a heavier tail",
}
_CALL = re.compile(r"""\s*(\w+)\s*\(\s*(?:link\s*=\s*)?["']?(\w*)["']?\s*\)\s*""")


def split_call(family: Any, link: Any) -> tuple[Any, Any]:
    """The family's name and its link, if `family` is R's call as text."""
    if not (isinstance(family, str) and (call := _CALL.fullmatch(family))):
        return family, link
    if call[2] and link is not None:
        raise ArgumentError("The link is given twice: in family and as link.")
    return call[1], call[2] or link


@dataclass(frozen=True)
class Choice:
    """The arguments `family` and `link`, checked."""

    name: str
    family: Family
    link: str
    reader: ResponseReader

    @classmethod
    def read(cls, family: Any, link: Any) -> Choice:
        """`family` is a name, or R's call as text: ``"Gamma(link = 'log')"``."""
        family, link = split_call(family, link)
        if isinstance(family, str):
            if advice := _ELSEWHERE.get(re.sub(r"\(.*|[\W_]", "", family.lower())):
                raise ArgumentError(f"glm() has no family {family!r}: use {advice}.")
            family = {name.lower(): name for name in _FAMILIES}.get(family.lower(), family)
        kind, default, reader = _FAMILIES[choice("family", family, _FAMILIES)]
        link = default if link is None else link
        parsed = (
            BinaryLink(choice("link", link, BINARY_LINKS))
            if issubclass(kind, Binomial)
            else PowerLink.parse(link)
        )
        return cls(family, kind(parsed), parsed.name, reader)


def check_trials(training: Training, whole: bool) -> Training:
    """Warn of fractional successes. As in R, a row of no trials is not an observation."""

    def totals(block: Block) -> Array:
        trials = trials_of(block.rows)
        successes = trials * block.rows.y
        fractional = np.abs(successes - np.rint(successes)) > 1e-3
        return np.array([block.counts @ (trials == 0), fractional.sum()])

    empty, fractional = training.source.total(totals).tolist()
    if empty == training.census.nobs:
        raise DataError("The response has no trials in any row.")
    if fractional and whole:
        warn(
            f"The number of successes is not whole in {int(fractional):,} row(s). Give the trials "
            "as weights, or use family='quasibinomial'."
        )
    nobs = training.census.nobs - (int(empty) if empty.is_integer() else empty)
    return replace(training, census=replace(training.census, nobs=nobs))


def _known(found: Estimate, block: Block) -> list[Jet]:
    return found.likelihood.predictors(block, found.likelihood.matrices(block), found.maximum.x)


def deviance_of(found: Estimate, source: Source) -> tuple[float, float]:
    """The residual deviance, not divided by any dispersion, and the total prior weight."""

    def totals(block: Block) -> Array:
        with np.errstate(all="ignore"):
            lost = found.likelihood.family.deviance(block.rows, _known(found, block))
        return np.array([block.counts @ lost, np.sum(block.counts * block.rows.prior)])

    lost, weight = source.total(totals).tolist()
    return lost * math.exp(found.likelihood.fixed.get("disp", 0.0)), weight


def at_dispersion(found: Estimate, source: Source, phi: float) -> Estimate:
    """The same fit with phi held elsewhere, which does not move the coefficients."""
    likelihood = replace(found.likelihood, fixed={"disp": math.log(phi)})
    x = np.append(found.maximum.x[:-1], math.log(phi))
    at = likelihood.objective(source)(x, 2)
    maximum = replace(found.maximum, x=x, value=at.value, hessian=at.hessian)
    return replace(found, likelihood=likelihood, maximum=maximum)


def loglik_as_in_r(found: Estimate, training: Training) -> float:
    """R's ``logLik``. The dispersion is the mean deviance, and a gamma's weights repeat the row."""
    family = found.likelihood.family
    if not isinstance(family, Gamma | Gaussian):
        return math.nan if isinstance(family, Quasi) else float(found.maximum.value)
    deviance, weight = deviance_of(found, training.source)
    if not deviance:
        return math.inf
    repeats = isinstance(family, Gamma)
    log_phi = Jet(math.log(deviance / (weight if repeats else training.census.nobs)))

    def total(block: Block) -> float:
        rows, counts = (
            (Rows(block.rows.y), block.counts * block.rows.prior)
            if repeats
            else (block.rows, block.counts)
        )
        with np.errstate(all="ignore"):
            return float(counts @ family.loglik(rows, [_known(found, block)[0], log_phi]).value)

    return training.source.total(total)
