"""freqsev: its likelihood, its search, its generics and its bad input."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from freqsev_support import Integrated, dependent_fit, fit_panel, panel
from support import standard_errors, upstream

import cplm_py as cp
from cplm_py.models.freqsev.panel import Panel, policy_codes
from cplm_py.models.freqsev.search import _Chart


def test_loglik_is_the_integral_over_the_effects():
    fit = dependent_fit()
    assert fit.loglik == pytest.approx(Integrated(fit, 250).loglik(panel()), abs=1e-4)
    assert (fit.nobs, fit.n_policies, fit.n_params) == (len(panel()), 700, 12)


def test_without_id_it_is_a_sum_over_rows_and_its_counts_are_negative_binomial():
    d = panel().assign(x=lambda d: d.x.round(), exposure=1.0)  # so that policies are merged
    fit = fit_panel(d, id=None)
    counts = cp.glm_nb("count ~ x + zone", d)
    np.testing.assert_allclose(fit.coef("frequency"), counts.coef()[1:], atol=1e-6)
    assert fit.alpha1 == pytest.approx(counts.theta, rel=1e-5)
    fit = fit.update(J=1, restarts=2)
    rows = fit._model.family.loglik(
        fit._model.training.block.rows, fit._model.predictors(fit._model.training.frame)
    )
    assert rows.value.sum() == pytest.approx(fit.loglik, abs=1e-7)


@pytest.mark.parametrize(
    ("independent", "id"), [(False, "policy"), (True, "policy"), (False, None)]
)
def test_derivatives_match_differences(independent, id):
    fit = fit_panel(panel().head(300), id=id)
    made = Panel.of(
        fit._model.training.block, policy_codes(fit._model.training.frame), fit._model.bases
    )[0]
    theta = np.random.default_rng(0).normal(0, 0.4, made.width + 12)
    chart = _Chart(made, theta, independent, 1e6)
    x = chart.start + 0.05
    exact, steps = chart.objective(x, 2), 1e-5 * np.eye(len(x))
    pairs = [(chart.objective(x + h, 2), chart.objective(x - h, 2)) for h in steps]
    slopes = [(up.value - down.value) / 2e-5 for up, down in pairs]
    bends = [(up.gradient - down.gradient) / 2e-5 for up, down in pairs]
    np.testing.assert_allclose(exact.gradient, slopes, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(exact.hessian, bends, rtol=1e-5, atol=1e-4)
    scores = made.weights @ made.scores(theta)
    np.testing.assert_allclose(scores, made.loglik(theta, 2).gradient, atol=1e-8)


@pytest.mark.parametrize("small", [0, 1000])
@pytest.mark.parametrize("id", ["policy", None])
def test_coded_factors_and_small_chunks_change_nothing(monkeypatch, small, id):
    def evaluated():
        fit = fit_panel(panel(), "count ~ zone * (x > 0)", "cost ~ zone * (x > 0) + x", id=id)
        made = Panel.of(
            fit._model.training.block, policy_codes(fit._model.training.frame), fit._model.bases
        )[0]
        theta = np.random.default_rng(0).normal(0, 0.4, made.width + 12)
        forecast = fit.predict(history=panel(), id="policy", se_fit=True)
        return *made.loglik(theta, 2), fit.vcov(type="HC0"), forecast

    dense = evaluated()
    monkeypatch.setattr("cplm_py.formula.design._SMALL", small)
    monkeypatch.setattr("cplm_py.models.freqsev.panel._CHUNK", 100)
    for got, want in zip(evaluated(), dense, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-6, atol=1e-8)


def test_a_policys_score_is_the_gradient_of_its_own_likelihood():
    fit = dependent_fit()
    block, ids = fit._model.training.block, policy_codes(fit._model.training.frame)
    whole, numbers = Panel.of(block, ids, fit._model.bases)
    theta = np.random.default_rng(0).normal(0, 0.4, whole.width + 7)
    some = Panel.of(block.take(ids < 9), ids[ids < 9], fit._model.bases)[0]
    scores = whole.scores(theta)[numbers[:9]].sum(axis=0)
    np.testing.assert_allclose(scores, some.loglik(theta, 2).gradient, atol=1e-9)


def test_it_recovers_the_parameters():
    fit = dependent_fit()
    truth = {"frequency_x": 0.3, "frequency_zoneb": 0.4, "frequency_zonec": 0, "rate_x": -0.2}
    truth |= {"alpha1": 2, "c1": 3, "alpha2": 5, "c2": 2, "delta": 1.5}
    ends = fit.confint(list(truth), level=0.999).to_numpy()
    assert np.all((ends[:, 0] < list(truth.values())) & (list(truth.values()) < ends[:, 1]))
    assert fit.converged
    assert fit.correlation < 0 < fit.rate_correlation


def test_the_likelihood_never_falls_with_more_freedom():
    fits = {
        (degree, apart): fit_panel(panel().head(400), J=degree, independent=apart, restarts=1)
        for degree, apart in [(0, False), (1, True), (1, False), (2, True), (2, False), (3, True)]
    }
    for (degree, apart), fit in fits.items():
        smaller = [x.loglik for (j, a), x in fits.items() if j <= degree and a >= apart]
        assert fit.loglik >= max(smaller) - 1e-7
    apart = fits[2, True]
    np.testing.assert_allclose(apart.b, np.outer(apart.b[0], apart.b.loc[0]), rtol=1e-6)
    assert (apart.n_params, apart.rate_correlation) == (13, 0)


def test_units_order_and_spelling_change_nothing():
    fit, d = fit_panel(), panel()
    other = cp.freqsev(
        "count ~ 0 + x + zone + offset(log(exposure))",
        "I(cost * 1e9) ~ x",
        d.assign(x=d.x + 1000, policy="p" + d.policy.astype(str)).iloc[::-1],
        id="policy",
        J=0,
    )
    np.testing.assert_allclose(other.coef(), fit.coef(), atol=1e-6)
    np.testing.assert_allclose(standard_errors(other), standard_errors(fit), rtol=1e-4)
    assert other.loglik + np.log(1e9) * (d.cost > 0).sum() == pytest.approx(fit.loglik, abs=1e-6)
    assert fit_panel(optimizer="L-BFGS-B").loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_counts_in_the_hundreds_and_a_cost_far_in_the_tail():
    policy, x = np.arange(300) // 2, np.linspace(-1, 1, 300) * (-1) ** np.arange(300)
    d = cp.rfreqsev(150 * np.exp(0.3 * x), 1, alpha=(3, 4), id=policy, seed=1)
    d = d.assign(x=x, policy=policy)
    fit = cp.freqsev("count ~ x", "cost ~ 1", d, id="policy", restarts=2)
    assert fit.converged
    assert fit.coef().iloc[0] == pytest.approx(0.3, abs=0.02)
    past = d.head(2).assign(cost=1e200)
    assert 1e199 < fit.predict(past, "cost", history=past).iloc[0] < 1e201


def test_datacar_peaks_only_as_delta_runs_to_infinity():
    cars = upstream("dataCar")
    cars = cars[cars.veh_body.isin("HBACK SEDAN HDTOP TRUCK STNWG UTE".split())]
    terms = "gender + area + factor(agecat) + factor(veh_age) + veh_body"
    with pytest.warns(
        cp.BoundaryWarning, match="delta runs to infinity|fitted costs total"
    ) as caught:
        fit = cp.freqsev(f"numclaims ~ {terms}", f"I(claimcst0 / 1e4) ~ {terms}", cars, J=0)
    assert len(caught) == 2
    assert fit.loglik == pytest.approx(-17222.48 + 3980.3, abs=0.02)
    assert fit.converged
    assert len(fit.coef("rate")) == 19
    assert "times the observed ones" in " ".join(repr(fit).split())
    assert fit.parameters["Std. Error"].isna().tolist() == [False, False, False, True, True]


def test_alpha2_below_one_makes_the_premium_infinite():
    d = cp.rfreqsev(np.ones(900), 1, alpha=(2, 0.6), id=np.arange(900) // 3, seed=2)
    with pytest.warns(cp.BoundaryWarning, match="premium of a new policy, is infinite"):
        fit = cp.freqsev("count ~ 1", "cost ~ 1", d, id=np.arange(900) // 3, J=0)
    new, past = {"policy": [1, 2]}, {"policy": [1], "count": [3], "cost": [5.0]}
    with pytest.warns(cp.BoundaryWarning, match=r"infinite in 1 row \(1\)"):
        found = fit.predict(new, history=past, id="policy")
    assert np.isfinite(found).to_numpy().tolist() == [[True, True], [True, False]]
    with pytest.warns(cp.BoundaryWarning, match="has no mean"):
        assert fit.residuals().cost.isna().all()
    assert np.isnan(fit.correlation)


def test_an_infinite_premium_needs_evidence():
    """The true alpha2 is 3, but a root near zero lets a smaller one fit as well."""
    for seed in range(3):
        d = cp.rfreqsev(np.full(800, 0.5), 1, alpha=(2, 3), seed=seed)
        assert cp.freqsev("count ~ 1", "cost ~ 1", d, restarts=6).alpha2 > 1


def test_other_boundaries_and_failures_are_reported():
    d = panel()
    with pytest.warns(cp.BoundaryWarning, match="alpha1 runs to infinity"):
        fit_panel(d.assign(count=d["count"].clip(upper=1)))
    with pytest.warns(cp.BoundaryWarning, match="No response count is positive for zone = 'c'"):
        fit_panel(d[(d.zone != "c") | (d.cost == 0)])
    with pytest.warns(cp.BoundaryWarning, match=r"separation.*\(s\)"):
        fit_panel(d.assign(s=1.0 * ((d.cost == 0) & (d.x > 1))), "count ~ x + s")
    with pytest.warns(cp.ConvergenceWarning, match="max_iter = 1"):
        assert not fit_panel(control={"max_iter": 1}).converged


def test_counts_and_costs_that_disagree():
    d = panel()
    d.loc[[3, 5], ["count", "cost"]] = [[0, 2.0], [1, 0.0]]
    with pytest.raises(cp.DataError, match=r"claim in 1 row \(3\).*cost in 1 row \(5\).*drop"):
        fit_panel(d)
    fit = fit_panel(d, inconsistent="drop")
    assert fit.loglik == pytest.approx(fit_panel(d.drop([3, 5])).loglik)
    assert "Dropped for a cost without a claim" in repr(fit)
    with pytest.warns(
        cp.CplmWarning, match="Set those costs to 0|Every row has|costs total"
    ) as caught:
        fit_panel(
            panel().assign(cost=lambda d: d.cost.where(d.cost > 0), count=lambda d: d["count"] ** 2)
        )
    assert "Set those costs to 0" in str(caught[0].message)


@pytest.mark.parametrize(
    ("columns", "arguments", "words"),
    [
        ({"count": 0, "cost": 0}, {}, "zero in all"),
        ({"count": 0.5}, {}, "not a whole number"),
        ({"cost": -1}, {}, "negative"),
        ({"policy": 1}, {}, "only 1 distinct"),
        ({}, {"J": 5}, "from 0 to 4"),
        ({}, {"subset": np.arange(8), "J": 2}, "have claims, for 13 parameters"),
        ({}, {"cost": "count ~ x"}, "same response"),
        ({}, {"cost": "cost ~ (1 | zone)"}, "no random effect"),
        ({}, {"independant": True}, "Did you mean 'independent'"),
    ],
)
def test_bad_input(columns, arguments, words):
    with pytest.raises(cp.CplmError, match=words):
        fit_panel(panel().assign(**columns), **arguments)


def test_aliased_columns_and_missing_values():
    d = panel().assign(twice=lambda d: 2 * d.x, one=1.0)
    d.loc[4, "x"] = np.nan
    fit = fit_panel(d, "count ~ x + zone + twice + one", na_action="exclude")
    assert fit.coef().isna().tolist() == [False] * 3 + [True] * 2 + [False]
    assert fit.loglik == pytest.approx(fit_panel(d.drop(4)).loglik)
    for table in (fit.fitted(), fit.residuals(), fit.simulate(seed=0)):
        assert list(table.index[table.isna().any(axis=1)]) == [4]


def test_tests_of_terms_agree_with_refits():
    fit = fit_panel()
    smaller = fit.update(". ~ . - zone")
    want = 2 * (fit.loglik - smaller.loglik)
    assert fit.anova().loc["frequency_zone", "Chisq"] == pytest.approx(want, abs=1e-5)
    assert cp.drop1(fit).loc["frequency_zone", "Df"] == 2
    assert cp.anova(smaller, fit, dependent_fit())["Chi Df"].tolist()[1:] == [2, 3]
    assert cp.drop1(dependent_fit(), ["rate_x"]).loc["rate_x", "LRT"] > 10


def test_robust_covariances_sum_over_policies():
    fit = dependent_fit()
    np.testing.assert_allclose(standard_errors(fit, type="HC0"), standard_errors(fit), rtol=0.25)
    np.testing.assert_allclose(fit.vcov(cluster="policy"), fit.vcov(type="HC0") * 700 / 699)
    assert not fit.confint("delta", type="HC0").equals(fit.confint("delta"))
    with pytest.raises(cp.DataError, match="in one cluster"):
        fit.vcov(cluster="x > 0")


def test_residuals_are_standard_under_the_model():
    fit = dependent_fit()
    scores = fit.residuals("quantile", seed=0)
    for table in (scores, scores[["cost"]][panel().cost > 0], fit.residuals("pearson")):
        np.testing.assert_allclose(table.mean(), 0, atol=0.1)
        np.testing.assert_allclose(table.std(), 1, atol=0.15)
    np.testing.assert_allclose(fit.residuals(), fit.y - fit.fitted())
    with pytest.raises(cp.ArgumentError, match="no deviance residuals"):
        fit.residuals("deviance")


def test_slots_saving_and_plots(tmp_path):
    fit, d = dependent_fit(), panel()
    assert all(fit[name] is not None for name in cp.names(fit) if name != "inits")
    assert list(fit.model_matrix()) == list(fit.coef("frequency").index)
    want = fit.model_matrix() @ fit.coef("frequency") + np.log(d.exposure)
    np.testing.assert_allclose(fit.linear_predictors, want, atol=1e-12)
    fit.save(tmp_path / "fit.cplm")
    for copy in (cp.load(tmp_path / "fit.cplm"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        pd.testing.assert_frame_equal(copy.predict(d, history=d), fit.predict(history=d))
    axes = [*fit.plot(), *fit.plot("qq")]
    assert len(axes) == 5
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.get_legend() for ax in axes)
    plt.close("all")
