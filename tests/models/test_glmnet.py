"""Penalised fits: against R, against their optimality conditions, and with bad input."""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import policies

import cplm_py as cp

IN_R = json.loads(Path(__file__).with_name("glmnet_in_r.json").read_text())
VISITS = cp.load_data("RandHIE").head(600).assign(w=lambda d: 1 + d.female + d.xage / 50)
TERMS = "factor(coins) + xage + female + disea"
DATA = policies().assign(fold=np.arange(400) % 4)
FORMULA = "y ~ x + z + a + b + factor(g)"
GRID = {"p": 1.4, "lambda_": [0.3, 0.1, 0.03, 0.01]}


@pytest.fixture(scope="module")
def path():
    return cp.glmnet(FORMULA, DATA, weights="w", **GRID)


@pytest.fixture(scope="module")
def validated():
    return cp.cv_glmnet(FORMULA, DATA, weights="w", foldid="fold", **GRID)


def violation(fit, x, y, weights, power, alpha=1.0, groups=None):
    """The worst breach of the optimality conditions under a log link, from a dense design."""
    weights = np.asarray(weights) / np.sum(weights)
    spread = np.sqrt(weights @ (x - weights @ x) ** 2)
    groups = np.arange(x.shape[1]) if groups is None else np.asarray(groups)
    worst = 0.0
    for strength, intercept, beta in zip(fit.lambda_, fit.a0, fit.beta.to_numpy().T, strict=True):
        mu = np.exp(intercept + x @ beta)
        score = weights * (np.asarray(y) - mu) * mu ** (1 - power)
        b = beta * spread
        pull = score @ (x - weights @ x) / spread - strength * (1 - alpha) * b
        for group in (groups == k for k in set(groups)):
            bound = strength * alpha * np.sqrt(group.sum())
            if length := np.linalg.norm(b[group]):
                worst = max(worst, np.abs(pull[group] - bound * b[group] / length).max())
            else:
                worst = max(worst, np.linalg.norm(pull[group]) - bound)
        worst = max(worst, abs(score.sum()))
    return worst


@pytest.mark.parametrize(
    ("name", "response", "options"),
    [
        ("tweedie", "meddol", {"p": 1.6, "penalty_factor": {"xage": 2, "female": 0}}),
        ("gaussian", "mdvis", {"alpha": 0.4, "standardize": False}),
        ("poisson", "mdvis", {"family": "poisson", "alpha": 0.7, "offset": "xage / 100"}),
        ("binomial", "I(mdvis > 0)", {"family": "quasibinomial(link = 'probit')"}),
    ],
)
def test_paths_are_those_of_r(name, response, options):
    spacing = {"nlambda": 4, "lambda_min_ratio": 0.01}
    fit = cp.glmnet(f"{response} ~ {TERMS}", VISITS, weights="w", **spacing, **options)
    found = [*fit.lambda_, *fit.dev_ratio, *fit.coef().to_numpy().T.ravel()]
    assert_allclose(found, IN_R[name], rtol=2e-4, atol=2e-5)


def test_cross_validation_is_that_of_r():
    options = {"lambda_": [1, 0.3, 0.1, 0.01], "foldid": np.arange(600) % 4}
    fit = cp.cv_glmnet(f"meddol ~ {TERMS}", VISITS, p=1.6, weights="w", **options)
    assert_allclose([*fit.cvm, *fit.cvsd, fit.lambda_min, fit["lambda.1se"]], IN_R["cv"], rtol=1e-4)


@pytest.mark.parametrize(("alpha", "grouped"), [(1, False), (0, False), (1, True), (0.5, True)])
def test_every_point_is_a_minimum(alpha, grouped):
    fit = cp.glmnet(FORMULA, DATA, p=1.4, weights="w", alpha=alpha, grouped=grouped, nlambda=15)
    x = cp.model_matrix(FORMULA, DATA).to_numpy()[:, 1:]
    groups = np.repeat(range(5), [1, 1, 2, 1, 19]) if grouped else None
    assert fit.converged and violation(fit, x, DATA.y, DATA.w, 1.4, alpha, groups) < 1e-6
    assert alpha == 0 or fit.df[0] == 0 < fit.df[1]
    if grouped:
        assert set((fit.beta.filter(like="(g)", axis=0) != 0).sum()) == {0, 19}


