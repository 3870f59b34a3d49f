"""Restricted maximum likelihood: the mean's coefficients are integrated out with the effects.

They become one more block, with a flat prior (Harville, 1974). For a normal response this is REML
exactly; for another it is the adjusted profile likelihood of Lee and Nelder (1996). For smooths,
the coefficients of every part are integrated out (Wood, 2011).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cplm_py._errors import DataError
from cplm_py._matrix import RandomBlock
from cplm_py._types import Array, BoolArray, IntArray
from cplm_py.distributions.special import LOG_2PI
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.conditional_mode import Mode
from cplm_py.engines.mixed.hessian import observed_inverse
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.engines.mixed.layout import Layout
from cplm_py.engines.mixed.restarts import search
from cplm_py.engines.mixed.search import MarginalMaximum


def _integrated(likelihood: Likelihood, every_part: bool) -> list[str]:
    """The predictors whose coefficients are integrated out."""
    names = list(likelihood.spans)[: None if every_part else 1]
    return [name for name in names if name in likelihood.bases and len(likelihood.bases[name].kept)]


def _places(point: Laplace, names: Sequence[str]) -> BoolArray:
    """Where those coefficients stand in x."""
    places = np.zeros(len(point.x), dtype=bool)
    for name in names:
        places[point.marginal.likelihood.spans[name]] = True
    return places


def _without_coefficients(start: Laplace, names: Sequence[str]) -> Laplace | None:
    """The restricted model, whose flat effects are the coefficients' distances from the start's."""
    marginal = start.marginal
    likelihood = marginal.likelihood
    predictors = list(likelihood.spans)
    bases = dict(likelihood.bases)
    offsets = dict(marginal.block.offsets)
    flat = []
    for name in names:
        x = marginal.matrices[predictors.index(name)]
        assert x is not None
        flat.append(RandomBlock(np.zeros(len(x), dtype=np.intp), x.to_array(), 1, "scalar", name))
        bases[name] = Basis(bases[name].width, np.empty(0, dtype=np.intp))
        offsets[name] = x.times(start.x[likelihood.spans[name]]) + offsets.get(name, 0.0)
    layout = Layout([*marginal.random, *flat], marginal.terms, predictors)
    reduced = replace(
        marginal,
        likelihood=replace(likelihood, bases=bases),
        block=replace(marginal.block, offsets=offsets),
        layout=layout,
        flat=tuple(np.ascontiguousarray(block.values.T) for block in flat),
    )
    near = Mode(np.zeros(layout.size), {k: start.eta[k] for k in (0, *layout.moving)})
    return reduced.at(start.x[~_places(start, names)], near)


def _flat_places(reduced: Laplace) -> IntArray:
    return np.concatenate([x.ravel() for x in reduced.layout.places[len(reduced.factors) :]])


def search_restricted(
    start: Laplace, pilot: Pilot, control: Control, every_part: bool = False
) -> MarginalMaximum:
    """As `search`. The value is the restricted likelihood, and the point the ordinary one's."""
    if not (names := _integrated(pilot.likelihood, every_part)):
        return search(start, pilot, control)
    if reduced := _without_coefficients(start, names):
        marginal = reduced.marginal
        peak = search(
            reduced, Pilot(marginal.likelihood, MemorySource(marginal.block).sample()), control
        )
        found = peak.maximum
        mode = peak.point.mode
        places = _places(start, names)
        flat = _flat_places(peak.point)
        x = start.x.copy()
        x[places] += mode.u[flat]
        x[~places] = found.x
        if point := start.marginal.at(x, Mode(np.delete(mode.u, flat), mode.eta)):
            # The flat prior has unit density in the design's own coefficients.
            mixings = (pilot.likelihood.bases[name].mixing for name in names)
            volume = sum(np.log(np.abs(m.diagonal())).sum() for m in mixings if m is not None)
            value = found.value + volume + len(flat) * LOG_2PI / 2
            step = np.zeros(len(x))
            step[~places] = found.step
            free = places.copy()
            free[~places] = found.free
            hessian = point.average_hessian
            maximum = Maximum(x, value, hessian, step, free, found.iterations, found.failure)
            return MarginalMaximum(maximum, point)
    raise DataError("The restricted likelihood is not finite: some coefficient has no estimate.")


def restricted_inverse(point: Laplace, free: BoolArray, every_part: bool) -> Array:
    """The covariance of x at REML's estimates. The coefficients' allows for the others'."""
    names = _integrated(point.marginal.likelihood, every_part)
    if not names or (reduced := _without_coefficients(point, names)) is None:
        return observed_inverse(point, free)
    places = _places(point, names)
    flat = _flat_places(reduced)
    others = observed_inverse(reduced, free[~places[: len(free)]])
    slopes = np.zeros((len(places), len(others)))
    slopes[~places] = np.eye(len(others))
    slopes[places] = reduced.mode_slopes[flat]
    inverse = slopes @ others @ slopes.T
    own = flat - reduced.layout.split
    inverse[np.ix_(places, places)] += reduced.inverse.border[np.ix_(own, own)]
    return np.asarray(inverse)
