import numpy as np
import pandas as pd
import pytest
from catalogue import DATA, result
from numpy.testing import assert_allclose
from support import policies

import cplm_py as cp


@pytest.fixture(scope="module")
def d():
    return policies(500)


def test_a_table_of_main_effects(d):
    fit = cp.cpglm("y ~ a + x", d, weights="w")
    table = cp.relativities(fit)
    assert list(table.loc["a"].index) == list("uvw")
    assert table.loc["a", "u"].tolist() == [1, 1, 1, d.w[d.a == "u"].sum(), True]
    estimated = table[~table["base"]]
    assert_allclose(estimated["relativity"], np.exp(fit.coef()))
    assert_allclose(estimated[["lwr", "upr"]], np.exp(fit.confint(list(fit.coef().index))))


@pytest.mark.parametrize(
    "terms", ["a * b + x", "a / b + b:x", "a * b * x", "0 + a + b", "a:x + b:x"]
)
@pytest.mark.parametrize("base", [None, "exposure", {"b": "lo"}])
def test_the_product_of_relativities_is_the_prediction(d, terms, base):
    fit = cp.cpglm(f"y ~ {terms} + b + offset(log(z))", d, p=1.5, contrasts={"b": "contr.sum"})
    table, product = cp.relativities(fit, base=base)["relativity"], d.z.to_numpy()
    for term in table.index.unique("term"):
        names = term.split(":")
        if factors := [x for x in names if x in "ab"]:
            found = table[term][d[factors].agg(":".join, axis=1)].to_numpy()
        else:
            found = table[term].iloc[0]
        product = product * found ** (d.x.to_numpy() if "x" in names else 1)
    assert_allclose(product, fit.fitted())


def test_contrasts_change_nothing_and_a_base_is_a_relevel(d):
    want = cp.relativities(cp.cpglm("y ~ a * b", d), base={"a": "w"})
    for coding in ("contr.helmert", "contr.poly", "contr.SAS"):
        got = cp.relativities(cp.cpglm("y ~ a * b", d, contrasts={"a": coding}), base={"a": "w"})
        pd.testing.assert_frame_equal(got, want, rtol=1e-6)


def test_exposure(d, tmp_path):
    fit = cp.cpglm("y ~ a + offset(log(z))", d)
    assert_allclose(cp.relativities(fit).loc["a", "exposure"], d.groupby("a").z.sum())
    table = cp.relativities(fit, exposure="w", base="exposure").loc["a"]
    assert table["base"].idxmax() == d.groupby("a").w.sum().idxmax()
    fit.save(tmp_path / "fit")
    saved = cp.relativities(cp.load(tmp_path / "fit"))
    assert saved["exposure"].isna().all()
    assert_allclose(saved["upr"], cp.relativities(fit)["upr"])


def test_an_aliased_level_has_no_relativity(d):
    table = cp.relativities(cp.cpglm("y ~ b + copy", d.assign(copy=d.b)))
    assert_allclose(table.loc["copy", "relativity"], [1, np.nan])


def test_links(d):
    odds = cp.glm("y > 0 ~ b", d, family="binomial")
    assert_allclose(cp.relativities(odds).loc["b", "relativity"], [1, np.exp(odds.coef()["blo"])])
    with pytest.raises(cp.ArgumentError, match="log or logit link"):
        cp.relativities(cp.cpglm("y ~ a", d, link="sqrt"))
    with pytest.raises(cp.ArgumentError, match="base level of a must be one of"):
        cp.relativities(cp.cpglm("y ~ a", d), base={"a": "q"})


def test_parts_of_count_models(d):
    table = d.assign(n=np.floor(d.y))
    fit = cp.hurdle("n ~ x | b", table)
    for part in ("count", "zero"):
        found = cp.relativities(fit, part).query("not base")["relativity"]
        assert_allclose(found, np.exp(fit.coef(part)))
    with pytest.raises(cp.ArgumentError, match="log or logit link"):
        cp.relativities(cp.zeroinfl("n ~ x | 1", table, link="cloglog"), "zero")


def test_the_base_rates_of_freqsev_are_its_forecasts():
    fit, cell = result("freqsev"), {"x": [0.0], "a": ["v"]}
    count = fit.predict(cell, type="count", interval="confidence")
    base = cp.relativities(fit, base={"a": "v"})[["relativity", "lwr", "upr"]].iloc[0]
    assert_allclose(base, count[["fit", "lwr", "upr"]].iloc[0])
    rate = cp.relativities(fit, "rate")["relativity"].iloc[0]
    assert_allclose(rate, count["fit"] / fit.predict(cell, type="cost"))


def test_a_censored_count_in_a_hurdle_has_relativities():
    fit = cp.hurdle("kz ~ x | z", DATA, zero_dist="poisson")
    assert_allclose(cp.relativities(fit, "zero")["relativity"], np.exp(fit.coef("zero")))
