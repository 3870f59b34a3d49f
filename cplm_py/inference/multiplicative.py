"""Models whose predictions multiply, and the one set of tables that gives their product."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cplm_py._errors import ArgumentError, DataError, listing, warn
from cplm_py._types import Array, IntArray
from cplm_py.families.base import Quantity
from cplm_py.families.continuous import SizeFamily
from cplm_py.fitting.model import Model, Solution
from cplm_py.formula.design import INTERCEPT
from cplm_py.formula.frame import Frame
from cplm_py.formula.grouping import RandomDesign
from cplm_py.formula.values import match_levels
from cplm_py.inference.axes import Axis, column_axis, columns_of, factor_name, training_value
from cplm_py.inference.effects import effects_of
from cplm_py.inference.prediction import rows_of
from cplm_py.inference.rating_grid import (
    Cells,
    Grid,
    Names,
    based,
    exposure_totals,
    factor_axis,
    factor_levels,
    labels_of,
    read_at,
)

#: The most values of a number: alone, and in a term with another number.
_MOST_VALUES = 1_000
_MOST_IN_SURFACE = 30
#: Made-up rows on which the tables' product is checked against each model.
_CHECKED_ROWS = 200


def rated_quantity(model: Model) -> Quantity:
    """The expected response; or, for a model of count and cost, the premium."""
    return model.quantities()["response" if len(model.responses) == 1 else "premium"]


def _parts(model: Model) -> list[str]:
    wanted = rated_quantity(model).parts
    return [name for name in model.blueprint.designs if wanted is None or name in wanted]


def expected(model: Model, frame: Frame, raised: str = "") -> Array:
    """`rated_quantity` on a frame, perhaps with one predictor `raised` by 1.

    The medians of a posterior's predictions do not multiply, so those of its coefficients serve.
    """
    solution = model.solution
    eta = Solution.predictors(solution, model, frame, 0) if solution.samples else None
    eta = eta or model.predictors(frame)
    if raised:
        eta[list(model.values).index(raised)] += 1.0
    quantity = rated_quantity(model)
    value = quantity.back(quantity.scaled(rows_of(model, frame), eta)).value
    return np.broadcast_to(value, len(frame))


def lead_of(models: Sequence[Model]) -> Model:
    """The model whose rows are policies and whose weights are exposures: not one of claim sizes."""
    return max(
        models, key=lambda x: (not isinstance(x.family.innermost, SizeFamily), x.totals.n_rows)
    )


def _check_link(name: str, model: Model) -> None:
    family = model.family
    if len(model.responses) > 1 and not (
        family.mean_is_of_response and "premium" in model.quantities()
    ):
        raise ArgumentError(
            f"{name} has two responses and no premium that is a product of relativities. Give "
            "tariff() a model for each response."
        )
    if (link := family.links[model.mean_name]) != "log":
        raise ArgumentError(
            f"A tariff multiplies, so it needs log links, and {name} has the {link} link. Refit "
            'it with link="log".'
        )
    extras = model.blueprint.specification.extras
    others = [x for part in _parts(model)[1:] for x in model.blueprint.random.get(part, ())]
    if set(rated_quantity(model).arguments) & set(extras) or others:
        raise _not_a_product(name)


def _not_a_product(name: str) -> ArgumentError:
    return ArgumentError(
        f"The prediction of {name} is not a product of relativities and exposure, as happens with "
        "a hurdle, truncation, a limit, or an offset or random term in a zero part. "
        "relativities() rates one part of it."
    )


def _term_labels(model: Model) -> list[list[str]]:
    """The variables of each term. Those of a zero part act together, through its probability."""
    found = []
    for part in _parts(model):
        terms = [labels_of(model, part, term) for term in model.blueprint.designs[part].terms.terms]
        together = part == "zero" or model.family.links[part] != "log"
        found += [[x for term in terms for x in term]] if together and terms else terms
    return found


def _groups(model: Model) -> dict[int, RandomDesign]:
    designs = model.blueprint.random_in(model.mean_name)
    return {i: design for i, design in designs.items() if design.grouping}


def _slopes(design: RandomDesign) -> list[str]:
    return list(design.design.variables) if design.design else []


def _all_labels(model: Model) -> list[list[str]]:
    return [*_term_labels(model), *map(_slopes, _groups(model).values())]


def _column_axes(models: Mapping[str, Model], at: Any) -> dict[str, Axis]:
    """An axis for each column from which some model computes a number."""
    most: dict[str, int] = {}
    readers: dict[str, list[Model]] = {}
    for model in models.values():
        types = model.blueprint.memory.columns
        for labels in _all_labels(model):
            numbers = [label for label in labels if label not in factor_levels(model)]
            names = dict.fromkeys(x for label in numbers for x in columns_of(model, label))
            alone = sum(types[name].kind == "numeric" for name in names) == 1
            for name in names:
                limit = _MOST_VALUES if alone else _MOST_IN_SURFACE
                most[name] = min(limit, most.get(name, limit))
                readers.setdefault(name, []).append(model)
    kinds = {name: found[0].blueprint.memory.columns[name].kind for name, found in readers.items()}
    at = read_at(at, [name for name, kind in kinds.items() if kind == "numeric"])
    axes = {}
    for name, limit in most.items():
        if (axis := column_axis(lead_of(readers[name]), name, at, limit)) is None:
            raise DataError(
                f"The values of {name} were not saved with its model. Give a number's with at=, or "
                "refit the model."
            )
        axes[name] = axis
    return axes


def _check_levels(name: str, axis: Axis, own: Axis, model: str) -> None:
    if axis.kind != own.kind:
        raise DataError(f"{name} is a factor in {model}, but a number in another model.")
    for lacking, some, others in ((model, axis, own), ("another model", own, axis)):
        if (unknown := match_levels(some.labels, others.labels) < 0).any():
            levels = listing(map(repr, np.array(some.labels, dtype=object)[unknown]))
            raise DataError(
                f"The models have different levels of {name}: {lacking} lacks {levels}, so those "
                "have no price. A level with no claims is one cause. Merge such levels in every "
                f"model, or leave {name} out of one."
            )


def _grids(models: Mapping[str, Model], at: Any) -> list[Grid]:
    """Each model's variables, on axes that they all share."""
    axes = _column_axes(models, at)
    valued = [name for name, axis in axes.items() if axis.kind == "value"]
    grids = []
    for title, model in models.items():
        sources: dict[str, Names] = {}
        for label in dict.fromkeys(x for labels in _all_labels(model) for x in labels):
            if label in factor_levels(model):
                name, own = factor_axis(model, label, valued)
                _check_levels(name, axes.setdefault(name, own), own, title)
                sources[label] = (name,)
            else:
                sources[label] = columns_of(model, label)
        grids.append(Grid(model, axes, sources))
    return grids


