"""What the Tweedie fitters share: their arguments, their checks and their results' slots."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cplm_py._arguments import choice, number, options
from cplm_py._errors import ArgumentError, BoundaryWarning, DataError, warn
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.families import jet
from cplm_py.families.base import Family, Part, Quantity, Rows
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink, PowerLink
from cplm_py.families.tweedie import Tweedie
from cplm_py.fitting import checks
from cplm_py.fitting.arguments import starting_coefficients
from cplm_py.fitting.fixed import fit_family
from cplm_py.fitting.notes import (
    convergence_notes,
    drift_notes,
    empty_level_notes,
    vanished_zero_notes,
)
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.report.summary import Section
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit
from cplm_py.rows.training import Training

PROFILED: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "phi": ("disp", np.exp),
    "p": ("power", float),
}
#: The keys of `inits` that hold coefficients, and their parts.
_COEFFICIENT_KEYS = {"beta": "tweedie", "zero": "zero", "disp": "disp"}


ZERO_LINKS = ("logit", "probit", "cloglog")


def parse_bound_p(given: Any) -> tuple[float, float]:
    """The range of p, from an argument that may be None."""
    if given is None:
        return Tweedie.bound_p
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
        raise ArgumentError(f"bound_p must be two numbers between 1 and 2, not {given!r}.")
    low, high = (number("Each end of bound_p", x, 1, 2) for x in given)
    if low >= high:
        raise ArgumentError(f"bound_p must increase, not {given!r}. To fix p, give p=.")
    return low, high


@dataclass(frozen=True)
class Settings:
    """The arguments link, p, bound_p, control and optimizer of a Tweedie fitter, checked."""

    family: Tweedie
    control: Control
    fixed: Mapping[str, float]
    extra: Mapping[str, Any]  # the fitter's own keys of `control`

    @classmethod
    def read(cls, request: Request, control_keys: Iterable[str] = ()) -> Settings:
        """From a request for a fitter that has those five arguments."""
        given = request.arguments
        control, extra = Control.parse(
            given["control"], given["optimizer"], ["bound_p", *control_keys]
        )
        if "bound_p" in extra and given["bound_p"] is not None:
            raise ArgumentError("bound_p is given twice: as an argument and in control.")
        wanted = extra.pop("bound_p", given["bound_p"])
        bounds = parse_bound_p(wanted)
        fixed = {}
        if given["p"] is not None:
            fixed["power"] = number("p", given["p"], 1, 2)
            if wanted is not None:
                number("With this bound_p, p", given["p"], *bounds, closed=True)
            bounds = fixed["power"], fixed["power"]
        return cls(Tweedie(PowerLink.parse(given["link"]), bounds), control, fixed, extra)


def take_zero_link(request: Request) -> BinaryLink:
    """The zero part's link. As in pscl it may be given as `link`, so call this first."""
    given = request.arguments
    link = given["link"]
    if isinstance(link, str) and link in ZERO_LINKS and given["zero_link"] in ("logit", link):
        given.update(zero_link=link, link="log")
    return BinaryLink(choice("zero_link", given["zero_link"], ZERO_LINKS))


def dispersion_part(request: Request) -> dict[str, Terms]:
    """The part that `dispformula` adds, if it is given."""
    if request.arguments["dispformula"] is None:
        return {}
    return {"disp": request.fixed_only(request.formula("dispformula", response=False).mean)}


def starting_values(
    given: Any, training: Training, settings: Settings, more: Iterable[str] = ()
) -> dict[str, Any]:
    """`inits`, by predictor. The keys in `more` are passed through for the fitter to check."""
    designs = training.blueprint.designs
    keys = [key for key, part in _COEFFICIENT_KEYS.items() if part in designs]
    inits = options(
        "inits",
        given,
        [
            *keys,
            *(["phi"] if "disp" not in designs else []),
            *(["p"] if not settings.fixed else []),
            *more,
        ],
    )
    found = {key: inits[key] for key in more if key in inits}
    for key in set(keys) & set(inits):
        part = _COEFFICIENT_KEYS[key]
        found[part] = starting_coefficients(key, inits[key], designs[part].names)
    if "phi" in inits:
        found["disp"] = np.log([number("inits['phi']", inits["phi"], 0)])
    if "p" in inits:
        found["power"] = np.array(
            [number("inits['p']", inits["p"], *settings.family.bound_p, closed=True)]
        )
    return found


def power_notes(p: float, bounds: tuple[float, float]) -> list[str]:
    """Warn if an estimate of p lies on a bound."""
    if bounds[0] == bounds[1] or bounds[0] < p < bounds[1]:
        return []
    like = (
        "counts, or multiples of one amount"
        if p <= bounds[0]
        else "gamma data, or still heavier in the tail"
    )
    message = (
        f"The index p is at its {'lower' if p <= bounds[0] else 'upper'} bound, {p:g} (bound_p)."
    )
    edge = f" The positive responses behave like {like}." if min(p - 1, 2 - p) < 0.02 else ""
    return [warn(message + edge, BoundaryWarning)]


