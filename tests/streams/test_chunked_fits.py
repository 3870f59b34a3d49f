"""Fits in chunks against the same fits in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import policies

import cplm_py as cp
from cplm_py.engines import blocks

FORMULA = "y ~ x + a * b + offset(log(z))"


@pytest.fixture(scope="module")
def data():
    table = policies(600).sort_values(["a", "b"], ignore_index=True)
    rng = np.random.default_rng(1)
    table["n"] = rng.negative_binomial(2, 1 / (1 + np.exp(table.x / 2))) * (rng.random(600) < 0.7)
    table["u"] = table.y * (rng.random(600) < 0.7)
    table.loc[[3, 250, 251], "x"] = np.nan
    return table


@pytest.fixture
def small_sample(monkeypatch):
    """Makes 600 rows a large source, so that Newton's steps are passes over the chunks."""
    monkeypatch.setattr(blocks, "SAMPLE_ROWS", 200)


@pytest.fixture(scope="module")
def pair(data):
    options = {"weights": "w", "subset": "g != 7", "na_action": "exclude"}
    return cp.cpglm(FORMULA, data, **options), cp.cpglm(FORMULA, data, chunksize=250, **options)


def pieces(table, size):
    return lambda: (table.iloc[i : i + size] for i in range(0, len(table), size))


def assert_same_fit(got, want):
    pd.testing.assert_series_equal(got.coef(), want.coef(), rtol=1e-8, atol=1e-9)
    pd.testing.assert_frame_equal(got.vcov(), want.vcov(), rtol=1e-7, atol=1e-10)
    assert got.loglik == pytest.approx(want.loglik, rel=1e-10, nan_ok=True)
    assert (got.nobs, got.xlevels) == (want.nobs, want.xlevels)


@pytest.mark.parametrize("size", [13, 599, 10_000])
def test_any_chunk_size_on_data_sorted_by_a_factor(data, size, small_sample):
    got, want = cp.cpglm(FORMULA, data, chunksize=size), cp.cpglm(FORMULA, data)
    assert_same_fit(got, want)
    assert (got.p, got.phi, got.deviance) == pytest.approx((want.p, want.phi, want.deviance), 1e-9)


def test_chunks_of_one_row(data):
    few = data.iloc[::12]
    formula = "y ~ scale(x) + factor(w) + a"
    assert_same_fit(cp.cpglm(formula, few, chunksize=1), cp.cpglm(formula, few))


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        ("zcpglm", "u ~ x + a || b", {"weights": "w"}),
        ("cpglm", "y ~ x + a", {"dispformula": "~ b"}),
        ("glm", "n ~ x + a", {"family": "poisson", "offset": "log(z)"}),
        ("glm", "factor(b) ~ x + a", {"family": "binomial"}),
        ("glm", "cbind(n, w) ~ x + a", {"family": "binomial"}),
        ("glm", "z ~ x + a", {"family": "Gamma", "weights": "w"}),
        ("glm_nb", "n ~ x + a", {}),
        ("zeroinfl", "n ~ x + a | b", {"dist": "negbin"}),
        ("hurdle", "n ~ x + a | b", {"dist": "negbin"}),
    ],
)
def test_every_fitter(data, fitter, formula, options, small_sample):
    fit = getattr(cp, fitter)
    got, want = fit(formula, pieces(data, 170), **options), fit(formula, data, **options)
    assert_same_fit(got, want)
    pd.testing.assert_series_equal(pd.concat(got.fitted()), want.fitted(), rtol=1e-7)
    pd.testing.assert_frame_equal(got.summary().coefficients, want.summary().coefficients)


