import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import policies, yip_yau

import cplm_py as cp
from cplm_py.inference.lorenz import ranking


@pytest.fixture(scope="module")
def d():
    table = policies(500)
    return table.assign(
        s=np.exp(0.3 * table.x), t=np.exp(0.1 * table.x + table.z / 5), base=table.z
    )


def by_definition(y, score, base):
    """The index and its row terms, as Frees, Meyers and Cummings (2011) define them."""
    y, base = np.asarray(y / y.mean()), np.asarray(base / base.mean())
    ratio = np.asarray(score) / base
    below = ratio[None, :] <= ratio[:, None]
    loss, premium = below @ y / len(y), below @ base / len(y)
    index = 1 - np.mean(base * (2 * loss - y / len(y)))
    return index, base * loss + y * (1 - premium) - (1 - index) / 2 * (y + base)


def test_indices_and_covariance_follow_the_definition(d):
    result = cp.gini("y", ["s", "t"], "base", d)
    indices, terms = zip(*(by_definition(d.y, d[x], d.base) for x in "st"), strict=True)
    assert_allclose(result.coef(), 100 * np.array(indices))
    assert_allclose(result.vcov(), 4e4 * np.cov(terms) / len(d))
    assert_allclose(result.sd.loc["base"], np.sqrt(np.diag(result.vcov())))
    assert result.selected == result.coef().idxmax()
    test = result.anova().loc["s - t"]
    assert_allclose(test["Std. Error"], 200 * np.std(terms[0] - terms[1], ddof=1) / len(d) ** 0.5)
    assert_allclose(result.confint("t").mean(axis=1), result.coef()["t"])


def test_minimax_takes_each_score_as_the_base(d):
    names = ["s", "t", "base"]
    result = cp.gini("y", names, data=d)
    for base in names:
        others = [x for x in names if x != base]
        alone = cp.gini("y", others, base, d)
        assert_allclose(result.gini.loc[base, others], alone.coef())
        assert result.gini.loc[base, base] == result.sd.loc[base, base] == 0
    rivals = result.gini.where(~np.eye(3, dtype=bool))
    assert result.selected == rivals.max(axis=1).idxmin()
    assert result.coef()["t vs s"] == result.gini.loc["s", "t"]
    assert "t vs s - s vs t" in result.anova().index


@pytest.mark.filterwarnings("ignore:The log-likelihood is higher by")
def test_the_vignette():
    claims, formula = yip_yau(), "CLM_AMT5 ~ CAR_USE + MARRIED + AREA + MVR_PTS"
    P1, P3 = cp.cpglm(formula, claims), cp.zcpglm(f"{formula} || MVR_PTS + INCOME", claims)
    result = cp.gini("CLM_AMT5", [P1, P3], data=claims)
    assert_allclose(result.gini, [[0, 11.880], [3.875, 0]], atol=2e-3)
    assert_allclose(result.sd, [[0, 2.098], [2.106, 0]], atol=2e-3)


@pytest.mark.parametrize("scale", [1.0, -1.0, 1e-300])
def test_ranking_is_a_stable_sort(scale):
    rng = np.random.default_rng(0)
    x = rng.integers(-3, 4, 3000) * (1 + rng.choice([0, 2e-16, 5e-12, 1e-9], 3000)) * scale
    order, tied = ranking(x)
    assert_array_equal(order, np.argsort(x, kind="stable"))
    assert_array_equal(tied[:-1], np.isclose(x[order][:-1], x[order][1:], rtol=1e-12, atol=0))


def test_ties_in_row_order_warn_and_pooled_ones_ignore_the_order(d):
    table = d.assign(cell=(d.x > 0) + 1.0).sort_values("y")
    with pytest.warns(cp.CplmWarning, match='row order.*ties="pool"'):
        ordered = cp.gini("y", "cell", 1, table)
    pooled = cp.gini("y", "cell", 1, table, ties="pool")
    low = table.cell == 1
    assert_allclose(pooled.coef(), 100 * (low.mean() - table.y[low].sum() / table.y.sum()))
    assert ordered.coef()["cell"] > pooled.coef()["cell"] + 10
    reversed_rows = cp.gini("y", "cell", 1, table[::-1], ties="pool")
    assert_allclose(reversed_rows.sd, pooled.sd)
    assert_allclose(cp.gini("y", "s", 1, d, ties="pool").sd, cp.gini("y", "s", 1, d).sd)


def test_pooled_errors_match_the_jackknife(d):
    table = {"y": d.y.to_numpy()[:150], "s": np.sign(d.x.to_numpy()[:150])}
    left_out = [
        cp.gini(np.delete(table["y"], i), np.delete(table["s"], i), 1, ties="pool").coef().iloc[0]
        for i in range(150)
    ]
    result = cp.gini("y", "s", 1, table, ties="pool")
    assert_allclose(result.sd, np.sqrt(149 * np.var(left_out)), rtol=0.03)


def test_rounding_by_an_exposure_does_not_break_a_tie(d):
    cell = (d.x > 0) + 1.7
    got = cp.gini(d.y, cell * d.z, d.z, ties="pool")
    assert_allclose(got.coef(), cp.gini(d.y / d.z, cell, 1, weights=d.z, ties="pool").coef())


def test_weights_multiply_loss_and_base(d):
    weighted = cp.gini("y", ["s", "t"], "base", d, weights="w")
    totals = cp.gini("y * w", ["s * w", "t * w"], "base * w", d)
    assert_allclose(weighted.coef(), totals.coef())
    assert_allclose(weighted.vcov(), totals.vcov())


