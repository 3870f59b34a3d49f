"""Maximise a bivariate likelihood by the method that it needs, and bootstrap the maximum."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from cplm_py._errors import BoundaryWarning, ConvergenceWarning, DataError, warn
from cplm_py._types import Array
from cplm_py.engines.blocks import Block, MemorySource, Source
from cplm_py.engines.constrained import RowConstraints
from cplm_py.engines.control import Control
from cplm_py.engines.em import EM
from cplm_py.engines.estimate import Estimate, estimate
from cplm_py.engines.likelihood import Likelihood
from cplm_py.families.bivariate.base import Bivariate
from cplm_py.families.jet import Jet
from cplm_py.models.bivariate.composition import Composition

T = TypeVar("T")


def search(
    composition: Composition,
    likelihood: Likelihood,
    source: Source,
    control: Control,
    warm: Array | None = None,
    method: str = "newton",
) -> Estimate:
    """The maximum of a composition's likelihood, within Sarmanov's constraint if it has that."""
    family = cast(Bivariate, likelihood.family)
    if method == "em":
        return estimate(likelihood, source, control, None, warm, EM(family.expected_loglik).climb)
    if composition.dependence == "sarmanov" and composition.constrain:
        slack = cast(Callable[[Sequence[Jet]], Jet], family.slack)
        return estimate(
            likelihood, source, control, None, warm, RowConstraints(slack, "dependence").climb
        )
    return estimate(likelihood, source, control, warm=warm)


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
    total, likelihood = merged.counts.sum(), found.likelihood
    # From a boundary, a warm start could stay on a plateau that the resample should leave.
    warm = None if _running(found) else found.maximum.x
    draws, failed, running = [], 0, 0
    for _ in turns:
        counts = rng.multinomial(round(total), merged.counts / total).astype(float)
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
            if np.linalg.matrix_rank(x.cross(block.counts) / np.outer(sizes, sizes)) < x.width:
                return True
    return False
