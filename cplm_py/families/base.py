"""The contract between a family and the engines."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cplm_py._errors import ArgumentError
from cplm_py._types import Array, Numbers
from cplm_py.families import jet
from cplm_py.families.jet import Jet


@dataclass(frozen=True, eq=False)
class Rows:
    """What a family sees of the data besides its linear predictors."""

    y: Array  # (rows,), or (rows, responses); NaN when predicting
    prior: Numbers = 1.0  # weights that divide the dispersion
    extras: Mapping[str, Array] = field(default_factory=dict)  # such as a deductible

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Any) -> Rows:
        """Some rows, by a slice, a mask or positions."""
        prior = self.prior[rows] if np.ndim(self.prior) else self.prior
        return Rows(self.y[rows], prior, {name: x[rows] for name, x in self.extras.items()})

    def at(self, y: Numbers) -> Rows:
        """The same rows with another response."""
        return replace(self, y=np.broadcast_to(np.asarray(y, dtype=float), self.y.shape))


@dataclass(frozen=True)
class Interior:
    """How to estimate a number whose two bounds are other models than the one that was meant."""

    starts: tuple[float, ...]
    #: From a value, the longest steps down and up that jump over no maximum.
    steps: Callable[[float], tuple[float, float]]
    #: Below this value the likelihood has spikes, in this number and in the predictor `spiked`.
    smooth_from: float
    spiked: str
    #: At a value below `smooth_from`, the distance in `spiked` that tells two spikes apart.
    spacing: Callable[[float], float]
    #: Take the upper bound if the likelihood is highest there.
    highest: bool = False
    #: The model beyond the upper bound, if the likelihood often has a second maximum that way.
    upper_model: str = ""
    #: The same description, for the family with a zero part.
    inflated: Interior | None = None


@dataclass(frozen=True)
class Predictor:
    """One argument of a family: a linear predictor if the model has a part of that name.

    Otherwise it is one number for all rows, and only then do the bounds apply.
    """

    name: str
    #: The largest change that one Newton step should make. Infinite if it has the data's units.
    reach: float = 5.0
    lower: float = -math.inf
    upper: float = math.inf
    #: Hold it at its starting value until the other predictors have settled.
    late: bool = False
    #: It must stay above zero, and a row's likelihood can be highest at that edge.
    positive: bool = False
    #: Rows whose response is zero say nothing about it.
    positive_rows_only: bool = False
    #: The value at which the family is a simpler one, below whose fit it must not end.
    simpler: float | None = None
    #: Values that lead away from `simpler`, along which the likelihood may fall and rise again.
    ladder: tuple[float, ...] = ()
    interior: Interior | None = None


@dataclass(frozen=True)
class Part:
    """One set of coefficients: its public name, its prefix in ``coef()``, and its predictor.

    In a family's own `parts` and `parameters`, ``{0}`` and ``{1}`` stand for the responses' names.
    """

    name: str
    prefix: str
    predictor: str
    #: The design starts with an intercept that the family reports as another parameter.
    hides_intercept: bool = False


class Ending(NamedTuple):
    """Where the search left a predictor that is one number."""

    predictor: float
    at_bound: bool
    drift: float  # the sign of the infinity to which it runs, or 0
    variance: Callable[[], float]


@dataclass(frozen=True)
class Parameter:
    """One number that users read, such as theta, phi or p, as a function of one predictor."""

    name: str
    predictor: str
    value_at: Callable[[Any], Any]
    #: The inverse, if users may give the number. It checks it, under the argument's name.
    predictor_at: Callable[[str, Any], float] | None = None
    #: The warning that an estimate calls for, or nothing.
    warning: Callable[[Ending], str] = lambda ending: ""
    #: The part under whose coefficients a summary lists its log, and that log's slope.
    part: str = ""
    log_slope: Callable[[float], float] = lambda predictor: math.nan


@dataclass(frozen=True)
class Quantity:
    """One type of prediction, as ``back(scaled(rows, eta))``.

    Its confidence interval is symmetric in `scaled`, so that it respects the quantity's range.
    """

    scaled: Callable[[Rows, Sequence[Jet]], Jet]
    back: Callable[[Jet], Jet] = lambda x: x
    #: The predictors that it reads, if not all. New data need only their variables.
    parts: tuple[str, ...] | None = None
    #: The per-row arguments that it reads, such as "weights" or "deductible".
    arguments: tuple[str, ...] = ()
    #: What it rests on besides the model's parameters, if anything. Its sums then have no errors.
    rests_on: str = ""

    @classmethod
    def of_predictor(
        cls, index: int, name: str, back: Callable[[Jet], Jet] = lambda x: x
    ) -> Quantity:
        """A function of one linear predictor."""
        return cls(lambda rows, eta: eta[index], back, (name,))

    @classmethod
    def of_zero_probability(cls, loglik: Callable[[Rows, Sequence[Jet]], Jet]) -> Quantity:
        """P(Y = 0), on the complementary log-log scale, where a Tweedie model's is linear."""
        return cls(
            lambda rows, eta: jet.log(-loglik(rows.at(0.0), eta)),
            lambda x: jet.exp(-jet.exp(x)),
            arguments=("weights",),
        )


