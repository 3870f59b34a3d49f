"""What a ported call of R's glm may ask for beyond the fit itself."""

import numpy as np
import pytest
from catalogue import DATA
from numpy.testing import assert_allclose

import cplm_py as cp


def test_terms_are_centred_on_the_training_rows_and_sum_to_the_link():
    fit, rows = cp.glm_nb("k ~ x * a + offset(log(z))", DATA, weights="w"), DATA.head(5)
    terms = fit.predict(rows, type="terms")
    assert list(terms) == ["x", "a", "x:a"]
    assert_allclose(terms["x"], fit.coef()["x"] * (rows.x - DATA.x.mean()))
    total = terms.sum(axis=1) + terms.attrs["constant"] + np.log(rows.z)
    assert_allclose(total, fit.predict(rows))
    with pytest.raises(cp.ArgumentError, match="no other argument"):
        fit.predict(rows, type="terms", se_fit=True)
    with pytest.raises(cp.DataError, match="in memory"):
        cp.glm("size ~ x", DATA, chunksize=100).predict(type="terms")


@pytest.mark.parametrize(("given", "tol"), [({"epsilon": 1e-14}, 1e-14), ({"reltol": 1e-8}, 1e-12)])
def test_the_tolerances_of_r_are_met(given, tol):
    assert cp.glm("k ~ x", DATA, family="poisson", control=given).control["tol"] == tol


@pytest.mark.parametrize(
    ("family", "advice"), [("negative.binomial(2)", "glm_nb"), ("lognormal", "sevreg")]
)
def test_a_family_that_glm_lacks_names_its_substitute(family, advice):
    with pytest.raises(cp.ArgumentError, match=f"has no family .*{advice}"):
        cp.glm("k ~ x", DATA, family=family)


def test_a_gaussian_model_has_no_rate_of_zeros():
    with pytest.raises(cp.ArgumentError, match="no probability of zero"):
        cp.zero_rates(cp.glm("y ~ x", DATA), "a")
