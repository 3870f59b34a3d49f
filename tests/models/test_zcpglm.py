"""zcpglm and dispersion formulas, against a likelihood that is written out here."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import policies, standard_errors, yip_yau

import cplm_py as cp

ZERO_LINKS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
}


@pytest.fixture(scope="module")
def d():
    table = policies(1200, seed=4)
    extra = np.random.default_rng(0).random(len(table)) < special.expit(-2.5 + table.z)
    return table.assign(y=table.y * ~extra)


@pytest.fixture(scope="module")
def fit(d):
    return cp.zcpglm("y ~ x + a || z", d)


def loglik(y, q, mu, phi, p):
    return np.log(q * (y == 0) + (1 - q) * cp.dtweedie(y, mu, phi, p)).sum()


def derivatives(function, at, step=1e-3):
    moves = step * np.eye(len(at))
    gradient = np.array([function(at + h / 10) - function(at - h / 10) for h in moves]) * 5 / step
    hessian = [
        [
            function(at + h + k)
            - function(at + h - k)
            - function(at - h + k)
            + function(at - h - k)
            for k in moves
        ]
        for h in moves
    ]
    return gradient, np.array(hessian) / (4 * step**2)


@pytest.mark.parametrize(
    ("zero_link", "link"), [("logit", "log"), ("probit", "sqrt"), ("cloglog", "log")]
)
def test_links_and_offsets_reach_the_maximum(d, zero_link, link):
    fit = cp.zcpglm(
        "y ~ x + offset(w / 10) || z + offset(g / 50)", d, link=link, zero_link=zero_link
    )
    y, x, z, w, g = d[["y", "x", "z", "w", "g"]].to_numpy().T

    def written(theta):
        eta = theta[2] + theta[3] * x + w / 10
        q = ZERO_LINKS[zero_link](theta[0] + theta[1] * z + g / 50)
        return loglik(y, q, np.exp(eta) if link == "log" else eta**2, *theta[4:])

    theta = np.array([*fit.coef(), fit.phi, fit.p])
    gradient, hessian = derivatives(written, theta)
    assert_allclose(fit.loglik, written(theta))
    assert_allclose(gradient, 0, atol=2e-3)
    assert_allclose(fit.vcov(), np.linalg.inv(-hessian[:4, :4]), rtol=2e-3, atol=1e-7)
    assert_allclose(
        fit.vcov(type="observed"), np.linalg.inv(-hessian)[:4, :4], rtol=2e-3, atol=1e-6
    )


@pytest.mark.parametrize("inflated", [False, True])
def test_a_dispersion_formula_reaches_the_maximum(d, inflated):
    options = {"dispformula": "~ z + offset(x / 9)", "weights": "w", "weight_type": "dispersion"}
    fit = cp.zcpglm("y ~ x || 1", d, **options) if inflated else cp.cpglm("y ~ x", d, **options)
    y, x, z, w = d[["y", "x", "z", "w"]].to_numpy().T

    def written(theta):
        b0, b1, s0, s1, p = theta[-5:]
        q = special.expit(theta[0]) * inflated
        return loglik(y, q, np.exp(b0 + b1 * x), np.exp(s0 + s1 * z + x / 9) / w, p)

    theta = np.array([*fit.coef(), fit.p])
    gradient, hessian = derivatives(written, theta)
    assert list(fit.coef().index[-3:]) == ["tw_x", "disp_(Intercept)", "disp_z"]
    assert_allclose([fit.loglik, fit.aic], [written(theta), 2 * len(theta) - 2 * written(theta)])
    assert_allclose(gradient, 0, atol=2e-3)
    assert_allclose(standard_errors(fit), np.sqrt(np.diag(np.linalg.inv(-hessian)))[:-1], rtol=2e-3)
    assert_allclose(fit.phi, np.exp(theta[-3] + theta[-2] * z + x / 9))


def test_a_constant_dispersion_formula_changes_no_estimate(d, fit):
    other = fit.update(dispformula="~ 1")
    assert_allclose([other.loglik, other.phi, other.p], [fit.loglik, fit.phi, fit.p], rtol=1e-6)
    with pytest.raises(cp.FormulaError, match="one-sided"):
        fit.update(dispformula="y ~ x")


def test_weights_repeat_the_row(d):
    weighted = cp.zcpglm("y ~ x || z", d, weights="w")
    repeated = cp.zcpglm("y ~ x || z", d.loc[d.index.repeat(d.w)])
    assert_allclose(weighted.coef(), repeated.coef(), rtol=1e-5)
    assert_allclose(weighted.vcov(), repeated.vcov(), rtol=1e-4)
    assert_allclose([weighted.bic, weighted.nobs], [repeated.bic, repeated.nobs])


def test_predictions(d, fit):
    new = d[:5]
    q = special.expit(fit.coef("zero") @ [np.ones(5), new.z])
    mu = np.exp(fit.model_matrix()[:5] @ fit.coef("tweedie"))
    own = np.exp(-(mu ** (2 - fit.p)) / (fit.phi * (2 - fit.p)))
    wanted = {"zero": q, "tweedie": mu, "response": (1 - q) * mu, "prob0": q + (1 - q) * own}
    for kind, want in wanted.items():
        found = fit.predict(new, kind, interval="confidence")
        assert_allclose(found["fit"], want)
        assert ((found.lwr < found.fit) & (found.fit < found.upr)).all()
    assert_allclose(fit.predict(new), fit.fitted()[:5])
    assert_allclose(fit.predict(new[["z"]], "zero"), q)
    assert fit.predict(new.assign(z=np.nan)).isna().all()


def test_generics(d, fit):
    assert list(fit.coef().index[:3]) == ["zero_(Intercept)", "zero_z", "tw_(Intercept)"]
    assert fit.vcov().index.equals(fit.coef().index)
    assert (fit.n_params, fit["df.residual"]) == (8, len(d) - 8)
    assert_allclose(cp.AIC(fit), 16 - 2 * cp.logLik(fit))
    assert_allclose(fit.residuals(), d.y - fit.fitted())
    for kind in ("pearson", "quantile"):
        assert_allclose(fit.residuals(kind, seed=1).std(), 1, atol=0.07)
    draws = fit.simulate(40, seed=0).to_numpy()
    assert_allclose(draws.mean(), fit.fitted().mean(), rtol=0.03)
    assert_allclose((draws == 0).mean(), fit.predict(type="prob0").mean(), atol=0.01)
    smaller = fit.update(". ~ . || 1")
    gain = 2 * (fit.loglik - smaller.loglik)
    assert_allclose(fit.anova().loc["zero_z", "Chisq"], gain, rtol=1e-6)
    assert_allclose(cp.drop1(fit).loc["zero_z", "LRT"], gain, rtol=1e-6)
    assert_allclose(cp.anova(smaller, fit)["Chisq"].iloc[1], gain)
    low, high = fit.confint("p").iloc[0]
    assert low < fit.p < high
    assert list(fit.model_matrix("zero")) == ["(Intercept)", "z"]
    text = repr(pickle.loads(pickle.dumps(fit)).summary())
    assert text.index("Zero-inflation model coefficients:") < text.index("Compound Poisson model")


def test_the_vignette():
    formula = "CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS || MVR_PTS + INCOME"
    with pytest.warns(cp.BoundaryWarning, match="higher by .* at the upper bound"):
        fit = cp.zcpglm(formula, yip_yau())
    assert_allclose(fit.coef("zero"), [0.58817, -0.77592, 0.04602], atol=1e-4)
    assert_allclose(standard_errors(fit)[:4], [0.11787, 0.05341, 0.01420, 0.12949], atol=1e-4)
    assert_allclose([fit.phi, fit.p], [4.5116, 1.4445], atol=1e-4)
    assert 'maximum="highest"' in repr(fit)


def test_a_missing_zero_part_is_an_intercept(d):
    with pytest.warns(cp.CplmWarning, match="no zero part"):
        assert list(cp.zcpglm("y ~ x", d).coef("zero").index) == ["(Intercept)"]


@pytest.mark.parametrize(("kept", "words"), [(0, "has no zeros"), (0.5, "no more zeros than")])
def test_no_excess_of_zeros_gives_the_likelihood_of_cpglm(d, kept, words):
    rng = np.random.default_rng(0)
    y = cp.rtweedie(len(d), np.exp(1 + d.x / 3), 1.0, 1.2, seed=rng)
    table = d.assign(y=y)[(y > 0) | (rng.random(len(d)) < kept)]
    with pytest.warns(cp.BoundaryWarning, match=words):
        fit = cp.zcpglm("y ~ x || 1", table)
    assert_allclose(fit.loglik, cp.cpglm("y ~ x", table).loglik, atol=1e-5)
    assert "Warning: The response" in repr(fit)


def test_separation_in_the_zero_part(d):
    with pytest.warns(cp.BoundaryWarning, match=r"separation in the zero part.*blo to \+Inf"):
        cp.zcpglm("y ~ x || b", d.assign(y=d.y * (d.b == "hi")))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("0 * y ~ x || z", {}, "zero in all"),
        ("x ~ a || z", {}, "is negative in"),
        ("y ~ x + (1 | g) || z", {}, "Use cpglmm"),
        ("y ~ x || z", {"zero_link": "logti"}, "Did you mean 'logit'"),
    ],
)
def test_bad_input(d, formula, options, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.zcpglm(formula, d, **options)


def test_extra_zeros_at_one_end_of_a_covariate_are_found():
    formula = "IncPaid ~ DevelopmentLag + offset(log(EarnedPremNet)) || DevelopmentLag"
    assert cp.zcpglm(formula, cp.load_data("clrd")).loglik == pytest.approx(-10569.59, abs=0.01)


@pytest.mark.filterwarnings("ignore::cplm_py.BoundaryWarning")
@pytest.mark.filterwarnings("ignore:Pearson's dispersion")
def test_a_refit_chooses_between_maxima_as_the_fitter_does():
    fit = cp.zcpglm("meddol ~ xage || disea", cp.load_data("RandHIE").iloc[:1500])
    smaller = fit.update(". ~ . || 1")
    assert cp.drop1(fit).loc["zero_disea", "AIC"] == pytest.approx(smaller.aic, abs=1e-4)