def test_more_columns_than_rows_are_screened():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(50, 300)) + rng.normal(size=(50, 1))
    y = rng.gamma(3, np.exp(x[:, 0] - x[:, 1]) / 3)
    table = pd.DataFrame(x).add_prefix("x").assign(y=y)
    for spacing in ({"nlambda": 10}, {"lambda_": 0.003}):
        fit = cp.glmnet("y ~ .", table, family="Gamma", link="log", **spacing)
        assert fit.df.max() < 50 and violation(fit, x, y, np.ones(50), 2) < 1e-6
    counted = cp.glmnet("round(y) ~ .", table, family="negbin", nlambda=1)
    assert counted.theta == pytest.approx(cp.glm_nb("round(y) ~ 1", table).theta)


def test_a_coded_design_with_many_levels():
    table = policies(3000, seed=2).assign(place=np.random.default_rng(0).integers(200, size=3000))
    formula = "y ~ x + a + factor(place)"
    fit = cp.glmnet(formula, table, p=1.4, nlambda=8, lambda_min_ratio=0.01)
    x = cp.model_matrix(formula, table).to_numpy()[:, 1:]
    assert fit.df[-1] > 128 and violation(fit, x, table.y, np.ones(3000), 1.4) < 1e-6


@pytest.mark.parametrize(
    ("formula", "options", "peer"),
    [
        ("y ~ x + a", {"family": "tweedie"}, lambda f, d: cp.cpglm(f, d)),
        ("k ~ x + a", {"family": "negbin"}, lambda f, d: cp.glm_nb(f, d)),
        ("k ~ x + a", {"family": "nbinom1"}, None),
        ("z ~ x + a", {"family": "Gamma"}, None),
        ("y ~ x + a - 1", {"family": "quasipoisson"}, None),
        ("z ~ I(x + 1e7) + a", {"family": "gaussian", "link": "log"}, None),
        ("cbind(k, w) ~ x + a", {"family": "binomial", "link": "cauchit"}, None),
    ],
)
def test_no_penalty_gives_the_glm(formula, options, peer):
    table = DATA.assign(k=DATA.y.round())
    fit = cp.glmnet(formula, table, lambda_=0, **options)
    plain = peer(formula, table) if peer else cp.glm(formula, table, **options)
    assert_allclose(fit.fitted(), plain.fitted(), rtol=1e-5)
    if options["family"] == "tweedie":
        assert_allclose([fit.p, fit.phi], [plain.p, plain.phi], rtol=1e-5)
        assert "p was estimated first" in repr(fit)


def test_chunks_and_dask_give_the_same_fit(validated):
    dask = pytest.importorskip("dask.dataframe")
    chunked = cp.cv_glmnet(FORMULA, DATA, weights="w", foldid="fold", chunksize=250, **GRID)
    assert_allclose(chunked.cvm, validated.cvm, rtol=1e-6)
    assert_allclose(pd.concat(chunked.predict()), validated.predict(), atol=1e-6)
    parted = cp.glmnet(FORMULA, dask.from_pandas(DATA, 2), weights="w", p=1.4, lambda_=0.03)
    assert_allclose(parted.coef(), validated.coef(s=0.03), atol=1e-6)
    dealt = cp.cv_glmnet(FORMULA, DATA, weights="w", nfolds=3, seed=1, chunksize=150, **GRID)
    assert_allclose(dealt.cvm, validated.cvm, rtol=0.1)
    with pytest.raises(cp.ArgumentError, match="for one penalty"):
        chunked.predict(s=[0.1, 0.3])


def test_random_folds_follow_the_seed():
    a, b, c = (cp.cv_glmnet("y ~ x + a", DATA, nfolds=3, seed=s, **GRID).cvm for s in (1, 1, 2))
    assert (a == b).all() and (a != c).all()


