"""The family nbinom1 through every door, against glmmTMB 1.1.5 on the same simulated counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cplm_py as cp


def _counts(n=600):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(
        {"x": rng.normal(size=n), "a": rng.choice(list("uvw"), n), "g": rng.integers(25, size=n)}
    )
    mu = np.exp(1 + 0.5 * d.x + 0.3 * (d.a == "v") + rng.normal(0, 0.4, 25)[d.g])
    d["k"] = rng.poisson(rng.gamma(mu / 1.5, 1.5))
    return d.assign(kz=d.k * (rng.random(n) > 0.3))


DATA = _counts()


@pytest.mark.parametrize(
    ("fitter", "formula", "argument", "loglik", "alpha", "slope_error"),
    [
        (cp.glm, "k ~ x + a", "family", -1285.792736, 2.147186, 0.03885638),
        (cp.zeroinfl, "kz ~ x + a | x", "dist", -1091.684194, 2.032628, 0.07417516),
        (cp.hurdle, "kz ~ x + a | x", "dist", -1095.452510, 1.909213, 0.07230573),
        (cp.glmer, "k ~ x + a + (1 | g)", "family", -1263.734512, 1.711853, 0.03767323),
    ],
)
def test_each_door_fits_prints_profiles_and_saves_it(
    fitter, formula, argument, loglik, alpha, slope_error, tmp_path
):
    fit = fitter(formula, DATA, **{argument: "nbinom1"})
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    assert fit.alpha == fit["alpha"] == pytest.approx(alpha, rel=1e-4)
    assert fit.vcov().iloc[1, 1] ** 0.5 == pytest.approx(slope_error, rel=1e-3)
    assert f"{fit.alpha:.4f}" in repr(fit) and "alpha" in cp.names(fit)
    low, high = fit.confint("alpha").iloc[0]
    assert low < fit.alpha < high
    fit.save(tmp_path / "model")
    assert repr(cp.load(tmp_path / "model")) == repr(fit)


def test_the_profile_is_glmmtmbs_and_tests_estimate_alpha_again():
    fit = cp.glm("k ~ x + a", DATA, family="nbinom1")
    np.testing.assert_allclose(fit.confint("alpha").iloc[0], [1.74415, 2.64127], rtol=1e-4)
    lost = 2 * (fit.loglik - fit.update(". ~ . - a").loglik)
    assert cp.drop1(fit).loc["a", "LRT"] == pytest.approx(lost) == fit.anova().loc["a", "Chisq"]


def test_probabilities_variances_and_deviances_are_the_distributions():
    fit = cp.glm("k ~ x", DATA, family="nbinom1")
    mu = fit.fitted().to_numpy()

    def log_mass(y, mean):
        return stats.nbinom.logpmf(y, mean / fit.alpha, 1 / (1 + fit.alpha))

    np.testing.assert_allclose(fit.predict(type="prob", at=3)[3], np.exp(log_mass(3, mu)))
    np.testing.assert_allclose(
        fit.residuals("pearson"), (DATA.k - mu) / (mu * (1 + fit.alpha)) ** 0.5
    )
    i = int(DATA.k.argmax())
    y = DATA.k[i]
    best = optimize.minimize_scalar(lambda mean: -log_mass(y, mean), bounds=(1, 3 * y))
    assert fit.residuals()[i] ** 2 == pytest.approx(2 * (-best.fun - log_mass(y, mu[i])))


def test_the_ends_of_alphas_range():
    narrow = DATA.assign(k=np.random.default_rng(1).binomial(5, 0.4, len(DATA)))
    with pytest.warns(cp.BoundaryWarning, match="alpha is zero"):
        fit = cp.glm("k ~ x", narrow, family="nbinom1")
    assert fit.loglik == pytest.approx(cp.glm("k ~ x", narrow, family="poisson").loglik)
    assert cp.glm("I(k * 1000000) ~ x", DATA, family="nbinom1").alpha > 1e7  # with no warning


@pytest.mark.parametrize("options", [{"method": "PQL"}, {"curvature": "expected"}, {"theta": 2}])
def test_glmer_refuses_what_it_lacks(options):
    with pytest.raises(cp.ArgumentError, match=next(iter(options))):
        cp.glmer("k ~ x + (1 | g)", DATA, family="nbinom1", **options)
