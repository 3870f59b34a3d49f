"""bivreg: its estimates, its methods of fitting, its generics and its bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from bivariate_data import FORMULAS, pairs, quietly
from scipy import optimize, stats
from support import standard_errors

import cplm_py as cp
from cplm_py.engines import blocks

MIXED, INFLATED, NEGATIVE = pairs(), pairs("inflated"), pairs("negative")


def on_guarantees(**options):
    return cp.bivreg("N1 ~ 1", "N2 ~ 1", cp.load_data("guarantees"), weights="policies", **options)


def test_independent_margins_are_two_regressions():
    fit = cp.bivreg(*FORMULAS, MIXED, dependence="independent", margins=("nb2", "poisson"))
    first, second = cp.glm_nb(FORMULAS[0], MIXED), cp.glm(FORMULAS[1], MIXED, family="poisson")
    assert fit.loglik == pytest.approx(first.loglik + second.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.coef("A"), first.coef(), atol=1e-6)
    np.testing.assert_allclose(fit.vcov("B"), second.vcov(), rtol=1e-5)
    assert fit.parameters.loc["dispersion_A", "Estimate"] == pytest.approx(1 / first.theta, 1e-5)
    assert list(fit.coef().index[2:4]) == ["A_gb", "B_(Intercept)"]


def test_a_bar_inflates_that_margin_alone():
    fit = cp.bivreg("A ~ x | g", "B ~ 1", INFLATED, dependence="independent")
    np.testing.assert_allclose(
        fit.coef("zero_A"), cp.zeroinfl("A ~ x | g", INFLATED).coef("zero"), atol=1e-5
    )
    assert list(fit.predict(type="zero")) == ["A"]


def test_the_likelihood_of_a_copula_model_is_the_four_corner_difference():
    fit = quietly(*FORMULAS, INFLATED, model="BZINBFR")
    means, extra, theta = np.exp(fit.predict(type="link")), fit.predict(type="zero"), fit.theta

    def cdf(name, less):
        size, y = 1 / fit.parameters.loc[f"dispersion_{name}", "Estimate"], INFLATED[name] - less
        own = stats.nbinom.cdf(y, size, size / (size + means[name]))
        return np.expm1(-theta * (extra[name] * (y >= 0) + (1 - extra[name]) * own))

    corners = (
        (-1) ** (i + j) * -np.log1p(cdf("A", i) * cdf("B", j) / np.expm1(-theta)) / theta
        for i in (0, 1)
        for j in (0, 1)
    )
    assert fit.loglik == pytest.approx(np.log(sum(corners)).sum(), abs=1e-6)
    assert fit.n_params == 10


@pytest.mark.parametrize(
    "options",
    [
        {"model": "BZIP-2"},
        {"dependence": "gaussian", "margins": ("gp1", "nbp")},
        {"dependence": "clayton", "margins": "nb2"},
    ],
)
def test_a_fit_recovers_the_parameters_of_its_own_draws(options):
    truth, table = quietly(*FORMULAS, INFLATED, **options), pairs(n=20_000, seed=5)
    fit = cp.bivreg(*FORMULAS, table.assign(**truth.simulate(1, 3, newdata=table).sim_1), **options)
    assert np.abs((fit.coef() - truth.coef()) / standard_errors(fit)).max() < 3.5
    gaps = fit.parameters["Estimate"] - truth.parameters["Estimate"]
    assert (gaps.abs() < 3.5 * fit.parameters["Std. Error"]).all()


def test_merged_rows_weights_and_repeated_rows_agree():
    counted = MIXED.value_counts(["A", "B", "x", "g"]).reset_index()
    one, other = (
        cp.bivreg(*FORMULAS, table, model="CS", weights=weights)
        for table, weights in ((MIXED, None), (counted, "count"))
    )
    assert one._model.training.source.n_rows == len(counted) < len(one.fitted()) == other.nobs
    assert one.bic == pytest.approx(other.bic)
    for kind in ("model", "HC0"):
        np.testing.assert_allclose(one.vcov(type=kind), other.vcov(type=kind), rtol=1e-6)
    by_row = one.vcov(cluster=np.arange(400)) * 399 / 400
    np.testing.assert_allclose(by_row, one.vcov(type="HC0"), rtol=1e-8)


def test_the_offset_argument_scales_both_counts_and_the_shock():
    fit = cp.bivreg(*FORMULAS, MIXED, offset="log(e)")
    written = [f"{formula} + offset(log(e))" for formula in FORMULAS]
    assert cp.bivreg(*written, MIXED, shock="~ offset(log(e))").loglik == pytest.approx(fit.loglik)
    new = pd.DataFrame({"x": 0.0, "g": "a", "e": [0.0, 1.0, 3.0]})
    means = fit.predict(new).to_numpy()
    np.testing.assert_allclose(means, np.outer(new.e, means[1]))
    np.testing.assert_allclose(fit.predict(new, offset=0), means[[1, 1, 1]])
    with pytest.warns(cp.CplmWarning, match="the common shock has none"):
        cp.bivreg(*written, MIXED)


@pytest.mark.parametrize(
    "options",
    [
        *({"model": name} for name in ("BP-2", "BZIP-1", "CS", "BNB", "BIG", "BLN")),
        {"mixing": "gamma", "zero": "~ x"},
    ],
)
def test_em_reaches_newtons_maximum(options, capsys):
    newton = cp.bivreg(*FORMULAS, INFLATED, **options)
    em = cp.bivreg(*FORMULAS, INFLATED, method="em", control={"trace": 1}, **options)
    assert em.converged
    np.testing.assert_allclose(em.coef(), newton.coef(), atol=1e-5)
    # EM's own cycles climb all the way, before Newton's method supplies the last digits.
    path = np.array([line.split()[2] for line in capsys.readouterr().out.splitlines()], float)
    assert path[0] < newton.loglik - 1
    assert np.abs(path - newton.loglik).min() < 1e-3


def test_a_fit_that_is_cut_short_says_so():
    for options in ({"method": "em"}, {"model": "BZIPR"}):
        with pytest.warns(cp.ConvergenceWarning, match="max_iter = 1"):
            assert not quietly(*FORMULAS, MIXED, control={"max_iter": 1}, **options).converged


def test_the_bootstrap_agrees_with_the_hessian_and_shows_its_progress(capsys):
    plain, fit = on_guarantees(model="BNB"), on_guarantees(model="BNB", se="bootstrap", seed=1)
    assert "Bootstrap" in capsys.readouterr().err
    assert fit.boot.shape == (150, 3)
    assert "from 150 bootstrap samples" in repr(fit)
    np.testing.assert_allclose(standard_errors(fit), fit.boot.std()[:2])
    np.testing.assert_allclose(standard_errors(fit), standard_errors(plain), rtol=0.2)
    np.testing.assert_allclose(fit.parameters, plain.parameters, rtol=0.2)
    np.testing.assert_allclose(fit.vcov(type="observed"), plain.vcov())
    again = on_guarantees(model="BNB", se="bootstrap", n_boot=3, seed=1, progress=False)
    pd.testing.assert_frame_equal(again.boot, fit.boot[:3])
    assert not capsys.readouterr().err


def test_bootstrap_samples_that_lack_a_level_are_left_out():
    rare = MIXED.assign(g=np.where(MIXED.index == MIXED.A.idxmax(), "c", MIXED.g))
    with pytest.warns(cp.ConvergenceWarning, match="lacked a rare level"):
        fit = cp.bivreg(*FORMULAS, rare, se="bootstrap", n_boot=8, seed=0, progress=False)
    assert len(fit.boot) < 8


def sarmanov_poisson(theta, table):
    """BPR from its formula: the log-likelihood, and its factor at the table's four corners."""
    x = np.column_stack([np.ones(len(table)), table.x, table.g == "b"])
    means, y = np.exp([x @ theta[:3], x[:, :2] @ theta[3:5]]), table[["A", "B"]].to_numpy().T
    c = np.exp(-(1 - np.exp(-1)) * means)
    factor = np.maximum(1 + theta[5] * np.prod(np.exp(-y) - c, axis=0), 1e-300)
    kinds = ~table.duplicated(["x", "g"])
    corners = [1 + theta[5] * ((i - c[0]) * (j - c[1]))[kinds] for i in (0, 1) for j in (0, 1)]
    return stats.poisson.logpmf(y, means).sum() + np.log(factor).sum(), np.ravel(corners)


