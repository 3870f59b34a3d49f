"""Observed against predicted in bins of rows: lift, double lift, and the share of zeros."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._arguments import public, whole
from cplm_py._errors import ArgumentError, DataError, rows_phrase, warn
from cplm_py._types import Array
from cplm_py.formula.values import Factor, Logical, as_factor
from cplm_py.inference.bins import Bins, equal_bins, lift_chart, zero_chart, zero_probability
from cplm_py.inference.prediction import on_rows
from cplm_py.report.charts import Chart, binned_chart
from cplm_py.results.fit import Fit, model_of
from cplm_py.tools.scores import ScoreTable, described, name_of, named

MAX_BINS = 1_000


def _response(fit: Fit, scored: ScoreTable, name: str | None) -> tuple[str, Any]:
    """A model's response as an argument of a `ScoreTable`, with its name."""
    names = fit._model.responses
    if len(names) > 1 and name not in names:
        raise ArgumentError(f"The model has two responses. Give loss={names[0]!r} or {names[1]!r}.")
    name = name if name in names else names[0]
    if scored.positions is None:
        return name, name
    return name, np.asarray(fit.y[name] if len(names) > 1 else fit.y)


def _own_weights(fit: Fit, scored: ScoreTable) -> Any:
    """The weights with which a model was fitted, as an argument of a `ScoreTable`; None if none."""
    if scored.positions is not None:
        block = fit._model.rows("This").block
        return block.frequencies * block.rows.prior
    extras = fit._model.blueprint.specification.extras
    if "weights" in extras and extras["weights"] is None:
        if (own := scored.spread(fit, fit.prior_weights)) is None:
            raise ArgumentError(
                "The model was fitted with an array as weights, so other rows need weights= too."
            )
        return own.fillna(0.0).to_numpy()
    return extras.get("weights")


def _offset_exposure(fit: Fit, scored: ScoreTable) -> Array | None:
    """The exponential of a log link's offset on the rows; None if there is no such offset."""
    model = fit._model
    spec = model.blueprint.specification
    part = next(iter(spec.parts))
    if model.family.links[part] != "log" or not (
        spec.parts[part].offsets or "offset" in spec.extras
    ):
        return None
    if scored.positions is not None:
        return np.exp(model.frame("This").offsets[part])
    if spec.extras.get("offset", "") is None:
        own = None if model.training is None else scored.spread(fit, fit.offset)
        return None if own is None else np.exp(own.to_numpy())
    frame = model.blueprint.replay(scored.table, parts=[part], random=())
    return np.exp(on_rows(model, frame, frame.offsets[part]).to_numpy())


def _grouping(scored: ScoreTable, by: Any) -> tuple[Any, tuple[str, ...] | None]:
    """A variable as an argument of a `ScoreTable`: numbers, or a factor's codes with its levels."""
    key = scored.value(name_of(by, "by"), by)
    if not isinstance(key, Factor | Logical):
        return key, None
    factor = as_factor(key)
    return factor.spread(np.arange(len(factor.levels))), factor.levels