def test_penalties_between_and_beyond_the_path(path, validated, tmp_path):
    assert_allclose(path.coef(s=0.2), path.coef(s=[0.3, 0.1]).mean(axis=1))
    for s, exact in ((0.2, True), (0.001, False)):
        alone = cp.glmnet(FORMULA, DATA, weights="w", p=1.4, lambda_=s)
        assert_allclose(path.coef(s=s, exact=exact), alone.coef(), atol=1e-6)
    assert validated.coef().equals(validated.coef(s="lambda.1se"))
    assert validated.at("lambda_min").coef().equals(path.coef(s=validated.lambda_min))
    link = cp.model_matrix(FORMULA, DATA) @ path.coef()
    assert_allclose(path.predict(DATA, "response"), np.exp(link))

    validated.save(tmp_path / "fit")
    loaded = cp.load(tmp_path / "fit")
    new = DATA.drop(columns=["fold", "y"])
    assert repr(loaded) == repr(validated)
    assert loaded.predict(new, s=0.02).equals(validated.predict(new, s=0.02))
    assert loaded.simulate(1, 0, newdata=new).equals(validated.simulate(1, 0, newdata=new))
    for needs_rows in ({"s": 0.001}, {"s": 0.01, "type": "prob0"}):
        with pytest.raises(cp.DataError, match="include_data=True"):
            loaded.predict(new, **needs_rows)


def test_tools_take_the_chosen_penalty(path, validated):
    fit = path.at(0.03)
    table = DATA.assign(premium=path.predict(DATA, "response", s=0.03))
    by_column = cp.gini("y", "premium", "z", table).gini
    assert_allclose(cp.gini("y", fit, "z", table).gini, by_column)
    assert_allclose(cp.lift(fit), cp.lift("premium", table, loss="y", weights="w"))
    assert cp.residuals(fit).pow(2).sum() == pytest.approx(fit.deviance)
    assert cp.update(validated, alpha=0).df.min() == 24
    with pytest.warns(cp.CplmWarning, match="smallest is used"):
        assert_allclose(cp.lift(path), cp.lift(path.at(0.01)))
    assert all(slot in validated and validated[slot] is not ... for slot in cp.names(validated))
    assert path["lambda"].tolist() == GRID["lambda_"]
    axes = [path.plot(), *validated.plot(["cv", "path", "qq"])]
    assert all(ax.get_xlabel() for ax in axes)
    plt.close("all")


def test_a_tariff_rates_a_penalised_fit(path, validated, tmp_path):
    for fit in (validated, path.at(0.02)):
        cp.tariff(fit).save(tmp_path / "tariff")
        assert_allclose(cp.load(tmp_path / "tariff").predict(DATA), fit.fitted())
    with pytest.warns(cp.CplmWarning, match="smallest is used") as given:
        assert_allclose(cp.tariff(path).predict(DATA), path.at(0.01).fitted())
    assert len(given) == 1


@pytest.mark.parametrize(
    "use",
    [
        *(cp.vcov, cp.confint, cp.anova, cp.AIC, cp.BIC, cp.logLik, cp.drop1, cp.vif, cp.step),
        lambda fit: fit.predict(se_fit=True),
        lambda fit: cp.compare(fit, cp.cpglm("y ~ x", DATA)),
        lambda fit: cp.anova(cp.cpglm("y ~ x", DATA), fit),
        lambda fit: cp.vuong(cp.cpglm("y ~ x", DATA), fit),
        *(cp.profile_p, cp.lrtest, cp.waldtest, cp.avg_slopes, cp.predict_total),
        lambda fit: cp.emmeans(fit, "~ a"),
        lambda fit: cp.plot_effects(fit, "x"),
    ],
)
def test_errors_and_likelihoods_are_refused(validated, use):
    with pytest.raises(cp.ArgumentError, match="shrinks and selects"):
        use(validated)
    assert "Std. Error" not in repr(validated)


@pytest.mark.parametrize("use", [cp.hatvalues, cp.cross_validate])
def test_tools_that_would_ignore_the_penalty_are_refused(validated, use):
    with pytest.raises(cp.ArgumentError, match="penalised"):
        use(validated)


def test_r2_of_a_whole_path_is_that_of_its_smallest_penalty(path):
    with pytest.warns(cp.CplmWarning, match="smallest is used"):
        assert_allclose(cp.r2(path), cp.r2(path.at(0.01)))


