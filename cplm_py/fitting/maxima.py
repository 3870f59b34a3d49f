"""Say which maximum a fit is at, and keep its refits and comparisons to that kind."""

from __future__ import annotations

from collections.abc import Sequence

from cplm_py._errors import BoundaryWarning, warn
from cplm_py._types import Array
from cplm_py.engines.estimate import Estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.maxima.ground import T
from cplm_py.engines.maxima.interior import Axis, Choice, end_of, has_rivals
from cplm_py.families.base import Family
from cplm_py.fitting.model import Model
from cplm_py.report.tables import figure

#: Maxima within this log-likelihood get a remark. An upper bound that is higher gets a warning.
_GAP = 2.0
_PLACES = {"": "inside its range", "lower": "at its lower bound", "upper": "at its upper bound"}


def _label(likelihood: Likelihood, axis: Axis) -> str:
    name = axis.predictor.name
    return next(p.name for p in likelihood.family.parameters if p.predictor == name)


def rival_notes(
    likelihood: Likelihood, choice: Choice[T]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The warnings, and the summary's remarks, about the highest maximum that was not chosen."""
    axis = Axis.of(likelihood)
    if axis is None or not (
        rivals := [x for x in choice.rivals if axis.end(x.position) != "lower"]
    ):
        return (), ()
    name = _label(likelihood, axis)
    rival = rivals[0]
    gap = rival.value - choice.best.maximum.value
    where = f"{name} = {figure(rival.position, 4)}"
    if gap > _GAP and axis.end(rival.position):
        message = (
            f"The log-likelihood is higher by {gap:.1f} at the upper bound, {where}, on the way to "
            f"{axis.rule.upper_model}. The estimates are those of the maximum inside the range. "
            'Give maximum="highest" to take the higher one.'
        )
        return (warn(message, BoundaryWarning),), ()
    if gap < -_GAP:
        return (), ()
    side = "higher" if gap > 0 else "lower"
    option = 'maximum="highest"' if gap > 0 else where.replace(" ", "")
    remark = (
        f"The likelihood has another, {side} maximum ({rival.value:.2f}) at {where}; give {option} "
        "to see it."
    )
    return (), (remark,)


def _at_rival_bound(likelihood: Likelihood, x: Array) -> bool:
    return has_rivals(likelihood) and end_of(likelihood, x) == "upper"


def refit_family(found: Estimate) -> Family:
    """The family of a fit's refits. From the upper bound, they take no lower maximum inside."""
    family = found.likelihood.family
    return family.taking_highest() if _at_rival_bound(found.likelihood, found.maximum.x) else family


def _maximum_of(model: Model) -> tuple[Likelihood, Array]:
    likelihood = Likelihood(model.family, model.bases, dict.fromkeys(model.solution.held, 0.0))
    return likelihood, likelihood.theta(model.values)


def _has_axis(model: Model) -> bool:
    held = model.solution.held
    return any(p.interior and p.name not in held for p in model.family.predictors)


def keeps_highest(model: Model) -> bool:
    """Whether `update` needs ``maximum="highest"`` to keep to the kind of a model's maximum."""
    return _has_axis(model) and _at_rival_bound(*_maximum_of(model))


def _unlike(maxima: Sequence[tuple[Likelihood, Array]]) -> tuple[str, list[str]]:
    """The number, and its places, if these maxima are of different kinds; otherwise no places."""
    fits = [(axis, own, x) for own, x in maxima if (axis := Axis.of(own)) and axis.free]
    ends = list(dict.fromkeys(axis.end(x[axis.index]) for axis, _, x in fits))
    # The upper bound is one more candidate for the highest, and without a rival is no other kind.
    rivalled = any(has_rivals(own) and not axis.rule.highest for axis, own, _ in fits)
    if len(ends) < 2 or not (rivalled or "lower" in ends):
        return "", []
    return _label(fits[0][1], fits[0][0]), [_PLACES[end] for end in ends]


def warn_if_strayed(found: Estimate, likelihood: Likelihood, x: Array) -> None:
    """Warn if a refit, which ended at x, could not keep to the kind of the fit's maximum."""
    name, places = _unlike([(found.likelihood, found.maximum.x), (likelihood, x)])
    if places:
        message = (
            f"A refit could not keep to the kind of maximum of the fit: it has {name} {places[1]}, "
            f"and the fit has it {places[0]}. Their likelihood ratio may mislead. Hold {name} with "
            f"{name}= to compare them."
        )
        warn(message, BoundaryWarning)


def warn_if_unlike(models: Sequence[Model]) -> bool:
    """Warn if models that are compared are at different kinds of maximum, and say whether so."""
    name, places = _unlike([_maximum_of(model) for model in models if _has_axis(model)])
    if places:
        message = (
            f"The models are at different kinds of maximum: one has {name} {places[0]}, and "
            f"another {places[1]}. The comparison may mislead. Give all of them the same {name}=, "
            'or maximum="highest".'
        )
        warn(message, BoundaryWarning)
    return bool(places)
