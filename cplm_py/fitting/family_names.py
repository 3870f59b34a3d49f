"""The families that an argument can name, and the one reader of such arguments."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py.families.base import Family
from cplm_py.families.binomial import Binomial, QuasiBinomial, QuasiPoisson
from cplm_py.families.continuous import Gamma, Gaussian
from cplm_py.families.counts import NegativeBinomial, NegativeBinomial1, Poisson
from cplm_py.families.links import BINARY_LINKS, BinaryLink, PowerLink
from cplm_py.families.skewed import InverseGaussian, MeanLognormal
from cplm_py.rows.responses import (
    binomial_response,
    count_response,
    positive_response,
    real_response,
)
from cplm_py.rows.training import ResponseReader


class FamilyEntry(NamedTuple):
    """A family, its default link and the reader of its response."""

    kind: type[Any]
    link: str
    reader: ResponseReader
    #: Other packages' names for it, in lower case and without punctuation.
    aliases: tuple[str, ...] = ()
    theta: float | None = None  # if the name fixes it


#: A fitter offers the entries whose support it can model, and a saved file may hold any of them.
FAMILIES = {
    "gaussian": FamilyEntry(Gaussian, "identity", real_response),
    "Gamma": FamilyEntry(Gamma, "inverse", positive_response),
    "inverse.gaussian": FamilyEntry(
        InverseGaussian, "1/mu^2", positive_response, ("inversegaussian",)
    ),
    "lognormal": FamilyEntry(MeanLognormal, "log", positive_response),
    "poisson": FamilyEntry(Poisson, "log", count_response),
    "negbin": FamilyEntry(
        NegativeBinomial, "log", count_response, ("nb", "nbinom2", "negativebinomial")
    ),
    "geometric": FamilyEntry(NegativeBinomial, "log", count_response, theta=1.0),
    "nbinom1": FamilyEntry(NegativeBinomial1, "log", count_response),
    "quasipoisson": FamilyEntry(QuasiPoisson, "log", real_response),
    "binomial": FamilyEntry(Binomial, "logit", binomial_response),
    "quasibinomial": FamilyEntry(QuasiBinomial, "logit", binomial_response),
}
#: R's call as text, such as ``Gamma(link = "log")`` or ``MASS::negative.binomial(theta = 2)``.
_CALL = re.compile(
    r"""\s*(?:\w+::)?(?P<name>[\w.]+)\s*\(\s*
    (?:(?:theta\s*=\s*)?(?P<theta>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*,?\s*)?
    (?:link\s*=\s*)?["']?(?P<link>1/mu\^2|[A-Za-z]*)["']?\s*\)\s*""",
    re.VERBOSE,
)


def families_of(*supports: str) -> list[str]:
    """The names of the families with one of these supports."""
    return [name for name, entry in FAMILIES.items() if entry.kind.support in supports]


def name_of_family(family: Family) -> str:
    """The first name for a family, under any inflation, hurdle or truncation."""
    return next(name for name, entry in FAMILIES.items() if entry.kind is type(family.innermost))


def family_word(given: Any) -> Any:
    """The table's name for what an argument names; any other text, in lower case and letters."""
    if not isinstance(given, str):
        return given
    word = re.sub(r"\w+::|\(.*|[\W_]", "", given.lower())
    known = (name for name, entry in FAMILIES.items() if word in (name.lower(), *entry.aliases))
    return next(known, word)


def split_call(given: Any, link: Any = None, theta: Any = None) -> tuple[Any, Any, Any]:
    """The name, the link and theta, of which `given` may hold the last two as R's call."""
    if not (isinstance(given, str) and (call := _CALL.fullmatch(given))):
        return given, link, theta
    if call["theta"] and theta is not None:
        raise ArgumentError("theta is given twice: in family and as theta.")
    if call["link"] and link is not None:
        raise ArgumentError("The link is given twice: in family and as link.")
    return call["name"], call["link"] or link, float(call["theta"]) if call["theta"] else theta


@dataclass(frozen=True)
class ChosenFamily:
    """The arguments `family`, `link` and `theta`, checked."""

    name: str
    family: Family
    reader: ResponseReader
    fixed: dict[str, float]  # the predictor that theta holds, if it is given

    @property
    def link(self) -> str:
        """The link's name."""
        return self.family.links[self.family.mean_name]


def read_family(
    given: Any,
    valid: Collection[str],
    *,
    link: Any = None,
    theta: Any = None,
    argument: str = "family",
    part: str | None = None,
    elsewhere: Mapping[str, str] | None = None,
) -> ChosenFamily:
    """The family that a name or R's call gives, which must be among `valid`.

    `part` renames its first predictor. `elsewhere` has the error for each family of another
    fitter, in which ``{!r}`` stands for what was given.
    """
    given, link, theta = split_call(given, link, theta)
    word = family_word(given)
    if isinstance(word, str) and elsewhere and word in elsewhere:
        raise ArgumentError(elsewhere[word].format(given))
    known = isinstance(word, str) and word in valid and "(" not in given
    name = choice(argument, word if known else given, valid)
    entry = FAMILIES[name]
    link = entry.link if link is None else link
    if entry.kind.support == "proportion":
        family = entry.kind(BinaryLink(choice("link", link, BINARY_LINKS)))
    else:
        family = entry.kind(PowerLink.parse(link))
    if part is not None:
        family = replace(family, part=part)
    shape = next((p for p in family.parameters if p.name == "theta"), None)
    if theta is not None and (shape is None or entry.theta is not None):
        raise ArgumentError(f"theta goes with {argument}='negbin'.")
    theta = entry.theta if theta is None else theta
    fixed = (
        {}
        if theta is None or shape is None
        else {shape.predictor: shape.predictor_at("theta", theta)}
    )
    return ChosenFamily(name, family, entry.reader, fixed)
