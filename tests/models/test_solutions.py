"""What every `Solution` promises, whichever way the model was estimated."""

import numpy as np
import pytest
from catalogue import DATA, MODELS, result

import cplm_py as cp
from cplm_py.fitting.combination import Combination

pytestmark = pytest.mark.filterwarnings("ignore:.*(chains|effective):cplm_py.ConvergenceWarning")


@pytest.mark.parametrize("name", [x for x in MODELS if x != "zcpglm"])
def test_the_covariance_of_the_coefficients_is_vcov(name):
    model = result(name)._model
    slopes = np.eye(len(model.covariance))[model.places().to_numpy()]
    joint = model.solution.covariance_of(model, Combination(slopes, {}))
    np.testing.assert_allclose(joint, model.vcov(), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", ["cpglmm_smooth", "glmer", "bcplm"])
def test_a_combination_with_effects_has_its_variances_on_the_diagonal(name):
    model = result(name)._model
    blocks = {i: x.take(slice(5)) for i, x in model.conditioned(model.training.frame).items()}
    combination = Combination(np.eye(len(model.covariance))[[0] * 5], blocks)
    joint = model.solution.covariance_of(model, combination)
    variances = model.solution.covariance_of(model, combination, diagonal=True)
    np.testing.assert_allclose(np.diag(joint), variances)
    assert np.linalg.eigvalsh(joint).min() > -1e-12


@pytest.mark.parametrize(
    ("name", "response"),
    [("cpglm", "y"), ("cpglmm", "y"), ("glm", "size"), ("hurdle", "kz"), ("glmer", "k")],
)
def test_a_refit_to_another_response_is_that_responses_fit(name, response):
    fit = result(name)
    y = fit.simulate(1, seed=3).iloc[:, 0].to_numpy()
    direct = fit.update(data=DATA.assign(**{response: y}))
    again = fit._model.solution.refit(fit._model, y=y).model()
    assert again.loglik == pytest.approx(direct.loglik, abs=1e-5)
    np.testing.assert_allclose(again.coef(), direct.coef(), atol=1e-4)


@pytest.mark.parametrize("name", ["cpglm", "cpglmm"])
def test_a_refit_with_p_held_is_the_fit_at_that_p(name):
    fit = result(name)
    held = fit._model.solution.refit(fit._model, fixed={"power": 1.3})
    assert held.value == pytest.approx(fit.update(p=1.3).loglik, abs=1e-5)
    assert held.n_params == fit.n_params - 1


def test_a_posterior_has_no_refit():
    model = result("bcplm")._model
    with pytest.raises(cp.ArgumentError, match="samples a posterior"):
        model.solution.refit(model)