def test_files_folders_and_patterns(data, tmp_path):
    want = cp.cpglm(FORMULA, data)
    data.to_csv(tmp_path / "all.csv", index=False)
    data.to_parquet(tmp_path / "all.parquet", row_group_size=220)
    data.to_parquet(tmp_path / "hive", partition_cols=["a"])
    pd.DataFrame().to_parquet(tmp_path / "hive" / "a=u" / "empty.parquet")
    (tmp_path / "parts").mkdir()
    for i, part in enumerate([data[:200], data[:0], data[200:]]):
        part.to_csv(tmp_path / "parts" / f"{i}.csv.gz", index=False)
    (tmp_path / "parts" / "_SUCCESS").touch()
    for name in ("all.csv", "all.parquet"):
        got = cp.cpglm(FORMULA, tmp_path / name, chunksize=150)
        assert_same_fit(got, want)
        pd.testing.assert_series_equal(pd.concat(got.fitted()), want.fitted())
    for name in ("hive", "parts", "parts/*.gz"):
        got = cp.cpglm(FORMULA, str(tmp_path / name))
        assert_same_fit(got, want)
        pd.testing.assert_series_equal(pd.concat(got.fitted()), want.fitted())


def test_reading_arguments_reach_the_chunks(data, tmp_path):
    data.to_csv(tmp_path / "d.csv", index=False, sep=";", decimal=",", na_rep="?")
    source = cp.read_data(tmp_path / "d.csv", na_values="?", chunksize=250)
    assert_same_fit(cp.cpglm(FORMULA, source), cp.cpglm(FORMULA, data))


def test_polars_and_arrow_chunks(data):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    want, table = cp.cpglm(FORMULA, data), arrow.Table.from_pandas(data)
    assert_same_fit(cp.cpglm(FORMULA, lambda: table.to_batches(250)), want)
    got = cp.cpglm(FORMULA, polars.from_pandas(data).lazy(), chunksize=250)
    pd.testing.assert_series_equal(pd.concat(got.fitted()), want.fitted())


@pytest.mark.parametrize(
    "terms",
    [
        "scale(z) + center(x) + standardize(g) + scale(w, FALSE) + scale(z^2, 1, 2)",
        "poly(z, 4) + poly(x, w, degree = 2) + poly(g, 2, raw = TRUE)",
        "ns(z, knots = c(1.5, 2)) + bs(g) + cut(g, 3)",
        "factor(g %/% 2) + relevel(factor(a), 'w') + C(b, contr.sum) + ordered(w)",
        "factor(a, labels = c('p', 'q', 'r')) + C(b, levels = wanted) + Q('z')",
        "as.numeric(interaction(a, b)) + paste(b, g > 9) + I(z > 2)",
        "I((z - mean(z)) / sd(z)) + I(g / max(g, 3)) + I(w / sum(w) * var(w) * np.std(w))",
        "poly(scale(log(z - min(z) + 1)), 2) + cut(scale(x), 2) + ns(z, knots = mean(z) + 0.1):b",
        "ifelse(z > 2, a, 'none') + addNA(ifelse(x > 0, b, 'no')) + double(z)",
    ],
)
@pytest.mark.filterwarnings("ignore::cplm_py.BoundaryWarning")
def test_transforms_learn_from_all_rows_and_levels_from_those_kept(data, terms):
    context = {"wanted": ["lo", "hi"], "double": lambda x: 2 * x}
    options = {"subset": "g > 1", "context": context, "p": 1.4}
    got = cp.cpglm(f"y ~ {terms}", pieces(data, 170), **options)
    want = cp.cpglm(f"y ~ {terms}", data, **options)
    assert_same_fit(got, want)
    new = data.query("g > 1").iloc[::50]
    pd.testing.assert_series_equal(got.predict(new), want.predict(new), rtol=1e-7)


def test_polynomials_of_a_skewed_sorted_column_far_from_zero(data):
    table = data.assign(v=1e6 + np.sort(np.exp(data.x.fillna(0))))
    got, want = (cp.cpglm("y ~ poly(v, 6)", table, chunksize=size) for size in (40, None))
    np.testing.assert_allclose(pd.concat(got.model_matrix()), want.model_matrix(), atol=1e-8)


def test_chunks_need_not_share_categories_or_types(data):
    def chunks():
        for part in pieces(data, 100)():
            yield part.astype({"a": "category", "w": float if part.index[0] else int})
        yield data[:0]
        yield pd.DataFrame()
        yield data[:5].assign(a=np.nan, y=0.0)

    formula = "y ~ a + factor(w)"
    assert_same_fit(cp.cpglm(formula, chunks), cp.cpglm(formula, data))


