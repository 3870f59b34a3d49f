"""cpglmm's estimates. R's values are glmmTMB 1.1.5's on `mixed_support.DATA`, or the vignette's."""

import numpy as np
import pytest
from mixed_support import DATA, fitted, quietly
from support import standard_errors, upstream, yip_yau

import cplm_py as cp

SLOPES = "y ~ x + (x | g)"


def test_crossed_factors_and_a_correlated_slope_agree_with_glmmtmb():
    fit = fitted("y ~ x + (x | g) + (1 | h)", curvature="observed")
    assert (fit.loglik, fit.p) == pytest.approx((-1275.289448, 1.436238), abs=1e-5)
    np.testing.assert_allclose(fit.coef(), [0.855432, 0.229232], atol=1e-5)
    np.testing.assert_allclose(
        standard_errors(fit, type="observed"), [0.207729, 0.091039], rtol=1e-4
    )
    np.testing.assert_allclose(
        fit.VarCorr()["g"], [[0.565912, 0.189835], [0.189835, 0.157574]], rtol=1e-4
    )


def test_uncorrelated_slopes_and_frequencies_agree_with_glmmtmb():
    options = {"curvature": "observed", "weights": "w", "weight_type": "frequency"}
    fit = fitted("y ~ x + (x || g) + (1 | top)", **options)
    assert fit.loglik == pytest.approx(-2590.689846, abs=1e-5)
    np.testing.assert_allclose(fit.VarCorr()["g"], np.diag([0.458695, 0.199418]), rtol=1e-4)


def test_a_zero_part_and_a_dispersion_model_agree_with_glmmtmb():
    fit = fitted("sparse ~ x + (1 | g) || s", dispformula="~ a")
    assert fit.loglik == pytest.approx(-1144.898015, abs=1e-5)
    assert list(fit.coef().index[::2]) == ["zero_(Intercept)", "tw_(Intercept)", "disp_(Intercept)"]
    np.testing.assert_allclose(
        fit.coef(), [-2.14953, 1.21959, 0.87132, 0.40170, 0.60651, -0.12077], atol=2e-5
    )
    errors = [0.492116, 0.286670, 0.155878, 0.054614, 0.137296, 0.141817]
    np.testing.assert_allclose(standard_errors(fit), errors, rtol=2e-4)
    assert fit.aic == pytest.approx(2 * 8 - 2 * fit.loglik)


def test_the_vignettes_summary():
    text = repr(cp.cpglmm("RLD ~ Stock * Zone + (1|Plant)", upstream("FineRoot")))
    for line in [
        "Compound Poisson linear mixed model fit by the Laplace approximation",
        "Formula: RLD ~ Stock * Zone + (1 | Plant)",
        "-172.5 -138.6 94.27 -188.5",
        "Plant (Intercept) 0.007727",
        "Number of obs: 511, groups: Plant, 8",
        "(Intercept) -2.09823 0.16528 -12.695",
        "Estimated index parameter: 1.4131",
    ]:
        assert line in " ".join(text.split())


@pytest.mark.filterwarnings("ignore:Pearson's dispersion")
def test_a_lone_smooth_is_not_the_straight_line_that_r_returns():
    formula = "CLM_AMT5 ~ CAR_USE + MARRIED + AREA + tp(MVR_PTS)"
    assert cp.cpglmm(formula, yip_yau()).loglik == pytest.approx(-5386.2487, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": "L-BFGS-B"},
        {"optimizer": "bobyqa"},
        {"control": {"PQL.init": False}},
        {"inits": {"Sigma": [np.zeros((2, 2))], "beta": [3, -2], "phi": 30, "p": 1.8}},
        {"inits": {"Sigma": {"g": [[100, 0], [0, 100]]}}},
    ],
)
def test_every_route_reaches_the_same_maximum(options):
    fit = cp.cpglmm(SLOPES, DATA, **options)
    assert fit.converged
    assert fit.loglik == pytest.approx(fitted(SLOPES).loglik, abs=1e-5)


def test_a_smooth_started_at_zero_leaves_it():
    fit = cp.cpglmm("wavy ~ tp(t)", DATA, inits={"Sigma": 0}, control={"PQL_init": False})
    assert fit.loglik == pytest.approx(fitted("wavy ~ tp(t)").loglik, abs=1e-6)


