"""A model's random effects and their covariances, as tables by group."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy import linalg

from cplm_py._types import Array
from cplm_py.fitting.model import Model


def effects_of(model: Model, block: int) -> Array:
    """A block's effects, with a row for each level and a column for each effect or time."""
    return model.effects[block].reshape(len(model.random_designs[block].levels), -1)


def variances_of(model: Model, block: int) -> Array:
    """The variances of those, given the data."""
    variances = np.diagonal(model.solution.conditional_variances(block), axis1=1, axis2=2)
    return variances.reshape(len(model.random_designs[block].levels), -1)


def _effects_table(model: Model, block: int, with_variances: bool) -> pd.DataFrame:
    design = model.random_designs[block]
    values = effects_of(model, block)
    names = list(design.effects)
    index = pd.Index(design.levels, name=design.name)
    if design.structure == "ar1" and with_variances:
        names += [f"var({name})" for name in design.effects]
        return pd.DataFrame(np.hstack([values, variances_of(model, block)]), index, names)
    spread = model.solution.conditional_variances(block) if with_variances else None
    if design.structure == "scalar" and len(index) == 1:  # one curve: a row for each column
        names, index = model.variance_names(block), pd.Index(names, name=design.name)
        values = values.T
        spread = None if spread is None else np.diag(spread[0])[:, None, None]
    columns = list(values.T)
    if spread is not None:
        pairs = [(j, j) for j in range(len(names))]
        if design.structure != "scalar":
            pairs += itertools.combinations(range(len(names)), 2)
        columns += [spread[:, j, k] for j, k in pairs]
        names += [
            f"var({names[j]})" if j == k else f"cov({names[j]}, {names[k]})" for j, k in pairs
        ]
    return pd.DataFrame(np.column_stack(columns), index, names)


def effects_by_group(
    model: Model, with_variances: bool = False, part: str | None = None
) -> dict[str, pd.DataFrame]:
    """`EffectsFit.ranef`."""
    return {
        name: pd.concat([_effects_table(model, i, with_variances) for i in blocks], axis=1)
        for name, blocks in model.groups_in(model.predictor_named(part)).items()
    }


def _covariance_table(model: Model, block: int) -> tuple[list[str], Array]:
    design = model.random_designs[block]
    matrix = model.variances[block]
    if design.structure != "ar1":
        return model.variance_names(block), matrix
    rho = matrix[0, 1] / matrix[0, 0] if matrix[0, 0] else 0.0
    return list(design.effects), linalg.toeplitz(
        matrix[0, 0] * rho ** np.arange(len(design.effects))
    )


def covariances_by_group(model: Model, part: str | None = None) -> dict[str, pd.DataFrame]:
    """`EffectsFit.VarCorr`."""
    tables = {}
    for name, blocks in model.groups_in(model.predictor_named(part)).items():
        names, matrices = zip(*(_covariance_table(model, i) for i in blocks), strict=True)
        labels = list(itertools.chain(*names))
        tables[name] = pd.DataFrame(linalg.block_diag(*matrices), labels, labels)
    return tables


def coefficients_by_group(model: Model, part: str | None = None) -> dict[str, pd.DataFrame]:
    """`EffectsFit.group_coef`."""
    fixed = model.coef(model.mean_part.name if part is None else part)
    groups = model.groups_in(model.predictor_named(part))
    tables = {}
    for name, effects in effects_by_group(model, part=part).items():
        if model.random_designs[groups[name][0]].term:
            names = [*dict.fromkeys(x for x in effects if x not in fixed.index), *fixed.index]
            random = effects.T.groupby(level=0).sum().T.reindex(columns=names, fill_value=0.0)
            tables[name] = random + fixed.reindex(names, fill_value=0.0)
    return tables
