"""R's families for `glm`: their links, their responses, and R's log-likelihood of each."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from cplm_py._arguments import choice
from cplm_py._errors import ArgumentError
from cplm_py.families.base import Family
from cplm_py.families.binomial import Binomial, QuasiBinomial, QuasiPoisson
from cplm_py.families.continuous import Gamma, Gaussian
from cplm_py.families.counts import Poisson
from cplm_py.families.links import BINARY_LINKS, BinaryLink, PowerLink
from cplm_py.rows import responses
from cplm_py.rows.responses import non_negative_response
from cplm_py.rows.training import ResponseReader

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
class ChosenFamily:
    """The arguments `family` and `link`, checked."""

    name: str
    family: Family
    link: str
    reader: ResponseReader

    @classmethod
    def read(cls, family: Any, link: Any) -> ChosenFamily:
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
