"""compare, vuong, vif and step. R's values are from pscl, car and stats on the same rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import policies

import cplm_py as cp

VISITS = "mdvis ~ xage + female + disea"


@pytest.fixture(scope="module")
def people():
    return cp.load_data("RandHIE").iloc[:1500]


@pytest.fixture(scope="module")
def d():
    return policies(500)


def test_compare_counts_every_parameter(d):
    plain, fixed = cp.cpglm("y ~ x", d), cp.cpglm("y ~ x + a", d, p=1.5)
    table = cp.compare(plain, fixed, spread=cp.cpglm("y ~ x", d, dispformula="~ z"))
    assert table["Df"].to_dict() == {"plain": 4, "fixed": 5, "spread": 5}
    assert_allclose(table.loc["plain", "AIC"], plain.aic + 4)
    assert_allclose(table.loc["fixed", "BIC"], 5 * np.log(500) - 2 * fixed.loglik)
    assert_allclose([table["dAIC"].min(), table["weight"].sum()], [0, 1])
    assert list(cp.compare({"one": plain, "two": fixed}).index) == ["one", "two"]


def test_compare_refuses_what_cannot_be_compared(d):
    fit = cp.cpglm("y ~ x", d)
    with pytest.raises(cp.DataError, match="different rows"):
        cp.compare(fit, fit.update(subset="g > 0"))
    with pytest.raises(cp.ArgumentError, match="needs a fitted model"):
        cp.compare(fit, "y ~ 1")
    with pytest.warns(cp.CplmWarning, match="a probability for count but a density for amount"):
        cp.compare(count=cp.glm("g ~ x", d, family="poisson"), amount=cp.cpglm("g ~ x", d))


def test_vuong_agrees_with_pscl(people):
    inflated, spread = cp.zeroinfl(f"{VISITS} | xage", people), cp.glm_nb(VISITS, people)
    table = cp.vuong(cp.glm(VISITS, people, family="poisson"), inflated)
    assert_allclose(table.iloc[:, 0], [-9.553493672, -9.518645287, -9.426066713], rtol=1e-5)
    assert set(table["H_A"]) == {"model2 > model1"}
    table = cp.vuong(spread, inflated)
    assert_allclose(table.iloc[:, 0], [5.995245380, 6.006577981, 6.036684287], rtol=1e-5)
    assert_allclose(table["p-value"], [1.0158920e-09, 9.4739927e-10, 7.8656537e-10], rtol=1e-3)
    # With theta counted, the models differ by one parameter and not by two.
    every = cp.vuong(spread, inflated, count="all")
    assert_allclose(every.iloc[1, 0], table.iloc[:2, 0].mean())


def test_vuong_repeats_weighted_rows_and_pairs_them(d):
    def test(data, **options):
        return cp.vuong(*(cp.cpglm(f"y ~ {x}", data, **options) for x in "xa")).iloc[:, 0]

    weighted = test(d, weights="w", weight_type="frequency")
    assert_allclose(weighted, test(d.loc[d.index.repeat(d.w)]), rtol=1e-6)
    fit = cp.cpglm("y ~ x", d)
    with pytest.raises(cp.DataError, match="same order"):
        cp.vuong(fit, cp.cpglm("y ~ a", d[::-1]))
    with pytest.raises(cp.DataError, match="same likelihood"):
        cp.vuong(fit, fit.update("~ I(2 * x)"))


def test_vif_agrees_with_car(people):
    table = cp.vif(
        cp.cpglm("meddol ~ factor(coins) * female + xage + child + disea", people, p=1.7)
    )
    want = [12.599743879, 2.919111987, 2.945463051, 2.733980407, 1.184180668, 24.462694231]
    assert_allclose(table["GVIF"], want, rtol=1e-5)
    assert_allclose(table.loc["factor(coins)"], [12.599743879, 3, 1.525434694], rtol=1e-5)


def test_vif_by_part_and_its_refusals(d):
    fit = cp.cpglm("y ~ x + a", d, dispformula="~ z")
    assert list(cp.vif(fit).index) == ["tw_x", "tw_a", "disp_z"]
    assert_allclose(cp.vif(fit, "disp").loc["z"], 1)
    with pytest.raises(cp.DataError, match=r"aliased.*I\(2 \* x\)"):
        cp.vif(cp.cpglm("y ~ x + I(2 * x)", d))
    with pytest.raises(cp.DataError, match="no terms"):
        cp.vif(cp.cpglm("y ~ 1", d))


def test_step_follows_the_path_of_r(people):
    start = cp.glm("mdvis ~ xage + black + idp", people, family="poisson")
    scope = "~ (xage + female + disea + physlm + black + idp)^2"
    _, path = cp.step(start, scope, k=25, trace=0, steps=5, history=True)
    assert list(path["Step"][1:]) == [
        f"+ {x}" for x in ("physlm", "disea", "xage:black", "female", "xage:physlm")
    ]
    want = [10445.394513, 10030.339693, 9960.249524, 9907.241568, 9863.011463, 9823.166970]
    assert_allclose(path["AIC"], want, rtol=1e-8)


def test_step_drops_interactions_first_and_keeps_the_lower_scope(d, capsys):
    fit = cp.cpglm("y ~ x + z * b + offset(log(w) / 9)", d, contrasts={"b": "contr.sum"})
    chosen, path = cp.step(fit, k=8, history=True)
    assert path["Step"][1] == "- z:b"
    assert chosen.formula == "y ~ x + offset(log(w)/9)"
    assert capsys.readouterr().out.startswith("Start:  AIC=")
    assert "z" in cp.step(fit, {"lower": "~ z"}, k=8, trace=0).coef()
    assert cp.step(fit, "~ .", direction="forward", trace=0) is fit
    assert not capsys.readouterr().out


def test_step_searches_every_part(d):
    rng = np.random.default_rng(1)
    y = cp.rtweedie(len(d), np.exp(1 + 0.4 * d.x), 0.6, 1.3, seed=rng)
    table = d.assign(y=y * (rng.random(len(d)) > np.where(d.b == "hi", 0.6, 0.25)))
    fit = cp.zcpglm("y ~ z || z", table, dispformula="~ z", p=1.3)
    chosen = cp.step(fit, "~ . + x || . + b", k=8, trace=0)
    assert chosen.formula == "y ~ x || b"
    assert list(chosen.coef("disp").index) == ["(Intercept)"]
    _, path = cp.step(chosen, {"dispformula": "~ x"}, k=0, trace=0, history=True)
    assert list(path["Step"]) == ["", "+ disp_x"]


def test_step_holds_the_rows(d):
    table = d.assign(z=d.z.mask(d.g < 3))
    fit = cp.cpglm("y ~ x + z", table)
    chosen = cp.step(fit, k=8, trace=0)
    assert (chosen.formula, chosen.nobs) == ("y ~ x", fit.nobs)
    with pytest.warns(cp.CplmWarning, match="missing values in z, so every model"):
        assert cp.step(cp.cpglm("y ~ x", table), "~ . + z", trace=0).nobs == fit.nobs


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scope": {"lower": "~ z"}}, "not in the model: z"),
        ({"scope": "~ . || z"}, "has none"),
        ({"scope": "~ . + (1 | g)"}, "only fixed terms"),
        ({"scope": "~ . + zz"}, "no column 'zz'"),
        ({"scope": {"uper": "~ z"}}, "Did you mean 'upper'"),
        ({"direction": "forwards"}, "Did you mean 'forward'"),
    ],
)
def test_step_refuses(d, options, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.step(cp.cpglm("y ~ x", d), trace=0, **options)
