"""What the count fitters share: their arguments, their checks and their results' predictions."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from cplm_py._arguments import choice, number, options, whole
from cplm_py._errors import ArgumentError, listing
from cplm_py._types import Array
from cplm_py.engines.control import Control
from cplm_py.families.counts import CountFamily, NegativeBinomial, Poisson
from cplm_py.fitting.fixed import Regression
from cplm_py.inference.probabilities import count_probabilities, wanted_counts
from cplm_py.results.fit import Fit
from cplm_py.rows.training import Training

DISTS = ("poisson", "negbin", "geometric")
#: The predictors that hold theta, in the count part and in a hurdle's zero part.
SHAPE, ZERO_SHAPE = NegativeBinomial().shape_name, NegativeBinomial(part="zero").shape_name


def read_control(control: Any) -> Control:
    """The `control` argument, which also takes the names of R's glm and pscl for two keys."""
    parsed, extra = Control.parse(control, extra=["maxit", "epsilon", "reltol"])
    if "maxit" in extra:
        parsed = replace(parsed, max_iter=whole("maxit", extra.pop("maxit"), 1))
    # R's tolerances bound the last gain and `tol` the next, so the default already meets most.
    return replace(parsed, tol=min([parsed.tol, *(number(k, x, 0, 1) for k, x in extra.items())]))


def count_family(
    dist: Any, theta: Any = None, part: str = "count"
) -> tuple[CountFamily, dict[str, float]]:
    """The family for a `dist` argument, and its theta if that is fixed."""
    if choice("dist", dist, DISTS) != "negbin" and theta is not None:
        raise ArgumentError("theta goes with dist='negbin'.")
    if dist == "poisson":
        return Poisson(part=part), {}
    family = NegativeBinomial(part=part)
    theta = 1.0 if dist == "geometric" else theta
    return family, {} if theta is None else {family.shape_name: shape_of("theta", theta)}


def shape_of(name: str, theta: Any) -> float:
    """The predictor for an argument that gives theta."""
    return NegativeBinomial.predictor_of(number(name, theta, 1e-100))


def starting_coefficients(
    name: str, given: object, names: Sequence[str], argument: str = "inits"
) -> Array:
    """Starting values for a part: one for each column, in order or by name."""
    try:
        by_name = dict(given.items()) if hasattr(given, "items") else {}
        values = np.array(
            [by_name[x] for x in names] if by_name.keys() >= set(names) else given,
            dtype=float,
            ndmin=1,
        )
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape != (len(names),) or np.isinf(values).any():
        raise ArgumentError(
            f"{argument}[{name!r}] must be {len(names)} finite number(s), for {listing(names, 10)}."
        )
    return values


def given_covariances(start: Any) -> tuple[Any, dict[str, Any]]:
    """`start` without its ``Sigma``, and that as the engine takes it."""
    if not isinstance(start, Mapping) or "Sigma" not in start:
        return start, {}
    return {key: x for key, x in start.items() if key != "Sigma"} or None, {"Sigma": start["Sigma"]}


def starting_values(start: Any, training: Training, free_theta: bool = False) -> dict[str, Array]:
    """`start` by predictor: the coefficients of a model of one part, or pscl's dict of parts."""
    designs = training.blueprint.designs
    keys = [*designs, *["theta"] * free_theta]
    if (
        start is not None
        and len(designs) == 1
        and not (isinstance(start, Mapping) and set(start) <= set(keys))
    ):
        start = {keys[0]: start}
    given = options("start", start, keys)
    theta = (
        {SHAPE: np.array([shape_of("start['theta']", given.pop("theta"))])}
        if "theta" in given
        else {}
    )
    return theta | {
        part: starting_coefficients(part, values, designs[part].names, "start")
        for part, values in given.items()
    }


def theta_and_error(fit: Regression, name: str = SHAPE) -> tuple[float, float]:
    """Theta, and the standard error of its log: NaN unless theta was estimated and is finite."""
    if name not in fit._values:
        return math.inf, math.nan
    theta = NegativeBinomial.theta_of(fit._values[name][0])
    i = fit._spans[name].start
    variance = fit._covariance[i, i]
    return theta, (1 + theta) * math.sqrt(variance) if variance > 0 else math.nan


def with_counts(
    types: Iterable[str], counts: tuple[int, int] | None, type: str | None, at: Any
) -> dict[str, Any]:
    """`predict`'s `type` and `at`, for a model with these other types and default counts."""
    if type is not None:
        choice("type", type, [*types, *(["prob"] if counts else [])])
    if type == "prob" and counts:
        return {"type": type, "at": wanted_counts(at, range(counts[0], counts[1] + 1))}
    if at is not None:
        raise ArgumentError('at goes with type="prob".')
    return {"type": type}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CountFit(Fit):
    """A model that can predict the probability of each count."""

    #: The counts of ``predict(type="prob")``, first and last; None if the model has no count law.
    _count_range: tuple[int, int] | None

    #: Further types of `predict` that give a table, which a subclass makes in `_predict`.
    _TABLE_TYPES: ClassVar[tuple[str, ...]] = ()

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        *,
        at: Any = None,
        se_fit: bool = False,
        interval: str = "none",
        level: float = 0.95,
        offset: Any = None,
        weights: Any = None,
        chunksize: int | None = None,
    ) -> Any:
        """As `Fit.predict`. For counts, ``type="prob"`` gives a column for each count in `at`.

        By default `at` runs up to the largest count in training. With `se_fit` or `interval`, the
        columns have two levels, so that ``table["lwr"]`` is again a column for each count.
        """
        asked = with_counts([*self._quantities(), *self._TABLE_TYPES], self._count_range, type, at)
        asked.update(se_fit=se_fit, interval=interval, level=level)
        return self._predict(newdata, chunksize, asked, {"offset": offset, "weights": weights})

    def _predict_rows(self, newdata: Any, supplied: Mapping[str, Any], **options: Any) -> Any:
        if options["type"] != "prob":
            return super()._predict_rows(newdata, supplied, **options)
        del options["type"]
        return count_probabilities(self, newdata, options.pop("at"), supplied=supplied, **options)
