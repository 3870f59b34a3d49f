"""The smooths' bases, their fitted curves and their plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from mixed_support import DATA, fitted, quietly
from scipy import interpolate

import cplm_py as cp
from cplm_py.formula.smooths import PenalisedBSplines, ThinPlate, TruncatedPowers

T = DATA[["t"]].to_numpy()


def test_truncated_powers_follow_their_definition():
    fixed, random = TruncatedPowers.learn(T, degree=2, k=6)(T)
    x = (T - T.mean()) / T.std(ddof=1)
    np.testing.assert_allclose(fixed, np.hstack([x, x**2]))
    np.testing.assert_allclose(
        random, np.maximum(x - np.quantile(x, [0.2, 0.4, 0.6, 0.8]), 0) ** 2, atol=1e-12
    )


def test_b_splines_follow_their_definition():
    fixed, random = PenalisedBSplines.learn(T, k=8)(T)
    knots = T.min() + np.ptp(T) * (1.02 / 5 * np.arange(-3, 9) - 0.01)
    b, d = (
        interpolate.BSpline.design_matrix(T[:, 0], knots, 3).toarray(),
        np.diff(np.eye(8), 2, axis=0),
    )
    np.testing.assert_allclose(fixed[:, 0], b @ knots[:8])
    np.testing.assert_allclose(random, b @ d.T @ np.linalg.inv(d @ d.T), atol=1e-12)


def test_thin_plate_knots_fill_the_space():
    x = DATA[["t", "s"]].to_numpy()
    basis = ThinPlate.learn(x, k=20)
    assert abs(np.corrcoef(basis.knots.T)[0, 1]) < 0.3
    distances = np.linalg.norm(basis.knots[:, None] - basis.knots, axis=2) + np.eye(20)
    own, random = distances**2 * np.log(distances), basis(basis.knots)[1]
    np.testing.assert_allclose(np.linalg.matrix_power(random @ random.T, 2), own @ own, atol=1e-7)


@pytest.mark.parametrize("term", ["tp(t)", "bsp(t)", "tp(t, degree = 2, knots = c(1.5, 3, 4.5))"])
def test_a_curve_is_recovered_and_is_the_prediction(term):
    fit = fitted(f"wavy ~ {term}")
    curve = cp.getF(fit)["f.t"]
    assert np.abs(curve.fhat - 1 - np.sin(curve.t)).mean() < 0.15
    predicted = fit.predict(curve, "link", interval="confidence", level=0.9)
    np.testing.assert_allclose(
        curve[["fhat", "lo", "hi"]], predicted[["fit", "lwr", "upr"]], atol=1e-9
    )
    bare = cp.getF(fit, "t", addConst=False, interval="none")["f.t"]
    assert list(bare) == ["t", "fhat"]
    np.testing.assert_allclose(curve.fhat - bare.fhat, fit.coef().iloc[0])


@pytest.mark.parametrize(
    ("terms", "groups"),
    [
        ("a + tp(t, k = 6, by = a)", ["f.t.au", "f.t.av"]),
        ("0 + a + bsp(t, k = 6, by = a)", ["f.t.au", "f.t.av"]),
        ("tp(t, k = 6, by = a, allPen = TRUE, diag = TRUE)", ["f.t.a", "u.t.a"]),
    ],
)
def test_by_gives_a_curve_for_each_level(terms, groups):
    fit = quietly(f"wavy ~ {terms}")
    assert list(fit.VarCorr()) == groups
    for level in "uv":
        curve = cp.getF(fit, n=7)[f"f.t.a{level}"]
        predicted = fit.predict(curve.assign(a=level), "link", interval="confidence", level=0.9)
        np.testing.assert_allclose(curve[["fhat", "hi"]], predicted[["fit", "upr"]], atol=1e-9)


@pytest.mark.parametrize("main", ["", "s + "])
def test_a_varying_curve_is_a_coefficient(main):
    fit = fitted(f"wavy ~ {main}tp(t, k = 6, varying = s)")
    curve = cp.getF(fit, n=5)["f.tXs"]
    high, low = (fit.predict(curve.assign(s=s), "link") for s in (1, 0))
    np.testing.assert_allclose(curve.fhat, high - low)


def test_a_surface_is_on_a_grid():
    fit = fitted("wavy ~ sp2d(t, s, k = 15)")
    surface = cp.getF(fit, n=6)["f.t.s"]
    assert len(surface) == 36
    np.testing.assert_allclose(surface.fhat, fit.predict(surface, "link"))
    assert cp.plotF(fit, n=10).get_ylabel() == "s"
    plt.close("all")


def test_new_data_keep_their_rows():
    new = pd.DataFrame({"t": [1, np.nan, 9]}, index=[7, 7, 3])
    fit = fitted("wavy ~ bsp(t)")
    with pytest.warns(cp.CplmWarning, match="far outside"):
        curve = cp.getF(fit, 0, newdata=new)["f.t"]
        link = fit.predict(new, "link")
    assert list(curve.index) == [7, 7, 3]
    np.testing.assert_allclose(curve.fhat, link)


def hinges(x, k=15):
    centre, scale, knots = x.mean(), x.std(ddof=1), np.quantile(x, np.arange(1, k) / k)
    return lambda x: ((x - centre) / scale, np.maximum(x[:, None] - knots, 0) / scale)


def test_a_users_basis():
    fit = cp.cplm("wavy ~ own(t, k = 15)", DATA, basisGenerators={"own": hinges})
    np.testing.assert_allclose(fit.predict(DATA.head()), fitted("wavy ~ tp(t)").fitted().head())
    with pytest.raises(cp.FormulaError, match="depends on which rows"):
        cp.cpglmm("wavy ~ own(t)", DATA, basisGenerators={"own": lambda x: hinges(x)(x)})


def test_a_curve_that_shares_a_column_with_another_term_is_flagged():
    with pytest.warns(cp.CplmWarning, match="take the place of t.fx1"):
        cp.getF(fitted("wavy ~ t + tp(t)"))


def test_fewer_values_than_knots_give_a_warning():
    with pytest.warns(cp.CplmWarning, match="13 knots but only 7 distinct values"):
        assert cp.cpglmm("wavy ~ bsp(round(t))", DATA).converged


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("tp(I(1 * (t > 3)))", "at least 3 distinct values"),
        ("tp(t, k = 1)", "k must be"),
        ("tp(t, knots = 99)", "No knot lies inside"),
        ("tp(t, allPen = TRUE)", "allPen needs by"),
        ("tp(t, by = x)", "has 600 levels"),
        ("tp(h)", "must be numeric"),
        ("sp2d(t)", "smooths 2 covariate"),
    ],
)
def test_bad_smooths(term, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.cpglmm(f"wavy ~ {term}", DATA)


def test_getf_names_what_it_lacks():
    with pytest.raises(cp.ArgumentError, match="model with a smooth"):
        cp.getF(fitted("y ~ x + (1 | g)"))
    with pytest.raises(cp.ArgumentError, match=r"no smooth 'f\.x'"):
        cp.getF(fitted("wavy ~ tp(t)"), "f.x")


def test_the_plot_draws_the_curve():
    fit, ax = fitted("wavy ~ tp(t)"), plt.subplots()[1]
    assert cp.plotF(fit, trans=np.exp, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(cp.getF(fit)["f.t"].fhat))
    assert [text.get_text() for text in ax.get_legend().texts] == ["Estimate", "90% band"]
    with pytest.raises(cp.ArgumentError, match="one number for each"):
        cp.plotF(fit, trans=np.mean, ax=ax)
    plt.close("all")