@pytest.mark.parametrize("table", [INFLATED, NEGATIVE.query("A * B < 2")], ids=["up", "down"])
def test_sarmanovs_fit_is_the_constrained_maximum(table, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 64)  # so that the constraints span several blocks
    with pytest.warns(cp.BoundaryWarning, match="as far from zero as it can be"):
        fit = cp.bivreg(*FORMULAS, table, model="BPR")
    peer = optimize.minimize(
        lambda theta: -sarmanov_poisson(theta, table)[0] / len(table),
        np.zeros(6),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda theta: sarmanov_poisson(theta, table)[1]},
        options={"ftol": 1e-12},
    )
    loglik, corners = sarmanov_poisson(np.append(fit.coef(), fit.theta), table)
    assert fit.loglik == pytest.approx(loglik)
    assert fit.loglik == pytest.approx(-peer.fun * len(table), abs=1e-6)
    assert corners.min() == pytest.approx(0, abs=1e-10)


def test_refits_keep_the_constraint():
    fit = quietly(*FORMULAS, INFLATED, model="BPR")
    smaller = quietly("A ~ x", FORMULAS[1], INFLATED, model="BPR")
    assert fit.anova().loc["A_g", "Chisq"] == pytest.approx(2 * (fit.loglik - smaller.loglik))
    upper = fit.confint("alpha").iloc[0, 1]
    held = optimize.minimize(
        lambda beta: -sarmanov_poisson([*beta, upper], INFLATED)[0] / 400,
        fit.coef(),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: sarmanov_poisson([*x, upper], INFLATED)[1]},
        options={"ftol": 1e-12},
    )
    assert 2 * (fit.loglik + 400 * held.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_lifting_the_constraint_warns_only_when_it_matters():
    assert on_guarantees(model="BNBR", constrain=False).loglik == pytest.approx(-4056.93981)
    with pytest.warns(cp.BoundaryWarning, match="some probabilities are negative"):
        fit = cp.bivreg(*FORMULAS, INFLATED, model="BPR", constrain=False)
    with pytest.warns(cp.BoundaryWarning, match="not a distribution there"):
        assert fit.predict(type="joint", max_count=6).min(axis=None) < 0
    with pytest.raises(cp.DataError, match="no distribution to draw from"):
        fit.simulate()


@pytest.mark.parametrize("dependence", ["shock", "mixture", "clayton", "gumbel"])
def test_negative_correlation_names_the_models_that_allow_it(dependence):
    with pytest.warns(cp.BoundaryWarning, match="negatively correlated.*sarmanov.*frank.*gaussian"):
        assert cp.bivreg(*FORMULAS, NEGATIVE, dependence=dependence).converged


@pytest.mark.parametrize("dependence", ["sarmanov", "frank", "gaussian"])
def test_the_other_models_find_negative_correlation(dependence):
    fit = quietly(*FORMULAS, NEGATIVE, dependence=dependence, margins="nb2")
    assert fit.theta < 0
    assert fit.predict(type="correlation").max() < -0.1


def test_underdispersion():
    table = pairs("under")
    fit = cp.bivreg(*FORMULAS, table, dependence="frank", margins="gp1")
    assert (fit.predict(type="variance") / fit.fitted()).mean().between(0.4, 0.6).all()
    with pytest.warns(cp.BoundaryWarning, match="The dispersion of [AB] is 0"):
        assert cp.bivreg(*FORMULAS, table, model="BNBFR").converged
    with pytest.raises(cp.DataError, match="at most two neighbouring values"):
        cp.bivreg(*FORMULAS, table.assign(A=table.A % 2), model="BGPR-1")


@pytest.mark.parametrize(
    "options",
    [
        *({"model": name} for name in ("BP-1", "BIG", "BLN", "BPFR")),
        *({"dependence": name, "margins": "nb2"} for name in ("clayton", "gumbel", "gaussian")),
    ],
)
def test_counts_in_the_hundreds(options):
    table = pairs("hundreds", 40)
    fit = quietly("A ~ x", "B ~ x", table, **options)
    assert fit.converged
    assert np.isfinite(fit.residuals("quantile", seed=0)).all(axis=None)
    np.testing.assert_allclose(fit.fitted().mean(), table[["A", "B"]].mean(), rtol=0.1)
    assert fit.frequencies()["expected"].min() >= 0


def test_sarmanov_says_that_it_cannot_join_large_counts():
    with pytest.warns(cp.BoundaryWarning, match="copula, such as"):
        cp.bivreg(*FORMULAS, pairs("hundreds", 40), model="BNBR")


def test_boundaries_are_named():
    with pytest.warns(cp.BoundaryWarning, match=r"no more \(0, 0\) pairs"):
        assert on_guarantees(model="BZINBR-2").loglik == pytest.approx(-4056.93981)
    with pytest.warns(cp.BoundaryWarning, match="No response A is positive for g = 'b'"):
        cp.bivreg(*FORMULAS, MIXED.assign(A=MIXED.A * (MIXED.g == "a")), model="BNB")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"dependence": "mixture", "margins": "nb2"}, "(?s)no model with.*These exist.*sarmanov"),
        ({"margins": ("poisson", "nb1")}, "no model with dependence='shock' and margins"),
        ({"inflate": "margins"}, "zero inflation by margin"),
        ({"dependence": "frank", "shock": "~ x"}, "'frank' and shock"),
        ({"dependence": "frank", "mixing": "gamma"}, "'frank' and mixing"),
        ({"dependence": "frnak"}, "Did you mean 'frank'"),
        ({"model": "BGPRP"}, "Did you mean 'BGPR-P'"),
        ({"model": "BNB", "margins": "nb2"}, "disagrees with margins"),
        ({"model": "BNB", "zero": "~ 1"}, "disagrees with the zero part"),
        ({"model": "BP-1", "shock": "~ x"}, "Use model='BP-2'"),
        ({"model": "BGPR-P"}, "P is not identified for N1"),
        ({"model": "BPFR", "method": "em"}, "latent variable"),
        ({"model": "BPFR", "constrain": False}, "applies only to"),
        ({"n_boot": 10}, 'go with se="bootstrap"'),
    ],
)
def test_bad_arguments(options, words):
    claims = cp.load_data("guarantees").assign(x=1.0)
    with pytest.raises(cp.ArgumentError, match=words):
        cp.bivreg("N1 ~ 1", "N2 ~ 1", claims, **options)


