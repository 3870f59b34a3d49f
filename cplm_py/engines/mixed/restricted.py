"""Restricted maximum likelihood: the mean's coefficients are integrated out with the effects.

They become one more block, with a flat prior (Harville, 1974). For a normal response this is REML
exactly; for another it is the adjusted profile likelihood of Lee and Nelder (1996).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cplm_py._errors import DataError
from cplm_py._matrix import RandomBlock
from cplm_py.distributions.special import LOG_2PI
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Pilot
from cplm_py.engines.mixed.conditional_mode import Mode
from cplm_py.engines.mixed.effects import Layout
from cplm_py.engines.mixed.laplace import Laplace
from cplm_py.engines.mixed.restarts import search
from cplm_py.engines.mixed.search import MarginalMaximum


def _without_coefficients(start: Laplace) -> Laplace | None:
    """The restricted model, whose flat effects are the coefficients' distances from the start's."""
    marginal = start.marginal
    block = start.marginal.block
    (name, own) = next(iter(marginal.likelihood.spans.items()))
    x = marginal.matrices[0]
    assert x is not None
    flat = RandomBlock(np.zeros(len(x), dtype=np.intp), x.to_array(), 1, "scalar")
    none = Basis(marginal.likelihood.bases[name].width, np.empty(0, dtype=np.intp))
    offset = x.times(start.x[own]) + block.offsets.get(name, 0.0)
    reduced = replace(
        marginal,
        likelihood=replace(marginal.likelihood, bases={**marginal.likelihood.bases, name: none}),
        block=replace(block, offsets={**block.offsets, name: offset}),
        layout=Layout([*marginal.random, flat], [len(marginal.random)]),
        flat=(flat.values.T,),
    )
    return reduced.at(start.x[own.stop :], Mode(np.zeros(reduced.layout.size), start.mode.mean))


def search_restricted(start: Laplace, pilot: Pilot, control: Control) -> MarginalMaximum:
    """As `search`. The value is the restricted likelihood, and the point the ordinary one's."""
    basis = next(pilot.likelihood.bases[name] for name in pilot.likelihood.spans)
    if not (count := len(basis.kept)):
        return search(start, pilot, control)
    if reduced := _without_coefficients(start):
        marginal = reduced.marginal
        peak = search(
            reduced, Pilot(marginal.likelihood, MemorySource(marginal.block).sample()), control
        )
        found = peak.maximum
        mode = peak.point.mode
        x = np.concatenate([start.x[:count] + mode.u[-count:], found.x])
        if point := start.marginal.at(x, Mode(mode.u[:-count], mode.mean)):
            # The flat prior has unit density in the design's own coefficients.
            volume = 0.0 if basis.mixing is None else np.log(np.abs(basis.mixing.diagonal())).sum()
            value = found.value + volume + count * LOG_2PI / 2
            step = np.pad(found.step, (count, 0))
            free = np.pad(found.free, (count, 0), constant_values=True)
            return MarginalMaximum(
                Maximum(
                    x, value, point.average_hessian, step, free, found.iterations, found.failure
                ),
                point,
            )
    raise DataError("The restricted likelihood is not finite: some coefficient has no estimate.")
