"""What the Tweedie fitters share: their arguments, their checks and their results' slots."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from cplm_py._arguments import choice, number
from cplm_py._errors import ArgumentError, DataError
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.families.base import Family, Rows
from cplm_py.families.jet import Jet
from cplm_py.families.links import BinaryLink, PowerLink
from cplm_py.families.tweedie import Tweedie
from cplm_py.fitting.arguments import starting_values
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import fit_notes
from cplm_py.fitting.request import Request
from cplm_py.formula.terms import Terms
from cplm_py.report.summary import Section
from cplm_py.report.tables import figure
from cplm_py.results.fit import Fit
from cplm_py.rows.training import Training

ZERO_LINKS = ("logit", "probit", "cloglog")
#: Each fitter changes these as R's has it.
TWEEDIE_CONVENTIONS = Conventions(
    fitter="cplm", leading_parts=("zero",), prefixes={"tweedie": "tw_"}, uninflated="cpglm"
)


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
class TweedieArguments:
    """The arguments link, p, bound_p, maximum, control and optimizer of a Tweedie fitter."""

    family: Tweedie
    control: Control
    fixed: Mapping[str, float]
    extra: Mapping[str, Any]  # the fitter's own keys of `control`

    @classmethod
    def read(
        cls,
        link: Any,
        p: Any,
        bound_p: Any,
        control: Any,
        optimizer: Any,
        control_keys: Iterable[str] = (),
        *,
        maximum: Any,
        held: Mapping[str, float] | None = None,
    ) -> TweedieArguments:
        """`control_keys` are those that the fitter reads itself; `held` is from `read_phi`."""
        limits, extra = Control.parse(control, optimizer, ["bound_p", *control_keys])
        if "bound_p" in extra and bound_p is not None:
            raise ArgumentError("bound_p is given twice: as an argument and in control.")
        wanted = extra.pop("bound_p", bound_p)
        bounds = parse_bound_p(wanted)
        fixed = dict(held or {})
        if p is not None:
            fixed["power"] = number("p", p, 1, 2)
            if wanted is not None:
                number("With this bound_p, p", p, *bounds, closed=True)
            bounds = fixed["power"], fixed["power"]
        highest = choice("maximum", maximum, ("interior", "highest")) == "highest"
        return cls(Tweedie(PowerLink.parse(link), bounds, highest), limits, fixed, extra)

    def inits(self, given: Any, training: Training, others: Collection[str] = ()) -> dict[str, Any]:
        """The argument `inits`, by predictor. The keys in `others` are passed on as they are."""
        return starting_values(
            given,
            training,
            self.family,
            self.fixed,
            argument="inits",
            keys={"tweedie": "beta"},
            others=others,
        )


def sorted_links(link: Any, zero_link: Any) -> tuple[Any, Any]:
    """The mean's link and the zero part's. As in pscl, the latter may be given as `link`."""
    if isinstance(link, str) and link in ZERO_LINKS and zero_link in ("logit", link):
        return "log", link
    return link, zero_link


def read_zero_link(zero_link: Any) -> BinaryLink:
    """The zero part's link."""
    return BinaryLink(choice("zero_link", zero_link, ZERO_LINKS))


def dispersion_part(request: Request, dispformula: Any) -> dict[str, Terms]:
    """The part that `dispformula` adds to a model with no random effects, if it is given."""
    parts = request.dispersion_part(dispformula)
    return {name: request.fixed_only(terms, "cpglmm()") for name, terms in parts.items()}


def check_dispersion_left(family: Family, rows: Rows, eta: list[Jet], floor: float = 1e-18) -> None:
    """Refuse a fit in which a positive response's variance is under `floor` times its square."""
    positive = rows.y > 0
    ratios = family.innermost.variance(rows, eta) / rows.y**2
    if positive.any() and np.median(ratios[positive]) < floor:
        raise DataError(
            "The model fits the response exactly, so there is no dispersion to estimate."
        )


def review(model: Model, found: Estimate) -> list[str]:
    """Refuse an exact fit, and give the usual warnings."""
    training = model.rows("A fit")
    if model.effects:  # whose modes are found to fewer digits than the coefficients
        eta = model.predictors(model.frame("A fit"))
        check_dispersion_left(model.family, training.block.rows, eta, floor=1e-14)
    else:
        sample = training.source.sample()
        check_dispersion_left(model.family, sample.rows, found.predictors(sample))
    return fit_notes(model, found)


def tweedie_of(model: Model) -> Tweedie:
    """The family under any zero part."""
    family = model.family.innermost
    assert isinstance(family, Tweedie)
    return family


def index_section(model: Model) -> Section:
    """The lines of a summary that give phi and p."""
    options = model.call.options
    lines = []
    if model.phi is not None:
        how = "Estimated" if "phi" in model.free_parameters else "Fixed"
        how = "Pearson" if options.get("phi") == "pearson" else how
        lines.append(f"{how} dispersion parameter: {figure(model.phi)}")
    if (
        model.pearson_ratio is not None
        and model.pearson is None
        and options.get("phi") != "pearson"
    ):
        ratio = f"{model.pearson_ratio:.3g} times phi"
        value = (
            ratio if model.phi is None else f"{figure(model.pearson_ratio * model.phi)} ({ratio})"
        )
        lines.append(f"Pearson dispersion: {value}")
    how = "Estimated" if options.get("p") is None else "Fixed"
    return Section("\n".join([*lines, f"{how} index parameter: {figure(model.number('p'))}"]))


class TweedieSlots:
    """The slots of any Tweedie model. It is mixed into a `Fit`, and holds nothing itself."""

    _model: Model

    @property
    def p(self) -> float:
        """The index of the variance function."""
        return self._model.number("p")

    @property
    def phi(self) -> Any:
        """The dispersion; with a `dispformula` that varies, its fitted value for each row."""
        design = self._model.blueprint.designs.get("disp")
        if design is None or design.terms == Terms():
            return math.exp(self._model.values["disp"][0])
        self._model.rows("A phi for each row")
        return cast(Fit, self).predict(type="disp")

    @property
    def link_power(self) -> float:
        """The power of the mean's link; 0 is the logarithm."""
        return tweedie_of(self._model).link.power
