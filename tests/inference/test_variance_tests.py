"""ranef_test against least squares, refits by hand and its own null law."""

import warnings

import numpy as np
import pytest
from count_mixed_support import DATA, grouped
from scipy import stats

import cplm_py as cp

pytestmark = pytest.mark.filterwarnings("ignore:The fit is singular")


@pytest.mark.parametrize(
    ("random", "term", "small", "large"),
    [
        ("(1 | g)", None, "x", "x + factor(g)"),
        ("(x | g)", None, "x", "x * factor(g)"),
        ("(1 | g) + (0 + x | g)", "(0 + x | g)", "x + factor(g)", "x * factor(g)"),
        ("(1 | g) + (1 | h)", "h", "x + factor(g)", "x + factor(g) + factor(h)"),
    ],
)
def test_the_exact_f_is_that_of_fixed_effects(random, term, small, large):
    fit = cp.lmer(f"z ~ x + {random}", DATA, weights="w", offset="a == 'u'")
    a, b = (cp.glm(f"z ~ {x}", DATA, weights="w", offset="a == 'u'") for x in (small, large))
    df = a.df_residual - b.df_residual
    f = (a.deviance - b.deviance) / df / b.dispersion
    row = cp.ranef_test(fit, term, nsim=0).table.loc["F"]
    np.testing.assert_allclose(row, [f, df, b.df_residual, stats.f.sf(f, df, b.df_residual)], 1e-7)


@pytest.mark.parametrize(
    ("fit", "null"),
    [
        (lambda: cp.glmer("k ~ x + (1 | g)", DATA, nAGQ=5), "poisson"),
        (lambda: cp.hglm("k ~ x + (1 | g)", DATA, rand_family="gamma"), "poisson"),
        (lambda: cp.hglm("nb ~ x + (1 | g)", DATA, family="negbin"), "negbin"),
    ],
)
def test_counts_get_the_statistic_of_the_thesis(fit, null):
    fit = fit()
    plain = cp.glm_nb("nb ~ x", DATA) if null == "negbin" else cp.glm("k ~ x", DATA, family=null)
    top, test = fit.update(method="ML").loglik, cp.ranef_test(fit, nsim=9, seed=1)
    f = ((plain.loglik - top) / (15 - 2)) / (top / (300 - 15))
    np.testing.assert_allclose(test.table.loc["F"][:3], [f, 13, 285], rtol=1e-6)
    assert test.statistic == pytest.approx(2 * (top - plain.loglik))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-9, abs=0)
    assert test.table.loc["bootstrap", "p_value"] == 0.1 and test.draws.max() < 8
    assert "(1 | g)" in repr(test) and "<table" in test._repr_html_()


def test_one_term_is_tested_beside_the_others():
    fit = cp.glmer("k ~ x + (1 | g) + (1 | h)", DATA)
    test = cp.ranef_test(fit, "g", nsim=3, seed=1)
    assert test.statistic == pytest.approx(2 * (fit.loglik - fit.update("k ~ x + (1 | h)").loglik))
    assert test.draws.equals(cp.ranef_test(fit, "1 | g", nsim=3, seed=1).draws)
    both = cp.ranef_test(fit, nsim=0)
    mixture = stats.chi2.sf(both.statistic, [1, 2]).mean()
    assert both.p_value == pytest.approx(mixture, rel=1e-9, abs=0)
    assert list(both.table.loc["F", ["df", "df_resid"]]) == [19, 279]


def test_the_bootstrap_follows_the_null_law():
    draws = cp.ranef_test(cp.glmer("k ~ x + (1 | g)", grouped(400, 40)), nsim=100, seed=1).draws
    assert len(draws) == 100 and 0.42 < (draws == 0).mean() < 0.72 and 0.2 < draws.mean() < 0.7


def test_a_variance_of_zero_has_a_p_value_of_one():
    test = cp.ranef_test(cp.glmer("flat ~ x + (1 | g)", DATA), nsim=3, seed=1)
    assert test.statistic == 0 and (test.table["p_value"] == 1).all()


def test_tweedie_and_zero_inflated_models():
    table = DATA.assign(y=DATA.k * np.random.default_rng(1).gamma(2, 1, len(DATA)))
    fit = cp.cpglmm("y ~ x + (1 | g)", table)
    test = cp.ranef_test(fit, nsim=3, seed=1)
    assert test.statistic == pytest.approx(2 * (fit.loglik - cp.cpglm("y ~ x", table).loglik))
    assert test.table.loc["F"].isna().all() and len(test.draws) == 3
    curved = cp.cpglmm("y ~ tp(x, k = 5) + (1 | g)", table)
    straight = cp.ranef_test(curved, "f.x", nsim=2, seed=1)
    assert straight.statistic == pytest.approx(2 * (curved.loglik - fit.loglik), abs=1e-5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.BoundaryWarning)
        inflated, plain = cp.glmer("nb ~ x + (1 | g) || 1", DATA), cp.zeroinfl("nb ~ x | 1", DATA)
    ratio = 2 * (inflated.loglik - plain.loglik)
    assert cp.ranef_test(inflated, nsim=2, seed=1).statistic == pytest.approx(ratio)


def test_bad_input(tmp_path):
    fit = cp.glmer("k ~ x + (1 | g)", DATA, weights="w")
    assert "no bootstrap" in " ".join(repr(cp.ranef_test(fit)).split())
    fit.save(tmp_path / "fit")
    for arguments, options, words in [
        ((fit,), {"nsim": 5}, "repeats of rows"),
        ((fit, "G"), {}, "Did you mean 'g'"),
        ((fit, "(1 | h)"), {}, "random terms"),
        ((fit,), {"nsim": -1}, "nsim"),
        ((cp.glm("k ~ x", DATA),), {}, "needs a fit of lmer"),
        ((cp.load(tmp_path / "fit"),), {}, "include_data=True"),
    ]:
        with pytest.raises(cp.CplmError, match=words):
            cp.ranef_test(*arguments, **options)
