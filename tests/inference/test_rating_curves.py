"""Splines, polynomials and smooths in rating tables and beside each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cplm_py as cp

pytestmark = pytest.mark.filterwarnings("ignore:The fit is singular")


@pytest.fixture(scope="module")
def d():
    rng = np.random.default_rng(3)
    n = 1200
    d = pd.DataFrame({"age": rng.integers(18, 80, n), "g": rng.choice(list("ab"), n)})
    d = d.assign(long=rng.uniform(3, 6, n), lat=rng.uniform(49.5, 51.5, n))
    eta = 5 + ((d.age - 50) / 35) ** 2 + 0.5 * np.sin(2 * d.long) * np.cos(3 * d.lat)
    return d.assign(y=cp.rtweedie(n, np.exp(eta), 8, 1.5, seed=rng))


@pytest.mark.parametrize(
    "terms",
    [
        "g + poly(age, 2)",
        "g * ns(age, 3)",
        "g + bs(log(age), 4) + I(age > 70)",
        "g + bsp(age)",
        "g + tp(age, by = g, k = 6)",
        "g + tp(age, by = g, k = 6, allPen = TRUE)",
    ],
)
def test_curves_are_rated_by_value_and_multiply_to_the_prediction(d, terms):
    fit = cp.cplm(f"y ~ {terms}", d, p=1.5)
    table = cp.relativities(fit)["relativity"]
    assert table.drop("(Intercept)").between(0.1, 10).all()
    age = d.age.astype(str)
    product = table.iloc[0]
    for term in table.index.unique("term")[1:]:
        keys = [d.g, age, d.g + ":" + age, age + ":" + d.g, (d.age > 70).astype(str).str.upper()]
        key = next(x for x in keys if x.isin(table[term].index).all())
        product = product * table[term][key].to_numpy()
    assert_allclose(product, fit.fitted())


def test_intervals_bases_and_exposure_of_a_curve(d):
    fit = cp.cpglm("y ~ ns(age, 3)", d)
    table = cp.relativities(fit, at={"age": [20, 60]}, base={"age": 40})
    base = fit.predict({"age": [40]}, interval="confidence")
    assert_allclose(table.iloc[0, :3].astype(float), base[["fit", "lwr", "upr"]].iloc[0])
    x = cp.model_matrix(fit, {"age": [20, 40]}).to_numpy()
    gap = x[0] - x[1]
    upper = np.exp(gap @ fit.coef() + 1.959964 * np.sqrt(gap @ fit.vcov() @ gap))
    curve = table.loc["ns(age, 3)"]
    assert curve.loc["20", "upr"] == pytest.approx(upper)
    assert curve["base"].to_dict() == {"20": False, "40": True, "60": False}
    assert curve["exposure"].tolist() == np.histogram(d.age, [0, 30.5, 50.5, 99])[0].tolist()
    with pytest.raises(cp.ArgumentError, match="A key of at"):
        cp.relativities(fit, at={"aeg": [1]})
    with pytest.raises(cp.ArgumentError, match="finite numbers"):
        cp.relativities(fit, at={"age": ["old"]})


def test_curves_need_no_rows(d, tmp_path):
    fit = cp.cpglm("y ~ g + poly(age, 2)", d)
    fit.save(tmp_path / "fit")
    want = cp.relativities(fit)[["relativity", "upr"]]
    for other in (cp.load(tmp_path / "fit"), fit.update(chunksize=500)):
        pd.testing.assert_frame_equal(cp.relativities(other)[["relativity", "upr"]], want)


def test_beside_a_spatial_smooth_curves_and_base_rates_are_of_the_data(d, tmp_path):
    fit = cp.cpglmm("y ~ bsp(age) + sp2d(long, lat, k = 15)", d, p=1.5)
    curve = cp.getF(fit, "f.age")["f.age"]
    assert (curve.hi - curve.lo).max() < 0.6
    at_40 = cp.getF(fit, "f.age", newdata={"age": [40]})["f.age"].fhat.item()
    assert at_40 == pytest.approx(fit.predict(d.assign(age=40), type="link").mean())
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(cp.getF(cp.load(tmp_path / "fit"), "f.age")["f.age"], curve)
    table = cp.relativities(fit, base={"age": 40, "long": 4, "lat": 50})
    base = fit.predict({"age": [40], "long": [4], "lat": [50]}, interval="confidence")
    assert_allclose(table.iloc[0, :3].astype(float), base[["fit", "lwr", "upr"]].iloc[0])
    assert 80 < cp.relativities(fit)["relativity"].iloc[0] < 300
