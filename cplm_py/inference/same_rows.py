"""Whether models were fitted to the same rows, so that their likelihoods can be compared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cplm_py._errors import DataError, listing, warn
from cplm_py.fitting.model import Model


def _rows_differ(first: Model, second: Model) -> bool:
    a, b = (None if x.training is None else x.training.frame for x in (first, second))
    if a is not None and b is not None and a.table_index.equals(b.table_index):
        return not np.array_equal(a.positions, b.positions)
    return False


def _mismatch(first: Model, second: Model) -> DataError:
    """The error that names why two models' observations differ."""
    counts = f"{first.nobs:,} and {second.nobs:,} observations"
    advice = ""
    if first.totals.n_rows != second.totals.n_rows or _rows_differ(first, second):
        cause = f"different rows ({counts})"
        advice = (
            " Missing values in one model's variables are a common cause: give both the same "
            "subset."
        )
    elif first.responses != second.responses:
        cause = f"different responses ({listing(first.responses)}; {listing(second.responses)})"
        advice = " gini() and lift() compare predictions of one loss."
    elif first.nobs != second.nobs:
        cause = f"different frequency weights ({counts})"
    else:
        cause = f"different rows, or other values of the response or its frequencies ({counts})"
    return DataError(
        f"The models were fitted to {cause}, so their likelihoods cannot be compared.{advice}"
    )


def _weights_scale_likelihood(model: Model) -> bool:
    """Whether a weight multiplies a row's log-likelihood, as R's does in a gamma GLM too."""
    return "disp" not in model.values or (
        model.conventions.fitter == "glm" and model.family.support == "amount"
    )


def check_same_rows(models: Sequence[Model]) -> None:
    """Refuse models that are not of the same responses on the same rows, weighted alike."""
    for model in models:
        model.check_unpenalised()
    first, *others = models
    for model in others:
        if _rows_differ(first, model) or not first.totals.matches(model.totals):
            raise _mismatch(first, model)
    reweighted = [model for model in others if not first.totals.weighs_as(model.totals)]
    if reweighted and any(map(_weights_scale_likelihood, [first, *reweighted])):
        raise DataError(
            "The models were fitted with different weights, which scale their log-likelihoods, so "
            "those cannot be compared. Give both the same weights."
        )
    if reweighted:
        warn(
            "The models have different weights, so they differ in each row's dispersion as well. "
            "They are not nested: AIC can compare them, but a likelihood-ratio test cannot."
        )
