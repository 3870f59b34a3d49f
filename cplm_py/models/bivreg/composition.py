"""Which dependence, margins and zero inflation make a model, and the 24 that have names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from cplm_py._arguments import choice, flag
from cplm_py._errors import ArgumentError
from cplm_py.distributions.copulas import COPULAS
from cplm_py.models.bivreg.families.base import Bivariate, Independent, JointlyInflated
from cplm_py.models.bivreg.families.copula import CopulaPair
from cplm_py.models.bivreg.families.margins import MARGINS, SIDES, Margin
from cplm_py.models.bivreg.families.mixture import MIXINGS, Mixture
from cplm_py.models.bivreg.families.sarmanov import Sarmanov
from cplm_py.models.bivreg.families.shock import CommonShock

DEPENDENCES = (
    "independent",
    "shock",
    "mixture",
    "sarmanov",
    "frank",
    "clayton",
    "gumbel",
    "gaussian",
)
#: The dependences that come from a latent variable, and so have an EM algorithm.
LATENT = ("shock", "mixture")
_COMBINATIONS = (
    "These exist:\n"
    '  dependence="shock": margins "poisson" or "nb1", the same for both counts, and shock=\n'
    '  dependence="mixture": margins "poisson", and mixing "gamma", "invgauss" or "lognormal"\n'
    '  dependence="independent", "sarmanov", "frank", "clayton", "gumbel" or "gaussian": any two '
    f'margins of {", ".join(MARGINS)}, and inflate="margins"\n'
    'Each of them takes zero= with inflate="joint".'
)
_MIXING_TITLES = {"gamma": "gamma", "invgauss": "inverse Gaussian", "lognormal": "lognormal"}


@dataclass(frozen=True)
class Composition:
    """A model, apart from its formulas."""

    dependence: str
    margins: tuple[str, str] = ("poisson", "poisson")
    mixing: str | None = None
    #: The predictors of its zero parts: "zero" for (0, 0), or one for each inflated margin.
    zeros: tuple[str, ...] = ()
    #: The common shock has covariates: by default those of the two counts.
    varying_shock: bool = False
    constrain: bool = True

    @property
    def inflate(self) -> str | None:
        """The value of the argument `inflate`; None with no zero part."""
        return None if not self.zeros else "joint" if self.zeros == ("zero",) else "margins"

    def sides(self, centres: Sequence[float] = (0.0, 0.0)) -> list[Margin]:
        """The two margins, of which those that estimate P have these centres."""
        return [
            Margin(kind, side, f"{side}_zero" in self.zeros, centre * kind.endswith("p"))
            for kind, side, centre in zip(self.margins, SIDES, centres, strict=True)
        ]

    def family(self, centres: Sequence[float] = (0.0, 0.0)) -> Bivariate:
        """Its likelihood."""
        first, second = self.sides(centres)
        base: Bivariate = Independent(first, second)
        if self.dependence == "shock":
            base = CommonShock(self.margins[0] == "nb1")
        elif self.mixing is not None:
            base = Mixture(self.mixing)
        elif self.dependence == "sarmanov":
            base = Sarmanov(first, second)
        elif self.dependence in COPULAS:
            base = CopulaPair(first, second, self.dependence)
        return JointlyInflated(base) if self.inflate == "joint" else base

    @property
    def title(self) -> str:
        """The model in words."""
        joined = {
            "independent": "independent",
            "shock": "common shock with covariates" if self.varying_shock else "common shock",
            "mixture": f"{_MIXING_TITLES.get(str(self.mixing))} mixture",
            "sarmanov": "Sarmanov",
        }.get(self.dependence, f"{self.dependence.capitalize()} copula")
        margins = " and ".join(dict.fromkeys(MARGINS[kind] for kind in self.margins))
        inflated = {None: "", "joint": ", inflated at (0, 0)", "margins": ", inflated by margin"}
        return f"{margins}, {joined}{inflated[self.inflate]}"


_JOINT = ("zero",)
_EACH = tuple(f"{side}_zero" for side in SIDES)


def _named(dependence: str, margin: str = "poisson", **others: Any) -> Composition:
    return Composition(dependence, (margin, margin), **others)


#: Table 3 of Panagou (2020).
MODELS = {
    "DP": _named("independent"),
    "BP-1": _named("shock"),
    "BP-2": _named("shock", varying_shock=True),
    "BZIP-1": _named("shock", zeros=_JOINT),
    "BZIP-2": _named("shock", zeros=_JOINT, varying_shock=True),
    "BNB": _named("mixture", mixing="gamma"),
    "BIG": _named("mixture", mixing="invgauss"),
    "BLN": _named("mixture", mixing="lognormal"),
    "BPR": _named("sarmanov"),
    "BNBR": _named("sarmanov", "nb2"),
    "BSPR": _named("sarmanov"),
    "BSGPR": _named("sarmanov", "gp1"),
    "BGPR-1": _named("sarmanov", "gp1"),
    "BGPR-2": _named("sarmanov", "gp2"),
    "BGPR-P": _named("sarmanov", "gpp"),
    "BZIPR": _named("sarmanov", zeros=_JOINT),
    "BZINBR-1": _named("sarmanov", "nb1", zeros=_JOINT),
    "BZINBR-2": _named("sarmanov", "nb2", zeros=_JOINT),
    "BZINBR-P": _named("sarmanov", "nbp", zeros=_JOINT),
    "BPFR": _named("frank"),
    "BZIPFR": _named("frank", zeros=_EACH),
    "BNBFR": _named("frank", "nb2"),
    "BZINBFR": _named("frank", "nb2", zeros=_EACH),
    "CS": _named("shock", "nb1"),
}


def _margins(given: object) -> tuple[str, str]:
    if isinstance(given, list | tuple) and len(given) == 2:
        return choice("margins", given[0], MARGINS), choice("margins", given[1], MARGINS)
    kind = choice("margins", given, MARGINS)
    return kind, kind


def _stated(arguments: Mapping[str, Any], barred: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a composition that the arguments set."""
    stated: dict[str, Any] = {}
    for name, valid in (("dependence", DEPENDENCES), ("mixing", MIXINGS)):
        if arguments.get(name) is not None:
            stated[name] = choice(name, arguments[name], valid)
    if arguments.get("margins") is not None:
        stated["margins"] = _margins(arguments["margins"])
    if arguments.get("inflate") is not None:
        joint = choice("inflate", arguments["inflate"], ("joint", "margins")) == "joint"
        stated["zeros"] = _JOINT if joint else _EACH
    if barred and (arguments.get("zero") is not None or stated.get("zeros") == _JOINT):
        raise ArgumentError(
            "A formula's bar gives that count a zero part of its own, so it goes with neither "
            'zero= nor inflate="joint".'
        )
    return stated