@pytest.mark.filterwarnings("ignore:Pearson's dispersion")
def test_units_do_not_matter():
    fit, other = (
        fitted(SLOPES),
        cp.cpglmm(SLOPES, DATA.assign(x=1e-6 * DATA.x + 1e-3, y=1e9 * DATA.y)),
    )
    assert other.loglik == pytest.approx(fit.loglik - np.log(1e9) * (DATA.y > 0).sum(), abs=1e-6)
    np.testing.assert_allclose(other.fitted(), 1e9 * fit.fitted(), rtol=1e-6)
    fit, other = (
        cp.cpglmm("y ~ a + (1 | h)", DATA.assign(y=k * DATA.y), link="identity") for k in (1, 1e7)
    )
    np.testing.assert_allclose(other.VarCorr()["h"], 1e14 * fit.VarCorr()["h"], rtol=1e-5)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("y ~ x + (1 | top/g)", "y ~ x + (1 | top) + (1 | g)"),
        ("y ~ x + (x || g)", "y ~ x + (1 | g) + (0 + x | g)"),
        ("y ~ x + (1 | g:a)", "y ~ x + (1 | interaction(a, g))"),
        ("y ~ x + (1 | g)", "y ~ x + offset(2 * x) + (1 | factor(g))"),
    ],
)
def test_equivalent_formulas(first, second):
    assert fitted(first).loglik == pytest.approx(fitted(second).loglik, abs=1e-7)


def test_weights_repeat_rows_or_divide_the_dispersion():
    formula = "y ~ x + (1 | g)"
    repeated = cp.cpglmm(formula, DATA.loc[DATA.index.repeat(DATA.w)], nAGQ=3)
    weighted = fitted(formula, weights="w", weight_type="frequency", nAGQ=3)
    assert weighted.loglik == pytest.approx(repeated.loglik)
    assert cp.cpglmm(formula, DATA, weights=np.full(600, 4)).phi == pytest.approx(
        4 * fitted(formula).phi
    )


def test_aic_leaves_out_p_and_a_fixed_p_is_not_counted():
    free = fitted(SLOPES)
    held = fitted(SLOPES, p=free.p)
    assert (free.n_params, held.n_params) == (7, 6)
    assert free.aic == pytest.approx(12 - 2 * free.loglik) == pytest.approx(held.aic)


@pytest.mark.filterwarnings("ignore:The fitted values total")
def test_the_summary_says_when_laplace_is_poor():
    rng = np.random.default_rng(0)
    data = {"g": np.repeat(np.arange(800), 2)}
    data["y"] = cp.rtweedie(1600, np.exp(rng.normal(0, 1.5, 800))[data["g"]], 8, 1.5, seed=rng)
    rough, fine = (cp.cpglmm("y ~ (1 | g)", data, nAGQ=nodes) for nodes in (1, 15))
    assert abs(rough.coef() - fine.coef()).iloc[0] > standard_errors(fine)[0]
    assert ["is poor" in repr(x) for x in (rough, fine, fitted(SLOPES))] == [True, False, False]


def test_trace_prints_the_iterations(capsys):
    cp.cpglmm("y ~ x + (1 | g)", DATA, control={"trace": 1})
    printed = capsys.readouterr().out
    assert "PQL 1" in printed and "0: log-likelihood" in printed


def test_a_variance_of_zero_is_exact_and_the_fit_is_the_glm():
    with pytest.warns(cp.BoundaryWarning, match=r"variance of \(Intercept\) in h is zero"):
        fit = cp.cpglmm("wavy ~ x + (1 | h)", DATA)
    assert fit.singular and fit.converged and fit.VarCorr()["h"].iloc[0, 0] == 0
    assert fit.loglik == pytest.approx(cp.cpglm("wavy ~ x", DATA).loglik, abs=1e-8)
    assert np.isfinite(fit.predict(DATA.head(), se_fit=True)).all().all()
    assert fit.confint("sd_(Intercept)|h").iloc[0, 0] == 0


def test_a_correlation_of_one_is_reported():
    with pytest.warns(cp.BoundaryWarning, match=r"correlation of \(Intercept\) and x in h is \+1"):
        fit = cp.cpglmm("wavy ~ (x + s | h)", DATA)
    assert "singular" in repr(fit) and np.isfinite(fit.simulate(seed=1)).all().all()