class Family(ABC):
    """The law of a row given its predictors. Subclasses are frozen dataclasses of plain values.

    `eta` always holds one jet for each of `predictors`, in order; the mean's comes first.
    A value outside the model's range gives NaN or minus infinity, never an error.
    """

    @property
    @abstractmethod
    def predictors(self) -> tuple[Predictor, ...]:
        """The family's arguments."""

    @property
    @abstractmethod
    def support(self) -> str:
        """What a response is: a "count", an "amount" from zero, a "proportion" or any "real"."""

    @property
    @abstractmethod
    def links(self) -> Mapping[str, str]:
        """The link's name for each predictor that may have terms, in the order of ``coef()``."""

    @property
    def parts(self) -> tuple[Part, ...]:
        """The sets of coefficients that a model may have."""
        return tuple(Part(name, f"{name}_", name) for name in self.links)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The single numbers that summaries print and `confint` covers."""
        return ()

    @property
    def mean_name(self) -> str:
        """The name of the first predictor."""
        return self.predictors[0].name

    @property
    def innermost(self) -> Family:
        """The family under any inflation, hurdle or truncation."""
        return self

    @property
    def mean_is_of_response(self) -> bool:
        """Whether `mean` is that of each column of the response, and not of some other quantity."""
        return True

    @property
    def has_information(self) -> bool:
        """Whether `information` is known."""
        return type(self).information is not Family.information

    @property
    def in_kernel(self) -> tuple[int, ...]:
        """The numbers of the predictors of which `kernel` drops no term."""
        return (0,)

    @property
    def is_mixture(self) -> bool:
        """Whether it has a `minorant` of its own."""
        return type(self).minorant is not Family.minorant

    def quantities(self) -> dict[str, Quantity]:
        """The types of `predict`, one of them ``"response"``: here, a function of the link."""
        name = self.mean_name
        return {
            "link": Quantity.of_predictor(0, name),
            "response": Quantity.of_predictor(0, name, lambda x: self.mean(Rows(x.value), [x])),
        }

    @abstractmethod
    def loglik(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """Each row's log-likelihood, constants included."""

    @abstractmethod
    def starts(self, rows: Rows, offsets: Sequence[Numbers], weights: Array) -> list[list[Numbers]]:
        """One or more starting points: each a rough value, offset included, for every predictor.

        `weights` are the rows' frequencies.
        """

    @abstractmethod
    def mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """The expected response."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, rows: Rows, eta: Sequence[Jet]) -> Array:
        """One draw for each row."""

    def log_mean(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """The log of a positive `mean`."""
        return jet.log(self.mean(rows, eta))

    def zero_free_starts(
        self, rows: Rows, offsets: Sequence[Numbers], weights: Array
    ) -> list[list[Numbers]]:
        """Starts at which the family makes no zeros of its own, if it has such a limit."""
        return []

    def starting_at(self, value: float) -> Family:
        """The family whose `starts` have this value for the predictor that has an `interior`."""
        return self

    def taking_highest(self) -> Family:
        """The family whose `Interior` takes the highest maximum."""
        return self

    def kernel(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """`loglik`, less any terms that are free of the first predictor and vanish at y = 0."""
        return self.loglik(rows, eta)

    def minorant(self, rows: Rows, eta: Sequence[Jet]) -> Jet:
        """A function with `loglik`'s slopes at eta, less the convexity that a mixture adds."""
        return self.loglik(rows, eta)

    def information(self, rows: Rows, eta: Sequence[Jet]) -> Jet | None:
        """The expected information in the first predictor, if it is orthogonal to the others."""
        return None

    def variance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        """The variance of the response."""
        raise self._lacks("variance")

    def deviance(self, rows: Rows, eta: Sequence[Jet]) -> Array:
        """Twice the log-likelihood that each row loses against a mean that fits it exactly."""
        raise self._lacks("deviance")

    def tails(self, rows: Rows, eta: Sequence[Jet]) -> tuple[Array, Array, Array]:
        """P(Y < y), P(Y = y) and P(Y > y)."""
        raise self._lacks("distribution function")

    def quantile(self, level: Numbers, rows: Rows, eta: Sequence[Jet]) -> Array:
        """The least y with P(Y <= y) at or above `level`."""
        raise self._lacks("quantile function")

    def _lacks(self, what: str) -> ArgumentError:
        return ArgumentError(f"This needs the response's {what}, which this model does not define.")


class Wrapper(Family):
    """A family that changes another, `base`, whose predictors come first."""

    base: Family

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return self.base.predictors

    @property
    def support(self) -> str:
        return self.base.support

    @property
    def links(self) -> Mapping[str, str]:
        return self.base.links

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.base.parameters

    @property
    def innermost(self) -> Family:
        return self.base.innermost

    def base_quantities(self) -> dict[str, Quantity]:
        """The base's link, and its mean under the name of its first part."""
        inner = self.base.quantities()
        return {self.mean_name: inner["response"], "link": inner["link"]}