@dataclass(frozen=True, eq=False)
class _Factors:
    """One table: its cells, and each model's log relativities in them."""

    cells: Cells
    logs: dict[str, Array]
    base: Any  # where they are 0 by definition


def _log_rates(grid: Grid, codes: Mapping[str, IntArray], n: int, raised: str = "") -> Array:
    frame = grid.frame(_parts(grid.model), codes, n)
    rates = expected(grid.model, frame, raised)
    if not np.isfinite(rates).all():
        raise DataError(
            "Some relativities overflow, as when two variables nearly repeat each other. Drop one "
            "of them, or give narrower values with at=."
        )
    return np.log(np.maximum(rates, 1e-300))


def _fixed_tables(grids: Mapping[str, Grid]) -> dict[frozenset[str], _Factors]:
    """The base rate, then a table for each set of variables that share a term in any model."""
    axes = next(iter(grids.values())).axes
    terms: dict[frozenset[str], Names] = {frozenset(): ()}
    for grid in grids.values():
        for names in map(grid.names, _term_labels(grid.model)):
            terms.setdefault(frozenset(names), names)
    claimed = set[frozenset[str]]()
    tables = {}
    for names in sorted(terms.values(), key=len):
        cells = Cells.of(axes, names, ":".join(names))
        logs = {x: _log_rates(grid, cells.codes, len(cells)) for x, grid in grids.items()}
        base = np.zeros(1, dtype=bool)
        if names:
            contrasts = cells.contrasts(claimed)
            logs = {title: contrasts @ x for title, x in logs.items()}
            base = np.diff(contrasts.indptr) == 0
        tables[frozenset(names)] = _Factors(cells, logs, base)
    return tables


def _check_product(title: str, grid: Grid, tables: Sequence[_Factors]) -> None:
    """See that the tables multiply to the model, and that its offsets and effects would too."""
    rng = np.random.default_rng(0)
    codes = {name: rng.integers(len(axis), size=_CHECKED_ROWS) for name, axis in grid.axes.items()}
    logs = _log_rates(grid, codes, _CHECKED_ROWS)
    product = np.zeros(_CHECKED_ROWS)
    for table in tables:
        place = tuple(codes[name] for name in table.cells.axes)
        product += table.logs[title].reshape(table.cells.shape)[place]
    model = grid.model
    spec = model.blueprint.specification
    offset = {spec.offset_part(x) for x in spec.extras}
    offset |= {part for part, terms in spec.parts.items() if terms.offsets}
    gaps = [product - logs]
    for part in {model.mean_name, *offset.intersection(_parts(model))}:
        gaps.append(_log_rates(grid, codes, _CHECKED_ROWS, str(part)) - logs - 1)
    if not np.all(np.abs(gaps)[:, ~(logs < -600)] < 1e-7):
        raise _not_a_product(title)
    name = model.mean_name
    if model.bases[name].inestimable(grid.frame([name], codes, _CHECKED_ROWS).matrices[name]).any():
        warn(
            f"{title} has aliased columns, so the data do not determine some of the tariff's "
            "combinations. Drop or merge the aliased terms."
        )


