"""Bayesian compound Poisson models (Zhang, 2013, section 2.5 of the vignette)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cplm_py._arguments import choice, public
from cplm_py._errors import ArgumentError
from cplm_py._types import Seed
from cplm_py.families.base import Family
from cplm_py.families.inflated import ZeroInflated
from cplm_py.fitting import checks
from cplm_py.fitting.request import Request
from cplm_py.models.bayes.result import BCPLM
from cplm_py.models.tweedie.shared import (
    TWEEDIE_CONVENTIONS,
    TweedieArguments,
    read_zero_link,
    sorted_links,
)
from cplm_py.rows.responses import non_negative_response

_BOUND_PHI = 100

CONVENTIONS = replace(TWEEDIE_CONVENTIONS, fitter="bcplm")


@public
def bcplm(
    formula: str,
    data: Any,
    *,
    link: str | float = "log",
    zero_link: str = "logit",
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    dispformula: str | None = None,
    p: float | None = None,
    weight_type: str = "dispersion",
    sampler: str = "nuts",
    n_chains: int = 3,
    n_iter: int = 2000,
    n_burnin: int | None = None,
    n_thin: int | None = None,
    n_sims: int = 1000,
    n_report: int = 2,
    tune_iter: int | None = None,
    n_tune: int | None = None,
    inits: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    prior_beta_mean: Any = None,
    prior_beta_var: Any = None,
    prior_variance: Any = None,
    prior_covariance: Any = None,
    bound_phi: float = _BOUND_PHI,
    bound_p: Sequence[float] | None = None,
    maximum: str = "interior",
    seed: Seed = None,
    n_cores: int | None = None,
    optimizer: str = "nlminb",
    control: Mapping[str, Any] | None = None,
    basisGenerators: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> BCPLM:
    """Fit a Tweedie compound Poisson model by Markov chain Monte Carlo.

    Parameters
    ----------
    formula : str
        Any formula of `cpglm`, `zcpglm` or `cpglmm`: random terms, smooths and a zero part.
    data : table or path
    link, zero_link, weights, offset, subset, na_action, contrasts, dispformula, p, weight_type
        As in `cpglm` and `zcpglm`. Weights divide the dispersion, even with a zero part.
    sampler : {"nuts", "metropolis"}
        The no-U-turn sampler, or the self-tuned Metropolis within Gibbs of R's cplm.
    n_chains, n_iter : int
        The chains, and the iterations of each, burn-in included.
    n_burnin : int, optional
        The iterations to discard; by default half.
    n_thin : int, optional
        Keep one iteration in so many; by default, such that about `n_sims` are kept in all.
    n_sims : int
    n_report : int
        How many times to print the acceptance rate. 0 also hides the progress bar.
    tune_iter, n_tune : int, optional
        Iterations of tuning before the first, and the times that the sampler adapts. Metropolis
        takes 5,000, in loops of 100. NUTS adapts 4 times, over the burn-in as well, and by default
        tunes only as long as is needed to make the two together 300.
    inits : dict or list of dict, optional
        For all chains, or for each: any of ``beta``, ``zero``, ``disp``, ``phi``, ``p``, ``u`` and
        ``Sigma`` (as in `cpglmm`). By default the chains are scattered about the likelihood's peak.
    prior_beta_mean, prior_beta_var : float, array or dict, optional
        The coefficients' normal priors, by default 0 and 10,000: one number for all, one for each
        coefficient of the model or of its mean, or some by their names in ``coef()``.
    prior_variance : pair or dict, optional
        The (shape, scale) of a single variance's inverse gamma prior, by default (0.001, 0.001).
        A dict gives pairs by group.
    prior_covariance : pair or dict, optional
        Likewise the (df, scale matrix) of the inverse Wishart prior for d correlated effects, by
        default (d, identity).
    bound_phi : float
        phi is uniform from 0 to this. Raise it for a response in large units, such as dollars.
    bound_p : pair of float, optional
        p is uniform on this range, by default (1.01, 1.99).
    maximum : {"interior", "highest"}
        As in `cpglm`: the maximum of the likelihood about which the chains start.
    seed : int or Generator, optional
    n_cores : int, optional
        The most chains to run at once. It changes no draw.
    optimizer, control
        As in `cpglm`, for the fit from which the chains start. For NUTS, `control` also takes
        ``adapt_delta`` (0.85), the acceptance rate to aim at, and ``max_treedepth`` (10).
    basisGenerators, context
        As in `cpglmm`.

    Returns
    -------
    BCPLM

    Examples
    --------
    >>> import cplm_py as cp
    >>> visits = cp.load_data("RandHIE").head(300)
    >>> fit = cp.bcplm("meddol ~ xage + female", visits, n_iter=600, n_report=0, seed=1)
    >>> list(fit.sims_list[0].columns)
    ['(Intercept)', 'xage', 'female', 'phi', 'p']
    """
    link, zero_link = sorted_links(link, zero_link)
    request = Request(
        bcplm,
        locals(),
        data=data,
        weights=weights,
        offset=offset,
        subset=subset,
        na_action=na_action,
        contrasts=contrasts,
        context=context,
        generators=basisGenerators,
    )

    binary = read_zero_link(zero_link)
    own_keys = ["adapt_delta", "max_treedepth"]
    given = TweedieArguments.read(link, p, bound_p, control, optimizer, own_keys, maximum=maximum)
    parsed = request.formula(formula)
    if choice("sampler", sampler, ("nuts", "metropolis")) != "nuts" and given.extra:
        raise ArgumentError(f"control's {next(iter(given.extra))} is for sampler='nuts'.")
    if parsed.zero is None and zero_link != "logit":
        raise ArgumentError("zero_link needs a zero part, as in 'y ~ x || z'.")
    if dispformula is not None and not np.array_equal(bound_phi, _BOUND_PHI):
        raise ArgumentError(
            "bound_phi does not apply with a dispformula, whose coefficients have normal priors."
        )
    family: Family = given.family
    parts = {"tweedie": parsed.mean}
    if parsed.zero is not None:
        family = ZeroInflated(family, binary)
        parts["zero"] = parsed.zero
    parts |= request.dispersion_part(dispformula)
    training = request.prepare(parts, non_negative_response, weight_type)
    checks.check_response_varies(training)

    # numba is slow to import.
    from cplm_py.models.bayes.arguments import ChainArguments, PriorArguments
    from cplm_py.models.bayes.record import sampled_model
    from cplm_py.models.bayes.sampling import sample

    chains = ChainArguments(
        sampler=sampler,
        n_chains=n_chains,
        n_iter=n_iter,
        n_burnin=n_burnin,
        n_thin=n_thin,
        n_sims=n_sims,
        n_report=n_report,
        tune_iter=tune_iter,
        n_tune=n_tune,
        inits=inits,
        seed=seed,
        n_cores=n_cores,
    )
    priors = PriorArguments(
        prior_beta_mean=prior_beta_mean,
        prior_beta_var=prior_beta_var,
        prior_variance=prior_variance,
        prior_covariance=prior_covariance,
        bound_phi=bound_phi,
    )
    run = sample(chains, priors, training, family, given)
    return BCPLM(_model=sampled_model(request.origin(CONVENTIONS), training, run))
