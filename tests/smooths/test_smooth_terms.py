"""Smooths in a formula: their bad input, their codes, and the range on which they hold."""

import dataclasses

import numpy as np
import pandas as pd
import patsy
import pytest
from smooth_support import DATA, RING, curved, gam

import cplm_py as cp
from cplm_py._matrix import Coded, DesignMatrix
from cplm_py.engines.mixed.border import side_by_side
from cplm_py.formula import smooth_terms

FIELD = "y ~ s(g, bs = 'mrf', xt = list(nb = ring))"


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(h, k = 30)", "only 24 distinct values of h, fewer than k = 30"),
        ("s(b)", "Use a factor or a linear term"),
        ("s(f)", r"write s\(f, bs = 're'\)"),
        ("s(I(0 * x))", "is constant"),
        ("s(x) + s(x, k = 5, fx = TRUE)", r"would both be s\(x\)"),
        ("s(x, x)", "stands twice"),
        ("s(x, I(2 * x))", "linear function of the rest"),
        ("s(x, z, bs = 'cr')", "smooths one covariate"),
        ("s(x, bs = 'ts')", "select=True"),
        ("s(x, sp = 1)", "no argument 'sp'"),
        ("te(x, z, k = c(3, 4, 5))", "one for each of the 2 margins"),
        ("s(g, bs = 'mrf')", "go together"),
        ("s(g, bs = 'mrf', xt = list(nb = lost))", "no variable 'lost'"),
        ("g + s(g, bs = 're')", r"already fit s\(g\) in full"),
    ],
)
def test_a_bad_term_is_refused(term, words):
    with pytest.raises(cp.CplmError, match=words):
        gam(f"y ~ {term}")


@pytest.mark.parametrize(
    ("neighbours", "words"),
    [
        (RING | {"r00": ["r01"]}, "'r11' lists 'r00', but 'r00' does not list 'r11'"),
        ({k: x for k, x in RING.items() if k != "r03"}, "leaves out the region.*'r03'"),
        (RING | {"r00": ["r01", "r11", "sea"]}, "names 'sea' as a neighbour"),
    ],
)
def test_bad_neighbours_are_refused(neighbours, words):
    with pytest.raises(cp.FormulaError, match=words):
        gam(FIELD, context={"ring": neighbours})


def test_a_region_with_no_rows_takes_its_neighbours_mean():
    positions = {name: [(i - 1) % 12 + 1, (i + 1) % 12 + 1] for i, name in enumerate(RING)}
    fit = gam(FIELD, DATA[DATA.g != "r05"], context={"ring": positions})
    before, between, after = fit.update(". ~ .").predict({"g": ["r04", "r05", "r06"]})
    assert between == pytest.approx((before + after) / 2)


def test_knots_must_belong_to_a_smooth_and_fit_it():
    with pytest.raises(cp.ArgumentError, match="knots names 'z'"):
        gam("y ~ s(x)", knots={"z": [0, 1]})
    with pytest.raises(cp.FormulaError, match="3 distinct knots for x, and k is 10"):
        gam("y ~ s(x, bs = 'cr')", knots={"x": [0, 0.5, 1]})


def test_a_level_of_by_with_no_rows_has_no_curve():
    fit = gam("y ~ f + s(x, by = f)", DATA.assign(f=pd.Categorical(DATA.f, list("abcd"))))
    assert list(fit.edf.index) == ["s(x):fa", "s(x):fb", "s(x):fc"]


def test_an_infinite_penalty_is_a_straight_line_and_no_warning():
    d = DATA.assign(y=2 * DATA.x + np.resize([-1.0, 1.0], len(DATA))[DATA.x.rank().astype(int) - 1])
    fit = gam("y ~ s(x)", d)
    assert fit.edf.iloc[0] == pytest.approx(1, abs=1e-3)
    assert np.allclose(fit.fitted(), cp.glm("y ~ x", d).fitted(), atol=1e-4)
    assert not cp.lmer("y ~ s(x)", d).VarCorr()["s(x)"].iloc[0, 0]


def test_units_do_not_matter():
    plain = gam("y ~ s(x) + te(z, w)")
    moved = gam("y ~ s(x) + te(z, w)", DATA.assign(x=1e12 + 1e9 * DATA.x, z=DATA.z * 1e-7))
    assert np.allclose(plain.fitted(), moved.fitted(), atol=1e-4)


