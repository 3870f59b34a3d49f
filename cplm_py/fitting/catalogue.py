"""The fitters that can be chosen by name."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from cplm_py._arguments import choice

#: Those that are called as ``f(formula, data)``.
ONE_FORMULA_FITTERS = (
    *("cplm", "cpglm", "zcpglm", "cpglmm", "bcplm"),
    *("glm", "glm_nb", "zeroinfl", "hurdle", "zerotrunc", "sevreg"),
    *("glmer", "lmer", "hglm", "glmm"),
    "gam",
)
FITTERS = (*ONE_FORMULA_FITTERS, "copreg", "freqsev", "bivreg", "glmnet", "cv_glmnet")


def fitter_named(name: str) -> Callable[..., Any]:
    """A public fitter. It is found by name, so that the layers below it need not import it."""
    found: Callable[..., Any] = getattr(sys.modules["cplm_py"], choice("The fitter", name, FITTERS))
    return found
