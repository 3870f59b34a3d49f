"""gam against mgcv's numbers, and what its result gives."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from smooth_support import CASES, DATA, IN_R, curved, gam

import cplm_py as cp
from cplm_py.inference.smooths.summary import mixture_tail

MGCV = json.loads(IN_R.read_text())


@pytest.fixture(scope="module")
def fit():
    formula = "t ~ s(x) + f + s(z, by = f, k = 4) + te(w, h, k = 4) + s(g, bs = 're')"
    return gam(formula, family="tw", offset="log(e)")


@pytest.mark.parametrize("name", CASES)
def test_a_fit_is_mgcvs(name):
    formula, options, _ = CASES[name]
    found, want = gam(formula, **options), MGCV[name]
    predicted, summary = found.predict(DATA[:4], se_fit=True), found.summary()
    assert list(found.edf.index) == want["labels"]
    assert found.coef().count() == want["n_coef"]
    assert np.allclose(found.edf, want["edf"], atol=0.02)
    assert np.allclose(predicted["fit"], want["fit"], atol=0.01 * min(want["se"]))
    assert np.allclose(predicted["se"], want["se"], rtol=0.01)
    assert np.allclose(summary.s_table["p-value"], want["p"], atol=0.002, rtol=0.2)
    assert summary.dev_expl == pytest.approx(want["explained"], abs=2e-3)
    assert summary.r_sq == pytest.approx(want["r_sq"], abs=2e-3)


def test_terms_and_the_prediction_matrix_add_up_to_the_link(fit):
    link = fit.predict(DATA, se_fit=True)
    terms = fit.predict(DATA.drop(columns="e"), type="terms")
    assert np.allclose(terms.sum(axis=1) + terms.attrs["constant"] + np.log(DATA.e), link["fit"])
    assert np.allclose(terms[["s(x)", "te(w,h)"]].sum(), 0, atol=1e-9)
    x = fit.predict(DATA, type="lpmatrix")
    assert list(x.columns[:4]) == ["(Intercept)", "fb", "fc", "s(x).1"]
    assert np.allclose(x @ fit.coef() + np.log(DATA.e), link["fit"])
    assert np.allclose(np.sum(x @ fit.vcov() * x, axis=1), link["se"] ** 2)


def test_excluded_terms_are_zero_and_certain(fit):
    x = fit.predict(DATA[:5], type="lpmatrix")
    x.loc[:, x.columns.str.match(r"s\((g|x)\)|f[bc]")] = 0.0
    rows = DATA[:5].drop(columns="g").assign(e=1.0)
    found = fit.predict(rows, exclude=["s(g)", "s(x)", "f"], se_fit=True)
    assert np.allclose(found["fit"], x @ fit.coef())
    assert np.allclose(found["se"] ** 2, np.sum(x @ fit.vcov() * x, axis=1))
    with pytest.raises(cp.ArgumentError, match=r"no term 's\(q\)'"):
        fit.predict(exclude="s(q)")
    with pytest.raises(cp.DataError, match="not seen in training"):
        fit.predict(DATA[:1].assign(g="new"))


def test_aic_counts_the_trace_of_the_hat_matrix(fit):
    assert fit.edf.sum() + 3 == pytest.approx(cp.hatvalues(fit).sum())
    assert fit.aic == pytest.approx(2 * (fit.edf.sum() + 3 + 2) - 2 * fit.loglik)
    density = cp.dtweedie(DATA.t, fit.fitted(), fit.phi, fit.p, log=True)
    assert fit.loglik == pytest.approx(density.sum())


def test_tests_of_a_term_have_whole_degrees_of_freedom(fit):
    dropped, wald = cp.drop1(fit).loc["f"], fit.anova().loc["f"]
    assert dropped["Df"] == pytest.approx(2)
    assert dropped["LRT"] == pytest.approx(2 * wald["F"], rel=0.05)


def test_the_interval_of_theta_is_near_that_of_glmm():
    ours = gam("k ~ s(x)", family="nb", method="ML").confint("theta")
    theirs = cp.glmm("k ~ s(x)", DATA, family="nbinom2").confint("theta")
    assert np.allclose(ours, theirs, rtol=1e-3)


@pytest.mark.parametrize("rows", [False, True])
def test_a_saved_fit_predicts_prints_and_draws(fit, rows, tmp_path):
    for model in (fit, gam(CASES["mrf"][0], family="tw"), gam(CASES["margins"][0])):
        model.save(tmp_path / "m", include_data=rows)
        opened = cp.load(tmp_path / "m")
        assert opened.predict(DATA, se_fit=True).equals(model.predict(DATA, se_fit=True))
        assert str(opened.summary()) == str(model.summary())
    assert opened.plot(n=10).get_xlabel() == "x"
    plt.close("all")


def test_smooths_stand_in_every_part_and_beside_groups():
    options = {"family": "poisson", "ziformula": "~ s(z, k = 6)"}
    found = gam("kz ~ s(x) + (1 | g)", method="ML", **options)
    mixed = cp.glmm("kz ~ s(x) + (1 | g)", DATA, **options)
    assert found.criterion == pytest.approx(-mixed.loglik, abs=1e-4)
    assert list(found.edf.index) == ["s(x)", "zero_s(z)"]
    zero = found.predict(type="terms")["zero_s(z)"]
    assert np.corrcoef(zero, np.sin(2 * DATA.z))[0, 1] > 0.8
    effect = gam("kz ~ s(x) + s(g, bs = 're')", method="ML", **options)
    assert effect.aic == pytest.approx(found.aic, abs=0.01)


def test_the_other_doors_take_mgcvs_smooths():
    formula = "y ~ s(x) + te(z, w, k = 4)"
    assert np.allclose(cp.lmer(formula, DATA).fitted(), gam(formula).fitted(), atol=2e-3)
    tweedie = cp.cplm("t ~ s(x)", DATA, curvature="observed")
    assert -tweedie.loglik == pytest.approx(gam("t ~ s(x)", family="tw", method="ML").criterion)
    with pytest.raises(cp.FormulaError, match=r"such as s\(x\). Use gam\(\)"):
        cp.glm("y ~ s(x)", DATA)
    with pytest.raises(cp.FormulaError, match="several penalties"):
        cp.bcplm("t ~ te(x, z)", DATA)


def test_a_quasi_family_has_pearsons_dispersion():
    found = gam("k ~ s(x)", family="quasipoisson")
    mean = found.fitted()
    assert found.phi == pytest.approx(np.sum((DATA.k - mean) ** 2 / mean) / found.df_residual, 1e-4)
    plain = cp.glm("k ~ x", DATA, family="quasipoisson")
    assert np.allclose(gam("k ~ x", family="quasipoisson", method="ML").vcov(), plain.vcov(), 1e-4)


def test_tweedie_weights_warn_unless_their_kind_is_given():
    with pytest.warns(cp.CplmWarning, match='pass weight_type="dispersion"'):
        assert gam("t ~ s(x)", family="tw", weights="e").weight_type == "frequency"
    assert gam("t ~ s(x)", family="tw", weights="e", weight_type="dispersion").nobs == len(DATA)
    assert gam("t ~ s(x)", family="Tweedie(p = 1.4)", weights="e").nobs == len(DATA)


def test_rating_tools_serve_smooths_of_numbers_and_of_factors(fit):
    rates = cp.tariff(fit)
    assert np.allclose(rates.predict(DATA[:5], offset="log(e)"), fit.predict(DATA[:5], "response"))
    with pytest.raises(cp.DataError, match="g is missing or not in the tariff"):
        rates.predict(DATA[:1].assign(g="new"))
    effects = fit.ranef()["s(g)"].iloc[:, 0]
    table = cp.relativities(fit).loc['s(g, bs = "re")']
    assert np.allclose(table["relativity"], np.exp(effects - effects.iloc[0]))


def test_totals_and_means_allow_for_the_curves():
    found = gam("k ~ s(h) + s(g, bs = 'mrf', xt = list(nb = ring))", family="poisson")
    slopes = found.fitted() @ found.predict(type="lpmatrix")
    total = cp.predict_total(found, DATA).table.iloc[0]
    assert total["estimate"] == pytest.approx(DATA.k.sum())
    assert total["se"] ** 2 == pytest.approx(slopes @ found.vcov() @ slopes)
    means = cp.emmeans(found, "g").table
    want = found.predict({"g": means["g"], "h": [DATA.h.mean()] * 12}, se_fit=True)
    assert np.allclose(means[["estimate", "se"]], want)


def test_gam_check_finds_a_basis_that_is_too_small():
    d = curved(1500).assign(y=lambda d: np.sin(25 * d.x) + 3 * (d.x - 0.5) ** 2 + d.w / 5)
    assert cp.gam_check(gam("y ~ s(x, k = 6) + s(z)", d))["too small"].tolist() == [True, False]
    assert not cp.gam_check(gam("y ~ s(x, k = 30)", d))["too small"].any()
    with pytest.raises(cp.ArgumentError, match="from gam"):
        cp.gam_check(cp.glm("y ~ x", d))


def test_plots_show_the_terms_and_leave_maps_blank_far_from_data(fit):
    axes = fit.plot(n=12)
    assert [ax.get_xlabel() for ax in axes] == ["x", "z", "w", "g"]
    x, height = axes[0].lines[0].get_data()
    assert np.allclose(height, fit.predict(DATA[:12].assign(x=x), type="terms")["s(x)"])
    corner = gam("y ~ s(x, z, k = 8)", DATA[DATA.x + DATA.z / 3 < 1])

    def is_painted(**options):
        paths = corner.plot(n=20, **options).collections[0].get_paths()
        return any(path.contains_point((0.8, 2.5)) for path in paths if len(path))

    assert is_painted(too_far=0) and not is_painted()
    assert fit.plot("qq").get_ylabel()
    plt.close("all")


def test_progress_is_shown_on_request(capsys):
    gam("y ~ s(x)", progress=True)
    assert "Smoothing" in capsys.readouterr().err


@pytest.mark.parametrize("x", [0.01, 2.0, 30.0, 400.0])
@pytest.mark.parametrize("count", [1, 4, 60])
def test_the_tail_of_a_sum_of_chi_squares(x, count):
    weights = np.full(count, 0.5)
    assert mixture_tail(x / 2, weights, np.inf) == pytest.approx(stats.chi2.sf(x, count), 1e-4, 0)
    assert mixture_tail(x / 2, weights, 20) == pytest.approx(stats.f.sf(x / count, count, 20), 1e-4)