def test_many_distinct_values_give_the_same_curve_in_any_order():
    d = curved(2600)
    assert np.allclose(gam("y ~ s(x)", d).fitted(), gam("y ~ s(x)", d[::-1]).fitted()[::-1])


@pytest.mark.parametrize(
    "fitter",
    [
        lambda d: gam("y ~ s(h) + s(w) + te(x, z, k = 3)", d, dispformula="~ s(z, k = 4)"),
        lambda d: cp.lmer("y ~ bsp(x, k = 6) + tp(h, k = 5, by = o) + (1 | g)", d),
    ],
)
def test_codes_change_no_number(fitter, monkeypatch):
    d = curved(900).round({"x": 1}).assign(z=lambda d: (d.z * 3).round() / 3)
    coded = fitter(d)
    assert any(block.cells is not None for block in coded._model.training.frame.blocks.values())
    monkeypatch.setattr(smooth_terms, "_REPEATS", np.inf)
    dense = fitter(d)
    assert np.allclose(coded.predict(se_fit=True), dense.predict(se_fit=True), atol=1e-5)


@pytest.mark.parametrize("cells", [4, 1100])
def test_products_of_coded_columns(cells):
    rng = np.random.default_rng(0)
    groups = [Coded(rng.integers(cells, size=500), rng.normal(size=(cells, 2))) for _ in range(2)]
    pieces = [DesignMatrix(np.empty((0, 500)), np.arange(0), (group,), 2) for group in groups]
    pieces.append(DesignMatrix.from_array(np.column_stack([rng.normal(size=(500, 3)), [1] * 500])))
    x, weights = side_by_side(pieces), rng.normal(size=500)
    dense = np.hstack([piece.to_array() for piece in pieces])
    middle = dense.T * weights @ dense
    assert len(x.dense) == 3
    assert np.allclose(x.cross(weights), middle)
    for other in (x, dataclasses.replace(x)):
        assert np.allclose(x.row_products(middle, other), np.sum(dense @ middle * dense, axis=1))


@pytest.mark.parametrize(
    "term",
    ["cr(x, df=4)", "cc(x, df=4, constraints='center')", "cr(x, df=3, lower_bound=-1)"],
)
def test_cr_and_cc_are_patsys(term):
    theirs = patsy.dmatrix(f"0 + {term}", DATA)
    fit = cp.glm(f"y ~ 0 + {term}", DATA)
    assert np.allclose(fit.model_matrix(), theirs)
    assert np.allclose(fit.predict(DATA[:3]), fit.fitted()[:3])


def test_a_users_own_function_keeps_its_name():
    own = {"s": np.sqrt, "cr": np.square}
    found = cp.glm("y ~ s(x) + cr(z)", DATA, context=own)
    assert np.allclose(found.coef(), cp.glm("y ~ sqrt(x) + I(z^2)", DATA).coef())
    assert list(gam("y ~ s(x)", context=own).edf.index) == ["s(x)"]


@pytest.mark.parametrize(
    ("fitter", "term"),
    [
        (cp.glm, "ns(x, 3)"),
        (cp.glm, "f:bs(x, 4, Boundary.knots = c(-9, 9))"),
        (cp.glm, "0 + cr(x, 4)"),
        (cp.lmer, "bsp(x)"),
        (gam, "s(x)"),
        (gam, "te(z, x)"),
    ],
)
def test_a_prediction_far_outside_a_spline_warns(fitter, term):
    fit = fitter(f"y ~ {term}", DATA, subset="x < 0.8")
    assert fit.predict(DATA[:2].assign(x=[-0.05, 0.85])).notna().all()
    with pytest.warns(cp.CplmWarning, match=r"x is far outside .* in 1 row \(1\): it reaches 0.95"):
        fit.predict(DATA[:2].assign(x=[0.5, 0.95]))


def test_a_file_with_no_ranges_uses_the_boundary_knots():
    model = cp.glm("y ~ ns(x, 3)", DATA)._model
    old = dataclasses.replace(model.blueprint, ranges={})
    with pytest.warns(cp.CplmWarning, match="far outside"):
        old.replay(DATA.assign(x=2.0))


def test_a_cyclic_spline_wraps_without_a_warning():
    fit = gam("y ~ s(h, bs = 'cc')", knots={"h": [0, 24]})
    assert np.ptp(fit.predict({"h": [-21, 3, 51]})) < 1e-12
