"""The argument ``phi=`` of the Tweedie fitters: a number, or Pearson's dispersion."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from cplm_py._arguments import choice, number
from cplm_py._errors import ArgumentError, ConvergenceWarning, DataError, warn
from cplm_py.engines.estimate import Estimate
from cplm_py.families.base import Family
from cplm_py.fitting.model import Model
from cplm_py.fitting.notes import convergence_notes, parameter_notes
from cplm_py.fitting.path import Settings, fit
from cplm_py.rows.training import Training

_HELD = "phi and p are held in this likelihood, so AIC does not count them."
_MOST_ROUNDS = 30
#: In the log of Pearson's dispersion over phi.
_TOLERANCE = 1e-5


def read_phi(phi: Any, dispformula: Any) -> dict[str, float]:
    """The predictor that a number holds. ``"pearson"`` holds none until there is a fit."""
    if phi is None:
        return {}
    if dispformula is not None:
        raise ArgumentError("phi holds one dispersion for all rows, so it takes no dispformula.")
    if isinstance(phi, str):
        choice("phi, if it is not a number,", phi, ("pearson",))
        return {}
    return {"disp": math.log(number("phi", phi, 0))}


def _index_notes(model: Model, found: Estimate) -> list[str]:
    """The warnings that the later fits, which hold p, cannot give."""
    edges = parameter_notes(found, model.free_parameters.values())
    return [*edges, *convergence_notes(found.maximum.failure)]


def _gap(model: Model) -> float:
    if not model.pearson_ratio:
        raise DataError("These residuals give no Pearson dispersion. Give phi as a number.")
    return math.log(model.pearson_ratio)


def _held_at(settings: Settings, model: Model, log_phi: float) -> Settings:
    """Settings that hold p where the model has it, and start from its coefficients."""
    fixed = {**settings.fixed, "power": model.number("p"), "disp": log_phi}
    inits = {name: model.values[name] for name in model.blueprint.designs}
    return replace(settings, fixed=fixed, inits=inits)


def fit_with_phi(family: Family, training: Training, settings: Settings, phi: Any) -> Model:
    """`fit`; or, for ``"pearson"``, refit until phi is the dispersion of its own residuals."""
    if not isinstance(phi, str):
        return fit(family, training, settings)
    first = fit(family, training, replace(settings, review=_index_notes))
    log_phi = float(first.values["disp"][0])
    gap = _gap(first)
    slope = -1.0  # of the gap in log phi, which is exact for a GLM
    for _ in range(_MOST_ROUNDS):
        step = -gap / slope
        log_phi += step
        held = _held_at(settings, first, log_phi)
        model = fit(family, training, replace(held, review=lambda model, found: []))
        change = _gap(model) - gap
        gap += change
        if abs(gap) < _TOLERANCE:
            break
        slope = min(change / step, -0.25)
    notes = list(first.notes)
    if abs(gap) >= _TOLERANCE:
        message = f"phi did not settle: Pearson's dispersion is still {math.exp(gap):.4g} times it."
        notes.append(warn(message, ConvergenceWarning))
    model = fit(family, training, held)
    converged = model.converged and first.converged and abs(gap) < _TOLERANCE
    return replace(model, converged=converged, notes=(*notes, *model.notes), remarks=(_HELD,))