def _from_name(name: object, stated: Mapping[str, Any], zero: bool, barred: bool) -> Composition:
    named = MODELS[choice("model", name, MODELS)]
    clashes = [field for field, value in stated.items() if getattr(named, field) != value]
    if clashes or (zero and not named.zeros) or (barred and named.zeros != _EACH):
        argument = clashes[0].replace("zeros", "inflate") if clashes else "the zero part"
        raise ArgumentError(
            f"model={name!r} ({named.title}) disagrees with {argument}. Give either model, or "
            "dependence, margins and zero with model=None."
        )
    return named


def _check_exists(found: Composition, shock: bool) -> None:
    dependence = found.dependence
    kinds = set(found.margins)
    faults = {
        f"margins {' and '.join(map(repr, dict.fromkeys(found.margins)))}": dependence in LATENT
        and kinds != {"poisson"}
        and (dependence, kinds) != ("shock", {"nb1"}),
        "mixing": found.mixing is not None and dependence != "mixture",
        "shock": shock and dependence != "shock",
        "zero inflation by margin": found.inflate == "margins" and dependence in LATENT,
    }
    for fault in (name for name, present in faults.items() if present):
        raise ArgumentError(
            f"There is no model with dependence={dependence!r} and {fault}. {_COMBINATIONS}"
        )


def compose(arguments: Mapping[str, Any], barred: tuple[str, ...] = ()) -> Composition:
    """The model that `bivreg`'s arguments ask for. `barred` are the sides with a zero part."""
    stated = _stated(arguments, barred)
    zero = arguments.get("zero") is not None
    if arguments.get("model") is not None:
        found = _from_name(arguments["model"], stated, zero, bool(barred))
    else:
        zeros = _JOINT if zero else tuple(f"{side}_zero" for side in barred)
        default = {"dependence": "mixture" if "mixing" in stated else "shock", "zeros": zeros}
        found = Composition(**{**default, **stated})
        if found.dependence == "mixture" and found.mixing is None:
            found = replace(found, mixing="gamma")
    _check_exists(found, arguments.get("shock") is not None)
    constrain = flag("constrain", arguments.get("constrain", True))
    if not constrain and found.dependence != "sarmanov":
        raise ArgumentError('constrain=False applies only to dependence="sarmanov".')
    return replace(found, constrain=constrain)