def test_declared_levels_keep_their_order(data, tmp_path):
    table = data.assign(a=pd.Categorical(data.a, ["w", "unused", "u", "v"], ordered=True))
    table.to_parquet(tmp_path / "d.parquet", row_group_size=100)
    formula = "y ~ a + as.numeric(a):x"
    got = cp.cpglm(formula, tmp_path / "d.parquet", chunksize=70)
    assert got.xlevels == {"a": ["w", "u", "v"]}
    assert_same_fit(got, cp.cpglm(formula, table))


def test_chunks_of_zeros_and_nearly_dependent_columns(data, small_sample):
    table = data.sort_values("y").assign(year=2000.0 + data.g)
    formula = "y ~ year + I(year^2) + a + I(2 * year)"
    got, want = cp.cpglm(formula, table, chunksize=60), cp.cpglm(formula, table)
    assert not table.y.iloc[:60].any()
    pd.testing.assert_series_equal(got.coef(), want.coef(), rtol=1e-7)


def test_a_large_fit_takes_few_passes_and_reads_only_its_columns(tmp_path, monkeypatch):
    from pyarrow import parquet

    table = policies(60_000).assign(k=lambda d: d.g.astype(str) + "k").sort_values("k")
    table.to_parquet(tmp_path / "d.parquet")
    asked, original = [], parquet.ParquetFile.iter_batches

    def spy(self, rows, groups, columns):
        asked.append(columns)
        return original(self, rows, groups, columns)

    monkeypatch.setattr(parquet.ParquetFile, "iter_batches", spy)
    got = cp.cpglm("y ~ x + k", tmp_path / "d.parquet", chunksize=7000)
    assert 4 <= len(asked) <= 8
    assert {tuple(columns) for columns in asked} == {("y", "x", "k")}
    assert_same_fit(got, cp.cpglm("y ~ x + k", table))
    assert len(pickle.dumps(got)) < 50_000


@pytest.mark.parametrize(
    "options",
    [{"type": "HC0"}, {"type": "observed"}, {"cluster": "g"}, {"cluster": "~ factor(g) + a"}],
)
def test_covariances(pair, options):
    want, got = pair
    pd.testing.assert_frame_equal(got.vcov(**options), want.vcov(**options), rtol=1e-7)


def test_many_clusters_that_span_chunks():
    table = policies(30_000).assign(id=np.arange(30_000) % 14_000)
    got, want = (cp.glm("y ~ x", table, chunksize=size) for size in (5000, None))
    pd.testing.assert_frame_equal(got.vcov(cluster="id"), want.vcov(cluster="id"), rtol=1e-9)


def test_anova_update_and_intervals(pair):
    want, got = pair
    np.testing.assert_allclose(got.anova(), want.anova(), rtol=1e-7)
    np.testing.assert_allclose(got.confint("p"), want.confint("p"), rtol=1e-7)
    smaller = got.update(". ~ . - a:b")
    assert "chunksize = 250" in smaller.call
    np.testing.assert_allclose(smaller.anova(got), smaller.anova(want), rtol=1e-7)
    assert_same_fit(smaller, want.update(". ~ . - a:b"))


@pytest.mark.parametrize("kind", ["deviance", "pearson", "working", "response", "partial"])
def test_residuals_stream_out(pair, kind):
    want, got = (fit.residuals(kind) for fit in pair)
    pd.testing.assert_frame_equal(pd.DataFrame(pd.concat(got)), pd.DataFrame(want), rtol=1e-7)


def test_random_results_follow_the_seed_and_differ_between_chunks(data):
    fit = cp.cpglm("y ~ 1", data, chunksize=300)
    first, second = fit.simulate(seed=1)
    assert not np.array_equal(first, second)
    pd.testing.assert_frame_equal(pd.concat(fit.simulate(seed=1)), pd.concat([first, second]))
    assert pd.concat(fit.residuals("quantile", seed=1)).std() == pytest.approx(1, abs=0.15)


