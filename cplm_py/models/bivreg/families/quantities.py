"""The moments of two counts, as quantities with standard errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from cplm_py._types import Array, IntArray, Numbers
from cplm_py.families import jet
from cplm_py.families.base import Predictor, Quantity, Rows
from cplm_py.families.count_laws import Law
from cplm_py.families.jet import Jet
from cplm_py.families.sums import constants, pick
from cplm_py.models.bivreg.families.margins import SIDES
from cplm_py.rows.merged import distinct_rows

Moment = Callable[[Sequence[Jet]], Array]


_STEP = 1e-5


#: A moment this small is that of an exposure of zero, which the families keep just above it.
_NOTHING = 1e-40


class Pair(Protocol):
    """What the moments need of a family of two counts."""

    @property
    def predictors(self) -> tuple[Predictor, ...]: ...

    def marginals(self, eta: Sequence[Jet]) -> tuple[Law, Law]: ...

    def covariance(self, eta: Sequence[Jet]) -> Array: ...


def distinct_predictors(eta: Sequence[Jet], *others: Array) -> tuple[list[Jet], IntArray, IntArray]:
    """The predictors' distinct rows, the position of each, and which of them each row is."""
    columns = [*(x.value for x in eta if np.ndim(x.value)), *others]
    positions, codes = distinct_rows(columns, len(eta[0].value))
    return [pick(x, positions) for x in constants(eta)], positions, codes


def _flushed(moment: Array) -> Array:
    return np.where(np.abs(moment) < _NOTHING, 0.0, moment)


def _differenced(family: Pair, moment: Moment) -> Callable[[Rows, Sequence[Jet]], Jet]:
    """A moment as a jet, whose first derivatives are central differences."""

    def scaled(rows: Rows, eta: Sequence[Jet]) -> Jet:
        distinct, _, codes = distinct_predictors(eta)
        gradient: dict[int, Numbers] = {}
        for i, p in enumerate(family.predictors if eta[0].order else ()):
            ends = [np.clip(distinct[i].value + step, p.lower, p.upper) for step in (-_STEP, _STEP)]
            low, high = (moment([*distinct[:i], Jet(x), *distinct[i + 1 :]]) for x in ends)
            gradient[i] = np.where(high == low, 0.0, (high - low) / (ends[1] - ends[0]))[codes]
        return Jet(moment(distinct)[codes], gradient)

    return scaled


def pair_quantities(family: Pair) -> dict[str, Quantity]:
    """Every prediction that is one number for each row. One count's is named ``type:side``."""

    def positive(moment: Moment) -> Quantity:
        return Quantity(_differenced(family, lambda eta: np.log(_flushed(moment(eta)))), jet.exp)

    def covariance(eta: Sequence[Jet]) -> Array:
        return _flushed(family.covariance(eta))

    def correlation_score(eta: Sequence[Jet]) -> Array:
        first, second = (law.variance() for law in family.marginals(eta))
        return np.arctanh(covariance(eta) / np.sqrt(first * second))

    def total_variance(eta: Sequence[Jet]) -> Array:
        first, second = (law.variance() for law in family.marginals(eta))
        return np.asarray(first + second + 2 * family.covariance(eta))

    def own(j: int, name: str) -> Quantity:
        return positive(lambda eta: getattr(family.marginals(eta)[j], name)())

    def total(eta: Sequence[Jet]) -> Array:
        first, second = family.marginals(eta)
        return first.mean() + second.mean()

    found = {
        "total": positive(total),
        "total_variance": positive(total_variance),
        "covariance": Quantity(_differenced(family, covariance)),
        "correlation": Quantity(_differenced(family, correlation_score), jet.tanh),
    }
    for j, side in enumerate(SIDES):
        found |= {f"response:{side}": own(j, "mean"), f"variance:{side}": own(j, "variance")}
    names = {"shock": ("shock", jet.exp), "zero": ("zero", jet.expit)}
    for side in SIDES:
        names |= {side: (f"link:{side}", jet.lift), f"{side}_zero": (f"zero:{side}", jet.expit)}
    for i, predictor in enumerate(p.name for p in family.predictors):
        if predictor in names:
            name, back = names[predictor]
            found[name] = Quantity(Quantity.of_predictor(i, predictor).scaled, back)
    return found
