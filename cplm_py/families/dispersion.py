"""A family's dispersion as a linear predictor, on glmmTMB's scales (Brooks et al., 2017)."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Family, Parameter, Predictor, Quantity, Rows, Wrapper
from cplm_py.families.continuous import Gamma, Gaussian
from cplm_py.families.counts import NegativeBinomial, NegativeBinomial1
from cplm_py.families.jet import Jet
from cplm_py.families.skewed import InverseGaussian, MeanLognormal
from cplm_py.families.tweedie import Tweedie


class DispersionScale(NamedTuple):
    """The dispersion part is the log of `name`. It maps to and from a family's second predictor."""

    name: str
    to_family: Callable[[Jet], Jet] = lambda x: x
    from_family: Callable[[Jet], Jet] = lambda x: x
    #: The power of that quantity which R's ``sigma`` gives.
    sigma_power: float = 1.0


_DEVIATION = DispersionScale("the standard deviation", lambda x: 2 * x, lambda x: x / 2)
SCALES: dict[type[Family], DispersionScale] = {
    Gaussian: _DEVIATION,
    MeanLognormal: _DEVIATION,
    Gamma: DispersionScale("the shape", lambda x: -x, lambda x: -x, -0.5),
    InverseGaussian: DispersionScale("phi"),
    Tweedie: DispersionScale("phi"),
    NegativeBinomial: DispersionScale("theta", jet.log_expit, lambda x: x - jet.log1mexp(x)),
    NegativeBinomial1: DispersionScale(
        "alpha", lambda x: jet.log_expit(-x), lambda x: jet.log1mexp(x) - x
    ),
}


@dataclass(frozen=True)
class Dispersed(Wrapper):
    """`base`, which has two predictors, with the second on its scale in `SCALES`."""

    base: Family

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return self.base.predictors[0], Predictor("disp", 2.0)

    @property
    def links(self) -> Mapping[str, str]:
        return {**self.base.links, "disp": "log"}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def quantities(self) -> dict[str, Quantity]:
        return self.base.quantities() | {"disp": Quantity.of_predictor(1, "disp", jet.exp)}

    def _own(self, eta: Sequence[Jet]) -> list[Jet]:
        return [eta[0], SCALES[type(self.base)].to_family(eta[1])]

    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.base.loglik(rows, self._own(eta))

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.base.kernel(rows, self._own(eta))

    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        back = SCALES[type(self.base)].from_family
        shift = offsets[1] - np.mean(offsets[1])
        starts = self.base.starts(rows, [offsets[0], 0.0], weights)
        return [[mean, shift + back(Jet(own)).value] for mean, own in starts]

    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.base.mean(rows, eta[:1])

    def log_mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        return self.base.log_mean(rows, eta[:1])

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self.base.variance(rows, self._own(eta))

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self.base.deviance(rows, self._own(eta))

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        return self.base.tails(rows, self._own(eta))

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self.base.quantile(level, rows, self._own(eta))

    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        return self.base.sample(rng, rows, self._own(eta))


def with_dispersion_part(family: Family) -> Family:
    """The family, with its dispersion as the predictor "disp" on its scale in `SCALES`."""
    return family if SCALES[type(family)].name == "phi" else Dispersed(family)


def log_dispersion(family: Family, eta: Sequence[Jet]) -> Jet:
    """The dispersion on its scale in `SCALES`, under any wrappers; 0 if the family has none."""
    while isinstance(family, Wrapper) and not isinstance(family, Dispersed):
        family = family.base
    if isinstance(family, Dispersed):
        return eta[1]
    return SCALES[type(family)].from_family(eta[1]) if type(family) in SCALES else Jet(0.0)