@pytest.mark.parametrize(
    ("second", "error", "words"),
    [
        ("e ~ x", cp.DataError, "e is not a whole number in"),
        ("I(-B) ~ x", cp.DataError, "is negative in"),
        ("I(0 * B) ~ x", cp.DataError, "is zero in all 400 rows"),
        ("I(10000 * B) ~ x", cp.DataError, "above 10,000"),
        ("A ~ g", cp.FormulaError, "Both formulas have the response A"),
        ("B ~ log1p(A)", cp.FormulaError, "A is a covariate in second"),
        ("B ~ (1 | g)", cp.FormulaError, "no random effect"),
    ],
)
def test_bad_responses_and_formulas(second, error, words):
    with pytest.raises(error, match=words):
        cp.bivreg("A ~ x", second, MIXED)


def test_the_generics(tmp_path):
    table = INFLATED.rename(columns={"A": "own claims"})
    table.loc[3, "x"] = np.nan
    columns = table[["own claims", "B", "x"]]
    fit = cp.bivreg("`own claims` ~ .", "B ~ .", columns, model="BZIP-2", na_action="exclude")
    assert (
        list(fit.coef("own claims").index)
        == list(fit.model_matrix("shock"))
        == ["(Intercept)", "x"]
    )
    assert fit.fitted().isna().sum().tolist() == fit.resid().isna().sum().tolist() == [1, 1]
    np.testing.assert_allclose((fit.fitted() + fit.resid("response")).dropna(), fit.y)
    pearson = fit.resid("response") / np.sqrt(fit.predict(type="variance"))
    np.testing.assert_allclose(fit.resid(), pearson)
    assert fit.resid("quantile", seed=0).std().between(0.9, 1.3).all()
    with pytest.raises(cp.ArgumentError, match="no deviance residuals"):
        fit.residuals("deviance")
    assert (
        list(fit.confint().index)
        == list(fit.vcov().index)
        == list(fit.summary().coefficients.index)
    )
    assert "Common shock (log link)" in fit.summary().to_markdown()
    assert cp.anova(fit.update(model="BZIP-1"), fit)["Chi Df"].iloc[1] == 1
    assert fit.update(second=". ~ 1").n_params == fit.n_params - 1
    slots = {name: fit[name] for name in cp.names(fit)}
    assert slots["linear.predictors"].shape == slots["residuals"].shape == (400, 2)
    assert (slots["dependence"], slots["inflate"], slots["nobs"]) == ("shock", "joint", 399)
    fit.save(tmp_path / "fit.cplm")
    for copy in (cp.load(tmp_path / "fit.cplm"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        pd.testing.assert_frame_equal(copy.predict(table, "sum"), fit.predict(table, "sum"))
