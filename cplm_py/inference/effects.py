"""A model's random effects and their covariances, as tables by group."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd
from scipy import linalg

from cplm_py.fitting.model import Model


def _effects_table(model: Model, block: int, with_variances: bool) -> pd.DataFrame:
    design = model.random_designs[block]
    values = model.effects[block]
    names = list(design.effects)
    index = pd.Index(design.levels, name=design.name)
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


def effects_by_group(model: Model, with_variances: bool = False) -> dict[str, pd.DataFrame]:
    """`EffectsFit.ranef`."""
    return {
        name: pd.concat([_effects_table(model, i, with_variances) for i in blocks], axis=1)
        for name, blocks in model.groups.items()
    }


def covariances_by_group(model: Model) -> dict[str, pd.DataFrame]:
    """`EffectsFit.VarCorr`."""
    tables = {}
    for name, blocks in model.groups.items():
        labels = [label for i in blocks for label in model.variance_names(i)]
        matrix = linalg.block_diag(*(model.variances[i] for i in blocks))
        tables[name] = pd.DataFrame(matrix, labels, labels)
    return tables


def coefficients_by_group(model: Model) -> dict[str, pd.DataFrame]:
    """`EffectsFit.group_coef`."""
    fixed = model.coef(model.mean_part.name)
    tables = {}
    for name, effects in effects_by_group(model).items():
        if model.random_designs[model.groups[name][0]].term:
            names = [*dict.fromkeys(x for x in effects if x not in fixed.index), *fixed.index]
            random = effects.T.groupby(level=0).sum().T.reindex(columns=names, fill_value=0.0)
            tables[name] = random + fixed.reindex(names, fill_value=0.0)
    return tables
