"""The profile likelihood of a Tweedie model's index p."""

from __future__ import annotations

from typing import Any

from cplm_py._arguments import public
from cplm_py.inference.power import power_profile
from cplm_py.report.charts import Chart
from cplm_py.results.fit import model_of


@public
def profile_p(fit: Any, p: Any = None, *, level: float = 0.95) -> Chart:
    """The log-likelihood at each index p, with every other parameter estimated again.

    Parameters
    ----------
    fit : fitted Tweedie model
        If its p was fixed, p is first estimated.
    p : array, optional
        Values between 1 and 2. By default, up to 17 round the estimate.
    level : float
        Of the interval whose limit the chart marks.

    Returns
    -------
    Chart
        A frame of ``logLik`` and, unless it has a formula, ``phi``, indexed by p.
        Its ``plot(ax=)`` draws the profile.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cpglm("meddol ~ xage", cp.load_data("RandHIE"))
    >>> float(cp.profile_p(fit, [1.6, 1.75, 1.9])["logLik"].idxmax())
    1.75
    """
    return power_profile(model_of(fit, "profile_p"), p, level)