def _on_sample(found: Estimate, training: Training) -> tuple[Rows, list[Jet]]:
    sample = training.source.sample()
    likelihood = found.likelihood
    return sample.rows, likelihood.predictors(sample, likelihood.matrices(sample), found.maximum.x)


def check_not_exact(found: Estimate, training: Training, settings: Settings) -> None:
    """Refuse a fit with no random effects whose dispersion has run to zero."""
    check_dispersion_left(settings.family, *_on_sample(found, training), floor=1e-18)


def check_dispersion_left(family: Tweedie, rows: Rows, eta: list[Jet], floor: float) -> None:
    """Refuse a fit in which a positive response's variance is under `floor` times its square."""
    positive = rows.y > 0
    if positive.any() and np.median((family.variance(rows, eta) / rows.y**2)[positive]) < floor:
        raise DataError(
            "The model fits the response exactly, so there is no dispersion to estimate."
        )


def fit_tweedie(family: Family, training: Training, settings: Settings, inits: Any) -> Estimate:
    """Fit a Tweedie model with no random effects."""
    checks.check_response_varies(training)
    starts = starting_values(inits, training, settings)
    return fit_family(family, training, settings.control, settings.fixed, starts)


def tweedie_notes(found: Estimate, training: Training, settings: Settings) -> list[str]:
    """Warn of whatever is amiss with such a fit."""
    family = found.likelihood.family
    check_not_exact(found, training, settings)
    notes = empty_level_notes(training, "tweedie")
    explained = ["tweedie"] if notes else []
    if isinstance(family, ZeroInflated):
        eta = _on_sample(found, training)[1]
        notes += (vanished := vanished_zero_notes(family, eta[-1].value, training, "cpglm"))
        explained += ["zero"] if vanished else []
    notes += drift_notes(found, training.blueprint, explained)
    notes += power_notes(found.values["power"][0], settings.family.bound_p)
    return notes + convergence_notes(found.maximum.failure)


def _log_zero(family: Family) -> Callable[..., Jet]:
    def scaled(rows: Rows, eta: Any) -> Jet:
        # The complementary log-log scale, on which a plain Tweedie model's is linear.
        return jet.log(-family.loglik(rows.at(0.0), eta))

    return scaled


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TweedieFit(Fit):
    """The parts, predictions and slots of any Tweedie model, with or without a zero part."""

    @property
    def _tweedie(self) -> Tweedie:
        family = self._family.base if isinstance(self._family, ZeroInflated) else self._family
        assert isinstance(family, Tweedie)
        return family

    def _parts(self) -> list[Part]:
        return [
            Part("zero", "zero_", "zero"),
            Part("tweedie", "tw_", "tweedie"),
            Part("disp", "disp_", "disp"),
        ]

    def _quantities(self) -> dict[str, Quantity]:
        family = self._family
        link = self._tweedie.link
        mean = Quantity.of_predictor(0, "tweedie", link.mean)
        quantities = {"response": mean, "link": Quantity.of_predictor(0, "tweedie")}
        if isinstance(family, ZeroInflated):
            quantities["response"] = Quantity(
                lambda rows, eta: link.log_mean(eta[0]) + family.link.log_probabilities(eta[-1])[1],
                jet.exp,
                ("tweedie", "zero"),
            )
            quantities |= {
                "zero": Quantity.of_predictor(-1, "zero", family.link.probability),
                "tweedie": mean,
            }
        quantities["prob0"] = Quantity(
            _log_zero(family), lambda x: jet.exp(-jet.exp(x)), arguments=("weights",)
        )
        return quantities | {"disp": Quantity.of_predictor(1, "disp", jet.exp)}

    @property
    def p(self) -> float:
        """The index of the variance function."""
        return float(self._values["power"][0])

    @property
    def phi(self) -> Any:
        """The dispersion; with a `dispformula` that varies, its fitted value for each row."""
        design = self._blueprint.designs.get("disp")
        if design is None or design.terms == Terms():
            return math.exp(self._values["disp"][0])
        self._rows("A phi for each row")
        return self.predict(type="disp")

    @property
    def link_power(self) -> float:
        """The power of the mean's link; 0 is the logarithm."""
        return self._tweedie.link.power

    def _index_section(self) -> Section:
        """The lines of a summary that give phi and p."""
        lines = (
            []
            if "disp" in self._blueprint.designs
            else [f"Estimated dispersion parameter: {figure(self.phi)}"]
        )
        fixed = self._tweedie.bound_p[0] == self._tweedie.bound_p[1]
        return Section(
            "\n".join(
                [*lines, f"{'Fixed' if fixed else 'Estimated'} index parameter: {figure(self.p)}"]
            )
        )
