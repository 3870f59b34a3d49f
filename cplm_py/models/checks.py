"""Named checks on the data before a fit, and on the estimates after it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cplm_py._errors import (
    ArgumentError,
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    listing,
    warn,
)
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis
from cplm_py.engines.blocks import Block
from cplm_py.engines.estimate import Estimate
from cplm_py.families.base import Family, Rows
from cplm_py.families.inflated import ZeroInflated
from cplm_py.families.jet import Jet
from cplm_py.formula.blueprint import Blueprint
from cplm_py.formula.design import Design
from cplm_py.formula.frame import Frame
from cplm_py.formula.selection import numbers_of
from cplm_py.models.training import Training


def numeric_response(frame: Frame, labels: Sequence[str], which: int = 0) -> Array:
    """One response, which must be a column of numbers."""
    return numbers_of(frame.responses[which], f"The response {labels[which]}")


def non_negative_response(frame: Frame, labels: Sequence[str]) -> Rows:
    """The response of a Tweedie model."""
    y = numeric_response(frame, labels)
    if (negative := y < 0).any():
        raise DataError(
            f"The response {labels[0]} is negative in {frame.where(negative)}; it must be zero or "
            "more."
        )
    return Rows(y)


def check_response_varies(training: Training, constant_is_fine: bool = False) -> None:
    """Refuse a response that is all zeros or, if the model has a dispersion, constant."""
    census, name = training.census, " and ".join(training.blueprint.specification.responses)
    if census.constant and census.zeros:
        raise DataError(
            f"The response {name} is zero in all {census.n_rows:,} rows, so there is no mean to "
            "estimate."
        )
    if census.constant and not constant_is_fine:
        raise DataError(
            f"The response {name} is constant over all {census.n_rows:,} rows, so there is no "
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
    census = training.census
    for basis in bases.values():
        rank = len(basis.kept)
        if basis.width > census.n_rows == rank or rank + spare > max(census.n_rows, census.nobs):
            raise DataError(
                f"The design has {basis.width:,} columns for {census.n_rows:,} rows, which leaves "
                "no residual degrees of freedom. Use fewer terms or more rows."
            )
        if rank + spare > census.nobs:
            raise DataError(
                f"The weights repeat rows, and sum to only {census.nobs:g} for {rank:,} "
                "coefficients. Scale them to be counts."
            )


@dataclass(frozen=True)
class LevelCounts:
    """For each term of factors, counts a block's rows and positive responses in every cell."""

    terms: tuple[tuple[str, ...], ...]
    sizes: tuple[tuple[int, ...], ...]
    which: int  # the response

    @classmethod
    def of(cls, design: Design, which: int = 0) -> LevelCounts:
        """For the terms of a design."""
        terms = tuple(design.terms.terms[i] for i in design.factor_terms)
        return cls(terms, tuple(tuple(design.sizes(term)) for term in terms), which)

    def __call__(self, block: Block) -> list[IntArray]:
        y = block.rows.y
        positive, tables = (y if y.ndim == 1 else y[:, self.which]) > 0, []
        for term, sizes in zip(self.terms, self.sizes, strict=True):
            cells = np.ravel_multi_index([block.factors[x] for x in term], sizes)
            counts = (np.bincount(x, minlength=math.prod(sizes)) for x in (cells, cells[positive]))
            tables.append(np.array(list(counts)))
        return tables


def empty_level_notes(training: Training, part: str, which: int = 0) -> list[str]:
    """Warn of each level, or cell of an interaction, in which no response is positive."""
    design = training.blueprint.designs[part]
    counts = LevelCounts.of(design, which)
    terms = counts.terms
    found: list[tuple[dict[str, str], int]] = []
    for term, (rows, positives) in zip(
        terms, training.source.total(counts) if terms else [], strict=True
    ):
        for cell in np.flatnonzero((rows > 0) & (positives == 0)):
            codes = np.unravel_index(cell, design.sizes(term))
            levels = {
                x: design.variables[x].levels[code] for x, code in zip(term, codes, strict=True)
            }
            if len(term) == 1 or not any(known.items() <= levels.items() for known, _ in found):
                found.append((levels, int(rows[cell])))
    if not found:
        return []
    places = (
        " and ".join(f"{x} = {level!r}" for x, level in levels.items()) + f" ({n:,} rows)"
        for levels, n in found
    )
    responses = training.blueprint.specification.responses
    own = f" {responses[which]}" * (len(responses) > 1)
    message = (
        f"No response{own} is positive for {listing(places, 10)}. The fitted mean there runs to "
        "zero, so the coefficients involved and their standard errors mean nothing. Merge or "
        "drop such levels."
    )
    return [warn(message, BoundaryWarning)]


def convergence_notes(failure: str) -> list[str]:
    """Warn if a maximisation stopped short."""
    if not failure:
        return []
    return [
        warn(
            f"The fit did not converge: {failure}. The estimates are not a maximum.",
            ConvergenceWarning,
        )
    ]


def drift_notes(
    estimate: Estimate,
    blueprint: Blueprint,
    skip: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
) -> list[str]:
    """Warn of coefficients whose maximum is at infinity, in all parts but those in `skip`."""
    notes = []
    for name, design in blueprint.designs.items():
        signs = estimate.drift[name]
        if name not in skip and signs.any():
            running = (
                f"{design.names[j]} to {'-' if signs[j] < 0 else '+'}Inf"
                for j in np.flatnonzero(signs)
            )
            where = (
                f" in the {(labels or {}).get(name, name)} part"
                if len(blueprint.designs) > 1
                else ""
            )
            message = (
                f"There is separation{where}: the likelihood keeps rising as coefficients run off "
                f"({listing(running, 10)}). Their estimates and standard errors mean nothing."
            )
            notes.append(warn(message, BoundaryWarning))
    return notes


def vanished_zero_notes(
    family: ZeroInflated, predictor: Array, training: Training, simpler: str
) -> list[str]:
    """Warn if the zero part, given its `predictor` on some rows, has run to minus infinity."""
    if family.link.probability(Jet(predictor)).value.max() > 1e-5:
        return []
    cause = (
        "has no more zeros than the model expects without inflation"
        if training.census.zeros
        else "has no zeros"
    )
    message = (
        f"The response {cause}, so the zero part runs to minus infinity and its coefficients mean "
        f"nothing. The likelihood is that of {simpler}."
    )
    return [warn(message, BoundaryWarning)]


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
