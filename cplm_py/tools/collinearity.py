"""Generalised variance inflation factors (Fox and Monette, 1992)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cplm_py._arguments import public
from cplm_py._errors import DataError, listing, warn
from cplm_py.families.base import Part
from cplm_py.fitting.model import Model
from cplm_py.inference.design import reported_columns
from cplm_py.results.fit import Fit, model_of


def _factors(model: Model, part: Part) -> Iterator[tuple[str, float, int]]:
    """Each term of a part, with the log of its factor and its degrees of freedom."""
    design = model.blueprint.designs[part.predictor]
    coefficients = model.coef(part.name)
    if len(aliased := coefficients.index[coefficients.isna()]):
        raise DataError(
            f"Some columns are aliased, so their inflation is infinite: {listing(aliased, 10)}. "
            "Drop them from the model."
        )
    if not design.terms.terms:
        return
    if not design.terms.intercept:
        warn(f"The {part.name} part has no intercept, so its factors also reflect the means.")
    assign = design.assign[reported_columns(model, part)]
    slopes = assign > 0
    covariance = model.vcov(part.name).to_numpy()[np.ix_(slopes, slopes)]
    error = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(error, error)
    if not np.isfinite(correlation).all() or np.linalg.slogdet(correlation).sign <= 0:
        raise DataError(
            f"The covariance of the {part.name} part is singular. See the warnings in summary()."
        )
    # det(R11) det(R22) / det(R), where det(R22) / det(R) is that of the inverse's block 11.
    inverse = np.linalg.inv(correlation)
    for i, label in enumerate(design.terms.labels):
        own = np.flatnonzero(assign[slopes] == i + 1)
        if len(own):
            blocks = (x[np.ix_(own, own)] for x in (correlation, inverse))
            yield label, sum(float(np.linalg.slogdet(x).logabsdet) for x in blocks), len(own)


@public
def vif(fit: Fit, part: str | None = None) -> pd.DataFrame:
    """How far collinearity inflates the variance of each term, as car's ``vif``.

    Parameters
    ----------
    fit : fitted model
    part : str, optional
        By default every part, each apart from the others, with the prefixes of ``coef()``.

    Returns
    -------
    DataFrame
        By term: ``GVIF``, which for one column is the usual factor; ``Df``; and
        ``GVIF^(1/(2*Df))``, the inflation of a standard error, which is comparable across terms.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ factor(coins) + xage + child", cp.load_data("RandHIE"))
    >>> cp.vif(fit)["Df"].to_dict()
    {'factor(coins)': 4, 'xage': 1, 'child': 1}
    """
    model = model_of(fit, "vif")
    parts = model.parts(part)
    rows = {
        (p.prefix if len(parts) > 1 else "") + label: (np.exp(log), df, np.exp(log / (2 * df)))
        for p in parts
        for label, log, df in _factors(model, p)
    }
    if not rows:
        raise DataError("There are no terms besides the intercept, so nothing can be collinear.")
    return pd.DataFrame(list(rows.values()), list(rows), ["GVIF", "Df", "GVIF^(1/(2*Df))"])