def test_a_group_of_zeros_is_shrunk_under_the_log_link_and_reported_under_another():
    data = DATA.assign(y=DATA.y * (DATA.g > 2))
    effects = cp.cpglmm("y ~ a + (1 | g)", data).ranef()["g"]["(Intercept)"]
    assert set(effects.nsmallest(3).index) == {"0", "1", "2"}
    with pytest.warns(cp.ConvergenceWarning, match="no proper mode"):
        assert not cp.cpglmm("y ~ a + (1 | g)", data, link="identity", p=1.5).converged


@pytest.mark.parametrize(
    ("formula", "options", "category", "words"),
    [
        (SLOPES, {"control": {"max_iter": 1}}, cp.ConvergenceWarning, "max_iter = 1"),
        ("y ~ (1 | g) + (1 | I(-g))", {}, cp.CplmWarning, "cannot tell apart"),
        ("y ~ (I(g %% 2) | g)", {}, cp.CplmWarning, "cannot tell apart"),
        ("I(y * (h != 'b')) ~ h + (1 | g)", {}, cp.BoundaryWarning, "No response is positive"),
        ("y ~ x + (1 | g) || 1", {}, cp.BoundaryWarning, "no more zeros"),
    ],
)
def test_warnings(formula, options, category, words):
    with pytest.warns(category, match=words):
        assert words in " ".join(repr(cp.cpglmm(formula, DATA, **options)).split())


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ (1 | I(0 * g))", {}, cp.DataError, "only one level"),
        ("y ~ (1 | x)", {}, cp.DataError, "a level for each of the 600 rows"),
        ("y ~ x + (1 | a)", {"subset": [0, 1, 2, 3]}, cp.DataError, "5 parameters for 4 rows"),
        ("y ~ (x + I(2 * x) | g)", {}, cp.DataError, "combination of the others"),
        ("y ~ (0 + I(0 * x) | g)", {}, cp.DataError, "zero in every row"),
        ("y ~ (factor(g):a | h)", {}, cp.DataError, "the limit is 30"),
        ("I(top + 1) ~ (1 | top)", {}, cp.DataError, "fits the response exactly"),
        ("y ~ (1 | g) + (1 | h)", {"nAGQ": 5}, cp.ArgumentError, "single grouping factor"),
        ("y ~ tp(t)", {"nAGQ": 5}, cp.ArgumentError, "single grouping factor"),
        ("y ~ (x + s + t | g)", {"nAGQ": 30}, cp.ArgumentError, "Use nAGQ=8 or less"),
        ("y ~ (1 | g)", {"nAGQ": 1000}, cp.ArgumentError, "from 1 to 100"),
        ("y ~ (1 | g) || 1", {"curvature": "expected"}, cp.ArgumentError, "must be .observed"),
        ("y ~ (1 | g)", {"zero_link": "probit"}, cp.ArgumentError, "goes with a zero part"),
        ("y ~ (1 | g)", {"inits": {"Sigma": -1}}, cp.ArgumentError, "1 x 1 covariance"),
        ("y ~ (1 | g)", {"inits": {"Sigma": {"G": 1}}}, cp.ArgumentError, "Did you mean 'g'"),
        ("y ~ (1 | g)", {"REML": True, "nAGQ": 3}, cp.ArgumentError, "REML goes with"),
        ("y ~ tp(t) + bsp(t)", {}, cp.FormulaError, "would both be f.t"),
        ("y ~ x", {}, cp.FormulaError, r"use cpglm\(\)"),
        ("y ~ x || s", {}, cp.FormulaError, r"use zcpglm\(\)"),
    ],
)
def test_bad_input(formula, options, error, words):
    with pytest.raises(error, match=words):
        quietly(formula, **options)


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        ("y ~ x", cp.CPGLM),
        ("sparse ~ x || s", cp.ZCPGLM),
        ("y ~ (1 | g)", cp.CPGLMM),
        ("wavy ~ bsp(t)", cp.CPGLMM),
    ],
)
def test_cplm_picks_the_fitter(formula, kind):
    fit = cp.cplm(formula, DATA, p=1.4)
    assert type(fit) is kind and fit.p == 1.4