def test_every_way_to_give_scores(d):
    want = cp.gini("y", ["s", "t"], "base", d).coef()
    table = d[["s", "t"]]
    others = polars.from_pandas(table), pyarrow.table(table)
    for scores in (table, *others, [d.s, d.t], {"s": list(d.s), "t": d.t.to_numpy()}):
        pd.testing.assert_series_equal(cp.gini(d.y, scores, d.base).coef(), want)
    matrix = cp.gini(list(d.y), d[["s", "t"]].to_numpy(), d.base.to_numpy())
    assert matrix.coef().to_dict() == {"score1": want["s"], "score2": want["t"]}


@pytest.mark.parametrize("action", ["omit", "exclude"])
def test_models_are_aligned_with_their_rows(d, action):
    table = d.assign(x=d.x.mask(d.g == 3)).set_axis(np.arange(len(d)) // 2)
    options = {"subset": "g != 5", "na_action": action}
    small = cp.cpglm("y ~ x", table, **options)
    large = cp.cpglm("y ~ x + a", table, offset=np.log(table.z.to_numpy()), **options)
    used = table[~table.g.isin([3, 5])]
    want = cp.gini(used.y, large.fitted().dropna(), small.fitted().dropna()).coef().iloc[0]
    for loss in ("y", table.y, used.y.to_numpy()):
        assert_allclose(cp.gini(loss, large, small).coef()["large"], want)
    assert_allclose(cp.gini("y", large, small, table, na_action="omit").coef(), want)
    with pytest.raises(cp.DataError, match="large is missing"):
        cp.gini("y", large, small, table)
    with pytest.raises(cp.ArgumentError, match="array as offset"):
        cp.gini("y", large, small, table.assign(z=table.z + 1))
    with pytest.raises(cp.DataError, match="different rows"):
        cp.gini("y", small, cp.cpglm("y ~ z", table))


def test_models_of_other_tables_with_the_same_labels_are_refused(d):
    with pytest.raises(cp.DataError, match="different rows"):
        cp.gini("y", cp.cpglm("y ~ x", d), cp.cpglm("y ~ z", policies(500, seed=1)))


def test_a_model_scores_new_rows_by_its_expected_response(d):
    fit, new = cp.glm("w ~ x + z", d, family="poisson"), policies(300, seed=1)
    want = cp.gini(new.y, np.exp(fit.predict(new, type="link")), new.z)
    assert_allclose(cp.gini("y", fit, "z", new).coef(), want.coef())


def test_the_curve(d):
    result, rows = cp.gini("y", "s", "base", d), d.iloc[np.argsort(d.s / d.base)]
    premium, loss = (rows[x].cumsum().to_numpy()[:-1] / rows[x].sum() for x in ("base", "y"))
    assert_allclose(result.predict(premium)["s"], loss, atol=1e-12)
    assert_allclose(result.predict([0, np.nan, 1])["s"], [0, np.nan, 1])
    curve = result["lorenz"]["base"]
    area = np.trapezoid(curve["s"], curve[".P."])
    assert_allclose(100 * (1 - 2 * area), result.coef(), atol=0.01)
    with pytest.raises(cp.ArgumentError, match="between 0 and 1"):
        result.predict(50)


def test_saving_drops_the_rows_and_keeps_the_rest(d, tmp_path):
    result = cp.gini("y", ["s", "t"], data=d)
    result.save(tmp_path / "gini")
    loaded = cp.load(tmp_path / "gini")
    assert loaded._training is None
    for copy in (loaded, pickle.loads(pickle.dumps(result))):
        assert repr(copy) == repr(result)
        assert_allclose(copy.predict([0.25, 0.5]), result.predict([0.25, 0.5]))
    assert repr(result).startswith('Call:\ngini(loss = "y", score = ["s", "t"], data = d)\n\nGini')


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"loss": "ifelse(g == 1, NA, y)"}, "is missing in"),
        ({"base": "x"}, "base x is not positive in"),
        ({"score": ["s", "x"], "base": None}, "each score serves as one"),
        ({"loss": "0 * y"}, "is zero in all 500 rows"),
        ({"loss": "-y"}, "total is not positive"),
        ({"score": "1 / (g - 1)"}, "is infinite in"),
        ({"score": "a"}, "must be numeric"),
        ({"score": "ss"}, "no column 'ss'"),
        ({"score": [1.0, 2.0]}, "has 2 values"),
        ({"score": ["s", "s"]}, "given once"),
        ({"score": []}, "at least one score"),
        ({"base": None}, "give base=1"),
        ({"base": ["s", "t"]}, "one base"),
        ({"weights": "x"}, "weights is negative"),
        ({"subset": "x > 99"}, "two complete rows"),
        ({"ties": "pooled"}, "Did you mean 'pool'"),
        ({"data": None}, "data= is needed"),
    ],
)
def test_bad_input(d, changes, words):
    with pytest.raises(cp.CplmError, match=words):
        cp.gini(**{"loss": "y", "score": "s", "base": "base", "data": d} | changes)


def test_scores_that_order_nothing(d):
    with pytest.warns(cp.CplmWarning, match="score flat is constant"):
        cp.gini("y", {"flat": 1}, "base", d)
    with pytest.warns(cp.CplmWarning, match="ratio of score to base is constant"):
        result = cp.gini("y", "1.1 * base", "base", d)
    assert result.gini.iloc[0, 0] == result.sd.iloc[0, 0] == 0