@dataclass(frozen=True, eq=False)
class Rates:
    """The loss and the scores for each unit of exposure."""

    name: str
    loss: Array
    scores: dict[str, Array]
    weights: Array
    counts: Array
    index: pd.Index
    #: Any variable by which to group the rows, as numbers or as codes into `levels`.
    key: Array | None = None
    levels: tuple[str, ...] | None = None

    @classmethod
    def of(
        cls,
        scores: dict[str, Any],
        data: Any,
        loss: Any,
        weights: Any,
        exposure: Any,
        action: Any,
        by: Any = None,
    ) -> Rates:
        """From `lift`'s arguments. With `by`, an offset is exposure, and may be zero."""
        scored = ScoreTable.of(data, [x for x in (*scores.values(), loss) if x is not None])
        fit = next((x for x in scores.values() if isinstance(x, Fit)), None)
        if fit is None and loss is None:
            raise ArgumentError("loss= is needed when the scores are not fitted models.")
        name = name_of(loss, "loss")
        repeats = False
        if fit is not None:
            responses = fit._model.responses
            totalled = None
            if loss is None or (isinstance(loss, str) and loss in responses):
                name, loss = _response(fit, scored, loss)
            else:
                scores, totalled = scored.in_units_of(loss, scores, weights is not None)
            if totalled is not None:
                exposure = totalled if exposure is None else exposure
                weights = 1.0 * (totalled > 0) if weights is None else weights
            elif weights is None:
                weights = _own_weights(fit, scored)
                repeats = fit.weight_type == "frequency"
            if by is not None and exposure is None:
                exposure = _offset_exposure(fit, scored)
        optional = {"weights": weights, "exposure": exposure}
        key, levels = (None, None) if by is None else _grouping(scored, by)
        arguments = {
            "The loss": loss,
            **{described("score", label): x for label, x in scores.items()},
            **{label: x for label, x in optional.items() if x is not None},
        }
        arguments |= {} if key is None else {"by": key}
        values, index, _ = scored.numbers(arguments, name, None, action)
        if by is not None and exposure is not None and (none := values["exposure"] == 0).any():
            if (lost := none & (values["The loss"] != 0)).any():
                warn(f"The losses of {rows_phrase(index[lost])} with no exposure are left out.")
            values = {label: x[~none] for label, x in values.items()}
            index = index[~none]
        w, span = (values.get(label, np.ones(len(index))) for label in optional)
        if (bad := span <= 0).any():
            raise DataError(f"exposure is not positive in {rows_phrase(index[bad])}.")
        if (span != 1).any() and np.array_equal(w, span):
            raise ArgumentError(
                "exposure is the same as the weights, which already count it. Leave exposure= out "
                "if the loss is per unit of it, and give weights=1 if the loss is a total."
            )
        return cls(
            name if exposure is None else f"{name} per unit of {name_of(exposure, 'exposure')}",
            values["The loss"] / span,
            {label: values[described("score", label)] / span for label in scores},
            w * span,
            w if repeats else np.ones(len(index)),
            index,
            values.get("by"),
            levels,
        )

    def bins(self, key: Array, count: Any) -> Bins:
        codes = equal_bins(key, self.weights, whole("bins", count, 1, MAX_BINS))
        return Bins(codes, self.weights, self.counts)


def one_score(given: Any, argument: str) -> dict[str, Any]:
    """An argument that must be one score, under its name."""
    if len(found := named(given, argument)) > 1:
        raise ArgumentError(f"{argument} must be one model, column or array.")
    return found


@public
def lift(
    score: Any,
    data: Any = None,
    *,
    loss: Any = None,
    weights: Any = None,
    exposure: Any = None,
    bins: int = 10,
    na_action: str = "fail",
) -> Chart:
    """The observed and predicted mean loss, in bins of equal exposure ordered by the score.

    Parameters
    ----------
    score : fitted model, str or array
    data : table or path, optional
        By default, the rows that the model was fitted to.
    loss : str or array, optional
        By default, the model's response.
    weights : str or array, optional
        The exposures, if loss and score are already per unit of it. By default, the model's.
    exposure : str or array, optional
        The exposures, if loss and score are totals, as with ``offset(log(exposure))``.
    bins : int
        At most so many: rows with equal scores stay together.
    na_action : {"fail", "omit"}

    Returns
    -------
    Chart
        A frame of ``n``, ``exposure``, ``observed``, its ``se``, and ``predicted``.
        Its ``plot(ax=)`` draws the lift chart.

    Examples
    --------
    >>> import cplm_py as cp
    >>> table = cp.lift(cp.cpglm("meddol ~ xage + disea", cp.load_data("RandHIE")), bins=3)
    >>> table["observed"].is_monotonic_increasing
    True
    >>> axes = table.plot()
    """
    ((name, given),) = one_score(score, "score").items()
    rates = Rates.of({name: given}, data, loss, weights, exposure, na_action)
    return lift_chart(
        rates.bins(rates.scores[name], bins), rates.loss, rates.scores[name], rates.name
    )


