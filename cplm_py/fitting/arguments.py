"""Readers of the arguments that fitters share: control, starting values and the approximation."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, flag, number, options, whole
from cplm_py._errors import ArgumentError, listing
from cplm_py._types import Array
from cplm_py.engines.control import Control
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.families.base import Family
from cplm_py.fitting import mixed_checks
from cplm_py.rows.training import Training


def read_control(control: Any) -> Control:
    """The `control` argument, which also takes the names of R's glm and pscl for two keys."""
    parsed, extra = Control.parse(control, extra=["maxit", "epsilon", "reltol"])
    if "maxit" in extra:
        parsed = replace(parsed, max_iter=whole("maxit", extra.pop("maxit"), 1))
    # R's tolerances bound the last gain and `tol` the next, so the default already meets most.
    return replace(parsed, tol=min([parsed.tol, *(number(k, x, 0, 1) for k, x in extra.items())]))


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


def starting_values(
    given: Any,
    training: Training,
    family: Family,
    fixed: Mapping[str, float],
    *,
    argument: str = "start",
    keys: Mapping[str, str] | None = None,
    others: Collection[str] = (),
) -> dict[str, Any]:
    """Starting values by predictor, from a dict of parts and of the family's free parameters.

    As `start`, they may be just the coefficients of a model of one part. `keys` renames parts. The
    keys in `others`, and ``"Sigma"`` for a mixed model, are passed on for their users to check.
    """
    designs = training.blueprint.designs
    parts = {(keys or {}).get(name, name): name for name in designs}
    numbers = {
        p.name: (p.predictor, p.predictor_at)
        for p in family.parameters
        if p.predictor_at is not None and p.predictor not in (*designs, *fixed)
    }
    passed = [*others, "Sigma"] if any(training.blueprint.random.values()) else list(others)
    valid = [*parts, *numbers, *passed]
    if argument == "start" and given is not None and len(parts) == 1:
        # A key that can only be the part's name shows that the keys are not coefficients.
        own = {valid[0]} - set(next(iter(designs.values())).names)
        if not isinstance(given, Mapping):
            given = {valid[0]: given}
        elif not set(given) <= set(valid) and own.isdisjoint(given):
            named = {key: x for key, x in given.items() if key not in passed}
            given = {valid[0]: named} | {key: given[key] for key in passed if key in given}
    found = {}
    for key, value in options(argument, given, valid).items():
        if key in parts:
            names = designs[parts[key]].names
            found[parts[key]] = starting_coefficients(key, value, names, argument)
        elif key in numbers:
            predictor, predictor_at = numbers[key]
            found[predictor] = np.array([predictor_at(f"{argument}[{key!r}]", value)])
        else:
            found[key] = value
    return found


def read_approximation(
    nAGQ: Any, curvature: Any, family: Family, quasi_start: Any = True, *, REML: Any = False
) -> Approximation:
    """From a fitter's arguments. A family with no expected information has only the observed."""
    kind = None if curvature is None else choice("curvature", curvature, ("expected", "observed"))
    if kind == "expected" and not family.has_information:
        cause = "a zero part" if "zero" in family.links else "this family"
        raise ArgumentError(f'With {cause}, curvature must be "observed".')
    nodes = whole("nAGQ", nAGQ, 1, mixed_checks.MAX_NODES)
    observed = kind == "observed" or not family.has_information
    if flag("REML", REML) and nodes > 1:
        raise ArgumentError("REML goes with Laplace's approximation, nAGQ=1.")
    return Approximation(observed, nodes, flag("PQL_init", quasi_start), bool(REML))
