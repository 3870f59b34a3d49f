import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import policies, standard_errors

import cplm_py as cp


@pytest.fixture(scope="module")
def data():
    table = policies()
    return table.assign(n=np.random.default_rng(1).poisson(table.z / 2))


def test_log_means_and_their_errors(data):
    tables = cp.log_means("y ~ a * b", data).tables
    for term, by in {"a": "a", "a:b": ["a", "b"]}.items():
        groups = data.groupby(by).y
        np.testing.assert_allclose(tables[term].log_mean, np.log(groups.mean()))
        np.testing.assert_allclose(tables[term].se, groups.sem() / groups.mean())


@pytest.mark.parametrize("truncated", [False, True])
def test_rates_are_those_of_the_poisson_fit(data, truncated):
    rows, fitter = (data[data.n > 0], cp.zerotrunc) if truncated else (data, None)
    formula = "n ~ 0 + a + offset(log(z))"
    fit = fitter(formula, rows) if fitter else cp.glm(formula, rows, family="poisson")
    table = cp.log_means("n ~ a", rows, exposure="z", truncated=truncated).tables["a"]
    np.testing.assert_allclose(table.log_mean, fit.coef(), atol=1e-7)
    robust = standard_errors(fit, type="HC0") * np.sqrt(table.n / (table.n - 1))
    np.testing.assert_allclose(table.se, robust, rtol=1e-5)


def test_plot_with_an_absent_cell_and_a_level_of_single_claims(data):
    rows = data[(data.n > 0) & ((data.a != "v") | (data.b != "hi"))]
    rows = rows.assign(n=rows.n.where(rows.a != "w", 1))
    means = cp.log_means("n ~ a + a:b", rows, truncated=True)
    assert means.tables["a"].log_mean["w"] == -np.inf
    assert "-Inf" in repr(means)
    one, two = means.plot()
    assert [x.get_text() for x in two.get_legend().get_texts()] == ["hi", "lo"]
    drawn = one.lines[0].get_ydata()[:2].astype(float)
    np.testing.assert_allclose(drawn, means.tables["a"].log_mean[:2])
    plt.close("all")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {}, "x has 400 distinct values"),
        ("x ~ a", {}, "x is negative"),
        ("y ~ a:b:w", {}, "one factor or two"),
        ("y ~ 1", {}, "one factor or two"),
        ("y ~ a + offset(z)", {}, "Give exposure="),
        ("y ~ a", {"exposure": "x"}, "exposure is not positive"),
        ("n ~ a", {"truncated": True}, "must be a positive count"),
        ("y ~ a", {"subset": "z > 9"}, "No rows are left"),
        ("y ~ aa", {}, "no column 'aa'"),
    ],
)
def test_bad_input(data, formula, options, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.log_means(formula, data, **options)