def test_constant_duplicated_and_excluded_columns():
    table = DATA.assign(one=0.1, twin=DATA.x)
    plain = cp.glmnet("y ~ x + a", table, **GRID)
    with pytest.warns(cp.CplmWarning, match="constant, so they get zero: one"):
        fit = cp.glmnet("y ~ one + x + twin + z + a", table, penalty_factor={"z": np.inf}, **GRID)
    assert not fit.beta.loc[["one", "z"]].to_numpy().any()
    assert_allclose(fit.predict(), plain.predict(), atol=1e-6)


@pytest.mark.parametrize("chunksize", [None, 150])
def test_unused_levels_keep_their_columns_as_in_model_matrix(chunksize):
    table = DATA.assign(a=pd.Categorical(DATA.a, ["none", "u", "v", "w", "x"]))
    with pytest.warns(cp.CplmWarning, match="zero: ax"):
        fit = cp.glmnet("y ~ a", table, chunksize=chunksize, **GRID)
    assert list(fit.beta.index) == ["au", "av", "aw", "ax"]
    assert fit.predict({"a": ["x"]}, s=0.01).item() == fit.a0[-1]


def test_a_level_missing_from_a_fold():
    table = DATA.assign(fold=DATA.a)  # each fold holds out a whole level, the base included
    options = GRID | {"alpha": 0.5}  # with no base level, the lasso's split is not unique
    fit = cp.cv_glmnet("y ~ x + a", table, foldid="fold", **options)
    lost = 0.0
    for level in "uvw":
        held = table[table.a == level]
        rest = table[table.a != level].assign(a=lambda d: pd.Categorical(d.a, list("uvw")))
        with pytest.warns(cp.CplmWarning) if level != "u" else np.errstate():
            mu = cp.glmnet("y ~ x + a", rest, **options).predict(held, "response", s=0.3)
        lost += 2 * np.sum(held.y**0.6 / -0.24 + held.y * mu**-0.4 / 0.4 + mu**0.6 / 0.6)
    assert fit.converged and fit.cvm[0] == pytest.approx(lost / 400, rel=1e-5)


def test_what_has_no_minimum_is_reported():
    table = DATA.assign(y=DATA.y * (DATA.a != "w"))
    assert np.abs(cp.glmnet("y ~ x + a", table, **GRID).beta.to_numpy()).max() < 10
    with pytest.warns(cp.BoundaryWarning, match=r"run to infinity \(aw\)"):
        cp.glmnet("y ~ x + a", table, penalty_factor={"a": 0}, **GRID)
    with pytest.warns(cp.ConvergenceWarning, match="optimality conditions"):
        assert not cp.glmnet(FORMULA, DATA, control={"max_iter": 1}, **GRID).converged
    with pytest.raises(cp.DataError, match="Without fold 2"):
        cp.cv_glmnet("y ~ x", DATA, foldid="y > 0", **GRID)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": 2}, "alpha must be"),
        ({"lambda_": [0.1, -1]}, "lambda_ must be"),
        ({"lambda_": 0.1, "nlambda": 5}, "not both"),
        ({"family": "poisson", "p": 1.5}, "p goes with"),
        ({"p": 1}, "quasipoisson"),
        ({"family": "twedie"}, "Did you mean 'tweedie'"),
        ({"penalty_factor": [1, 1]}, "3 numbers"),
        ({"penalty_factor": {"xx": 1}}, "Did you mean 'x'"),
        ({"penalty_factor": [0, 0, 0]}, "no column to penalise"),
        ({"penalty_factor": [1, 1, 2], "grouped": True}, "columns of a share"),
        ({"nfolds": 1}, "nfolds must be"),
        ({"foldid": np.zeros(400)}, "different values"),
        ({"foldid": "fold", "nfolds": 3}, "has 4 folds"),
        ({"foldid": "fold", "seed": 3}, "seed has no effect"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(cp.ArgumentError, match=words):
        cp.cv_glmnet("y ~ x + a", DATA, **options)


def test_a_small_path_needs_no_compiler():
    code = (
        "import sys, cplm_py as cp\n"
        "visits = cp.load_data('RandHIE').head(500)\n"
        "cp.glmnet('meddol ~ xage + female', visits, family='tweedie', nlambda=3)\n"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
