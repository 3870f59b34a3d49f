"""Named checks on the data before a fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cplm_py._errors import (
    DataError,
    warn,
)
from cplm_py._types import Array
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import Block
from cplm_py.families.base import Family
from cplm_py.families.binomial import QuasiPoisson, trials_of
from cplm_py.rows.training import Training


def check_response_varies(training: Training, constant_is_fine: bool = False) -> None:
    """Refuse a response that is all zeros or, if the model has a dispersion, constant."""
    totals = training.totals
    name = " and ".join(training.blueprint.specification.responses)
    if totals.constant and totals.zeros:
        raise DataError(
            f"The response {name} is zero in all {totals.n_rows:,} rows, so there is no mean to "
            "estimate."
        )
    if totals.constant and not constant_is_fine:
        raise DataError(
            f"The response {name} is constant over all {totals.n_rows:,} rows, so there is no "
            "dispersion to estimate."
        )


def check_offset(family: Family, training: Training) -> None:
    """Catch an exposure that was given as the offset of a log link without taking its log."""
    offsets = training.source.sample().offsets
    logged = [
        offsets[p.name] for p in family.predictors if p.name in offsets and math.isfinite(p.reach)
    ]
    if not logged or (span := np.ptp(offset := max(logged, key=np.ptp))) < 30:
        return
    message = (
        f"The offset runs from {offset.min():.4g} to {offset.max():.4g} on the link's scale, so it "
        "changes the mean by an absurd factor. Did you mean its log, as in offset(log(exposure))?"
    )
    if span > 200:
        raise DataError(message)
    warn(message)


def check_enough_rows(training: Training, bases: Mapping[str, Basis], spare: int = 1) -> None:
    """Refuse a design that leaves fewer than `spare` residual degrees of freedom."""
    totals = training.totals
    for basis in bases.values():
        rank = len(basis.kept)
        if basis.width > totals.n_rows == rank or rank + spare > max(totals.n_rows, totals.nobs):
            raise DataError(
                f"The design has {basis.width:,} columns for {totals.n_rows:,} rows, which leaves "
                "no residual degrees of freedom. Use fewer terms or more rows."
            )
        if rank + spare > totals.nobs:
            raise DataError(
                f"The weights repeat rows, and sum to only {totals.nobs:g} for {rank:,} "
                "coefficients. Scale them to be counts."
            )


def check_trials(training: Training, whole: bool) -> Training:
    """Warn of fractional successes. As in R, a row of no trials is not an observation."""

    def sums(block: Block) -> Array:
        trials = trials_of(block.rows)
        successes = trials * block.rows.y
        fractional = np.abs(successes - np.rint(successes)) > 1e-3
        return np.array([block.frequencies @ (trials == 0), fractional.sum()])

    empty, fractional = training.source.total(sums).tolist()
    if empty == training.totals.nobs:
        raise DataError("The response has no trials in any row.")
    if fractional and whole:
        warn(
            f"The number of successes is not whole in {int(fractional):,} row(s). Give the trials "
            "as weights, or use family='quasibinomial'."
        )
    nobs = training.totals.nobs - (int(empty) if empty.is_integer() else empty)
    return replace(training, totals=replace(training.totals, nobs=nobs))


def negative_response_notes(family: Family, training: Training) -> list[str]:
    """Warn of a quasi-Poisson's negative responses. Refuse them if they outweigh the others."""
    if not isinstance(family, QuasiPoisson):
        return []
    design = training.blueprint.designs[family.mean_name]
    terms = [design.terms.terms[i] for i in design.factor_terms]
    shapes = [design.sizes(term) for term in terms]

    def sums(block: Block) -> list[Array]:
        y = block.rows.y * block.rows.prior * block.frequencies
        found = [np.array([[y.sum()], [np.sum(y < 0)]])]
        for term, shape in zip(terms, shapes, strict=True):
            cells = np.ravel_multi_index([block.factors[x] for x in term], shape)
            found.append(np.array([np.bincount(cells, x, math.prod(shape)) for x in (y, y < 0)]))
        return found

    if not (count := training.source.total(lambda block: int(np.sum(block.rows.y < 0)))):
        return []
    name = training.blueprint.specification.responses[0]
    for term, (totals, negatives) in zip([(), *terms], training.source.total(sums), strict=True):
        for cell in np.flatnonzero((totals <= 0) & (negatives > 0)):
            codes = np.unravel_index(cell, design.sizes(term)) if term else ()
            levels = (
                f"{x} = {design.variables[x].levels[i]!r}" for x, i in zip(term, codes, strict=True)
            )
            where = " and ".join(levels) or "all rows"
            raise DataError(
                f"The response {name} totals {totals[cell]:.6g} for {where}, so no positive mean "
                "fits there. Merge levels, or correct the negative values."
            )
    message = (
        f"The response {name} is negative in {count:,} row(s). The quasi-likelihood allows that, "
        "but only differences of its deviance mean anything, and those rows' deviance residuals "
        "are Pearson's."
    )
    return [warn(message)]
