"""The engine with families other than the Tweedie, against lme4 1.1 on `mixed_support.DATA`."""

import numpy as np
import pytest
from mixed_support import DATA

from cplm_py.engines.control import Control
from cplm_py.engines.mixed.estimate import Approximation
from cplm_py.families.continuous import Gaussian
from cplm_py.families.counts import Poisson
from cplm_py.families.links import PowerLink
from cplm_py.fitting.conventions import Conventions
from cplm_py.fitting.path import Settings, fit
from cplm_py.fitting.request import Request
from cplm_py.rows.responses import real_response


def estimate(formula, data, family, how):
    request = Request(estimate, locals(), data=data)
    parts = {family.mean_name: request.formula(formula).mean}
    training = request.prepare(parts, real_response, "dispersion")
    origin = request.origin(Conventions(fitter="estimate", errors="conditional"))
    with np.errstate(all="ignore"):
        return fit(family, training, Settings(origin, Control(), approximation=how)).solution.mixed


NORMAL, REML = Gaussian(PowerLink(1.0)), Approximation(restricted=True)
SLOPES = "~ x + (x | g) + (1 | h)"


@pytest.mark.parametrize(
    ("formula", "family", "how", "loglik", "slope", "variance"),
    [
        (f"log1p(y) {SLOPES}", NORMAL, REML, -565.5042164, 0.1951747, 0.2103802),
        (f"log1p(y) {SLOPES}", NORMAL, Approximation(), -562.5036912, 0.1950742, 0.2043405),
        (
            "log1p(y) ~ I(t + 2000) + (1 | top/g)",
            NORMAL,
            REML,
            -662.2923993,
            -0.00988544,
            0.1509855,
        ),
        (
            f"round(y) {SLOPES}",
            Poisson(PowerLink()),
            Approximation(),
            -1293.070355,
            0.2131826,
            0.6646024,
        ),
    ],
)
def test_other_families_agree_with_lme4(formula, family, how, loglik, slope, variance):
    found = estimate(formula, DATA, family, how)
    assert found.estimate.maximum.value == pytest.approx(loglik, abs=1e-5)
    assert next(iter(found.estimate.values.values()))[1] == pytest.approx(slope, rel=1e-4)
    assert found.variances[0][0, 0] == pytest.approx(variance, rel=1e-4)


def test_poisson_quadrature_agrees_with_lme4():
    found = estimate("round(y) ~ x + (1 | g)", DATA, Poisson(PowerLink()), Approximation(nodes=7))
    np.testing.assert_allclose(found.estimate.values["count"], [0.8891364, 0.4503550], rtol=1e-5)
    assert found.variances[0][0, 0] == pytest.approx(0.6636927, rel=1e-4)
