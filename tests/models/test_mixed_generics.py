import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from mixed_support import DATA, fitted
from scipy import optimize

import cplm_py as cp

CROSSED, SIMPLE = "y ~ x + (x | g) + (1 | h)", "y ~ x + (1 | g)"
NEW = pd.DataFrame({"x": [0.5, 1, np.nan, 1], "g": [1, 99, 2, 99], "h": list("abcb")}, list("pqrs"))


def test_the_effects_rebuild_the_fitted_values():
    fit = fitted(CROSSED)
    own, others = fit.group_coef()["g"].loc[DATA.g.astype(str)], cp.ranef(fit)["h"].loc[DATA.h]
    link = own["(Intercept)"].to_numpy() + own.x.to_numpy() * DATA.x + others.to_numpy()[:, 0]
    np.testing.assert_allclose(fit.fitted(), np.exp(link))
    np.testing.assert_allclose(fit.predict(DATA), fit.fitted())
    np.testing.assert_allclose(fit.residuals("response"), DATA.y - fit.fitted())
    assert cp.fixef(fit).equals(fit.coef()) and list(cp.VarCorr(fit)) == ["g", "h"]


def test_two_terms_of_one_factor_share_a_frame():
    fit = fitted("y ~ x + (1 | g) + (0 + x | g)")
    assert list(fit.ranef()["g"]) == list(fit.VarCorr()["g"]) == ["(Intercept)", "x"]
    assert fit.VarCorr()["g"].iloc[0, 1] == 0


def test_re_form_chooses_the_terms_and_the_columns_that_are_needed():
    fit = fitted(CROSSED)
    fixed = fit.coef().iloc[0] + fit.coef().x * NEW.x
    for none in ("~ 0", "NA", np.nan):
        np.testing.assert_allclose(fit.predict(NEW[["x"]], "link", re_form=none), fixed)
    some = fit.predict(NEW[["x", "h"]], "link", re_form="~(1|h)")
    np.testing.assert_allclose(some, fixed + fit.ranef()["h"].loc[NEW.h].to_numpy()[:, 0])
    np.testing.assert_allclose(fit.predict(re_form="~ 0"), fit.predict(DATA, re_form="~ 0"))
    with pytest.raises(cp.ArgumentError, match="not a random term"):
        fit.predict(re_form="~ (1 | top)")


def test_a_new_level_is_an_error_or_has_no_effect():
    fit = fitted(CROSSED)
    with pytest.raises(cp.DataError, match=r"'99', in 2 rows \(q, s\).*allow_new_levels"):
        fit.predict(NEW)
    allowed = fit.predict(NEW, allow_new_levels=True, se_fit=True)
    np.testing.assert_allclose(
        allowed.loc["q"], fit.predict(NEW, re_form="~ (1|h)", se_fit=True).loc["q"]
    )
    assert allowed.loc["r"].isna().all()


def test_the_mean_over_groups_is_lognormal():
    fit, x = fitted(CROSSED), np.array([1, 0.5])
    variances = fit.VarCorr()["g"].to_numpy(), fit.VarCorr()["h"].iloc[0, 0]
    typical = fit.predict({"x": [0.5]}, re_form="~ 0", interval="confidence")
    mean = fit.predict({"x": [0.5]}, marginal=True, interval="confidence")
    np.testing.assert_allclose(mean, typical * np.exp((x @ variances[0] @ x + variances[1]) / 2))
    options = {"re_form": "~ (x | g) + (1 | h)", "allow_new_levels": True}
    ratio = fit.predict(NEW, marginal=True, **options) / fit.predict(NEW, **options)
    np.testing.assert_allclose(ratio[["p", "q"]], [1, np.exp(variances[0].sum() / 2)])


def test_simulation_draws_fresh_effects_unless_told_to_keep_them():
    fit = fitted(SIMPLE)
    new = pd.DataFrame({"x": 0.0, "g": np.repeat(np.arange(100, 4100), 2)})
    draws = fit.simulate(1, 1, newdata=new, allow_new_levels=True).sim_1.to_numpy()
    assert draws.mean() == pytest.approx(fit.predict(new, marginal=True)[0], rel=0.05)
    assert (draws == 0).mean() == pytest.approx(
        fit.predict(new, "prob0", marginal=True)[0], abs=0.015
    )
    assert np.corrcoef(draws[::2], draws[1::2])[0, 1] > 0.3
    kept, fresh = (fit.simulate(30, 2, re_form=x).mean(axis=1) for x in (None, "~ 0"))
    assert kept.corr(fit.fitted()) > 0.95 > 0.7 > fresh.corr(fit.fitted())
    assert fit.simulate(2, 3).equals(fit.simulate(2, 3))


