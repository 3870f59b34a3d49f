"""A zero-inflated Tweedie likelihood's other maximum, where the model is a gamma with a hurdle."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from cplm_py._errors import DataError
from cplm_py._types import Array
from cplm_py.engines.blocks import Source
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.estimate import Estimate, Pilot, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mixed.estimate import MixedEstimate, maximise_marginal, prepare_marginal
from cplm_py.engines.newton import newton
from cplm_py.families.inflated import ZeroInflated
from cplm_py.fitting.fixed import Found, Search
from cplm_py.fitting.laplace import random_terms
from cplm_py.report.tables import figure
from cplm_py.rows.training import Training


def hurdle_rival(found: Estimate, rows: Source) -> Estimate:
    """A rough fit from where every zero is an extra one."""
    family = found.likelihood.family
    assert isinstance(family, ZeroInflated)
    likelihood = replace(found.likelihood, family=replace(family, from_hurdle=True))
    bounds = likelihood.bounds()
    power = likelihood.spans["power"].start

    def climb(pilot: Pilot, source: Source, start: Array, control: Control) -> Maximum:
        if len(pilot.sample) < source.n_rows:
            # On many rows, stop after one pass if the sample led back to the known maximum, or
            # if twice the gain that Newton's method expects would still leave this one far lower.
            first = newton(
                likelihood.objective(source), start, *bounds, replace(control, max_iter=0)
            )
            hoped = first.value + abs(first.step @ first.hessian @ first.step)
            if (
                abs(start[power] - found.maximum.x[power]) < 0.05
                or hoped < found.maximum.value - 20
            ):
                return first
        return newton(likelihood.objective(source), start, *bounds, control, pilot.stride)

    return estimate(likelihood, rows, Control(tol=1e-5, max_iter=25), climb=climb)


def weigh_hurdle(
    found: Estimate, source: Source, zeros: bool, rival: Estimate | None = None
) -> tuple[Estimate, str]:
    """Look for a second maximum towards p = 2, where the model is a gamma with a hurdle.

    The search leaves p = 1.5 uphill. On the way up to 2 there are no spurious spikes, so the
    higher maximum on that side is the estimate. If it went down, as in the vignette, it stands.
    `zeros` says whether the response has any. `rival` is `hurdle_rival`'s fit, if the caller
    already has it.
    """
    p = found.values["power"][0]
    if (
        not zeros
        or "power" in found.likelihood.fixed
        or found.at_bound("power")
        or found.maximum.failure
    ):
        return found, ""
    rival = rival or hurdle_rival(found, source)
    if rival.maximum.value < found.maximum.value + 1e-3 or rival.values["power"][0] < p + 0.01:
        return found, ""
    rival = estimate(found.likelihood, source, Control(), warm=rival.maximum.x)
    chosen, other = (rival, found) if p > 1.5 and not rival.maximum.failure else (found, rival)
    where = figure(other.values["power"][0], 4)
    remark = (
        f"The likelihood has another, {'higher' if other is rival else 'lower'} maximum "
        f"({other.maximum.value:.2f}) at p = {where}; give p={where} to see it."
    )
    return chosen, remark


@dataclass(frozen=True, eq=False)
class HurdleSearch(Search):
    """Newton's method, and then `weigh_hurdle` unless the start was given."""

    zeros: bool  # the response has some

    def maximum(
        self, likelihood: Likelihood, source: Source, control: Control, warm: Array | None
    ) -> Estimate:
        found = super().maximum(likelihood, source, control, warm)
        return weigh_hurdle(found, source, self.zeros)[0] if warm is None else found

    def first(
        self,
        likelihood: Likelihood,
        training: Training,
        control: Control,
        inits: Mapping[str, Array],
    ) -> Found:
        found = super().first(likelihood, training, control, inits)
        if inits:
            return found
        chosen, remark = weigh_hurdle(found.estimate, training.source, self.zeros)
        return Found(chosen, self, remarks=(remark,) if remark else ())


def hurdle_remark(found: MixedEstimate, training: Training) -> str:
    """Look for a higher maximum at p's upper bound, where the model is a gamma with a hurdle."""
    own = found.estimate
    family = found.estimate.likelihood.family
    if not isinstance(family, ZeroInflated) or own.likelihood.fixed:
        return ""
    if not training.totals.zeros or own.at_bound("power") or own.maximum.failure:
        return ""
    top = family.predictors[2].upper
    rough = Control(tol=1e-7, max_iter=20)
    likelihood = replace(
        own.likelihood, family=replace(family, from_hurdle=True), fixed={"power": top}
    )
    how = replace(found.approximation, nodes=1)
    blocks = random_terms(training)[1]
    try:
        start, pilot = prepare_marginal(
            likelihood, training.block, blocks, how, {}, dict(enumerate(found.variances))
        )
    except DataError:
        return ""
    rival = maximise_marginal(start, pilot, found.approximation, rough).maximum.value
    if rival < own.maximum.value + 0.01:
        return ""
    return (
        f"The likelihood is higher ({rival:.2f}) at p = {figure(top)}, where the model is nearly a "
        f"gamma with a hurdle; give p={figure(top)} to see that fit."
    )
