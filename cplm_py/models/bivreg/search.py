"""Maximise a bivariate likelihood by the method that it needs, and bootstrap the maximum."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar, cast

import numpy as np

from cplm_py._errors import BoundaryWarning, ConvergenceWarning, DataError, warn
from cplm_py._types import Array
from cplm_py.engines.blocks import Block, MemorySource, Source
from cplm_py.engines.constrained import RowConstraints
from cplm_py.engines.control import Control, Maximum
from cplm_py.engines.em import EM
from cplm_py.engines.estimate import Estimate, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.engines.maxima.fixed import FixedGround
from cplm_py.engines.maxima.simpler import above_simpler
from cplm_py.families.jet import Jet
from cplm_py.fitting.fixed import FixedSolution, Found, Search
from cplm_py.fitting.model import Model
from cplm_py.models.bivreg.composition import Composition
from cplm_py.models.bivreg.families.base import Bivariate
from cplm_py.rows.training import Training

T = TypeVar("T")


#: Several starts are compared when each has about this much log-likelihood left to gain.
_ROUGH_GAIN = 2e-3
#: Newton's method follows a zero part to minus infinity one unit at a time. This saves that many.
_LEAP = 12.0


def _maximum(
    composition: Composition,
    likelihood: Likelihood,
    source: Source,
    control: Control,
    warm: Array | None,
) -> Estimate:
    if composition.dependence != "sarmanov" or not composition.constrain:
        return estimate(likelihood, source, control, warm=warm)
    slack = cast(Callable[[Sequence[Jet]], Jet], cast(Bivariate, likelihood.family).slack)
    return estimate(
        likelihood, source, control, None, warm, RowConstraints(slack, "dependence").climb
    )


def _best_start(
    composition: Composition, likelihood: Likelihood, source: Source, control: Control
) -> Maximum:
    """The best of rough fits from the family's several starts."""
    sums, nobs = source.total(
        lambda block: (block.frequencies @ block.rows.y, block.frequencies.sum())
    )
    held = any(name.endswith("dispersion") for name in likelihood.fixed)
    centres = np.log((sums + 0.5) / nobs) * (not held)
    centred = replace(likelihood, family=composition.family(centres))
    rough = replace(control, tol=max(control.tol, _ROUGH_GAIN / (100 + nobs)))
    found = _maximum(composition, centred, source, rough, None)
    spans = likelihood.spans
    x = found.maximum.x.copy()
    objective = centred.objective(source)
    for name in _running(found) & set(composition.zeros):
        leap = x.copy()
        leap[spans[name]] += _LEAP * found.maximum.step[spans[name]]
        x = leap if objective(leap, 0).value > found.maximum.value - _ROUGH_GAIN else x
    for margin in composition.sides(centres):
        if margin.has_power:
            i, j = (spans[f"{margin.side}_{name}"].start for name in ("dispersion", "power"))
            x[i] = margin.uncentred(x[i], x[j])
    return replace(found.maximum, x=x)


def search(
    composition: Composition,
    likelihood: Likelihood,
    source: Source,
    control: Control,
    warm: Array | None = None,
    method: str = "newton",
) -> Estimate:
    """The maximum of a composition's likelihood, within Sarmanov's constraint if it has that."""
    found = _nearest(composition, likelihood, source, control, warm, method)
    finish = partial(_nearest, composition, likelihood, source, control, method=method)
    ground = FixedGround(likelihood, source, control, finish)
    return above_simpler(ground, found, refit=warm is not None)


def _nearest(
    composition: Composition,
    likelihood: Likelihood,
    source: Source,
    control: Control,
    warm: Array | None,
    method: str,
) -> Estimate:
    if method == "em":
        expected = cast(Bivariate, likelihood.family).expected_loglik
        return estimate(likelihood, source, control, None, warm, EM(expected).climb)
    if warm is not None or not (composition.zeros or any(x.has_power for x in composition.sides())):
        return _maximum(composition, likelihood, source, control, warm)
    start = _best_start(composition, likelihood, source, control)
    found = _maximum(composition, likelihood, source, control, start.x)
    iterations = start.iterations + found.maximum.iterations
    return replace(found, maximum=replace(found.maximum, iterations=iterations))


def with_progress(items: Sequence[T], label: str, shown: bool) -> Iterable[T]:
    """The items, behind a progress bar if that is `shown`."""
    if not shown:
        return items
    from tqdm import tqdm

    return cast(Iterable[T], tqdm(items, desc=label, leave=False))


def _running(found: Estimate) -> set[str]:
    return {name for name, signs in found.drift.items() if signs.any()}


def bootstrap(
    composition: Composition,
    found: Estimate,
    merged: Block,
    turns: Iterable[int],
    rng: np.random.Generator,
) -> tuple[Array, list[str]]:
    """Theta refitted to resamples of the policies, a row for each turn, and warnings about them."""
    total = merged.frequencies.sum()
    likelihood = found.likelihood
    # From a boundary, a warm start could stay on a plateau that the resample should leave.
    warm = None if found.drifts else found.maximum.x
    draws = []
    failed = 0
    running = 0
    for _ in turns:
        counts = rng.multinomial(round(total), merged.frequencies / total).astype(float)
        block = replace(merged, frequency=counts).take(counts > 0)
        refit = search(composition, likelihood, MemorySource(block), Control(), warm)
        # A resample that lacks a rare level says nothing about its coefficient.
        if refit.maximum.failure or _lacks_columns(likelihood, block):
            failed += 1
            continue
        running += bool(_running(refit) - _running(found))
        draws.append(refit.maximum.x)
    if len(draws) < 2:
        raise DataError('Fewer than two bootstrap samples could be fitted. Use se="hessian".')
    notes = []
    if failed:
        message = (
            f"{failed} of {failed + len(draws)} bootstrap samples did not converge or lacked a "
            "rare level, and are left out."
        )
        notes.append(warn(message, ConvergenceWarning))
    if running:
        message = (
            f"In {running} of {len(draws)} bootstrap samples a coefficient ran off to infinity, "
            "which inflates its standard error."
        )
        notes.append(warn(message, BoundaryWarning))
    return np.array(draws), notes


def _lacks_columns(likelihood: Likelihood, block: Block) -> bool:
    for x in likelihood.matrices(block):
        if x is not None and x.width:
            sizes = x.column_sizes()
            if np.linalg.matrix_rank(x.cross(block.frequencies) / np.outer(sizes, sizes)) < x.width:
                return True
    return False


@dataclass(frozen=True, eq=False)
class PairSearch(Search):
    """The search that a composition needs. Refits use Newton's method."""

    composition: Composition
    method: str = "newton"

    def maximum(
        self, likelihood: Likelihood, source: Source, control: Control, warm: Array | None
    ) -> Estimate:
        return search(self.composition, likelihood, source, control, warm)

    def first(
        self,
        likelihood: Likelihood,
        training: Training,
        control: Control,
        inits: Mapping[str, Array],
    ) -> Found:
        found = search(self.composition, likelihood, training.source, control, method=self.method)
        if not math.isfinite(found.maximum.value):
            raise DataError(
                "The likelihood is not finite at the starting values. Check the offsets, which "
                "must be logarithms, and give each formula an intercept."
            )
        return Found(found, self)


def search_of(model: Model) -> PairSearch:
    """The search that fitted a model, which holds its composition."""
    found = model.solution_as(FixedSolution).search
    assert isinstance(found, PairSearch)
    return found