@public
def double_lift(
    first: Any,
    second: Any,
    data: Any = None,
    *,
    loss: Any = None,
    weights: Any = None,
    exposure: Any = None,
    bins: int = 10,
    na_action: str = "fail",
) -> Chart:
    """The observed mean loss and two predictions of it, in bins ordered by first / second.

    The outer bins hold the rows on which the two disagree most, and show which is nearer.

    Parameters
    ----------
    first, second : fitted model, str or array
    data, loss, weights, exposure, bins, na_action
        As in `lift`.

    Returns
    -------
    Chart
        As from `lift`, with a column for each score and the ``ratio`` of those two.

    Examples
    --------
    >>> import cplm_py as cp
    >>> age = cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))
    >>> health = age.update(". ~ . + disea")
    >>> list(cp.double_lift(health, age))
    ['n', 'exposure', 'observed', 'se', 'health', 'age', 'ratio']
    """
    scores = one_score(first, "first") | one_score(second, "second")
    if len(scores) < 2:
        scores = {"first": first, "second": second}
    rates = Rates.of(scores, data, loss, weights, exposure, na_action)
    (a, above), (b, below) = rates.scores.items()
    if (bad := below <= 0).any():
        raise DataError(f"The score {b} is not positive in {rows_phrase(rates.index[bad])}.")
    table = rates.bins(above / below, bins).table(rates.loss, rates.scores)
    table["ratio"] = table.iloc[:, -2] / table.iloc[:, -1]
    across = f"Bin, from lowest to highest {a} / {b}"
    return binned_chart(table, "Double lift", across, f"Mean {rates.name}")


@public
def zero_rates(
    fits: Any, by: Any, data: Any = None, *, bins: int = 10, na_action: str = "fail"
) -> Chart:
    """The observed share of zeros and each model's probability of zero, by a covariate.

    Parameters
    ----------
    fits : fitted model, or a list or dict of them
    by : str, array or fitted model
        A column or expression, which need not be in the models. A factor has a bin for each level.
    data : table or path, optional
        By default, the rows that the models were fitted to.
    bins : int
        At most so many for a number, with about equally many rows in each.
    na_action : {"fail", "omit"}

    Returns
    -------
    Chart
        A frame of ``n``, ``observed``, its ``se``, and a column for each model. Its index is the
        level, or the bin's mean of `by`. Its ``plot(ax=)`` draws them.

    Examples
    --------
    >>> import cplm_py as cp
    >>> plain = cp.cpglm("outpdol ~ xage", cp.load_data("RandHIE"))
    >>> list(cp.zero_rates(plain, by="factor(female)"))
    ['n', 'observed', 'se', 'plain']
    """
    given = named(fits, "model")
    models = {name: model_of(x, "zero_rates") for name, x in given.items()}
    first = next(iter(given.values()))
    label = name_of(by, "by")
    responses = first._model.responses
    scored = ScoreTable.of(data, [*given.values()])
    if any(x.responses != responses for x in models.values()) and (
        not all(first._model.totals.matches(x.totals) for x in models.values())
    ):
        raise DataError("The models have different responses, so their zeros cannot be compared.")
    key, levels = _grouping(scored, by)
    arguments = {
        label: key,
        **{f"The response {name}": _response(first, scored, name)[1] for name in responses},
        **{
            f"The prediction of {name}": zero_probability(x, None if data is None else scored.table)
            for name, x in models.items()
        },
    }
    if first.weight_type == "frequency" and (weights := _own_weights(first, scored)) is not None:
        arguments["weights"] = weights
    values, index, _ = scored.numbers(arguments, None, None, na_action)
    x = values[label]
    counts = values.get("weights", np.ones(len(index)))
    most = whole("bins", bins, 1, MAX_BINS)
    groups = Bins(equal_bins(x, counts, most if levels is None else len(x)), counts, counts)
    places = groups.mean(x)
    labels = places if levels is None else [levels[round(place)] for place in places]
    zero = np.all([values[f"The response {name}"] == 0 for name in responses], axis=0)
    predicted = {name: values[f"The prediction of {name}"] for name in models}
    return zero_chart(groups, zero.astype(float), predicted, pd.Index(labels, name=label))
