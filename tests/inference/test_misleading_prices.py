"""Totals, dropped rows, claim-free levels and units: where the right maximum could misprice."""

import warnings

import numpy as np
import pandas as pd
import pytest
from catalogue import NAMES, result
from numpy.testing import assert_allclose

import cplm_py as cp


@pytest.fixture(scope="module")
def book():
    """Short policies claim more often than their exposure says, as on real books."""
    rng = np.random.default_rng(0)
    n = 4000
    d = pd.DataFrame(
        {"e": rng.uniform(0.1, 1, n) ** 2, "x": rng.normal(size=n), "g": np.arange(n) % 4}
    )
    d["n"] = rng.poisson(0.3 * np.exp(d.x / 3))
    d["cost"] = rng.gamma(2 * d.n, 500)
    return d.assign(rate=d.cost / d.e)


def totals(fit):
    return [(x.actual, x.expected) for x in fit._model.balance]


@pytest.mark.parametrize("name", NAMES)
def test_every_summary_of_amounts_or_counts_has_its_totals(name):
    fit = result(name)
    if not isinstance(fit, cp.Fit):
        return
    wanted = fit._model.family.support in ("amount", "count")
    assert ("Total" in repr(fit) and "times the actual" in " ".join(repr(fit).split())) == wanted
    if wanted and name not in ("copreg", "bcplm", "cpglm_chunks"):
        weights = fit.prior_weights.to_numpy()
        want = np.column_stack([weights @ np.asarray(x) for x in (fit.y, fit.fitted())])
        assert_allclose(totals(fit), want)


def test_an_exposure_offset_misses_the_total_and_the_cure_works(book):
    with pytest.warns(cp.CplmWarning, match=r"total 1\.\d+ times the observed.*weights="):
        cp.cpglm("cost ~ x + offset(log(e))", book)
    fit = cp.cpglm("I(cost / e) ~ x", book, weights="e")
    assert_allclose(totals(fit), [(book.cost.sum(), fit.fitted() @ book.e)])
    assert fit._model.balance[0].ratio == pytest.approx(1, abs=0.01)
    with pytest.warns(cp.CplmWarning, match="no intercept"):
        cp.glm("n ~ 0 + x", book, family="poisson")


@pytest.mark.parametrize(
    "fit",
    [
        lambda d, **more: cp.cpglm("rate ~ x", d, weights="e", **more),
        lambda d, **more: cp.hurdle("n ~ x", d, **more),
    ],
)
def test_totals_are_the_same_in_chunks_and_in_a_file(book, fit, tmp_path):
    whole = fit(book)
    chunked = fit(book, chunksize=1500)
    assert_allclose(totals(chunked), totals(whole))
    chunked.save(tmp_path / "fit")
    assert totals(cp.load(tmp_path / "fit")) == totals(chunked)


@pytest.mark.parametrize("chunksize", [None, 1500])
def test_rows_of_zero_weight_are_counted_and_their_losses_warned_of(book, chunksize):
    d = book.copy()
    d.loc[d.index[d.cost == 0][::100], "e"] = 0.0
    free = int((d.e == 0).sum())
    fit = cp.cpglm("I(cost / e) ~ 1", d, weights="e", p=1.5, chunksize=chunksize)
    assert f"({free} observation(s) deleted for zero weight, none with" in repr(fit)
    d.loc[d.index[d.cost > 0][-7:], "e"] = 0.0
    with pytest.warns(cp.CplmWarning, match=f"Dropped {free + 7} rows of zero weight, 7 of them"):
        cp.cpglm("I(cost / e) ~ 1", d, weights="e", p=1.5, chunksize=chunksize)
    cp.cpglm("I(cost / e) ~ 1", d, weights="e", p=1.5, subset="e > 0", chunksize=chunksize)


def test_fractional_frequency_weights_name_weight_type(book):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cp.zcpglm("rate ~ x || 1", book, weights="e", p=1.5)
    assert any("not whole" in str(w.message) and "weight_type" in str(w.message) for w in caught)


@pytest.mark.parametrize("empty", [0, 3])
@pytest.mark.parametrize(
    "fit",
    [
        lambda d: cp.cpglm("rate ~ factor(g) + x", d, weights="e", dispformula="~ factor(g) + x"),
        lambda d: cp.cpglm("cost ~ factor(g)", d, dispformula="~ factor(g)", chunksize=1500),
        lambda d: cp.cpglmm("cost ~ factor(g) + (1 | h)", d.head(600), dispformula="~ factor(g)"),
        lambda d: cp.zcpglm("cost ~ factor(g) + x || factor(g)", d, p=1.4),
        lambda d: cp.zeroinfl("n ~ factor(g) + x | factor(g)", d),
        lambda d: cp.hurdle("n ~ factor(g) + x | factor(g)", d),
    ],
)
def test_a_claim_free_level_in_two_parts_costs_nothing(book, fit, empty):
    d = book.assign(h=np.arange(len(book)) % 7)
    d.loc[d.g == empty, ["n", "cost", "rate"]] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cp.CplmWarning)
        model = fit(d)
        price = model.predict(d, type="response")
    assert model.converged
    assert price[d.g == empty].max() < 1e-3 * price.mean()
    assert model._model.balance[0].ratio == pytest.approx(1, abs=0.05)


def test_a_model_of_rates_is_scored_against_totals_in_their_units(book):
    fit = cp.cpglm("rate ~ x", book, weights="e")
    right = cp.gini("rate", fit, 1, book, weights="e")
    for data in (book, None):
        assert_allclose(cp.gini("cost", fit, "e", data).coef(), right.coef())
        for more in ({}, {"exposure": "e"}):
            assert_allclose(cp.lift(fit, data, loss="cost", **more), cp.lift(fit), rtol=1e-9)
    with pytest.warns(cp.CplmWarning, match="for each unit of its weights"):
        cp.gini("cost", fit, "e", book.drop(columns="rate"))
    with pytest.warns(cp.CplmWarning, match="for each unit of its weights"):
        cp.gini("pmin(cost, 1000)", fit, "e", book)