def group_name(design: RandomDesign) -> str:
    """What a tariff calls a grouping."""
    assert design.grouping is not None
    return ":".join(map(factor_name, design.grouping.labels))


def _add_groups(grids: Mapping[str, Grid], tables: dict[frozenset[str], _Factors]) -> None:
    """Add each group's effects, which are relative to a new group, and are 1 where it is new."""
    fixed = next(iter(grids.values())).axes
    terms = [(x, i, d) for x, grid in grids.items() for i, d in _groups(grid.model).items()]
    axes = dict(fixed)
    names = {}
    for _, _, design in sorted(terms, key=lambda term: -len(term[2].levels)):
        name = group_name(design)
        own = fixed.get(name)
        unlike = own and (
            own.kind != "factor" or (match_levels(design.levels, own.labels) < 0).any()
        )
        if unlike or ":" in name:
            name = f"({name})"  # apart from the table of that variable, or of that interaction
        known = axes[name].labels if name in axes else ()
        new = np.array(design.levels, dtype=object)[match_levels(design.levels, known) < 0]
        axes[name] = Axis("factor", (*known, *new))
        names[design] = name
    for title, i, design in terms:
        assert design.design is not None
        grid = grids[title]
        wanted = names[design], *grid.names(_slopes(design))
        if (key := frozenset(wanted)) not in tables:
            cells = Cells.of(axes, tuple(dict.fromkeys(wanted)), ":".join(wanted))
            tables[key] = _Factors(cells, {x: np.zeros(len(cells)) for x in grids}, False)
        cells = tables[key].cells
        values = grid.frame(_parts(grid.model), cells.codes, len(cells)).values
        z = design.design.matrix(values, len(cells)).to_array()
        level = match_levels(axes[wanted[0]].labels, design.levels)[cells.codes[wanted[0]]]
        effects = np.einsum("ij,ij->i", z, effects_of(grid.model, i)[level])
        tables[key].logs[title] += np.where(level < 0, 0.0, effects)
        tables[key] = replace(tables[key], base=False)


def _group_codes(grids: Sequence[Grid], lead: Model, axes: Mapping[str, Axis]) -> dict[str, Any]:
    """The group of each of the lead's training rows, on each axis that is a grouping."""
    codes: dict[str, IntArray] = {}
    for grid in grids:
        for design in _groups(grid.model).values():
            assert design.grouping is not None
            name = next(x for x in (f"({group_name(design)})", group_name(design)) if x in axes)
            found = {x: training_value(lead, x, grid.model) for x in design.grouping.labels}
            values = {label: x for label, x in found.items() if x is not None}
            if len(values) == len(found):
                own = design.grouping.codes(values, lead.frame("This").index, True)
                places = np.append(match_levels(design.levels, axes[name].labels), -1)
                codes[name] = np.maximum(places[np.maximum(own, -1)], codes.get(name, -1))
    return codes


def _frame(table: _Factors, exposure: Array) -> pd.DataFrame:
    levels = {
        name: (np.array(axis.labels, dtype=object) if axis.values is None else axis.values)[codes]
        for (name, axis), codes in zip(
            table.cells.axes.items(), table.cells.codes.values(), strict=True
        )
    } or {INTERCEPT: np.array(["base"], dtype=object)}
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    columns = {name: np.exp(x) for name, x in table.logs.items() if len(table.logs) > 1}
    columns |= {"relativity": np.exp(sum(table.logs.values())), "exposure": exposure}
    frame = pd.DataFrame(columns, index if len(levels) > 1 else index.get_level_values(0))
    return frame.assign(base=table.base)


def product_tables(models: Mapping[str, Model], base: Any, at: Any) -> dict[str, pd.DataFrame]:
    """The base rate's table, and one for each variable or set of them that interact."""
    for name, model in models.items():
        _check_link(name, model)
    lead = lead_of(list(models.values()))
    grids = dict(zip(models, based(_grids(models, at), lead, base), strict=True))
    tables = _fixed_tables(grids)
    for name, grid in grids.items():
        _check_product(name, grid, list(tables.values()))
    _add_groups(grids, tables)
    cells = [table.cells for table in tables.values()]
    axes = {name: axis for x in cells for name, axis in x.axes.items()}
    groups = _group_codes(list(grids.values()), lead, axes)
    exposures = exposure_totals(list(grids.values()), lead, cells, groups=groups)
    return {
        ":".join(table.cells.axes) or INTERCEPT: _frame(table, exposure)
        for table, exposure in zip(tables.values(), exposures, strict=True)
    }
