"""One entry point for the Tweedie fitters, which picks among them by the formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from cplm_py._arguments import public
from cplm_py._errors import collected_warnings
from cplm_py.formula.formula import parse_formula
from cplm_py.models.tweedie.cpglm import cpglm
from cplm_py.models.tweedie.cpglmm import cpglmm
from cplm_py.models.tweedie.zcpglm import zcpglm


@public
def cplm(formula: str, data: Any, **options: Any) -> Any:
    """Fit a Tweedie compound Poisson model with the fitter that its formula calls for.

    That is `cpglmm` if it has a random effect or a smooth; otherwise `zcpglm` if it has a zero
    part, and `cpglm` if it has none.

    Parameters
    ----------
    formula : str
    data : table or path
    **options
        That fitter's arguments, with its own defaults.

    Examples
    --------
    >>> import cplm_py as cp
    >>> fit = cp.cplm("IncPaid ~ tp(DevelopmentLag)", cp.load_data("clrd"), phi="pearson")
    >>> type(fit).__name__
    'CPGLMM'
    """
    generators = options.get("basisGenerators")
    with collected_warnings():  # the fitter reads the formula again, and gives them
        parsed = parse_formula(formula, ["."])
        parts = [parsed.mean, parsed.zero]
        if options.get("dispformula") is not None:
            parts.append(parse_formula(options["dispformula"], ["."]).mean)
    fitter: Callable[..., Any] = cpglm if parsed.zero is None else zcpglm
    names = generators if isinstance(generators, Mapping) else ()
    if any(terms and (terms.random or terms.smooths(names)) for terms in parts):
        fitter = cpglmm
    return fitter(formula, data, **options)
