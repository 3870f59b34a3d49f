"""glmmTMB's families and types of prediction, from the package's families and wrappers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cplm_py._arguments import choice, number
from cplm_py._errors import ArgumentError, DataError
from cplm_py.families import jet
from cplm_py.families.base import Family, Quantity, Rows
from cplm_py.families.dispersion import SCALES, log_dispersion, with_dispersion_part
from cplm_py.families.hurdle import ZeroAltered
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.families.links import PowerLink
from cplm_py.families.truncated import ZeroTruncated
from cplm_py.families.tweedie import Tweedie
from cplm_py.fitting.family_names import (
    ChosenFamily,
    family_word,
    name_of_family,
    read_family,
    split_call,
)
from cplm_py.rows.responses import non_negative_response
from cplm_py.rows.training import Training

#: glmmTMB's names, with those in `FAMILIES` of the families that they wrap.
NAMES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "poisson": "poisson",
    "nbinom1": "nbinom1",
    "nbinom2": "negbin",
    "truncated_poisson": "poisson",
    "truncated_nbinom1": "nbinom1",
    "truncated_nbinom2": "negbin",
    "Gamma": "Gamma",
    "ziGamma": "Gamma",
    "lognormal": "lognormal",
    "inverse.gaussian": "inverse.gaussian",
    "tweedie": "tweedie",
}


def read_any_family(
    given: Any, link: Any, p: Any, maximum: Any, others: Sequence[str] = ()
) -> ChosenFamily:
    """The arguments `family`, `link`, `p` and `maximum`. The family has no wrappers yet.

    `others` are the names that the caller has read itself, for an error to list.
    """
    given, link, theta = split_call(given, link)
    by_word = {family_word(name): name for name in NAMES}
    plain = isinstance(given, str) and "(" not in given
    name = by_word.get(family_word(given), given) if plain else given
    name = choice("family", name, NAMES if name in others else [*NAMES, *others])
    highest = choice("maximum", maximum, ("interior", "highest")) == "highest"
    if (p is not None or highest) and name != "tweedie":
        raise ArgumentError("p and maximum go with family='tweedie'.")
    if name == "tweedie":
        if theta is not None:
            raise ArgumentError("Give the Tweedie's index as p=.")
        family = Tweedie(PowerLink.parse("log" if link is None else link), highest=highest)
        fixed = {} if p is None else {"power": number("p", p, 1, 2)}
        if fixed:
            family = replace(family, bound_p=(fixed["power"], fixed["power"]))
        return ChosenFamily(name, family, non_negative_response, fixed)
    chosen = read_family(NAMES[name], [NAMES[name]], link=link, theta=theta, part="cond")
    if name.startswith("truncated") and chosen.link != "log":
        raise ArgumentError(f"family={name!r} takes only the log link.")
    amounts = chosen.family.support == "amount"
    return replace(chosen, name=name, reader=non_negative_response if amounts else chosen.reader)


def _lacks_zeros(chosen: ChosenFamily) -> bool:
    amounts = chosen.family.support == "amount" and chosen.name != "tweedie"
    return amounts or chosen.name.startswith("truncated")


def dispersed(chosen: ChosenFamily) -> Family:
    """The family for a model with a `dispformula`."""
    if type(chosen.family) not in SCALES or chosen.fixed.keys() - {"power"}:
        raise ArgumentError(
            f"This {chosen.name} family has no dispersion to estimate, so it takes no dispformula."
        )
    return with_dispersion_part(chosen.family)


def with_parts(chosen: ChosenFamily, zero: bool, dispersion: bool) -> Family:
    """The family, wrapped for a zero part and a dispersion part."""
    family = dispersed(chosen) if dispersion else chosen.family
    if not zero:
        return ZeroTruncated(family) if chosen.name.startswith("truncated") else family
    if family.support == "real":
        raise ArgumentError(
            "A normal response has no zeros of its own to tell from extra ones, so it takes no "
            "ziformula. For amounts with zeros use family='ziGamma', 'lognormal' or 'tweedie'."
        )
    return ZeroAltered(family) if _lacks_zeros(chosen) else ZeroInflated(family)


def check_zeros(chosen: ChosenFamily, training: Training) -> None:
    """Refuse zeros that neither the family nor a zero part allows."""
    zeros = training.totals.zeros
    if zeros and _lacks_zeros(chosen) and "zero" not in training.blueprint.designs:
        assert training.frame is not None
        raise DataError(
            f"The response {training.blueprint.specification.responses[0]} is zero in "
            f"{training.frame.where(training.block.rows.y == 0)}, and family={chosen.name!r} has "
            "no zeros. Model them in a zero part, as with ziformula='~ 1', or leave them out."
        )


def name_of(family: Family) -> str:
    """glmmTMB's name for a family with its wrappers."""
    if isinstance(family.innermost, Tweedie):
        return "tweedie"
    name = name_of_family(family).replace("negbin", "nbinom2")
    if not isinstance(family, ZeroAltered | ZeroTruncated):
        return name
    if family.support == "count":
        return f"truncated_{name}"
    return "ziGamma" if name == "Gamma" else name


def log_sigma(family: Family, eta: Sequence[Jet]) -> Jet:
    """The log of what R's ``sigma`` gives."""
    scale = SCALES.get(type(family.innermost))
    return log_dispersion(family, eta) * (scale.sigma_power if scale else 1.0)


def quantities(family: Family) -> dict[str, Quantity]:
    """glmmTMB's types of `predict`, and then the family's own."""
    own = family.quantities()
    conditional = own["response"]
    zlink = Quantity(lambda rows, eta: Jet(-math.inf), parts=())
    if isinstance(family, ZeroInflated | ZeroAltered):
        zlink = Quantity.of_predictor(-1, "zero")
        inner = family.positive if isinstance(family, ZeroAltered) else family.base
        conditional = inner.quantities()["response"]
        if isinstance(inner, ZeroTruncated):
            scaled = conditional.scaled
            parts = family.mean_name, "disp"
            conditional = Quantity(
                lambda rows, eta: scaled(rows, eta[:-1]), conditional.back, parts
            )

    def dispersion(rows: Rows, eta: Sequence[Jet]) -> Jet:
        return log_sigma(family, eta)

    found = {
        "link": own["link"],
        "response": own["response"],
        "conditional": conditional,
        "zprob": replace(zlink, back=jet.expit),
        "zlink": zlink,
        "disp": Quantity(dispersion, jet.exp, ("disp",)),
    }
    return found | {name: x for name, x in own.items() if name not in found}