def test_update_and_anova():
    small = fitted(SIMPLE)
    large = small.update(". ~ . + (1|h)")
    table = cp.anova(small, large)
    assert list(table.Df) == [4, 5]
    assert table.Chisq.iloc[1] == pytest.approx(2 * (large.loglik - small.loglik))
    assert small.anova().Chisq["x"] == pytest.approx(
        2 * (small.loglik - fitted("y ~ (1 | g)").loglik)
    )


def test_profile_intervals_agree_with_glmmtmb():
    table = fitted(SIMPLE, curvature="observed").confint(
        ["x", "sd_(Intercept)|g"], method="profile"
    )
    np.testing.assert_allclose(table, [[0.256364, 0.410999], [0.527429, 1.000676]], atol=1e-5)


def test_the_ends_for_p_and_a_correlation_lose_the_right_likelihood():
    formula = "y ~ x + (x | g)"
    fit = fitted(formula)
    table = fit.confint(["p", "cor_x.(Intercept)|g"])
    assert fitted(formula, p=table.iloc[0, 0]).deviance - fit.deviance == pytest.approx(
        3.841459, abs=1e-4
    )
    objective, rho = cp.cpglmm(formula, DATA, doFit=False), table.iloc[1, 0]
    expand = np.vstack([np.eye(6)[:5], rho * np.eye(6)[5], np.sqrt(1 - rho**2) * np.eye(6)[5]])
    found = optimize.minimize(
        lambda x: (objective(expand @ x), objective.gradient(expand @ x) @ expand),
        [*fit.coef(), 0.2, fit.p, 0.7, 0.4],
        jac=True,
        bounds=objective.bounds[:6],
    )
    assert found.fun - fit.deviance == pytest.approx(3.841459, abs=1e-3)


def test_the_bootstrap(capsys):
    fit = fitted(SIMPLE)
    draws = fit.bootstrap(20, 1, progress=True)
    assert "20/20" in capsys.readouterr().err
    assert list(draws) == ["(Intercept)", "x", "sd_(Intercept)|g", "phi", "p"]
    assert draws.x.std() == pytest.approx(fit.vcov().x.x ** 0.5, rel=0.5)
    own = fit.bootstrap(2, 1, statistic=lambda refit: [refit.p, refit.y.mean()], progress=False)
    np.testing.assert_allclose(own[0], draws.p[:2])
    assert own[1][0] != own[1][1]
    ends = fit.confint("p", 0.5, method="boot", nsim=3, seed=1, progress=False)
    np.testing.assert_allclose(ends.iloc[0], draws.p[:3].quantile([0.25, 0.75]))
    with pytest.raises(cp.ArgumentError, match='go with method="boot"'):
        fit.confint(nsim=10)


def test_a_stored_model_predicts_alike(tmp_path):
    fit = fitted("I(y + wavy) ~ tp(t, k = 6) + (x | g) + (1 | h)", p=1.4)
    fit.save(tmp_path / "fit.cplm")
    for other in (cp.load(tmp_path / "fit.cplm"), pickle.loads(pickle.dumps(fit))):
        assert repr(other) == repr(fit)
        pd.testing.assert_frame_equal(other.predict(DATA, se_fit=True), fit.predict(se_fit=True))
        pd.testing.assert_frame_equal(cp.getF(other)["f.t"], cp.getF(fit)["f.t"])


def test_every_slot_can_be_read():
    fit = fitted(CROSSED)
    assert [name for name in cp.names(fit) if fit[name] is None] == ["inits"]


def test_the_caterpillar_plot_is_sorted():
    fit = fitted(CROSSED)
    axes = fit.plot_ranef()
    assert [ax.get_ylabel() for ax in axes] == ["g", "g", "h"]
    ranked = fit.ranef()["h"]["(Intercept)"].sort_values()
    assert [label.get_text() for label in axes[2].get_yticklabels()] == list(ranked.index)
    plt.close("all")
