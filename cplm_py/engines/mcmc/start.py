"""Find the bulk of a posterior from a likelihood fit, and scatter the chains' starts about it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cplm_py._errors import DataError
from cplm_py._types import Array
from cplm_py.engines.blocks import MemorySource
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.mcmc.approximation import NormalApproximation
from cplm_py.engines.mcmc.hierarchy import Hierarchy

#: How much more widely than the posterior the chains start, so that R-hat means something.
_SCATTER = 1.5


def _set_numbers(posterior: Hierarchy, x: Array, values: Mapping[str, Array]) -> None:
    """Set the single numbers, a little inside their bounds."""
    for name, uniform in posterior.numbers.items():
        lower, upper = uniform.bounds
        margin = 1 / (len(posterior.block) + 10) if uniform.logged else (upper - lower) / 50
        x[posterior.layout.spans[name]] = np.clip(values[name], lower + margin, upper - margin)


def _guess_variances(posterior: Hierarchy, x: Array) -> None:
    """Give each stage the variance at which it would move its predictor by about a half."""
    eta = posterior.predictors(x)
    for term, stages in zip(posterior.terms, posterior.layout.term_stages, strict=True):
        k = posterior.names.index(term.predictor)
        # A predictor with no reach has the data's units.
        unit = (
            1.0 if math.isfinite(posterior.family.predictors[k].reach) else np.mean(eta[:, k] ** 2)
        )
        for stage, effects in zip(stages, term.stage_effects(), strict=True):
            size = np.mean(np.sum(term.block.values[:, effects] ** 2, axis=1))
            x[stage.variance] = math.log(unit / (4 * size)) if size > 0 else 0.0


def _climb(posterior: Hierarchy, x: Array) -> tuple[Array, NormalApproximation]:
    """Newton steps to the mode of the coefficients and random effects, with all else held."""
    value = posterior.evaluate(x)[0]
    for _ in range(25):
        if not math.isfinite(value) or (found := NormalApproximation.at(posterior, x)) is None:
            raise DataError(
                "The posterior is not finite at the likelihood's maximum, so the chains cannot "
                "start. Rescale the response or the covariates, or use the log link."
            )
        step = found.natural(np.zeros(len(x))) - x
        gain = 0.0
        for _ in range(30):
            if (gain := posterior.evaluate(x + step)[0] - value) > -1e-6:
                x = x + step
                value = value + gain
                break
            step /= 2
        if not gain > 1.0:
            break
    assert found is not None
    return x, found


def _refit_numbers(posterior: Hierarchy, x: Array, likelihood: Likelihood) -> None:
    """Estimate the single numbers again with all else held, and one beyond its bound held there."""
    eta = posterior.predictors(x)
    spans = posterior.layout.spans
    offsets = {name: eta[:, posterior.names.index(name)] for name in posterior.coefficients}
    source = MemorySource(replace(posterior.block, matrices={}, offsets=offsets))
    fixed = {**likelihood.fixed, **dict.fromkeys(offsets, 0.0)}
    for _ in range(2):
        held = Likelihood(likelihood.family, {}, fixed)
        now = {name: x[spans[name]] for name in posterior.numbers}
        warm = held.theta(now | {name: np.array([value]) for name, value in fixed.items()})
        found = estimate(held, source, Control(tol=1e-5, max_iter=30), warm=warm)
        if not math.isfinite(found.maximum.value):
            return
        _set_numbers(posterior, x, found.values)
        beyond = [n for n, prior in posterior.numbers.items() if found.values[n] > prior.bounds[1]]
        if not beyond:
            return
        fixed |= {name: float(x[spans[name]][0]) for name in beyond}


def _update_variances(posterior: Hierarchy, x: Array, found: NormalApproximation) -> None:
    """Each variance as its effects' sum of squares over their degrees of freedom (MacKay, 1992)."""
    for stage in posterior.layout.stages:
        if stage.variance >= 0:
            information = found.transport.information[stage.span]
            u = x[stage.span]
            df = np.sum(information / (information + np.exp(-x[stage.variance])))
            prior_df = max(-2 * posterior.model.prior[0, stage.variance] - len(u), 0.0)
            scale = posterior.model.scales[stage.scale + (stage.earlier + 1) ** 2 - 1]
            x[stage.variance] = np.log((u @ u + scale) / max(df + prior_df, 0.5))


def centre(
    posterior: Hierarchy, likelihood: Likelihood, values: Mapping[str, Array]
) -> tuple[Array, NormalApproximation]:
    """A point in the bulk of the posterior, from the `values` of a fit with no random effects."""
    x = np.zeros(posterior.layout.size)
    for name in posterior.coefficients:
        x[posterior.layout.spans[name]] = values[name][likelihood.bases[name].kept]
    _set_numbers(posterior, x, values)
    _guess_variances(posterior, x)
    x, found = _climb(posterior, x)
    pressed = any(values[name] > prior.bounds[1] for name, prior in posterior.numbers.items())
    for _ in range(2 if posterior.terms or pressed else 0):
        _update_variances(posterior, x, found)
        if posterior.numbers:
            _refit_numbers(posterior, x, likelihood)
        x, found = _climb(posterior, x)
    return x, NormalApproximation.at(posterior, x) or found


def scattered(x: Array, found: NormalApproximation, rng: np.random.Generator) -> Array:
    """A random start near x, drawn nearer if the posterior there is far below what it should be."""
    middle = found.standard(x[None])[0]
    move = _SCATTER * rng.standard_normal(len(x))
    floor = found.posterior.evaluate(x)[0] - 5 * len(x) - 10
    for _ in range(40):
        start = found.natural(middle + move)
        if found.posterior.evaluate(start)[0] > floor:
            return start
        move /= 2
    return x.copy()
