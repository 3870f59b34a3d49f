"""Variances that the data do not determine."""

import numpy as np
import pytest
from count_mixed_support import DATA

import cplm_py as cp


@pytest.mark.parametrize(
    "terms",
    [
        "a + (1 | a/g)",
        "a:x + (x || a)",
        "a + (0 + factor(w) | a)",
        "I(a == 'u') + I(a == 'v') + (1 | a)",
        "factor(h) + tp(h, k = 4)",
    ],
)
def test_reml_refuses_an_effect_that_is_also_fixed(terms):
    with pytest.raises(cp.DataError, match=r"already fit an effect .* REML=False"):
        cp.lmer(f"z ~ {terms}", DATA)


@pytest.mark.parametrize("law", ["gaussian", "gamma"])
def test_only_maximum_likelihood_takes_an_effect_that_is_also_fixed(law):
    with pytest.raises(cp.DataError, match=r'already fit an effect .* method="ML"'):
        cp.hglm("k ~ a + (1 | a)", DATA, rand_family=law)
    with pytest.warns(cp.BoundaryWarning, match="is zero"):
        fit = cp.hglm("k ~ a + (1 | a)", DATA, rand_family=law, method="ML")
    assert fit.loglik == pytest.approx(cp.glm("k ~ a", DATA, family="poisson").loglik)


def test_few_levels_beside_many_coefficients_are_accepted():
    fit = cp.lmer("z ~ poly(x, 4) + factor(h) + (1 | I(g %/% 3))", DATA)
    assert fit.converged and 0 < next(iter(fit.VarCorr().values())).iloc[0, 0] < 1


@pytest.mark.filterwarnings("ignore::cplm_py.BoundaryWarning")
def test_a_slope_through_two_shared_times_is_confounded_with_the_residual():
    pairs = DATA.assign(id=DATA.row // 2, time=DATA.row % 2)
    with pytest.warns(cp.CplmWarning, match=r"\(time \| id\) and the residual"):
        cp.lmer("z ~ time + (time | id)", pairs)
    assert "cannot tell" not in str(cp.lmer("z ~ x + (x | id)", pairs).summary())


def test_rounding_error_is_not_reported_as_a_variance():
    from cplm_py.engines.mixed.variance_terms import VarianceTerm

    basis = np.array([[[1, 0], [0, 0]], [[0, 0], [1, 0]], [[0, 0], [0, 1]]], dtype=float)
    covariance = VarianceTerm("full", 1e-20 * np.eye(2), basis).covariance(np.array([1e-15, 2, 0]))
    np.testing.assert_allclose(covariance, [[0, 0], [0, 4e-40]])


def test_theta_can_be_fixed_in_the_family_as_in_r():
    model = "nb ~ x + (1 | g)"
    fit = cp.glmer(model, DATA, family="MASS::negative.binomial(theta = 2.5, link = 'log')")
    assert fit.loglik == cp.glmer(model, DATA, family="negbin", theta=2.5).loglik
    assert cp.hglm(model, DATA, family="negative.binomial(3)").theta == pytest.approx(3)
    with pytest.raises(cp.ArgumentError, match="given twice"):
        cp.glmer(model, DATA, family="negative.binomial(2)", theta=2)