def test_predictions_for_new_data_in_chunks(pair, data, tmp_path):
    fit, new = pair[0], data.drop(columns="y")
    new.to_csv(tmp_path / "new.csv", index=False)
    want = fit.predict(new, interval="prediction", weights="w + 1")
    for source in (new, tmp_path / "new.csv", pieces(new, 400)):
        got = list(fit.predict(source, interval="prediction", weights="w + 1", chunksize=250))
        assert max(map(len, got)) == 250
        pd.testing.assert_frame_equal(pd.concat(got), want)
    with pytest.raises(cp.CplmError, match="Did you mean 'link'"):
        fit.predict(new, "lnk", chunksize=250)


def test_a_models_own_arguments_of_predict_reach_their_columns(data):
    fit = cp.sevreg("I(z + exp(g / 9)) ~ b", data, deductible="z", chunksize=250)
    options = {"type": "survival", "deductible": "2 * w"}
    got = pd.concat(fit.predict(data, chunksize=250, **options))
    pd.testing.assert_series_equal(got, fit.predict(data, **options))


def test_a_pickle_or_saved_file_holds_no_rows(data, tmp_path):
    longer = pd.concat([data] * 5)
    for source in (lambda table: table, lambda table: pieces(table, 300)):
        short, long = (cp.cpglm(FORMULA, source(x), chunksize=1000) for x in (data, longer))
        assert abs(len(pickle.dumps(long)) - len(pickle.dumps(short))) < 100
    long.save(tmp_path / "model")
    for restored in (pickle.loads(pickle.dumps(long)), cp.load(tmp_path / "model")):
        pd.testing.assert_series_equal(restored.predict(data), long.predict(data))
        with pytest.raises(cp.DataError, match="needs the training rows"):
            restored.fitted()


def test_a_pickled_fit_of_files_can_read_them_again(data, tmp_path, small_sample):
    data.to_csv(tmp_path / "d.csv", index=False)
    fit = cp.cpglm(FORMULA, tmp_path / "d.csv", chunksize=250)
    assert data.y.to_numpy()[:50].tobytes() not in pickle.dumps(fit)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).anova(), fit.anova())


def test_progress_bar(data, monkeypatch, capsys):
    cp.cpglm("y ~ x", data, chunksize=300)
    assert not capsys.readouterr().err
    monkeypatch.setenv("CPLM_PROGRESS", "1")
    cp.cpglm("y ~ x", data, chunksize=300)
    shown = capsys.readouterr().err
    assert "Pass 2" in shown and "/600" in shown


@pytest.mark.parametrize(
    "term",
    [
        "substr(day, 1, 4)",
        "factor(substr(day, 1, 4)) + I(day > '2020-06-01')",
        "I(s == 'u') + I(s %in% c('v', 'w'))",
        "toupper(s) + grepl('u', s):x",
        "poly(x, z, degree = 2) + findInterval(z, mean(z))",
    ],
)
def test_dates_and_text_with_a_chunk_that_lacks_them(data, term):
    rows = np.arange(len(data))
    table = data.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(2 * rows, "D"),
        s=np.array(list("uvwx"), object)[rows % 4],
    )

    def chunks():  # as pd.read_csv types a column that is empty in a chunk
        yield table[:100].assign(day=np.nan, s=np.nan)
        yield from pieces(table[100:], 250)()

    whole = table.assign(day=table.day.where(rows >= 100), s=table.s.where(rows >= 100))
    want = cp.glm(f"y ~ {term}", whole)
    assert_same_fit(cp.glm(f"y ~ {term}", chunks), want)
    assert_same_fit(cp.glm(f"y ~ {term}", whole, chunksize=250), want)


@pytest.mark.parametrize("term", ["I(g %in% n)", "findInterval(x, z)", "findInterval(vec = z, x)"])
def test_a_search_of_a_whole_column_is_refused(data, term):
    with pytest.raises(cp.FormulaError, match="searches a whole column"):
        cp.glm(f"y ~ {term}", data, chunksize=100)


def test_predictions_for_no_rows_can_be_joined(data, pair):
    assert pd.concat(pair[0].predict(data[:0], chunksize=5)).empty
